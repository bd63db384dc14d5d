"""The states that the exact solver works on, and where each order acts among them."""

import dataclasses
import math
from collections.abc import Mapping
from types import ModuleType
from typing import Any, NamedTuple, Self

import jax
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import Array, Float

from jaxinv._model import delivery
from jaxinv._model.delivery import highest_yield
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.parts import LeadTime
from jaxinv._model.problem import Problem, terms_of, timeline_of
from jaxinv._runtime.arrays import Numeric, is_traced, namespace
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.memo import remembered

ENDLESS = 2**29
# Containers and packs are looked at up to this many containers, for where they end together.
_LONGEST_PERIOD = 64
# Traced sizes cannot say how many pieces they need, so they get this many.
_TRACED_PIECES = 5
# The states of a block of a sweep: few enough for a CPU's cache, or enough to fill an accelerator.
# Its width is a multiple of the second number, which fills the vector units.
_CPU_BLOCK, _ACCELERATOR_BLOCK = (24_000, 8), (2**21, 128)
# From so many states, decisions are kept in two stages and only the reachable ones are followed.
LARGE_STATES = 30_000
# Above so many, such a solution's values and orders are listed only when someone reads them.
DEFERRED_STATES = 600_000


class Clauses(NamedTuple):
    """What a compiled sweep has to know of an order's terms.

    Attributes:
        structure: Which terms there are.
        limited: Whether there is a capacity that the grid can exceed.
        falling: Whether each price break is known to lower the price.
        pieces: Into how many pieces containers cut the orders, before those repeat.
    """

    structure: jax.tree_util.PyTreeDef
    limited: bool
    falling: bool
    pieces: int

    @classmethod
    def of(cls, terms: OrderTerms, step: float, limited: bool, room: int) -> "Clauses | None":
        """Return the clauses of `terms` on an axis of `room` points, or None if they are plain."""
        if terms.plain:
            return None
        terms, prices = terms.in_steps(step), [s.unit_cost for s in terms.segments()]
        falling = not is_traced(prices) and all(map(np.all, map(np.less_equal, prices[1:], prices)))
        limited &= is_traced(terms.capacity) or bool(np.min(terms.capacity) < room)
        pieces = 0
        if terms.container_size is not None:
            known = not is_traced((terms.container_size, terms.pack))
            pieces = int(_pieces(terms, room)) if known else _TRACED_PIECES
        return cls(jax.tree.structure(terms), limited, falling, pieces)

    def checked(self, terms: OrderTerms, room: int) -> OrderTerms:
        """Return `terms`, in steps, with costs that are NaN if they need more pieces than these."""
        if not self.pieces or not is_traced(terms):
            return terms
        spoilt = namespace(terms).where(_pieces(terms, room) <= self.pieces, 1, math.nan)
        return terms._replace(container_cost=terms.container_cost * spoilt)


def container_period(terms: OrderTerms) -> Numeric:
    """Return the least allowed order, in steps, that fills its containers; or a huge one."""
    xp, stride = namespace(terms), 1 if terms.pack is None else terms.pack
    size = xp.asarray(terms.container_size)
    packs = xp.arange(1, _LONGEST_PERIOD + 1, dtype=size.dtype) * size / stride
    whole = abs(packs - xp.round(packs)) <= 16 * np.finfo(size.dtype).eps * packs
    return xp.where(whole, xp.round(packs) * stride, ENDLESS).min()


