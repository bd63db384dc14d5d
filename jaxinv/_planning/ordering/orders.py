"""Today's orders for every item of a plan, from a table of stock and open orders."""

import datetime
import functools
import math
import os
from collections.abc import Mapping, Sequence

import pandas as pd

from jaxinv._io.tables import read_table
from jaxinv._io.tables.cells import check_choice, option
from jaxinv._io.tables.choices import Choices, Columns, Where
from jaxinv._io.tables.dates import ORDERS
from jaxinv._io.tables.sources import Source
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.problem import terms_of
from jaxinv._planning.checking import suspects
from jaxinv._planning.checking.verdicts import Evidence, Objection, warnings_of, with_doubts
from jaxinv._planning.columns import LEVELS, PARAMETERS, StoredRule, item_columns, stored_rules
from jaxinv._planning.ordering import positions
from jaxinv._planning.ordering.holdings import HoldingSources, as_choices, open_holdings
from jaxinv._planning.ordering.open_orders import Line, read_lines
from jaxinv._planning.ordering.stock import read_stock
from jaxinv._planning.ordering.today import (
    Ending,
    Today,
    check_not_after,
    ending_of,
    periods_between,
    staleness,
    today_of,
)
from jaxinv._planning.ordering.updating import read_for, remembered, settings_of, updated
from jaxinv._planning.result import Plan
from jaxinv._planning.scenarios.deciding import tuned_rules
from jaxinv._planning.scenarios.reading import read_scenarios
from jaxinv._planning.settings import FOLLOWING
from jaxinv._planning.storage import plan_in
from jaxinv._planning.terms import Item, changed
from jaxinv._runtime.archive import PLAN, read_archive, stored_kind
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.errors import InputError
from jaxinv.policies._inflated import rule_of

ORDER, DUE_IN, ARRIVAL, COST = ".order", ".due_in", ".arrival", ".cost"
WITHOUT = ".without_suspects"
ON_HAND, ON_ORDER, MEAN, SHORT = "on_hand", "on_order", "mean", "expected_shortage"

_NOTHING_DUE = "The stock table has no due columns, so nothing counts as on order."
_NO_PRICES = "The plan's table lacks some prices, so those costs are blank. A new plan has them."
_NOT_UPDATED = (
    "The plan follows demand, but these levels are those of its last period. For this period's, "
    "give the saved plan and the sales since, with --history (history= in Python)."
)
_MOVED = (
    "The levels were moved to today, but know no sales since the plan. Give those with --history "
    "(history= in Python)."
)


