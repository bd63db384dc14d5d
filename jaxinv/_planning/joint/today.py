"""Today's joint orders for a saved plan, and the periods that are expected to follow."""

import dataclasses
import functools
from collections.abc import Sequence
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinv._model.scarcity.limits import Purchasing
from jaxinv._model.sharing import completed
from jaxinv._model.stocks import StockState
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.columns import StoredRule
from jaxinv._planning.items import Items
from jaxinv._planning.joint.deciding import SharedNumbers, choice_in, with_budget
from jaxinv._planning.joint.history import expected_index
from jaxinv._planning.joint.lines import JointLines, joint_lines, network_of
from jaxinv._planning.joint.replay import HORIZON, Course, numbers_of, run, summing
from jaxinv._planning.ordering.updating import as_planned, remembered, settings_of
from jaxinv._planning.result import Plan
from jaxinv._planning.settings import FOLLOWING
from jaxinv._runtime.compiling import has_float64, precision, program, work
from jaxinv._tuning.starts.textbook import unit_costs
from jaxinv.policies._coordination import loads
from jaxinv.policies._inflated import rule_of
from jaxinv.policies._levels import Levels

# The names that each field of `Levels` has in a named rule, after any `fast_` or `slow_`.
_FIELDS = ("level", "S"), ("s",), ("cap",), ("threshold",), ("top_up",)


class Foreseen(NamedTuple):
    """How what is known ahead moves a row's orders, today and in each period of a look ahead.

    Attributes:
        raised: What is added to each level and reorder point.
        on_top: What is ordered besides what they call for, whether or not the rule uses that slot.
        demand: What is added to the demand of the row's own customers.
    """

    raised: Float[np.ndarray, "periods slots"]
    on_top: Float[np.ndarray, "periods slots"]
    demand: Float[np.ndarray, " periods"]


class Standing(NamedTuple):
    """A row that may be ordered for: its rule, its stock, and its rule's own order by slot."""

    rule: StoredRule
    inventory: float
    pipeline: Sequence[float]
    own: Sequence[float]
    foreseen: Foreseen | None = None


class Projection(NamedTuple):
    """What is expected from today on, if demand is as forecast. Only today has the budget."""

    orders: Float[np.ndarray, "periods lines"]
    value: Float[np.ndarray, "periods lines"]
    shared_cost: Float[np.ndarray, "periods suppliers"]
    inventory: Float[np.ndarray, "periods rows"]


class Decision(NamedTuple):
    """Today's orders, and the steps on the way to them.

    Attributes:
        row, slot, supplier: Each line's place among the standings, its row's and all `suppliers`.
        level, position, own: By the line's own rule. A hub's position counts its sites'.
        ahead: With what is needed until its supplier's next order.
        unbudgeted: After topping up, waiting and rationing.
        orders: After the budget too.
        shortage_added: The units by which the budget's cut is expected to leave demand short.
        waits: Whether a supplier's lines want an order, but waiting costs less.
        next_order: The periods until it next takes an order, after today.
    """

    suppliers: tuple[str, ...]
    row: Int[np.ndarray, " lines"]
    slot: Int[np.ndarray, " lines"]
    supplier: Int[np.ndarray, " lines"]
    level: Float[np.ndarray, " lines"]
    position: Float[np.ndarray, " lines"]
    own: Float[np.ndarray, " lines"]
    ahead: Float[np.ndarray, " lines"]
    unbudgeted: Float[np.ndarray, " lines"]
    orders: Float[np.ndarray, " lines"]
    shortage_added: Float[np.ndarray, " lines"]
    open: Bool[np.ndarray, " suppliers"]
    waits: Bool[np.ndarray, " suppliers"]
    next_order: Int[np.ndarray, " suppliers"]
    volume: Float[np.ndarray, " suppliers"]
    value: Float[np.ndarray, " suppliers"]
    containers: Float[np.ndarray, " suppliers"]
    freight: Float[np.ndarray, " suppliers"]
    fixed_cost: Float[np.ndarray, " suppliers"]
    unit_volume: Float[np.ndarray, " rows"]
    projection: Projection | None = None


