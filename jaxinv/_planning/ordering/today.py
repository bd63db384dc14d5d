"""Where today lies on a plan's calendar, and how many periods away a due date is."""

import contextlib
import datetime
from collections.abc import Sequence
from typing import NamedTuple, TypeAlias

import numpy as np

from jaxinv._io.tables import Sheet
from jaxinv._io.tables.calendars import UNITS, number_of
from jaxinv._io.tables.cells import (
    BadValueError,
    as_text,
    check_choice,
    counted,
    option,
    quoted,
    tidy,
)
from jaxinv._io.tables.dates import parse_dates
from jaxinv._io.tables.history.losses import WARNING
from jaxinv._io.tables.periods import PER_YEAR, kind, split
from jaxinv._planning.result import Plan
from jaxinv._runtime.errors import InputError

Moment: TypeAlias = datetime.date | int
"""A day, or the number of a period that has no date."""

_EPOCH = datetime.date(1970, 1, 1)
_FIRST_MONDAY = datetime.date(1969, 12, 29)
_MONTHS = {"month": 1, "quarter": 3}
_LENGTHS = f"{option('period_length')}: 'day', 'week', 'month' or 'quarter'"
_COUNTED = "If it counts periods from today, call the column 'due in'"
# By unit: so many missing periods are more than a weekend, or an export that is a little late.
_LATE = {"day": 7, "week": 2, "month": 1, "quarter": 1, "": 2}
# Steady levels are meant to last for some months.
_LONG = {"day": 91, "week": 13, "month": 3, "quarter": 2, "": 13}


class Ending(NamedTuple):
    """The unit of a history's periods ("" if it has none), and the label of its last, if known."""

    unit: str = ""
    label: str = ""


class Today(NamedTuple):
    """The period in which the orders are placed. Weeks start on `weekday`; 0 is Monday."""

    moment: Moment
    unit: str = ""
    weekday: int = 0

    def until(self, moment: Moment) -> int:
        """Return how many periods lie between today's and that of `moment`."""
        return self._number(moment) - self._number(self.moment)

    def after(self, periods: int) -> Moment:
        """Return the same day so many periods on, or the first day of that month or quarter."""
        if isinstance(self.moment, int):
            return self.moment + periods
        if self.unit in _MONTHS:
            return _start(self._number(self.moment) + periods, self.unit)
        return self.moment + datetime.timedelta(periods * (7 if self.unit == "week" else 1))

    def label(self, periods: int = 0) -> str:
        """Return the name of the period so many from now."""
        moment = self.after(periods)
        if isinstance(moment, int) or self.unit not in _MONTHS:
            return str(moment)
        quarter = f"{moment.year}-Q{(moment.month + 2) // 3}"
        return quarter if self.unit == "quarter" else f"{moment:%Y-%m}"

    def _number(self, moment: Moment) -> int:
        if isinstance(moment, int):
            return moment
        shift = self.weekday if self.unit == "week" else 0
        return number_of(np.datetime64(moment - datetime.timedelta(shift)), self.unit)


def ending_of(plan: object, table: Sheet) -> Ending:
    """Return where a plan's history ended, as far as the plan says."""
    if {"period_length", "last_period"} <= set(table.columns):
        units, labels = (set(table.text(name)) - {""} for name in ("period_length", "last_period"))
        unit = units.pop() if len(units) == 1 else ""
        return Ending(unit if unit in UNITS else "", labels.pop() if len(labels) == 1 else "")
    if not isinstance(plan, Plan) or (settings := plan._basis) is None:
        return Ending()
    if plan.backtest is not None:  # Only its labels tell on which day the weeks start.
        return Ending(settings.unit, plan.backtest.history[-1])
    return Ending(
        settings.unit, str(_start(settings.last, settings.unit) if settings.unit else settings.last)
    )


def today_of(
    ending: Ending, given: object, length: str | None, order: str | None, notes: list[str]
) -> Today | None:
    """Return the period `given`, or else the one after `ending`. None if neither is known."""
    check_choice("period_length", length, (None, *UNITS))
    if length and ending.unit and length != ending.unit:
        raise InputError(
            f"{option('period_length')} is {length!r}, but the plan's periods are {ending.unit}s. "
            "Leave it out."
        )
    unit = ending.unit or length or ""
    last = _last(ending.label, unit)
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
        (moment,) = _moments([text], unit, order, notes)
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
    return Today(moment, unit, last.weekday if last and last.unit else moment.weekday())


