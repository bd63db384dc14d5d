"""One period's orders for all lines, from their own rules and what they share.

A line whose supplier can always be ordered from, and has no reason to wait, asks for just what its
own rule says, and only a budget, a capacity or a hub can cut that. The others order by their
curves, for as long as it will be until their supplier's next order.
"""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxinv._model.chains.flows import with_those_below
from jaxinv._model.scarcity.limits import Purchasing
from jaxinv._model.sharing import completed
from jaxinv._model.stocks import Stocks, StockState
from jaxinv._planning.joint.curves import DemandUntil, Horizons, MovingCurves
from jaxinv._planning.joint.lines import JointLines
from jaxinv._runtime.arrays import Numeric
from jaxinv.policies._coordination import (
    Positions,
    Timing,
    purchases,
    usual_interval,
    with_transfers,
)
from jaxinv.policies._levels import Levels, line_position, orders_by_line

LONGEST_INTERVAL = 52.0


class SharedNumbers(NamedTuple):
    """The few numbers that are tuned for a whole catalogue. Zeros are the starting values.

    Attributes:
        interval, threshold, patience, volume_value: The logarithms of factors on each supplier's.
        shifts: For each of the `ROLES`, how many standard deviations are added to the levels.
    """

    interval: Float[Numeric, ""]
    threshold: Float[Numeric, ""]
    patience: Float[Numeric, ""]
    volume_value: Float[Numeric, ""]
    shifts: Float[Numeric, " roles"]


class Situation(NamedTuple):
    """What is known in one period, besides the stock.

    Attributes:
        levels: Each line's own, with every field given.
        mean, error: Each row's demand in a period whose index is 1, and its standard deviation.
        reserve: The part of a hub's `mean` that is its own customers', and is kept back for them.
        open: Whether each supplier takes an order.
        gap: The periods until it next does, after this one.
        wanted: What each line's own rule orders, where that is not to be worked out; else NaN.
        on_top: What it orders for events, besides what its levels call for. `wanted` has it.
    """

    levels: Levels
    mean: Float[Numeric, "... rows"]
    error: Float[Numeric, "... rows"]
    reserve: Float[Numeric, "... rows"]
    open: Bool[Numeric, "... suppliers"]
    gap: Float[Numeric, "... suppliers"]
    wanted: Float[Numeric, "... lines"]
    on_top: Float[Numeric, "... lines"]


class Choice(NamedTuple):
    """The choice that faces the lines in one period.

    Attributes:
        level, own: By each line's own rule.
        spare: What each row can ship before any of today's orders arrive.
    """

    stocks: Stocks
    curves: MovingCurves
    lines: Positions
    timing: Timing
    level: Float[Array, " lines"]
    position: Float[Array, " lines"]
    own: Float[Array, " lines"]
    spare: Float[Array, " rows"]

    def shipped(self, bought: Array) -> Array:
        """Return the orders `bought` from outside, with the transfers that the hubs can make."""
        return with_transfers(self.stocks, self.curves, self.lines, bought, self.spare)

    def orders(self) -> Float[Array, " lines"]:
        """Return the orders, within any budget."""
        return self.shipped(purchases(self.stocks, self.curves, self.lines, self.timing))


