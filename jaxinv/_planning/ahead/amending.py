"""A plan's settings and history, with the events and the new items that other tables bring."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxinv._io.tables.cells import counted, joined, option
from jaxinv._io.tables.history.losses import WARNING
from jaxinv._io.tables.sources import Source
from jaxinv._planning.ahead.events import (
    Audience,
    Event,
    joined_events,
    read_events,
    without_events,
)
from jaxinv._planning.ahead.lifecycles import Lifecycles, newcomers
from jaxinv._planning.ahead.tables import Item
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.columns import DISCONTINUED, PEAK, Cells
from jaxinv._planning.items import Items
from jaxinv._planning.settings import PlanSettings
from jaxinv._planning.sites.hubs import with_hubs
from jaxinv._planning.sourcing.cells import LIFECYCLE
from jaxinv._planning.sourcing.document import StatedTable
from jaxinv._planning.sourcing.offers import LINE
from jaxinv._planning.sourcing.tables import TableReading, read_price_list
from jaxinv._planning.terms import Overrides, read_overrides
from jaxinv._runtime.errors import InputError

NOT_IN_TABLE = "Its events, and any stock that it takes over, count only with the saved plan."
"""The note by which a plan's table tells `order` what it lacks. Stored tables have these words."""


def with_events(
    settings: PlanSettings, history: Catalogue, source: Source | None, **reading: Any
) -> tuple[PlanSettings, list[Event], list[str]]:
    """Return `settings` with the events of a table joined to its own, those it omits, and notes."""
    if source is None:
        return settings, [], []
    axes = history.axes(settings.reader(**reading))
    later, notes = read_events(axes, source, settings.reading.get("group"))
    events, omitted = joined_events(settings.events, later)
    return dataclasses.replace(settings, events=events), omitted, [f"Events: {x}" for x in notes]


def with_later_terms(
    settings: PlanSettings, price_list: Source | None, overrides: Source | None, **reading: Any
) -> tuple[PlanSettings, list[Item], list[str]]:
    """Return `settings` with the rows of later tables in place of its own for the same items.

    Also return the items whose terms or forebears that changes, and notes.
    """
    assert settings.history is not None
    earlier, sourcing, reader = settings, settings.sourcing, settings.reader(**reading)
    history = dataclasses.replace(
        settings.history, rules=settings.history.axes(reader).calendar.rules
    )
    how = TableReading(history, reader.choices, reader.decimal, reader.dates, reader.encoding, [])
    if price_list is not None:
        if sourcing is None or sourcing.price_list is None:
            raise InputError(
                f"The plan was made without a price list, so {option('price_list')} has none to "
                f"add to. Give the items' terms with {option('overrides')}, or plan again."
            )
        # A supplier with no lead time of its own had one on each of its lines.
        own = {
            k
            for row in sourcing.price_list.rows.values()
            for k, x in row
            if x == LINE and (k, "lead_time") not in row
        }
        stated = [
            "the plan's suppliers" * (k not in own and x.line.lead_time == 0)
            for k, x in enumerate(sourcing.sellers)
        ]
        later = read_price_list(StatedTable(price_list), sourcing.sellers, stated, how)
        merged = _merged("price_list", sourcing.price_list, later)
        settings = dataclasses.replace(
            settings, sourcing=dataclasses.replace(sourcing, price_list=merged)
        )
    if overrides is not None:
        lines = [x.line for x in sourcing.sellers] if sourcing else settings.terms.suppliers
        later, notes = read_overrides(overrides, history, lines, how.decimal, how.choices)
        how.notes.extend(notes)
        merged = _merged("overrides", settings.overrides, later)
        settings = dataclasses.replace(settings, overrides=merged)
    if settings is earlier:
        return settings, [], []
    changed = [item for item in history.items if _terms(earlier, item) != _terms(settings, item)]
    # The place of a choice among the candidates may now mean other suppliers.
    gone = set(changed)
    choices = {item: k for item, k in settings.choices.items() if item not in gone}
    old, new = (Lifecycles.of(each, history.items) for each in (earlier, settings))
    links = (old.like.items() ^ new.like.items()) | (old.replaces.items() ^ new.replaces.items())
    changed += [item for item, _ in links]
    return dataclasses.replace(settings, choices=choices), changed, how.notes


def _merged(name: str, kept: Overrides, later: Overrides) -> Overrides:
    """Join two tables. A price list's item has just its later rows, and an override its cells."""
    if kept.rows and kept.columns != later.columns:
        raise InputError(f"{option(name)} needs the same item columns as the plan's table had.")
    rows = {**kept.rows, **later.rows}
    if name == "overrides":
        rows |= {key: kept.rows.get(key, {}) | own for key, own in later.rows.items()}
    spellings = {**kept.spellings, **later.spellings}
    return kept._replace(columns=later.columns, rows=rows, spellings=spellings)


