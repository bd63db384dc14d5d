"""With a temperature, the optimal orders are smooth and have the right derivatives."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

import jaxinv as ji

SUPPLIERS = [{"name": "air", "unit_cost": 4}, {"name": "sea", "lead_time": 2}]
DUAL = {"demand": {"kind": "poisson", "mean": 2}, "suppliers": SUPPLIERS}
DUAL |= {"holding_cost": 1, "shortage_cost": 19}
REGIMES = {"names": ["calm", "busy"], "transitions": [[0.9, 0.1], [0.4, 0.6]]}
ONE = {"lead_time": 1, "unit_cost": 1}
KINDS = {
    "average": {},
    "discounted lost sales": {"discount": 0.9, "unmet_demand": "lost", "suppliers": [ONE]},
    "horizon, terms and salvage": {
        "horizon": 3,
        "suppliers": [ONE | {"fixed_cost": 2, "pack_size": 2, "capacity": 8}],
        "salvage": {"unit_revenue": 0.3, "capacity": 3},
    },
    "regimes and a cycle": {
        "regimes": REGIMES,
        "cycle": 2,
        "suppliers": [ONE | {"unit_cost": [1, 1.7]}],
        "demand": {"kind": "poisson", "mean": {"calm": 1, "busy": 3}},
    },
    "random lead time": {
        "suppliers": [{"lead_time": {"values": [0, 1], "probabilities": [0.7, 0.3]}}]
    },
}


def scaled(problem, factor):
    """The problem with another mean demand and shortage cost."""
    demand = jax.tree.map(lambda mean: mean * factor, problem.demand)
    return problem.replace(demand=demand, shortage_cost=problem.shortage_cost * factor**2)


@pytest.mark.parametrize("kind", KINDS)
def test_the_slope_is_that_of_finite_differences_and_cold_orders_are_optimal(kind):
    problem = ji.Problem.from_dict(DUAL | KINDS[kind])
    hard = ji.solve(problem)
    state = ji.State.of(problem, 1.0)

    def total(factor, temperature):
        options = {"grid": hard.grid, "temperature": temperature, "tolerance": 1e-11}
        solution = ji.solve(scaled(problem, factor), **options)
        orders = solution.policy(state)
        # A call rounds to packs, which the table does not.
        smooth = solution.policy.orders[0].mean(1) if problem.horizon else orders
        return smooth.sum(), (orders, solution.cost)

    both = jax.jit(jax.value_and_grad(total, has_aux=True))
    (_, (_, cost)), slope = both(1.0, 0.5)
    above, below = (both(1 + change, 0.5)[0][0] for change in (1e-5, -1e-5))
    assert abs(slope) > 0.1
    assert slope == pytest.approx(float(above - below) / 2e-5, rel=1e-4)
    assert cost == pytest.approx(float(hard.cost), rel=1e-6)
    for cold in (1e-5, 0.0):
        np.testing.assert_allclose(both(1.0, cold)[0][1][0], hard.policy(state), atol=1e-6)


def test_one_period_gives_the_newsvendors_softmax():
    problem = ji.Problem.from_dict(DUAL | {"suppliers": SUPPLIERS[:1], "horizon": 1})
    level, demand = np.arange(40)[:, None], np.arange(60)
    costs = np.maximum(level - demand, 19 * (demand - level)) @ stats.poisson.pmf(demand, 2)
    expected = special.softmax(-(costs + 4 * level[:, 0]) / 2) @ level
    policy = ji.solve(problem, temperature=2).policy
    np.testing.assert_allclose(policy(ji.State.of(problem)), expected, rtol=1e-6)
    low, middle, high = (policy(ji.State.of(problem, stock)) for stock in (1, 1.25, 2))
    np.testing.assert_allclose(middle, 0.75 * low + 0.25 * high)


def test_training_through_the_orders_corrects_a_wrong_model(optimised):
    """The model believes in Poisson demand. The optimum for the real demand costs 15.00."""
    real = ji.Problem.from_dict(
        DUAL | {"demand": {"kind": "negative_binomial", "mean": 5, "std": 4}}
    )

    def model(mean):
        return real.replace(demand=ji.demand.poisson(mean))

    grid = ji.Grid(1, -10, (48, 16), 0, 40)

    def cost(mean, key):
        policy = ji.solve(model(mean), grid=grid, temperature=0.3).policy
        return ji.simulate(real, policy, key=key, paths=128, periods=64, warmup=16).cost

    means, slopes = jnp.array([2.0, 5.0, 9.0]), jax.jit(jax.vmap(jax.grad(cost), (0, None)))
    for rate in np.linspace(0.7, 0.1, 12).tolist():
        means -= rate * slopes(means, jax.random.key(0)).clip(-1, 1)
    for mean in means.tolist():
        assert ji.evaluate(real, ji.solve(model(mean)).policy).cost < 15.00 * 1.03


def test_packs_do_not_make_the_gradient_of_a_long_replay_explode():
    real = ji.Problem.from_dict(DUAL | {"suppliers": [{"lead_time": 1, "pack_size": 3}]})
    real = real.replace(demand=ji.demand.negative_binomial(5, 4))
    grid = ji.solve(real).grid

    def cost(mean):
        model = real.replace(demand=ji.demand.poisson(mean))
        policy = ji.solve(model, grid=grid, temperature=0.3).policy
        return ji.simulate(
            real, policy, key=jax.random.key(0), paths=64, periods=100, warmup=8
        ).cost

    means = jnp.linspace(2, 5, 11)
    costs, slopes = jax.jit(jax.vmap(jax.value_and_grad(cost)))(means)
    # It misses the jumps, so only its sign and its order of magnitude are those of the cost's.
    assert (slopes < 0).all()
    assert 1 / 3 < slopes.mean() / ((costs[-1] - costs[0]) / 3) < 3


def test_the_gradients_memory_does_not_grow_with_the_sweeps():
    problem = ji.Problem.from_dict(DUAL | KINDS["discounted lost sales"])
    grid = ji.solve(problem).grid

    def stored(sweeps):
        def orders(factor):
            options = {"grid": grid, "temperature": 1.0, "max_sweeps": sweeps}
            return ji.solve(scaled(problem, factor), **options).policy.orders

        kept = jax.eval_shape(lambda: jax.tree.leaves(jax.vjp(orders, jnp.ones(()))[1]))
        return sum(array.size for array in kept)

    assert stored(10) == stored(100_000) < 100 * grid.states


def test_without_a_temperature_a_derivative_of_the_orders_warns():
    problem = ji.Problem.from_dict(DUAL)
    grid, state = ji.solve(problem).grid, ji.State.of(problem)

    def traced(function):
        return jax.eval_shape(
            jax.grad(lambda x: function(ji.solve(scaled(problem, x), grid=grid))), 1.0
        )

    with pytest.warns(UserWarning, match="give `solve` a temperature"):
        traced(lambda solution: ji.simulate(problem, solution.policy, key=jax.random.key(0)).cost)
    with warnings.catch_warnings(action="error"):
        traced(lambda solution: solution.cost + jax.lax.stop_gradient(solution.policy)(state).sum())


@pytest.mark.parametrize(
    ("changes", "temperature", "message"),
    [
        ({}, -1, "temperature must be zero or more"),
        ({"service": {"fill_rate": 0.9}}, 1, "cannot be used with service.fill_rate"),
        ({"initial": {"pipeline": [0, 0, 0, 0, 3]}}, 1, "open orders beyond"),
    ],
)
def test_a_temperature_that_cannot_be_used_is_refused(changes, temperature, message):
    with pytest.raises(ji.InputError, match=message):
        ji.solve(ji.Problem.from_dict(DUAL | changes), temperature=temperature)


def test_too_many_actions_are_refused_before_solving():
    with pytest.raises(ji.TooLargeError, match="larger step"):
        ji.solve(ji.Problem.from_dict(DUAL), grid=ji.Grid(1, 0, (900, 900), 0, 9), temperature=1)
