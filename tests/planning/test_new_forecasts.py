"""A forecast of future periods only is used."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxinv as ji

ITEMS, KNOWN = 8, 156
TERMS = {"holding_cost": 1, "shortage_cost": 19, "suppliers": [{"name": "sea", "lead_time": 2}]}
NAMES = pd.Index([f"i{k}" for k in range(ITEMS)], name="item")
STOCK = pd.DataFrame({"item": NAMES, "inventory": 0})
# Demand is 20 a period, and 60 in promotions. The first four items have one coming.
MEANS = np.where(np.random.default_rng(0).random((ITEMS, KNOWN + 12)) < 0.1, 60.0, 20.0)
MEANS[:, KNOWN:] = np.repeat([60, 20], 4)[:, None]
SALES = np.random.default_rng(1).poisson(MEANS)
COVERED = 3 * MEANS[:, KNOWN]


def wide(values, start=0, stop=None):
    frame = pd.DataFrame(values, NAMES, 1 + np.arange(values.shape[1]))
    return frame.iloc[:, start:stop].reset_index()


def planned(forecast):
    options = {"key": jax.random.key(0), "method": "following", "holdout": 0}
    return ji.plan(wide(SALES, stop=KNOWN), TERMS, forecast=forecast, **options)


def ordered(plan, forecast, stop=KNOWN):
    return ji.order(plan, STOCK, history=wide(SALES, stop=stop), forecast=forecast)


@pytest.fixture(scope="module")
def trusting():
    plan = planned(wide(MEANS, stop=KNOWN))
    assert plan.model.trust > 0.85
    return plan


def test_it_is_measured_against_the_forecasts_that_the_plan_remembers(trusting):
    whole, future = (ordered(trusting, wide(MEANS, start))["sea.order"] for start in (0, KNOWN))
    assert future.tolist() == whole.tolist()
    assert np.all((future > 0.95 * COVERED) & (future < 1.5 * COVERED))


def test_or_else_against_demand(trusting):
    old = dataclasses.replace(trusting, _basis=dataclasses.replace(trusting._basis, history=None))
    orders = ordered(old, wide(MEANS, KNOWN))
    np.testing.assert_allclose(3 * orders["mean"], COVERED, rtol=0.15)
    assert "The forecast has no past periods, so any bias in it stays." in orders.attrs["notes"]


def test_a_plan_with_no_past_forecast_takes_it_on_trust():
    plan = planned(wide(MEANS, KNOWN))
    np.testing.assert_allclose(plan.table["lead_time_demand"], COVERED, rtol=0.1)
    assert ordered(plan, wide(MEANS, KNOWN))["sea.order"].tolist() == plan.table["level"].tolist()
    later = ordered(plan, wide(MEANS, KNOWN + 2), stop=KNOWN + 2)
    np.testing.assert_allclose(3 * later["mean"], COVERED, rtol=0.2)


def test_a_forecast_that_the_plan_gives_no_weight_is_mentioned():
    with pytest.warns(ji.SuspectDataWarning, match="no weight"):
        assert "no weight" in str(ordered(planned(None), wide(MEANS, KNOWN)).attrs["notes"])