def _terms(settings: PlanSettings, item: Item) -> object:
    """Return what sets the terms of `item` apart, or else why it has none."""
    try:
        basis = settings.basis_of(item)
    except InputError as error:
        return str(error)
    return {key: x for key, x in basis.changes if key[1] not in LIFECYCLE}, basis.sellers


def with_newcomers(settings: PlanSettings, history: Catalogue) -> Catalogue:
    """Return `history` with its hubs, and with each item that only the terms or the events name."""
    history = history.extended(newcomers(settings, history.items, len(history.item_columns)))
    history = with_hubs(history, settings.sourcing)
    matches = Audience.of(settings.groups, history).matches(settings.events)
    launched = {
        event.subject[:-1]: event.item
        for event, rows in zip(settings.events, matches, strict=True)
        if not rows and event.extra > 0 and event.last > settings.last and all(event.item)
    }
    if not launched:
        return history
    return with_hubs(history.extended([*launched.values()]), settings.sourcing)


def unmatched(
    settings: PlanSettings, history: Catalogue | None, listed: Sequence[Item]
) -> list[str]:
    """Return warnings on the events that match nothing, and on lifecycles that name nothing.

    An item that has never sold is no slip if it is `listed` elsewhere.
    """
    audience = Audience.of(settings.groups, settings.history, history)
    notes, matches = Lifecycles.of(settings, audience.items).notes, []
    if settings.events:
        sold = {
            each.items[k]
            for each in filter(None, (settings.history, history))
            for k in np.flatnonzero(~np.isnan(each.sales).all(axis=1))
        }
        real = {*sold, *listed, *newcomers(settings, [*sold], len(audience.items[0]))}
        folded = {tuple(map(str.casefold, item)) for item in real}
        hubs = {name.casefold() for name in settings.sourcing.hubs} if settings.sourcing else ()
        names = [tuple(map(str.casefold, item)) for item in audience.items]
        known = [name in folded or bool(name and name[-1] in hubs) for name in names]
        matches = [any(known[k] for k in rows) for rows in audience.matches(settings.events)]
    if lost := [x.name for x, found in zip(settings.events, matches, strict=True) if not found]:
        notes.append(
            f"{WARNING}{counted(len(lost), 'event')} matched no item or group that has sold: "
            f"{joined(list(dict.fromkeys(lost)), 5)}. Check the spelling. If it is a new item with "
            "extra units, they are bought once the stock table has a row for it."
        )
    return notes


def mark_lives(rows: Sequence[Cells], history: Catalogue, items: Items) -> None:
    """Say in a plan's `rows` which items are not bought, borrow demand, or have events to come."""
    lives = Lifecycles.of(items.settings, history.items)
    stopped, borrowing, outside = lives.stopped, lives.borrowing(history), items.tree.parent < 0
    peaks, settings = inherited_peaks(lives, history, items), items.settings
    coming = [event for event in settings.events if event.last > settings.last]
    affected = {k for own in Audience.of(settings.groups, history).matches(coming) for k in own}
    for k, (row, item) in enumerate(zip(rows, history.items, strict=True)):
        # A site is still sent what its source has left.
        if item in stopped and outside[k] and "policy" in row:
            row |= {"status": DISCONTINUED, "note": stopped[item]}
        row["note"] = f"{borrowing.get(item, '')} {row['note']}".strip()
        if k in affected or item in lives.replaces:
            row["note"] = f"{row['note']} {NOT_IN_TABLE}".strip()
        row[PEAK] = float(np.fmax(row[PEAK], peaks[k]))


def inherited_peaks(lives: Lifecycles, history: Catalogue, items: Items) -> np.ndarray:
    """Return the largest demand of each row that has taken some over, to bear out its levels."""
    heirs = np.array([item in lives.like or item in lives.replaces for item in history.items])
    peaks = np.fmax.reduce(items.history.demand, axis=1)
    return np.where(items.tree.total(heirs) > 0, peaks, np.nan)


def lent(settings: PlanSettings, history: Catalogue) -> Catalogue:
    """Return `history` with what new items take over from others; itself if none do."""
    return Lifecycles.of(settings, history.items).lent(history, settings.groups)


def usual(settings: PlanSettings, history: Catalogue) -> Catalogue:
    """Return `history` without what the events of `settings` added to it."""
    if not settings.events:
        return history
    audience = Audience.of(settings.groups, settings.history, history)
    return without_events(history, settings.events, audience)
