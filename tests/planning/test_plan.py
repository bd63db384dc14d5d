"""`plan` and `jaxinv plan`. Nearly all share the example's lead times, and so its programs."""

import json
import tomllib

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats
from typer.testing import CliRunner

import jaxinv as ji
from compilations import compilations
from histories import drawn, levels, run
from jaxinv._cli.app import app
from jaxinv._cli.example import bundled_examples
from jaxinv._io.tables import read_table
from jaxinv._planning import replay
from jaxinv._planning.columns import stored_rules
from jaxinv._planning.steady import tuning

TEXT = bundled_examples()["terms"]
TERMS, KEY = tomllib.loads(TEXT), jax.random.key(0)
SERIES = {name: drawn(name, 2000) for name in ("poisson", "lognormal", "bimodal")}
NORMAL, HELD = drawn("normal", 500), 40


def frame(series):
    """A long table in which all items end together."""
    end = max(map(len, series.values()))
    return pd.concat(
        pd.DataFrame({"item": name, "period": end - np.arange(len(x))[::-1], "demand": x})
        for name, x in series.items()
    )


def planned(series, terms=TERMS, **options):
    names = {"item": "item", "period": "period", "demand": "demand"}
    return ji.plan(
        frame(series), terms, key=KEY, method="steady", missing="unknown", **names, **options
    )


def rows(plan):
    return plan.table.set_index("item").to_dict("index")


@pytest.fixture(scope="module")
def known():
    overrides = pd.DataFrame({"item": ["bimodal"], "shortage_cost": [99]})
    return rows(planned(SERIES, overrides=overrides, holdout=HELD))


@pytest.mark.parametrize(
    ("name", "shortage"), [("poisson", 19), ("lognormal", 19), ("bimodal", 99)]
)
def test_the_rule_is_nearly_as_good_as_one_tuned_on_the_truth(known, name, shortage):
    row, demand = known[name], drawn(name, (300, 400), seed=1)
    costs, unmet = run(demand, *levels(row), shortage=shortage)

    def cost(point):
        return run(demand[:, :100], *point, shortage=shortage)[0][50:].mean()

    start = demand.mean() * np.array([3, 6, 1.5])
    ideal = optimize.minimize(cost, start, method="Nelder-Mead", options={"maxfev": 90}).x
    least, _ = run(demand, *ideal, shortage=shortage)
    assert costs[100:].mean() < 1.02 * least[100:].mean()
    # The prediction carries the error of 2,000 observations.
    assert row["cost"] == pytest.approx(costs[100:].mean(), rel=0.06)
    assert row["fill_rate"] == pytest.approx(1 - unmet[100:].mean() / demand.mean(), abs=0.01)
    assert row["air.share"] + row["sea.share"] == pytest.approx(1)
    assert row["saving"] == pytest.approx(row["single_cost"] - row["cost"])
    assert row["saving"] > 0
    assert (row["flags"], row["note"]) == ("", "")


def test_the_single_supplier_is_a_newsvendor(known):
    row = known["poisson"]
    law, units = stats.poisson(5 * row["mean"]), np.arange(100)
    left = law.ppf(0.95) - units
    assert row["single_supplier"] == "sea"
    assert row["single_cost"] == pytest.approx(law.pmf(units) @ np.maximum(left, -19 * left), 0.01)
    assert row["step"] == 1


def test_the_rule_is_nearly_optimal_and_its_gaps_are_the_true_one_or_above_it(known):
    row = known["poisson"]
    problem = ji.Problem.from_dict(TERMS | {"demand": {"kind": "poisson", "mean": row["mean"]}})
    rule = ji.policies.CappedDualIndex(*levels(row))
    gap = 100 * float(ji.evaluate(problem, rule).cost / ji.solve(problem).cost - 1)
    assert gap < 1.5
    assert row["gap_to"] == "bound"
    assert gap < row["gap_percent"] < 5
    exact = rows(planned({"x": SERIES["poisson"]}, holdout=0, exact_gaps=True))["x"]
    assert (exact["gap_to"], exact["gap_step"]) == ("optimum", 1)
    assert exact["gap_percent"] == pytest.approx(gap, abs=0.5)


