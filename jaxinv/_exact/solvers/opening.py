"""The opening of a problem without a horizon: the periods until its `late_orders` have come.

After them the problem is stationary, so its values are the terminal cost of a backward induction.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float, Int, Integer

from jaxinv._exact.grid import memory
from jaxinv._exact.grid.initial import arrivals, late_orders, opening_length
from jaxinv._exact.grid.states import Grid, Layout
from jaxinv._exact.grid.tables import Tables, opening_tables
from jaxinv._exact.methods import envelope
from jaxinv._exact.methods.method import differentiable_optimum
from jaxinv._exact.methods.optimum import Accuracy, Optimum
from jaxinv._exact.methods.run import Watch, run
from jaxinv._exact.operators import sweep
from jaxinv._exact.operators.staged import as_matrix
from jaxinv._exact.operators.transition import follow
from jaxinv._model.problem import Problem
from jaxinv._runtime.arrays import Numeric, namespace


class Opened(NamedTuple):
    """An optimum that counts the opening in its cost, and the opening's orders if there is one."""

    optimum: Optimum
    orders: Integer[Array, "periods orders *shape"] | None = None


def opening_arrivals(problem: Problem, grid: Grid) -> Int[Numeric, " periods"] | None:
    """Return `Stage.arrival` for each period of the opening, or None if there is none."""
    late = None if problem.horizon is not None else late_orders(problem, grid)
    return None if late is None else arrivals(late, grid, opening_length(late, grid))


def peak_bytes(problem: Problem, grid: Grid, split: bool = False) -> float:
    """Estimate the memory of a solve, with the values and the decisions of its opening."""
    arrival = opening_arrivals(problem, grid)
    early = 0 if arrival is None else memory.listing_bytes(problem, grid, opening=len(arrival))
    return memory.peak_bytes(problem, grid, split) + early


def solved(
    layout: Layout, tables: Tables, accuracy: Accuracy, arrival: Numeric, stationary: Optimum
) -> Opened:
    """Return the optimum of concrete tables, given their `stationary` one."""
    dated = opening_tables(tables, arrival, _first(layout, tables, stationary.value))
    opening = run(layout, dated, accuracy, Watch())
    return _joined(tables, stationary, opening, len(arrival))


def _first(layout: Layout, tables: Tables, value: Array) -> Array:
    """Return the values at the start of a cycle, which is where `opening_tables` end."""
    return as_matrix(layout, value[0] if tables.period_shape else value)


def differentiable(layout: Layout, tables: Tables, accuracy: Accuracy, arrival: Numeric) -> Opened:
    """Return the optimum of traced tables, with the derivatives of `differentiable_optimum`."""
    stationary = differentiable_optimum(layout, tables, accuracy)
    value = lax.stop_gradient(stationary.value)
    dated = opening_tables(tables, jnp.asarray(arrival), _first(layout, tables, value))
    opening = differentiable_optimum(layout, dated, accuracy)
    # That took the stationary values for constants. This is zero, with the slope that they add.
    orders = layout.flat(opening.orders)
    reached, _ = follow(layout, lax.stop_gradient(dated), orders, lambda *_: None)
    rest = _cost_after(layout, tables, accuracy, stationary, lax.stop_gradient(reached))
    rest -= lax.stop_gradient(rest)
    figures = {name: getattr(opening, name) + rest for name in ("cost", "lower", "upper")}
    return _joined(tables, stationary, opening._replace(**figures), len(arrival))


def _cost_after(
    layout: Layout, tables: Tables, accuracy: Accuracy, optimum: Optimum, mass: Array
) -> Float[Array, ""]:
    """Return what `envelope.stationary_cost` does, starting from a discounted `mass`."""
    held, weight = lax.stop_gradient(tables), mass.sum()
    visits = sweep.long_run(
        layout,
        held,
        as_matrix(layout, optimum.orders),
        jnp.maximum(1e-10, 64 * jnp.finfo(weight.dtype).eps),
        jnp.where(held.discount == 1, 0, accuracy.max_sweeps),
        start=mass / jnp.maximum(weight, jnp.finfo(weight.dtype).tiny),
    )
    each = envelope.one_cycle(layout, tables, optimum, jnp.nan_to_num(visits.shares))
    return weight * each / jnp.where(held.discount == 1, 1, 1 - held.discount)


def _joined(tables: Tables, stationary: Optimum, opening: Optimum, periods: int) -> Opened:
    """The average cost is the stationary one. A total is the opening's, with both errors."""
    xp = namespace((tables, stationary, opening))
    total = {
        "cost": opening.cost,
        "lower": opening.lower + (stationary.lower - stationary.cost),
        "upper": opening.upper + (stationary.upper - stationary.cost),
        "iterated": stationary.iterated & opening.iterated,
        "edge_errors": stationary.edge_errors + opening.edge_errors,
        "allowed_error": stationary.allowed_error + opening.allowed_error,
    }
    inside = xp.isfinite(total["upper"])
    total["converged"] = (
        total["iterated"] & inside & (total["edge_errors"].sum() <= total["allowed_error"])
    )
    average = {name: getattr(stationary, name) for name in total}
    chosen = jax.tree.map(lambda a, b: xp.where(tables.discount == 1, a, b), average, total)
    return Opened(stationary._replace(**jax.device_put(chosen)), opening.orders[:periods])
