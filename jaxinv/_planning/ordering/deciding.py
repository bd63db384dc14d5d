"""The third stage of ordering: from what each item's rule orders to what is ordered."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxinv._planning.checking.verdicts import warnings_of
from jaxinv._planning.ordering import positions
from jaxinv._planning.ordering.assessing import Assessment
from jaxinv._planning.ordering.situation import Situation


class Quantities(NamedTuple):
    """The orders of the items that may be ordered for, in each of their suppliers' slots.

    `Decision` describes the steps from `own` to `orders`.

    Attributes:
        supplier: Who is in each slot, among `names`; -1 if nobody is.
    """

    names: tuple[str, ...]
    supplier: Int[np.ndarray, "rows slots"]
    lead_time: Int[np.ndarray, "rows slots"]
    own: Float[np.ndarray, "rows slots"]
    ahead: Float[np.ndarray, "rows slots"]
    unbudgeted: Float[np.ndarray, "rows slots"]
    orders: Float[np.ndarray, "rows slots"]


class TodaysOrders(NamedTuple):
    """What `order` and `purchase_orders` lay out.

    Attributes:
        items: Every item of any table.
        rows: The place among them of each row of the `quantities`.
        shortage: By item, the most that it is expected to lack before an order can arrive.
        alarms: The warnings on suspect data and implausible orders.
    """

    situation: Situation
    items: list[Assessment]
    rows: list[int]
    quantities: Quantities
    shortage: Float[np.ndarray, " items"]
    alarms: list[str]


def decide(situation: Situation, items: list[Assessment]) -> TodaysOrders:
    """Return the orders, with a note for each item that will run out all the same."""
    rows = [k for k, item in enumerate(items) if item.orderable]
    quantities = _alone([items[k] for k in rows], situation.rules[0].suppliers)
    items, shortage = _with_shortages(situation, items, rows, quantities)
    verdicts = {each.item: each.verdict for each in items if each.verdict}
    alarms = [*warnings_of(verdicts, situation.rules[0].suppliers), *situation.alarms]
    return TodaysOrders(situation, items, rows, quantities, shortage, list(dict.fromkeys(alarms)))


def _alone(items: list[Assessment], names: tuple[str, ...]) -> Quantities:
    shape = len(items), len(names)
    own = np.array([each.own for each in items], float).reshape(shape)
    lead_time = np.array([each.rule.lead_times for each in items], int).reshape(shape)
    return Quantities(names, np.indices(shape)[1], lead_time, own, own, own, own)


def _with_shortages(
    situation: Situation, items: list[Assessment], rows: list[int], quantities: Quantities
) -> tuple[list[Assessment], np.ndarray]:
    plain = {
        k: (items[k].rule, state, orders)
        for k, orders in zip(rows, quantities.orders.tolist(), strict=True)
        if items[k].status == positions.OK and (state := items[k].state) is not None
    }
    shortage, noted = np.full(len(items), np.nan), list(items)
    unit = situation.now.unit if situation.now else ""
    shortage[list(plain)], alerts = positions.shortages(list(plain.values()), unit)
    for k, alert in zip(plain, alerts, strict=True):
        if alert:
            noted[k] = items[k]._replace(note=f"{alert} {items[k].note}".rstrip())
    return noted, shortage
