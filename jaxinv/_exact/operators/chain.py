"""Where a policy spends its time: probability pushed forward through the grid."""

import math
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, Integer, Real

from jaxinv._exact.grid.edges import HIGH
from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import Tables
from jaxinv._exact.operators import delivery
from jaxinv._runtime.arrays import sum_at, while_loop
from jaxinv_kernels import Array, array_library

# The mass on the edges is steady if a period changes it by less than this share.
_STEADY = 0.02


class Destination(NamedTuple):
    """The indices that each state's orders lead to. They may lie outside the grid."""

    position: Int[Array, "*shape"]
    """The point of axis 0 on which this period's holding and shortage cost depends."""
    indices: list[Int[Array, "*#shape"]]
    """The next state, before demand."""

    def flat(self, shape: tuple[int, ...]) -> Int[Array, "*shape"]:
        """Return the flat index of the nearest next state on the grid."""
        xp = array_library(self.position)
        terms = [
            xp.minimum(index, n - 1) * math.prod(shape[axis + 1 :])
            for axis, (index, n) in enumerate(zip(self.indices, shape, strict=False))
        ]
        # Only salvage lowers an index. The later terms are often smaller arrays, so they go first.
        return sum(terms[:0:-1]) + xp.maximum(terms[0], 0)


def destination(layout: Layout, orders: Real[Array, "orders *shape"]) -> Destination:
    """Return where `orders`, in steps, take each state, before any random delivery."""
    xp, shape, orders = array_library(orders), layout.matrix, orders.astype("int32")
    index = layout.indices(xp)

    def with_orders(due: Array, axis: int | None) -> Array:
        return sum((orders[k] for k in layout.suppliers(axis)), due)

    position = with_orders(index[0], None)
    if layout.salvage is not None:
        position = position - orders[layout.salvage]
    if position.shape != shape:
        position = xp.broadcast_to(position, shape)
    arriving, *later = *index[1:], xp.int32(0)
    ahead = position + arriving
    indices = [with_orders(due, axis) for axis, due in enumerate([ahead, *later])]
    return Destination(ahead if layout.split else position, indices)


def move(
    mass: Float[Array, "*from"], flat: Integer[Array, "*from"], shape: tuple[int, ...]
) -> Array:
    """Add up `mass` at the flat indices of an array of `shape`."""
    return sum_at(flat, mass, math.prod(shape)).reshape(shape)


def by_edge(
    layout: Layout, mass: Float[Array, "*shape"], edge: Integer[Array, "*shape"]
) -> Float[Array, " edges"]:
    """Add up `mass` by the code of the edge that it is on."""
    return layout.replicate(move(mass, edge, (HIGH + len(layout.shape),)))


def start_points(
    shape: tuple[int, ...], tables: Tables
) -> tuple[tuple[Array, Array], Float[Array, "2"]]:
    """Return the two rows between which the initial state lies and its column, and their shares."""
    xp = array_library(tables.start, tables.start_fraction)
    start = xp.clip(tables.start, 0, xp.array(shape, "int32") - 1)
    rows = xp.minimum(start[0] + xp.arange(2, dtype="int32"), shape[0] - 1)
    strides = np.array([math.prod(shape[axis + 1 :]) for axis in range(1, len(shape))], "int32")
    column = (start[1:] * strides).sum(dtype="int32")
    return (rows, column), xp.stack([1 - tables.start_fraction, tables.start_fraction])


def start_mass(shape: tuple[int, ...], tables: Tables) -> Float[Array, "n columns"]:
    """Return the initial state as a distribution."""
    (rows, column), shares = start_points(shape, tables)
    xp = array_library(shares)
    row = xp.arange(shape[0], dtype="int32")[:, None]
    mass = xp.where(row == rows[0], shares[0], 0) + xp.where(row == rows[1], shares[1], 0)
    return xp.where(xp.arange(math.prod(shape[1:]), dtype="int32")[None] == column, mass, 0)


