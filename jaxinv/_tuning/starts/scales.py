"""The sizes that a problem suggests, from normal approximations. They only start the search."""

import jax
import numpy as np
import scipy.special

from jaxinv._exact.grid.step import exact_step
from jaxinv._model.delivery import delayed, supply_noise
from jaxinv._model.order_terms import OrderTerms, economic_order_quantity
from jaxinv._model.parts import LeadTime, Supplier
from jaxinv._model.problem import Problem, rewards_batching, timeline_of


class SearchScales:
    """Typical quantities of a concrete problem. Arrays have one entry per phase, or one in all."""

    def __init__(self, problem: Problem) -> None:
        self.problem, self.timeline = problem, timeline_of(problem)
        self.means = np.atleast_1d(problem.demand.expected())
        self.deviations = np.atleast_1d(problem.demand.deviation())
        self.mean = self.timeline.mean(self.means) if problem.regimes else float(self.means.mean())
        # Stock has to absorb errors in supply as it does those in demand.
        if noise := max(supply_noise(supplier, self.mean) for supplier in problem.suppliers):
            self.deviations = np.hypot(self.deviations, noise)
        self.deviation = float(np.sqrt(np.mean(self.deviations**2))) or self.mean / 10 or 1.0
        size = self.deviation
        holding, shortage = problem.period_costs(size, size, self.timeline.periods())
        holding, shortage = float(np.mean(holding)) / size, float(np.mean(shortage)) / size
        self.holding = max(holding, 1e-6 * shortage) or 1.0
        self.shortage = max(shortage, 1e-3 * self.holding)

    def spread(self, lead_time: int) -> float:
        """Return the standard deviation of the demand that an order has to cover."""
        return self.deviation * float(np.sqrt(lead_time + 1))

    def cycle(self, supplier: Supplier) -> int:
        """Return the periods between orders, by the economic order quantity."""
        terms = typical_terms(supplier)
        if terms.plain:
            periods = economic_order_quantity(terms.fixed_cost, 1, self._rate * (self.mean or 1))
        else:
            periods = np.asarray(self.batches(supplier)[0] / (self.mean or 1))
        return int(np.clip(round(float(periods)), 1, self.timeline.span(10_000)))

    def batches(self, supplier: Supplier) -> np.ndarray:
        """Return the order sizes that the terms favour, from the cheapest for steady demand."""
        terms, mean = typical_terms(supplier), self.mean or 1
        bases = [0, *(tier.base for tier in terms.tiers), terms.container_cost or 0]
        fees = np.asarray(terms.fixed_cost) + np.array(bases)
        wishes = [*np.maximum(economic_order_quantity(fees, mean, self._rate), mean), *terms.lots]
        if (size := terms.container_size) is not None:
            wishes.append(np.ceil(wishes[0] / size) * size)
        orders = np.unique(terms.allowed(np.maximum(wishes, terms.least)))
        return orders[np.argsort(terms.steady_cost(np.maximum(orders, 1e-300), mean, self._rate))]

    @property
    def _rate(self) -> float:
        """The holding cost h b / (h + b) of the economic order quantity with backlog."""
        return self.holding * self.shortage / (self.holding + self.shortage)

    @property
    def excursion(self) -> float:
        """The mean length of a stay in a regime, leaving out the one that lasts longest."""
        leaving = np.sort(1 - np.diag(self.timeline.transitions))
        return 1 / max(leaving[1], 1e-9) if len(leaving) > 1 else 0.0

    def demand(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return the mean and variance of demand from `start` to `stop` periods ahead, by phase."""
        if len(self.means) > 1 and (self.problem.regimes or self.problem.cycle):
            return self._chained_demand(start, stop)

        def total(values: np.ndarray) -> np.ndarray:
            if len(values) == 1:
                return values * (stop - start)
            sums, now = np.append(0, np.cumsum(values)), np.arange(len(values))
            return sums.take(now + stop, mode="clip") - sums.take(now + start, mode="clip")

        return total(self.means), total(self.deviations**2)

    def _chained_demand(self, start: int, stop: int) -> tuple[np.ndarray, np.ndarray]:
        """Return `demand` by backward recursion, which counts the correlation from regimes."""
        goes_on, first = self.timeline.reaches(1).ravel(), np.zeros(len(self.means))
        second = first
        for ahead in reversed(range(stop)):
            later = (self.timeline.following(self.timeline.by_phase(x)) for x in (first, second))
            first, second = (goes_on * x.ravel() for x in later)
            if ahead >= start:
                second = second + self.deviations**2 + self.means * (self.means + 2 * first)
                first = first + self.means
        return first, np.maximum(second - first**2, 0)

    def lead(self, supplier: int) -> int:
        """Return a supplier's usual lead time."""
        return round(LeadTime.of(self.problem.suppliers[supplier].lead_time).mean)

    def level(self, lead_time: int | LeadTime, cycle: int = 1) -> np.ndarray:
        """Return the newsvendor level for an order that takes `lead_time` and lasts `cycle`."""
        ages, lead = (
            np.unique(np.linspace(1, cycle, 16).round().astype(int)),
            LeadTime.of(lead_time),
        )
        usual = round(lead.mean)
        mean, variance = np.stack([self.demand(0, usual + age) for age in ages], axis=1)
        # Each earlier order is still open or not, independently of the others.
        arrived = np.cumsum(np.bincount(lead.values, lead.probabilities))
        mean = mean + (lead.mean - usual) * self.mean
        variance = variance + cycle * self.mean**2 * abs(arrived @ (1 - arrived))
        std = np.sqrt(variance) + 1e-9 * self.deviation
        target = self.shortage / (self.shortage + self.holding)
        low, high = (mean - 6 * std).min(axis=0), (mean + 6 * std).max(axis=0)
        for _ in range(30):
            middle = (low + high) / 2
            enough = scipy.special.ndtr((middle - mean) / std).mean(axis=0) >= target
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return high


def typical_terms(supplier: Supplier) -> OrderTerms:
    """Return a supplier's terms without what varies: the mean of each, and the largest capacity."""
    terms = OrderTerms.of(supplier)
    return jax.tree.map(np.mean, terms)._replace(capacity=np.max(terms.capacity))


def has_fixed_costs(problem: Problem) -> bool:
    """Return whether some cost jumps with a quantity."""
    end = problem.terminal
    return rewards_batching(problem) or bool(end.leftover_fixed_cost or end.backlog_fixed_cost)


def position_lattice(problem: Problem) -> float:
    """Return the step of which positions are multiples, or 0 if random deliveries leave none."""
    if delayed(problem) or any(s.random_yield is not None for s in problem.suppliers):
        return 0.0
    return (problem.step or step) if (step := exact_step(problem)) else 0.0
