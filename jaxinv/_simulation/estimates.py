"""The compiled part of a simulation: the warm-up, weighted sums along paths, and their summary."""

import dataclasses
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray, PyTree

from jaxinv._dynamics.period import Record, terminal_cost
from jaxinv._dynamics.rollout import Paths, Period, deciding_by, rollout
from jaxinv._dynamics.scenarios import (
    Scenarios,
    choice_score,
    drawn_regimes,
    regime_shares,
    reweighted,
    scored,
    uniform,
)
from jaxinv._model.delivery import unreliable
from jaxinv._model.order_terms import economic_order_quantity
from jaxinv._model.performance import counted_total, lowest_price, unavoidable_cost
from jaxinv._model.problem import Problem, terms_of, timeline_of
from jaxinv._model.state import Policy
from jaxinv._model.stocks import ByLine, Stocks, StockState
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.compiling import program
from jaxinv._simulation.statistics import (
    PATIENCE,
    Excursion,
    accumulated,
    controlled,
    drifts,
    standard_error,
    taper,
    until_settled,
)
from jaxinv_kernels.loops import cond, fori_loop, scan

_PARTS = ("purchase_cost", "fixed_cost", "holding_cost", "shortage_cost", "salvage_cost")
_SUMS = (*_PARTS, "demand", "unmet", "stockout", "stock", "one", "drift")
# Discounted periods that together carry less than this share of the weight are skipped.
_NEGLIGIBLE = 1e-9
# With fewer paths, the slopes of a control variate are too uncertain to help.
_LEAST_PATHS = 32
BLOCK = 32
"""Periods that are drawn at once."""


