"""mdpax's relative value iteration."""

from typing import Any

import jax
import jax.numpy as jnp
from mdpax.core.problem import Problem
from mdpax.solvers import RelativeValueIteration
from measure import Result, median_seconds, timed

from peers.box import Box


class _DualSourcing(Problem):
    name = "dual sourcing"

    def __init__(self, box: Box) -> None:
        self.box = box
        super().__init__()

    def _construct_state_space(self) -> jax.Array:
        return jnp.asarray(self.box.states().T)

    def _construct_action_space(self) -> jax.Array:
        return jnp.asarray(self.box.actions().T)

    def _construct_random_event_space(self) -> jax.Array:
        return jnp.arange(self.box.most_demand + 1, dtype=jnp.int32)

    def state_to_index(self, state: jax.Array) -> jax.Array:
        return self.box.index(state)

    def random_event_probability(self, *_: jax.Array) -> float:
        return 1 / (self.box.most_demand + 1)

    def transition(self, state: jax.Array, action: jax.Array, demand: jax.Array) -> Any:
        following, cost = self.box.step(state, action, demand[0])
        return jnp.stack(following), -cost


class _Solver(RelativeValueIteration):
    def _unbatch_results(self, results: jax.Array) -> jax.Array:
        # mdpax leaves the values split over the devices, which this JAX's pmap then refuses.
        if self.n_devices > 1:
            results = jnp.asarray(jax.device_get(results))
        return super()._unbatch_results(results)


def solve(
    problem: dict[str, Any],
    ours: Result,
    limit: float,
    tolerance: float,
    max_batch_size: int,
    cpu_devices: int,
) -> Result:
    """mdpax spreads states over devices, so each core may be offered as one."""
    jax.config.update("jax_enable_x64", True)
    jax.config.update("jax_num_cpu_devices", cpu_devices)
    device = jax.devices()[0].device_kind

    def first() -> _Solver:
        solver = _Solver(
            _DualSourcing(Box.of(problem, ours["grid"])),
            epsilon=tolerance * ours["cost"],  # Its tolerance is absolute, and ours relative.
            max_batch_size=max_batch_size,
            verbose=0,
        )
        jax.block_until_ready(solver.solve().policy)
        return solver

    def again() -> None:
        # A new solver would compile again.
        solver.values, solver.gain, solver.iteration = jnp.zeros_like(solver.values), 0.0, 0
        jax.block_until_ready(solver.solve().policy)

    seconds, solver = timed(first, limit)
    return {
        "first": seconds,
        "warm": median_seconds(again, at_least=1),
        "cost": -float(solver.gain),
        "sweeps": solver.iteration,
        "device": device,
    }
