"""The best lower bound on the cost of a supply chain.

`buyers` relaxes the warehouses, and `priced` the shared terms and the budget. The buyers are then
independent, so the sum of their bounds is a bound. Where they are few, they are also solved one by
one, in `joint` groups, and by `pooling`. All but the calls of `solve` is computed in double
precision, with nothing to compile.
"""

import contextlib
import math
from collections.abc import Callable
from typing import Literal, NamedTuple

import numpy as np

from jaxinv._analysis.bounds.chains.buyers import Buyer, buyers_of, orders_freely
from jaxinv._analysis.bounds.chains.joint import GroupMember, groups_of, joint_bound
from jaxinv._analysis.bounds.chains.pooling import pooled_problems
from jaxinv._analysis.bounds.chains.priced import BuyerBounds, PricedChain, less_rounding
from jaxinv._analysis.bounds.stationary import best_offer
from jaxinv._exact.chains.serial import ROUNDED, ChainSolution, why_unsolvable
from jaxinv._exact.chains.sites import ChainParts, WholeOrder, network_of
from jaxinv._exact.solve import solve
from jaxinv._model.chains.chain import SupplyChain
from jaxinv._model.problem import Problem
from jaxinv._runtime.display import Progress, silent
from jaxinv._runtime.errors import JaxinvError

ChainMethod = Literal["optimum", "balance", "allocation", "separation"]
GroupBounds = list[tuple[list[int], float]]
Bounder = Callable[[Problem, float], tuple[float, float]]
"""From a problem and a memory limit to its best lower bound, and its best without rounding."""

# A solve takes up to seconds, so only this many buyers or pools get one, of at most so many bytes.
_MOST_SOLVES, _MOST_BYTES = 4, 4e7
# Groups are formed among at most so many buyers, and tried with these `SharedPrices.frequency`.
_MOST_GROUPED, _FREQUENCIES = 12, (1.2, 1.6)
# A member's range covers this many times what orders add to the cost of the three dearest.
_RANGE_MARGIN = 1.2
_UNSHARED = WholeOrder(), math.inf


class ChainBound(NamedTuple):
    """A lower bound on a chain's cost.

    Attributes:
        cost: The largest bound.
        method: The "optimum"; the "balance" relaxation of a warehouse; the "allocation" of shared
            costs; or the "separation" of stocks that a warehouse supplies, or that share nothing.
        proven: The largest bound that involves no rounding.
        notes: What, if anything, makes `cost` an approximation.
        solution: The optimum, if it could be found.
    """

    cost: float
    method: ChainMethod
    proven: float
    notes: tuple[str, ...]
    solution: ChainSolution | None = None


def best_of_chain(
    chain: SupplyChain, limit: float, progress: Progress | None, bounder: Bounder
) -> ChainBound:
    """Return the optimum if `solve` finds it, and otherwise the largest lower bound."""
    network, solution, report = network_of(chain), None, progress or silent
    if why_unsolvable(network) is None:
        with contextlib.suppress(JaxinvError):  # It is too large, or its supply too random.
            solution = solve(chain, memory_limit=limit, progress=progress)
    if solution is not None and solution.exact:
        cost = float(solution.bounds[0])
        return ChainBound(cost, "optimum", cost, (), solution)

    def bound(problem: Problem) -> tuple[float, float]:
        if solution is None:
            with contextlib.suppress(JaxinvError):  # The bounds without a solve still hold.
                return bounder(problem, min(limit, _MOST_BYTES))
        return -math.inf, -math.inf

    report("Bounding", 0.0)
    buyers = buyers_of(network, balanced=True)
    cost, proven = _relaxed(network, buyers, bound)
    method = _method(network, buyers)
    # The balance relaxation drops the stores' order terms, and may rest on rounded demand.
    plain = all(orders_freely(site.problem) for site in network.sites if site.depth)
    if method == "balance" and (proven < cost or not plain):
        report("Bounding", 0.5)
        apart, surely = _relaxed(network, buyers_of(network, balanced=False), bound)
        method = "separation" if apart > cost else method
        cost, proven = max(cost, apart), max(proven, surely)
    report("Bounding", 1.0)
    if solution is not None:
        return ChainBound(float(solution.bounds[0]), "optimum", proven, solution.notes, solution)
    return ChainBound(cost, method, proven, (ROUNDED,) * (proven < cost))


