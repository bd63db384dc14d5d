"""Plans that follow demand. Most share a size of catalogue and terms, and so their programs."""

import dataclasses
import sys

import equinox as eqx
import jax
import numpy as np
import optax
import pandas as pd
import pytest
from scipy import stats

import jaxinv as ji
from compilations import compilations
from jaxinv._io.tables import read_table
from jaxinv._planning.backtest import _counted_periods
from jaxinv._planning.columns import stored_rules
from jaxinv._planning.following import training

KEY, ITEMS, KNOWN, LEAD = jax.random.key(0), 80, 104, 2
TERMS = {"holding_cost": 1, "shortage_cost": 9, "suppliers": [{"name": "mill", "lead_time": LEAD}]}
NAMES = [f"item {k}" for k in range(ITEMS)]
MEANS = np.geomspace(1, 60, ITEMS)[:, None]
WEEKS = pd.date_range("2021-01-04", periods=200, freq="7D").strftime("%Y-%m-%d")


def wide(values):
    columns = WEEKS[: values.shape[1]]
    return pd.DataFrame(values, pd.Index(NAMES[: len(values)], name="item"), columns).reset_index()


def drawn(means, periods=KNOWN + 20, seed=0):
    return np.random.default_rng(seed).poisson(np.broadcast_to(means, (ITEMS, periods))) * 1.0


def levels(plan, history, **more):
    """What is ordered with nothing in stock or on order."""
    stock = pd.DataFrame({"item": NAMES[: len(history)], "inventory": 0})
    return ji.order(plan, stock, history=wide(history), **more)["mill.order"].to_numpy()


def expected_cost(level, mean):
    """Of a base stock level against Poisson demand with `mean` over the lead time."""
    short = mean * stats.poisson.sf(level - 1, mean) - level * stats.poisson.sf(level, mean)
    return (level - mean + 10 * short).sum()


def cost_ahead(plan, means, demand, periods, **more):
    return sum(
        expected_cost(levels(plan, demand[:, :t], **more), means[:, t : t + LEAD + 1].sum(1))
        for t in periods
    )


def untrained(plan):
    """The plan with the same seasons and smoothing, but the textbook's levels."""
    return ji.following.with_network(plan, ji.following.Model.textbook().network)


@pytest.fixture(scope="module")
def moving():
    """Means that wander, their demand, and the plan."""
    steps = np.random.default_rng(1).normal(0, 0.08, (ITEMS, KNOWN + 20))
    means = 5 * MEANS * np.exp(steps.cumsum(1))
    demand = drawn(means)
    return means, demand, ji.plan(wide(demand[:, :KNOWN]), TERMS, key=KEY)


def test_moving_demand_is_followed_and_described(moving):
    means, demand, plan = moving
    table, now = plan.table, means[:, KNOWN]
    assert plan.method == "following"
    assert "less than steady" in plan.reason
    assert np.median(abs(table["mean"] / now - 1)) < 0.15 < np.median(abs(demand.mean(1) / now - 1))
    np.testing.assert_allclose(table["lead_time_demand"] + table["safety_stock"], table["level"])
    np.testing.assert_allclose(table["lead_time_demand"], (LEAD + 1) * table["mean"])
    np.testing.assert_array_equal(levels(plan, demand[:, :KNOWN]), table["level"])
    filled = ["cost", "fill_rate", "saving", "gap_percent", "backtest_cost", "backtest_single_cost"]
    assert (table[filled] >= 0).all(axis=None)
    assert (table["level"] % 1 == 0).all()


def test_training_lowers_the_cost_of_moving_demand(moving):
    means, demand, plan = moving
    periods = range(KNOWN, KNOWN + 16, 4)
    costs = [cost_ahead(each, means, demand, periods) for each in (plan, untrained(plan))]
    assert costs[0] < 0.9 * costs[1]
    assert plan.backtest.costs["following"].sum() < 0.85 * plan.backtest.costs["smoothing"].sum()


