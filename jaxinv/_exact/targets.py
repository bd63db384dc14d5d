"""Meet service and share targets by Lagrangian relaxation, with cutting planes (Kelley, 1960).

A price for each target, its Lagrange multiplier, turns the problem into one without targets. That
problem's optimum is a lower bound. Its policy, evaluated exactly, has a cost that is linear in the
prices, and so bounds the optimum at all other prices from above. The next prices to try are those
at which the lowest of these planes is highest.

At the best prices several policies are optimal, and so is any blend that follows one of them in
some states and another in the rest. A blend costs the lower bound plus the prices times its slack.
So choosing the states well leaves a small gap, and the policy is deterministic.
"""

import collections
import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeAlias

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Integer

from jaxinv._exact.evaluation.evaluate import evaluate
from jaxinv._exact.evaluation.tabulation import tabulate_orders
from jaxinv._exact.grid import step as steps
from jaxinv._exact.grid.tables import LeadTimeDemand, Tables
from jaxinv._exact.solvers.solution import Solution
from jaxinv._exact.solvers.table_policy import TablePolicy
from jaxinv._model.parts import Supplier
from jaxinv._model.performance import Performance, forgiven, unavoidable_cost
from jaxinv._model.problem import Problem, targets_of, terms_of
from jaxinv._model.schema import fields_of
from jaxinv._model.targets import (
    Bracket,
    ByTarget,
    Targets,
    best_prices,
    repriced,
    service_odds,
    without_targets,
)
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.display import Progress
from jaxinv._runtime.errors import ConvergenceError, InputError, JaxinvError

# Free backlog would never be bought. This share of a price, per period, has it bought in the end.
_IN_THE_END = 2e-9
# A pair of policies gets evaluations of about this many states in all.
_WORK, _FEWEST_EVALUATIONS, _MOST_EVALUATIONS = 1e7, 12, 64
# While a target may be missed, that costs so many times its price.
_PENALTY = 2.0
Merit: TypeAlias = Callable[[Performance], tuple[float, float]]
"""How far a policy is from acceptable, then its cost. Less is better."""
Solver: TypeAlias = Callable[[Problem, Solution | None], Solution]
"""Solves a plain problem, from an earlier solution and on a grid that holds that one's."""

_ROUNDS_PER_TARGET, _MOST_TIGHTENINGS, _SHORTAGE_ROUNDS = 30, 8, 10
# A price moves by at most this factor in a round, and stays below so many times the usual one.
_GROWTH, _DEAREST = 4.0, 1e6
# A policy that comes this close to the lower bound, as a share of what it can change, is kept.
_CLOSE = 1e-4
# Prices keep serving nobody dearer than a known policy by this share, or no grid would do.
_STARVING_MARGIN = 0.02


class Charges(NamedTuple):
    """The prices of service that no shortage cost can express."""

    unmet: float
    """For a unit that is backlogged, once."""
    stockout: float
    """For a period that ends short."""
    borderline: float
    """The chance that a period that ends on zero stands for one that ends short."""


class Priced(Problem):
    """A problem with `Charges`. It keeps its `service`, which tells the grid's sizing the scale."""

    charges: Charges

    def __init__(self, problem: Problem, charges: Charges) -> None:
        vars(self).update(fields_of(problem), charges=charges)

    def replace(self, **changes: object) -> Self:
        plain = object.__new__(Problem)
        vars(plain).update({f.name: getattr(self, f.name) for f in dataclasses.fields(Problem)})
        return type(self)(plain.replace(**changes), self.charges)

    def period_costs(self, left: Any, short: Any, period: ArrayLike = 0) -> tuple[Any, Any]:
        """All of the backlog is charged as unmet here; `refunded` takes off the older part."""
        holding, shortage = Problem.period_costs(self, left, short, period)
        unmet, stockout, borderline = self.charges
        ends_short = (short > 0) + borderline * ((short == 0) & (left == 0))
        return holding, shortage + unmet * short + stockout * ends_short


