"""Tune a user's own policy for a chain, by differentiating the simulation."""

import equinox as eqx
import jax
import numpy as np
import optax
from jax.flatten_util import ravel_pytree
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

from jaxinv._model.chains.chain import SupplyChain, demand_moments
from jaxinv._runtime.compiling import program
from jaxinv._simulation.chains import chain_simulation
from jaxinv._tuning.descent import Descent, check_gradients, descend, usual_optimizer

_PATHS, _STEPS, _NETWORK_STEPS = 16, 150, 1000
# A network's weights move this much more slowly than levels do, in their units.
_WEIGHT_UNIT = 0.02


def tuned_module(
    chain: SupplyChain,
    module: PyTree,
    key: PRNGKeyArray,
    steps: int | None,
    optimizer: optax.GradientTransformation | None,
) -> tuple[PyTree, Float[np.ndarray, " steps"]]:
    """Return `module` after a descent on its floating-point arrays, and the cost at each step.

    A module with a matrix is taken for a network. In any other, the numbers are taken for
    quantities, and move in units of the deviation of demand, or of a tenth of their own size.
    """
    learnt, fixed = eqx.partition(module, eqx.is_inexact_array)
    flat = np.abs(np.asarray(ravel_pytree(learnt)[0], float))
    network = any(np.ndim(leaf) > 1 for leaf in jax.tree.leaves(learnt))
    std = np.sqrt(np.mean(np.square(demand_moments(chain)[1]))) or 1.0
    units = np.full(len(flat), _WEIGHT_UNIT) if network else np.maximum(flat / 10, std)
    steps = steps or (_NETWORK_STEPS if network else _STEPS)
    chosen = optimizer or usual_optimizer(steps)
    learnt, found = _descent(chain, learnt, fixed, units, key, steps, chosen)
    check_gradients(found.failures, steps, "tuning the chain's policy")
    return eqx.combine(learnt, fixed), np.asarray(found.costs, float)


@program
def _descent(
    chain: SupplyChain,
    learnt: PyTree,
    fixed: PyTree,
    units: Array,
    key: PRNGKeyArray,
    steps: int,
    optimizer: optax.GradientTransformation,
) -> tuple[PyTree, Descent]:
    flat, unflattened = ravel_pytree(learnt)
    warmup = 16 + 4 * chain.pipeline_length

    def cost(point: Array, number: Array) -> Array:
        policy, own = (
            eqx.combine(unflattened(point * units), fixed),
            jax.random.fold_in(key, number),
        )
        return chain_simulation(chain, policy, own, _PATHS, 2 * warmup, warmup=warmup)[0].cost

    found = descend(lambda x, n, _: jax.value_and_grad(cost)(x, n), flat / units, steps, optimizer)
    return unflattened(found.point * units), found
