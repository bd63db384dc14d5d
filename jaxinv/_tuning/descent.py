"""Stochastic gradient descent on a simulated cost, for a few parameters or for a network.

All of it but `check_gradients` is pure, and is meant to be called inside a compiled program.
"""

import functools
import warnings
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jax import lax
from jaxtyping import Array, ArrayLike, Bool, Float, PRNGKeyArray, PyTree

from jaxinv._runtime.errors import ConvergenceError

# These are in units in which the parameters are of the order of 1.
_LEARNING_RATE = 0.15
_FIRST_WIDTH, LAST_WIDTH = 0.3, 0.05


class Training(NamedTuple):
    """Where a run of gradient steps stands.

    Attributes:
        carried: Whatever the gradient function hands on from one step to the next.
        failures: The sum over the steps of the share of the gradient that was not finite. Those
            entries count as zero, so the caller must pass this to `check_gradients`.
    """

    parameters: PyTree
    optimizer_state: optax.OptState
    carried: PyTree
    failures: Float[Array, "..."]

    @classmethod
    def start(
        cls, parameters: PyTree, optimizer: optax.GradientTransformation, carried: PyTree = None
    ) -> Self:
        """Return the state before the first step."""
        return cls(parameters, optimizer.init(parameters), carried, jnp.zeros((), "float32"))

    def after(self, gradient: PyTree, optimizer: optax.GradientTransformation) -> Self:
        """Return the state after one step along `gradient`."""
        leaves = jax.tree.leaves(gradient)
        missing = sum((~jnp.isfinite(leaf)).sum(dtype="float32") for leaf in leaves)
        gradient = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), gradient)
        with jax.numpy_dtype_promotion("standard"):  # Optax mixes types, however strict JAX is.
            updates, state = optimizer.update(gradient, self.optimizer_state, self.parameters)
        failures = self.failures + missing / sum(leaf.size for leaf in leaves)
        parameters = optax.apply_updates(self.parameters, updates)
        return self._replace(parameters=parameters, optimizer_state=state, failures=failures)


def train(
    gradient: Callable[[PyTree, PyTree, Array], tuple[PyTree, PyTree]],
    training: Training,
    optimizer: optax.GradientTransformation,
    first: ArrayLike,
    stop: ArrayLike,
) -> Training:
    """Take the steps numbered from `first` up to `stop`, which may be traced.

    `gradient(parameters, carried, step)` returns the gradient and what to carry to the next step.
    """

    def step(number: Array, training: Training) -> Training:
        slope, carried = gradient(training.parameters, training.carried, number)
        return training.after(slope, optimizer)._replace(carried=carried)

    return lax.fori_loop(first, stop, step, training)


def check_gradients(failures: ArrayLike, steps: ArrayLike, what: str, fatal: bool = True) -> None:
    """Warn if any gradient of `what` was not finite, or raise if half were and that is `fatal`."""
    share = float(np.max(failures)) / max(float(np.max(steps)), 1)
    if not share:
        return
    message = (
        f"{100 * share:.3g}% of the gradients in {what} were not finite, so nothing was learnt "
        "from them. Check that the policy and any cost function have finite values and slopes in "
        "every state, and that no input is huge."
    )
    if fatal and share >= 0.5:
        raise ConvergenceError(message)
    warnings.warn(message, RuntimeWarning, stacklevel=2)


@functools.cache  # A program is compiled for each optimiser that it is given.
def usual_optimizer(steps: int) -> optax.GradientTransformation:
    """Return Adam, with a learning rate that decays along a cosine over so many `steps`."""
    rate = optax.cosine_decay_schedule(_LEARNING_RATE, steps, alpha=0.05)
    return optax.adam(rate, b1=0.7, b2=0.95)


def widths_of(steps: int) -> np.ndarray:
    """Return the width of the differences, or of the smoothing, at each of so many `steps`."""
    return np.geomspace(_FIRST_WIDTH, LAST_WIDTH, steps)


class Descent(NamedTuple):
    """Where each search ended, its sampled cost at each step, and its `Training.failures`."""

    point: Float[Array, "*searches n"]
    costs: Float[Array, "*searches steps"]
    failures: Float[Array, "*searches"]