def refunded(lead_demand: LeadTimeDemand, tables: Tables) -> Tables:
    """Return `tables` without the charge on backlog that was already unmet in an earlier period."""
    problem = lead_demand.problem
    if not isinstance(problem, Priced) or not problem.charges.unmet:
        return tables

    def backlog(inventory: Numeric, _: ArrayLike) -> tuple[Numeric, ...]:
        return (np.maximum(-inventory, 0.0),)

    (older,) = lead_demand.after_lead(backlog, False, earlier=1)
    cost = tables.stage.inventory_cost - problem.charges.unmet * older
    return tables._replace(stage=tables.stage._replace(inventory_cost=cost))


def priced(
    targets: Targets, prices: ByTarget, step: float, shortage: float = 0.0
) -> tuple[Priced, float]:
    """Return the problem at these `prices`, and by how much its cost exceeds the Lagrangian.

    The Lagrangian is the cost less prices times slack. Any `shortage` is added to the shortage
    cost, after which the optimum is no longer a bound.
    """
    problem, kind = targets.problem, targets.of_kind
    unmet, stockout = (float(kind(name, prices).sum()) for name in ("fill_rate", "in_stock"))
    shares, rewards = kind("minimum_share", prices), kind("minimum_frequency", prices)
    # A unit of demand is bought or lost, so a levy on both is a constant. It keeps prices above 0.
    discounts = shares @ targets.owned
    levy = float(discounts.max() - shares @ targets.least)
    allowed = np.where(targets.service, prices, 0) @ (targets.scale * (1 - targets.least))
    offset = levy * targets.mean + allowed - rewards @ targets.least

    if problem.lost_sales:
        shortage, unmet = shortage + unmet + levy, 0.0
    elif problem.service is not None:
        dearest = max(float(np.max(supplier.unit_cost)) for supplier in problem.suppliers)
        shortage += _IN_THE_END * (dearest + discounts.max() + targets.holding())
    plain = repriced(without_targets(problem), shortage, discounts.max() - discounts)
    if plain.salvage is not None:
        plain = eqx.tree_at(lambda p: p.salvage.unit_revenue, plain, replace_fn=lambda r: r + levy)
    suppliers = [
        _rewarded(supplier, reward, step) if own.minimum_frequency is not None else supplier
        for supplier, own, reward in zip(
            plain.suppliers, problem.suppliers, rewards @ targets.owned, strict=True
        )
    ]
    plain = plain.replace(suppliers=suppliers, service=problem.service, step=step)
    borderline = steps.stockout_at_zero(problem, step)
    return Priced(plain, Charges(unmet, stockout, borderline)), float(offset)


def _rewarded(supplier: Supplier, reward: float, step: float) -> Supplier:
    """The fixed cost may turn negative, so an order of nothing must not count as one."""
    least = np.maximum(0.0 if supplier.minimum_order is None else supplier.minimum_order, step)
    return eqx.tree_at(
        lambda s: (s.fixed_cost, s.minimum_order),
        supplier,
        (np.asarray(supplier.fixed_cost - reward), np.asarray(least)),
        is_leaf=lambda node: node is None,
    )


class Blend(NamedTuple):
    """Orders in steps, and how they perform."""

    table: Integer[np.ndarray, "phases orders *shape"]
    performance: Performance


