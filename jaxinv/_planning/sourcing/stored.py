"""The terms' tables in a saved plan. The names here are the file format."""

from collections.abc import Mapping
from typing import Any

from jaxinv._io.records import entry, texts
from jaxinv._io.tables.calendars import CalendarRules
from jaxinv._io.tables.cells import folded
from jaxinv._model import checks, schema
from jaxinv._model.parts import Supplier, as_lead_time
from jaxinv._model.sharing import SharedTerms
from jaxinv._planning.sourcing.offers import FAULT, LINE, ListedSite, Seller, Sourcing, check_trees
from jaxinv._planning.sourcing.schedule import Schedule
from jaxinv._planning.terms import RATES, Changes, Overrides, changeable
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document


def encode_sourcing(sourcing: Sourcing) -> Document:
    """Return the header's entry for `sourcing`."""
    suppliers = [
        {
            "line": schema.to_plain(seller.line),
            "shared": {k: float(x) for k, x in seller.shared._asdict().items() if x is not None},
            "every": seller.schedule.every,
            "next_order": int(seller.schedule.next_order),
            "days": list(seller.schedule.days),
            "closed": [list(span) for span in seller.schedule.closed],
        }
        for seller in sourcing.sellers
    ]
    price_list = None
    if (prices := sourcing.price_list) is not None:
        rows = [
            {"item": list(item), "terms": [[*key, cell] for key, cell in changes.items()]}
            for item, changes in prices.rows.items()
        ]
        price_list = {"columns": list(prices.columns), "rows": rows}
    sites = [
        site._asdict() | {"lead_time": schema.to_plain(site.lead_time)}
        for site in sourcing.sites.values()
    ]
    calendar = sourcing.rules and sourcing.rules.as_text()
    return {"suppliers": suppliers, "price_list": price_list, "sites": sites, "calendar": calendar}


def decode_sourcing(document: Document, slots: int, width: int) -> Sourcing:
    """Return what `encode_sourcing` stored, for items that are named by `width` columns."""
    sellers = tuple(map(_seller, entry(document, "suppliers", list)))
    sites = {folded(site.name): site for site in map(_site, entry(document, "sites", list))}
    known = {"", *(site.name for site in sites.values())}
    if not sellers or any(site.source not in known or not width for site in sites.values()):
        raise InputError("sourcing has no suppliers, or refers to a site that is not there.")
    check_trees(sites, lambda _: "sourcing")
    price_list = None
    if (prices := document["price_list"]) is not None:
        keys = {*changeable([seller.line for seller in sellers]).values(), (None, FAULT)}
        keys |= {(k, LINE) for k in range(len(sellers))}
        columns = tuple(entry(prices, "columns", list))
        rows = {texts(row, "item"): _changes(row) for row in entry(prices, "rows", list)}
        if set(columns) - set(range(width)) or set().union(*rows.values()) - keys:
            raise InputError("The price list refers to a term or a column that is not there.")
        price_list = Overrides(columns, rows)
    rules = None if document["calendar"] is None else CalendarRules.from_text(document["calendar"])
    return Sourcing(sellers, price_list, sites, slots, rules)


def decode_usual(document: Mapping[str, Any]) -> Changes:
    """Return the rates that hold for every item."""
    schema.check_keys("rates", document, RATES, ())
    return {(None, name): float(checks.scalar(name, x)) for name, x in document.items()}


def _changes(row: Document) -> Changes:
    return {
        (place, field): cell if isinstance(cell, str) else float(cell)
        for place, field, cell in entry(row, "terms", list)
    }


def _seller(document: Document) -> Seller:
    shared = {k: checks.scalar(k, x) for k, x in entry(document, "shared", dict).items()}
    schedule = Schedule(
        checks.whole_number("every", document["every"], low=1, high=checks.MAX_LEAD_TIME),
        entry(document, "next_order", int),
        tuple(checks.whole_number("days", x, low=0, high=6) for x in entry(document, "days", list)),
        tuple((int(first), int(last)) for first, last in entry(document, "closed", list)),
    )
    return Seller(schema.build("line", document["line"], Supplier), SharedTerms(**shared), schedule)


def _site(document: Document) -> ListedSite:
    cost = document["holding_cost"]
    return ListedSite(
        entry(document, "name", str),
        entry(document, "source", str),
        as_lead_time(document["lead_time"]),
        None if cost is None else float(checks.scalar("holding_cost", cost)),
    )
