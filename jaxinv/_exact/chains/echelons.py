"""A stock and all that it supplies, seen as one stock with a convex cost (Clark and Scarf, 1960).

A stock's echelon inventory x is its own inventory plus the positions y of the stocks that it
supplies. Shipping leaves x as it is, so only the stock's own orders and the demand below it move x.
Let G(y) be the cost that a position leads to one lead time later. Then a period costs at least

    C(x) = min { own cost of (x - Σ y) + Σ G(y) },

and the stock's own G(y) is the mean of C(y - demand over its lead time). The minimum may ask a
store to hand stock back, so in general it gives a lower bound. With one store it is attained.
"""

import dataclasses
import math
from collections.abc import Sequence
from typing import ClassVar, NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike

from jaxinv._exact.chains.curves import MOST_POINTS, Curve, Flow, Masses
from jaxinv._model.distributions.tables import DemandTable
from jaxinv._model.parts import Initial, Supplier
from jaxinv._model.problem import Problem
from jaxinv._runtime.arrays import Numeric, namespace

# A sum of rounded demands reaches the solver with at least so many steps to a standard deviation.
_SOLVER_STEPS = 12


@dataclasses.dataclass(frozen=True, eq=False)
class _Side:
    """A curve on one side of its minimum, less that minimum, as a problem's cost function."""

    precedes_demand: ClassVar[bool] = True
    curve: Curve
    sign: int

    def __call__(self, units: Numeric) -> ArrayLike:
        best, least = self.curve.lowest
        return namespace(units).maximum(self.curve(best + self.sign * units) - least, 0)


class Echelon(NamedTuple):
    """Some stocks that backlog their demand, as one.

    Attributes:
        cost: The least cost of a period, against their total after arrivals and before demand.
        flows: Their demands, leaving out those that are always zero.
        rounding: The largest `Masses.rounding` behind `cost`.
    """

    cost: Curve
    flows: tuple[Flow, ...]
    rounding: float = 0.0

    @classmethod
    def of(cls, stock: Problem, points: int = MOST_POINTS, lead_time: int = 0) -> Self:
        """Return one stock by itself, `ahead` by its `lead_time`."""
        holding, shortage = (
            float(np.asarray(c)) for c in (stock.holding_cost, stock.shortage_cost)
        )
        if not (flow := Flow(stock.demand)).mean:
            return cls(Curve.kinked(holding, math.inf), ())  # It cannot ship what it lacks.
        return cls(Curve.kinked(holding, shortage), (flow,)).ahead(lead_time + 1, points)

    @classmethod
    def pooled(cls, parts: Sequence[Self]) -> Self:
        """Return the `parts` as one, if stock may be moved among them at once and for free."""
        flows = tuple(flow for part in parts for flow in part.flows)
        rounding = max(part.rounding for part in parts)
        return cls(Curve.pooled([part.cost for part in parts]), flows, rounding)

    @property
    def mean(self) -> float:
        """The mean demand of a period."""
        return sum(flow.mean for flow in self.flows)

    def ahead(self, periods: int, points: int = MOST_POINTS) -> Self:
        """Return the echelon with its cost against the position so many `periods` earlier."""
        if not (periods and self.flows):
            return self
        demand = Masses.of(self.flows, points)
        rounding = max(self.rounding, demand.rounding)
        return self._replace(cost=self.cost.before(demand.over(periods)), rounding=rounding)

    def weighted(self, weight: float) -> Self:
        """Return the echelon with each unit counted as `weight`, such as its volume."""
        flows = tuple(Flow(flow.demand, flow.weight * weight) for flow in self.flows)
        return self._replace(cost=self.cost.stretched(weight), flows=flows)

    def summed(self) -> Self:
        """Return the echelon with its demands as one, which the solver can take."""
        if len(self.flows) == 1 and self.flows[0].weight == 1:
            return self
        masses = Masses.of(self.flows)
        demand, rounding = DemandTable(masses.values, masses.probabilities), masses.rounding
        if rounding:
            wanted = max(float(demand.deviation()) / _SOLVER_STEPS, masses.step)
            step = 2.0 ** math.floor(math.log2(wanted))
            coarse = demand.on_grid(step, math.ceil(masses.values[-1] / step) + 1)
            demand = DemandTable(step * np.arange(len(coarse)), coarse)
            rounding += 1 / (2 * _SOLVER_STEPS) ** 2
        return self._replace(flows=(Flow(demand),), rounding=max(self.rounding, rounding))

    def problem(self, suppliers: Sequence[Supplier], initial: Initial | None = None) -> Problem:
        """Return the problem of buying for a `summed` echelon from `suppliers`.

        Its inventory and its cost are measured from the lowest point of `cost`, because the solver
        expects the best inventory to be near zero.
        """
        ((demand, _),) = self.flows
        if initial is not None:
            inventory = float(initial.inventory) - self.cost.lowest[0]
            if self.rounding and (deviation := float(demand.deviation())):
                # An odd number would keep the solver's step from dividing the order terms.
                inventory = round(inventory, -math.ceil(math.log10(deviation)))
            initial = Initial(inventory, initial.pipeline)
        return Problem(
            demand=demand,
            suppliers=suppliers,
            holding_cost=_Side(self.cost, 1),
            shortage_cost=_Side(self.cost, -1),
            initial=initial,
        )
