"""Where today lies on a plan's calendar, and how many periods away a due date is."""

import contextlib
import datetime
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxinv._io.tables import Sheet
from jaxinv._io.tables.calendars import FOUR_WEEKS, UNITS, CalendarRules
from jaxinv._io.tables.cells import (
    BadValueError,
    as_text,
    check_choice,
    counted,
    option,
    quoted,
    tidy,
)
from jaxinv._io.tables.dates import TIME_OF_DAY, local_days, parse_dates
from jaxinv._io.tables.history.losses import WARNING
from jaxinv._io.tables.periods import PER_YEAR, PeriodLabel, kind, split
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.checking.tracing import period_name
from jaxinv._planning.result import Plan
from jaxinv._runtime.errors import InputError

Moment: TypeAlias = datetime.date | int
"""A day, or the number of a period that has no date."""

_LENGTHS = f"{option('period_length')}: 'day', 'week', 'month' or 'quarter'"
_COUNTED = "If it counts periods from today, call the column 'due in'"


class Ending(NamedTuple):
    """Where a history ended.

    Attributes:
        unit: That of its periods; "" if they have none.
        label: That of the last, if known.
        rules: The rest of its calendar, as far as it is known.
    """

    unit: str = ""
    label: str = ""
    rules: CalendarRules = CalendarRules()


class Today(NamedTuple):
    """The period in which the orders are placed, and the calendar on which it lies."""

    moment: Moment
    rules: CalendarRules = CalendarRules()

    @property
    def unit(self) -> str:
        return self.rules.unit

    def until(self, moment: Moment) -> int:
        """Return how many periods lie between today's and that of `moment`."""
        return self._number(moment) - self._number(self.moment)

    def after(self, periods: int) -> Moment:
        """Return the same weekday so many days or weeks on, or a longer period's first day."""
        if isinstance(self.moment, int):
            return self.moment + periods
        if self.unit in ("day", "week"):
            return self.moment + datetime.timedelta(periods * self.rules.length.ticks)
        start: datetime.date = self.rules.start(self._number(self.moment) + periods).item()
        return start

    def label(self, periods: int = 0) -> str:
        """Return the name of the period so many from now."""
        moment = self.after(periods)
        if isinstance(moment, int) or self.rules.length.tick == "D":
            return str(moment)
        if self.unit == "quarter" and self.rules.first_month == 1 and not self.rules.offset:
            return f"{moment.year}-Q{(moment.month + 2) // 3}"
        return f"{moment:%Y-%m}"

    def _number(self, moment: Moment) -> int:
        return moment if isinstance(moment, int) else int(self.rules.number(moment))


def ending_of(plan: object, table: Sheet) -> Ending:
    """Return where a plan's history ended, as far as the plan says."""
    settings = plan._basis if isinstance(plan, Plan) else None
    rules = CalendarRules.from_text(settings and settings.reading.get("calendar"))
    if {"period_length", "last_period"} <= set(table.columns):
        units, labels = (set(table.text(name)) - {""} for name in ("period_length", "last_period"))
        unit = units.pop() if len(units) == 1 else ""
        return Ending(
            unit if unit in UNITS else "", labels.pop() if len(labels) == 1 else "", rules
        )
    if not isinstance(plan, Plan) or settings is None:
        return Ending()
    if plan.backtest is not None:  # Only its labels tell on which day the weeks start.
        return Ending(settings.unit, plan.backtest.history[-1])
    last = rules.but(unit=settings.unit).start(settings.last) if settings.unit else settings.last
    return Ending(settings.unit, str(last))