def order(
    plan: Plan | Source,
    stock: Source,
    *,
    open_orders: Source | None = None,
    today: str | int | datetime.date | None = None,
    history: Source | None = None,
    in_stock: Source | None = None,
    forecast: Source | None = None,
    scenarios: Source | None = None,
    inventory_column: str | None = None,
    due_column: str | Sequence[str] = (),
    ignore: str | Sequence[str] = (),
    open_column: Mapping[str, str] | None = None,
    period_length: str | None = None,
    dates: str | None = None,
    negate: bool = False,
    items_in_columns: bool = False,
    undated: str | None = None,
    returns: str | None = None,
    sheet: str | None = None,
    open_sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    time_zone: str | None = None,
    columns: Columns = None,
    where: Where = None,
) -> pd.DataFrame:
    """Return what to order today from each supplier, for each item of a plan.

    Args:
        plan: What `plan` returned, its table, or the file that either was written to. Only the
            first, or its file from `save`, can take a history or scenarios.
        stock: A data frame or a file with the plan's item columns, `inventory` (or a usual
            heading such as `Qty on Hand`; negative for backlog), and the units due in 0, 1, …
            periods in `due_0`, `due_1`, …, where a blank is none. A column like `sea.due_2` holds
            one supplier's open orders, which count at its mean yield. Items match in any letter
            case, unless the plan has two that differ only so.
        open_orders: A table with a line for each open order: the item, the quantity, a due date
            or period, and optionally the supplier. An open quantity wins over ordered less
            received, and a confirmed date over a requested one. A column `due in` counts periods
            from today. An overdue line counts as due now, and one with no date as if it were
            ordered today. A closed or cancelled line does not count. A repeated one counts again,
            unless order and line numbers show a copy. Lines count on top of the due columns of
            `stock`, unless the item's agree in every period. Each such case gets a note.
        today: A date, or a period as the history names it. By default, the period after the last
            of `history`, or else of the plan. Weeks start on the weekday of the history's dates.
            A trained plan that follows demand moves its levels on to a later period, and counts
            the demand until then as unknown. Later rows of `history` are refused if they matter.
        history: The demand since the plan, read as the plan's history was. It may start earlier,
            and then corrects what the plan remembers. A plan that follows demand sets this
            period's levels from both. Under any plan, items that were new or had too little
            history get a rule, and one that has stopped selling is bought only for its backlog.
            Without a history or a later `today`, the levels are those of the plan's table.
        in_stock, forecast: As in `plan`, up to date. Columns that `plan` read are read again.
        scenarios: Your own forecast, taken at its word: the item's columns, the period, `sample`
            or `quantile`, and the demand. Or quantiles in columns (`p10`, `p90`), or bands as
            statsforecast writes them (`unique_id`, `ds`, `AutoETS`, `AutoETS-lo-90`, …); choose
            among models with `columns="scenarios.demand=AutoETS"`. A column `ahead` may count the
            periods from today instead. Today's orders for the items listed are tuned on it, on
            the terms that the plan was made with, and other items keep their rules. A sample is
            one path, so correlation counts, but quantiles are independent across periods. No
            period may be missing between today's and an item's last. Later periods are drawn
            independently, like the last (for days, like the last week). Demand below zero counts
            as zero, and quantiles that cross are sorted. Service targets are met on the paths.
            A `scenario` is a sample, and a column `probability` or `weight` weights the samples,
            which are then drawn into 1,024 or more equally likely paths. Quantiles must lie on
            both sides of the median, and are all in percent if any label is above 1.
        inventory_column: The column of `stock` with the units on hand.
        due_column: Its columns of units due in 0, 1, … periods, in that order.
        ignore: Other columns of `stock`. Unless `due_column` or `open_orders` is given, one of
            numbers, prices and codes aside, is refused unless named here: it may hold open orders.
        open_column: Columns of `open_orders` whose headings are unusual, by role: "item",
            "quantity", "supplier", and "due" or else "due_in", which counts periods from today.
        period_length: "day", "week", "month" or "quarter", if the plan's periods have no dates.
        dates: The order of day and month in `open_orders` and `today`, if it is in doubt.
        negate, items_in_columns, undated, returns: As in `plan`, where `history` needs one that
            the plan's history did not.
        sheet, open_sheet: The sheets of `stock` and of `open_orders`, in a workbook with several.
        decimal, encoding: How to read those two where that is in doubt, as for a history.
        time_zone: As in `plan`, if the plan has none or another.
        columns, where: As in `plan`. They replace the plan's on the same role or column.

    Returns:
        A row for each item of any table, with its `status`, `<supplier>.order`, the inventory
        `position` before ordering, and a `note`. An order keeps to the supplier's terms, and is in
        whole units if the plan's `step` is. It arrives in `<supplier>.due_in` periods at the
        latest, which is on `<supplier>.arrival` if today is known. `<supplier>.cost` is for the
        whole order, with its price breaks, fixed cost and containers; NaN if an older table lacks
        the prices. The position counts what is due by the longest lead time that the item's rule
        uses, and the note names the rest. With a history, this period's levels follow `position`,
        in the plan's columns, but for items with scenarios.
        Unless the status is "ok", the numbers are NaN and the note says why.

        Only "implausible" keeps its numbers, unless the order is out of all proportion. It says
        that the order rests on a suspect cell, block of rows or period, or that the levels, the
        stock or an open order are far beyond the item's history. A `SuspectDataWarning` names
        those, and further columns, `<supplier>.without_suspects`, have the order without them.

        To check an order by, there are `on_hand`, `on_order` (every open order, whenever it is
        due), the `mean` demand in a period, and `expected_shortage`: the most that is lacking at
        that demand, with today's orders, until the rule's quickest supplier delivers. From a
        quarter of a period's demand, and a whole unit if units are whole, the note says when the
        item runs out and who could deliver in time. Nothing extra is ordered for it.

        `attrs["notes"]` lists what was assumed in reading the tables. One that starts with
        "WARNING" says if the history lacks the last 7 days, 2 weeks, month or quarter before
        `today`. Without a history, that goes for the plan's; a steady one may lack three months.

    Example:
        The level is 10. With 3 on hand and 4 due in week 11, which is today, 3 are missing.

        >>> import jax
        >>> import pandas as pd
        >>> import jaxinv as ji
        >>> history = pd.DataFrame({"item": "bolt", "week": range(1, 11), "sales": 5})
        >>> suppliers = [{"name": "depot", "lead_time": 1}]
        >>> terms = {"holding_cost": 1, "shortage_cost": 9, "suppliers": suppliers}
        >>> plan = ji.plan(history, terms, key=jax.random.key(0))
        >>> stock = pd.DataFrame({"item": ["bolt", "nut"], "inventory": [3, 8]})
        >>> lines = pd.DataFrame({"item": ["bolt"], "quantity": [4], "due": [11]})
        >>> orders = ji.order(plan, stock, open_orders=lines)
        >>> orders[["item", "status", "depot.order", "position"]].to_numpy().tolist()
        [['bolt', 'ok', 3.0, 7.0], ['nut', 'not in plan', nan, nan]]
    """
    check_choice("dates", dates, (None, *ORDERS))
    reading = {"negate": negate, "items_in_columns": items_in_columns}
    changes: dict[str, object] = {
        k: v for k, v in {**reading, "undated": undated, "returns": returns}.items() if v
    }
    if history is None and changes:
        raise InputError(f"{option(min(changes))} describes a history, but there is none.")
    if open_orders is None and (open_column or open_sheet):
        raise InputError("open_column and open_sheet describe open_orders. Give those too.")
    if isinstance(plan, str | os.PathLike) and stored_kind(plan) == PLAN:
        plan = plan_in(read_archive(plan), plan)
    source = plan.table if isinstance(plan, Plan) else plan
    planned = read_table(source, expect=("status", "policy"))
    keys, rules = item_columns(planned), stored_rules(planned)
    if not rules:
        raise InputError("The plan has no items. Give a table from `jaxinv plan`.")
    suppliers, notes, shown = rules[0].suppliers, list[str](), list[str]()
    ending = ending_of(plan, planned)
    moving = "method" in planned.columns[len(keys) :] and FOLLOWING in planned.text("method")
    given = Choices.of(columns, where)
    given = given.updated(as_choices(inventory_column, due_column, ignore, open_column or {}))
    settings = None if scenarios is None else settings_of(plan, option("scenarios"))
    how = sheet, open_sheet, decimal, encoding, dates
    sources = HoldingSources(stock, open_orders, scenarios, *how)
    opened, choices = open_holdings(sources, plan, keys, given, history=history is not None)
    counted, listed = opened["stock"], opened.get("open_orders")
    evidence, alarms = Evidence({}, {}, moving), list[str]()
    if history is not None:
        changes |= choices.options()
        shared = {"dates": dates, "decimal": decimal, "period_length": period_length}
        changes |= {"time_zone": time_zone} if time_zone else {}
        catalogue, notes = read_for(plan, history, in_stock, forecast, **changes, **shared)
        catalogue.warn(stacklevel=2)
        ending = Ending(catalogue.unit, catalogue.periods[-1], catalogue.rules)
    elif in_stock is not None or forecast is not None:
        raise InputError("in_stock and forecast describe a history, but there is none. Give one.")
    timing: list[str] = []
    now = today_of(ending, today, period_length, dates, timing, time_zone)
    if history is not None and today is not None:
        check_not_after(catalogue, now, moving=moving)
    ahead = periods_between(ending, now)
    past = catalogue if history is not None else remembered(plan) if ahead > 0 else None
    if past is not None:
        assert isinstance(plan, Plan)
        update = functools.partial(updated, plan, rules, ahead=ahead)
        if history is None:
            rules = with_doubts(update(past), rules)
        else:
            rules, screening = update(past), suspects.screen(past)
            corrected = update(screening.corrected) if screening.suspects else rules
            evidence = Evidence.of(screening, corrected, moving=moving)
            alarms = screening.notes(plan.notes)
        used = set(planned.columns).union(*map(_levels, rules))
        shown = [name for name in LEVELS if name in used]
    aging = [_NOT_UPDATED if past is None else _MOVED] * (moving and history is None)
    placed = [name + ORDER for name in suppliers]
    details = [name + part for name in suppliers for part in (DUE_IN, ARRIVAL, COST)]
    headings = [*keys, "status", *placed, "position", *shown, "note", *details]
    headings += ON_HAND, ON_ORDER, MEAN, SHORT, *(name + WITHOUT for name in suppliers)
    if len(set(headings)) < len(headings):
        raise InputError(f"The orders' columns would be {headings}. Rename the item's column.")
    moved = moving and past is not None
    aging += staleness(ending, now, history=history is not None, moving=moving, moved=moved)

    dues, stocks, units = read_stock(counted, keys, rules, listed=listed is not None)
    lines: list[Line] = []
    if listed is not None:
        lines, remarks = read_lines(listed, keys, rules, units, now, dates)
        timing += [f"Open orders: {remark}" for remark in remarks]

    if settings is not None:
        table = opened["scenarios"]
        paths = read_scenarios(table, keys, now, dates)
        timing += [f"Scenarios: {note}" for note in table.notes]
        rules = tuned_rules(settings, rules, paths, (stocks, lines, dues), notes)
        # Neither the age nor the faults of a history bear on an item that has scenarios.
        own = {rule.item for rule in rules if rule.tuned}
        evidence = evidence._replace(
            doubts={k: x for k, x in evidence.doubts.items() if k not in own}
        )
        aging *= any(rule.policy is not None and not rule.tuned for rule in rules)
    notes += aging

    rows, decisions, verdicts = [], [], dict[Item, Objection]()
    tables = counted, listed or counted
    for item, records in positions.matched(_priced(plan, rules), stocks, lines).items():
        status, note = positions.obstacle(records, dues)
        cells: dict[str, float | str] = {name + ARRIVAL: "" for name in suppliers}
        if status == positions.OK:
            rule, (state, on_order, assumed) = records.rules[0], positions.state_of(records, dues)
            # On concrete numbers a rule is a few NumPy operations in float64. Under `vmap`, each
            # kind of rule would compile, which takes longer than hundreds of these calls.
            quantities = rule.orders(state, today=True)
            if verdict := evidence.verdict(records, dues, tables, quantities):
                status, note, verdicts[item] = (
                    positions.IMPLAUSIBLE,
                    verdict.note(rule),
                    verdict,
                )
                cells |= {
                    s + WITHOUT: _tidy(x) for s, x in zip(suppliers, verdict.without, strict=True)
                }
            else:
                decisions.append((rule, state, quantities))
            cells |= {} if verdict and verdict.withheld else _placed(rule, quantities, now)
            cells |= _levels(rule) if shown and not rule.tuned else {}
            cells |= {ON_HAND: float(state.inventory), ON_ORDER: _tidy(on_order), MEAN: rule.mean}
            cells["position"] = _tidy(state.position(positions.last_counted(rule)))
            unknown = not dues and open_orders is None and max(rule.lead_times) > 0
            note = " ".join(filter(None, [note, rule.remark, _NOTHING_DUE * unknown, *assumed]))
        cells |= {"status": status, "note": note}
        rows.append([*item, *(cells.get(name, math.nan) for name in headings[len(keys) :])])
    orders = pd.DataFrame(rows, columns=headings)
    orders = orders if verdicts else orders.iloc[:, : -len(suppliers)].copy()
    ok = orders["status"] == positions.OK
    orders.loc[ok, SHORT], alerts = positions.shortages(decisions, now.unit if now else "")
    pairs = zip(alerts, orders.loc[ok, "note"], strict=True)
    orders.loc[ok, "note"] = [" ".join(filter(None, pair)) for pair in pairs]
    done = orders.loc[ok, [name + COST for name in suppliers]]
    read = [f"{table.name}: {note}" for table in (planned, counted) for note in table.notes]
    unpriced = [_NO_PRICES] * bool(done.isna().to_numpy().any())
    alarms = list(dict.fromkeys([*warnings_of(verdicts, suppliers), *alarms]))
    suspects.warn(alarms, stacklevel=2)
    orders.attrs["notes"] = [*read, *timing, *unpriced, *notes, *alarms]
    return orders


