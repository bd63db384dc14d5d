"""The functions that each decision of a one-dimensional problem minimises, on a wide grid.

In the symbols of Federgruen, Liu and Lu, with f the value of the next period (its mean over the
next regime, if there are any),

    ahead(z) = discount * E f(z - D)
    g(y)     = L(y) + min over slow orders to z of  cost + ahead(z)

Prompt orders and salvage minimise their cost plus g, and a slow order its cost plus `ahead`.
"""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int

import jaxinv_kernels as kernels
from jaxinv._exact.grid.edges import Retry, until_wide_enough
from jaxinv._exact.grid.sizing import Extent
from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import UNLIMITED, Stage, Tables
from jaxinv._exact.operators.bellman import BellmanStep, tie_floor
from jaxinv._exact.solve import accuracy_of, prepare, solve
from jaxinv._exact.solvers.solution import Solution
from jaxinv._model.delivery import random_leads, unreliable
from jaxinv._model.problem import Problem, terms_of, timeline_of
from jaxinv._runtime.compiling import brief_work, has_float64, is_x64, precision, program
from jaxinv._runtime.display import Progress
from jaxinv._runtime.errors import ConvergenceError, TooLargeError

_MOST_WIDENINGS = 3
# Looking further for a threshold stops at this many states, counting every period's.
_MOST_STATES = 2_000_000
_BRIEF_STATES = 100_000


class StageFunctions(NamedTuple):
    """One period, in steps, on the positions that are far enough from the edges to be trusted."""

    positions: Int[np.ndarray, " n"]
    orders: Int[np.ndarray, "orders n"]
    """The optimal orders."""
    alone: Int[np.ndarray, "suppliers n"]
    """Each supplier's best order if no other with its lead time is used."""
    g: Float[np.ndarray, " n"]
    ahead: Float[np.ndarray, " n"]
    unit_cost: Float[np.ndarray, " orders"]
    fixed_cost: Float[np.ndarray, " orders"]
    capacity: Int[np.ndarray, " orders"]
    tie: Float[np.ndarray, ""]
    """Costs that differ by less than this count as equal."""


_Widened = tuple[list[StageFunctions], bool]
_Trial = tuple[int, int, list[StageFunctions]]  # The positions to examine; the last functions.


def is_classical(problem: Problem) -> bool:
    """Whether every order arrives in full on a known date, and costs a price and a fixed cost."""
    certain = not unreliable(problem) and not random_leads(problem)
    return certain and all(terms.plain for terms in terms_of(problem))