@pytest.mark.parametrize(
    ("sea", "exact", "gap_to"), [(0, True, "optimum"), (0, False, "bound"), (4, True, "bound")]
)
def test_the_gap_of_a_low_level_is_that_of_a_normal_newsvendor(sea, exact, gap_to, monkeypatch):
    """Sea is never worth its price here. With a lead time, it puts the optimum out of reach."""
    mean, std, scores = NORMAL.mean(), NORMAL.std(ddof=1), np.array([stats.norm.ppf(0.95), 1.0])
    series = {"right": NORMAL, "low": NORMAL, "usual": NORMAL}
    changes = {"air.lead_time": 0, "air.unit_cost": 0, "sea.lead_time": sea, "sea.unit_cost": 1}
    overrides = pd.DataFrame({"item": ["right", "low"], **changes})
    tuned_levels = tuning.tuned_levels

    def imposed(sampling, strategy, atoms, steps):
        fast, slow = tuned_levels(sampling, strategy, atoms, steps)
        low = (strategy.stocks.shortage_cost > 19) & (strategy.slow.lead_time == 0)
        return fast, slow._replace(level=np.where(low, mean + std, slow.level))

    monkeypatch.setattr(tuning, "tuned_levels", imposed)
    monkeypatch.setattr("jaxinv._planning.rows._MOST_STATES", 1000)
    overrides["shortage_cost"] = [19, 19.001]
    right, low, _ = rows(planned(series, overrides=overrides, holdout=0, exact_gaps=exact)).values()
    costs = scores + 20 * (stats.norm.pdf(scores) - scores * stats.norm.sf(scores))
    assert 0 <= right["gap_percent"] < 0.7
    assert low["gap_percent"] == pytest.approx(100 * (costs[1] / costs[0] - 1), abs=1)
    assert low["gap_to"] == gap_to


@pytest.mark.parametrize("capacity", [21, 24])
def test_a_tight_capacity_gets_the_safety_stock_that_it_needs(capacity):
    terms = TERMS | {"suppliers": [{"name": "mill", "lead_time": 0, "capacity": capacity}]}
    row = rows(planned({"x": np.random.default_rng(0).poisson(20, 2000)}, terms, holdout=0))["x"]
    problem = ji.Problem.from_dict(terms | {"demand": {"kind": "poisson", "mean": row["mean"]}})
    cost = float(ji.evaluate(problem, ji.policies.BaseStock(row["level"])).cost)
    assert cost < 1.01 * ji.solve(problem).cost
    assert row["cost"] == pytest.approx(cost, rel=0.05)


def test_no_result_depends_on_the_chunks(monkeypatch):
    series = {f"item {k}": drawn("negative_binomial", 30, seed=k) for k in range(20)}
    suppliers = [{"name": "mill", "lead_time": {"values": [1, 3], "probabilities": [0.5, 0.5]}}]
    terms = TERMS | {"suppliers": suppliers}
    whole = planned(series, terms)
    monkeypatch.setattr(replay, "rows_at_once", lambda *_: 32)
    pd.testing.assert_frame_equal(planned(series, terms).table, whole.table, rtol=1e-5)


def test_a_lead_time_longer_than_the_history_is_refused_at_once():
    series, sea = dict.fromkeys("ab", SERIES["poisson"][:30]), {"name": "sea", "lead_time": 300}
    with (
        compilations() as compiled,
        pytest.raises(ji.InputError, match=r"lead_time is 300.*30 per"),
    ):
        planned(series, TERMS | {"suppliers": [sea]})
    assert not compiled
    overrides = pd.DataFrame({"item": ["a"], "sea.lead_time": 300})
    first, second = rows(planned(series, overrides=overrides, holdout=0)).values()
    assert (first["status"], second["status"]) == ("failed", "planned")
    assert "sea.lead_time is 300" in first["note"]


