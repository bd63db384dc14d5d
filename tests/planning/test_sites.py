"""An item at several sites: the rows of its hubs, their demand, and their echelon levels."""

import dataclasses
from unittest import mock

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinv as ji
from jaxinv._planning.following.fitting import fit_model
from jaxinv._planning.following.model import Model, moving_levels
from jaxinv._planning.items import clean
from jaxinv._planning.ordering.updating import read_for
from jaxinv._planning.replay import Sampling
from jaxinv._planning.settings import FitOptions
from jaxinv._planning.sites.tree import SiteTree
from jaxinv._planning.steady.fitting import lives_before
from jaxinv._planning.steady.tuning import SupplierChoice
from jaxinv.policies._levels import Levels

KEY, PERIODS, LEAD, NAN = jax.random.key(0), 120, 3, np.nan
STORES = ["north", "south", "east", "west"]
SITES = [{"site": "hub", "holding_cost": 0.4}]
SITES += [{"site": name, "source": "hub", "lead_time": 1} for name in STORES]
DEEP = [
    {"site": "hub", "holding_cost": 0.25},
    {"site": "Depot", "source": "hub", "lead_time": 2, "holding_cost": 0.5},
    {"site": "north", "source": "hub", "lead_time": 1},
    {"site": "south", "source": "depot", "lead_time": 4},
]


def terms(sites=SITES, **more):
    suppliers = [{"name": "mill", "lead_time": LEAD, "unit_cost": 50}]
    usual = {"holding_cost": 1, "shortage_cost": 19, "suppliers": suppliers}
    return usual | {"sites": pd.DataFrame(sites)} | more


def wide(rows, first=1):
    """A history with a row for each key, such as "bolt north"."""
    keys = pd.DataFrame([key.split() for key in rows], columns=["sku", "place"])
    values = np.array([np.broadcast_to(x, np.shape(x) or PERIODS) for x in rows.values()], float)
    return keys.join(pd.DataFrame(values, columns=range(first, first + values.shape[1])))


def read(history, stated, overrides=None, **options):
    """The catalogue and the items of a plan, which is stopped before it fits anything."""
    stopping = mock.patch("jaxinv._planning.plan.clean", side_effect=InterruptedError)
    with stopping as stage, pytest.raises(InterruptedError):
        ji.plan(history, stated, item="sku", site="place", overrides=overrides, key=KEY, **options)
    return stage.call_args.args[0], clean(*stage.call_args.args, **stage.call_args.kwargs)


def poisson(mean, seed):
    """Poisson demand with just its own frequencies, so that a fit finds that distribution."""
    exact = stats.poisson.ppf((np.arange(PERIODS) + 0.5) / PERIODS, mean)
    return np.random.default_rng(seed).permutation(exact)


@pytest.fixture(scope="module")
def planned():
    rows = {"nut north": poisson(20, 0)}
    rows |= {f"bolt {name}": poisson(10, k + 1) for k, name in enumerate(STORES)}
    history = wide(rows)
    return history, ji.plan(history, terms(), site="place", method="steady", holdout=0, key=KEY)


def levels_of(table):
    return dict(zip(table["sku"] + " " + table["place"], table["level"], strict=True))


def serial_cost(store, hub):
    """The exact cost of two echelon levels, for one store with a Poisson mean of 20."""
    units = np.arange(200)
    left = hub - units
    sent = np.minimum(left, store)
    net = sent[:, None] - units
    at_store = np.maximum(net, -19 * net) @ stats.poisson.pmf(units, 2 * 20)
    return (0.4 * (left - sent) + at_store) @ stats.poisson.pmf(units, LEAD * 20)


def test_one_store_and_its_hub_cost_about_the_serial_optimum(planned):
    levels = levels_of(planned[1].table)
    best = min(serial_cost(store, hub) for store in range(45, 62) for hub in range(108, 128))
    assert serial_cost(levels["nut north"], levels["nut hub"]) < 1.01 * best


