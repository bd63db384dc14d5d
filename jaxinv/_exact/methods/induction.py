"""Backward induction, for problems with a horizon."""

import functools
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Int, Int8, Integer

from jaxinv._exact.grid.edges import LOW
from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import Tables
from jaxinv._exact.methods.optimum import ROUNDING, Accuracy, Optimum
from jaxinv._exact.operators import chain, phases, sweep
from jaxinv._exact.operators.bellman import low_edge, rounding_scale, tie_floor
from jaxinv._exact.operators.transition import follow
from jaxinv._runtime.arrays import put, while_loop
from jaxinv._runtime.compiling import program
from jaxinv_kernels import Array, array_library, index_type


class Induction(NamedTuple):
    """The periods solved so far, from the last one back."""

    value: Float[Array, "periods+1 *shape"]
    latest: Float[Array, "*shape"]
    """The values just found, less `offset`, so that long horizons cost no digits."""
    offset: Float[Array, " periods+1"]
    value_range: Float[Array, ""]
    """The widest in any period."""
    orders: Integer[Array, "periods orders *shape"]
    edge: Int8[Array, "periods *shape"]
    sweeps: Int[Array, ""]

    def done(self, accuracy: Accuracy) -> Bool[Array, ""]:
        """Whether every period is solved."""
        return self.sweeps >= len(self.edge)


def terminal_values(layout: Layout, tables: Tables) -> Float[Array, "*shape"]:
    """Return the terminal cost of each state, in each regime."""
    assert tables.terminal is not None
    if tables.terminal.ndim > 1:
        return tables.terminal
    xp = array_library(tables.terminal)
    by_state = tables.terminal[sum(layout.indices(xp))]
    return xp.broadcast_to(by_state, tables.regime_shape + layout.matrix)


@functools.partial(program, static_argnums=0)
def begin(layout: Layout, tables: Tables) -> Induction:
    """Return the iterate that knows only the terminal cost."""
    (periods, *_, orders), dated = tables.stage.unit_cost.shape, tables.phase_shape
    terminal = terminal_values(layout, tables)
    xp = array_library(terminal)
    largest = max(*layout.shape, 0 if tables.delivery is None else len(tables.delivery))
    return Induction(
        value=layout.shard(xp.repeat(terminal[None], periods + 1, axis=0)),
        latest=layout.shard(terminal),
        offset=xp.zeros(periods + 1, terminal.dtype),
        value_range=xp.ptp(terminal),
        orders=layout.shard(xp.zeros((*dated, orders, *layout.matrix), index_type(largest))),
        edge=layout.shard(xp.zeros((*dated, *layout.matrix), "int8")),
        sweeps=xp.int32(0),
    )


@functools.partial(program, static_argnums=0, donate_argnums=3)
def advance(
    layout: Layout, tables: Tables, accuracy: Accuracy, iterate: Induction, until: ArrayLike
) -> Induction:
    """Solve earlier periods until all, or `until` of them, are done."""

    xp, ties = array_library(iterate.latest), tie_floor(tables.stage)

    def one_more(iterate: Induction) -> Induction:
        period = len(iterate.edge) - 1 - iterate.sweeps
        steps = sweep.steps_of(layout, phases.at_place(tables, period), ties[period])
        value, orders, edge = sweep.decided(steps, iterate.latest)
        floor, orders = value.min(), orders.astype(iterate.orders.dtype)
        carried = tables.discount * iterate.offset[period + 1]
        return Induction(
            layout.shard(put(iterate.value, period, value + carried)),
            layout.shard(value - floor),
            put(iterate.offset, period, floor + carried),
            xp.maximum(iterate.value_range, value.max() - floor),
            layout.shard(put(iterate.orders, period, orders)),
            layout.shard(put(iterate.edge, period, edge)),
            iterate.sweeps + 1,
        )

    return while_loop(lambda i: ~i.done(accuracy) & (i.sweeps < until), one_more, iterate)


def conclude(layout: Layout, tables: Tables, accuracy: Accuracy, iterate: Induction) -> Optimum:
    """Return the optimum of a finished induction, whose arrays it uses up."""
    optimum = _certify(layout, tables, accuracy, iterate)
    value, orders = _boxed(layout, iterate.value, iterate.orders)
    return optimum._replace(value=value, orders=orders)


@functools.partial(program, static_argnums=0, donate_argnums=(1, 2))
def _boxed(layout: Layout, value: Array, orders: Array) -> tuple[Array, Array]:
    return layout.boxed(value), layout.boxed(orders)


@functools.partial(program, static_argnums=0)
def _certify(layout: Layout, tables: Tables, accuracy: Accuracy, iterate: Induction) -> Optimum:
    """Follow the policy forward to see how much it feels the edges, and total the cost."""
    periods, epsilon = len(iterate.edge), np.finfo(iterate.offset.dtype).eps
    xp, scales = array_library(iterate.latest), rounding_scale(tables.stage)
    start = phases.start_mass(layout.shape, tables)

    def observe(mass: Array, period: Array) -> tuple[Array, Array]:
        size = abs(iterate.value[period] - iterate.offset[period]) + scales[period].max()
        at_edges = chain.by_edge(layout, mass, iterate.edge[period])
        return at_edges, (mass * size).sum()

    mass, seen = follow(layout, tables, iterate.orders, observe, xp.arange(periods))
    edge_mass, magnitude = seen
    last = phases.at_place(tables, periods - 1)
    bent = phases.EachRegime(lambda own: own.stage, last).map(
        lambda stage, value: low_edge(value, stage.shortfall_cost, tie_floor(stage)),
        iterate.value[-1],
    )
    bent &= not layout.lost_sales
    edge_mass = edge_mass.sum(0)
    edge_mass = put(edge_mass, LOW, edge_mass[LOW] + xp.where(bent, mass, 0).sum())
    edge_mass = put(edge_mass, 0, tables.unseen_demand * periods)
    cost = (start * iterate.latest).sum() + iterate.offset[0] + tables.unavoidable
    # The values are flat if every state orders up to the edge.
    at_stake = xp.maximum(iterate.value_range, abs(cost) / periods)
    weights = tables.discount ** xp.arange(periods + 1, dtype=cost.dtype)
    offsets = (weights * abs(iterate.offset)).sum()
    rounding = epsilon * (ROUNDING * (magnitude.sum() + abs(cost)) + 2 * offsets)
    return Optimum.allowing_for_edges(
        chain.starts_inside(layout.shape, tables),
        cost=cost,
        lower=cost - rounding,
        upper=cost + rounding,
        iterated=xp.isfinite(cost),
        sweeps=iterate.sweeps,
        value=None,
        orders=None,
        edge_errors=layout.replicate(edge_mass * at_stake),
        allowed_error=accuracy.truncation * abs(cost) + tie_floor(last.stage).max(),
    )


def standing(iterate: Induction, accuracy: Accuracy) -> tuple[int, float]:
    """Return the number and the fraction of the periods that are solved."""
    sweeps = int(iterate.sweeps)
    return sweeps, sweeps / len(iterate.edge)