def test_training_that_fails_is_an_error(moving, monkeypatch):
    def spoilt(*arguments):
        windows = windows_of(*arguments)
        return dataclasses.replace(windows, cost_scale=np.nan * windows.cost_scale)

    windows_of = training.windows_of
    monkeypatch.setattr(training, "windows_of", spoilt)
    with pytest.raises(ji.ConvergenceError, match="training the network were not finite"):
        ji.plan(wide(moving[1][:, :KNOWN]), TERMS, key=KEY, method="following", holdout=0)


def test_auto_chooses_steady_levels_by_its_backtest_and_ships_what_it_tested():
    demand = drawn(MEANS, KNOWN)
    plan = ji.plan(wide(demand), TERMS, key=KEY)
    assert plan.method == "steady"
    assert plan.reason.startswith("In the backtest, following demand cost")
    covered = (LEAD + 1) * MEANS[:, 0]
    least = expected_cost(stats.poisson.ppf(0.9, covered), covered)
    assert expected_cost(plan.table["level"], covered) < 1.04 * least
    # From the last origin on, the backtest ran the plan that would have been shipped then.
    origin = list(WEEKS).index(plan.backtest.origins[-1])
    then = ji.plan(wide(demand[:, :origin]), TERMS, key=KEY, method="steady", holdout=0).table
    assert len(plan.backtest.traces) == 8
    for trace in plan.backtest.traces:
        assert set(trace.level[origin - KNOWN :]) == {then["level"][trace.row]}


def test_the_backtests_books_agree_with_a_plain_replay(moving):
    _, demand, plan = moving
    backtest = plan.backtest
    trace, counted = backtest.traces[0], len(backtest.periods)
    level, stock, sales = (x[-counted:] for x in (trace.level, trace.inventory, trace.demand))
    np.testing.assert_array_equal(sales, demand[trace.row, KNOWN - counted : KNOWN])
    # Once an order is placed, the position is the level or what is left of an earlier one.
    position, replayed = level[0], []
    for t in range(counted - LEAD):
        position = max(level[t], position - sales[t - 1] if t else 0)
        replayed.append(position - sales[t : t + LEAD + 1].sum())
    np.testing.assert_allclose(stock[-20:], replayed[-20:])
    row = plan.table.iloc[trace.row]
    assert row["rolling_following_cost"] == pytest.approx(np.maximum(stock, -9 * stock).mean())
    for method, costs in backtest.costs.items():
        assert costs.mean() == pytest.approx(plan.table[f"rolling_{method}_cost"].sum())


def test_changing_the_future_changes_no_earlier_order(moving):
    _, demand, plan = moving
    changed = demand[:, :KNOWN].copy()
    changed[:, -5:] = drawn(MEANS[::-1], 5, seed=2) + 0.5
    with compilations() as compiled:
        other = ji.plan(wide(changed), TERMS, key=KEY, method="following")
    assert not compiled
    for method, costs in plan.backtest.costs.items():
        np.testing.assert_array_equal(other.backtest.costs[method][:-5], costs[:-5])
        assert other.backtest.costs[method][-1] != costs[-1]


def test_steady_demand_costs_little_more_than_knowing_it():
    demand, means = drawn(MEANS), np.broadcast_to(MEANS, (ITEMS, KNOWN + 20))
    plan = ji.plan(wide(demand[:, :KNOWN]), TERMS, key=KEY, method="following", holdout=0)
    covered = (LEAD + 1) * MEANS[:, 0]
    least = expected_cost(stats.poisson.ppf(0.9, covered), covered)
    assert cost_ahead(plan, means, demand, range(KNOWN, KNOWN + 16, 4)) < 1.05 * 4 * least


def test_ignoring_stockouts_would_order_too_little():
    demand = drawn(MEANS, KNOWN)
    in_stock = np.random.default_rng(3).random(demand.shape) > 0.3
    in_stock[:, -4:] = False
    sales, options = demand * in_stock, {"key": KEY, "method": "following", "holdout": 0}
    aware = ji.plan(wide(sales), TERMS, in_stock=wide(in_stock), **options).table["level"]
    blind = ji.plan(wide(sales), TERMS, **options).table["level"]
    right = stats.poisson.ppf(0.9, (LEAD + 1) * MEANS).sum()
    assert aware.sum() == pytest.approx(right, rel=0.03)
    assert blind.sum() < 0.9 * right