def _pieces(terms: OrderTerms, room: int) -> Numeric:
    xp = namespace(terms)
    return xp.ceil(xp.minimum(container_period(terms), room) / terms.container_size - 1e-4) + 1


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True, repr=False)
class Grid:
    """A box of states in multiples of `step`. Take one from a result; it is static under `jit`.

    Attributes:
        step: The distance between neighbouring states, in the problem's units.
        first: The lowest point of axis 0, in steps. The other axes start at 0.
        shape: The number of points on each axis.
        within: Axis 0 is the inventory plus all that is due in at most this many periods, or the
            stock on hand alone if None. Each later axis is the amount due one period later.
        demand_points: How many multiples of `step` a period's demand is rounded to.
        order_points: How many order sizes are tried with a supplier whose delivery or lead time
            is random, if there is one.
    """

    step: float
    first: int
    shape: tuple[int, ...]
    within: int | None
    demand_points: int
    order_points: int = 0

    @classmethod
    def from_dict(cls, fields: Mapping[str, Any]) -> Self:
        """Rebuild a grid from `dataclasses.asdict` of it, after a trip through JSON."""
        return cls(**{**fields, "shape": tuple(map(int, fields["shape"]))})

    @property
    def states(self) -> int:
        """The number of states."""
        return math.prod(self.shape)

    @property
    def low(self) -> float:
        """The lowest point of axis 0, in the problem's units."""
        return self.first * self.step

    @property
    def high(self) -> float:
        """The highest point of axis 0, in the problem's units."""
        return (self.first + self.shape[0] - 1) * self.step

    @property
    def due(self) -> tuple[int, ...]:
        """For each axis after the first, the number of periods until its amount arrives."""
        start = 0 if self.within is None else self.within + 1
        return tuple(range(start, start + len(self.shape) - 1))

    @property
    def last_due(self) -> int:
        """In how many periods the last amount that a state holds is due."""
        return self.due[-1] if self.due else self.within or 0

    @property
    def coordinates(self) -> tuple[Float[np.ndarray, " _"], ...]:
        """The points of each axis, in the problem's units."""
        starts = (self.first,) + (0,) * len(self.due)
        return tuple(
            (a + np.arange(n)) * self.step for a, n in zip(starts, self.shape, strict=True)
        )

    def __repr__(self) -> str:
        return f"Grid(step={self.step:g}, low={self.low:g}, high={self.high:g}, shape={self.shape})"


