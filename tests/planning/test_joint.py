"""The curves of moving demand, and the backtest through shared terms."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxinv as ji
from jaxinv._planning.joint.curves import DemandUntil, Horizons, LineCosts, MovingCurves

MEAN, STD, LEAD_TIME, HOLDING, SHORTAGE = 20.0, 8.0, 2, 1.0, 19.0


def gamma(periods):
    return stats.gamma(periods * (MEAN / STD) ** 2, scale=STD**2 / MEAN)


def curves(interval):
    def until(periods):
        return DemandUntil(jnp.array([periods * MEAN]), jnp.array([periods**0.5 * STD]))

    one = jnp.ones(1)
    spans = (until(LEAD_TIME + k) for k in (0, 1, 1, interval))
    anchor = one * gamma(LEAD_TIME + 1).ppf(SHORTAGE / (HOLDING + SHORTAGE))
    costs = LineCosts(HOLDING * one, SHORTAGE * one, one < 0, 0 * one)
    return MovingCurves.around(anchor, costs, Horizons(*spans, one, interval * one))


@pytest.mark.parametrize("interval", [1, 3, 6])
def test_a_curve_is_lowest_at_the_periodic_review_level(interval):
    def slope(level):
        risks = [gamma(LEAD_TIME + 1 + k).sf(level) for k in range(interval)]
        return HOLDING - (HOLDING + SHORTAGE) * np.mean(risks)

    found = curves(interval)
    level = found.level(jnp.zeros(1))
    assert level[0] == pytest.approx(optimize.brentq(slope, 0, 1000), rel=0.02)
    assert found.cost(level) < min(found.cost(level - 3), found.cost(level + 3))


def test_the_backtest_orders_only_on_a_suppliers_order_days():
    weeks = pd.date_range("2025-01-06", periods=60, freq="7D")
    history = pd.DataFrame({"item": "bolt", "week": weeks, "sales": 10})
    supplier = {"supplier": "mill", "lead_time": 1, "order_every": 4, "next_order": "2026-03-02"}
    terms = {"holding_cost": 1, "shortage_cost": 50, "suppliers": pd.DataFrame([supplier])}
    terms["price_list"] = pd.DataFrame({"item": ["bolt"], "supplier": "mill", "unit_cost": 3})
    plan = ji.plan(
        history, terms, key=jax.random.key(0), method="steady", holdout=16, baseline_cover=1
    )
    # Four weeks' demand comes at once, so the weeks end with 30, 20, 10 and 0 units.
    assert plan.backtest.costs["steady"][-12:].mean() == pytest.approx(15, abs=1)
    assert plan.backtest.fill_rates["steady"] > 0.99
