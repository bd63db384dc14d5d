"""`evaluate`: the cost of any policy, from the distribution of its states rather than samples."""

import operator
from typing import NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike, Bool, Float

from jaxinv._exact.evaluation import tabulation
from jaxinv._exact.evaluation.flows import Flows, flows_of
from jaxinv._exact.evaluation.tabulation import SAME, OrderTable
from jaxinv._exact.grid import memory, sizing
from jaxinv._exact.grid import step as steps
from jaxinv._exact.grid.edges import HIGH, LOW, MOST_ATTEMPTS, binding_edges
from jaxinv._exact.grid.initial import arrivals
from jaxinv._exact.grid.states import Grid, collapsed_lead, layout_of, missing_grid
from jaxinv._exact.grid.tables import LeadTimeDemand, Measure, Tables, tabulate
from jaxinv._exact.methods.optimum import Accuracy
from jaxinv._exact.operators.chain import starts_inside
from jaxinv._exact.solvers.table_policy import TablePolicy
from jaxinv._model.delivery import refuse_unreliable
from jaxinv._model.performance import Performance, unavoidable_cost
from jaxinv._model.problem import Problem, check_problem, targets_of, timeline_of
from jaxinv._model.state import Policy
from jaxinv._runtime.arrays import Numeric, aligned, at_full_precision, is_traced, namespace
from jaxinv._runtime.compiling import brief_work
from jaxinv._runtime.devices import resolve_limit
from jaxinv._runtime.errors import ConvergenceError, InputError, UnstablePolicyError
from jaxinv._runtime.memo import remembering

_MAX_SWEEPS = 300_000
# The probability of leaving the grid that is ignored: with an exact step, and otherwise.
_TIGHT, _LOOSE = 1e-9, 1e-7
# The step is divided by one of these if that puts all orders on the grid, up to so many states.
_REFINEMENTS, _REFINED_STATES = (2, 3, 4, 5, 10), 2e6
_BRIEF_STATES = 5_000


class Evaluation(Performance):
    """A `Performance` computed exactly, with the `grid` that was used."""

    grid: Grid = eqx.field(static=True)


class _Attempt(NamedTuple):
    evaluation: Evaluation
    settled: Bool[Numeric, ""] | bool
    leaks: Float[Numeric, " edges"]
    """The probability of leaving the grid, by edge code, relative to what is ignored."""


def evaluate(
    problem: Problem, policy: Policy, *, grid: Grid | None = None, memory_limit: float | None = None
) -> Evaluation:
    """Return the cost and the service of `policy`, without sampling.

    Orders that fall between grid points are split between them, keeping their mean.

    Args:
        problem: Where the policy is run.
        policy: A callable from a `State` to orders.
        grid: The grid of an earlier result. By default one is chosen, checked and widened.
        memory_limit: In bytes; by default 70% of the device's memory.

    Raises:
        UnstablePolicyError: Stock or backlog grows without bound, under the average cost.
        TooLargeError: The grid needs more than `memory_limit`; `simulate` works at any size.
        ConvergenceError: The policy leaves the given `grid`.

    Example:
        A level of 3 leaves 1.2 units on average, and is a unit short in one period of five.

        >>> import jaxinv as ji
        >>> problem = ji.Problem(
        ...     demand=ji.demand.uniform(0, 4),
        ...     suppliers=[ji.Supplier()],
        ...     holding_cost=1,
        ...     shortage_cost=9,
        ... )
        >>> print(f"{ji.evaluate(problem, ji.policies.BaseStock(level=3)).cost:.2f}")
        3.00
    """
    check_problem(problem)
    problem = at_full_precision(problem)
    refuse_unreliable(problem, "`evaluate`", "Use `simulate`.")
    limit = resolve_limit(memory_limit)
    if grid is None:
        if is_traced((problem, policy)):
            raise missing_grid()
        with jax.core.eval_context(), remembering():
            return _on_automatic_grid(problem, policy, limit)
    layout_of(problem, grid)
    attempt = _attempt(problem, policy, grid, _order_table(problem, policy, grid, limit), _LOOSE)
    if not is_traced(attempt) and not attempt.evaluation.converged:
        _raise_unless_grid_is_at_fault(problem, policy, attempt)
        raise ConvergenceError(
            f"grid is {grid}, which does not hold all the states that this policy visits or tells "
            "apart. Leave it out to have one chosen."
        )
    return attempt.evaluation


