"""The period of each value in a history's table."""

import numpy as np
import pandas as pd
from jaxtyping import Int

from jaxinv._io.tables.calendars import Calendar
from jaxinv._io.tables.cells import (
    BadValueError,
    joined,
    quoted,
)
from jaxinv._io.tables.periods import PER_YEAR, lacks_year, split, time_line, unit_in
from jaxinv._io.tables.roles import Roles
from jaxinv._io.tables.sheet import Sheet
from jaxinv._runtime.errors import InputError


def place_in_time(
    table: Sheet,
    roles: Roles,
    owners: np.ndarray,
    length: str | None,
    order: str | None,
    like: Calendar | None = None,
) -> tuple[Int[np.ndarray, "#rows #columns"], Calendar]:
    """Return each demand cell's period, and the calendar. `like` is as for `time_line`."""
    if roles.period is None:
        labels = table.cells.as_dates([table.columns[k] for k in roles.demand])
        if (twice := pd.Index(labels).duplicated()).any():
            raise InputError(
                f"{table.name} has two columns called {quoted(labels[np.argmax(twice)])}. "
                "Give each period its year, or drop one."
            )
        codes, owners, unit = np.arange(len(labels)), np.zeros(len(labels), int), None
    else:
        codes, labels = table.labels(roles.period, required="period")
        labels = table.cells.as_dates(labels)
        unit = unit_in(table.columns[roles.period])
        if roles.year is not None and all(map(_within_year, labels)):
            year_codes, years = table.labels(roles.year, required="year")
            codes, pairs = pd.factorize(year_codes * len(labels) + codes)
            labels = [f"{years[k // len(labels)]} {labels[k % len(labels)]}" for k in pairs]
            table.notes.append(f"Took the year from column {quoted(table.columns[roles.year])}.")
    try:
        places, periods = time_line(
            labels, unit=unit, length=length, order=order, notes=table.notes, like=like
        )
        places = places[codes]
        if periods.first_day is None and lacks_year(labels[0]) and (parts := split(labels[0])):
            # Bare numbers can only start again after 12 or after 52.
            unit = parts.unit or unit or ("week" if int(periods.labels[-1]) > 12 else "month")
            codes = np.arange(len(places))  # From here on, a fault is in a row, not a label.
            places, periods = _across_year_end(places, periods, owners, unit, table.notes)
            if roles.period is None and like is None:
                _check_is_header(places, labels)
    except BadValueError as bad:
        if roles.period is None:
            raise InputError(f"{table.name}, header: {bad.cause}.") from None
        raise table.fault(codes == bad.index, [roles.period], bad.cause) from None
    return places[None, :] if roles.period is None else places[:, None], periods


def _within_year(label: str) -> bool:
    parts = split(label)
    return parts is not None and parts.year is None and parts.part <= PER_YEAR["week"]


def _check_is_header(places: np.ndarray, labels: list[str]) -> None:
    """Refuse a header of numbers that do not count periods: it is probably a row of demand."""
    steps = np.diff(places)
    if not ((steps > 0).all() or (steps < 0).all()) or np.ptp(places) >= 2 * len(places):
        raise BadValueError(
            0, f"{joined(labels, 5)} do not count periods in order. Add a row of column names"
        )


def _across_year_end(
    places: np.ndarray,
    periods: Calendar,
    owners: np.ndarray,
    unit: str,
    notes: list[str],
) -> tuple[np.ndarray, Calendar]:
    """Read weeks such as 51, 52, 1, 2 as crossing a year's end, if each item's rows run so."""
    most, last = PER_YEAR.get(unit, 0), int(periods.labels[-1])
    if not most - 3 <= last <= most or periods.first < 1:
        return places, periods
    steps = pd.Series(places).groupby(owners).diff().to_numpy()
    falls = steps < 0
    # Rows in no order, or from the newest down, say nothing about a year's end.
    rises, turns = (steps > 0).sum(), (steps < -most / 2).sum()
    if not turns or rises < turns + 4 * (falls.sum() - turns):
        return places, periods
    later = pd.Series(falls).groupby(owners).cumsum().to_numpy() > 0
    earlier = ~later & np.isin(owners, owners[falls])
    cut = places[later].max()
    if cut >= places[earlier].min():
        raise BadValueError(
            int(np.argmax(falls)),
            f"the {unit}s start again from here. If it is another year, add a column 'Year'; "
            f"to add the rows up, sort them by {unit}",
        )
    year = max(last, 52) if unit == "week" else most
    numbers = places + periods.first
    # Items that lie within one year belong to the side of the widest gap that they are on.
    seen = np.unique(places[(places >= cut) & (places <= places[earlier].min())])
    numbers = numbers + year * (places <= seen[np.argmax(np.diff(seen))])
    labels = [str((number - 1) % year + 1) for number in range(numbers.min(), numbers.max() + 1)]
    notes.append(f"The {unit}s were taken to run from {labels[0]} into the next year.")
    return numbers - numbers.min(), Calendar(labels, "", int(numbers.min()), drift=year)
