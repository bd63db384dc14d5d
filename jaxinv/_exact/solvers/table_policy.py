"""The optimal policy: a table of orders that accepts any state."""

import warnings
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Integer

from jaxinv._exact.grid import initial, speculation
from jaxinv._exact.grid.edges import Box, order_ceiling
from jaxinv._exact.grid.states import Grid
from jaxinv._exact.operators.deferred import assembled, expanding, held
from jaxinv._exact.operators.staged import StagedOrders
from jaxinv._model.problem import Problem, check_problem, traces
from jaxinv._model.state import State
from jaxinv._runtime.arrays import Numeric, is_traced, namespace
from jaxinv._runtime.compiling import program
from jaxinv._runtime.errors import InputError

NOT_COVERED = (
    "The solved table does not reach this state, or the orders that it calls for, so better orders "
    "may exist. To be sure of them, solve again with this state as the problem's initial one."
)
_NO_SLOPE = (
    "The optimal orders change in jumps, so their derivative in the problem's numbers is zero. For "
    "orders with a useful one, give `solve` a temperature. If the policy is meant as a constant, "
    "pass it through jax.lax.stop_gradient."
)


@expanding("table")
class TablePolicy(eqx.Module):
    """Orders looked up at the nearest state of a grid.

    Whatever separates the real state from that one is made up by the fastest supplier that is
    ordering anyway, so an order-up-to level holds between grid points and beyond the edges. Where
    that may not be optimal a call warns. Under `jit` or `vmap` it cannot: ask `covers`.

    Attributes:
        table: The orders in steps, by period (with a horizon or a cycle), regime (if there are
            any), order and state.
        late: In steps, by the period in which they are due: the problem's open orders that no axis
            holds, if any. The tables allow for them, so they are taken out of the state.
        opening: Without a horizon, the tables of the periods until the last of those is near.
        speculative: Whether the prices can make it pay to buy, however much stock there is.
        ceiling: In steps, an order that is known never to be worth exceeding, if there is one.
        regimes: The names of the table's regimes. Without any, it orders alike in all.
        cycle: After how many periods the table repeats, if it does.
        optimum: The cost of a traced solve, by which a derivative of the orders is noticed.
    """

    table: Integer[Array, "..."]
    grid: Grid = eqx.field(static=True)
    late: Float[Numeric, " periods"] | None = None
    opening: Integer[Array, "opening orders *shape"] | None = None
    speculative: bool = eqx.field(static=True, default=False)
    ceiling: Float[Numeric, ""] | None = None
    regimes: tuple[str, ...] = eqx.field(static=True, default=())
    cycle: int | None = eqx.field(static=True, default=None)
    optimum: Float[Array, ""] | None = None

    @classmethod
    def of(
        cls,
        problem: Problem,
        grid: Grid,
        table: Array,
        opening: Array | None = None,
        optimum: Array | None = None,
    ) -> Self:
        """Return the policy of `problem` that has these tables."""
        check_problem(problem)
        dated = problem.horizon is not None
        late = initial.late_orders(problem, grid) if dated or opening is not None else None
        speculative = not traces(problem) and speculation.volumes(problem).resold > 0
        ceiling = order_ceiling(problem, grid.step)
        return assembled(
            cls,
            table=table,
            grid=grid,
            late=late,
            opening=opening,
            speculative=speculative,
            ceiling=np.asarray(ceiling) if ceiling < np.inf else None,
            regimes=() if problem.regimes is None else problem.regimes.names,
            cycle=problem.cycle,
            optimum=optimum,
        )

    @property
    def orders(self) -> Float[Array, "..."]:
        """The table in the problem's units."""
        return self.table * float(self.grid.step)

    def __call__(self, state: State) -> Float[Array, " orders"]:
        """Return the quantity to order from each supplier, then the quantity to salvage."""
        orders, covered = self._decide(state)
        if is_traced(self.optimum):
            orders = orders + _without_slope(self.optimum).astype(orders.dtype)
        if not is_traced(covered) and not covered:
            warnings.warn(NOT_COVERED, stacklevel=2)
        return orders

    def covers(self, state: State) -> Bool[Array, ""]:
        """Return whether the orders in `state` are free of the grid's limits. It can be traced.

        They are not if an order reaches the end of the grid, if the state lies beyond it where
        another trade might start, or if the orders due after the longest lead time are not the
        problem's own.
        """
        return self._decide(state)[1]

    @program
    def _decide(self, state: State) -> tuple[Float[Array, " orders"], Bool[Array, ""]]:
        grid = self.grid
        place, shows_late, foreseen = self._place(state)
        nearest = jnp.round(place)
        index = jnp.clip(nearest, 0, np.array(grid.shape, nearest.dtype) - 1)
        steps = self._entry(state, tuple(index.astype("int32")), shows_late)
        steps = steps.astype(place.dtype)
        capacities = state.capacities / grid.step
        if self.ceiling is not None:
            capacities = jnp.minimum(capacities, self.ceiling)
        doubts = list(Box.of(grid, state.lead_times).doubts(capacities, nearest, steps).values())
        doubts.append(self.speculative & (nearest.sum() >= grid.shape[0] - 1))
        # Rounding noise in the state must not turn into an order.
        missing = jnp.where(jnp.abs(index - place) < 1e-4, 0, index - place)
        orders = made_up(state, steps * grid.step, missing * grid.step, grid.step)
        return orders, foreseen & ~jnp.stack(doubts).any()

    def _place(self, state: State) -> tuple[Float[Array, " axes"], Array, Array]:
        """Return the state in the grid's indices, and two answers about its late orders.

        They are whether it shows those in `late`, and whether the tables allow for all it shows.
        """
        grid, dated = self.grid, self._dated
        first = int(not grid.due) if grid.within is None else grid.within + 1
        length = max(
            len(state.pipeline), grid.last_due + 1, len(self.late) if self.late is not None else 0
        )
        due = jnp.pad(jnp.asarray(state.pipeline) / grid.step, (0, length - len(state.pipeline)))
        near = (state.inventory if not first else state.position(first - 1)) / grid.step
        shows_late = jnp.array(False)
        if self.late is not None:
            known = initial.due_in(
                jnp.asarray(self.late), state.period + jnp.arange(length, dtype="int32")
            )
            known = jnp.where(np.arange(length) >= first, known, 0)
            # Rounding to the grid moves less than a step from one date to another.
            shows_late = jnp.all((known == 0) | (due > known - 1 + 1e-3))
            known = jnp.where(shows_late, known, 0)
            due -= known
            if not first:  # It joined axis 0 as its period began.
                near += known[0]
        place = jnp.append(near - grid.first, due[first : grid.last_due + 1])
        others = jnp.abs(due[grid.last_due + 1 :].sum()) > 1 - 1e-3
        return place, shows_late, ~others & (shows_late | (self.late is None or not dated))

    def _regime(self, state: State) -> tuple[Array, ...]:
        """Return the state's index on the axis of the regimes, if there is one."""
        if not self.regimes:
            return ()
        if state.regime is None or not set(state.regimes) <= set(self.regimes):
            raise InputError(
                f"policy was solved for the regimes {list(self.regimes)}, but the state has "
                f"{list(state.regimes) or 'none'}. Make it with `State.of` from such a problem."
            )
        return (jnp.array([self.regimes.index(name) for name in state.regimes])[state.regime],)

    def _entry(self, state: State, index: tuple[Array, ...], shows_late: Array) -> Array:
        """Return the orders, in steps, in one state of the grid."""
        period, regime = state.period, self._regime(state)
        cell = (*regime, slice(None), *index)

        def in_period(tables: Array) -> Array:
            return jnp.asarray(tables)[(jnp.minimum(period, len(tables) - 1), *cell)]

        if self._dated:
            return in_period(self.table)
        place = () if self.cycle is None else (period % self.cycle,)
        steps = steps_at(held(self, "table"), index, place + regime)
        if self.opening is None:
            return steps
        return jnp.where(shows_late & (period < len(self.opening)), in_period(self.opening), steps)

    @property
    def _dated(self) -> bool:
        undated = len(self.grid.shape) + 1 + bool(self.regimes)
        return self.cycle is None and getattr(held(self, "table"), "ndim", 0) > undated

    def __repr__(self) -> str:
        return f"TablePolicy({self.grid!r})"


