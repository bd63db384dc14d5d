"""Today's joint orders for a saved plan, and the periods that are expected to follow."""

from collections.abc import Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinv._model.scarcity.limits import Purchasing
from jaxinv._model.sharing import completed
from jaxinv._model.stocks import StockState
from jaxinv._planning.columns import StoredRule
from jaxinv._planning.following.new_forecasts import at_face_value
from jaxinv._planning.items import Items
from jaxinv._planning.joint.course import HORIZON, Course, summing
from jaxinv._planning.joint.deciding import SharedNumbers, choice_in, with_budget
from jaxinv._planning.joint.history import expected_index
from jaxinv._planning.joint.lines import JointLines, joint_lines, network_of
from jaxinv._planning.joint.replay import JointRun, numbers_of, run
from jaxinv._planning.joint.standings import Standing, StandingTable
from jaxinv._planning.ordering.updating import AsPlanned
from jaxinv._planning.result import Plan
from jaxinv._planning.settings import STEADY
from jaxinv._planning.sourcing.network import SupplyNetwork
from jaxinv._runtime.compiling import has_float64, precision, program, work
from jaxinv.policies._levels import Levels


class Projection(NamedTuple):
    """What is expected from today on, if demand is as forecast. Only today has the budget.

    Attributes:
        fees: All containers and fixed costs.
    """

    orders: Float[np.ndarray, "periods lines"]
    value: Float[np.ndarray, "periods lines"]
    fees: Float[np.ndarray, "periods suppliers"]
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
        early: Whether a supplier's capacity makes its lines stock up for a later break in orders.
        impossible: Whether they want an order, but none can keep to its terms.
        containers, freight, fixed_cost: Those that its lines share.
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
    early: Bool[np.ndarray, " suppliers"]
    impossible: Bool[np.ndarray, " suppliers"]
    containers: Float[np.ndarray, " suppliers"]
    freight: Float[np.ndarray, " suppliers"]
    fixed_cost: Float[np.ndarray, " suppliers"]
    unit_volume: Float[np.ndarray, " rows"]
    projection: Projection | None = None


class Question(NamedTuple):
    """What is asked today.

    Attributes:
        standings: Of the rows that may be ordered for. No other row is.
        unseen: The rules of rows whose stock is not known. A hub takes those to be at their levels.
        ahead: How many periods lie between the history's last and today's.
        day: Today's date, which matters to a supplier whose closure starts within the period.
    """

    standings: Sequence[Standing]
    unseen: Sequence[StoredRule]
    ahead: int
    day: np.datetime64 | None
    budget: float | None
    look_ahead: int


def decide_today(plan: Plan, planned: AsPlanned, question: Question) -> Decision:
    """Return today's orders for rows of the catalogue that is `planned`."""
    items, standings, periods = planned.items, question.standings, max(question.look_ahead, 1)
    table = StandingTable.of(items, planned.rows, standings, question.unseen, periods)
    joint, network = joint_lines(items, table.rules, planned.strategy), network_of(items)
    course = _course(plan, items, joint, table, question)
    numbers, row = numbers_of(items.settings.joint), np.asarray(joint.stocks.lines.stock)
    # A hub's own rule has not seen its sites' stock.
    wanted = np.where(items.tree.hubs[row], np.nan, table.own[row, joint.slot])
    today = course.part(0, 1, joint.stocks.pipeline_length)
    today = today._replace(situations=today.situations._replace(wanted=wanted[None]))
    with precision(has_float64()), work("heavy" if len(row) > 2000 else "brief"):
        by_line, by_supplier = jax.device_get(
            _decided(with_budget(joint, question.budget), numbers, today, table.state)
        )

    kept, supplier = _shown(joint, table), network.supplier[row, joint.slot]
    by_line |= {"row": table.place[row], "slot": joint.slot, "supplier": supplier}
    projection = None
    if question.look_ahead:
        found = _expected(items, joint, table, course, by_line["orders"])
        projection = _projection(network, joint, table, found, len(standings))
    return Decision(
        suppliers=network.suppliers,
        **{name: values[kept] for name, values in by_line.items()},
        **{name: values[: len(network.suppliers)] for name, values in by_supplier.items()},
        unit_volume=network.volume[[planned.rows.get(x.rule.item, 0) for x in standings]],
        projection=projection,
    )


def _shown(joint: JointLines, table: StandingTable) -> Bool[np.ndarray, " lines"]:
    """Return which lines may have an order."""
    return np.asarray(joint.used | table.on_top.any(axis=0)[joint.stocks.lines.stock, joint.slot])


