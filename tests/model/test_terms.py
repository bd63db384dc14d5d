"""Order terms, regimes, cycles, random lead times and targets, as a problem holds them."""

import dataclasses
import json

import jax
import numpy as np
import pytest

import jaxinv as ji
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.problem import timeline_of
from reference import extended_cases

REGIMES = {"names": ["calm", "busy"], "transitions": [[0.9, 0.1], [0.4, 0.6]]}
BREAKS = [{"quantity": 10, "unit_cost": 4}, {"quantity": 20, "unit_cost": 3}]


def document(supplier=None, **changes):
    suppliers = [{"name": "sea", "unit_cost": 5} | (supplier or {})]
    costs = {"holding_cost": 1, "shortage_cost": 9}
    return {"demand": {"kind": "poisson", "mean": 2}, "suppliers": suppliers} | costs | changes


def terms(**clauses):
    return OrderTerms.of(ji.Supplier(unit_cost=5, **clauses))


def test_every_reference_problem_is_written_back_as_it_was_read():
    for case in extended_cases():
        problem = ji.Problem.from_dict(case["problem"])
        again = ji.Problem.from_dict(json.loads(json.dumps(problem.to_dict())))
        assert jax.tree.structure(again) == jax.tree.structure(problem)
        assert repr(again) == repr(problem) == repr(problem.replace(horizon=None))


@pytest.mark.parametrize(
    ("clauses", "wanted", "allowed"),
    [
        ({"minimum_order": 6}, [-1, 2.9, 3, 7.5], [0, 0, 6, 7.5]),
        ({"pack_size": 6, "capacity": 20}, [2.9, 3, 10, 50], [0, 6, 12, 18]),
        ({"pack_size": 6, "minimum_order": 7}, [5.9, 6, 14, 16], [0, 12, 12, 18]),
        ({"pack_size": 0.1, "capacity": 0.3}, [0.3, 9], [0.3, 0.3]),
    ],
)
def test_the_nearest_allowed_order(clauses, wanted, allowed):
    np.testing.assert_allclose(terms(**clauses).allowed(np.array(wanted)), allowed)


@pytest.mark.parametrize(
    ("clauses", "costs"),
    [
        ({"price_breaks": BREAKS}, [0, 45, 40, 75]),
        ({"price_breaks": BREAKS, "price_breaks_apply": "incremental"}, [0, 45, 50, 105]),
        ({"container": {"size": 10, "cost": 7}, "fixed_cost": 1}, [0, 53, 58, 147]),
    ],
)
def test_what_an_order_costs(clauses, costs):
    np.testing.assert_allclose(terms(**clauses).cost(np.array([0.0, 9, 10, 25])), costs)


def test_numbers_by_period_and_regime_become_one_flat_array():
    mean = {"busy": [4, 5, 6], "calm": 1}
    data = document({"capacity": [7, 8, 9]}, cycle=3, regimes=REGIMES)
    problem = ji.Problem.from_dict(data | {"demand": {"kind": "poisson", "mean": mean}})
    assert problem.demand.mean.tolist() == [1, 4, 1, 5, 1, 6]
    assert problem.to_dict()["demand"]["mean"] == {"calm": [1, 1, 1], "busy": [4, 5, 6]}
    assert problem.to_dict()["suppliers"][0]["capacity"] == [7, 8, 9]
    assert ji.State.of(problem, period=4, regime="busy").capacities.tolist() == [8]
    assert timeline_of(problem).mean(problem.demand.mean) == pytest.approx(0.8 * 1 + 0.2 * 5)


def test_a_table_by_regime_survives_a_new_horizon_and_a_replaced_supplier():
    demand = ji.demand.table({"calm": [0, 1], "busy": [3]}, {"calm": [0.5, 0.5], "busy": [1]})
    problem = ji.Problem.from_dict(document({"capacity": {"calm": 1, "busy": 0}}, regimes=REGIMES))
    dated = problem.replace(demand=demand).replace(horizon=2)
    assert dated.demand.expected().tolist() == [0.5, 3, 0.5, 3]
    supplier = dataclasses.replace(dated.suppliers[0], pack_size=1)
    assert dated.replace(suppliers=[supplier]).suppliers[0].capacity.tolist() == [1, 0, 1, 0]


SEPARATE = REGIMES | {"transitions": [[1, 0], [0, 1]]}
BY_REGIME = {"unit_cost": {"calm": 1}}


@pytest.mark.parametrize(
    ("data", "message"),
    [
        (document({"moq": 3}), r"suppliers\[0\].moq .* 'minimum_order'"),
        (document({"order_multiple": 3}), "'pack_size'"),
        (document(service_level=0.9), "'service', a table with fill_rate"),
        (document(service={"fill_rate": 95}), "service.fill_rate must be a share"),
        (document(service={"fill_rate": 0.9}, horizon=3), "needs the average cost"),
        (document({"minimum_order": 9, "capacity": 8}), "minimum_order allows no order below 9"),
        (document({"minimum_order": 7, "pack_size": 6, "capacity": 8}), "no order below 12"),
        (document({"price_breaks": BREAKS[::-1]}), r"price_breaks\[1\].quantity is 10, but"),
        (document({"container": {"size": 0, "cost": 1}}), "container.size must be above zero"),
        (document({"lead_time": {"values": [1, 2], "probabilities": [1, 1]}}), "sum to 1"),
        (document({"lead_time": {"values": [1.5], "probabilities": [1]}}), "a whole number"),
        (document(regimes=REGIMES | {"transitions": [[1, 0], [1, 1]]}), "after 'busy', must sum"),
        (document(regimes=REGIMES | {"transitions": [[1, 0]]}), "must be 2 rows of 2"),
        (document(regimes=SEPARATE), "never lead from 'calm' to 'busy'"),
        (document(BY_REGIME, regimes=REGIMES), r"suppliers\[0\].unit_cost.busy is missing"),
        (document(BY_REGIME), "there are no regimes"),
        (document(regimes=REGIMES, initial={"regime": "bussy"}), "Did you mean 'busy'"),
        (document({"capacity": [1, 2]}, cycle=3), "2 entries, but the cycle is 3"),
        (document(cycle=3, horizon=6), "cannot go with a horizon"),
    ],
)
def test_bad_terms_are_refused_by_name(data, message):
    with pytest.raises(ji.InputError, match=message):
        ji.Problem.from_dict(data)


def test_another_spelling_is_answered_in_python_too():
    with pytest.raises(ji.InputError, match="'minimum_order'"):
        ji.Supplier(moq=3)
