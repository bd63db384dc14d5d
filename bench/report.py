"""Raw results as the tables and the chart of docs/how-it-works/speed.md."""

import re
from collections.abc import Iterator
from pathlib import Path
from typing import Any

from cases import CASES, Case
from measure import Result

from jaxinv._runtime.files import write_atomically

PAGE = Path(__file__).resolve().parents[1] / "docs/how-it-works/speed.md"
_CALLS = {"first": "First call", "warm": "Warm"}
# The ways in which jaxinv is timed.
_VARIANTS = {"ours": "", "compiled": "compiled from the start", "given_grid": "on a given grid"}
# Blue and orange of Okabe and Ito, which every common kind of colour vision tells apart.
_COLOURS = {"first": "#E69F00", "warm": "#0072B2"}


def _number(value: float) -> str:
    return f"{float(f'{value:.3g}'):,g}"


def _time(result: Result, call: str) -> str:
    if "exceeded" in result:
        return f"over {_number(result['exceeded'])} s"
    if call not in result:
        return ""
    seconds = result[call]
    text = f"{_number(seconds)} s" if seconds >= 1 else f"{_number(1000 * seconds)} ms"
    return text + _engine(result, call)


def _engine(result: Result, call: str) -> str:
    return f" ({engine})" if (engine := result.get(f"{call}_engine")) else ""


def _megabytes(count: float) -> str:
    return f"{count / 1e6:,.0f} MB"


def _table(header: list[str], lines: list[list[str]]) -> str:
    rows = [header, ["---"] * len(header), *lines] if lines else []
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _rows(results: Result, *tasks: str) -> Iterator[tuple[str, Case, Result]]:
    """Yield the measured cases with one of `tasks`; by default, those that have a rival."""
    for name, case in CASES.items():
        if name in results["rows"] and (case.task in tasks if tasks else case.rival):
            yield name, case, results["rows"][name]


def _ratio(case: Case, row: Result, call: str, side: str = "ours") -> tuple[float, str] | None:
    """Return the rival's time over ours and its label. A time limit gives a lower bound."""
    if "rival" not in row or call not in case.rival.calls or call not in row[side]:
        return None
    rival = row["rival"]
    ratio = rival.get("exceeded", rival.get(call)) / row[side][call]
    return ratio, f"{'over ' * ('exceeded' in rival)}{_number(ratio)}×"


def _ratios(results: Result) -> str:
    def cell(case: Case, row: Result, call: str, side: str) -> str:
        ratio = _ratio(case, row, call, side)
        return ratio[1] + _engine(row[side], call) if ratio else ""

    lines = []
    for _, case, row in _rows(results):
        for side, variant in _VARIANTS.items():
            if "rival" in row and side in row:
                titles = [f"… {variant}", ""] if variant else [case.title, case.rival.title]
                lines.append([*titles, *(cell(case, row, call, side) for call in _CALLS)])
    return _table(["Work", "Against", *_CALLS.values()], lines)


def _times(results: Result) -> str:
    def cells(result: Result) -> list[str]:
        times = [_time(result, call) for call in _CALLS]
        if "exceeded" in result:
            return [*times, "", ""]
        return [*times, _megabytes(result["peak_bytes"]), f"{result['cost']:.7g}"]

    lines = []
    for name, case, row in _rows(results, "solve", "tune", "simulate", "environment", "batch"):
        lines.append([f"`{name}`", "jaxinv", *cells(row["ours"])])
        if "rival" in row:
            lines.append(["", case.rival.title, *cells(row["rival"])])
    return _table(["Name", "Solver", *_CALLS.values(), "Peak memory", "Cost"], lines)


def _sweeps(results: Result) -> str:
    lines = []
    for _, case, row in _rows(results, "sweep"):
        ours = row["ours"]
        sweep, floor = (1e9 * ours[part] / ours["states"] for part in ("sweep", "pass"))
        lines.append(
            [case.title, f"{ours['states']:,}", *map(_number, (sweep, floor, sweep / floor))]
        )
    header = ["Sweep, ns a state", "Pass, ns a state", "Passes a sweep"]
    table = _table(["Problem", "States", *header], lines)
    if "sweep-regimes" not in results["rows"]:
        return table
    regimes = results["rows"]["sweep-regimes"]["ours"]
    ratio = _number(regimes["sweep"] / regimes["plain_sweep"])
    return (
        f"{table}\n\nA sweep of both regimes takes {ratio} times as long as a sweep without them."
    )


def _memory(results: Result) -> str:
    ours = results["rows"].get("memory", {}).get("ours", {})
    if "added_bytes" not in ours:
        return ""
    added = max(ours["added_bytes"], 1)
    arrays, error = added / ours["array_bytes"], ours["estimated_bytes"] / added - 1
    line = [
        CASES["memory"].title,
        f"{ours['states']:,}",
        _megabytes(added),
        _number(arrays),
        _megabytes(ours["estimated_bytes"]),
        f"{error:+.0%}",
    ]
    return _table(["Problem", "States", "Peak", "In value arrays", "Estimate", "Its error"], [line])


def _hard(results: Result) -> str:
    lines = []
    for _, case, row in _rows(results, "solve_once"):
        ours = row["ours"]
        if "refused" in ours:
            lines.append([case.title, "", "", "refused as too large", "", ""])
            continue
        sizes = [f"{ours['states']:,}", f"{ours['sweeps']:,}"]
        spent = [_time(ours, "first"), _megabytes(ours["peak_bytes"])]
        lines.append([case.title, *sizes, *spent, f"{ours['cost']:.6g}"])
    return _table(["Problem", "States", "Sweeps", "First call", "Peak memory", "Cost"], lines)


