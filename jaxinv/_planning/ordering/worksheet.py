"""The table of `order`: a row for every item, with its orders and what to check them by."""

import math
from collections.abc import Sequence

import pandas as pd

from jaxinv._planning.columns import LEVELS, NAME, PARAMETERS, StoredRule
from jaxinv._planning.ordering import positions
from jaxinv._planning.ordering.assessing import Assessment, EventFigures
from jaxinv._planning.ordering.deciding import TodaysOrders
from jaxinv._planning.ordering.today import Today
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.errors import InputError
from jaxinv.policies._inflated import rule_of

ORDER, DUE_IN, ARRIVAL, COST = ".order", ".due_in", ".arrival", ".cost"
NAMED, WITHOUT = f".{NAME}", ".without_suspects"
ON_HAND, ON_ORDER, MEAN, SHORT = "on_hand", "on_order", "mean", "expected_shortage"

NO_PRICES = "The plan's table lacks some prices, so those costs are blank. A new plan has them."


def worksheet(decided: TodaysOrders) -> pd.DataFrame:
    """Return the table that `order` describes."""
    situation, suppliers = decided.situation, decided.situation.rules[0].suppliers
    keys, shown = situation.keys, list[str]()
    if situation.past is not None:
        used = set(situation.planned.columns).union(*map(_levels, situation.rules))
        shown = [name for name in LEVELS if name in used]
    texts = (NAMED, ARRIVAL) if situation.sourcing else (ARRIVAL,)
    placed = [name + part for name in suppliers for part in (*texts[:-1], ORDER)]
    details = [name + part for name in suppliers for part in (DUE_IN, ARRIVAL, COST)]
    headings = [*keys, "status", *placed, "position", *shown, "note", *details]
    eventful = EventFigures._fields * any(each.events for each in decided.items)
    headings += ON_HAND, ON_ORDER, MEAN, SHORT, *eventful, *(name + WITHOUT for name in suppliers)
    if len(set(headings)) < len(headings):
        raise InputError(f"The orders' columns would be {headings}. Rename the item's column.")

    rows, quantities = [], dict(zip(decided.rows, decided.quantities.orders.tolist(), strict=True))
    for k, each in enumerate(decided.items):
        cells: dict[str, float | str] = {name + part: "" for name in suppliers for part in texts}
        cells |= {"status": each.status, "note": each.note, SHORT: decided.shortage[k]}
        if each.records.rules:
            cells |= dict(
                zip((name + NAMED for name in suppliers), each.rule.sources, strict=False)
            )
        if each.state is not None:
            cells.update(_checks(each))
            cells.update(_levels(each.rule) if shown and not each.rule.tuned else {})
        if k in quantities:
            events = each.events or EventFigures(0.0, 0.0, "", 0.0)
            # A budget, or a hub that is short, may have cut the order.
            cells |= events._asdict() | {"event_order": min(events.event_order, sum(quantities[k]))}
            cells |= _placed(each.rule, quantities[k], situation.now)
            if situation.sourcing and situation.sourcing.above(each.item):  # A transfer is free.
                cells |= {name + COST: 0.0 for name in suppliers}
        rows.append([*each.item, *(cells.get(name, math.nan) for name in headings[len(keys) :])])
    orders = pd.DataFrame(rows, columns=headings)
    if not any(each.verdict for each in decided.items):
        orders = orders.iloc[:, : -len(suppliers)].copy()
    done = orders.loc[orders["status"] == positions.OK, [name + COST for name in suppliers]]
    unpriced = [NO_PRICES] * bool(done.isna().to_numpy().any())
    orders.attrs["notes"] = [*situation.read, *unpriced, *situation.advice, *decided.alarms]
    return orders


def _checks(each: Assessment) -> dict[str, float]:
    """Return the figures by which to check an item's order."""
    rule, state = each.rule, each.state
    assert state is not None
    cells = {ON_HAND: float(state.inventory), ON_ORDER: tidied(each.on_order), MEAN: rule.mean}
    cells["position"] = tidied(state.position(positions.last_counted(rule)))
    if each.verdict:
        without = zip(rule.suppliers, each.verdict.without, strict=True)
        cells |= {name + WITHOUT: tidied(units) for name, units in without}
    return cells


def _placed(rule: StoredRule, orders: Sequence[float], now: Today | None) -> dict[str, float | str]:
    """Return each supplier's order, and if there is one, when it arrives and what it costs."""
    cells: dict[str, float | str] = {}
    for k, (name, units) in enumerate(zip(rule.suppliers, map(tidied, orders), strict=True)):
        cells |= {name + ORDER: units, name + COST: 0.0}
        if units > 0:
            lead_time, prices = rule.lead_times[k], rule.prices[k]
            cells[name + DUE_IN] = float(lead_time)
            cells[name + ARRIVAL] = "" if now is None else now.label(lead_time)
            cells[name + COST] = math.nan if prices is None else tidied(prices.cost(units))
    return cells


def tidied(number: Numeric | float) -> float:
    """Return `number` without the last digits that arithmetic leaves."""
    return float(f"{number:.12g}")  # 10.3 - 10.2 should read 0.1.


def _levels(rule: StoredRule) -> dict[str, float]:
    """Return a rule's parameters, by the plan's columns."""
    named = {} if rule.policy is None else rule_of(rule.policy).parameters()
    return {PARAMETERS[name]: float(value) for name, value in named.items() if name in PARAMETERS}
