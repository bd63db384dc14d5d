"""How far each cell of a history stands above the rest of its row, and the bounds that follow.

A cell is measured against the item's other large sales, not its mean. So demand that is often
lumpy, seasonal or promoted stays as it is, and only what has no precedent stands out.

Two bounds follow. A wild cell is left out of every estimate. And in whatever is learnt from many
items at once, no item counts for much more than the runner-up does.
"""

import numpy as np
from jaxtyping import Int

from jaxinv._planning.following.drivers import Cells, Drivers, rough_lift

WILD = 10.0
"""A cell of over so many times its `precedent` is taken for an accident."""

# The second and third largest of the other sales count so many times, since accidents can recur.
_RUNNERS_UP = 4.0, 16.0
# The largest of n sales says little while n is small, so it is raised by a share of this / n².
_DOUBT = 30.0
# An accident is replaced by the median of so many sales nearby.
_NEARBY = 5
# In what items share, a cell may exceed its precedent, and an item the runner-up, by this factor.
_LEAD = 2.0
# A peak is the catalogue's if so many items have it, and this share of those that sold.
_CROWD, _CROWD_SHARE = 3, 0.2
# Whether drivers explain a peak is learnt from so many items with peaks, and as many others.
_WITNESSES = 128


def precedent(values: Cells, origin: int | None = None) -> Cells:
    """Return the size that the other sales of its row bear out for each cell; inf if none do.

    That is the largest of them, unless it stands far above the next two. A cell before period
    `origin` is compared with all others before `origin`, and a later one only with earlier ones.
    """
    sales = np.where(values > 0, values, 0.0)
    periods = sales.shape[1]
    # Entry t of a running figure describes the cells before period t.
    seen = np.maximum(np.arange(periods), periods if origin is None else min(origin, periods))
    inside = np.arange(periods) < seen

    def running(operation: np.ufunc, cells: np.ndarray) -> np.ndarray:
        return np.pad(operation.accumulate(cells, axis=1), ((0, 0), (1, 0)))

    largest = running(np.maximum, sales)
    found = np.full(sales.shape, np.inf)
    for factor in 1.0, *_RUNNERS_UP:
        below = running(np.maximum, np.minimum(sales, largest[:, :-1]))
        other = np.where(inside & (sales >= largest[:, seen]), below[:, seen], largest[:, seen])
        found, largest = np.where(other > 0, np.minimum(found, factor * other), found), below
    others = running(np.add, 1 * (sales > 0))[:, seen] - (inside & (sales > 0))
    return found * (1 + _DOUBT / np.maximum(others, 1) ** 2)


def explained(demand: Cells, drivers: Drivers | None, origin: int | None = None) -> Cells:
    """Return the factor by which drivers moved each cell, by their effects before `origin`."""
    if drivers is None:
        return np.ones(demand.shape)
    origin = demand.shape[1] if origin is None else origin
    peaks = np.nan_to_num(demand / precedent(demand, origin))[:, :origin].max(axis=1, initial=0)
    spread = np.linspace(0, len(demand) - 1, _WITNESSES).astype(int)
    rows = np.union1d(np.argsort(-peaks, kind="stable")[:_WITNESSES], spread)
    return rough_lift(demand, drivers, origin, rows)


def surprises(
    demand: Cells,
    forecast: np.ndarray | None,
    origin: int | None = None,
    drivers: Drivers | None = None,
) -> tuple[Cells, np.ndarray | None]:
    """Return each cell of `demand` and of `forecast` as a multiple of its `precedent`.

    A peak that both have in the same period is no accident, so each excuses the other. Demand from
    period `origin` on excuses nothing. Nor is a peak that many items have at once, or as much of
    one as the `drivers` explain. Unknown cells give 0.
    """
    sold = np.nan_to_num(demand / precedent(demand, origin))
    if drivers is not None and np.any(sold > 1):
        plain = demand / explained(demand, drivers, origin)
        sold = np.fmin(sold, plain / precedent(plain, origin))
    sold = _beyond_the_crowd(sold)
    if forecast is None:
        return sold, None
    foreseen = _beyond_the_crowd(np.nan_to_num(forecast / precedent(forecast, origin)))
    both = min(sold.shape[1], foreseen.shape[1])
    shared = np.maximum(np.minimum(sold[:, :both], foreseen[:, :both]), 1)
    sold[:, :both] /= shared
    foreseen[:, :both][:, :origin] /= shared[:, :origin]
    return sold, foreseen


