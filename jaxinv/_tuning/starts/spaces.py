"""The search space for a rule or a user's module, taken from the problem."""

import dataclasses
import itertools
import math

import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxinv._exact.grid.step import exact_step
from jaxinv._model import checks
from jaxinv._model.delivery import order_for, unreliable
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.problem import Problem, terms_of, timeline_of
from jaxinv._model.state import Policy
from jaxinv._runtime.errors import InputError, UnstablePolicyError
from jaxinv._tuning.space import Coordinates, Space, directions, flatten
from jaxinv._tuning.starts.guesses import Guess, guesses_for
from jaxinv._tuning.starts.scales import SearchScales, has_fixed_costs, typical_terms
from jaxinv.policies import (
    SS,
    CappedBaseStock,
    ConstantOrder,
    Inflated,
    MultiIndex,
    RnQ,
    SingleIndexSS,
    TailoredBaseSurge,
)
from jaxinv.policies._inflated import rule_of, usual_factors
from jaxinv.policies._named_rules import FACTS, ProjectedInventoryLevel
from jaxinv.policies._rule import CEILINGS, LISTS, ROUNDING, OneSupplierRule, Rule, check_phases

_AMOUNTS = ("cap", "caps", "quantity", "Q", *ROUNDING)
_BATCHING = SS | SingleIndexSS | RnQ
_MOST_CAPS, _MOST_PARAMETERS = 4, 10_000
# Up to so many numbers by regime or by period of a cycle move one by one in the local search.
_MOST_SINGLE_MOVES = 40
# A standing order stays this many deviations below mean demand, and a lone cap as far above.
_MARGIN = 0.02
# The unit and the upper limit of an inflation factor, in multiples of 1 / mean yield.
_FACTOR_UNIT, _LARGEST_FACTOR = 0.2, 4.0


def blank_rule(problem: Problem, kind: type[Rule], **suppliers: int) -> Rule:
    """Return a rule with the parameters and shapes that `problem` calls for, but no values."""
    fields = dataclasses.fields(kind)
    names = [field.name for field in fields if field.default is dataclasses.MISSING]
    if problem.salvage is not None and "salvage_level" in {field.name for field in fields}:
        names += ["salvage_level"] + ["salvage_threshold"] * bool(
            np.any(problem.salvage.fixed_cost)
        )
    by_period, by_regime = _varies(problem)
    blank: checks.Varying = np.ones(timeline_of(problem).period_shape if by_period else ())
    if by_regime and problem.regimes is not None:
        blank = dict.fromkeys(problem.regimes.names, np.asarray(blank))
    values: dict[str, object] = dict.fromkeys(names, blank)
    if kind is MultiIndex:
        values = dict.fromkeys(names, [blank] * len(problem.suppliers))
    elif "caps" in values:
        gap = max(problem.lead_times) - min(problem.lead_times)
        caps = 1.0 if timeline_of(problem).ends else blank
        values["caps"] = [caps] * int(np.clip(gap, 1, _MOST_CAPS))
    if kind is ProjectedInventoryLevel and not unreliable(problem):
        values["step"] = exact_step(problem) or None
    rule = kind(**values, **suppliers)
    return dataclasses.replace(rule, **_rounding_needed(problem, rule))


def _rounding_needed(problem: Problem, rule: Rule) -> dict[str, np.ndarray]:
    """Return blank thresholds and top-ups, for the suppliers whose terms call for them."""
    used, terms = rule._suppliers(problem.lead_times), terms_of(problem)
    if all(terms[k].plain for k in used):
        return {}
    needed = {}
    for k in used[: -1 if isinstance(rule, ConstantOrder | TailoredBaseSurge) else None]:
        boxed = terms[k].container_size is not None
        # A reorder point is a threshold already.
        gated = boxed if isinstance(rule, _BATCHING) else terms[k].rewards_batching
        calls = {"threshold": gated, "top_up": boxed or terms[k].tiers}
        for kind in (kind for kind, called in calls.items() if called and type(rule) is not RnQ):
            name, _ = rule._slot(used, k, kind)
            needed[name] = np.zeros(len(used) if name in LISTS else ())
    return needed


