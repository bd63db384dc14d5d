"""Open purchase orders as an ERP lists them: a line for each item, quantity and due date."""

import re
from collections.abc import Collection, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from jaxinv._io.tables import Sheet, read_table
from jaxinv._io.tables.cells import (
    BadValueError,
    bare,
    check_choice,
    counted,
    folded,
    joined,
    option,
    quoted,
    row_list,
)
from jaxinv._io.tables.periods import unit_in
from jaxinv._io.tables.sheet import TOTAL, SeveralSheetsError
from jaxinv._io.tables.sources import Source
from jaxinv._planning.columns import StoredRule
from jaxinv._planning.ordering.today import Today, periods_until
from jaxinv._planning.terms import Item
from jaxinv._runtime.errors import InputError

_CLOSED = re.compile(
    r"(fully )?(closed?|cancell?ed|complete|completed|received|delivered|deleted|void(ed)?|"
    r"rejected|done|storniert|erledigt|geliefert)",
    re.IGNORECASE,
)
# With what systems write for a date that was never set.
_UNDATED = re.compile(
    r"|[-–—?]|tb[acd]|n/?a|null|none|unknown|asap|[0./-]{8,}|99991231|19000101|"
    r"(?=.{8})(.*\D)?(9999|1900|1899|1753)(\D.*)?",
    re.IGNORECASE,
)

_ID = "(id|code|no|nr|num|number|nummer)?"
_UNITS = "(qty|quantity|units|menge)"
_WHEN = "(date|dt|period|week|month|day|quarter|on|by)"
_EVENT = "(delivery|deliv|del|receipt|arrival|due|dock)"


def _quantity(words: str) -> str:
    return f"{_UNITS}?({words}){_UNITS}?"


def _time(words: str) -> str:
    return f"(date)?({words}){_EVENT}?{_WHEN}?"


# For each role, patterns of headings without case, spaces or punctuation: the most telling first.
_NAMES = {
    "item": (
        f"(item|sku|product|part|article|material|artikel|stockcode){_ID}",
        "matnr|no|code|(item|product|part|article)name",
    ),
    "quantity": (
        _quantity(
            "open|outstanding|remaining|backordered|(still)?tobe(delivered|received)|toreceive|"
            "unreceived|pending|offene?|rest|deliverremainder"
        )
        + f"|{_UNITS}(due|balance)|(due|balance){_UNITS}|open(order|po){_UNITS}",
        "balance(due)?|" + _quantity("onorder|intransit"),
    ),
    "ordered": (
        f"(order|po|purchase|scheduled|bestell)?{_UNITS}|quantité|cantidad|"
        f"{_UNITS}ordered|ordered{_UNITS}",
        "ordered",
    ),
    "received": (_quantity("received|rcvd|delivered|gr|geliefert|gelieferte"),),
    "due": (
        _time("confirmed|revised|rescheduled"),
        _time("eta|expected|exp|estimated|est"),
        _time("promised?"),
        _time("due|planned|scheduled|delivery|deliv|arrival|arrives")
        + "|liefer(datum|termin|woche)|termin|(datede)?livraison|fecha(de)?entrega",
        _time("requested|required|need|needed|needby|receipt|receive"),
        "date|period|week|month|quarter|datum|kw",
    ),
    "due_in": (r"(due|arrives?|arrival)in(periods)?|periods(until|to)(due|arrival)",),
    "supplier": (
        "(supplier|vendor|lieferant|fournisseur|proveedor)(name)?",
        f"(buyfrom)?(supplier|vendor|source){_ID}",
    ),
    "status": ("linestatus", "(po|order)?status|state"),
    "order": (f"(po|order|purchaseorder|document|purchasingdocument|bestellung){_ID}",),
    "line": (f"(po|order)?(line|pos|position){_ID}",),
}
_CHOSEN = "item", "quantity", "due", "due_in", "supplier"
_EXPECTED = (
    *("item", "sku", "material", "quantity", "qty", "open qty", "open quantity", "supplier"),
    *("vendor", "due", "due date", "due_date", "delivery date", "eta", "po", "po number"),
)


class Line(NamedTuple):
    """An open order.

    Attributes:
        units: NaN if blank.
        period: In how many it is due, 0 if `overdue`; None if it has no date.
        supplier: None unless it names one of the plan's.
        repeated: Whether an earlier line is the same in every column.
    """

    row: int
    item: Item
    units: float
    period: int | None
    overdue: bool
    supplier: int | None
    repeated: bool


def open_orders_table(
    source: Source, keys: Sequence[str], named: Mapping[str, str], **how: Any
) -> Sheet:
    """Return the table in `source`. `how` holds the options of `read_table`."""
    try:
        return read_table(source, **how, expect=(*keys, *named.values(), *_EXPECTED))
    except SeveralSheetsError as error:
        raise InputError(f"{error.cause} Choose one with {option('open_sheet')}.") from None


