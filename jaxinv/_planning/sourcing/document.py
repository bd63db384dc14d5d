"""The terms as they are given: a dictionary, a file or a workbook, and any tables in them."""

import dataclasses
import os
from collections.abc import Mapping
from typing import Any, NamedTuple

import pandas as pd

from jaxinv._io.tables import Sheet, read_table
from jaxinv._io.tables.cells import Cells, quoted
from jaxinv._io.tables.choices import Choices
from jaxinv._io.tables.numerals import reading
from jaxinv._io.tables.sources import Source, is_frame
from jaxinv._io.tables.workbook import sheet_names
from jaxinv._io.text import read_document
from jaxinv._model import checks, schema
from jaxinv._model.problem import Problem
from jaxinv._planning.sourcing.cells import plain
from jaxinv._planning.sourcing.schedule import has_unit
from jaxinv._planning.terms import IN_PLACE_OF, MEASURES, RATES, Changes, read_terms
from jaxinv._runtime.errors import InputError

TABLES = "suppliers", "price_list", "sites"


class StatedTable(NamedTuple):
    """Where a table of the terms is."""

    source: Source
    sheet: str | None = None


class StatedTerms(NamedTuple):
    """The terms, as far as they can be read without the history.

    Attributes:
        problem: With stand-ins for demand, a table of suppliers, `spans`, and costs that are rates.
        usual: Those of the `RATES` that hold for every item.
        spans: The lead times that have a unit, by the listed supplier's place.
    """

    problem: Problem
    choices: Choices
    usual: Changes
    tables: dict[str, StatedTable]
    spans: dict[int, str]


def stated_terms(terms: Any) -> StatedTerms:
    """Read and check `terms`, apart from the rows of their tables."""
    if not isinstance(terms, Mapping | str | os.PathLike):
        raise InputError(f"terms is {checks.show(terms)}. Give a dictionary or a file's path.")
    if isinstance(terms, Mapping):
        document, folder = dict(terms), ""
    else:
        path = os.path.expanduser(terms)
        sheets = _sheets_in(path)
        document = _from_workbook(path, sheets) if sheets else dict(read_document(terms))
        folder = os.path.dirname(path)
    keys = *schema.keys_of(Problem)[0], *RATES, *TABLES[1:], "columns", "where"
    schema.check_keys("", document, keys, ())
    tables = {name: _table(name, document.get(name), folder) for name in TABLES}
    document = {k: x for k, x in document.items() if k not in TABLES[1:]}
    if tables["suppliers"]:
        document["suppliers"] = [{}]
    usual: Changes = {}
    for name in RATES:
        if (value := document.pop(name, None)) is None:
            continue
        usual[None, name] = float(checks.scalar(name, value))
        if cost := IN_PLACE_OF.get(name):
            if document.get(cost) is not None:
                raise InputError(f"The terms have both {cost} and {name}. Keep one.")
            document[cost] = 1
    spans = {}
    if isinstance(listed := document.get("suppliers"), list | tuple):
        document["suppliers"] = listed = list(listed)
        for k, supplier in enumerate(listed):
            if isinstance(supplier, Mapping) and has_unit(supplier.get("lead_time")):
                spans[k], listed[k] = supplier["lead_time"], {**supplier, "lead_time": 0}
    problem, choices = read_terms(document)
    if (None, "lost_margin") in usual and not problem.lost_sales:
        raise InputError('lost_margin is for lost sales. Add unmet_demand = "lost".')
    return StatedTerms(problem, choices, usual, {k: x for k, x in tables.items() if x}, spans)


def table_files(terms: str) -> dict[str, str]:
    """Return the paths of the tables that a file of terms names. A pipe is not read."""
    tables = stated_terms(terms).tables if os.path.isfile(os.path.expanduser(terms)) else {}
    return {name: x.source for name, x in tables.items() if isinstance(x.source, str)}