def blended(
    targets: Targets,
    prices: ByTarget,
    first: Blend,
    others: list[Blend],
    evaluate: Callable[[np.ndarray], Performance | None],
    enough: float,
) -> Blend:
    """Return the cheapest blend found that meets the targets, or else the one that comes closest.

    `others` are about optimal at `prices`. A blend that costs at most `enough` ends the search.
    """

    def strict(run: Performance) -> tuple[float, float]:
        return float(targets.shortfall(targets.slack_of(run))), float(run.cost)

    def lenient(run: Performance) -> tuple[float, float]:
        return 0.0, float(run.cost) + _PENALTY * prices @ np.maximum(-targets.slack_of(run), 0)

    def improved(best: Blend, merit: Merit) -> Blend:
        for other in others:
            best = _improved(best, other.table, evaluate, merit, enough)
        return best

    best = improved(first, strict)
    if len(prices) == 1 or strict(best.performance) <= (0, enough):
        return best
    # A target that is just met blocks progress on the others, unless it may be missed for a while.
    around = min(others, key=lambda blend: lenient(blend.performance))
    for merit in (lenient, lenient, strict):
        around = improved(around, merit)
    return min(best, around, key=lambda blend: strict(blend.performance))


def _improved(
    best: Blend,
    other: np.ndarray,
    evaluate: Callable[[np.ndarray], Performance | None],
    merit: Merit,
    enough: float,
) -> Blend:
    """Give `best` the orders of `other` where that helps: in halves of the states, and so on."""
    differs = (best.table != other).any(axis=1, keepdims=True)
    blocks = collections.deque(_halves(np.flatnonzero(differs)))
    for _ in range(int(np.clip(_WORK / differs.size, _FEWEST_EVALUATIONS, _MOST_EVALUATIONS))):
        shortfall, cost = merit(best.performance)
        if not blocks or (not shortfall and cost <= enough):
            break
        block, taken = blocks.popleft(), np.zeros(differs.shape, bool)
        taken.flat[block] = True
        table, noise = np.where(taken, other, best.table), forgiven() * abs(cost)
        run, before = evaluate(table), float(best.performance.cost)
        if run is not None and merit(run) < (shortfall, cost - noise):
            best = Blend(table, run)
        # States that are never visited change nothing, and are not worth splitting.
        elif len(block) > 1 and (run is None or abs(float(run.cost) - before) > noise):
            blocks.extend(_halves(block))
    return best


def _halves(block: np.ndarray) -> list[np.ndarray]:
    return [half for half in np.array_split(block, 2) if len(half)]


class _PricedOptimum(NamedTuple):
    """The optimal policy at some prices."""

    prices: ByTarget
    bound: float
    policy: TablePolicy
    performance: Performance
    slack: ByTarget

    @property
    def cost(self) -> float:
        return float(self.performance.cost)