def read_lines(
    table: Sheet,
    keys: Sequence[str],
    rules: Sequence[StoredRule],
    named: Mapping[str, str],
    today: Today | None,
    order: str | None,
) -> tuple[list[Line], list[str]]:
    """Return the lines that are still open, and notes on how they were read."""
    if not len(table.rows):
        return [], [*table.notes, "It has no lines."]
    headings = _headings(table, keys, [rule.item for rule in rules], named)
    suppliers = rules[0].suppliers
    table.notes.extend(_about(table, headings))
    table = _without_footers(table, headings)
    amounts = table.block([table.position(c) for c in (headings.quantity, headings.received) if c])
    # More than was ordered may have come.
    units = np.maximum(amounts[:, 0] - np.nansum(amounts[:, 1:], axis=1), amounts[:, 0].clip(max=0))
    repeated = pd.DataFrame(table.cells.codes).duplicated().to_numpy()
    kept = np.ones(len(units), bool)

    def leave_out(rows: np.ndarray, why: str) -> None:
        if (rows := rows & kept).any():
            table.notes.append(f"Left out as {why}: {_amount(units[rows], table.rows[rows])}.")
            kept[rows] = False

    leave_out(units == 0, "having nothing open")
    if headings.status:
        closed = table.where([table.position(headings.status)], _CLOSED.fullmatch)[:, 0]
        leave_out(closed, f"closed, going by {quoted(headings.status)}")
    if headings.identity:
        numbered = ~table.blank(list(map(table.position, headings.identity))).any(axis=1)
        leave_out(repeated & numbered, "copies of a line with the same order and line number")
    notes = list(table.notes)
    table, units, repeated = table.without(~kept, "not open"), units[kept], repeated[kept]
    table.notes[:] = notes

    for column in headings.items:
        table.labels(table.position(column), required="item")
    names = [table.text(column) for column in headings.items]
    dues, sources = _dues(table, headings, today, order), _suppliers(table, headings, suppliers)
    lines = [
        Line(int(row), tuple(item), float(amount), period, overdue, source, bool(again))
        for row, amount, (period, overdue), source, again, *item in zip(
            table.rows, units, dues, sources, repeated, *names, strict=True
        )
    ]
    table.notes.append(
        f"Read {counted(len(lines), 'open line')} of {np.nansum(units):,.12g} units."
    )
    return lines, table.notes


def described(lines: Sequence[Line]) -> str:
    """Return the units of `lines` and their rows, for a note."""
    return _amount([line.units for line in lines], [line.row for line in lines])


def _amount(units: Sequence[float] | np.ndarray, rows: Sequence[int] | np.ndarray) -> str:
    return f"{np.nansum(units):.12g} in {row_list(rows)}"


class _Headings(NamedTuple):
    """Columns, by what they hold.

    Attributes:
        received: What has come of `quantity`, unless that is already net of it.
        due: A line is due on the first of these that it has.
        relative: Whether they count periods from today.
        identity: The order's number and the line's, if there are both.
    """

    items: list[str]
    quantity: str
    received: str | None
    due: list[str]
    relative: bool
    supplier: str | None
    status: str | None
    identity: list[str]


def _about(table: Sheet, found: _Headings) -> list[str]:
    quantity = " less ".join(quoted(name) for name in (found.quantity, found.received) if name)
    due = " or else ".join(map(quoted, found.due))
    used = {*found.items, found.quantity, found.received, *found.due, found.supplier, found.status}
    unused = [name for name in table.columns if name not in (*used, *found.identity)]
    item = f"{joined(found.items)} as the item, " * bool(found.items)
    return [
        f"Took {item}{quantity} as the open quantity, and {due} as when it is due.",
        *[f"Columns not used: {joined(unused)}."] * bool(unused),
    ]


def _without_footers(table: Sheet, headings: _Headings) -> Sheet:
    """Subtotals and remarks have no due date, and lack an item or a quantity too."""

    def positions(*names: str) -> list[int]:
        return list(map(table.position, names))

    totals = table.where(range(len(table.columns)), TOTAL.fullmatch).any(axis=1)
    dated = ~table.blank(positions(*headings.due)).all(axis=1)
    items = positions(*headings.items)
    nameless = table.blank(items).all(axis=1) & bool(items)
    remarks = (table.cells.codes != 0).sum(axis=1) == 1
    return table.without(~dated & (totals | nameless | remarks), "totals or remarks")


