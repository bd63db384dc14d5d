"""Textbook levels for many stocks, and how five numbers free of units move them.

Saved plans rely on these formulas: their networks were trained to correct exactly these levels.
"""

import dataclasses
from typing import NamedTuple, Self, TypeAlias, cast

import jax
import jax.numpy as jnp
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float, Int

from jaxinv._model.order_terms import OrderTerms, Tier, best_order, economic_order_quantity
from jaxinv._model.stocks import Lines, Stocks
from jaxinv._runtime.arrays import Numeric, namespace
from jaxinv.policies._levels import Levels

OUTPUTS = 5
"""How many numbers move an item's levels."""
FAST_LEVEL, SLOW_LEVEL, CAP, FAST_BATCH, SLOW_BATCH = range(OUTPUTS)

LineLevels: TypeAlias = tuple[Levels, ...]
"""The levels of each line of a `Strategy`, the fastest first."""


class Forecast(NamedTuple):
    """The demand that is expected. The last three fields are multiples of the first two.

    Attributes:
        level: The mean demand in a period whose seasonal index is 1.
        error: The standard deviation around that mean.
        near: The mean index from now to the end of the period in which a fast order arrives.
        far: The same for a slow order.
        arrival: The index of the period in which a slow order arrives.
    """

    level: Float[Numeric, "..."]
    error: Float[Numeric, "..."]
    near: Float[Numeric, "..."]
    far: Float[Numeric, "..."]
    arrival: Float[Numeric, "..."]

    @classmethod
    def steady(cls, mean: Numeric, std: Numeric) -> Self:
        """Return the forecast of demand that has no season."""
        ones = namespace(mean).ones_like(mean)
        return cls(mean, std, ones, ones, ones)


class Strategy(NamedTuple):
    """How each of many stocks is replenished: from which lines, and by which kind of rule.

    Attributes:
        stocks: With a fast and a slow line each, or all with one line: see `Stocks.choose`.
        batched: Where the rule is an (s, S) policy rather than a capped dual index. It is None if
            no line has a reason to order in batches.
    """

    stocks: Stocks
    batched: Bool[Numeric, "..."] | None

    @property
    def single(self) -> Bool[Numeric, "..."]:
        """Whether a stock orders from one supplier only."""
        return self.stocks.lines[0].supplier == self.stocks.lines[-1].supplier

    @property
    def slow(self) -> Lines:
        """The slow line, or the only one."""
        return self.stocks.lines[-1]

    @property
    def fast(self) -> Lines:
        """The fast line, or the only one."""
        first, open_capacity = self.stocks.lines[0], self.slow.terms.capacity
        capacity = namespace(self).where(self.single, open_capacity, first.terms.capacity)
        return dataclasses.replace(first, terms=first.terms._replace(capacity=capacity))

    @property
    def lead_times(self) -> tuple[Int[Numeric, "..."], Int[Numeric, "..."]]:
        """The longest that a fast order can take, and a slow one."""
        return self.stocks.lines[0].lead_time, self.stocks.lines[-1].lead_time

    @property
    def has_batches(self) -> Bool[Numeric, "..."]:
        """`batched`, as an array even where that is None."""
        return namespace(self).zeros_like(self.single) if self.batched is None else self.batched

    def take(self, rows: Numeric) -> "Strategy":
        """Return the strategies of some stocks."""
        batched = None if self.batched is None else namespace(rows).asarray(self.batched)[rows]
        return Strategy(self.stocks.take(rows), batched)

    def at(self, shortage_cost: Numeric) -> Self:
        """Return the same strategies with other shortage costs."""
        return self._replace(stocks=dataclasses.replace(self.stocks, shortage_cost=shortage_cost))


def unit_costs(stocks: Stocks) -> tuple[Numeric, Numeric]:
    """Return the holding and the shortage cost, which for many stocks are never functions."""
    return cast(Numeric, stocks.holding_cost), cast(Numeric, stocks.shortage_cost)


