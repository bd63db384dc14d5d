"""What every simulation needs to turn sample paths into a long-run figure with a known error."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, PyTree

from jaxinv._runtime.arrays import Numeric, is_traced, namespace
from jaxinv_kernels.loops import while_loop

PATIENCE = 16_384
"""In periods: the longest first segment, and how long a position may move after a short one."""
# Luck whose mean is so many standard errors from zero is not luck: the run has not settled.
_IMPLAUSIBLE = 6


def standard_error(values: Float[Numeric, "... paths"]) -> Any:
    """Return the standard error of the mean; zero for one path, which shows no spread."""
    values, count = lax.stop_gradient(values) if is_traced(values) else values, values.shape[-1]
    return values.std(-1, ddof=int(count > 1)) / count**0.5


def taper(age: Array, periods: int | Array) -> Array:
    """Return a Tukey window, which keeps a part of an order cycle from biasing a mean."""
    middle = age.astype(float) + 0.5
    depth = jnp.minimum(middle, periods - middle) / (periods / 8)
    return jnp.sin(jnp.pi / 2 * jnp.clip(depth, 0, 1)) ** 2


def accumulated(sums: PyTree, lost_digits: PyTree, added: PyTree) -> tuple[PyTree, PyTree]:
    """Add as Kahan (1965) does, so that long runs keep their digits in single precision."""
    added = jax.tree.map(jnp.add, added, lost_digits)
    totals = jax.tree.map(jnp.add, sums, added)
    return totals, jax.tree.map(lambda x, new, old: x - (new - old), added, totals, sums)


def controlled(
    figures: Float[Array, "figures paths"], luck: Float[Array, " paths"], wanted: Bool[Array, ""]
) -> Float[Array, "figures paths"]:
    """Return `figures` less what `luck`, whose true mean is zero, explains of them.

    That is a control variate. At real prices, the luck of demand moves purchases by more than
    policies differ. The correction is linear, so the parts of a cost still add up to their whole.
    Each path's slope is fitted to the other paths alone, so the correction has a mean of zero.
    """
    count, error = len(luck), standard_error(luck)
    usable = wanted & (jnp.abs(luck.mean()) < _IMPLAUSIBLE * error)
    luck = luck / lax.select(usable, error, jnp.ones_like(error))
    centred = luck - luck.mean()

    def of_others(products: Array) -> Array:
        return products.sum(-1, keepdims=True) - products * (count / (count - 1))

    spread = of_others(centred**2)
    usable &= spread > 1e-3 * (centred**2).sum()
    weights = jnp.where(usable, luck / jnp.where(usable, spread, 1), 0)
    together = of_others((figures - figures.mean(-1, keepdims=True)) * centred[None])
    return figures - together * weights[None]


def drifts(
    drift: Float[Array, "... paths"],
    low: Float[Array, "... paths"],
    high: Float[Array, "... paths"],
    harmless: Array | float = 0.0,
) -> Bool[Array, "..."]:
    """Return whether a position's `drift`, from one half of a run to the next, is steady.

    A steady one is half of the range from `low` to `high`. One that is `harmless` does not count.
    """
    noise = 5 * jnp.nan_to_num(standard_error(drift))
    allowed = noise + 1e-5 * jnp.abs(high).mean(-1) + 0.35 * (high - low).mean(-1)
    return jnp.abs(drift.mean(-1)) > allowed + harmless


class Excursion(NamedTuple):
    """The mean, least and greatest distance of each path's position from a fixed point."""

    mean: Float[Numeric, " paths"]
    low: Float[Numeric, " paths"]
    high: Float[Numeric, " paths"]


def until_settled(
    segment: Callable[[Any, Any, Any, Any], tuple[Any, Excursion, Numeric]],
    first: PyTree,
    centre: Numeric,
    paths: int,
    opening: Any,
    patience: int,
    needless: Any = np.False_,
) -> tuple[Any, Any]:
    """Run segments that double the time, until the paths have settled. Return them, and whether.

    They have when the position is as far from a fixed point in one segment as in the last, which
    fails for a drift and for a random walk. Times are in blocks. With a concrete `opening` the loop
    runs on the host.

    Args:
        segment: From the paths, a start, a stop and the fixed point to the later paths, their
            `Excursion`, and their mean position. That of the first becomes the `centre`.
        opening: The length of the first segment.
        patience: When to give up.
        needless: Whether to stay at `first`.
    """
    xp = namespace(opening)

    def double(carry: tuple) -> tuple:
        state, done, centre, before, _ = carry
        stop = xp.maximum(2 * done, opening)
        state, run, position = segment(state, done, stop, centre)
        change = run.mean - before
        noise = 4 * xp.nan_to_num(standard_error(change))
        moving = xp.abs(change.mean()) > noise + 0.03 * (run.high - run.low).mean()
        centre = xp.where(done == 0, position, centre)
        return state, stop, centre, run.mean, (done >= 2 * opening) & ~moving

    def unsettled(carry: tuple) -> Any:
        _, done, _, _, settled = carry
        return ~settled & (done < xp.maximum(patience, 4 * opening))

    carry = first, xp.int32(0), centre, xp.zeros(paths), needless
    if xp is np:
        while unsettled(carry):
            carry = double(carry)
    else:
        carry = while_loop(unsettled, double, carry)
    return carry[0], carry[-1]
