"""Results files. Each row says when, on which commit and by which command it was measured."""

import datetime
import json
import shutil
import subprocess
from pathlib import Path

from measure import Result

from jaxinv._runtime.files import write_atomically

ROOT = Path(__file__).resolve().parents[1]


def commit_of(checkout: Path) -> str:
    """Return the commit of the library in `checkout`, with a mark if its source has changed."""
    if not (shutil.which("git") and (checkout / ".git").exists()):
        return "unknown"

    def git(*words: str) -> str:
        return subprocess.check_output(["git", "-C", checkout, *words], text=True).strip()

    changed = git("status", "--porcelain", "--", "jaxinv", "kernels")
    return git("rev-parse", "--short", "HEAD") + ("-modified" if changed else "")


def stamp(command: str) -> Result:
    """Return the origin of a row that is being measured now."""
    return {
        "date": datetime.date.today().isoformat(),
        "commit": commit_of(ROOT),
        "command": command,
    }


def continued(path: Path, setting: Result) -> Result:
    """Return the results in `path`, to which rows of the same `setting` can be added."""
    if not path.exists():
        return setting | {"rows": {}}
    saved = json.loads(path.read_text())
    if different := [name for name in setting if saved.get(name) != setting[name]]:
        raise SystemExit(
            f"{path} is from other hardware or versions: it has {saved.get(different[0])}, and "
            f"this run has {setting[different[0]]}. Run every row, or give another --results."
        )
    return saved


def save(results: Result, path: Path) -> None:
    with write_atomically(path) as file:
        file.write(f"{json.dumps(results, indent=1)}\n".encode())