def _relaxed(
    network: ChainParts, buyers: list[Buyer], bound: Callable[[Problem], tuple[float, float]]
) -> tuple[float, float]:
    """Return the best bound from these `buyers`, and the best without rounding."""
    priced = PricedChain(network, buyers)
    found, groups = _with_groups(priced, priced.best())
    bounds = np.stack([found.bounds, found.proven])
    # A frontier is exact for a plain buyer, but for its interpolation.
    solved = [k for k, b in enumerate(buyers) if b.position and (b.tree or not b.plain)]
    for k in solved if len(solved) <= _MOST_SOLVES else []:
        problem, constant = buyers[k].problem(found.lines[k])
        cost, proven = (each + constant for each in bound(problem))
        if (tree := buyers[k].tree) is not None and tree.rounding:
            goods = found.proven[k]
            cost, proven = goods + less_rounding(cost - goods, tree.rounding), goods
        bounds[:, k] = np.maximum(bounds[:, k], [cost, proven])
    for group, cost in groups:
        bounds[:, group[0]] += np.maximum(cost - bounds[:, group].sum(axis=1), 0)
    total, pools = bounds.sum(axis=1) - found.refund, 0
    for supplier, order in enumerate(network.orders):
        if found.refund or pools == _MOST_SOLVES or (order, network.budget) == _UNSHARED:
            continue
        users = [k for k, buyer in enumerate(buyers) if supplier in buyer.site.suppliers]
        if any(buyers[k].site.depth for k in users):
            continue
        problems = list(pooled_problems([buyers[k] for k in users], order, network.budget))
        pooled = max((bound(p)[1] + constant for p, constant in problems), default=-math.inf)
        total += np.maximum(pooled - bounds[:, users].sum(axis=1), 0)
        pools += bool(problems)
    return float(total[0]), float(total[1])


def _with_groups(priced: PricedChain, found: BuyerBounds) -> tuple[BuyerBounds, GroupBounds]:
    """Return `found`, or higher fixed costs if they suit the groups better, with the groups."""

    def total(found: BuyerBounds, groups: GroupBounds) -> float:
        return found.total + sum(max(cost - found.bounds[k].sum(), 0) for k, cost in groups)

    best = found, _group_bounds(priced, found)
    for frequency in _FREQUENCIES if best[1] else ():
        tried = priced.evaluate(found.multipliers._replace(frequency=frequency))
        if np.allclose(tried.shares, best[0].shares):
            continue
        if total(tried, groups := _group_bounds(priced, tried)) <= total(*best):
            break
        best = tried, groups
    return best


def _group_bounds(priced: PricedChain, found: BuyerBounds) -> GroupBounds:
    """Return some groups of buyers who share a fixed cost, each with a bound on its whole cost."""
    bounds: GroupBounds = []
    for customers in priced.customers.values() if len(priced.buyers) <= _MOST_GROUPED else ():
        places = np.array([k for k in customers if priced.buyers[k].can_join], int)
        if not found.shares[places].any():
            continue
        buyers = [priced.buyers[k] for k in places]
        positions = [buyer.position for buyer in buyers if buyer.position is not None]
        prices = [best_offer(found.lines[k][0])[0] for k in places]
        goods = np.multiply(prices, [p.mean for p in positions]) + [b.transfers for b in buyers]
        rises = found.bounds[places] - goods - [p.cost.lowest[1] for p in positions]
        rise = _RANGE_MARGIN * np.sort(rises)[-3:].sum()
        members = [
            GroupMember.of(position, buyer.offers[0, 1], buyer.pack, rise)
            for position, buyer in zip(positions, buyers, strict=True)
        ]
        for group in groups_of(members):
            chosen = [member for k in group if (member := members[k]) is not None]
            cost = joint_bound(chosen, found.shares[places[group]].sum()) + goods[group].sum()
            bounds.append((places[group].tolist(), cost))
    return bounds


def _method(network: ChainParts, buyers: list[Buyer]) -> ChainMethod:
    if any(buyer.tree is not None for buyer in buyers):
        return "balance"
    shares = any((order, network.budget) != _UNSHARED for order in network.orders)
    return "allocation" if shares and not any(b.ships_freely for b in buyers) else "separation"
