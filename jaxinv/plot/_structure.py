"""Pictures of an explanation: the orders in each region, and the thresholds over time."""

import textwrap
from collections.abc import Sequence

import numpy as np
from matplotlib.axes import Axes

import jaxinv
from jaxinv._analysis.explanation import Explanation, Region
from jaxinv._display import number
from jaxinv._errors import InputError
from jaxinv._exact.solution import Solution
from jaxinv.plot import _style as style
from jaxinv.plot._solution import POSITION, trade_label, trade_names


def orders(result: Explanation | Solution, *, period: int = 0, ax: Axes | None = None) -> Axes:
    """Draw the optimal orders against the inventory position, with the regions marked.

    Args:
        result: From `explain` or `solve`, for a problem whose state is the position alone.
        period: The period to draw, if there is a horizon.
        ax: Where to draw; by default a new figure.
    """
    explanation = _explained(result)
    problem = explanation.problem
    structure = explanation.periods[style.index("period", period, len(explanation.periods))]
    positions, quantities = structure.positions, structure.orders
    if positions is None or quantities is None:
        raise InputError(
            "result has a policy that depends on the pipeline as well as the position. "
            "Draw its solution with jaxinv.plot.policy_map."
        )
    title = "Optimal orders" + ("" if problem.horizon is None else f" in period {structure.period}")
    xlabel = "Stock on hand (units)" if problem.lost_sales else POSITION
    ax = style.axes(ax, xlabel, "Quantity (units)", title)
    entries: list[style.Entry] = []
    for k, trade in enumerate(trade_names(problem)):
        (curve,) = ax.step(positions, quantities[trade], where="mid", zorder=3, **style.line(k))
        ax.fill_between(
            positions, quantities[trade], step="mid", color=style.colour(k), alpha=0.15, linewidth=0
        )
        entries.append((curve, trade_label(trade)))
    step = np.diff(positions).min() if len(positions) > 1 else 1.0
    ax.set_xlim(positions[0] - step / 2, positions[-1] + step / 2)
    if step % 1 == 0:
        style.whole_ticks(ax.xaxis)
        style.whole_ticks(ax.yaxis)
    _mark_regions(ax, structure.regions, step)
    style.legend(ax, entries)
    return ax


def thresholds(result: Explanation | Solution, *, ax: Axes | None = None) -> Axes:
    """Draw each threshold over the horizon. A line breaks where its threshold does not exist.

    Args:
        result: From `explain` or `solve`, for a problem with a horizon.
        ax: Where to draw; by default a new figure.
    """
    explanation = _explained(result)
    periods = explanation.periods
    if explanation.problem.horizon is None:
        raise InputError(
            "result has no horizon, so its thresholds never change. "
            "Draw it with jaxinv.plot.orders, or give the problem a horizon."
        )
    names = dict.fromkeys(name for period in periods for name in period.thresholds)
    if not names:
        raise InputError(
            "result has a policy with no thresholds. Draw its solution with jaxinv.plot.policy_map."
        )
    ax = style.axes(ax, "Period", "Threshold (units)")
    edges = np.arange(len(periods) + 1) - 0.5
    entries: list[style.Entry] = []
    for k, name in enumerate(names):
        levels = np.array([period.thresholds.get(name, np.nan) for period in periods])
        levels = np.where(np.isfinite(levels), levels, np.nan)
        entries.append((ax.stairs(levels, edges, baseline=None, **style.line(k)), style.name(name)))
    ax.set_xlim(edges[0], edges[-1])
    style.whole_ticks(ax.xaxis)
    style.legend(ax, entries)
    return ax


def _explained(result: Explanation | Solution) -> Explanation:
    style.check_result("result", result, (Explanation, Solution), "explain or jaxinv.solve")
    if isinstance(result, Explanation):
        return result
    style.check_single("result", result.cost)
    return jaxinv.explain(result)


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
            ax.vlines(low, bottom, top, color="0.7", linewidth=0.6, zorder=1)
        room = (high - low) * points_per_unit
        if room < 0.7 * style.LINE_HEIGHT:
            continue
        label, extent = style.name(region.label), _extent(region, step)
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
