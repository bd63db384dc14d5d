"""A neural network that corrects an order-up-to rule."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from jaxinv._model import checks
from jaxinv._model.delivery import unreliable
from jaxinv._model.order_terms import economic_order_quantity, nearest_multiple, with_gradient_of
from jaxinv._model.parts import LeadTime
from jaxinv._model.problem import Problem, check_problem, quantities, terms_of, timeline_of
from jaxinv._model.state import State, allowed_orders
from jaxinv._runtime.arrays import common_divisor
from jaxinv._runtime.compiling import brief_work, program
from jaxinv.policies._levels import rounded

# In units of the policy's scale: the width of the soft corners at zero and at capacity, and the
# largest input. Beyond it the network is constant and the order-up-to rule brings the state back.
_CORNER = 0.1
_REACH = 8.0


class Network(eqx.Module):
    """A perceptron whose first and last biases may differ by phase."""

    weights: list[Float[Array, "outputs inputs"]]
    biases: list[Float[Array, "phases outputs"]]

    def __call__(self, x: Float[Array, " inputs"], phase: Array) -> Float[Array, " outputs"]:
        """Return the outputs for one state."""
        for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            x = jnp.dot(weight, jax.nn.relu(x) if layer else x, precision="highest")
            x += bias[jnp.minimum(phase, len(bias) - 1)]
        return x


class Neural(eqx.Module):
    """A policy for any problem, learnt by `jaxinv.tune`. Build one with `for_problem`.

    Each supplier, fastest first, orders up to a level that the network moves with the state.
    Where a fixed cost or the order terms reward batches, a second output decides whether to order
    at all. Each regime, and each period of the horizon or the cycle, has its own levels and biases.

    Its orders are allowed ones, and near a price break or a full container they are rounded to it.
    Training differentiates short windows of 128 paths, and keeps the checkpoint that does best on
    separate validation paths.

    Attributes:
        network: The weights; nothing else is learnt.
        levels: The starting level of each order, by phase.
        batches: The economic order quantity of each order; zero if batches do not pay.
        mean: Mean demand in a period.
        scale: The quantity that is one unit to the network.
        step: Orders are whole multiples of this; zero for any quantity.
        within: Stock due within this many periods is one input; later arrivals have one each.
    """

    network: Network
    levels: Float[np.ndarray, "phases orders"]
    batches: Float[np.ndarray, " orders"]
    mean: Float[np.ndarray, ""]
    scale: Float[np.ndarray, ""]
    step: Float[np.ndarray, ""]
    within: int = eqx.field(static=True)

    @classmethod
    def for_problem(
        cls, problem: Problem, *, key: PRNGKeyArray, width: int = 32, depth: int = 2
    ) -> Self:
        """Return an untrained policy with `depth` hidden layers of `width` units."""
        check_problem(problem)
        width = checks.whole_number("width", width, low=1, high=1024)
        depth = checks.whole_number("depth", depth, low=1, high=16)
        timeline = timeline_of(problem)
        phases, trades = timeline.phases, len(problem.trades)
        checks.limit_size("the network", phases * width, checks.MAX_TABLE_SIZE, "Reduce width.")
        within = 0 if problem.lost_sales else problem.shortest_lead_time
        inputs = 2 + max(problem.pipeline_length - within - 1, 0)
        with brief_work():
            network = _network(key, (inputs, *[width] * depth, 2 * trades), phases)

        means = np.broadcast_to(problem.demand.expected(), phases)
        mean, std = timeline.mean(means), np.mean(problem.demand.deviation())
        holding = float(np.mean(problem.period_costs(mean, 0.0)[0]))
        fees = np.array([np.mean(terms.fixed_cost) for terms in terms_of(problem)])
        # Free storage would make one order last for ever.
        batches = mean * np.asarray(
            economic_order_quantity(fees, 1, np.maximum(holding, fees / 5000))
        )
        for k, terms in enumerate(terms_of(problem)):
            typical = jax.tree.map(np.mean, terms)
            if len(lots := np.array([lot for lot in typical.lots if lot > 0])):
                costs = typical.steady_cost(lots, mean, holding / (mean or 1))
                batches[k] = max(batches[k], lots[costs.argmin()])
        leads = [round(LeadTime.of(supplier.lead_time).mean) for supplier in problem.suppliers]
        covered = 1 + np.array([*leads, max(leads)][:trades])
        levels = np.tile(std * np.sqrt(covered), (phases, 1))
        for ahead in range(covered.max()):
            levels += np.outer(means, ahead < covered)
            means = timeline.following(timeline.by_phase(means)).ravel()
        levels[:, len(problem.suppliers) :] += 2 * std + batches.max()
        scale = max(std * np.sqrt(within + 1), mean / 4, batches.max() / 4) or 1.0
        step = np.array(_step(problem))
        return cls(network, levels, batches, np.array(mean), np.array(scale), step, within)

    def __call__(self, state: State) -> Float[Array, " orders"]:
        """Return the quantity to order from each supplier, then the quantity to salvage."""
        orders, _, _ = self._propose(state, jnp.zeros(len(self.batches)))
        stepped = nearest_multiple(orders, jnp.where(self.step > 0, self.step, 1))
        # A soft corner never quite reaches zero.
        trimmed = jnp.where(orders > _CORNER * self.scale / 10, orders, 0)
        final = allowed_orders(state, jnp.where(self.step > 0, stepped, trimmed))
        return jnp.asarray(with_gradient_of(orders, final))

    def _propose(self, state: State, noise: Array) -> tuple[Array, Array, Array]:
        """Return unrounded orders, the log-odds of placing each, and which `noise` lets through."""
        # The network has an input for each open order of its own problem, however late it is due.
        last = self.within + self.network.weights[0].shape[1] - 2
        later = jnp.asarray(state.pipeline)[self.within + 1 : last + 1]
        near = state.position(self.within) - self.within * self.mean
        whole = state.position(last) - max(state.lead_times) * self.mean
        inputs = jnp.concatenate([jnp.stack([near, whole]), later - self.mean]) / self.scale
        count = len(state.regimes) or 1
        phase = jnp.minimum(state._place(), len(self.levels) // count - 1)
        phase = phase if state.regime is None else phase * count + state.regime
        outputs = self.network(jnp.clip(inputs, -_REACH, _REACH), phase)
        shifts, leanings = outputs.reshape(2, -1)
        levels = jnp.asarray(self.levels)[phase]
        suppliers = len(state.lead_times)

        def ramp(x: Array) -> Array:
            return _CORNER * self.scale * jax.nn.softplus(x / (_CORNER * self.scale))

        by_speed = sorted(range(suppliers), key=state.lead_times.__getitem__)
        decided, ordered = {}, jnp.zeros(())
        for k in [*by_speed, *range(suppliers, len(levels))]:
            if k < suppliers:
                gap = levels[k] - state.position(state.lead_times[k]) - ordered
            else:
                gap = state.position(last) - levels[k]
            wanted = gap + self.batches[k] + self.scale * shifts[k]
            quantity = ramp(wanted) - ramp(wanted - jnp.minimum(state.capacities[k], 1e20))
            if not (terms := state._terms_of(k)).plain:
                reach = self.scale / 2
                lifted = quantity + jax.lax.stop_gradient(jnp.maximum(reach - quantity, 0))
                quantity = jnp.asarray(rounded(terms, lifted, reach, reach))
            odds = jnp.where(self.batches[k] > 0, 2 * gap / self.scale + 4 * leanings[k], 100)
            placed = odds + noise[k] > 0
            decided[k] = jnp.where(placed, quantity, 0), odds, placed
            ordered += decided[k][0]
        orders, odds, placed = map(jnp.stack, zip(*map(decided.get, sorted(decided)), strict=True))
        return orders, odds, placed

    def __repr__(self) -> str:
        hidden = self.network.weights[:-1]
        return f"Neural(width={len(hidden[0])}, depth={len(hidden)})"


@program
def _network(key: PRNGKeyArray, sizes: tuple[int, ...], phases: int) -> Network:
    """Return a network with uniform random weights (He et al., 2015) and a last layer of zeros."""
    depth = len(sizes) - 2
    draws = jax.random.uniform(key, (depth, sizes[1], max(sizes) + 1), minval=-1)
    weights = [draws[i, :, :n] * (3 / n) ** 0.5 for i, n in enumerate(sizes[:-2])]
    biases = [jnp.tile(draws[i, :, -1], (1 if i else phases, 1)) for i in range(depth)]
    return Network(
        [*weights, jnp.zeros((sizes[-1], sizes[-2]))], [*biases, jnp.zeros((phases, sizes[-1]))]
    )


def _step(problem: Problem) -> float:
    """Return the unit in which to order, or 0 if demand or a delivery may be any amount."""
    lattice = problem.demand.lattice()
    if not problem.demand.discrete or lattice is None or unreliable(problem):
        return 0.0
    return problem.step or common_divisor([lattice, *quantities(problem)])
