"""Redraw docs/images. Run `python docs/make_images.py`, with names to redraw only those."""

import functools
import io
import sys
import tomllib
from collections.abc import Callable
from pathlib import Path

import jax
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from PIL import Image

import jaxinv as ji
from jaxinv._cli.example import bundled_examples

FOLDER = Path(__file__).parent / "images"


def example(name: str) -> ji.Problem:
    return ji.Problem.from_dict(tomllib.loads(bundled_examples()[name]))


@functools.cache
def solved(name: str) -> ji.Solution:
    return ji.solve(example(name))


def pictures() -> dict[str, Callable[[Axes], Axes]]:
    problem, key = example("dual-sourcing"), jax.random.key(0)
    rules = [ji.policies.CappedDualIndex, ji.policies.DualIndex, ji.policies.TailoredBaseSurge]

    def simulated() -> ji.Simulation:
        policy = solved("dual-sourcing").policy
        return ji.simulate(problem, policy, key=key, paths=200, trajectories=True)

    return {
        "five-regions": lambda ax: ji.plot.orders(solved("five-regions"), ax=ax),
        "switching": lambda ax: ji.plot.orders(solved("switching"), ax=ax),
        "thresholds": lambda ax: ji.plot.thresholds(solved("capacity-salvage"), ax=ax),
        "policy-map": lambda ax: ji.plot.policy_map(solved("dual-sourcing"), ax=ax),
        "value": lambda ax: ji.plot.value(solved("dual-sourcing"), ax=ax),
        "paths": lambda ax: ji.plot.paths(simulated(), ax=ax),
        "comparison": lambda ax: ji.plot.comparison(
            ji.compare(problem, key=key, policies=rules), ax=ax
        ),
        "tuning": lambda ax: ji.plot.tuning(
            ji.tune(problem, ji.policies.DualIndex, key=key), ax=ax
        ),
        "sweep": lambda ax: ji.plot.sweep(
            problem, "suppliers.air.unit_cost", [1, 2, 3, 5, 7, 10, 15, 20, 30, 40], ax=ax
        ),
    }


def save(name: str, draw: Callable[[Axes], Axes]) -> None:
    figure, png = Figure(figsize=(8, 4), layout="constrained"), io.BytesIO()
    draw(figure.add_subplot())
    figure.savefig(png, dpi=110)
    # A palette makes the file a third of the size.
    Image.open(png).convert("RGB").quantize(255).save(FOLDER / f"{name}.png", optimize=True)


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    FOLDER.mkdir(exist_ok=True)
    drawings = pictures()
    for name in sys.argv[1:] or drawings:
        save(name, drawings[name])
