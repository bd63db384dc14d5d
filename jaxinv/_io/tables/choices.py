"""What the user says about any table: which column has which role, and which rows count."""

import operator
import re
from collections.abc import Iterator, Mapping, Sequence
from typing import NamedTuple, Self, TypeAlias

from jaxinv._io.tables.cells import folded, joined, option, quoted
from jaxinv._runtime.errors import InputError

Columns: TypeAlias = Mapping[str, object] | str | Sequence[str] | None
Where: TypeAlias = str | Sequence[str] | None

IGNORE = "ignore"
COLUMNS = "columns= (--column)"
_DATED = "item", "period", "year"
# Any table's columns may also be ignored. The overrides' other roles are the terms.
ROLES = {
    "history": (*_DATED, "demand", "cancelled", "factor", "in_stock", "forecast", "group"),
    "forecast": (*_DATED, "forecast", "factor", "sample", "cutoff"),
    "scenarios": ("item", "period", "ahead", "sample", "weight", "quantile", "demand"),
    "in_stock": (*_DATED, "in_stock"),
    "group": ("item", "group"),
    "drivers": _DATED,
    "events": ("item", "group", "first", "last", "factor", "extra"),
    "overrides": ("item",),
    "suppliers": (
        *("supplier", "lead_time", "fixed_cost", "fixed_cost_waived_at", "container"),
        *("minimum_value", "capacity", "order_every", "next_order", "order_days", "closed"),
        "unit_cost",
    ),
    "price_list": (
        *("item", "supplier", "unit_cost", "pack_size", "minimum_order", "price_breaks"),
        *("price_breaks_apply", "fixed_cost", "capacity", "lead_time"),
        *("volume", "holding_rate", "lost_margin", "like", "replaces", "active"),
    ),
    "sites": ("site", "source", "lead_time", "holding_cost"),
    "stock": ("item", "inventory", "reserved", "factor", "due"),
    "open_orders": (
        *("item", "quantity", "ordered", "received", "cancelled", "factor"),
        *("due", "due_in", "supplier", "status"),
    ),
}
COMPARISONS = {"<=": operator.le, ">=": operator.ge, "<": operator.lt, ">": operator.gt}
_SEVERAL = "item", "cancelled", "reserved", "due", IGNORE
_TABLE = rf"\s*(?:({'|'.join(ROLES).replace('_', '[-_]')})\.)?"
_ROLE = re.compile(rf"{_TABLE}([^=]+)=(.*)", re.DOTALL)
_FILTER = re.compile(rf"{_TABLE}(.+?)(!=|<=|>=|==|[=<>])(.*)", re.DOTALL)


class ColumnRole(NamedTuple):
    """A column's role. With no `table`, it holds in each table that has the role and the column."""

    table: str
    role: str
    column: str

    def __str__(self) -> str:
        return f"{self.table}{'.' * bool(self.table)}{self.role}={self.column}"


class RowFilter(NamedTuple):
    """A test that a row must pass. With no `table`, it holds in each table that has the column."""

    table: str
    column: str
    sign: str
    value: str

    def __str__(self) -> str:
        return f"{self.table}{'.' * bool(self.table)}{self.column}{self.sign}{self.value}"


