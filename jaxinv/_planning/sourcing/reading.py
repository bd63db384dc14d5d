"""From the terms as they were stated, and a history, to what a plan keeps of them."""

import dataclasses
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from jaxinv._io.tables.cells import counted, folded, joined, option, quoted, row_list
from jaxinv._io.tables.sources import Source
from jaxinv._model import schema
from jaxinv._model.parts import LeadTime, Supplier, as_lead_time
from jaxinv._model.problem import Problem
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.sourcing.cells import supplier_argument
from jaxinv._planning.sourcing.document import StatedTerms
from jaxinv._planning.sourcing.offers import LINE, ListedSite, Seller, Sourcing
from jaxinv._planning.sourcing.schedule import NO_LENGTH, in_periods
from jaxinv._planning.sourcing.tables import (
    SupplierRows,
    TableReading,
    read_price_list,
    read_sites,
    read_suppliers,
)
from jaxinv._planning.terms import MOST_SUPPLIERS, Overrides, rates_in, read_overrides
from jaxinv._runtime.errors import InputError


class SupplyTerms(NamedTuple):
    """The fields of `PlanSettings` that hold the terms."""

    terms: Problem
    overrides: Overrides
    sourcing: Sourcing | None

    @property
    def longest_lead_time(self) -> int:
        """Of any supplier or line of the price list, and on to the farthest site."""
        if (sourcing := self.sourcing) is None:
            return max(self.terms.lead_times)
        rows = sourcing.price_list.rows.values() if sourcing.price_list else ()
        cells = {x for row in rows for (_, field), x in row.items() if field == "lead_time"}
        leads = [seller.line.lead_time for seller in sourcing.sellers]
        for cell in cells:
            leads += _unless_faulty(cell)
        transfers = [LeadTime.of(site.lead_time).longest for site in sourcing.sites.values()]
        return max(LeadTime.of(lead).longest for lead in leads) + max(transfers, default=0)


def _unless_faulty(cell: float | str) -> list[int | LeadTime]:
    try:
        return [as_lead_time(supplier_argument("lead_time", cell))]
    except InputError:
        return []  # Its item has failed, and says why.


def read_supply(stated: StatedTerms, overrides: Source | None, how: TableReading) -> SupplyTerms:
    """Read the tables of the terms, and the overrides."""
    terms, tables, unit = stated.problem, stated.tables, how.history.unit
    listed = list(terms.suppliers)
    for k, text in stated.spans.items():
        with schema.within(f"suppliers[{k}]"):
            cell = in_periods("lead_time", text, unit).strip()
            lead_time = int(cell) if cell.isdecimal() else supplier_argument("lead_time", cell)
            listed[k] = dataclasses.replace(listed[k], lead_time=lead_time)
    terms, sourcing = terms.replace(suppliers=listed) if stated.spans else terms, None
    sites = read_sites(tables["sites"], how) if "sites" in tables else {}
    if sites:
        how = how._replace(history=_at_every_hub(how.history, sites))
    if tables or len(listed) > MOST_SUPPLIERS:
        sourcing = _sourcing(stated, listed, sites, how)
        listed = [seller.line for seller in sourcing.sellers]
        terms = terms.replace(suppliers=[Supplier(label) for label in sourcing.labels])
    changes, notes = read_overrides(overrides, how.history, listed, how.decimal, how.choices)
    how.notes.extend(notes)
    rates_in(stated.usual)
    if not unit and (None, "holding_rate") in stated.usual:
        raise InputError(f"holding_rate is for a year, but {NO_LENGTH}.")
    return SupplyTerms(terms, changes._replace(usual=stated.usual), sourcing)


def _at_every_hub(history: Catalogue, sites: Mapping[str, ListedSite]) -> Catalogue:
    """Return `history` with the further items that a table may name: those at the hubs."""
    if not (history.item_columns and any(folded(item[-1]) in sites for item in history.items)):
        raise InputError(
            f"The terms have the sites {joined([site.name for site in sites.values()], 5)}, but no "
            f"item is at any of them. Name the history's column of sites with {option('site')}."
        )
    hubs = {site.source for site in sites.values()} - {""}
    more = [(*item, hub) for item in {item[:-1] for item in history.items} for hub in hubs]
    return dataclasses.replace(history, items=[*history.items, *more])


def _sourcing(
    stated: StatedTerms,
    listed: Sequence[Supplier],
    sites: Mapping[str, ListedSite],
    how: TableReading,
) -> Sourcing:
    tables = stated.tables
    sellers, rows, unstated = SupplierRows(list(map(Seller, listed)), [], [""] * len(listed))
    if "suppliers" in tables:
        sellers, rows, unstated = read_suppliers(tables["suppliers"], how)
    names = [seller.line.name for seller in sellers]
    if len(set(map(folded, names))) < len(names):
        raise InputError("Two suppliers' names differ only in case or spaces. Rename one.")
    if both := {folded(each.source) for each in sites.values()} & set(map(folded, names)):
        raise InputError(f"{quoted(sites[min(both)].name)} is a site and a supplier. Rename one.")
    price_list, slots = None, len(sellers)
    if "price_list" in tables:
        price_list = read_price_list(tables["price_list"], sellers, unstated, how)
        lines = {
            key: [k for k, field in row if field == LINE] for key, row in price_list.rows.items()
        }
        slots = max(map(len, lines.values()), default=1)
        if idle := sorted(set(range(len(names))).difference(*lines.values())):
            where = f" ({row_list([rows[k] for k in idle])})" if rows else ""
            how.notes.append(
                f"The price list has no row for {counted(len(idle), 'supplier')}, from whom "
                f"nothing is bought: {joined([names[k] for k in idle], 5)}{where}."
            )
    elif any(unstated):
        raise InputError(f"{next(filter(None, unstated))}: the lead_time is blank. Fill it in.")
    slots = min(max(slots, 1), MOST_SUPPLIERS)
    return Sourcing(tuple(sellers), price_list, sites, slots, how.rules)
