"""Solve concrete tables on one grid, pausing now and then to report progress or to save it."""

import math
from collections.abc import Callable
from contextlib import AbstractContextManager
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PyTree

from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import Tables
from jaxinv._exact.methods import howard, iteration
from jaxinv._exact.methods.engine import EngineChoice
from jaxinv._exact.methods.method import Iterate, method_for
from jaxinv._exact.methods.optimum import Accuracy, Optimum
from jaxinv._exact.operators import idle
from jaxinv._runtime.arrays import in_numpy
from jaxinv._runtime.compiling import is_x64, uncompiled, work
from jaxinv._runtime.devices import to_devices
from jaxinv._runtime.display import Progress, silent

# Work is counted in state updates. A sweep's fixed cost is that of so many.
_OVERHEAD = 500
# From here on the fastest program repays its compilation.
_HEAVY = 3e8
# The host looks in every second or two, for which an accelerator does so many times the work.
_BETWEEN_REPORTS, _ACCELERATION, _FEWEST_SWEEPS = 1e9, 100, 8
# From so many states, sweeps in single precision repay their compilation. They stop at this gap.
_WORTH_SINGLE, _SINGLE_GAP = 1e7, 1e-4
# A chain that has not converged by now mixes slowly.
PATIENCE = 150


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
    method, report = method_for(tables), watch.progress or silent
    if layout.drops and tables.terminal is None:
        layout = layout._replace(drops=int(np.nonzero(tables.stage.demand)[-1].max()) + 1)
        layout = layout._replace(busy=idle.busy_rows(layout, tables))
    updates, sweeps = _updates(layout, tables), 0 if iterate is None else int(iterate.sweeps)
    choice = EngineChoice(layout, tables, method.usual_sweeps)
    allowance = choice.numpy_sweeps
    compiled = sweeps >= allowance

    def effort() -> AbstractContextManager[None]:
        heavy = updates * method.usual_sweeps > _HEAVY and not layout.block
        return work("heavy" if heavy else "usual") if compiled else uncompiled()

    tables = in_numpy(tables) if layout.mesh is None else to_devices(tables, layout.mesh)
    if iterate is None:
        with effort():
            iterate = method.begin(layout, tables)
    if not compiled:
        iterate = in_numpy(iterate)
    between = _BETWEEN_REPORTS * (1 if jax.default_backend() == "cpu" else _ACCELERATION)
    unprepared = compiled and layout.staged and updates > _WORTH_SINGLE
    while True:
        due = sweeps - sweeps % watch.interval + watch.interval
        stride = int(np.clip(between / updates, _FEWEST_SWEEPS, 2**29))
        until = min(sweeps + stride if compiled else allowance, due)
        slow = sweeps < PATIENCE <= until
        improve = (
            method.improve if slow and method.improve and howard.applies(layout, tables) else None
        )
        with effort():
            until = PATIENCE if improve else until
            rough = _is_rough(layout, accuracy, iterate, until)
            advance = _advance_roughly if rough else method.advance
            iterate = advance(layout, tables, accuracy, iterate, np.int32(until))
            if unprepared and isinstance(iterate, iteration.Iterate):
                iteration.compile_ahead(layout, tables, accuracy, iterate)
                unprepared = False
            if improve and not rough and method.standing(iterate, accuracy)[1] < 1:
                iterate = improve(layout, tables, accuracy, iterate) or iterate
        sweeps, fraction = method.standing(iterate, accuracy)
        if watch.save is not None and (sweeps >= due or fraction >= 1):
            watch.save(iterate)
        report("Solving", fraction)
        if fraction >= 1:
            break
        compiled |= sweeps >= allowance
    report("Checking the grid", 0.0)
    with effort():
        optimum = method.conclude(layout, tables, accuracy, iterate)
    choice.record(sweeps, compiled)
    return optimum if compiled else jax.device_put(optimum)


def _is_rough(layout: Layout, accuracy: Accuracy, iterate: Iterate, until: int) -> bool:
    """Whether the next sweeps are so far from the last that single precision will do."""
    large = math.prod(layout.shape) >= _WORTH_SINGLE and isinstance(iterate, iteration.Iterate)
    if not large or not is_x64() or until >= accuracy.max_sweeps:
        return False
    return bool(2 * accuracy.tolerance < _SINGLE_GAP < float(iterate.gap))  # type: ignore[union-attr]


def _advance_roughly(
    layout: Layout, tables: Tables, accuracy: Accuracy, iterate: Iterate, until: ArrayLike
) -> Iterate:
    """Sweep in single precision. The gap stays open, so its bounds are never the last word."""
    rough = accuracy._replace(tolerance=np.array(_SINGLE_GAP))
    tables, rough = _in_precision((tables, rough), "float32")
    single = _in_precision(iterate, "float32")
    if isinstance(used := iterate.continuation, jax.Array):  # type: ignore[union-attr]
        used.delete()
    double = _in_precision(iteration.advance(layout, tables, rough, single, until), "float64")
    return double._replace(gap=jnp.maximum(double.gap, 2 * accuracy.tolerance))


def _in_precision(tree: PyTree, real: str) -> PyTree:
    return jax.tree.map(lambda a: a.astype(real) if a.dtype.kind == "f" else a, tree)
