"""The first stage of ordering: read the plan and today's tables, and bring the rules up to date."""

import dataclasses
import datetime
import functools
import itertools
import os
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, Self, cast

import numpy as np

from jaxinv._io.tables import Sheet, read_table
from jaxinv._io.tables.cells import check_choice, option
from jaxinv._io.tables.choices import Choices, Columns, Where
from jaxinv._io.tables.dates import ORDERS
from jaxinv._io.tables.history.losses import WARNING
from jaxinv._io.tables.sources import Source
from jaxinv._model import checks
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.problem import terms_of
from jaxinv._planning.ahead.amending import unmatched
from jaxinv._planning.ahead.drivers import DriverSource, column_names
from jaxinv._planning.ahead.events import Audience, Event
from jaxinv._planning.ahead.lifecycles import Lifecycles
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.checking import suspects
from jaxinv._planning.checking.verdicts import Evidence, with_doubts
from jaxinv._planning.columns import StoredRule, item_columns, stored_rules
from jaxinv._planning.ordering import foresight
from jaxinv._planning.ordering.holdings import HoldingSources, as_choices, open_holdings
from jaxinv._planning.ordering.open_orders import Line, read_lines
from jaxinv._planning.ordering.stock import StockTable, read_stock
from jaxinv._planning.ordering.today import (
    Ending,
    Today,
    check_not_after,
    ending_of,
    periods_between,
    staleness,
    today_of,
)
from jaxinv._planning.ordering.updating import (
    AsPlanned,
    as_planned,
    read_for,
    remembered,
    settings_of,
    updated,
)
from jaxinv._planning.result import Plan
from jaxinv._planning.scenarios.deciding import tuned_rules
from jaxinv._planning.scenarios.reading import read_scenarios
from jaxinv._planning.settings import FOLLOWING, SMOOTHING, STEADY
from jaxinv._planning.sites.hubs import site_tree
from jaxinv._planning.sourcing.offers import Sourcing
from jaxinv._planning.storage import plan_in
from jaxinv._planning.terms import Item, changed
from jaxinv._runtime.archive import PLAN, read_archive, stored_kind
from jaxinv._runtime.errors import InputError

_OF_A_PLAN = "status", "policy"
# The most periods of a look ahead.
_FURTHEST = 366
_NOT_UPDATED = (
    "The plan follows demand, but these levels are those of its last period. For this period's, "
    "give the saved plan and the sales since, with --history (history= in Python)."
)
_MOVED = (
    "The levels were moved to today, but know no sales since the plan. Give those with --history "
    "(history= in Python)."
)


