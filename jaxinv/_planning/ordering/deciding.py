"""The third stage of ordering: from what each item's rule orders to what is ordered."""

import collections
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxinv._io.tables.cells import joined
from jaxinv._planning.ahead.today import with_foresight
from jaxinv._planning.checking.verdicts import warnings_of
from jaxinv._planning.joint.standings import Standing
from jaxinv._planning.joint.today import Decision, Question, decide_today
from jaxinv._planning.ordering import positions
from jaxinv._planning.ordering.assessing import Assessment
from jaxinv._planning.ordering.situation import Situation
from jaxinv._planning.result import Plan
from jaxinv._planning.terms import Item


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
        joint: The decision on all rows together; None unless they need one, or a look ahead does.
        shortage: By item, the most that it is expected to lack before an order can arrive.
        alarms: The warnings on suspect data and implausible orders.
    """

    situation: Situation
    items: list[Assessment]
    rows: list[int]
    quantities: Quantities
    joint: Decision | None
    shortage: Float[np.ndarray, " items"]
    alarms: list[str]


def decide(situation: Situation, items: list[Assessment]) -> TodaysOrders:
    """Return the orders, with a note for each item that will run out all the same."""
    items = list(with_foresight(situation, items))
    rows = [k for k, item in enumerate(items) if item.orderable]
    chosen, joint = [items[k] for k in rows], None
    quantities = _alone(situation, chosen)
    if chosen and (situation.request.together or situation.request.look_ahead):
        joint = _together(situation, chosen, unseen := _unseen_sites(situation, items))
        _note_unseen(situation, items, unseen)
    if joint is not None and situation.request.together:
        quantities = _with_joint(quantities, joint)
        _aim_as_decided(situation, chosen, joint)
    shortage = _note_shortages(situation, items, rows, quantities)
    verdicts = {each.item: each.verdict for each in items if each.verdict}
    names = {each.item: each.rule.names for each in items if each.verdict}
    alarms = list(dict.fromkeys([*warnings_of(verdicts, names), *situation.alarms]))
    return TodaysOrders(situation, items, rows, quantities, joint, shortage, alarms)


def _alone(situation: Situation, items: list[Assessment]) -> Quantities:
    slots = situation.rules[0].suppliers
    names = situation.sourcing.names if situation.sourcing else slots
    places, shape = {name: k for k, name in enumerate(names)}, (len(items), len(slots))
    supplier = np.array([[places.get(x, -1) for x in each.rule.names] for each in items], int)
    own = np.array([each.own.units for each in items], float).reshape(shape)
    lead_time = np.array([each.rule.lead_times for each in items], int).reshape(shape)
    return Quantities(names, supplier.reshape(shape), lead_time, own, own, own, own)


def _together(situation: Situation, items: list[Assessment], unseen: list[Assessment]) -> Decision:
    request = situation.request
    assert isinstance(request.plan, Plan)
    standings = [
        Standing(
            each.rule,
            float(state.inventory),
            state.pipeline.tolist(),
            each.own.units,
            each.foreseen,
        )
        for each in items
        if (state := each.state) is not None
    ]
    rules, limits = [each.rule for each in unseen], (request.budget, request.look_ahead)
    question = Question(standings, rules, situation.ahead, situation.day, *limits)
    return decide_today(request.plan, situation.as_planned, question)


def _unseen_sites(situation: Situation, items: list[Assessment]) -> list[Assessment]:
    """Return the rows that a hub's level covers, but whose stock cannot be relied on."""
    if not situation.hubs:
        return []
    ruled = (x for x in items if x.records.rules and x.status != positions.NO_RULE)
    return [x for x in ruled if not x.orderable and x.rule.policy is not None]


def _note_unseen(situation: Situation, items: list[Assessment], unseen: list[Assessment]) -> None:
    """Tell each hub among `items` which of its sites' stock was assumed."""
    below: dict[Item, list[str]] = collections.defaultdict(list)
    for each in unseen:
        if situation.sourcing and (hub := situation.sourcing.above(each.item)):
            below[positions.caseless(hub)].append(each.item[-1])
    for k, each in enumerate(items if below else ()):
        if each.orderable and (sites := below.get(positions.caseless(each.item))):
            note = f"Its position takes the stock at {joined(sites, 5)} to be at its level."
            items[k] = each._replace(note=f"{note} {each.note}".rstrip())


def _with_joint(alone: Quantities, joint: Decision) -> Quantities:
    steps = {name: np.zeros_like(alone.own) for name in ("own", "ahead", "unbudgeted", "orders")}
    for name, units in steps.items():
        units[joint.row, joint.slot] = np.round(np.asarray(getattr(joint, name), float), 9)
    return alone._replace(**steps)


def _aim_as_decided(situation: Situation, items: list[Assessment], joint: Decision) -> None:
    """Give each line the level and position from which the joint decision started."""
    lines = (x.tolist() for x in (joint.row, joint.slot, joint.level, joint.position))
    for row, slot, level, position in zip(*lines, strict=True):
        if (aim := (aims := items[row].own.aims).get(slot)) and (aim.level or not aim.on_top):
            echelon = items[row].item in situation.hubs
            aims[slot] = aim._replace(level=level, position=position, echelon=echelon)


def _note_shortages(
    situation: Situation, items: list[Assessment], rows: list[int], quantities: Quantities
) -> Float[np.ndarray, " items"]:
    """Return what each item is expected to lack, and put that in the notes of `items`."""
    # A hub's demand is its sites', which their own stock meets first.
    plain = {
        k: (items[k].rule, state, orders)
        for k, orders in zip(rows, quantities.orders.tolist(), strict=True)
        if items[k].status == positions.OK and items[k].item not in situation.hubs
        if (state := items[k].state) is not None
    }
    shortage, unit = np.full(len(items), np.nan), situation.now.unit if situation.now else ""
    shortage[list(plain)], alerts = positions.shortages(list(plain.values()), unit)
    for k, alert in zip(plain, alerts, strict=True):
        if alert:
            items[k] = items[k]._replace(note=f"{alert} {items[k].note}".rstrip())
    return shortage
