"""Averages over a random delivery or lead time, for given orders. They work without one too."""

import functools
import math
import operator

from jaxtyping import Float, Int, Integer, Real

import jaxinv_kernels as kernels
from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import Tables
from jaxinv._runtime.arrays import for_each
from jaxinv_kernels import Array, array_library


def deliver(
    layout: Layout, delivery: Float[Array, "sizes outcomes"], values: Float[Array, "n *rest"]
) -> Float[Array, "sizes n *rest"]:
    """For each order size, return the mean of `values` once the order has joined its axis."""
    if not layout.landings:
        # The fold is symmetric in its first two axes.
        return kernels.product(delivery, kernels.fold(values, len(values)))

    def landed(outcome: int, axis: int) -> Array:
        by_size = kernels.fold(_axis_first(layout, values, axis), len(delivery)).swapaxes(0, 1)
        return delivery[0, outcome] * for_each(lambda a: _axis_back(layout, a, axis), by_size)

    return functools.reduce(
        operator.add, (landed(k, a or 0) for k, a in enumerate(layout.landings))
    )


def in_time(
    layout: Layout, delivery: Float[Array, "sizes outcomes"], cost: Float[Array, " n"]
) -> Float[Array, "sizes n"]:
    """For each order size, return the mean of this period's `cost`. Only prompt goods count."""
    if not layout.landings:
        return deliver(layout, delivery, cost)
    prompt = delivery[:, :1] * float(layout.landings[0] is None)
    return prompt * kernels.fold(cost, len(delivery)).T + (1 - prompt) * cost[None]


def billed(layout: Layout, delivery: Float[Array, "sizes outcomes"]) -> Float[Array, " sizes"]:
    """Return the steps that are paid for, on average, with each order size."""
    sizes, steps = (array_library(delivery).arange(n, dtype=delivery.dtype) for n in delivery.shape)
    return sizes if layout.landings or layout.pays_for_order else (delivery * steps[None]).sum(1)


def paid_for(
    layout: Layout, tables: Tables, k: int, order: Integer[Array, "*shape"]
) -> Real[Array, "*shape"]:
    """Return `billed` of an `order` with supplier `k`."""
    random = tables.delivery if k == layout.unreliable else None
    return order if random is None else billed(layout, random)[order]


def order_size(
    layout: Layout, orders: Integer[Array, "orders *shape"]
) -> Int[Array, "*shape"] | int:
    """Return the size of the order whose delivery is random, which `deliver` puts first."""
    return 0 if layout.unreliable is None else orders[layout.unreliable].astype("int32")


def mean_at(
    layout: Layout,
    tables: Tables,
    cost: Float[Array, " n"],
    size: Int[Array, "*shape"] | int,
    position: Int[Array, "*shape"],
) -> Float[Array, "*shape"]:
    """Return the mean of this period's `cost`, from each `position` with an order of `size`."""
    means = cost[None] if tables.delivery is None else in_time(layout, tables.delivery, cost)
    return means[size, position]


def spread(
    layout: Layout, delivery: Float[Array, "sizes outcomes"], mass: Float[Array, "sizes n *rest"]
) -> Float[Array, "n *rest"]:
    """Move mass by the delivery of its order size: the transpose of `deliver`."""
    if not layout.landings:
        return kernels.unfold(kernels.product(delivery.T, mass))

    def landed(outcome: int, axis: int) -> Array:
        by_size = for_each(lambda a: _axis_first(layout, a, axis), mass).swapaxes(0, 1)
        return delivery[0, outcome] * _axis_back(layout, kernels.unfold(by_size), axis)

    return functools.reduce(
        operator.add, (landed(k, a or 0) for k, a in enumerate(layout.landings))
    )


def _axis_first(layout: Layout, array: Array, axis: int) -> Array:
    before = math.prod(layout.shape[1:axis])
    return kernels.axis_first(array, before, layout.shape[axis]) if axis else array


def _axis_back(layout: Layout, array: Array, axis: int) -> Array:
    before = math.prod(layout.shape[1:axis])
    return kernels.axis_back(array, before, layout.shape[0]) if axis else array
