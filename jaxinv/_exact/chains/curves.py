"""Convex costs of a stock's position, and demand on a lattice. All of it is float64 NumPy."""

import functools
import math
from collections.abc import Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxinv._exact.grid.tables import convolve
from jaxinv._model.distributions.base import Demand
from jaxinv._runtime.arrays import Numeric, common_divisor, namespace, running_sums, tail_sums

MOST_POINTS = 2**16
_TAIL = 1e-12
# Continuous demand gets this many steps to a standard deviation. A sum spans about so many of them.
_STEPS, _DEVIATIONS = 20, 16


class Flow(NamedTuple):
    """One stock's demand, of which each unit counts as `weight`."""

    demand: Demand
    weight: float = 1.0

    @property
    def mean(self) -> float:
        return self.weight * float(self.demand.expected())

    @property
    def deviation(self) -> float:
        return self.weight * float(self.demand.deviation())


class Masses(NamedTuple):
    """The probabilities of `first`, `first + 1`, … steps.

    Attributes:
        rounding: The share by which rounding to the step may have raised the variance; 0 if
            nothing was rounded.
    """

    step: float
    first: int
    probabilities: Float[np.ndarray, " points"]
    rounding: float

    @classmethod
    def of(cls, flows: Sequence[Flow], points: int = MOST_POINTS, pack: float = 0.0) -> Self:
        """Return the sum of independent demands, in about `points` steps at most.

        If the step loses nothing, it divides `pack` too.
        """
        tops = [flow.weight * float(flow.demand.upper_quantile(_TAIL)) for flow in flows]
        deviations = np.array([flow.deviation for flow in flows])
        variance = float(deviations @ deviations)
        finest = max(*tops, _DEVIATIONS * math.sqrt(variance)) / points
        lattices = [
            flow.weight * (flow.demand.lattice() or math.nan) if flow.deviation else flow.mean
            for flow in flows
        ]
        step = 0.0 if np.isnan(lattices).any() else common_divisor([*lattices, pack])
        rounding = 0.0
        if step < finest:
            step = max(math.sqrt(variance / len(flows)) / _STEPS, finest)
            rounding = len(flows) * step**2 / 4 / max(variance, _TAIL * step**2)
        parts = (
            cls(step, 0, np.asarray(masses, float), rounding).trimmed()
            for flow, top in zip(flows, tops, strict=True)
            for masses in [flow.demand.on_grid(step / flow.weight, math.ceil(top / step) + 2)]
        )
        return functools.reduce(cls.plus, parts)

    @property
    def values(self) -> Float[np.ndarray, " points"]:
        return self.step * (self.first + np.arange(len(self.probabilities)))

    def plus(self, other: Self) -> Self:
        """Return the sum with independent demand on the same step."""
        total = np.asarray(convolve(self.probabilities, other.probabilities))
        return self._replace(first=self.first + other.first, probabilities=total).trimmed()

    def over(self, periods: int) -> Self:
        """Return the demand of so many periods."""
        if periods < 2:
            return self if periods else self._replace(first=0, probabilities=np.ones(1))
        half = self.over(periods // 2)
        return half.plus(half).plus(self.over(periods % 2))

    def trimmed(self) -> Self:
        """Return the masses without their negligible tails."""
        masses = self.probabilities
        (kept,) = np.nonzero(np.minimum(running_sums(masses), tail_sums(masses)) > _TAIL / 10)
        masses = masses[kept[0] : kept[-1] + 1]
        return self._replace(first=self.first + int(kept[0]), probabilities=masses / masses.sum())


class Curve(NamedTuple):
    """A convex function through some points. Beyond them it has the slopes `left` and `right`."""

    knots: Float[np.ndarray, " knots"]
    values: Float[np.ndarray, " knots"]
    left: float
    right: float

    @classmethod
    def kinked(cls, holding: float, shortage: float) -> Self:
        """Return the cost of the inventory at the end of a period."""
        return cls(np.zeros(1), np.zeros(1), -shortage, holding)

    @classmethod
    def pooled(cls, curves: Sequence[Self]) -> Self:
        """Return the least total of the `curves`, against the sum of their arguments.

        Each further unit goes where the slope is lowest, so the segments are sorted by slope.
        """
        widths = np.concatenate([np.diff(curve.knots) for curve in curves])
        rises = np.concatenate([np.diff(curve.values) for curve in curves])
        order = np.argsort(slopes := rises / widths, kind="stable")
        knots = running_sums(np.append(sum(curve.knots[0] for curve in curves), widths[order]))
        values = running_sums(np.append(sum(curve.values[0] for curve in curves), rises[order]))
        left, right = max(curve.left for curve in curves), min(curve.right for curve in curves)
        first = np.searchsorted(slopes[order], left, "right")
        kept = slice(first, max(np.searchsorted(slopes[order], right), first) + 1)
        return cls(np.asarray(knots[kept]), np.asarray(values[kept]), left, right)

    def __call__(self, position: ArrayLike) -> Numeric:
        xp = namespace(position)
        below, above = xp.subtract(position, self.knots[0]), xp.subtract(position, self.knots[-1])
        beyond = self.left * xp.minimum(below, 0) + self.right * xp.maximum(above, 0)
        return xp.interp(position, self.knots, self.values) + beyond

    def before(self, demand: Masses) -> Self:
        """Return the expected cost, against the position from which `demand` is yet to be taken."""
        step, spread = demand.step, len(demand.probabilities) - 1
        low, high = math.floor(self.knots[0] / step + 1e-6), math.ceil(self.knots[-1] / step - 1e-6)
        after = self(step * np.arange(low - spread, high + spread + 1))
        values = np.asarray(convolve(after, demand.probabilities, valid=True))
        knots = step * (low + demand.first + np.arange(len(values)))
        return self._replace(knots=knots, values=values)

    def tilted(self, slope: float) -> Self:
        """Return the curve plus `slope` times its argument."""
        values = self.values + slope * self.knots
        return type(self)(self.knots, values, self.left + slope, self.right + slope)

    def stretched(self, weight: float) -> Self:
        """Return the curve against `weight` times its argument."""
        return type(self)(weight * self.knots, self.values, self.left / weight, self.right / weight)

    @property
    def lowest(self) -> tuple[float, float]:
        """The first knot with the least value, and that value."""
        least = self.values.min()
        place = np.argmax(self.values <= least + _TAIL * abs(least))
        return float(self.knots[place]), float(least)
