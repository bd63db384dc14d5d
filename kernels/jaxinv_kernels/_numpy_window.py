"""The windowed minimum in NumPy, which is quick only in place and along long runs of memory."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np

from jaxinv_kernels._arrays import Array, along, index_type, no_worse
from jaxinv_kernels._shift import Folded, whole

_Number: TypeAlias = float | int | np.ndarray | np.floating | np.integer

# From this length of row on, a call for each row beats `accumulate`, which is not vectorised.
_LONG_ROW = 200


def window_min(
    values: Array | Folded, reach: _Number | None, slope: _Number, toll: _Number, axis: int
) -> np.ndarray:
    """Return the windowed minimum."""
    n, (source, offset) = values.shape[axis], _laid_out(values, axis)
    tilt = _tilt(source, slope)
    best = np.add(source, tilt + offset, order="C")
    if reach is None or reach >= n - 1:
        _suffix_min(best)
    else:
        for shift in _doublings(int(reach) + 1):
            np.minimum(best[:-shift], best[shift:], out=best[:-shift])
    best -= tilt
    if toll:
        best += toll
        np.minimum(best, source + offset, out=best)
    return best.swapaxes(0, axis)


def best_offer(
    values: Array | Folded, offers: Sequence[tuple[Any, _Number, _Number]], stride: int
) -> np.ndarray:
    """Return the least of staying and of each (least jump, slope, toll) along axis 0."""
    n, (source, offset) = values.shape[0], _laid_out(values, 0)
    result = np.add(source, offset, order="C")
    scratch = np.empty_like(result)
    for low, slope, toll in (offer for offer in offers if offer[0] < n):
        tilt = _tilt(source, slope)
        best = np.add(source, tilt + offset, out=scratch)[low:]
        for first in range(min(stride, len(best))):
            _suffix_min(best[first::stride])
        best += toll - tilt[: n - low]
        np.minimum(result[: n - low], best, out=result[: n - low])
    return result


def priced_min(values: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Return the minimum of `values + prices` along the last axis, whose first price is 0."""
    best = values[..., 0].copy(order="K")
    scratch = np.empty_like(best)
    for q in np.isfinite(prices).nonzero()[0][1:]:
        np.minimum(best, np.add(values[..., q], prices[q], out=scratch), out=best)
    return best


def _laid_out(values: Array | Folded, axis: int) -> tuple[np.ndarray, _Number]:
    """Return a view with `axis` first, and what is still to be added to it."""
    if not isinstance(values, Folded) or values.offset is None or axis:
        return np.asarray(whole(values)).swapaxes(0, axis), 0
    return values.view(), np.asarray(along(values.offset, 0, len(values.shape)))


def window_argmin(
    sources: tuple[Array | Folded, ...],
    reach: _Number | None,
    slope: _Number,
    toll: _Number,
    tolerance: _Number,
    axis: int,
) -> list[np.ndarray]:
    """Return the fields of a `Jump` for values and the arrays that are carried with them."""
    values, *carried = (np.asarray(whole(source)).swapaxes(0, axis) for source in sources)
    n, tilt = len(values), _tilt(values, slope)
    here = _rows(values, index_type(n))
    tilted = np.add(values, tilt, order="C")
    if reach is None or reach >= n - 1:
        best = _suffix_min(tilted.copy())
        # The nearest entry that nothing further on beats; the last one always qualifies.
        target = _suffix_min(no_worse(tilted, best, tolerance) * (here - here[-1]) + here[-1])
    else:
        best, target = tilted, np.broadcast_to(here, values.shape).copy()
        for shift in _doublings(int(reach) + 1):
            near, far = best[:-shift], best[shift:]
            beaten = ~no_worse(near, far, tolerance)
            target[:-shift] += beaten * (target[shift:] - target[:-shift])
            np.minimum(near, far, out=near)
    best -= tilt
    best += toll
    length = target - here
    taken = (length > 0) & ~no_worse(values, best, tolerance)
    results = [np.minimum(values, best, out=best), length, taken]
    if carried:
        landing = np.multiply(length * taken, values.size // n, dtype=np.intp)
        landing += np.arange(values.size).reshape(values.shape)
        results += [array.take(landing) for array in carried]
    return [array.swapaxes(0, axis) for array in results]


def first_min(
    values: np.ndarray, reach: _Number | None, slope: _Number, toll: _Number
) -> np.ndarray | np.floating:
    """Return the windowed minimum at the first entry of the last axis."""
    best = _priced(values, reach, slope).min(0)
    return np.minimum(values[..., 0], best + toll) if toll else best


def first_argmin(
    sources: tuple[np.ndarray, ...],
    reach: _Number | None,
    slope: _Number,
    toll: _Number,
    tolerance: _Number,
) -> list[np.ndarray]:
    """Return `window_argmin` at the first entry of the last axis."""
    values, *carried = sources
    priced, stay = _priced(values, reach, slope), values[..., 0]
    best = priced.min(0)
    q = _rows(priced, index_type(values.shape[-1]))
    length = (no_worse(priced, best, tolerance) * (q - q[-1]) + q[-1]).min(0)
    taken = (length > 0) & ~no_worse(stay, best + toll, tolerance)
    chosen = (length * taken)[..., None]
    read = [np.take_along_axis(array, chosen, -1)[..., 0] for array in carried]
    return [np.minimum(stay, best + toll), length, taken, *read]


def _priced(values: np.ndarray, reach: _Number | None, slope: _Number) -> np.ndarray:
    """Return the cost of each jump within reach along the last axis, which comes first."""
    within = values if reach is None else values[..., : int(reach) + 1]
    jumps = within.transpose(-1, *range(within.ndim - 1))
    if not slope and within.strides[-1] > within.itemsize:
        return jumps
    return np.add(jumps, _tilt(jumps, slope), order="C")


def _tilt(values: np.ndarray, slope: _Number) -> np.ndarray:
    return slope * _rows(values, values.dtype)


def _rows(values: np.ndarray, dtype: np.dtype) -> np.ndarray:
    """Return the index along axis 0, to be broadcast."""
    return np.arange(len(values), dtype=dtype).reshape(-1, *[1] * (values.ndim - 1))


def _suffix_min(array: np.ndarray) -> np.ndarray:
    """Replace each row by the minimum of itself and all later ones."""
    backwards = array[::-1]
    if array.size < _LONG_ROW * len(array):
        np.minimum.accumulate(backwards, out=backwards)
    else:
        later, *rows = backwards
        for row in rows:
            later = np.minimum(row, later, out=row)
    return array


def _doublings(width: int) -> list[int]:
    """List the shifts that widen windows of one entry to `width`."""
    return [min(2**k, width - 2**k) for k in range((width - 1).bit_length())]
