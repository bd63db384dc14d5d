"""The terms of supply: a problem without demand, and what differs from it item by item."""

import dataclasses
import difflib
import functools
import math
import types
from collections.abc import Callable, Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

from jaxinv._io.tables import Sheet, read_table
from jaxinv._io.tables.cells import joined
from jaxinv._io.tables.choices import IGNORE, Choices
from jaxinv._io.tables.sources import Source
from jaxinv._model import checks, schema
from jaxinv._model.delivery import mean_yield, refuse_counts
from jaxinv._model.parts import PriceBreak, Service, Supplier, as_lead_time, as_price_breaks
from jaxinv._model.phases import unchecked_copy
from jaxinv._model.problem import Problem
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.sourcing.cells import (
    LIFECYCLE,
    LOTS,
    PAIRED,
    WORDS,
    plain,
    supplier_argument,
    term_cells,
)
from jaxinv._planning.sourcing.schedule import NO_LENGTH, periods_a_year
from jaxinv._runtime.errors import InputError

Changes: TypeAlias = dict[tuple[int | None, str], float | str]
"""New values, by the supplier's place (None for the problem itself) and the field."""

Item: TypeAlias = tuple[str, ...]

MOST_SUPPLIERS = 6  # Every pair is tuned.
MEASURES = "fill_rate", "in_stock"
"""Of service, in the order of every array of targets."""
IN_PLACE_OF = {"holding_rate": "holding_cost", "lost_margin": "shortage_cost"}
"""The terms that state a cost by way of the item's lowest price."""
RATES = *IN_PLACE_OF, "volume"
"""The terms of an item that a `Problem` does not have."""
_NOT_TERMS = {
    "demand": "each item's is fitted to its history",
    "horizon": "a plan is for the long run",
    "terminal": "a plan is for the long run",
    "initial": "a plan holds for any stock, which `jaxinv order` takes",
    "salvage": "a plan's rules only buy",
    "step": "each item gets its own",
    "regimes": "a plan follows the history instead; `solve` and `tune` take regimes for one item",
    "cycle": "a plan learns seasons from the history, and takes their length as its own `cycle`",
}
_HIGHEST_RATE = 5
_COSTS = "holding_cost", "shortage_cost"
_SUPPLIER_FIELDS = "unit_cost", "fixed_cost", "capacity", *PAIRED, *LOTS, *WORDS
_ALONE: dict[str, Callable[[str, Any], object]] = {
    **dict.fromkeys(("unit_cost", "fixed_cost", "minimum_order"), checks.number_array),
    "pack_size": functools.lru_cache(1024)(checks.positive),
    "price_breaks": lambda _, breaks: as_price_breaks(breaks),
    "lead_time": lambda _, lead_time: as_lead_time(lead_time),
}
_QUOTAS = "minimum_share", "minimum_frequency"
_NO_QUOTAS = (
    "a plan cannot hold to. Lower that supplier's unit_cost or fixed_cost until the plan gives it "
    "enough, or meet it for one item with `solve` or `tune`."
)


class Overrides(NamedTuple):
    """The changes, by an item's caseless text in those of its `columns` that the table had.

    The `usual` ones hold for every item, unless its own differ. `spellings` has the keys as they
    were written, while the table is at hand.
    """

    columns: tuple[int, ...] = ()
    rows: Mapping[Item, Changes] = types.MappingProxyType({})
    usual: Mapping[tuple[int | None, str], float | str] = types.MappingProxyType({})
    spellings: Mapping[Item, Item] = types.MappingProxyType({})

    def key(self, item: Item) -> Item:
        """Return the key in `rows` that would apply to `item`."""
        return tuple(item[k].casefold() for k in self.columns)

    def own(self, item: Item) -> Changes:
        """Return the changes that the table has for `item`."""
        return self.rows.get(self.key(item), {})

    def of(self, item: Item) -> Changes:
        """Return all changes for `item`."""
        return layered(self.usual, self.own(item))


def layered(*layers: Mapping[tuple[int | None, str], float | str]) -> Changes:
    """Return the changes of all `layers`. A later cost replaces an earlier one in either form."""
    changes: Changes = {}
    for layer in filter(None, layers):
        for pair in IN_PLACE_OF.items():
            for given, other in pair, pair[::-1]:
                if (None, given) in layer:
                    changes.pop((None, other), None)
        changes |= layer
    return changes