@jax.custom_jvp
def _without_slope(optimum: Array) -> Array:
    """Return zero, and warn if the solve behind `optimum` is being differentiated."""
    return jnp.zeros_like(optimum)


@_without_slope.defjvp
def _warn_of_no_slope(primals: tuple[Array], tangents: tuple[Array]) -> tuple[Array, Array]:
    warnings.warn(_NO_SLOPE, stacklevel=2)
    return jnp.zeros_like(primals[0]), jnp.zeros_like(primals[0])


def steps_at(
    table: Numeric | StagedOrders, index: tuple[Numeric, ...], phase: tuple[ArrayLike, ...] = ()
) -> Array:
    """Return the orders, in steps, in states of a table, each in its `phase`. It lists none."""
    xp = namespace((table, index, phase))
    if isinstance(table, StagedOrders):
        column = xp.ravel_multi_index(index[1:], table.layout.shape[1:], mode="clip")
        return table.at(index[0], column.astype(index[0].dtype))
    steps = xp.asarray(table)[*phase, :, *index]
    return xp.moveaxis(steps, -1, 0) if phase else steps


def made_up(state: State, orders: Array, missing: Array, step: float) -> Float[Array, " orders"]:
    """Return `orders`, adjusted for what is `missing` on each axis from the state they are for."""
    suppliers, owed = len(state.lead_times), missing[0]
    by_speed = sorted(range(suppliers), key=state.lead_times.__getitem__)
    adjusted = {}
    for k in [*range(suppliers, len(orders)), *by_speed]:
        sign = 1 if k < suppliers else -1
        if k == by_speed[-1]:
            owed += missing[1:].sum()
        free = (orders[k] > 0) & (orders[k] + step / 2 < state.capacities[k])
        if not state._terms_of(k).plain:
            # A little less could miss a price break, and a little more start a container.
            free &= jnp.abs(missing).max() > step / 2
        adjusted[k] = state._allowed(k, orders[k] + jnp.where(free, sign * owed, 0))
        owed -= sign * (adjusted[k] - orders[k])
    return jnp.stack([adjusted[k] for k in range(len(orders))])
