"""The windowed minimum: stay, or pay to jump ahead along an axis.

    out[i] = min(values[i], toll + min over 0 <= q <= reach of slope * q + values[i + q])

Adding `slope * i` to the values turns the inner minimum into a plain sliding one.
"""

import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

# A running minimum, alone or with the index that attains it.
Cells = tuple[Array, ...]

# A sequential scan pays off once its rows are long enough to hide the cost of a loop step.
_SCAN_ROW = 256
# XLA's CPU reduction over a short last axis is several times slower than a chain of slices.
_UNROLLED = 48


class Jump(NamedTuple):
    """A windowed minimum with the choice that attains it."""

    value: Float[Array, "*shape"]
    length: Int[Array, "*shape"]
    """The best `q` for someone who has paid the toll; the smallest, if several tie."""
    taken: Bool[Array, "*shape"]
    """Whether that jump beats staying by more than a tie."""


def window_min(
    values: Float[Array, "*shape"],
    reach: ArrayLike | None = None,
    *,
    slope: ArrayLike = 0.0,
    toll: ArrayLike = 0.0,
    axis: int = 0,
) -> Float[Array, "*shape"]:
    """Return the windowed minimum. Windows stop at the array's end; `reach=None` is unlimited."""
    return _slide(values, reach, slope, toll, None, axis)[0]


def window_argmin(
    values: Float[Array, "*shape"],
    reach: ArrayLike | None = None,
    *,
    slope: ArrayLike = 0.0,
    toll: ArrayLike = 0.0,
    tolerance: ArrayLike = 0.0,
    axis: int = 0,
) -> Jump:
    """Return `window_min` with its choices. Values within `tolerance`, or rounding, are tied."""
    return Jump(*_slide(values, reach, slope, toll, tolerance, axis))


def first_min(
    values: Float[Array, "*rest n"],
    reach: ArrayLike | None = None,
    *,
    slope: ArrayLike = 0.0,
    toll: ArrayLike = 0.0,
) -> Float[Array, "*rest"]:
    """Return `window_min(values, axis=-1)[..., 0]` without computing the other entries."""
    n = values.shape[-1]
    price = _prices(values, reach, slope)
    if n <= _UNROLLED:
        best = functools.reduce(jnp.minimum, (values[..., q] + price[q] for q in range(n)))
    else:
        best = jnp.min(values + price, axis=-1)
    return jnp.minimum(values[..., 0], toll + best)


def first_argmin(
    values: Float[Array, "*rest n"],
    reach: ArrayLike | None = None,
    *,
    slope: ArrayLike = 0.0,
    toll: ArrayLike = 0.0,
    tolerance: ArrayLike = 0.0,
) -> Jump:
    """Return `window_argmin(values, axis=-1)` at the first entry of that axis."""
    n = values.shape[-1]
    priced = values + _prices(values, reach, slope)
    best = jnp.min(priced, axis=-1)
    tied = _no_worse(priced, best[..., None], tolerance)
    length = jnp.min(jnp.where(tied, jnp.arange(n, dtype=index_type(n)), n - 1), axis=-1)
    stay = values[..., 0]
    taken = (length > 0) & ~_no_worse(stay, toll + best, tolerance)
    return Jump(jnp.minimum(stay, toll + best), length, taken)


def _prices(values: Array, reach: ArrayLike | None, slope: ArrayLike) -> Float[Array, " n"]:
    q = jnp.arange(values.shape[-1], dtype=values.dtype)
    return q * slope if reach is None else jnp.where(q <= reach, q * slope, jnp.inf)


def index_type(n: int) -> np.dtype:
    """Return the narrowest type that holds a jump along an axis of length `n`."""
    return np.min_scalar_type(-n - 1)


def _no_worse(a: Array, b: ArrayLike, tolerance: ArrayLike) -> Bool[Array, "..."]:
    return a <= b + (tolerance + 4 * jnp.finfo(a.dtype).eps * jnp.abs(b))


class _Rules(NamedTuple):
    """How entries start, combine and finish; the same for every way of sliding."""

    start: Callable[[Array, Array], Cells]
    merge: Callable[[Cells, Cells], Cells]
    finish: Callable[[Array, Array, Cells], Cells]


