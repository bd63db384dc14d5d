"""The edges of a grid, and the states whose orders they may set in place of the costs."""

import functools
import math
import operator
from collections.abc import Iterable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Bool, Float, Real

from jaxinv._exact.grid.states import Grid, supplier_axes
from jaxinv._model.delivery import dependable
from jaxinv._model.problem import Problem, targets_of, terms_of, timeline_of, traces
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.memo import remembered

# Which edge constrains a state's decision, or 0 for none. The end of axis a is HIGH + a.
LOW, HIGH = 1, 2
# A grid that is still too small after so many attempts is given up.
MOST_ATTEMPTS = 24


def binding_edges(errors: ArrayLike, allowed: ArrayLike) -> list[int]:
    """Return the codes of the edges that have to move for `errors` to total at most `allowed`."""
    each, total = np.asarray(errors), np.asarray(allowed).item()
    return [] if each.sum() <= total else np.flatnonzero(each > total / len(each)).tolist()


@remembered
def order_ceiling(problem: Problem, step: float) -> float:
    """Return the steps that no optimal order exceeds, where theory gives a number; else infinity.

    With lost sales it is the newsvendor's quantity: a unit more would more likely
    be left over than sold, and could as well be ordered a period later.
    """
    if not problem.lost_sales or targets_of(problem) or traces(problem):
        return math.inf
    terms, costs = terms_of(problem), (problem.holding_cost, problem.shortage_cost)
    if len(terms) > 1 or not dependable(problem).all():
        return math.inf
    if timeline_of(problem).shape or any(map(callable, costs)):
        return math.inf
    holding, shortage = np.asarray(costs, float)
    if terms[0].rewards_batching or np.isfinite(terms[0].capacity) or not holding:
        return math.inf
    return float(np.ceil(problem.demand.upper_quantile(holding / (holding + shortage)) / step))


class Box(NamedTuple):
    """What decides whether a state or an order is at the limits of a grid.

    Attributes:
        axes: For each supplier, as in `Layout.axes`.
        sure: Whether every order is delivered in full, on a known date.
        cuts_backlog: Whether there are states below the lowest point of axis 0.
    """

    shape: tuple[int, ...]
    axes: tuple[int | None, ...]
    sure: bool
    cuts_backlog: bool

    @classmethod
    def of(cls, grid: Grid, lead_times: tuple[int, ...]) -> "Box":
        """Return the box of `grid`, for suppliers with these lead times."""
        axes, cuts_backlog = supplier_axes(lead_times, grid.within), grid.within is not None
        return cls(grid.shape, axes, not grid.order_points, cuts_backlog or bool(grid.first))

    def successor(self, index: Real[Numeric, "axes *states"], orders: Numeric) -> list[Numeric]:
        """Return the index on each axis after `orders` and the arrivals, before demand."""
        following = [*index[1:], 0 * index[0]]
        following[0] = following[0] + index[0] - sum(orders[len(self.axes) :])
        for k, axis in enumerate(self.axes):
            following[axis or 0] = following[axis or 0] + orders[k]
        return following

    def doubts(
        self,
        capacities: Float[Numeric, "orders *#states"],
        index: Real[Numeric, "axes *states"],
        orders: Float[Numeric, "orders *states"],
    ) -> dict[int, Bool[Numeric, "*states"]]:
        """Return, by edge code, where a wider grid might give other orders. All is in steps.

        `index` may lie outside the grid, and `orders` are then those of the nearest state inside.
        """
        axes, suppliers = self.axes, range(len(self.axes))
        placed = [order > 0 for order in orders]
        free = [order + 0.999 < most for order, most in zip(orders, capacities, strict=True)]
        inside = [at.clip(0, size - 1) for at, size in zip(index, self.shape, strict=True)]
        reached = self.successor(inside, orders)
        buys = _any(placed[k] for k in suppliers)

        # Below the grid a prompt order makes up the difference, unless an idle rival would step in.
        prompt = [k for k in suppliers if axes[k] is None]
        refills = _any(placed[k] & (capacities[k] == np.inf) for k in prompt)
        refills &= ~_any(free[k] & ~placed[k] for k in prompt) & self.sure
        found = {LOW: (index[0] < 0) & ~refills & _any(free[k] for k in suppliers)}
        # Above it, more stock is no reason to buy, but may be one to sell.
        may_sell = _any(capacities[k] > 0 for k in range(len(axes), len(orders)))
        sells = _any(placed[len(axes) :])
        for axis, size in enumerate(self.shape):
            unsure = buys | (may_sell if axis else may_sell & ~sells)
            ordering = (
                _any(placed[k] & free[k] for k in suppliers if axes[k] == axis) if axis else buys
            )
            found[HIGH + axis] = (index[axis] >= size) & unsure | ordering & (
                reached[axis] >= size - 1
            )
        if len(orders) > len(axes) and self.cuts_backlog:
            found[LOW] |= sells & free[-1] & (orders[-1] >= inside[0])
        return found


def _any(conditions: Iterable[Bool[Numeric, "..."]]) -> Bool[Numeric, "..."]:
    return functools.reduce(operator.or_, conditions, np.array(False))
