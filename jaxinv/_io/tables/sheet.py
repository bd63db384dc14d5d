"""A table with named columns, found among the titles and blanks around it."""

import dataclasses
import difflib
import re
from collections.abc import Callable, Collection, Mapping, Sequence

import numpy as np
import pandas as pd
from jaxtyping import Bool, Float, Int

from jaxinv._io.tables.cells import (
    BadValueError,
    Cells,
    Unreadable,
    Value,
    as_text,
    check_choice,
    counted,
    folded,
    joined,
    option,
    quoted,
    row_list,
)
from jaxinv._io.tables.choices import (
    COLUMNS,
    COMPARISONS,
    IGNORE,
    NO_CHOICES,
    Choices,
    ColumnRole,
    RowFilter,
)
from jaxinv._io.tables.dates import parse_dates
from jaxinv._io.tables.needs import NeedsOptionsError
from jaxinv._io.tables.numerals import SPREADSHEET_ERROR, is_number, parse_numbers, reading
from jaxinv._io.tables.sources import Source, read_cells
from jaxinv._runtime.errors import InputError

TOTAL = re.compile(
    r"((grand|sub)[ -]?)?(totals?|totale|totaal|sum|summe|gesamt(ergebnis)?|total général)\s*:?",
    re.IGNORECASE,
)
_HEADER_SEARCH_ROWS = 50
_RULE = re.compile(r"[-=_*~]{3,}|```\w*")
_UNIT = re.compile(r"[-–—]|\(\D*\)|\[\D*\]|pcs\.?|pieces|units?|ea|each|stk\.?|stück|kg", re.I)
_ROUNDED_CODE = re.compile(r"\d[.,]\d+E\+\d\d")


class SeveralSheetsError(InputError):
    """It is not clear which sheet of a workbook to read."""

    def __init__(self, cause: str) -> None:
        super().__init__(cause)
        self.cause = cause

    def __str__(self) -> str:
        return f"{self.cause} Choose one with {option('sheet')}."


