"""The terms of supply: a problem without demand, and what differs from it item by item.

A term of more than one number is written in a table's cell as pairs: `100 @ 9.5; 500 @ 9`.
"""

import dataclasses
import difflib
import re
import types
from collections.abc import Collection, Iterable, Mapping
from typing import Any, NamedTuple, TypeAlias

import numpy as np
from jaxtyping import ArrayLike

from jaxinv._io.tables import Sheet, read_table
from jaxinv._io.tables.cells import joined
from jaxinv._io.tables.choices import IGNORE, Choices
from jaxinv._io.tables.sources import Source
from jaxinv._io.text import read_document
from jaxinv._model import checks, schema
from jaxinv._model.delivery import mean_yield, refuse_counts
from jaxinv._model.parts import PriceBreak, Service, Supplier
from jaxinv._model.problem import Problem
from jaxinv._planning.catalogue import Catalogue
from jaxinv._runtime.errors import InputError

Changes: TypeAlias = dict[tuple[int | None, str], float | str]
"""New values, by the supplier's place (None for the problem itself) and the field."""

Item: TypeAlias = tuple[str, ...]

MOST_SUPPLIERS = 6  # Every pair is tuned.
MEASURES = "fill_rate", "in_stock"
"""Of service, in the order of every array of targets."""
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
_EXAMPLES = {
    "lead_time": "4, or as 4 @ 0.8; 6 @ 0.2 (periods @ probability)",
    "price_breaks": "100 @ 9.5; 500 @ 9 (quantity @ unit cost)",
    "container": "800 @ 2400 (size @ cost)",
}
"""The terms that are written as pairs, and how."""
_LOTS = "minimum_order", "pack_size"
_NONE = "none"
_NUMBER = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(%?)")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
_COSTS = "holding_cost", "shortage_cost"
_WORDS = "price_breaks_apply", "pay_on"
_SUPPLIER_FIELDS = "unit_cost", "fixed_cost", "capacity", *_EXAMPLES, *_LOTS, *_WORDS
_QUOTAS = "minimum_share", "minimum_frequency"
_NO_QUOTAS = (
    "a plan cannot hold to. Lower that supplier's unit_cost or fixed_cost until the plan gives it "
    "enough, or meet it for one item with `solve` or `tune`."
)


class Overrides(NamedTuple):
    """The changes, by an item's caseless text in those of its `columns` that the table had."""

    columns: tuple[int, ...] = ()
    rows: Mapping[Item, Changes] = types.MappingProxyType({})

    def key(self, item: Item) -> Item:
        """Return the key in `rows` that would apply to `item`."""
        return tuple(item[k].casefold() for k in self.columns)

    def of(self, item: Item) -> Changes:
        """Return the changes for `item`."""
        return self.rows.get(self.key(item), {})


def read_terms(terms: Any) -> tuple[Problem, Choices]:
    """Return the terms as a problem with a stand-in for demand, and what they say of tables."""
    if not isinstance(terms, Mapping | str) and not hasattr(terms, "__fspath__"):
        raise InputError(f"terms is {checks.show(terms)}. Give a dictionary or a file's path.")
    document = dict(terms if isinstance(terms, Mapping) else read_document(terms))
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
    checks.limit_size("suppliers", len(problem.suppliers), MOST_SUPPLIERS, "Leave some out.")
    refuse_counts(problem)
    for k, supplier in enumerate(problem.suppliers):
        for name in _QUOTAS:
            if getattr(supplier, name):
                raise InputError(f"suppliers[{k}].{name} is set, which {_NO_QUOTAS}")
    return problem, choices


def changeable(terms: Problem) -> dict[str, tuple[int | None, str]]:
    """Return what an override may change, by its column."""
    known: dict[str, tuple[int | None, str]] = {name: (None, name) for name in _COSTS + MEASURES}
    for k, supplier in enumerate(terms.suppliers):
        known |= {f"{supplier.name}.{field}": (k, field) for field in _SUPPLIER_FIELDS}
    return known


def service_of(terms: Problem) -> tuple[float, ...]:
    """Return the target for each of the `MEASURES`; 0 if there is none."""
    return tuple(float(getattr(terms.service, name, None) or 0) for name in MEASURES)


def changed(terms: Problem, changes: Changes) -> Problem:
    """Return one item's terms. A lot or a target of 0 is none."""
    if not changes:
        return terms
    suppliers = list(terms.suppliers)
    for k, supplier in enumerate(suppliers):
        with schema.within(supplier.name):
            own = {name: supplier_argument(name, x) for (at, name), x in changes.items() if at == k}
            suppliers[k] = dataclasses.replace(supplier, **own) if own else supplier
            if supplier.random_capacity is not None and suppliers[k].pay_on != supplier.pay_on:
                raise InputError("pay_on cannot differ by item with a random_capacity. Remove it.")
    costs = {name: changes[None, name] for name in _COSTS if (None, name) in changes}
    usual = zip(MEASURES, service_of(terms), strict=True)
    least: Any = {name: changes.get((None, name), target) or None for name, target in usual}
    service = Service(**least) if any(least.values()) else None
    return terms.replace(suppliers=suppliers, service=service, **costs)


