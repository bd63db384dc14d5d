"""Which columns of a history hold the items, the periods and the demand."""

import collections
import dataclasses
import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from jaxinv._io.tables.cells import as_text, bare, folded, joined, option, quoted
from jaxinv._io.tables.meaning import is_harmless
from jaxinv._io.tables.needs import NeedsOptionsError
from jaxinv._io.tables.numerals import is_number
from jaxinv._io.tables.periods import kind, lacks_year, unit_in
from jaxinv._io.tables.sheet import TOTAL, Sheet
from jaxinv._runtime.errors import InputError


def spellings(stems: str, endings: str = "") -> frozenset[str]:
    """Each of the comma-separated `stems`, alone and followed by each of `endings`."""
    words = [stem.strip() for stem in stems.split(",")]
    longer = (w + gap + end for w in words for end in endings.split() for gap in ("", " ", "_"))
    return frozenset([*words, *longer])


USUAL_NAMES = {
    "item": spellings(
        "item, sku, product, part, article, material, artikel", "id code no number name"
    ),
    "period": spellings(
        "period, week, month, day, date, quarter, order date, sales date, yearweek, year week, "
        "datum, woche, kw, monat, semaine, mois, fecha, semana",
        "no number start ending",
    ),
    "demand": spellings(
        "demand, sales, quantity, qty, units, orders, menge, absatz, bedarf, quantité, cantidad",
        "sold ordered qty quantity units",
    ),
    "year": spellings("year, fiscal year, yr, jahr, année, año"),
}
# The layout of statsforecast and its kin. It settles the roles if `ds` and `y` are both there.
FORECASTERS_NAMES = {"item": "unique_id", "period": "ds", "demand": "y"}
# Headings of ERP systems, without spaces or punctuation. They count if no usual name is there.
_QUANTITY, _MOVED = (
    "(qty|quantity|units)",
    "(ship(ped)?|invoiced?|billed|delivered|issued|sold|order(ed)?)",
)
_ERP_NAMES = {
    "item": "(item|sku|product|part|article|material|artikel|stock)"
    "(id|code|no|nr|num|number|nummer)",
    "period": "(posting|invoice|billing|document|transaction|trans|txn|ship(ment|ping|ped)?|"
    "delivery|issue|order|sales?)date|date(posted|invoiced|shipped|sold)|(buchungs|beleg)datum",
    "fiscal period": "(fiscal|financial|accounting|posting)(period|month|week|quarter)(no|number)?",
    "year": "fy|(fiscal|financial)(year|yr)|geschäftsjahr",
    "demand": f"{_QUANTITY}{_MOVED}?|({_MOVED}|sales?|billing|delivery){_QUANTITY}",
}
_PLACES = spellings("store, shop, branch, location, site, warehouse, plant", "id code no number")
# Parts of names, best first. They are too weak to choose a column by, but enough to suggest one.
_HINTS = {
    "item": (
        "sku|stock.?code",
        "(item|product|part|article|material).?(id|code|n[or])",
        "item|product|part|article|material",
    ),
    "demand": ("demand", "qty|quantity|menge|units|pcs|pieces|stück", "sold|sales|order"),
}


@dataclasses.dataclass(frozen=True)
class Roles:
    """The positions of the item, period and demand columns.

    Without `period`, each column of `demand` is one period. A `pivoted` table had a column for each
    item, and has been reshaped to a row for each item and period.
    """

    items: list[int]
    period: int | None
    demand: list[int]
    year: int | None = None
    pivoted: bool = False

    @property
    def is_grid(self) -> bool:
        """Whether every item has a cell for every period. A blank then counts as a missing row."""
        return self.period is None or self.pivoted


