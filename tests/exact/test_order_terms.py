"""Order terms and random lead times in the exact solver."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinv as ji
from jaxinv._exact.grid.states import Clauses
from jaxinv._exact.operators import ordering
from jaxinv._model.order_terms import OrderTerms
from jaxinv._runtime.arrays import as_floats
from reference import extended_cases

FAMILIES = "minimum_order", "packs", "all_units", "incremental", "containers", "random_lead"


@pytest.mark.parametrize("case", extended_cases(*FAMILIES), ids=lambda case: case["family"])
def test_the_reference_cost(case):
    solution = ji.solve(ji.Problem.from_dict(case["problem"]))
    assert solution.exact
    assert solution.cost == pytest.approx(case["cost"], rel=1e-6)


@pytest.mark.parametrize("family", ["packs", "incremental", "containers", "random_lead"])
def test_the_optimal_policy_evaluates_to_it(family):
    case = extended_cases(family)[0]
    problem = ji.Problem.from_dict(case["problem"])
    assert ji.evaluate(problem, ji.solve(problem).policy).cost == pytest.approx(case["cost"], 1e-6)


def one_supplier(demand, initial=0, **terms):
    suppliers, start = [ji.Supplier(**terms)], ji.Initial(initial)
    return ji.Problem(
        demand=demand, suppliers=suppliers, holding_cost=1, shortage_cost=9, initial=start
    )


def test_packs_spread_the_position_over_one_pack():
    solution = ji.solve(one_supplier(ji.demand.uniform(0, 4), pack_size=5))
    assert solution.cost == pytest.approx(3.4, rel=1e-6)
    stock = jnp.array([-50.3, -7, 0.4, 1.6, 9])
    orders = jax.vmap(lambda x: solution.policy(ji.State.of(solution.problem, x)))(stock)
    assert orders[0] >= 50
    assert not (orders % 5).any()


def test_a_remainder_that_no_pack_can_remove_is_rounded_with_a_note():
    problem = one_supplier(ji.demand.table([0, 10], [0.5, 0.5]), 3, pack_size=10)
    solution = ji.solve(problem)
    assert solution.cost == pytest.approx(5, rel=1e-6)
    assert not solution.exact
    assert "initial state" in solution.notes[0]
    with pytest.raises(ji.InputError, match="Set step = 10"):
        ji.solve(problem.replace(step=1))


def test_a_step_for_continuous_demand_divides_the_pack():
    assert 24 % ji.solve(one_supplier(ji.demand.normal(100, 90), pack_size=24)).step == 0


@pytest.mark.parametrize("lead_time", [0, 1])
def test_a_distant_price_break_is_found(lead_time):
    """Orders of 200 cost 1 a period, and the stock runs down by 2 through 100 levels."""
    breaks = [{"quantity": 200, "unit_cost": 0.5}]
    sea = ji.Supplier(lead_time=lead_time, unit_cost=60, price_breaks=breaks)
    problem = one_supplier(ji.demand.uniform(2, 2))
    levels = 2 * (np.arange(100) - np.arange(30)[:, None])
    least = 1 + np.maximum(levels, -9 * levels).mean(1).min()
    solution = ji.solve(problem.replace(suppliers=[ji.Supplier(unit_cost=61), sea]))
    assert solution.cost == pytest.approx(least, rel=1e-6)


def drawn_terms(rng):
    def sometimes(value):
        return value if rng.random() < 0.6 else None

    quantities = np.cumsum(rng.integers(1, 9, rng.integers(3)))
    return {
        "unit_cost": 2,
        "fixed_cost": rng.choice([0, 3]),
        "capacity": rng.choice([math.inf, 13, 22]),
        "minimum_order": rng.integers(9),
        "pack_size": sometimes(rng.integers(1, 5)),
        "price_breaks": [{"quantity": q, "unit_cost": 3 * rng.random()} for q in quantities],
        "price_breaks_apply": rng.choice(["all_units", "incremental"]),
        "container": sometimes({"size": rng.choice([2, 3, 5.5, 7]), "cost": 4 * rng.random()}),
    }


def cost_by_hand(order, terms):
    if order < terms["minimum_order"] or order > terms["capacity"]:
        return math.inf
    if order % (terms["pack_size"] or 1):
        return math.inf
    tiers = [(0, terms["unit_cost"])] + [tuple(each.values()) for each in terms["price_breaks"]]
    units = range(order) if terms["price_breaks_apply"] == "incremental" else [order] * order
    goods = sum([price for start, price in tiers if unit >= start][-1] for unit in units)
    box = terms["container"] or {"size": 1, "cost": 0}
    return goods + terms["fixed_cost"] + box["cost"] * math.ceil(order / box["size"])


@pytest.mark.parametrize(("seeds", "library"), [(range(300), np), ([3, 204], jnp)])
def test_the_windows_find_what_trying_every_order_finds(seeds, library):
    for rng in map(np.random.default_rng, seeds):
        given, values = drawn_terms(rng), np.cumsum(rng.normal(-3, 6, (30, 2)), axis=0)
        costs = np.array([0, *(cost_by_hand(order, given) for order in range(1, 30))])
        tried = [costs[: 30 - i, None] + values[i:] for i in range(30)]
        terms = OrderTerms.of(ji.Supplier(**given))
        clauses = Clauses.of(terms, 1.0, given["capacity"] < math.inf, 30)

        def best_of(values, terms, tie, clauses=clauses):
            first = ordering.from_nothing(values.T, terms, tie)
            both = (ordering.along_axis(values, terms, clauses, 0, each) for each in (tie, None))
            return *both, first

        run = best_of if library is np else jax.jit(best_of)
        best, undecided, first = run(values, as_floats(terms.in_steps(1.0)), np.array(1e-9))
        np.testing.assert_allclose(best.value, [each.min(0) for each in tried], atol=1e-9)
        np.testing.assert_allclose(undecided.value, best.value, atol=1e-9)
        np.testing.assert_array_equal(best.length, [each.argmin(0) for each in tried])
        np.testing.assert_array_equal(first.length, best.length[0])


def test_gradients_with_every_kind_of_term_match_differences():
    def problem(x):
        lead_time = {"values": [0, 1], "probabilities": [0.3, 0.7]}
        breaks, box = [{"quantity": 4, "unit_cost": x[0]}], {"size": 3, "cost": x[1]}
        air = ji.Supplier(unit_cost=3, price_breaks=breaks)
        sea = ji.Supplier(lead_time=lead_time, unit_cost=x[2], container=box, capacity=3)
        return one_supplier(ji.demand.uniform(0, 5)).replace(suppliers=[air, sea])

    x = np.array([2.31, 0.43, 1.17])
    grid = ji.solve(problem(x)).grid
    slopes = jax.grad(lambda x: ji.solve(problem(x), grid=grid).cost)(x)
    for slope, h in zip(slopes, 1e-4 * np.eye(3), strict=True):
        up, down = (ji.solve(problem(y), tolerance=1e-11).cost for y in (x + h, x - h))
        assert slope == pytest.approx(float(up - down) / 2e-4, rel=1e-4)
        assert slope > 0


def test_an_unreliable_supplier_may_be_paid_for_the_order():
    all_or_nothing = ji.yields.table([0, 1], [0.2, 0.8])
    terms = {"demand": ji.demand.uniform(0, 4), "random_yield": all_or_nothing, "pack_size": 2}
    ordered = ji.solve(one_supplier(unit_cost=4, pay_on="ordered", **terms))
    assert ordered.cost == pytest.approx(float(ji.solve(one_supplier(unit_cost=5, **terms)).cost))


def test_two_random_lead_times_are_refused_by_name():
    late = {"values": [1, 2], "probabilities": [0.5, 0.5]}
    suppliers = [ji.Supplier(name, lead_time=late) for name in ("rail", "sea")]
    with pytest.raises(ji.InputError, match=r"'rail', 'sea'.*`simulate`"):
        ji.solve(one_supplier(ji.demand.poisson(2)).replace(suppliers=suppliers))