class OrderRequest(NamedTuple):
    """The arguments of `purchase_orders`. `order` describes all but the last two."""

    plan: Plan | Source
    stock: Source
    open_orders: Source | None = None
    today: str | int | datetime.date | None = None
    history: Source | None = None
    in_stock: Source | None = None
    forecast: Source | None = None
    scenarios: Source | None = None
    drivers: DriverSource | None = None
    events: Source | None = None
    price_list: Source | None = None
    overrides: Source | None = None
    inventory_column: str | None = None
    due_column: str | Sequence[str] = ()
    ignore: str | Sequence[str] = ()
    open_column: Mapping[str, str] | None = None
    period_length: str | None = None
    dates: str | None = None
    negate: bool = False
    items_in_columns: bool = False
    undated: str | None = None
    returns: str | None = None
    sheet: str | None = None
    open_sheet: str | None = None
    decimal: str | None = None
    encoding: str | None = None
    time_zone: str | None = None
    columns: Columns = None
    where: Where = None
    budget: float | None = None
    look_ahead: int = 0

    @property
    def history_options(self) -> dict[str, object]:
        """Those given that describe nothing but the history."""
        names = "negate", "items_in_columns", "undated", "returns"
        return {name: value for name in names if (value := getattr(self, name))}

    @property
    def amendments(self) -> dict[str, Source | None]:
        """The tables that add to what the plan keeps."""
        return {name: getattr(self, name) for name in ("events", "price_list", "overrides")}

    @property
    def sourcing(self) -> Sourcing | None:
        """The tables of the opened plan's terms, if it has any."""
        plan = self.plan
        return plan._basis.sourcing if isinstance(plan, Plan) and plan._basis else None

    @property
    def together(self) -> bool:
        """Whether the items' orders are decided together."""
        return bool(self.sourcing or self.budget is not None)

    def checked(self) -> Self:
        """Refuse what is wrong whatever the tables hold, and open a saved plan."""
        check_choice("dates", self.dates, (None, *ORDERS))
        if self.history is None and (idle := self.history_options):
            raise InputError(f"{option(min(idle))} describes a history, but there is none.")
        if self.history is None and (self.in_stock is not None or self.forecast is not None):
            raise InputError(
                "in_stock and forecast describe a history, but there is none. Give one."
            )
        if self.history is None and (names := column_names(self.drivers)):
            raise InputError(
                f"{option('drivers')} is {names[0]!r}, which is no file, and there is no history "
                "of which it could be a column."
            )
        if self.open_orders is None and (self.open_column or self.open_sheet):
            raise InputError("open_column and open_sheet describe open_orders. Give those too.")
        budget, periods = self.budget, self.look_ahead
        if budget is not None:
            budget = float(checks.scalar(option("budget"), budget))
        periods = checks.whole_number(option("look_ahead"), periods, low=0, high=_FURTHEST)
        plan: Any = self.plan
        if isinstance(plan, str | os.PathLike) and stored_kind(plan) == PLAN:
            plan = plan_in(read_archive(plan), plan)
        needing = {"scenarios": self.scenarios, "budget": budget, "look_ahead": periods or None}
        needing |= {"drivers": self.drivers, **self.amendments}
        for name, value in needing.items():
            if value is not None:
                settings_of(plan, option(name))
        return self._replace(plan=plan, budget=budget, look_ahead=periods)


@dataclasses.dataclass(frozen=True, eq=False)
class Situation:
    """All that is known when today's orders are placed.

    Attributes:
        planned: The plan's table.
        rules: Each item's rule for today.
        past: The history that those rules follow; None if they are the table's.
        ahead: How many periods lie between the history's last and today's.
        tables: The stock table, and the open orders or else the stock table again.
        read: Notes on how the tables were read.
        advice: Notes on the history and the rules.
        alarms: Notes on suspect cells in the history, and on what could not be heeded.
        lives: What the user has said of new and replaced items.
        cleaned: The history under the plan's terms, if the rules needed it.
    """

    request: OrderRequest
    planned: Sheet
    keys: tuple[str, ...]
    rules: Sequence[StoredRule]
    now: Today | None
    past: Catalogue | None
    ahead: int
    stock: StockTable
    lines: list[Line]
    tables: tuple[Sheet, Sheet]
    evidence: Evidence
    read: list[str]
    advice: list[str]
    alarms: list[str]
    lives: Lifecycles
    cleaned: AsPlanned | None

    @property
    def sourcing(self) -> Sourcing | None:
        """The tables of the plan's terms, if it has any."""
        return self.request.sourcing

    @property
    def period(self) -> int:
        """The calendar's number of today's period, given the whole plan."""
        return _period(self.request.plan, self.past, self.ahead)

    @property
    def day(self) -> np.datetime64 | None:
        """Today's date, if the periods have dates."""
        moment = self.now and self.now.moment
        return np.datetime64(moment, "D") if isinstance(moment, datetime.date) else None

    @functools.cached_property
    def as_planned(self) -> AsPlanned:
        """Today's history, or else the whole plan's. If it kept none, one period is unknown."""
        if self.cleaned is not None:
            return self.cleaned
        settings = settings_of(plan := cast(Plan, self.request.plan), "ordering together")
        items, sales = [rule.item for rule in self.rules], np.full((len(self.rules), 1), np.nan)
        when = [""], settings.unit, settings.last
        blank = Catalogue((), items, *when, sales, sales != 0, None, None, ())
        return as_planned(plan, remembered(plan) or blank)

    @functools.cached_property
    def hubs(self) -> set[Item]:
        """The rows that supply others."""
        if not (self.sourcing and self.sourcing.hubs):
            return set()
        rows, tree = site_tree([rule.item for rule in self.rules], self.sourcing)
        return set(itertools.compress(rows, tree.hubs))


