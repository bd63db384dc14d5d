"""The costs of the order-level policies."""

import jax
import numpy as np
from matplotlib.axes import Axes

from jaxinv._compile import program
from jaxinv._display import number
from jaxinv.order_level import Solution, System, evaluate
from jaxinv.plot import _style

_POINTS = 81


def order_level(solution: Solution, *, ax: Axes | None = None) -> Axes:
    """Each policy's cost against the order level, with its optimum marked.

    Along a curve the split ratio, or the gap between level and suborder level, stays at its best.
    """
    _style.check_result("solution", solution, Solution, "order_level.solve")
    _style.check_single("solution", solution.fast_only.cost)
    ax = _style.axes(ax, "Order level", "Cost per unit of time")
    system, plans = solution.system, solution.plans()
    best = np.array([plan.level for plan in plans.values()])
    margin = max(0.4 * float(system.demand.mean * system.cycle), 0.25 * np.abs(best).max())
    levels = np.linspace(best.min() - margin, best.max() + margin, _POINTS)
    gap = solution.suborder_level.level - np.asarray(solution.suborder_level.suborder_level)
    curves = _curves(system, levels, gap, np.asarray(solution.split_ratio.fast_share))
    entries: list[_style.Entry] = []
    for k, ((name, plan), curve) in enumerate(zip(plans.items(), curves, strict=True)):
        (line,) = ax.plot(levels, curve, **_style.line(k))
        ax.plot(plan.level, plan.cost, "o", color=_style.colour(k), markeredgecolor="white")
        entries.append((line, f"{name.replace('_', ' ')}: {number(plan.cost, 4)}"))
    # The steep ends of the curves would flatten the differences between their minima.
    costs = np.array([plan.cost for plan in plans.values()])
    room = max(np.ptp(costs), 0.5 * float(solution.fast_only.holding + solution.fast_only.shortage))
    ax.set_ylim(costs.min() - 0.15 * room, costs.max() + room)
    _style.legend(ax, entries)
    for line in ax.lines[::2]:
        curve = np.asarray(line.get_ydata())
        line.set_ydata(np.where(curve <= costs.max() + room, curve, np.nan))
    return ax


@program
def _curves(system: System, levels: np.ndarray, gap: jax.Array, share: np.ndarray) -> jax.Array:
    def split(share: jax.Array) -> jax.Array:
        return jax.vmap(lambda z: evaluate(system, z, fast_share=share).cost)(levels)

    fast, slow, ratio = jax.vmap(split)(jax.numpy.array([1, 0, share]))
    suborder = jax.vmap(lambda z: evaluate(system, z, suborder_level=z - gap).cost)(levels)
    return jax.numpy.stack([fast, slow, suborder, ratio])
