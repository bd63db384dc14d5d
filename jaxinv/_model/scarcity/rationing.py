"""Share out something scarce: a container, a capacity, a minimum value, a budget, or stock.

Each of those asks which line gets the next unit. The answer is a price on the scarce thing, a
Lagrange multiplier (Everett, 1963): at a price, each line orders what is best for itself, and
bisection finds the lowest price at which the orders fit. Lines that tie at that price share what is
left in proportion. A few more rounds give any remainder to the lines whose packs still fit.

The search only ever moves to orders that it has checked, so its result is feasible if its start is.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinv._model.order_terms import OrderTerms, rounded_up
from jaxinv._model.sharing import Pools
from jaxinv._runtime.arrays import Numeric
from jaxinv_kernels.loops import short_loop

_ROUNDS, _PRICE_STEPS, _SHARE_STEPS = 3, 10, 10
# A smaller share of a limit is not worth another round.
_NEGLIGIBLE = 0.002
# Among more lines some pool always has a remainder, of about a pack, and all would wait for it.
_MANY_LINES = 4096
# Prices run from 0 to 1,500 times their scale: in even steps at first, and then in even ratios.
_PRICE_RANGE, _PRICE_UNIT = 11.0, 0.05


class Blocks(NamedTuple):
    """Lines whose orders have a condition of their own together, such as a supplier's minimum.

    Attributes:
        valid: From orders, and the two that they were mixed from, to whether each block may stand.
        entry: The least that each block uses of the limit, if it orders at all.
    """

    pools: Pools
    valid: Callable[[Array, Array, Array], Bool[Array, " blocks"]]
    entry: Float[Numeric, " blocks"] | None = None


class Limit(NamedTuple):
    """The `most` that the lines of each pool may use. A minimum has every sign reversed.

    Attributes:
        weight: What one more unit on each line uses, at the least.
        usage: From orders to what each line uses, if that is not `weight * orders`.
    """

    pools: Pools
    most: Float[Numeric, " pools"]
    weight: Float[Numeric, " lines"]
    usage: Callable[[Array], Array] | None = None
    blocks: Blocks | None = None

    def slack(self, orders: Float[Array, " lines"]) -> Float[Array, " pools"]:
        """Return what `orders` leave of each pool's limit. Rounding error counts as nothing."""
        used = self.pools.total(self.weight * orders if self.usage is None else self.usage(orders))
        left = self.most - used
        return jnp.where(jnp.abs(left) <= 4 * np.finfo(used.dtype).eps * jnp.abs(used), 0, left)