class Net(NamedTuple):
    """An item's terms net of its lowest `price`, which is paid for each unit under any rule.

    Attributes:
        terms: As they were given.
        problem: Net of the price, and without any target.
        shortage: What a unit short then really costs. A lost sale saves its purchase, so where a
            target stands in for the shortage cost, this is negative and that of `problem` is 0.
    """

    terms: Problem
    problem: Problem
    price: float
    shortage: float

    def gross(self, shortage: float) -> float:
        """Return a net shortage cost as the terms would state it."""
        return shortage + self.price * self.problem.lost_sales


def net_of_price(terms: Problem) -> Net:
    """Return the terms net of the lowest price."""
    suppliers = [_paid_on_delivery(supplier) for supplier in terms.suppliers]
    prices = [s.unit_cost for s in suppliers]
    price = min(map(float, prices + [b.unit_cost for s in suppliers for b in s.price_breaks]))
    if any(s.pay_on == "ordered" and not s.reliable for s in suppliers):
        price = 0.0  # The units that are paid for then depend on the rule.
    shortage = float(terms.period_costs(0.0, 1.0)[1])
    if terms.lost_sales:
        price = price if any(service_of(terms)) else min(price, shortage)
        shortage -= price
    if not (price or terms.service or any(s.pay_on == "ordered" for s in terms.suppliers)):
        return Net(terms, terms, price, shortage)
    suppliers = [_repriced(supplier, 1, price) for supplier in suppliers]
    problem = terms.replace(suppliers=suppliers, shortage_cost=max(shortage, 0), service=None)
    return Net(terms, problem, price, shortage)


def _paid_on_delivery(supplier: Supplier) -> Supplier:
    """Restate a supplier's prices per delivered unit, if those are the same for any order."""
    share = float(mean_yield(supplier))
    if supplier.pay_on == "delivered" or supplier.random_capacity is not None or not share:
        return supplier
    return dataclasses.replace(_repriced(supplier, share, 0), pay_on="delivered")


def _repriced(supplier: Supplier, share: float, less: float) -> Supplier:
    breaks = [PriceBreak(b.quantity, b.unit_cost / share - less) for b in supplier.price_breaks]
    price = supplier.unit_cost / share - less
    return dataclasses.replace(supplier, unit_cost=price, price_breaks=tuple(breaks))


def read_overrides(
    source: Source | None, history: Catalogue, terms: Problem, decimal: str | None, choices: Choices
) -> tuple[Overrides, list[str]]:
    """Return the overrides, and notes on what `history` has no use for.

    A table with only some of the item columns, such as the product without the site, applies to
    every item that matches in those.
    """
    if source is None:
        return Overrides(), []
    sheet = read_table(source, decimal=decimal, expect=(*history.item_columns, *choices.columns))
    sheet = sheet.choosing("overrides", choices).with_items_called(history.item_columns)
    by_name = {_plain(column): column for column in sheet.columns}
    keys = {k: by_name.get(_plain(name)) for k, name in enumerate(history.item_columns)}
    named = {k: column for k, column in keys.items() if column is not None}
    if keys and not named:
        raise InputError(
            f"The overrides have no column that names the item. Add {joined(history.item_columns)}."
        )
    targets, notes = _targets(sheet, terms, set(named.values()))
    values = {target: _cells(sheet, name, target[1], decimal) for name, target in targets.items()}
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
    overrides = Overrides(tuple(named), changes)
    if unused := [rows[key] for key in rows.keys() - set(map(overrides.key, history.items))]:
        strays = [" / ".join(column[row] for column in names) for row in sorted(unused)]
        notes.append(f"{len(strays):,} row(s) of the overrides match no item: {joined(strays, 5)}.")
    return overrides, notes


def _targets(
    sheet: Sheet, terms: Problem, keys: set[str]
) -> tuple[dict[str, tuple[int | None, str]], list[str]]:
    """Return what each column changes, and a note for each that changes nothing."""
    known = changeable(terms)
    spellings = {_plain(name): target for name, target in known.items()}
    targets: dict[str, tuple[int | None, str]] = {}
    notes = []
    roles = {sheet.find(each.column): each.role for each in sheet.choices.roles}
    if unknown := {*roles.values()} - {*known, "item", IGNORE}:
        raise InputError(
            f"overrides.{min(unknown)} is no role. There are: item, {', '.join(known)}."
        )
    for column in sheet.columns:
        name = roles.get(column, column)
        if target := known.get(name) or spellings.get(_plain(name)):
            if target in targets.values():
                raise InputError(f"The overrides have two columns for {column!r}. Keep one.")
            targets[column] = target
        elif column not in {*keys, *sheet.settled}:
            near = _meant(column, terms, spellings)
            # An item's list may hold a bare `moq` for the record, so only a near miss is refused.
            if near and ("." in column or difflib.get_close_matches(_plain(column), near, 1, 0.8)):
                raise InputError(
                    f"The overrides' column {column!r} is unknown. "
                    f"Rename it to {near[0]!r} if that is meant, or remove it."
                )
            hint = f" Rename it to {near[0]!r} if it is meant as one." if near else ""
            notes.append(f"The overrides' column {column!r} is not a term, and was not used.{hint}")
    if not targets:
        choice = f"The overrides change nothing. Name columns from: {', '.join(known)}."
        raise InputError(" ".join([choice, *(note for note in notes if "Rename" in note)]))
    return targets, notes


