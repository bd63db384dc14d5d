"""New and replaced items, from the columns `like`, `replaces` and `active`."""

import collections
import dataclasses
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple

import numpy as np

from jaxinv._io.tables.cells import folded, joined, quoted
from jaxinv._io.tables.history.losses import WARNING
from jaxinv._planning.ahead.tables import Item
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.settings import PlanSettings
from jaxinv._planning.sourcing.cells import ACTIVE, LIFECYCLE, LIKE, REPLACES
from jaxinv._planning.terms import Overrides

BORROWED = 26
"""An item takes so many periods of the one that it is like, less one for each of its own."""


class Lifecycles(NamedTuple):
    """What the user has said of the items' lives.

    Attributes:
        like, replaces: The other item, by item. Each comes after any that it refers to.
        notes: Warnings on the names that could not be followed.
    """

    like: dict[Item, Item]
    replaces: dict[Item, Item]
    active: dict[Item, bool]
    notes: list[str]

    @classmethod
    def of(cls, settings: PlanSettings, items: Sequence[Item]) -> "Lifecycles":
        """Return what the price list and the overrides say of these `items`."""
        found = cls({}, {}, {}, [])
        tables = [table for table in _tables(settings) if _has_lifecycles(table)]
        known = {tuple(map(folded, item)): item for item in items} if tables else {}
        lost: dict[tuple[str, str], list[Item]] = collections.defaultdict(list)
        followed = set()
        for table, item in ((table, item) for table in tables for item in items):
            own = table.own(item)
            if (None, ACTIVE) in own:
                found.active[item] = bool(own[None, ACTIVE])
            for field, links in (LIKE, found.like), (REPLACES, found.replaces):
                if name := str(own.get((None, field), "")):
                    others = (tuple(map(folded, x)) for x in _meant(item, table, name))
                    if other := next(filter(None, map(known.get, others)), None):
                        links[item] = other
                        followed.add((field, name))
                    else:
                        lost[field, name].append(item)
        # The other item need not be at every site at which this one is.
        for (field, name), own_items in lost.items():
            found.notes.extend(
                [
                    f"{WARNING}{field} is {quoted(name)} for {_named(own_items)}, but there is no "
                    "such item, so it was not used. Check its spelling and leading zeros."
                ]
                * ((field, name) not in followed)
            )
        like = _in_order(LIKE, found.like, found.notes)
        return found._replace(like=like, replaces=_in_order(REPLACES, found.replaces, found.notes))

    @property
    def successors(self) -> dict[Item, Item]:
        """The item that in the end uses up the stock of each one that is replaced."""
        found: dict[Item, Item] = {}
        for new, old in reversed(self.replaces.items()):
            found[old] = found.get(new, new)
        return found

    @property
    def stopped(self) -> dict[Item, str]:
        """The items that are not bought, and why."""
        why = {
            x: "It is not active, so it is not bought." for x, on in self.active.items() if not on
        }
        return why | {
            old: f"It is replaced by {_named([new])}, so it is not bought."
            for new, old in self.replaces.items()
        }

    def borrowing(self, history: Catalogue) -> dict[Item, str]:
        """Return a remark on each item whose demand is as yet partly another's."""
        known = dict(zip(history.items, np.sum(~np.isnan(history.demand), axis=1), strict=True))
        return {
            item: f"It starts from the demand of {_named([other])}."
            for item, other in (self.replaces | self.like).items()
            if known.get(item, 0) < BORROWED
        }

    def lent(self, history: Catalogue, named: Mapping[Item, str]) -> Catalogue:
        """Return `history` with the demand of other items as part of the new ones'.

        A successor gets all of its predecessor's, since they share their customers while both
        are sold. An item that is like another has it for the periods just before its own first.
        Either joins the other's group if it has none, in `history` or else among those `named`.
        """
        if not (self.like or self.replaces):
            return history
        places = {item: k for k, item in enumerate(history.items)}
        demand, in_stock = history.demand, history.in_stock.copy()
        drivers = None if history.drivers is None else history.drivers.copy()
        groups = list(history.groups or (named.get(item, "") for item in history.items))
        now = np.arange(len(history.periods))
        for item, other in (self.replaces | self.like).items():
            if item not in places or other not in places:
                continue
            own, theirs = demand[k := places[item]], demand[source := places[other]]
            blank, lendable = np.isnan(own), ~np.isnan(theirs)
            before = np.logical_and.accumulate(blank | (own == 0))
            if self.replaces.get(item) == other:
                # While one of them is out of stock, the other's sales are their demand.
                own[:] = np.where(blank, theirs, own + np.nan_to_num(theirs))
            else:
                before = np.logical_and.accumulate(blank)
                lendable &= before
                latest = np.cumsum(lendable[::-1])[::-1] <= BORROWED - np.sum(~blank)
                own[lendable & latest] = theirs[lendable & latest]
            in_stock[k] |= ~np.isnan(own)
            if drivers is not None:
                drivers[k, now[before]] = drivers[source, now[before]]
            groups[k] = groups[k] or groups[source]
        sales = np.where(in_stock, demand, history.sales)
        return dataclasses.replace(
            history, sales=sales, in_stock=in_stock, groups=groups, drivers=drivers
        )


