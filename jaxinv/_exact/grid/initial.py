"""The initial state on a grid, and the two cases in which it needs special care.

A late order is an open one that is due beyond the grid's axes. No decision changes it, so it needs
no axis: it shifts axis 0 on a known date.

A multichain problem has an average cost that depends on where it starts. The inventory position
can never rise if constant demand uses up all capacity, and can never fall if there is neither
demand nor salvage. States then differ in their average cost, so the bounds are taken only over the
positions between the initial one and the best one within its reach.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import ArrayLike, Float

from jaxinv._exact.grid.states import Grid
from jaxinv._model.delivery import dependable
from jaxinv._model.problem import Problem, terms_of, timeline_of
from jaxinv._runtime.arrays import Numeric, is_traced, namespace
from jaxinv._runtime.memo import remembered


class Start(NamedTuple):
    """The initial state in steps. Only the position may fall between two points."""

    position: Float[Numeric, ""]
    due: Float[Numeric, " axes-1"]
    late: Float[Numeric, " periods"]
    """By the period in which it is due, from 0 to the last: what no axis holds."""


@remembered
def initial_steps(problem: Problem, step: float, within: int | None, ndim: int) -> Start:
    """Return the initial state for a grid with `ndim` axes."""
    xp = namespace(problem)
    pipeline = problem.initial.pipeline / step
    first = int(ndim == 1) if within is None else within + 1
    end = first + ndim - 1
    # The TPU compiler can abort on a concatenation with an empty array.
    padded = xp.pad(pipeline, (0, max(end - len(pipeline), 0)))
    due = xp.floor(padded[first:end] + 1e-4)
    late = xp.diff(xp.floor(xp.cumsum(xp.append(xp.zeros(end), padded[end:])) + 1e-4), prepend=0)
    if not is_traced(late):
        late = np.trim_zeros(late, "b")
    # Rounding moves stock between the axes, never in or out of the system.
    position = problem.initial.inventory / step + pipeline.sum() - due.sum() - late.sum()
    return Start(position, due, late if len(late) > end else late[:0])


def start_on(problem: Problem, grid: Grid) -> Start:
    """Return the initial state for `grid`."""
    return initial_steps(problem, grid.step, grid.within, len(grid.shape))


def late_orders(problem: Problem, grid: Grid) -> Float[Numeric, " periods"] | None:
    """Return `Start.late`, or None if the grid holds every open order."""
    if problem.initial.pipeline.shape[-1] <= grid.last_due + 1:
        return None
    late = start_on(problem, grid).late
    return late if len(late) else None


def still_due(problem: Problem, grid: Grid) -> Numeric | int:
    """Return the steps of late orders that have not joined axis 0 by the horizon."""
    late = late_orders(problem, grid)
    if late is None or problem.horizon is None:
        return 0
    return late[problem.horizon + 1 + (grid.within or 0) :].sum()


def due_in(late: Float[Numeric, " periods"], period: ArrayLike) -> Numeric:
    """Return how much of `late` is due in each `period`."""
    xp = namespace((late, period))
    return xp.append(late, 0)[xp.minimum(period, len(late))]


def opening_length(late: Float[Numeric, " periods"] | None, grid: Grid) -> int:
    """Return how many periods pass until all of `late` has joined axis 0."""
    return 0 if late is None else len(late) - 1 - (grid.within or 0)


def arrivals(late: Float[Numeric, " periods"], grid: Grid, periods: int) -> Numeric:
    """Return `Stage.arrival` for each of the first `periods`."""
    steps = due_in(late, np.arange(periods) + 1 + (grid.within or 0))
    return namespace(steps).minimum(steps, 2**30).astype("int32")


@remembered
def is_multichain(problem: Problem) -> bool:
    """Whether the position can move only one way, under the average cost."""
    if is_traced(problem) or not timeline_of(problem).is_average:
        return False
    if np.any(problem.demand.deviation()) or np.ptp(problem.demand.expected()):
        return False
    demand = float(np.max(problem.demand.expected()))
    supply, salvage = _capacities(problem)
    if demand == 0:
        return not salvage.any()
    used_up = np.isclose(supply.sum(), demand, rtol=1e-12, atol=0)
    return bool(used_up and not problem.lost_sales and dependable(problem).all())


@remembered
def starts_on_grid(problem: Problem) -> bool:
    """Whether the cost depends on the initial state, so that the grid has to hold it."""
    return not timeline_of(problem).is_average or is_multichain(problem)


def _capacities(problem: Problem) -> list[np.ndarray]:
    means = [timeline_of(problem).mean(terms.capacity) for terms in terms_of(problem)]
    return np.split(np.array(means), [len(problem.suppliers)])


def excursion(
    problem: Problem, grid: Grid, shape: tuple[int, ...]
) -> Float[np.ndarray, "*reduced"] | None:
    """Return how far a multichain problem's continuation lies outside the positions that count."""
    if not is_multichain(problem):
        return None
    demand, nearest = float(np.max(problem.demand.expected())), problem.shortest_lead_time
    start, best = float(problem.initial.inventory + problem.initial.pipeline.sum()), 0.0
    if demand:
        # The continuation is taken after the prompt orders and before the late ones.
        gaps, capacities = np.array(problem.lead_times) - nearest, _capacities(problem)[0]
        start += capacities[gaps == 0].sum()
        best = (nearest + 1) * demand + (capacities * np.maximum(gaps - 1, 0)).sum()
    low, high = (min(start, best), start) if demand else (start, max(start, best))
    position = grid.first + np.indices(shape).sum(0)
    counted = np.clip(position, round(low / grid.step), round(high / grid.step))
    return np.abs(position - counted).astype(float)
