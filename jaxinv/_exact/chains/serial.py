"""The exact optimum of a chain: one stock, or a warehouse with one store (Clark and Scarf, 1960).

The store orders up to a level, or takes all that the warehouse has. The warehouse solves the
problem of one stock, whose convex cost includes what its shortages cost the store.
"""

import math
from collections.abc import Callable

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv._exact.chains.echelons import Echelon
from jaxinv._exact.chains.sites import ChainParts, Site, network_of
from jaxinv._exact.solvers.solution import Solution
from jaxinv._exact.solvers.table_policy import TablePolicy
from jaxinv._model.chains.chain import SupplyChain
from jaxinv._model.chains.state import ChainState
from jaxinv._model.delivery import dependable
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.parts import Initial, LeadTime, Supplier
from jaxinv._model.problem import Problem
from jaxinv._model.state import State
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.display import Displayed, Report, Table, figure
from jaxinv._runtime.errors import InputError

ROUNDED = (
    "This is an approximation: demand is rounded to a fine grid, keeping its mean, so the bounds "
    "hold for the rounded chain."
)


class SerialPolicy(eqx.Module):
    """The optimal orders of one stock, or of a warehouse and its store.

    Attributes:
        table: The outside orders, against the chain's whole inventory less `origin`. That
            inventory includes the goods on their way to the store.
        buyer: The stock that buys outside, with the shared terms as those of its lines.
        origin: The inventory that the table counts as zero.
        level: The store's order-up-to level, or None without a store. It is infinite if holding
            costs no more at the store, which then takes everything.
        store_first: Whether the chain lists the store before the warehouse.
    """

    table: TablePolicy
    buyer: Problem
    origin: Float[Numeric, ""]
    level: Float[Numeric, ""] | None = None
    store_first: bool = eqx.field(static=True, default=False)

    def __call__(self, state: ChainState) -> Float[Array, " lines"]:
        """Return the quantity to order on each of the chain's lines."""
        inventory, pipeline = jnp.asarray(state.inventory), jnp.asarray(state.pipeline)
        buyer, store = int(self.store_first), int(not self.store_first)
        position = 0 if self.level is None else inventory[store] + pipeline[store].sum()
        total, period = inventory[buyer] + position - self.origin, jnp.asarray(state.period)
        orders = self.table(State._at(self.buyer, total, pipeline[buyer], period, None))
        if self.level is None:
            return orders
        prompt = np.array([not LeadTime.of(s.lead_time).shortest for s in self.buyer.suppliers])
        on_hand = inventory[buyer] + pipeline[buyer, :1].sum() + jnp.where(prompt, orders, 0).sum()
        shipped = jnp.maximum(jnp.minimum(self.level - position, on_hand), 0)
        return jnp.roll(jnp.append(orders, shipped), buyer)

    def parameters(self) -> dict[str, float]:
        """Return the store's level, if there is a store."""
        return {} if self.level is None else {"store_level": float(self.level)}

    def __repr__(self) -> str:
        level = "" if self.level is None else f", store_level={figure(self.level)}"
        return f"SerialPolicy({self.table!r}{level})"


class ChainSolution(Displayed, eqx.Module):
    """The optimal policy of a supply chain, with its cost.

    Attributes:
        problem: The chain that was solved.
        cost: The long-run average cost, goods included.
        bounds: A lower and an upper bound on that cost.
        policy: A callable from a `ChainState` to the optimal order on each line.
        notes: What, if anything, makes the cost an approximation or the first orders doubtful.
        exact: Whether nothing was rounded, so that the bounds hold for the chain as given.
    """

    problem: SupplyChain
    cost: Float[Numeric, ""]
    bounds: tuple[Float[Numeric, ""], Float[Numeric, ""]]
    policy: SerialPolicy
    notes: tuple[str, ...] = eqx.field(static=True, default=())
    exact: bool = eqx.field(static=True, default=True)

    @property
    def step(self) -> float:
        """The quantity of which the table's states and orders are multiples."""
        return self.policy.table.grid.step

    def _report(self) -> Report:
        (lower, upper), level = self.bounds, self.policy.level
        rows = [
            ("Optimal cost", figure(self.cost, 7)),
            ("Bounds", f"{figure(lower, 9)} to {figure(upper, 9)}"),
            ("Grid", f"{self.policy.table.grid.states:,} states, step {self.step:g}"),
        ]
        if level is not None:
            rule = f"orders up to {figure(level)}" if level < math.inf else "takes all the stock"
            rows.append(("Store", rule))
        return [Table(rows), *self.notes]