def decide_today(
    plan: Plan,
    catalogue: Catalogue | None,
    ahead: int,
    standings: Sequence[Standing],
    budget: float | None = None,
    look_ahead: int = 0,
    day: np.datetime64 | None = None,
) -> Decision:
    """Return the orders of the rows that have `standings`. No other row is ordered for.

    Today is `ahead` periods after the one that follows `catalogue`, or else the plan's history.
    Its `day` matters to a supplier whose closure starts within the period.
    """
    settings = settings_of(plan, "ordering together")
    catalogue = catalogue or remembered(plan) or _blank(plan, standings)
    items, _, strategy = as_planned(plan, catalogue)
    numbers, network = dict(zip(catalogue.items, range(len(items)), strict=True)), network_of(items)
    if items.network is not None and day is not None:
        network = dataclasses.replace(
            network, open_in=functools.partial(network.open_in, today=day)
        )
        items = dataclasses.replace(items, network=network)
    listed = [k for k, each in enumerate(standings) if each.rule.item in numbers]
    rows = np.array([numbers[standings[k].rule.item] for k in listed], int)
    table = _Table.of(items, rows, [standings[k] for k in listed])
    shortage = np.asarray(unit_costs(strategy.stocks)[1])
    known = _foreseen(table, rows, [standings[k] for k in listed], max(look_ahead, 1))
    also = known.on_top.any(axis=0)
    joint = joint_lines(items, table.slots[0], table.slots[1], shortage, table.steps, also)
    lines, shared = joint.stocks.lines, numbers_of(settings.joint)
    course = _course(plan, items, joint, table, ahead, max(look_ahead, 1))
    course = _moved(course, *(x[:, lines.stock, joint.slot] for x in known[:2]))
    state = StockState(table.inventory, tuple(table.pipeline.T))
    today = course.part(0, 1, joint.stocks.pipeline_length)
    # A hub's own rule has not seen its sites' stock.
    hubs = np.isin(lines.stock, network.parent)
    wanted = np.where(hubs, np.nan, table.own[lines.stock, joint.slot])
    today = today._replace(situations=today.situations._replace(wanted=wanted[None]))
    with precision(has_float64()), work("heavy" if len(wanted) > 2000 else "brief"):
        by_line, by_supplier = jax.device_get(
            _decided(with_budget(joint, budget), shared, today, state)
        )

    kept, outside = np.flatnonzero(joint.used), len(network.suppliers)
    standing = np.zeros(len(items), int)
    standing[rows] = listed
    named = network.supplier[lines.stock, joint.slot]
    is_open, gap = (each[0, :outside] for each in (today.situations.open, today.situations.gap))
    waits, *totals = (each[:outside] for each in by_supplier)
    decision = Decision(
        network.suppliers,
        *(each[kept] for each in (standing[lines.stock], joint.slot, named, *by_line)),
        is_open,
        waits,
        gap.astype(int),
        *totals,
        network.volume[[numbers.get(each.rule.item, 0) for each in standings]],
    )  # fmt: skip
    if not look_ahead:
        return decision
    sums, situations = course.index_sums, course.situations
    demand = situations.mean * np.diff(sums[: look_ahead + 1], axis=0)
    demand = np.where(np.isin(np.arange(len(items)), network.parent), situations.reserve, demand)
    demand = np.maximum(demand + known.demand, 0)
    with precision(False):
        found = run(joint, shared, course, state, demand, np.zeros(2, "uint32"), by_line[-2])
    orders = np.vstack([by_line[-2], np.asarray(found.orders[1:], float)])
    terms = jax.tree.map(lambda a: a[None], lines.terms)
    paid = np.zeros((outside, look_ahead))
    np.add.at(paid, named, np.maximum(found.fees - terms.placing_cost(orders), 0).T)
    inventory = np.zeros((look_ahead, len(standings)))
    inventory[:, listed] = found.inventory[:, rows]
    value = np.asarray(terms.purchase_cost(orders))
    return decision._replace(
        projection=Projection(orders[:, kept], value[:, kept], paid.T, inventory)
    )


class _Known(NamedTuple):
    """The fields of `Foreseen`, for all rows."""

    raised: Float[np.ndarray, "periods rows slots"]
    on_top: Float[np.ndarray, "periods rows slots"]
    demand: Float[np.ndarray, "periods rows"]


def _foreseen(
    table: "_Table", rows: np.ndarray, standings: Sequence[Standing], periods: int
) -> _Known:
    shape = periods, *table.own.shape
    known = _Known(np.zeros(shape), np.zeros(shape), np.zeros(shape[:2]))
    for row, each in zip(rows, standings, strict=True):
        for whole, own in zip(known, each.foreseen or (), strict=False):
            whole[:, row] = own
    return known


def _moved(course: Course, raised: np.ndarray, on_top: np.ndarray) -> Course:
    """Return `course` with each line's levels `raised`, and with these orders `on_top`."""
    level, point = (x + raised for x in course.situations.levels[:2])
    levels = course.situations.levels._replace(level=level, reorder_point=point)
    return course._replace(situations=course.situations._replace(levels=levels, on_top=on_top))


def _blank(plan: Plan, standings: Sequence[Standing]) -> Catalogue:
    """Return one period of unknown demand, for a plan that remembers no history."""
    settings, items = settings_of(plan), [each.rule.item for each in standings]
    sales = np.full((len(items), 1), np.nan)
    return Catalogue(
        (), items, [""], settings.unit, settings.last, sales, sales != 0, None, None, ()
    )