def _rule_space(
    problem: Problem,
    rule: Rule,
    lattice: float,
    *,
    start_here: bool,
    factors: np.ndarray | None = None,
) -> Space:
    """Return the space of rules shaped like `rule`, itself among the starts if `start_here`.

    `factors` are those by which its orders will be inflated, if any.
    """
    scales, at = SearchScales(problem), _coordinates(problem, rule)
    used, names = rule._suppliers(problem.lead_times), at.names
    amounts, weight = np.isin(names, _AMOUNTS), names == "weight"
    facts = np.isin(names, FACTS)
    levels, rounding = ~amounts & ~weight & ~facts, np.isin(names, list(ROUNDING))
    guesses = guesses_for(scales, rule, used, rounds=bool(rounding.any()))
    starts = np.array([_vector(scales, at, guess) for guess in guesses])
    kept = facts if start_here else names == "step"
    starts[:, kept] = flatten(rule)[kept]
    # A start that leaves a supplier out keeps it out, so that each pair gets its own descent.
    held = isinstance(rule, MultiIndex) & (names == "caps") & (starts == 0)
    if start_here:
        own = flatten(rule)
        starts = np.vstack([np.where(np.isfinite(own), own, 10 * np.abs(starts).max()), starts])
        held = np.vstack([np.zeros_like(held[0]), held])

    batch = (max(scales.cycle(problem.suppliers[k]) for k in used) - 1) * scales.mean
    unit = max(scales.spread(max(problem.lead_times[k] for k in used)), batch / 8)
    half = scales.deviation / 2
    lumpy = rounding | (names == "Q")
    units = np.select([lumpy, amounts, weight], [max(half, batch / 8), half, 0.5], unit)
    lower, upper = np.where(levels, -np.inf, 0), np.where(weight, 1, np.inf)
    steps, source = np.where(weight, 0.0, lattice), problem.suppliers[used[-1]]
    if facts.any():
        # A projection falls between the steps, and so may its level.
        steps = np.where(facts, 0, np.where(levels, steps / 8, steps))
        units[facts], lower[facts], upper[facts] = 0, starts[0, facts], starts[0, facts]
    terms, factor = typical_terms(source), 1 if factors is None else factors[used[-1]]
    if isinstance(rule, RnQ):
        lower[names == "Q"] = max(float(terms.least) / factor, lattice, half / 100)
        steps[names == "Q"] = lattice if terms.pack is None or factors is not None else terms.pack
    if timeline_of(problem).is_average:
        # No finite sample shows the drift of a rule that is only just unstable.
        margin = _MARGIN * min(float(scales.deviations[0]), scales.mean)
        below = terms._replace(capacity=order_for(source, scales.mean - margin))
        upper[names == "quantity"] = below.most / factor
        if isinstance(rule, OneSupplierRule) and not problem.lost_sales:
            above = OrderTerms(minimum=order_for(source, scales.mean + margin), pack=terms.pack)
            lower[names == "cap"] = above.least / factor
            _check_constant_order(rule, scales)

    ceiling, groups = np.arange(len(names)), at.groups
    for name, above_it in CEILINGS.items():
        ceiling = at.partners(names == name, names == above_it, ceiling)
    first = groups == groups[levels.argmax()]
    jumps = isinstance(rule, _BATCHING) or "salvage_threshold" in names or rounding.any()
    moves = np.vstack([directions(groups, levels), *_moves_by_phase(problem, at, levels)])
    return Space(
        template=rule,
        starts=starts,
        units=np.where(held, 0, units),
        lower=lower,
        upper=upper,
        ceiling=ceiling,
        anchor=at.partners(levels & ~first, first, np.full(len(names), -1)),
        lattice=steps,
        moves=moves[~moves[:, facts].any(axis=1)],
        smooth=not jumps and not has_fixed_costs(problem),
    )


def _moves_by_phase(problem: Problem, at: Coordinates, levels: np.ndarray) -> list[np.ndarray]:
    """Return moves of one regime's or season's numbers. A horizon's periods move only together."""
    separate = (at.regimes >= 0) | ((at.periods >= 0) & (problem.cycle is not None))
    if separate.sum() <= _MOST_SINGLE_MOVES:
        moves = [np.arange(len(levels)) == k for k in np.flatnonzero(separate)]
    else:
        moves = []
    if 0 < at.regimes.max() < _MOST_SINGLE_MOVES:
        moves += [levels & (at.regimes == k) for k in range(at.regimes.max() + 1)]
    return [sign * move for move, sign in itertools.product(moves, (1.0, -1.0)) if move.any()]


def module_space(problem: Problem, module: Policy) -> Space:
    """Return the space around a user's module, of whose parameters nothing is known.

    Each might be a ratio, a safety stock or a whole position, so there is a start for each scale.
    """
    scales, start = SearchScales(problem), flatten(module)
    if not np.isfinite(start).all():
        raise InputError("policy has a parameter that is not finite. Start from finite numbers.")
    count, lead_time = len(start), max(problem.lead_times)
    spread = scales.spread(lead_time)
    own = np.where(start == 0, spread, np.abs(start) / 4)
    position = max(float(np.mean(scales.level(lead_time))) / 4, spread)
    return Space(
        template=module,
        starts=np.tile(start, (3, 1)),
        units=np.array([own, np.full(count, spread), np.full(count, position)]),
        lower=np.full(count, -np.inf),
        upper=np.full(count, np.inf),
        ceiling=np.arange(count),
        anchor=np.full(count, -1),
        lattice=np.zeros(count),
        moves=directions(np.arange(count), np.ones(count)),
        smooth=False,
    )


