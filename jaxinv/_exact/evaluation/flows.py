"""The expected orders and positions of a tabulated policy. Every cost is linear in them."""

import functools
import itertools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Bool, Float, Int, Integer, Real

from jaxinv._exact.grid.edges import HIGH, LOW
from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import Stage, Tables, opening_tables
from jaxinv._exact.methods.induction import terminal_values
from jaxinv._exact.methods.optimum import Accuracy
from jaxinv._exact.operators import chain, phases
from jaxinv._exact.operators.phases import EachPeriod, EachRegime
from jaxinv._exact.operators.transition import Branch, Transition
from jaxinv._runtime.arrays import Numeric, while_loop
from jaxinv._runtime.compiling import program


class Flows(NamedTuple):
    """Discounted expectations by phase, in steps. A phase that recurs has its periods' mean.

    "phases" stands for the leading axes of an `OrderTable`.
    """

    orders: Float[Array, "phases orders"]
    frequency: Float[Array, "phases orders"]
    trading: Float[Array, "phases 2 orders"]
    """What is paid for the goods, and for placing the orders."""
    position: Float[Array, "phases n"]
    """The distribution of the position on which holding and shortage cost depend."""
    fallen: Float[Array, "phases columns"]
    """How far below the grid the period starts, by its pipeline."""
    overflow: Float[Array, "phases edges"]
    """The probability that the orders lead off the grid, by edge code."""
    terminal_cost: Float[Array, ""] | float = 0.0
    fallen_at_end: Float[Array, " columns"] | float = 0.0
    converged: Bool[Array, ""] | bool = True


_BY_PHASE = Flows._fields.index("terminal_cost")


class _Policy(NamedTuple):
    """A period's orders, and for each way of rounding them to the grid, where they lead."""

    orders: Real[Array, "orders *shape"]
    transition: Transition
    positions: list[Int[Array, "*shape"]]
    edges: list[Integer[Array, "*shape"]]
    on_edge: Bool[Array, "*shape"]

    def tally(self, mass: Array, labels: list[Array], count: int) -> Array:
        """Add up `mass` by each rounding's labels."""
        pairs = zip(self.transition.branches, labels, strict=True)
        moved = (chain.move(b.weighted(mass), each.astype("int32"), (count,)) for b, each in pairs)
        return functools.reduce(jnp.add, moved)


def _roundings(
    layout: Layout, orders: Real[Array, "orders *shape"]
) -> list[tuple[Array | None, Array]]:
    """Split orders between neighbouring grid points, keeping the mean of each and of their sum.

    One uniform number rounds all the running totals, which gives one outcome more than orders.
    """
    if jnp.issubdtype(orders.dtype, jnp.integer):
        return [(None, orders)]
    count = len(orders)
    sign = jnp.expand_dims(
        jnp.where(jnp.arange(count) < len(layout.axes), 1, -1), range(1, orders.ndim)
    )
    total = jnp.cumsum(sign * orders, axis=0)
    whole = lax.stop_gradient(jnp.floor(total + 1e-4))
    part = total - whole
    # Among equal parts the later total rounds up first, so that no order turns negative.
    rank = jnp.stack(
        [
            (part[k + 1 :] >= own).sum(0) + (part[:k] > own).sum(0)
            for k, own in enumerate(part[:, None])
        ]
    )
    cuts: list[Array | float] = [
        1.0,
        *(jnp.where(rank == r, part, 0).sum(0) for r in range(count)),
        0.0,
    ]
    return [
        (
            jnp.subtract(cuts[r], cuts[r + 1]),
            sign * jnp.diff(jnp.where(rank < r, whole + 1, whole), axis=0, prepend=0),
        )
        for r in range(count + 1)
    ]


def _policy(layout: Layout, tables: Tables, orders: Real[Array, "orders *shape"]) -> _Policy:
    shape, arrival = layout.shape, tables.stage.arrival
    branches, positions, edges = [], [], []
    outcomes = itertools.product(_roundings(layout, orders), _lead_times(layout, tables))
    for (probability, rounded), (odds, certain) in outcomes:
        if odds is not None:
            probability = jnp.broadcast_to(
                odds if probability is None else odds * probability, layout.matrix
            )
        to = chain.destination(
            certain, jnp.clip(rounded, -(2**24), 2**24) if rounded is not orders else orders
        )
        edge = jnp.where(to.position < 0, LOW, 0).astype("int8")
        top = to.indices[0] + (0 if arrival is None else arrival)
        for axis, index in enumerate([top, *to.indices[1:]]):
            edge = jnp.where(index >= shape[axis], jnp.int8(HIGH + axis), edge)
        branches.append(Branch(to.flat(shape), probability))
        positions.append(jnp.clip(to.position, 0, shape[0] - 1))
        edges.append(edge)
    met = (b.weighted(edge) > 0 for b, edge in zip(branches, edges, strict=True))
    on_edge = functools.reduce(jnp.logical_or, met)
    transition = Transition.branching(layout, tables._replace(delivery=None), branches)
    return _Policy(orders, transition, positions, edges, on_edge)


