"""Pictures of an explanation: the orders in each region, and the thresholds over time."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

from jaxinv._analysis.structure.explain import explain
from jaxinv._analysis.structure.explanation import Explanation, PeriodStructure, Region, phase_of
from jaxinv._analysis.structure.wording import trade_names
from jaxinv._exact.solvers.solution import Solution
from jaxinv._model.problem import Problem, timeline_of
from jaxinv._runtime.display import number
from jaxinv._runtime.errors import InputError
from jaxinv.plot import _style as style
from jaxinv.plot._solution import POSITION

# With more different quantities than this, steps would only make a slope look ragged.
_MOST_STEPS = 50


def orders(
    result: Explanation | Solution,
    *,
    period: int = 0,
    regime: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Draw the optimal orders against the inventory position, with the regions marked.

    With two lead times, the regions are those of the fast supplier and salvage.

    Args:
        result: From `explain` or `solve`, for a problem whose state is the position alone.
        period: The period to draw, if there is a horizon or a cycle.
        regime: The regime to draw, by default the initial one.
        ax: Where to draw; by default a new figure.
    """
    explanation = _explained(result)
    problem = explanation.problem
    structure = explanation.at(period, regime)
    positions, quantities = structure.positions, structure.orders
    if positions is None or quantities is None:
        raise InputError(
            "result has a policy that depends on the pipeline as well as the position. "
            "Draw its solution with jaxinv.plot.policy_map."
        )
    xlabel = "Stock on hand (units)" if problem.lost_sales else POSITION
    ax = style.axes(ax, xlabel, "Quantity (units)", _title(problem, structure))
    stepped = len(np.unique(list(quantities.values()))) <= _MOST_STEPS
    largest = max(row.sum() for row in quantities.values()) or 1
    entries: list[style.Entry] = []
    for k, trade in enumerate(trade_names(problem)):
        quantity = quantities[trade]
        drawstyle = "steps-mid" if stepped else "default"
        (curve,) = ax.plot(positions, quantity, drawstyle=drawstyle, zorder=3, **style.line(k))
        ax.fill_between(
            positions,
            quantity,
            step="mid" if stepped else None,
            color=style.tint(style.colour(k), 0.22),
            linewidth=0,
            zorder=1 - quantity.sum() / largest / 2,  # Small areas lie in front of large ones.
        )
        entries.append((curve, style.trade_label(trade)))
    step = np.diff(positions).min() if len(positions) > 1 else 1.0
    ax.set_xlim(positions[0] - step / 2, positions[-1] + step / 2)
    if step % 1 == 0:
        style.whole_ticks(ax.xaxis)
        style.whole_ticks(ax.yaxis)
    _mark_regions(ax, structure.regions, step)
    style.legend(ax, entries)
    return ax


def thresholds(
    result: Explanation | Solution, *, regime: str | None = None, ax: Axes | None = None
) -> Axes:
    """Draw each threshold over the horizon or the cycle, or else over the regimes.

    A line breaks where its threshold does not exist. Thresholds that always coincide share a line.

    Args:
        result: From `explain` or `solve`, for a problem with a horizon, a cycle or regimes.
        regime: The regime whose periods to draw, by default the initial one.
        ax: Where to draw; by default a new figure.
    """
    explanation = _explained(result)
    periods, timeline = explanation.periods, timeline_of(explanation.problem)
    if not timeline.shape:
        raise InputError(
            "result has no horizon, so its thresholds never change. "
            "Draw it with jaxinv.plot.orders, or give the problem a horizon."
        )
    regime, xlabel, title = explanation.at(0, regime).regime, "Regime", ""
    if timeline.period_shape:
        periods = tuple(period for period in periods if period.regime == regime)
        xlabel, title = "Period", "" if regime is None else f"Regime {style.name(regime)}"
    names = dict.fromkeys(name for period in periods for name in period.thresholds)
    if not names:
        raise InputError(
            "result has a policy with no thresholds. Draw its solution with jaxinv.plot.policy_map."
        )
    ax = style.axes(ax, xlabel, "Threshold (units)", title)
    edges = np.arange(len(periods) + 1) - 0.5
    entries: list[style.Entry] = []
    # Thresholds that always coincide share a line, and the legend runs from high to low.
    series: dict[tuple[float, ...], list[str]] = {}
    for name in names:
        levels = (period.thresholds.get(name, np.inf) for period in periods)
        key = tuple(level if np.isfinite(level) else -np.inf for level in levels)
        series.setdefault(key, []).append(style.name(name))
    for k, key in enumerate(sorted(series, reverse=True)):
        stairs = ax.stairs(
            np.where(np.isinf(key), np.nan, key), edges, baseline=None, **style.line(k)
        )
        entries.append((stairs, " = ".join(series[key])))
    ax.set_xlim(edges[0], edges[-1])
    if timeline.period_shape:
        style.whole_ticks(ax.xaxis)
    else:
        style.named_ticks(ax.xaxis, [str(period.regime) for period in periods])
    style.legend(ax, entries)
    return ax


