"""Service and supplier targets, and their Lagrange multipliers, which results call prices.

A target's slack is linear in how often a policy visits each state, and its multiplier is money per
unit of slack. So cost less multiplier times slack is the cost of a problem without targets, whose
optimum bounds that of the problem with targets from below (Altman, 1999).
"""

import dataclasses
from collections.abc import Callable, Sequence
from typing import NamedTuple, Self, TypeAlias

import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxinv._model.order_terms import economic_order_quantity
from jaxinv._model.parts import Supplier
from jaxinv._model.performance import Performance, forgiven
from jaxinv._model.problem import CostFunction, Problem, targets_of, terms_of, timeline_of
from jaxinv._runtime.arrays import Numeric, is_traced
from jaxinv._runtime.display import Report, Table, figure
from jaxinv._runtime.errors import InputError

ByTarget: TypeAlias = Float[np.ndarray, "*trials targets"]

_MOST_ODDS = 1e4
# A search ends once this much of the allowance is used, or its bracket is this narrow in logs.
_NEAR_ENOUGH, _NARROW = 0.9, 0.1
# How far a multiplier may rise above the first guess, in logs. It may fall half as far.
_REACH = 9.0
_MEANINGS = {
    "fill_rate": "per unit not met from stock",
    "in_stock": "per period that ends short",
    "minimum_share": "off each unit, against the other suppliers",
    "minimum_frequency": "off each order",
}


class Targets:
    """The targets of a concrete problem, as vectors in the order of `paths`."""

    def __init__(self, problem: Problem) -> None:
        given, names = targets_of(problem), [supplier.name for supplier in problem.suppliers]
        self.problem, self.paths = problem, list(given)
        self.least = np.array([float(least) for least in given.values()])
        owners, _, kinds = zip(*(path.rpartition(".") for path in given), strict=True)
        self.kinds = np.array(kinds)
        self.owned = (
            np.array([[owner == f"suppliers.{n}" for n in names] for owner in owners]) * 1.0
        )
        """For each target, an indicator of the supplier that it belongs to."""
        self.service = ~self.owned.any(axis=1)
        self.mean = timeline_of(problem).mean(problem.demand.expected())
        by_unit = np.isin(self.kinds, ("fill_rate", "minimum_share"))
        self.scale = np.where(by_unit, self.mean or 1.0, 1.0)
        """The slack of a policy that exceeds a target by 1, that is by 100 points."""

    def slack(
        self, fill_rate: Numeric, stockouts: Numeric, orders: Numeric, frequency: Numeric
    ) -> ByTarget:
        """Return by how much each target is exceeded: in units, or in periods, per period."""
        fill_rate, stockouts, orders, frequency = (
            np.asarray(each, float) for each in (fill_rate, stockouts, orders, frequency)
        )
        slacks = {
            "fill_rate": self.mean * (fill_rate[..., None] - self.least),
            "in_stock": 1 - stockouts[..., None] - self.least,
            "minimum_share": orders @ self.owned.T - self.least * orders.sum(-1, keepdims=True),
            "minimum_frequency": frequency @ self.owned.T - self.least,
        }
        return np.select([self.kinds == kind for kind in slacks], list(slacks.values()))

    def slack_of(self, run: Performance) -> ByTarget:
        """Return the `slack` of a policy that performs like this."""
        return self.slack(
            run.fill_rate, run.stockout_probability, run.mean_orders, run.order_frequency
        )

    def shortfall(self, slack: ByTarget) -> Float[np.ndarray, "*trials"]:
        """Return the total by which the targets are missed, as a sum of shares."""
        return np.maximum(-slack / self.scale - forgiven(), 0).sum(-1)

    def of_kind(self, kind: str, prices: ByTarget) -> ByTarget:
        """Return `prices` with those of other kinds of target set to 0."""
        return prices * (self.kinds == kind)

    def named(self, prices: ByTarget) -> dict[str, Numeric]:
        """Return `prices` by path, as a result holds them."""
        dtype = jax.dtypes.canonicalize_dtype(float)
        return {path: np.asarray(p, dtype) for path, p in zip(self.paths, prices, strict=True)}

    def refusal(self, runs: Sequence[Performance], who: str, remedy: str = "") -> InputError:
        """Return the error for targets that none of `runs` meets."""
        closest = min(runs, key=lambda run: float(self.shortfall(self.slack_of(run))))
        missed = [
            f"{path} is {least:g}, but the best that {who} reaches is "
            f"{np.floor(1e6 * float(closest.reached(path)) + 1e-3) / 1e6:g}"
            for path, least, slack in zip(
                self.paths, self.least, self.slack_of(closest), strict=True
            )
            if slack < 0
        ]
        others = " along with the other targets" * (len(self.paths) > 1)
        return InputError(
            f"{'; '.join(missed)}{others}. Lower the target, or ease what limits the orders, "
            f"such as a capacity.{remedy}"
        )

    def holding(self) -> float:
        """Return the usual cost of holding one more unit; if that is free, some small amount."""
        problem, timeline = self.problem, timeline_of(self.problem)
        size = np.full(timeline.phases, self.mean or 1.0)
        cost = problem.period_costs(size, 0 * size, np.arange(timeline.phases))[0]
        price = max(float(np.mean(supplier.unit_cost)) for supplier in problem.suppliers)
        return float(np.mean(cost) / size[0]) or price / 100 or 1.0

    def usual_prices(self) -> ByTarget:
        """Return a typical size for each multiplier, from which a search can start."""
        problem, holding, mean = self.problem, self.holding(), self.mean or 1.0
        terms = terms_of(problem)[: len(problem.suppliers)]
        deviation = float(np.max(problem.demand.deviation()))
        prices = [float(np.mean(each.unit_cost)) for each in terms]
        premium = max(prices) - min(prices)
        batch = max(
            max(
                float(economic_order_quantity(np.max(each.placing_cost(mean)), mean, holding)),
                float(np.max(each.least)),
            )
            for each in terms
        )
        stock = deviation * (deviation / mean + np.sqrt(max(problem.lead_times) + 1)) + 2 * batch
        unit = holding * (service_odds(problem) / 2 + stock / mean) + premium
        unit += min(prices) * problem.lost_sales
        usual = {
            "fill_rate": unit,
            "in_stock": unit * (mean + deviation),
            "minimum_share": premium + holding,
            "minimum_frequency": (premium + holding) * (mean + batch),
        }
        return np.array([usual[kind] for kind in self.kinds])


