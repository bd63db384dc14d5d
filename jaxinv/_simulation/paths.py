"""Many paths side by side. Paths lie on the last axis, so every operation is a vector one."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from jaxinv._model.policy import Policy, checked_orders
from jaxinv._model.problem import Problem
from jaxinv._model.state import State
from jaxinv._simulation.period import Record, advance, initial_state

BLOCK = 32
"""Periods whose demand is drawn at once."""


def axes(problem: Problem) -> State:
    """The `vmap` axes of a batch of states. Paths share the period and its capacities."""
    last: Any = -1
    shared: Any = None
    return State(last, last, shared, shared, problem.lead_times)


def initial_states(problem: Problem, paths: int) -> State:
    """Return the initial state, once for each path."""
    return jax.vmap(lambda: initial_state(problem), axis_size=paths, out_axes=axes(problem))()


def advance_all(
    problem: Problem, policy: Policy, states: State, demand: Float[Array, " paths"]
) -> tuple[State, Record]:
    """Run one period of `policy` on every path."""

    def one(state: State, demand: Array) -> tuple[State, Record]:
        return advance(problem, state, checked_orders(policy, state), demand)

    return jax.vmap(one, (axes(problem), 0), (axes(problem), -1))(states, demand)


def positions(states: State) -> Float[Array, " paths"]:
    """Return each path's inventory position."""
    return sum(states.pipeline, states.inventory)


def choose(where: Array, chosen: State, others: State) -> State:
    """Return the stock and pipeline of `chosen` on some paths and of `others` on the rest."""
    return dataclasses.replace(
        chosen,
        inventory=jnp.where(where, chosen.inventory, others.inventory),
        pipeline=jnp.where(where, chosen.pipeline, others.pipeline),
    )


def without_gradient(tree: Any) -> Any:
    """`stop_gradient` for a tree that may also hold functions."""
    arrays, rest = eqx.partition(tree, eqx.is_array)
    return eqx.combine(lax.stop_gradient(arrays), rest)


def standard_error(values: Float[Array, " paths"]) -> Float[Array, ""]:
    """Return the standard error of the mean; NaN for one path."""
    return lax.stop_gradient(values).std(ddof=1) / len(values) ** 0.5
