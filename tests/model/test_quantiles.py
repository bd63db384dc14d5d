"""Demand from quantiles. Those of a normal distribution must give that distribution."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinv as ji

LEVELS = [0.1, 0.5, 0.8]
SCORES = stats.norm.ppf(LEVELS)
SKEWED = [[0.0, 0.0, 3.0], [6.0, 10.0, 18.0]]


def newsvendor(demand, **more):
    suppliers = [ji.Supplier()]
    return ji.Problem(demand=demand, suppliers=suppliers, holding_cost=1, shortage_cost=19, **more)


@pytest.mark.parametrize("mean", [2, 30])
def test_a_normals_quantiles_give_that_normal(mean):
    ours, normal = ji.demand.quantiles(LEVELS, mean + 5 * SCORES), ji.demand.normal(mean, 5)
    levels = [0, 1e-6, 0.3, 0.999]
    np.testing.assert_allclose(ours.quantile(levels), stats.norm(mean, 5).ppf(levels).clip(0))
    np.testing.assert_allclose(ours.expected(), normal.expected(), rtol=1e-3)
    np.testing.assert_allclose(ours.deviation(), normal.deviation(), rtol=1e-3)
    np.testing.assert_allclose(ours.on_grid(1, 70), normal.on_grid(1, 70), atol=1e-4)


def test_samples_have_each_periods_quantiles_and_mean():
    demand = ji.demand.quantiles(LEVELS, SKEWED)
    sample = jax.jit(lambda key: demand.sample(key, (2, 100_000), np.arange(2)[:, None]))
    drawn = np.asarray(sample(jax.random.key(0)))
    np.testing.assert_allclose(np.quantile(drawn, LEVELS, axis=1).T, SKEWED, atol=0.15)
    np.testing.assert_allclose(drawn.mean(axis=1), demand.expected(), atol=0.07)
    assert drawn.min() == 0


def test_the_newsvendors_cost_and_its_gradient():
    def cost(values):
        masses = ji.demand.quantiles(LEVELS, values).on_grid(0.25, 280)
        excess = 30 + 5 * stats.norm.ppf(0.95) - 0.25 * jnp.arange(280.0)
        return masses @ jnp.maximum(excess, -19 * excess)

    per_deviation = 20 * stats.norm.pdf(stats.norm.ppf(0.95))
    solution = ji.solve(newsvendor(ji.demand.quantiles(LEVELS, 30 + 5 * SCORES), step=0.25))
    assert float(solution.cost) == pytest.approx(5 * per_deviation, rel=2e-3)
    slopes = np.asarray(jax.jit(jax.grad(cost))(30 + 5 * SCORES))
    assert slopes @ SCORES == pytest.approx(per_deviation, rel=5e-3)


def test_by_regime_in_a_problem_file():
    demand = ji.demand.quantiles(LEVELS, dict(zip(("calm", "busy"), SKEWED, strict=True)))
    problem = newsvendor(demand, regimes=ji.Regimes(["calm", "busy"], [[0.5, 0.5]] * 2))
    assert problem.to_dict()["demand"]["kind"] == "quantiles"
    np.testing.assert_allclose(
        ji.Problem.from_dict(problem.to_dict()).demand.quantile(LEVELS), SKEWED, atol=1e-12
    )


@pytest.mark.parametrize(
    ("levels", "values", "message"),
    [
        ([10, 90], [1, 2], r"levels\[0\] must be above 0 and below 1"),
        ([0.5, 0.5], [1, 2], "below the next level"),
        ([0.5], [1], "at least two"),
        ([0.1, 0.9], [1, 2, 3], "one value for each level"),
        ([0.1, 0.9], [[1, 2], [3, 2]], r"values\[1\]\[0\] must be no larger"),
        ([0.1, 0.9], [[1, 2], [3]], "different lengths"),
        ([0.1, 0.9], [1, np.nan], "must be a number"),
    ],
)
def test_bad_input(levels, values, message):
    with pytest.raises(ji.InputError, match=message):
        ji.demand.quantiles(levels, values)
