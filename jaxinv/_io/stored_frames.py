"""Data frames in saved files, with their dtypes. See docs/reference/saved-files.md."""

import numpy as np
import pandas as pd

from jaxinv._io.records import entry, take, texts
from jaxinv._runtime.archive import Arrays
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document

_TEXT = "object", "str", "string"
_NUMBERS = {"float64": float, "float32": float, "int64": int, "int32": int, "bool": bool}
_NULLABLE = "Int64"


def encode(frame: pd.DataFrame, prefix: str) -> tuple[Document, Arrays]:
    """Return the header's entry for `frame`, and its arrays, whose names start with `prefix`."""
    arrays: dict[str, np.ndarray] = {}

    def stored(column: pd.Series, place: str) -> Document:
        dtype = str(column.dtype)
        if dtype in _NUMBERS:
            arrays[place] = column.to_numpy()
            return {"name": column.name, "dtype": dtype}
        if dtype == _NULLABLE:
            arrays[place] = column.to_numpy("int64", na_value=0)
            arrays[f"{place}/missing"] = column.isna().to_numpy()
            return {"name": column.name, "dtype": dtype}
        if dtype not in _TEXT or not all(isinstance(cell, str) for cell in column.dropna()):
            raise InputError(
                f"The table's column {column.name!r} holds {dtype}, but only text or plain numbers "
                "can be saved. Convert it with .astype(str), or drop it."
            )
        codes: dict[str, int] = {}
        cells = column.astype(object).where(column.notna(), None)
        coded = [-1 if cell is None else codes.setdefault(cell, len(codes)) for cell in cells]
        arrays[place] = np.array(coded, "int32")
        return {"name": column.name, "dtype": dtype, "words": list(codes)}

    if not (frame.columns.is_unique and all(isinstance(name, str) for name in frame.columns)):
        raise InputError("The table's columns need different names, all text. Rename them.")
    columns = [stored(frame[name], f"{prefix}/{k}") for k, name in enumerate(frame.columns)]
    counted = frame.index.equals(pd.RangeIndex(len(frame)))
    index = None if counted else stored(frame.index.to_series(), f"{prefix}/index")
    return {"rows": len(frame), "columns": columns, "index": index}, arrays


def decode(document: Document, arrays: Arrays, prefix: str) -> pd.DataFrame:
    """Return the frame that `encode` stored."""
    shape = (entry(document, "rows", int),)

    def restored(about: Document, place: str) -> pd.Series:
        dtype = entry(about, "dtype", str)
        if dtype in _NUMBERS:
            return pd.Series(take(arrays, place, shape, _NUMBERS[dtype]).astype(dtype))
        if dtype == _NULLABLE:
            column = pd.Series(take(arrays, place, shape, int), dtype=dtype)
            return column.mask(take(arrays, f"{place}/missing", shape, bool))
        if dtype not in _TEXT:
            raise InputError(f"{place} has the unknown dtype {dtype!r}.")
        codes, words = take(arrays, place, shape, int), texts(about, "words")
        if not np.all((codes >= -1) & (codes < len(words))):
            raise InputError(f"{place} refers to text that is not there.")
        return pd.Series(np.array([*words, None], object)[codes], dtype=dtype)

    frame = pd.DataFrame(
        {
            entry(about, "name", str): restored(about, f"{prefix}/{k}")
            for k, about in enumerate(entry(document, "columns", list))
        }
    )
    if (about := document["index"]) is not None:
        frame.index = pd.Index(restored(about, f"{prefix}/index"), name=about["name"])
    return frame