def _explained(result: Explanation | Solution) -> Explanation:
    scalar = "cost" if isinstance(result, Solution) else ""
    style.check_result("result", result, (Explanation, Solution), "explain or jaxinv.solve", scalar)
    return result if isinstance(result, Explanation) else explain(result)


def _title(problem: Problem, structure: PeriodStructure) -> str:
    phase = timeline_of(problem).label(phase_of(problem, structure.period, structure.regime))
    title = f"Optimal orders in {phase}" if phase else "Optimal orders"
    if not structure.slow_regions:
        return title
    fast = style.name(problem.suppliers[int(np.argmin(problem.lead_times))].name)
    salvage = "" if problem.salvage is None else " and salvage"
    return f"{title}, with the regions for {fast}{salvage}"


def _mark_regions(ax: Axes, regions: Sequence[Region], step: float) -> None:
    """Shade every other region, and name each above the curves."""
    left, right = ax.get_xlim()
    points_per_unit = style.size(ax)[0] / (right - left)
    spans = [(max(r.low - step / 2, left), min(r.high - step / 2, right), r) for r in regions]
    spans = [span for span in spans if span[0] < span[1]]
    if not spans:
        return
    style.headroom(ax, 3 * style.LINE_HEIGHT + 4)
    bottom, top = ax.get_ylim()
    for k, (low, high, region) in enumerate(spans):
        shade = "0.93" if k % 2 == 0 else "0.98"
        ax.fill_between([low, high], bottom, top, color=shade, linewidth=0, zorder=0)
        if k:
            ax.vlines(low, bottom, top, color="0.7", linewidth=0.6, zorder=2)
        room = (high - low) * points_per_unit
        if room < 0.7 * style.LINE_HEIGHT:
            continue
        label, extent = style.name(region.label), _extent(region, step).replace("-", "−")
        letters = max(int(room / style.LETTER_WIDTH), 1)
        lines = textwrap.wrap(label, letters, break_long_words=False, break_on_hyphens=False)
        upright = len(lines) <= 2 and all(len(line) <= letters for line in (*lines, extent))
        ax.annotate(
            "\n".join([*lines, extent]) if upright else f"{label}: {extent}",
            ((low + high) / 2, top),
            xytext=(0, -4),
            textcoords="offset points",
            ha="center",
            va="top",
            rotation=0 if upright else 90,
            fontsize="small",
            color=style.INK,
            bbox=None if upright else {"facecolor": shade, "linewidth": 0, "pad": 0},
            zorder=4,
            **style.LITERAL,
        )
    ax.set_ylim(bottom, top)


def _extent(region: Region, step: float) -> str:
    """The positions of a region on the grid, in words."""
    low, last = region.low, region.high - step
    if np.isinf(low):
        return "always" if np.isinf(last) else f"below {number(region.high)}"
    if np.isinf(last):
        return f"from {number(low)}"
    return number(low) if last - low < step / 2 else f"{number(low)} to {number(last)}"