def test_four_stores_get_about_the_best_level_at_their_hub(planned):
    """The stores share a shortage equally, so their positions stay within a unit of each other."""
    levels, units = levels_of(planned[1].table), np.arange(260)

    def cost(store, hub):
        left = hub - units
        sent = np.minimum(left, 4 * store)
        net = ((sent[:, None] + np.arange(4)) // 4)[..., None] - units
        at_stores = (np.maximum(net, -19 * net) @ stats.poisson.pmf(units, 2 * 10)).sum(axis=1)
        return (0.4 * (left - sent) + at_stores) @ stats.poisson.pmf(units, LEAD * 40)

    best = min(cost(store, hub) for store in range(27, 32) for hub in range(226, 246, 2))
    assert cost(levels["bolt north"], levels["bolt hub"]) < 1.015 * best


def test_a_hubs_row_has_no_figure_that_would_count_its_sites_twice(planned):
    table = planned[1].table.set_index(["sku", "place"])
    assert table.loc["bolt", "mean"]["hub"] == pytest.approx(40, abs=0.1)
    assert table.loc["bolt", "supplier"].to_dict() == dict.fromkeys(STORES, "hub") | {"hub": "mill"}
    assert table.xs("hub", level=1)[["cost", "fill_rate"]].isna().all(axis=None)
    assert table.loc["bolt", "peak_demand"]["hub"] == 4 * poisson(10, 0).max()


def test_a_new_item_of_a_later_history_gets_its_hub(planned):
    history, plan = planned
    later = pd.concat([history, wide({"pin east": 5, "pin west": 3})])
    stock = pd.DataFrame({"sku": "pin", "place": ["east", "west", "hub"], "inventory": 0})
    orders = ji.order(plan, stock, history=later).query("sku == 'pin'")
    assert 5 * 8 <= levels_of(orders)["pin hub"] < 7 * 8


def test_a_later_file_of_one_site_does_not_halve_its_hub(planned):
    catalogue, _ = read_for(planned[1], wide({"bolt north": [10] * 4}, PERIODS + 1), None, None)
    items = clean(catalogue, planned[1]._basis)
    assert {item[0] for item in catalogue.items} == {"bolt"}
    hub = items.history.demand[catalogue.items.index(("bolt", "hub"))]
    assert hub[-4:].mean() == pytest.approx(40, abs=3)


def test_hubs_are_added_at_any_depth_and_keep_their_own_customers():
    catalogue, items = read(
        wide({"a south": 5, "a DEPOT": 2, "a north": 1, "b south": 7}), terms(DEEP)
    )
    assert catalogue.items[4:] == [("a", "hub"), ("b", "Depot"), ("b", "hub")]
    assert items.network.parent.tolist() == [1, 4, 4, 5, -1, 6, -1]
    assert items.history.demand[:, -1].tolist() == [5, 7, 1, 7, 8, 7, 7]
    assert items.customers[:, -1].tolist() == [5, 2, 1, 7, 0, 0, 0]
    assert items.network.lead_time[:, 0].tolist() == [4, 2, 1, 4, 3, 2, 3]
    assert items.network.holding_cost.tolist() == [1, 0.5, 1, 1, 0.25, 0.5, 0.25]
    assert items.network.shortage_cost.tolist() == [19] * 7
    assert np.asarray(items.stocks.holding_cost)[[0, 2]].tolist() == [0.5, 0.75]


def covered(items, mean, std):
    """Return the lead time demand that the rows are planned for, plus what `covering` adds."""
    strategy = items.strategy(np.zeros(len(items), int))
    plain = Levels(mean * (strategy.slow.lead_time_moments[0] + 1))
    return items.echelons.covering(strategy, (plain,), mean, std)[0].level


def test_sure_demand_is_covered_over_each_sites_own_way():
    _, items = read(wide({"a south": 5, "a depot": 2, "a north": 1}), terms(DEEP))
    found = covered(items, items.history.demand[:, -1], np.zeros(4))
    assert found == pytest.approx([5 * 5, 5 * 7 + 2 * 3, 1 * 2, 5 * 10 + 2 * 6 + 1 * 5])


def test_a_hub_allows_for_its_sites_as_eppen_and_schrage_do():
    _, items = read(wide({f"a {name}": 10 for name in STORES}), terms())
    extra = covered(items, items.history.demand[:, -1], np.array([3, 3, 3, 3, 6]))[-1] - 5 * 40
    holding = (3 * 0.4 + 2) / 5
    apart, pooled = np.sqrt(LEAD * 4 * 9 + 2 * 12**2), np.sqrt(5 * 4 * 9)
    assert extra == pytest.approx(stats.norm.isf(holding / (19 + holding)) * (apart - pooled))


def test_a_random_lead_time_is_lengthened_by_the_transfer():
    suppliers = [{"name": "mill", "lead_time": "1 @ 0.5; 3 @ 0.5"}]
    _, items = read(wide({"a north": 5}), terms(suppliers=pd.DataFrame(suppliers)))
    mean, variance, _ = items.stocks.lines.lead_time_moments
    assert (mean.tolist(), variance.tolist()) == ([1, 3], [0, 1])


def test_a_site_out_of_stock_is_no_fall_in_its_hubs_demand():
    own = np.array([[NAN, 4, 4, NAN, NAN, 4], [6, 6, 6, 6, NAN, 6], [NAN] * 6])
    found = SiteTree(np.array([2, 2, -1])).demand(own)
    np.testing.assert_array_equal(found, [*own[:2], [6, 10, 10, 10, NAN, 10]])


def test_a_sites_accident_is_left_out_of_its_hub():
    small = np.where(np.arange(PERIODS) == 100, 900, 2)
    _, items = read(wide({"a north": small, "a south": 1000}), terms())
    for seen in items, items.as_of(90), items.tempered(PERIODS):
        assert seen.history.demand[2].max() == 1002


def test_hubs_do_not_bear_out_a_season():
    peak = np.where(np.arange(PERIODS) % 12 == 5, 60, 10)
    history = wide({"a north": peak, "b north": poisson(10, 0), "c north": poisson(10, 1)})
    alone = [{"site": "north"}]
    found = []
    for sites in SITES, alone:
        _, items = read(history, terms(sites), cycle=12)
        choice = SupplierChoice(*np.zeros((3, len(items)), int))
        model = fit_model(items, choice, items.shortage_cost, PERIODS, None, trained=False)
        found.append(model.seasons)
    assert found[0]
    jax.tree.map(np.testing.assert_allclose, *found)


def test_a_hub_is_not_discontinued_while_a_slow_site_is_stocked():
    periods = np.arange(PERIODS)
    history = wide({"a north": 50 * (periods < 108), "a south": 1 * (periods % 20 == 0)})
    _, items = read(history, terms())
    strategy, sampling, today = items.strategy(np.zeros(3, int)), Sampling(3), range(120, 121)
    options = FitOptions("steady", None, 0, False, False, sampling, print)
    for echelons, ended in (items.echelons, False), (None, True):
        with sampling.computing():
            found = moving_levels(
                Model.textbook(), items.history, strategy, 120, today, sampling, echelons
            )
        after = lives_before(dataclasses.replace(items, echelons=echelons), 120, options).after
        assert (found.zero_run[0] > 0).tolist() == (after > 0).tolist() == [True, False, ended]


def test_echelons_share_the_shortfall_that_a_target_allows():
    _, items = read(wide({"a south": 5}), terms(DEEP, service={"fill_rate": 0.96}))
    assert items.targets.least[:, 0] == pytest.approx([0.98, 0.99, 0.99])


def test_an_unknown_site_and_a_failed_hub_are_named_and_stop_nothing_else():
    overrides = pd.DataFrame({"sku": ["b"], "place": "hub", "holding_cost": -1})
    catalogue, items = read(wide({"a north": 5, "a moon": 9, "b north": 2}), terms(), overrides)
    errors = {" ".join(catalogue.items[row]): text for row, text in items.errors.items()}
    assert errors.keys() == {"a moon", "b north", "b hub"}
    assert "'moon' has no row in the sites" in errors["a moon"]
    assert errors["b north"].startswith("Its source 'hub' failed. holding_cost")
    assert items.history.demand[3, -1] == 5


def test_site_needs_the_table_of_sites():
    with pytest.raises(ji.InputError, match="the terms have no table of sites"):
        read(wide({"a north": 5}), terms() | {"sites": None})


def test_scenarios_are_refused_for_sites_that_supply_each_other(planned):
    stock = planned[1].table[["sku", "place"]].assign(inventory=0)
    paths = pd.DataFrame({"sku": "nut", "place": "north", "scenario": [1, 2], "demand": [18, 22]})
    with pytest.raises(ji.InputError, match="sites supply each other"):
        ji.order(planned[1], stock, scenarios=paths.assign(period=PERIODS + 1))


def test_the_backtest_counts_each_sale_once_and_no_price_for_a_transfer():
    history = wide({"a south": poisson(20, 0), "a depot": poisson(20, 1), "a north": poisson(9, 2)})
    plan = ji.plan(history, terms(DEEP), site="place", method="steady", key=KEY)
    table, periods = plan.table.set_index("place"), len(plan.backtest.periods)
    rates, units = table["rolling_steady_fill_rate"], history.iloc[:, -periods:].sum(axis=1)
    assert np.isnan(rates["hub"])
    assert plan.backtest.fill_rates["steady"] == pytest.approx(np.average(rates[:3], weights=units))
    assert rates.min() > 0.9
    # Each of the 49 units that a period sells is worth 50.
    assert plan.backtest.costs["steady"].mean() < 2 * 49