def today_of(
    ending: Ending,
    given: object,
    length: str | None,
    order: str | None,
    notes: list[str],
    time_zone: str | None = None,
) -> Today | None:
    """Return the period `given`, or else the one after `ending`. None if neither is known."""
    check_choice("period_length", length, (None, *UNITS))
    if length and ending.unit and length != ending.unit:
        raise InputError(
            f"{option('period_length')} is {length!r}, but the plan's periods are {ending.unit}s. "
            "Leave it out."
        )
    unit = ending.unit or length or ""
    rules = ending.rules.but(unit=unit, time_zone=time_zone)
    last = _last(ending.label, rules)
    if given is None:
        if last is None:
            return None
        today = last._replace(moment=last.after(1))
        name = "the week from" if today.unit == "week" else today.unit or "period"
        notes.append(
            f"Today is taken as {name} {today.label()}, which follows the history. If it is not, "
            f"set {option('today')}."
        )
        return today
    text = as_text(tidy(given))
    try:
        (moment,) = _moments([text], last.rules if last and last.unit else rules, order, notes)
    except BadValueError as bad:
        raise InputError(f"{option('today')}: {bad.cause}.") from None
    if isinstance(moment, int):
        if ending.unit:
            raise InputError(
                f"{option('today')} is {quoted(text)}, but the plan's {unit}s have dates. Give a "
                "date such as 2024-04-15."
            )
        return Today(moment)
    if not (unit := unit or _unit_of(text)):
        raise InputError(
            f"{option('today')} is a date, but the plan does not say how long a period is. "
            f"Set {_LENGTHS}."
        )
    if last and last.unit:
        return Today(moment, last.rules)
    rules = rules.but(unit=unit)
    return Today(moment, rules.starting(moment) if unit in ("week", FOUR_WEEKS) else rules)


def _last(label: str, rules: CalendarRules) -> Today | None:
    with contextlib.suppress(BadValueError):  # Then `today` is asked for, if it is needed.
        (moment,) = _moments([label], rules, None, [])
        if isinstance(moment, int):
            return Today(moment)
        if rules.unit:
            return Today(moment, rules.starting(moment))
    return None


def periods_between(ending: Ending, today: Today | None) -> int:
    """Return how many periods lie between the last of a history and today's; 0 if unknown."""
    last = today and _last(ending.label, today.rules)
    if today is None or last is None or last.unit != today.unit:
        return 0
    return last.until(today.moment) - 1


def check_not_after(history: Catalogue, today: Today | None, *, moving: bool) -> None:
    """Refuse demand in periods after `today`'s, where it would change the orders.

    It does if the levels are `moving` with demand, or if it follows an unusual gap.
    """
    ending, count = Ending(history.unit, history.periods[-1], history.rules), len(history.periods)
    # Numbers may start again after a year, so only dates can be known to be late.
    if not history.unit or history.covered is None:
        return
    listed = np.any(history.covered & ~np.isnan(history.sales), axis=0)
    first = max(count + 1 + periods_between(ending, today), 0)
    if not len(late := first + np.flatnonzero(listed[first:])):
        return
    active = np.flatnonzero(listed | np.any(history.sales > 0, axis=0))
    gaps, after = np.diff(active), active[1:] >= first
    stray = gaps[after].max(initial=0) > gaps[~after].max(initial=1)
    # A period that is dated by its last day seems to be the one after today's.
    if stray or (moving and late[-1] > first):
        raise InputError(
            f"{period_name(history.sales_layout, int(late[-1]))}: {history.periods[late[-1]]} is "
            f"after today. Correct the date or {option('today')}, or leave out the rows after "
            f"today with {option('where')}."
        )


def staleness(
    ending: Ending, today: Today | None, *, history: bool, moving: bool, moved: bool = False
) -> list[str]:
    """Warn if `today` is long after the end of the `history` given, or else of the plan's.

    `moving` says that the plan's levels follow demand, and so age as fast as a history, and
    `moved` that they are for today's season. A history that ends after today gets a warning too.
    """
    if today is None:
        return []
    missing, length = periods_between(ending, today), today.rules.length
    if missing < -1 and history:
        return [
            f"{WARNING}the history runs to {ending.label}, which is after today. Check the dates "
            f"of its last rows, and {option('today')}."
        ]
    if missing < (length.late if history or moving else length.lasting):
        return []
    whose, remedy = "the plan's history", "Plan again, with the sales up to today."
    if history:
        whose, remedy = "the history", "Add the missing sales to the history, and order again."
    elif moving:
        remedy = f"Give the saved plan and the sales up to today, with {option('history')}."
    basis = (
        "today's season, but demand as it was" if moved else "demand and the season as they were"
    )
    return [
        f"{WARNING}{whose} ends with {ending.label}, and lacks the "
        f"{counted(missing, today.unit or 'period')} before today's. These orders are for {basis} "
        f"then. {remedy}"
    ]