def test_the_backtest_replays_a_rule_that_never_saw_the_last_periods(known):
    series, row = SERIES["lognormal"], known["lognormal"]
    with compilations() as compiled:
        earlier = rows(planned({"x": series[:-HELD]}, holdout=0))["x"]
    assert not compiled
    costs, unmet = run(series, *levels(earlier))
    assert row["backtest_predicted_cost"] == pytest.approx(earlier["cost"])
    assert row["backtest_cost"] == pytest.approx(costs[-HELD:].mean())
    assert row["backtest_fill_rate"] == pytest.approx(1 - unmet[-HELD:].sum() / sum(series[-HELD:]))
    assert (row["periods"], row["backtest_periods"]) == (2000, HELD)


def test_odd_items_get_their_rows():
    sales = drawn("gamma", 40)
    series = {"new": sales[:3], "none": 0 * sales, "flat": 0 * sales + 7, "wrong": sales}
    series |= {"tiny": sales / 1e4, "huge": sales * 1e9, "gone": np.append(sales, [0] * 20)}
    series |= {"choked": sales, "launched": np.append([0] * 20, sales)}
    overrides = pd.DataFrame(
        {
            "Item": ["wrong", "choked", "stranger"],
            "air.unit_cost": [-1, None, 1],
            "air.capacity": [None, 5, None],
            "sea.capacity": [None, 5, None],
            "buyer": "purchasing",
        }
    )
    plan = planned(series, overrides=overrides)
    found = rows(plan)
    assert {name: row["status"] for name, row in found.items()} == {
        "new": "too little history",
        "none": "no demand",
        **dict.fromkeys(["wrong", "choked"], "failed"),
        **dict.fromkeys(["flat", "tiny", "huge", "launched", "gone"], "planned"),
    }
    assert found["gone"]["flags"] == "possibly discontinued"
    assert 0 < found["gone"]["slow_level"] < 0.06 * found["launched"]["slow_level"]
    assert "air.unit_cost" in found["wrong"]["note"]
    assert "The 20 periods before its first sale" in found["launched"]["note"]
    assert "capacity" in found["choked"]["note"]
    assert [found["flat"][name] for name in ("supplier", "level", "cost")] == ["sea", 35, 0]
    assert found["tiny"]["cost"] * 1e4 == pytest.approx(found["launched"]["cost"], rel=0.005)
    assert found["huge"]["cost"] / 1e9 == pytest.approx(found["launched"]["cost"], rel=0.005)
    assert "'buyer' is not a term" in repr(plan)
    with pytest.raises(ji.InputError, match="Rename it to 'holding_cost'"):
        planned(series, overrides=overrides.assign(holding_cots=1))
    assert "match no item: 'stranger'" in repr(plan)


def test_recent_periods_and_full_prices():
    sales = drawn("poisson", 60)
    prices = pd.DataFrame({"item": ["dear"], "air.unit_cost": [102], "sea.unit_cost": [100]})
    series = {"cheap": sales, "dear": np.append(9 * sales, sales)}
    cheap, dear = rows(planned(series, overrides=prices, recent=60, holdout=0)).values()
    assert levels(dear) == levels(cheap)
    assert dear["cost"] == pytest.approx(cheap["cost"] + 100 * sales.mean())


def test_an_order_that_arrives_whole_or_not_at_all_is_not_inflated():
    source = {"name": "farm", "random_yield": {"kind": "all_or_nothing", "probability": 0.6}}
    row = rows(planned({"x": SERIES["poisson"]}, TERMS | {"suppliers": [source]}, holdout=0))["x"]
    # Base stock is optimal. It has to cover a geometric number of periods since the last delivery.
    periods, units = np.arange(1, 40)[:, None], np.arange(int(60 * row["mean"]))
    odds = np.sum(stats.geom.pmf(periods, 0.6) * stats.poisson.pmf(units, periods * row["mean"]), 0)
    net = units[:, None] - units
    assert row["cost"] == pytest.approx(min(np.maximum(net, -19 * net) @ odds), rel=0.02)
    assert row["farm.factor"] == 1