def read_situation(request: OrderRequest, *, labelled: bool = False) -> Situation:
    """Read every table of `request`, and if `labelled`, the stock's descriptions and units.

    Warnings point at the caller of whoever calls this.
    """
    request = request.checked()
    plan, dates, has_history = request.plan, request.dates, request.history is not None
    planned = read_table(plan.table if isinstance(plan, Plan) else plan, expect=_OF_A_PLAN)
    keys, rules = item_columns(planned), stored_rules(planned)
    if not rules:
        raise InputError("The plan has no items. Give a table from `jaxinv plan`.")
    if rules[0].sources:
        settings_of(plan, "A plan with tables of suppliers or sites")
    methods = planned.text("method") if "method" in planned.columns[len(keys) :] else ()
    moving = FOLLOWING in methods or SMOOTHING in methods
    opened, choices = _opened(request, keys)
    counted, listed = opened["stock"], opened.get("open_orders")
    reading: dict[str, Any] = {"dates": dates, "decimal": request.decimal}
    reading |= {"encoding": request.encoding} | choices.options()
    renewed, omitted, told = set[Item](), list[Event](), list[str]()
    if isinstance(plan, Plan):
        plan, renewed, omitted, told = foresight.amended(plan, request.amendments, **reading)
        request = request._replace(plan=plan)

    ending, past, advice, timing = ending_of(plan, planned), None, list[str](), list[str]()
    if has_history:
        past, advice = _history(request, choices)
        past.warn(stacklevel=3)
        ending = Ending(past.unit, past.periods[-1], past.rules)
    now = today_of(ending, request.today, request.period_length, dates, timing, request.time_zone)
    if past is not None and request.today is not None:
        check_not_after(past, now, moving=moving)
    ahead = periods_between(ending, now)
    if past is None and moving and (ahead > 0 or request.drivers is not None):
        past = remembered(plan) if isinstance(plan, Plan) and plan.method != STEADY else None
    lives, settings = Lifecycles({}, {}, {}, []), plan._basis if isinstance(plan, Plan) else None
    if isinstance(plan, Plan) and settings:
        plan, said = foresight.withdrawn(plan, omitted, _period(plan, past, ahead))
        request, settings, told = request._replace(plan=plan), settings_of(plan), told + said
        lead_time = max(max(rule.lead_times, default=0) for rule in rules)
        coming = range(max(ahead, 0), max(ahead, 0) + lead_time + 1)
        past, said = foresight.driven(plan, past, request.drivers, coming, **reading)
        told += said + foresight.unheeded(plan, past or settings.history, coming)
        told += foresight.disbelieved(plan, past or settings.history, coming)
        lives = Lifecycles.of(settings, Audience.of({}, settings.history, past).items)
        renewed |= foresight.to_renew(plan, rules, lives, sold_since=has_history)
    history = past or (remembered(plan) if renewed else None)
    cleaned = None if history is None else as_planned(cast(Plan, plan), history)
    rules, evidence, alarms = _up_to_date(
        request, rules, past, cleaned, ahead, renewed, moving=moving
    )
    rules = foresight.ruled_ahead(settings, rules, past, lives) if settings else rules
    aging = [_NOT_UPDATED if past is None else _MOVED] * (moving and not has_history)
    moved = moving and past is not None
    aging += staleness(ending, now, history=has_history, moving=moving, moved=moved)

    stock = read_stock(counted, keys, rules, listed=listed is not None, labelled=labelled)
    if settings:
        told += unmatched(settings, past, [each.item for each in stock.stocks])
        stock, said = foresight.stocked(settings, stock, past, lives)
        advice += [note for note in told + said if not note.startswith(WARNING)]
        alarms += [note for note in told if note.startswith(WARNING)]
    else:
        alarms += foresight.left_behind(rules)
    lines: list[Line] = []
    if listed is not None:
        lines, remarks = read_lines(listed, keys, rules, stock.units, now, dates)
        timing += [f"Open orders: {remark}" for remark in remarks]

    if (table := opened.get("scenarios")) is not None:
        paths = read_scenarios(table, keys, now, dates)
        timing += [f"Scenarios: {note}" for note in table.notes]
        holdings = stock.stocks, lines, stock.dues
        rules = tuned_rules(settings_of(plan), rules, paths, holdings, advice)
        # Neither the age nor the faults of a history bear on an item that has scenarios.
        own = {rule.item for rule in rules if rule.tuned}
        doubts = {item: doubt for item, doubt in evidence.doubts.items() if item not in own}
        evidence = evidence._replace(doubts=doubts)
        aging *= any(rule.policy is not None and not rule.tuned for rule in rules)

    read = [f"{table.name}: {note}" for table in (planned, counted) for note in table.notes]
    return Situation(
        *(request, planned, keys, _priced(plan, rules), now, past, ahead, stock, lines),
        *((counted, listed or counted), evidence, read + timing, advice + aging, alarms, lives),
        cleaned,
    )