def why_unsolvable(network: ChainParts) -> str | None:
    """Return why the chain does not reduce to one stock, or None if it does."""
    buyer, *others = sorted(network.sites, key=lambda site: site.depth)
    if others and not (len(others) == 1 and buyer.stores):
        return f"it has {len(network.sites)} stocks, which are not one warehouse and its one store"
    if None in _outside_lines(network, buyer):
        return "its shared terms or its budget cannot be written as terms of single lines"
    if not others:
        return None
    store = others[0].problem
    terms = OrderTerms.of(store.suppliers[0])
    obstacles = {
        "the warehouse has demand of its own": buyer.problem.demand.expected(),
        "the store loses unmet demand": store.lost_sales,
        "the store has a second supplier": len(store.suppliers) > 1,
        "the store has a fixed cost, packs or other order terms": terms.rewards_batching,
        "the store's line has a capacity": np.isfinite(terms.capacity),
        "the store's deliveries or lead times are random": not dependable(store).all(),
        "the store has no demand or no shortage cost": not runs_short(store),
    }
    return next((reason for reason, present in obstacles.items() if present), None)


def runs_short(stock: Problem) -> bool:
    """Whether a stock has demand, and pays for leaving it unmet."""
    return bool(stock.demand.expected() > 0 and np.asarray(stock.shortage_cost) > 0)


def solve_chain(chain: SupplyChain, solver: Callable[[Problem], Solution]) -> ChainSolution:
    """Return the optimum of `chain`, from that which `solver` finds for one stock."""
    network = network_of(chain)
    if reason := why_unsolvable(network):
        raise InputError(
            f"`solve` has no exact method for this supply chain: {reason}. It takes one stock, or "
            "a warehouse with one store that backlogs and orders freely. Use `compare`, which "
            "finds the best rule and proves how far it can be from the optimum."
        )
    site, *others = sorted(network.sites, key=lambda site: site.depth)
    buyer = problem = site.problem.replace(suppliers=_outside_lines(network, site))
    origin, constant, level, rounded = 0.0, 0.0, None, False
    if others:
        store = others[0].problem
        shelf, warehouse = Echelon.of(store, lead_time=store.lead_times[0]), Echelon.of(buyer)
        echelon = Echelon.pooled([warehouse, shelf])
        # A unit at the store is one less at the warehouse.
        net = shelf.cost.tilted(-warehouse.cost.right)
        level = np.asarray(net.lowest[0] if net.right > 0 else math.inf)
        total = buyer.initial.inventory + store.initial.inventory + store.initial.pipeline.sum()
        problem = echelon.problem(buyer.suppliers, Initial(total, buyer.initial.pipeline))
        problem = problem.replace(step=buyer.step or store.step)
        origin, least = echelon.cost.lowest
        constant = least + float(store.suppliers[0].unit_cost) * echelon.mean
        rounded = echelon.rounding > 0
    found = solver(problem)
    cost, lower, upper = (np.asarray(float(c) + constant) for c in (found.cost, *found.bounds))
    policy = SerialPolicy(
        found.policy, buyer, np.asarray(origin), level, site is not network.sites[0]
    )
    notes = found.notes + (ROUNDED,) * (rounded and found.exact)
    return ChainSolution(chain, cost, (lower, upper), policy, notes, found.exact and not rounded)


def _outside_lines(network: ChainParts, site: Site) -> list[Supplier | None]:
    """Return the lines of the only stock that buys outside, with any shared terms that fit."""
    lines = site.problem.suppliers
    if network.budget < math.inf and sum(bool(s.unit_cost or s.price_breaks) for s in lines) > 1:
        return [None]
    return [
        network.orders[k].on_line(line, site.volume, network.budget)
        for k, line in zip(site.suppliers, lines, strict=True)
    ]
