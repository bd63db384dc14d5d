"""The automatic grid: a first guess from inventory theory, and how to widen one that binds.

A guess only has to be good, since `solve` checks it. The exception is room for an order or a
`speculation` that repays a fixed cost: a policy that does without shows no sign of wanting more.
"""

import dataclasses
import enum
import functools
import math
from typing import Self

import numpy as np
from jaxtyping import ArrayLike

from jaxinv._exact.grid import memory, speculation, states
from jaxinv._exact.grid import step as steps
from jaxinv._exact.grid.edges import HIGH, LOW, order_ceiling
from jaxinv._exact.grid.initial import Start, initial_steps, is_multichain, starts_on_grid
from jaxinv._exact.grid.states import Grid
from jaxinv._model import delivery
from jaxinv._model.order_terms import OrderTerms, economic_order_quantity
from jaxinv._model.problem import Problem, rewards_batching, terms_of, timeline_of
from jaxinv._model.targets import service_odds
from jaxinv._runtime.memo import remembered

# Below this many states a sweep costs less than compiling another one, so margins are generous.
ROOMY_STATES = 40_000
# Up to here, a little margin costs less than the risk of solving twice.
_QUICK_STATES = 3_000_000
# Room that only serves the initial transient may double the states, or bring them up to this.
_TRANSIENT_STATES = 8_000_000
# A sweep sees one period ahead, so such room ends at the stock that lasts this many periods.
_LONGEST_SURPLUS = 300
# Below this mean yield the first guess grows no further; widening makes up the rest.
_LEAST_YIELD = 0.1
_NEGLIGIBLE_TAIL = 1e-14
_MOST_DEMAND_POINTS = 2**17
_ENDLESS = 2**40

# The margins of a first guess are empirical: too small costs another solve, too large costs states.
# A surge in one period's demand has this probability, or this many deviations if that is less.
_SURGE_TAIL, _SURGE_DEVIATIONS = 1e-10, 12
# Demand over several periods is rarely above this tail, or this many deviations below its mean.
_RARE_TAIL, _RARE_DEVIATIONS = 1e-6, 5.5
# The deviations of demand that an ordinary margin covers.
_MARGIN = 3
# A shortfall with an exponential tail exceeds this many of its means with probability 4e-11.
_QUEUE_MEANS = 24
# Ample room adds this share of axis 0 at each end, and any edge stays this many steps clear.
_AMPLE_SHARE, _CLEAR = 0.15, 2


class _Room(enum.Enum):
    NONE, SOME, AMPLE = range(3)