@dataclasses.dataclass(frozen=True)
class Sizes:
    """The sizes of a simulation. They fix shapes, so none depends on a problem's numbers."""

    paths: int
    periods: int
    warmup: int
    settle: bool
    """Whether an open-ended warm-up comes before the fixed one."""
    endless: bool
    """Whether the periods stand for an unlimited future, rather than for themselves."""
    trajectories: bool
    cycle: int = 1
    """An endless run counts whole cycles of so many periods."""

    @property
    def cycles(self) -> int:
        """How many whole cycles count."""
        return self.periods // self.cycle

    @property
    def blocks(self) -> int:
        """How many times demand is drawn."""
        return -(-(self.warmup + self.periods) // BLOCK)

    @property
    def block(self) -> int:
        """The periods in a block."""
        return -(-(self.warmup + self.periods) // self.blocks)


class Tally(NamedTuple):
    """The running sums of a simulation, and the state of its paths."""

    paths: Paths
    settled: Bool[Array, ""]
    blocks: Array
    scores: Float[Array, " paths"]
    sums: Float[Array, "figures paths"]
    """One array compiles much faster than one for each figure."""
    lost_digits: Float[Array, "figures paths"]
    low: Float[Array, " paths"]
    high: Float[Array, " paths"]


@program
def start(
    problem: Problem, policy: Policy, scenarios: Scenarios, key: PRNGKeyArray | None, sizes: Sizes
) -> Tally:
    """Return an empty tally, at the states in which the fixed periods begin."""
    paths, settled = Paths.initial(problem, sizes.paths), jnp.array(True)
    zero, rows = jnp.zeros(sizes.paths), len(_SUMS) + 2 * len(problem.trades)
    scores, timeline = zero, timeline_of(problem)
    if sizes.settle and key is not None:
        paths, settled = settle(problem, policy, scenarios, paths, key)
        if problem.regimes is not None:
            drawn = choice_score(regime_shares(timeline), paths.state.regime)
            scores = jnp.where(timeline.is_average, drawn, 0)
    sums = jnp.zeros((rows + len(problem.suppliers) * bool(unreliable(problem)), sizes.paths))
    return Tally(paths, settled, jnp.int32(0), scores, sums, sums, zero + jnp.inf, zero - jnp.inf)


@program
def run(
    problem: Problem,
    policy: Policy,
    scenarios: Scenarios,
    key: PRNGKeyArray | None,
    sizes: Sizes,
    tally: Tally,
    blocks: int,
) -> tuple[Tally, tuple[Array, ...] | None]:
    """Simulate so many more `blocks`. Return the tally, and trajectories by block and period."""
    first, last = first_counted(problem, sizes), sizes.warmup + sizes.periods - 1
    stocks, decide = Stocks.of(problem), deciding_by(problem, policy)

    def observe(totals: tuple, period: Period) -> tuple[tuple, tuple[Array, ...] | None]:
        (scores, sums, low, high), (age, weight, known, likelihoods) = totals, period.inputs
        record, position = period.record, lax.stop_gradient(period.after.state.position)
        whole, half = sizes.cycles * sizes.cycle, max(sizes.cycles // 2, 1) * sizes.cycle
        counted = (age >= 0) & (age < whole)
        side = (age >= whole - half).astype(float) - (age < half).astype(float)
        weight = weight if known is None else weight * known
        added = _weighted_figures(record, weight, jnp.where(counted, side, 0) / half * position)[
            : len(sums)
        ]
        if (regime := record.regime) is not None:
            likelihoods = [lax.select_n(regime, *x) if x.ndim > 1 else x for x in likelihoods]
        if likelihoods or regime is not None:
            scores = sum(likelihoods, scores)
            added = [reweighted(row, scores) for row in added]
        if regime is not None and (following := period.after.state.regime) is not None:
            transitions = jnp.asarray(timeline_of(problem).transitions, float)
            changed = choice_score(transitions.ravel(), regime * len(transitions) + following)
            scores += jnp.where(age < sizes.periods - 1, changed, 0)
        low = jnp.where(counted, jnp.minimum(low, position), low)
        high = jnp.where(counted, jnp.maximum(high, position), high)
        trace: tuple[Array, ...] = (
            record.demand,
            record.inventory,
            jnp.stack(record.orders),
            jnp.asarray(scored(record.cost, known)),
        )
        trace += () if record.regime is None else (record.regime,)
        totals = scores, jax.tree.map(jnp.add, sums, added), low, high
        return totals, trace if sizes.trajectories else None

    def block(tally: Tally) -> tuple[Tally, tuple[Array, ...] | None]:
        times = tally.blocks * sizes.block + jnp.arange(sizes.block, dtype="int32")
        block_key = None if key is None else jax.random.fold_in(key, tally.blocks)
        draws = scenarios.draw(problem, block_key, times, sizes.paths)
        likelihoods = [
            jnp.where(jnp.expand_dims(times, range(1, each.ndim)) <= last, each, 0)
            for each in scenarios.scores(problem, draws, times)
        ]
        inputs = times - first, _weights(problem, sizes, times - first), draws.weights, likelihoods
        # Within a block the rows are kept apart, because a CPU stacks arrays entry by entry.
        totals = tally.scores, [jnp.zeros(sizes.paths)] * len(tally.sums), tally.low, tally.high
        moving = times <= last if sizes.blocks * sizes.block > last + 1 else None
        paths, (scores, rows, low, high), trace = rollout(
            stocks, decide, tally.paths, draws, observe, totals, inputs, moving=moving
        )
        sums, lost = accumulated(tally.sums, tally.lost_digits, jnp.stack(rows))
        return Tally(paths, tally.settled, tally.blocks + 1, scores, sums, lost, low, high), trace

    def block_if_it_matters(tally: Tally, _: None) -> tuple[Tally, tuple[Array, ...] | None]:
        if sizes.trajectories or not sizes.endless:
            return block(tally)
        elapsed = (tally.blocks * sizes.block).astype(float)
        matters = lax.stop_gradient(problem.discount) ** elapsed > _NEGLIGIBLE
        return cond(matters, block, lambda tally: (tally, None), tally)

    step = jax.checkpoint(block_if_it_matters, prevent_cse=False)
    return scan(step, tally, length=blocks)


def first_counted(problem: Problem, sizes: Sizes) -> Array:
    """Return the first period that counts. A discounted total has no warm-up."""
    return jnp.where(problem.discount == 1, sizes.warmup, 0)


def _weighted_figures(record: Record, weight: Array, drift: Array) -> list[Array]:
    """Return the rows of `_SUMS`, the orders, whether each was placed, and any deliveries."""
    rows = [getattr(record, name) for name in _PARTS]
    rows += [record.demand, record.unmet, record.stockout, jnp.maximum(record.inventory, 0)]
    rows += [jnp.ones_like(drift), *record.orders, *record.placed, *record.deliveries]
    rows = [jnp.where(weight > 0, weight * row.astype(weight.dtype), 0) for row in rows]
    rows.insert(_SUMS.index("drift"), drift)
    return rows


def _weights(problem: Problem, sizes: Sizes, age: Array) -> Array:
    """Return the weight of each period, by its number among those that count."""
    discount, cycles, cycle = jnp.asarray(problem.discount), sizes.cycles, sizes.cycle
    weights = discount ** jnp.maximum(age, 0).astype(float)
    if sizes.endless:
        # The second half of a discounted run also stands for all the periods after it.
        half, average = cycles // 2, discount == 1
        future = discount ** (cycles * cycle) / jnp.where(average, 1, 1 - discount**cycle)
        if cycle > 1:
            future *= discount ** (age % cycle).astype(float)
        weights += future * taper(age // cycle - half, cycles - half) / _taper_area(cycles - half)
        weights = jnp.where(average, taper(age // cycle, cycles), weights)
    return jnp.where((age >= 0) & (age < cycles * cycle), weights, 0)


def _taper_area(periods: int) -> Array | float:
    """Return the sum of the window, which for a long one is its integral."""
    return taper(jnp.arange(periods), periods).sum() if periods < 1000 else 7 / 8 * periods


def _named(problem: Problem, rows: Float[Array, "figures paths"]) -> dict[str, Array]:
    sums, trades = dict(zip(_SUMS, rows, strict=False)), len(problem.trades)
    orders, placed, delivered = jnp.split(rows[len(_SUMS) :], (trades, 2 * trades))
    return sums | {"orders": orders, "placed": placed, "delivered": delivered}


def _luck(problem: Problem, sums: dict[str, Array], mean: Numeric) -> Float[Array, " paths"]:
    """Return by how much each path's demand exceeded its known mean.

    In the long run the position's change has a mean of zero too. Counting it in gives the units
    that were bought and not salvaged, or else lost.
    """
    bought, salvaged = jnp.split(sums["orders"], [len(problem.suppliers)])
    flow = (sums["delivered"] if sums["delivered"].size else bought).sum(0) - salvaged.sum(0)
    flow += sums["unmet"] if problem.lost_sales else 0
    met = jnp.where(timeline_of(problem).is_average, flow / sums["one"], sums["demand"])
    return met - counted_total(problem, mean)


@program
def summarise(
    problem: Problem, sizes: Sizes, tally: Tally, mean: Numeric | None
) -> tuple[dict[str, PyTree], Float[Array, " paths"], Array]:
    """Return the numbers of a `Performance`, each path's cost, and whether the policy is stable.

    `mean` is that of demand, if it was drawn.
    """
    sums, suppliers = _named(problem, tally.sums), len(problem.suppliers)
    # Paths of given demand may each have other periods that count.
    weight, timeline = sums["one"].mean() if mean is None else sums["one"][0], timeline_of(problem)
    final = reweighted(terminal_cost(problem, tally.paths.state), tally.scores)
    if mean is not None and sizes.paths >= _LEAST_PATHS:
        rows, luck = jnp.vstack([tally.sums, final]), _luck(problem, sums, mean)
        rows = controlled(rows, luck, jnp.asarray(lowest_price(problem) > 0))
        sums, final = _named(problem, rows[:-1]) | {"drift": sums["drift"]}, rows[-1]
    parts = {name: sums[name] / jnp.where(timeline.is_average, weight, 1) for name in _PARTS}
    parts["terminal_cost"] = final * timeline.terminal_weight
    costs = jnp.asarray(sum(parts.values()))
    if mean is None:  # A path with more of them is not dearer for that. The mean stays as it is.
        costs -= jnp.where(timeline.is_average, costs.mean() * (sums["one"] / weight - 1), 0)
    means = {name: value.mean(-1) / weight for name, value in sums.items()}

    stable = tally.settled
    if sizes.endless and sizes.periods >= 100:
        extrapolated = problem.discount**sizes.periods > 1e-5
        stable &= ~(extrapolated & drifts(sums["drift"], tally.low, tally.high))
    figures = {name: value.mean() for name, value in parts.items()} | {
        "cost": costs.mean(),
        "unavoidable_cost": None if mean is None else unavoidable_cost(problem, mean),
        "standard_error": standard_error(costs),
        "fill_rate": 1 - means["unmet"] / jnp.where(means["demand"] > 0, means["demand"], 1),
        "stockout_probability": means["stockout"],
        "mean_stock": means["stock"],
        "mean_orders": means["orders"][:suppliers],
        "mean_deliveries": means["delivered"] if means["delivered"].size else None,
        "order_frequency": means["placed"][:suppliers],
        "mean_salvage": means["orders"][suppliers:].sum(),
        "converged": stable & jnp.isfinite(costs.mean()) & jnp.isfinite(means["orders"]).all(),
    }
    return figures, costs, stable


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
    they run `until_settled`, in segments of whole cycles. Regimes start from their own long run,
    however slowly they change.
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

    def segment(paths: Paths, start: Array, stop: Array, centre: Array) -> tuple:
        def observe(so_far: Excursion, period: Period) -> tuple[Excursion, None]:
            offset = period.after.state.position - centre
            mean = so_far.mean + jnp.abs(offset) / ((stop - start) * length).astype(offset.dtype)
            low, high = jnp.minimum(so_far.low, offset), jnp.maximum(so_far.high, offset)
            return Excursion(mean, low, high), None

        def block(index: Array, carry: tuple[Paths, Excursion]) -> tuple[Paths, Excursion]:
            periods = index * length + jnp.arange(length, dtype="int32")
            # Counting down keeps these draws apart from those of the periods that count.
            draws = scenarios.draw(problem, jax.random.fold_in(key, ~index), periods, count)
            moving = periods[:, None].astype(float) >= delays[None]
            return rollout(stocks, decide, carry[0], draws, observe, carry[1], moving=moving)[:2]

        zero = jnp.zeros(count)
        nothing = Excursion(zero, zero + jnp.inf, zero - jnp.inf)
        paths, run = fori_loop(start, stop, block, (paths, nothing))
        return paths, run, paths.state.position.mean()

    patience = PATIENCE // length
    last, settled = until_settled(segment, first, jnp.zeros(()), count, opening, patience, ~average)
    # Under discounting the initial state matters, and keeps its gradient.
    return jax.tree.map(lambda a, b: jnp.where(average, a, b), last, paths), settled


def _opening_blocks(problem: Problem, paths: Paths, length: int) -> Int[Array, ""]:
    """Return the blocks that fill the pipeline, use up the stock, and hold ten order cycles."""
    mean = jnp.mean(problem.demand.expected())
    cover = jnp.where(mean > 0, jnp.abs(paths.state.position[0]) / mean, 0)
    periods = 16 + 2 * problem.pipeline_length + cover + 10 * order_cycle(problem)
    return jnp.ceil(jnp.minimum(periods, PATIENCE) / length).astype("int32")