class CuttingPlanes:
    """The search for the prices at which a concrete problem meets its targets, on one `step`."""

    last: Solution

    def __init__(
        self,
        problem: Problem,
        solver: Solver,
        step: float,
        tolerance: float,
        limit: float,
        report: Progress,
    ) -> None:
        self.problem, self.targets = problem, Targets(problem)
        self.solver, self.step = solver, step
        self.tolerance, self.limit, self.report = tolerance, limit, report
        self.usual, self.trials = self.targets.usual_prices(), list[_PricedOptimum]()
        self.starving = _starving(self.targets)

    def solve(self) -> Solution:
        """Return the cheapest policy found that meets the targets, or raise if there is none."""
        targets, margins = self.targets, np.zeros_like(self.usual)
        self._try(self.usual * np.where(targets.service, 1, 0.5))
        prices = self.ascend(margins)
        bound = max(trial.bound for trial in self.trials)
        self.price_backlog_too(prices)
        best = self.blend(prices, bound)
        # With several targets each policy so far may miss one. Aim higher until one meets them all.
        for _ in range(_MOST_TIGHTENINGS):
            slack = targets.slack_of(best.performance)
            if not targets.shortfall(slack):
                break
            margins = np.where(slack < 0, 2 * (margins - slack), margins)
            best = self.blend(self.ascend(margins), bound)
        if targets.shortfall(targets.slack_of(best.performance)):
            remedy = " Only a policy that draws lots may meet targets that leave so little room."
            raise targets.refusal([best.performance], "a policy found", remedy)

        cost = best.performance.cost
        lower = np.minimum(bound, np.asarray(cost)).astype(cost.dtype)
        self.report("Meeting the targets", 1.0)
        return dataclasses.replace(
            self.last,
            problem=self.problem,
            cost=cost,
            bounds=(jax.device_put(lower), cost),
            policy=self.policy(best.table),
            prices=targets.named(prices),
            performance=dataclasses.replace(best.performance, targets=targets_of(self.problem)),
        )

    def ascend(self, margins: ByTarget) -> ByTarget:
        """Try prices until none can give a better bound, for targets raised by `margins`."""
        ceiling, failure = _DEAREST * self.usual, None
        for _ in range(_ROUNDS_PER_TARGET * len(margins)):
            costs, slacks = self._planes()
            slacks = slacks - margins
            tried = np.array([trial.prices for trial in self.trials if trial.bound > -np.inf])
            values = (costs - tried @ slacks.T).min(axis=1)
            noise = self.tolerance * (abs(values.max()) + tried @ self.targets.scale / 100)
            # Where a policy just meets a target, any higher price is as good. Take the lowest.
            sizes = np.where(values + noise >= values.max(), tried @ (1 / self.usual), np.inf)
            k = sizes.argmin()
            centre = tried[k]
            # Service grows cheaper step by step, since too little of it takes a very deep grid.
            low = centre / _GROWTH * (self.targets.service & (centre > self.usual / 100))
            high = np.minimum(np.maximum(centre * _GROWTH, self.usual), np.maximum(ceiling, centre))
            prices, promised = best_prices(costs, slacks, low, high)
            lower = prices @ (1 / self.usual) < 0.99 * sizes[k]
            known = np.isclose(tried, prices, rtol=1e-9, atol=0).all(axis=1).any()
            if known or (promised <= values.max() + noise[k] and not lower):
                break
            try:
                self._try(prices)
            except JaxinvError as error:  # Such as a discount that makes resale pay without limit.
                if not np.any(prices > centre):
                    raise
                failure = error
                ceiling = np.where(prices > centre, (centre + prices) / 2, ceiling)
        else:
            return centre
        return self._checked(centre, failure) if not margins.any() else centre

    def _checked(self, prices: ByTarget, failure: Exception | None) -> ByTarget:
        """Return the best prices, or raise if no random mix of the policies meets the targets."""
        costs, slacks = self._planes()
        unlimited = best_prices(costs, slacks, 0 * prices, 10 * _DEAREST * self.usual)[0]
        runs = [trial.performance for trial in self.trials]
        if np.all(unlimited < 9 * _DEAREST * self.usual) or not self._shortfalls().all():
            return prices
        if failure is not None and not isinstance(failure, InputError):
            raise failure
        raise self.targets.refusal(runs, "any policy")

    def price_backlog_too(self, prices: ByTarget) -> None:
        """Also try shortage costs, if the bound rests on the limit of serving nobody in time.

        That is so with large batches. A price on unmet demand is paid once, so it cannot tell a
        short backlog from a long one.
        """
        costs, slacks = self._planes()
        values, real = costs - slacks @ prices, len(self.trials)
        if not np.any(values[real:] <= values[:real].min() + 1e-4 * abs(values.min())):
            return
        service = self.targets.service
        bracket = Bracket.around(self.targets.holding() * max(service_odds(self.problem), 0.01))
        for _ in range(_SHORTAGE_ROUNDS):
            trial = self._try(prices * ~service, float(bracket.trial))
            bracket = bracket.after(np.all(trial.slack[service] >= 0), growth=2)

    def blend(self, prices: ByTarget, bound: float) -> Blend:
        """Return the best policy so far, improved by those that are about optimal at `prices`."""
        costs = np.array([trial.cost for trial in self.trials])
        shortfalls, slacks = self._shortfalls(), np.array([trial.slack for trial in self.trials])
        first = np.lexsort((costs, shortfalls))[0]
        best = self._tabulated(self.trials[first])
        # With one target, only a policy on its other side can help.
        useful = (costs < costs[first]) | (shortfalls[first] > 0) | (len(prices) > 1)
        rounded = np.round(slacks / self.targets.scale, 5)
        distinct = np.unique(rounded, axis=0, return_index=True)[1]
        rivals = sorted(distinct[useful[distinct]], key=lambda k: costs[k] - slacks[k] @ prices)
        others = [self._tabulated(self.trials[k]) for k in rivals[: len(prices) + 1]]
        enough = bound + _CLOSE * abs(bound - float(unavoidable_cost(self.problem)))
        return blended(
            self.targets,
            prices,
            best,
            others,
            lambda table: self._evaluated(self.policy(table)),
            enough,
        )

    def policy(self, table: np.ndarray) -> TablePolicy:
        """Return the policy with these orders on the last grid."""
        like = self.last.policy
        orders = jax.device_put(table.reshape(like.table.shape).astype(like.table.dtype))
        return TablePolicy.of(self.problem, like.grid, orders, like.opening)

    def _try(self, prices: ByTarget, shortage: float = 0.0) -> _PricedOptimum:
        self.report("Pricing the targets", 1 - 0.85 ** len(self.trials))
        plain, offset = priced(self.targets, prices, self.step, shortage)
        solution = self.solver(plain, self.last if self.trials else None)
        grid, found = solution.grid, solution.policy
        policy = TablePolicy.of(self.problem, grid, found.table, found.opening)
        run = self._evaluated(policy) or evaluate(self.problem, policy, memory_limit=self.limit)
        bound = -np.inf if shortage else float(solution.bounds[0]) - offset
        self.last = solution
        self.trials.append(_PricedOptimum(prices, bound, policy, run, self.targets.slack_of(run)))
        return self.trials[-1]

    def _evaluated(self, policy: TablePolicy) -> Performance | None:
        """Return how `policy` performs, or None if it leaves its own grid."""
        try:
            return evaluate(self.problem, policy, grid=policy.grid, memory_limit=self.limit)
        except ConvergenceError:
            return None

    def _tabulated(self, trial: _PricedOptimum) -> Blend:
        grid, trades = self.last.grid, len(self.problem.trades)
        orders = np.asarray(tabulate_orders(self.problem, trial.policy, grid).orders)
        return Blend(orders.round().astype(int).reshape(-1, trades, *grid.shape), trial.performance)

    def _shortfalls(self) -> np.ndarray:
        return self.targets.shortfall(np.array([trial.slack for trial in self.trials]))

    def _planes(self) -> tuple[np.ndarray, ByTarget]:
        planes = [(trial.cost, trial.slack) for trial in self.trials] + self.starving
        costs, slacks = map(np.array, zip(*planes, strict=True))
        return costs, np.where(np.abs(slacks) < forgiven() * self.targets.scale, 0, slacks)


def _starving(targets: Targets) -> list[tuple[float, ByTarget]]:
    """Return the cost and slack of serving nobody in time, by the supplier that it is bought from.

    That is the limit of ever deeper backlog, which matters only if backlog is free.
    """
    problem, count = targets.problem, len(targets.problem.suppliers)
    owed = problem.period_costs(0.0, targets.mean * 1e3, np.arange(1))[1]
    free = not np.any(owed if callable(problem.shortage_cost) else problem.shortage_cost)
    if problem.lost_sales or problem.service is None or not free:
        return []
    prices = [float(np.min(terms.lowest_price)) for terms in terms_of(problem)[:count]]
    fill_rate, stockouts = np.array(_STARVING_MARGIN), np.array(1 - _STARVING_MARGIN)
    slacks = targets.slack(fill_rate, stockouts, targets.mean * np.eye(count), np.zeros(count))
    return [(price * targets.mean, slack) for price, slack in zip(prices, slacks, strict=True)]
