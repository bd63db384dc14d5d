"""The order-up-to rule on which the named rules and the planner's levels both rest."""

import math
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, PyTree

from jaxinv._model.order_terms import OrderTerms, rounded_down, rounded_up, with_gradient_of
from jaxinv._model.state import summed
from jaxinv._model.stocks import ByLine, Lines, Stocks, StockState
from jaxinv._runtime.arrays import Numeric, namespace

# A wish is a difference of stock figures. Rounding error must not decide a tie.
_SLACK = 1 + 1e-6


class Levels(NamedTuple):
    """The parameters by which lines order. They may be constants, or the output of a network.

    A line orders `min(cap, level - index)` if its index is at or below `reorder_point`, and rounds
    that to what its supplier allows. Base stock, (s, S), the single index, the capped dual index
    and the multi-index rule are all cases of it.

    Attributes:
        level: The order-up-to level.
        reorder_point: None or infinity orders in every period.
        cap: The largest order before rounding.
        threshold: See `rounded`.
        top_up: See `rounded`.
        within: The index counts the inventory, this period's faster orders, and what is due
            within this many periods; by default the line's own lead time.
    """

    level: PyTree
    reorder_point: PyTree = None
    cap: PyTree = math.inf
    threshold: PyTree = None
    top_up: PyTree = None
    within: PyTree = None

    def order(self, terms: OrderTerms, index: Numeric, inventory: Numeric) -> Numeric:
        """Return the order at `index`. The `inventory` in it sets the size of rounding errors."""
        wanted = excess(self.level, index, inventory)
        if self.reorder_point is not None:
            waits = excess(index, self.reorder_point, inventory) > 0
            wanted = namespace((waits, wanted)).where(waits, 0, wanted)
        return rounded(terms, wanted, self.threshold, self.top_up, self.cap)


def orders_by_line(stocks: Stocks, levels: ByLine, state: StockState) -> ByLine:
    """Return what each line orders by its `Levels`.

    Flat lines order from the fastest to the slowest, and a tuple of lines in its own order. A line
    with a random yield orders what it wants to receive, times its `factor`.
    """
    awaited = jnp.zeros_like(state.inventory)

    def orders_of(lines: Lines, levels: Levels) -> Array:
        nonlocal awaited
        share = jnp.where(jnp.asarray(lines.mean_yield) > 0, lines.mean_yield, 1)
        share = share if lines.factor is None else jnp.reciprocal(lines.factor)
        terms = lines.terms if lines.supply is None else lines.terms.per_delivered_unit(1 / share)
        inventory = lines.of_stock(state.inventory)
        position = line_position(lines, state, levels.within)

        def of_rank(rank: Array, wanted: Array) -> Array:
            faster = lines.of_stock(awaited + lines.to_stock(wanted, stocks.shape))
            own = levels.order(terms, position + faster, inventory)
            return wanted + jnp.where(lines.rank == rank, own, 0)

        if lines.rank is None:
            wanted = jnp.asarray(levels.order(terms, position + awaited, inventory))
        else:
            ranks = jnp.arange(lines.ranks, dtype="int32")
            wanted, _ = lax.scan(lambda x, rank: (of_rank(rank, x), None), 0 * position, ranks)
        awaited = awaited + lines.to_stock(wanted, stocks.shape)
        return wanted if lines.supply is None else wanted / share

    return stocks.map(orders_of, levels)


def line_position(lines: Lines, state: StockState, within: int | Numeric | None) -> Array:
    """Return, by line, its stock's inventory plus what is due `within` so many periods."""
    within = lines.lead_time if within is None else within
    inventory, *due = map(lines.of_stock, (state.inventory, *state.due))
    if isinstance(within, int):
        return summed([inventory, *due[: within + 1]])
    return summed([inventory, *(jnp.where(k <= within, units, 0) for k, units in enumerate(due))])


def excess(high: Numeric, low: Numeric, inventory: Numeric) -> Numeric:
    """Return `(high - low)⁺`. Rounding error gives exactly 0, so it never pays a fixed cost."""
    xp = namespace((high, low, inventory))
    return xp.where(high - low > rounding_error(high, low, inventory), high - low, 0)


def rounding_error(high: Numeric, low: Numeric, inventory: Numeric) -> Numeric:
    """Return how much of `high - low` may be rounding error, if one is a sum with `inventory`."""
    xp = namespace((high, low, inventory))
    eps = np.finfo(xp.result_type(high - low, float)).eps
    return 4 * eps * (xp.minimum(xp.abs(high), xp.abs(low)) + abs(inventory))


def rounded(
    terms: OrderTerms,
    wanted: ArrayLike,
    threshold: ArrayLike | None = None,
    top_up: ArrayLike | None = None,
    cap: ArrayLike = math.inf,
) -> Numeric:
    """Return the allowed order for a wish; by default the nearest. It keeps the wish's gradient.

    Args:
        terms: Those of one supplier in one period.
        wanted: The wish.
        threshold: A smaller wish orders nothing, and any other at least the minimum. A further
            container that would hold less than this is left out.
        top_up: Up to so many units are added to reach a price break or to fill a container.
        cap: Limits the wish once it has been compared with `threshold`.
    """
    xp = namespace((terms, wanted, threshold, top_up, cap))
    wish = xp.minimum(wanted, cap)
    if threshold is None and top_up is None:
        return terms.allowed(wish)
    wish = OrderTerms(capacity=terms.most).allowed(wish)
    if threshold is None:
        order = terms.allowed(wish)
    else:
        worthwhile = (xp.multiply(wanted, _SLACK) >= threshold) & (wish > 0)
        order = xp.where(worthwhile, terms.allowed(xp.maximum(wish, terms.least)), 0)
        order = _without_last_container(terms, order, threshold)
    if top_up is not None:
        order = _topped_up(terms, order, top_up)
    return with_gradient_of(wish, order)


def _without_last_container(terms: OrderTerms, order: Numeric, threshold: ArrayLike) -> Numeric:
    if terms.container_size is None:
        return order
    full = rounded_down(rounded_down(order, terms.container_size), terms.pack)
    light = ((order - full) * _SLACK < threshold) & (full > 0) & (full * _SLACK >= terms.least)
    return namespace(light).where(light, full, order)


def _topped_up(terms: OrderTerms, order: Numeric, top_up: ArrayLike) -> Numeric:
    xp = namespace((terms, order, top_up))
    reach = xp.where(order > 0, xp.minimum(order + top_up, terms.most) * _SLACK, 0)

    def raised(order: Numeric, target: ArrayLike) -> Numeric:
        return xp.where(reach >= target, xp.maximum(order, target), order)

    for tier in terms.tiers:
        order = raised(order, rounded_up(tier.quantity, terms.pack))
    if terms.container_size is not None:
        order = raised(order, rounded_down(rounded_up(order, terms.container_size), terms.pack))
    return xp.minimum(order, terms.most)
