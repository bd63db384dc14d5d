"""The rules, against orders worked out by hand."""

import equinox as eqx
import numpy as np
import pytest

import jaxinv as ji
from jaxinv import policies
from jaxinv._runtime.display import settings
from jaxinv.policies._named_rules import RULES, rule_named


def problem(fast_capacity=np.inf, slow_capacity=np.inf, **changes):
    suppliers = [
        ji.Supplier("sea", lead_time=3, capacity=slow_capacity),
        ji.Supplier("air", capacity=fast_capacity),
    ]
    given = {"suppliers": suppliers, "holding_cost": 1, "shortage_cost": 9} | changes
    return ji.Problem(demand=ji.demand.uniform(0, 4), **given)


# In this state x is 2 and X is 5. The orders are (sea, air).
STATE = ji.State.of(problem(), 1, [1, 1, 2])
ORDERS = [
    (policies.BaseStock(7), [0, 5]),  # It uses air alone, so what comes later does not count.
    (policies.SS(s=5, S=40, supplier=0), [35, 0]),
    (policies.RnQ(R=8, Q=3), [0, 9]),
    (policies.MultiIndex(levels=[19, 4], caps=[3, 1]), [3, 1]),
    (policies.ConstantOrder(2), [0, 2]),
    (policies.CappedBaseStock(level=9, cap=3), [0, 3]),
    (policies.ProjectedInventoryLevel(level=4.2, mean=2, std=1, step=1), [0, 2]),
    (policies.SingleIndex(fast_level=6, slow_level=9), [3, 1]),
    (policies.SingleIndexSS(fast_s=5, fast_S=7, slow_s=6, slow_S=12), [0, 2]),
    (policies.DualIndex(fast_level=4, slow_level=10), [3, 2]),
    (policies.CappedDualIndex(fast_level=4, slow_level=19, cap=3), [3, 2]),
    (policies.TailoredBaseSurge(fast_level=4, quantity=1), [1, 2]),
    (policies.VectorBaseStock(fast_level=4, slow_level=19, caps=[3, 5, 4]), [1, 2]),
    (policies.WeightedDualIndex(fast_level=4, slow_level=9, weight=0.5), [3, 1]),
]


def test_every_rule_has_a_case_and_a_name():
    assert {type(rule) for rule, _ in ORDERS} == set(RULES.values())
    assert rule_named("capped-dual-index") is policies.CappedDualIndex
    with pytest.raises(ji.InputError, match="Did you mean 'dual_index'"):
        rule_named("dual_indx")


@pytest.mark.parametrize(("rule", "orders"), ORDERS, ids=repr)
def test_orders(rule, orders):
    assert rule(STATE).tolist() == orders
    assert eqx.filter_jit(lambda rule, state: rule(state))(rule, STATE).tolist() == orders
    assert type(rule)(**rule.parameters())(STATE).tolist() == orders


@pytest.mark.parametrize("rule", [rule for rule, _ in ORDERS], ids=repr)
def test_capacities_hold(rule):
    limited, random = problem(1.5, 0.5), np.random.default_rng(0)
    for _ in range(20):
        orders = rule(ji.State.of(limited, random.uniform(-20, 20), random.uniform(0, 3, 3)))
        assert np.all((orders >= 0) & (orders <= [0.5, 1.5]))


def test_the_slow_order_makes_up_what_the_fast_supplier_cannot():
    state = ji.State.of(problem(fast_capacity=1), 0)
    assert policies.DualIndex(4, 10)(state).tolist() == [9, 1]


def test_suppliers_can_be_chosen():
    three = problem(suppliers=[ji.Supplier(lead_time=lead) for lead in (1, 4, 0)])
    state = ji.State.of(three)
    assert policies.SingleIndex(2, 5)(state).tolist() == [0, 3, 2]
    assert policies.SingleIndex(2, 5, slow=0)(state).tolist() == [3, 0, 2]


def test_levels_by_period():
    rule, dated = policies.BaseStock([3, 5]), problem(horizon=2)
    assert [rule(ji.State.of(dated, period=t))[1] for t in (0, 1)] == [3, 5]


@pytest.mark.parametrize(
    ("stock", "orders"), [(0, [6, 2, 0]), (9, [0, 0, 0]), (10, [1, 0, 3]), (20, [0, 0, 5])]
)
def test_salvage_comes_before_the_slow_order(stock, orders):
    state = ji.State.of(problem(salvage=ji.Salvage(capacity=5)), stock)
    rule = policies.SingleIndex(2, 8, salvage_level=7, salvage_threshold=10)
    assert rule(state).tolist() == orders


def test_rounding_noise_neither_places_nor_misses_an_order():
    assert not policies.BaseStock(0.1 + 0.2)(ji.State.of(problem(), 0.3)).any()
    assert policies.SS(0.3, 1)(ji.State.of(problem(), 0.1 + 0.2)).any()


def test_repr():
    rule = policies.CappedDualIndex(4, 9, 3)
    assert repr(rule) == "CappedDualIndex(fast_level=4, slow_level=9, cap=3)"


@pytest.mark.parametrize(
    ("attempt", "message"),
    [
        (lambda: policies.SS(7, 6), "s must be at most S"),
        (lambda: policies.SS([1, 2], [3, 4, 5]), "s has 2 entries"),
        (lambda: policies.BaseStock(np.nan), "level must be a number"),
        (lambda: policies.CappedBaseStock(1, -1), "cap must be zero or more"),
        (lambda: policies.WeightedDualIndex(1, 2, 3), "weight must be at most 1"),
        (lambda: policies.BaseStock(1, salvage_threshold=3), "needs a salvage_level"),
        (lambda: policies.BaseStock(1, salvage_level=3)(STATE), "has no salvage"),
        (lambda: policies.BaseStock(1, supplier=2)(STATE), "numbered from 0 to 1"),
        (lambda: policies.DualIndex(1, 2, fast=0, slow=0), "two different suppliers"),
        (lambda: policies.VectorBaseStock(1, 2, [1] * 5)(STATE), "caps has 5 entries"),
        (
            lambda: policies.DualIndex(1, 2)(ji.State.of(problem(suppliers=[ji.Supplier()]))),
            "needs two suppliers",
        ),
    ],
)
def test_bad_input(attempt, message):
    with pytest.raises(ji.InputError, match=message):
        attempt()


def test_a_rule_prints_every_period_of_a_cycle():
    rule = policies.BaseStock({"calm": list(range(7)), "busy": 9})
    for text in repr(rule), settings(rule.parameters()):
        assert "[0, 1, 2, 3, 4, 5, 6]" in text