def _rules(n: int, slope: ArrayLike, toll: ArrayLike, tolerance: ArrayLike | None) -> _Rules:
    def start(values: Array, index: Array) -> Cells:
        tilted = values + slope * index.astype(values.dtype)
        if tolerance is None:
            return (tilted,)
        return tilted, jnp.broadcast_to(index.astype(index_type(n)), values.shape)

    def merge(near: Cells, far: Cells) -> Cells:
        least = jnp.minimum(near[0], far[0])
        if tolerance is None:
            return (least,)
        return least, jnp.where(_no_worse(near[0], far[0], tolerance), near[1], far[1])

    def finish(values: Array, index: Array, best: Cells) -> Cells:
        jumped = toll + (best[0] - slope * index.astype(values.dtype))
        value = jnp.minimum(values, jumped)
        if tolerance is None:
            return (value,)
        length = best[1] - index.astype(best[1].dtype)
        return value, length, (length > 0) & ~_no_worse(values, jumped, tolerance)

    return _Rules(start, merge, finish)


def _slide(
    values: Array,
    reach: ArrayLike | None,
    slope: ArrayLike,
    toll: ArrayLike,
    tolerance: ArrayLike | None,
    axis: int,
) -> Cells:
    n = values.shape[axis]
    rules = _rules(n, slope, toll, tolerance)
    width = None if reach is None else jnp.minimum(reach, n - 1).astype("int32") + 1
    doubling = functools.partial(_by_doubling, rules, width, axis)
    if axis != 0 or math.prod(values.shape[1:]) < _SCAN_ROW:
        return doubling(values)
    scanning = functools.partial(_by_scanning, rules, width)
    return lax.platform_dependent(values, cpu=scanning, default=doubling)


def _by_doubling(rules: _Rules, width: Array | None, axis: int, values: Array) -> Cells:
    """Merge each window with the next until it is wide enough: few, fully parallel passes."""
    n = values.shape[axis]
    target = n if width is None else width
    position = jnp.arange(n, dtype="int32")
    index = jnp.expand_dims(position, [a for a in range(values.ndim) if a != axis % values.ndim])

    def widen(carry: tuple[Array, Cells]) -> tuple[Array, Cells]:
        covered, near = carry
        shift = jnp.minimum(covered, target - covered)
        far = tuple(jnp.take(cell, position + shift, axis, mode="clip") for cell in near)
        return covered + shift, rules.merge(near, far)

    first = jnp.int32(1), rules.start(values, index)
    _, best = lax.while_loop(lambda carry: carry[0] < target, widen, first)
    return rules.finish(values, index, best)


def _by_scanning(rules: _Rules, width: Array | None, values: Array) -> Cells:
    """Scan the rows once, in place, or twice for a limited width (van Herk, 1992).

    Cut into blocks of that width, a window is the end of one block and the start of the next.
    """
    n = values.shape[0]

    def row(array: Array, i: Array) -> Array:
        return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)

    def choose(condition: Array, yes: Cells, no: Cells) -> Cells:
        return jax.tree.map(functools.partial(jnp.where, condition), yes, no)

    if width is not None:

        def extend(block: Cells, i: Array) -> tuple[Cells, Cells]:
            here = rules.start(row(values, i), i)
            block = choose(i % width == 0, here, rules.merge(block, here))
            return block, block

        _, starts = lax.scan(
            extend, rules.start(values[0], jnp.int32(0)), jnp.arange(n, dtype="int32")
        )

    def retreat(count: Array, carry: tuple[Cells, Cells]) -> tuple[Cells, Cells]:
        out, ending = carry
        i = n - 1 - count
        stay = row(out[0], i)
        here = rules.start(stay, i)
        best = ending = rules.merge(here, ending)
        if width is not None:
            ending = choose((i + 1) % width == 0, here, ending)
            last = jnp.minimum(i + width - 1, n - 1)
            beyond = rules.merge(ending, tuple(row(cell, last) for cell in starts))
            best = choose(last // width > i // width, beyond, ending)
        rows = zip(out, rules.finish(stay, i, best), strict=True)
        return tuple(lax.dynamic_update_index_in_dim(a, new, i, 0) for a, new in rows), ending

    end = jnp.int32(n - 1)
    ending = rules.start(values[-1], end)
    choices = rules.finish(values[-1], end, ending)[1:]
    out = values, *(jnp.zeros_like(values, dtype=choice.dtype) for choice in choices)
    return lax.fori_loop(jnp.int32(0), jnp.int32(n), retreat, (out, ending))[0]
