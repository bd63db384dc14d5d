"""Purchase orders as files: one table for an ERP system, or a workbook for a buyer."""

import datetime

import pandas as pd

from jaxinv._io.tables import write_table
from jaxinv._runtime.files import PathLike, checked_path

_COUNTS = "quantity", "packs", "units"
_MONEY = "value", "premium", "freight", "fixed_cost", "cash", "stock_value"
_DECIMALS = dict.fromkeys(_MONEY, 2) | {"price": 6, "fill": 4, "stock_units": 2}
_LOOK_AHEAD = (
    *("period", "ahead", "supplier", "transfer", "lines", "units", "value", "freight", "cash"),
    *("stock_units", "stock_value"),
)


def write_lines(path: PathLike, lines: pd.DataFrame) -> None:
    """Write what `purchase_orders` returned. A workbook has a summary, and a sheet a supplier."""
    table, sheets = lines.copy(), []
    table.attrs = {}  # Every part of the table would get its own copy.
    table = _presented(table)
    if checked_path(path).suffix.lower() == ".xlsx":
        summary = pd.DataFrame(lines.attrs["suppliers"])
        sheets = [("Summary", _presented(_dated(summary, "next_order")))]
        sheets += [("Notes", pd.DataFrame({"note": lines.attrs["notes"]}, dtype=object))]
        if lines.attrs["look_ahead"] is not None:
            sheets += [("Look ahead", _look_ahead(lines))]
        sheets += [(str(name), own) for name, own in table.groupby("supplier", sort=False)]
    write_table(path, table, sheets)


def write_look_ahead(path: PathLike, lines: pd.DataFrame) -> None:
    """Write the look ahead that `purchase_orders` returned with `lines`."""
    write_table(path, _look_ahead(lines))


def _look_ahead(lines: pd.DataFrame) -> pd.DataFrame:
    table = pd.DataFrame(lines.attrs["look_ahead"], columns=list(_LOOK_AHEAD))
    return _presented(_dated(table, "period"))


def _presented(table: pd.DataFrame) -> pd.DataFrame:
    """Round money, and write whole quantities without the decimals that an import may refuse."""
    figures = [name for name in table if table[name].dtype.kind == "f"]
    whole = [name for name in figures if name in _COUNTS and (table[name].dropna() % 1 == 0).all()]
    rounded = table.round({name: _DECIMALS[name] for name in figures if name in _DECIMALS})
    return rounded.astype(dict.fromkeys(whole, "Int64"))


def _dated(table: pd.DataFrame, column: str) -> pd.DataFrame:
    """Turn the labels in `column` that are days into dates."""

    def moment(label: object) -> object:
        is_day = isinstance(label, str) and label.count("-") == 2
        return datetime.date.fromisoformat(str(label)) if is_day else label

    return table.assign(**{column: table[column].map(moment)}) if column in table else table
