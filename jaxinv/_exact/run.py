"""Solving on one grid: the compiled steps, and the host's occasional look at how far they are."""

from typing import Any

import jax
import numpy as np

from jaxinv._arrays import is_traced
from jaxinv._compile import brief_work
from jaxinv._exact import howard, induction, iteration
from jaxinv._exact.grid import Layout
from jaxinv._exact.outcome import Accuracy, Outcome, Progress
from jaxinv._exact.tables import Tables

# Work is counted in state updates. A sweep's fixed cost is about that of this many.
_OVERHEAD = 500
# Up to here an unoptimised program finishes before an optimised one would have compiled.
_BRIEF = 1e6
# The host looks in about once a second.
_BETWEEN_REPORTS = 1e8
_USUAL_SWEEPS = 50
# A chain that has not converged by now mixes slowly.
_PATIENCE = 150


def method_for(tables: Tables) -> Any:
    """Return the module that solves `tables`. Both offer the same functions."""
    return iteration if tables.terminal is None else induction


def run_through(layout: Layout, tables: Tables, accuracy: Accuracy) -> Outcome:
    """Return the optimum without coming back to the host. This can be traced."""
    method = method_for(tables)
    iterate = method.advance(
        layout, tables, accuracy, method.begin(layout, tables), np.int32(2**31 - 1)
    )
    return method.conclude(layout, tables, accuracy, iterate)


def run(layout: Layout, tables: Tables, accuracy: Accuracy, progress: Progress | None) -> Outcome:
    """Return the optimum, reporting progress now and then."""
    if is_traced(tables):
        return run_through(layout, tables, accuracy)
    method, tables = method_for(tables), jax.device_put(tables)
    work = np.prod(layout.shape, dtype=float) + _OVERHEAD
    expected = _USUAL_SWEEPS if method is iteration else len(tables.stage.demand)
    brief, sweeps = bool(work * expected <= _BRIEF), 0
    with brief_work(brief):
        iterate = method.begin(layout, tables)
    while True:
        until = sweeps + max(int((_BRIEF if brief else _BETWEEN_REPORTS) / work), 1)
        accelerate = sweeps < _PATIENCE <= until and howard.applies(layout, tables)
        with brief_work(brief):
            until = _PATIENCE if accelerate else until
            iterate = method.advance(layout, tables, accuracy, iterate, np.int32(until))
            if accelerate and method.standing(iterate, accuracy)[1] < 1:
                iterate = howard.improve(layout, tables, accuracy, iterate) or iterate
        sweeps, fraction = method.standing(iterate, accuracy)
        if progress is not None:
            progress("Solving", fraction)
        if fraction >= 1:
            break
        brief = brief and sweeps < _PATIENCE and method is iteration
    if progress is not None:
        progress("Checking the grid", 0.0)
    with brief_work(brief):
        return method.conclude(layout, tables, accuracy, iterate)