def read_terms(terms: Mapping[str, Any]) -> tuple[Problem, Choices]:
    """Return the terms as a problem with a stand-in for demand, and what they say of tables."""
    document = dict(terms)
    choices = Choices.of(document.pop("columns", None), document.pop("where", None))
    for name, reason in _NOT_TERMS.items():
        if document.get(name) is not None:
            raise InputError(f"The terms have {name}, but {reason}. Remove it.")
    problem = Problem.from_dict({**document, "demand": {"kind": "poisson", "mean": 1}})
    if problem.discount != 1:
        raise InputError(
            f"discount is {problem.discount:g}, but a plan minimises the average cost per period. "
            "Remove it, and count interest in holding_cost."
        )
    for name in _COSTS:
        if callable(getattr(problem, name)):
            raise InputError(f"{name} is a function, but a plan needs a cost per unit. Give one.")
    refuse_counts(problem)
    for k, supplier in enumerate(problem.suppliers):
        for name in _QUOTAS:
            if getattr(supplier, name):
                raise InputError(f"suppliers[{k}].{name} is set, which {_NO_QUOTAS}")
    return problem, choices


def changeable(suppliers: Sequence[Supplier]) -> dict[str, tuple[int | None, str]]:
    """Return what an override may change, by its column."""
    known: dict[str, tuple[int | None, str]] = {
        x: (None, x) for x in _COSTS + MEASURES + RATES + LIFECYCLE
    }
    for k, supplier in enumerate(suppliers):
        known |= {f"{supplier.name}.{field}": (k, field) for field in _SUPPLIER_FIELDS}
    return known


def service_of(terms: Problem) -> tuple[float, ...]:
    """Return the target for each of the `MEASURES`; 0 if there is none."""
    return tuple(float(getattr(terms.service, name, None) or 0) for name in MEASURES)


def changed(terms: Problem, changes: Changes, unit: str) -> Problem:
    """Return one item's terms, for periods of `unit`. A lot or a target of 0 is none."""
    if not changes:
        return terms
    suppliers = [changed_supplier(each, changes, k) for k, each in enumerate(terms.suppliers)]
    return with_costs(terms, suppliers, changes, unit)


def revised(supplier: Supplier, **terms: Any) -> Supplier:
    """Return `supplier` with other `terms`, as `dataclasses.replace` would.

    That checks every term anew, which takes minutes for a large price list. So the commonest
    changes, which cannot conflict with the other terms, are only checked by themselves.
    """
    if terms.keys() <= _ALONE.keys() and (
        terms.keys().isdisjoint(LOTS) or supplier.capacity == math.inf
    ):
        checked = {x: _ALONE[x](x, value) for x, value in terms.items() if value is not None}
        return unchecked_copy(supplier, terms | checked) if terms else supplier
    return dataclasses.replace(supplier, **terms)


def changed_supplier(supplier: Supplier, changes: Changes, place: int) -> Supplier:
    """Return the terms of the supplier at `place`, for one item."""
    with schema.within(supplier.name):
        own = {
            name: supplier_argument(name, x)
            for (at, name), x in changes.items()
            if at == place and name in _SUPPLIER_FIELDS
        }
        found = revised(supplier, **own)
        if supplier.random_capacity is not None and found.pay_on != supplier.pay_on:
            raise InputError("pay_on cannot differ by item with a random_capacity. Remove it.")
    return found


def rates_in(changes: Changes) -> dict[str, float]:
    """Return those of the `RATES` that `changes` has, checked."""
    given = {name: changes[None, name] for name in RATES if (None, name) in changes}
    rates = {name: float(checks.number_array(name, value)) for name, value in given.items()}
    if rates.get("volume") == 0:
        raise InputError("volume is 0, but must be above zero. Correct it, or leave it out for 1.")
    if (share := rates.get("holding_rate", 0)) > _HIGHEST_RATE:
        raise InputError(f"holding_rate is {share:g}, or {share:,.0%} a year. Write 25% as 0.25.")
    return rates


