"""From a file of any format, or a data frame, to cells."""

import json
from typing import Any, Protocol, TypeAlias, cast, runtime_checkable

import numpy as np
import pandas as pd

from jaxinv._io.tables.cells import (
    MAX_FILE_BYTES,
    Cells,
    check_inflated,
    check_size,
    encode,
    option,
    quoted,
    tidy,
)
from jaxinv._io.tables.delimited import read_delimited
from jaxinv._io.tables.workbook import read_workbook
from jaxinv._io.text import PathLike, read_bytes, source_name
from jaxinv._runtime.errors import InputError


@runtime_checkable
class ArrowStream(Protocol):
    """A table of any library that speaks Arrow, such as Polars, PyArrow or DuckDB."""

    def __arrow_c_stream__(self, requested_schema: Any = None) -> object: ...


Source: TypeAlias = PathLike | pd.DataFrame | ArrowStream

_UNSUPPORTED = {
    b"\xd0\xcf\x11\xe0": "an old Excel .xls file, or a workbook with a password",
    b"\x1f\x8b": "compressed with gzip",
    b"%PDF-": "a PDF document",
    b"<?xml": "an XML document",
    b"<html": "a web page",
}


def is_frame(source: object) -> bool:
    """Whether `source` is a table in memory. A lazy one is refused, since its size is unknown."""
    if callable(getattr(type(source), "collect", None)):
        raise InputError(
            f"A {type(source).__name__} is a query that has not been run. Pass its .collect()."
        )
    return isinstance(source, pd.DataFrame | ArrowStream)


def read_cells(source: Source, sheet: str | None, encoding: str | None) -> list[Cells]:
    """One grid for each sheet. The format is told by content, since names mislead."""
    if is_frame(source):
        name = "the data frame"
        frame = source if isinstance(source, pd.DataFrame) else _read_stream(source, name)
        return [_from_frame(frame, name)]
    source = cast(PathLike, source)
    name, data = source_name(source), read_bytes(source, limit=MAX_FILE_BYTES)
    if data.startswith(b"PK\x03\x04"):
        return read_workbook(data, name, sheet)
    for mark, kind in _UNSUPPORTED.items():
        if data.startswith(mark):
            raise InputError(f"{name} is {kind}. Save it as a plain .xlsx or CSV file.")
    if sheet is not None:
        raise InputError(f"{name} is not a workbook, so it has no sheets. Drop {option('sheet')}.")
    if data.startswith(b"PAR1\x15") or (data.startswith(b"PAR1") and data.endswith(b"PAR1")):
        return [_from_frame(_read_parquet(data, name), name)]
    return [read_delimited(data, name, encoding)]


def _read_parquet(data: bytes, name: str) -> pd.DataFrame:
    import pyarrow
    import pyarrow.parquet

    try:
        about = pyarrow.parquet.read_metadata(pyarrow.BufferReader(data))
        groups = [about.row_group(k) for k in range(about.num_row_groups)]
        check_size(name, about.num_rows, about.num_columns)
        check_inflated(name, sum(group.total_byte_size for group in groups))
        # As dictionaries, a long text that is stored once is not copied into every row.
        flat = [column.path for column in about.schema if column.max_repetition_level == 0]
        file = pyarrow.parquet.ParquetFile(
            pyarrow.BufferReader(data), read_dictionary=flat, coerce_int96_timestamp_unit="us"
        )
        return _from_arrow(file.read(flat, use_threads=False))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(f"{name} is a damaged Parquet file ({quoted(error)}).") from error


def _read_stream(source: Any, name: str) -> pd.DataFrame:
    """Read a batch at a time, so that a stream without end is refused at the limits."""
    import pyarrow

    if len(shape := getattr(source, "shape", ())) == 2:
        check_size(name, *shape)
    try:
        reader, batches, rows, size = pyarrow.RecordBatchReader.from_stream(source), [], 0, 0
        for batch in reader:
            rows, size = rows + batch.num_rows, size + sum(map(_bytes_of, batch.columns))
            check_size(name, rows, batch.num_columns)
            check_inflated(name, size)
            batches.append(batch)
        return _from_arrow(pyarrow.Table.from_batches(batches, reader.schema))
    except (pyarrow.ArrowException, OSError) as error:
        raise InputError(
            f"Cannot read this {type(source).__name__} as a table ({quoted(error)}). Give a data "
            "frame with columns of text, numbers and dates."
        ) from error


def _bytes_of(column: Any) -> int:
    import pyarrow

    try:
        return int(column.nbytes)
    except pyarrow.ArrowTypeError:  # An older PyArrow cannot tell which bytes a view refers to.
        return int(column.get_total_buffer_size())


def _from_arrow(table: Any) -> pd.DataFrame:
    import pyarrow

    # Of what pandas noted, the index counts. Its dtypes need not fit dictionaries.
    if noted := table.schema.pandas_metadata:
        noted["columns"] = [each | {"numpy_type": "object"} for each in noted["columns"]]
        table = table.replace_schema_metadata({"pandas": json.dumps(noted)})
    columns = list(map(_convertible, table.columns))
    plain = pyarrow.table(columns, table.column_names, metadata=table.schema.metadata)
    return plain.to_pandas(integer_object_nulls=True)


def _convertible(column: Any) -> Any:
    """Return an Arrow column in a type whose every value pandas can take."""
    import pyarrow

    # Views may share one long text between all rows. As a dictionary it is still stored once.
    if str(column.type) == "string_view":
        column = column.dictionary_encode()
    if pyarrow.types.is_dictionary(column.type) and str(column.type.value_type) == "string_view":
        return column.cast(pyarrow.dictionary(pyarrow.int32(), pyarrow.large_string()))
    if pyarrow.types.is_date(column.type):
        return column.cast(pyarrow.timestamp("ms"))
    return column.cast(pyarrow.string()) if pyarrow.types.is_time(column.type) else column


def _without_arrow_dates(column: pd.Series | pd.Index) -> pd.Series | pd.Index:
    if not (isinstance(column.dtype, pd.ArrowDtype) and column.dtype.kind in "Mm"):
        return column
    import pyarrow

    return pd.Series(_convertible(pyarrow.array(column.array)).to_pandas())


def _from_frame(frame: pd.DataFrame, name: str) -> Cells:
    check_size(name, *frame.shape)
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError(f"{name} has several levels of column names. Keep one: droplevel().")
    header = [str(tidy(_period_start(label))) for label in frame.columns]
    columns: list[pd.Series | pd.Index] = [column for _, column in frame.items()]
    for k, label in reversed(list(enumerate(frame.index.names))):
        # An index holds data after `set_index`, `groupby` or `pivot`; row labels do not.
        level = frame.index.get_level_values(k)
        if label not in frame.columns and (label is not None or level.dtype.kind not in "iu"):
            dated = isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
            header.insert(0, str(label or ("date" if dated else "index")))
            columns.insert(0, level)
    codes, values = encode(list(map(_without_arrow_dates, columns)), _period_start)
    return Cells(name, codes, values, np.arange(len(codes)) + 1, header=tuple(header))


def _period_start(value: object) -> object:
    return value.start_time if isinstance(value, pd.Period) else value
