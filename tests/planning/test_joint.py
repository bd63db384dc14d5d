"""The curves of moving demand, and the backtest through shared terms."""

from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxinv as ji
from jaxinv._planning.following.fitting import whole_levels
from jaxinv._planning.joint.curves import DemandUntil, Horizons, LineCosts, MovingCurves
from jaxinv._planning.joint.history import JointHistory
from jaxinv._planning.joint.replay import numbers_of
from jaxinv._planning.ordering.updating import as_planned
from jaxinv._planning.replay import Sampling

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


def test_a_sample_of_whole_suppliers_and_hubs_orders_as_the_catalogue_does():
    plan = ji.load(Path(__file__).parents[1] / "fixtures" / "v3-shared-terms-plan.jaxinv")
    planned = as_planned(plan, plan._basis.history)
    items, strategy = planned.items, planned.strategy
    periods, sampling = items.history.periods, Sampling(len(items))
    when = range(periods - 13, periods)
    with sampling.computing():
        found = whole_levels(plan.model, items, strategy, periods, when, sampling)
        about = found.levels, found.forecast, when, periods, items.customers
        whole = JointHistory.of(items, plan.model, strategy, *about)
        part = whole.sample(2)
        runs = [each.run(numbers_of({}), sampling).inventory.T for each in (whole, part)]
    assert 2 <= len(runs[1]) < len(runs[0])
    # Ties are broken by a line's place, so a unit or a pack may go to another line.
    apart = np.abs(runs[0][None] - runs[1][:, None]).mean(axis=2).min(axis=1)
    assert apart.mean() < 0.05 * np.abs(runs[1]).mean()
