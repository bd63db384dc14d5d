"""A recent history, joined to the one that a plan remembers."""

import dataclasses
from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxinv._io.tables.cells import counted, option
from jaxinv._io.tables.history import TableLayout
from jaxinv._io.tables.history.losses import WARNING
from jaxinv._io.tables.history.timing import A_YEAR, FAR, MOST_STRAYS
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.checking.tracing import period_name
from jaxinv._planning.settings import PlanSettings
from jaxinv._planning.sites.hubs import site_tree
from jaxinv._runtime.errors import InputError

# An item's chance of selling nothing in a period is taken from so many of its last.
_LATEST = 26
# A file in which an item's absence is less likely than this is taken not to be about that item.
_BY_CHANCE = 0.001
# So many equal sales show where renumbered periods belong.
_FEWEST_ALIKE = 8
# After these numbers of months or weeks, period 1 is the next.
_YEAR_ENDS = 12, 52, 53


def joined_to_plan(settings: PlanSettings, recent: Catalogue, *, stock_outs: bool) -> Catalogue:
    """Return `recent`, preceded by the plan's history. Where both speak of a period, it wins.

    `recent` was read with the plan's items as `known`. Unless it came with `stock_outs` of its own,
    the plan's stand. The result ends where `recent` does, so a history that stops early gives the
    levels of that time.
    """
    old = settings.history
    assert old is not None
    _check_strays(old, recent)
    peaks = np.fmax.reduce(old.sales, axis=1).tolist()
    recent = dataclasses.replace(recent, planned_peaks=dict(zip(old.items, peaks, strict=True)))
    assert recent.covered is not None
    places = {item: k for k, item in enumerate(old.items)}
    rows = np.array([places.get(item, -1) for item in recent.items])
    listed = np.arange(len(rows)) < len(rows) - recent.unlisted
    sales = _of(old.sales, rows, np.nan)
    offset, count = _offset(old, recent, sales), len(recent.periods)
    if offset is None or not -count < offset <= len(old.periods) + settings.memory:
        warning = (
            f"{WARNING}the history's periods, {recent.periods[0]} to {recent.periods[-1]}, do not "
            f"carry on from the plan's, which end with {old.periods[-1]}. So the plan's were not "
            "used. Number the periods on from the plan's, or give the whole history."
        )
        notes = [warning] * (count < len(old.periods))
        drivers = _drivers(old, recent, np.full(len(rows), -1), 0, 0)
        recent = dataclasses.replace(recent, drivers=drivers, driver_names=old.driver_names)
        return _only(dataclasses.replace(recent, notes=(*recent.notes, *notes)), listed)

    early, start = max(offset, 0), max(-offset, 0)
    length, end = early + count, start + len(old.periods)
    covered = _placed(recent.covered, early, length, False)
    own = _placed(recent.sales, early, length, np.nan)
    sales, later = _placed(sales, start, length, np.nan), np.arange(length) >= max(end, early)
    if offset > 0 and settings.reading.get("period_length"):
        # Rows that are added up may start in the middle of a period, which need not show.
        covered[:, early] &= ~(own[:, early] < sales[:, early])
    gap = offset - len(old.periods)
    closed = _closed(old, gap)
    later[end:early] = closed
    remembered = ~covered & (rows >= 0)[:, None] & (np.arange(length) >= start) & ~later
    # An item that was on sale is not new to the file, wherever its first row is.
    silent = ~covered & later & ~np.isnan(sales).all(axis=1, keepdims=True)
    nothing = np.nan if settings.reading.get("missing") == "unknown" else 0.0
    in_stock = _placed(recent.in_stock, early, length, True)
    stocked = _placed(_of(old.in_stock, rows, True), start, length, True)
    in_stock &= stocked | (covered & stock_outs)
    between = [f"{old.periods[-1]} + {k + 1}" for k in range(gap)]
    whole = dataclasses.replace(
        recent,
        periods=[*old.periods[:early], *between, *recent.periods],
        first=old.first - start,
        sales=np.where(remembered, sales, np.where(silent, nothing, own)),
        in_stock=in_stock,
        forecast=_forecast(old, recent, rows, early, start),
        drivers=_drivers(old, recent, rows, early, start),
        driver_names=old.driver_names,
        groups=recent.groups and _groups(settings, recent, listed),
        covered=covered,
        notes=(*recent.notes, *_notes(old, recent, offset, int(np.sum(~closed)))),
    )
    unsold = _plausibly_unsold(sales[:, :end], early, np.sum(in_stock & later, axis=1))
    kept = listed | unsold
    if settings.sourcing is not None and settings.sourcing.hubs:
        # A hub needs all its sites, so those that the file is not about stay, with unknown sales.
        whole.sales[~kept[:, None] & silent] = np.nan
        root = site_tree(recent.items, settings.sourcing)[1].root[: len(kept)]
        kept = np.isin(root, root[listed]) | ~np.isin(root, root[~kept])
    return _only(whole, kept, early)


