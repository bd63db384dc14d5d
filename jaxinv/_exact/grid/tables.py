"""A problem's numbers on a grid: all that the compiled solver gets to see.

Demand kinds and cost functions end here, so they never cause a compilation.
"""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, Float, Int

from jaxinv._exact.grid.initial import arrivals, excursion, late_orders, start_on, still_due
from jaxinv._exact.grid.states import Grid, Layout, unreliable_supplier
from jaxinv._model.delivery import delivery_on_grid, dependable
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.parts import LeadTime
from jaxinv._model.problem import Problem, namespace_of, terms_of, timeline_of
from jaxinv._model.timeline import stopping_costs
from jaxinv._runtime.arrays import Numeric, aligned, as_floats, at_period, namespace, tail_sums

# Maps (end-of-period inventory, period) to a tuple of quantities of the same shape.
Measure = Callable[[Numeric, ArrayLike], tuple[Numeric, ...]]

# Past this many multiplications a convolution on the host goes through the FFT.
_DIRECT_WORK = 3e7
# Demand tables are padded to a multiple of this, so that similar problems share a program.
_WIDTH_UNIT = 64
UNLIMITED = 2**30
"""The capacity, in steps, of a trade that has none."""


class Lumped(NamedTuple):
    """A distribution on 0, 1, … steps whose far tail is lumped onto its last point."""

    probabilities: Float[Numeric, "*phases points"]
    excess: Float[Numeric, "*phases"]
    """The part of the mean, in steps, that lumping removed."""


class LeadTimeDemand:
    """Demand on a grid, and what it does to the inventory over the shortest lead time.

    Arrays are NumPy for a concrete problem and JAX for a traced one. They have the leading axes
    of the phases only where they vary by phase.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid, self.timeline = problem, grid, timeline_of(problem)
        self.lead, xp = grid.within or 0, namespace_of(problem)
        probabilities = xp.asarray(problem.demand.on_grid(grid.step, grid.demand_points))
        mean = problem.demand.expected() / grid.step
        points = np.arange(grid.demand_points, dtype=float)
        excess = mean - xp.multiply(*aligned(probabilities, points)).sum(-1)
        noise = 64 * np.finfo(probabilities.dtype).eps * mean
        excess, by_phase = xp.where(excess > noise, excess, 0.0), self.timeline.by_phase
        self.demand = own = Lumped(by_phase(probabilities, 1), by_phase(excess))
        # Costs by regime are charged in the last one of the lead time, so then the totals are
        # split by that regime, along one more axis.
        self._split = problem.regimes is not None and self.costs_vary
        # Entry j is the demand of j + 1 periods in a row.
        self.totals = [own]
        if self._split:
            shape = self.timeline.shape
            rows = xp.broadcast_to(own.probabilities, (*shape, grid.demand_points))
            own = Lumped(rows[..., None, :], xp.broadcast_to(own.excess, shape)[..., None])
            same = np.broadcast_to(np.eye(shape[-1]), shape + shape[-1:])
            self.totals = [Lumped(own.probabilities * same[..., None], own.excess * same)]
        for _ in range(self.lead):
            rest = self.totals[-1]
            if rest.probabilities.ndim > 1:
                rest = Lumped(*map(self.timeline.following, rest))
            odds = rest.probabilities.sum(-1) if self._split else 1
            summed = convolve(rest.probabilities, own.probabilities)
            self.totals.append(Lumped(summed, rest.excess + odds * own.excess))

    @property
    def weight(self) -> Float[Numeric, "*phases"]:
        """What one unit of cost at the end of the lead time counts for in each phase."""
        return self.problem.discount**self.lead * self.timeline.reaches(self.lead).astype(float)

    def after_lead(self, measure: Measure, varies: bool, earlier: int = 0) -> list[Numeric]:
        """Return each quantity's mean at the end of the lead time, for each point of axis 0.

        `varies` says whether `measure` depends on the period. With `earlier=1`, the last period's
        demand is left out.
        """
        total, xp = self._total(self.lead - earlier), namespace_of(self.problem)
        width = total.probabilities.shape[-1]
        inventory = (
            self.grid.first + np.arange(-width, self.grid.shape[0], dtype=float)
        ) * self.grid.step
        period = self.timeline.periods(self.lead)[..., None] if varies else 0
        split = self._split and earlier <= self.lead
        if split and varies:
            period = np.expand_dims(period, -3)
        means = []
        for value in measure(xp.asarray(inventory), period):
            value, excess = aligned(xp.asarray(value, float), total.excess[..., None])
            lumped = excess * (value[..., :1] - value[..., 1:2])
            mean = convolve(value[..., 1:], total.probabilities, valid=True) + lumped
            means.append(mean.sum(-2) if split else mean)
        return means

    def before_lead(self, measure: Measure, earlier: int = 0) -> Numeric:
        """Return each quantity's discounted total over the periods that no order reaches."""
        initial, discount = self.problem.initial, self.problem.discount
        xp = namespace_of(self.problem)
        result = xp.zeros(len(measure(xp.zeros(1), 0)))
        for period in range(int(min(self.lead, self.timeline.length))):
            probabilities, excess = self._total(period - earlier)
            if probabilities.ndim > 1:
                probabilities, excess = (self.timeline.at(a, 0) for a in (probabilities, excess))
            supply = initial.inventory + initial.pipeline[: period + 1].sum()
            # One row, or one for each regime that the period may be in.
            probabilities, excess = xp.atleast_2d(probabilities), xp.reshape(excess, (1, -1))
            rows, points = probabilities.shape
            inventory = xp.tile(supply - np.arange(points + 1) * self.grid.step, (rows, 1))
            phase = self.timeline.phase(period, np.arange(rows)[:, None])
            values = xp.stack([xp.asarray(v, float) for v in measure(inventory, phase)])
            lumped = excess * (values[..., -1] - values[..., -2])
            means = (values[..., :-1] * probabilities[None]).sum(-1) + lumped
            result = result + discount**period * means.sum(1)
        return result

    def costs(self, inventory: Numeric, period: ArrayLike) -> tuple[Numeric, ...]:
        """The `Measure` of holding and shortage cost."""
        xp = namespace_of(self.problem)
        left, short = xp.maximum(inventory, 0.0), xp.maximum(-inventory, 0.0)
        return tuple(self.problem.period_costs(left, short, period))

    @property
    def costs_vary(self) -> bool:
        """Whether holding or shortage cost depends on the period."""
        costs = self.problem.holding_cost, self.problem.shortage_cost
        return any(not callable(cost) and np.ndim(cost) > 0 for cost in costs)

    def _total(self, ahead: int) -> Lumped:
        return self.totals[ahead] if ahead >= 0 else Lumped(np.ones(1), np.zeros(()))