def choice_in(
    joint: JointLines,
    numbers: SharedNumbers,
    now: Situation,
    index_until: Callable[[Array], Array],
    state: StockState,
) -> Choice:
    """Return the choice in `state`. `index_until` sums each line's index over so many periods."""
    stocks, lines, suppliers = joint.stocks, joint.stocks.lines, joint.stocks.suppliers
    buying, mean = Purchasing.of(stocks), lines.of_stock(jnp.asarray(now.mean))
    shared, error = (
        completed(buying.sharing.terms, stocks.supplier_count),
        lines.of_stock(jnp.asarray(now.error)),
    )

    def until(periods: Array) -> DemandUntil:
        index = index_until(periods)
        return DemandUntil(mean * index, error * index / jnp.sqrt(jnp.maximum(periods, 1)))

    before, arrival = until(joint.periods - 1), until(jnp.asarray(joint.periods))
    flow = (until(joint.periods + 3).mean - before.mean) / 4
    flow = jnp.where(joint.used, jnp.where(lines.rank == 0, 0.2, 1) * flow, 0)
    rates = (
        suppliers.total(x * flow)
        for x in (joint.costs.holding, buying.sharing.volume, buying.price)
    )
    holding, *others = rates
    # Random demand makes orders more frequent than constant demand would.
    interval = usual_interval(shared, 1.5 * holding, *others) * jnp.exp(numbers.interval)
    interval = jnp.where(shared.rewards_waiting, jnp.clip(interval, 1, LONGEST_INTERVAL), 1)
    interval = jnp.maximum(interval, now.gap)
    timed = suppliers.of_line(shared.rewards_waiting | (now.gap > 1)) & (mean > 0) & joint.used
    timing = Timing(
        holding * (interval - now.gap) / 2 * jnp.exp(numbers.threshold),
        now.gap / interval * jnp.exp(numbers.patience),
        shared.container_cost / shared.container_size * jnp.exp(numbers.volume_value),
    )

    shift = (
        jnp.where(timed | joint.in_tree, jnp.asarray(numbers.shifts)[joint.role], 0) * arrival.std
    )
    levels = now.levels
    levels = levels._replace(level=levels.level + shift, reorder_point=levels.reorder_point + shift)
    below = with_those_below(stocks, state.position) - state.position
    echelon = state._replace(inventory=state.inventory + below)
    by_rule = jnp.where(joint.used, orders_by_line(stocks, levels, echelon), 0) + now.on_top
    given = ~jnp.isnan(now.wanted) & (shift == 0)
    own = jnp.where(given, now.wanted, jnp.asarray(lines.terms.allowed(by_rule)))
    is_open = suppliers.of_line(now.open)
    usual = jnp.maximum(own - now.on_top, 0) * lines.mean_yield
    faster = stocks.by_stock(jnp.where((lines.rank == 0) & is_open, usual, 0))
    position = line_position(lines, echelon, levels.within)
    position += jnp.where(lines.rank > 0, lines.of_stock(faster), 0)

    spans = (suppliers.of_line(each) for each in (now.gap, interval))
    gap, periods = (jnp.where(timed, each, 1) for each in spans)
    # A line that waits for its reorder point has no use for more before it falls that far.
    level = jnp.where(own > 0, levels.level, jnp.minimum(levels.level, levels.reorder_point))
    on_top = now.on_top * lines.mean_yield
    anchor = jnp.where(
        timed, level + on_top, jnp.where(own > 0, position + own, jnp.minimum(position, level))
    )
    ahead = until(joint.periods + gap - 1), until(joint.periods + periods - 1)
    horizons = Horizons(before, arrival, *ahead, gap, periods)
    curves = MovingCurves.around(
        jnp.where(joint.used | (own > 0), anchor, 0), joint.costs, horizons
    ).needing_on_arrival(on_top)

    most = jnp.where(timed, lines.terms.capacity, own)
    terms = lines.terms._replace(
        capacity=jnp.where(is_open, most, 0),
        fixed_cost=jnp.where(
            own > 0, 0, lines.terms.fixed_cost
        ),  # Its own rule has allowed for it.
    )
    lowest = jnp.where(timed, anchor - on_top - levels.cap * periods, -jnp.inf)
    # With a random yield, more has to be ordered than is lacking.
    lacking = jnp.where(timed, jnp.maximum(anchor - position, 0), 0)
    start = position - lacking * (1 / jnp.maximum(lines.mean_yield, 0.05) - 1)
    spare = state._replace(due=state.due[:1]).position - _kept(joint, now, until(1 + 0 * mean))
    return Choice(
        stocks,
        curves,
        Positions(start, lowest, terms, joint.lumpy),
        timing,
        levels.level,
        position,
        own,
        spare,
    )


def _kept(joint: JointLines, now: Situation, today: DemandUntil) -> Float[Array, " rows"]:
    """Return what each hub keeps for its own customers: a newsvendor's stock for one period.

    Their share of its variance is taken to be their share of its mean.
    """
    stocks, lines, (holding, shortage) = joint.stocks, joint.stocks.lines, joint.costs[:2]
    share = lines.of_stock(now.reserve / jnp.maximum(now.mean, 1e-20))
    # The slow line's shortage cost is only a premium, so the line with the higher one decides.
    safety = ndtri(jnp.clip(shortage / (holding + shortage), 0.5, 0.9999)) * jnp.sqrt(share)
    kept = jnp.where(joint.used, share * today.mean + safety * today.std, 0)
    return jnp.maximum(jax.ops.segment_max(kept, lines.stock, stocks.shape[0]), 0)


def with_budget(joint: JointLines, budget: float | None) -> JointLines:
    """Return `joint` with a limit on what a period's goods from outside may cost."""
    assert joint.stocks.sharing is not None
    sharing = dataclasses.replace(
        joint.stocks.sharing, budget=None if budget is None else np.array(budget, float)
    )
    return joint._replace(stocks=dataclasses.replace(joint.stocks, sharing=sharing))
