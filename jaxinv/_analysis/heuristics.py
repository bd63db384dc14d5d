"""Which policy classes suit a problem."""

import numpy as np

from jaxinv import policies
from jaxinv._model.problem import Problem


def has_fixed_cost(problem: Problem) -> bool:
    """Whether any order or sale bears a fixed cost, so that batching may pay."""
    return any(np.any(trade.fixed_cost) for trade in problem.trades)


def suitable(problem: Problem) -> list[type]:
    """Return the classes worth trying on `problem`, simplest first."""
    batching = has_fixed_cost(problem)
    found: list[type]
    if len(problem.suppliers) == 1:
        found = [policies.BaseStock, *[policies.SS] * batching]
        return found + [policies.ConstantOrder, policies.CappedBaseStock] * problem.lost_sales
    found = [policies.SingleIndex, *[policies.SingleIndexSS] * batching, policies.TailoredBaseSurge]
    # Lead times a period apart leave only one index, so these would repeat the single index.
    if max(problem.lead_times) - min(problem.lead_times) > 1:
        found += [policies.DualIndex, policies.VectorBaseStock, policies.WeightedDualIndex]
    return [*found, policies.CappedDualIndex]


def most_promising(problem: Problem) -> type:
    """Return the class to try if there is time for only one."""
    if len(problem.suppliers) > 1:
        return policies.SingleIndexSS if has_fixed_cost(problem) else policies.CappedDualIndex
    if has_fixed_cost(problem):
        return policies.SS
    return policies.CappedBaseStock if problem.lost_sales else policies.BaseStock