@dataclasses.dataclass(frozen=True)
class Extent:
    """A grid before rounding, in steps: the range of axis 0, and each supplier's largest order."""

    problem: Problem
    step: float
    within: int | None
    low: int
    high: int
    orders: tuple[int, ...]
    holds_start: bool = True
    """Whether the later axes are long enough for the initial pipeline."""
    whole_pipeline: bool = False
    """Whether even the orders that are due after the longest lead time have axes."""

    @property
    def axes(self) -> tuple[int | None, ...]:
        """The axis that each supplier's order adds to."""
        return states.supplier_axes(self.problem.lead_times, self.within)

    @remembered
    def grid(self) -> Grid:
        """Return the grid that holds this extent."""
        problem, ndim = (
            self.problem,
            states.dimensions(self.problem, self.within, self.whole_pipeline),
        )
        initial = initial_steps(problem, self.step, self.within, ndim).due
        terms = _terms_in_steps(problem, self.step)
        largest = [int(min(q, np.max(terms[k].capacity))) for k, q in enumerate(self.orders)]
        sizes, due = [], 0
        # An order with a random lead time may join any of several axes.
        earlier = states.landings_of(problem, self.within)[:-1]
        for axis in range(ndim - 1, 0, -1):
            due += sum(q for q, a in zip(largest, self.axes, strict=True) if a == axis)
            due += sum(largest[k] for k in delivery.random_leads(problem) if axis in earlier)
            due = max(due, int(initial[axis - 1]) if self.holds_start else 0)
            sizes.append(due + 1)
        n = max(self.high - self.low + 1, 4)
        # Round the length up, so that similar problems share a compiled program.
        unit = 1 << max(n.bit_length() - 3, 6) if ndim == 1 else 1 << max(n.bit_length() - 4, 1)
        spare = -n % unit
        first = self.low if problem.lost_sales or ndim > 1 else self.low - spare // 2
        return self.grid_at(first, (n + spare, *reversed(sizes)))

    def grid_at(self, first: int, shape: tuple[int, ...]) -> Grid:
        """Return the grid of `shape` whose axis 0 starts at `first`."""
        problem, n = self.problem, shape[0]
        support = float(np.max(problem.demand.upper_quantile(_NEGLIGIBLE_TAIL))) / self.step
        # Demand that carries every state off the grid and into shortage matters only by its mean.
        enough = max(n, first + n) + 1
        if callable(problem.shortage_cost):
            enough = max(enough, _MOST_DEMAND_POINTS)
        points = min(math.ceil(support) + 2, enough)
        sizes = states.order_points(problem, self.step, shape, self.within)
        return Grid(self.step, first, shape, self.within, points, sizes)

    def holding(self, grid: Grid, other: Grid | None) -> Grid:
        """Return `grid`, made large enough to hold `other` if that has the same axes."""
        if other is None or len(other.shape) != len(grid.shape):
            return grid
        first = min(grid.first, other.first)
        end = max(each.first + each.shape[0] for each in (grid, other))
        return self.grid_at(first, (end - first, *map(max, grid.shape[1:], other.shape[1:])))

    def matching(self, grid: Grid) -> Self:
        """Return the extent of `grid`, which must have the same step and suit the problem."""
        sizes = (*grid.shape, 1)
        orders = [
            sizes[axis] - sizes[axis + 1] if axis else order
            for order, axis in zip(self.orders, self.axes, strict=True)
        ]
        return dataclasses.replace(
            self,
            low=grid.first,
            high=grid.first + sizes[0] - 1,
            orders=tuple(orders),
            whole_pipeline=len(grid.shape) > states.dimensions(self.problem, self.within),
        )

    def widened(self, binding: list[int]) -> Self:
        """Return an extent with more room at the edges whose codes are in `binding`."""
        grid = self.grid()
        low, high = grid.first, grid.first + grid.shape[0] - 1
        growth = 1.0 if grid.states < 8 * ROOMY_STATES else 0.25
        more = math.ceil(growth * grid.shape[0] * (1 if len(grid.shape) == 1 else 0.6))
        # A longer order adds to every axis it passes; each round about doubles the states.
        orders = list(self.orders)
        for k, axis in enumerate(self.axes):
            if axis and HIGH + axis in binding:
                extra = math.ceil(orders[k] * (2 ** (1 / axis) - 1) * max(growth, 0.6))
                orders[k] += max(extra, 1)
                high += extra * terms_of(self.problem)[k].rewards_batching
        low, high = low - more * (LOW in binding), high + more * (HIGH in binding)
        return dataclasses.replace(self, low=low, high=high, orders=tuple(orders))


@remembered
def _terms_in_steps(problem: Problem, step: float) -> list[OrderTerms]:
    return [terms.in_steps(step) for terms in terms_of(problem)[: len(problem.suppliers)]]


def is_checked_in_full(problem: Problem) -> bool:
    """Whether `solve` notices any grid that is too small, so that a guess cannot do harm."""
    lumpy = rewards_batching(problem) or problem.terminal.leftover_fixed_cost
    return not lumpy and problem.salvage is None and bool(delivery.dependable(problem).all())