def newcomers(settings: PlanSettings, items: Sequence[Item], width: int) -> list[Item]:
    """Return the items that only the price list has, or the overrides with a word on their life.

    One that is named without its site is put wherever the item that it follows is.
    """
    found = {tuple(map(str.casefold, item)): item for item in items}
    count, tables = len(found), _tables(settings)
    pending = [
        (table, key, changes)
        for table, known in ((x, set(map(x.key, items))) for x in tables)
        for key, changes in table.rows.items()
        if key not in known and all(key) and changes.get((None, ACTIVE), 1)
        if table is not settings.overrides or any((None, x) in changes for x in LIFECYCLE)
    ]
    # Each round may add an item that another new one follows.
    while True:
        before = len(found)
        for table, key, changes in pending:
            spelt = table.spellings.get(key, key)
            if len(key) == width:
                found.setdefault(key, spelt)
                continue
            names = [str(changes[None, x]) for x in (LIKE, REPLACES) if (None, x) in changes]
            for other in list(found.values()) if names else ():
                new = _with(other, table.columns, spelt)
                meant = {tuple(map(folded, x)) for name in names for x in _meant(new, table, name)}
                if tuple(map(folded, other)) in meant:
                    found.setdefault(tuple(map(str.casefold, new)), new)
        if len(found) == before:
            return list(found.values())[count:]


def _tables(settings: PlanSettings) -> list[Overrides]:
    prices = settings.sourcing and settings.sourcing.price_list
    return [*([prices] if prices else []), settings.overrides]


def _has_lifecycles(table: Overrides) -> bool:
    return any((None, x) in changes for changes in table.rows.values() for x in LIFECYCLE)


def _with(item: Item, columns: Sequence[int], texts: Sequence[str]) -> Item:
    given = dict(zip(columns, texts, strict=True))
    return tuple(given.get(k, text) for k, text in enumerate(item))


def _meant(item: Item, table: Overrides, name: str) -> Iterator[Item]:
    """Yield the items that `name` may stand for: in all the table's item columns, or in one."""
    if len(parts := [x.strip() for x in name.split("/")]) == len(table.columns) > 1:
        yield _with(item, table.columns, parts)
    yield from (_with(item, [k], [name]) for k in table.columns)


def _in_order(field: str, links: Mapping[Item, Item], notes: list[str]) -> dict[Item, Item]:
    """Return `links` with each after the one that it refers to, and without any cycle."""
    found: dict[Item, Item] = {}
    done: set[Item] = set()
    for start in links:
        path, item = dict[Item, None](), start
        while item in links and item not in done and item not in path:
            path[item], item = None, links[item]
        order = list(path)
        if item in path:
            order, cycle = order[: order.index(item)], order[order.index(item) :]
            names = f" {field} ".join(_named([each]) for each in [*cycle, item])
            notes.append(f"{WARNING}{field} runs in a cycle, and was not used: {names}.")
        found |= {each: links[each] for each in reversed(order)}
        done.update(path)
    return found


def _named(items: Sequence[Item]) -> str:
    return joined([" ".join(item) for item in items], 3)
