"""Solve concrete tables on one grid, in NumPy or by a compiled program.

Compiling takes about a second, and NumPy solves a small problem in a few milliseconds. So on a CPU,
a small problem is solved in NumPy the first time. Everything else is compiled. The sweeps pause now
and then to report progress or to save it.
"""

import functools
import math
from collections.abc import Callable, Hashable
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import numpy as np

from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import Tables
from jaxinv._exact.methods import howard, iteration
from jaxinv._exact.methods.method import Iterate, method_for
from jaxinv._exact.methods.optimum import Accuracy, Optimum
from jaxinv._exact.operators import idle
from jaxinv._runtime.arrays import in_numpy
from jaxinv._runtime.compiling import compiling_only, forced_engine, is_x64, uncompiled, work
from jaxinv._runtime.devices import to_devices
from jaxinv._runtime.display import Progress, silent
from jaxinv._runtime.memo import current_call

# Work is counted in state updates. NumPy does this much in a third of the time of a compilation.
NUMPY_WORK = 1e8
# The calls of a sweep in NumPy take as long as this many updates.
_NUMPY_OVERHEAD = 50_000
# A period that records its decisions, and is followed forward again, costs this many sweeps.
_DATED = 4
# The arrays of NumPy's sweep are whole, so a grid above this size is compiled.
_MOST_NUMPY_STATES = 600_000
# Work is counted in state updates. A sweep's fixed cost is that of so many.
_OVERHEAD = 500
# From here on the fastest program repays its compilation.
_HEAVY = 3e8
# The host looks in every second or two, for which an accelerator does so many times the work.
_BETWEEN_REPORTS, _ACCELERATION, _FEWEST_SWEEPS = 1e9, 100, 8
# From so many updates a sweep, single precision and compiling ahead are worth their while.
_LARGE_SWEEP = 1e7
# A queued program holds its memory already, which only grids up to this size can spare.
_MOST_QUEUED = 5e7
# A chain that has not converged by now mixes slowly.
PATIENCE = 150


class ShapeUsage:
    """What has been solved with the programs of one layout.

    Attributes:
        compiled: Whether the programs exist, so that NumPy has nothing left to save.
        work: What NumPy has done in their place.
        calls: For each problem that NumPy solved, the call in which it did.
    """

    def __init__(self) -> None:
        self.compiled, self.work = False, 0.0
        self.calls: dict[int, int] = {}


@functools.lru_cache(maxsize=1024)
def _usage(layout: Layout, shapes: Hashable) -> ShapeUsage:
    return ShapeUsage()


class _Recent:
    """The latest small problem's layout and demand, its call, and the latest call that repeated."""

    problem: Hashable = None
    call = repeating_call = -1


def is_repeating() -> bool:
    """Whether the current call has been found to repeat an earlier one."""
    return _Recent.repeating_call == current_call()


def forget() -> None:
    """Treat every problem as new again."""
    _usage.cache_clear()
    _Recent.problem = None


class EngineChoice:
    """The engine for one solve.

    Attributes:
        numpy_sweeps: How many sweeps to make in NumPy. A solve that needs more goes on compiled.
    """

    def __init__(self, layout: Layout, tables: Tables, usual_sweeps: int) -> None:
        demand = tables.stage.demand
        self._usage = _usage(layout, (demand.shape, jax.dtypes.canonicalize_dtype(float)))
        self._each, forced = _numpy_work(layout, tables), forced_engine()
        affordable = int(NUMPY_WORK / self._each)
        if jax.default_backend() != "cpu" or layout.mesh is not None or forced == "compiled":
            self.numpy_sweeps = 0
        elif forced == "numpy":
            self.numpy_sweeps = 2**30
        elif usual_sweeps > affordable or math.prod(layout.shape) > _MOST_NUMPY_STATES:
            self.numpy_sweeps = 0
        else:
            self.numpy_sweeps = 0 if self._is_repeated(layout, tables) else affordable

    def record(self, sweeps: int, compiled: bool) -> None:
        """Note that the solve took so many `sweeps`, and which engine made the last of them."""
        self._usage.compiled |= compiled and forced_engine() is None
        self._usage.work += min(sweeps, self.numpy_sweeps) * self._each

    def _is_repeated(self, layout: Layout, tables: Tables) -> bool:
        """Whether the programs exist, or are likely to be used again and again.

        They are if this problem was solved by an earlier call, if the call just before solved one
        that differs only in its costs, or if NumPy has already spent as long as compiling takes.
        Problems that merely share a shape do not count, or a loop over a catalogue would compile
        for nearly every item.
        """
        usage, call = self._usage, current_call()
        if not usage.compiled and usage.work <= 3 * NUMPY_WORK:
            whole = hash(tuple(np.asarray(leaf).tobytes() for leaf in jax.tree.leaves(tables)))
            alike = layout, np.asarray(tables.stage.demand).tobytes()
            follows = _Recent.problem == alike and _Recent.call != call
            _Recent.problem, _Recent.call = alike, call
            if usage.calls.setdefault(whole, call) == call and not follows:
                return False
        _Recent.repeating_call = call
        return True


