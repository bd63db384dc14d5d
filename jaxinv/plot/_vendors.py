"""Orders with unreliable vendors, against the starting inventory."""

import numpy as np
from matplotlib.axes import Axes

from jaxinv.plot import _style
from jaxinv.vendors import Plan, solve

_POINTS = 33
_MOST_NAMED = 7


def vendors(plan: Plan, *, ax: Axes | None = None) -> Axes:
    """Draw each supplier's order against the starting inventory, and mark its critical level.

    Args:
        plan: From `jaxinv.vendors.solve`. If it is for a single inventory, the problem is solved
            again from there to where ordering stops.
        ax: Where to draw.
    """
    _style.check_result("plan", plan, Plan, "vendors.solve")
    _style.check_single("plan", plan.exhaustive)
    _style.check_axes(ax)
    levels = np.asarray(plan.critical_levels)
    stocks, orders = _curves(plan, levels[np.isfinite(levels)])
    ax = _style.axes(ax, "Starting inventory", "Order with each vendor")
    named = np.argsort(-orders.max(axis=0), kind="stable")[:_MOST_NAMED]
    entries: list[_style.Entry] = []
    for k, supplier in enumerate(plan.problem.suppliers):
        style = (
            _style.line(len(entries)) if k in named else {"color": _style.GREY, "linewidth": 0.5}
        )
        (line,) = ax.plot(stocks, orders[:, k], **style)
        if k in named:
            copies = f" (of {supplier.count})" * (supplier.count > 1)
            entries.append((line, _style.name(supplier.name) + copies))
        if stocks[0] <= levels[k] <= stocks[-1]:
            ax.plot(levels[k], 0, "o", color=style["color"], clip_on=False, zorder=3)
    if ((stocks[0] <= levels) & (levels <= stocks[-1])).any():
        entries.append((ax.plot([], [], "o", color=_style.INK)[0], "critical level"))
    ax.set_ylim(bottom=0)
    _style.legend(ax, entries)
    return ax


def _curves(plan: Plan, levels: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Ascending inventories, and the orders at each."""
    stocks, orders = np.ravel(plan.inventory), np.asarray(plan.orders)
    if stocks.size > 1:
        return np.sort(stocks), orders.reshape(stocks.size, -1)[np.argsort(stocks)]
    demand = plan.problem.demand
    top = levels.max() if levels.size else np.max(demand.expected() + 2 * demand.deviation())
    low, high = min(stocks[0], top, 0), max(stocks[0], top)
    stocks = np.linspace(low, high + 0.1 * (high - low or 1), _POINTS)
    stocks = np.union1d(stocks, levels[levels > low])
    # One at a time, which reuses the program that made the plan.
    plans = (solve(plan.problem, inventory=x, shared_yield=plan.shared_yield) for x in stocks)
    return stocks, np.stack([np.asarray(each.orders) for each in plans])
