"""Each item's inventory position, from its stock and open orders, and whether it will run out."""

import collections
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxinv._io.tables.cells import counted, folded
from jaxinv._model.state import State
from jaxinv._planning.columns import StoredRule
from jaxinv._planning.ordering.open_orders import Line, described
from jaxinv._planning.ordering.stock import Due, Stock
from jaxinv._planning.terms import Item
from jaxinv._runtime.display import number

OK, IMPLAUSIBLE, NO_RULE, DUPLICATE = "ok", "implausible", "no rule", "duplicate"
NOT_IN_STOCK, NOT_IN_PLAN, BAD_STOCK = "not in stock table", "not in plan", "bad stock"
NOT_IN_HISTORY, NO_SOURCE = "not in history", "no source"

_LISTED_ROWS = 5

# A shortage below this share of a period's demand is within the error of the mean.
_NOTABLE = 0.25


class Records(NamedTuple):
    """An item's rows in each table."""

    rules: list[StoredRule]
    stocks: list[Stock]
    lines: list[Line]


class _Arrival(NamedTuple):
    period: int
    units: float
    supplier: int | None


def matched(
    rules: Sequence[StoredRule], stocks: Sequence[Stock], lines: Sequence[Line]
) -> dict[Item, Records]:
    """Return each item's records: first the plan's items, then the rest."""
    found: dict[Item, Records] = collections.defaultdict(lambda: Records([], [], []))
    spellings, unpadded = collections.defaultdict(set), collections.defaultdict(set)
    for rule in rules:
        found[rule.item].rules.append(rule)
        spellings[caseless(rule.item)].add(rule.item)
        unpadded[_unpadded(rule.item)].add(rule.item)

    def among(alike: set[Item], item: Item) -> Records:
        # Spelling matters only where the plan itself tells items apart by it.
        return found[next(iter(alike)) if len(alike) == 1 else item]

    for stock in stocks:
        among(spellings[caseless(stock.item)], stock.item).stocks.append(stock)
    for line in lines:
        # A line that lost its item with its leading zeros would be ordered a second time.
        padded = set() if line.item in found else unpadded[_unpadded(line.item)]
        among(spellings[caseless(line.item)] or padded, line.item).lines.append(line)
    return found


def caseless(item: Item) -> Item:
    """Return the spelling by which items are matched."""
    return tuple(map(folded, item))


def _unpadded(item: Item) -> Item:
    return tuple(part.lstrip("0") if part.isdecimal() else part for part in caseless(item))


def obstacle(records: Records, dues: Sequence[Due]) -> tuple[str, str]:
    """Return an item's status and, if no order can be worked out, the reason."""
    status, note = _obstacle(records, dues)
    if status != OK and records.lines:
        note += f" Its open orders: {described(records.lines)}."
    return status, note


def _obstacle(records: Records, dues: Sequence[Due]) -> tuple[str, str]:
    rules, stocks, lines = records
    rows = ", ".join(str(stock.row) for stock in stocks[:_LISTED_ROWS])
    rows += ", …" * (len(stocks) > _LISTED_ROWS)
    where = f"Row {rows} of the stock table" if stocks else "An open order"
    if not rules:
        return NOT_IN_PLAN, f"{where} matches no item. Check its spelling and leading zeros."
    if len(rules) > 1:
        return DUPLICATE, f"The plan has {len(rules)} rows for this item. Keep one."
    if rules[0].policy is None:
        return NO_RULE, f"The plan's status is {rules[0].status!r}. {rules[0].note}".strip()
    if not stocks:
        return NOT_IN_STOCK, "Add a row to the stock table, with inventory 0 if there is none."
    if len(stocks) > 1:
        return DUPLICATE, f"Rows {rows} of the stock table are all this item. Keep one."
    inventory = stocks[0].inventory
    if not math.isfinite(inventory):
        return BAD_STOCK, f"{where} has no number for inventory. Give 0 if there is none."
    if inventory < 0 and rules[0].lost_sales:
        return BAD_STOCK, f"{where} has inventory {inventory:g}, but lost sales leave no backlog."
    for due, units in zip(dues, stocks[0].due, strict=True):
        if units < 0 or units == math.inf:
            return BAD_STOCK, f"{where} has {units:g} in {due.column}. Give 0 or more units."
    for line in lines:
        if not 0 <= line.units < math.inf:
            has = "no quantity" if math.isnan(line.units) else f"{line.units:g}"
            return BAD_STOCK, f"Row {line.row} of the open orders has {has}. Give 0 or more units."
    return OK, ""


def last_counted(rule: StoredRule) -> int:
    """Return in how many periods an open order must be due for the rule to count it."""
    return max(rule.lead_times[k] for k in rule.used)


