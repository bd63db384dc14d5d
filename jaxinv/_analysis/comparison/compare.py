"""`compare` and `two_step`: tuned rules beside the optimum or its bounds."""

import collections
import dataclasses
import math
from collections.abc import Sequence

import equinox as eqx
from jaxtyping import PRNGKeyArray

from jaxinv._analysis import scope
from jaxinv._analysis.bounds import relaxations
from jaxinv._analysis.bounds.cost_bounds import (
    BestBound,
    _is_convex,
    best_bound,
    bounds_within,
    chain_bound,
    origin_of,
)
from jaxinv._analysis.bounds.stationary import conditional_bound
from jaxinv._analysis.comparison import chains
from jaxinv._analysis.comparison.result import Comparison, Row, bounds_rows, gap_between
from jaxinv._analysis.comparison.rows import Entry, Evaluator, rank
from jaxinv._exact.grid.sizing import automatic_extent
from jaxinv._exact.grid.step import is_exact
from jaxinv._model import checks
from jaxinv._model.chains.chain import SupplyChain, demand_moments, stocks_of
from jaxinv._model.chains.flows import unavoidable_prices
from jaxinv._model.chains.state import ChainPolicy
from jaxinv._model.delivery import refuse_unreliable
from jaxinv._model.performance import Performance, unavoidable_cost
from jaxinv._model.problem import Problem, rewards_batching, targets_of
from jaxinv._model.state import Policy, refuse_untraceable
from jaxinv._model.targets import price_report
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.devices import resolve_limit
from jaxinv._runtime.display import Displayed, Progress, Report, Table, figure, settings
from jaxinv._runtime.errors import InputError, JaxinvError
from jaxinv._simulation.simulate import checked_key
from jaxinv._tuning.chains.search import suitable_rules
from jaxinv._tuning.measure import error_between
from jaxinv._tuning.tune import tune
from jaxinv.policies import Neural, SingleIndex, SingleIndexSS
from jaxinv.policies._inflated import parameters_of
from jaxinv.policies._named_rules import suitable

# Some millions of states, which two CPU cores solve in tens of seconds.
INTERACTIVE_BYTES = 1.7e8
# Past so many states, a proof that takes no time is preferred to the optimum of rounded demand.
_MOST_ROUNDED_STATES = 200_000
# The gap on the controllable cost that is worth training a network for. With backlog, most of a
# smaller one is the bound's own slack.
_WORTH_A_NETWORK, _WORTH_A_NETWORK_WITH_LOST_SALES = 0.05, 0.01


