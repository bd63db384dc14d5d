"""Problems with other lead times whose optimal cost bounds that of the original.

A buyer with a short lead time can imitate one with a longer lead time by delaying each order by
the difference. The imitation costs the same only if an order for a given arrival date has the
same capacity and the same present cost in both problems, so the terms move with the lead time.
The regime may change meanwhile, so a shorter lead time gets the best terms of any regime, and a
longer one the worst. The orders themselves are the same, so order terms and targets stay.
"""

import dataclasses
import math
from typing import Any, TypeVar

import numpy as np

from jaxinv._exact.grid.initial import starts_on_grid
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.parts import Initial, LeadTime, Salvage, Supplier
from jaxinv._model.phases import map_varying
from jaxinv._model.problem import Problem, timeline_of
from jaxinv._model.timeline import Timeline
from jaxinv._runtime.arrays import at_period

Trade = TypeVar("Trade", Supplier, Salvage)

# Compounding a price by less than is due only loosens a lower bound, and keeps it finite.
_MOST_COMPOUNDING = 1e6


def shortened(problem: Problem, longest: int) -> tuple[Problem, float]:
    """Return a relaxation with no lead time above `longest`, and what to take off its cost.

    Supply must be certain. With backlog, `longest` must exceed the shortest lead time, which also
    governs salvage.
    """
    suppliers = [_retimed(problem, s, min(longest - _soonest(s), 0)) for s in problem.suppliers]
    initial, allowance = _advanced(problem, longest)
    suppliers += _closing_supplier(problem, longest)
    return problem.replace(suppliers=suppliers, initial=initial), allowance


def lengthened(problem: Problem, shortest: int) -> Problem:
    """A restriction with no lead time below `shortest`. Random ones must comply already."""
    suppliers = [_retimed(problem, s, max(shortest - _soonest(s), 0)) for s in problem.suppliers]
    return _restricted(problem, suppliers)


def alone(problem: Problem, supplier: int) -> Problem:
    """Return the restriction to one supplier. It leaves out the others' targets."""
    return _restricted(problem, [problem.suppliers[supplier]])


def _soonest(supplier: Supplier) -> int:
    return LeadTime.of(supplier.lead_time).shortest


def _restricted(problem: Problem, suppliers: list[Supplier]) -> Problem:
    salvage, longest = problem.salvage, max(LeadTime.of(s.lead_time).longest for s in suppliers)
    if salvage is not None and not problem.lost_sales:
        # Salvaged stock leaves after the shortest lead time, which has grown.
        grown = min(map(_soonest, suppliers)) - problem.shortest_lead_time
        salvage = _retimed(problem, salvage, grown)
    initial = problem.initial if starts_on_grid(problem) else _advanced(problem, longest)[0]
    return problem.replace(suppliers=suppliers, salvage=salvage, initial=initial)


def _retimed(problem: Problem, trade: Trade, earlier: int) -> Trade:
    """The same deliveries on the same terms, decided `earlier` periods earlier."""
    if earlier == 0:
        return trade
    with np.errstate(over="ignore"):
        factor = min(np.float64(problem.discount) ** earlier, _MOST_COMPOUNDING)
    timeline = timeline_of(problem)
    source = _flat(timeline.periods(earlier))
    offered = (source >= 0) & _flat(timeline.reaches(earlier))

    def moved(path: str, value: np.ndarray) -> np.ndarray:
        welcome = path in ("capacity", "unit_revenue")
        value = _over_regimes(timeline, value, highest=welcome == (earlier < 0))
        value = at_period(value, source)
        if path == "capacity":
            return value if offered.all() else np.where(offered, value, 0.0)
        return value if path == "minimum_order" else np.asarray(factor * value)

    if isinstance(trade, Supplier):
        assert isinstance(trade.lead_time, int), "A random lead time cannot be retimed."
        changes: dict[str, Any] = {"lead_time": trade.lead_time + earlier}
        trade = dataclasses.replace(trade, **changes)
    return map_varying(moved, trade)