def test_a_forecast_is_worth_what_it_knows():
    rng = np.random.default_rng(4)
    means = 3 * MEANS * np.where(rng.random((ITEMS, KNOWN + 20)) < 0.08, 3, 1)
    demand, costs = drawn(means), {}
    forecasts = {"none": None, "biased": 1.6 * means, "noise": rng.gamma(2, 20, means.shape)}
    for name, values in forecasts.items():
        more = {} if values is None else {"forecast": wide(values)}
        plan = ji.plan(
            wide(demand[:, :KNOWN]), TERMS, key=KEY, method="following", holdout=0, **more
        )
        costs[name] = cost_ahead(plan, means, demand, range(KNOWN, KNOWN + 16, 3), **more)
        if name == "biased":
            textbook = cost_ahead(
                untrained(plan), means, demand, range(KNOWN, KNOWN + 16, 3), **more
            )
            assert costs[name] < 0.95 * textbook
    assert costs["biased"] < 0.5 * costs["none"]
    assert costs["noise"] < 1.02 * costs["none"]


def test_each_group_has_its_own_season():
    group = np.arange(ITEMS) % 2
    means = MEANS * (
        1 + 0.6 * np.sin(2 * np.pi * (np.arange(KNOWN + 20) / 13 + group[:, None] / 2))
    )
    demand, groups = drawn(means), pd.DataFrame({"item": NAMES, "family": group})
    options = {"key": KEY, "method": "following", "holdout": 0, "cycle": 13, "group": groups}
    plan = ji.plan(wide(demand[:, :KNOWN]), TERMS, **options)
    assert "A season of 13 periods is learnt by group." in plan.notes
    periods = range(KNOWN, KNOWN + 13, 3)
    covered = np.stack([means[:, t : t + LEAD + 1].sum(1) for t in periods])
    least = expected_cost(stats.poisson.ppf(0.9, covered), covered)
    assert cost_ahead(plan, means, demand, periods) < 1.06 * least


def test_later_orders_take_new_items_and_say_what_is_missing(moving):
    _, demand, plan = moving
    history = wide(demand[:, : KNOWN + 3]).drop(index=0)
    history.loc[99, ["item", *WEEKS[KNOWN : KNOWN + 3]]] = ["new", 20, 22, 18]
    stock = pd.DataFrame({"item": [*NAMES, "new"], "inventory": 0, "due_0": 0})
    orders = ji.order(plan, stock, history=history).set_index("item")
    assert (orders["status"] == "ok").all()
    assert 60 <= orders.loc["new", "mill.order"] <= 100
    assert "new since the plan" in orders.loc["new", "note"]
    assert orders.loc["item 0", "mill.order"] == plan.table["level"][0]
    assert "not in the history" in orders.loc["item 0", "note"]
    assert not any("WARNING" in note for note in orders.attrs["notes"])
    history.loc[1, WEEKS[KNOWN + 3]] = 5
    assert "only 1 item(s) sold" in str(ji.order(plan, stock, history=history.fillna(0)).attrs)
    with pytest.raises(ji.InputError, match="needs the trained plan"):
        ji.order(plan.table, stock, history=history)
    with pytest.raises(ji.InputError, match="plain numbers, but the plan's were weeks"):
        ji.order(plan, stock, history=pd.DataFrame({"item": ["new"], 1: 2, 2: 3}))


def test_a_plan_of_version_1_buys_a_silent_item_only_for_its_backlog(moving):
    _, demand, plan = moving
    plan = dataclasses.replace(plan, model=dataclasses.replace(plan.model, features_version=1))
    history = demand[:, : KNOWN + 6].copy()
    history[-4:, KNOWN:] = 0
    history[-1, -1] = 200
    stock = pd.DataFrame({"item": NAMES, "inventory": 0})
    stock.loc[ITEMS - 3, "inventory"] = -7
    forecast = np.full((ITEMS, KNOWN + 9), np.nan)
    forecast[-2, -1] = 200
    options = {"history": wide(history), "forecast": wide(forecast)}
    for method in ("following", "steady"):
        orders = ji.order(dataclasses.replace(plan, method=method), stock, **options)
        dead, owed, foreseen, revived = orders["mill.order"][-4:]
        assert (dead, owed) == (0, 7)
        assert min(foreseen, revived) > 50
        stopped = orders["note"].str.contains("No sale in the last 6 periods")
        assert np.flatnonzero(stopped).tolist() == [ITEMS - 4, ITEMS - 3]


