"""The windowed minimum: stay, or pay to jump ahead along an axis.

    out[i] = min(values[i], toll + min over 0 <= q <= reach of slope * q + values[i + q])

Adding `slope * i` to the values turns the inner minimum into a plain sliding one.
"""

import functools
import math
from collections.abc import Callable, Sequence
from types import ModuleType
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, Bool, Float, Int

from jaxinv_kernels import _numpy_window
from jaxinv_kernels._arrays import Array, along, array_library, index_type, no_worse
from jaxinv_kernels._shift import Folded, row_of, row_reader, whole
from jaxinv_kernels.loops import scan, short_loop

# Type checkers know `Array` as JAX's alone.
_numpy: ModuleType = _numpy_window

# A running minimum, alone or with the index that attains it and what is carried from there.
Cells = tuple[Array, ...]

# A sequential scan pays off once its rows are long enough to hide the cost of a loop step.
_SCAN_ROW = 32
# XLA's CPU reduction over a short last axis is several times slower than a chain of slices,
# but a long chain repays its compilation only on a large array.
_UNROLLED, _UNROLLED_IF_LARGE, _LARGE = 12, 48, 50_000


class Jump(NamedTuple):
    """A windowed minimum with the choice that attains it."""

    value: Float[Array, "*shape"]
    length: Int[Array, "*shape"]
    """The best `q` for someone who has paid the fixed cost; the smallest, if several tie."""
    taken: Bool[Array, "*shape"]
    """Whether that jump beats staying by more than a tie."""
    carried: Cells = ()
    """Other arrays, read at the place where the choice leads."""

    @property
    def made(self) -> Int[Array, "*shape"]:
        """The length where the jump is taken, and 0 elsewhere."""
        return self.length * self.taken.astype(self.length.dtype)


def window_min(
    values: Float[Array, "*shape"] | Folded,
    reach: ArrayLike | None = None,
    *,
    slope: ArrayLike = 0.0,
    toll: ArrayLike = 0.0,
    axis: int = 0,
) -> Float[Array, "*shape"]:
    """Return the windowed minimum. Windows stop at the array's end; `reach=None` is unlimited."""
    if _in_numpy(values, reach, slope, toll):
        return _numpy.window_min(values, reach, slope, toll, axis % len(values.shape))
    return _slide((values,), reach, slope, toll, None, axis)[0]


def window_argmin(
    values: Float[Array, "*shape"] | Folded,
    reach: ArrayLike | None = None,
    *,
    slope: ArrayLike = 0.0,
    toll: ArrayLike = 0.0,
    tolerance: ArrayLike = 0.0,
    axis: int = 0,
    carried: Sequence[Array | Folded] = (),
) -> Jump:
    """Return `window_min` with its choices. Values within `tolerance`, or rounding, are tied."""
    in_numpy = _in_numpy(values, reach, slope, toll, tolerance)
    slide = _numpy.window_argmin if in_numpy else _slide
    value, length, taken, *read = slide((values, *carried), reach, slope, toll, tolerance, axis)
    return Jump(value, length, taken, tuple(read))


def first_min(
    values: Float[Array, "*rest n"],
    reach: ArrayLike | None = None,
    *,
    slope: ArrayLike = 0.0,
    toll: ArrayLike = 0.0,
) -> Float[Array, "*rest"]:
    """Return `window_min(values, axis=-1)[..., 0]` without computing the other entries."""
    if _in_numpy(values, reach, slope, toll):
        return _numpy.first_min(values, reach, slope, toll)
    best = _last_axis_min(jnp.add, values, _prices(values, reach, slope))
    return jnp.minimum(values[..., 0], toll + best)


def priced_min(
    values: Float[Array, "*rest n"], prices: Float[Array, " n"]
) -> Float[Array, "*rest"]:
    """Return the minimum of `values + prices` along the last axis."""
    if not _in_numpy(values, prices):
        return _last_axis_min(jnp.add, values, prices)
    return _numpy_window.priced_min(values, prices)