def _course(
    plan: Plan, items: Items, joint: JointLines, table: StandingTable, question: Question
) -> Course:
    """Return today and the periods after it, in which levels move only with what is expected."""
    history, row, periods = items.history, joint.stocks.lines.stock, len(table.demand)
    now = history.periods + max(question.ahead, 0)
    index = np.ones((len(items), length := periods + joint.stocks.pipeline_length + HORIZON))
    if plan.method != STEADY:
        history = at_face_value(plan.model, items).history
        index = expected_index(plan.model, history, history.periods, now + length)[:, now:]
    sums = np.pad(np.cumsum(index, axis=1), ((0, 0), (1, 0)))
    covered, when = np.round(joint.periods).astype(int), np.arange(periods)[:, None]
    over_lead_time = sums[row, when + covered] - sums[row, when]
    slow = joint.used & ~joint.expedites
    far = np.bincount(row, slow * over_lead_time[0] / covered, len(items))
    mean, error = (
        np.tile(x / np.where(far > 0, far, 1), (periods, 1)) for x in (table.mean, table.std)
    )

    level, point, cap, threshold, top_up = joint.picked(tuple(table.levels))
    first = over_lead_time[:1]
    factor = np.divide(over_lead_time, first, out=np.ones(over_lead_time.shape), where=first > 0)
    raised, on_top = (x[:, row, joint.slot] for x in (table.raised, table.on_top))
    levels = Levels(level * factor + raised, point * factor + raised, cap, threshold, top_up)
    today = history.first + history.periods + question.ahead  # The history may reach into it.
    course = Course.of(joint, network_of(items), today, levels, (mean, error), index, question.day)
    return course._replace(situations=course.situations._replace(on_top=on_top))


@program
def _decided(
    joint: JointLines, numbers: SharedNumbers, course: Course, state: StockState
) -> tuple[dict[str, Array], dict[str, Array]]:
    """Return fields of a `Decision`: those by line, and those by supplier."""
    now, stocks = jax.tree.map(lambda a: a[0], course.situations), joint.stocks
    choice, found = choice_in(joint, numbers, now, summing(joint, course.index_sums, 0), state)
    orders = unbudgeted = choice.shipped(found.orders)
    if (buying := Purchasing.of(stocks)).sharing.budget is not None:
        orders = choice.within_budget()
    exposed, start = choice.curves.horizons.cycle, choice.position
    added = exposed.excess(start + orders) - exposed.excess(start + unbudgeted)
    by_line = {"level": choice.level, "position": start, "own": choice.own, "ahead": found.free}
    by_line |= {"unbudgeted": unbudgeted, "orders": orders, "shortage_added": added.clip(0)}

    shared = completed(buying.sharing.terms, stocks.supplier_count)
    volume, value, placed = buying.totals(orders)
    containers = jnp.where(shared.container_cost > 0, shared.containers(volume), 0)
    freight = containers * shared.container_cost
    return by_line, {
        "early": stocks.suppliers.any(now.early > 0),
        "impossible": stocks.suppliers.any(found.free > 0) & jnp.isneginf(found.urgency),
        "containers": containers,
        "freight": freight,
        "fixed_cost": shared.cost(volume, value, placed) - freight,
    }


def _expected(
    items: Items, joint: JointLines, table: StandingTable, course: Course, placed: np.ndarray
) -> JointRun:
    """Return what follows the orders `placed` today, if demand is as forecast."""
    situations, periods = course.situations, len(table.demand)
    own = np.where(items.tree.hubs, situations.reserve, situations.mean)
    demand = np.maximum(own * np.diff(course.index_sums[: periods + 1], axis=0) + table.demand, 0)
    numbers, seed = numbers_of(items.settings.joint), np.zeros(2, "uint32")
    with precision(False):
        found = run(joint, numbers, course, table.state, demand, seed, placed)
    # Today's orders keep their precision.
    return found._replace(orders=np.vstack([placed, np.asarray(found.orders[1:], float)]))


def _projection(
    network: SupplyNetwork, joint: JointLines, table: StandingTable, found: JointRun, count: int
) -> Projection:
    """Return a run by the lines, the suppliers and the `count` standings of a `Decision`."""
    lines, kept, orders = joint.stocks.lines, _shown(joint, table), np.asarray(found.orders)
    terms = jax.tree.map(lambda a: a[None], lines.terms)
    paid, supplier = np.zeros((len(network.suppliers), len(orders))), network.supplier
    np.add.at(paid, supplier[lines.stock, joint.slot], np.asarray(found.fees, float).T)
    inventory, rows = np.zeros((len(orders), count)), np.flatnonzero(table.place >= 0)
    inventory[:, table.place[rows]] = found.inventory[:, rows]
    value = np.asarray(terms.purchase_cost(orders))
    return Projection(orders[:, kept], value[:, kept], paid.T, inventory)
