"""How much memory a solve takes."""

import itertools
import math
from collections.abc import Callable

import jax
import numpy as np

from jaxinv._exact.grid.states import DEFERRED_STATES, LARGE_STATES, Grid, block_of, supplier_axes
from jaxinv._model.problem import Problem, timeline_of, traces
from jaxinv._runtime.errors import USE_COMPARE, TooLargeError
from jaxinv_kernels import index_type

Estimate = Callable[[Problem, Grid], float]

# States are addressed by 32-bit integers.
MAX_STATES = 2**31 - 1
# The expectation takes this many multiplications a sweep at most; more would run for days.
_MAX_WORK = 1e13
# On a CPU, the compiler's own memory counts too.
_COMPILER_BYTES, _CPU_COMPILER_BYTES = 1.5e8, 2.4e8
# A step that records its decisions holds about so many arrays of a block's size.
_BLOCK_ARRAYS = 8
# On an accelerator, one that is not cut into blocks holds so many of the grid's size.
_ACCELERATOR_ARRAYS = 8
# Two cores take about a minute to place this many orders: one for each state, trade and sweep.
_SLOW_WORK, _USUAL_SWEEPS = 1e10, 100


def peak_bytes(problem: Problem, grid: Grid, split: bool = False) -> float:
    """Estimate the most memory that solving `problem` on `grid` holds at once.

    `split` says that the values are split over several devices.
    """
    if split or not _is_staged(problem, grid) or grid.states <= DEFERRED_STATES:
        return listing_bytes(problem, grid, split)
    on_cpu = jax.default_backend() == "cpu"
    return _staged_bytes(problem, grid) + (_CPU_COMPILER_BYTES if on_cpu else _COMPILER_BYTES)


def _is_staged(problem: Problem, grid: Grid) -> bool:
    return grid.states >= LARGE_STATES and block_of(grid) > 0 and not timeline_of(problem).shape


def _staged_bytes(problem: Problem, grid: Grid) -> float:
    """Return the memory of a solve that keeps its decisions in two stages, and lists nothing."""
    number, index = _number_bytes(), index_type(max(grid.shape)).itemsize
    axes = supplier_axes(problem.lead_times, grid.within)
    late = sum(axis is not None for axis in axes)
    prompt, between = len(problem.trades) - late, late - axes.count(len(grid.shape) - 1)
    states, decided = float(min(grid.states, 10**300)), number + late * index + 1
    entries, placed = states / grid.shape[1], states / grid.shape[-1]
    # The prompt orders and their edges, which a TPU lays out twice.
    table = states * (prompt * index + (prompt > 0 or not problem.lost_sales)) * (1 + _on_tpu())
    # Either the late orders are being placed, or the reachable entries followed: a queue and three
    # distributions, with four bytes an entry each.
    working = max(placed * decided * (1 + 4 * between), 16 * entries)
    block = min(states, states * block_of(grid) / math.prod(grid.shape[2:-1]))
    return entries * (number + decided) + table + working + _BLOCK_ARRAYS * number * block


def listing_bytes(problem: Problem, grid: Grid, split: bool = False, opening: int = 0) -> float:
    """Return `peak_bytes` for a solve that lists every state's value, as a batch does.

    So does one that is `split` over devices, or that has an `opening` of so many periods.
    """
    number, states = _number_bytes(), float(min(grid.states, 10**300))
    orders = len(problem.trades) * index_type(max(grid.shape)).itemsize
    timeline = timeline_of(problem)
    regimes, early = math.prod(timeline.regime_shape), opening + -opening % timeline.cycle_length
    phases = (early + 1) * regimes if opening else math.prod(timeline.value_shape)
    kept = states * phases * (number + orders + 1)
    if traces(problem) and timeline.ends:  # One program holds the values before and after a period.
        kept += states * phases * number
    if _on_tpu():  # The solution is a copy, with the grid's axes.
        kept += states * phases * (number * _padding(grid, 8) + orders * _padding(grid, 32))
    if _is_staged(problem, grid) and not split and not opening:
        working = _staged_bytes(problem, grid) + states * (number + 4)
    else:
        # A step's arrays with their decisions, or the distributions that follow the policy.
        arrays = 3 if jax.default_backend() == "cpu" else _ACCELERATOR_ARRAYS
        working = states * regimes * (arrays * number + 8 + 2 * orders)
        if grid.order_points:  # The step copies the states by order size and by delivery.
            working += states * (3 * grid.order_points + grid.shape[0]) * (number + orders + 1)
        working += states * 2 * number * timeline.phases * (timeline.switches and not timeline.ends)
    # The host builds the tables in double precision, with a few temporaries.
    lead_time_demand = grid.demand_points * ((grid.within or 0) + 1)
    tables = 8 * 8 * (grid.shape[0] + lead_time_demand) * max(timeline.phases, early) * regimes
    # The compiler's own memory, which a small grid's limit should not have to allow for.
    return kept + working + tables + min(_COMPILER_BYTES, 20 * states)