def _priced(plan: object, rules: Sequence[StoredRule]) -> Sequence[StoredRule]:
    """Return `rules` with the prices that an older table lacks, from a saved plan's terms."""
    if not isinstance(plan, Plan) or (settings := plan._basis) is None:
        return rules

    @functools.cache
    def prices(changes: tuple) -> tuple[OrderTerms, ...]:
        return terms_of(changed(settings.terms, dict(changes)))

    return [
        rule._replace(prices=prices(tuple(settings.overrides.of(rule.item).items())))
        if rule.policy is not None and not any(rule.prices)
        else rule
        for rule in rules
    ]


def _placed(rule: StoredRule, orders: Sequence[float], now: Today | None) -> dict[str, float | str]:
    """Return each supplier's order, and if there is one, when it arrives and what it costs."""
    cells: dict[str, float | str] = {}
    for k, (name, units) in enumerate(zip(rule.suppliers, map(_tidy, orders), strict=True)):
        cells |= {name + ORDER: units, name + COST: 0.0}
        if units > 0:
            lead_time, prices = rule.lead_times[k], rule.prices[k]
            cells[name + DUE_IN] = float(lead_time)
            cells[name + ARRIVAL] = "" if now is None else now.label(lead_time)
            cells[name + COST] = math.nan if prices is None else _tidy(prices.cost(units))
    return cells


def _tidy(number: Numeric | float) -> float:
    return float(f"{number:.12g}")  # 10.3 - 10.2 should read 0.1.


def _levels(rule: StoredRule) -> dict[str, float]:
    """Return a rule's parameters, by the plan's columns."""
    named = {} if rule.policy is None else rule_of(rule.policy).parameters()
    return {PARAMETERS[name]: float(value) for name, value in named.items() if name in PARAMETERS}
