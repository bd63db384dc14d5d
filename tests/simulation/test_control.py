"""The cost that no policy can change, and its removal from the noise."""

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxinv as ji
from jaxinv._model.performance import unavoidable_cost

KEY = jax.random.key(0)
REGIMES = ji.Regimes(names=["calm", "busy"], transitions=[[0.9, 0.1], [0.4, 0.6]])
SWITCHING = {"regimes": REGIMES, "demand": ji.demand.poisson({"calm": 2, "busy": 7})}


def priced(**changes):
    suppliers = [ji.Supplier(lead_time=2, unit_cost=50)]
    usual = {"demand": ji.demand.poisson(4), "holding_cost": 1, "shortage_cost": 30}
    return ji.Problem(**usual | {"suppliers": suppliers} | changes)


def only(**terms):
    return {"suppliers": [ji.Supplier(unit_cost=60), ji.Supplier(unit_cost=40, **terms)]}


@pytest.mark.parametrize(
    ("changes", "expected"),
    [
        ({}, 200),
        ({"unmet_demand": "lost"}, 120),
        ({"unmet_demand": "lost", "service": ji.Service(fill_rate=0.9)}, 4 * (45 + 3)),
        ({"discount": 0.9, "initial": ji.Initial(3)}, 2000 - 150),
        ({"discount": 0.25}, 4 * 40 / 0.75),
        ({"horizon": 3}, 4 * (50 + 50 + 30)),
        ({"cycle": 2, "demand": ji.demand.poisson([2, 8]), "discount": 0.5}, 50 * 6 / 0.75),
        (SWITCHING, 50 * (0.8 * 2 + 0.2 * 7)),
        (SWITCHING | {"cycle": 3}, 150),
        (SWITCHING | {"horizon": 2}, 50 * 2 + 30 * 2.5),
        (SWITCHING | {"discount": 0.5}, 50 * (3 / 0.5 - 1 / 0.75)),
        (only(capacity=0), 240),
        (only(random_yield=0.8), 160),
        (only(random_yield=0.8, pay_on="ordered"), 200),
        (
            only(price_breaks=[{"quantity": 9, "unit_cost": 30}], container={"size": 5, "cost": 5}),
            124,
        ),
    ],
)
def test_unavoidable_cost_by_hand(changes, expected):
    assert unavoidable_cost(priced(**changes)) == pytest.approx(expected)


@pytest.mark.parametrize(
    "changes", [{}, {"unmet_demand": "lost", "shortage_cost": 70}, SWITCHING | {"discount": 0.98}]
)
@pytest.mark.usefixtures("optimised")
def test_prices_add_neither_noise_nor_bias(changes):
    problem, policy = priced(**changes), ji.policies.CappedBaseStock(17, 9)
    run, exact = ji.simulate(problem, policy, key=KEY), ji.evaluate(problem, policy)
    assert abs(run.controllable_cost - exact.controllable_cost) < 4 * run.standard_error
    assert run.standard_error < 0.01 * run.controllable_cost
    assert run.cost == pytest.approx(run.purchase_cost + run.holding_cost + run.shortage_cost)
    if not changes:
        assert run.purchase_cost == pytest.approx(200) == 50 * run.mean_orders[0]


@pytest.mark.usefixtures("optimised")
def test_gradients_of_purchases_are_exact():
    def purchases(problem):
        policy = ji.policies.BaseStock(17)
        return ji.simulate(problem, policy, key=KEY, paths=64, periods=64, warmup=8).purchase_cost

    slopes = eqx.filter_jit(eqx.filter_grad(purchases))(priced())
    assert (slopes.demand.mean, slopes.suppliers[0].unit_cost) == pytest.approx((50, 4))


def test_a_history_is_not_corrected():
    demand = np.random.default_rng(0).poisson(4, (40, 9))
    run = ji.simulate(priced(), ji.policies.BaseStock(17), demand=demand)
    assert run.purchase_cost == pytest.approx(50 * (17 + demand[:, :-1].sum(1).mean()) / 9)
    assert run.unavoidable_cost is None