def find_roles(
    table: Sheet,
    item: Sequence[str] | None,
    period: str | None,
    demand: str | None,
    beside: Collection[int] = (),
    group: int | None = None,
    site: str | None = None,
) -> Roles:
    """Find the columns that the user did not name, from their headings and contents.

    `beside` lists columns that are used for something else, such as a forecast. The `group` column
    names the items only if no other does. The `site` column is the last that names them.
    """
    last = [] if site is None else [table.position(site)]
    items = list(dict.fromkeys(table.position(name) for name in item or () if name))
    items = [k for k in items if k not in last]
    named = {"period": period, "demand": demand}
    given = {role: table.position(name) for role, name in named.items() if name is not None}
    taken = [*items, *last, *given.values()]
    if len(set(taken)) < len(taken):
        raise InputError("The item, the period and the demand must be different columns.")
    if clash := [table.columns[k] for k in beside if k in taken]:
        raise InputError(
            f"Column {quoted(clash[0])} is the item, the period or the demand, so it cannot also "
            "hold the forecast or say what was in stock."
        )
    free = [k for k in without_role(table) if k not in (*taken, *beside, group)]
    # The group's column is the last resort for the items.
    spare = (
        [] if group is None or folded(table.columns[group]) not in USUAL_NAMES["item"] else [group]
    )

    def as_forecasters(role: str) -> list[int]:
        return [k for k in free if folded(table.columns[k]) == FORECASTERS_NAMES.get(role)]

    def called(role: str) -> list[int]:
        usual = [k for k in free if folded(table.columns[k]) in USUAL_NAMES.get(role, ())]
        return (as_forecasters(role) if table.has("ds") and table.has("y") else []) or usual

    def known(role: str) -> list[int]:
        erp = [k for k in free if re.fullmatch(_ERP_NAMES[role], bare(table.columns[k]))]
        return called(role) or erp or as_forecasters(role)

    def choose(role: str, candidates: list[int]) -> int:
        if role in given:
            return given[role]
        if len(candidates) != 1:
            raise _ambiguous_role(table, role, candidates or free, alone=not items)
        (chosen,) = candidates
        table.notes.append(f"Took column {quoted(table.columns[chosen])} as the {role}.")
        free.remove(chosen)
        return chosen

    across = [] if given or called("period") else period_columns(table, free)
    if across:
        free = [k for k in free if k not in across and not TOTAL.fullmatch(table.columns[k])]
        if item is None and (free or spare):
            places = [k for k, name in enumerate(table.columns) if folded(name) in _PLACES]
            other = called("item") or (len(free) == 1 and free != places)
            items = [choose("item", known("item") or free)] if other or not spare else spare
            if lacks_year(table.columns[across[0]]) and _holds_dates(table, items[0]):
                raise NeedsOptionsError(
                    f"{table.name} has dates in column {quoted(table.columns[items[0]])}. If the "
                    f"other columns are items, set {option('items_in_columns')}. If the dates are "
                    f"the items, name them with {option('item')}.",
                    items_in_columns=True,
                )
            if not last and len(places) == 1 and _tells_apart(table, places[0], items[0]):
                items = sorted([*items, *places])
                table.notes.append(f"Kept each {quoted(table.columns[places[0]])} apart.")
        elif item is None and not last and len(table.rows) > 1:
            raise InputError(
                f"{table.name} has a column for each period, but none that names the items. "
                f"Add one, or set {option('item')} to '' to add the rows up."
            )
        items += last
        if unused := [
            name for k, name in enumerate(table.columns) if k not in {*across, *items, group}
        ]:
            table.notes.append(f"Columns not used: {joined(unused)}.")
        return Roles(items, None, across)

    fiscal = [] if known("period") else known("fiscal period")
    when = choose("period", called("period") or fiscal or called("year") or known("period"))
    if item is None and (called("item") or (known("item") and not spare)):
        items = [choose("item", known("item"))]
    years = [*map(table.position, table.named("year"))] or known("year")
    amount = choose("demand", known("demand") or [k for k in free if k not in years])
    if item is None and not items and len(rest := [k for k in free if k not in years]) == 1:
        items = [choose("item", rest)] if _names_items(table, rest[0], when) else []
    if item is None and not items:
        items = spare
    return Roles(items + last, when, [amount], years[0] if len(years) == 1 else None)


def without_role(table: Sheet) -> list[int]:
    """The columns to which the user has given no role."""
    named = {folded(each.column) for each in table.choices.roles}
    return [k for k, name in enumerate(table.columns) if folded(name) not in named]


def period_columns(table: Sheet, free: list[int], least: int = 2) -> list[int]:
    """Those of the `free` columns whose names are periods, if there are `least` of them."""
    groups = collections.defaultdict(list)
    for k in free:
        groups[kind(table.columns[k])].append(k)
    groups.pop(None, None)
    *others, most = sorted(groups.values(), key=len) or [[]]
    # Subtotals by quarter or year are at most a third as many.
    if others and 3 * len(others[-1]) > len(most) > 1:
        examples = [table.columns[most[0]], table.columns[others[-1][0]]]
        raise InputError(f"{table.name} mixes kinds of period in its header: {joined(examples)}.")
    return most if len(most) >= least else []


def _tells_apart(table: Sheet, place: int, item: int) -> bool:
    """Whether items recur, but only once in each place."""
    pairs = pd.DataFrame(table.cells.codes[:, [place, item]])
    return bool(pairs[1].duplicated().any() and not pairs.duplicated().any())


def _names_items(table: Sheet, column: int, period: int) -> bool:
    """Whether `column` holds names that recur, and that tell the rows of a period apart."""
    pairs = pd.DataFrame(table.cells.codes[:, [column, period]])
    return bool(
        pairs[1].duplicated().any()
        and not pairs.duplicated().any()
        and 2 * pairs[0].nunique() <= len(pairs)
        and not table.blank([column]).any()
    )