class _Table(NamedTuple):
    """The standings as arrays, by row of the catalogue. A row without one has the slots -1."""

    slots: Int[np.ndarray, "2 rows"]
    levels: Float[np.ndarray, "2 fields rows"]
    steps: Float[np.ndarray, " rows"]
    mean: Float[np.ndarray, " rows"]
    std: Float[np.ndarray, " rows"]
    inventory: Float[np.ndarray, " rows"]
    pipeline: Float[np.ndarray, "rows due"]
    own: Float[np.ndarray, "rows slots"]

    @classmethod
    def of(cls, items: Items, rows: np.ndarray, standings: Sequence[Standing]) -> "_Table":
        count, length = len(items), items.stocks.pipeline_length
        slots, levels = np.full((2, count), -1), np.full((2, len(_FIELDS), count), np.nan)
        own = np.zeros((count, len(items.settings.terms.suppliers)))
        numbers, pipeline = np.zeros((4, count)), np.zeros((count, length + 1))
        for row, (rule, inventory, due, orders, _) in zip(rows, standings, strict=True):
            assert rule.policy is not None
            named = rule_of(rule.policy)
            used = rule.used
            slots[:, row], own[row, : len(orders)] = (used[0], used[-1]), orders
            for side, prefix in enumerate(("fast_", "slow_") if len(used) > 1 else ("", "")):
                levels[side, :, row] = [_parameter(named, prefix, names) for names in _FIELDS]
            numbers[:, row] = rule.step, rule.mean, rule.std, inventory
            pipeline[row, : len(due)] = due[: length + 1]
        steps, mean, std, inventory = np.nan_to_num(numbers)
        std = np.where(std > 0, std, mean / 2)
        return cls(slots, levels, steps, mean, std, inventory, pipeline, own)


def _parameter(rule: object, prefix: str, names: Sequence[str]) -> float:
    """Return a named rule's value for one field of `Levels`; NaN if it has none."""
    prefix = "" if prefix == "slow_" and names == ("cap",) else prefix
    values = (getattr(rule, prefix + name, None) for name in names)
    return next((float(value) for value in values if value is not None), np.nan)


def _course(
    plan: Plan, items: Items, joint: JointLines, table: _Table, ahead: int, periods: int
) -> Course:
    """Return today and the periods after it, in which levels move only with the expected index."""
    history, lines = items.history, joint.stocks.lines
    now, length = history.periods + max(ahead, 0), periods + joint.stocks.pipeline_length + HORIZON
    index = np.ones((len(items), length))
    if plan.method == FOLLOWING:
        index = expected_index(plan.model, history, history.periods, now + length)[:, now:]
    sums = np.pad(np.cumsum(index, axis=1), ((0, 0), (1, 0)))
    covered, when = np.round(joint.periods).astype(int), np.arange(periods)[:, None]
    over_lead_time = sums[lines.stock, when + covered] - sums[lines.stock, when]
    slow = joint.used & (np.asarray(lines.rank) > 0)
    far = np.bincount(lines.stock, slow * over_lead_time[0] / covered, len(items))
    mean, error = (x / np.where(far > 0, far, 1) for x in (table.mean, table.std))

    given = np.asarray(joint.picked(tuple(table.levels)))
    usual = Levels(0.0, np.inf, np.inf, lines.terms.least / 2, 0.0)
    level, point, *rest = (np.where(np.isnan(x), y, x) for x, y in zip(given, usual, strict=False))
    factor = over_lead_time / over_lead_time[:1]
    levels = Levels(level * factor, point * factor, *rest)
    forecast = np.tile(mean, (periods, 1)), np.tile(error, (periods, 1))
    today = history.first + history.periods + ahead  # The history may already reach into it.
    return Course.of(joint, network_of(items), today, levels, forecast, index)


@program
def _decided(
    joint: JointLines, numbers: SharedNumbers, course: Course, state: StockState
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    """Return the arrays of a `Decision`: those by line, and those by supplier."""
    now, stocks = jax.tree.map(lambda a: a[0], course.situations), joint.stocks
    choice = choice_in(joint, numbers, now, summing(joint, course.index_sums, 0), state)
    found, buying = loads(stocks, choice.curves, choice.lines, choice.timing), Purchasing.of(stocks)
    orders = unbudgeted = choice.shipped(found.orders)
    if buying.sharing.budget is not None:
        orders = choice.orders()
    exposed, start = choice.curves.horizons.cycle, choice.position
    added = exposed.excess(start + orders) - exposed.excess(start + unbudgeted)
    shared = completed(buying.sharing.terms, stocks.supplier_count)
    volume, value, placed = buying.totals(orders)
    containers = shared.containers(volume) * (shared.container_cost > 0).astype(float)
    freight = containers * shared.container_cost
    waits = stocks.suppliers.any(found.free > 0) & ~stocks.suppliers.any(found.orders > 0)
    by_line = choice.level, start, choice.own, found.free, unbudgeted, orders, added.clip(0)
    fixed = shared.cost(volume, value, placed) - freight
    return by_line, (waits, volume, value, containers, freight, fixed)
