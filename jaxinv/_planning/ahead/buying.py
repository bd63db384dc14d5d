"""When, and from whom, the extra units of events are bought.

They are bought on top of the usual order, from the cheapest supplier that is in time, and as late
as it allows. From then on they are earmarked: a line's level is raised by the extra demand that
its position has to meet, less what is yet to be bought for that. So the rule neither buys them
again nor takes them for usual stock. What has been bought is seen in the stock and open orders.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxinv._planning.sites.tree import SiteTree


class Supply(NamedTuple):
    """Some rows as they stand today, over the coming periods.

    Attributes:
        mean, std: Of a period's usual demand, with that of a hub's sites.
        held: What is on hand, or due by each period. A hub's counts all that its sites have.
        lead_time, price: By slot. The price is infinite where nothing can be ordered.
        level, point: The rule's level and reorder point; NaN in a slot that it does not use.
        within: The periods within which an open order counts against that level.
        open: Whether an order is taken.
    """

    tree: SiteTree
    mean: Float[np.ndarray, " rows"]
    std: Float[np.ndarray, " rows"]
    lost_sales: Bool[np.ndarray, " rows"]
    held: Float[np.ndarray, "rows periods"]
    lead_time: Int[np.ndarray, "rows slots"]
    price: Float[np.ndarray, "rows slots"]
    level: Float[np.ndarray, "rows slots"]
    point: Float[np.ndarray, "rows slots"]
    within: Int[np.ndarray, "rows slots"]
    open: Bool[np.ndarray, "rows slots periods"]


class EventPurchases(NamedTuple):
    """What is bought for the extra demand, by the period in which it must be there.

    Attributes:
        need: The extra units that must be at the row by then, and can be of use.
        used: Those that its customers and its sites' take then.
        units, slot, placed: What is yet to be bought, from whom, and in how many periods.
        late: The extra units that will be lacking before any order can arrive.
    """

    need: Float[np.ndarray, "rows periods"]
    used: Float[np.ndarray, "rows periods"]
    units: Float[np.ndarray, "rows periods"]
    slot: Int[np.ndarray, "rows periods"]
    placed: Int[np.ndarray, "rows periods"]
    late: Float[np.ndarray, " rows"]

    def on_top(self, period: int, slots: int) -> Float[np.ndarray, "rows slots"]:
        """Return what is bought so many periods from now."""
        chosen = (self.placed == period)[..., None] & (self.slot[..., None] == np.arange(slots))
        return np.asarray(np.sum(self.units[..., None] * chosen, axis=1))

    def earmarked(self, supply: Supply, period: int) -> Float[np.ndarray, "rows slots"]:
        """Return by how much each level is raised so many periods from now."""
        later = np.pad(supply.open[..., period + 1 :], ((0, 0), (0, 0), (0, 1)), constant_values=1)
        # An order has to last until the next one can arrive.
        ends = np.minimum(period + supply.within + later.argmax(axis=2), self.need.shape[1] - 1)
        covered = np.cumsum(self.need - self.units * (self.placed >= period), axis=1)
        gone = self.used[:, :period].sum(axis=1, keepdims=True)
        return np.asarray(np.take_along_axis(covered, ends, axis=1) - gone)


def purchases(supply: Supply, extra: Float[np.ndarray, "rows periods"]) -> EventPurchases:
    """Return the purchases for this `extra` demand of each row's own customers."""
    now = np.arange(extra.shape[1])
    latest = np.maximum.accumulate(np.where(supply.open, now, -1), axis=2)
    last_chance = now - supply.lead_time[..., None]
    placed = np.take_along_axis(latest, np.maximum(last_chance, 0), axis=2)
    placed = np.where((last_chance >= 0) & np.isfinite(supply.price)[..., None], placed, -1)
    price = np.where(placed >= 0, supply.price[..., None], np.inf)
    slot, timely = price.argmin(axis=1), (placed >= 0).any(axis=1)
    placed = np.take_along_axis(placed, slot[:, None], axis=1)[:, 0]
    need, used, late = _needs(supply, extra, timely)

    # What is too late is only worth buying if the customers wait for it.
    first = timely & (np.cumsum(timely, axis=1) == 1)
    wanted = np.maximum(need, 0) * timely + first * (late * ~supply.lost_sales)[:, None]
    # Nothing can have been bought yet if the cheapest supplier is still in time.
    fresh = (price.min(axis=1) <= supply.price.min(axis=1, keepdims=True)) & (need > 0)
    # Otherwise, a position that is a usual order off its level is no sign of a purchase or a lack.
    usual_order = (supply.mean + 2 * supply.std)[:, None]
    slight = np.where(fresh, 0, np.minimum(usual_order, wanted / 2))
    lacking, triggering = (
        np.cumsum(need, axis=1) - _surplus(supply, x) for x in (supply.level, supply.point)
    )
    units, bought = np.zeros_like(need), np.zeros(len(need))
    for t in np.flatnonzero(wanted.any(axis=0)):
        more = np.clip(lacking[:, t] - bought, 0, wanted[:, t])
        more = np.where(more >= wanted[:, t] - slight[:, t], wanted[:, t], more)
        units[:, t] = more * ((triggering[:, t] > bought) & (more > slight[:, t]))
        bought = bought + units[:, t]
    return EventPurchases(need, used, units, slot, placed, late)


def _needs(
    supply: Supply, extra: np.ndarray, timely: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return the fields `need`, `used` and `late`. A hub needs its sites' as they order it."""
    tree, now = supply.tree, np.arange(extra.shape[1])
    spare = np.maximum(supply.held - supply.mean[:, None] * (now + 1), 0)
    sooner = np.minimum(now + supply.lead_time[:, :1], now[-1])
    need = used = np.zeros_like(extra)
    for _ in [None, *tree.upwards()]:
        need = np.cumsum(extra, axis=1) + tree.below(np.take_along_axis(need, sooner, axis=1))
        used = np.cumsum(extra, axis=1) + tree.below(used)
        late = np.max((need - spare) * ~timely, axis=1, initial=0)
        lost = (late * supply.lost_sales)[:, None]
        need, used = (x - np.clip(x, 0, lost) for x in (need, used))
    return np.diff(need, axis=1, prepend=0), np.diff(used, axis=1, prepend=0), late


def _surplus(supply: Supply, levels: np.ndarray) -> Float[np.ndarray, "rows periods"]:
    """Return what will be there in each period beyond what the rule's `levels` call for."""
    now, used = np.arange(supply.held.shape[1]), ~np.isnan(levels)
    # The level that counts is that of the slowest line in time, or else of the quickest.
    lead_time = supply.lead_time[..., None]
    rank = np.where(lead_time <= now, lead_time, -1 - lead_time)
    line = np.where(used[..., None], rank, -np.inf).argmax(axis=1)
    level, within = (np.take_along_axis(x, line, axis=1) for x in (levels, supply.within))
    counted = np.minimum(now, (supply.within * used).max(axis=1, keepdims=True))
    seen = np.take_along_axis(supply.held, counted, axis=1)
    beyond = seen - level - supply.mean[:, None] * (now - within)
    return np.asarray(np.maximum(beyond, 0) + supply.held - seen)