def _beyond_the_crowd(surprise: Cells) -> Cells:
    """Return each `surprise` as a multiple of that which many items had in the same period.

    That excuses a factor of up to `WILD`, and none in the last period, which may be a faulty load.
    """
    periods = np.flatnonzero(np.sum(surprise[:, :-1] > 1, axis=0) >= _CROWD)
    ranked = -np.sort(-surprise[:, periods], axis=0)
    crowd = np.maximum(_CROWD_SHARE * np.sum(ranked > 0, axis=0), _CROWD).astype(int)
    surprise[:, periods] /= np.clip(ranked[crowd - 1, np.arange(len(periods))], 1, WILD)
    return surprise


def without_accidents(
    demand: Cells,
    forecast: np.ndarray | None,
    origin: int | None = None,
    drivers: Drivers | None = None,
) -> tuple[Cells, np.ndarray | None]:
    """Return `demand` and `forecast` with a usual value in each cell whose surprise is `WILD`."""
    sold, foreseen = surprises(demand, forecast, origin, drivers)
    demand = replaced(demand, sold > WILD, origin)
    if forecast is not None and foreseen is not None and (wild := foreseen > WILD).any():
        forecast = replaced(forecast, wild, origin)
        # A past forecast follows what was sold, or its period would seem to have been a surprise.
        periods = min(demand[:, :origin].shape[1], forecast.shape[1])
        past, sales, wild = forecast[:, :periods], demand[:, :periods], wild[:, :periods]
        paired = ~np.isnan(past + sales) & ~wild
        expected, came = (np.sum(x, axis=1, where=paired, keepdims=True) for x in (past, sales))
        np.divide(sales * expected, came, out=past, where=wild & (sales >= 0) & (came > 0))
    return demand, forecast


def replaced(values: Cells, wild: np.ndarray, origin: int | None = None) -> Cells:
    """Return `values` with each `wild` cell set to the median of its row's nearest other sales.

    Those are sales that its `precedent` could see, for the same `origin`.
    """
    found, periods = values.copy() if wild.any() else values, values.shape[1]
    for row, period in np.argwhere(wild):
        seen = max(period, periods if origin is None else origin)
        others = np.flatnonzero(((values[row] > 0) & ~wild[row])[:seen])
        nearest = others[np.argsort(np.abs(others - period), kind="stable")[:_NEARBY]]
        found[row, period] = np.sort(values[row, nearest])[(len(nearest) - 1) // 2]
    return found


def tempered(
    demand: Cells, forecast: np.ndarray | None, origin: int, drivers: Drivers | None = None
) -> tuple[Cells, np.ndarray | None]:
    """Return `demand` and `forecast` with no item's peaks more surprising than another item's.

    So at most one row of each is cut, and only before `origin`. Where lumps or promotions are
    common, the items vouch for each other.
    """

    def cut(values: np.ndarray, surprise: np.ndarray) -> np.ndarray:
        surprise[:, origin:] = 0
        ceiling = np.maximum(_runner_up(surprise.max(axis=1, initial=0)), _LEAD)[:, None]
        lowered = values / np.maximum(surprise / ceiling, 1)
        return np.where(values % 1 == 0, np.ceil(lowered), lowered)

    sold, foreseen = surprises(demand, forecast, origin, drivers)
    if forecast is not None and foreseen is not None:
        forecast = cut(forecast, foreseen)
    return cut(demand, sold), forecast


def fair_shares(sizes: np.ndarray, pools: Int[np.ndarray, " items"] | None = None) -> np.ndarray:
    """Return the share of each item's `sizes` that may count in a sum over its pool.

    It is 1, except for an item that far outweighs the runner-up. Items are the first axis.
    """
    allowed = np.minimum(sizes, _LEAD * _runner_up(sizes, pools))
    return np.divide(allowed, sizes, out=np.ones(sizes.shape), where=sizes > 0)


def _runner_up(sizes: np.ndarray, pools: np.ndarray | None = None) -> np.ndarray:
    """Return the second largest of the `sizes` in each item's pool; inf if the item is alone."""
    pools = np.zeros(len(sizes), int) if pools is None else pools
    found = np.full(sizes.shape, np.inf)
    order = np.argsort(pools, kind="stable")
    for rows in np.split(order, np.flatnonzero(np.diff(pools[order])) + 1):
        if len(rows) > 1:
            found[rows] = np.partition(sizes[rows], -2, axis=0)[-2]
    return found