def state_of(records: Records, dues: Sequence[Due]) -> tuple[State, float, list[str]]:
    """Return the state of an item whose status is "ok", all its open units, and any notes."""
    (rule,), (stock,), lines = records
    last, notes = last_counted(rule), []
    columns = {due: units for due, units in zip(dues, stock.due, strict=True) if units > 0}
    tabled = [_Arrival(due.period, units, due.supplier) for due, units in columns.items()]
    lines = [_in_slot(line, rule) for line in lines]
    listed = [_Arrival(_period(line, rule, last), line.units, line.supplier) for line in lines]
    if tabled and _by_period(tabled) == _by_period(listed):
        notes.append("Its due columns repeat its open orders, which count once.")
        tabled, columns = [], {}
    elif tabled and listed:
        notes.append(
            "Its due columns were added to its open orders. If they are the same orders, skip "
            "the columns with --ignore."
        )
    late = [f"{units:.12g} in {due.column}" for due, units in columns.items() if due.period > last]
    if distant := [line for line, due in zip(lines, listed, strict=True) if due.period > last]:
        late.append(f"{described(distant)} of the open orders")
    if late:
        notes.append(f"Due after the lead time of {last}, so not counted yet: {', '.join(late)}.")
    remarks = {
        "Overdue, so counted as due now": [x for x in lines if x.overdue],
        "With no due date, so counted as if ordered today": [x for x in lines if x.period is None],
        "The same as an earlier line, and counted too": [x for x in lines if x.repeated],
        "Matched but for leading zeros": [
            x for x in lines if caseless(x.item) != caseless(rule.item)
        ],
    }
    notes += [
        f"{what}: {described(some)} of the open orders." for what, some in remarks.items() if some
    ]
    if np.isnan(stock.due).any():
        notes.append("Blank due cells count as nothing on order.")
    if min(rule.yields) < 1 and any(due.supplier is None for due in tabled):
        notes.append("Open orders count in full; in <supplier>.due_0, … they count at mean yield.")
    if min(rule.yields) < 1 and any(due.supplier is None for due in listed):
        notes.append("Lines count in full; with a supplier of the plan they count at mean yield.")
    pipeline = [0.0] * (max(rule.lead_times) + 1)
    for period, units, supplier in tabled + listed:
        if period < len(pipeline):
            pipeline[period] += units * (1 if supplier is None else rule.yields[supplier])
    return rule.state(stock.inventory, pipeline), sum(due.units for due in tabled + listed), notes


def _in_slot(line: Line, rule: StoredRule) -> Line:
    """Return `line` with the slot that its supplier has for this item, in a plan with slots."""
    if not rule.sources:
        return line
    slots = {folded(name): k for k, name in enumerate(rule.sources) if name}
    sole = 0 if len(slots) == 1 and not line.named else None
    return line._replace(supplier=slots.get(line.named, sole))


def _period(line: Line, rule: StoredRule, last: int) -> int:
    if line.period is not None:
        return line.period
    return last if line.supplier is None else min(rule.lead_times[line.supplier], last)


def _by_period(arrivals: Sequence[_Arrival]) -> dict[int, float]:
    totals: dict[int, float] = collections.defaultdict(float)
    for period, units, _ in arrivals:
        totals[period] = round(totals[period] + units, 9)
    return totals


def shortages(
    decisions: Sequence[tuple[StoredRule, State, Sequence[float]]], unit: str
) -> tuple[Float[np.ndarray, " items"], list[str]]:
    """Return the most that each item is short at its mean demand, and a note if that matters.

    Each decision is a rule, the state before ordering, and today's order with each supplier. Only
    the periods up to the rule's quickest delivery count, since later orders can meet the rest.
    """
    if not decisions:
        return np.zeros(0), []
    rules, states, orders = zip(*decisions, strict=True)
    mean, step = np.array([(rule.mean, rule.step) for rule in rules]).T
    lead_times = np.array([rule.lead_times for rule in rules])
    horizon, periods = np.array(list(map(_quickest, rules))), np.arange(lead_times.max() + 1)
    arriving, demand = np.zeros((2, len(rules), len(periods)))
    for k, (rule, state) in enumerate(zip(rules, states, strict=True)):
        arriving[k, : len(state.pipeline)] = state.pipeline
        demand[k] = np.resize(rule.outlook, len(periods)) if rule.outlook else rule.mean
    delivered = np.array(orders) * [rule.yields for rule in rules]
    np.add.at(arriving, (np.arange(len(rules))[:, None], lead_times), delivered)
    inventory = np.array([state.inventory for state in states])
    lack = np.cumsum(demand - arriving, axis=1) - inventory[:, None]
    lack = np.where(periods <= horizon[:, None], lack, -np.inf)
    most, first = np.maximum(lack.max(axis=1), 0), np.argmax(lack > 0, axis=1)
    # Any supplier who delivers while the item is still short would help.
    last = np.where(lack > 0, periods, -1).max(axis=1)
    notes = [""] * len(rules)
    for k in np.flatnonzero((mean > 0) & (most >= np.fmax(_NOTABLE * mean, np.minimum(step, 1)))):
        notes[k] = _note(rules[k], most[k], int(first[k]), int(last[k]), unit or "period")
    return most, notes


def _quickest(rule: StoredRule) -> int:
    return min(rule.lead_times[k] for k in rule.used)


def _note(rule: StoredRule, units: float, first: int, last: int, unit: str) -> str:
    def when(periods: int) -> str:
        return f"in {counted(periods, unit)}" if periods else f"this {unit}"

    able = zip(rule.lead_times, rule.names, rule.capacities, strict=True)
    sooner = [f"{name} {when(lead)}" for lead, name, most in sorted(able) if lead <= last and most]
    remedy = "No new order can arrive in time."
    if sooner:
        remedy = f"An extra order could come from {' or '.join(sooner)}."
    return f"Expected to run out {when(first)}, and to be about {number(units, 2)} short. {remedy}"