def _meant(column: str, terms: Problem, spellings: Collection[str]) -> list[str]:
    """Return the known column that an unknown one seems to stand for, if any."""
    owner, _, word = _plain(column).rpartition(".")
    if quota := word if word in _QUOTAS else checks.our_spelling(word, _QUOTAS if owner else ()):
        raise InputError(f"The overrides have {quota}, which {_NO_QUOTAS}")
    if ours := checks.our_spelling(word, MEASURES):
        return [ours]
    field = word if word in _SUPPLIER_FIELDS else checks.our_spelling(word, _SUPPLIER_FIELDS)
    # An item's list often has a bare price or lead time for the record, but hardly a bare lot.
    if field and (owner or field in (*_LOTS, "price_breaks")):
        meant = f"{owner or _plain(terms.suppliers[-1].name)}.{field}"
        return difflib.get_close_matches(meant, spellings, n=1)
    if word in MEASURES:
        return [word]
    return difflib.get_close_matches(_plain(column), spellings, n=1, cutoff=0.8)


def _cells(sheet: Sheet, column: str, field: str, decimal: str | None) -> list[float | str | None]:
    """Return a column's numbers, words and pairs; None where it is blank."""
    if field in _WORDS:
        return [text.casefold() or None for text in sheet.text(column)]
    texts = sheet.text(column) if field in _EXAMPLES else []
    found: dict[str, str] = {}
    for line, text in zip(sheet.rows, texts, strict=False):
        if text and text not in found and (field != "lead_time" or "@" in text):
            try:
                found[text] = _tidied(field, text, decimal)
            except InputError as error:
                raise InputError(f"In row {line} of the overrides, {error}") from None
    if field in _EXAMPLES and field != "lead_time":
        return [found.get(text) for text in texts]
    words = {_NONE: 0.0} if field in _LOTS + MEASURES else {t.casefold(): 0.0 for t in found}
    otherwise = "not a number" + f". Write it as {_EXAMPLES['lead_time']}" * bool(texts)
    numbers = sheet.block([sheet.position(column)], words, otherwise)[:, 0].tolist()
    cells = [None if np.isnan(number) else number for number in numbers]
    return [found.get(t, x) for t, x in zip(texts, cells, strict=True)] if found else [*cells]


def _plain(name: str) -> str:
    return "_".join(name.casefold().split())


def written_pairs(pairs: Iterable[tuple[ArrayLike, ArrayLike]]) -> str:
    """Return the text that `supplier_argument` reads."""
    return "; ".join(f"{a:.15g} @ {b:.15g}" for a, b in pairs)


def _tidied(field: str, text: str, decimal: str | None) -> str:
    """Return a user's cell as `written_pairs` would have it."""
    return _NONE if text.casefold() in (_NONE, "0") else written_pairs(_pairs(field, text, decimal))


def supplier_argument(field: str, cell: float | str) -> Any:
    """Return a cell as the argument `field` of a `Supplier`. A lot of 0 is none."""
    if field not in _EXAMPLES or not isinstance(cell, str):
        return None if field in _LOTS and not cell else cell
    pairs = [] if cell.casefold() == _NONE else _pairs(field, cell, ".")
    if field == "lead_time":
        return {"values": [a for a, _ in pairs], "probabilities": [b for _, b in pairs]}
    if field == "price_breaks":
        return [{"quantity": a, "unit_cost": b} for a, b in pairs]
    return {"size": pairs[0][0], "cost": pairs[0][1]} if pairs else None


def _pairs(field: str, text: str, decimal: str | None) -> list[tuple[float, float]]:
    def unreadable(remedy: str = f"Write it as {_EXAMPLES[field]}.") -> InputError:
        return InputError(f"{field} is {checks.show(text)}. {remedy}")

    def number(word: str) -> float:
        word = word.strip().casefold()
        if decimal is None and _THOUSANDS.fullmatch(word):
            raise unreadable("Its comma is in doubt. Leave out thousands marks, or give decimal.")
        if decimal == "," and "." in word:
            raise unreadable("The decimal mark is a comma. Leave out thousands marks.")
        match = _NUMBER.fullmatch(word if decimal == "." else word.replace(",", "."))
        if match is None or (match[2] and field != "lead_time"):
            raise unreadable()
        return float(match[1]) / (100 if match[2] else 1)

    parts = [part.split("@") for part in text.strip("; ").split(";")]
    if any(len(part) != 2 for part in parts) or (field == "container" and len(parts) > 1):
        raise unreadable()
    return [(number(a), number(b)) for a, b in parts]