def with_costs(terms: Problem, suppliers: list[Supplier], changes: Changes, unit: str) -> Problem:
    """Return `terms` with these suppliers, and with one item's own costs and targets."""
    costs = {name: changes[None, name] for name in _COSTS if (None, name) in changes}
    rates = rates_in(changes)
    for rate, cost in IN_PLACE_OF.items():
        if rate in rates and cost in costs:
            raise InputError(f"{cost} and {rate} are both given. Keep one.")
    if "holding_rate" in rates:
        if not unit:
            raise InputError(f"holding_rate is for a year, but {NO_LENGTH}.")
        if not (price := lowest_price(suppliers)):
            raise InputError(
                "holding_rate is a share of the lowest price, which is 0. Give full prices, or a "
                "holding_cost."
            )
        costs["holding_cost"] = rates["holding_rate"] * price / periods_a_year(unit)
    if "lost_margin" in rates:
        if not terms.lost_sales:
            raise InputError('lost_margin is for lost sales. Add unmet_demand = "lost".')
        costs["shortage_cost"] = rates["lost_margin"] + lowest_price(suppliers)
    usual = zip(MEASURES, service_of(terms), strict=True)
    least: Any = {name: changes.get((None, name), target) or None for name, target in usual}
    service = Service(**least) if any(least.values()) else None
    numbers = {name: checks.number_array(name, cost) for name, cost in costs.items()}
    return unchecked_copy(terms, {"suppliers": tuple(suppliers), "service": service, **numbers})


class Net(NamedTuple):
    """An item's terms net of its lowest `price`, which is paid for each unit under any rule.

    Attributes:
        terms: As they were given.
        problem: Net of the price, and without any target.
        shortage: What a unit short then really costs. A lost sale saves its purchase, so where a
            target stands in for the shortage cost, this is negative and that of `problem` is 0.
        sources: Who is in each slot, if the suppliers of `terms` are only slots; "" for nobody.
        note: What the plan should say of those.
    """

    terms: Problem
    problem: Problem
    price: float
    shortage: float
    sources: tuple[str, ...] = ()
    note: str = ""

    def gross(self, shortage: float) -> float:
        """Return a net shortage cost as the terms would state it."""
        return shortage + self.price * self.problem.lost_sales


def lowest_price(suppliers: Iterable[Supplier]) -> float:
    """Return the least that a delivered unit can cost."""
    paid = list(map(_paid_on_delivery, suppliers))
    prices = [s.unit_cost for s in paid] + [b.unit_cost for s in paid for b in s.price_breaks]
    return min(map(float, prices))


def net_of_price(terms: Problem) -> Net:
    """Return the terms net of the lowest price."""
    suppliers = [_paid_on_delivery(supplier) for supplier in terms.suppliers]
    price = lowest_price(suppliers)
    if any(s.pay_on == "ordered" and not s.reliable for s in suppliers):
        price = 0.0  # The units that are paid for then depend on the rule.
    shortage = float(terms.shortage_cost)  # type: ignore[arg-type]
    if terms.lost_sales:
        price = price if any(service_of(terms)) else min(price, shortage)
        shortage -= price
    if not (price or terms.service or any(s.pay_on == "ordered" for s in terms.suppliers)):
        return Net(terms, terms, price, shortage)
    lowered = tuple(repriced(supplier, 1, price) for supplier in suppliers)
    short = checks.number_array("shortage_cost", max(shortage, 0))
    problem = unchecked_copy(terms, {"suppliers": lowered, "shortage_cost": short, "service": None})
    return Net(terms, problem, price, shortage)


def _paid_on_delivery(supplier: Supplier) -> Supplier:
    """Restate a supplier's prices per delivered unit, if those are the same for any order."""
    if supplier.pay_on == "delivered" or supplier.random_capacity is not None:
        return supplier
    if not (share := float(mean_yield(supplier))):
        return supplier
    return dataclasses.replace(repriced(supplier, share, 0), pay_on="delivered")


def repriced(supplier: Supplier, share: float, less: float) -> Supplier:
    """Return `supplier` with every price divided by `share`, and then lowered by `less`."""
    breaks = [PriceBreak(b.quantity, b.unit_cost / share - less) for b in supplier.price_breaks]
    price = float(supplier.unit_cost) / share - less
    return revised(supplier, unit_cost=price, **{"price_breaks": breaks} if breaks else {})