class _GridScales:
    """A problem's typical demand, cost rates and batches, in steps, to guess a grid from."""

    def __init__(self, problem: Problem, step: float) -> None:
        self.problem, self.step, self.timeline = problem, step, timeline_of(problem)
        terms = terms_of(problem)[: len(problem.suppliers)]
        self.mean = float(np.max(problem.demand.expected())) / step
        self.deviation = float(np.max(problem.demand.deviation())) / step
        self.most = self.quantile(_NEGLIGIBLE_TAIL)
        units = np.array([0.0, max(self.mean + self.deviation, 1.0)])
        periods = self.timeline.periods().reshape(-1, 1)
        costs = problem.period_costs(units * step, units * step, periods)
        holding, shortage = (max(float(np.diff(cost).mean()) / units[1], 0.0) for cost in costs)
        self.prices = [float(np.mean(each.unit_cost + each.freight)) * step for each in terms]
        holding += (1 - float(problem.discount)) * min(self.prices)
        shortage = max(shortage, holding * service_odds(problem))
        floor = 1e-9 * (holding + shortage) or 1.0
        self.holding, self.shortage = max(holding, floor), max(shortage, floor)
        self.risk = self.holding / (self.holding + self.shortage)
        self.surge = min(self.quantile(_SURGE_TAIL), self.mean + _SURGE_DEVIATIONS * self.deviation)
        self.nearest, self.furthest = problem.shortest_lead_time, max(problem.lead_times)
        self.batches = [self._batch(each) for each in _terms_in_steps(problem, step)]
        # A supplier who can cover any surge at once lets all the others order steadily.
        covers = [
            lead == self.nearest and np.isinf(each.capacity).all() and not batch
            for lead, each, batch in zip(problem.lead_times, terms, self.batches, strict=True)
        ]
        self.surge_price = np.where(
            delivery.dependable(problem) & covers, self.prices, np.inf
        ).min()

    def quantile(self, tail: float) -> float:
        return float(np.max(self.problem.demand.upper_quantile(min(tail, 0.999)))) / self.step

    def cover(self, periods: int, tail: float) -> float:
        """Return roughly the demand of `periods` that is exceeded with probability `tail`."""
        one = self.quantile(tail) - self.mean
        normal = math.sqrt(2 * math.log(max(0.4 / tail, 1))) * self.deviation
        margin = math.sqrt(one**2 + (periods - 1) * normal**2) if tail < 0.5 else 0.0
        return min(periods * self.mean + margin, periods * self.most)

    def least(self, periods: int) -> float:
        """A demand of several periods that is rarely undershot."""
        mean = float(np.min(self.problem.demand.expected())) / self.step
        return max(periods * mean - _RARE_DEVIATIONS * self.deviation * math.sqrt(periods), 0.0)

    def _batch(self, terms: OrderTerms) -> float:
        """The best order for steady demand, with planned shortages."""
        holding = self.holding * (1 - self.risk)
        most = min(self.cover(self.timeline.span(_ENDLESS), _RARE_TAIL), _ENDLESS)

        def economic(fee: ArrayLike) -> float:
            return min(float(economic_order_quantity(np.max(fee), self.mean, holding)), most)

        if terms.plain:
            return economic(terms.fixed_cost)
        candidates = [(math.inf, 0.0)]
        for segment in terms.segments():
            quantity = max(economic(segment.fixed_cost), float(np.max(segment.low)), 1)
            if terms.container_size is not None:
                one = economic(terms.placing_cost(1))
                quantity = max(quantity, min(one, float(np.max(terms.container_size))))
            if np.less_equal(segment.low, terms.capacity).any():
                each = float(np.min(terms.cost(quantity))) / quantity
                candidates.append((each * self.mean + holding * quantity / 2, quantity))
        return min(candidates)[1]

    def worth_waiting(self, k: int) -> bool:
        """Whether a backlog is better left for the slow supplier `k` than covered at once."""
        gap = self.problem.lead_times[k] - self.nearest
        return bool(gap and self.surge_price - self.prices[k] >= self.shortage * gap)

    def start(self, within: int | None) -> Start:
        ndim = states.dimensions(self.problem, within, is_multichain(self.problem))
        return initial_steps(self.problem, self.step, within, ndim)


def automatic_extent(problem: Problem, limit: float, optimal: bool = True) -> Extent:
    """Return the first guess at a grid, at the step that suits the problem and the memory."""
    within = states.collapsed_lead(problem)
    guess = functools.cache(lambda step: first_guess(problem, step, within, optimal))
    step = steps.choose(problem, lambda step: guess(step).grid(), limit)
    steps.check_capacity(problem, step)
    return guess(step)


def first_guess(problem: Problem, step: float, within: int | None, optimal: bool = True) -> Extent:
    """Return an extent for all that bears on the cost, with as much margin as is cheap.

    `optimal` says that only the optimal policy has to fit, which orders more steadily than most.
    """
    scales = _scales(problem, step)
    return _guess(scales, within, _room(scales, within, optimal), optimal, starts_on_grid(problem))


def with_transient(guess: Extent, limit: float) -> Extent:
    """Return a `first_guess` with room for the initial transient, if that is affordable.

    The average cost does not depend on the transient, but today's orders do.
    """
    if starts_on_grid(guess.problem):
        return guess
    scales = _scales(guess.problem, guess.step)
    wider = _guess(scales, guess.within, _room(scales, guess.within, True), True, True)
    cheap = _affordable(guess.problem, wider.grid(), limit, 2 * guess.grid().states)
    return wider if cheap else guess


