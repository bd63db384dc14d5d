"""The table of scenarios: samples or quantiles in rows, or quantiles and bands in columns."""

import collections
import re
from collections.abc import Sequence

import numpy as np
import pandas as pd
from jaxtyping import Float, Int

from jaxinv._io.tables import Sheet
from jaxinv._io.tables.cells import (
    MAX_CELLS,
    BadValueError,
    counted,
    folded,
    joined,
    option,
    quoted,
)
from jaxinv._io.tables.choices import COLUMNS
from jaxinv._io.tables.history import find_items
from jaxinv._io.tables.history.versions import VERSION_HEADINGS
from jaxinv._io.tables.meaning import words
from jaxinv._io.tables.needs import NeedsOptionsError
from jaxinv._io.tables.periods import unit_in
from jaxinv._io.tables.roles import USUAL_NAMES, holds_numbers, spellings, without_role
from jaxinv._planning.catalogue import MAX_PERIODS_AHEAD
from jaxinv._planning.ordering.today import Today, periods_until
from jaxinv._planning.scenarios.paths import ForecastPaths
from jaxinv._runtime.errors import InputError, TooLargeError

HEADINGS = {
    "item": USUAL_NAMES["item"] | {"unique_id"},
    "period": USUAL_NAMES["period"] | {"ds", "t", "time", "timestamp"},
    "ahead": spellings("ahead, periods ahead, horizon, h, step"),
    "demand": USUAL_NAMES["demand"] | spellings("y, forecast, prediction, value"),
}
_BAND = re.compile(r"(.+)-(lo|hi)-(\d\d?(?:\.\d+)?)")
_PERCENTILE = re.compile(r"[pq][_ ]?(?:(0\.\d+)|(\d\d?(?:\.\d+)?))|(0\.\d+)", re.IGNORECASE)
_COUNTED = f"If it counts periods from today, say so with {COLUMNS}: scenarios.ahead=NAME"


def read_scenarios(
    table: Sheet, keys: Sequence[str], today: Today | None, dates: str | None
) -> ForecastPaths:
    """Return the forecast in `table` from `today` on. What was assumed is added to its notes."""
    if not len(table.rows):
        raise InputError(f"{table.name} has no rows. Give some, or drop {option('scenarios')}.")
    if today is None:
        raise InputError(f"The plan does not say which period is today's. Set {option('today')}.")
    table = table.with_items_called(keys)
    free = without_role(table)

    def having(role: str) -> list[int]:
        def fits(name: str) -> bool:
            pattern = VERSION_HEADINGS.get(role)
            return bool(re.fullmatch(pattern, words(name))) if pattern else name in HEADINGS[role]

        usual = [k for k in free if fits(folded(table.columns[k]))]
        return [*map(table.position, table.named(role))] or usual

    def take(role: str, candidates: list[int]) -> int:
        if len(candidates) != 1:
            raise InputError(
                f"Cannot tell which column of {table.name} is the {role}; it has "
                f"{joined(table.columns)}. Name it with {COLUMNS}, as in scenarios.{role}=NAME."
            )
        free[:] = [k for k in free if k != candidates[0]]
        return candidates[0]

    usual = having("item") * (len(keys) == 1)
    named = [take("item", [table.position(key)] if table.has(key) else usual) for key in keys]
    counts = bool(table.named("ahead") or (having("ahead") and not having("period")))
    when = take("period", having("ahead" if counts else "period"))
    owners, items = find_items(table, named)
    periods = _counted_from_today(table, when) if counts else _periods(table, when, today, dates)
    levels = None
    if kind := next(filter(having, ("sample", "quantile")), None):
        by = take(kind, having(kind))
        numeric = [k for k in free if holds_numbers(table, k)]
        columns = [take("demand", having("demand") or numeric)]
        versions, levels = _samples(table, by, owners) if kind == "sample" else _levels(table, by)
    else:
        columns, levels = _quantile_columns(table, free)
        versions = np.arange(len(columns))[None]
    if unused := [table.columns[k] for k in free if k not in columns]:
        table.notes.append(f"Columns not used: {joined(unused)}.")
    if levels is not None and len(levels) < 2:
        raise InputError(f"{table.name} has one quantile, which shows no spread. Give two or more.")

    amounts = table.block(columns)
    if (bad := ~(np.abs(amounts) < 1e15) & (periods >= 0)[:, None]).any():
        raise table.fault(bad, columns, "the demand is blank or huge. Give 0 if there is none")
    values = _by_item(table, when, (owners, periods, versions), amounts)
    forecast = ForecastPaths(
        items, values, *_extent(values), levels, 7 if today.unit == "day" else 1
    )
    _check_whole(table, forecast, today)
    if negative := np.count_nonzero(values < 0):
        table.notes.append(f"Counted demand below zero as zero, in {counted(negative, 'value')}.")
    if levels is None:
        np.maximum(values, 0, out=values)
    elif crossing := np.count_nonzero((np.diff(values) < 0).any(axis=2)):
        table.notes.append(f"Quantiles cross in {counted(crossing, 'period')}, and were sorted.")
    return forecast