def share_out(
    terms: OrderTerms,
    limit: Limit,
    start: Float[Array, " lines"],
    wanted: Callable[[Array], Array] | Float[Array, " lines"],
    scale: Float[Numeric, " pools"] | float = 1.0,
) -> Float[Array, " lines"]:
    """Move from the orders `start` towards the `wanted` ones, as far as `limit` allows.

    A pool in which `start` is past the limit keeps it. The result has no gradient of any meaning,
    and this cannot be differentiated in reverse: give it constants.

    Args:
        terms: What each line may order. `start` and the wanted orders keep to these already.
        wanted: From each line's price for a unit of the limit to its order. Or just the orders,
            which are then cut in proportion.
        scale: The order of magnitude of each pool's price.
    """
    pools, pack = limit.pools, 0.0 if terms.pack is None else terms.pack

    def round_of(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        number, settled, _ = carry
        reachable = _reach(terms, limit, settled)
        if callable(wanted):

            def at(share: Array) -> Array:
                price = scale * _PRICE_UNIT * jnp.sinh(_PRICE_RANGE * (1 - share))
                return reachable(wanted(pools.of_line(price)))

            found = _bisect(limit, at, settled, settled, jnp.ones(pools.count), _PRICE_STEPS)
            binding = found.low < 1
            within, beyond = (
                found.within,
                jnp.where(pools.of_line(binding), found.beyond, found.within),
            )
        else:
            # Capping the first round would take more from the large orders than their proportion.
            within, beyond = settled, jnp.where(number == 0, wanted, reachable(wanted))
            binding = limit.slack(beyond) < 0
        settled = _in_proportion(terms, limit, within, beyond)
        spare = limit.slack(settled)
        spare = pools.of_line(
            jnp.where(binding & (spare > _NEGLIGIBLE * abs(limit.most)), spare, 0)
        )
        fits = (spare > 0) & (limit.weight != 0) & (jnp.abs(limit.weight) * pack <= spare)
        return number + 1, settled, fits.any()

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return carry[2] & (carry[0] < rounds)

    first = jnp.int32(0), start, jnp.array(True)
    rounds = _ROUNDS if len(start) <= _MANY_LINES else 1
    return short_loop(unfinished, round_of, first, rounds)[1]


class _Narrowing(NamedTuple):
    """By pool, a point of a path from 0 to 1 whose orders fit, and a later one whose do not."""

    steps: Int[Array, ""]
    low: Float[Array, " pools"]
    high: Float[Array, " pools"]
    within: Float[Array, " lines"]
    beyond: Float[Array, " lines"]
    unsettled: Bool[Array, " pools"]


def _bisect(
    limit: Limit,
    orders_at: Callable[[Array], Array],
    within: Array,
    beyond: Array,
    guess: Float[Array, " pools"],
    steps: int,
) -> _Narrowing:
    """Find how far along a path of orders each pool can go. The `guess` is tried first."""

    def narrowed(old: _Narrowing) -> _Narrowing:
        middle = jnp.where(old.steps == 0, guess, (old.low + old.high) / 2)
        orders = orders_at(middle)
        slack = limit.slack(orders)
        fits, fails = old.unsettled & (slack >= 0), old.unsettled & ~(slack >= 0)
        return _Narrowing(
            old.steps + 1,
            jnp.where(fits, middle, old.low),
            jnp.where(fails, middle, old.high),
            jnp.where(limit.pools.of_line(fits), orders, old.within),
            jnp.where(limit.pools.of_line(fails), orders, old.beyond),
            old.unsettled & ~(fits & ((middle == 1) | ((slack == 0) & (old.steps > 0)))),
        )

    ends = jnp.zeros_like(guess), jnp.ones_like(guess)
    first = _Narrowing(
        jnp.int32(0), *ends, within, beyond, (guess > 0) & (limit.slack(within) >= 0)
    )
    return short_loop(lambda x: x.unsettled.any() & (x.steps < steps), narrowed, first, steps)


def _in_proportion(terms: OrderTerms, limit: Limit, within: Array, beyond: Array) -> Array:
    """Return the furthest mix of two orders that fits. Lines round up to a lot in a fixed turn."""
    spare, lacking = limit.slack(within), -limit.slack(beyond)
    guess = jnp.where(lacking > 0, spare / jnp.where(lacking > 0, spare + lacking, 1), 1)
    nudge: Numeric | float = 0.0
    if terms.rounds:
        pack = 0.0 if terms.pack is None else terms.pack
        lot = jnp.where(jnp.minimum(within, beyond) > 0, pack, terms.least)
        nudge = jnp.sign(beyond - within) * lot * _turns(len(within))

    def at(share: Array) -> Array:
        share = limit.pools.of_line(share)
        mixed = within + share * (beyond - within) + nudge
        mixed = jnp.where(share == 1, beyond, _between(terms, mixed, within, beyond))
        if (blocks := limit.blocks) is None:
            return mixed
        whole = jnp.where(share > blocks.pools.of_line(_turns(blocks.pools.count)), beyond, within)
        valid = blocks.pools.of_line(blocks.valid(mixed, within, beyond))
        return jnp.where(valid, mixed, whole)

    return _bisect(limit, at, within, beyond, guess, _SHARE_STEPS).within


def _reach(terms: OrderTerms, limit: Limit, settled: Array) -> Callable[[Array], Array]:
    """Return what keeps each line's order between `settled` and the most that the slack allows."""
    slack, blocks = limit.pools.of_line(jnp.maximum(limit.slack(settled), 0)), limit.blocks
    if blocks is not None and blocks.entry is not None:
        entry = jnp.where(blocks.pools.any(settled > 0), 0, blocks.entry)
        slack = jnp.where(blocks.pools.of_line(entry) > slack, 0, slack)
    free = limit.weight == 0
    furthest = jnp.maximum(settled + slack / jnp.where(free, 1, limit.weight), 0)

    def reachable(orders: Array) -> Array:
        near = jnp.where(free, orders, _between(terms, orders, settled, furthest))
        if blocks is None:
            return near
        return jnp.where(blocks.pools.of_line(blocks.valid(near, settled, orders)), near, settled)

    return reachable


def _between(terms: OrderTerms, orders: Array, near: Array, far: Array) -> Array:
    """Return `orders` within the range from `near` to `far`, and rounded towards `near`."""
    orders = jnp.clip(orders, jnp.minimum(near, far), jnp.maximum(near, far))
    if not terms.rounds:
        return orders
    return jnp.where(orders < near, at_least(terms, orders), terms._replace(capacity=orders).most)


def at_least(terms: OrderTerms, orders: Array) -> Array:
    """Return the smallest allowed orders that are no smaller, whatever the capacity."""
    return jnp.where(orders > 0, jnp.maximum(rounded_up(orders, terms.pack), terms.least), 0)


def _turns(count: int) -> np.ndarray:
    """Return distinct numbers that spread evenly between 0 and 1, whichever of them are taken."""
    return 0.001 + 0.998 * ((np.arange(count) + 1) * (5**0.5 - 1) / 2 % 1)