def test_the_plan_and_its_backtest_fade_an_item_once_it_is_silent(moving):
    history = moving[1][:, :KNOWN].copy()
    history[-1] = 10 * drawn(500, KNOWN)[0] * (np.arange(KNOWN) < KNOWN - 12)
    plan = ji.plan(wide(history), TERMS, key=KEY, method="following")
    row, trace = plan.table.iloc[-1], plan.backtest.traces[0]
    assert row[["status", "flags"]].tolist() == ["planned", "possibly discontinued"]
    assert "No sale in the last 12 periods" in row["note"]
    assert trace.row == ITEMS - 1
    assert (np.diff([*trace.level[-8:], row["level"], 0]) < 0).all()
    # A forecast of demand takes away the doubt, which began after four periods.
    forecast = np.full((ITEMS, KNOWN + 1), np.nan)
    forecast[-1, -1] = 1
    with pytest.warns(ji.SuspectDataWarning, match="not learnt to trust"):
        sure = levels(plan, history, forecast=wide(forecast))[-1]
    assert row["level"] == round(sure * 0.5 ** (9 / 4), -1)  # It is sold in tens.


def test_steady_levels_fade_with_silence_and_return_with_a_sale():
    history = drawn(MEANS, KNOWN + 7)
    history[-1, KNOWN:] = history[-3:-1, KNOWN - 7 :] = 0
    history[-3, -1] = 60
    plan = ji.plan(wide(history[:, :KNOWN]), TERMS, key=KEY, method="steady", holdout=0)
    last, planned = plan.table[-3:], plan.table["level"].to_numpy()
    assert set(last["status"]) == {"planned"}
    assert last["flags"].str.contains("possibly discontinued").tolist() == [True, True, False]
    full = stats.poisson.ppf(0.9, (LEAD + 1) * last["mean"])
    np.testing.assert_allclose(planned[-3:], full * [0.5, 0.5, 1], rtol=0.02)
    np.testing.assert_array_equal(levels(plan, history[:, :KNOWN]), planned)
    revived, fading, silent = levels(plan, history)[-3:]
    assert (fading, silent) == pytest.approx(planned[-2:] * [0.5 ** (7 / 4), 0.5], abs=0.5)
    assert revived > 2 * fading


def test_smoothing_is_a_method_that_is_saved_and_follows_demand(moving, tmp_path):
    _, demand, trained = moving
    plan = ji.plan(wide(demand[:, :KNOWN]), TERMS, key=KEY, method="smoothing")
    assert {plan.method, *plan.table["method"]} == {"smoothing"}
    assert plan.backtest.chosen is None
    costs = plan.backtest.costs["smoothing"]
    np.testing.assert_allclose(costs, trained.backtest.costs["smoothing"])
    assert plan.table["backtest_cost"].sum() == pytest.approx(costs.mean())
    ji.save(file := tmp_path / "plan.jaxinv", plan)
    np.testing.assert_array_equal(levels(ji.load(file), demand), levels(untrained(trained), demand))
    assert "smoothing" in repr(plan)


def test_auto_ships_smoothing_where_training_does_harm(moving, monkeypatch, tmp_path):
    def harmful(*_):
        network = ji.following.Model.textbook().network
        return dataclasses.replace(network, biases=(network.biases[0] - 3,))

    monkeypatch.setattr(training, "trained_network", harmful)
    plan = ji.plan(wide(moving[1][:, :KNOWN]), TERMS, key=KEY)
    assert plan.method == "smoothing"
    assert set(plan.backtest.chosen.methods) == {"smoothing"}
    expected = levels(untrained(moving[2]), moving[1][:, :KNOWN])
    np.testing.assert_array_equal(plan.table["level"], expected)
    ji.save(file := tmp_path / "plan.jaxinv", plan)
    assert ji.load(file).to_dict() == plan.to_dict()


