import equinox as eqx
import jax
import jax.numpy as jnp
import pytest

import jaxinv as ji
import reference
from jaxinv._runtime.compiling import brief_work
from jaxinv._tuning.training import train_policy
from jaxinv.policies import Neural

KEY = jax.random.key(0)
CASES = {case.name: case for case in reference.optimal_costs()}


@pytest.mark.usefixtures("optimised")
def test_neural_comes_within_one_percent():
    case = CASES["uniform_dual-3"]
    problem = ji.Problem.from_dict(case.problem)
    policy = ji.tune(problem, Neural, key=KEY, steps=600).policy
    assert ji.evaluate(problem, policy).cost < 1.01 * case.cost


def test_neural_orders_are_whole_and_within_capacity():
    problem = ji.Problem.from_dict(CASES["salvage-1"].problem)
    state = ji.State.of(problem, inventory=-30.3, period=1)
    with brief_work():
        orders = jax.jit(Neural.for_problem(problem, key=KEY).__call__)(state)
    assert orders.tolist() == [8, 2, 0]


NEWSVENDOR = ji.Problem(
    demand=ji.demand.normal(10, 2),
    suppliers=[ji.Supplier()],
    holding_cost=1,
    shortage_cost=1,
    horizon=2,
)


class Level(eqx.Module):
    level: jax.Array

    def __call__(self, state):
        return self.level - state.position()


def test_a_users_module_learns_the_newsvendor_level():
    with brief_work():
        policy, _ = train_policy(NEWSVENDOR, Level(jnp.array(9.0)), key=KEY, steps=500)
    assert policy.level == pytest.approx(10, abs=0.2)


def test_a_policy_without_finite_gradients_is_not_returned_as_trained():
    class Kinked(Level):
        def __call__(self, state):
            return 10 + jnp.sqrt(self.level) - state.position()

    with brief_work(), pytest.raises(ji.ConvergenceError, match="gradients in training"):
        train_policy(NEWSVENDOR, Kinked(jnp.array(0.0)), key=KEY, steps=20)