def first_argmin(
    values: Float[Array, "*rest n"],
    reach: ArrayLike | None = None,
    *,
    slope: ArrayLike = 0.0,
    toll: ArrayLike = 0.0,
    tolerance: ArrayLike = 0.0,
    carried: Sequence[Array] = (),
) -> Jump:
    """Return `window_argmin(values, axis=-1)` at the first entry of that axis."""
    if _in_numpy(values, reach, slope, toll, tolerance):
        jump = _numpy.first_argmin((values, *carried), reach, slope, toll, tolerance)
        return Jump(jump[0], jump[1], jump[2], tuple(jump[3:]))
    n, prices = values.shape[-1], _prices(values, reach, slope)
    best = _last_axis_min(jnp.add, values, prices)
    lengths = jnp.arange(n, dtype=index_type(n))

    def if_tied(value: Array, price: Array, length: Array) -> Array:
        least = best if value.ndim == best.ndim else best[..., None]
        return jnp.where(no_worse(value + price, least, tolerance), length, n - 1)

    length = _last_axis_min(if_tied, values, prices, lengths)
    stay = values[..., 0]
    taken = (length > 0) & ~no_worse(stay, toll + best, tolerance)
    chosen = along(lengths, length.ndim, values.ndim) == jnp.where(taken, length, 0)[..., None]
    read = tuple(jnp.where(chosen, a, 0).sum(-1, dtype=a.dtype) for a in carried)
    return Jump(jnp.minimum(stay, toll + best), length, taken, read)


def _in_numpy(values: Array | Folded, *numbers: ArrayLike | None) -> bool:
    return array_library(values.values if isinstance(values, Folded) else values, *numbers) is np


def _last_axis_min(function: Callable[..., Array], *arrays: Array) -> Array:
    n = arrays[0].shape[-1]
    if n > (_UNROLLED_IF_LARGE if arrays[0].size >= _LARGE else _UNROLLED):
        return jnp.min(
            function(*(lax.broadcast_to_rank(a, arrays[0].ndim) for a in arrays)), axis=-1
        )
    return functools.reduce(lesser, (function(*(a[..., q] for a in arrays)) for q in range(n)))


def _prices(values: Array, reach: ArrayLike | None, slope: ArrayLike) -> Float[Array, " n"]:
    q = jnp.arange(values.shape[-1], dtype=values.dtype)
    return (
        q * slope
        if reach is None
        else jnp.where(q <= jnp.asarray(reach, q.dtype), q * slope, jnp.inf)
    )


def lesser(a: Array, b: ArrayLike) -> Array:
    """Return the minimum in one instruction, where `minimum` takes several to pass on a NaN."""
    return jnp.where(b < a, b, a)


class _Sliding(NamedTuple):
    """How entries start, combine and finish; the same for every way of sliding.

    Entries are the values, followed by whatever is carried with them.
    """

    start: Callable[[Cells, Array], Cells]
    merge: Callable[[Cells, Cells], Cells]
    finish: Callable[[Cells, Array, Cells], Cells]


def _sliding(n: int, slope: ArrayLike, toll: ArrayLike, tolerance: ArrayLike | None) -> _Sliding:
    def start(entries: Cells, index: Array) -> Cells:
        values, *carried = entries
        tilted = values + slope * index.astype(values.dtype)
        if tolerance is None:
            return (tilted,)
        return tilted, jnp.broadcast_to(index.astype(index_type(n)), values.shape), *carried

    def merge(near: Cells, far: Cells) -> Cells:
        least = lesser(near[0], far[0])
        if tolerance is None:
            return (least,)
        return least, *_choose(no_worse(near[0], far[0], tolerance), near[1:], far[1:])

    def finish(entries: Cells, index: Array, best: Cells) -> Cells:
        values = entries[0]
        jumped = toll + (best[0] - slope * index.astype(values.dtype))
        value = lesser(values, jumped)
        if tolerance is None:
            return (value,)
        length = best[1] - index.astype(best[1].dtype)
        taken = (length > 0) & ~no_worse(values, jumped, tolerance)
        return value, length, taken, *_choose(taken, best[2:], entries[1:])

    return _Sliding(start, merge, finish)