def _flat(by_phase: np.ndarray) -> np.ndarray:
    return by_phase.ravel() if by_phase.ndim else by_phase


def _over_regimes(timeline: Timeline, value: np.ndarray, highest: bool) -> np.ndarray:
    """Give each phase of a flat array the highest or the lowest entry of its period."""
    if not value.ndim:
        return value
    table = value.reshape(-1, math.prod(timeline.regime_shape))
    return (table.max(axis=1) if highest else table.min(axis=1)).repeat(table.shape[1])


def _closing_supplier(problem: Problem, longest: int) -> list[Supplier]:
    """A supplier that replaces the last orders, which shortening pushes past the horizon.

    Those arrive too late for any demand, but count in the terminal position. The ones that can pay
    are pooled into one offer in the last period, on the best of their terms.
    """
    timeline, terminal = timeline_of(problem), problem.terminal
    owing, discount = not problem.lost_sales, np.float64(problem.discount)
    worth = max(owing * float(terminal.backlog_cost), -float(terminal.leftover_cost))
    period = np.arange(timeline.phases) // math.prod(timeline.regime_shape)
    with np.errstate(over="ignore"):
        factor = np.minimum(discount ** (period + 1 - timeline.length), _MOST_COMPOUNDING)
    offers = []
    for s in problem.suppliers:
        price, fixed = OrderTerms.of(s).lowest_price * factor, s.fixed_cost * factor
        pays = (price < discount * worth) | (owing and terminal.backlog_fixed_cost > 0)
        late = ~timeline.reaches(_soonest(s) - longest).ravel() & (s.capacity > 0)
        offers.append(np.stack(np.broadcast_arrays(price, fixed, s.capacity))[:, pays & late])
    prices, fixed_costs, capacities = np.concatenate(offers, axis=1)
    if not prices.size:
        return []
    return [
        Supplier(
            max((s.name for s in problem.suppliers), key=len) + " (closing)",  # Surely unused.
            lead_time=longest,
            unit_cost=prices.min(),
            fixed_cost=fixed_costs.min(),
            capacity=np.where(timeline.reaches(1).ravel(), 0.0, capacities.sum()),
        )
    ]


def _advanced(problem: Problem, length: int) -> tuple[Initial, float]:
    """Bring open orders forward into a pipeline of `length`; return the most that this can cost.

    Where that cannot be bounded they stay as they are, which takes more states.
    """
    initial = problem.initial
    pipeline = np.asarray(initial.pipeline)
    if len(pipeline) <= length:
        return initial, 0.0
    allowance = 0.0
    if starts_on_grid(problem) and pipeline[length:].any():
        if not _early_stock_costs_only_holding(problem):
            return initial, 0.0
        periods = np.arange(len(pipeline))[max(length - 1, 0) :]
        timeline = timeline_of(problem)
        periods = periods[periods < timeline.length]
        early = pipeline.sum() - np.cumsum(pipeline)[periods]
        rates = _over_regimes(timeline, np.asarray(problem.holding_cost), highest=True)
        holding = early * at_period(rates, timeline.phase(periods))
        allowance = float(np.sum(float(problem.discount) ** periods * holding))
    if length == 0:
        return Initial(initial.inventory + pipeline.sum(), regime=initial.regime), allowance
    due = np.append(pipeline[: length - 1], pipeline[length - 1 :].sum())
    return Initial(initial.inventory, due, initial.regime), allowance


def _early_stock_costs_only_holding(problem: Problem) -> bool:
    if callable(problem.holding_cost) or callable(problem.shortage_cost):
        return False
    # With lost sales, stock that comes early may be sold early and be missed later.
    return not problem.lost_sales or bool(
        problem.salvage is None
        and np.ndim(problem.shortage_cost) == 0
        and problem.terminal.leftover_cost >= 0
    )
