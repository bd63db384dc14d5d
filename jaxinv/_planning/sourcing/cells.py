"""Terms as a table's cells have them.

A term of more than one number is written as pairs: `100 @ 9.5; 500 @ 9`.
"""

import dataclasses
import math
import re
from collections.abc import Iterable
from typing import Any

import numpy as np
from jaxtyping import ArrayLike

from jaxinv._io.tables import Sheet
from jaxinv._io.tables.cells import Unreadable, quoted
from jaxinv._io.tables.numerals import FLAGS, is_number
from jaxinv._model import checks, schema
from jaxinv._model.parts import Service
from jaxinv._planning.sourcing.schedule import has_unit, in_periods
from jaxinv._runtime.errors import InputError

PAIRED = {
    "lead_time": "4, or as 4 @ 0.8; 6 @ 0.2 (periods @ probability)",
    "price_breaks": "100 @ 9.5; 500 @ 9 (quantity @ unit cost)",
    "container": "800 @ 2400 (size @ cost)",
}
"""The terms that are written as pairs, and how."""
LOTS = "minimum_order", "pack_size"
_NONE = "none"
_STATES = {"active": 1, "inactive": 0, "x": 1}
_TARGETS = schema.keys_of(Service)[0]
_NUMBER = re.compile(r"((?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?)\s*(%?)")
CURRENCY = re.compile(r"^[$€£¥₹] ?| ?[$€£¥₹]$")
_THOUSANDS = re.compile(r"[1-9]\d{0,2},\d{3}")
WORDS = "price_breaks_apply", "pay_on"
LIFECYCLE = LIKE, REPLACES, ACTIVE = "like", "replaces", "active"
"""What may be said of an item's life. The first two name another item."""


def term_cells(
    sheet: Sheet,
    column: str,
    field: str,
    unit: str,
    faults: dict[int, str] | None = None,
    bare: str = "",
) -> list[float | str | None]:
    """Return a column's numbers, words and pairs; None where it is blank.

    Spans are counted in periods of `unit`; `bare` is the unit of those that name none. A cell that
    cannot be read raises an error, or is blank and has its cause put in `faults`, by its place.
    """
    position = sheet.position(column)
    if field in WORDS:
        return [text.casefold() or None for text in sheet.text(column)]
    if field in (LIKE, REPLACES):
        return [text or None for text in sheet.text(column)]
    if field == ACTIVE:
        flags = sheet.block([position], FLAGS | _STATES, "neither yes nor no")[:, 0].tolist()
        return [None if math.isnan(flag) else float(flag != 0) for flag in flags]
    codes, values = sheet.distinct([position])
    words: dict[str, Any] = {_NONE: 0.0} if field in LOTS + _TARGETS else {}
    written: dict[int, float | str] = {}
    causes: dict[int, str] = {}
    otherwise = "not a number" + f". Write it as {PAIRED['lead_time']}" * (field == "lead_time")
    for k, value in enumerate(values):
        if isinstance(value, Unreadable) or (text := str(value)).casefold() in ("", *words):
            continue
        try:
            if (cell := _written(field, text, unit, bare, sheet.decimal)) is not None:
                written[k] = cell
            elif is_number(amount := CURRENCY.sub("", text)):
                words |= {text.casefold(): amount} if amount != text else {}
            elif faults is not None:
                causes[k] = f"{field} is {quoted(text)}, which is {otherwise}."
        except InputError as error:
            if faults is None:
                line = sheet.rows[np.argmax(codes == k)]
                where = "the overrides" if sheet.kind == "overrides" else sheet.name
                raise InputError(f"In row {line} of {where}, {error}") from None
            causes[k] = str(error)
    places = codes[:, 0].tolist()
    numbers = np.full(len(places), np.nan)
    rest = ~np.isin(places, [*written, *causes])
    others = dataclasses.replace(sheet, cells=sheet.cells.select(rest))
    numbers[rest] = others.block([position], words, otherwise)[:, 0]
    if faults is not None:
        faults |= {row: causes[k] for row, k in enumerate(places) if k in causes}
    cells = (None if math.isnan(number) else number for number in numbers.tolist())
    return [written.get(k, cell) for k, cell in zip(places, cells, strict=True)]


def _written(
    field: str, text: str, unit: str, bare: str, decimal: str | None
) -> float | str | None:
    """Return a cell that holds pairs, a span or a percentage; None for any other."""
    if field in ("lead_time", "order_every"):
        text = f"{text} {bare}" if bare and is_number(text) else text
        if has_unit(text) and (text := in_periods(field, text, unit)).isdecimal():
            return float(text)
    if (
        field == "holding_rate"
        and (share := _NUMBER.fullmatch(text.replace(",", ".")))
        and share[2]
    ):
        return float(share[1]) / 100
    if field in PAIRED and (field != "lead_time" or "@" in text):
        return _tidied(field, text, decimal)
    return None


def plain(name: str) -> str:
    """Return a heading as a key would spell it."""
    return "_".join(name.casefold().split())


def written_pairs(pairs: Iterable[tuple[ArrayLike, ArrayLike]]) -> str:
    """Return the text that `supplier_argument` reads."""
    return "; ".join(f"{a:.15g} @ {b:.15g}" for a, b in pairs)


def _tidied(field: str, text: str, decimal: str | None) -> str:
    """Return a user's cell as `written_pairs` would have it."""
    return _NONE if text.casefold() in (_NONE, "0") else written_pairs(_pairs(field, text, decimal))


def supplier_argument(field: str, cell: float | str) -> Any:
    """Return a cell as the argument `field` of a `Supplier`. A lot of 0 is none."""
    if field not in PAIRED or not isinstance(cell, str):
        return None if field in LOTS and not cell else cell
    pairs = [] if cell.casefold() == _NONE else _pairs(field, cell, ".")
    if field == "lead_time":
        return {"values": [a for a, _ in pairs], "probabilities": [b for _, b in pairs]}
    if field == "price_breaks":
        return [{"quantity": a, "unit_cost": b} for a, b in pairs]
    return {"size": pairs[0][0], "cost": pairs[0][1]} if pairs else None


def _pairs(field: str, text: str, decimal: str | None) -> list[tuple[float, float]]:
    def unreadable(remedy: str = f"Write it as {PAIRED[field]}.") -> InputError:
        return InputError(f"{field} is {checks.show(text)}. {remedy}")

    def number(word: str) -> float:
        word = CURRENCY.sub("", word.strip()).casefold()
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
