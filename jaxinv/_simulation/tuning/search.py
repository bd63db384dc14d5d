"""Gradient descent from several starts, then a local search. Both are pure and can be vmapped."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinv._compile import program
from jaxinv._simulation.tuning.objective import Draws, Objective
from jaxinv._simulation.tuning.space import Space

# Simulated periods for each start in a step of descent, and for each point of the local search.
_PATHWISE_PERIODS, _SMOOTHED_PERIODS, _POLISH_PERIODS = 2048, 8192, 65_536
# These are in the space's units.
_LEARNING_RATE = 0.15
_FIRST_WIDTH, _LAST_WIDTH = 0.3, 0.05
_FIRST_STRIDE, _LAST_STRIDE = 1 / 4, 1 / 20


def pathwise_gradient(cost: Any, point: Array, draws: Draws) -> tuple[Array, Array]:
    """Return the mean of `cost(point, draws)` and its derivative, which sees no jumps."""
    return jax.value_and_grad(lambda point: cost(point, draws).mean())(point)


def smoothed_gradient(
    cost: Any, point: Array, draws: Draws, width: Any, key: PRNGKeyArray
) -> tuple[Array, Array]:
    """Estimate F(x) = E cost(x + width·ε) for standard normal ε, and its gradient.

    ∇F = E[ε·(cost(x + width·ε) - cost(x - width·ε))] / (2·width) holds across jumps (Nesterov and
    Spokoiny, 2017). Each path of demand has its own ε and serves both signs.
    """
    noise = jax.random.normal(key, (len(draws), len(point)), "float32").astype(point.dtype)
    on_own_path = jax.vmap(lambda point, path: cost(point, path[None])[0])
    points = point + width * jnp.stack([noise, -noise])
    up, down = jax.vmap(on_own_path, (0, None))(points, draws)
    return (up + down).mean() / 2, ((up - down)[:, None] * noise).mean(axis=0) / (2 * width)


@program
def descend(
    objective: Objective,
    space: Space,
    key: PRNGKeyArray,
    steps: int,
    optimizer: optax.GradientTransformation | None = None,
) -> tuple[Float[Array, "starts n"], Float[Array, "starts steps"]]:
    """Return where each start ends, and its sampled cost at each step.

    The optimiser sees parameters and costs of the order of 1, whatever the problem's units.
    """
    if optimizer is None:
        rate = optax.cosine_decay_schedule(_LEARNING_RATE, steps, alpha=0.05)
        optimizer = optax.adam(rate, b1=0.7, b2=0.95)
    count = space.starts.shape[-1]
    paths = objective.paths(_PATHWISE_PERIODS, 8)
    if not space.smooth:  # Each path probes one direction, so more parameters need more paths.
        paths = objective.paths(_SMOOTHED_PERIODS, min(max(4 * count, 16), 512))
    widths = np.geomspace(_FIRST_WIDTH, _LAST_WIDTH, steps)

    def run(start: Any, units: Any) -> tuple[Array, Array]:
        def place(offset: Array) -> Any:
            return space.allowed(start + space.from_gaps(units * offset))

        def cost(offset: Array, draws: Draws) -> Array:
            return objective.costs(space.policy(place(offset)), draws) / objective.scale

        def step(carry: tuple[Array, Any], inputs: Any) -> tuple[Any, Any]:
            (offset, state), (keys, width) = carry, inputs
            draws = objective.draw(keys[0], paths)
            if space.smooth:
                value, gradient = pathwise_gradient(cost, offset, draws)
            else:
                value, gradient = smoothed_gradient(cost, offset, draws, width, keys[1])
            gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)
            updates, state = optimizer.update(gradient, state, offset)
            gaps = space.to_gaps(place(offset + updates) - start)
            offset = jnp.divide(gaps, jnp.where(units > 0, units, 1))
            return (offset, state), (offset, value * objective.scale)

        origin = jnp.zeros(count)
        inputs = jax.random.split(key, (steps, 2)), widths
        _, (offsets, history) = lax.scan(step, (origin, optimizer.init(origin)), inputs)
        # The mean of the last iterates has less noise than any of them.
        return place(offsets[-max(steps // 5, 1) :].mean(axis=0)), history

    return jax.vmap(run)(space.starts, space.units)


class Polished(NamedTuple):
    """The end of a local search, and the points that it last compared."""

    point: Float[Array, " n"]
    cost: Float[Array, ""]
    """On the search's own sample, so too low on average."""
    origin: Int[Array, ""]
    """Which of the candidates it set out from."""
    rivals: Float[Array, "moves n"]
    excess: Float[Array, " moves"]
    """How much more each rival cost than the first."""
    error: Float[Array, " moves"]
    """The standard error of `excess`."""


@program
def polish(
    objective: Objective,
    space: Space,
    key: PRNGKeyArray,
    candidates: Float[Array, "candidates n"],
    rounds: Int[Array, ""],
    stride: Float[Array, ""],
) -> Polished:
    """Take the best candidate, then its best neighbour, shortening the stride when none is better.

    All points meet the same draws. Candidate k has the units of start k, counting round if there
    are fewer starts. A stride of 0 compares the nearest points of the lattice.
    """
    # With jumps the starts end in different valleys, and only a longer sample ranks those.
    draws = objective.draw(key, objective.paths(_POLISH_PERIODS * (1 if space.smooth else 3), 32))
    size = max(len(space.moves), len(candidates))
    moves = space.moves[np.arange(size) % len(space.moves)]
    spacing = jnp.where(space.lattice > 0, space.lattice, 1)

    def compare(carry: tuple) -> tuple:
        done, stride, last_move, points, found, _ = carry
        costs = jax.vmap(lambda point: objective.costs(space.policy(point), draws))(points)
        means = jnp.nan_to_num(costs.mean(axis=1), nan=jnp.inf)
        best = jnp.argmin(means)
        best = jnp.where(means[best] < means[0] - 1e-6 * objective.scale, best, 0)
        origin = jnp.where(done == 0, best % len(candidates), found.origin)
        error = (costs - costs[0]).std(axis=1) / np.sqrt(len(draws))
        found = Polished(points[best], means[best], origin, points, means - means[0], error)

        units = space.units[origin % len(space.units)]
        stuck = (best == 0) & (done > 0)
        finest = (stride <= _LAST_STRIDE) | jnp.all(stride * units < 1.5 * space.lattice)
        hurry = (best == last_move) & (done > 1)
        stride *= jnp.where(stuck, 0.4, jnp.where(hurry, 2, 1))
        whole = jnp.maximum(jnp.round(stride * units / spacing), 1) * spacing
        points = space.rounded(
            found.point + moves * jnp.where(space.lattice > 0, whole, stride * units)
        )
        return done + 1, stride, best, points, found, stuck & finest

    points: Any = space.rounded(candidates[np.arange(size) % len(candidates)])
    zero, zeros = jnp.zeros((), int), jnp.zeros(size)
    found = Polished(points[0], zeros[0], zero, points, zeros, zeros)
    start = zero, stride * _FIRST_STRIDE, zero, points, found, jnp.array(False)
    return lax.while_loop(lambda carry: (carry[0] <= rounds) & ~carry[-1], compare, start)[4]