def compare(
    problem: Problem | SupplyChain,
    *,
    key: PRNGKeyArray,
    policies: Sequence[Policy | ChainPolicy | type] | None = None,
    memory_limit: float | None = None,
    neural: bool | None = None,
    progress: Progress | None = None,
) -> Comparison:
    """Tune each heuristic, and set it beside the optimum and each supplier alone.

    A policy that is unstable, or a supplier that cannot cope alone, gets a row that says so. With
    targets, every rule is tuned to meet them, and its row has the prices that they imply. A given
    policy that misses one keeps its cost, but counts neither as the best nor as an upper bound.

    One supplier gets `BaseStock`; `SS` with a fixed cost or an order term; `RnQ` with packs;
    `ConstantOrder` and `CappedBaseStock` with lost sales; and `ProjectedInventoryLevel` with lost
    sales and a lead time. More get `SingleIndex`, `TailoredBaseSurge` and `CappedDualIndex`;
    `SingleIndexSS` with a fixed cost or an order term; and `DualIndex`, `VectorBaseStock` and
    `WeightedDualIndex` if lead times differ by two or more. These use the fastest and the slowest
    supplier, so three or more also get `MultiIndex`. Rules are tuned together, and one that is far
    behind less finely than `tune` would.

    A supplier alone gets its optimal policy where that fits, and otherwise its best rule. The
    default memory holds some millions of states. With random deliveries, the optimum's service is
    simulated.

    A `SupplyChain` gets `Coordinated` and the textbook rules that apply: each stock alone, periodic
    review and can-order for a shared order, and echelon base stock for a warehouse. The result's
    `worth` says what ordering together saves against each stock alone. Without `policies`, it also
    says what the warehouse saves against stores that buy from its outside suppliers: at the lead
    time and price of the whole route, and on those suppliers' other terms.

    Args:
        problem: What to compare them on.
        key: The source of randomness. Simulated policies meet the same demands, except those
            tuned to meet targets.
        policies: By default, the classes that suit the problem. A class is tuned; a policy or a
            function is judged as it is.
        memory_limit: In bytes, for each exact solve; by default 170 MB, to answer quickly. A
            problem that needs more gets the lower bound of `cost_bounds` in place of its optimum.
        neural: Whether to train `Neural` too, last of all. By default it is trained if there are
            no `policies` or targets, the optimum is out of reach, and the rules leave a gap on the
            controllable cost of over 5%, or 1% with lost sales.
        progress: Called now and then with the name of a stage and the fraction of it done.

    Raises:
        InputError: The problem has no finite optimum, or a target that no policy can meet. Or a
            policy is not written in JAX.

    Example:
        >>> import jax
        >>> import jaxinv as ji
        >>> problem = ji.Problem(
        ...     demand=ji.demand.uniform(0, 4),
        ...     suppliers=[ji.Supplier("air", unit_cost=20), ji.Supplier("sea", lead_time=2)],
        ...     holding_cost=5,
        ...     shortage_cost=495,
        ... )
        >>> rules = [ji.policies.SingleIndex]
        >>> comparison = ji.compare(problem, key=jax.random.key(0), policies=rules)
        >>> print(f"{comparison.optimum:.2f} {comparison.best.cost:.2f}")
        23.07 26.00
    """
    if not isinstance(problem, SupplyChain):
        scope.check_solvable(problem)
    key = checked_key(key)
    limit = resolve_limit(memory_limit)
    if memory_limit is None:
        limit = min(limit, INTERACTIVE_BYTES)
    evaluator = Evaluator(key, limit, progress)
    if isinstance(problem, SupplyChain):
        if neural:
            raise InputError("neural is for a Problem, not a supply chain. Leave it out.")
        return _compare_chain(problem, policies, evaluator)
    candidates = _named(suitable(problem) if policies is None else policies)
    for policy in candidates.values():
        if not isinstance(policy, type):
            refuse_untraceable(problem, policy)
    if neural is not None and not isinstance(neural, bool):
        raise InputError(f"neural is {checks.show(neural)}. Give True, False or None.")

    bound, notes = _bound(problem, limit, evaluator.stage("Optimal"), memory_limit is None)
    solution, lower = (bound.solution, bound.cost) if bound else (None, -math.inf)
    optimal, reference, floor = [], lower, float(unavoidable_cost(problem))
    if bound and solution and bound.method == "optimum":
        optimal = [evaluator.solved("Optimal", "optimal", solution)]
        reference = float(solution.cost)
    heuristics = evaluator.heuristics(problem, candidates)
    several = len(problem.suppliers) > 1
    alone = [evaluator.alone(problem, k) for k in range(len(problem.suppliers)) if several]
    if neural is None and policies is None and not optimal:
        neural = _worth_a_network(problem, [*heuristics, *alone], lower, floor)
    if neural and "Neural" not in candidates:
        heuristics += evaluator.heuristics(problem, {"Neural": Neural})

    entries = [*optimal, *sorted(heuristics, key=rank), *alone]
    proven = bound.proven if bound else -math.inf
    rows = tuple(_with_gaps(entry.row, reference, proven, floor) for entry in entries)
    comparison = Comparison(
        problem=problem,
        rows=rows,
        lower=lower,
        upper=_ceiling(entries),
        lower_lead_times=bound.lead_times if bound else (),
        step=solution.step if solution else None,
        exact=solution.exact if solution else bound is not None,
        notes=notes,
        lower_method=bound.method if bound else None,
        unavoidable_cost=floor,
        proven_lower=proven,
    )
    return _with_differences(comparison, entries)


def _compare_chain(chain: SupplyChain, policies: object, evaluator: Evaluator) -> Comparison:
    candidates = _named(suitable_rules(chain) if policies is None else policies)
    chains.check_policies(candidates)
    bound = chain_bound(chain, evaluator.limit, evaluator.stage("Optimal"))
    solution = bound.solution if bound.method == "optimum" else None
    entries = [chains.optimal_entry(evaluator, solution)] if solution else []
    rules = (chains.chain_entry(evaluator, chain, *each) for each in candidates.items())
    entries += sorted(rules, key=rank)
    upper = _ceiling(entries)
    entries += chains.direct_entries(evaluator, chain) if policies is None else []
    reference = float(solution.cost) if solution else bound.cost
    floor = float(unavoidable_prices(stocks_of(chain)) @ demand_moments(chain)[0])
    comparison = chains.ChainComparison(
        problem=chain,
        rows=tuple(_with_gaps(entry.row, reference, bound.proven, floor) for entry in entries),
        lower=bound.cost,
        upper=upper,
        lower_lead_times=(),
        step=solution.step if solution else None,
        exact=bound.proven == bound.cost,
        notes=bound.notes,
        lower_method=bound.method,
        unavoidable_cost=floor,
        proven_lower=bound.proven,
    )
    return _with_differences(comparison, entries)