def _lead_times(layout: Layout, tables: Tables) -> list[tuple[Array | None, Layout]]:
    """Return each lead time that an order may draw: its probability, and a layout that has it."""
    if tables.delivery is None:
        return [(None, layout)]

    def certain(landing: int | None) -> Layout:
        axes = (landing if k == layout.unreliable else a for k, a in enumerate(layout.axes))
        return layout._replace(axes=tuple(axes), unreliable=None)

    return [(tables.delivery[0, k], certain(axis)) for k, axis in enumerate(layout.landings)]


def _costs(stage: Stage, orders: Array) -> list[tuple[Numeric, Numeric]]:
    amounts = [
        (stage.terms(k), order.astype(stage.unit_cost.dtype)) for k, order in enumerate(orders)
    ]
    return [(terms.purchase_cost(order), terms.placing_cost(order)) for terms, order in amounts]


def _measure(policy: _Policy, mass: Array) -> tuple[Flows, Array]:
    """Return one period's flows, with the next one's `fallen`, and the mass after its orders."""
    orders, transition, tables = policy.orders, policy.transition, policy.transition.tables
    axes, ordered = tuple(range(1, orders.ndim)), transition.gather(mass)
    shortfall = transition.demand.shortfall(tables.stage)
    flows = Flows(
        orders=(orders.astype(mass.dtype) * mass[None]).sum(axes),
        frequency=jnp.where(orders > 0, mass[None], 0).sum(axes),
        trading=jnp.array(
            [[(cost * mass).sum() for cost in pair] for pair in _costs(tables.stage, orders)]
        ).T,
        position=policy.tally(mass, policy.positions, len(mass)),
        fallen=tables.discount * jnp.tensordot(shortfall, ordered, 1, precision="highest"),
        overflow=policy.tally(mass, policy.edges, HIGH + len(transition.layout.shape)).at[0].set(0),
    )
    return flows, ordered


def _period(each: EachRegime[_Policy], mass: Array, _: None) -> tuple[Array, Flows]:
    """Return the next period's discounted mass, and this one's flows with the next's `fallen`."""

    def measured(policy: _Policy, mass: Array) -> tuple[Array, tuple[Array, ...]]:
        flows, ordered = _measure(policy, mass)
        return policy.transition.demand.spread(ordered), flows[:_BY_PHASE]  # type: ignore[return-value]

    tables, (moved, measures) = each.tables, each.map(measured, mass)
    flows = Flows(*measures)
    flows = flows._replace(fallen=phases.switched(tables, flows.fallen))
    return tables.discount * phases.switched(tables, moved), flows


def _followed(cycle: EachPeriod[_Policy], mass: Array) -> tuple[Array, Flows]:
    """Return the discounted `mass` after the periods of `cycle`, and their flows."""
    mass, flows = cycle.scan(_period, mass)
    # JAX 0.10 fails to transpose a loop if one of its outputs goes unused, so they leave as one.
    joined, split = ravel_pytree(flows[:_BY_PHASE])
    return mass, Flows(*split(joined))


@functools.partial(program, static_argnums=(0, 4))
def flows_of(
    layout: Layout,
    tables: Tables,
    accuracy: Accuracy,
    orders: Real[Numeric, "phases orders *shape"],
    differentiable: bool,
    arrival: Int[Numeric, " opening"] | None = None,
) -> Flows:
    """Return the flows of `orders`, which are in steps.

    `accuracy.truncation` is the probability of overflow that is too small to matter. Without a
    horizon, `arrival` is that of each period that comes before the last, lasting cycle.
    """
    if tables.terminal is not None:
        return _dated(layout, tables, orders)[1]
    lasting = functools.partial(
        _stationary, layout, tables, accuracy, jnp.asarray(orders[-1]), differentiable
    )
    if arrival is None:
        return lasting(functools.partial(phases.start_mass, layout.shape))
    dated = opening_tables(
        tables, jnp.asarray(arrival), jnp.zeros(tables.regime_shape + layout.matrix)
    )
    cycles = orders[:-1].reshape(-1, *orders.shape[1 + len(tables.period_shape) :])
    mass, opening = _dated(layout, dated, cycles)
    weight, share = mass.sum(), 1 - tables.discount
    rest = lasting(lambda _: mass / jnp.maximum(weight, jnp.finfo(weight.dtype).tiny))

    def joined(first: Array, then: Array) -> Array:
        return jnp.concatenate([share * first.reshape(-1, *then.shape[1:]), weight * then])

    flows = Flows(*map(joined, opening[:_BY_PHASE], rest[:_BY_PHASE]))  # type: ignore[arg-type]
    next_period = -1, *[0] * len(tables.period_shape)
    fallen = flows.fallen.at[next_period].add(share * opening.fallen_at_end)
    return flows._replace(fallen=fallen, converged=rest.converged)


