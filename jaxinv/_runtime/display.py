"""What the user sees: reports as plain text or notebook HTML, colours, and progress.

Nothing here imports JAX, NumPy or Rich. Every string is escaped on its way out, so a report may
hold any name that a user gave.
"""

import dataclasses
import html
import math
import re
import unicodedata
from collections.abc import Callable, Iterable, Mapping, Sequence
from typing import Any, SupportsFloat, TypeAlias

# Control characters other than the line feed, and the marks that reorder text.
_UNSAFE = re.compile("[\x00-\x09\x0b-\x1f\x7f-\x9f\u202a-\u202e\u2066-\u2069]")
# A buyer needs every entry of a rule, so those of a year of days are still shown in full.
LONGEST_SETTING = 366
_LONGEST_LIST = 4
# Okabe and Ito's palette, which colour-blind readers can tell apart. Its yellow is too faint.
COLOURS = ("#D55E00", "#0072B2", "#009E73", "#CC79A7", "#E69F00", "#56B4E9", "#000000")
INK, GREY = "#222222", "#767676"
Progress: TypeAlias = Callable[[str, float], None]
"""Called with the name of a stage and the fraction that is done."""


def harmless(text: str) -> str:
    """`text` with whatever a terminal would act on spelt out."""
    return _UNSAFE.sub(lambda match: ascii(match[0])[1:-1], text)


def number(value: SupportsFloat, digits: int = 7) -> str:
    """A number to `digits` significant digits, with large amounts written in full."""
    value = float(value) + 0.0  # Adding zero turns -0.0 into 0.0.
    return f"{value:,.0f}" if 10**digits - 1 <= abs(value) < 1e15 else f"{value:,.{digits}g}"


def money(amount: float) -> str:
    """An amount to two decimals, or a blank for NaN."""
    return "" if math.isnan(amount) else f"{amount:,.2f}"


def listed(texts: Iterable[str]) -> str:
    """Numbers between commas. They lose their own, which would read as more numbers."""
    return ", ".join(
        text if text.startswith(("[", "<")) else text.replace(",", "") for text in texts
    )


def figure(value: Any, digits: int = 6, *, percent: bool = False) -> str:
    """Any leaf of a result: a number, a batch, a tracer, or None for a blank.

    With `percent`, `digits` counts the decimals.
    """
    if value is None:
        return ""
    try:
        value = value.tolist() if hasattr(value, "tolist") else value
        if not isinstance(value, list | tuple):
            value = float(value)
    except (TypeError, ValueError):  # JAX's errors for a traced value are TypeErrors.
        return f"<array of shape {value.shape}>" if hasattr(value, "shape") else "?"
    if isinstance(value, float):
        if percent and math.isfinite(value):
            return f"{round(100 * value, digits) + 0.0:,.{digits}f}%"
        return number(value, digits)
    shown = value if len(value) <= _LONGEST_LIST else [*value[:2], value[-1]]
    texts = [figure(item, digits, percent=percent) for item in shown]
    if len(shown) < len(value):
        texts.insert(2, "...")
    return f"[{listed(texts)}]"


def settings(parameters: Mapping[str, object]) -> str:
    """A policy's parameters, as `name=value, ...`, with commas only between numbers."""

    def text(value: object) -> str:
        if isinstance(value, dict):
            return f"{{{', '.join(f'{name}: {text(each)}' for name, each in value.items())}}}"
        if isinstance(value, list) and len(value) <= LONGEST_SETTING:
            return f"[{', '.join(map(text, value))}]"
        return listed([figure(value, 4)])

    return ", ".join(f"{name}={text(value)}" for name, value in parameters.items())


@dataclasses.dataclass(frozen=True)
class Table:
    """Rows of text. Without headings it is a list of labels and values.

    Attributes:
        align: One of `<` and `>` for each column. Those left out are aligned left.
    """

    rows: Sequence[Sequence[str]]
    headings: Sequence[str] = ()
    align: str = ""

    def text(self) -> str:
        """Columns padded with spaces, a row to a line."""
        rows = [self.headings, *self.rows] if self.headings else self.rows
        cells = [[harmless(cell).replace("\n", "\\n") for cell in row] for row in rows]
        widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]

        def pad(column: int, cell: str) -> str:
            spaces = " " * (widths[column] - _width(cell))
            return spaces + cell if self._is_right(column) else cell + spaces

        return "\n".join("  ".join(map(pad, range(len(row)), row)).rstrip() for row in cells)

    def html(self) -> str:
        """A `<table>` that takes the notebook's style."""

        def line(row: Sequence[str], header_cells: int) -> str:
            cells = []
            for column, cell in enumerate(row):
                tag = "th" if column < header_cells else "td"
                side = "right" if self._is_right(column) else "left"
                cells.append(f'<{tag} style="text-align:{side}">{_escaped(cell)}</{tag}>')
            return f"<tr>{''.join(cells)}</tr>"

        head = f"<thead>{line(self.headings, len(self.headings))}</thead>" if self.headings else ""
        return f"<table>{head}<tbody>{''.join(line(row, 1) for row in self.rows)}</tbody></table>"

    def _is_right(self, column: int) -> bool:
        return self.align[column : column + 1] == ">"


def policy_table(policy: object) -> Table:
    """A policy's name, and its parameters if it lists them."""
    name = type(policy).__name__
    if callable(inner := getattr(policy, "rule", None)):
        name += f"({type(inner).__name__})"
    rows = [("Policy", name)]
    if hasattr(policy, "parameters"):
        rows.append(("Parameters", settings(policy.parameters())))
    return Table(rows)


Report = Sequence[Table | str]
"""Tables and paragraphs, in order."""


def as_text(report: Report) -> str:
    """A report for a terminal."""
    return "\n\n".join(harmless(p) if isinstance(p, str) else p.text() for p in report)


def as_html(report: Report) -> str:
    """A report for a notebook."""
    parts = (f"<p>{_escaped(p)}</p>" if isinstance(p, str) else p.html() for p in report)
    # The classes keep MathJax from reading a name between two dollar signs as a formula.
    return f'<div class="tex2jax_ignore mathjax_ignore">{"".join(parts)}</div>'


class Displayed:
    """Gives a result its `repr` and its notebook form. List it before `eqx.Module`."""

    def _report(self) -> Report:
        raise NotImplementedError

    def __repr__(self) -> str:
        return as_text(self._report())

    def _repr_html_(self) -> str:
        return as_html(self._report())


def _escaped(text: str) -> str:
    return html.escape(harmless(text))


def _width(text: str) -> int:
    """The columns that a terminal gives to `text`."""
    visible = (letter for letter in text if not unicodedata.combining(letter))
    return sum(1 + (unicodedata.east_asian_width(letter) in "WF") for letter in visible)


def silent(stage: str, fraction: float) -> None:
    """The `Progress` that tells nobody."""