def _last(label: str, unit: str) -> Today | None:
    with contextlib.suppress(BadValueError):  # Then `today` is asked for, if it is needed.
        (moment,) = _moments([label], unit, None, [])
        if isinstance(moment, int):
            return Today(moment)
        if unit:
            return Today(moment, unit, moment.weekday())
    return None


def periods_between(ending: Ending, today: Today | None) -> int:
    """Return how many periods lie between the last of a history and today's; 0 if unknown."""
    last = today and _last(ending.label, today.unit)
    if today is None or last is None or last.unit != today.unit:
        return 0
    return last.until(today.moment) - 1


def staleness(ending: Ending, today: Today | None, *, history: bool, moving: bool) -> list[str]:
    """Warn if `today` is long after the end of the `history` given, or else of the plan's.

    `moving` says that the plan's levels follow demand, and so age as fast as a history.
    """
    missing = periods_between(ending, today)
    if today is None or missing < (_LATE if history or moving else _LONG)[today.unit]:
        return []
    whose, remedy = "the plan's history", "Plan again, with the sales up to today."
    if history:
        whose, remedy = "the history", "Add the missing sales to the history, and order again."
    elif moving:
        remedy = f"Give the saved plan and the sales up to today, with {option('history')}."
    return [
        f"{WARNING}{whose} ends with {ending.label}, and lacks the "
        f"{counted(missing, today.unit or 'period')} before today's. These orders are for demand "
        f"and the season as they were then. {remedy}"
    ]


def periods_until(
    labels: Sequence[str], today: Today | None, unit: str, order: str | None, notes: list[str]
) -> list[tuple[int, bool]]:
    """Return in how many periods each label falls, and whether it is past.

    `unit` is that of labels which do not name their own, if the column's heading does.
    """
    year = today.moment.year if today and not isinstance(today.moment, int) else None
    moments = _moments(labels, unit or (today.unit if today else ""), order, notes, year)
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
            own = _unit_of(label) or unit
            if not 1 <= moment <= PER_YEAR.get(own, 0):
                raise BadValueError(
                    k, f"{quoted(label)} is no date, but the plan's periods have dates. {_COUNTED}"
                )
            days = [_in_year(now.year + shift, own, moment) for shift in (-1, 0, 1)]
            moment = min((abs(day - now), day) for day in days)[1]
            if (note := f"A {own} with no year was taken as the nearest such {own}.") not in notes:
                notes.append(note)
        periods = today.until(moment)
        earlier = kind(label) == "date" and moment < today.moment  # type: ignore[operator]
        found.append((periods, periods < 0 or earlier))
    return found


def _moments(
    labels: Sequence[str],
    unit: str,
    order: str | None,
    notes: list[str],
    due_from: int | None = None,
) -> list[Moment]:
    """Return the day on which each label starts, or its number if it has no year."""
    dated = [k for k, label in enumerate(labels) if kind(label) == "date"]
    try:
        texts = [labels[k] for k in dated]
        days = parse_dates(texts, order, notes, due_from).tolist() if dated else []
    except BadValueError as bad:
        raise BadValueError(dated[bad.index], bad.cause) from None
    found: dict[int, Moment] = dict(zip(dated, days, strict=True))
    for k, label in enumerate(labels):
        if k in found:
            continue
        parts, own = split(label), _unit_of(label) or unit
        if parts and parts.year is None:
            found[k] = parts.part
        elif parts and 1 <= parts.part <= PER_YEAR.get(own, 0):
            found[k] = _in_year(parts.year, own, parts.part)
        else:
            raise BadValueError(
                k,
                f"{quoted(label)} is not a date or a period. Write a date such as 2024-04-15, a "
                "week such as 2024-W16, or a period's number",
            )
    return [found[k] for k in range(len(labels))]


def _unit_of(label: str) -> str:
    return parts.unit if kind(label) != "date" and (parts := split(label)) else ""


def _in_year(year: int, unit: str, part: int) -> datetime.date:
    # January 4 lies in the first week, month and quarter of its year.
    return _start(number_of(np.datetime64(f"{year}-01-04"), unit) + part - 1, unit)


def _start(number: int, unit: str) -> datetime.date:
    """Return the first day of the period that `number_of` calls `number`."""
    if unit in _MONTHS:
        years, month = divmod(number * _MONTHS[unit], 12)
        return datetime.date(_EPOCH.year + years, month + 1, 1)
    if unit == "week":
        return _FIRST_MONDAY + datetime.timedelta(weeks=number)
    return _EPOCH + datetime.timedelta(number)