def descend(
    gradient: Callable[[Array, Array, Array], tuple[Array, Array]],
    start: Float[Array, "*searches n"],
    steps: int,
    optimizer: optax.GradientTransformation | None = None,
    allowed: Callable[[Array], Array] | None = None,
) -> Descent:
    """Run independent searches at once, and return the mean of the last fifth of their iterates.

    Args:
        gradient: From all the points, the step's number and a width to the points' costs and
            gradients. The width, for differences or smoothing, shrinks from 0.3 to 0.05.
        start: In units in which the parameters and the cost are of the order of 1.
        optimizer: By default Adam, with a learning rate that decays along a cosine.
        allowed: Projects the points on their feasible set after each step.
    """
    chosen = usual_optimizer(steps) if optimizer is None else optimizer
    rows, averaged = start.reshape(-1, start.shape[-1]), max(steps // 5, 1)

    def step(carry: tuple[Training, Array], inputs: tuple) -> tuple[tuple, Array]:
        (training, total), (number, width) = carry, inputs
        cost, slope = gradient(training.parameters.reshape(start.shape), number, width)
        training = jax.vmap(lambda t, g: t.after(g, chosen))(training, slope.reshape(rows.shape))
        point = training.parameters.reshape(start.shape)
        point = point if allowed is None else allowed(point)
        total += jnp.where(number >= steps - averaged, point, 0)
        return (training._replace(parameters=point.reshape(rows.shape)), total), cost

    first = jax.vmap(lambda row: Training.start(row, chosen))(rows), jnp.zeros_like(start)
    widths = widths_of(steps).astype(start.dtype)
    (last, total), costs = lax.scan(step, first, (np.arange(steps, dtype="uint32"), widths))
    failures = last.failures.reshape(start.shape[:-1])
    return Descent(total / averaged, jnp.moveaxis(costs, 0, -1), failures)


def central_differences(
    cost: Callable[[Array], Array], point: Float[Array, "*searches n"], width: ArrayLike
) -> tuple[Float[Array, "*searches"], Float[Array, "*searches n"]]:
    """Estimate `cost(point)` and its gradient from the points `width / 2` away along each axis.

    All of those should meet the same demand. A wide `width` sees past the jumps of a fixed cost.
    """
    return differences(jax.vmap(cost)(probes(point, width)), width)


def probes(point: Float[Array, "*searches n"], width: ArrayLike) -> Float[Array, "probes ..."]:
    """Return `point` moved up by `width / 2` along each axis in turn, and then down."""
    axes = np.eye(point.shape[-1], dtype=point.dtype)
    signs = np.expand_dims(np.vstack([axes, -axes]), tuple(range(1, point.ndim)))
    return point[None] + jnp.asarray(signs) * (width / 2)


def differences(
    costs: Float[Array, "probes *searches"], width: ArrayLike, used: Bool[ArrayLike, "..."] = True
) -> tuple[Array, Array]:
    """Return the mean of the `costs` of the `probes` that are `used`, and the gradient."""
    up, down = jnp.split(jnp.where(used, costs, 0), 2)
    count = np.broadcast_to(used, costs.shape).sum(0).astype(costs.dtype)
    return (up + down).sum(0) / count, jnp.moveaxis(up - down, 0, -1) / width


def smoothed_gradient(
    cost: Callable[[Float[Array, "2 paths ... n"]], Float[Array, "2 paths ..."]],
    point: Float[Array, "*searches n"],
    width: ArrayLike,
    key: PRNGKeyArray,
    paths: int,
) -> tuple[Float[Array, "*searches"], Float[Array, "*searches n"]]:
    """Estimate F(x) = E cost(x + width·ε) for standard normal ε, and its gradient.

    ∇F = E[ε·(cost(x + width·ε) - cost(x - width·ε))] / (2·width) holds across jumps (Nesterov and
    Spokoiny, 2017). Each of the `paths` of demand has its own ε, and serves both signs.
    """
    noise = jax.random.normal(key, (paths, point.shape[-1]), "float32").astype(point.dtype)
    noise = jnp.expand_dims(noise, range(1, point.ndim))
    up, down = cost(point[None, None] + width * jnp.stack([noise, -noise]))
    return (up + down).mean(0) / 2, ((up - down)[..., None] * noise).mean(0) / (2 * width)