def _ceiling(entries: list[Entry]) -> float:
    """Return the least cost that meets any targets, after adding three standard errors to each."""
    costs = ((row.cost or 0) + 3 * (row.standard_error or 0) for row, _ in entries if row.ranked)
    return min(costs, default=math.inf)


def _named(policies: object) -> dict[str, Policy | type]:
    if not isinstance(policies, list | tuple) or not all(map(callable, policies)):
        raise InputError(
            f"policies must be a list of policy classes or policies, but is "
            f"{checks.show(policies)}. Write it like [jaxinv.policies.DualIndex]."
        )
    seen, named = collections.Counter(["Optimal"]), {}
    for policy in policies:
        name = getattr(policy, "__name__", type(policy).__name__)
        name = chains.PLAIN_NAMES.get(policy, name) if isinstance(policy, type) else name
        seen[name] += 1
        named[name if seen[name] == 1 else f"{name} {seen[name]}"] = policy
    return named


def _bound(
    problem: Problem, limit: float, progress: Progress | None, hurried: bool
) -> tuple[BestBound | None, tuple[str, ...]]:
    try:
        bound = _proof_instead(problem, limit) if hurried else None
        bound = bound or best_bound(problem, limit, progress, quick=True)
    except JaxinvError as error:
        if scope.refuses_targets(problem, error):
            raise
        return None, (f"There is no bound on the optimum, and so no gaps. {error}",)
    dropped = relaxations.why_targets_widen(problem) if math.isfinite(bound.proven) else []
    if (solution := bound.solution) is None:
        return bound, (*dropped, relaxations.why_conditioned(problem))
    solved = bound.method == "optimum"
    notes = [] if solved else [*dropped, relaxations.why_relaxed(problem, solution.problem, limit)]
    if solved and solution.prices:
        notes.append(
            f"With targets, Optimal is the policy that `solve` finds. No policy that meets them "
            f"costs less than {figure(bound.cost)}, even one that draws lots."
        )
    if not solution.exact:
        notes.append(
            f"The {'optimum' if solved else 'lower bound'} is approximate, on multiples "
            f"of {solution.step:g}. Rounding tends to raise it, so gaps from it may be understated."
        )
        if math.isfinite(bound.proven):
            notes[-1] += f" Conditioning proves that none costs less than {figure(bound.proven)}."
    return bound, tuple(notes)


def _proof_instead(problem: Problem, limit: float) -> BestBound | None:
    """Return the bound by conditioning, if it is close and the optimum is slow and rounded."""
    if problem.step is not None or not _is_convex(problem):
        return None
    try:
        grid = automatic_extent(problem, limit).grid()
    except JaxinvError:
        return None
    if grid.states <= _MOST_ROUNDED_STATES or is_exact(problem, grid.step):
        return None
    cost = conditional_bound(problem)
    return None if cost is None else BestBound(cost, "conditioning", problem.lead_times, cost)


def _worth_a_network(problem: Problem, entries: list[Entry], lower: float, floor: float) -> bool:
    best = min((row.cost or 0 for row, _ in entries if row.ranked), default=math.inf)
    share = _WORTH_A_NETWORK_WITH_LOST_SALES if problem.lost_sales else _WORTH_A_NETWORK
    bounded = math.isfinite(lower)
    return bounded and not targets_of(problem) and best - lower > share * abs(lower - floor)


def _with_gaps(row: Row, reference: float, proven: float, floor: float) -> Row:
    if row.cost is None:
        return row
    row = dataclasses.replace(row, controllable_cost=row.cost - floor)
    if row.cost is None or not row.ranked or row.kind == "direct":
        return row
    return dataclasses.replace(
        row,
        gap=gap_between(row.cost, reference),
        controllable_gap=gap_between(row.cost, reference, floor),
        proven_gap=gap_between(row.cost, proven),
        proven_controllable_gap=gap_between(row.cost, proven, floor),
    )


def _with_differences(comparison: Comparison, entries: list[Entry]) -> Comparison:
    """Add each row's distance from the best heuristic."""
    if (best := comparison.best) is None:
        return comparison
    own = next(e.by_path for row, e in zip(comparison.rows, entries, strict=True) if row is best)

    def compared(row: Row, entry: Entry) -> Row:
        if row.cost is None or best.cost is None:
            return row
        error = math.hypot(row.standard_error or 0, best.standard_error or 0) * (row is not best)
        if len(own) and len(entry.by_path):
            error = error_between(own, entry.by_path)
        return dataclasses.replace(row, difference=row.cost - best.cost, difference_error=error)

    return dataclasses.replace(comparison, rows=tuple(map(compared, comparison.rows, entries)))