def _on_automatic_grid(problem: Problem, policy: Policy, limit: float) -> Evaluation:
    own = policy.grid if isinstance(policy, TablePolicy) else None
    if own is not None and problem.step is None and not steps.is_exact(problem, own.step):
        problem = problem.replace(step=own.step)
    extent = sizing.automatic_extent(problem, limit, optimal=False)
    axes = extent.step, extent.within, len(extent.grid().shape)
    if own is not None and (own.step, own.within, len(own.shape)) == axes:
        extent = extent.matching(own)
    refinable = problem.step is None and steps.is_exact(problem, extent.step)
    for _ in range(MOST_ATTEMPTS):
        grid = extent.grid()
        found = _order_table(problem, policy, grid, limit)
        if is_traced(found):
            raise missing_grid()
        if found.sees_detail:
            extent = _in_full_detail(problem, extent.step)
        elif refinable and (parts := _refinement(found, grid)) > 1:
            refinable, step = False, extent.step / parts
            extent = sizing.first_guess(problem, step, extent.within, optimal=False)
        else:
            exact = steps.is_exact(problem, grid.step) and found.orders.dtype == np.float64
            attempt = _attempt(problem, policy, grid, found, _TIGHT if exact else _LOOSE)
            if attempt.evaluation.converged:
                return attempt.evaluation
            _raise_unless_grid_is_at_fault(problem, policy, attempt)
            extent = extent.widened(binding_edges(attempt.leaks, 1))
    raise ConvergenceError(
        f"The policy still leaves {extent.grid()}. Use `simulate` to estimate its cost."
    )


def _order_table(problem: Problem, policy: Policy, grid: Grid, limit: float) -> OrderTable:
    memory.refuse_if_too_large(problem, grid, limit, _peak_bytes)
    with brief_work(grid.states * timeline_of(problem).phases <= 100 * _BRIEF_STATES):
        found = tabulation.tabulate_orders(problem, policy, grid)
    if not is_traced(found) and not np.isfinite(np.asarray(found.orders)).all():
        raise InputError("policy returned an order that is NaN or infinite. Check its parameters.")
    return found


def _opening_arrivals(problem: Problem, grid: Grid) -> Numeric | None:
    """`Stage.arrival` for each period in which a policy without a horizon sees late orders."""
    late = None if timeline_of(problem).ends else tabulation.counted_late(problem, grid)
    return None if late is None else arrivals(late, grid, len(late))


def _peak_bytes(problem: Problem, grid: Grid) -> float:
    arrival = _opening_arrivals(problem, grid)
    return memory.evaluation_bytes(problem, grid, 0 if arrival is None else len(arrival))


def _in_full_detail(problem: Problem, step: float) -> sizing.Extent:
    if problem.salvage is not None and collapsed_lead(problem):
        raise InputError(
            "policy tells stock on hand from stock about to arrive, which `evaluate` cannot "
            "follow when salvage has a lead time. Use `simulate`, or base it on `state.position`."
        )
    return sizing.first_guess(problem, step, None, optimal=False)


def _on_lattice(orders: Numeric) -> bool:
    return bool(np.all(np.abs(orders - np.round(orders)) < SAME))


def _refinement(found: OrderTable, grid: Grid) -> int:
    """Return into how many parts to cut the step to put all orders on the grid; else 1."""
    orders = np.asarray(found.orders)
    affordable = [n for n in _REFINEMENTS if grid.states * n ** len(grid.shape) <= _REFINED_STATES]
    return next((n for n in (1, *affordable) if _on_lattice(n * orders)), 1)


