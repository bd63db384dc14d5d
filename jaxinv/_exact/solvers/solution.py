"""The result of an exact solve: a table of orders that accepts any state, its cost and its reach.

The average cost does not depend on the initial transient, so the solver's own check of the grid's
edges leaves it out. But today's orders do. So `transient_edges` simulates the policy from the
initial state, on a fixed set of demand paths, for as long as the transient lasts.
"""

import math
import warnings
from typing import NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int, Integer, PyTree

from jaxinv._exact.grid import initial, speculation
from jaxinv._exact.grid import step as steps
from jaxinv._exact.grid.edges import HIGH, Box, order_ceiling
from jaxinv._exact.grid.states import Grid, Layout, layout_of
from jaxinv._exact.grid.tables import UNLIMITED, LeadTimeDemand, Tables, tabulate
from jaxinv._exact.methods.run import is_repeating
from jaxinv._exact.operators.deferred import assembled, expanding, held
from jaxinv._exact.operators.staged import StagedOrders
from jaxinv._model.performance import Performance
from jaxinv._model.problem import Problem, timeline_of, traces
from jaxinv._model.state import State
from jaxinv._model.targets import price_report
from jaxinv._runtime.arrays import Numeric, in_numpy, is_traced, namespace, running_sums, scan
from jaxinv._runtime.compiling import program
from jaxinv._runtime.devices import to_host
from jaxinv._runtime.display import Displayed, Report, Table, figure
from jaxinv._runtime.errors import InputError
from jaxinv_kernels import array_library

