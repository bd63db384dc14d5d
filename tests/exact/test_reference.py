"""The exact solver, with default settings, against independently computed optima."""

import jax
import numpy as np
import pytest

import jaxinv as ji
import reference
from jaxinv._runtime.compiling import engine
from large_grids import treat_as_large

PRINTED = 5e-7  # Reference costs are rounded to six decimals.
NORMAL = {"kind": "normal", "mean": 5, "std": 1}


def dual_sourcing(demand, premium, slow_lead, **others):
    suppliers = [{"name": "fast", "unit_cost": premium}, {"name": "slow", "lead_time": slow_lead}]
    costs = {"holding_cost": 5, "shortage_cost": 495}
    return ji.Problem.from_dict({"demand": demand, "suppliers": suppliers, **costs, **others})


def assert_solved(solution, cost, *, relative=1e-6, printed=PRINTED):
    lower, upper = map(float, solution.bounds)
    assert solution.converged
    assert abs(float(solution.cost) - cost) <= relative * abs(cost) + printed
    assert lower - printed <= cost <= upper + printed
    assert lower <= float(solution.cost) <= upper
    assert upper - lower <= 2 * relative * abs(cost)


@pytest.mark.parametrize("case", reference.optimal_costs(), ids=lambda case: case.name)
def test_float64(case):
    solution = ji.solve(ji.Problem.from_dict(case.problem))
    assert_solved(solution, case.cost)
    assert solution.exact
    assert solution.step == 1


@pytest.mark.parametrize("case", reference.optimal_costs(per_family=1), ids=lambda case: case.name)
def test_float32(case):
    with jax.enable_x64(False):
        solution = ji.solve(ji.Problem.from_dict(case.problem))
        assert solution.value.dtype == np.float32
        assert_solved(solution, case.cost, relative=1e-3)


@pytest.mark.parametrize(("mean", "s", "S", "cost"), reference.S_S_CASES)
def test_s_S(mean, s, S, cost):
    problem = ji.Problem.from_dict(reference.s_S_problem(mean))
    solution = ji.solve(problem)
    assert_solved(solution, cost)
    for inventory, order in [(s - 5, S - s + 5), (s, S - s), (s + 1, 0), (S, 0)]:
        assert solution.policy(ji.State.of(problem, inventory=inventory)).tolist() == [order]


def test_normal_demand_at_the_default_step():
    solution = ji.solve(dual_sourcing(NORMAL, premium=10, slow_lead=1))
    assert solution.cost == pytest.approx(17.13, rel=0.003)
    assert not solution.exact
    assert any("step" in note for note in solution.notes)


@pytest.mark.usefixtures("optimised")
def test_normal_demand_with_a_long_gap():
    solution = ji.solve(dual_sourcing(NORMAL, premium=10, slow_lead=4, step=0.25))
    assert solution.cost == pytest.approx(19.42, rel=0.006)
    assert solution.step == 0.25


def test_the_unit_of_demand_does_not_change_the_work():
    def solve(size):
        demand = {"kind": "table", "values": [0, size], "probabilities": [0.5, 0.5]}
        return ji.solve(dual_sourcing(demand, premium=20, slow_lead=2))

    small, large = solve(1), solve(10_000)
    assert large.grid.shape == small.grid.shape
    assert large.step == 10_000
    assert large.exact
    assert large.cost == pytest.approx(10_000 * float(small.cost), rel=2e-6)


def test_blocks_change_nothing(monkeypatch):
    """With a supplier on a middle axis, salvage and lost sales, which all act around a block."""
    suppliers = [
        {"unit_cost": 3, "capacity": 2},
        {"lead_time": 2, "unit_cost": 2, "capacity": 1, "fixed_cost": 0.3},
        {"lead_time": 4, "unit_cost": 1, "capacity": 2},
    ]
    others = {"salvage": {"capacity": 1}, "unmet_demand": "lost", "discount": 0.9}
    document = dual_sourcing({"kind": "poisson", "mean": 2}, 0, 0).to_dict() | others
    problem = ji.Problem.from_dict(document | {"suppliers": suppliers})
    whole = ji.solve(problem)
    treat_as_large(monkeypatch)
    with engine("compiled"):
        in_blocks = ji.solve(problem)
    assert whole.bounds[0] <= in_blocks.cost <= whole.bounds[1]
    np.testing.assert_array_equal(in_blocks.policy.table, whole.policy.table)


def test_lead_time_nine():
    demand = {"kind": "uniform", "low": 0, "high": 4}
    assert_solved(ji.solve(dual_sourcing(demand, premium=20, slow_lead=9)), 26.32264, printed=5e-6)
