"""No cell has unbounded influence. Nearly all plans here have one shape, and share its programs."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxinv as ji
from jaxinv._planning import outliers
from jaxinv._planning.following import forecasts
from jaxinv._planning.items import ItemHistory

pytestmark = pytest.mark.filterwarnings("ignore::jaxinv.SuspectDataWarning")

KEY, ITEMS, KNOWN = jax.random.key(0), 8, 130
TERMS = {"holding_cost": 1, "shortage_cost": 19, "suppliers": [{"name": "sea", "lead_time": 2}]}
FOLLOWING, STEADY = ({"method": method, "holdout": 0} for method in ("following", "steady"))
YEAR = 365.25 / 7
WAVE = np.sin(2 * np.pi * np.arange(KNOWN + 8) / YEAR)


def wide(values, every="7D"):
    dates = pd.date_range("2024-07-01", periods=values.shape[1], freq=every).strftime("%Y-%m-%d")
    names = pd.Index([f"i{k:03}" for k in range(len(values))], name="item")
    return pd.DataFrame(values, names, dates).reset_index()


def drawn(means=20, shape=(ITEMS, KNOWN), seed=0):
    return np.random.default_rng(seed).poisson(np.broadcast_to(means, shape)) * 1.0


def planned(demand, forecast=None, *, every="7D", terms=TERMS, options=FOLLOWING):
    forecast = None if forecast is None else wide(forecast, every)
    return ji.plan(wide(demand, every), terms, key=KEY, forecast=forecast, **options)


def ordered(plan, demand, forecast=None, *, every="7D"):
    """The orders for empty shelves, by item."""
    history = wide(demand, every)
    forecast = None if forecast is None else wide(forecast, every)
    orders = ji.order(
        plan, history[["item"]].assign(inventory=0), history=history, forecast=forecast
    )
    return orders.set_index("item").sort_index()


def quantities(demand, forecast=None, *, every="7D", **more):
    plan = planned(demand, forecast, every=every, **more)
    return ordered(plan, demand, forecast, every=every)["sea.order"].to_numpy(float)


def with_cell(values, row, period, value):
    changed = values.copy()
    changed[row, period] = value
    return changed


@pytest.mark.parametrize("origin", [None, 0, 17])
def test_a_precedent_is_that_of_the_other_sales_that_could_be_seen(origin):
    generator = np.random.default_rng(0)
    values = np.floor(generator.lognormal(0, 2.5, (12, 30)))
    values[generator.random(values.shape) < 0.1] = np.nan
    found = outliers.precedent(values, origin)
    for row, period in np.argwhere(values > 0):
        seen = range(30 if origin is None else max(origin, period))
        others = sorted(values[row, t] for t in seen if t != period and values[row, t] > 0)[::-1]
        sizes = [factor * x for factor, x in zip((1, 4, 16), others, strict=False)]
        expected = min(sizes) * (1 + 30 / len(others) ** 2) if others else np.inf
        assert found[row, period] == pytest.approx(expected)


def test_lumps_promotions_and_lasting_jumps_are_no_accidents():
    demand = drawn()
    demand[0] = np.floor(np.random.default_rng(1).lognormal(1, 1.5, KNOWN)) * (drawn(0.3)[0] > 0)
    demand[1, [20, 90]] = 900, 700
    demand[2, -4:] = 5000
    demand[3, 60] = 200
    demand[4, 70] = 2000
    forecast = with_cell(np.full(demand.shape, 20.0), 4, 70, 1500)
    kept = outliers.without_accidents(demand, forecast)
    np.testing.assert_array_equal(kept, (demand, forecast))


def test_an_accident_does_not_excuse_the_next():
    demand = with_cell(np.full((1, KNOWN), 20.0), 0, [0, 50, 51], 1e6)
    np.testing.assert_array_equal(outliers.without_accidents(demand, None)[0], 20)


def test_only_a_peak_that_no_other_item_matches_is_tempered():
    lone = with_cell(np.full((3, KNOWN), 20.0), 0, 60, 160)
    assert outliers.tempered(lone, None, KNOWN)[0].max() == 41
    np.testing.assert_array_equal(outliers.tempered(lone, None, 60)[0], lone)
    common = with_cell(lone, 1, 90, 160)
    np.testing.assert_array_equal(outliers.tempered(common, None, KNOWN)[0], common)


@pytest.mark.parametrize(
    ("every", "periods", "ago"), [("7D", KNOWN, 52), ("MS", KNOWN, 12), ("D", KNOWN, 7)]
)
@pytest.mark.parametrize("options", [FOLLOWING, STEADY], ids=["following", "steady"])
@pytest.mark.parametrize("size", [1e4, 1e7])
def test_one_spike_a_cycle_ago_moves_no_order(every, periods, ago, options, size):
    demand, how = drawn(shape=(ITEMS, periods)), {"every": every, "options": options}
    found = quantities(with_cell(demand, 3, -ago, size), **how)
    np.testing.assert_allclose(found, quantities(demand, **how), rtol=0.05)
    # The 95% quantile of three periods' demand is 73.
    assert 65 <= found[3] <= 85


def test_spikes_in_a_large_catalogue_with_default_options():
    demand = drawn((20 + 6 * WAVE)[:KNOWN], (250, KNOWN))
    rows = np.arange(0, 250, 10)
    spiked = with_cell(demand, rows, -52 + rows % 3, 5000)
    plan = planned(spiked, options={})
    assert plan.method == "following"
    found = ordered(plan, spiked)["sea.order"].to_numpy(float)
    assert ((found > 60) & (found < 90)).all()


def test_a_typo_in_the_forecast_given_to_order_changes_little():
    means = 20 * np.random.default_rng(2).gamma(8, 1 / 8, (ITEMS, KNOWN + 8))
    means[:, KNOWN:], means[3, KNOWN - 4] = 20, 45
    demand = np.round(means[:, :KNOWN])
    plan = planned(demand, means)
    assert plan.model.trust > 0.9
    clean = ordered(plan, demand, means)["sea.order"]
    for period in 0, KNOWN - 4, KNOWN + 1:
        found = ordered(plan, demand, with_cell(means, 3, period, 1e7))["sea.order"]
        np.testing.assert_allclose(found, clean, rtol=0.05)


def catalogue(kind):
    """Demand, and for one kind its forecast."""
    generator, shape = np.random.default_rng(5), (ITEMS, KNOWN + 8)
    means = (
        np.geomspace(20, 200, ITEMS)[:, None]
        * {
            "flat": np.ones(shape),
            "seasonal": 1 + WAVE / 2,
            "wandering": np.exp(generator.normal(0, 0.05, shape).cumsum(1)),
            "forecast": generator.gamma(8, 1 / 8, shape),
        }[kind]
    )
    return drawn(means[:, :KNOWN]), means.round(1) if kind == "forecast" else None


@pytest.mark.parametrize(
    ("kind", "table"),
    [("flat", 0), ("seasonal", 0), ("wandering", 0), ("forecast", 0), ("forecast", 1)],
)
def test_any_cell_times_up_to_a_million_moves_no_other_order(kind, table):
    tables, generator = catalogue(kind), np.random.default_rng(table)
    clean = quantities(*tables)
    for factor in 2, 4, 8, 14, *10 ** generator.uniform(0, 6, 3), 1e6:
        row = generator.integers(ITEMS)
        period = generator.choice([0, KNOWN - 52, KNOWN - 1, *generator.integers(0, KNOWN, 2)])
        period += table * generator.integers(3)
        changed = list(tables)
        value = np.round(factor * tables[table][row, period])
        changed[table] = with_cell(tables[table], row, period, value)
        orders = ordered(planned(*changed), *changed)
        ratios = orders["sea.order"].to_numpy(float) / clean
        np.testing.assert_allclose(np.delete(ratios, row), 1, atol=0.05)
        assert 0.5 < ratios[row] < 3 or orders["status"].iloc[row] != "ok"


@pytest.mark.parametrize("options", [FOLLOWING, STEADY], ids=["following", "steady"])
def test_one_peak_does_not_set_the_price_of_a_shared_target(options):
    terms = TERMS | {"shortage_cost": 0, "service": {"fill_rate": 0.99}}
    how = {"terms": terms, "options": options | {"service_by": "catalogue"}}
    found = quantities(with_cell(drawn(), 0, -20, 250), **how)
    np.testing.assert_allclose(found[1:], quantities(drawn(), **how)[1:], rtol=0.05)


def test_one_peak_does_not_choose_the_method():
    demand = drawn(np.linspace(20, 80, KNOWN))
    plans = [planned(each, options={}) for each in (demand, with_cell(demand, 0, -30, 800))]
    assert [plan.method for plan in plans] == ["following"] * 2


def test_a_backtest_does_not_learn_from_the_future_that_a_peak_was_real():
    once = with_cell(drawn(), 0, -20, 900)
    again = with_cell(once, 0, -3, 900)
    traces = [
        planned(each, options={"method": "following"}).backtest.traces for each in (once, again)
    ]
    levels = [
        next(x.level for x in each if x.row == 0) for each in traces if 0 in [x.row for x in each]
    ]
    np.testing.assert_array_equal(levels[0][:-2], levels[1][:-2])


@pytest.mark.parametrize("size", [20, 1e6])
def test_one_item_does_not_decide_the_catalogues_season(size):
    def index(means):
        demand = drawn(means[:, :KNOWN])
        history = ItemHistory(demand, demand >= 0, None, np.full(ITEMS, -1), 0)
        shared = [x for x in forecasts.fit_seasons(history, [YEAR], 0) if x.pool == "catalogue"]
        return forecasts.seasonal_index(shared, history, KNOWN + 8)[1]

    flat, waving = np.full((ITEMS, KNOWN + 8), 20.0), np.tile(20 + 10 * WAVE, (ITEMS, 1))
    flat[0], waving[0] = size * np.exp(2 * WAVE), size * np.exp(-2 * WAVE * (size > 20))
    assert abs(index(flat) - 1).max() < 0.15
    assert np.ptp(index(waving)) > 0.6


def test_a_level_is_neither_negative_nor_far_above_all_sales():
    demand = drawn()
    plan = planned(demand)
    network = ji.following.Model.textbook().network
    gloomy = dataclasses.replace(network, biases=(network.biases[0] - 100,))
    stock = wide(demand)[["item"]].assign(inventory=-5)
    orders = ji.order(ji.following.with_network(plan, gloomy), stock, history=wide(demand))
    assert (orders["sea.order"] == 5).all()

    # Sales that never followed the season are divided by its low index, then meet its peak.
    sold = np.where((np.arange(KNOWN) - KNOWN) % 52 < 3, 1000, 0.02)[None]
    first = plan._basis.last + 1 - KNOWN
    season = forecasts.Season("catalogue", 52.0, 0, first, np.array(0.0), sold, np.ones(sold.shape))
    model = dataclasses.replace(plan.model, network=network, seasons=(season,))
    found = ordered(dataclasses.replace(plan, model=model), demand)["sea.order"]
    assert (found < 2 * 3 * outliers.WILD * demand.max(axis=1)).all()
