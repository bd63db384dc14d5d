"""Which columns of a list of open orders hold what, by their headings and their cells."""

import re
from collections.abc import Collection, Sequence
from typing import NamedTuple

from jaxinv._io.tables import Sheet, meaning
from jaxinv._io.tables.cells import (
    bare,
    folded,
    joined,
    quoted,
)
from jaxinv._io.tables.choices import COLUMNS
from jaxinv._io.tables.roles import without_role
from jaxinv._planning.terms import Item
from jaxinv._runtime.errors import InputError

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
            "open|(po|line)?(outstanding|remaining)|backordered|(still)?tobe(delivered|received)|toreceive|"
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
# For the words of a heading, as in "Qty Received To Date".
_RECEIVED = re.compile(
    r"(?<!to )(?<!be )(?<!not )(?<!yet )(?<!last )\b(received|rcvd|recv?d|rec d|receipted|"
    r"delivered|gr|geliefert\w*|we menge|wareneingang\w*|reçue?s?|recibid[oa]s?)\b"
)
# Such units are still to come, whatever else is true of them.
_STILL_OPEN = re.compile(
    r"\b(invoiced?|billed|shipped|transit|asn|paid|original|po|order|period|week|"
    r"on hand|stock|avail\w*)\b"
)
USUAL_HEADINGS = (
    *("item", "sku", "material", "quantity", "qty", "open qty", "open quantity", "supplier"),
    *("vendor", "due", "due date", "due_date", "delivery date", "eta", "po", "po number"),
)


class Headings(NamedTuple):
    """Columns, by what they hold.

    Attributes:
        less: What has come or was cancelled of `quantity`, unless that is already net of it.
        due: A line is due on the first of these that it has.
        relative: Whether they count periods from today.
        identity: The order's number and the line's, if there are both.
    """

    items: list[str]
    quantity: str
    less: list[str]
    due: list[str]
    relative: bool
    supplier: str | None
    status: str | None
    identity: list[str]

    @property
    def used(self) -> set[str | None]:
        """All these columns."""
        single = self.quantity, self.supplier, self.status
        return {*self.items, *self.less, *self.due, *self.identity, *single}


def headings_of(table: Sheet, keys: Sequence[str], planned: Collection[Item]) -> Headings:
    """Return the roles of the columns, or ask about one that may change the open quantity."""
    given = {role: table.named(role) for role in _NAMES if table.named(role)}
    own = {key: table.find(key) for key in keys if table.has(key)}
    free = [table.columns[k] for k in without_role(table) if table.columns[k] not in own.values()]

    def ranked(role: str) -> list[list[str]]:
        if role in given:
            return [[name] for name in given[role]]
        tiers = ([c for c in free if re.fullmatch(form, bare(c))] for form in _NAMES[role])
        return [tier for tier in tiers if tier]

    def undecided(role: str, candidates: Sequence[str]) -> InputError:
        return InputError(
            f"Cannot tell which column of {table.name} is the open orders' {role}; there are "
            f"{joined(candidates)}. Name it with {COLUMNS}, as in open_orders.{role}=NAME, or with "
            f"--open-column {role}=NAME."
        )

    def only(role: str, tiers: list[list[str]]) -> str:
        if not tiers or len(tiers[0]) > 1:
            raise undecided(role, tiers[0] if tiers else free or table.columns)
        return tiers[0][0]

    def first(role: str) -> str | None:
        return next((tier[0] for tier in ranked(role)), None)

    coded = [key for key in keys if len(keys) == 1 or re.fullmatch(_NAMES["item"][0], bare(key))]
    if len(coded) == 1 and "item" not in given:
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

    net = [] if "ordered" in given else ranked("quantity")
    quantity = only("quantity", net or ranked("ordered"))
    less = [*table.named("received"), *table.named("cancelled")]
    if not net and "received" not in given:
        unused = meaning.unused_columns(table, [quantity])
        received = ranked("received") or [[*meaning.with_amounts(table, unused, _RECEIVED)]]
        less += [only("received", received)] if received[0] else []
    if not net:
        less += meaning.cancelled_amounts(table, meaning.unused_columns(table, less))
    relative = "due_in" in given or (not ranked("due") and bool(ranked("due_in")))
    tiers = ranked("due_in" if relative else "due")
    only("due", tiers)
    # Beside a due date, a plain "date" is the day on which the order was placed.
    later = [c for c, *rest in tiers[1:] if not (rest or re.fullmatch(_NAMES["due"][-1], bare(c)))]
    identity = [name for name in (first("order"), first("line")) if name]
    found = Headings(
        items=items,
        quantity=quantity,
        less=less,
        due=tiers[0] + later,
        relative=relative,
        supplier=first("supplier"),
        status=first("status"),
        identity=identity if len(identity) == 2 else [],
    )
    if not (net or meaning.in_base_unit(table, quantity)):
        _check_other_amounts(table, found)
    return found


def _check_other_amounts(table: Sheet, found: Headings) -> None:
    """Ask about a column whose numbers look like a part of what was ordered."""
    ordered = meaning.amounts_in(table, found.quantity)
    for name in meaning.unused_columns(table, found.used):
        known = any(re.fullmatch(form, bare(name)) for form in (*_NAMES["due"], *_NAMES["line"]))
        cleared = meaning.is_harmless(name) or _STILL_OPEN.search(meaning.words(name))
        if known or cleared or meaning.converts(name) or meaning.ticked(table, name):
            continue
        part = meaning.amounts_in(table, name)
        if part is None or ordered is None or not part.any() or (part == ordered).all():
            continue
        # Nothing has come of most lines, whereas a code or a price is seldom zero.
        telling = (part == 0).any() or meaning.names_units(name)
        if telling and ((part >= 0) & (part <= ordered) & (part % 1 == ordered % 1)).all():
            cause = f"holds a part of {quoted(found.quantity)}, such as what has come"
            raise table.asking(name, f"{cause} (role 'received') or is open ('quantity')")


def _hits(table: Sheet, column: str, codes: Collection[str]) -> int:
    found = table.where([table.position(column)], lambda text: folded(text).lstrip("0") in codes)
    return int(found.sum())