def _counted_from_today(table: Sheet, column: int) -> Int[np.ndarray, " rows"]:
    """Return the periods from today, of a column that starts with today's as 0 or as 1."""
    steps = table.block([column])[:, 0]
    if (bad := ~((steps >= 0) & (steps < 1e9) & (steps == np.floor(steps)))).any():
        raise table.fault(bad, [column], "it counts periods from today. Give a whole number")
    first = int(steps.min() > 0)
    table.notes.append(f"Took {first} in column {quoted(table.columns[column])} as today's period.")
    return steps.astype(int) - first


def _periods(
    table: Sheet, column: int, today: Today, dates: str | None
) -> Int[np.ndarray, " rows"]:
    """Return in how many periods each row falls; negative if it is past."""
    codes, labels = table.labels(column, required="period")
    unit = unit_in(table.columns[column]) or ""
    if today.unit and not unit and all(text.isdecimal() and len(text) < 4 for text in labels):
        return _counted_from_today(table, column)
    try:
        found = periods_until(table.cells.as_dates(labels), today, unit, dates, table.notes)
    except BadValueError as bad:
        raise table.fault(codes == bad.index, [column], bad.cause) from None
    ahead = np.array([periods for periods, _ in found])
    if (ahead < 0).all():
        raise InputError(
            f"{table.name} ends with {quoted(labels[ahead.argmax()])} in column "
            f"{quoted(table.columns[column])}, but today is {today.label()}. Give a newer "
            f"forecast, or set {option('today')}. {_COUNTED}."
        )
    if past := np.count_nonzero(ahead < 0):
        table.notes.append(f"Left out {counted(past, 'period')} before today's.")
    return ahead[codes]


