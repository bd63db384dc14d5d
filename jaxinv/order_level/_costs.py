"""The cost per unit of time of any policy.

Each review replaces the last cycle's demand X, and orders `slow_share * min(X, slow_limit)` of it
from the slow supplier. The suborder-level policy has a share of 1, the split-ratio policy no limit.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float

from jaxinv.order_level._lattice import Exposure, Lattice, Masses, Scalar
from jaxinv.order_level._results import Plan
from jaxinv.order_level._system import System

# The stretches between deliveries: with one supplier, the whole cycle; with two, from the fast
# delivery to the slow one, and from there to the next fast one.
FAST_ONLY, SLOW_ONLY, EARLY, LATE = range(4)


class Costs(eqx.Module):
    """What a system's policies share. Pairs are in the order fast, slow."""

    lattice: Lattice
    swapped: Bool[Array, ""]
    unit_costs: Float[Array, " 2"]
    fixed_costs: Float[Array, " 2"]
    early_share: Scalar
    cycle_demand: Masses
    stretches: tuple[Exposure, ...]

    def __init__(self, system: System) -> None:
        pairs = jnp.array([[s.lead_time, s.unit_cost, s.fixed_cost] for s in system.suppliers])
        self.swapped = pairs[0, 0] > pairs[1, 0]
        lead_times, self.unit_costs, self.fixed_costs = jnp.where(
            self.swapped, pairs[::-1], pairs
        ).T
        cycle, (fast, slow) = system.cycle, lead_times
        self.early_share = (slow - fast) / cycle
        self.lattice = lattice = Lattice(system, cycle + slow)
        spans = jnp.array([fast, slow, cycle, slow - fast, jnp.maximum(cycle - (slow - fast), 0)])
        demands = jax.vmap(lattice.demand)(spans)
        self.cycle_demand = demands[2]
        stretches = jax.vmap(
            lambda before, during: Exposure(lattice, lattice.add(before, lattice.so_far(during)))
        )(demands[jnp.array([0, 1, 0, 1])], demands[jnp.array([2, 2, 3, 4])])
        self.stretches = tuple(jax.tree.map(lambda x, i=i: x[i], stretches) for i in range(4))

    @property
    def system(self) -> System:
        """The system whose costs these are."""
        return self.lattice.system

    def charge(self, stock: Array, backlog: Array) -> Array:
        """Holding and shortage cost together."""
        return self.system.holding_cost * stock + self.system.shortage_cost * backlog

    def shared(self, level: Array, slow_limit: Array, slow_share: Array) -> tuple[Array, ...]:
        """The mean stock, backlog and slow order when both suppliers deliver."""
        slow = slow_share * jnp.minimum(self.lattice.indices * self.lattice.step, slow_limit)
        early, late = self.stretches[EARLY](level - slow), self.stretches[LATE](level)
        stock, backlog = (
            self.early_share * jnp.sum(self.cycle_demand * first) + (1 - self.early_share) * second
            for first, second in zip(early, late, strict=True)
        )
        return stock, backlog, jnp.sum(self.cycle_demand * slow)

    def varying(self, level: Array, slow_limit: Array, slow_share: Array) -> Scalar:
        """The part of the cost with both suppliers that depends on the parameters."""
        stock, backlog, slow = self.shared(level, slow_limit, slow_share)
        return self.charge(stock, backlog) - self.premium * slow

    @property
    def premium(self) -> Scalar:
        """What moving one unit a cycle to the fast supplier costs per unit of time."""
        return (self.unit_costs[0] - self.unit_costs[1]) / self.system.cycle

    def plan(self, level: Array, slow_limit: Array, slow_share: Array) -> Plan:
        """The full account, with NaN for traced numbers that would have been refused."""
        system = self.system
        total = system.demand.mean * system.cycle
        fast_only = (slow_limit == 0) | (slow_share == 0)
        slow_only = (slow_limit == jnp.inf) & (slow_share == 1)
        stock, backlog, slow = jnp.select(
            [fast_only, slow_only],
            [
                jnp.array([*self.stretches[FAST_ONLY](level), 0]),
                jnp.array([*self.stretches[SLOW_ONLY](level), total]),
            ],
            jnp.array(self.shared(level, slow_limit, slow_share)),
        )
        orders = jnp.array([total - slow, slow])
        parts = jnp.array(
            [
                system.holding_cost * jnp.maximum(stock, 0),
                system.shortage_cost * jnp.maximum(backlog, 0),
                jnp.sum(self.unit_costs * orders) / system.cycle,
                jnp.sum(self.fixed_costs * ~jnp.array([slow_only, fast_only])) / system.cycle,
            ]
        )
        valid = (slow_limit >= 0) & (slow_share >= 0) & (slow_share <= 1) & _is_valid(system)
        holding, shortage, purchase, fixed = parts = jnp.where(valid, parts, jnp.nan)
        return Plan(
            cost=parts.sum(),
            level=level,
            suborder_level=None,
            fast_share=None,
            holding=holding,
            shortage=shortage,
            purchase=purchase,
            fixed=fixed,
            orders=jnp.where(self.swapped, orders[::-1], orders),
            names=tuple(supplier.name for supplier in system.suppliers),
        )


def _is_valid(system: System) -> Bool[Array, ""]:
    lead_times = jnp.array([supplier.lead_time for supplier in system.suppliers])
    return (jnp.array(jax.tree.leaves(system)) >= 0).all() & (lead_times <= system.cycle).all()