def _attempt(
    problem: Problem, policy: Policy, grid: Grid, found: OrderTable, ignored: float
) -> _Attempt:
    layout, lead_demand = layout_of(problem, grid), LeadTimeDemand(problem, grid)
    tables = tabulate(lead_demand, layout)
    traced = is_traced((tables, found))
    orders: Numeric = found.orders
    notes: tuple[str, ...] = ()
    if not traced:
        found = jax.device_get(found)
        if _on_lattice(found.orders):
            orders = np.clip(np.round(found.orders), 0, 2**24).astype("int32")
        else:
            notes = (f"Orders between multiples of {grid.step:g} were split between them.",)
    dtype = found.orders.dtype
    tolerance = np.array(max(1e-11, 32 * np.finfo(dtype).eps), dtype)
    accuracy = Accuracy(tolerance, np.array(ignored, dtype), np.array(_MAX_SWEEPS, "int32"))
    with brief_work(grid.states <= _BRIEF_STATES):
        flows = flows_of(layout, tables, accuracy, orders, traced, _opening_arrivals(problem, grid))
    if not traced:
        flows = jax.device_get(flows)
    xp = namespace((flows, tables))
    leaks = _leakage(lead_demand, tables, found, flows) / ignored
    converged = flows.converged & (leaks.sum() <= 1) & ~found.sees_detail
    figures = {
        name: xp.where(converged, value, np.nan).astype(dtype)
        for name, value in _figures(lead_demand, tables, found, flows).items()
    }
    figures["unavoidable_cost"] = unavoidable_cost(problem).astype(dtype)
    rounded = () if is_traced(problem) else steps.notes(problem, grid.step, bounded=False)
    evaluation = Evaluation(
        **jax.device_put(figures | {"converged": converged}),
        suppliers=tuple(supplier.name for supplier in problem.suppliers),
        notes=rounded + notes,
        grid=grid,
        targets=targets_of(problem) or None,
    )
    return _Attempt(evaluation, flows.converged, leaks)


def _drift(problem: Problem, policy: Policy, inventory: np.ndarray) -> float:
    """Return `drift_far_away` in the long run of the regimes."""
    timeline = timeline_of(problem)
    regimes = np.arange(*timeline.regime_shape, dtype="int32") if timeline.regime_shape else [None]
    with brief_work():
        drifts = [
            tabulation.drift_far_away(problem, policy, inventory, regime) for regime in regimes
        ]
    return timeline.mean(np.tile(drifts, timeline.cycle_length))


def _raise_unless_grid_is_at_fault(problem: Problem, policy: Policy, attempt: _Attempt) -> None:
    grid = attempt.evaluation.grid
    if (timeline := timeline_of(problem)).is_average:
        mean = timeline.mean(problem.demand.expected())
        random = bool(timeline.regime_shape or np.any(problem.demand.deviation()))
        distance = 1e3 * (grid.high - grid.low + abs(grid.low))
        for edge, sign, growing in ((HIGH, 1, "stock"), (LOW, -1, "backlog")):
            if attempt.leaks[edge] > 1e3:
                outward = sign * _drift(problem, policy, np.array(sign * distance))
                # Without drift, random demand still carries the position arbitrarily far.
                if outward > (-1e-6 if random else 1e-6) * mean:
                    raise UnstablePolicyError(
                        f"policy is unstable: however large the {growing}, its orders average "
                        f"{mean + sign * outward:.6g} against a mean demand of {mean:.6g}. Let "
                        "them fall below demand when stock is high, and exceed it when low."
                    )
    if not attempt.settled:
        raise ConvergenceError(
            f"The distribution of states has not settled after {_MAX_SWEEPS:,} periods. "
            "Use `simulate` to estimate the policy's cost."
        )


