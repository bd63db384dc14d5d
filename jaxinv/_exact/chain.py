"""Where a policy spends its time: probability pushed forward through the grid."""

import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Integer

import jaxinv_kernels as kernels
from jaxinv._exact.bellman import HIGH, deliver
from jaxinv._exact.grid import Layout
from jaxinv._exact.tables import Tables


class Destination(NamedTuple):
    """The indices that each state's orders lead to. They may lie outside the grid."""

    position: Int[Array, "*shape"]
    """The point of axis 0 on which this period's holding and shortage cost depends."""
    indices: list[Int[Array, "*shape"]]
    """The next state, before demand."""

    def flat(self, shape: tuple[int, ...]) -> Int[Array, "*shape"]:
        """Return the flat index of the nearest next state on the grid."""
        return jnp.ravel_multi_index(tuple(self.indices), shape, mode="clip").astype("int32")


def destination(layout: Layout, orders: Integer[Array, "orders *shape"]) -> Destination:
    """Return where `orders`, in steps, take each state, before any random delivery."""
    shape, orders = layout.shape, orders.astype("int32")
    index = [lax.broadcasted_iota("int32", shape, axis) for axis in range(len(shape))]

    def ordered(axis: int | None) -> Array:
        certain = (k for k, a in enumerate(layout.axes) if a == axis and k != layout.unreliable)
        return sum((orders[k] for k in certain), jnp.int32(0))

    position = index[0] + ordered(None)
    if layout.salvage is not None:
        position -= orders[layout.salvage]
    arriving, *later = *index[1:], jnp.zeros(shape, "int32")
    ahead = position + arriving
    indices = [due + ordered(axis) for axis, due in enumerate([ahead, *later])]
    return Destination(ahead if layout.split else position, indices)


def move(mass: Float[Array, "*from"], flat: Int[Array, "*from"], shape: tuple[int, ...]) -> Array:
    """Add up `mass` at the flat indices of an array of `shape`."""
    empty = jnp.zeros(math.prod(shape), mass.dtype)
    moved = empty.at[flat.ravel()].add(
        mass.ravel(), mode="promise_in_bounds", wrap_negative_indices=False
    )
    return moved.reshape(shape)


def start_mass(shape: tuple[int, ...], tables: Tables) -> Float[Array, "*shape"]:
    """Return the initial state as a distribution; it falls on two points if it lies between."""
    start = jnp.clip(tables.start, 0, jnp.array(shape, "int32") - 1)
    offset = lax.broadcasted_iota("int32", shape, 0) - start[0]
    fraction = jnp.where(start[0] < shape[0] - 1, tables.start_fraction, 0)
    mass = jnp.where(offset == 0, 1 - fraction, jnp.where(offset == 1, fraction, 0))
    for axis in range(1, len(shape)):
        mass = jnp.where(lax.broadcasted_iota("int32", shape, axis) == start[axis], mass, 0)
    return mass


def starts_inside(shape: tuple[int, ...], tables: Tables) -> Bool[Array, ""]:
    """Whether the grid holds the initial state."""
    return jnp.all((tables.start >= 0) & (tables.start < jnp.array(shape)))


def damping(sweeps: Int[Array, ""]) -> Float[Array, ""]:
    """Return the share of an update to apply. Below 1, periodic chains converge too.

    Most chains settle soonest with little damping; those that are still going are often nearly
    periodic, and one half is best for them.
    """
    return jnp.where(sweeps < 150, 0.92, 0.5)


class Settled(NamedTuple):
    """A distribution over states and how it was reached."""

    mass: Float[Array, "*shape"]
    converged: Bool[Array, ""]


def settle(
    period: Callable[[Array], Array],
    start: Callable[[], Array],
    discount: Float[Array, ""],
    tolerance: Float[Array, ""],
    max_sweeps: Int[Array, ""],
    edge: Bool[Array, "*shape"],
    negligible: Float[Array, ""],
    guess: Float[Array, "*shape"] | None = None,
) -> Settled:
    """Return the long-run share of time in each state, discounted from `start()` if discount < 1.

    It goes on past `tolerance` while the mass on `edge` is above `negligible` and still falling,
    so that the way in from the start is not mistaken for a lasting presence there, and while it is
    below that and still climbing fast.
    """

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        mass, sweeps, _, exposed, _ = carry
        change = (1 - discount) * start() + discount * period(mass) - mass
        mass = mass + damping(sweeps).astype(mass.dtype) * change
        return mass, sweeps + 1, jnp.abs(change).sum(), jnp.where(edge, mass, 0).sum(), exposed

    def unsettled(carry: tuple[Array, ...]) -> Array:
        _, sweeps, change, exposed, before = carry
        draining = (exposed > negligible) & (exposed < before * (1 - 1 / (sweeps + 1)))
        filling = (exposed < 8 * negligible) & (exposed > before * (1 + 1 / (sweeps + 1)))
        return ((change > tolerance) | draining | filling) & (sweeps < max_sweeps)

    one = jnp.ones_like(discount)
    first: tuple[Array, ...] = start() if guess is None else guess, jnp.int32(0), one, one, one
    mass, _, change, _, _ = lax.while_loop(unsettled, sweep, first)
    return Settled(mass / mass.sum(), change <= tolerance)


def edge_mass(
    mass: Float[Array, "*shape"], edge: Integer[Array, "*shape"]
) -> Float[Array, " edges"]:
    """Return the mass under each edge code."""
    return move(mass, edge.astype("int32"), (HIGH + mass.ndim,)).at[0].set(0)


def period_map(layout: Layout, tables: Tables, orders: Array) -> Callable[[Array], Array]:
    """Return the function that carries a distribution through one period of a policy."""
    shape, delivery = layout.shape, tables.delivery
    matrix = kernels.expectation_matrix(tables.stage.demand, shape)
    flat = destination(layout, orders).flat(shape)
    if delivery is None:
        return lambda mass: kernels.spread(matrix, move(mass, flat, shape))
    flat += orders[layout.unreliable].astype("int32") * math.prod(shape)

    def period(mass: Array) -> Array:
        by_order = move(mass, flat, (len(delivery), *shape))
        (delivered,) = jax.linear_transpose(lambda v: deliver(delivery, v), mass)(by_order)
        return kernels.spread(matrix, delivered)

    return period
