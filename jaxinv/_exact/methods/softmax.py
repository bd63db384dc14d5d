"""Orders that are smooth in a problem's numbers: the mean under a softmax of the action values.

With V the optimal values, Q(s, a) the cost of the orders a in state s followed by V, and a
temperature t,

    orders(s) = sum over a of a * exp(-Q(s, a) / t) / sum over a of exp(-Q(s, a) / t)

V is the fixed point V = c + discount * P V of the optimal policy, which does not respond to a small
change. So dV solves the linear system (I - discount * P) dV = dc + discount * (dP) V, and no sweep
of the iteration that found V is differentiated or kept.
"""

import functools
import math
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Bool, Float, Int, Integer

import jaxinv_kernels as kernels
from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import Tables
from jaxinv._exact.methods.induction import terminal_values
from jaxinv._exact.methods.method import held_for_one_derivative
from jaxinv._exact.operators import chain, delivery, phases
from jaxinv._exact.operators.transition import Transition
from jaxinv_kernels import loops

# So many pairs of a state and an action are valued at once.
_PAIRS_AT_ONCE = 2**18
_MOST_SWEEPS = 100_000


def action_shape(layout: Layout, order_points: int) -> tuple[int, ...]:
    """Return how many sizes each order can have on the grid, salvage last."""
    sizes = [layout.shape[axis or 0] for axis in layout.axes]
    if layout.unreliable is not None:
        sizes[layout.unreliable] = order_points
    return *sizes, *layout.shape[:1] * (layout.salvage is not None)


def mean_orders(
    layout: Layout,
    tables: Tables,
    value: Float[Array, "*phases n columns"],
    orders: Integer[Array, "*phases_orders_and_shape"],
    temperature: Float[Array, ""],
) -> Float[Array, "*phases_orders_and_shape"]:
    """Return the softmax's orders in steps, given the optimal `value` and `orders` of `tables`."""
    if tables.terminal is None:
        first = lax.stop_gradient(value[0] if tables.period_shape else value)
        following = _fixed_point(layout, tables, orders, first - first.min())
    else:
        following = terminal_values(layout, tables)

    def decide(transition: Transition, following: Array) -> Array:
        return _softmax_mean(transition, following, temperature)

    return _backwards(layout, tables, orders, following, decide)[1]


def _backwards(
    layout: Layout,
    tables: Tables,
    orders: Array,
    following: Array,
    observe: Callable[[Transition, Array], Array | None] = lambda *_: None,
) -> tuple[Array, Array]:
    """Return the first period's values under `orders`, and what `observe` sees in each phase.

    It is given the phase's transition and the values that follow.
    """

    def in_regime(transition: Transition, orders: Array, following: Array) -> tuple:
        cost = chain.period_cost(layout, transition.tables, orders)
        return cost + tables.discount * transition.backup(following), observe(transition, following)

    def period(each: phases.EachRegime[Transition], following: Array, orders: Array) -> tuple:
        # A constant changes no decision, and would only cost digits.
        following = following - lax.stop_gradient(following).min()
        return each.map(in_regime, orders, phases.mixed(tables, following))

    periods = phases.EachPeriod(functools.partial(Transition.of, layout), tables, orders)
    return periods.scan(period, following, orders, reverse=True)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _fixed_point(layout: Layout, tables: Tables, orders: Array, value: Array) -> Array:
    """Return `value`, with the derivative that it has as the values of `orders`."""
    return value


@_fixed_point.defjvp
def _fixed_point_jvp(layout: Layout, primals: tuple, tangents: tuple) -> tuple[Array, Array]:
    tables, (orders, value) = held_for_one_derivative(primals[0]), primals[1:]

    def cycle(tables: Tables, following: Array) -> Array:
        return _backwards(layout, tables, orders, following)[0]

    def pinned(change: Array) -> Array:
        # Taking the mean off moves the solution by a constant, and lets it exist at discount 1.
        ahead = jax.jvp(functools.partial(cycle, tables), (value,), (change,))[1]
        return change - (ahead - ahead.mean())

    direct = jax.jvp(lambda tables: cycle(tables, value), (tables,), (tangents[0],))[1]
    return value, lax.custom_linear_solve(pinned, direct, _iterated, _iterated)