@dataclasses.dataclass(frozen=True, repr=False)
class Sheet:
    """The data rows of a table. `notes` grows as columns are read, with whatever was assumed.

    `kind` is the table's name in `choices`, which are those of the user's that hold in it.
    """

    cells: Cells
    columns: tuple[str, ...]
    decimal: str | None
    notes: list[str]
    kind: str = ""
    choices: Choices = NO_CHOICES

    def __repr__(self) -> str:
        return f"Sheet({self.name!r}, {len(self.rows):,} rows of {joined(self.columns)})"

    @property
    def name(self) -> str:
        return self.cells.name

    @property
    def rows(self) -> Int[np.ndarray, " rows"]:
        """The number of each data row, as a spreadsheet would show it."""
        return self.cells.rows

    def find(self, name: str) -> str:
        """The column called `name`, whatever its letter case and spacing."""
        return self.columns[self.position(name)]

    def has(self, name: str) -> bool:
        return folded(name) in map(folded, self.columns)

    def position(self, name: str) -> int:
        found = [k for k, column in enumerate(self.columns) if folded(column) == folded(name)]
        found = [k for k in found if self.columns[k] == name] or found
        if len(found) == 1:
            return found[0]
        if found:
            raise InputError(
                f"{self.name} has {len(found)} columns called {quoted(name)}. Rename all but one."
            )
        raise InputError(self.lacking(name))

    def lacking(self, name: str) -> str:
        """The message that there is no column `name`."""
        names = {folded(column): column for column in self.columns}
        close = difflib.get_close_matches(folded(name), names, 1)
        hint = f" Did you mean {quoted(names[close[0]])}?" if close else ""
        return f"{self.name} has no column {quoted(name)}.{hint} It has {joined(self.columns)}."

    def named(self, role: str) -> list[str]:
        """The columns to which the user has given `role`."""
        return [self.find(each.column) for each in self.choices.roles if each.role == role]

    @property
    def settled(self) -> set[str]:
        """The columns that the user has given a role, or has picked the rows by.

        Leaving out some values says nothing of the others.
        """
        picking = tuple(test for test in self.choices.filters if test.sign != "!=")
        named = set(map(folded, self.choices._replace(filters=picking).columns))
        return {column for column in self.columns if folded(column) in named}

    def choosing(self, kind: str, choices: Choices, dates: str | None = None) -> "Sheet":
        """The table as one of this `kind`, with the rows that pass the filters for it."""
        table = dataclasses.replace(self, kind=kind, choices=choices.for_table(kind, self.columns))
        for name in table.choices.columns:
            if not self.has(name):
                raise InputError(f"{self.lacking(name)} {COLUMNS} or {option('where')} names it.")
        for test in table.choices.filters:
            passing, before = table._passing(test, dates), table
            if len(passing) and not passing.any() and (kind, test.sign) != ("open_orders", "!="):
                texts = table.sample(table.position(test.column))
                raise InputError(
                    f"No row of {self.name} passes {quoted(test)}. The column has {joined(texts)}. "
                    "If the test is meant for another table, put that table's name before it."
                )
            table = table.only(passing)
            kept = f"{len(table.rows):,} of {counted(len(before.rows), 'row')}"
            table.notes.append(f"Kept only {kept}, going by {quoted(test)}.")
        return table

    def _passing(self, test: RowFilter, dates: str | None) -> Bool[np.ndarray, " rows"]:
        position = self.position(test.column)
        if test.sign not in COMPARISONS:
            values = {_comparable(text) for text in (test.value, *test.value.split(","))}
            equal = self.where([position], lambda text: _comparable(text) in values)[:, 0]
            return equal == (test.sign == "=")
        if (limit := reading(test.value, ".")) is not None:
            return COMPARISONS[test.sign](self.block([position])[:, 0], limit)
        if not re.fullmatch(r"\d{4}-\d\d-\d\d", test.value):
            raise InputError(f"{quoted(test)} needs a number, or a date such as 2024-04-15.")
        codes, labels = self.labels(position)
        dated = [k for k, label in enumerate(labels) if label]
        days = np.full(len(labels), "NaT", "datetime64[D]")
        try:
            (day,) = parse_dates([test.value], None, [])
        except BadValueError as bad:
            raise InputError(f"{quoted(test)}: {bad.cause}.") from None
        try:
            days[dated] = parse_dates([labels[k] for k in dated], dates, []) if dated else []
        except BadValueError as bad:
            raise self.fault(codes == dated[bad.index], [position], bad.cause) from None
        return COMPARISONS[test.sign](days, day)[codes]

    def asking(self, column: str, cause: str, role: str = "", where: str = "") -> InputError:
        """The error for a column that may change what the quantities mean.

        It suggests a `role` for the column, or a test `where` of it, if one is likely to be right.
        """
        message = (
            f"{self.name}: column {quoted(column)} {cause}. Give roles with {COLUMNS}, or "
            f"choose rows with {option('where')}. Only if it changes nothing, give "
            f"{quoted(ColumnRole(self.kind, IGNORE, column))}."
        )
        if role:
            return NeedsOptionsError(message, columns=[str(ColumnRole(self.kind, role, column))])
        test = f"{self.kind}.{column}{where}"
        return NeedsOptionsError(message, where=[test]) if where else InputError(message)

    def with_items_called(self, keys: Sequence[str]) -> "Sheet":
        """The table with the columns that the user has named as the item's renamed to `keys`."""
        if not (named := self.named("item")):
            return self
        lacking = [key for key in keys if not self.has(key)] if len(named) < len(keys) else keys
        if len(named) > len(keys) or not lacking:
            raise InputError(
                f"{COLUMNS} names {joined(named)} as the item in {self.name}, but an item is named "
                f"by {joined(keys) or 'no column'}. Give one column for each, in that order."
            )
        names = dict(zip(named, lacking[-len(named) :], strict=False))
        taken = set(map(folded, names.values()))
        columns = (names.get(c, f"{c} (other)" if folded(c) in taken else c) for c in self.columns)
        roles = [each for each in self.choices.roles if each.role != "item"]
        roles += [ColumnRole(self.kind, "item", name) for name in names.values()]
        choices = self.choices._replace(roles=tuple(roles))
        return dataclasses.replace(self, columns=tuple(columns), choices=choices)

    def sample(self, position: int) -> list[str]:
        """The first few different texts of a column, blanks aside."""
        codes = pd.unique(self.cells.codes[:, position])[:100]
        return [as_text(self.cells.values[code]) for code in codes if code] or [""]

    def texts_in(self, position: int) -> list[str]:
        """All the different texts of a column."""
        return list(dict.fromkeys(map(as_text, self.distinct([position])[1])))

    def quietly(self) -> "Sheet":
        """A copy whose notes are thrown away."""
        return dataclasses.replace(self, notes=[])

    def text(self, column: str) -> list[str]:
        """The cells of `column` without surrounding space; "" where blank."""
        codes, labels = self.labels(self.position(column))
        return np.array(labels, object)[codes].tolist()

    def numbers(self, column: str) -> Float[np.ndarray, " rows"]:
        """The cells of `column` as numbers; NaN where blank."""
        return self.block([self.position(column)])[:, 0]

    def labels(
        self, position: int, required: str | None = None
    ) -> tuple[Int[np.ndarray, " rows"], list[str]]:
        """Return each row's index into a column's distinct texts, and those texts.

        `required` says what the column holds, if no cell may be blank.
        """
        if required and (blank := self.blank([position])).any():
            cause = f"the {required} is blank. Fill it in on every row, and unmerge merged cells"
            raise self.fault(blank, [position], cause)
        codes, values = self.distinct([position])
        for k, value in enumerate(values):
            if isinstance(value, str) and SPREADSHEET_ERROR.fullmatch(value):
                value = Unreadable(f"{quoted(value)} is a spreadsheet error. Correct it")
            if isinstance(value, Unreadable):
                raise self.fault(codes == k, [position], value.cause)
        # The number 7 and the text "7" are one label.
        texts = [as_text(value) for value in values]
        if required == "item":
            texts = self._as_names(texts)
        merged, labels = pd.factorize(np.array(texts, object))
        return merged[codes[:, 0]], labels.tolist()

    def _as_names(self, texts: list[str]) -> list[str]:
        """`texts`, with the first spelling for those that differ only in their spacing."""
        first: dict[str, str] = {}
        names = [first.setdefault(" ".join(text.split()), text) for text in texts]
        if respelled := [text for text, name in zip(texts, names, strict=True) if text != name]:
            self._note(f"Names that differ only in spacing are one item: {joined(respelled, 3)}.")
        if rounded := [*filter(_ROUNDED_CODE.fullmatch, texts)]:
            self._note(
                f"A spreadsheet seems to have rounded codes, which may have merged items: "
                f"{joined(rounded, 3)}. Export that column as text."
            )
        return names

    def _note(self, note: str | None) -> None:
        if note and note not in self.notes:
            self.notes.append(note)

    def block(
        self,
        positions: Sequence[int],
        words: Mapping[str, Value] | None = None,
        otherwise: str = "not a number",
    ) -> Float[np.ndarray, "rows columns"]:
        """Parse several columns as numbers with one decimal mark; NaN where blank.

        `words` maps lower-case texts, such as "yes", to values. `otherwise` describes any other
        text, for the error.
        """
        codes, values = self.distinct(positions)
        if words:
            values = [words.get(v.casefold(), v) if isinstance(v, str) else v for v in values]
        try:
            numbers, note = parse_numbers(values, self.decimal, self.cells.delimiter, otherwise)
        except BadValueError as bad:
            raise self.fault(codes == bad.index, positions, bad.cause) from None
        self._note(note)
        return numbers[codes]

    def where(
        self, positions: Sequence[int], test: Callable[[str], object]
    ) -> Bool[np.ndarray, "rows columns"]:
        """Which cells of these columns have a text that passes `test`."""
        codes, values = self.cells.codes[:, list(positions)], self.cells.values
        passes = np.zeros(len(values), bool)
        passes[codes] = True  # Only the values that occur here are tested.
        used = np.flatnonzero(passes)
        passes[used] = [bool(test(as_text(values[code]))) for code in used.tolist()]
        return passes[codes]

    def among(
        self, positions: Sequence[int], texts: Collection[str]
    ) -> Bool[np.ndarray, "rows columns"]:
        """Which cells of these columns hold one of `texts`."""
        found = np.array([value in texts for value in self.cells.values], bool)
        return found[self.cells.codes[:, list(positions)]]

    def blank(self, positions: Sequence[int]) -> Bool[np.ndarray, "rows columns"]:
        return self.cells.codes[:, list(positions)] == 0

    def only(self, rows: Bool[np.ndarray, " rows"]) -> "Sheet":
        """A copy with just these rows, and with its own list of notes."""
        return dataclasses.replace(self, cells=self.cells.select(rows), notes=list(self.notes))

    def without(self, rows: Bool[np.ndarray, " rows"], what: str) -> "Sheet":
        """The table without these rows, and with a note that they were left out as `what`."""
        if not rows.any():
            return self
        rest = self.only(~rows)
        rest.notes.append(f"Left out as {what}: {row_list(self.rows[rows])}.")
        return rest

    def fault(self, cells: np.ndarray, positions: Sequence[int], cause: str) -> InputError:
        """The error for the first of the marked `cells` of these columns."""
        row, k = divmod(int(np.argmax(cells)), len(positions))
        column = quoted(self.columns[positions[k]])
        return InputError(f"{self.name}, row {self.rows[row]}, column {column}: {cause}.")

    def distinct(self, positions: Sequence[int]) -> tuple[np.ndarray, list[Value]]:
        """Return each cell's index into the distinct values of these columns, and those values."""
        cells = self.cells.codes[:, list(positions)]
        codes, used = pd.factorize(cells.ravel())
        return codes.reshape(cells.shape), [*map(self.cells.values.__getitem__, used.tolist())]


