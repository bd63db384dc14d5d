"""The critical points, regions and form of one period of a one-dimensional problem.

A form is named only if its rule gives the optimal orders at every position.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxinv._analysis.structure.explanation import PeriodStructure
from jaxinv._analysis.structure.stage_functions import StageFunctions, is_classical
from jaxinv._analysis.structure.wording import OrdersByPosition, OrdersInLots, RowRange, trade_names
from jaxinv._exact.grid.tables import UNLIMITED
from jaxinv._model.delivery import unreliable
from jaxinv._model.problem import Problem, terms_of

NO_SIMPLE_FORM = "no simple form"
_FIVE_REGIONS = ("order", "order or wait", "wait", "salvage or wait", "salvage")
# The thresholds that are sizes of orders, not positions.
_SIZES = ("break_even", "lot", "minimum")


class CriticalPoints(NamedTuple):
    """The thresholds of one trade, as rows. Salvage is read as an order on the reversed axis.

    Attributes:
        always: The trade is made at every row before this one, and not at it.
        never: It is made at no row from this one on.
        target: The row that it would lead to without a fixed cost or a capacity.
        follows_target: Whether it gets as near `target` as it may, and only before `always`.
        limited: Whether it has a capacity.
    """

    always: int
    never: int
    target: int
    follows_target: bool
    limited: bool

    @classmethod
    def of(
        cls,
        orders: Int[np.ndarray, " n"],
        cost: Float[np.ndarray, " n"],
        stage: StageFunctions,
        k: int,
    ) -> "CriticalPoints":
        """Read trade `k` off its `orders` and the `cost` of the position that they lead to."""
        rows, capacity = np.arange(len(orders)), int(stage.capacity[k])
        always = int(np.argmin(np.append(orders, 0) > 0))
        never = int(np.flatnonzero(np.append(1, orders))[-1])
        total = cost + float(stage.unit_cost[k]) * rows
        target = int(np.argmax(total <= total.min() + stage.tie))
        # Among levels that tie, the one to report is the one that the policy uses.
        if always and (orders[always - 1] < capacity or not stage.fixed_cost[k]):
            used = always - 1 + int(orders[always - 1])
            target = (
                used if always == never and _reaches(orders, always, used, capacity) else target
            )
        follows = _reaches(orders, always, target, capacity)
        return cls(always, never, target, follows, capacity < UNLIMITED)

    @property
    def has_gap(self) -> bool:
        """Whether there are positions short of the target at which nothing is done."""
        return 0 < self.always < self.target


def _reaches(orders: Int[np.ndarray, " n"], always: int, target: int, capacity: int) -> bool:
    rows = np.arange(len(orders))
    return np.array_equal(orders, np.minimum(target - rows, capacity) * (rows < always))


def structure_of(
    problem: Problem, stage: StageFunctions, phase: int, step: float
) -> PeriodStructure:
    """Return the most specific description that is true of the optimal orders."""
    table = OrdersByPosition(
        stage.positions, stage.orders, trade_names(problem), stage.capacity, step
    )
    if is_classical(problem):
        return _finished(problem, table, phase, _known_form(problem, table, stage))
    if unreliable(problem) and all(terms.plain for terms in terms_of(problem)):
        return _finished(problem, table, phase, None)
    return structure_in(problem, table, phase)


def structure_in(problem: Problem, table: OrdersByPosition, phase: int) -> PeriodStructure:
    """Describe a table of orders when the cost functions behind it are not available."""
    in_lots = OrdersInLots.of(problem, table)
    form, points = in_lots.rule() or (NO_SIMPLE_FORM, {})
    found = PeriodStructure(0, form, in_lots.sentences(), points, in_lots.regions_by_use())
    return _finished(problem, in_lots, phase, found)


def _finished(
    problem: Problem, table: OrdersByPosition, phase: int, found: PeriodStructure | None
) -> PeriodStructure:
    if found is None:
        found = PeriodStructure(0, NO_SIMPLE_FORM, table.sentences(), {}, table.regions_by_use())
    points = {name: value for name, value in found.thresholds.items() if math.isfinite(value)}
    shown = _rows_to_show(table, points)
    orders = dict(zip(table.names, table.orders[:, shown] * float(table.step), strict=True))
    return dataclasses.replace(
        found.placed(problem, phase),
        thresholds=points,
        sentences=found.sentences or ("order nothing",),
        positions=table.positions[shown] * float(table.step),
        orders={name: orders[name] for name in trade_names(problem)},
    )


def _known_form(
    problem: Problem, table: OrdersByPosition, stage: StageFunctions
) -> PeriodStructure | None:
    leads = problem.lead_times
    if len(set(leads)) > 1:
        return _adjustment(table, stage, *np.argsort(leads).tolist()) if len(leads) == 2 else None
    used = np.flatnonzero(stage.orders[: len(leads)].any(1)).tolist()
    found = _adjustment(table, stage, (*used, 0)[0], None) if len(used) <= 1 else None
    if len(leads) != 2 or problem.salvage is not None:
        return found
    cheap, dear = np.argsort(stage.unit_cost).tolist()
    saving = float(stage.unit_cost[dear] - stage.unit_cost[cheap])
    if saving <= 0 or stage.fixed_cost[dear] or stage.capacity[dear] < UNLIMITED:
        return found
    break_even = float(stage.fixed_cost[cheap]) / saving
    if len(used) == 2:
        found = _dear_and_cheap(table, stage, dear, cheap, break_even)
    if found is None:
        return None
    points = {"break_even": table.amount(break_even)} | found.thresholds
    return dataclasses.replace(found, thresholds=points)


def _adjustment(
    whole: OrdersByPosition, stage: StageFunctions, fast: int, slow: int | None
) -> PeriodStructure | None:
    """Federgruen, Liu and Lu's two steps: order fast or salvage, then order slowly."""
    n, has_salvage = len(stage.positions), whole.names[-1] == "salvage"
    sold = stage.orders[-1] * has_salvage
    buy = CriticalPoints.of(stage.orders[fast], stage.g, stage, fast)
    sell = CriticalPoints.of(sold[::-1], stage.g[::-1], stage, -1)
    if buy.never > n - sell.never:
        return None
    first = _part(whole, [fast, -1] if has_salvage else [fast])
    regions = first.regions([buy.always, buy.never, n - sell.never, n - sell.always], _FIVE_REGIONS)
    points = _order_points(first, buy, "")
    if sell.never:
        rows = {"s_under": sell.never, "s": sell.always, "S": sell.target}
        points |= {name: first.at(n - 1 - row) for name, row in rows.items() if row}
    if slow is None:
        form = _form([buy], sell)
        if buy.follows_target and buy.never:
            classical = {"reorder_point": first.at(buy.always - 1)} if buy.has_gap else {}
            classical["order_up_to"] = first.at(buy.target)
            points = classical | {k: v for k, v in points.items() if k in ("s_under", "s", "S")}
        return PeriodStructure(0, form, first.sentences(), points, regions)

    # The form needs the slow order to depend only on the position after the fast order.
    reached = np.arange(n) + stage.orders[fast] - sold
    inside = (reached >= 0) & (reached < n)
    by_position = stage.alone[slow].copy()
    by_position[reached[inside]] = stage.orders[slow, inside]
    if not np.array_equal(by_position[reached[inside]], stage.orders[slow, inside]):
        return None
    second = _part(whole, [slow])._replace(orders=by_position[None])
    late = CriticalPoints.of(by_position, stage.ahead, stage, slow)
    prefix = "after that, " if buy.never or sell.never else ""
    return PeriodStructure(
        period=0,
        form=_form([buy, late], sell),
        sentences=first.sentences() + tuple(prefix + text for text in second.sentences()),
        thresholds=points | _order_points(second, late, "slow_"),
        regions=regions,
        slow_regions=second.regions([late.always, late.never], _FIVE_REGIONS[:3]),
    )


