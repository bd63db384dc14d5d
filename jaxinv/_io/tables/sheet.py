"""A table with named columns."""

import dataclasses
from typing import Any

import numpy as np
import pandas as pd

from jaxinv._errors import InputError


@dataclasses.dataclass(frozen=True)
class Sheet:
    name: str
    columns: tuple[str, ...]
    rows: np.ndarray
    frame: pd.DataFrame

    def find(self, name: str) -> str:
        for column in self.columns:
            if column.strip().casefold() == name.strip().casefold():
                return column
        raise InputError(f"{self.name} has no column {name!r}.")

    def text(self, column: str) -> list[str]:
        cells = self.frame[self.find(column)].astype("string").fillna("").str.strip()
        return cells.str.replace(r"^'(?='*[-=+@])", "", regex=True).tolist()

    def numbers(self, column: str) -> np.ndarray:
        try:
            return np.array([float(cell or "nan") for cell in self.text(column)])
        except ValueError as error:
            raise InputError(f"{self.name}, column {column!r}: {error}") from None


def read_table(source: Any, *, sheet: str | None = None) -> Sheet:
    name = "the data frame" if isinstance(source, pd.DataFrame) else str(source)
    if isinstance(source, pd.DataFrame):
        frame = source
    elif name.endswith(".xlsx"):
        frame = pd.read_excel(source, dtype=str)
    elif name.endswith(".parquet"):
        frame = pd.read_parquet(source)
    else:
        frame = pd.read_csv(source, dtype=str, keep_default_na=False)
    frame = frame.rename(columns=str)
    return Sheet(name, tuple(frame.columns), np.arange(len(frame)) + 2, frame)
