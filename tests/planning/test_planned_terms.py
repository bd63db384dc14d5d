"""Plans with order terms, random lead times and targets, judged by formulas and a plain replay."""

from pathlib import Path

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import jaxinv as ji
from jaxinv._io.tables import read_table, write_table
from jaxinv._planning.columns import stored_rules
from jaxinv._planning.terms import net_of_price, read_terms

KEY, MEAN, EACH = jax.random.key(0), 20, 8
MILL = {"name": "mill", "lead_time": 2, "unit_cost": 10}
TERMS = {"holding_cost": 1, "shortage_cost": 9, "suppliers": [MILL]}
FREE = {"shortage_cost": 0}
KINDS = {
    "plain": {},
    "packs": {"mill.minimum_order": 50, "mill.pack_size": 12},
    "break": {"mill.price_breaks": "100 @ 5; 2000 @ 4.9"},
    "container": {"mill.container": "80 @ 400"},
    "late": {"mill.lead_time": "1 @ 70%; 4 @ 0.3"},
    "fill": FREE | {"fill_rate": 0.9},
    "in stock": FREE | {"in_stock": 0.97},
    "hopeless": {"fill_rate": 0.99, "mill.capacity": 15},
}


def history(names, periods=104):
    demand = np.random.default_rng(0).poisson(MEAN, (len(names), periods))
    return pd.DataFrame(demand, pd.Index(names, name="item"), range(1, periods + 1)).reset_index()


@pytest.fixture(scope="module")
def following():
    rows = [{"item": f"{kind}/{k}", **own} for kind, own in KINDS.items() for k in range(EACH)]
    past = history([row["item"] for row in rows])
    options = {"method": "following", "overrides": pd.DataFrame(rows), "holdout": 0}
    return past, ji.plan(past, TERMS, key=KEY, **options)


def of_kind(plan, kind):
    return plan.table[plan.table["item"].str.startswith(kind)]


def orders_in(plan, kind, periods=150):
    """What the first item of a kind orders, and its stock after each period, on fresh demand."""
    rule = stored_rules(read_table(of_kind(plan, kind)))[0]
    stock, due, trace = 2.0 * MEAN, [MEAN, MEAN], []
    for demand in np.random.default_rng(1).poisson(MEAN, periods):
        (order,) = rule.orders(rule.state(stock, due))
        stock, due = stock + due[0] - demand, [due[1], order]
        trace.append((order, stock))
    return np.array(trace[10:]).T


def shortfall(level, mean):
    return mean * stats.poisson.sf(level - 1, mean) - level * stats.poisson.sf(level, mean)


def fill_rate(level, mean=MEAN):
    """Of a base stock level with a lead time of 2."""
    return 1 - (shortfall(level, 3 * mean) - shortfall(level, 2 * mean)) / mean


def test_orders_can_be_placed_and_take_a_break_or_a_container_that_pays(following):
    _, plan = following
    placed = {kind: set(orders_in(plan, kind)[0]) - {0} for kind in ("packs", "break", "container")}
    assert placed["packs"] == {60}
    assert 100 <= min(placed["break"]) <= max(placed["break"]) < 130
    assert placed["container"] == {80}


def test_the_cost_counts_the_terms(following):
    _, plan = following
    for kind, price in (("packs", 10), ("break", 5), ("container", 10 + 400 / 80)):
        row, (_, stock) = of_kind(plan, kind).iloc[0], orders_in(plan, kind, 1000)
        expected = np.maximum(stock, -9 * stock).mean()
        assert row["cost"] - price * row["mean"] == pytest.approx(expected, rel=0.15)


def test_a_random_lead_time_gets_about_the_best_level(following):
    # Of the last three orders but one, each is still open with a chance of 0.3.
    late, levels = of_kind(following[1], "late"), np.arange(150)
    means, odds = MEAN * (2 + np.arange(4))[:, None], stats.binom.pmf(np.arange(4), 3, 0.3)
    costs = odds @ (levels - means + 10 * shortfall(levels, means))
    assert costs[late["level"].astype(int)].mean() < 1.1 * costs.min()
    np.testing.assert_allclose(late["lead_time_demand"], 2.9 * late["mean"])


def test_targets_hold_by_item_and_an_impossible_one_is_refused(following):
    _, plan = following
    fill, stocked = of_kind(plan, "fill"), of_kind(plan, "in stock")
    assert fill_rate(fill["level"]).mean() == pytest.approx(0.9, abs=0.03)
    assert stats.poisson.cdf(stocked["level"], 3 * MEAN).mean() == pytest.approx(0.97, abs=0.02)
    assert fill["implied_shortage_cost"].max() < stocked["implied_shortage_cost"].min()
    assert fill["gap_percent"].isna().all()
    assert of_kind(plan, "hopeless")["note"].str.contains("is 0.99, but the best").all()
    reached = {each["measure"]: each["reached"] for each in plan.to_dict()["service"]}
    assert reached == pytest.approx({"fill_rate": 0.9, "in_stock": 0.97}, abs=0.015)


