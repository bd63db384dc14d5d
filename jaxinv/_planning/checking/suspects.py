"""What in a history or a forecast looks like an accident, and the catalogue without it."""

import dataclasses
import warnings
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from jaxinv._io.tables.cells import counted, joined, quoted
from jaxinv._io.tables.history.losses import WARNING, units
from jaxinv._planning import outliers
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.checking import tracing
from jaxinv._runtime.display import number
from jaxinv._runtime.errors import SuspectDataWarning

# A suspect matters if it moves a level or an order by this share: a plain one, and any other.
_NOTABLE, _FAR = 0.1, 0.3
# A cell of so many times its precedent may be real. It is doubted while it is among the latest.
_DOUBTFUL, _LATEST = 4.0, 13
# One of so many times is hardly real, so every run warns of it.
_UNREAL = 100.0
_TOLD = "Left out as in the plan: "
# A whole period is judged by at least so many items, against their mean in so many periods before.
_FEWEST_ITEMS, _SPAN = 6, 8
# The last period is partial or doubled if it is off by this factor, by `_MARGIN` more than all but
# the `_RAREST` of the earlier periods were, and if `_MOST` of the items go the same way. The
# rarest are just enough to hold a yearly closure among weeks.
_OFF, _MARGIN, _RAREST, _MOST = 1.6, 1.3, 0.025, 0.8
_YEAR = {"day": 365, "week": 52, "month": 12, "quarter": 4}
_MOST_IN_WARNING = 10


class Suspect(NamedTuple):
    """A cell, some rows or a period.

    Attributes:
        items: The rows of the catalogue that it bears on.
        text: Where it is, and what is odd about it.
        latest: For each of those items, whether it is in the last period or a later one.
        plain: False if it may well be real. Then it is only named where it moves an order far.
        gist: The words by which a plan's warning of it is known, if one warning is enough.
    """

    items: Int[np.ndarray, " some"]
    text: str
    latest: np.ndarray | bool
    plain: bool = True
    gist: str = ""


class Screening(NamedTuple):
    """The suspects of a catalogue, and a copy with usual or unknown values in their place."""

    suspects: list[Suspect]
    corrected: Catalogue

    def notes(self, earlier: Sequence[str] = ()) -> list[str]:
        """Return a warning for each plain suspect, or just a note if `earlier` ones told of it.

        Otherwise one real, large sale would make every later run warn.
        """
        told = "\n".join(earlier)
        return [
            (_TOLD if each.gist and each.gist in told else WARNING) + each.text
            for each in self.suspects
            if each.plain
        ]

    @property
    def peaks(self) -> Float[np.ndarray, " items"]:
        """The most that each item sold in a period, or is forecast to, but for the suspects."""
        sales, forecast = self.corrected.sales, self.corrected.forecast
        return np.fmax.reduce(sales if forecast is None else np.hstack([sales, forecast]), axis=1)

    def by_item(self) -> dict[int, list[Suspect]]:
        """Return the suspects of each item that has any, as they bear on it alone."""
        found: dict[int, list[Suspect]] = {}
        for each in self.suspects:
            for k, latest in np.broadcast(each.items, each.latest):
                found.setdefault(int(k), []).append(each._replace(latest=bool(latest)))
        return found


def screen(catalogue: Catalogue) -> Screening:
    """Look for pasted rows, wild cells, copied periods, and a partial or doubled last period."""
    forecast = None if catalogue.forecast is None else catalogue.forecast.copy()
    corrected = dataclasses.replace(catalogue, sales=catalogue.sales.copy(), forecast=forecast)
    # Each check corrects the copy in place, so that no later one reports the same accident.
    checks = _pasted_rows, _wild_cells, _copied_periods, _last_period
    return Screening([suspect for check in checks for suspect in check(corrected)], corrected)


def matters(suspects: Sequence[Suspect], change: float, size: float, *, moving: bool) -> bool:
    """Return whether an item's `suspects` put in doubt a quantity of `size`, which they `change`.

    Levels that are `moving` with demand cannot be right if the latest sales are plainly wrong.
    """
    plain = [each for each in suspects if each.plain]
    if moving and any(each.latest for each in plain):
        return True
    return abs(change) > (_NOTABLE if plain else _FAR) * size


def warn(notes: Sequence[str], stacklevel: int) -> None:
    """Issue the warnings among `notes` as one. `stacklevel` counts from the caller."""
    if notes := [note for note in notes if note.startswith(WARNING)]:
        lines = [note.removeprefix(WARNING) for note in notes[:_MOST_IN_WARNING]]
        more = [f"The notes have {len(notes) - len(lines):,} more."] * (len(notes) > len(lines))
        warnings.warn("\n".join(lines + more), SuspectDataWarning, stacklevel + 1)


def _pasted_rows(catalogue: Catalogue) -> Iterator[Suspect]:
    layout, sales = catalogue.sales_layout, catalogue.sales
    if layout is None or not (pasted := tracing.pasted_rows(layout)).any():
        return
    sizes = tracing.sizes(layout)
    used = (layout.places >= 0) & (layout.places < sales.shape[1]) & (sizes > 0)
    again = used & pasted[:, None]
    whole, extra = (layout.add_up(sizes, cells, sales.shape)[0] for cells in (used, again))
    if not len(items := np.flatnonzero(extra.any(axis=1))):
        return
    sales -= sales * extra / np.where(extra > 0, whole, 1)
    periods = [catalogue.periods[k] for k in np.flatnonzero(extra.any(axis=0))]
    text = (
        f"{tracing.rows_name(layout.table.name, layout.table.rows[pasted])}: these repeat earlier "
        f"rows exactly, and add {units(extra.sum())} to {counted(len(items), 'item')} in "
        f"{joined(periods, 3)}. If they were pasted twice, delete them."
    )
    yield Suspect(items, text, extra[items, -1] > 0)


