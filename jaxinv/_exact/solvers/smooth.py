"""The policy of a solve with a temperature, whose orders have derivatives."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.ndimage import map_coordinates
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxinv._exact.grid import initial
from jaxinv._exact.grid.states import Grid, layout_of
from jaxinv._exact.grid.tables import LeadTimeDemand, tabulate
from jaxinv._exact.methods.softmax import action_shape, mean_orders
from jaxinv._exact.operators.deferred import assembled
from jaxinv._exact.solvers import opening
from jaxinv._exact.solvers.solution import Solution
from jaxinv._exact.solvers.table_policy import TablePolicy, made_up
from jaxinv._model import checks
from jaxinv._model.problem import Problem, targets_of, timeline_of
from jaxinv._model.state import State
from jaxinv._runtime.arrays import Numeric, is_traced
from jaxinv._runtime.compiling import program
from jaxinv._runtime.errors import InputError, TooLargeError

# Every action is valued in every state and phase. So many pairs take two cores about a minute.
_MOST_PAIRS = 5e9
# A mean order below this many steps is none, so that it pays no fixed cost.
_NEGLIGIBLE = 1e-4
# Interpolation reads two points on each axis.
_MOST_AXES = 8


class SmoothPolicy(TablePolicy):
    """The mean orders of a softmax of the action values, interpolated between the grid's states.

    Attributes:
        means: In steps, with the axes of `table`, which still holds the optimal orders.
    """

    means: Float[Array, "..."] | None = None

    @property
    def orders(self) -> Float[Array, "..."]:
        """The mean orders in the problem's units."""
        assert self.means is not None
        return self.means * float(self.grid.step)

    @program
    def _decide(self, state: State) -> tuple[Float[Array, " orders"], Bool[Array, ""]]:
        assert self.means is not None
        (place, _, _), step = self._place(state), self.grid.step
        inside = jnp.clip(place, 0, np.array(self.grid.shape, place.dtype) - 1)
        means = jnp.asarray(self.means)
        if self._dated or self.cycle is not None:
            last = len(means) - 1
            means = means[
                jnp.minimum(state.period, last) if self._dated else state.period % (last + 1)
            ]
        steps = jax.vmap(_interpolated, (0, None))(means[self._regime(state)], inside)
        steps = jnp.where(steps < _NEGLIGIBLE, 0, steps)
        orders = made_up(state, steps * step, (inside - place) * step, step)
        return orders, TablePolicy._decide(self, state)[1]

    def __repr__(self) -> str:
        return f"SmoothPolicy({self.grid!r})"


def _interpolated(table: Float[Array, "*shape"], place: Float[Array, " axes"]) -> Float[Array, ""]:
    """Return `table` at `place`, with a slope of at most 1 along each axis.

    Packs and fixed costs make the orders steeper than that. A derivative that followed them would
    grow with every period of a replay.
    """

    def at(table: Array, place: Array) -> Array:
        return jnp.asarray(map_coordinates(table, list(place), 1, "nearest"))

    held = jax.lax.stop_gradient(place)
    slope = jax.grad(at, 1)(jax.lax.stop_gradient(table), held)
    return at(table, held) + (slope.clip(-1, 1) * (place - held)).sum()


def checked_temperature(problem: Problem, temperature: ArrayLike | None) -> Numeric | None:
    """Return the temperature, or None if it is none or 0. Refuse a problem that cannot have one."""
    if temperature is None:
        return None
    temperature = checks.scalar("temperature", temperature)
    if not is_traced(temperature) and temperature == 0:
        return None
    if targets := targets_of(problem):
        raise InputError(
            f"temperature cannot be used with {next(iter(targets))}. Solve without it, and give "
            "the target's price as a cost in its place."
        )
    return temperature


def check_can_smooth(problem: Problem, grid: Grid) -> None:
    """Refuse a grid on which the softmax is too much work, or the values have no derivative."""
    if opening.opening_arrivals(problem, grid) is not None or initial.is_multichain(problem):
        raise InputError(
            "temperature needs a long run that does not depend on the initial state. Leave out "
            "open orders beyond the longest lead time, and give demand that is not constant."
        )
    actions = math.prod(action_shape(layout_of(problem, grid), grid.order_points))
    pairs = actions * grid.states * math.prod(timeline_of(problem).shape)
    if pairs > _MOST_PAIRS or len(grid.shape) > _MOST_AXES:
        raise TooLargeError(
            f"temperature values {actions:,} actions in each state of {grid}, which is past the "
            f"limit of {_MOST_PAIRS:.0e} pairs and {_MOST_AXES} axes. Give the problem a larger "
            "step, or train a `Neural` policy."
        )


def smoothed(solution: Solution, problem: Problem, temperature: Numeric) -> Solution:
    """Return `solution` with a smooth policy, whose derivatives are in the numbers of `problem`."""
    hard = solution.policy
    means = _means(problem, solution.grid, solution.value, hard.table, temperature)
    policy = assembled(SmoothPolicy, **{**vars(hard), "optimum": None, "means": means})
    return assembled(Solution, **{**vars(solution), "policy": policy})


@program
def _means(
    problem: Problem, grid: Grid, value: Array, orders: Array, temperature: Numeric
) -> Array:
    layout = layout_of(problem, grid)
    tables = jax.tree.map(jnp.asarray, tabulate(LeadTimeDemand(problem, grid), layout))
    # A traced temperature cannot be refused, and at 0 the best action alone has any weight.
    least = float(np.finfo(value.dtype).tiny) ** 0.25
    temperature = jnp.where(temperature < 0, jnp.nan, jnp.maximum(temperature, least))
    means = mean_orders(layout, tables, layout.flat(value), layout.flat(orders), temperature)
    return layout.boxed(means)
