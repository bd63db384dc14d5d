"""Time in the terms: spans with a unit, and when each supplier takes orders."""

import dataclasses
import functools
import math
import re
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Int

from jaxinv._io.tables.calendars import UNITS, CalendarRules
from jaxinv._io.tables.cells import option, quoted
from jaxinv._runtime.errors import InputError

_MONTH = 365.25 / 12
_DAYS = {"d": 1.0, "w": 7.0, "m": _MONTH}
SPAN_UNIT = r"(?:(working|business|work|calendar) ?)?(d|days?|w|wks?|weeks?|mos?|months?)"
_SPAN = re.compile(rf"(?<![\d.,])(\d{{1,9}}(?:[.,]\d\d?)?) ?{SPAN_UNIT}\b\.?", re.IGNORECASE)
_WEEKDAYS = "monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"
_THURSDAY = 3  # 1970 began on one.
NO_LENGTH = f"the history's periods have no length. Give it dates, or {option('period_length')}"


def days_in(unit: str) -> float:
    """Return the mean length of a period."""
    return UNITS[unit].ticks * (_MONTH if UNITS[unit].tick == "M" else 1.0)


def periods_a_year(unit: str) -> float:
    """Return how many periods of `unit` a year has."""
    return 12 * _MONTH / days_in(unit)


def has_unit(text: object) -> bool:
    """Whether `text` holds a span such as `21 days`."""
    return isinstance(text, str) and _SPAN.search(text) is not None


def in_periods(field: str, text: str, unit: str) -> str:
    """Return `text` with each span, such as `21 days`, as periods of `unit`, rounded up."""

    def periods(span: re.Match[str]) -> str:
        if not unit:
            raise InputError(f"{field} is {quoted(text)}, but {NO_LENGTH}.")
        days = float(span[1].replace(",", ".")) * _DAYS[(size := span[3][0].lower())]
        days *= 7 / 5 if size == "d" and (span[2] or "c")[0].lower() != "c" else 1
        return str(math.ceil(days / days_in(unit) - 1e-9))

    return _SPAN.sub(periods, text)


def weekdays_in(text: str) -> tuple[int, ...]:
    """Return the days of `Mon; Thu` or `Mon-Fri`, counting from 0 on Monday."""

    def number(word: str) -> int:
        found = [k for k, name in enumerate(_WEEKDAYS) if name.startswith(word.rstrip(".s") or "?")]
        if len(found) != 1:
            raise InputError(f"order_days is {quoted(text)}. Write it as Mon; Thu, or as Mon-Fri.")
        return found[0]

    days: set[int] = set()
    for part in re.split(r"[\s;,/&+]+|\band\b", re.sub(r"\s*(-|–|\bto\b)\s*", "-", text.lower())):
        if part:
            first, _, last = part.partition("-")
            start, stop = number(first), number(last or first)
            days |= {(start + k) % 7 for k in range((stop - start) % 7 + 1)}
    return tuple(sorted(days))


class Schedule(NamedTuple):
    """When one supplier takes orders.

    Attributes:
        every: The periods from one order to the next.
        next_order: The calendar's number of any period with an order.
        days: The days of the week on which it takes them, from 0 on Monday; any if there are none.
        closed: The first and last day of each closure, counted from the start of 1970. If the
            periods have no dates, each counts as the day that has its number.
    """

    every: int = 1
    next_order: int = 0
    days: tuple[int, ...] = ()
    closed: tuple[tuple[int, int], ...] = ()


@dataclasses.dataclass(frozen=True, eq=False)
class OrderCalendar:
    """When each of many suppliers takes orders. `rules` is None if the periods have no dates.

    A period is open if it has an order day that is not closed. Each method takes the calendar's
    numbers of some periods, and perhaps the date of `today`, before which nothing can be ordered.
    If this period's order days have all passed, its order waits for the next such day.
    """

    schedules: tuple[Schedule, ...]
    rules: CalendarRules | None

    def __call__(
        self, periods: Int[np.ndarray, " periods"], today: np.datetime64 | None = None
    ) -> Bool[np.ndarray, "periods suppliers"]:
        """Return whether each supplier takes an order in each period."""
        return ~np.isnat(self.order_dates(periods, today))

    def closed(
        self, periods: Int[np.ndarray, " periods"], today: np.datetime64 | None = None
    ) -> Bool[np.ndarray, "periods suppliers"]:
        """Return where only a closure prevents an order."""
        usual = tuple(schedule._replace(closed=()) for schedule in self.schedules)
        return OrderCalendar(usual, self.rules)(periods, today) & ~self(periods, today)

    def order_dates(
        self, periods: Int[np.ndarray, " periods"], today: np.datetime64 | None = None
    ) -> np.ndarray:
        """Return the first day for an order, by period and supplier; NaT if there is none."""
        periods = np.asarray(periods, int)
        start, stop = periods, periods + 1
        if self.rules is not None:
            start, stop = self.rules.start([start, stop]).astype(int)
        first = start
        if self.rules is not None and today is not None:
            now = np.asarray(today, "datetime64[D]").astype(int)
            first = np.where((start < now) & (now < stop), now, start)
        days = start[:, None] + np.arange((stop - start).max(initial=1) + 7)
        inside, coming = days < stop[:, None], days >= first[:, None]

        @functools.cache  # Most suppliers have one of a few schedules.
        def dates(schedule: Schedule) -> np.ndarray:
            usual = np.isin((days + _THURSDAY) % 7, schedule.days or range(7))
            able, later = usual & inside & coming, usual & ~inside
            missed = (usual & inside).any(axis=1) & ~able.any(axis=1)
            able |= missed[:, None] & later & (later.cumsum(axis=1) == 1)
            able &= ((periods - schedule.next_order) % schedule.every == 0)[:, None]
            for since, until in schedule.closed:
                able &= (days < since) | (days > until)
            found = (start + able.argmax(axis=1)).astype("datetime64[D]")
            return np.where(able.any(axis=1), found, np.datetime64("NaT", "D"))

        return np.stack(list(map(dates, self.schedules)), axis=1)
