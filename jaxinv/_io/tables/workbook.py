"""Excel workbooks."""

import array
import html
import io
import re
import warnings
import zipfile
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxinv._io.tables.cells import (
    Cells,
    Unreadable,
    Value,
    check_inflated,
    check_size,
    folded,
    joined,
    option,
    quoted,
    tidy,
)
from jaxinv._runtime.errors import InputError, JaxinvError

_UNCALCULATED = Unreadable(
    "the cell is a formula with no saved value. Open the workbook in Excel and save it again"
)
_FROM_1904 = 1462  # The usual serial number of 1 January 1904.
_ZERO_PADDED = re.compile(r"00+")
_ESCAPED = re.compile(r"_x(00[0-9A-Fa-f]{2}|FFF[EF])_")
_SHEET_NAME = re.compile(r"""<(?:\w+:)?sheet\s[^<>]*?\bname=(["'])([^<]*?)\1""")
_LONGEST_CONTENTS = 10**6
# Strict Open XML is the usual format under other names.
_STRICT = b"http://purl.oclc.org/ooxml/"
_STRICT_NAME = re.compile(rb"""(?<=["'])%b(spreadsheetml|officeDocument)/""" % re.escape(_STRICT))
_USUAL_NAME = rb"http://schemas.openxmlformats.org/\1/2006/"


def read_workbook(data: bytes, name: str, sheet: str | None) -> list[Cells]:
    """The sheet of that name, or else every visible one."""
    try:
        with warnings.catch_warnings():
            # They are about styles and extensions, which would be lost only on saving.
            warnings.filterwarnings("ignore", module="openpyxl")
            return _read_sheets(data, name, sheet)
    except (JaxinvError, MemoryError):
        raise
    except Exception as error:  # A damaged file can raise nearly anything in zipfile or openpyxl.
        raise InputError(
            f"{name} is damaged or is not an Excel .xlsx workbook ({quoted(error)}). "
            "Save it as .xlsx or CSV."
        ) from error


def sheet_names(path: str) -> list[str]:
    """The names of the sheets in the file at `path`; none if it is no workbook that can be read.

    Reading that file then says what is wrong with it.
    """
    try:
        with zipfile.ZipFile(path) as archive, archive.open("xl/workbook.xml") as part:
            contents = part.read(_LONGEST_CONTENTS).decode(errors="replace")
    except (OSError, KeyError, RuntimeError, ValueError, zipfile.BadZipFile, zlib.error):
        return []
    return [html.unescape(name) for _, name in _SHEET_NAME.findall(contents)]


def _read_sheets(data: bytes, name: str, sheet: str | None) -> list[Cells]:
    import openpyxl

    with zipfile.ZipFile(io.BytesIO(data)) as archive:
        check_inflated(name, sum(part.file_size for part in archive.infolist()))
        # Programs that cannot calculate store 0 for each formula, and ask Excel to do it.
        zeros_in_doubt = b'fullCalcOnLoad="1"' in (contents := archive.read("xl/workbook.xml"))
        if _STRICT in contents:
            data = _from_strict(archive)

    def opened(*, data_only: bool) -> Any:
        return openpyxl.load_workbook(
            io.BytesIO(data), read_only=True, data_only=data_only, keep_links=False
        )

    book = opened(data_only=True)
    if sheet is None:
        pages = [page for page in book.worksheets if page.sheet_state == "visible"]
    elif not (pages := [page for page in book.worksheets if folded(page.title) == folded(sheet)]):
        raise InputError(
            f"{name} has no sheet {quoted(sheet)}. Set {option('sheet')} to one of "
            f"{joined(book.sheetnames)}."
        )
    sheets = []
    for page in pages:
        title = f"{name}, sheet {quoted(page.title)}" if len(book.worksheets) > 1 else name
        found = _SparseCells()
        if doubtful := _read_values(page, title, found, zeros_in_doubt):
            with page._get_source() as source:
                has_formulas = re.search(rb"<(\w+:)?f[ >]", source.read())
            for cell in _cells(opened(data_only=False)[page.title], title) if has_formulas else ():
                if cell.data_type == "f" and (cell.row, cell.column) in doubtful:
                    found.uncalculated.append((cell.row, cell.column))
        sheets.append(found.cells(title, _FROM_1904 * (book.epoch.year == 1904)))
    return sheets