class Layout(NamedTuple):
    """All that a compiled sweep depends on. Problems with equal layouts share one program.

    The solver keeps an array over the states as a matrix, with a row for each point of axis 0 and a
    column for each pipeline. `boxed` gives it the grid's axes, and `flat` takes them away.

    Attributes:
        split: Whether what arrives in this period has an axis of its own.
        axes: For each supplier, the axis of the next state that its order adds to, or None if the
            order arrives in time for the demand whose cost this period bears.
        limited: For each order, salvage last, whether it has a capacity.
        unreliable: The index of the supplier whose deliveries are random, if there is one.
        mesh: The devices over which axis 1 is split, if any.
        block: How many points of the middle axes, those between axis 1 and the last, a sweep takes
            at once; 0 if it cannot be cut. A step does not mix them until its array has shrunk.
        drops: On a large grid, how many values demand can take; on a small one 0, so that problems
            with other demands share its programs.
        busy: How many rows can feel a prompt order, if that is known to be few; otherwise 0. See
            `operators.idle`.
        clauses: For each order, what its terms have beyond the plain ones. Empty if all are plain.
        landings: If it is its lead time that makes a supplier `unreliable`, the axis for each.
        pays_for_order: Whether that supplier is paid for what is ordered, not for what arrives.
        recurring: The length of the cycle and the number of regimes; 0 for what there is not.
    """

    shape: tuple[int, ...]
    split: bool
    lost_sales: bool
    axes: tuple[int | None, ...]
    limited: tuple[bool, ...]
    unreliable: int | None = None
    mesh: Mesh | None = None
    block: int = 0
    drops: int = 0
    busy: int = 0
    clauses: tuple[Clauses | None, ...] = ()
    landings: tuple[int | None, ...] = ()
    pays_for_order: bool = False
    recurring: tuple[int, int] = (0, 0)

    @property
    def matrix(self) -> tuple[int, int]:
        """The shape of an array over the states."""
        return self.shape[0], math.prod(self.shape[1:])

    @property
    def staged(self) -> bool:
        """Whether the long run's decisions are kept in two stages; see `operators.staged`."""
        return bool(self.block and self.drops and not any(self.recurring))

    def rows_and_columns(self, xp: ModuleType) -> tuple[Array, Array]:
        """Return each state's row and column, to be broadcast."""
        n, columns = self.matrix
        return xp.arange(n, dtype="int32")[:, None], xp.arange(columns, dtype="int32")[None]

    def indices(self, xp: ModuleType) -> list[Array]:
        """Return each state's index on each axis, to be broadcast."""
        (row, column), shape = self.rows_and_columns(xp), self.shape
        later = (column // math.prod(shape[a + 1 :]) % shape[a] for a in range(1, len(shape)))
        return [row, *later]

    def flat(self, array: Any) -> Array:
        """Return an array whose last axes are the grid's, with a matrix in their place."""
        return array.reshape(*array.shape[: -len(self.shape)], *self.matrix)

    def boxed(self, array: Array) -> Array:
        """Undo `flat`. Axis 1 of the grid is split over the devices."""
        leading = array.shape[:-2]
        axis = None if len(self.shape) == 1 else len(leading) + 1
        return self._place(array.reshape(*leading, *self.shape), axis)

    def shard(self, array: Array) -> Array:
        """Split the columns of an array over the states among the devices."""
        return self._place(array, None if len(self.shape) == 1 else array.ndim - 1)

    def replicate(self, array: Array) -> Array:
        """Give every device all of a small array."""
        return self._place(array, None)

    def _place(self, array: Array, axis: int | None) -> Array:
        if self.mesh is None:
            return array
        spec = () if axis is None else (None,) * axis + self.mesh.axis_names
        return jax.lax.with_sharding_constraint(
            array, NamedSharding(self.mesh, PartitionSpec(*spec))
        )

    @property
    def continuation_shape(self) -> tuple[int, ...]:
        """The shape of the array in which the two halves of a Bellman step meet."""
        return self.shape[:1] + self.shape[2:] if self.unreliable is None else self.shape

    @property
    def continuation_matrix(self) -> tuple[int, int]:
        """The shape of that array as a matrix."""
        return self.shape[0], math.prod(self.continuation_shape[1:])

    def suppliers(self, axis: int | None) -> list[int]:
        """List the suppliers whose orders add to `axis` in full."""
        return [k for k, a in enumerate(self.axes) if a == axis and k != self.unreliable]

    @property
    def model(self) -> list[object]:
        """What tells apart two problems with the same grid and tables, as JSON."""
        further = [str(c and c.structure) for c in self.clauses] + [*self.landings]
        further += ["pays for the order"] * self.pays_for_order
        return [self.lost_sales, list(self.axes), self.unreliable, *further]

    @property
    def salvage(self) -> int | None:
        """The index of salvage among the orders, if the problem has it."""
        return len(self.axes) if len(self.limited) > len(self.axes) else None


def divisible(grid: Grid, mesh: Mesh | None) -> Grid:
    """Return `grid` with axis 1 lengthened until every device gets an equal part of it."""
    if mesh is None or len(grid.shape) == 1:
        return grid
    n, split, *rest = grid.shape
    return dataclasses.replace(grid, shape=(n, split + -split % mesh.size, *rest))


def block_of(grid: Grid, mesh: Mesh | None = None) -> int:
    """Return `Layout.block`."""
    if len(grid.shape) < 3 or grid.order_points or mesh is not None:
        return 0
    ideal, lanes = _CPU_BLOCK if jax.default_backend() == "cpu" else _ACCELERATOR_BLOCK
    middle = math.prod(grid.shape[2:-1])
    width = max(ideal * middle // grid.states, 1)
    # The last block overlaps the one before it, so there have to be many for that to cost little.
    if middle % lanes and middle < 4 * lanes:
        return -(-middle // -(-middle // width))
    return min(max(width // lanes, 1) * lanes, middle)


@remembered
def unreliable_supplier(problem: Problem) -> int | None:
    """Return `Layout.unreliable`, or raise if the exact solver cannot follow the deliveries."""
    delivery.refuse_counts(problem)
    indices, late = delivery.unreliable(problem), delivery.random_leads(problem)
    if late and len({*late, *indices}) > 1:
        names = ", ".join(repr(problem.suppliers[k].name) for k in sorted({*late, *indices}))
        raise InputError(
            f"suppliers has a random lead_time or random deliveries at {names}, but the exact "
            "method follows only one such supplier. Use `simulate`, `tune` or `compare`."
        )
    if len(indices) > 1 or any(problem.lead_times[k] for k in indices):
        names = ", ".join(repr(problem.suppliers[k].name) for k in indices)
        raise InputError(
            f"suppliers has random_yield or random_capacity at {names}, but `solve` is exact only "
            "for one unreliable supplier with lead time 0. Use `tune` or `compare`, or `vendors` "
            "for a single period."
        )
    return next(iter(indices + late), None)


def landings_of(problem: Problem, within: int | None) -> tuple[int | None, ...]:
    """Return `Layout.landings`."""
    drawn = (LeadTime.of(problem.suppliers[k].lead_time) for k in delivery.random_leads(problem))
    return next((supplier_axes(lead_time.values, within) for lead_time in drawn), ())


def order_points(problem: Problem, step: float, shape: tuple[int, ...], within: int | None) -> int:
    """Return `Grid.order_points`: enough sizes to carry any point to the end of its axis."""
    if (k := unreliable_supplier(problem)) is None:
        return 0
    capacity = np.max(terms_of(problem)[k].in_steps(step).capacity)
    if landings := landings_of(problem, within):
        return int(max(min(shape[landings[-1] or 0], capacity + 1), 2))
    return int(min(shape[0] / (float(highest_yield(problem.suppliers[k])) or 1.0), capacity)) + 2


def collapsed_lead(problem: Problem) -> int | None:
    """Return the `within` of the smallest grid that loses nothing about `problem`."""
    return None if problem.lost_sales else problem.shortest_lead_time


def supplier_axes(lead_times: tuple[int, ...], within: int | None) -> tuple[int | None, ...]:
    """Return `Layout.axes`."""
    prompt, shift = (0, 0) if within is None else (within, within + 1)
    return tuple(None if lead == prompt else lead - shift for lead in lead_times)


def dimensions(problem: Problem, within: int | None, whole_pipeline: bool = False) -> int:
    """Return the number of axes, with some for `late_orders` too if `whole_pipeline`."""
    # A late order joins the stock on hand as its period starts, and would be salvaged too soon.
    whole_pipeline |= problem.lost_sales and problem.salvage is not None
    whole_pipeline |= problem.pipeline_length == 1  # What is due today is never late.
    length = problem.pipeline_length if whole_pipeline else max(problem.lead_times)
    return length + 1 if within is None else max(length - within, 1)


def layout_of(problem: Problem, grid: Grid, mesh: Mesh | None = None) -> Layout:
    """Return the layout of `problem` on `grid`, or raise if the grid belongs to another model."""
    if not isinstance(grid, Grid):
        raise InputError(f"grid is {grid!r}. Pass the `.grid` of an earlier result.")
    unreliable = unreliable_supplier(problem)
    fits = (
        grid.within in (None, collapsed_lead(problem))
        and len(grid.shape) in (dimensions(problem, grid.within, whole) for whole in (False, True))
        and not (problem.lost_sales and grid.first)
        and (unreliable is None or grid.order_points > 0)
    )
    if not fits:
        raise InputError(
            f"grid is {grid!r}, which was made for other lead times than {problem.lead_times} or "
            "for another unmet_demand or reliability. Take the grid from a similar problem."
        )
    limited = tuple(
        is_traced(t.capacity) or bool(np.isfinite(t.capacity).any()) for t in terms_of(problem)
    )
    axes = supplier_axes(problem.lead_times, grid.within)
    clauses = tuple(
        Clauses.of(terms, grid.step, limit, max(grid.shape))
        for terms, limit in zip(terms_of(problem), limited, strict=True)
    )
    return Layout(
        shape=grid.shape,
        split=grid.within is None,
        lost_sales=problem.lost_sales,
        axes=axes,
        limited=limited,
        unreliable=unreliable,
        mesh=mesh,
        block=block_of(grid, mesh),
        drops=min(grid.demand_points, grid.shape[0]) * (grid.states >= LARGE_STATES),
        clauses=clauses if any(clauses) else (),
        landings=landings_of(problem, grid.within),
        pays_for_order=unreliable is not None and problem.suppliers[unreliable].pay_on == "ordered",
        recurring=(problem.cycle or 0, sum(timeline_of(problem).regime_shape)),
    )


def missing_grid() -> InputError:
    """Return the error for traced numbers without a grid."""
    return InputError(
        "grid is needed under jit, vmap or grad, because shapes cannot depend on traced "
        "numbers. Solve a typical problem first and pass `grid=solution.grid`."
    )
