"""The peers' virtual environment, and a description of the machine."""

import json
import platform
import shutil
import subprocess
import sys
from importlib import metadata
from pathlib import Path

import psutil
from cases import CORES

HERE = Path(__file__).resolve().parent
PEERS = ("idinn", "torch", "numba", "mdpax", "jax", "quantecon", "stockpyl")


def build(folder: Path) -> None:
    """Install the peers in `folder`, unless this recipe has been followed there already."""
    requirements = HERE / "requirements.txt"
    steps = [
        ["torch==2.13.0"],
        ["--requirement", str(requirements)],
        ["--no-deps", "mdpax==0.2.2", "stockpyl==1.0.2"],
    ]
    if shutil.which("nvidia-smi"):
        # mdpax gets the GPU too.
        steps.append(["--constraint", str(requirements), "jax[cuda12]"])
    stamp, recipe = folder / "recipe.txt", f"{steps}\n{requirements.read_text()}"
    if stamp.exists() and stamp.read_text() == recipe:
        return
    print(f"Installing the peers in {folder}", file=sys.stderr)
    subprocess.run([sys.executable, "-m", "venv", folder], check=True)
    pip = [folder / "bin/python", "-m", "pip", "install", "--quiet", "--disable-pip-version-check"]
    for step in steps:
        subprocess.run([*pip, "--no-warn-conflicts", *step], check=True)
    stamp.write_text(recipe)


def peer_versions(python: Path) -> dict[str, str]:
    command = [python, "-m", "pip", "list", "--format=json", "--disable-pip-version-check"]
    listing = json.loads(subprocess.run(command, capture_output=True, check=True).stdout)
    versions = {package["name"].lower(): package["version"] for package in listing}
    return {name: versions[name] for name in PEERS if name in versions}


def machine() -> dict[str, str]:
    processor = platform.processor() or platform.machine()
    if (info := Path("/proc/cpuinfo")).exists():
        names = [line for line in info.read_text().splitlines() if line.startswith("model name")]
        processor = names[0].partition(":")[2].strip() if names else processor
    memory = psutil.virtual_memory().total / 1e9
    versions = [f"{name} {metadata.version(name)}" for name in ("jax", "equinox", "numpy")]
    return {
        "hardware": f"{processor}, {CORES} cores, {memory:.0f} GB, {platform.system()}",
        "software": ", ".join([f"Python {platform.python_version()}", *versions]),
    }