def _from_strict(archive: zipfile.ZipFile) -> bytes:
    with zipfile.ZipFile(file := io.BytesIO(), "w", zipfile.ZIP_DEFLATED, compresslevel=1) as usual:
        for part in archive.namelist():
            usual.writestr(part, _STRICT_NAME.sub(_USUAL_NAME, archive.read(part)))
    return file.getvalue()


class _SparseCells:
    """A sheet's filled cells. Empty rows and columns take no memory, however many there are."""

    def __init__(self) -> None:
        self.entries = array.array("i")
        self.index: dict[Value, int] = {"": 0, _UNCALCULATED: 1}
        self.uncalculated: list[tuple[int, int]] = []

    def add(self, cell: Any, value: Value) -> None:
        self.entries.extend((cell.row, cell.column, self.index.setdefault(value, len(self.index))))

    def cells(self, name: str, serial_offset: int) -> Cells:
        formulas = np.array([(*place, 1) for place in self.uncalculated], np.int32).reshape(-1, 3)
        entries = np.asarray(self.entries).reshape(-1, 3)
        row, column, code = np.concatenate([entries, formulas]).T
        rows, row = np.unique(row, return_inverse=True)
        columns, column = np.unique(column, return_inverse=True)
        check_size(name, len(rows), len(columns))
        codes = np.zeros((len(rows), len(columns)), np.int32)
        stored, unsaved = slice(len(entries)), slice(len(entries), None)
        codes[row[stored], column[stored]] = code[stored]
        if (lost := codes[row[stored], column[stored]] != code[stored]).any():
            raise InputError(
                f"{name}, row {entries[np.argmax(lost), 0]}: two values are stored for one cell. "
                "Export it again, or as CSV."
            )
        codes[row[unsaved], column[unsaved]] = code[unsaved]
        return Cells(name, codes, list(self.index), rows, serial_offset=serial_offset)


def _cells(page: Any, name: str) -> Iterator[Any]:
    """Yield each stored cell, at the position that its own reference gives.

    openpyxl's `iter_rows` drops cells where an exporter has numbered or ordered the rows wrongly.
    """
    from openpyxl.cell.read_only import ReadOnlyCell
    from openpyxl.worksheet._reader import WorkSheetParser

    book, seen = page.parent, 0
    with page._get_source() as source:
        parser = WorkSheetParser(
            source,
            page._shared_strings,
            data_only=book.data_only,
            epoch=book.epoch,
            date_formats=book._date_formats,
            timedelta_formats=book._timedelta_formats,
        )
        for count, (_, row) in enumerate(parser.parse(), 1):
            seen += max(len(row), 1)
            check_size(name, count, seen // count)
            yield from (ReadOnlyCell(page, **cell) for cell in row)


def _read_values(
    page: Any, name: str, found: _SparseCells, zeros_in_doubt: bool
) -> set[tuple[int, int]]:
    """Fill `found`, and return the places where a formula may lack its value."""
    doubtful = set()
    for cell in _cells(page, name):
        value = cell.value
        if cell.data_type == "n" and (value is None or (zeros_in_doubt and value == 0)):
            doubtful.add((cell.row, cell.column))
        if value is None:
            continue
        if cell.data_type == "e":
            value = Unreadable(f"the cell holds the spreadsheet error {quoted(value)}. Correct it")
        elif isinstance(value, str):
            value = _ESCAPED.sub(lambda escape: chr(int(escape[1], 16)), value)
        value = tidy(value)
        if isinstance(value, int) and _ZERO_PADDED.fullmatch(cell.number_format):
            value = f"{value:0{len(cell.number_format)}}"
        found.add(cell, value)
    return doubtful