def _wild_cells(catalogue: Catalogue) -> Iterator[Suspect]:
    periods = catalogue.periods
    tables = zip(
        (catalogue.sales, catalogue.forecast),
        (catalogue.sales_layout, catalogue.forecast_layout),
        outliers.surprises(catalogue.demand, catalogue.forecast),
        outliers.without_accidents(catalogue.demand, catalogue.forecast),
        ("sales", "forecasts"),
        strict=True,
    )
    for values, layout, surprise, mended, kind in tables:
        if values is None or surprise is None or mended is None:
            continue
        recent = np.arange(values.shape[1]) >= len(periods) - _LATEST
        odd = surprise > np.where(recent, _DOUBTFUL, outliers.WILD)
        usual, cells = outliers.replaced(values, odd), np.argwhere(odd)
        usual = np.where(surprise > outliers.WILD, mended, usual)  # As the levels take it.
        for name, (k, t) in zip(tracing.cell_names(layout, cells), cells.tolist(), strict=True):
            who = f" for {quoted(' '.join(catalogue.items[k]))}" * bool(catalogue.item_columns)
            when = f" in {periods[t]}" if t < len(periods) else ""
            gist = f": {units(values[k, t])}{who}{when}, but its other {kind} reach only"
            text = f"{name}{gist} {number(np.nanmax(usual[k]))}. If that is a mistake, correct it."
            gist *= bool(surprise[k, t] < _UNREAL)
            plain = bool(surprise[k, t] > outliers.WILD)
            yield Suspect(np.array([k]), text, t >= len(periods) - 1, plain, gist)
        values[odd] = usual[odd]


def _copied_periods(catalogue: Catalogue) -> Iterator[Suspect]:
    """Yield the periods in which every item sold just what it did in the one before."""
    sales, periods = catalogue.sales, catalogue.periods
    selling = (sales[:, 1:] > 0) | (sales[:, :-1] > 0)
    same = selling & (sales[:, 1:] == sales[:, :-1])
    # The chance of that, going by how often each item repeats itself.
    rate = (same.sum(axis=1) + 1) / (selling.sum(axis=1) + 2)
    unlikely = (np.log10(rate) @ same < -6) & (same.sum(axis=0) >= _FEWEST_ITEMS)
    for t in (1 + np.flatnonzero(unlikely & (same == selling).all(axis=0))).tolist():
        text = (
            f"{tracing.period_name(catalogue.sales_layout, t)}: every item sold just the same in "
            f"{periods[t]} as in {periods[t - 1]}. If that is a copy, put in the real sales."
        )
        sales[:, t] = np.nan
        yield Suspect(np.flatnonzero(same[:, t - 1]), text, t == len(periods) - 1)


def _last_period(catalogue: Catalogue) -> Iterator[Suspect]:
    demand = catalogue.demand
    last, (ratios, means) = demand[:, -1], _activity(demand)
    active = (means > 0) & ~np.isnan(last)
    earlier = ratios[:-1][~np.isnan(ratios[:-1])]
    if active.sum() < _FEWEST_ITEMS or len(earlier) < 2:
        return
    # The same may have happened a year ago, or have been forecast.
    year = _YEAR.get(catalogue.unit, len(ratios) + 1)
    foreseen = [1.0, *ratios[::-1][year - 1 : year + 2]]
    if catalogue.forecast is not None:
        foreseen.append(_activity(catalogue.forecast[:, : len(ratios)])[0][-1])
    bounds = [*np.quantile(earlier, [_RAREST, 1 - _RAREST]), *foreseen]
    if ratios[-1] < min(np.nanmin(bounds) / _MARGIN, 1 / _OFF):
        agreeing = (last < means)[active]
        few = f", and only {np.sum(last > 0):,} item(s) sold" * bool(np.any(last[active] == 0))
        remedy = f"{few}. If its sales are not all in, leave it out"
    elif ratios[-1] > max(np.nanmax(bounds) * _MARGIN, _OFF):
        agreeing, remedy = (last > means)[active & (last > 0)], ". If it counts twice, correct it"
    else:
        return
    if agreeing.mean() >= _MOST:
        text = (
            f"{tracing.period_name(catalogue.sales_layout, len(ratios) - 1)}: the last period, "
            f"{catalogue.periods[-1]}, has {units(last[active].sum())}, against about "
            f"{number(means[active].sum(), 3)} in those before{remedy}."
        )
        catalogue.sales[:, -1] = np.nan
        yield Suspect(np.flatnonzero(active), text, True)


def _activity(
    demand: Float[np.ndarray, "items periods"],
) -> tuple[Float[np.ndarray, " periods"], Float[np.ndarray, " items"]]:
    """Return each period's sales over the mean of those before, and each item's last such mean.

    Items are weighted by the root of their size, so that a few large ones do not decide.
    """
    sums = np.cumsum([np.nan_to_num(demand), ~np.isnan(demand)], axis=2)
    sums = np.pad(sums, ((0, 0), (0, 0), (_SPAN + 1, 0)))
    total, known = sums[..., _SPAN:-1] - sums[..., : -_SPAN - 1]
    means = total / np.maximum(known, 1)
    usable = (means > 1e-9) & ~np.isnan(demand)
    roots = np.sqrt(np.where(usable, means, 1))
    sold, expected = np.sum(demand / roots, axis=0, where=usable), roots.sum(axis=0, where=usable)
    return sold / np.where(expected > 0, expected, np.nan), means[:, -1]
