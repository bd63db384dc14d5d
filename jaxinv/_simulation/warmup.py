"""The warm-up of a simulation, which runs until the initial transient has passed."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from jaxinv._dynamics.deliveries import uniform
from jaxinv._dynamics.rollout import Paths, Period, deciding_by, rollout
from jaxinv._dynamics.scenarios import Scenarios, drawn_regimes, regime_shares
from jaxinv._model.order_terms import economic_order_quantity
from jaxinv._model.problem import Problem, terms_of, timeline_of
from jaxinv._model.state import Policy
from jaxinv._model.stocks import ByLine, Stocks, StockState
from jaxinv_kernels.loops import fori_loop, while_loop

BLOCK = 32
"""Periods that are drawn at once."""
# In periods: the longest first segment, and how long a position may keep moving after a short one.
_PATIENCE = 16_384


class _Excursion(NamedTuple):
    """The mean, least and greatest distance of each path's position from a fixed point."""

    mean: Float[Array, " paths"]
    low: Float[Array, " paths"]
    high: Float[Array, " paths"]


def standard_error(values: Float[Array, " paths"]) -> Float[Array, ""]:
    """Return the standard error of the mean; zero for one path, which shows no spread."""
    return lax.stop_gradient(values).std(ddof=int(len(values) > 1)) / len(values) ** 0.5


def order_cycle(problem: Problem) -> Float[Array, ""]:
    """Return the periods that the largest economic order or lot lasts; 0 if there is neither."""
    mean = jnp.mean(problem.demand.expected())
    holding, _ = problem.period_costs(mean, 0.0)
    fee = jnp.asarray([terms.at(0).fixed_cost for terms in terms_of(problem)]).max()
    periods = jnp.asarray(economic_order_quantity(fee, 1, holding))
    for lot in (lot for terms in terms_of(problem) for lot in terms.lots):
        periods = jnp.maximum(periods, jnp.max(lot) / jnp.where(mean > 0, mean, jnp.inf))
    return periods


def whole_cycles(problem: Problem, periods: int) -> int:
    """Return the fewest periods, and at least `periods`, that make whole cycles."""
    cycle = problem.cycle or 1
    return -(-periods // cycle) * cycle


def settle(
    problem: Problem, policy: Policy, scenarios: Scenarios, paths: Paths, key: PRNGKeyArray
) -> tuple[Paths, Bool[Array, ""]]:
    """Return paths from the long run, and whether there is one. Discounted problems stay put.

    Paths set off at different times, which spreads them over the phases of an order cycle. Then
    the run doubles until the position is as far from a fixed point in one segment as in the last,
    which fails for a drift and for a random walk. Segments are whole cycles. Regimes start
    from their own long run, however slowly they change.
    """
    arrays, functions = eqx.partition((problem, policy, scenarios, paths), eqx.is_array)
    problem, policy, scenarios, first = eqx.combine(lax.stop_gradient(arrays), functions)
    count = len(first.state.inventory)
    average = problem.discount == 1
    length = whole_cycles(problem, BLOCK)
    opening = _opening_blocks(problem, first, length)
    if problem.regimes is not None:
        luck = uniform(jax.random.fold_in(key, 2**30), 0, (count,))
        drawn = drawn_regimes(regime_shares(timeline_of(problem)), luck)
        first = first._replace(state=first.state._replace(regime=drawn))
    delays = jnp.arange(count, dtype=float) * (jnp.asarray(opening, float) * length / count)
    stocks = Stocks.of(problem)

    def decide(period: Array, state: StockState, _: None) -> tuple[ByLine, None]:
        # A policy may close over numbers that are being differentiated.
        return lax.stop_gradient(deciding_by(problem, policy)(period, state, None))

    def segment(paths: Paths, start: Array, stop: Array, centre: Array) -> tuple[Paths, _Excursion]:
        def observe(so_far: _Excursion, period: Period) -> tuple[_Excursion, None]:
            offset = period.after.state.position - centre
            mean = so_far.mean + jnp.abs(offset) / ((stop - start) * length).astype(offset.dtype)
            low, high = jnp.minimum(so_far.low, offset), jnp.maximum(so_far.high, offset)
            return _Excursion(mean, low, high), None

        def block(index: Array, carry: tuple[Paths, _Excursion]) -> tuple[Paths, _Excursion]:
            periods = index * length + jnp.arange(length, dtype="int32")
            # Counting down keeps these draws apart from those of the periods that count.
            draws = scenarios.draw(problem, jax.random.fold_in(key, ~index), periods, count)
            moving = periods[:, None].astype(float) >= delays[None]
            return rollout(stocks, decide, carry[0], draws, observe, carry[1], moving=moving)[:2]

        zero = jnp.zeros(count)
        nothing = _Excursion(zero, zero + jnp.inf, zero - jnp.inf)
        return fori_loop(start, stop, block, (paths, nothing))

    def double(carry: tuple) -> tuple:
        paths, done, centre, before, _ = carry
        stop = jnp.maximum(2 * done, opening)
        paths, run = segment(paths, done, stop, centre)
        change = run.mean - before
        noise = 4 * jnp.nan_to_num(standard_error(change))
        moving = jnp.abs(change.mean()) > noise + 0.03 * (run.high - run.low).mean()
        centre = jnp.where(done == 0, paths.state.position.mean(), centre)
        return paths, stop, centre, run.mean, (done >= 2 * opening) & ~moving

    def unsettled(carry: tuple) -> Array:
        _, done, _, _, settled = carry
        return ~settled & (done < jnp.maximum(_PATIENCE // length, 4 * opening))

    carry = first, jnp.int32(0), jnp.zeros(()), jnp.zeros(count), ~average
    last, _, _, _, settled = while_loop(unsettled, double, carry)
    # Under discounting the initial state matters, and keeps its gradient.
    return jax.tree.map(lambda a, b: jnp.where(average, a, b), last, paths), settled


def _opening_blocks(problem: Problem, paths: Paths, length: int) -> Int[Array, ""]:
    """Return the blocks that fill the pipeline, use up the stock, and hold ten order cycles."""
    mean = jnp.mean(problem.demand.expected())
    cover = jnp.where(mean > 0, jnp.abs(paths.state.position[0]) / mean, 0)
    periods = 16 + 2 * problem.pipeline_length + cover + 10 * order_cycle(problem)
    return jnp.ceil(jnp.minimum(periods, _PATIENCE) / length).astype("int32")