def _check_strays(old: Catalogue, recent: Catalogue) -> None:
    """Refuse a few periods far from the rest of a file that is too short to show what is usual."""
    layout, known = recent.sales_layout, np.flatnonzero(np.any(old.sales > 0, axis=0))
    if layout is None or not old.unit:
        return
    places = layout.places[(layout.places >= 0) & (layout.places < len(recent.periods))]
    own, rows = np.unique(places, return_counts=True)
    if not 1 < len(own) < len(known):
        return
    days = recent.rules.start(recent.first + own).astype(int)
    before = recent.rules.start(old.first + known).astype(int)
    far = max(FAR, 3 * np.diff(before).max())
    parts = np.split(np.arange(len(own)), np.flatnonzero(np.diff(days) > far) + 1)
    body = min(parts, key=lambda part: np.abs(days[part] - before[-1]).min())
    for part in parts:
        away = max(days[part[0]] - days[body[-1]], days[body[0]] - days[part[-1]])
        lonely = 3 * rows[part].max() <= np.median(rows[body])
        if away > 0 and len(part) <= MOST_STRAYS and (away > A_YEAR or lonely):
            period = int(own[part[0]])
            raise InputError(
                f"{period_name(layout, period)}: {recent.periods[period]} is {away:,} days from "
                f"the periods nearest to the plan's, which end with {old.periods[-1]}. Correct "
                f"its year, leave it out with {option('where')}, or add rows of 0 for the periods "
                "between."
            )


def _offset(old: Catalogue, recent: Catalogue, sales: np.ndarray) -> int | None:
    """Return the place of the first `recent` period among the `old`, in which it sold `sales`."""
    if old.unit:
        # Counting is off after a company's own week 53, so a label that both have comes first.
        places = {label: k for k, label in enumerate(old.periods)}
        shared = (places[x] - k for k, x in enumerate(recent.periods) if x in places)
        return next(shared, recent.first - old.first)
    given = np.where(recent.covered, recent.sales, np.nan)

    def tally(offset: int) -> tuple[int, int]:
        """Return how many of the sales that both give are equal, and how many differ."""
        before = _placed(sales, -offset, given.shape[1], np.nan)
        sold = before + given > 0
        return int(np.sum(sold & (before == given))), int(np.sum(sold & (before != given)))

    # Numbers may start again, after a year or in each export. Then only the sales can tell.
    end, last = len(old.periods), int(old.periods[-1])
    for offset in (recent.first - old.first, end - 1 + recent.first - last):
        (alike, unlike), stop = tally(offset), offset + given.shape[1]
        corrected = unlike < _FEWEST_ALIKE / 2 and stop >= end
        if stop > 0 and (alike >= unlike or corrected):
            return offset
    for offset in np.flatnonzero(~np.any(np.abs(sales - given[:, :1]) > 0, axis=0)).tolist():
        alike, unlike = tally(offset)
        if alike >= _FEWEST_ALIKE * (unlike + 1):
            return int(offset)
    return end if recent.first == 1 and last in _YEAR_ENDS else None


def _closed(old: Catalogue, gap: int) -> Bool[np.ndarray, " gap"]:
    """Return which of so many periods after `old` are weekdays on which nothing was ever sold."""
    count = len(old.periods)
    if old.unit != "day" or count < 14:
        return np.zeros(max(gap, 0), bool)
    selling = np.flatnonzero(np.any(old.sales > 0, axis=0))
    return ~np.isin((count + np.arange(gap)) % 7, selling % 7)


def _plausibly_unsold(
    sales: Float[np.ndarray, "items periods"], shared: int, later: Int[np.ndarray, " items"]
) -> Bool[np.ndarray, " items"]:
    """Return whether an item may lack rows from period `shared` on just because it did not sell.

    `sales` are the plan's, and `later` counts the periods in stock after them.
    """
    if shared < sales.shape[1]:
        return ~np.any(sales[:, shared:] > 0, axis=1)
    zeros, sold = (np.sum(x[:, -_LATEST:], axis=1) for x in (sales == 0, sales > 0))
    return np.asarray(((zeros + 0.5) / (zeros + sold + 0.5)) ** later > _BY_CHANCE)


