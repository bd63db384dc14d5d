"""The compiled program of a group, which solves and checks a chunk of its members in one call."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Bool, PyTree

from jaxinv._exact.batch.groups import Cohort, CohortGroup, Member
from jaxinv._exact.grid import memory
from jaxinv._exact.grid.edges import Box, order_ceiling
from jaxinv._exact.grid.states import Grid, Layout
from jaxinv._exact.grid.tables import LeadTimeDemand, Tables, tabulate
from jaxinv._exact.methods.method import run_through
from jaxinv._exact.methods.optimum import Accuracy, Optimum
from jaxinv._exact.operators.deferred import listed
from jaxinv._exact.solvers import net
from jaxinv._exact.solvers.solution import Transient, shared_length, touched_edges
from jaxinv._model.problem import Problem, timeline_of
from jaxinv._runtime.compiling import program
from jaxinv._runtime.devices import AXIS, mapped, to_devices, to_host, workers

# The states of a chunk. A CPU's cores each take their own, so there should be several.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 2**18, 2**24

Solved = tuple[Optimum, Bool[Array, "*members edges"]]
"""An optimum, and by edge code whether the initial transient touches that edge."""


class PlacedMember(NamedTuple):
    """A member of a group, with all that the program needs to know of it but its accuracy."""

    member: Member
    cohort: Cohort
    transient: Transient


class _Tracing(NamedTuple):
    """How the program makes tables: of which kind of problem, and on which grid but for `first`."""

    structure: jax.tree_util.PyTreeDef
    grid: Grid


class GroupProgram:
    """The program of a group.

    Attributes:
        chunks: The group's members, in the parts that one call takes.
        concurrent: Whether the memory holds a chunk for each of the CPU's cores at once.
    """

    def __init__(self, group: CohortGroup, limit: float, mesh: Mesh | None) -> None:
        self._layout, self._mesh = group.layout, mesh
        transients = [Transient.of(cohort.slowest(), cohort.grid) for cohort in group.cohorts]
        entries = [
            PlacedMember(member, cohort, transient)
            for cohort, transient in zip(group.cohorts, transients, strict=True)
            for member in cohort.members
        ]
        widest = max(group.cohorts, key=lambda cohort: cohort.grid.demand_points)
        problem, grid = widest.extent.problem, widest.grid
        self._box = Box.of(grid, problem.lead_times)
        self._periods = shared_length(max(int(each.periods) for each in transients))
        self._tracing = None
        if group.traced:
            self._tracing = _Tracing(
                jax.tree.structure(problem), dataclasses.replace(grid, first=0)
            )
        fitting = limit / 2 // memory.listing_bytes(problem, grid) // workers()
        self._size, self.concurrent = _chunk_size(grid, len(entries), fitting, mesh), fitting > 0
        self.chunks = [entries[k : k + self._size] for k in range(0, len(entries), self._size)]

    def inputs(self, entry: PlacedMember, accuracy: Accuracy) -> list[PyTree]:
        """Return what the program takes of one member."""
        problem, grid = entry.member.problem, entry.cohort.grid
        transient = entry.transient._replace(ceiling=np.array(order_ceiling(problem, grid.step)))
        if self._tracing is None:
            return [_tables(problem, grid, self._layout), accuracy, transient]
        return [(entry.member.leaves, np.array(grid.first, float)), accuracy, transient]

    def solve(self, inputs: list[list[PyTree]]) -> Callable[[int], Solved]:
        """Solve a chunk, and return the function from a place in `inputs` to its result."""
        stacked = jax.tree.map(_stack, *inputs, *inputs[-1:] * (self._size - len(inputs)))
        placed = stacked if self._mesh is None else to_devices(stacked, self._mesh, AXIS)
        static = self._layout, self._box, self._periods, self._tracing, self._mesh
        optima, touched = to_host(_solve_chunk(*static, placed))
        return lambda k: (Optimum(*(field[k, ...] for field in optima)), touched[k])


def _chunk_size(grid: Grid, count: int, fitting: float, mesh: Mesh | None) -> int:
    devices = 1 if mesh is None else mesh.size
    ideal = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
    return devices * max(int(min(ideal // grid.states, fitting, math.ceil(count / devices))), 1)


def _tables(problem: Problem, grid: Grid, layout: Layout) -> tuple[Tables, net.Purchases | None]:
    whole = tabulate(LeadTimeDemand(problem, grid), layout)
    return net.split(timeline_of(problem), grid, layout, whole, always=True)


@functools.partial(program, static_argnums=(0, 1, 2, 3, 4))
def _solve_chunk(
    layout: Layout,
    box: Box,
    periods: int,
    tracing: _Tracing | None,
    mesh: Mesh | None,
    inputs: PyTree,
) -> Solved:
    def one(own: PyTree) -> Solved:
        given, accuracy, transient = own
        if tracing is not None:
            problem = jax.tree.unflatten(tracing.structure, given[0])
            given = _tables(problem, dataclasses.replace(tracing.grid, first=given[1]), layout)
        tables, purchases = jax.tree.map(jnp.asarray, given)
        optimum, nothing_late = run_through(layout, tables, accuracy), jnp.zeros(periods, "int32")
        optimum = optimum._replace(value=listed(optimum.value), orders=listed(optimum.orders))
        touched = touched_edges(layout, box, tables, transient, nothing_late, optimum.orders)
        return net.restored(layout, accuracy, purchases, optimum), touched

    # A CPU gains nothing from lockstep, in which every member sweeps as long as the slowest.
    return mapped(one, mesh, in_turn=jax.default_backend() == "cpu")(inputs)


def _stack(*leaves: np.ndarray) -> np.ndarray:
    """Stack arrays, padding short demand tables with zeros."""
    if len({leaf.shape for leaf in leaves}) == 1:
        return np.array(leaves)
    stacked = np.zeros((len(leaves), *max(map(np.shape, leaves))))
    for k, leaf in enumerate(leaves):
        stacked[k, ..., : leaf.shape[-1]] = leaf
    return stacked