def _comparable(text: str) -> str | float | None:
    """A cell for a filter: a number by its value, unless it is a code with leading zeros."""
    return (
        float(text) if re.fullmatch(r"-?(0|[1-9]\d{0,14})(\.\d+)?", text := folded(text)) else text
    )


def read_table(
    source: Source,
    *,
    sheet: str | None = None,
    decimal: str | None = None,
    encoding: str | None = None,
    expect: Collection[str] = (),
    prepare: Callable[[Cells], Cells] = lambda cells: cells,
) -> Sheet:
    """Read a CSV, TSV, Excel or Parquet file ("-" is standard input), or a data frame.

    `expect` lists likely column names, which help to find the right sheet and its header row.
    `prepare` may change that sheet's cells before the header is looked for.
    """
    check_choice("decimal", decimal, (None, ".", ","))
    expected = {folded(name) for name in expect}
    sheets = read_cells(source, sheet, encoding)
    cells = _only_table([_without_blank_rows(cells) for cells in sheets], expected)
    cells = prepare(cells)
    notes = [*cells.notes, *([f"Read {cells.name}."] if len(sheets) > 1 else [])]
    if cells.header is not None:
        return Sheet(cells, cells.header, decimal, notes)

    top = _header_row(cells, expected)
    if top:
        notes.append(f"Left out as a title: {row_list(cells.rows[:top])}.")
    header, heading = cells.texts(top), cells.codes[top]
    cells = cells.select(slice(top + 1, None))
    if cells.delimiter:
        _check_row_lengths(cells, heading)
    used = np.flatnonzero((heading != 0) | cells.codes.any(axis=0))
    columns = tuple(header[k] or f"column {k + 1}" for k in used)
    table = Sheet(dataclasses.replace(cells, codes=cells.codes[:, used]), columns, decimal, notes)
    table = table.without((cells.codes == heading).all(axis=1), "a repeated header")
    table = table.without(_decorative_rows(table.cells), "units or a ruled line")
    return table.without(_closing_total(table.cells), "a total")