def _numpy_work(layout: Layout, tables: Tables) -> float:
    """Return the work of one sweep in NumPy."""
    copies = 1 if tables.delivery is None else len(tables.delivery)
    # Each multiplication of the expectation, or of a delivery, is a small part of an update.
    terms = tables.stage.demand.shape[-1] + (copies > 1) * copies * layout.shape[0]
    phases = tables.swept_phases * (1 if tables.terminal is None else _DATED)
    return phases * (math.prod(layout.shape) * (copies + terms / 64) + copies * _NUMPY_OVERHEAD)


class Watch(NamedTuple):
    """What the host does between sweeps."""

    progress: Progress | None = None
    save: Callable[[Iterate], None] | None = None
    """Given the iterate every `interval` sweeps, and at the end."""
    interval: int = 2**30


def _updates(layout: Layout, tables: Tables) -> float:
    """Return the work of one sweep."""
    copies = 1 if tables.delivery is None else len(tables.delivery)
    # With one axis, no other states share the cost of laying out the band of the expectation.
    band = tables.stage.demand.shape[-1] / 4 if len(layout.shape) == 1 else 1
    return tables.swept_phases * (math.prod(layout.shape) * max(copies, band) + _OVERHEAD)


def run(
    layout: Layout, tables: Tables, accuracy: Accuracy, watch: Watch, iterate: Iterate | None = None
) -> Optimum:
    """Return the optimum of concrete tables, starting from `iterate` if there is one."""
    method, report, layout = method_for(tables), watch.progress or silent, _fitted(layout, tables)
    updates, sweeps = _updates(layout, tables), 0 if iterate is None else int(iterate.sweeps)
    choice = EngineChoice(layout, tables, method.usual_sweeps)
    compiled = sweeps >= choice.numpy_sweeps
    between = _BETWEEN_REPORTS * (1 if jax.default_backend() == "cpu" else _ACCELERATION)
    stride = int(np.clip(between / updates, _FEWEST_SWEEPS, 2**29))

    def effort() -> AbstractContextManager[None]:
        heavy = updates * method.usual_sweeps > _HEAVY and not layout.block
        return work("heavy" if heavy else "usual") if compiled else uncompiled()

    tables = in_numpy(tables) if layout.mesh is None else to_devices(tables, layout.mesh)
    with effort():
        iterate = method.begin(layout, tables) if iterate is None else iterate
    iterate = iterate if compiled else in_numpy(iterate)
    compile_ahead = (
        compiled and layout.staged and tables.terminal is None and updates > _LARGE_SWEEP
    )
    while True:
        due = sweeps - sweeps % watch.interval + watch.interval
        until = min(sweeps + stride if compiled else choice.numpy_sweeps, due)
        with effort():
            iterate = _advance(layout, tables, accuracy, iterate, sweeps, until)
            if compile_ahead:  # The device is busy with the sweeps meanwhile.
                with compiling_only():
                    method.conclude(layout, tables, accuracy, iterate)
                compile_ahead = False
        sweeps, fraction = method.standing(iterate, accuracy)
        if watch.save is not None and (sweeps >= due or fraction >= 1):
            watch.save(iterate)
        report("Solving", fraction)
        if fraction >= 1:
            break
        compiled |= sweeps >= choice.numpy_sweeps
    report("Checking the grid", 0.0)
    with effort():
        optimum = method.conclude(layout, tables, accuracy, iterate)
    choice.record(sweeps, compiled)
    return optimum if compiled else jax.device_put(optimum)


def _fitted(layout: Layout, tables: Tables) -> Layout:
    """Return the layout with the work that these numbers let a large grid's sweep skip."""
    if not layout.drops or tables.terminal is not None:
        return layout
    layout = layout._replace(drops=int(np.nonzero(tables.stage.demand)[-1].max()) + 1)
    return layout._replace(busy=idle.busy_rows(layout, tables))


def _advance(
    layout: Layout, tables: Tables, accuracy: Accuracy, iterate: Iterate, sweeps: int, until: int
) -> Iterate:
    """Go on from so many `sweeps` up to `until` at most, by any short cut that applies."""
    method = method_for(tables)
    if method.improve and sweeps < PATIENCE <= until and howard.applies(layout, tables):
        iterate = method.advance(layout, tables, accuracy, iterate, np.int32(PATIENCE))
        if method.standing(iterate, accuracy)[1] >= 1:
            return iterate
        return method.improve(layout, tables, accuracy, iterate) or iterate
    large = math.prod(layout.shape) >= _LARGE_SWEEP and until < accuracy.max_sweeps
    if large and isinstance(iterate, iteration.Iterate) and is_x64():
        iterate = iteration.advance_roughly(layout, tables, accuracy, iterate, np.int32(until))
        if math.prod(layout.shape) > _MOST_QUEUED:
            jax.block_until_ready(iterate)
    return method.advance(layout, tables, accuracy, iterate, np.int32(until))