def service_odds(problem: Problem) -> float:
    """Return the ratio of shortage to holding cost that gives about the service target; or 0."""
    if problem.service is None or is_traced(problem.service):
        return 0.0
    least = max(map(float, jax.tree.leaves(problem.service)))
    return least / max(1 - least, 1 / _MOST_ODDS)


def without_targets(problem: Problem) -> Problem:
    """Return the problem with the same costs and nothing to meet."""
    suppliers = [
        dataclasses.replace(supplier, minimum_share=None, minimum_frequency=None)
        for supplier in problem.suppliers
    ]
    return problem.replace(suppliers=suppliers, service=None)


def repriced(problem: Problem, shortage: float, surcharges: ArrayLike) -> Problem:
    """Return the problem with more to pay for a unit short, and for a unit from each supplier."""

    def dearer(supplier: Supplier, more: float) -> Supplier:
        breaks = tuple(
            dataclasses.replace(each, unit_cost=each.unit_cost + more)
            for each in supplier.price_breaks
        )
        return dataclasses.replace(
            supplier, unit_cost=supplier.unit_cost + more, price_breaks=breaks
        )

    cost = problem.shortage_cost
    return problem.replace(
        suppliers=list(map(dearer, problem.suppliers, np.asarray(surcharges))),
        shortage_cost=jax.tree_util.Partial(_plus, cost, np.asarray(shortage, float))
        if callable(cost)
        else cost + shortage,
    )


def _plus(cost: CostFunction, rate: Numeric, units: Numeric) -> ArrayLike:
    return cost(units) + rate * units


def best_prices(
    costs: Float[np.ndarray, " trials"], slacks: ByTarget, low: ByTarget, high: ByTarget
) -> tuple[ByTarget, float]:
    """Maximise the cutting-plane model of the dual function over multipliers within limits.

    The model is `min(costs - slacks @ multipliers)` over the policies tried. Returns the maximiser
    and the maximum. Unless a limit binds, that is the cost of the best randomisation over those
    policies that meets the targets.
    """
    from scipy.optimize import linprog  # It is slow to import, and only targets need it.

    # The solver's tolerances are absolute, so it gets numbers of the order of 1.
    base, money = costs.min(), np.ptp(costs) or 1.0
    sizes = np.maximum(np.abs(slacks).max(axis=0), 1e-12)
    found = linprog(
        np.append(-1.0, np.full(len(sizes), 1e-9)),  # Of equally good prices, the lowest.
        A_ub=np.column_stack([np.ones(len(costs)), slacks / sizes]),
        b_ub=(costs - base) / money,
        bounds=[(None, None), *zip(low * sizes / money, high * sizes / money, strict=True)],
        options={"primal_feasibility_tolerance": 1e-10, "dual_feasibility_tolerance": 1e-10},
    )
    prices = np.clip(found.x[1:] * money / sizes, low, high) if found.success else high
    return prices, float(np.min(costs - slacks @ prices))