def _iterated(linear: Callable[[Array], Array], target: Array) -> Array:
    """Solve `linear(x) = target` by damped sweeps. The result is NaN if they do not converge."""
    tolerance = max(1e-10, 64 * float(np.finfo(target.dtype).eps))

    def is_open(x: Array, error: Array) -> Array:
        return error > tolerance * (abs(target).max() + abs(x).max())

    def sweep(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        x, _, sweeps = carry
        residual = target - linear(x)
        return x + chain.damping(sweeps).astype(x.dtype) * residual, abs(residual).max(), sweeps + 1

    def unfinished(carry: tuple[Array, Array, Array]) -> Array:
        return is_open(*carry[:2]) & (carry[2] < _MOST_SWEEPS)

    x, error, _ = loops.while_loop(unfinished, sweep, (target, abs(target).max(), jnp.int32(0)))
    return jnp.where(is_open(x, error), jnp.nan, x)


def _softmax_mean(
    transition: Transition, following: Float[Array, "n columns"], temperature: Float[Array, ""]
) -> Float[Array, "orders n columns"]:
    """Return one phase's mean orders. The actions are taken a few at a time, to bound memory."""
    layout, tables = transition.layout, transition.tables
    sizes = action_shape(layout, 0 if tables.delivery is None else len(tables.delivery))
    count, ahead = math.prod(sizes), tables.discount * transition.by_bin(following)
    width = min(max(_PAIRS_AT_ONCE // math.prod(layout.shape), 1), count)
    starts = jnp.arange(0, count, width, dtype="int32")

    def valued(start: Array) -> tuple[Array, Array, Array]:
        """Return some actions, their values in each state, and where they are possible."""
        numbers = start + jnp.arange(width, dtype="int32")
        actions = jnp.stack(jnp.unravel_index(numbers, sizes), axis=1)[..., None, None]
        values, possible = jax.vmap(lambda each: _action_value(layout, tables, ahead, each))(
            actions
        )
        return actions, values, possible & (numbers < count)[:, None, None]

    def lower(least: Array, start: Array) -> tuple[Array, None]:
        _, values, possible = lax.stop_gradient(valued(start))
        return jnp.minimum(least, jnp.where(possible, values, jnp.inf).min(0)), None

    least = loops.scan(lower, jnp.full(layout.matrix, jnp.inf, ahead.dtype), starts)[0]

    @jax.checkpoint
    def sums(start: Array) -> tuple[Array, Array]:
        actions, values, possible = valued(start)
        regret = jnp.where(possible, values - least[None], 0)
        weights = jnp.where(possible, jnp.exp(-regret / temperature), 0)
        return weights.sum(0), (weights[:, None] * actions.astype(weights.dtype)).sum(0)

    def add(totals: tuple[Array, Array], start: Array) -> tuple[tuple[Array, Array], None]:
        return jax.tree.map(jnp.add, totals, sums(start)), None

    nothing = jnp.zeros_like(least), jnp.zeros((len(sizes), *least.shape), least.dtype)
    (weight, weighted), _ = loops.scan(add, nothing, starts)
    return weighted / weight[None]


def _action_value(
    layout: Layout, tables: Tables, ahead: Array, orders: Int[Array, "orders 1 1"]
) -> tuple[Float[Array, "n columns"], Bool[Array, "n columns"]]:
    """Return Q of one action in every state, and where its terms and the grid allow it."""
    orders = jnp.broadcast_to(orders, (len(orders), *layout.matrix))
    moved, idle = (chain.destination(layout, each) for each in (orders, 0 * orders))
    # A state whose own pipeline leads beyond the grid may still order nothing.
    reach = zip(
        (moved.position, *moved.indices),
        (idle.position, *idle.indices),
        (layout.shape[0], *layout.shape),
        strict=True,
    )
    checks = [(index >= 0) & (index <= jnp.maximum(before, n - 1)) for index, before, n in reach]
    for k, order in enumerate(orders.astype(ahead.dtype)):
        checks.append(tables.stage.terms(k).allowed(order) == order)
    bins = moved.flat(layout.shape) + delivery.order_size(layout, orders) * math.prod(layout.shape)
    value = chain.period_cost(layout, tables, orders) + kernels.read(ahead, bins)
    return value, functools.reduce(jnp.logical_and, checks)
