"""Starting the iteration from earlier work: a checkpoint file, or a similar problem's solution."""

import dataclasses
import functools
import os

import jax
import numpy as np

from jaxinv._exact.grid.states import Grid, Layout
from jaxinv._exact.grid.tables import Tables
from jaxinv._exact.methods.method import Iterate, method_for
from jaxinv._exact.solvers.net import Purchases
from jaxinv._exact.solvers.solution import Solution
from jaxinv._model import checks
from jaxinv._model.problem import timeline_of
from jaxinv._runtime.archive import Archive, damaged, read_archive, write_archive
from jaxinv._runtime.devices import to_host
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import PathLike, check_writable, checked_path

# By default a checkpoint follows this many state updates: about half a minute on a CPU.
_USUAL_WORK = 4e9
# Numbers that were computed on another machine may differ by this many machine epsilons.
_SLACK = 1e3


class Checkpoint:
    """The file behind `solve(checkpoint=...)`.

    Attributes:
        grid: The grid that the file's solve had reached, or None if there is no file yet.
    """

    def __init__(self, path: PathLike, every: int | None) -> None:
        if every is not None:
            every = checks.whole_number("checkpoint_every", every, low=1, high=2**30)
        self._path, self._every = path, every
        self._stored: Archive | None = None
        self.grid: Grid | None = None
        check_writable("checkpoint", path)
        if checked_path(path).exists():
            self._stored = read_archive(path)
            if self._stored.header.get("kind") != "checkpoint":
                raise self.foreign()
            try:
                self.grid = Grid.from_dict(self._stored.header["grid"])
            except (KeyError, TypeError, ValueError) as error:
                raise damaged(path) from error

    def interval(self, grid: Grid, tables: Tables) -> int:
        """Return the number of sweeps between two saves."""
        return self._every or max(int(_USUAL_WORK / grid.states / tables.swept_phases), 1)

    def is_of(self, tables: Tables) -> bool:
        """Whether there is a stored iterate still to be taken, and it was made on `tables`."""
        if self._stored is None:
            return False
        theirs, ours = self._stored.arrays.get("numbers", np.zeros(0)), _numbers(tables)
        slack = _SLACK * np.finfo(ours.dtype).eps
        alike = (theirs.shape, theirs.dtype) == (ours.shape, ours.dtype)
        return alike and np.allclose(theirs, ours, rtol=slack, atol=slack)

    def take(self, grid: Grid, layout: Layout, tables: Tables) -> Iterate | None:
        """Return the stored iterate, once, or None; raise if another problem left it."""
        same, stored, self._stored = self.is_of(tables), self._stored, None
        if stored is None:
            return None
        if not same or grid != self.grid or stored.header.get("model") != layout.model:
            raise self.foreign()
        arrays = {name: a for name, a in stored.arrays.items() if name != "numbers"}
        blank = jax.eval_shape(functools.partial(method_for(tables).begin, layout), tables)
        flat = {name: a.shape for name, a in blank._asdict().items() if a is not None}
        shapes = {name: _stored_shape(layout, name, shape) for name, shape in flat.items()}
        if {name: a.shape for name, a in arrays.items() if name != "mass"} != shapes:
            raise damaged(self._path)
        fields = {
            name: arrays[name].reshape(shape).astype(getattr(blank, name).dtype, copy=False)
            for name, shape in flat.items()
        }
        if "mass" in arrays:
            fields["mass"] = layout.flat(arrays["mass"])
        return blank._replace(**fields)

    def save(self, grid: Grid, layout: Layout, tables: Tables, iterate: Iterate) -> None:
        """Write `iterate`. Every process calls this, and the first one writes."""
        fields = {
            name: a.reshape(_stored_shape(layout, name, a.shape))
            for name, a in to_host(iterate)._asdict().items()
            if a is not None
        }
        header = {"kind": "checkpoint", "grid": dataclasses.asdict(grid), "model": layout.model}
        if layout.mesh is None or jax.process_index() == 0:
            write_archive(self._path, Archive(header, fields | {"numbers": _numbers(tables)}))

    def foreign(self) -> InputError:
        """Return the error for a file that this solve must not overwrite."""
        return InputError(
            f"checkpoint is {os.fspath(self._path)}, which belongs to another problem, grid or "
            "precision. Name another file, or delete this one."
        )


def _stored_shape(layout: Layout, name: str, shape: tuple[int, ...]) -> tuple[int, ...]:
    """Return the shape of an iterate's field in the file, where a matrix has the grid's axes."""
    if len(shape) < 2:
        return shape
    return shape[:-2] + (layout.continuation_shape if name == "continuation" else layout.shape)


def _numbers(tables: Tables) -> np.ndarray:
    """All that the solver sees of the problem, which covers cost functions too."""
    flat = np.concatenate([np.ravel(leaf) for leaf in jax.tree.leaves(tables)])
    return flat.astype(jax.dtypes.canonicalize_dtype(float))


def check_start(start: object) -> None:
    """Raise unless `start` is one solution, or None."""
    if start is not None and not (isinstance(start, Solution) and np.ndim(start.cost) == 0):
        raise InputError(f"start is {checks.show(start)}. Give the result of an earlier `solve`.")


def iterate_from(
    start: Solution, grid: Grid, layout: Layout, tables: Tables, purchases: Purchases | None
) -> Iterate | None:
    """Return an iterate close to `start`, or None where that would not help.

    The bounds hold whatever the iterate is, so a poor likeness costs only time.
    """
    old, begin_near = start.grid, method_for(tables).begin_near
    alike = (old.within, old.due) == (grid.within, grid.due)
    if begin_near is None or tables.excursion is not None or not alike:
        return None
    timeline, value = timeline_of(start.problem), np.asarray(to_host(start.value))
    if timeline.period_shape:  # The iteration sets out from the values of the period after its own.
        value = value[timeline.place(1) * (not timeline.ends)]
    if timeline.regime_shape not in ((), tables.regime_shape):
        value = value[timeline.first_regime]
    value = np.broadcast_to(value - value.min(), tables.regime_shape + old.shape)
    pairs = zip(old.coordinates, grid.coordinates, strict=True)
    for axis, (have, want) in enumerate(pairs, len(tables.regime_shape)):
        value = _resampled(value, (want - have[0]) / old.step, axis)
    if purchases is not None:
        place = (1 % tables.cycle_length,) * len(tables.period_shape)
        later = purchases._replace(worth=purchases.worth[place], to_go=purchases.to_go[place])
        value = value - later.lacking(grid.shape)
        value -= value.min()
    return begin_near(layout, tables, value)


def _resampled(value: np.ndarray, places: np.ndarray, axis: int) -> np.ndarray:
    """Interpolate along `axis`, and carry the last slope on beyond its ends."""
    below = np.clip(np.floor(places), 0, max(value.shape[axis] - 2, 0)).astype(int)
    low, high = (value.take(index, axis, mode="clip") for index in (below, below + 1))
    share = np.expand_dims(places - below, tuple(range(1, value.ndim - axis)))
    return low + share * (high - low)