def test_items_below_their_target_are_noted_and_counted(following):
    _, plan = following
    table, summary = plan.table, {each["measure"]: each for each in plan.to_dict()["service"]}
    for name, target in (("fill_rate", 0.9), ("in_stock", 0.97)):
        short = table[f"reached_{name}"] < target
        assert (
            table["note"]
            .str.contains(f"short of the target of {target}.", regex=False)
            .equals(short)
        )
        assert summary[name]["items_short"] == short.sum() > 0
        assert f"{short.sum()} of them below it" in repr(plan)


def test_a_table_and_a_saved_plan_order_alike(following, tmp_path):
    past, plan = following
    stock = pd.DataFrame({"item": past["item"], "inventory": np.arange(len(past)) % EACH * 9})
    write_table(tmp_path / "plan.csv", plan.table)
    ji.save(tmp_path / "plan.jaxinv", plan)
    from_table = ji.order(tmp_path / "plan.csv", stock)["mill.order"]
    afresh = ji.order(tmp_path / "plan.jaxinv", stock, history=past)["mill.order"]
    pd.testing.assert_series_equal(from_table, afresh)
    assert from_table.count() == EACH * (len(KINDS) - 1)
    assert set(plan.table["format_version"]) == {2}


def test_steady_levels_are_the_least_that_meet_a_target():
    terms = TERMS | FREE | {"service": {"fill_rate": 0.95}}
    options = {"key": KEY, "method": "steady", "holdout": 0}
    dear = pd.DataFrame({"item": ["b"], "holding_cost": [10]})
    own, shared = (
        ji.plan(history(["a", "b"]), terms, overrides=dear, service_by=by, **options).table
        for by in ("item", "catalogue")
    )
    assert set(own["distribution"]) == {"poisson"}
    assert (fill_rate(own["level"], own["mean"]) > 0.949).all()
    assert (fill_rate(own["level"] - 1, own["mean"]) < 0.951).all()
    held = own["level"] - 3 * own["mean"] + shortfall(own["level"], 3 * own["mean"])
    np.testing.assert_allclose(own["cost"] - 10 * own["mean"], held * [1, 10], rtol=0.02)
    rates = fill_rate(shared["level"], shared["mean"])
    assert 0.949 < np.average(rates, weights=shared["mean"]) < 0.965
    assert shared["cost"].sum() < own["cost"].sum()
    assert set(own["format_version"]) == {1}


@pytest.mark.parametrize(
    ("inventory", "expected"),
    [(94, [0, 24, 6, 0]), (62, [36, 38, 50, 40]), (55, [48, 45, 50, 40]), (70, [30, 30, 30, 30])],
)
def test_a_plan_table_of_version_2_opens(inventory, expected):
    stock = pd.DataFrame({"SKU": ["packs", "threshold", "breaks", "container"]})
    path = Path(__file__).parents[1] / "fixtures/v2-plan.csv"
    assert ji.order(path, stock.assign(inventory=inventory))["mill.order"].tolist() == expected


def test_paying_for_what_is_ordered_raises_the_price_of_what_arrives():
    wasteful = MILL | {"random_yield": 0.8, "pay_on": "ordered"}
    assert net_of_price(read_terms(TERMS | {"suppliers": [wasteful]})[0]).price == pytest.approx(
        12.5
    )


@pytest.mark.parametrize(
    ("terms", "column", "message"),
    [
        ({"cycle": 4}, {}, "have cycle, but a plan learns seasons"),
        ({"regimes": {}}, {}, "have regimes.*`solve` and `tune`"),
        ({"suppliers": [MILL | {"minimum_share": 0.2}]}, {}, "minimum_share is set.*`solve`"),
        ({}, {"mill.minimum_frequency": 0.2}, "have minimum_frequency"),
        ({}, {"mill.moq": 5}, "Rename it to 'mill.minimum_order'"),
        ({}, {"Order multiple": 5}, "Rename it to 'mill.pack_size'"),
        ({}, {"service_level": 0.9}, "Rename it to 'fill_rate'"),
        ({}, {"mill.price_breaks": "100=9"}, "row 1.*Write it as 100 @ 9.5"),
        ({}, {"mill.container": "1,000 @ 9"}, "comma is in doubt"),
        ({}, {"mill.lead_time": "4 or 6"}, "periods @ probability"),
    ],
)
def test_what_a_plan_cannot_take_is_refused_by_name(terms, column, message):
    overrides = pd.DataFrame([{"item": "a", **column}]) if column else None
    with pytest.raises(ji.InputError, match=message):
        ji.plan(history(["a"]), TERMS | terms, key=KEY, overrides=overrides)