def starts_inside(shape: tuple[int, ...], tables: Tables) -> Bool[Array, ""]:
    """Whether the grid holds the initial state."""
    return ((tables.start >= 0) & (tables.start < np.array(shape, "int32"))).all()


def damping(sweeps: Int[Array, ""]) -> Float[Array, ""]:
    """Return the share of an update to apply. Below 1, periodic chains converge too.

    Most chains settle soonest with little damping; those that are still going are often nearly
    periodic, and one half is best for them.
    """
    return array_library(sweeps).where(sweeps < 150, 0.92, 0.5)


class Settled(NamedTuple):
    """The long-run share of time in each state."""

    mass: Float[Array, "*shape"]
    converged: Bool[Array, ""]
    exposed: Float[Array, "*edges"]
    """What the last period found on the edges of the grid."""


def settle(
    period: Callable[[Array], tuple[Array, Array]],
    start: Callable[[], Array],
    discount: Float[Array, ""],
    tolerance: ArrayLike,
    max_sweeps: ArrayLike,
    negligible: ArrayLike,
    guess: Float[Array, "*shape"] | None = None,
    edges: int | None = None,
    edges_only: bool = False,
    mixed: ArrayLike | None = None,
) -> Settled:
    """Return the long-run share of time in each state, discounted from `start()` if discount < 1.

    `period` returns the next distribution, and the mass that it finds on the edges of the grid: a
    number, or one for each of so many `edges`. The iteration goes on past `tolerance` while that
    mass is above `negligible` and still falling, so that the initial transient is not mistaken for
    a lasting presence there, and while it is below that and still climbing fast. With `edges_only`,
    it stops as soon as no new state is reached and none is on an edge, since none ever will be.
    After so many periods as `mixed`, it also stops once the mass on the edges is steady.
    """

    def sweep(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        mass, sweeps, _, before, _ = carry
        moved, exposed = period(mass)
        change = (1 - discount) * start() + discount * moved - mass
        distance = abs(change).sum()
        if edges_only:
            growing = ((mass == 0) & (change > 0)).any()
            distance *= ((exposed.sum() > 0) | growing).astype(mass.dtype)
        if mixed is not None:
            moving = abs(exposed - before).sum() >= _STEADY * exposed.sum()
            distance *= (moving | (sweeps < mixed)).astype(mass.dtype)
        mass = mass + damping(sweeps).astype(mass.dtype) * change
        return mass, sweeps + 1, distance, exposed, before.sum()

    def unsettled(carry: tuple[Array, ...]) -> Array:
        _, sweeps, change, by_edge, before = carry
        pace, exposed = 1 / (sweeps + 1).astype(before.dtype), by_edge.sum()
        draining = (exposed > negligible) & (exposed < before * (1 - pace))
        filling = (exposed < 8 * negligible) & (exposed > before * (1 + pace))
        return ((change > tolerance) | draining | filling) & (sweeps < max_sweeps)

    xp = array_library(discount)
    one = xp.ones_like(discount)
    unknown = one if edges is None else xp.full(edges, one / edges)
    first: tuple[Array, ...] = start() if guess is None else guess, xp.int32(0), one, unknown, one
    mass, _, change, exposed, _ = while_loop(unsettled, sweep, first)
    return Settled(mass / mass.sum(), change <= tolerance, exposed)


def period_cost(
    layout: Layout, tables: Tables, orders: Integer[Array, "orders *shape"]
) -> Float[Array, "*shape"]:
    """Return the expected cost that `orders` incur in one period, for each state."""
    stage, size = tables.stage, delivery.order_size(layout, orders)
    position = destination(layout, orders).position.clip(0, layout.shape[0] - 1)
    cost = delivery.mean_at(layout, tables, stage.inventory_cost, size, position)
    for k, order in enumerate(orders):
        cost += stage.terms(k).cost(order, delivery.paid_for(layout, tables, k, order))
    return cost
