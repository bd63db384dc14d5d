"""Derivatives of the optimal cost, against differences of separate solves."""

import jax
import numpy as np
import pytest
import scipy.stats

import jaxinv as ji
import reference
from compilations import compilations

FIXED = ("capacity", "initial", "values")


def away_from_ties(document):
    """The problem with uniform demand as a table, and its costs moved off round numbers."""
    demand = document["demand"]
    if demand["kind"] == "uniform" and np.ndim(demand["high"]) == 0:
        values = np.arange(demand["low"], demand["high"] + 1)
        weights = 1 + 0.1 * np.sin(values + 1.0)
        demand = {"kind": "table", "values": values, "probabilities": weights / weights.sum()}
    problem = ji.Problem.from_dict(document | {"demand": demand})
    shift = direction(problem, np.random.default_rng(0))
    return jax.tree.map(lambda a, d: np.asarray(a + 0.004 * d), problem, shift)


def direction(problem, random, only=""):
    """A random relative change of every number that may vary, or of those whose path has `only`."""

    def change(path, leaf):
        name = jax.tree_util.keystr(path)
        whole = problem.demand.kind == "uniform" and "demand" in name
        average = name == ".discount" and leaf == 1
        if whole or average or any(word in name for word in FIXED) or only not in name:
            return np.zeros(np.shape(leaf))
        return leaf * random.uniform(0.2, 1, np.shape(leaf))

    return jax.tree_util.tree_map_with_path(change, problem)


def assert_gradient_matches(problem):
    grid = ji.solve(problem).grid

    def cost(problem):
        return ji.solve(problem, grid=grid, tolerance=1e-11).cost

    gradient = jax.jit(jax.grad(cost))(problem)
    assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(gradient))
    random, checked = np.random.default_rng(1), 0
    parts = "holding", "shortage", "unit_cost", "fixed", "revenue", "terminal", "discount", "demand"
    for part in *parts, "yield":
        change = direction(problem, random, part)
        if any(map(np.any, jax.tree.leaves(change))):
            up, down = (
                float(cost(jax.tree.map(lambda a, d, h=h: np.asarray(a + h * d), problem, change)))
                for h in (1e-5, -1e-5)
            )
            slope = float(sum(jax.tree.leaves(jax.tree.map(np.vdot, gradient, change))))
            assert slope == pytest.approx((up - down) / 2e-5, rel=1e-4, abs=1e-7 * abs(up)), part
            checked += 1
    assert checked >= 3
    return gradient


@pytest.mark.parametrize("case", reference.optimal_costs(per_family=1), ids=lambda case: case.name)
def test_each_family(case):
    problem = away_from_ties(case.problem)
    gradient = assert_gradient_matches(problem)
    if problem.horizon is None and problem.discount == 1:
        assert gradient.discount == 0
        orders = ji.evaluate(problem, ji.solve(problem).policy).mean_orders
        slopes = [supplier.unit_cost for supplier in gradient.suppliers]
        np.testing.assert_allclose(slopes, orders, rtol=1e-6, atol=1e-9)


def test_continuous_demand_and_an_unreliable_supplier():
    supplier = ji.Supplier(unit_cost=1.1, random_yield=ji.yields.beta(0.7, 0.1))
    costs = {"holding_cost": 1.03, "shortage_cost": 8.9, "discount": 0.9, "step": 1}
    assert_gradient_matches(
        ji.Problem(demand=ji.demand.gamma(4.1, 1.3), suppliers=[supplier], **costs)
    )


def test_float32_with_wide_demand():
    """A newsvendor's slope in the deviation is (h + p) times the density at its level, here 577."""
    with jax.enable_x64(False):
        problem = newsvendor().replace(demand=ji.demand.normal(500, 60), step=1)
        grid = ji.solve(problem).grid
        slope = jax.grad(lambda problem: ji.solve(problem, grid=grid).cost)
        gradient = jax.jit(slope)(problem)
    assert float(gradient.demand.std) == pytest.approx(10 * scipy.stats.norm.pdf(77 / 60), rel=1e-4)
    assert float(gradient.suppliers[0].unit_cost) == pytest.approx(500, rel=1e-4)


def newsvendor(probabilities=(0.2, 0.5, 0.3), holding=1.0, shortage=9.0):
    return ji.Problem(
        demand=probabilities,
        suppliers=[ji.Supplier()],
        holding_cost=holding,
        shortage_cost=shortage,
    )


def test_a_cost_function_that_closes_over_a_parameter():
    grid = ji.solve(newsvendor()).grid

    def cost(scale):
        return ji.solve(newsvendor(holding=lambda left: scale * left**2), grid=grid).cost

    # The level is 2, which leaves 2 units with probability 0.2 and 1 with probability 0.5.
    assert jax.jit(jax.grad(cost))(1.0) == pytest.approx(1.3)


def test_transformations_compose_and_numbers_do_not_recompile():
    grid = ji.solve(newsvendor()).grid

    def cost(shortage):
        solution = ji.solve(newsvendor(shortage=shortage), grid=grid)
        return solution.cost, solution.converged

    both = jax.jit(jax.vmap(jax.value_and_grad(cost, has_aux=True)))
    both(np.array([9.0, 3.0]))
    with compilations() as compiled:
        (costs, converged), slopes = both(np.array([9.0, 1.0]))
    assert compiled == []
    assert converged.all()
    np.testing.assert_allclose(costs, [0.9, 0.5], rtol=1e-6)
    np.testing.assert_allclose(slopes, [0.0, 0.3], atol=1e-8)


def test_under_jit_a_small_grid_is_reported_and_a_concrete_problem_still_solves():
    grid = ji.solve(newsvendor()).grid
    large = newsvendor().replace(demand=ji.demand.poisson(500))
    assert not jax.jit(lambda problem: ji.solve(problem, grid=grid))(large).converged
    assert jax.jit(lambda x: x * ji.solve(newsvendor(), grid=grid).cost)(2.0) == pytest.approx(1.8)


def test_second_derivatives_are_refused():
    grid = ji.solve(newsvendor()).grid
    with pytest.raises(ji.InputError, match="first derivatives only"):
        jax.hessian(lambda h: ji.solve(newsvendor(holding=h), grid=grid).cost)(1.0)
