"""The choice of the grid's step."""

import math
from collections.abc import Callable, Iterator

import equinox as eqx
import numpy as np

from jaxinv._exact.grid import memory
from jaxinv._exact.grid.states import Grid
from jaxinv._model import delivery
from jaxinv._model.order_terms import whole_steps
from jaxinv._model.problem import Problem, quantities, terms_of, timeline_of
from jaxinv._runtime.arrays import common_divisor
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.memo import remembered

# Discrete demand is solved unit by unit until its standard deviation spans this many.
_WIDEST_EXACT = 1500
# An automatic step lies between these fractions of the standard deviation.
_FINEST, _COARSEST = 1 / 25, 1 / 2
# The most states, and points on axis 0, for a step below this fraction of it, and for the others.
_COARSE, _QUICK, _SLOW = 1 / 4, (2e6, 6_000), (1e8, 30_000)
_MOST_EXACT_POINTS = 30_000
# About how many sweeps an iteration takes.
USUAL_SWEEPS = 50
# However long a cycle is, an iteration takes about this many sweeps through it.
_FEWEST_CYCLES = 8


def usual_sweeps(cycle_length: int) -> int:
    """Return about how many sweeps of `cycle_length` periods an iteration takes."""
    return max(USUAL_SWEEPS // cycle_length, _FEWEST_CYCLES)


@remembered
def exact_step(problem: Problem) -> float | None:
    """Return the largest step that loses nothing, or None if demand or yield is continuous."""
    lattice = problem.demand.lattice()
    if lattice is None and not np.any(problem.demand.deviation()):
        lattice = common_divisor(problem.demand.expected())
    lattices = [lattice, *map(delivery.delivery_lattice, problem.suppliers)]
    return None if None in lattices else common_divisor([*lattices, *quantities(problem)]) or 1.0


def divides(step: float, values: np.ndarray | float) -> bool:
    """Whether all `values` are whole multiples of `step`."""
    ratio = np.asarray(values) / step
    return bool(np.all(np.abs(ratio - np.round(ratio)) <= 1e-9 * np.maximum(ratio, 1)))


@remembered
def is_exact(problem: Problem, step: float) -> bool:
    """Whether working on multiples of `step` loses nothing."""
    exact = exact_step(problem)
    return exact is not None and divides(step, exact)


def stockout_at_zero(problem: Problem, step: float) -> float:
    """Return the chance that a period which ends on zero stands for one that ends short.

    A rounded demand that just empties the shelf stands for real ones on both sides of it.
    """
    lattice = problem.demand.lattice()
    return 0.0 if lattice is not None and divides(step, lattice) else 0.5


def choose(problem: Problem, grid_for: Callable[[float], Grid], limit: float) -> float:
    """Return the problem's own step, else the exact one if it is practical, else a round one."""
    unit = kept_unit(problem)
    if problem.step is not None:
        if unit > problem.step and divides(problem.step, unit):
            raise InputError(
                f"step is {problem.step:g}, but demand and every pack_size are multiples of "
                f"{unit:g}, so the states in between never meet. Set step = {unit:g}, or none."
            )
        return problem.step
    exact = unit or exact_step(problem)
    # Seasons with little variation should not force a fine step on the others.
    deviation = float(np.sqrt(np.mean(problem.demand.deviation() ** 2)))
    scale = deviation or float(np.max(problem.demand.expected()))
    # A step far above the bulk of a skewed demand would round most of it away.
    scale = min(scale, 2 * float(np.max(problem.demand.expected())))
    if exact is not None and scale <= _WIDEST_EXACT * exact:
        grid = grid_for(exact)
        if grid.demand_points <= _MOST_EXACT_POINTS and memory.fits(problem, grid, limit):
            return exact
    lattice = problem.demand.lattice() or 0.0
    steps = list(_round_steps(_FINEST * scale, _COARSEST * scale)) if scale else []
    if steps and not all(terms.plain for terms in terms_of(problem)):
        # Round steps seldom divide a pack or a container, but some of these do.
        lot = common_divisor(quantities(problem))
        steps = sorted({*steps, *_parts_of(lot, steps[0] / 2, steps[-1])})
    if exact is not None:
        steps = [
            s for s in steps if s > exact and (not lattice or divides(lattice, s) or s < lattice)
        ]
    if not steps:
        return exact or 1.0
    grids, timeline = {step: grid_for(step) for step in steps}, timeline_of(problem)
    periods = timeline.span(usual_sweeps(timeline.cycle_length) * timeline.cycle_length)

    def practical(step: float) -> bool:
        grid, (states, axis) = grids[step], _QUICK if step < _COARSE * scale * 0.99 else _SLOW
        copies = max(grid.order_points * (1 + grid.shape[0] // 200), 1)
        work = grid.states * copies * periods * math.prod(timeline.regime_shape)
        small = work <= USUAL_SWEEPS * states and grid.shape[0] <= axis
        return small and memory.fits(problem, grid, limit)

    usable = [step for step in steps if practical(step)] or steps[-1:]
    # Capacities are rounded down, so a slightly coarser step that divides them is the better one.
    kept = np.append(quantities(problem), lattice * (exact is None))
    dividing = [s for s in usable if s <= 2.5 * usable[0] and divides(s, kept)]
    return (dividing or usable)[0]


def kept_unit(problem: Problem) -> float:
    """Return the quantity of which every move of the position is a multiple, or 0.

    Each remainder then has an average cost of its own, so a finer grid would not converge.
    """
    sizes = [problem.demand.lattice(), *(terms.pack for terms in terms_of(problem))]
    if any(size is None for size in sizes) or problem.lost_sales or delivery.unreliable(problem):
        return 0.0
    return common_divisor(sizes) if timeline_of(problem).is_average else 0.0


def _parts_of(lot: float, low: float, high: float) -> list[float]:
    """Return the parts of `lot` between two sizes that are whole, or come from halving it."""
    counts = range(max(math.ceil(lot / high), 1), min(int(lot / low), _MOST_EXACT_POINTS) + 1)
    return [lot / n for n in counts if lot % n == 0 or n.bit_count() == 1]


def _round_steps(low: float, high: float) -> Iterator[float]:
    for power in range(math.floor(math.log10(low)), math.ceil(math.log10(high)) + 1):
        for digits in ("1", "2", "2.5", "5"):
            step = float(f"{digits}e{power}")
            if low * 0.99 <= step <= high * 1.01:
                yield step


def check_capacity(problem: Problem, step: float) -> None:
    """Raise if rounding the capacities down to `step` leaves too little to keep up with demand."""
    timeline = timeline_of(problem)
    if not timeline.is_average or problem.lost_sales:
        return
    rounded = total = 0.0
    for supplier in problem.suppliers:
        cut = (
            eqx.tree_at(lambda s: s.capacity, supplier, step * whole_steps(supplier.capacity, step))
            if np.isfinite(supplier.capacity).all()
            else supplier
        )
        rounded += timeline.mean(delivery.mean_capacity(cut))
        total += timeline.mean(delivery.mean_capacity(supplier))
    mean = timeline.mean(problem.demand.expected())
    if rounded <= mean < total and (timeline.switches or problem.demand.deviation()):
        raise InputError(
            f"step is {step:g}, which rounds the total capacity down to {rounded:g}, no more than "
            f"the mean demand of {mean:g}. Set a step that divides the capacities."
        )


def notes(problem: Problem, step: float, bounded: bool = True) -> tuple[str, ...]:
    """Say what working on multiples of `step` approximates, if anything."""
    if is_exact(problem, step):
        return ()
    lattice, rounded = problem.demand.lattice(), []
    if lattice is None or not divides(step, lattice):
        rounded.append("demand is rounded to them, keeping its mean")
    deliveries = [delivery.delivery_lattice(supplier) for supplier in problem.suppliers]
    if any(unit is None or not divides(step, unit) for unit in deliveries):
        rounded.append("random deliveries are rounded to them, keeping their mean")
    if not divides(step, quantities(problem)):
        rounded.append("capacities are rounded down and the initial state is interpolated")
        if not all(terms.plain for terms in terms_of(problem)):
            rounded.append("minimums and price breaks are rounded up, and packs to the nearest")
    return (
        f"This is an approximation on multiples of {step:g}: {'; '.join(rounded)}. "
        f"{'The bounds hold for the rounded problem. ' * bounded}A finer step comes closer.",
    )
