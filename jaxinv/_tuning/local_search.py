"""A pattern search on one fixed sample of demand. It is pure, so `vmap` can batch it."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, Int

from jaxinv._runtime.arrays import Numeric
from jaxinv._tuning.space import Space

# These are in the space's units.
_FIRST_STRIDE, _LAST_STRIDE = 1 / 4, 1 / 20


class SearchEffort(NamedTuple):
    """How hard a local search works. With arrays here, changing one compiles nothing.

    Attributes:
        rounds: The most moves. With 0, the candidates are only compared.
        stride: The first move's length, as a multiple of the usual one; 0 for one lattice step.
        samples: How many samples the caller's cost function averages.
        tolerance: A move that gains less than this share of the cost counts as no gain.
    """

    rounds: ArrayLike
    stride: ArrayLike = 1.0
    samples: ArrayLike = 1
    tolerance: ArrayLike = 0.0


class LocalOptimum(NamedTuple):
    """The end of a local search, and the points that it last compared.

    Attributes:
        cost: On the search's own sample, so too low on average.
        origin: The index of the candidate that it set out from.
        excess: How much more each of the `rivals` cost than the first.
        error: The standard error of `excess`.
    """

    point: Float[Array, " n"]
    cost: Float[Array, ""]
    origin: Int[Array, ""]
    rivals: Float[Array, "moves n"]
    excess: Float[Array, " moves"]
    error: Float[Array, " moves"]


class _Round(NamedTuple):
    number: Int[Array, ""]
    stride: Float[Array, ""]
    last_move: Int[Array, ""]
    points: Float[Array, "moves n"]
    found: LocalOptimum
    ended: Bool[Array, ""]


def local_search(
    costs: Callable[[Float[Array, "points n"]], Float[Array, "points paths"]],
    space: Space,
    candidates: Float[Array, "candidates n"],
    effort: SearchEffort,
    scale: Numeric,
) -> LocalOptimum:
    """Take the best candidate, then its best neighbour, shortening the stride when none is better.

    Args:
        costs: Returns the cost of some points on each path. Every call must meet the same demand.
        candidates: Candidate k moves in the units of the space's start k, modulo their number.
        scale: A typical cost. A millionth of it counts as a tie, which the earlier point wins.
    """
    size = max(len(space.moves), len(candidates))
    padding = jnp.repeat(candidates[:1], size - len(candidates), axis=0)
    points = jnp.asarray(space.rounded(jnp.concatenate([candidates, padding])))
    zero, zeros = jnp.zeros((), int), jnp.zeros(size)
    found = LocalOptimum(points[0], zeros[0], zero, points, zeros, zeros)
    stride = jnp.asarray(effort.stride * _FIRST_STRIDE, float)
    return lax.while_loop(
        lambda last: ~last.ended,
        lambda last: _next_round(space, effort, scale, last, costs(last.points)),
        _Round(zero, stride, zero, points, found, jnp.array(False)),
    ).found


def _next_round(
    space: Space,
    effort: SearchEffort,
    scale: Numeric,
    last: _Round,
    costs: Float[Array, "points paths"],
) -> _Round:
    """Move to the cheapest of the points, and choose which of its neighbours to compare next."""
    means = jnp.nan_to_num(mean_over_paths(costs), nan=jnp.inf)
    excess, best = means - means[0], jnp.argmin(means)
    best = jnp.where(means[best] < means[0] - 1e-6 * scale, best, 0)
    origin = jnp.where(last.number == 0, best, last.found.origin)
    variance = mean_over_paths((costs - costs[:1] - excess[:, None]) ** 2)
    error = jnp.sqrt(variance / costs.shape[1])
    found = LocalOptimum(last.points[best], means[best], origin, last.points, excess, error)

    moves = jnp.pad(space.moves, ((0, len(costs) - len(space.moves)), (0, 0)))
    opposite = jnp.argmin(jnp.abs(moves[:, None] + moves[None]).sum(-1), axis=1)
    units, small = space.units[origin % len(space.units)], effort.tolerance * jnp.abs(means[0])
    stuck = ((best == 0) | (-excess[best] < small)) & (last.number > 0)
    # A parabola through two opposite moves promises a gain of slope² / (8 * bend).
    slope, bend = excess - excess[opposite], jnp.abs(excess + excess[opposite])
    flat = jnp.all(slope**2 <= 8 * bend * small) & (small > 0) & space.smooth
    single_steps = (last.stride * units < 1.5 * space.lattice) | (units == 0)
    finest = (last.stride <= _LAST_STRIDE) | single_steps.all()
    repeated = (best == last.last_move) & (last.number > 1)
    stride = last.stride * jnp.where(stuck, 0.4, jnp.where(repeated, 2, 1))

    spacing = jnp.where(space.lattice > 0, space.lattice, 1)
    whole = jnp.maximum(jnp.round(stride * units / spacing), 1) * spacing
    lengths = jnp.where(space.lattice > 0, whole, stride * units)
    points = jnp.asarray(space.rounded(found.point[None] + moves * lengths[None]))
    ended = (stuck & (finest | flat)) | (last.number >= effort.rounds)
    return _Round(last.number + 1, stride, best, points, found, ended)


def mean_over_paths(values: Float[Array, "... paths"]) -> Float[Array, "..."]:
    """Return the mean as a product, which compiles several times faster than a reduction."""
    count = values.shape[-1]
    return jnp.dot(values, jnp.full(count, 1 / count, values.dtype), precision="highest")