def test_a_choice_is_judged_on_periods_that_took_no_part_in_it():
    """Demand doubles only in the last span, so no earlier choice could know that it moves."""
    demand = drawn(MEANS * np.where(np.arange(KNOWN) < KNOWN - 10, 1, 2), KNOWN)
    plan = ji.plan(wide(demand), TERMS, key=KEY)
    test, found = plan.backtest, plan.to_dict()["rolling_backtest"]["chosen"]
    assert (plan.method != "steady", found["methods"]) == (True, ["steady"])
    assert test.periods[-found["periods"]] == test.origins[1]
    assert found["cost"] == pytest.approx(test.costs["steady"][-found["periods"] :].sum())
    assert found["fill_rate"] < test.fill_rates[plan.method] - 0.1


@pytest.mark.parametrize(
    ("step", "periods", "counted"), [("D", 840, 39 * 7), ("7D", 150, 39), ("MS", 60, 12)]
)
def test_the_backtest_is_as_long_in_days_as_in_weeks(step, periods, counted, monkeypatch):
    def stop(items, _):
        raise LookupError(items)

    monkeypatch.setattr(sys.modules[ji.plan.__module__], "backtest", stop)
    dates = pd.date_range("2021-02-01", periods=periods, freq=step)
    with pytest.raises(LookupError) as caught:
        ji.plan(pd.DataFrame({"item": "bolt", "date": dates, "sales": 5}), TERMS, key=KEY)
    assert _counted_periods(caught.value.args[0], None) == counted


def test_a_stale_history_is_a_warning(moving):
    _, demand, plan = moving
    stock, history = pd.DataFrame({"item": NAMES, "inventory": 0}), wide(demand[:, :KNOWN])
    notes = ji.order(plan, stock, history=history, today=WEEKS[KNOWN + 11]).attrs["notes"]
    assert notes[-1].startswith(f"WARNING: the history ends with {WEEKS[KNOWN - 1]}")
    assert "lacks the 11 weeks" in notes[-1]


def test_too_short_a_history_gets_the_rule_of_a_new_item(moving):
    _, demand, plan = moving
    table = plan.table.assign(status="too little history")
    steady = dataclasses.replace(plan, method="steady", table=table[:40])
    others = dataclasses.replace(steady, table=table[40:])
    stock, history = pd.DataFrame({"item": NAMES, "inventory": 0}), wide(demand[:, :KNOWN])
    first, second = (
        ji.order(each, stock, history=history).set_index("item")["mill.order"]
        for each in (steady, others)
    )
    assert (first > 0).all()
    assert first.to_dict() == second.to_dict()


def test_the_summary_says_which_fill_rate_to_expect_and_when_smoothing_won(moving):
    plan = moving[2]
    assert f"expect is {plan.backtest.chosen.fill_rate:.1%}" in repr(plan)
    asked = dataclasses.replace(plan, backtest=dataclasses.replace(plan.backtest, chosen=None))
    assert f"expect is this backtest's {plan.backtest.fill_rates['following']:.1%}" in repr(asked)
    for factor in (0.9, 1.1):
        costs = {**plan.backtest.costs, "smoothing": factor * plan.backtest.costs["following"]}
        other = dataclasses.replace(plan, backtest=dataclasses.replace(plan.backtest, costs=costs))
        assert ("Exponential smoothing cost 10.0% less" in repr(other)) == (factor < 1)


def test_a_network_of_ones_own_trains_with_optax(moving):
    _, demand, plan = moving
    windows = ji.following.windows(plan, wide(demand[:, :KNOWN]))
    network = eqx.nn.Linear(ji.following.FEATURES, ji.following.OUTPUTS, key=KEY)
    optimizer, cost = optax.adam(0.02), ji.following.replayed_cost

    @jax.jit
    def step(network, state, key):
        value, gradient = jax.value_and_grad(cost)(network, windows, key, 64)
        with jax.numpy_dtype_promotion("standard"):  # For Optax.
            updates, state = optimizer.update(gradient, state)
        return optax.apply_updates(network, updates), state, value

    state, first = optimizer.init(network), network
    for k in range(150):
        network, state, _ = step(network, state, jax.random.key(k))
    assert step(network, state, KEY)[2] < 0.9 * step(first, state, KEY)[2]
    own = levels(ji.following.with_network(plan, network), demand[:, :KNOWN])
    assert 0 < np.median(abs(own / plan.table["level"] - 1)) < 0.1