def _help(results: Result) -> str:
    if "help" not in results["rows"]:
        return ""
    ours = results["rows"]["help"]["ours"]
    verdict = "and imports JAX" if ours["imports_jax"] else "without importing JAX"
    return f"{CASES['help'].title} answers in {_time(ours, 'first')}, {verdict}."


def _machine(results: Result) -> str:
    machine = results["machine"]
    device = "" if machine["platform"] == "cpu" else f"{machine['device']}; "
    peers = ", ".join(f"{name} {version}" for name, version in results.get("peers", {}).items())
    dates = sorted(row["date"] for row in results["rows"].values())
    when = " to ".join(dict.fromkeys(dates[:1] + dates[-1:]))
    versions = f"jaxinv {results['jaxinv']}, {machine['software']}."
    return (
        f"These are **{machine['platform'].upper()} figures**, in {machine['precision']}, "
        f"of {when}: {device}{machine['hardware']}.\n{versions}"
    ) + (f"\nThe peers' environment: {peers}." if peers else "")


def sections(results: Result) -> dict[str, str]:
    """Return the Markdown for each generated part of the page."""
    parts = (_machine, _ratios, _times, _sweeps, _memory, _hard, _help)
    return {part.__name__.lstrip("_"): part(results) for part in parts}


def changes(results: Result) -> str:
    """Return a table of how many times faster each row is than the checkout of `--against`."""
    lines = []
    for name, row in results["rows"].items():
        before, ours = row.get("before", {}), row["ours"]
        for call, label in (_CALLS | {"sweep": "A sweep"}).items():
            if call in before and call in ours:
                times = _time(before, call), _time(ours, call)
                ratio = f"{_number(before[call] / ours[call])}×"
                lines.append([f"`{name}`", label, before["commit"], *times, ratio])
    return _table(["Name", "Call", "Against", "There", "Here", "Times faster"], lines)


def lost_sales(results: Result) -> str:
    """Return the table of what lost_sales.py measured."""

    def cost(result: Result) -> str:
        return f"{result['cost']:.3f} ± {result['error']:.3f}" if "cost" in result else ""

    rows = list(results["rows"].values())
    header = ["Demand", "Shortage", "Lead time", "Best policy", "Cost", "Proven gap", "Published"]
    header += ["Above it"] + ["Time", "DynaPlex", "Its time"] * any("dynaplex" in r for r in rows)
    lines = []
    for row in rows:
        line = [row["kind"], str(row["shortage"]), str(row["lead_time"]), row["policy"], cost(row)]
        line += [f"{row['cost'] / row['lower_bound'] - 1:.1%}", f"{row['published']:.3f}"]
        line.append(f"{row['cost'] / row['published'] - 1:+.2%}")
        rival = row.get("dynaplex", {})
        line += [_time(row, "seconds"), cost(rival), _time(rival, "seconds")]
        lines.append(line[: len(header)])
    return _table(header, lines)


def chart(results: Result) -> Any:
    """Return a figure of the ratios."""
    from matplotlib.figure import Figure
    from matplotlib.patches import Patch

    rows = [(case, row) for _, case, row in _rows(results) if "rival" in row]
    figure = Figure(figsize=(10, 1.4 + 0.62 * len(rows)), layout="constrained")
    ax, most, least = figure.subplots(), 10.0, 1.0
    for place, (case, row) in enumerate(rows):
        ratios = {call: ratio for call in _CALLS if (ratio := _ratio(case, row, call))}
        for k, (call, (ratio, label)) in enumerate(ratios.items()):
            y = place + 0.38 * (k - (len(ratios) - 1) / 2)
            ax.barh(y, ratio - 1, 0.34, left=1, color=_COLOURS[call])
            ax.text(1.15 * max(ratio, 1), y, label, va="center")
            most, least = max(most, ratio), min(least, ratio)
    ax.set_yticks(range(len(rows)), [f"{c.title}\nagainst {c.rival.title}" for c, _ in rows])
    ax.set(xscale="log", xlim=(0.8 * least, 6 * most), ylim=(max(len(rows), 1) - 0.5, -0.5))
    ax.set_xlabel(f"Times faster on a {results['machine']['platform'].upper()} (log scale)")
    ax.xaxis.set_major_formatter("{x:,g}×")
    ax.tick_params(axis="y", length=0)
    ax.grid(axis="x", color="0.9")
    ax.set_axisbelow(True)
    ax.spines[["top", "right"]].set_visible(False)
    keys = [Patch(color=_COLOURS[call], label=label) for call, label in _CALLS.items()]
    figure.legend(handles=keys, loc="outside upper right", ncols=2, frameon=False)
    return figure


def write_sections(contents: dict[str, str], page: Path) -> None:
    """Replace what lies between the page's markers."""
    text = page.read_text(encoding="utf-8")
    for name, content in contents.items():
        start, end = f"<!-- generated: {name} -->", "<!-- end -->"
        if (old := re.search(f"{start}.*?{end}", text, re.DOTALL)) is None:
            raise SystemExit(f"{page} lacks the markers {start} and {end}.")
        text = text.replace(old[0], f"{start}\n{content}\n{end}")
    with write_atomically(page) as file:
        file.write(text.encode())


def write_page(results: Result, page: Path) -> None:
    """Rewrite the page's tables of speed, and redraw its chart."""
    write_sections(sections(results), page)
    (images := page.parent / "images").mkdir(exist_ok=True)
    with write_atomically(images / "speed.png") as file:
        chart(results).savefig(file, format="png", dpi=130)
