"""Find the best parameters of a policy."""

from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinv._arrays import Numeric, is_traced
from jaxinv._display import Displayed, Report, policy_table
from jaxinv._errors import InputError
from jaxinv._exact.step import exact_step
from jaxinv._model import checks
from jaxinv._model.delivery import mean_capacity, refuse_counts, unreliable
from jaxinv._model.performance import Performance
from jaxinv._model.policy import Policy, check_policy
from jaxinv._model.problem import Problem
from jaxinv._model.wellposed import check_finite_optimum
from jaxinv._simulation.deliveries import delayed
from jaxinv._simulation.simulate import checked_key, simulate
from jaxinv._simulation.training import train
from jaxinv._simulation.tuning import exact, starts
from jaxinv._simulation.tuning.inflation import inflated_space, usual_factors
from jaxinv._simulation.tuning.objective import Objective
from jaxinv._simulation.tuning.scales import is_long_run
from jaxinv._simulation.tuning.search import Polished, descend, polish
from jaxinv._simulation.tuning.space import Space, flatten
from jaxinv.policies import Inflated
from jaxinv.policies._names import RULES
from jaxinv.policies._rule import OneSupplierRule

Progress = Callable[[str, float], None]

_STEPS, _PER_PERIOD_STEPS, _MOST_STEPS = 100, 400, 100_000
_ROUNDS = 40
# The final simulation aims at this standard error, as a share of the cost.
_RELATIVE_ERROR, _MOST_RUNS = 0.001, 4
# A module with more parameters than this is trained like a neural network.
_FEW_PARAMETERS = 16
# A user's parameters need not be quantities, so they are rounded only if that costs this little.
_ROUNDING_LOSS = 0.002


class Tuned(Displayed, eqx.Module):
    """The result of `tune`.

    Attributes:
        problem: The problem that was given.
        policy: The best policy found.
        performance: Its cost and service: exact, or simulated on numbers that the search never saw.
        history: The sampled cost at each step of the descent; for a network, at each checkpoint.
    """

    problem: Problem
    policy: Policy
    performance: Performance
    history: Float[Numeric, " steps"]

    @property
    def cost(self) -> Float[Array, ""]:
        """The policy's cost."""
        return self.performance.cost

    @property
    def standard_error(self) -> Float[Array, ""]:
        """Of `cost`; zero if it is exact."""
        return self.performance.standard_error

    def _report(self) -> Report:
        return [policy_table(self.policy), *self.performance._report()]


class _Settings(NamedTuple):
    key: PRNGKeyArray
    optimizer: optax.GradientTransformation | None
    steps: int | None
    progress: Progress


def tune(
    problem: Problem,
    policy: Any,
    *,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    progress: Progress | None = None,
) -> Tuned:
    """Find the parameters of a policy that minimise its cost.

    Args:
        problem: The problem; it also supplies starting values and scales.
        policy: A class from `jaxinv.policies`, an instance of one, whose suppliers and shapes are
            kept, or your own Equinox module, whose floating-point leaves are tuned. With an
            unreliable supplier, a rule's class gives that rule inside `Inflated`.
        key: The source of all randomness.
        optimizer: Replaces Adam. It sees parameters and costs scaled to the order of 1.
        steps: The number of gradient steps.
        progress: Called with the name of a stage and the fraction done.

    Raises:
        UnstablePolicyError: If the policy has no long-run cost in this problem.
    """
    if steps is not None:
        steps = checks.whole_number("steps", steps, low=1, high=_MOST_STEPS)
    _check(problem, key, optimizer)
    settings = _Settings(
        checked_key(key), optimizer, steps, progress or (lambda stage, fraction: None)
    )
    lattice = _lattice(problem)
    if _is_rule(policy):
        space = _space(problem, policy, lattice, start_here=True)
        tuned = _search(problem, space, lattice, settings)
    elif isinstance(policy, type) and policy in RULES.values():
        rules: list[Any] = [
            starts.blank_rule(problem, policy, **each) for each in _sources(problem, policy)
        ]
        if unreliable(problem):
            rules = [Inflated(rule, usual_factors(problem)) for rule in rules]
        spaces = [_space(problem, rule, lattice, start_here=False) for rule in rules]
        results = [
            _search(problem, space, lattice, _share(settings, k, len(spaces)))
            for k, space in enumerate(spaces)
        ]
        tuned = min(results, key=lambda result: float(result.cost))
    else:
        tuned = _tune_module(problem, policy, lattice, settings)
    settings.progress("Measuring the cost", 1.0)
    return tuned


def _check(problem: Any, key: Any, optimizer: Any) -> None:
    if not isinstance(problem, Problem):
        raise InputError(f"problem must be a jaxinv.Problem, but is {checks.show(problem)}.")
    if is_traced((problem, key)):
        raise InputError("tune takes its scales from concrete numbers. Call it outside jit.")
    if optimizer is not None and not (hasattr(optimizer, "init") and hasattr(optimizer, "update")):
        raise InputError(
            f"optimizer is {checks.show(optimizer)}. Give an Optax one, such as optax.adam(0.1)."
        )
    refuse_counts(problem)
    check_finite_optimum(problem)


def _lattice(problem: Problem) -> float:
    """The step that positions keep to, or 0. Inflated orders and mean deliveries keep to none."""
    if delayed(problem) or any(s.random_yield is not None for s in problem.suppliers):
        return 0.0
    return (problem.step or step) if (step := exact_step(problem)) else 0.0


def _is_rule(policy: Any) -> bool:
    return type(policy.rule if isinstance(policy, Inflated) else policy) in RULES.values()


def _space(problem: Problem, rule: Any, lattice: float, *, start_here: bool) -> Space:
    build = inflated_space if isinstance(rule, Inflated) else starts.rule_space
    return build(problem, rule, lattice, start_here=start_here)


