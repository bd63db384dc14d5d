"""Demand by item and period."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxinv._io.tables.sheet import read_table


@dataclasses.dataclass(frozen=True)
class History:
    item_columns: tuple[str, ...]
    items: list[tuple[str, ...]]
    periods: list[str]
    demand: np.ndarray
    notes: tuple[str, ...]

    def series(self, k: int) -> np.ndarray:
        return self.demand[k]


def read_history(
    source: Any,
    *,
    item: Any = None,
    period: Any = None,
    demand: Any = None,
    missing: str = "zero",
    returns: str = "error",
    decimal: Any = None,
    dates: Any = None,
    sheet: Any = None,
) -> History:
    table = read_table(source, sheet=sheet)
    names = tuple(map(table.find, [item] if isinstance(item, str) else item or ["item"]))
    codes, items = pd.factorize(pd.Series(list(zip(*map(table.text, names), strict=True))))
    times = table.numbers(period or "period").astype(int)
    values = np.full((len(items), np.ptp(times) + 1), 0.0 if missing == "zero" else np.nan)
    values[codes, times - times.min()] = 0
    np.add.at(values, (codes, times - times.min()), table.numbers(demand or "demand"))
    return History(
        names, list(items), [str(t) for t in range(times.min(), times.max() + 1)], values, ()
    )