def _without_blank_rows(cells: Cells) -> Cells:
    filled = cells.codes.any(axis=1)
    return cells if filled.all() else cells.select(np.flatnonzero(filled))


def _only_table(sheets: list[Cells], expected: set[str]) -> Cells:
    """The one sheet that looks most like the expected table."""

    def how_like_a_table(cells: Cells) -> tuple[bool, bool, bool]:
        is_grid = min(cells.codes.shape) > 1
        sample = np.unique(cells.codes[:_HEADER_SEARCH_ROWS])
        has_numbers = any(is_number(cells.values[code]) for code in sample)
        return is_grid and has_numbers, is_grid, max(_matches(cells, expected), default=0) > 0

    filled = [cells for cells in sheets if len(cells.rows) or cells.header]
    if not filled:
        raise InputError(f"{sheets[0].name if sheets else 'The workbook'} is empty.")
    ranks = [how_like_a_table(cells) for cells in filled]
    best = [cells for cells, rank in zip(filled, ranks, strict=True) if rank == max(ranks)]
    if len(best) > 1:
        names = "; ".join(cells.name for cells in best)
        raise SeveralSheetsError(f"Several sheets hold a table: {names}.")
    return best[0]


def _matches(cells: Cells, expected: set[str]) -> list[int]:
    rows = range(min(len(cells.rows), _HEADER_SEARCH_ROWS) if expected else 0)
    return [len(expected.intersection(map(folded, cells.texts(row)))) for row in rows]


