"""`solve` of a supply chain: one stock, or a warehouse with one store."""

import jax
import numpy as np
import pytest

import jaxinv as ji
from chain_optima import chain, optimum, stock
from reference import chain_cases

SERIAL = chain_cases("serial", "serial_dual")
WAREHOUSE = stock("depot", "sea", holding=0.5, line={"lead_time": 1})


def solved(table, **options):
    return ji.solve(ji.SupplyChain.from_dict(table), **options)


@pytest.mark.parametrize("double", [True, False])
@pytest.mark.parametrize("case", SERIAL, ids=lambda case: case["family"])
def test_the_reference_costs(case, double):
    with jax.enable_x64(double):
        solution = solved(case["problem"])
    assert solution.cost == pytest.approx(case["cost"], abs=1e-4)
    assert solution.bounds[0] <= solution.cost <= solution.bounds[1]
    assert solution.exact
    assert not solution.notes


def test_it_agrees_with_stockpyl():
    # stockpyl 1.0.2: ssm_serial.optimize_base_stock_levels with echelon holding costs of 1.5 and
    # 0.5, lead times of 2 and 3, and tails cut at 1e-10. It counts the period of demand in the
    # store's lead time, and charges holding on goods on their way there, for those 2 periods.
    store = stock("shop", "depot", 0, 2, 19, {"lead_time": 1}, demand=ji.demand.poisson(5))
    solution = solved(chain(stock("depot", "sea", holding=0.5, line={"lead_time": 3}), store))
    assert solution.cost + 0.5 * 5 * 2 == pytest.approx(20.065859, abs=1e-5)
    assert solution.policy.parameters() == {"store_level": 15}
    assert "orders up to 15" in str(solution)


@pytest.mark.parametrize(
    ("holding", "line", "shared"),
    [
        (2, {"fixed_cost": 6}, {}),
        (0.25, {"fixed_cost": 6}, {}),
        (2, {"pack_size": 4}, {"container": {"size": 8, "cost": 5}}),
        (2, {"unit_cost": 2}, {"minimum_value": 10, "fixed_cost": 1}),
        (2, {"unit_cost": 2}, {"capacity": 2}),
    ],
)
def test_a_warehouse_that_receives_at_once_matches_brute_force(holding, line, shared):
    store = stock("shop", "depot", 3, holding, line={"unit_cost": 0.5})
    table = chain(stock("depot", "sea", holding=0.5, line=line), store, shared=shared)
    lowest = -24 if "capacity" in shared else -6
    assert solved(table).cost == pytest.approx(optimum(table, lowest), abs=1e-4)


@pytest.mark.parametrize("holding", [1.5, 0.3])
@pytest.mark.usefixtures("optimised")
def test_the_policy_costs_what_is_claimed(holding):
    table = SERIAL[-1]["problem"]
    depot, store = table["stocks"]
    solution = solved(chain(store | {"holding_cost": holding}, depot))
    run = ji.simulate(
        solution.problem, solution.policy, key=jax.random.key(0), paths=200, periods=500
    )
    assert (
        abs(float(run.cost) - solution.cost) < 4 * float(run.standard_error) < 0.03 * solution.cost
    )


@pytest.mark.parametrize("unmet_demand", ["backlog", "lost"])
def test_one_stock_costs_what_its_problem_does(unmet_demand):
    line = {"lead_time": 1, "unit_cost": 2, "fixed_cost": 1}
    alone = stock("only", "sea", 4, line=line, unmet_demand=unmet_demand, volume=2)
    shared = {"fixed_cost": 3, "container": {"size": 10, "cost": 4}, "minimum_value": 6}
    solution = solved(chain(alone, shared=shared, budget=16))
    own = {"fixed_cost": 4, "container": {"size": 5, "cost": 4}, "minimum_order": 3, "capacity": 8}
    problem = ji.Problem(
        demand=ji.demand.uniform(0, 4),
        suppliers=[ji.Supplier(**line | own)],
        holding_cost=1,
        shortage_cost=9,
        unmet_demand=unmet_demand,
    )
    expected = ji.solve(problem)
    assert solution.cost == pytest.approx(float(expected.cost), rel=1e-9)
    orders = solution.policy(ji.ChainState.of(solution.problem))
    np.testing.assert_allclose(orders, expected.policy(ji.State.of(problem)))


def test_continuous_demand_is_called_an_approximation():
    # Free holding at the warehouse leaves the store a newsvendor, whose cost has a closed form.
    store = stock("shop", "depot", 0, 1, 9, demand=ji.demand.exponential(10))
    solution = solved(chain(stock("depot", "sea", holding=0), store))
    assert solution.cost == pytest.approx(10 * np.log(10), rel=1e-3)
    assert not solution.exact
    assert "approximation" in solution.notes[0]


def shop(**changes):
    return chain(WAREHOUSE, stock("shop", "depot", 3, 2, **changes))


@pytest.mark.parametrize(
    ("table", "reason"),
    [
        (chain_cases("two_stores")[0]["problem"], "3 stocks"),
        (chain_cases("shared_container")[0]["problem"], "2 stocks"),
        (shop(unmet_demand="lost"), "loses"),
        (shop(line={"fixed_cost": 1}), "fixed cost"),
        (shop(line={"pack_size": 2}), "packs"),
        (shop(line={"capacity": 5}), "capacity"),
        (shop(line={"lead_time": {"values": [1, 2], "probabilities": [0.5, 0.5]}}), "random"),
        (shop(suppliers=[{"name": "depot"}, {"name": "van", "lead_time": 0}]), "second supplier"),
        (shop(shortage=0), "no shortage cost"),
        (chain(stock("depot", "sea", 2), stock("shop", "depot", 3)), "demand of its own"),
        (chain(*shop()["stocks"], shared={"fixed_cost": 5, "fixed_cost_waived_at": 9}), "shared"),
    ],
)
def test_other_chains_are_refused(table, reason):
    with pytest.raises(ji.InputError, match=f"{reason}.*`compare`"):
        solved(table)


def test_what_only_a_problem_takes_is_refused():
    with pytest.raises(ji.InputError, match="temperature is for a Problem"):
        solved(shop(), temperature=1.0)
    with pytest.raises(ji.InputError, match="traced"):
        jax.jit(lambda each: ji.solve(each).cost)(ji.SupplyChain.from_dict(shop()))
