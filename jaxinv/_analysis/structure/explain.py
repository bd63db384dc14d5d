"""`explain`: the optimal policy as thresholds, regions and sentences."""

import jax
import numpy as np

from jaxinv._analysis import scope
from jaxinv._analysis.structure.assumptions import assumptions_of
from jaxinv._analysis.structure.explanation import Explanation, PeriodStructure
from jaxinv._analysis.structure.regions import NO_SIMPLE_FORM, structure_in, structure_of
from jaxinv._analysis.structure.stage_functions import widened
from jaxinv._analysis.structure.visits import COVERAGE, visited_structures, visits
from jaxinv._analysis.structure.wording import OrdersByPosition, trade_names
from jaxinv._exact.grid.tables import UNLIMITED
from jaxinv._exact.solvers.solution import Solution
from jaxinv._model import checks
from jaxinv._model.delivery import random_leads
from jaxinv._model.problem import Problem, targets_of, terms_of, timeline_of
from jaxinv._runtime.arrays import is_traced
from jaxinv._runtime.devices import resolve_limit
from jaxinv._runtime.display import Progress, number
from jaxinv._runtime.errors import InputError

__all__ = ["Explanation", "explain"]

_Description = tuple[tuple[PeriodStructure, ...], list[str]]

_LATE = "An open order counts in a position only once it is due within the lead time."
_OPENING = (
    "This holds once the open orders that are due after the lead time have come. Until then the "
    "policy may order less."
)
_TARGETS = "To meet the targets at least cost, a few states may break an otherwise simple rule."
# A position that is visited less than this share of the time may be shaped by the grid's edge.
_RARE = 1e-7


def explain(
    solution: Solution, *, memory_limit: float | None = None, progress: Progress | None = None
) -> Explanation:
    """Return the optimal policy of each period and regime as thresholds, regions and sentences.

    If the state is a single position, the problem is solved again on a wider grid, since a
    threshold can lie where the policy never goes. A form is named only if its rule gives the
    optimal orders at every position. Otherwise the policy is described on the states it visits.

    The wider grid grows, up to three times, while an idle trade could still pay further out or a
    growing order has yet to meet its capacity. If that does not settle, or memory runs out, a note
    gives the range that was examined. Quantities are those ordered, not those delivered.

    With targets, the solution's own table is described, from the lowest position that it visits.

    Args:
        solution: The result of `solve`.
        memory_limit: In bytes; by default 70% of the device's memory.
        progress: Called now and then with the name of a stage and the fraction of it done.

    Raises:
        InputError: `solution` is traced, is a batch, or did not converge.

    Example:
        >>> import jaxinv as ji
        >>> problem = ji.Problem(
        ...     demand=ji.demand.poisson(10),
        ...     suppliers=[ji.Supplier("mill", fixed_cost=64)],
        ...     holding_cost=1,
        ...     shortage_cost=9,
        ... )
        >>> ji.explain(ji.solve(problem)).periods[0].sentences
        ('below 7, order up to 40 from mill',)
    """
    _check(solution)
    problem, limit = solution.problem, resolve_limit(memory_limit)
    with jax.core.eval_context():
        if solution.grid.due:
            periods, notes = _by_visits(solution, limit)
        elif targets_of(problem):
            periods, notes = _as_solved(solution, limit)
        else:
            periods, notes = _by_position(solution, limit, progress)
        notes += [_TARGETS] * bool(targets_of(problem))
        if solution.policy.late is not None:
            notes.append(_LATE if solution.policy.opening is None else _OPENING)
        notes += dict.fromkeys(o.caveat for o in scope.obstacles(problem, "structure") if o.caveat)
        return Explanation(problem, periods, assumptions_of(problem), (*notes, *solution.notes))


def _check(solution: Solution) -> None:
    if not isinstance(solution, Solution):
        raise InputError(
            f"solution must be a jaxinv.Solution, but is {checks.show(solution)}. "
            "Pass the result of solve(problem)."
        )
    if is_traced(solution) or np.ndim(solution.cost):
        raise InputError(
            "solution is traced or is a batch. Explain one solution, outside jit, vmap and grad."
        )
    if not solution.converged:
        raise InputError("solution did not converge. Solve again, without a grid.")


def _by_position(solution: Solution, limit: float, progress: Progress | None) -> _Description:
    problem, step = solution.problem, solution.step
    stages, complete = widened(solution, limit, progress)
    periods = tuple(structure_of(problem, stage, t, step) for t, stage in enumerate(stages))
    return periods, _position_notes(solution, periods, None if complete else stages[0].positions)


def _as_solved(solution: Solution, limit: float) -> _Description:
    problem, grid, timeline = solution.problem, solution.grid, timeline_of(solution.problem)
    start = int(np.argmax(visits(solution, limit).sum(axis=0) > _RARE))
    positions, names = grid.first + np.arange(start, grid.shape[0]), trade_names(problem)
    periods = []
    for phase, orders in enumerate(timeline.listed(np.asarray(solution.policy.table, int))):
        most = [terms.at(phase).in_steps(grid.step).capacity for terms in terms_of(problem)]
        capacity = np.minimum(np.array(most), UNLIMITED).astype(int)
        table = OrdersByPosition(positions, orders[:, start:], names, capacity, grid.step)
        periods.append(structure_in(problem, table, phase))
    return tuple(periods), _position_notes(solution, tuple(periods), positions)


def _position_notes(
    solution: Solution, periods: tuple[PeriodStructure, ...], examined: np.ndarray | None
) -> list[str]:
    """Notes on the positions. `examined` is their range, or None if the rules hold everywhere."""
    problem, step = solution.problem, solution.step
    position = "inventory position: on hand, less backlog, plus on order"
    notes = [f"Levels are of the {'stock on hand' if problem.lost_sales else position}."]
    if any(period.form == NO_SIMPLE_FORM for period in periods):
        notes.append("Where no simple form fits, the rule lists the optimal orders piece by piece.")
    if examined is not None:
        low, high = (number(end * step) for end in examined[[0, -1]])
        notes.append(f"Positions from {low} to {high} were examined. Others may have other rules.")
    return notes


def _by_visits(solution: Solution, limit: float) -> _Description:
    why = _why_several_dimensions(solution.problem)
    return visited_structures(solution, limit), [
        f"No simple form exists {why}: the best order depends on "
        "when each open order arrives, not on one position.",
        f"The figures describe the states that the policy visits, and ranges cover {COVERAGE:.0%} "
        "of the orders. A supplier's position counts all that arrives within its lead time.",
    ]


def _why_several_dimensions(problem: Problem) -> str:
    if problem.lost_sales:
        return "for lost sales with orders in transit"
    if random_leads(problem):
        return "for a random lead time"
    if max(problem.lead_times) - min(problem.lead_times) > 1:
        return "for lead times more than one period apart"
    if problem.pipeline_length > min(problem.lead_times) + 1:
        return "while the initial pipeline reaches beyond the lead times"
    return "on this grid, which keeps the pipeline apart"