def _dues(
    table: Sheet, headings: _Headings, today: Today | None, order: str | None
) -> list[tuple[int | None, bool]]:
    """Return in how many periods each line is due, and whether it is overdue."""
    found: list[tuple[int | None, bool]] = [(None, False)] * len(table.rows)
    for column in headings.due:
        texts = table.cells.as_dates(table.text(column))
        wanted = [k for k, text in enumerate(texts) if found[k][0] is None]
        labels = [t for t in dict.fromkeys(texts[k] for k in wanted) if not _UNDATED.fullmatch(t)]
        try:
            if headings.relative:
                places = [_counted(k, label) for k, label in enumerate(labels)]
            else:
                places = periods_until(labels, today, unit_in(column) or "", order, table.notes)
        except BadValueError as bad:
            cells = np.array(texts, object) == labels[bad.index]
            raise table.fault(cells, [table.position(column)], bad.cause) from None
        known = {text: (max(n, 0), past) for text, (n, past) in zip(labels, places, strict=True)}
        for k in wanted:
            found[k] = known.get(texts[k], found[k])
    return found


def _counted(index: int, label: str) -> tuple[int, bool]:
    if not (match := re.fullmatch(r"(-?\d{1,9})([.,]0+)?", label)):
        raise BadValueError(index, f"{quoted(label)} is not a whole number of periods")
    return int(match[1]), int(match[1]) < 0


def _suppliers(table: Sheet, headings: _Headings, suppliers: Sequence[str]) -> list[int | None]:
    known = {folded(name) + end: k for end in (".", "") for k, name in enumerate(suppliers)}
    if headings.supplier is None:
        return [None if len(suppliers) > 1 else 0] * len(table.rows)
    codes, names = table.labels(table.position(headings.supplier))
    if others := [name for name in names if name and folded(name) not in known]:
        table.notes.append(f"Not suppliers of the plan, so counted in full: {joined(others)}.")
    sole = {"": 0} if len(suppliers) == 1 else {}
    places = [(known | sole).get(folded(name)) for name in names]
    return [places[code] for code in codes]


def _headings(
    table: Sheet, keys: Sequence[str], planned: Collection[Item], named: Mapping[str, str]
) -> _Headings:
    """Return the roles of the columns. `named` has those that the user chose."""
    for role in named:
        check_choice("open_column", role, _CHOSEN)
    given = {role: table.find(name) for role, name in named.items()}
    own = {key: table.find(key) for key in keys if table.has(key)}
    free = [name for name in table.columns if name not in (*given.values(), *own.values())]

    def ranked(role: str) -> list[list[str]]:
        if role in given:
            return [[given[role]]]
        tiers = ([c for c in free if re.fullmatch(form, bare(c))] for form in _NAMES[role])
        return [tier for tier in tiers if tier]

    def undecided(role: str, candidates: Sequence[str]) -> InputError:
        return InputError(
            f"Cannot tell which column of {table.name} is the open orders' {role}; there are "
            f"{joined(candidates)}. Name it with {option('open_column')}, as in "
            f"--open-column {role}=NAME."
        )

    def only(role: str, tiers: list[list[str]]) -> str:
        if not tiers or len(tiers[0]) > 1:
            raise undecided(role, tiers[0] if tiers else free or table.columns)
        return tiers[0][0]

    def first(role: str) -> str | None:
        return next((tier[0] for tier in ranked(role)), None)

    lacking = [key for key in keys if key not in own]
    coded = [key for key in keys if len(keys) == 1 or re.fullmatch(_NAMES["item"][0], bare(key))]
    if "item" in given and keys:
        own[(lacking or coded or keys)[-1]] = given["item"]
    elif len(coded) == 1:
        # "Item" may number the lines of an order, beside "Material". The cells tell.
        key = coded[0]
        tiers = [[own[key]]] if key in own else []
        tiers += ranked("item")
        codes = {folded(item[keys.index(key)]).lstrip("0") for item in planned}
        hits = {c: _hits(table, c, codes) for tier in tiers for c in tier}
        best = max(hits, key=hits.__getitem__) if any(hits.values()) else None
        own[key] = best or only("item", tiers)
    if not keys and (column := first("item")) and len(set(table.text(column)) - {""}) > 1:
        raise InputError(
            f"{table.name} has several items in column {quoted(column)}, but the plan is for one, "
            "with no name. Keep only its lines."
        )
    items = [own.get(key) or table.find(key) for key in keys]

    net = ranked("quantity")
    quantity = only("quantity", net or ranked("ordered"))
    received = only("quantity", ranked("received")) if not net and ranked("received") else None
    relative = "due_in" in given or (not ranked("due") and bool(ranked("due_in")))
    tiers = ranked("due_in" if relative else "due")
    only("due", tiers)
    # Beside a due date, a plain "date" is the day on which the order was placed.
    later = [c for c, *rest in tiers[1:] if not (rest or re.fullmatch(_NAMES["due"][-1], bare(c)))]
    identity = [name for name in (first("order"), first("line")) if name]
    return _Headings(
        items=items,
        quantity=quantity,
        received=received,
        due=tiers[0] + later,
        relative=relative,
        supplier=first("supplier"),
        status=first("status"),
        identity=identity if len(identity) == 2 else [],
    )


def _hits(table: Sheet, column: str, codes: Collection[str]) -> int:
    found = table.where([table.position(column)], lambda text: folded(text).lstrip("0") in codes)
    return int(found.sum())
