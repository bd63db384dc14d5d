"""The method that solves a problem's tables, and a run of it that can be differentiated."""

import functools
from collections.abc import Callable
from typing import Any, Generic, NamedTuple, NoReturn, TypeVar

import jax
import numpy as np
from jaxtyping import Array, ArrayLike, PyTree

from jaxinv._exact.grid.states import Layout
from jaxinv._exact.grid.step import usual_sweeps
from jaxinv._exact.grid.tables import Tables
from jaxinv._exact.methods import envelope, howard, induction, iteration
from jaxinv._exact.methods.optimum import Accuracy, Optimum
from jaxinv._runtime.errors import InputError

Iterate = iteration.Iterate | induction.Induction
_I = TypeVar("_I", bound=Iterate)
_Inputs = tuple[Tables, Accuracy]


class Method(NamedTuple, Generic[_I]):
    """A way to the optimum, by sweeps over an iterate of its own."""

    usual_sweeps: int
    begin: Callable[[Layout, Tables], _I]
    advance: Callable[[Layout, Tables, Accuracy, _I, ArrayLike], _I]
    standing: Callable[[_I, Accuracy], tuple[int, float]]
    conclude: Callable[[Layout, Tables, Accuracy, _I], Optimum]
    envelope: Callable[[Layout, Tables, Accuracy, Optimum, Tables], Array]
    improve: Callable[[Layout, Tables, Accuracy, _I], _I | None] | None = None
    """A short cut for a chain that mixes slowly, where `howard.applies`."""
    begin_near: Callable[[Layout, Tables, np.ndarray], _I] | None = None
    """Sets out from a guess at the values."""


def method_for(tables: Tables) -> Method[Any]:
    """Return relative value iteration, or backward induction from a terminal cost."""
    if tables.terminal is None:
        sweeps = iteration.begin, iteration.advance, iteration.standing, iteration.conclude
        others = envelope.stationary_cost, howard.improve, iteration.begin_near
        return Method(usual_sweeps(tables.cycle_length), *sweeps, *others)
    periods = induction.begin, induction.advance, induction.standing, induction.conclude
    return Method(len(tables.stage.demand), *periods, envelope.dated_cost)


def run_through(layout: Layout, tables: Tables, accuracy: Accuracy) -> Optimum:
    """Return the optimum without coming back to the host. This can be traced."""
    method, all_sweeps = method_for(tables), np.int32(2**31 - 1)
    iterate = method.advance(layout, tables, accuracy, method.begin(layout, tables), all_sweeps)
    return method.conclude(layout, tables, accuracy, iterate)


def differentiable_optimum(layout: Layout, tables: Tables, accuracy: Accuracy) -> Optimum:
    """Return `run_through`'s optimum, with a cost and bounds that can be differentiated once."""
    optimum = run_through(layout, *jax.lax.stop_gradient((tables, accuracy)))
    cost, lower, upper = _costs(layout, (tables, accuracy), optimum)
    return optimum._replace(cost=cost, lower=lower, upper=upper)


# The rule returns floats alone: inside `shard_map`, JAX refuses the tangent of an integer.
@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def _costs(layout: Layout, inputs: _Inputs, optimum: Optimum) -> tuple[Array, ...]:
    return optimum.cost, optimum.lower, optimum.upper


@_costs.defjvp
def _costs_jvp(
    layout: Layout, primals: tuple[_Inputs, Optimum], tangents: tuple[_Inputs, Optimum]
) -> tuple[tuple[Array, ...], tuple[Array, ...]]:
    (tables, accuracy), optimum = held_for_one_derivative(primals[0]), primals[1]
    cost = functools.partial(method_for(tables).envelope, layout, tables, accuracy, optimum)
    slope = jax.jvp(cost, (tables,), (tangents[0][0],))[1]
    return (optimum.cost, optimum.lower, optimum.upper), (slope, slope, slope)


@jax.custom_jvp
def held_for_one_derivative(inputs: PyTree) -> PyTree:
    """Return the inputs of a derivative's rule, and raise if that is differentiated in turn."""
    return inputs


@held_for_one_derivative.defjvp
def _no_second_derivative(primals: tuple[_Inputs], tangents: tuple[_Inputs]) -> NoReturn:
    raise InputError(
        "solve has first derivatives only, since the optimal policy changes in jumps. "
        "Take finite differences of the gradient, or differentiate `evaluate` for one policy."
    )