NOT_COVERED = (
    "The solved table does not reach this state, or the orders that it calls for, so better orders "
    "may exist. To be sure of them, solve again with this state as the problem's initial one."
)
_NO_SLOPE = (
    "The optimal orders change in jumps, so their derivative in the problem's numbers is zero. For "
    "orders with a useful one, give `solve` a temperature. If the policy is meant as a constant, "
    "pass it through jax.lax.stop_gradient."
)
_PATHS, _MOST_PERIODS = 128, 2000
# Each period's demands are these quantiles, shuffled, but the first and the last path keep theirs.
_QUANTILES = (np.arange(_PATHS) + 0.5) / _PATHS
_SHUFFLES = np.tile(np.arange(_PATHS, dtype="int32"), (61, 1))
_SHUFFLES[:, 1:-1] = np.random.default_rng(0).permuted(_SHUFFLES[:, 1:-1], axis=1)
_CRAMPED = (
    "The first orders may not be the best: on the way from the initial state the policy reaches "
    "the edge of the grid, and a wider one would be much dearer to solve. The average cost is not "
    "affected. With a discount such as 0.999, `solve` takes all the room that they need."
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
        steps = _steps_at(held(self, "table"), index, place + regime)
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


def _steps_at(
    table: Numeric | StagedOrders, index: tuple[Numeric, ...], phase: tuple[ArrayLike, ...] = ()
) -> Array:
    """Return the orders, in steps, in states of a table, each in its `phase`. It lists none."""
    xp = namespace((table, index, phase))
    if isinstance(table, StagedOrders):
        column = xp.ravel_multi_index(index[1:], table.layout.shape[1:], mode="clip")
        return table.at(index[0], column.astype(index[0].dtype))  # type: ignore[arg-type]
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


class Transient(NamedTuple):
    """Where the transient starts and how long it lasts, in steps and periods."""

    start: Int[Numeric, " axes"]
    periods: Int[Numeric, ""]
    """Zero if the solver's own check covers the transient."""
    ceiling: Float[Numeric, ""]
    """See `edges.order_ceiling`."""

    @classmethod
    def of(cls, problem: Problem, grid: Grid, opening: int = 0) -> "Transient":
        """Return the transient of `problem`, whose late orders take so many `opening` periods."""
        timeline, (position, due, late) = timeline_of(problem), initial.start_on(problem, grid)
        # All of the way down from above the grid looks the same.
        row, periods = min(round(float(position)) - grid.first, grid.shape[0]), 0
        if timeline.is_average and not initial.is_multichain(problem):
            mean = max(timeline.mean(problem.demand.expected()) / grid.step, 0.01)
            settling = (abs(row + grid.first + due.sum()) + late.sum()) / mean
            periods = opening + min(math.ceil(settling) + 2 * len(grid.shape), _MOST_PERIODS)
        index = np.clip([row, *due], -(2**30), 2**30).astype("int32")
        return cls(index, np.array(periods, "int32"), np.array(order_ceiling(problem, grid.step)))


def transient_edges(
    problem: Problem, policy: TablePolicy, tables: Tables | None = None
) -> list[int]:
    """Return the codes of the edges that constrain `policy` and that the cost does not feel."""
    grid, late = policy.grid, initial.start_on(problem, policy.grid).late
    transient = Transient.of(problem, grid, initial.opening_length(policy.late, grid))
    if not (periods := int(transient.periods)):
        return []
    if len(late) and policy.late is None:
        return [HIGH]
    layout, box = layout_of(problem, grid), Box.of(grid, problem.lead_times)
    tables = tables or tabulate(LeadTimeDemand(problem, grid), layout)
    orders, check = (held(policy, "table"), policy.opening), _compiled_check
    if _on_host(orders) and not is_repeating():
        orders, check = jax.tree.map(np.asarray, orders), touched_edges
        tables, transient = in_numpy((tables, transient))
    else:
        periods = shared_length(periods)
    found = check(layout, box, tables, transient, initial.arrivals(late, grid, periods), *orders)
    return np.flatnonzero(to_host(found)).tolist()


def shared_length(periods: int) -> int:
    """Round the periods of a compiled check up, so that similar problems share its program."""
    return max(1 << (periods - 1).bit_length(), 8)


def _on_host(tree: PyTree) -> bool:
    """Whether NumPy can read every array where it lies."""
    placed = [leaf for leaf in jax.tree.leaves(tree) if isinstance(leaf, jax.Array)]
    on_cpu = jax.default_backend() == "cpu"
    return all(on_cpu and len(array.sharding.device_set) == 1 for array in placed)


def touched_edges(
    layout: Layout,
    box: Box,
    tables: Tables,
    transient: Transient,
    arrival: Int[Numeric, " periods"],
    table: PyTree,
    opening: Integer[Array, "opening *regimes_orders_and_shape"] | None = None,
) -> Bool[Array, " edges"]:
    """Return, by edge code, whether a wider grid might change an order on any path.

    `arrival` has the late orders of each period, for at least as many as the transient lasts.
    """
    xp, regimes = array_library(tables.discount), math.prod(tables.regime_shape)
    last, shuffles = np.array(layout.shape, "int32")[:, None] - 1, xp.asarray(_SHUFFLES)
    quantiles = xp.asarray(_QUANTILES, tables.discount.dtype)

    def drawn(odds: Float[Array, "rows outcomes"], levels: Float[Array, "*rows paths"]) -> Array:
        passed = xp.asarray(running_sums(odds[:, :-1]))
        return (passed[:, None] < levels[..., None]).sum(-1, dtype="int32")

    odds = tables.stage.demand
    demand = drawn(odds.reshape(-1, odds.shape[-1]), quantiles[None])

    def one_period(carry: tuple[Array, Array], inputs: tuple[Array, Array]) -> PyTree:
        (index, regime), (period, arriving) = carry, inputs
        place, cell = period % tables.cycle_length, tuple(xp.minimum(xp.maximum(index, 0), last))
        by_regime, phase = (regime,) * len(tables.regime_shape), place * regimes + regime
        orders = _steps_at(
            table, cell, (place + 0 * regime,) * len(tables.period_shape) + by_regime
        )
        if opening is not None:
            early = xp.minimum(period, len(opening) - 1) + 0 * regime
            orders = xp.where(
                period < len(opening), _steps_at(opening, cell, (early, *by_regime)), orders
            )
        orders = delivered = orders.astype("int32")
        if tables.delivery is not None and not layout.landings:
            luck = quantiles[shuffles[(period + 1) % len(shuffles)], None]
            amounts = drawn(tables.delivery[orders[layout.unreliable]], luck)[:, 0]
            delivered = xp.where(
                xp.arange(len(orders))[:, None] == layout.unreliable, amounts[None], orders
            )
        row, *later = box.successor(index, delivered)
        # What an order causes beyond the top goes uncharged.
        overflows = (row + arriving > last[0, 0]) & (index[0] <= last[0, 0])
        row = row - demand[phase, shuffles[period % len(shuffles)]]
        row = (xp.maximum(row, 0) if layout.lost_sales else row) + arriving
        if tables.transitions is not None:
            # No path keeps its luck here, or it would stay in one regime.
            turned = (xp.arange(_PATHS, dtype="int32") - period - 1) % _PATHS
            luck = quantiles[shuffles[(period + 2) % len(shuffles), turned], None]
            regime = drawn(tables.transitions[regime], luck)[:, 0]
        return (xp.array([row, *later]), regime), (index, orders, phase, overflows)

    first = 0 if tables.first_regime is None else tables.first_regime.argmax()
    start = xp.tile(transient.start[:, None], (1, _PATHS)), xp.full(_PATHS, first, "int32")
    periods = xp.arange(len(arrival), dtype="int32")
    index, orders, phase, overflows = scan(one_period, start, (periods, arrival))[1]

    capacity = tables.stage.capacity.reshape(-1, orders.shape[1]).T.astype(quantiles.dtype)
    capacity = xp.minimum(xp.where(capacity < UNLIMITED, capacity, np.inf), transient.ceiling)
    index, orders = (a.swapaxes(0, 1).astype(capacity.dtype) for a in (index, orders))
    doubts, counts = (
        box.doubts(capacity[:, phase], index, orders),
        periods[:, None] < transient.periods,
    )
    buys = ((orders[: len(box.axes)] > 0).any(0) & counts).any()
    doubts[HIGH] |= overflows & buys
    return xp.array([False, *((where & counts).any() for where in doubts.values())])


_compiled_check = program(touched_edges, static_argnums=(0, 1))


@expanding("value")
class Solution(Displayed, eqx.Module):
    """The optimal policy of a problem, with its cost.

    Attributes:
        problem: The problem that was solved.
        cost: The long-run average cost, or the expected total from the initial state.
        bounds: A lower and an upper bound on that cost. With targets the lower one holds for every
            policy that meets them, even a randomised one, and the upper one is `cost`.
        converged: Whether the iteration reached its tolerance on a grid that was wide enough.
            It can only be false under a JAX transformation; otherwise `solve` raises.
        sweeps: The number of Bellman steps taken on the final grid, a whole cycle counting as one.
        value: The cost to go from each state of `grid`, leaving out the holding and shortage cost
            of the periods that no new order can reach. With a horizon its first axis runs over
            the periods 0 to `horizon`, and with a cycle over its periods; then comes that of any
            regimes. For the average cost it is relative to the best state.
            Without a horizon it leaves out any open order that the grid has no axis for. With
            targets it is that of the last priced problem.
        policy: A callable from a `State` to the optimal orders.
        grid: The states that were used.
        prices: The Lagrange multiplier of each target, by its path, such as "service.fill_rate";
            None without targets. At these prices a buyer without targets would do the same. For
            `fill_rate` it is a cost per unit not met from stock, and for `in_stock` per period that
            ends short. For `minimum_share` it is a discount on each unit, against the other
            suppliers, and for `minimum_frequency` on each order. A target that would be met anyway
            has the price 0.
        performance: With targets, what `evaluate` says of the policy; otherwise None.
    """

    problem: Problem
    cost: Float[Array, ""]
    bounds: tuple[Float[Array, ""], Float[Array, ""]]
    converged: Bool[Array, ""]
    sweeps: Int[Array, ""]
    value: Float[Array, "..."]
    policy: TablePolicy
    grid: Grid = eqx.field(static=True)
    prices: dict[str, Numeric] | None = None
    performance: Performance | None = None

    @property
    def notes(self) -> tuple[str, ...]:
        """What, if anything, makes the cost an approximation or the first orders doubtful."""
        cramped = (_CRAMPED,) * (not self.covers_start)
        return steps.notes(self.problem, self.step) + cramped

    @property
    def covers_start(self) -> bool:
        """Whether the grid holds the initial transient, and so the best first orders.

        It can only be false for the average cost, which does not depend on them.
        """
        with jax.core.eval_context():
            return not transient_edges(self.problem, self.policy)

    @property
    def step(self) -> float:
        """The quantity of which all states and orders on the grid are multiples."""
        return self.grid.step

    @property
    def exact(self) -> bool:
        """Whether the step loses nothing, so that the bounds hold for the problem as given."""
        return steps.is_exact(self.problem, self.step)

    def _report(self) -> Report:
        lower, upper = self.bounds
        rows = [
            ("Optimal cost" if self.prices is None else "Cost", figure(self.cost, 7)),
            ("Bounds", f"{figure(lower, 9)} to {figure(upper, 9)}"),
            ("Grid", f"{self.grid.states:,} states, step {self.step:g}"),
        ]
        if (converged := figure(self.converged)) != "1":
            rows.append(("Converged", converged))
        # Notes are worked out from the problem's numbers, so they need one concrete problem.
        single = isinstance(self.cost, Numeric) and self.cost.ndim == 0 and not is_traced(self)
        met = self.performance._target_report() if single and self.performance else ()
        return [Table(rows), *met, *price_report(self.prices), *(self.notes if single else ())]
