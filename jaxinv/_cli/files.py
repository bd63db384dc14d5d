"""The files that a command writes: checks before any work is done, and `--plot`."""

import os
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from jaxinv._cli.options import takes
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import check_writable, write_atomically

if TYPE_CHECKING:
    from matplotlib.axes import Axes

TABLES = ".csv", ".tsv", ".xlsx", ".parquet"

Save = Annotated[
    str | None, takes("FILE", "Also save the result with its problem, for jaxinv.load.")
]
Checkpoint = Annotated[
    str | None, takes("FILE", "Keep progress in this file, and resume if it exists.")
]
_FORMATS = ("png", "svg", "pdf")
_DOTS_PER_INCH = 150


def check(sources: Mapping[str, str | None], **outputs: str | None) -> None:
    """Refuse an output that cannot be written, or that would replace a source or another output."""
    taken = {role: name for role, name in sources.items() if name is not None}
    for flag, name in outputs.items():
        if name is None:
            continue
        if flag == "plot" and _format(name) not in _FORMATS:
            raise InputError(
                f"--plot is {name!r}. Give a file name that ends in .png, .svg or .pdf."
            )
        check_writable(f"--{flag}", name)
        for role, other in taken.items():
            if _same_file(name, other):
                raise InputError(f"--{flag} is {name!r}, which is also {role}. Name another.")
        taken[f"the file of --{flag}"] = name


def _same_file(*names: str) -> bool:
    first, second = (os.path.realpath(os.path.expanduser(name)) for name in names)
    try:
        return os.path.samefile(first, second)
    except OSError:  # One of them does not exist yet.
        return first == second


def write_plot(path: str | None, draw: Callable[["Axes"], object]) -> None:
    """Call `draw` on new axes and save them, with no need for a display. None does nothing."""
    if path is None:
        return
    from matplotlib.figure import Figure

    figure = Figure(figsize=(8, 4.5), layout="constrained")
    draw(figure.add_subplot())
    with write_atomically(path) as file:
        figure.savefig(file, format=_format(path), dpi=_DOTS_PER_INCH)


def _format(path: str) -> str:
    return Path(path).suffix.lower().removeprefix(".")