def _figures(
    lead_demand: LeadTimeDemand, tables: Tables, found: OrderTable, flows: Flows
) -> dict[str, ArrayLike]:
    """Return the numeric fields of a `Performance`."""
    problem, step, timeline = lead_demand.problem, lead_demand.grid.step, lead_demand.timeline
    xp, discount, suppliers = namespace((flows, tables)), problem.discount, len(problem.suppliers)
    # `scale` turns flows into totals, and `length` is the total weight of all periods.
    opening = xp.logical_not(timeline.is_average)
    scale = 1 if timeline.ends else 1 / xp.where(opening, 1 - discount, 1)
    weights, phases = scale * flows.position.sum(-1), tuple(range(flows.orders.ndim - 1))
    length, demand = (
        weights.sum(),
        _weighted(weights, timeline.by_phase(problem.demand.expected())),
    )

    def totals(measure: Measure, varies: bool = False, earlier: int = 0) -> list[Numeric]:
        mass = scale * xp.multiply(*aligned(lead_demand.weight[..., None], flows.position))
        first = lead_demand.before_lead(measure, earlier)
        means = lead_demand.after_lead(measure, varies, earlier)
        first = xp.where(opening, first, 0)
        return [_weighted(mass, mean) + early for mean, early in zip(means, first, strict=True)]

    borderline = steps.stockout_at_zero(problem, step)

    def service(inventory: Numeric, period: ArrayLike) -> tuple[Numeric, ...]:
        where = namespace(inventory).where
        empty = where(inventory < -1e-4 * step, 1.0, where(inventory <= 1e-4 * step, borderline, 0))
        return where(inventory > 0, inventory, 0), where(inventory < 0, -inventory, 0), empty

    holding, shortage = totals(lead_demand.costs, lead_demand.costs_vary)
    stock, short, stockouts = totals(service)
    unmet = short - totals(service, earlier=1)[1]

    refilled = (found.refill * xp.expand_dims(flows.fallen, len(phases))).sum(-1)
    orders = scale * (flows.orders + refilled)
    variable, fixed = (scale * flows.trading).sum(phases)
    variable += tables.stage.terms().purchase_cost(scale * refilled).sum(phases)
    owed = xp.sum(flows.fallen_at_end) * step * problem.terminal.backlog_cost
    parts = {
        "purchase_cost": variable[:suppliers].sum(),
        "fixed_cost": fixed[:suppliers].sum(),
        "holding_cost": holding,
        "shortage_cost": shortage,
        "salvage_cost": (variable + fixed)[suppliers:].sum(),
        "terminal_cost": flows.terminal_cost + owed,
    }
    mean_orders = orders.sum(phases) * step / length
    return parts | {
        "cost": sum(parts.values()),
        "standard_error": 0.0,
        "fill_rate": 1 - unmet / xp.where(demand > 0, demand, 1),
        "stockout_probability": stockouts / length,
        "mean_stock": stock / length,
        "mean_orders": mean_orders[:suppliers],
        "order_frequency": scale * flows.frequency.sum(phases)[:suppliers] / length,
        "mean_salvage": mean_orders[suppliers:].sum(),
    }


def _weighted(weights: Numeric, amounts: Numeric) -> Numeric:
    return operator.mul(*aligned(weights, amounts)).sum()


def _leakage(
    lead_demand: LeadTimeDemand, tables: Tables, found: OrderTable, flows: Flows
) -> Numeric:
    """Return, by edge code, how much probability per period the grid fails to account for."""
    grid, xp = lead_demand.grid, namespace((flows, tables))
    owing = grid.first + np.indices(grid.shape[1:]).sum(0).ravel() < 0
    unaccounted = xp.where(*aligned(found.refills, 0, flows.fallen)).sum()
    unaccounted += xp.where(*aligned(owing, 0, flows.fallen_at_end)).sum()
    code = np.arange(HIGH + len(grid.shape))
    harmless = xp.logical_or(starts_inside(grid.shape, tables), lead_demand.timeline.is_average)
    missed = xp.where(harmless, tables.unseen_demand, tables.unseen_demand + 1)
    leaks = flows.overflow.reshape(-1, len(code)).sum(0) + xp.where(code == LOW, unaccounted, 0)
    return leaks / len(flows.overflow) + xp.where(code == 0, missed, 0)