def _samples(table: Sheet, column: int, owners: np.ndarray) -> tuple[np.ndarray, None]:
    """Return each row's place among the samples of its item."""
    codes, labels = table.labels(column, required="sample")
    pairs, distinct = pd.factorize(owners.astype("int64") * len(labels) + codes)
    places = pd.Series(distinct).groupby(distinct // len(labels)).cumcount().to_numpy()
    return places[pairs, None], None


def _levels(table: Sheet, column: int) -> tuple[np.ndarray, Float[np.ndarray, " versions"]]:
    """Return each row's place among the rising probabilities, and those."""
    codes, labels = table.labels(column, required="quantile")
    spelt = {text.casefold(): _probability(text) for text in labels}
    given = table.block([column], {text: x for text, x in spelt.items() if x})[:, 0]
    given = np.where(np.array([not spelt[t.casefold()] for t in labels])[codes], given / 100, given)
    if (bad := ~((given > 0) & (given < 1))).any() or given.max() <= 0.01:
        bad = bad if bad.any() else given == given.max()
        raise table.fault(bad, [column], "give a probability above 0 and below 1, such as 0.9")
    levels, places = np.unique(given, return_inverse=True)
    return places[:, None], levels


def _probability(text: str) -> float | None:
    """Return the probability of a quantile that is called like 0.9, p90, q0.9 or median."""
    if match := _PERCENTILE.fullmatch(text.replace(",", ".")):
        return float(match[2]) / 100 if match[2] else float(match[1] or match[3])
    return 0.5 if text.casefold() == "median" else None


def _quantile_columns(table: Sheet, free: list[int]) -> tuple[list[int], np.ndarray]:
    """Return the columns that each hold a quantile, and their rising probabilities.

    A band at level 90 is the quantiles at 0.05 and 0.95, and its model's own column the median.
    """
    models: dict[str, dict[float, int]] = collections.defaultdict(dict)
    for k in free:
        if band := _BAND.fullmatch(table.columns[k]):
            models[band[1]][0.5 + float(band[3]) / (200 if band[2] == "hi" else -200)] = k
    chosen = table.named("demand")
    if len(models) > 1 and not chosen:
        raise NeedsOptionsError(
            f"{table.name} has several models, {joined([*models])}. Choose one with {COLUMNS}.",
            columns=[f"scenarios.demand={next(iter(models))}"],
        )
    if model := next((name for name in chosen or models if name in models), ""):
        middle = [name for name in (f"{model}-median", model) if table.has(name)]
        found = models[model] | ({0.5: table.position(middle[0])} if middle else {})
    else:
        found = {level: k for k in free if (level := _probability(table.columns[k]))}
    if not found:
        raise InputError(
            f"{table.name} shows no spread{f' for {joined(chosen)}' * bool(chosen)}; it has "
            f"{joined(table.columns)}. Give a column 'sample' or 'quantile', or bands such as "
            f"'AutoETS-lo-90' and 'AutoETS-hi-90'. A point forecast goes in {option('forecast')}."
        )
    levels = sorted(found)
    columns = [found[level] for level in levels]
    names, shares = [table.columns[k] for k in columns], [f"{level:.6g}" for level in levels]
    table.notes.append(f"Took {joined(names)} as the quantiles at {', '.join(shares)}.")
    return columns, np.array(levels)


def _by_item(
    table: Sheet, when: int, places: tuple[np.ndarray, ...], amounts: np.ndarray
) -> Float[np.ndarray, "items periods versions"]:
    """Put each of the `amounts` in its place. Those before today are dropped."""
    owners, periods, versions = places
    if (far := periods > MAX_PERIODS_AHEAD).any():
        cause = f"it is over {MAX_PERIODS_AHEAD:,} periods after today. Correct it"
        raise table.fault(far, [when], cause)
    shape = int(owners.max()) + 1, int(periods.max()) + 1, int(versions.max()) + 1
    if (size := shape[0] * shape[1] * shape[2]) > 2 * MAX_CELLS:
        raise TooLargeError(
            f"{table.name} has {shape[0]:,} items, and up to {shape[1]:,} periods and {shape[2]:,} "
            f"samples, past the limit of {2 * MAX_CELLS:,} values. Split it."
        )
    cells = (owners.astype("int64") * shape[1] + periods)[:, None] * shape[2] + versions
    values, coming = np.full(size, np.nan, "float32"), periods >= 0
    values[cells[coming]] = amounts[coming]
    if np.count_nonzero(~np.isnan(values)) < coming.sum() * amounts.shape[1]:
        raise table.fault(
            pd.Series(cells[:, 0]).duplicated().to_numpy() & coming,
            [when],
            "an earlier row has the same item, period and sample or quantile. Give the plan's "
            f"length of period, and choose one model, site or cutoff with {option('where')}",
        )
    return values.reshape(shape)


def _extent(values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return how many periods and how many versions each item has, up to its last."""
    given = ~np.isnan(values)
    filled = (np.asarray(given.any(axis=axis)) for axis in (2, 1))
    periods, versions = ((x * np.arange(1, x.shape[1] + 1)).max(axis=1) for x in filled)
    return periods, versions


def _check_whole(table: Sheet, forecast: ForecastPaths, today: Today) -> None:
    """Refuse a gap, which might mean either no demand or no forecast."""
    _, periods, versions = forecast.values.shape
    counts = forecast.counts if forecast.levels is None else np.array([versions])
    gaps = np.isnan(forecast.values) & (np.arange(versions) < counts[:, None, None])
    gaps &= (np.arange(periods) < forecast.lengths[:, None])[..., None]
    if not gaps.any():
        return
    row, period, _ = np.unravel_index(gaps.argmax(), gaps.shape)
    what = "no row" if np.isnan(forecast.values[row, period]).all() else "only some of its rows"
    remedy = f" If the forecast starts with today's period, set {option('today')}." * (not period)
    raise InputError(
        f"{table.name} has {what} for {quoted(' '.join(forecast.items[row]))} in period "
        f"{today.label(int(period))}. Give each sample or quantile in every period from today's to "
        f"the item's last, with 0 for no demand.{remedy}"
    )