def _varies(problem: Problem) -> tuple[bool, bool]:
    """Return whether anything varies by period, and whether by regime."""
    parts = terms_of(problem), problem.holding_cost, problem.shortage_cost
    arrays = [each for each in jax.tree.leaves(parts) if np.ndim(each)]
    if problem.demand.period_shape:
        arrays += [problem.demand.expected(), problem.demand.deviation()]
    if problem.regimes is None:
        return bool(arrays), False
    tables = [np.reshape(x, (-1, len(problem.regimes.names))) for x in arrays if np.ndim(x)]
    return any((x != x[:1]).any() for x in tables), any((x != x[:, :1]).any() for x in tables)


def _vector(scales: SearchScales, at: Coordinates, guess: Guess) -> np.ndarray:
    """Return a guess in the rule's shape. A number that serves several phases gets their mean."""
    timeline, groups, vector = scales.timeline, at.groups, np.zeros(len(at.names))
    for group in range(groups[-1] + 1):
        own = groups == group
        value: ArrayLike = guess[at.names[own][0], at.places[own][0]]
        if np.size(value) == 1:
            vector[own] = np.ravel(value)[0]
            continue
        table = np.reshape(value, (-1, math.prod(timeline.regime_shape)))
        table = np.pad(table, ((0, 1), (0, 1)), "mean")
        vector[own] = table[at.periods[own], at.regimes[own]]
    return vector


def _coordinates(problem: Problem, rule: Rule) -> Coordinates:
    """Return the rule's coordinates, after checking that its shapes suit the problem."""
    regimes = () if problem.regimes is None else problem.regimes.names
    for name, value in rule._given().items():
        check_phases(name, value, regimes, problem.cycle)
    count = len(flatten(rule))
    remedy = "Shorten the horizon, or pass a rule with one value for all periods."
    checks.limit_size("policy", count, _MOST_PARAMETERS, remedy)
    at = Coordinates.of(rule, regimes)
    last = (at.periods >= 0) & (np.append(at.periods[1:], 0) <= 0)
    for name, period in zip(at.names[last], at.periods[last], strict=True):
        if (period + 1,) != timeline_of(problem).period_shape:
            raise InputError(
                f"{name} has {period + 1} entries, but the horizon is {problem.horizon}. "
                "Give one entry per period, or one value for all periods."
            )
    return at


def _check_constant_order(rule: Rule, scales: SearchScales) -> None:
    if isinstance(rule, ConstantOrder) and scales.deviations.any():
        raise UnstablePolicyError(
            "ConstantOrder has no long-run cost with backlog: whatever the quantity, stock or "
            "backlog drifts without bound. Use CappedBaseStock, or set a horizon."
        )


def space_of(problem: Problem, policy: Policy, lattice: float, *, start_here: bool) -> Space:
    """Return the space of a rule, with the factors of any inflation as further parameters."""
    rule: Rule = rule_of(policy)
    if not isinstance(policy, Inflated):
        return _rule_space(problem, rule, lattice, start_here=start_here)
    policy._check_suppliers(len(problem.suppliers))
    own, usual = np.asarray(policy.factors, dtype=float), usual_factors(problem)
    free = _tuned_factors(problem, rule)
    factors = np.where(free, usual, own)
    lower = np.where(free, np.minimum(own, 1), own)
    upper = np.where(free, np.maximum(own, _LARGEST_FACTOR * usual), own)
    must_keep_up = timeline_of(problem).is_average and not problem.lost_sales
    if isinstance(rule, CappedBaseStock) and must_keep_up:
        lower = factors  # With less, the least cap would not keep up with demand.
    space = _rule_space(problem, rule, lattice, start_here=start_here, factors=factors)
    rows, size = space.starts.shape
    first = np.tile(factors, (rows, 1))
    first[0] = own

    # A factor moves alone, or against the levels, for which it partly stands in.
    levels = np.isinf(space.lower)
    moves = [
        np.append(shift * levels, sign * axis)
        for axis in np.eye(len(own))[free]
        for sign in (1, -1)
        for shift in (0, -sign)
    ]
    return dataclasses.replace(
        space,
        template=policy,
        starts=np.hstack([space.starts, first]),
        units=np.hstack([space.units, np.tile(free * _FACTOR_UNIT * usual, (rows, 1))]),
        lower=np.append(space.lower, lower),
        upper=np.append(space.upper, upper),
        ceiling=np.append(space.ceiling, size + np.arange(len(own))),
        anchor=np.append(space.anchor, np.full(len(own), -1)),
        lattice=np.append(space.lattice, np.zeros(len(own))),
        moves=np.vstack([np.pad(space.moves, ((0, 0), (0, len(own)))), *moves]),
    )


def _tuned_factors(problem: Problem, rule: Rule) -> np.ndarray:
    """Return which factors to tune. That of a standing order would only repeat its quantity."""
    standing = isinstance(rule, ConstantOrder | TailoredBaseSurge)
    used = rule._suppliers(problem.lead_times)[: -1 if standing else None]
    return np.array(
        [k in used and s.random_yield is not None for k, s in enumerate(problem.suppliers)]
    )
