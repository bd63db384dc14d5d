# Install jaxinv unless it is here already. An installed JAX is kept.
import subprocess
import sys
from importlib import invalidate_caches, metadata, util
from pathlib import Path

SOURCE = ""  # Anything that pip can install. If empty: an uploaded wheel or clone.

found = util.find_spec("jaxinv")
if found is None or found.origin is None:  # A clone's folder can pass for an empty package.
    here = Path.cwd()
    wheels = sorted(here.glob("jaxinv-*.whl"), key=lambda wheel: -wheel.stat().st_mtime)
    clones = [f for f in (here, here.parent, *here.glob("*/")) if any(f.glob("jaxinv/py.typed"))]
    sources = [SOURCE] if SOURCE else wheels + clones
    if not sources:
        raise RuntimeError(
            f"jaxinv is not installed. Upload its wheel or a clone to {here} and run this cell "
            "again. To make the wheel, run `pip wheel --no-deps .` in a clone."
        )
    pins = [
        f"{d.name}=={d.version}" for d in metadata.distributions() if d.name in ("jax", "jaxlib")
    ]
    command = [sys.executable, "-m", "pip", "install", "--quiet", str(sources[0]), *pins]
    pip = subprocess.run(command, capture_output=True, text=True)
    if pip.returncode:
        raise RuntimeError(f"pip could not install jaxinv from {sources[0]}:\n{pip.stderr}")
    invalidate_caches()