def widened(solution: Solution, limit: float, progress: Progress | None) -> _Widened:
    """Return each period's functions, and whether their rules also hold beyond the grid.

    The automatic grid only covers where the policy goes, and decisions near its edges are forced.
    So this solves again with margins, on a grid that grows until it holds every threshold.
    """
    problem, grid = solution.problem, solution.grid

    def give_up(trial: _Trial) -> _Widened:
        return trial[2] or stage_functions(solution, *trial[:2], limit), False

    def attempt(trial: _Trial) -> _Widened | Retry[_Trial]:
        low, high, periods = trial
        span, unbounded = high - low + 1, (0,) * len(problem.suppliers)
        bottom = low if problem.lost_sales else low - span // 2
        wide = Extent(problem, grid.step, grid.within, bottom, high + span // 2, unbounded).grid()
        if periods and wide.states * timeline_of(problem).phases > _MOST_STATES:
            return give_up(trial)
        try:
            # A dear item's values are too large for single precision to show the thresholds in.
            with precision(is_x64() or has_float64()):
                again = solve(problem, grid=wide, memory_limit=limit, progress=progress)
                periods = stage_functions(again, low, high, limit)
        except (TooLargeError, ConvergenceError):
            return give_up(trial)
        if not is_classical(problem):
            return periods, False  # g is that of the classical model, so it tells nothing.
        below, above = (any(_unsettled(stage, again, end) for stage in periods) for end in (0, -1))
        if below or above:
            return Retry((low - 3 * span * below, high + 3 * span * above, periods))
        return periods, True

    first: _Trial = grid.first, grid.first + grid.shape[0] - 1, []
    return until_wide_enough(first, attempt, give_up, _MOST_WIDENINGS + 1)


def stage_functions(solution: Solution, low: int, high: int, limit: float) -> list[StageFunctions]:
    """Return each period's functions at the positions from `low` to `high`, in steps."""
    problem, grid = solution.problem, solution.grid
    layout, tables = prepare(problem, grid, limit)
    timeline = timeline_of(problem)
    by_phase = tables.stage, np.asarray(solution.value), solution.policy.table
    stages, value, orders = jax.tree.map(timeline.listed, by_phase)
    following = value[timeline.periods(1).reshape(-1, len(timeline.transitions))]
    following = (np.asarray(timeline.transitions, value.dtype) @ following).reshape(
        timeline.phases, -1
    )
    # Backward induction is exact, but an iteration stops at a tolerance.
    rate = abs(float(solution.cost)) * (float(1 - problem.discount) or 1)
    slack = 0.0 if timeline.ends else rate * float(accuracy_of(None, None, loose=True).tolerance)
    with brief_work(following.size <= _BRIEF_STATES):
        computed = _functions(layout, tables._replace(stage=stages), following, np.array(slack))
    *arrays, tie = jax.device_get(computed)
    window = slice(low - grid.first, high - grid.first + 1)
    by_position = [np.asarray(orders, int)[..., window], *(a[..., window] for a in arrays)]
    terms = map(np.asarray, (stages.unit_cost, stages.fixed_cost, stages.capacity, tie))
    positions = np.arange(low, high + 1)
    return [StageFunctions(positions, *row) for row in zip(*by_position, *terms, strict=True)]


@functools.partial(program, static_argnums=0)
def _functions(
    layout: Layout, tables: Tables, following: ArrayLike, slack: ArrayLike
) -> tuple[Array, Array, Array, Array]:
    def period(inputs: tuple[Stage, Array]) -> tuple[Array, Array, Array, Array]:
        stage, value = inputs
        least = value.min()
        tie = tie_floor(stage) + slack + 2 * jnp.finfo(value.dtype).eps * jnp.abs(least)
        step = BellmanStep.of(layout, tables._replace(stage=stage))
        ahead = step.expected(layout.flat(value - least))[:, 0]
        g = stage.inventory_cost + step.continuation(layout.flat(value - least)).value[:, 0]
        jumps = (
            kernels.window_argmin(g if axis is None else ahead, **step.window(k), tolerance=tie)
            for k, axis in enumerate(layout.axes)
        )
        return jnp.stack([jump.made for jump in jumps]), g, ahead, tie

    return lax.map(period, (tables.stage, following))


def _unsettled(stage: StageFunctions, solution: Solution, end: int) -> bool:
    """Whether a trade might start, or meet its capacity, beyond one end of the rows: 0 or -1."""
    problem = solution.problem
    suppliers, nearest = len(problem.suppliers), min(problem.lead_times)
    growing = stage.orders[:, end] > stage.orders[:, -2 if end else 1]
    can_grow = (stage.orders[:, end] < stage.capacity) & (stage.capacity < UNLIMITED)
    if np.any(growing & can_grow) and (end or not problem.lost_sales):
        return True
    if end == 0:
        # An order that makes up every further unit leaves nothing for another supplier to do.
        if problem.lost_sales or _refills(stage, problem.lead_times):
            return False
        trades = range(suppliers)
    else:
        if stage.orders[:suppliers, -1].any():
            return True
        trades = range(suppliers, len(stage.orders))
    for k in trades:
        is_slow = k < suppliers and problem.lead_times[k] > nearest
        outward = (stage.ahead if is_slow else stage.g)[:: 1 if end else -1]
        reach = max(len(outward) // 8, 1)
        before, last = np.diff(outward[-1 - 2 * reach :: reach]) / reach
        noise = stage.tie + 4 * np.finfo(outward.dtype).eps * abs(outward[-1])
        gain = last - stage.unit_cost[k] - noise
        pays = gain * float(stage.capacity[k]) > stage.fixed_cost[k]
        if stage.capacity[k] and not stage.orders[k, end] and (pays or last > before + noise):
            return True
    return False


def _refills(stage: StageFunctions, lead_times: tuple[int, ...]) -> bool:
    """Whether an unlimited prompt supplier orders at the low end, and no other could step in."""
    prompt = np.flatnonzero(np.array(lead_times) == min(lead_times))
    unlimited = prompt[stage.capacity[prompt] >= UNLIMITED]
    used = unlimited[stage.orders[unlimited, 0] > 0]
    idle = prompt[stage.orders[prompt, 0] == 0]
    if not len(used):
        return False
    dearer = stage.unit_cost[idle] >= stage.unit_cost[used].min()
    passed_over = stage.capacity[idle] <= stage.orders[used, 0].max()
    return bool(np.all(dearer | passed_over))