class TwoStep(Displayed, eqx.Module):
    """The result of `two_step`.

    Attributes:
        lower: A lower bound on the optimal cost.
        upper: An upper bound on the optimal cost, though not on `cost`. Where no slower problem
            gives one, as with a random lead time, it is `cost` plus three standard errors.
        policy: The best single-index policy that was found.
        cost: The cost of `policy`.
        standard_error: Of `cost`; zero when it was not sampled.
        performance: The parts of that cost, and the service.
        notes: What, if anything, makes the bounds an approximation.
        prices: What each target implies for `policy`, as `Solution` has them; None without targets.
        lower_method: Which bound gave `lower`, as in `CostBounds`.
        unavoidable_cost: That of buying all demand at the lowest price. The rest is controllable.
        proven_lower: The largest lower bound that rounds nothing, as in `CostBounds`.
    """

    lower: float
    upper: float
    policy: Policy
    cost: float
    standard_error: float
    performance: Performance
    notes: tuple[str, ...] = eqx.field(static=True)
    prices: dict[str, Numeric] | None = None
    lower_method: str = eqx.field(static=True, default="relaxation")
    unavoidable_cost: float = 0.0
    proven_lower: float = -math.inf

    @property
    def controllable_gap(self) -> float | None:
        """How far `cost` is above `lower`, as a fraction of the controllable part of that."""
        return gap_between(self.cost, self.lower, self.unavoidable_cost)

    def _report(self) -> Report:
        floor, conditioned = self.unavoidable_cost, self.lower_method == "conditioning"
        origin = origin_of(self.lower_method, ()) * conditioned
        proven = self.proven_lower if self.notes else self.lower
        gaps = {"Gap at most": gap_between(self.cost, proven, floor)}
        gaps |= {"Approx. gap": self.controllable_gap} if proven != self.lower else {}
        rows = [
            *bounds_rows(self.lower, proven, self.upper, floor, origin),
            ("Policy", f"{type(self.policy).__name__}: {settings(parameters_of(self.policy))}"),
            *[("Controllable cost", figure(self.cost - floor))] * bool(floor),
            *(
                (name, figure(gap, 2, percent=True))
                for name, gap in gaps.items()
                if gap is not None
            ),
            ("Cost", figure(self.cost)),
        ]
        return [Table(rows), *price_report(self.prices), *self.notes]


def two_step(problem: Problem, *, key: PRNGKeyArray, progress: Progress | None = None) -> TwoStep:
    """Bound the optimum by two one-dimensional problems, then tune a single-index policy.

    The lower bound brings the slow lead time to one period after the fast one, and the upper bound
    the fast one to one period before the slow one. The bound by conditioning replaces the lower
    one where it is larger. The policy is `SingleIndexSS` if there is a fixed cost or an order
    term, and `SingleIndex` otherwise. `cost_bounds` gives tighter bounds.

    Args:
        problem: One with two reliable suppliers and backlog.
        key: The source of randomness for tuning.
        progress: Called now and then with the name of a stage and the fraction of it done.

    Example:
        >>> import jax
        >>> import jaxinv as ji
        >>> problem = ji.Problem(
        ...     demand=ji.demand.uniform(0, 4),
        ...     suppliers=[ji.Supplier("air", unit_cost=20), ji.Supplier("sea", lead_time=2)],
        ...     holding_cost=5,
        ...     shortage_cost=495,
        ... )
        >>> result = ji.two_step(problem, key=jax.random.key(0))
        >>> print(f"{result.lower:.2f} {result.cost:.2f}")
        22.71 26.00
    """
    scope.check_solvable(problem)
    refuse_unreliable(problem, "`two_step`", "Use `compare` or `tune`.")
    if len(problem.suppliers) != 2 or problem.lost_sales:
        raise InputError(
            f"two_step needs two suppliers and backlog, but the problem has "
            f"{len(problem.suppliers)} and unmet_demand = {problem.unmet_demand!r}. "
            "Use compare or cost_bounds, which take any problem."
        )
    rule = SingleIndexSS if rewards_batching(problem) else SingleIndex
    tuned = tune(problem, rule, key=key, progress=progress)
    bounds = bounds_within(problem, resolve_limit(None), 1, progress)
    ceiling = float(tuned.cost + 3 * tuned.standard_error)
    return TwoStep(
        lower=bounds.lower,
        upper=bounds.upper if math.isfinite(bounds.upper) else ceiling,
        policy=tuned.policy,
        cost=float(tuned.cost),
        standard_error=float(tuned.standard_error),
        performance=tuned.performance,
        notes=bounds.notes,
        prices=tuned.prices,
        lower_method=bounds.lower_method,
        unavoidable_cost=float(unavoidable_cost(problem)),
        proven_lower=bounds.proven_lower,
    )
