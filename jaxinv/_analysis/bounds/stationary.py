"""The bound by conditioning for a `Problem`, which is first relaxed to stationary terms."""

import collections
from collections.abc import Hashable, Sequence

import jax
import numpy as np
from scipy import optimize, special

from jaxinv._analysis import scope
from jaxinv._analysis.bounds.conditioning import FINE, MEDIUM, Resolution, item_bounds
from jaxinv._analysis.bounds.item_arrays import Column, ItemArrays
from jaxinv._model.delivery import mean_capacity, mean_yield
from jaxinv._model.distributions.base import Demand
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.parts import LeadTime, Supplier
from jaxinv._model.problem import Problem

_MOST_VALUES = 4_096
_RARE, _NEGLIGIBLE = 0.05, 1e-14
# Other demand is merged between these quantiles, which crowd into the tails.
_SHARES = special.ndtr(np.linspace(-5.5, 5.5, 255))


def conditional_bound(problem: Problem, resolution: Resolution = FINE) -> float | None:
    """Return a proven lower bound on the optimal cost, or None where the argument does not hold.

    Terms that vary by period or regime are at their best throughout. Targets are dropped, except
    for a fill rate with lost sales. `windows` keeps service targets with backlog.
    """
    return conditional_bounds([problem], resolution)[0]


def conditional_bounds(
    problems: Sequence[Problem], resolution: Resolution = FINE
) -> list[float | None]:
    """Return the `conditional_bound` of each problem. Those of one shape are bounded together."""
    bounds: list[float | None] = [None] * len(problems)
    alike: dict[tuple[bool, Hashable], dict[int, ItemArrays]] = collections.defaultdict(dict)
    merged: dict[Hashable, tuple[Column, Column]] = {}
    for place, problem in enumerate(problems):
        if scope.obstacles(problem, "conditioning"):
            continue
        service = problem.service if problem.lost_sales else None
        fill_rate = (
            0.0 if service is None or service.fill_rate is None else float(service.fill_rate)
        )
        item = _item(problem, fill_rate, merged)
        if not isinstance(item, ItemArrays):
            bounds[place] = item
        elif fill_rate:
            bounds[place] = _with_fill_rate(item, fill_rate, resolution)
        else:
            form = tuple(part.shape for part in item), item.lead_time.tobytes()
            alike[problem.lost_sales, form][place] = item
    for (lost_sales, _), items in alike.items():
        stacked = ItemArrays(*map(np.concatenate, zip(*items.values(), strict=True)))
        for place, bound in zip(items, item_bounds(stacked, lost_sales, resolution), strict=True):
            bounds[place] = float(bound)
    return bounds


def _item(
    problem: Problem, fill_rate: float, merged: dict[Hashable, tuple[Column, Column]]
) -> ItemArrays | float:
    """Return a problem as one item, or its bound if that is trivial. `merged` keeps demands."""
    holding, shortage = least_of(problem.holding_cost), least_of(problem.shortage_cost)
    suppliers = [supplier for supplier in problem.suppliers if np.any(mean_capacity(supplier))]
    demand = jax.tree.map(lambda leaf: np.asarray(leaf, float), problem.demand)
    mean, deviation = float(demand.expected()), float(demand.deviation())
    if not (mean and (shortage or fill_rate) and suppliers):
        return shortage * mean * problem.lost_sales
    leaves, kind = jax.tree.flatten(demand)
    if (same := (kind, *(leaf.tobytes() for leaf in leaves))) not in merged:
        merged[same] = merged_demand(demand)
    values, weights = merged[same]
    price, fixed_cost, capacity, lead_time = np.array([*map(best_offer, suppliers)]).T[:, None]
    large = float(demand.upper_quantile(_RARE)) or float(demand.upper_quantile(_NEGLIGIBLE))
    slowest = LeadTime.of(suppliers[lead_time.argmax()].lead_time)
    chances = np.bincount(np.subtract(slowest.values, slowest.shortest), slowest.probabilities)
    return ItemArrays(
        mean=np.array([mean]),
        shocks=weights @ values - values[None],
        weights=weights[None],
        overshoot=np.array([mean + deviation**2 / mean]),
        large=np.array([large]),
        capped_mean=np.array([_capped_mean(demand, large)]),
        holding=np.array([holding]),
        shortage=np.array([shortage]),
        unit_cost=price,
        fixed_cost=fixed_cost,
        capacity=capacity,
        lead_time=lead_time.astype(int),
        arrived=chances.cumsum()[None, :-1] / chances.sum(),
    )


def _with_fill_rate(item: ItemArrays, fill_rate: float, resolution: Resolution) -> float:
    """The Lagrangian bound for a fill rate, maximised over the multiplier on lost units."""
    scale = float(item.holding[0] + item.prices.max()) or 1.0

    def bound(power: float, resolution: Resolution) -> float:
        charge = scale * np.expm1(power)
        cost = item_bounds(item._replace(shortage=item.shortage + charge), True, resolution)
        return float((cost - charge * (1 - fill_rate) * item.mean)[0])

    best = optimize.minimize_scalar(
        lambda power: -bound(power, MEDIUM), bounds=(0, 10), options={"xatol": 0.02}
    )
    return max(bound(best.x, resolution), 0.0)


def merged_demand(demand: Demand) -> tuple[Column, Column]:
    """Return values and probabilities: those of `demand`, or else conditional means of it.

    Rounding to a step would spread demand, and so raise the bound past what is proven.
    """
    lattice, top = demand.lattice(), float(demand.upper_quantile(_NEGLIGIBLE))
    if lattice and top < _MOST_VALUES * lattice:
        weights = np.asarray(demand.on_grid(lattice, round(top / lattice) + 1))
        return lattice * np.flatnonzero(weights), weights[weights > 0]
    cuts, place = np.unique(demand.quantile(_SHARES), return_inverse=True)
    capped = np.array([_capped_mean(demand, cut) for cut in cuts])
    moments = (capped[place] - (1 - _SHARES) * cuts[place]).tolist()
    weights = np.diff([0, *_SHARES, 1])
    return np.diff([0, *moments, float(demand.expected())]) / weights, weights


def _capped_mean(demand: Demand, cap: float) -> float:
    """E min(D, cap): the mean of demand after rounding it to the points 0 and `cap`."""
    return float(cap * demand.on_grid(cap, 2)[1]) if cap > 0 else 0.0


def best_offer(supplier: Supplier) -> tuple[float, float, float, int]:
    """A supplier's least price per delivered unit, fixed cost, mean capacity and lead time.

    Each is the most favourable of any period, regime or order size.
    """
    price = least_of(OrderTerms.of(supplier).lowest_price)
    if supplier.pay_on == "ordered":
        price /= float(mean_yield(supplier)) or 1
    capacity, lead_time = np.max(mean_capacity(supplier)), LeadTime.of(supplier.lead_time)
    return price, least_of(supplier.fixed_cost), float(capacity), lead_time.shortest


def least_of(by_phase: object) -> float:
    return float(np.min(np.asarray(by_phase)))
