"""Parse labels of periods, such as 2023-W37, FY24 P01, Sep 2023, 2024年1月 or 17."""

import re
import unicodedata
from typing import NamedTuple

import numpy as np

from jaxinv._io.tables.calendars import FOUR_WEEKS, UNITS, CalendarRules
from jaxinv._io.tables.dates import is_date

UNIT_NAMES = {
    "day": ("d", "day", "tag", "jour"),
    "week": ("w", "wk", "week", "cw", "kw", "woche", "semaine", "semana", "週", "周", "주", "주차"),
    "month": ("m", "month", "monat", "mois", "mes", "月", "월"),
    "quarter": ("q", "qtr", "quarter", "quartal", "四半期", "季度", "분기"),
    "": ("", "p", "t", "fp", "period", "periode", "période"),
}
PER_YEAR = {name: unit.per_year for name, unit in UNITS.items() if unit.per_year}
_UNITS = {word: unit for unit, words in UNIT_NAMES.items() for word in words}
# English, German, French, Spanish, Italian, Portuguese and Dutch.
_MONTH_NAMES = (
    "january januar jänner janvier enero gennaio janeiro januari",
    "february februar février febrero febbraio fevereiro februari",
    "march märz mrz mars marzo março maart mrt",
    "april avril abril aprile",
    "may mai mayo maggio maio mei",
    "june juni juin junio giugno junho",
    "july juli juillet julio luglio julho",
    "august août agosto augustus",
    "september septembre septiembre settembre setembro",
    "october oktober octobre octubre ottobre outubro",
    "november novembre noviembre novembro",
    "december dezember décembre diciembre dicembre dezembro",
)
_MONTHS = {
    name[:end]: k
    for k, names in enumerate(_MONTH_NAMES, 1)
    for name in names.split()
    for end in (3, 4, len(name))
    if name[:end] != "jui"  # June or July.
}
_YEAR, _WORD, _GAP = r"(?P<year>(?:19|20)\d\d)", r"(?P<word>[^\W\d_]*)", r"[-/_., ]*"
_NAME = r"(?P<word>[^\W\d_]{3,})"
_FISCAL_YEAR = re.compile(r"fy ?((?:19|20)\d\d|\d\d(?!\d))|(\d{4}) ?年度")
# A fiscal year with both of its calendar years, as in 2023/24 Apr. It goes by the first.
_TWO_YEARS = re.compile(r"((?:19|20)\d\d)[-/–](?:19|20)?(\d\d)(?= +\w|[-_/]?[^\W\d_])")
_EAST_ASIAN = re.compile(
    r"(?:(\d{4}) ?[年년]? ?)??[第제]? ?(\d\d?) ?([月월週周주]|주차|四半期|季度|분기)[份度]?"
)
_FORMS = [
    re.compile(form)
    for form in (
        rf"{_YEAR}(?P<word>)(?P<part>\d\d)",
        rf"{_YEAR}(?![.\d]){_GAP}{_WORD}{_GAP}(?P<part>\d\d?)",
        rf"{_YEAR}\.(?P<word>)(?P<part>\d\d)",
        rf"{_WORD}{_GAP}(?P<part>\d\d?)[-/_., ]+{_YEAR}",
        rf"(?P<word>)(?P<part>0\d\d)[/.]{_YEAR}",
        rf"{_YEAR}{_GAP}{_NAME}\.?",
        rf"{_NAME}{_GAP}(?:de )?{_YEAR}",
        rf"{_NAME}\.?[-' ]+(?P<year>\d\d)",
        r"(?P<word>)(?P<part>-?\d{1,9})(?:\.0+)?",
        rf"{_WORD}{_GAP}(?P<part>\d{{1,9}})",
        rf"{_NAME}\.?",
    )
]


class PeriodLabel(NamedTuple):
    """The parts of a label.

    Attributes:
        fiscal: Whether it is marked as part of a fiscal year, by FY or by a P before its number.
        named: Whether it names a month of the calendar, rather than counting from a year's start.
    """

    year: int | None
    unit: str
    part: int
    fiscal: bool = False
    named: bool = False

    def start(self, rules: CalendarRules) -> np.datetime64:
        """The first day of this period of a year. If it has no unit, it has that of `rules`."""
        own = rules.but(unit=self.unit or None)
        fiscal = self.fiscal or own.unit == rules.unit != "month"
        part = (self.part - own.first_month) % 12 + 1 if fiscal and self.named else self.part
        return own.in_year(self.year, part, fiscal=fiscal)[()]


def split(label: str) -> PeriodLabel | None:
    """The year, unit and number in a label such as 2023-W37, 202337, Sep 2023 or Week 37."""
    plain = unicodedata.normalize("NFKC", label).casefold()
    label = _FISCAL_YEAR.sub(lambda year: (year[1] or year[2]).rjust(4, "0"), plain)
    label = re.sub(r"(?<!\d)00(?=\d\d)", "20", label) if label != plain else label
    if (both := _TWO_YEARS.match(label)) and (int(both[1]) + 1) % 100 == int(both[2]):
        label = both[1] + label[both.end() :]
    fiscal, named = label != plain, False
    if eastern := _EAST_ASIAN.fullmatch(label):
        label, named = f"{eastern[1] or ''} {eastern[3]}{eastern[2]}".strip(), eastern[3] in "月월"
    for form in _FORMS:
        if not (match := form.fullmatch(label)):
            continue
        word, year, part = map(match.groupdict().get, ("word", "year", "part"))
        full_year = None if year is None else int(year) + 2000 * (len(year) == 2)
        if part is None and word in _MONTHS:
            return PeriodLabel(full_year, "month", _MONTHS[word], fiscal, named=True)
        if part is not None and word in _UNITS and not (fiscal and year is None):
            counts = bool(word) and not _UNITS[word]
            return PeriodLabel(full_year, _UNITS[word], int(part), fiscal or counts, named)
    return None


def portable(label: str, rules: CalendarRules) -> str:
    """A calendar's `label`, or its first day if only the `rules` can tell where it lies."""
    parts = split(label)
    bound = parts and (parts.fiscal or rules.unit == FOUR_WEEKS)
    return str(parts.start(rules)) if parts and bound else label


def kind(label: str) -> str | None:
    """The kind of period that `label` names, or None. A table's labels must be of one kind."""
    parts = split(label)
    if (parts is None or parts.part > 9999) and is_date(label):
        return "date"
    if parts is None:
        return None
    return f"{parts.unit} {'number' if parts.year is None else 'of a year'}"


def lacks_year(label: str) -> bool:
    return (kind(label) or "").endswith("number")


def unit_in(name: str) -> str | None:
    """The unit that a column's name implies."""
    name = name.casefold()
    for unit, words in UNIT_NAMES.items():
        if unit and (name in words or any(word in name for word in words if len(word) > 3)):
            return unit
    return None