def _table(name: str, given: Any, folder: str) -> StatedTable | None:
    """Return the table under a key of the terms. A list of suppliers with a `name` is none."""
    if given is None or isinstance(given, StatedTable):
        return given
    if is_frame(given):
        return StatedTable(given)
    if isinstance(given, str | os.PathLike):
        path = os.path.join(folder, os.path.expanduser(given))
        return StatedTable(path, _sheets_in(path).get(name))
    records = isinstance(given, list | tuple) and all(isinstance(row, Mapping) for row in given)
    if name == "suppliers" and not (records and any("supplier" in row for row in given)):
        return None
    if not (records and given):
        raise InputError(
            f"{name} is {checks.show(given)}. Give a data frame, a file's path, or a list with a "
            "dictionary for each row."
        )
    rows = [{key: _as_cell(value) for key, value in row.items()} for row in given]
    return StatedTable(pd.DataFrame(rows, dtype=object))


def _sheets_in(path: str) -> dict[str, str]:
    """Return a workbook's sheets by their plain names. A pipe is not opened, so as to spare it."""
    return {plain(sheet): sheet for sheet in sheet_names(path)} if os.path.isfile(path) else {}


def _as_cell(value: object) -> object:
    """Spell a list or a table of a problem file, such as a container, as a cell would."""
    if isinstance(value, list | tuple):
        return "; ".join(str(_as_cell(each)) for each in value)
    if not isinstance(value, Mapping):
        return value
    for a, b in ("size", "cost"), ("quantity", "unit_cost"), ("values", "probabilities"):
        if value.keys() == {a, b}:
            sides = (x if isinstance(x, list | tuple) else [x] for x in (value[a], value[b]))
            return "; ".join(f"{x} @ {y}" for x, y in zip(*sides, strict=False))
    return str(value)


def _from_workbook(path: str, named: Mapping[str, str]) -> dict[str, Any]:
    """Return the keys on the sheet `terms`, and the sheets that hold the tables."""
    if "terms" not in named:
        raise InputError(
            f"{path} has no sheet 'terms'. Add one with a row for each key, such as holding_rate "
            "and its value. A demand history goes to `jaxinv plan HISTORY --problem TERMS`."
        )
    document: dict[str, Any] = {k: StatedTable(path, named[k]) for k in TABLES if k in named}
    sheet = read_table(path, sheet=named["terms"], prepare=_two_columns)
    for line, name, value in _pairs(sheet):
        key = f"service.{name}" if name in MEASURES else name
        *owners, key = key.split(".", 1)
        table = document.setdefault(owners[0], {}) if owners else document
        if name in ("columns", "where") and isinstance(table.setdefault(key, []), list):
            table[key].append(value)
        elif not isinstance(table, dict) or table.setdefault(key, value) is not value:
            raise InputError(f"{sheet.name}, row {line}: {quoted(name)} is given twice. Keep one.")
    return document


def _two_columns(cells: Cells) -> Cells:
    """Name the first two columns. Any further ones are remarks."""
    if cells.codes.shape[1] < 2:
        raise InputError(f"{cells.name} has one column. Put each key's value beside its name.")
    return dataclasses.replace(cells, codes=cells.codes[:, :2], header=("name", "value"))


def _pairs(sheet: Sheet) -> list[tuple[int, str, object]]:
    """Return the row, the name and the value of each key. A heading or a title is left out."""
    pairs: list[tuple[int, str, object]] = []
    for line, name, text in zip(
        sheet.rows.tolist(), sheet.text("name"), sheet.text("value"), strict=True
    ):
        if not (name and text) or (not pairs and plain(text) in ("value", "values")):
            continue
        digits = text.removesuffix("%").strip()
        numbers = {x for mark in ".," if (x := reading(digits, mark)) is not None}
        if len(numbers) > 1 and "," in digits:
            raise InputError(
                f"{sheet.name}, row {line}: the comma in {quoted(text)} is unclear. Enter a number."
            )
        value: object = text
        if numbers:
            value = min(numbers) / (100 if text.endswith("%") else 1)
        pairs.append((line, plain(name), value))
    return pairs