def _form(orders: list[CriticalPoints], sell: CriticalPoints) -> str:
    used = [trade for trade in (*orders, sell) if trade.never]
    if not used:
        return "no orders"
    if not all(trade.follows_target for trade in used):
        return "five regions" if sell.never else "three regions"
    prefix = "modified " * any(trade.limited for trade in used) + "double " * bool(sell.never)
    return prefix + ("(s, S)" if any(trade.has_gap for trade in used) else "base stock")


def _dear_and_cheap(
    table: OrdersByPosition, stage: StageFunctions, dear: int, cheap: int, break_even: float
) -> PeriodStructure | None:
    """The form for one lead time: a dear supplier, and a cheap one with a fixed cost."""
    rows, capacity = np.arange(len(stage.positions)), int(stage.capacity[cheap])
    from_cheap, from_dear = stage.orders[cheap], stage.orders[dear]
    levels = (rows + from_cheap + from_dear)[from_dear > 0]
    level = int(levels[0])
    dear_only = (from_dear > 0) & (from_cheap == 0)
    switch = level - int(dear_only.sum())
    both = rows < level - capacity
    theorem = (
        np.all(levels == level)
        and np.array_equal(dear_only, (rows >= switch) & (rows < level))
        and np.array_equal((from_dear > 0) & (from_cheap == capacity), both)
        and np.array_equal(from_dear > 0, both | dear_only)
        and np.all(from_cheap[: max(switch, 0)] > 0)
    )
    if not theorem:
        return None
    alone = CriticalPoints.of(stage.alone[cheap], stage.g, stage, cheap)
    origin = int(stage.positions[0])
    points = {
        "both_below": table.amount(origin + level - capacity) if capacity < UNLIMITED else math.inf,
        "cheap_below": table.amount(origin + level - break_even),
        "dear_from": table.at(switch) if switch < level else math.inf,
        "dear_level": table.amount(origin + level),
    }
    return PeriodStructure(
        period=0,
        form="dear and cheap supplier",
        sentences=table.sentences(),
        thresholds=points | _order_points(table, alone, "cheap_"),
        regions=table.regions_by_use(),
        case="a" if alone.never <= level else "b2" if switch < level else "b1",
    )


def _part(table: OrdersByPosition, trades: list[int]) -> OrdersByPosition:
    names = [table.names[k] for k in trades]
    return table._replace(orders=table.orders[trades], names=names, capacity=table.capacity[trades])


def _order_points(table: OrdersByPosition, trade: CriticalPoints, prefix: str) -> dict[str, float]:
    rows = {"b": trade.always, "b_bar": trade.never, "B": trade.target}
    return {prefix + name: table.at(row) for name, row in rows.items() if trade.never}


def _rows_to_show(table: OrdersByPosition, thresholds: dict[str, float]) -> slice:
    """Return the rows around all the thresholds and changes of rule."""
    n = len(table.positions)
    points = [value for name, value in thresholds.items() if name not in _SIZES]
    rows = [round(point / table.step) - int(table.positions[0]) for point in points]
    rows += [part.start for part in table.pieces(RowRange(0, n))[1:]]
    if not rows:
        return slice(n)
    margin = max((max(rows) - min(rows)) // 5, 5)
    below = margin + 2 * max((lot for lot in table.lots if lot > 1), default=0)
    return slice(max(min(rows) - below, 0), max(rows) + margin + 1)
