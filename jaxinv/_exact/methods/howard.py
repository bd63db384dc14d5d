"""Policy iteration (Howard, 1960), for chains that mix too slowly for sweeps alone.

Long order cycles and tight capacities need tens of thousands of sweeps, but few policies. Each
policy's values come from one sparse factorisation, on the host, over the states that its orders
lead to. They only propose an iterate: the bounds still come from the Bellman step.
"""

import math
from typing import NamedTuple, cast

import jax
import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from jaxtyping import Float

from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.tables import Tables
from jaxinv._exact.methods import iteration
from jaxinv._exact.methods.optimum import Accuracy
from jaxinv._exact.operators import chain, phases
from jaxinv._exact.operators.transition import Transition
from jaxinv._runtime.arrays import in_numpy
from jaxinv_kernels import Array

_MOST_POLICIES = 60
_SWEEPS_PER_POLICY = 4
# The most entries in the transition matrix, and multiplications to factorise its band.
_MOST_ENTRIES, _MOST_WORK = 1e7, 1e11
# A policy with several closed classes has no relative values; at this discount it has.
_NEARLY_ONE = 1 - 1e-8


def applies(layout: Layout, tables: Tables) -> bool:
    """Whether the factorisations are cheap."""
    if any(a is not None for a in (tables.excursion, tables.delivery, layout.mesh)):
        return False
    n, *rest = layout.continuation_shape
    width = np.count_nonzero(np.asarray(tables.stage.demand), axis=-1)
    regimes = math.prod(tables.regime_shape)
    width = int(width.max()) * regimes
    size, band = n * math.prod(rest) * regimes, width * math.prod(rest)
    if tables.cycle_length > 1:  # Going round a cycle fills the band in.
        size, band, width = size * tables.cycle_length, size, size
    return bool(size * width <= _MOST_ENTRIES and size * band**2.0 <= _MOST_WORK)


def improve(
    layout: Layout, tables: Tables, accuracy: Accuracy, iterate: iteration.Iterate
) -> iteration.Iterate | None:
    """Return a finished iterate, with its policy's distribution, or None if none is reached."""
    host = in_numpy(tables)
    tried: list[int] = []
    earlier = None
    for _ in range(_MOST_POLICIES):
        orders = in_numpy(iteration.greedy_orders(layout, tables, accuracy, iterate))
        value, mass = in_numpy(_evaluate(layout, host, orders))
        if iterate.gap <= accuracy.tolerance:
            return iterate._replace(mass=cast(Array, mass))
        key = hash(orders.tobytes())
        if tried[-2:] == [key, key] or iterate.sweeps >= accuracy.max_sweeps:
            break
        if key in tried[:-1] and key != tried[-1]:
            # Ties can lead round a ring of equally good policies. A blend of two breaks them.
            value = (value + earlier) / 2
        tried.append(key)
        earlier = value
        proposed = iteration.continuation_of(layout, tables, value)
        until = np.int32(int(iterate.sweeps) + _SWEEPS_PER_POLICY)
        iterate = iteration.advance(
            layout, tables, accuracy, iterate._replace(continuation=proposed), until
        )
    return None


class _Phase(NamedTuple):
    """A policy's period in one phase, over the bins that its orders reach."""

    cost: Float[Array, " states"]
    ordering: scipy.sparse.csr_array
    """From states to bins."""
    demand: scipy.sparse.csr_array
    """From bins to the next period's states."""
    beneath: Float[Array, " bins"]


def _phase(layout: Layout, tables: Tables, orders: Array, phase: tuple[int, ...]) -> _Phase:
    tables = tables._replace(stage=jax.tree.map(lambda a: a[phase], tables.stage), transitions=None)
    transition, states = Transition.of(layout, tables, orders[phase]), math.prod(layout.shape)
    reached, index = np.unique(transition.flat.ravel(), return_inverse=True)
    landing, odds = transition.entries(reached)
    weights = odds.astype(float)
    size = len(reached)
    demand = scipy.sparse.csr_array(
        (np.tile(weights / weights.sum(), size), landing.ravel(), np.arange(size + 1) * len(odds)),
        shape=(size, states),
    )
    ordering = scipy.sparse.csr_array(
        (np.ones(states), index, np.arange(states + 1)), shape=(states, size)
    )
    beneath = transition.demand.beneath(tables.stage)[reached // layout.matrix[1]]
    return _Phase(
        chain.period_cost(layout, tables, orders[phase]).ravel(), ordering, demand, beneath
    )


def _evaluate(layout: Layout, tables: Tables, orders: Array) -> tuple[np.ndarray, np.ndarray]:
    """Return a policy's values in a cycle's second period, and its distribution in the first."""
    each = [_phase(layout, tables, orders, phase) for phase in np.ndindex(tables.phase_shape)]
    costs, orderings, demands, charges = zip(*each, strict=True)
    cost, ordering, demand = np.concatenate(costs), orderings[0], demands[0]
    if len(each) > 1:
        ordering, demand = (scipy.sparse.block_diag(a, "csr") for a in (orderings, demands))
        regimes = (
            np.ones((1, 1)) if tables.transitions is None else np.array(tables.transitions, float)
        )
        periods = scipy.sparse.eye_array(tables.cycle_length, format="csr")[
            np.roll(range(tables.cycle_length), -1)
        ]
        following = scipy.sparse.kron(periods, regimes / regimes.sum(1)[:, None], "csr")
        demand = demand @ scipy.sparse.kron(following, scipy.sparse.eye_array(len(costs[0])), "csr")
    opening = np.asarray(phases.start_mass(layout.shape, tables), float)
    start, size = np.pad(opening.ravel(), (0, len(cost) - opening.size)), demand.shape[0]
    first = ordering.T @ start
    # Adding the start to every row pins the level of the values, so discount 1 is no special case.
    level = scipy.sparse.csr_array(np.ones((size, 1))) @ scipy.sparse.csr_array(first[None])
    pinned = demand @ ordering - level
    ahead = demand @ cost + np.concatenate(charges)
    for discount in (float(tables.discount), _NEARLY_ONE):
        try:
            factors = scipy.sparse.linalg.splu(
                (scipy.sparse.eye_array(size) - discount * pinned).tocsc()
            )
        except RuntimeError:  # Exactly singular.
            continue
        after_orders = factors.solve(discount * ahead)
        if np.ptp(after_orders) * (1 - _NEARLY_ONE) <= np.abs(ahead).max():
            break
    value = (cost + ordering @ after_orders).reshape(-1, *opening.shape)[1 % tables.cycle_length]
    moved = demand.T @ np.maximum(factors.solve(first, "T"), 0)
    mass = ((1 - discount) * start + discount * moved)[: opening.size].reshape(opening.shape)
    return value - value.min(), mass / mass.sum()