def stockout_risks(strategy: Strategy) -> Float[Array, "2 ..."]:
    """Return the newsvendor's probability of a stock-out at the fast level and at the slow one.

    With one supplier both are h / (h + b). With two, a unit too few from the slow supplier costs
    only the fast one's premium, spread over the periods between their lead times.
    """
    holding, shortage = unit_costs(strategy.stocks)
    fast, slow = strategy.fast, strategy.slow
    premium = jnp.maximum(fast.terms.lowest_price - slow.terms.lowest_price, 0)
    apart = jnp.maximum(slow.lead_time - fast.lead_time, 1).astype(float)
    underage = jnp.where(premium == 0, shortage, jnp.minimum(premium / apart, shortage))
    fast_risk = _risk(holding + premium / 2, holding + shortage)
    return jnp.stack([fast_risk, _risk(holding, holding + underage)])


def _risk(overage: Numeric, total: Numeric) -> Array:
    return jnp.clip(overage / (total + 1e-30), 1e-4, 0.999)


def order_quantity(stocks: Stocks, line: Lines, mean: Numeric) -> Array:
    """Return the cheapest size of an order on `line`, if demand were constant at `mean`."""
    if line.terms.plain:
        return jnp.asarray(economic_order_quantity(line.terms.fixed_cost, mean, _holding(stocks)))
    return jnp.asarray(best_order(line.terms, mean, _holding(stocks)))


def _holding(stocks: Stocks) -> Array:
    """The holding cost, kept above zero so that order quantities stay finite."""
    holding, shortage = unit_costs(stocks)
    return jnp.maximum(holding, 1e-4 * shortage)


def lot_scatter(terms: OrderTerms, mean: Numeric) -> Array:
    """Return the width of the range over which rounding to lots scatters the position."""
    return jnp.maximum(terms.least - mean, 0 if terms.pack is None else terms.pack)


def _lot_allowance(safety: Array, risk: Array, scatter: Array) -> Array:
    """Return what a uniform `scatter` adds to a normal `safety` stock; exact if either is 0."""
    return jnp.sign(0.5 - risk) * jnp.hypot(safety, scatter * (0.5 - risk)) - safety


def _rounding(
    terms: OrderTerms, usual: Array, mean: Numeric, spread: Array, holding: Array
) -> tuple[Array, Array]:
    """Return the threshold and the top-up that pay, around the `usual` order.

    An order that is u units too large costs about holding * u**2 / (2 * mean), and one that is as
    much too small about holding * u**2 / spread.
    """
    holding, threshold = holding + 1e-30, terms.least / 2 + 0 * usual
    saving, room, below = 0 * usual, jnp.inf + usual, Tier(0.0, terms.unit_cost, 0.0)
    for k, tier in enumerate(terms.tiers):
        drop = (below.unit_cost - tier.unit_cost) * tier.quantity + below.base - tier.base
        reached, below = usual * 1.001 >= tier.quantity, tier
        saving = jnp.where(reached | (k == 0), jnp.maximum(drop, 0), saving)
        # The usual order must not be carried on to a break that does not pay.
        room = jnp.where(reached, room, jnp.minimum(room, (tier.quantity - usual) / 2))
    top_up = jnp.minimum(jnp.sqrt(2 * mean * saving / holding), room)
    if (size := terms.container_size) is not None and (fee := terms.container_cost) is not None:
        full = usual >= 0.9 * size
        light = jnp.minimum(size / 2, jnp.sqrt(fee * spread / holding))
        threshold = jnp.maximum(threshold, jnp.where(full, light, 0))
        filling = jnp.minimum(size, 2 * mean * fee / (size * holding))
        top_up = jnp.maximum(top_up, jnp.where(full, filling, 0))
    return jnp.asarray(threshold), top_up


def _lead_time_demand(strategy: Strategy, line: Lines, mean: Numeric, std: Numeric) -> Array:
    """Return the periods that an order on `line` must cover, and the deviation of their demand."""
    lead_time, variance, open_variance = line.lead_time_moments
    periods = jnp.asarray(lead_time + 1, float)
    spread = std * jnp.sqrt(periods)
    if line.overdue is not None:
        # Orders of every period overtake each other, which makes up for some of the delays.
        delay = jnp.sqrt(jnp.where(strategy.has_batches, variance, open_variance))
        spread = jnp.hypot(spread, mean * delay)
    return jnp.stack([periods, spread])


