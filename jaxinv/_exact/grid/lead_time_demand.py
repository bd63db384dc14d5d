"""Expected end-of-period quantities, seen from the last moment an order can change them."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxinv._exact.grid.states import Grid
from jaxinv._model.problem import Problem, namespace_of, timeline_of
from jaxinv._runtime.arrays import Numeric, aligned, namespace

# Maps (end-of-period inventory, period) to a tuple of quantities of the same shape.
Measure = Callable[[Numeric, ArrayLike], tuple[Numeric, ...]]

# Past this many multiplications a convolution on the host goes through the FFT.
_DIRECT_WORK = 3e7


class Lumped(NamedTuple):
    """A distribution on 0, 1, … steps whose far tail is lumped onto its last point."""

    probabilities: Float[Numeric, "*phases points"]
    excess: Float[Numeric, "*phases"]
    """The part of the mean, in steps, that lumping removed."""


class LeadTimeDemand:
    """Demand on a grid, and what it does to the inventory over the shortest lead time.

    Arrays are NumPy for a concrete problem and JAX for a traced one. They have the leading axes
    of the phases only where they vary by phase.
    """

    def __init__(self, problem: Problem, grid: Grid) -> None:
        self.problem, self.grid, self.timeline = problem, grid, timeline_of(problem)
        self.lead, xp = grid.within or 0, namespace_of(problem)
        probabilities = xp.asarray(problem.demand.on_grid(grid.step, grid.demand_points))
        mean = problem.demand.expected() / grid.step
        excess = mean - xp.multiply(
            *aligned(probabilities, np.arange(grid.demand_points, dtype=float))
        ).sum(-1)
        noise = 64 * np.finfo(probabilities.dtype).eps * mean
        excess, by_phase = xp.where(excess > noise, excess, 0.0), self.timeline.by_phase
        self.demand = own = Lumped(by_phase(probabilities, 1), by_phase(excess))
        # Costs by regime are charged in the last one of the lead time, so then the totals are
        # split by that regime, along one more axis.
        self._split = problem.regimes is not None and self.costs_vary
        # Entry j is the demand of j + 1 periods in a row.
        self.totals = [own]
        if self._split:
            shape = self.timeline.shape
            rows = xp.broadcast_to(own.probabilities, (*shape, grid.demand_points))
            own = Lumped(rows[..., None, :], xp.broadcast_to(own.excess, shape)[..., None])
            same = np.broadcast_to(np.eye(shape[-1]), shape + shape[-1:])
            self.totals = [Lumped(own.probabilities * same[..., None], own.excess * same)]
        for _ in range(self.lead):
            rest = self.totals[-1]
            if rest.probabilities.ndim > 1:
                rest = Lumped(*map(self.timeline.following, rest))
            odds = rest.probabilities.sum(-1) if self._split else 1
            summed = _convolve(rest.probabilities, own.probabilities)
            self.totals.append(Lumped(summed, rest.excess + odds * own.excess))

    @property
    def weight(self) -> Float[Numeric, "*phases"]:
        """What one unit of cost at the end of the lead time counts for in each phase."""
        return self.problem.discount**self.lead * self.timeline.reaches(self.lead).astype(float)

    def after_lead(self, measure: Measure, varies: bool, earlier: int = 0) -> list[Numeric]:
        """Return each quantity's mean at the end of the lead time, for each point of axis 0.

        `varies` says whether `measure` depends on the period. With `earlier=1`, the last period's
        demand is left out.
        """
        total, xp = self._total(self.lead - earlier), namespace_of(self.problem)
        width = total.probabilities.shape[-1]
        inventory = (
            self.grid.first + np.arange(-width, self.grid.shape[0], dtype=float)
        ) * self.grid.step
        period = self.timeline.periods(self.lead)[..., None] if varies else 0
        split = self._split and earlier <= self.lead
        if split and varies:
            period = np.expand_dims(period, -3)
        means = []
        for value in measure(xp.asarray(inventory), period):
            value, excess = aligned(xp.asarray(value, float), total.excess[..., None])
            lumped = excess * (value[..., :1] - value[..., 1:2])
            mean = _convolve(value[..., 1:], total.probabilities, valid=True) + lumped
            means.append(mean.sum(-2) if split else mean)
        return means

    def before_lead(self, measure: Measure, earlier: int = 0) -> Numeric:
        """Return each quantity's discounted total over the periods that no order reaches."""
        initial, discount = self.problem.initial, self.problem.discount
        xp = namespace_of(self.problem)
        result = xp.zeros(len(measure(xp.zeros(1), 0)))
        for period in range(int(min(self.lead, self.timeline.length))):
            probabilities, excess = self._total(period - earlier)
            if probabilities.ndim > 1:
                probabilities, excess = (self.timeline.at(a, 0) for a in (probabilities, excess))
            supply = initial.inventory + initial.pipeline[: period + 1].sum()
            # One row, or one for each regime that the period may be in.
            probabilities, excess = xp.atleast_2d(probabilities), xp.reshape(excess, (1, -1))
            rows, points = probabilities.shape
            inventory = xp.tile(supply - np.arange(points + 1) * self.grid.step, (rows, 1))
            phase = self.timeline.phase(period, np.arange(rows)[:, None])
            values = xp.stack([xp.asarray(v, float) for v in measure(inventory, phase)])
            lumped = excess * (values[..., -1] - values[..., -2])
            means = (values[..., :-1] * probabilities[None]).sum(-1) + lumped
            result = result + discount**period * means.sum(1)
        return result

    def costs(self, inventory: Numeric, period: ArrayLike) -> tuple[Numeric, ...]:
        """The `Measure` of holding and shortage cost."""
        xp = namespace_of(self.problem)
        left, short = xp.maximum(inventory, 0.0), xp.maximum(-inventory, 0.0)
        return tuple(self.problem.period_costs(left, short, period))

    @property
    def costs_vary(self) -> bool:
        """Whether holding or shortage cost depends on the period."""
        costs = self.problem.holding_cost, self.problem.shortage_cost
        return any(not callable(cost) and np.ndim(cost) > 0 for cost in costs)

    def _total(self, ahead: int) -> Lumped:
        return self.totals[ahead] if ahead >= 0 else Lumped(np.ones(1), np.zeros(()))


def _convolve(a: Numeric, b: Numeric, valid: bool = False) -> Numeric:
    """Convolve along the last axis; `valid` keeps only the entries where all of `b` meets `a`."""
    xp = namespace((a, b))
    mode, signature = "valid" if valid else "full", "(n),(m)->(k)"
    if xp is not np:
        return xp.vectorize(
            lambda a, b: xp.convolve(a, b, mode, precision="highest"), signature=signature
        )(*aligned(a, b))
    if a.ndim == b.ndim == 1 and a.size * b.size <= _DIRECT_WORK:
        return np.convolve(a, b, mode)  # type: ignore[call-overload]
    n, m = a.shape[-1], b.shape[-1]
    length = 1 << (n + m - 2).bit_length()
    full = np.fft.irfft(np.fft.rfft(a, length) * np.fft.rfft(b, length), length)
    return full[..., m - 1 : n] if valid else np.maximum(full[..., : n + m - 1], 0.0)
