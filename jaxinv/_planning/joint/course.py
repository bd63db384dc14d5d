"""What the lines know in each of some periods: levels, forecasts, and who takes an order."""

from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinv._model.scarcity.limits import Purchasing
from jaxinv._model.sharing import completed
from jaxinv._planning.joint.deciding import Circumstances
from jaxinv._planning.joint.lines import JointLines
from jaxinv._planning.sites.tree import SiteTree
from jaxinv._planning.sourcing.network import SupplyNetwork
from jaxinv._runtime.arrays import Numeric
from jaxinv.policies._levels import Levels

HORIZON = 64
"""For so many periods after an order's arrival the season counts."""
LONGEST_CLOSURE = 400
"""No next order is looked for beyond so many periods."""
# A hub's own customers keep the share of its demand that they had in so many periods.
_SHARE_OVER = 52
# No more than so many periods' demand is bought early for want of capacity.
_MOST_EARLY = 26


class Course(NamedTuple):
    """What is known in each of some periods.

    Attributes:
        index_sums: The sum of each row's index before each period, and on into the future.
    """

    situations: Circumstances
    index_sums: Float[np.ndarray, "ahead rows"]

    @classmethod
    def of(
        cls,
        joint: JointLines,
        network: SupplyNetwork,
        first: int,
        levels: Levels,
        forecast: tuple[np.ndarray, np.ndarray],
        index: Float[np.ndarray, "rows ahead"],
        day: np.datetime64 | None = None,
    ) -> Self:
        """Return the course from the calendar's period `first`. `levels` are by period and line.

        The `forecast` is each row's mean and error, by period. No order is placed before `day`.
        """
        (mean, error), periods = forecast, len(forecast[0])
        hubs = joint.stocks.supplier_count - len(network.suppliers)
        is_open = network.open_in(first + np.arange(periods + LONGEST_CLOSURE), day)
        is_open = np.pad(is_open, ((0, 0), (0, hubs)), constant_values=True)
        levels, later = _in_full(joint, levels, periods), _next_open(is_open)[:periods]
        situations = Circumstances(
            levels=levels,
            mean=mean,
            error=error,
            reserve=_own_share(network) * mean,
            open=is_open[:periods],
            gap=later - np.arange(periods, dtype=float)[:, None],
            wanted=np.full(levels.level.shape, np.nan),
            on_top=np.zeros(levels.level.shape),
            early=_early(joint, is_open, later, mean[0] * index[:, :HORIZON].mean(axis=1)),
        )
        return cls(situations, np.pad(np.cumsum(index.T, axis=0), ((1, 0), (0, 0))))

    def part(self, start: int, periods: int, lead_time: int) -> "Course":
        """Return so many periods from `start`, with the last one repeated if there are too few."""
        now = start + np.arange(periods)
        situations = jax.tree.map(lambda a: a.take(now, axis=0, mode="clip"), self.situations)
        ahead = start + np.arange(periods + lead_time + HORIZON)
        beyond = np.maximum(ahead - len(self.index_sums) + 1, 0)[:, None]
        sums = self.index_sums.take(ahead, axis=0, mode="clip") + beyond
        return Course(situations, sums - sums[:1])


def _in_full(joint: JointLines, levels: Levels, periods: int) -> Levels:
    """Return `levels` with every field by period and line. One that is None or NaN is as usual."""
    lines, shape = joint.stocks.lines, (periods, len(joint.used))
    usual = 0.0, np.inf, np.inf, lines.terms.least / 2, 0.0
    level, point, cap, threshold, top_up = (
        np.broadcast_to(x if own is None else np.where(np.isnan(own), x, own), shape)
        for own, x in zip(levels, usual, strict=False)
    )
    # Only the fast line of a dual index leaves out what is due after its own lead time.
    near = joint.expedites & np.isinf(point)
    within = np.where(near, lines.lead_time, joint.stocks.pipeline_length).astype("int32")
    return Levels(np.where(joint.used, level, 0), point, cap, threshold, top_up, within)


def _next_open(is_open: Bool[np.ndarray, "ahead suppliers"]) -> Int[np.ndarray, "_ suppliers"]:
    """Return the first period after each in which a supplier takes an order, or else the end."""
    now = np.arange(len(is_open))[:, None]
    return np.minimum.accumulate(np.where(is_open, now, len(now))[::-1])[::-1][1:]


def _early(
    joint: JointLines,
    is_open: Bool[np.ndarray, "ahead suppliers"],
    later: Int[np.ndarray, "periods suppliers"],
    mean: Float[np.ndarray, " rows"],
) -> Float[np.ndarray, "periods lines"]:
    """Return the most by which orders at capacity fall behind demand, from the `later` period on.

    That much has to be in stock by then. A capacity that never keeps up is the level's concern.
    """
    lines, sharing = joint.stocks.lines, Purchasing.of(joint.stocks).sharing
    supplier, count = np.asarray(lines.supplier), joint.stocks.supplier_count
    flow = mean[lines.stock] * (joint.used & ~joint.expedites)
    load = np.bincount(supplier, flow * sharing.volume, count)
    shared = completed(sharing.terms, count).capacity / np.maximum(load, 1e-30)
    # In periods of demand.
    most = np.minimum(lines.terms.capacity / np.maximum(flow, 1e-30), shared[supplier])
    bound = np.flatnonzero((flow > 0) & (most < LONGEST_CLOSURE) & ~is_open.all(axis=0)[supplier])
    behind = 1 - np.maximum(most[bound], 1) * is_open[:, supplier[bound]]
    behind = np.pad(np.cumsum(behind, axis=0), ((1, 0), (0, 0)))
    needed = np.maximum.accumulate(behind[::-1])[::-1] - behind
    early = np.zeros((len(later), len(flow)))
    early[:, bound] = np.take_along_axis(needed, later[:, supplier[bound]], axis=0)
    return np.asarray(np.minimum(early, _MOST_EARLY) * flow)


def _own_share(network: SupplyNetwork) -> Float[np.ndarray, " rows"]:
    """Return the part of each hub's demand that is its own customers'; 0 for other rows."""
    if network.own_demand is None:
        return np.zeros(len(network.parent))
    tree, own = SiteTree(network.parent), np.nansum(network.own_demand[:, -_SHARE_OVER:], axis=1)
    return np.where(tree.hubs, own / np.maximum(tree.total(own), 1e-30), 0)


def summing(joint: JointLines, sums: Numeric, period: Array | int) -> Callable[[Array], Array]:
    """Return what gives each line's index, summed over so many periods from `period`."""
    rows, sums = joint.stocks.lines.stock, jnp.asarray(sums)

    def index_until(periods: Array) -> Array:
        place = jnp.asarray(period, float) + periods
        left = jnp.clip(jnp.floor(place), 0, len(sums) - 2)
        low, high = (sums[left.astype("int32") + k, rows] for k in (0, 1))
        return low + (place - left) * (high - low) - sums[period, rows]

    return index_until