def convolve(a: Numeric, b: Numeric, valid: bool = False) -> Numeric:
    """Convolve along the last axis; `valid` keeps only the entries where all of `b` meets `a`."""
    xp = namespace((a, b))
    mode, signature = "valid" if valid else "full", "(n),(m)->(k)"
    if xp is not np:
        return xp.vectorize(
            lambda a, b: xp.convolve(a, b, mode, precision="highest"), signature=signature
        )(*aligned(a, b))
    if a.ndim == b.ndim == 1 and a.size * b.size <= _DIRECT_WORK:
        return np.convolve(a, b, mode)
    n, m = a.shape[-1], b.shape[-1]
    length = 1 << (n + m - 2).bit_length()
    full = np.fft.irfft(np.fft.rfft(a, length) * np.fft.rfft(b, length), length)
    return full[..., m - 1 : n] if valid else np.maximum(full[..., : n + m - 1], 0.0)


class Stage(NamedTuple):
    """One period's numbers, in steps. In `Tables` each is an array by phase."""

    unit_cost: Float[Array, " orders"]
    fixed_cost: Float[Array, " orders"]
    capacity: Int[Array, " orders"]
    demand: Float[Array, " width"]
    inventory_cost: Float[Array, " n"]
    """Expected holding and shortage cost, by the position that the prompt orders reach."""
    shortfall: Float[Array, " n"]
    """How far demand is expected to carry each point of axis 0 below the grid."""
    shortfall_cost: Float[Array, ""]
    """What the next period is charged for each such step."""
    linear_slope: Float[Array, ""]
    """Where the value falls this fast at the low edge, charging by the step is exact."""
    arrival: Int[Array, ""] | None = None
    """The steps of a known open order that join axis 0 between this period and the next."""
    clauses: tuple[OrderTerms | None, ...] | None = None
    """The whole terms of each order whose terms are not plain, if any are not."""

    def terms(self, order: int | slice = slice(None)) -> OrderTerms:
        """Return the terms of one order, or the plain part of those of all."""
        if self.clauses and isinstance(order, int) and (terms := self.clauses[order]):
            return terms
        return OrderTerms(
            self.unit_cost[..., order], self.fixed_cost[..., order], self.capacity[..., order]
        )


