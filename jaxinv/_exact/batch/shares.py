"""Each supplier's share of the units under many optimal policies, in a few compiled programs."""

import collections
import functools
from collections.abc import Hashable, Sequence

import jax
import numpy as np
from jaxtyping import Array, Bool, Float, Integer, PyTree

from jaxinv._exact.batch.groups import chunk_size, is_brief, stack
from jaxinv._exact.evaluation.evaluate import evaluate
from jaxinv._exact.evaluation.flows import flows_of
from jaxinv._exact.grid import memory
from jaxinv._exact.grid.states import Layout, layout_of
from jaxinv._exact.grid.tables import LeadTimeDemand, Tables, tabulate
from jaxinv._exact.methods.optimum import Accuracy
from jaxinv._exact.solvers.solution import Solution
from jaxinv._model.problem import timeline_of
from jaxinv._runtime.compiling import brief_work, program
from jaxinv._runtime.devices import mapped, side_by_side, to_host, workers
from jaxinv._runtime.errors import ConvergenceError, JaxinvError, guarded
from jaxinv._runtime.memo import remembering

Shares = Float[np.ndarray, " suppliers"]
_Inputs = tuple[Tables, np.ndarray, np.ndarray]

# The solver has checked the grid's edges already, so no overflow is a reason to stop.
_ACCURACY = Accuracy(np.array(1e-6), np.array(np.inf), np.array(300_000, "int32"))


def shares_of(solutions: Sequence[Solution], limit: float) -> list[Shares | JaxinvError]:
    """Return `evaluate(...).shares` for the policy of each solution, or the error in its place.

    The suppliers must be reliable. `limit` is in bytes.
    """
    results: dict[int, Shares | JaxinvError] = {}
    groups: dict[tuple[Layout, Hashable], list[int]] = collections.defaultdict(list)
    inputs: dict[int, _Inputs] = {}
    with jax.core.eval_context(), remembering():
        for place, solution in enumerate(solutions):
            problem = solution.problem
            if solution.performance is not None or solution.policy.opening is not None:
                guarded(results, place, _evaluate, results, place, solution)
            else:
                layout = layout_of(problem, solution.grid)
                inputs[place] = _inputs(layout, solution)
                # Which tables there are depends on the problem's numbers too, not only on its form.
                kind = jax.tree.structure((problem, inputs[place]))
                groups[layout, (kind, solution.policy.table.shape)].append(place)

        def follow(group: tuple[Layout, Hashable]) -> None:
            members = [(solutions[place], inputs[place]) for place in groups[group]]
            found = _follow(group[0], members, limit)
            results.update(zip(groups[group], found, strict=True))

        side_by_side(follow, list(groups))
    return [results[place] for place in range(len(solutions))]


def _evaluate(results: dict[int, Shares | JaxinvError], place: int, solution: Solution) -> None:
    performance = solution.performance or evaluate(solution.problem, solution.policy)
    results[place] = _shares(np.asarray(performance.mean_orders, float))


def _shares(units: Shares) -> Shares:
    return units / (units.sum() or 1)


def _follow(
    layout: Layout, members: list[tuple[Solution, _Inputs]], limit: float
) -> list[Shares | JaxinvError]:
    """Return the shares of solutions that have one layout, and inputs of one structure."""
    # Every chunk is padded to the longest table of demand, so that they share a program.
    widest, filler = max(members, key=lambda member: member[0].grid.demand_points)
    fitting = limit // memory.evaluation_bytes(widest.problem, widest.grid) // workers()
    size = chunk_size(widest.grid, len(members), fitting, None)
    found: list[Shares | JaxinvError] = []
    for first in range(0, len(members), size):
        chunk, inputs = zip(*members[first : first + size], strict=True)
        padded = jax.tree.map(stack, *inputs, *[filler] * (size + 1 - len(chunk)))
        with brief_work(is_brief(widest.problem, widest.grid, len(members))):
            units, settled = to_host(_units(layout, jax.tree.map(lambda a: a[:size], padded)))
        found += [
            _shares(np.asarray(units[k, : len(solution.problem.suppliers)], float))
            if settled[k]
            else ConvergenceError("The distribution of states does not settle. Use `simulate`.")
            for k, solution in enumerate(chunk)
        ]
    return found


def _inputs(layout: Layout, solution: Solution) -> _Inputs:
    """Return a problem's tables, and its policy's `orders` and `refill` as an `OrderTable` has."""
    problem, timeline = solution.problem, timeline_of(solution.problem)
    tables = tabulate(LeadTimeDemand(problem, solution.grid), layout)
    phases = timeline.shape if timeline.ends else (1, *timeline.shape)
    orders = np.asarray(solution.policy.table, "int32").reshape(*phases, -1, *layout.matrix)
    capacity = np.asarray(tables.stage.capacity)
    return tables, orders, _refill(problem.lead_times, capacity, orders[..., 0, :])


def _refill(
    lead_times: tuple[int, ...],
    capacity: Integer[np.ndarray, "*phases orders"],
    lowest: Integer[np.ndarray, "*cycles_and_phases orders columns"],
) -> Bool[np.ndarray, "*cycles_and_phases orders columns"]:
    """Return who makes up a shortfall below the grid: the fastest supplier that orders anyway."""
    # Salvage comes last among the orders, and makes up nothing.
    rank = np.full((lowest.shape[-2], 1), np.inf)
    rank[: len(lead_times), 0] = np.argsort(np.argsort(lead_times, kind="stable"))
    rank = np.where((lowest > 0) & (lowest < capacity[..., None]), rank, np.inf)
    return (rank == rank.min(-2, keepdims=True)) & (rank < np.inf)


@functools.partial(program, static_argnums=0)
def _units(
    layout: Layout, inputs: PyTree
) -> tuple[Float[Array, "members orders"], Bool[Array, " members"]]:
    def one(own: PyTree) -> tuple[Array, Array | bool]:
        tables, orders, refill = own
        flows = flows_of(layout, tables, _ACCURACY, orders, False)
        fallen = flows.fallen[..., None, :]
        units = flows.orders + (refill.astype(fallen.dtype) * fallen).sum(-1)
        return units.reshape(-1, units.shape[-1]).sum(0), flows.converged

    return mapped(one, None, in_turn=jax.default_backend() == "cpu")(inputs)
