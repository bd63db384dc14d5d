"""Tuning under order terms, regimes, cycles and random lead times, and with three suppliers."""

import jax
import pytest

import jaxinv as ji
from jaxinv import policies
from reference import extended_cases

KEY = jax.random.key(0)


@pytest.mark.usefixtures("optimised")
def test_packs_of_five():
    # The least cost of any policy is 3.4, with the position after ordering uniform on 3..7.
    packs = {"suppliers": [ji.Supplier(pack_size=5)], "holding_cost": 1, "shortage_cost": 9}
    tuned = ji.tune(ji.Problem(demand=ji.demand.uniform(0, 4), **packs), policies.RnQ, key=KEY)
    assert tuned.policy.parameters() == {"R": 2, "Q": 5}
    assert tuned.cost == pytest.approx(3.4, rel=0.005)


@pytest.mark.parametrize(
    ("family", "parameter"), [("all_units", "slow_top_up"), ("everything", "slow_threshold")]
)
@pytest.mark.usefixtures("optimised")
def test_a_tuned_rule_is_near_the_optimum(family, parameter):
    case = extended_cases(family)[1]
    problem = ji.Problem.from_dict(case["problem"])
    (tuned,) = ji.tune_batch([problem], policies.CappedDualIndex, key=KEY)
    assert case["cost"] - 4 * tuned.standard_error < tuned.cost < 1.05 * case["cost"]
    assert parameter in tuned.policy.parameters()
    assert isinstance(tuned.policy.slow_level, dict) == (problem.regimes is not None)


def test_levels_follow_a_cycle():
    # With no lead time and rising or slowly falling demand, each level is its period's largest.
    seasons = ji.demand.uniform([2, 4, 3], [4, 6, 5])
    costs = {"holding_cost": 1, "shortage_cost": 99}
    problem = ji.Problem(demand=seasons, suppliers=[ji.Supplier()], cycle=3, **costs)
    (tuned,) = ji.tune_batch([problem], policies.BaseStock, key=KEY)
    assert tuned.policy.parameters() == {"level": [4, 6, 5]}


@pytest.mark.usefixtures("optimised")
def test_three_suppliers_are_no_dearer_than_the_best_two():
    offers = ("air", 1, 52), ("rail", 4, 50.6), ("sea", 8, 50)
    problem = ji.Problem(
        demand=ji.demand.normal(500, 200),
        suppliers=[ji.Supplier(n, lead_time=weeks, unit_cost=price) for n, weeks, price in offers],
        holding_cost=0.2,
        shortage_cost=10,
    )
    # By default a dual index takes air and sea, which are the cheapest pair here.
    rules = policies.MultiIndex, policies.CappedDualIndex
    tuned = [ji.tune(problem, rule, key=KEY).policy for rule in rules]
    three, two = (ji.simulate(problem, rule, key=KEY).cost for rule in tuned)
    assert three <= two


@pytest.mark.usefixtures("optimised")
def test_a_network_learns_under_order_terms_and_regimes(tmp_path):
    case = extended_cases("everything")[1]
    problem = ji.Problem.from_dict(case["problem"])
    network = policies.Neural.for_problem(problem, key=KEY, width=16, depth=1)
    tuned = ji.tune(problem, network, key=KEY, steps=200)
    assert tuned.cost < 1.1 * case["cost"]
    ji.save(tmp_path / "rule.jaxinv", tuned)
    state = ji.State.of(problem, 1, regime="busy")
    assert ji.load(tmp_path / "rule.jaxinv").policy(state).tolist() == tuned.policy(state).tolist()
    assert tuned.policy(state)[1] in (0, 4)