class Tables(NamedTuple):
    """The stages, and how the problem starts and ends."""

    stage: Stage
    discount: Float[Array, ""]
    start: Int[Array, " axes"]
    start_fraction: Float[Array, ""]
    """How far the initial state lies from `start` towards the next point of axis 0."""
    unavoidable: Float[Array, ""]
    """The cost of the first periods, which no order can reach."""
    unseen_demand: Float[Array, ""]
    """The most demand, in steps, that the grid's demand points miss in a way that matters."""
    terminal: Float[Array, " positions"] | Float[Array, "*regimes n columns"] | None
    """The terminal cost, by the sum of a state's indices or for each state."""
    excursion: Float[Array, "n later"] | None
    """Nonzero where the continuation has no bearing on the average cost; see `initial`."""
    delivery: Float[Array, "sizes outcomes"] | None
    """For each size of an unreliable order, the probability of each delivery or lead time."""
    transitions: Float[Array, "regimes regimes"] | None = None
    first_regime: Float[Array, " regimes"] | None = None
    """1 for the initial regime and 0 for the others."""

    @property
    def phase_shape(self) -> tuple[int, ...]:
        """The leading axes of the stage."""
        return self.stage.shortfall_cost.shape

    @property
    def regime_shape(self) -> tuple[int, ...]:
        """The axis of the regimes, if there are any."""
        return () if self.transitions is None else self.transitions.shape[:1]

    @property
    def period_shape(self) -> tuple[int, ...]:
        """The axis of the periods, if the stage has one."""
        return self.phase_shape if self.transitions is None else self.phase_shape[:-1]

    @property
    def cycle_length(self) -> int:
        """The periods that one sweep covers: those of a cycle, and otherwise 1."""
        return math.prod(self.period_shape) if self.terminal is None else 1

    @property
    def swept_phases(self) -> int:
        """The phases that one sweep covers."""
        return self.cycle_length * math.prod(self.regime_shape)

    @property
    def cycle_discount(self) -> Float[Array, ""]:
        """The discount over a cycle."""
        return self.discount if self.cycle_length == 1 else self.discount**self.cycle_length


def tabulate(lead_demand: LeadTimeDemand, layout: Layout) -> Tables:
    """Return the tables of the problem behind `lead_demand`."""
    problem, grid, timeline = lead_demand.problem, lead_demand.grid, lead_demand.timeline
    n, xp = grid.shape[0], namespace_of(problem)

    def by_phase(array: ArrayLike, *shape: int) -> Array:
        return xp.broadcast_to(array, timeline.shape + shape)

    terms = [
        jax.tree.map(timeline.by_phase, each.in_steps(grid.step)) for each in terms_of(problem)
    ]
    unit_cost, fixed_cost, capacity, lowest_price = (
        xp.stack([by_phase(getattr(each, name)) for each in terms], axis=-1)
        for name in ("unit_cost", "fixed_cost", "capacity", "lowest_price")
    )
    clauses = tuple(
        known and jax.tree.map(by_phase, as_floats(known.checked(each, max(grid.shape))))
        for known, each in zip(layout.clauses, terms, strict=False)
    )
    # The cost of a warehouse's echelon depends on its inventory before the period's demand.
    earlier = int(getattr(problem.holding_cost, "precedes_demand", False))
    costs = lead_demand.after_lead(lead_demand.costs, lead_demand.costs_vary, earlier)
    weight, holding, shortage = aligned(xp.asarray(lead_demand.weight)[..., None], *costs)
    demand, shortfall = _demand_on_axis(lead_demand, n)
    shortfall_cost, linear_slope = _low_edge(lead_demand, layout, lowest_price, capacity)
    arrival = None
    if timeline.ends and (late := late_orders(problem, grid)) is not None:
        arrival = _in_each_regime(arrivals(late, grid, timeline.span(0)), timeline.regime_shape)
    stage = Stage(
        unit_cost=unit_cost,
        fixed_cost=fixed_cost,
        capacity=xp.minimum(capacity, UNLIMITED).astype("int32"),
        demand=by_phase(demand, demand.shape[-1]),
        inventory_cost=by_phase(weight * (holding + shortage), n),
        shortfall=by_phase(shortfall, n),
        shortfall_cost=shortfall_cost,
        linear_slope=linear_slope,
        arrival=arrival,
        clauses=clauses or None,
    )
    start, start_fraction = _start(problem, grid)
    tail_is_cut = (grid.demand_points <= n) | (grid.demand_points <= grid.first + n)
    deliveries = _deliveries(problem, grid)
    outside = excursion(problem, grid, layout.continuation_shape)
    transitions = first_regime = None
    if timeline.regime_shape:
        transitions = xp.asarray(timeline.transitions)
        first_regime = xp.asarray(np.arange(len(transitions)) == timeline.first_regime, float)
    return Tables(
        stage=stage,
        discount=xp.asarray(problem.discount),
        start=start,
        start_fraction=start_fraction,
        unavoidable=xp.asarray(lead_demand.before_lead(lead_demand.costs).sum()),
        unseen_demand=xp.where(tail_is_cut, lead_demand.demand.excess.max(), 0.0),
        terminal=xp.asarray(_terminal(problem, grid)) if timeline.ends else None,
        excursion=None if outside is None else xp.asarray(outside).reshape(n, -1),
        delivery=None if deliveries is None else xp.asarray(deliveries),
        transitions=transitions,
        first_regime=first_regime,
    )