class Bracket(NamedTuple):
    """A search for the least Lagrange multiplier that meets each of some separate constraints.

    The multiplier is the shortage cost that a target implies, or the price of something scarce.
    Start from `around`, try `trial`, and tell `after` how that did.

    Attributes:
        trial: The multiplier to try next.
        low: The highest that fell short, or 0.
        high: The lowest that was enough, or infinity.
    """

    trial: Float[np.ndarray, "*constraints"]
    low: Float[np.ndarray, "*constraints"]
    high: Float[np.ndarray, "*constraints"]

    @classmethod
    def around(cls, guess: ArrayLike) -> Self:
        """Return a search that starts at `guess`, which is above zero."""
        trial = np.asarray(guess, float)
        return cls(trial, np.zeros_like(trial), np.full_like(trial, np.inf))

    def after(
        self, met: Bool[ArrayLike, "*constraints"], growth: ArrayLike = 4.0, aim: ArrayLike = np.nan
    ) -> Self:
        """Return the next state, given where `trial` has `met` its constraint.

        The trial moves by the factor `growth` until the answer is bracketed, and then to the
        geometric middle. An estimate of the answer, `aim`, may take it further before that, and
        anywhere in the middle third of the bracket afterwards.
        """
        low, high = np.where(met, self.low, self.trial), np.where(met, self.trial, self.high)
        closed = (low > 0) & (high < np.inf)
        bottom, top = np.where(closed, low, 1), np.where(closed, high, 1)
        third = np.cbrt(top / bottom)
        inside = np.where(np.isnan(aim), np.sqrt(bottom * top), aim)
        onward = np.where(met, np.fmin(high / growth, aim), np.fmax(low * growth, aim))
        trial = np.where(closed, np.clip(inside, bottom * third, top / third), onward)
        return type(self)(trial, low, high)


class Multipliers(NamedTuple):
    """The least multiplier that met each constraint, or else the last tried, and its excess."""

    value: Float[np.ndarray, "*constraints"]
    met: Bool[np.ndarray, "*constraints"]
    excess: Float[np.ndarray, "*constraints"]


def least_multiplier(
    excess_at: Callable[[np.ndarray, np.ndarray], ArrayLike],
    guess: Float[ArrayLike, "*constraints"],
    rounds: int = 14,
    wanted: Bool[ArrayLike, "*constraints"] = True,
    floor: Float[ArrayLike, "*constraints"] = 0.0,
) -> Multipliers:
    """Find the least multipliers that meet their constraints, in at most so many `rounds`.

    Args:
        excess_at: From the multipliers, and where the search goes on, to each shortfall as a
            multiple of what its constraint allows. So 1 or less meets it. Entries where the search
            has ended are ignored. The steps assume that it is about inverse to the multiplier.
        guess: The first multipliers, above zero.
        wanted: Where it is false, only the guess is tried.
        floor: A constraint that is met at this multiplier or below does not bind.
    """
    bracket = Bracket.around(guess)
    first, searching = bracket.trial, np.ones(bracket.trial.shape, bool)
    best = Multipliers(first, ~searching, np.full(first.shape, np.inf))
    for attempt in range(rounds):
        trial = np.where(searching, bracket.trial, best.value)
        excess = np.where(searching, excess_at(trial, searching), best.excess)
        if np.isnan(excess).any():
            raise FloatingPointError("The shortfall of a constraint is NaN.")
        met = excess <= 1
        kept = searching & (met | ~best.met)
        best = Multipliers(*map(np.where, [kept] * 3, (trial, met, excess), best))
        aim = trial * np.clip(excess, 0.1, 10) / ((1 + _NEAR_ENOUGH) / 2)
        bracket = bracket._replace(trial=trial).after(met, np.exp(min(0.15 * 2**attempt, 5)), aim)
        enough = (excess >= _NEAR_ENOUGH) | (trial <= np.maximum(first / np.exp(_REACH / 2), floor))
        ended = np.where(met, enough, trial >= first * np.exp(_REACH))
        searching = searching & wanted & ~ended & (bracket.high >= bracket.low * np.exp(_NARROW))
        if not searching.any():
            break
    return best


def price_report(prices: dict[str, Numeric] | None) -> Report:
    """Return the table of a result's prices, if it has any."""
    rows = [
        (path, figure(price, 4), _MEANINGS[path.rpartition(".")[2]])
        for path, price in (prices or {}).items()
    ]
    return [Table(rows, ("Target", "Implied price", ""), "<><")] if rows else []