def widened_for_transient(extent: Extent, binding: list[int], limit: float) -> Extent | None:
    """Return `extent.widened(binding)`, or None if that is not affordable or would not help."""
    if not extent.holds_start:
        return None  # Even the first guess at the transient was too dear.
    scales = _scales(extent.problem, extent.step)
    usual = first_guess(extent.problem, extent.step, extent.within)
    if extent.high > usual.high + _LONGEST_SURPLUS * scales.mean:
        binding = [code for code in binding if code != HIGH]
    wider = extent.widened(binding)
    helps = wider.grid().states > extent.grid().states
    return wider if helps and _affordable(extent.problem, wider.grid(), limit) else None


def _affordable(problem: Problem, grid: Grid, limit: float, anyway: int = 0) -> bool:
    """Whether `grid` is cheap enough to use for the transient. Up to `anyway` states always is."""
    # With one axis the expectation takes most of a sweep.
    work = grid.states * (min(grid.demand_points, grid.states) if len(grid.shape) == 1 else 1)
    cheap = grid.states <= anyway or work * max(grid.order_points, 1) <= _TRANSIENT_STATES
    return cheap and memory.fits(problem, grid, limit)


@remembered
def _scales(problem: Problem, step: float) -> _GridScales:
    return _GridScales(problem, step)


@remembered
def _room(scales: _GridScales, within: int | None, optimal: bool) -> _Room:
    for room, most_states in ((_Room.AMPLE, ROOMY_STATES), (_Room.SOME, _QUICK_STATES)):
        grid = _guess(scales, within, room, optimal, starts_on_grid(scales.problem)).grid()
        if grid.states <= most_states or len(grid.shape) == 1:
            return room
    return _Room.NONE


@remembered
def _guess(
    scales: _GridScales, within: int | None, room: _Room, optimal: bool, from_start: bool
) -> Extent:
    problem, step, ample = scales.problem, scales.step, room is _Room.AMPLE
    optimal, backlog = optimal and not ample, not problem.lost_sales
    position, due, late = scales.start(within)
    start = float(position + due.sum()) if from_start else None
    orders = [_largest_order(scales, k, start, room, optimal) for k in range(len(scales.prices))]
    low, high = _usual_range(scales, within, orders, room, optimal)
    spare = 0.0
    if not starts_on_grid(problem):
        capacity = sum(scales.timeline.mean(delivery.mean_capacity(s)) for s in problem.suppliers)
        spare = (capacity - scales.timeline.mean(problem.demand.expected())) / step
    if spare > 0:
        # With little spare capacity, the shortfall has an exponential tail of this mean.
        queue = scales.deviation**2 / (2 * spare)
        high += queue * (1 - math.log(scales.risk))
        low -= queue * _QUEUE_MEANS * backlog
    # An order that allows for the mean yield may bring this much more than is needed.
    surplus = sum(
        delivery.highest_yield(s) / max(delivery.mean_yield(s), _LEAST_YIELD) - 1
        for s in problem.suppliers
    )
    high += float(surplus) * (scales.surge + max(scales.batches))
    if rewards_batching(problem) or problem.terminal.leftover_fixed_cost:
        resold, ahead, owed, bought = speculation.volumes(problem)
        low, high = low - owed / step, high + (resold + ahead) / step
        orders = [q + math.ceil(more / step) for q, more in zip(orders, bought, strict=True)]
    elif problem.salvage is not None:
        # A sale comes before the order that replaces it. Short of room for that, a policy would
        # rather keep more stock than touch the edge.
        low -= min(speculation.volumes(problem).owed, np.max(problem.salvage.capacity)) / step
    if ample:
        if problem.salvage is not None:
            # Once the table reaches a sale, it holds for any larger stock.
            high += speculation.salvage_threshold(problem, _LONGEST_SURPLUS) / step
        margin = _AMPLE_SHARE * (high - low) + _CLEAR
        low, high = low - margin * backlog, high + margin
    if start is not None:
        low, high = _reaching(scales, low, high, float(position), start, np.asarray(late), ample)
    ends = math.floor(low), math.ceil(high)
    return Extent(problem, step, within, *ends, tuple(orders), from_start, is_multichain(problem))


def _reaching(
    scales: _GridScales,
    low: float,
    high: float,
    position: float,
    start: float,
    late: np.ndarray,
    ample: bool,
) -> tuple[float, float]:
    """Return the ends of axis 0 that hold the initial `position`, and the orders to come."""
    problem, backlog = scales.problem, not scales.problem.lost_sales
    top = max(high, start + _CLEAR)
    if len(late):
        top += late[: scales.timeline.span(len(late)) + 1 + scales.nearest].sum()
        # It may pay to run short until they come.
        low -= min(late.sum(), scales.cover(len(late), _RARE_TAIL)) * backlog
    bottom = min(low, position - _CLEAR * backlog)
    if starts_on_grid(problem):
        return bottom, top
    # Under the average cost, the orders of the table's lowest row also serve all states below it.
    refilled = scales.surge_price < math.inf and problem.lead_times.count(scales.nearest) == 1
    if refilled and not ample and not any(map(scales.worth_waiting, range(len(scales.prices)))):
        bottom = low
    return bottom, min(top, high + _LONGEST_SURPLUS * scales.mean)


