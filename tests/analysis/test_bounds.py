"""Changing lead times gives true bounds, under every criterion."""

import numpy as np
import pytest

import jaxinv as ji
import reference
from jaxinv._analysis.bounds import relaxations
from jaxinv._runtime.compiling import brief_work

HORIZON = 6


def random_problem(seed):
    """The seed's last three bits choose lost sales, a horizon and discounting."""
    rng = np.random.default_rng(seed)
    lost, dated, discounted = seed & 1, seed & 2, seed & 4

    def draw(low, high):
        return rng.integers(low, high + 1, HORIZON if dated else None).tolist()

    extras = {}
    if dated:
        extras["terminal"] = ji.Terminal(-rng.integers(4), 1, rng.integers(30), rng.integers(3))
    if rng.random() < 0.5:
        extras["salvage"] = ji.Salvage(draw(0, 3), draw(0, 1), draw(1, 2))
    return ji.Problem(
        demand=rng.dirichlet([2, 2, 2]),
        suppliers=[
            ji.Supplier(unit_cost=draw(5, 12), fixed_cost=draw(0, 2), capacity=draw(1, 2)),
            ji.Supplier(lead_time=3, unit_cost=draw(0, 4), fixed_cost=draw(0, 2), capacity=2),
        ],
        holding_cost=draw(1, 2),
        shortage_cost=int(rng.integers(8, 20)),
        unmet_demand="lost" if lost else "backlog",
        discount=rng.uniform(0.6, 0.95) if discounted else 1,
        horizon=HORIZON if dated else None,
        initial=ji.Initial(int(rng.integers(3)), rng.integers(0, 3, 3)),
        **extras,
    )


def check_bounds(problem):
    optimum = float(ji.solve(problem).cost)
    slack = 1e-6 * max(abs(optimum), 1)
    relaxed, allowance = relaxations.shortened(problem, 1)
    assert ji.solve(relaxed).cost - allowance <= optimum + slack
    if not problem.lost_sales:
        assert ji.solve(relaxations.lengthened(problem, 2)).cost >= optimum - slack


@pytest.mark.parametrize("seed", [0, 2, 4, 5, 6, 7])
def test_bounds_enclose_the_optimum(seed):
    with brief_work():
        check_bounds(random_problem(seed))


@pytest.mark.parametrize("leftover_cost", [0, -40])
def test_with_known_demand_shortening_changes_nothing(leftover_cost):
    # Deciding later is worth nothing here, so any slip in the dates or the discount shows.
    prices, discount = np.array([3.0, 1, 4, 2, 2, 2]), 0.9
    problem = ji.Problem(
        demand=[0, 1],
        suppliers=[
            ji.Supplier(unit_cost=50, capacity=1),
            ji.Supplier(lead_time=3, unit_cost=prices, capacity=[1, 1, 1, 0, 0, 2]),
        ],
        holding_cost=100,
        shortage_cost=100,
        discount=discount,
        horizon=HORIZON,
        terminal=ji.Terminal(leftover_cost),
    )
    weights = discount ** np.arange(HORIZON + 1)
    expected = weights[:3] @ (50 + prices[:3])
    if leftover_cost:
        expected += 2 * (prices[5] * weights[5] + leftover_cost * weights[6])
    with brief_work():
        assert ji.solve(relaxations.shortened(problem, 1)[0]).cost == pytest.approx(expected)


def test_more_memory_tightens_the_bounds_until_they_meet():
    case = next(
        case
        for case in reference.optimal_costs()
        if case.family == "uniform_dual" and case.problem["suppliers"][1]["lead_time"] == 4
    )
    problem = ji.Problem.from_dict(case.problem)
    with brief_work():
        loose, whole = (ji.cost_bounds(problem, memory_limit=limit) for limit in (5e4, None))
    assert loose.lower < case.cost < loose.upper
    assert (loose.lower_method, whole.lower_method) == ("conditioning", "optimum")
    assert min(loose.upper_lead_times) > 0
    assert loose.exact
    assert [whole.lower, whole.upper] == pytest.approx([case.cost] * 2, rel=1e-6)
    assert whole.lower_lead_times == problem.lead_times