def periods_until(
    labels: Sequence[str], today: Today | None, unit: str, order: str | None, notes: list[str]
) -> list[tuple[int, bool]]:
    """Return in how many periods each label falls, and whether it is past.

    `unit` is that of labels which do not name their own, if the column's heading does.
    """
    year = today.moment.year if today and not isinstance(today.moment, int) else None
    rules = today.rules if today else CalendarRules()
    moments = _moments(labels, rules, order, notes, year, unit)
    found = []
    for k, (label, moment) in enumerate(zip(labels, moments, strict=True)):
        if not isinstance(moment, int) and not (today and today.unit):
            raise BadValueError(
                k,
                f"{quoted(label)} is a date, but the plan's periods have none. Set "
                f"{option('today')} to today's date, and {_LENGTHS}",
            )
        if today is None:
            raise BadValueError(
                k,
                f"{quoted(label)} is a period, but the plan does not say which is today's. Set "
                f"{option('today')}. {_COUNTED}",
            )
        if isinstance(moment, int) and not isinstance(now := today.moment, int):
            parts, own = split(label), _unit_of(label) or unit
            assert parts is not None
            own = own or today.unit * parts.fiscal
            if not 1 <= moment <= PER_YEAR.get(own, 0):
                raise BadValueError(
                    k, f"{quoted(label)} is no date, but the plan's periods have dates. {_COUNTED}"
                )
            days = [
                _start(parts._replace(year=now.year + k, unit=own), rules) for k in range(-2, 3)
            ]
            moment = min((abs(day - now), day) for day in days)[1]
            if (note := f"A {own} with no year was taken as the nearest such {own}.") not in notes:
                notes.append(note)
        periods = today.until(moment)
        earlier = kind(label) == "date" and moment < today.moment  # type: ignore[operator]
        found.append((periods, periods < 0 or earlier))
    return found


def _moments(
    labels: Sequence[str],
    rules: CalendarRules,
    order: str | None,
    notes: list[str],
    due_from: int | None = None,
    unit: str = "",
) -> list[Moment]:
    """Return the day on which each label starts, or its number if it has no year."""
    dated = [k for k, label in enumerate(labels) if kind(label) == "date"]
    days, texts = [], [labels[k] for k in dated]
    try:
        if dated:
            times = [text[len(TIME_OF_DAY.sub("", text)) :] for text in texts]
            written = parse_dates(texts, order, notes, due_from)
            days = local_days(written, texts, times, rules.time_zone, notes)[0].tolist()
    except BadValueError as bad:
        raise BadValueError(dated[bad.index], bad.cause) from None
    found: dict[int, Moment] = dict(zip(dated, days, strict=True))
    for k, label in enumerate(labels):
        if k in found:
            continue
        parts, own = split(label), _unit_of(label) or unit or rules.unit
        if parts and parts.year is None:
            found[k] = parts.part
        elif parts and 1 - rules.cut_weeks <= parts.part <= PER_YEAR.get(own, -1) + rules.cut_weeks:
            found[k] = _start(parts._replace(unit=own), rules)
        else:
            raise BadValueError(
                k,
                f"{quoted(label)} is not a date or a period. Write a date such as 2024-04-15, a "
                "week such as 2024-W16, or a period's number",
            )
    return [found[k] for k in range(len(labels))]


def _unit_of(label: str) -> str:
    return parts.unit if kind(label) != "date" and (parts := split(label)) else ""


def _start(parts: PeriodLabel, rules: CalendarRules) -> datetime.date:
    start: datetime.date = parts.start(rules).item()
    return start