def _period(plan: object, past: Catalogue | None, ahead: int) -> int:
    return ahead + (past.first + len(past.periods) if past else settings_of(plan).last + 1)


def _opened(request: OrderRequest, keys: Sequence[str]) -> tuple[dict[str, Sheet], Choices]:
    roles = request.inventory_column, request.due_column, request.ignore, request.open_column or {}
    given = Choices.of(request.columns, request.where).updated(as_choices(*roles))
    sources = HoldingSources(*(getattr(request, name) for name in HoldingSources._fields))
    return open_holdings(sources, request.plan, keys, given, history=request.history is not None)


def _history(request: OrderRequest, choices: Choices) -> tuple[Catalogue, list[str]]:
    assert request.history is not None
    options = request.history_options | choices.options()
    options |= {name: getattr(request, name) for name in ("dates", "decimal", "period_length")}
    options |= {"time_zone": request.time_zone} if request.time_zone else {}
    if names := column_names(request.drivers):
        options["drivers"] = names
    elif request.drivers is not None:
        options["drivers"] = ()
    return read_for(request.plan, request.history, request.in_stock, request.forecast, **options)


def _up_to_date(
    request: OrderRequest,
    rules: list[StoredRule],
    past: Catalogue | None,
    cleaned: AsPlanned | None,
    ahead: int,
    renewed: set[Item],
    *,
    moving: bool,
) -> tuple[list[StoredRule], Evidence, list[str]]:
    """Return the rules that follow `past`, what to hold their orders against, and any alarms."""
    plan, nothing = request.plan, Evidence({}, {}, moving)
    if cleaned is None:
        return rules, nothing, []
    assert isinstance(plan, Plan)
    current = updated(plan, rules, cleaned, ahead, renewed)
    if past is None:
        pairs = zip(rules, current, strict=False)
        kept = [new if old.item in renewed else old for old, new in pairs]
        return kept + current[len(rules) :], nothing, []
    if request.history is None:
        return with_doubts(current, rules), nothing, []
    screening = suspects.screen(past)
    corrected = current
    if screening.suspects:
        corrected = updated(plan, rules, as_planned(plan, screening.corrected), ahead, renewed)
    return current, Evidence.of(screening, corrected, moving=moving), screening.notes(plan.notes)


def _priced(plan: object, rules: Sequence[StoredRule]) -> Sequence[StoredRule]:
    """Return `rules` with the prices that an older table lacks, from a saved plan's terms."""
    if not isinstance(plan, Plan) or (settings := plan._basis) is None or settings.sourcing:
        return rules

    @functools.cache
    def prices(changes: tuple) -> tuple[OrderTerms, ...]:
        return terms_of(changed(settings.terms, dict(changes), settings.unit))

    return [
        rule._replace(prices=prices(tuple(settings.overrides.of(rule.item).items())))
        if rule.policy is not None and not any(rule.prices)
        else rule
        for rule in rules
    ]