def _dated(layout: Layout, tables: Tables, orders: Numeric) -> tuple[Array, Flows]:
    """Return the discounted mass at the horizon, and the flows until then."""
    periods = EachPeriod(functools.partial(_policy, layout), tables, orders)
    mass, flows = _followed(periods, phases.start_mass(layout.shape, tables))
    terminal_cost = (mass * terminal_values(layout, tables)).sum()
    fallen = jnp.concatenate([jnp.zeros_like(flows.fallen[:1]), flows.fallen])
    return mass, flows._replace(
        fallen=fallen[:-1],
        fallen_at_end=fallen[-1],
        terminal_cost=terminal_cost,
        converged=jnp.isfinite(terminal_cost),
    )


def _stationary(
    layout: Layout,
    tables: Tables,
    accuracy: Accuracy,
    orders: Array,
    differentiable: bool,
    start_of: Callable[[Tables], Array],
) -> Flows:
    fixed, build = lax.stop_gradient(tables), functools.partial(_policy, layout)
    cycle = EachPeriod(build, tables, orders)
    held = EachPeriod(build, fixed, lax.stop_gradient(orders)) if differentiable else cycle
    mass, converged, _ = chain.settle(
        functools.partial(_around, held),
        lambda: lax.stop_gradient(start_of(fixed)),
        fixed.cycle_discount,
        accuracy.tolerance,
        accuracy.max_sweeps,
        accuracy.truncation / 8,
    )
    if differentiable:
        start = start_of(tables)

        def balance(mass: Array) -> Array:
            """Equals `start` for the settled mass. The sum makes it invertible at discount 1."""
            return mass + tables.cycle_discount * (start * mass.sum() - _around(cycle, mass)[0])

        # Zero, but its derivative is that of the fixed point: no iteration is differentiated.
        residual = start - balance(mass)
        solver = functools.partial(_richardson, accuracy)
        # A loop can be transposed only once it is known to be linear.
        linear = jax.linearize(balance, mass)[1] if tables.phase_shape else balance
        mass += lax.custom_linear_solve(
            linear, residual - lax.stop_gradient(residual), solver, solver
        )
    flows = _followed(cycle, mass * phases.period_weights(tables).ravel()[0])[1]
    if tables.period_shape:
        flows = flows._replace(fallen=jnp.roll(flows.fallen, 1, axis=0))
    return Flows(*(a[None] for a in flows[:_BY_PHASE]), converged=converged)  # type: ignore[index, misc]


def _around(cycle: EachPeriod[_Policy], mass: Array) -> tuple[Array, Array]:
    """Return `mass` a cycle later, and how much of it meets an edge in a period."""

    def moved(policy: _Policy, mass: Array) -> tuple[Array, Array]:
        return policy.transition.period(mass), jnp.where(policy.on_edge, mass, 0).sum()

    def period(each: EachRegime[_Policy], mass: Array, _: None) -> tuple[Array, Array]:
        later, exposed = each.map(moved, mass)
        return phases.switched(each.tables, later), exposed.sum()

    later, exposed = cycle.scan(period, mass)
    return later, exposed.mean()


def _richardson(accuracy: Accuracy, linear: Callable[[Array], Array], target: Array) -> Array:
    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, sweeps, _ = carry
        residual = target - linear(x)
        unsettled = jnp.abs(residual).sum() > accuracy.tolerance * jnp.abs(x).sum()
        return x + chain.damping(sweeps).astype(x.dtype) * residual, sweeps + 1, unsettled

    first = target, jnp.int32(0), jnp.any(target != 0)
    return while_loop(lambda c: c[2] & (c[1] < accuracy.max_sweeps), sweep, first)[0]