def _sources(problem: Problem, kind: type) -> list[dict[str, int]]:
    """The choices of supplier to try, where lead times alone do not settle it."""
    suppliers = problem.suppliers
    if len(suppliers) == 1:
        return [{}]
    if not issubclass(kind, OneSupplierRule):
        if len(set(problem.lead_times)) > 1:
            return [{}]
        prices = [float(np.mean(supplier.unit_cost)) for supplier in suppliers]
        by_price = np.argsort(prices).tolist()
        return [{"fast": by_price[-1], "slow": by_price[0]}]
    needed = problem.demand.expected() if is_long_run(problem) and not problem.lost_sales else -1
    able = [k for k, supplier in enumerate(suppliers) if np.all(mean_capacity(supplier) > needed)]
    return [{"supplier": k} for k in able] or [{}]


def _share(settings: _Settings, index: int, count: int) -> _Settings:
    """Settings whose progress covers one of `count` equal parts."""
    report = settings.progress
    return settings._replace(progress=lambda stage, done: report(stage, (index + done) / count))


def _tune_module(problem: Problem, module: Any, lattice: float, settings: _Settings) -> Tuned:
    if isinstance(module, type) and hasattr(module, "for_problem"):
        first, rest = jax.random.split(settings.key)
        module, settings = module.for_problem(problem, key=first), settings._replace(key=rest)
    if isinstance(module, type):
        raise InputError(
            f"policy is the class {module.__name__}, whose parameters tune cannot guess. "
            "Pass an instance with starting values."
        )
    check_policy(module)
    module = jax.tree.map(lambda x: np.asarray(x) if isinstance(x, float) else x, module)
    count = len(flatten(module))
    if count == 0:
        raise InputError(
            "policy has no parameters to tune. Make it an Equinox module with floating-point "
            "fields: 4.0 is tuned, and 4 is not."
        )
    if count <= _FEW_PARAMETERS:
        return _search(problem, starts.module_space(problem, module), lattice, settings)
    training, fresh = jax.random.split(settings.key)
    module, history = train(problem, module, **settings._replace(key=training)._asdict())
    return Tuned(problem, module, _measure(problem, module, fresh), history.costs)


def _search(problem: Problem, space: Space, lattice: float, settings: _Settings) -> Tuned:
    descent_key, polish_key, fresh_key = jax.random.split(settings.key, 3)
    short, long = Objective.pair(problem, lattice)
    many = space.starts.shape[1] > _FEW_PARAMETERS
    steps = settings.steps or (_PER_PERIOD_STEPS if many else _STEPS)

    settings.progress("Descending", 0.0)
    ends, histories = jax.device_get(descend(short, space, descent_key, steps, settings.optimizer))
    # The starts compete too, so an optimiser that diverges cannot make the result worse.
    candidates = np.vstack([ends, space.starts]).astype(float)
    shape = 3 * len(ends), ends.shape[1]  # The same for every call, so one program serves.

    def search(space: Space, points: Numeric, rounds: int, stride: float) -> Polished:
        arguments: Any = np.resize(points, shape), np.array(rounds), np.array(stride)
        return jax.device_get(polish(long, space, polish_key, *arguments))

    settings.progress("Searching nearby", 0.4)
    found = search(space, candidates, _ROUNDS, 1.0)
    history = histories[found.origin % len(histories)]
    coarse = space.smooth and np.any((space.anchor >= 0) & (space.lattice > space.units[0] / 16))
    for _ in range(_ROUNDS if coarse else 0):
        shifted = space.with_next_gaps(found.point.astype(float))
        held = descend(short, shifted, descent_key, steps, settings.optimizer)[0]
        trial = search(space, np.asarray(held, dtype=float), _ROUNDS, 0.0)
        if not trial.cost < found.cost:
            break
        found = trial
    if lattice and not _is_rule(space.template):
        whole = eqx.tree_at(lambda space: space.lattice, space, space.lattice + lattice)
        rounded = search(whole, found.point.astype(float), _ROUNDS, 1.0)
        if rounded.cost <= found.cost + _ROUNDING_LOSS * abs(found.cost):
            space, found = whole, rounded

    settings.progress("Measuring the cost", 0.7)
    if np.all(space.lattice) and not unreliable(problem) and exact.is_small(problem, lattice):
        settled = exact.settle(problem, space, found, lambda point: search(space, point, 1, 0.0))
        if settled is not None:
            return Tuned(problem, *settled, history)
    policy = space.policy(space.rounded(found.point.astype(float)))
    return Tuned(problem, policy, _measure(problem, policy, fresh_key), history)


def _measure(problem: Problem, policy: Policy, key: PRNGKeyArray) -> Performance:
    """Simulate on fresh numbers, pooling a few runs if one leaves the cost uncertain."""
    keys = jax.random.split(key, _MOST_RUNS)
    first = jax.device_get(simulate(problem, policy, key=keys[0]))
    needed = (first.standard_error / (_RELATIVE_ERROR * abs(first.cost) or 1)) ** 2
    count = int(np.clip(np.ceil(needed), 1, _MOST_RUNS))
    runs = [first, *(simulate(problem, policy, key=keys[k]) for k in range(1, count))]
    # Runs can warm up for different lengths, and so carry different notes.
    structure = jax.tree.structure(first)
    runs = [jax.tree.unflatten(structure, jax.tree.leaves(run)) for run in runs]
    mean = jax.tree.map(lambda *values: np.mean(values, axis=0).astype(values[0].dtype), *runs)
    error = np.linalg.norm([run.standard_error for run in runs]) / count
    return eqx.tree_at(lambda run: run.standard_error, mean, error)