def test_one_short_history_falls_back():
    history = wide(drawn(MEANS)[40:41, :20])
    plan = ji.plan(history, TERMS, key=KEY)
    assert (plan.method, plan.backtest, plan.table["status"][0]) == ("steady", None, "planned")
    assert "too small to learn from" in plan.reason


def test_every_kind_of_terms_at_once():
    """The planned rule, run by the ordinary simulator, costs what its row says."""
    suppliers = [
        {"name": "air", "lead_time": 0, "unit_cost": 6, "capacity": 40},
        {"name": "rail", "lead_time": 2, "unit_cost": 4.5, "fixed_cost": 60},
        {
            "name": "sea",
            "lead_time": 3,
            "unit_cost": 3,
            "random_yield": {"kind": "uniform", "low": 0.7, "high": 0.9},
        },
    ]
    terms = {
        "holding_cost": 0.5,
        "shortage_cost": 20,
        "unmet_demand": "lost",
        "suppliers": suppliers,
    }
    overrides = pd.DataFrame(
        {"item": NAMES[:3], "sea.lead_time": [1, None, -1], "sea.fixed_cost": [None, 150, None]}
    )
    history = np.random.default_rng(5).gamma(6, 3, (6, 70))
    plan = ji.plan(
        wide(history), terms, key=KEY, method="following", overrides=overrides, holdout=0
    )
    rows = plan.table.to_dict("records")
    assert [row["status"] for row in rows[:4]] == ["planned", "planned", "failed", "planned"]
    assert "sea.lead_time" in rows[2]["note"]

    for k, change in ((0, {"lead_time": 1}), (1, {"fixed_cost": 150})):
        row, rule = rows[k], stored_rules(read_table(plan.table))[k]
        demand = {"kind": "gamma", "mean": row["mean"], "std": row["std"]}
        own = [*suppliers[:2], suppliers[2] | change]
        problem = ji.Problem.from_dict(terms | {"demand": demand, "suppliers": own})
        simulated = ji.simulate(problem, rule.policy, key=KEY, paths=64, warmup=32)
        assert row["cost"] == pytest.approx(float(simulated.cost), rel=0.015)
        assert row["fill_rate"] == pytest.approx(float(simulated.fill_rate), abs=0.01)
    assert rows[0]["gap_percent"] < 15


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "folowing"}, "Did you mean 'following'"),
        ({"cycle": 0}, "cycle must be at least 1"),
        ({"devices": 2}, "devices is 2"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ji.InputError, match=message):
        ji.plan(wide(np.ones((1, 9))), TERMS, key=KEY, **options)


def test_a_coming_promotion_raises_the_levels_of_a_saved_plan(tmp_path):
    paid = np.where(np.random.default_rng(3).random((ITEMS, KNOWN + 20)) < 0.1, 0.7, 1)
    paid[:, KNOWN - 1] = 0.5  # A sale on everything, in the last week, is no faulty load.
    means = 5 * MEANS * paid**-3
    demand = drawn(means)
    prices = wide(4 * paid).melt("item", var_name="week", value_name="tag")
    options = {"key": KEY, "method": "following", "holdout": 0, "drivers": prices}
    plan = ji.plan(wide(demand[:, :KNOWN]), TERMS, **options)
    assert not any(note.startswith("WARNING") for note in plan.notes)
    (note,) = (note for note in plan.notes if note.startswith("10% off 'tag' sells"))
    assert float(note.split()[4].rstrip("%")) == pytest.approx(100 * (0.9**-3 - 1), abs=2)

    ji.save(tmp_path / "plan.jaxinv", plan)
    ordered = levels(ji.load(tmp_path / "plan.jaxinv"), demand[:, : KNOWN + 5])
    np.testing.assert_array_equal(ordered, levels(plan, demand[:, : KNOWN + 5]))
    coming = means[:, KNOWN + 5 : KNOWN + 6 + LEAD].sum(1)
    best = expected_cost(stats.poisson.ppf(0.9, coming), coming)
    assert expected_cost(ordered, coming) < 1.5 * best