def opening_tables(
    tables: Tables, arrival: Int[Numeric, " periods"], then: Float[Numeric, "*regimes n columns"]
) -> Tables:
    """Return tables whose horizon is the whole cycles that hold `arrival`, ending in `then`."""
    xp, cycles = namespace((tables, arrival, then)), -(-len(arrival) // tables.cycle_length)

    def repeated(array: Array) -> Array:
        rest = array.shape[len(tables.period_shape) :]
        return xp.broadcast_to(array, (cycles, *array.shape)).reshape(-1, *rest)

    arrival = _in_each_regime(
        xp.pad(arrival, (0, -len(arrival) % tables.cycle_length)), tables.regime_shape
    )
    stage = jax.tree.map(repeated, tables.stage)._replace(arrival=arrival)
    return tables._replace(stage=stage, terminal=xp.asarray(then), excursion=None)


def _in_each_regime(by_period: Numeric, regime_shape: tuple[int, ...]) -> Array:
    return by_period.repeat(math.prod(regime_shape)).reshape(-1, *regime_shape)


def _start(problem: Problem, grid: Grid) -> tuple[Array, Array]:
    xp = namespace(problem)
    position, later, _ = start_on(problem, grid)
    position = position - grid.first
    index = xp.floor(position + 1e-4)
    return xp.concatenate([index[None], later]).astype("int32"), xp.asarray(position - index)


def _deliveries(problem: Problem, grid: Grid) -> Float[Numeric, "sizes outcomes"] | None:
    """Return `Tables.delivery`."""
    if (k := unreliable_supplier(problem)) is None:
        return None
    if (lead_time := LeadTime.of(problem.suppliers[k].lead_time)).random:
        return np.tile(lead_time.probabilities, (grid.order_points, 1))
    return delivery_on_grid(problem.suppliers[k], grid.step, grid.order_points, grid.shape[0])


def _demand_on_axis(lead_demand: LeadTimeDemand, n: int) -> tuple[Array, Array]:
    """Return the probabilities of each drop along axis 0, and `Stage.shortfall`."""
    xp, (probabilities, excess) = namespace_of(lead_demand.problem), lead_demand.demand
    points = probabilities.shape[-1]
    padded, at_least, beyond = demand_tails(probabilities, n)
    shortfall = beyond + excess[..., None]
    width = n if n <= 2 * _WIDTH_UNIT else min(-(-points // _WIDTH_UNIT) * _WIDTH_UNIT, n)
    demand = xp.concatenate([padded[..., : width - 1], at_least[..., width - 1 : width]], axis=-1)
    return demand, shortfall * float(not lead_demand.problem.lost_sales)


def demand_tails(probabilities: Numeric, n: int) -> tuple[Array, Array, Array]:
    """Return P(D = k) and P(D >= k) up to at least k = n, and E(D - k)+ for k below n."""
    xp, points = namespace(probabilities), probabilities.shape[-1]
    padding = [(0, 0)] * (probabilities.ndim - 1) + [(0, max(n + 1 - points, 0))]
    at_least = tail_sums(probabilities)
    padded = [xp.pad(a, padding) for a in (probabilities, at_least, tail_sums(at_least))]
    return padded[0], padded[1], padded[2][..., 1 : n + 1]


def _low_edge(
    lead_demand: LeadTimeDemand, layout: Layout, unit_cost: Array, capacity: Array
) -> tuple[Array, Array]:
    """Return `Stage.shortfall_cost` and `Stage.linear_slope`.

    Deep in backlog, one more unit is either bought from an unlimited supplier or left to wait, so
    the value is linear there. Its slope is known, which lets the grid end early even when demand
    has a heavy tail. The charge is never above that slope, so a policy that leans on the edge
    shows itself instead of avoiding it.
    """
    problem, grid, timeline = lead_demand.problem, lead_demand.grid, lead_demand.timeline
    discount, never, xp = problem.discount, 1e25, namespace_of(problem)
    period, in_full = timeline.periods(lead_demand.lead), dependable(problem)
    # An order with clauses is not sure to cost the same for each unit more.
    in_full = in_full & [terms.plain for terms in terms_of(problem)[: len(in_full)]]
    if callable(problem.shortage_cost):
        deep = max(-grid.low, 0.0) + np.array([0.0, grid.step])
        costs = problem.period_costs(xp.zeros(2), xp.asarray(deep), 0)[1]
        shortage = costs[1] - costs[0]
    elif timeline.regime_shape:
        shortage = timeline.by_phase(problem.shortage_cost) * grid.step * xp.ones(period.shape)
        for _ in range(lead_demand.lead):
            shortage = timeline.following(shortage)
    else:
        shortage = at_period(problem.shortage_cost, period) * grid.step
    waiting = lead_demand.weight * shortage * xp.ones(period.shape)

    prices, unlimited = unit_cost[..., : len(in_full)], xp.isinf(capacity[..., : len(in_full)])
    if timeline.switches:  # An outage is waited out.
        prices = xp.where(capacity[..., : len(in_full)] > 0, prices, never)

    def cheapest(axes: Sequence[int | None], among: ArrayLike = True) -> Array:
        chosen = np.array([axis in axes for axis in layout.axes])
        return xp.where(xp.logical_and(*aligned(chosen, among)), prices, never).min(-1)

    def slopes(now: Array, waiting: Array) -> tuple[Array, Array]:
        """Solve slope[t] = min(now[t], waiting[t] + discount * slope[t + 1]), and return both."""
        if not timeline.shape:
            return (xp.minimum(now, waiting / xp.maximum(1 - discount, 1e-9)),) * 2
        last = problem.terminal.backlog_cost * grid.step
        return stopping_costs(timeline, now, waiting, last, never)

    sure = xp.logical_and(*aligned(unlimited, in_full))
    prompt, late = cheapest([None], sure), [a for a in layout.axes if a is not None]
    certain_waiting = xp.full(period.shape, never) if callable(problem.shortage_cost) else waiting
    next_period = certain_waiting + cheapest([0], sure)
    exact, _ = slopes(xp.minimum(prompt, next_period), certain_waiting)
    any_prompt = xp.where(prompt < never, prompt, cheapest([None]))
    any_prompt = xp.minimum(any_prompt, cheapest([None], ~in_full))
    if layout.landings[:1] == (None,):
        any_prompt = xp.minimum(any_prompt, prices[..., layout.unreliable])
    charge, next_charge = slopes(xp.minimum(any_prompt, waiting + cheapest(late)), waiting)
    linear = xp.where(charge >= exact - 1e-9 * abs(exact), charge, never)
    return next_charge, linear


def _terminal(problem: Problem, grid: Grid) -> Numeric:
    terminal = problem.terminal
    position = (
        grid.first + np.arange(sum(grid.shape), dtype=float) + still_due(problem, grid)
    ) * grid.step
    leftover = terminal.leftover_cost * position + terminal.leftover_fixed_cost
    backlog = terminal.backlog_fixed_cost - terminal.backlog_cost * position
    xp = namespace((leftover, backlog))
    return xp.where(position > 0, leftover, xp.where(position < 0, backlog, 0))
