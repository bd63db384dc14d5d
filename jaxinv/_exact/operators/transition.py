"""A period under a fixed policy: one linear map, and its transpose.

`Transition.period` moves probability forward, and `Transition.backup` moves values back. Each is
two maps that meet once the orders are placed: `gather` places them, and then demand
occurs.
"""

import functools
import math
import operator
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jaxtyping import Float, Int, Integer, PyTree

import jaxinv_kernels as kernels
from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import Tables
from jaxinv._exact.operators import chain, delivery, phases
from jaxinv._exact.operators.demand import DemandMove
from jaxinv_kernels import Array


class Branch(NamedTuple):
    """One outcome of a policy that chooses its orders at random, or the only one of another."""

    flat: Int[Array, "*shape"]
    """The bin to which each state's orders lead."""
    probability: Float[Array, "*shape"] | None = None

    def weighted(self, array: Array) -> Array:
        """Return this branch's part of an array over the states."""
        if self.probability is None:
            return array
        return self.probability * array.astype(self.probability.dtype)


class Transition(NamedTuple):
    """One period of a policy. A bin is a state after the orders, with any random order's size."""

    layout: Layout
    tables: Tables
    demand: DemandMove
    branches: tuple[Branch, ...]

    @classmethod
    def of(
        cls, layout: Layout, tables: Tables, orders: Integer[Array, "orders n columns"]
    ) -> "Transition":
        """Return the transition of whole-step `orders`, for tables that hold one stage."""
        flat = chain.destination(layout, orders).flat(layout.shape)
        flat = flat + delivery.order_size(layout, orders) * math.prod(layout.shape)
        return cls.branching(layout, tables, [Branch(flat)])

    @classmethod
    def branching(cls, layout: Layout, tables: Tables, branches: Sequence[Branch]) -> "Transition":
        """Return the transition of a policy that takes one of several `branches` at random."""
        return cls(layout, tables, DemandMove.of(layout, tables.stage), tuple(branches))

    @property
    def flat(self) -> Int[Array, "*shape"]:
        """The bin of each state, under a policy that leaves nothing to chance."""
        (only,) = self.branches
        return only.flat

    def gather(self, mass: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        """Carry the mass of all states through their orders, and any random delivery."""
        layout, table = self.layout, self.tables.delivery
        bins = layout.matrix if table is None else (len(table), *layout.matrix)
        moved = (chain.move(b.weighted(mass), b.flat, bins) for b in self.branches)
        binned = functools.reduce(operator.add, moved)
        return layout.shard(binned if table is None else delivery.spread(layout, table, binned))

    def period(self, mass: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        """Carry a distribution over the states through one period."""
        return self.demand.spread(self.gather(mass))

    def backup(self, following: Float[Array, "n columns"]) -> Float[Array, "n columns"]:
        """Return each state's mean of `following` a period later, not discounted.

        This is the transpose of `period`, plus the charge for falling below the grid.
        """
        means = self.by_bin(following)
        read = (branch.weighted(kernels.read(means, branch.flat)) for branch in self.branches)
        return functools.reduce(operator.add, read)

    def by_bin(self, following: Float[Array, "n columns"]) -> Float[Array, "*sizes n columns"]:
        """Return `backup` by the bin to which the orders lead, whatever the policy."""
        means = self.demand.expect(following) + self.demand.beneath(self.tables.stage)[:, None]
        table = self.tables.delivery
        return means if table is None else delivery.deliver(self.layout, table, means)

    def entries(
        self, bins: Int[Array, " k"]
    ) -> tuple[Int[Array, "k drops"], Float[Array, " drops"]]:
        """Return demand as a sparse matrix: the flat states that `bins` lead to, and the odds."""
        (n, columns), weights = self.layout.matrix, self.tables.stage.demand
        (drops,), (row, column) = weights.nonzero(), divmod(bins, columns)
        return self.demand.landing(row, drops, n) * columns + column[:, None], weights[drops]


def carried(each: phases.EachRegime[Transition], mass: Array) -> Array:
    """Carry a distribution over the regimes and the states through one period."""
    return phases.switched(each.tables, each.map(Transition.period, mass))


def follow(
    layout: Layout,
    tables: Tables,
    orders: Integer[Array, "periods *regimes_orders_and_shape"],
    observe: Callable[[Array, PyTree], PyTree],
    inputs: PyTree = None,
) -> tuple[Float[Array, "*regimes_and_shape"], PyTree]:
    """Return the discounted mass at the horizon, and each period's `observe(mass, inputs)`."""

    def period(each: phases.EachRegime, mass: Array, inputs: PyTree) -> tuple[Array, PyTree]:
        return tables.discount * carried(each, mass), observe(mass, inputs)

    periods = phases.EachPeriod(functools.partial(Transition.of, layout), tables, orders)
    return periods.scan(period, phases.start_mass(layout.shape, tables), inputs)