def _forecast(
    old: Catalogue, recent: Catalogue, rows: np.ndarray, early: int, start: int
) -> Float[np.ndarray, "items ahead"] | None:
    """Join the forecasts. Of the future, a new one says all: a blank there has been withdrawn."""
    now = early + len(recent.periods)
    if old.forecast is None:
        given = recent.forecast
        return None if given is None else _placed(given, early, early + given.shape[1], np.nan)
    before = _of(old.forecast, rows, np.nan)
    if recent.forecast is None:
        return _placed(before, start, max(start + before.shape[1], now), np.nan)
    given = _placed(recent.forecast, early, early + recent.forecast.shape[1], np.nan)
    past = given[:, :now]
    np.copyto(past, _placed(before, start, now, np.nan), where=np.isnan(past))
    return given


def _drivers(
    old: Catalogue, recent: Catalogue, rows: np.ndarray, early: int, start: int
) -> Float[np.ndarray, "items beyond drivers"] | None:
    """Join the plan's drivers to those in the columns of `recent`, which win."""
    if old.drivers is None:
        return None
    count, given = len(recent.periods), recent.named_drivers
    new = given.named(old.driver_names, count) if given else None
    length = max(start + old.drivers.shape[1], early + (count if new is None else new.shape[1]))
    before = _placed(_of(old.drivers, rows, np.nan), start, length, np.nan)
    if new is None:
        return before
    new = _placed(new, early, length, np.nan)
    return np.where(np.isnan(new), before, new)


def _groups(settings: PlanSettings, recent: Catalogue, listed: np.ndarray) -> list[str]:
    named = zip(recent.items, recent.groups or (), listed, strict=True)
    return [name if own else settings.groups.get(item, "") for item, name, own in named]


def _notes(old: Catalogue, recent: Catalogue, offset: int, gap: int) -> Iterator[str]:
    if offset > 0:
        taken = counted(min(offset, len(old.periods)), "earlier period")
        yield f"Took {taken} from the plan, before {recent.periods[0]}."
    if gap:
        yield (
            f"{WARNING * (gap > len(recent.periods))}{counted(gap, 'period')} between "
            f"{old.periods[-1]}, the plan's last, and {recent.periods[0]} count as unknown. To use "
            "their sales, give a history that starts earlier."
        )


def _of(values: np.ndarray, rows: Int[np.ndarray, " items"], blank: float) -> np.ndarray:
    """Return these `rows` of `values`, where -1 stands for a `blank` row."""
    return np.pad(values, [(0, 1)] + [(0, 0)] * (values.ndim - 1), constant_values=blank)[rows]


def _placed(values: np.ndarray, start: int, length: int, blank: float) -> np.ndarray:
    """Return so many periods, `blank` but for `values` from period `start` on."""
    values = values[:, max(-start, 0) : max(length - start, 0)]
    before = min(max(start, 0), length)
    more = [(0, 0), (before, length - before - values.shape[1]), (0, 0)]
    return np.pad(values, more[: values.ndim], constant_values=blank)


def _only(catalogue: Catalogue, kept: Bool[np.ndarray, " items"], early: int = 0) -> Catalogue:
    """Return the `kept` items. The tables that were read start after so many `early` periods."""

    def moved(layout: TableLayout | None) -> TableLayout | None:
        if layout is None:
            return None
        owners = np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1)[layout.owners]
        return dataclasses.replace(layout, items=items, owners=owners, places=layout.places + early)

    rows, groups, forecast = np.flatnonzero(kept), catalogue.groups, catalogue.forecast
    items = [catalogue.items[k] for k in rows]
    return dataclasses.replace(
        catalogue,
        items=items,
        sales_layout=moved(catalogue.sales_layout),
        forecast_layout=moved(catalogue.forecast_layout),
        sales=catalogue.sales[rows],
        in_stock=catalogue.in_stock[rows],
        forecast=None if forecast is None else forecast[rows],
        drivers=None if catalogue.drivers is None else catalogue.drivers[rows],
        groups=groups and [groups[k] for k in rows],
        covered=None if catalogue.covered is None else catalogue.covered[rows],
        unlisted=catalogue.unlisted - int(np.sum(~kept)),
    )