class Choices(NamedTuple):
    """The roles and the filters of all tables."""

    roles: tuple[ColumnRole, ...] = ()
    filters: tuple[RowFilter, ...] = ()

    @classmethod
    def of(cls, columns: Columns = None, where: Where = None) -> Self:
        """Parse the arguments of these names, which the docstring of `plan` describes."""
        roles = _flattened(columns) if isinstance(columns, Mapping) else _texts(COLUMNS, columns)
        filters = _texts(option("where"), where)
        return cls(tuple(map(_column_role, roles)), tuple(map(_row_filter, filters)))

    def options(self) -> dict[str, tuple[str, ...]]:
        """Return the arguments of `of` that give these choices, leaving out empty ones."""
        texts = {"columns": tuple(map(str, self.roles)), "where": tuple(map(str, self.filters))}
        return {name: each for name, each in texts.items() if each}

    @property
    def columns(self) -> list[str]:
        """The columns that are named, which help to find a table's header."""
        named = [each.column for each in self.roles] + [each.column for each in self.filters]
        return list(filter(None, named))

    def updated(self, later: "Choices") -> "Choices":
        """Return these choices, with the `later` ones in place of those on the same subject."""

        def meet(old: ColumnRole | RowFilter, new: ColumnRole | RowFilter) -> bool:
            return old.table == new.table or not new.table

        def is_replaced(old: ColumnRole, new: ColumnRole) -> bool:
            same = old.role == new.role != IGNORE or folded(old.column) == folded(new.column)
            return same and meet(old, new)

        roles = [a for a in self.roles if not any(is_replaced(a, b) for b in later.roles)]
        filters = [
            old
            for old in self.filters
            if not any(
                meet(old, b) and folded(old.column) == folded(b.column) for b in later.filters
            )
        ]
        return Choices((*roles, *later.roles), (*filters, *later.filters))

    def required_in(self, table: str, unless: Sequence[str] = ()) -> "Choices":
        """Return the choices with those that name no table also made for `table`.

        A misspelt column is then refused there. Columns in `unless` were found elsewhere.
        """
        found = set(map(folded, unless))

        def is_loose(choice: ColumnRole | RowFilter) -> bool:
            return not choice.table and folded(choice.column) not in found

        roles = [_column_role(f"{table}.{each}") for each in self.roles if is_loose(each)]
        filters = [each._replace(table=table) for each in self.filters if is_loose(each)]
        return Choices((*self.roles, *roles), (*self.filters, *filters))

    def for_table(self, table: str, columns: Sequence[str]) -> "Choices":
        """Return the choices that hold in a `table` with these `columns`."""
        present = set(map(folded, columns))

        def holds(choice: ColumnRole | RowFilter, required: bool = True) -> bool:
            has = folded(choice.column) in present
            return ((has or required) and choice.table == table) or (has and not choice.table)

        own = {each.role for each in self.roles if each.table == table} - {IGNORE}
        roles = [
            each._replace(table=table)
            for each in self.roles
            if each.column and holds(each, each.role != IGNORE)
            if each.table or each.role in {*ROLES[table], IGNORE} - own
        ]
        picked = {folded(f.column) for f in self.filters if (f.table, f.sign) == (table, "=")}
        filters = [
            each._replace(table=table)
            for each in self.filters
            if holds(each) and (each.table or each.sign != "=" or folded(each.column) not in picked)
        ]
        roles = list(dict.fromkeys(roles))
        for role in {each.role for each in roles} - set(_SEVERAL):
            if len(named := [each.column for each in roles if each.role == role]) > 1:
                raise InputError(f"{COLUMNS} gives {table}.{role} to {joined(named)}. Keep one.")
        return Choices(tuple(roles), tuple(dict.fromkeys(filters)))


NO_CHOICES = Choices()


def _texts(name: str, given: object) -> Sequence[str]:
    texts = [given] if isinstance(given, str) else () if given is None else given
    if not isinstance(texts, Sequence) or not all(isinstance(text, str) for text in texts):
        raise InputError(f"{name} takes a text or a list of texts, not {quoted(given)}.")
    return texts


def _flattened(columns: Mapping[str, object], prefix: str = "") -> Iterator[str]:
    """Spell a dictionary as texts. TOML nests the keys that have a dot."""
    for key, value in columns.items():
        if isinstance(value, Mapping):
            yield from _flattened(value, f"{prefix}{key}.")
        else:
            yield from (f"{prefix}{key}={text}" for text in _texts(COLUMNS, value) or [""])


def _column_role(text: str) -> ColumnRole:
    if not (match := _ROLE.fullmatch(text)):
        raise InputError(
            f"{COLUMNS} has {quoted(text)}. Write TABLE.ROLE=COLUMN, as in stock.reserved=Held."
        )
    table, role = (match[1] or "").replace("-", "_"), match[2].strip()
    known = ROLES[table] if table else sorted({role for each in ROLES.values() for role in each})
    if role not in (*known, IGNORE) and table != "overrides":
        raise InputError(
            f"{COLUMNS} has {quoted(text)}, but the roles{f' of {table}' * bool(table)} are "
            f"{', '.join([*known, IGNORE])}. Put one of {', '.join(ROLES)} and a dot before it."
        )
    return ColumnRole(table, role, match[3].strip())


def _row_filter(text: str) -> RowFilter:
    if not (match := _FILTER.fullmatch(text)):
        raise InputError(
            f"{option('where')} has {quoted(text)}. Write a column, one of = != < <= > >=, and a "
            "value, as in Status!=Cancelled or stock.Site=Leeds,York."
        )
    table, column, sign, value = (part.strip() for part in match.groups(""))
    return RowFilter(table.replace("-", "_"), column, "=" if sign == "==" else sign, value)
