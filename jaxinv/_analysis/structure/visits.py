"""A policy with several dimensions, described on the states that it visits."""

import functools
from collections.abc import Iterator

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinv._analysis.structure.explanation import PeriodStructure
from jaxinv._analysis.structure.regions import NO_SIMPLE_FORM
from jaxinv._analysis.structure.wording import trade_names
from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import Tables
from jaxinv._exact.operators import sweep
from jaxinv._exact.operators.transition import follow
from jaxinv._exact.solve import prepare
from jaxinv._exact.solvers.solution import Solution
from jaxinv._model.problem import terms_of, timeline_of
from jaxinv._runtime.compiling import brief_work, program
from jaxinv._runtime.display import number
from jaxinv._runtime.errors import ConvergenceError

COVERAGE = 0.99
_TOLERANCE, _MAX_SWEEPS = 1e-7, 300_000
# A trade less likely than this cannot be told from what is left of the initial state.
_NEVER = 1e-4
_BRIEF_STATES = 5_000
_MOST_SIZES = 4


def visited_structures(solution: Solution, limit: float) -> tuple[PeriodStructure, ...]:
    """Return, for each phase, how often and how much the optimal policy orders."""
    problem, masses = solution.problem, visits(solution, limit)
    tables = timeline_of(problem).listed(np.asarray(solution.policy.table))
    described = (
        tuple(_sentences(solution, mass / mass.sum(), table)) if mass.any() else ("never reached",)
        for mass, table in zip(masses, tables, strict=True)
    )
    return tuple(
        PeriodStructure(0, NO_SIMPLE_FORM, sentences).placed(problem, phase)
        for phase, sentences in enumerate(described)
    )


def visits(solution: Solution, limit: float) -> Float[np.ndarray, "phases *shape"]:
    """Return how much of its time the policy spends in each state of each phase."""
    problem = solution.problem
    layout, tables = prepare(problem, solution.grid, limit)
    with brief_work(solution.grid.states <= _BRIEF_STATES):
        masses, settled = _masses(layout, tables, solution.policy.table)
    if not settled:
        raise ConvergenceError(
            f"The distribution of states has not settled after {_MAX_SWEEPS:,} periods. "
            "Use `simulate` to see what the policy does."
        )
    return np.asarray(masses).reshape(-1, *layout.shape)


def _tolerance(tables: Tables) -> float:
    return max(_TOLERANCE, 64 * float(jnp.finfo(tables.discount.dtype).eps))


@functools.partial(program, static_argnums=0)
def _masses(layout: Layout, tables: Tables, orders: Array) -> tuple[Array, Array]:
    """Return the distribution of states in each period, or its long-run mean."""
    orders = layout.flat(orders)
    if tables.terminal is None:
        return sweep.long_run(layout, tables, orders, _tolerance(tables), _MAX_SWEEPS)
    undiscounted = tables._replace(discount=jnp.ones_like(tables.discount))
    return follow(layout, undiscounted, orders, lambda mass, _: mass)[1], jnp.array(True)


def _sentences(
    solution: Solution, mass: Float[np.ndarray, "*shape"], table: Int[np.ndarray, "orders *shape"]
) -> Iterator[str]:
    problem, grid = solution.problem, solution.grid
    cells = np.nonzero(mass > 1e-9 / mass.size)
    weight = mass[cells] / mass[cells].sum()
    orders = np.stack([row[cells] for row in table]).astype(int)
    suppliers = len(problem.suppliers)
    for k, (name, quantity) in enumerate(zip(trade_names(problem), orders, strict=True)):
        made = quantity > 0
        chance = float(weight[made].sum())
        if chance < _NEVER:
            yield f"{name}: {'almost never' if made.any() else 'never'} used"
            continue
        lead = problem.lead_times[k] if k < suppliers else problem.shortest_lead_time
        level = grid.first + cells[0] - orders[suppliers:].sum(0)
        level += sum(index for index, due in zip(cells[1:], grid.due, strict=True) if due <= lead)
        level += orders[:suppliers][np.array(problem.lead_times) <= lead].sum(0)
        sizes, levels = (_range(a[made], weight[made], grid.step) for a in (quantity, level))
        mean = number(float(weight @ quantity) / chance * grid.step, 3)
        typical = sizes[0] if len(sizes) == 1 else f"{' to '.join(sizes)} (mean {mean})"
        if not terms_of(problem)[k].plain:
            typical = _few_sizes(quantity[made], weight[made], grid.step) or typical
        reached = levels[0] if len(levels) == 1 else f"between {' and '.join(levels)}"
        yield (
            f"{name}: used {number(100 * chance, 3)}% of the time, for {typical}, "
            f"which brings its position to {reached}"
        )


def _few_sizes(values: Int[np.ndarray, " n"], weight: Float[np.ndarray, " n"], step: float) -> str:
    """List the usual sizes of an order with their shares, unless there are many, or just one."""
    shares = np.bincount(values, weight) / weight.sum()
    ranked = np.argsort(-shares, kind="stable")
    usual = np.sort(ranked[: np.searchsorted(shares[ranked].cumsum(), COVERAGE) + 1])
    if not 1 < len(usual) <= _MOST_SIZES:
        return ""
    return " or ".join(f"{number(n * step, 10)} ({number(100 * shares[n], 2)}%)" for n in usual)


def _range(
    values: Int[np.ndarray, " n"], weight: Float[np.ndarray, " n"], step: float
) -> list[str]:
    """Return the ends of the central range of `values`, or just one if they coincide."""
    least, tail = values.min(), (1 - COVERAGE) / 2
    cumulative = np.bincount(values - least, weight).cumsum()
    ends = np.searchsorted(cumulative, cumulative[-1] * np.array([tail, 1 - tail]))
    return [number((least + end) * step, 10) for end in np.unique(ends)]
