"""The page as a whole."""

from collections.abc import Sequence
from importlib import resources

import pandas as pd

from jaxinv._planning.columns import PLANNED
from jaxinv._planning.report import comparison, items
from jaxinv._planning.report.markup import Html, bullets, counted, element, quoted
from jaxinv._planning.result import Backtest
from jaxinv._runtime.files import PathLike, write_atomically

_MOST_NOTES = 50
_HEAD = Html(
    '<meta charset="utf-8">'
    '<meta http-equiv="Content-Security-Policy" '
    "content=\"default-src 'none'; style-src 'unsafe-inline'; base-uri 'none'; "
    "form-action 'none'\">"
    '<meta name="viewport" content="width=device-width, initial-scale=1">'
    "<title>Inventory plan</title>"
)


def write_report(
    path: PathLike,
    table: pd.DataFrame,
    *,
    method: str,
    reason: str,
    backtest: Backtest | None,
    notes: Sequence[str],
) -> None:
    """Write a plan as one HTML page, which runs no script and loads nothing.

    Args:
        table: The plan's table. The page does not grow with it.
        method: The plan's method: one of `METHODS`. A backtest that lacks it is left out.
        reason: Why that method was chosen and, if there is no backtest, why not.
    """
    table = table.reset_index(drop=True)
    if backtest is not None and method not in backtest.costs:
        backtest = None
    planned = int((table["status"] == PLANNED).sum())
    scope = [f"{counted(len(table), 'item')}, {planned:,} with an ordering rule"]
    if backtest is not None:
        last = backtest.history[-1]
        scope += [" · history up to " + "period " * last.isdigit(), quoted(last)]
    body = element(
        "main",
        element("header", element("h1", "Inventory plan"), element("p", *scope)),
        comparison.conclusion(method, reason, backtest),
        "" if backtest is None else comparison.backtest_section(table, method, backtest),
        items.dearest_section(table, method, backtest),
        items.without_rule_section(table),
        _notes_section(notes),
    )
    style = resources.files(__package__).joinpath("style.css").read_text(encoding="utf-8")
    head = element("head", _HEAD, element("style", Html(style)))
    page = element("html", head, element("body", body), lang="en")
    with write_atomically(path) as file:
        file.write(f"<!DOCTYPE html>\n{page}\n".encode())


def _notes_section(notes: Sequence[str]) -> Html:
    entries: list[str] = [quoted(note, 2000) for note in notes[:_MOST_NOTES]]
    if len(notes) > _MOST_NOTES:
        entries += [f"The plan's summary has {len(notes) - _MOST_NOTES:,} more."]
    return element("section", element("h2", "Notes"), bullets(entries)) if entries else Html()
