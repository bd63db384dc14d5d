"""The best order under minimums, packs, price breaks and containers. All is in steps.

Each price is one segment of the windowed minimum. Containers cut a segment into pieces that
repeat, so one strided window covers the repeats and a few more cover the pieces. The number of
windows does not depend on the size of the order.
"""

import functools
import itertools
import math

from jaxtyping import ArrayLike, Bool, Float

import jaxinv_kernels as kernels
from jaxinv._exact.grid.states import ENDLESS, Clauses, container_period
from jaxinv._model.order_terms import OrderTerms, Segment
from jaxinv_kernels import Array, Folded, Landing, Offer, array_library


def prices(terms: OrderTerms, orders: Array, billed: Array | None = None) -> Float[Array, " n"]:
    """Return the cost of each of `orders`; infinite where it is not allowed."""
    xp = array_library(orders, terms.unit_cost)
    return xp.where(terms.allowed(orders) == orders, terms.cost(orders, billed), xp.inf)


def from_nothing(values: Array, terms: OrderTerms, tie: Array | None) -> Landing:
    """Return the best order from the first entry of the last axis."""
    xp, n = array_library(values, terms.unit_cost), values.shape[-1]
    costs = prices(terms, xp.arange(n, dtype=values.dtype)).astype(values.dtype)
    best = kernels.priced_min(values, costs)
    if tie is None:
        return Landing(best)
    priced = values + kernels.along(costs, values.ndim - 1, values.ndim)
    return Landing(best, xp.argmax(kernels.no_worse(priced, best[..., None], tie), axis=-1))


def along_axis(
    values: Array | Folded, terms: OrderTerms, clauses: Clauses, axis: int, tie: Array | None
) -> Landing:
    """Return the best order from each entry of `axis`."""
    segments, stride = terms.segments(), None if terms.pack is None else _whole(terms.pack)
    endless = clauses.falling and not (clauses.limited or clauses.pieces)
    if endless and tie is None and axis == 0 and math.prod(values.shape[1:]) > 1:
        offers = [Offer(_first(s.low, stride), s.unit_cost, s.fixed_cost) for s in segments]
        return Landing(kernels.best_offer(values, offers, stride))
    values = kernels.whole(values)
    xp = array_library(values, terms.unit_cost)
    stay = best = Landing(values, None if tie is None else xp.zeros(values.shape, "int32"))
    window = functools.partial(kernels.segment_min, tolerance=tie, axis=axis)

    def within(
        start: Landing, segment: Segment, low: Array, high: Array | None, fee: Array
    ) -> Landing:
        low = _first(low, stride)
        reach, toll = None if high is None else high - low, segment.fixed_cost + fee
        return window(start, low, reach, stride, slope=segment.unit_cost, toll=toll)

    for segment, following in itertools.zip_longest(segments, segments[1:]):
        # Where each price is below the last, an order above a segment only costs more in it.
        capped = following is not None and not clauses.falling
        low, high = _first(segment.low, None), _whole(terms.capacity)
        if capped:
            high = xp.minimum(high, _whole(following.low) - 1)
        if not clauses.pieces:
            limit = high if capped or clauses.limited else None
            best = best.better(within(stay, segment, low, limit, xp.zeros((), values.dtype)), tie)
            continue
        size, fee = xp.asarray(terms.container_size), xp.asarray(terms.container_cost)
        period = _whole(container_period(terms))
        repeats = xp.maximum(high - low + 1, 0) // period
        reach, slope = xp.maximum(repeats - 1, 0) * period, segment.unit_cost + fee / size
        repeated = window(stay, 0, reach, period, slope=slope, toll=0.0)
        runs = [(repeated, low, xp.where(repeats > 0, low + period - 1, 0))]
        if capped or clauses.limited:
            runs.append((stay, low + repeats * period, high))
        for start, first, last in runs:
            for piece in range(clauses.pieces):
                count = terms.containers(first.astype(size.dtype)) + piece
                below, full = (_whole(terms.filling(k)) for k in (count - 1, count))
                ends = xp.maximum(first, below + 1), xp.minimum(last, full)
                best = best.better(within(start, segment, *ends, count * fee), tie)
    return best


def may_pay_beyond(
    terms: OrderTerms, room: ArrayLike, at_end: Array, best: Array, tie: Array
) -> Bool[Array, "..."]:
    """Whether an order above `room` may beat the `best`, given the value `at_end` of the axis.

    It cannot if even the best price that it could get does not pay there, and the cost still rises.
    """
    xp = array_library(at_end, terms.unit_cost)
    most, found = xp.asarray(room, at_end.dtype), False
    for segment in terms.segments():
        least = segment.fixed_cost + (segment.unit_cost + terms.freight) * most + at_end
        reaches_beyond = most < xp.asarray(segment.high, most.dtype)
        found = found | reaches_beyond & ~kernels.no_worse(best, least, tie)
    return xp.asarray(found)


def _first(low: ArrayLike, stride: Array | None) -> Array:
    """Return the first order of at least `low` that is a multiple of `stride`."""
    least = array_library(low).maximum(_whole(low), 1)
    return least if stride is None else least + -least % stride


def _whole(quantity: ArrayLike) -> Array:
    xp = array_library(quantity)
    return xp.round(xp.minimum(quantity, ENDLESS)).astype("int32")