def _largest_order(
    scales: _GridScales, k: int, start: float | None, room: _Room, optimal: bool
) -> int:
    """Return the most that supplier `k` is likely to be asked for, from any position `start`."""
    problem, order, lead = scales.problem, scales.surge, scales.problem.lead_times[k]
    gap, premium = lead - scales.nearest, max(scales.surge_price - scales.prices[k], 0)
    backed_up, worth_waiting = gap and premium < math.inf, scales.worth_waiting(k)
    if backed_up and optimal:
        if not worth_waiting:
            # The fractile at which the last unit of a steady order just pays for its stay.
            stay, deviation = scales.holding * math.sqrt(gap), scales.deviation
            order = max(scales.quantile(stay / (stay + premium)), scales.mean + deviation / 4)
            # Orders vary around it, which shows once a deviation spans more than two steps.
            order = math.floor(order + max(0.7 * deviation - 1.5, 0) + 1e-9)
            order += (room is _Room.SOME) * max(round(deviation / 2), 1)
    elif problem.lost_sales and optimal:
        # Orders stay near the newsvendor's quantity; half the risk adds a margin.
        order = scales.quantile(scales.risk / 2)
        if room is _Room.NONE:
            order = min(order, order_ceiling(problem, scales.step) - 1)
    elif starts_on_grid(problem) and not problem.lost_sales and not backed_up:
        order = max(order, scales.cover(lead + 1, scales.risk))
    if start is not None and worth_waiting:
        order += max(-start, 0)
        if not problem.lost_sales:
            order = max(order, scales.cover(lead + 1, scales.risk) - start)
    if batch := scales.batches[k]:
        order = max(order, min(scales.surge, scales.mean + _MARGIN * scales.deviation) + batch)
    return math.ceil(order - 1e-9) + 1 + (room is _Room.AMPLE)


def _usual_range(
    scales: _GridScales, within: int | None, orders: list[int], room: _Room, optimal: bool
) -> tuple[float, float]:
    """Return the ends of axis 0 for a policy that is free to order what it needs."""
    nearest, furthest, batch = scales.nearest, scales.furthest, max(scales.batches)
    gap, in_transit = furthest - nearest, furthest - (within or 0) - 1
    level, least = scales.cover(furthest + 1, scales.risk), scales.least(max(in_transit, 0))
    high, premium = level + batch - least + _CLEAR, scales.surge_price - min(scales.prices)
    if scales.problem.lost_sales:
        return 0.0, high
    if premium == math.inf or scales.timeline.ends or room is _Room.AMPLE or within is None:
        trough = level - gap * scales.mean - scales.surge
        low = min(trough - scales.deviation * _MARGIN * math.sqrt(gap), 0) - _CLEAR
        # Ordering stops before the end, so the last periods' demand is not replaced.
        run_down = nearest * scales.mean + _MARGIN * scales.deviation * math.sqrt(nearest)
        return low - batch * scales.risk - run_down * scales.timeline.ends, high
    # The chance of a shortage at which the prompt supplier's premium is worth paying.
    reorder = scales.risk + premium * gap / (scales.holding + scales.shortage)
    if reorder >= 0.5 and 2 * premium > scales.shortage:
        return -scales.cover(furthest + 1, _RARE_TAIL), high
    if optimal:
        # Stock rises above the prompt level only while demand falls short of the steady orders.
        leads = scales.problem.lead_times
        late = sum(q for q, lead in zip(orders, leads, strict=True) if lead > nearest)
        lull = in_transit * scales.mean - least + (room is _Room.SOME) * _CLEAR
        high = min(high, scales.cover(nearest + 1, scales.risk) + late + lull + 1 + batch)
    if reorder >= 0.5:
        # A shortage is still dearer than the premium, so it covers whatever is sure to sell.
        return scales.least(nearest + 1) - _CLEAR, high
    # It tops up to a level above that of half as much risk again, so the value is linear below.
    return nearest * scales.mean + scales.quantile(1.5 * reorder) - _CLEAR, high
