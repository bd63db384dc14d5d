"""`solve`: choose a grid, find the optimum on it, and widen the grid until it does not matter."""

from typing import Any

import jax
import numpy as np

from jaxinv._arrays import is_traced
from jaxinv._errors import ConvergenceError, InputError
from jaxinv._exact import memory, sizing
from jaxinv._exact import step as steps
from jaxinv._exact.grid import Grid, Layout, collapsed_lead, layout_of, unreliable_supplier
from jaxinv._exact.outcome import Accuracy, Outcome, Progress
from jaxinv._exact.outlook import Outlook, traces
from jaxinv._exact.run import run
from jaxinv._exact.solution import Solution
from jaxinv._exact.table_policy import TablePolicy
from jaxinv._exact.tables import Tables, tabulate
from jaxinv._model import checks
from jaxinv._model.problem import Problem
from jaxinv._model.wellposed import check_finite_optimum

_MAX_SWEEPS = 1_000_000
_MAX_WIDENINGS = 24
# Where rounding demand costs a part in a thousand, or the caller fixed the grid, the edges may
# move the cost by this much. The bounds still allow for it.
_LOOSE_TRUNCATION = 1e-5


def solve(
    problem: Problem,
    *,
    grid: Grid | None = None,
    tolerance: float | None = None,
    max_sweeps: int | None = None,
    memory_limit: float | None = None,
    progress: Progress | None = None,
) -> Solution:
    """Return the optimal policy of `problem`, its cost, and bounds on that cost.

    Args:
        problem: What to solve.
        grid: The grid of an earlier solution. By default one is chosen, checked and widened.
        tolerance: How close the bounds must come, relative to the cost. The default is 1e-7 in
            double precision and 1e-5 in single, plus what rounding requires.
        max_sweeps: The most Bellman steps to take without a horizon; by default a million.
        memory_limit: In bytes; by default 70% of the device's memory.
        progress: Called now and then with the name of a stage and the fraction of it done.

    Raises:
        InputError: The problem has no finite optimum.
        TooLargeError: It needs more than `memory_limit`. Nothing has been allocated.
        ConvergenceError: The iteration ran out of sweeps, or the given `grid` is too small.

    Example:
        >>> import jaxinv as ji
        >>> problem = ji.Problem(
        ...     demand=ji.demand.uniform(0, 4),
        ...     suppliers=[ji.Supplier("air", unit_cost=20), ji.Supplier("sea", lead_time=2)],
        ...     holding_cost=5,
        ...     shortage_cost=495,
        ... )
        >>> print(f"{ji.solve(problem).cost:.2f}")
        23.07
    """
    check_problem(problem)
    unreliable_supplier(problem)
    limit = memory.resolve_limit(memory_limit)
    check_finite_optimum(problem)
    if grid is not None:
        accuracy = accuracy_of(tolerance, max_sweeps, loose=True)
        outcome = run(*prepare(problem, grid, limit), accuracy, progress)
        return solution_of(problem, grid, outcome)
    if traces(problem):
        raise missing_grid()
    # A concrete problem is solved at once, even inside a function that is being traced.
    with jax.core.eval_context():
        extent = automatic_extent(problem, limit)
        accuracy = accuracy_of(
            tolerance, max_sweeps, loose=not steps.is_exact(problem, extent.step)
        )
        for _ in range(_MAX_WIDENINGS):
            grid = extent.grid()
            outcome = run(*prepare(problem, grid, limit), accuracy, progress)
            binding = binding_edges(outcome)
            if not binding or not outcome.iterated:
                break
            del outcome
            extent = extent.widened(binding)
        else:
            raise ConvergenceError(
                f"The optimal policy still reaches the edge of {grid}. Check that holding and "
                "shortage costs keep the inventory within bounds."
            )
        return solution_of(problem, grid, outcome)


def check_problem(problem: object) -> None:
    """Raise unless `problem` is one."""
    if not isinstance(problem, Problem):
        raise InputError(
            f"problem must be a jaxinv.Problem, but is {checks.show(problem)}. "
            "Build one with Problem(...), Problem.from_dict or load_problem."
        )


def missing_grid() -> InputError:
    """Return the error for traced numbers without a grid."""
    return InputError(
        "grid is needed under jit, vmap or grad, because shapes cannot depend on traced "
        "numbers. Solve a typical problem first and pass `grid=solution.grid`."
    )


def automatic_extent(problem: Problem, limit: float, optimal: bool = True) -> sizing.Extent:
    """Return the first guess at a grid, at the step that suits the problem and the memory."""
    within = collapsed_lead(problem)
    guesses: dict[float, sizing.Extent] = {}

    def grid_for(step: float) -> Grid:
        if step not in guesses:
            guesses[step] = sizing.first_guess(problem, step, within, optimal)
        return guesses[step].grid()

    step = steps.choose(problem, grid_for, limit)
    steps.check_capacity(problem, step)
    return guesses.get(step) or sizing.first_guess(problem, step, within, optimal)


def prepare(problem: Problem, grid: Grid, limit: float) -> tuple[Layout, Tables]:
    """Return what the compiled solver needs, once it is sure to fit."""
    layout = layout_of(problem, grid)
    memory.refuse_if_too_large(problem, grid, limit)
    return layout, tabulate(Outlook(problem, grid), layout)


def accuracy_of(tolerance: float | None, max_sweeps: int | None, loose: bool) -> Accuracy:
    """Check the caller's options and fill in the defaults."""
    dtype = jax.dtypes.canonicalize_dtype(float)
    if tolerance is None:
        tolerance = 1e-7 if dtype == np.float64 else 1e-5
    tolerance = checks.static_number("tolerance", tolerance)
    checks.require("tolerance", tolerance, 0 < tolerance < 1, "between 0 and 1")
    if max_sweeps is not None:
        max_sweeps = checks.whole_number("max_sweeps", max_sweeps, low=1, high=2**30)
    truncation = max(tolerance, _LOOSE_TRUNCATION if loose else 1e-11)
    numbers: Any = (
        np.asarray(tolerance, dtype),
        np.asarray(truncation, dtype),
        np.int32(max_sweeps or _MAX_SWEEPS),
    )
    return Accuracy(*numbers)


def binding_edges(outcome: Outcome) -> list[int]:
    """Return the codes of the edges that have to move before the answer can be trusted."""
    errors, allowed = np.asarray(outcome.edge_errors), float(outcome.allowed_error)
    return (
        [] if errors.sum() <= allowed else np.flatnonzero(errors > allowed / len(errors)).tolist()
    )


def solution_of(problem: Problem, grid: Grid, outcome: Outcome) -> Solution:
    """Wrap an outcome. Outside a transformation, one that did not converge raises."""
    if not is_traced(outcome) and not outcome.converged:
        if outcome.iterated:
            raise ConvergenceError(
                f"grid is {grid}, which is too small for this problem: the initial state or the "
                "optimal policy reaches its edge. Leave it out to have one chosen."
            )
        raise ConvergenceError(
            f"No convergence after {outcome.sweeps} sweeps: the cost is between "
            f"{outcome.lower:.6g} and {outcome.upper:.6g}. Raise max_sweeps or tolerance."
        )
    return Solution(
        problem=problem,
        cost=outcome.cost,
        bounds=(outcome.lower, outcome.upper),
        converged=outcome.converged,
        sweeps=outcome.sweeps,
        value=outcome.value,
        policy=TablePolicy(outcome.orders, grid),
        grid=grid,
    )