def read_overrides(
    source: Source | None,
    history: Catalogue,
    suppliers: Sequence[Supplier],
    decimal: str | None,
    choices: Choices,
) -> tuple[Overrides, list[str]]:
    """Return the overrides, and notes on what `history` has no use for.

    A table with only some of the item columns, such as the product without the site, applies to
    every item that matches in those.
    """
    if source is None:
        return Overrides(), []
    sheet = read_table(source, decimal=decimal, expect=(*history.item_columns, *choices.columns))
    sheet = sheet.choosing("overrides", choices).with_items_called(history.item_columns)
    by_name = {plain(column): column for column in sheet.columns}
    keys = {k: by_name.get(plain(name)) for k, name in enumerate(history.item_columns)}
    named = {k: column for k, column in keys.items() if column is not None}
    if keys and not named:
        raise InputError(
            f"The overrides have no column that names the item. Add {joined(history.item_columns)}."
        )
    targets, notes = _targets(sheet, suppliers, set(named.values()))
    values = {
        target: term_cells(sheet, name, target[1], history.unit) for name, target in targets.items()
    }
    names = [sheet.text(column) for column in named.values()]
    rows: dict[tuple[str, ...], int] = {}
    for row, line in enumerate(sheet.rows):
        item = tuple(column[row] for column in names)
        if rows.setdefault(key := tuple(map(str.casefold, item)), row) != row:
            raise InputError(
                f"The overrides have {' / '.join(item)!r} in rows {sheet.rows[rows[key]]} and "
                f"{line}. Keep one."
            )
    changes = {
        key: {target: cell for target, x in values.items() if (cell := x[at]) is not None}
        for key, at in rows.items()
    }
    spellings = {key: tuple(column[at] for column in names) for key, at in rows.items()}
    overrides = Overrides(tuple(named), changes, spellings=spellings)
    new = {key for key, own in changes.items() if any((None, x) in own for x in LIFECYCLE[:2])}
    new |= {key for key, own in changes.items() if own.get((None, LIFECYCLE[2]))}
    if unused := [rows[key] for key in rows.keys() - new - set(map(overrides.key, history.items))]:
        strays = [" / ".join(column[row] for column in names) for row in sorted(unused)]
        notes.append(f"{len(strays):,} row(s) of the overrides match no item: {joined(strays, 5)}.")
    return overrides, notes


def _targets(
    sheet: Sheet, suppliers: Sequence[Supplier], keys: set[str]
) -> tuple[dict[str, tuple[int | None, str]], list[str]]:
    """Return what each column changes, and a note for each that changes nothing."""
    known = changeable(suppliers)
    choice = ", ".join(changeable(suppliers[:MOST_SUPPLIERS]))
    spellings = {plain(name): target for name, target in known.items()}
    targets: dict[str, tuple[int | None, str]] = {}
    notes = []
    roles = {sheet.find(each.column): each.role for each in sheet.choices.roles}
    if unknown := {*roles.values()} - {*known, "item", IGNORE}:
        raise InputError(f"overrides.{min(unknown)} is no role. There are: item, {choice}.")
    for column in sheet.columns:
        name = roles.get(column, column)
        if target := known.get(name) or spellings.get(plain(name)):
            if target in targets.values():
                raise InputError(f"The overrides have two columns for {column!r}. Keep one.")
            targets[column] = target
        elif column not in {*keys, *sheet.settled}:
            near = _meant(column, suppliers, spellings)
            # An item's list may hold a bare `moq` for the record, so only a near miss is refused.
            if near and ("." in column or difflib.get_close_matches(plain(column), near, 1, 0.8)):
                raise InputError(
                    f"The overrides' column {column!r} is unknown. "
                    f"Rename it to {near[0]!r} if that is meant, or remove it."
                )
            hint = f" Rename it to {near[0]!r} if it is meant as one." if near else ""
            notes.append(f"The overrides' column {column!r} is not a term, and was not used.{hint}")
    if not targets:
        choice = f"The overrides change nothing. Name columns from: {choice}."
        raise InputError(" ".join([choice, *(note for note in notes if "Rename" in note)]))
    return targets, notes


def _meant(column: str, suppliers: Sequence[Supplier], spellings: Collection[str]) -> list[str]:
    """Return the known column that an unknown one seems to stand for, if any."""
    owner, _, word = plain(column).rpartition(".")
    if quota := word if word in _QUOTAS else checks.our_spelling(word, _QUOTAS if owner else ()):
        raise InputError(f"The overrides have {quota}, which {_NO_QUOTAS}")
    if ours := checks.our_spelling(word, MEASURES):
        return [ours]
    field = word if word in _SUPPLIER_FIELDS else checks.our_spelling(word, _SUPPLIER_FIELDS)
    # An item's list often has a bare price or lead time for the record, but hardly a bare lot.
    if field and (owner or field in (*LOTS, "price_breaks")):
        meant = f"{owner or plain(suppliers[-1].name)}.{field}"
        return difflib.get_close_matches(meant, spellings, n=1)
    if word in MEASURES:
        return [word]
    return difflib.get_close_matches(plain(column), spellings, n=1, cutoff=0.8)