def textbook_levels(
    strategy: Strategy, forecast: Forecast, outputs: Float[Array, "stocks 5"]
) -> LineLevels:
    """Convert five outputs for each stock to its policy parameters.

    Zero outputs give normal-approximation base-stock levels and the economic order quantity.
    Others move the levels and the cap by standard deviations, and the batches by a factor.
    """
    (level, error, near, far, arrival), by = forecast, outputs.T
    stocks, lines = strategy.stocks, (strategy.fast, strategy.slow)
    mean, risks = level * far, stockout_risks(strategy)
    fast_factor, slow_factor = -ndtri(risks)
    soon, fast_spread = _lead_time_demand(strategy, lines[0], level * near, error * near)
    late, spread = _lead_time_demand(strategy, lines[1], mean, error * far)
    fast_level = level * near * soon + fast_spread * (by[FAST_LEVEL] + fast_factor)
    slow_level = mean * late + spread * (by[SLOW_LEVEL] + slow_factor)
    cap = error * arrival * jax.nn.softplus(level / error + 1.5 + by[CAP])
    if not (terms := strategy.slow.terms).plain:
        fast_level += _lot_allowance(
            fast_spread * fast_factor, risks[0], lot_scatter(lines[0].terms, mean)
        )
        slow_level += _lot_allowance(spread * slow_factor, risks[1], lot_scatter(terms, mean))
        # A cap must not be rounded down, least of all to nothing.
        cap = jnp.maximum(cap + (0 if terms.pack is None else terms.pack / 2), terms.least)
    # With backlog, holding back the only supplier's order could only delay it.
    uncapped = strategy.has_batches | (strategy.single & (not stocks.lost_sales))
    unlimited = jnp.full_like(cap, jnp.inf)
    found = [
        Levels(fast_level, cap=unlimited),
        Levels(slow_level, cap=jnp.where(uncapped, unlimited, cap)),
    ]
    if (batched := strategy.batched) is None:
        return tuple(found[-len(stocks.lines) :])

    # A stock-out is risked only once in an order cycle, and both reorder points watch one position.
    quantities = [order_quantity(stocks, line, mean) for line in lines]
    cycle = jnp.maximum(quantities[1] / (mean + 1e-30), 1)
    holding, shortage = unit_costs(stocks)
    risk = cycle * _risk(holding, holding + shortage)
    slow_point = mean * (late - 0.5) + spread * (by[SLOW_LEVEL] - ndtri(jnp.minimum(risk, 0.7)))
    points = slow_point + (spread + mean / 2) * (by[FAST_LEVEL] - 1), slow_point
    for k, (line, usual, point) in enumerate(zip(lines, quantities, points, strict=True)):
        factor = jnp.exp(jnp.clip(by[FAST_BATCH + k] / 2, -4, 4))
        batch = jnp.maximum(usual - mean / 2, usual / 4) * factor
        found[k] = found[k]._replace(
            level=jnp.where(batched, point + batch, found[k].level),
            reorder_point=jnp.where(batched, point, jnp.inf),
        )
        if terms.tiers or terms.container_size is not None:
            threshold, top_up = _rounding(line.terms, usual, mean, spread, _holding(stocks))
            # A threshold above the batch would move the reorder point.
            threshold = jnp.minimum(threshold, jnp.where(batched, batch, jnp.inf))
            found[k] = found[k]._replace(threshold=lax.stop_gradient(threshold), top_up=top_up)
    return tuple(found[-len(stocks.lines) :])


def used_outputs(strategy: Strategy) -> list[int]:
    """Return the outputs that can change a level of any stock like these."""
    paired, batching = len(strategy.stocks.lines) > 1, strategy.batched is not None
    used = {
        FAST_LEVEL: paired,
        SLOW_LEVEL: True,
        CAP: paired or strategy.stocks.lost_sales,
        FAST_BATCH: paired and batching,
        SLOW_BATCH: batching,
    }
    return [output for output, needed in used.items() if needed]