def test_a_new_item_is_backtested_with_the_inflation_that_order_gives_it(monkeypatch):
    # Smoothing fits its rate. At the textbook's, the two methods could differ only by inflation.
    monkeypatch.setattr("jaxinv._planning.following.forecasts.fit_smoothing", lambda *_: (0.2, 0.0))
    source = {"name": "farm", "random_yield": {"kind": "all_or_nothing", "probability": 0.6}}
    series = {"old": SERIES["poisson"][:600], "new": SERIES["poisson"][:12]}
    plan = planned(series, TERMS | {"suppliers": [source]})
    # At each origin it is too new for a steady rule, so both methods give it the textbook's.
    new = rows(plan)["new"]
    assert new["rolling_steady_cost"] == pytest.approx(new["rolling_smoothing_cost"])
    assert new["rolling_steady_cost"] > 0


def test_lost_sales_from_one_limited_unreliable_supplier_with_a_fixed_cost():
    source = {"name": "mill", "unit_cost": 3, "fixed_cost": 10, "capacity": 30, "random_yield": 0.8}
    terms = TERMS | {"unmet_demand": "lost", "suppliers": [source]}
    plan = planned({"x": SERIES["poisson"]}, terms, holdout=0, exact_gaps=True)
    row, [stored] = rows(plan)["x"], stored_rules(read_table(plan.table))
    stock, costs = np.zeros(500), []
    factor = row["mill.factor"]
    for sales in np.random.default_rng(0).poisson(row["mean"], (400, 500)):
        order = np.minimum(factor * (row["order_up_to"] - stock), 30)
        order *= stock <= row["reorder_point"] + 1e-9
        net = stock + 0.8 * order - sales
        stock = np.maximum(net, 0)
        costs.append(10 * (order > 0) + 3 * 0.8 * order + np.maximum(net, -19 * net))
    assert row["cost"] == pytest.approx(np.mean(costs[50:]), rel=0.005)
    assert (row["saving"], row["gap_to"]) == (0, "bound")
    assert row["gap_percent"] < 2
    assert stored.policy(stored.state(0)) == pytest.approx([factor * row["order_up_to"]])


@pytest.mark.parametrize(
    ("terms", "options", "message"),
    [
        ({"demand": {"kind": "poisson", "mean": 1}}, {}, "terms have demand"),
        ({"discount": 0.9}, {}, "discount is 0.9"),
        ({}, {"recent": 2}, "recent"),
        ({}, {"holdout": -1}, "holdout"),
        ({}, {"overrides": pd.DataFrame({"holding_cost": [1]})}, "names the item"),
        ({}, {"overrides": pd.DataFrame({"item": ["x"], "price": [1]})}, "change nothing"),
        ({}, {"overrides": pd.DataFrame({"item": ["x", "x"], "holding_cost": 1})}, "Keep one"),
    ],
)
def test_bad_input_is_refused(terms, options, message):
    with pytest.raises(ji.InputError, match=message):
        planned({"x": [1, 2]}, TERMS | terms, **options)


def test_the_command_writes_a_plan_that_reads_back(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    frame({"007": drawn("gamma", 40), "=A1": 0 * np.ones(40)}).to_csv("sales.csv", index=False)

    def command(out):
        arguments = ["plan", "sales.csv", "--problem", "-", "--out", out, "--json"]
        return CliRunner().invoke(app, arguments, input=TEXT)

    assert "also the history file" in command("./sales.csv").stderr
    assert "no directory" in command("nowhere/plan.csv").stderr
    assert json.loads(command("plan.csv").stdout)["status"] == {"planned": 1, "no demand": 1}
    first, second = stored_rules(read_table("plan.csv"))
    row = pd.read_csv("plan.csv").iloc[0]
    assert (first.item, second.item, second.policy) == (("007",), ("=A1",), None)
    assert first.policy(first.state(0)) == pytest.approx([row["fast_level"], row["cap"]])