def _header_row(cells: Cells, expected: set[str]) -> int:
    """The row with the expected names, or else the first that spans the table."""
    matches = _matches(cells, expected)
    if max(matches, default=0) > 1:
        return int(np.argmax(matches))
    filled = cells.codes[:_HEADER_SEARCH_ROWS] != 0
    counts = filled.sum(axis=1)
    # Pivot tables leave the corner above the row labels empty.
    spans = counts + ((counts > 1) & ~filled[:, np.argmax(filled.any(axis=0))])
    # The second fullest row gives the width, since a stray delimiter may have lengthened one.
    width = max(np.sort(counts)[-2:][0], min(counts.max(), 2))
    top = int(np.argmax(3 * spans > 2 * width))
    # A row that only groups the columns has fewer distinct names than the one below it.
    names = [len(set(row) - {0}) for row in cells.codes[top : top + 2]]
    return top + (matches[top : top + 2] == [0, 1] and names[0] + 1 < names[1])


def _check_row_lengths(cells: Cells, heading: np.ndarray) -> None:
    """Refuse cells beyond the header: an unquoted delimiter has shifted the row."""
    width = np.flatnonzero(heading)[-1] + 1
    too_long = cells.codes[:, width:].any(axis=1)
    if too_long.any():
        raise InputError(
            f"{cells.name}, row {cells.rows[np.argmax(too_long)]} has more cells than the header "
            f"has names. Put quotation marks around values that contain {cells.delimiter!r}, "
            "or name every column."
        )


def _decorative_rows(cells: Cells) -> Bool[np.ndarray, " rows"]:
    """Ruled lines and code fences around the data, and a row of units above it."""
    marked = np.zeros(len(cells.rows), bool)
    for row in range(-2, 2) if len(marked) > 1 else ():
        marked[row] = all(_RULE.fullmatch(text) for text in cells.texts(row) if text)
    if len(marked) > 1:
        marked[0] |= all(_UNIT.fullmatch(text) for text in cells.texts(0) if text)
    return marked


def _closing_total(cells: Cells) -> Bool[np.ndarray, " rows"]:
    marked = np.zeros(len(cells.rows), bool)
    if len(marked) > 1:
        words = [text for text in cells.texts(-1) if any(map(str.isalpha, text))]
        marked[-1] = len(words) == 1 and TOTAL.fullmatch(words[0]) is not None
    return marked