def _choose(condition: Array, yes: Cells, no: Cells) -> Cells:
    return tuple(jnp.where(condition, a, b) for a, b in zip(yes, no, strict=True))


def _slide(
    entries: tuple[Array | Folded, ...],
    reach: ArrayLike | None,
    slope: ArrayLike,
    toll: ArrayLike,
    tolerance: ArrayLike | None,
    axis: int,
) -> Cells:
    shape = entries[0].shape
    rules = _sliding(shape[axis], slope, toll, tolerance)
    width = None if reach is None else jnp.minimum(reach, shape[axis] - 1).astype("int32") + 1
    doubling = functools.partial(_by_doubling, rules, width, axis, entries)
    if axis != 0 or math.prod(shape[1:]) < _SCAN_ROW:
        return doubling()
    scanning = functools.partial(_by_scanning, rules, width, entries)
    return lax.platform_dependent(cpu=scanning, default=doubling)


def _by_doubling(
    rules: _Sliding, width: Array | None, axis: int, sources: tuple[Array | Folded, ...]
) -> Cells:
    """Merge each window with the next until it is wide enough: few, fully parallel passes."""
    entries, shape = tuple(map(whole, sources)), sources[0].shape
    if axis == 0:  # A TPU would pad a short last axis.
        entries = tuple(entry.reshape(len(entry), -1) for entry in entries)
    n, ndim = entries[0].shape[axis], entries[0].ndim
    target = n if width is None else width
    position = jnp.arange(n, dtype="int32")
    index = jnp.expand_dims(position, [a for a in range(ndim) if a != axis % ndim])

    def widen(carry: tuple[Array, Cells]) -> tuple[Array, Cells]:
        covered, near = carry
        shift = jnp.minimum(covered, target - covered)
        far = tuple(jnp.take(cell, position + shift, axis, mode="clip") for cell in near)
        return covered + shift, rules.merge(near, far)

    first = jnp.int32(1), rules.start(entries, index)
    _, best = short_loop(lambda carry: carry[0] < target, widen, first, (n - 1).bit_length())
    return tuple(cell.reshape(shape) for cell in rules.finish(entries, index, best))


def _by_scanning(
    rules: _Sliding, width: Array | None, sources: tuple[Array | Folded, ...]
) -> Cells:
    """Scan the rows once, or twice for a limited width (van Herk, 1992).

    Cut into blocks of that width, a window is the end of one block and the start of the next.
    """
    shape = sources[0].shape
    n = shape[0]
    readers = [row_reader(source, like=sources[0]) for source in sources]
    indices = jnp.arange(n, dtype="int32")

    def entries(i: Array) -> Cells:
        return tuple(read(i) for read in readers)

    def start(i: Array) -> Cells:
        return rules.start(entries(i), i)

    if width is not None:

        def extend(block: Cells, i: Array) -> tuple[Cells, Cells]:
            block = _choose(i % width == 0, start(i), rules.merge(block, start(i)))
            return block, block

        _, starts = scan(extend, start(jnp.int32(0)), indices)

    def retreat(ending: Cells, i: Array) -> tuple[Cells, Cells]:
        best = ending = rules.merge(start(i), ending)
        if width is not None:
            ending = _choose((i + 1) % width == 0, start(i), ending)
            last = jnp.minimum(i + width - 1, n - 1)
            beyond = rules.merge(ending, tuple(row_of(cell, last) for cell in starts))
            best = _choose(last // width > i // width, beyond, ending)
        return ending, rules.finish(entries(i), i, best)

    _, rows = scan(retreat, start(jnp.int32(n - 1)), indices, reverse=True)
    return tuple(cell.reshape(shape) for cell in rows)