def _number_bytes() -> int:
    return np.dtype(jax.dtypes.canonicalize_dtype(float)).itemsize


def _on_tpu() -> bool:
    return jax.default_backend() == "tpu"


def _padding(grid: Grid, rows: int) -> float:
    """Return by what factor a TPU pads the grid's two best axes, to tiles of `rows` by 128."""
    pairs = itertools.permutations((*grid.shape[:3], 1), 2)
    return min((a + -a % rows) * (b + -b % 128) / (a * b) for a, b in pairs)


def evaluation_bytes(problem: Problem, grid: Grid, opening: int = 0) -> float:
    """Estimate the most memory that evaluating a policy on `grid` holds at once."""
    number, orders = _number_bytes(), len(problem.trades)
    # The orders of every period, then each way of rounding them with the places it leads to.
    timeline = timeline_of(problem)
    phases = timeline.phases * (1 + -(-opening // timeline.cycle_length))
    per_state = 3 * number * orders * phases
    per_state += (orders + 3) * (number + 9) * math.prod(timeline.regime_shape)
    listed = listing_bytes(problem, grid, opening=opening)
    return listed + float(min(grid.states, 10**300)) * per_state


def fits(problem: Problem, grid: Grid, limit: float, estimate: Estimate = peak_bytes) -> bool:
    """Whether a solve on `grid` stays within `limit` bytes and the solver's own limits."""
    if grid.states * max(grid.order_points, 1) > MAX_STATES:
        return False
    work = grid.states * (
        min(grid.shape[0], grid.demand_points) + grid.order_points * grid.shape[0]
    )
    return estimate(problem, grid) <= limit and work <= _MAX_WORK


def refuse_if_too_large(
    problem: Problem, grid: Grid, limit: float, estimate: Estimate = peak_bytes
) -> None:
    """Raise unless a solve on `grid` fits."""
    if fits(problem, grid, limit, estimate):
        return
    need = estimate(problem, grid)
    states = f"{grid.states:,}" if grid.states < 1e15 else f"about 10^{math.log10(grid.states):.0f}"
    if need > limit:
        reason = f"and {_size(need)} of memory, but memory_limit is {_size(limit)}"
    else:
        reason = "which is more than one solve can sweep"
    fewer = 2 ** min(len(grid.shape), 60)
    coarser = f" Or try a coarser step: {2 * grid.step:g} divides the states by up to {fewer:,}."
    raise TooLargeError(
        f"At step {grid.step:g} this problem needs {states} states {reason}. {USE_COMPARE}"
        + (coarser if need / fewer**2 <= limit else "")
    )


def is_slow(problem: Problem, grid: Grid) -> bool:
    """Whether a solve on `grid` is likely to take minutes on a CPU."""
    timeline = timeline_of(problem)
    sweeps = timeline.span(_USUAL_SWEEPS * timeline.cycle_length) * math.prod(timeline.regime_shape)
    return grid.states * sweeps * len(problem.trades) > _SLOW_WORK


def _size(count: float) -> str:
    for unit, size in (("TB", 1e12), ("GB", 1e9), ("MB", 1e6), ("kB", 1e3)):
        if count >= size:
            return f"{count / size:.3g} {unit}"
    return f"{count:.0f} bytes"