def repeats(table: Sheet, key: Sequence[int]) -> int:
    """How many rows are the same as an earlier one in the `key` columns."""
    rows = pd.DataFrame(table.cells.codes[:, list(key)])
    return int(rows.duplicated().sum()) if key else len(rows) - 1


def telling_columns(table: Sheet, key: Sequence[int], others: Sequence[int]) -> list[int]:
    """Those of the `others` that tell apart rows which are the same in the `key` columns."""
    alike = repeats(table, key)
    return [k for k in others if repeats(table, [*key, k]) < alike]


def check_guessed_items(
    table: Sheet, roles: Roles, repeated: np.ndarray, beside: Collection[int]
) -> None:
    """Refuse to add up rows that another column tells apart, such as those of two warehouses."""
    used = {*roles.items, roles.period, *roles.demand, roles.year, *beside}
    key = [k for k in (*roles.items, roles.period, roles.year) if k is not None]
    others = [k for k in without_role(table) if k not in used]
    telling = telling_columns(table.only(repeated), key, others)
    if telling:
        columns = [table.columns[k] for k in roles.items] or [""]
        likely = roles.items or _hinted(table, "item", telling)
        places = [k for k in telling if folded(table.columns[k]) in _PLACES]
        raise NeedsOptionsError(
            f"{table.name}, row {table.rows[np.argmax(repeated)]}: this item has several rows for "
            f"a period, which differ in {joined([table.columns[k] for k in telling])}. Name every "
            f"column that identifies an item with {option('item')}, or give it just "
            f"{joined(columns)} to add such rows up.",
            item=[table.columns[k] for k in sorted({*likely, *places} or _sole(telling))]
            or ["COLUMN"],
        )


def holds_numbers(table: Sheet, column: int, words: Collection[str] = ()) -> bool:
    """Whether a column has any number, or any of the `words` that stand for one."""
    return any(is_number(text) or text.casefold() in words for text in table.sample(column))


def _holds_dates(table: Sheet, column: int) -> bool:
    """Whether a column has mostly periods with their year, and not as numbers that may be codes."""
    texts = table.sample(column)
    dates = [text for text in texts if kind(text) and not (lacks_year(text) or is_number(text))]
    return 2 * len(dates) > len(texts)


def likely_period(table: Sheet, columns: Collection[int]) -> int | None:
    """The first of `columns` that is named as a period, or else that looks like one."""
    called = [k for k in columns if folded(table.columns[k]) in USUAL_NAMES["period"]]
    found = [k for k in called if _holds_dates(table, k)] or called
    found = found or [k for k in columns if _holds_dates(table, k)]
    found = found or [
        k
        for k in columns
        if unit_in(table.columns[k]) or folded(table.columns[k]) in USUAL_NAMES["year"]
    ]
    return found[0] if found else None


def _hinted(table: Sheet, role: str, columns: Sequence[int]) -> list[int]:
    found = (
        k for hint in _HINTS[role] for k in columns if re.search(hint, folded(table.columns[k]))
    )
    return list(found)[:1]


def _counts_rows(table: Sheet, column: int) -> bool:
    """Whether a column only numbers the rows."""
    texts = [as_text(table.cells.values[code]) for code in table.cells.codes[:20, column]]
    return len(texts) > 3 and any(texts == [str(k + n) for k in range(len(texts))] for n in (0, 1))


def _sole(columns: list[int]) -> list[int]:
    """That nothing else is left is evidence for a column. Coming first is none."""
    return columns if len(columns) == 1 else []


def _ambiguous_role(table: Sheet, role: str, candidates: list[int], alone: bool) -> InputError:
    """The error for a role that no one column has. It suggests the likeliest column.

    `alone` says that no column names the items.
    """
    names = [table.columns[k] for k in candidates] or table.columns
    cause = (
        f"Cannot tell which column of {table.name} is the {role}. Name it with {option(role)}; "
        f"there are {joined(names)}."
    )
    if role == "period":
        likely = [k for k in [likely_period(table, candidates)] if k is not None]
    elif role == "item":
        likely = _hinted(table, role, candidates)
        likely = likely or _sole([k for k in candidates if not _counts_rows(table, k)])
    else:
        numeric = [k for k in candidates if holds_numbers(table, k) and not _counts_rows(table, k)]
        likely = _hinted(table, role, [k for k in numeric if not is_harmless(table.columns[k])])
        if alone and len(numeric) > 1 and len(likely) == 0 and 2 * len(numeric) > len(candidates):
            cause += f" If each is an item, set {option('items_in_columns')}."
            return NeedsOptionsError(cause, items_in_columns=True)
        likely = likely or _sole([k for k in numeric if not is_harmless(table.columns[k])])
    return (
        NeedsOptionsError(cause, **{role: table.columns[likely[0]]})
        if likely
        else InputError(cause)
    )
