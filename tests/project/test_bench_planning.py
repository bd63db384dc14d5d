"""The bookkeeping of the planning benchmark, against sums done by hand."""

import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

sys.path.insert(0, str(Path(__file__).parents[2] / "bench"))

import boosting

import planning
from planning import AIR_AND_SEA, RETAIL, Known, Trial


def fixed_orders(*quantities, seen):
    def buyer(known, inventory, due):
        seen.append((known.sales.shape[1], *inventory, *due[0]))
        return [np.array([quantity]) for quantity in quantities]

    return buyer


def test_lost_sales_are_charged_once_and_not_while_out_of_stock():
    sales = pd.DataFrame([[2] * 8 + [1, 9, 1, 7, 1]])
    in_stock = pd.DataFrame([[True] * 12 + [False]])
    seen = []
    trial = Trial("", Known(sales, in_stock), RETAIL, cut=8, periods=5)
    score = planning.cost_per_unit(trial, fixed_orders(3.2, seen=seen))
    assert seen == [(8, 2, 2, 2), (9, 3, 2, 3), (10, 0, 3, 3), (11, 2, 3, 3), (12, 0, 3, 3)]
    # The last three periods count: 2 units held, 2 lost, and one period out of stock.
    assert score == pytest.approx((0.2 * 2 + 1 * 2) / (1 + 7 + 1))


def test_backlog_is_carried_and_premiums_are_paid():
    sales = pd.DataFrame([[1] * 8 + [2, 2, 2, 2, 10, 0, 0]])
    seen = []
    trial = Trial("", Known(sales), AIR_AND_SEA, cut=8, periods=7)
    score = planning.cost_per_unit(trial, fixed_orders(1, 3, seen=seen))
    # Arrivals are 1, 2, 2, 2, 4, 4, 4, so the last three periods end with -6, -2 and 2.
    assert [row[1] for row in seen] == [1, 0, 0, 0, 0, -6, -2]
    assert score == pytest.approx((19 * (6 + 2) + 1 * 2 + 3 * 2) / 10)


def test_smoothing_skips_periods_out_of_stock():
    known = Known(pd.DataFrame([[np.nan, 10, 0, 19]]), pd.DataFrame([[True, True, False, True]]))
    (order,) = planning.smoothing_buyer(RETAIL)(known, np.array([4]), np.array([[1, 2]]))
    # The mean is (0.8·10 + 19) / 1.8, the only error is 9, and the normal's 5/6 quantile 0.96742.
    assert order == pytest.approx(3 * 15 + 0.96742 * 1.25 * 9 * 3**0.5 - 7, rel=1e-5)


def test_smoothing_looks_ahead_to_the_season():
    known = Known(pd.DataFrame([[2, 4, 6, 20] * 2 + [2]]))
    (order,) = planning.smoothing_buyer(RETAIL, cycle=4)(known, np.array([1]), np.zeros((1, 2)))
    assert order == pytest.approx(4 + 6 + 20 - 1)


def test_smoothing_counts_the_fast_order_towards_the_slow_level():
    buyer = planning.smoothing_buyer(AIR_AND_SEA)
    air, sea = buyer(Known(pd.DataFrame([[10] * 5])), np.array([3]), np.array([[1, 2, 4, 8]]))
    assert (*air, *sea) == pytest.approx((20 - 6, 50 - 18 - 14))


def test_items_are_chosen_from_the_past_alone(tmp_path, capsys):
    weeks = {"old": range(1, 51), "gap": [5, 19], "new": range(10, 51), "dead": [1, 16, 21]}
    rows = [("A", sku, week, 7) for sku in weeks for week in weeks[sku]]
    columns = ["Distribution Center", "SKU", "Week", "Customer Orders"]
    pd.DataFrame(rows, columns=columns).to_csv(file := tmp_path / "orders.csv", index=False)
    sales = planning.intel_trial(file, 20).data.sales
    assert list(sales.index) == ["A gap", "A old"]
    np.testing.assert_array_equal(sales.loc["A gap", [4, 5, 6]], [np.nan, 7, 0])
    with pytest.raises(SystemExit):
        planning.main(["intel", str(file), "--cut", "21"])
    assert "--cut is 21. Give one from 8 to 20." in capsys.readouterr().err


def test_boosted_features_see_no_later_demand_and_only_the_coming_drivers():
    rng = np.random.default_rng(0)
    demand, price = (pd.DataFrame(rng.gamma(4, 1, (80, 3))) for _ in range(2))
    known = (
        demand.where(demand.index.to_series() < 70, axis=0),
        {"price": price[:72].reindex(range(80))},
    )
    whole, _ = boosting.features(demand, {"price": price}, range(1, 2))
    np.testing.assert_array_equal(boosting.features(*known, range(1, 2))[0][:, :71], whole[:, :71])
    assert np.isfinite(whole[:, 70]).all()


def test_boosted_orders_allow_for_sales_lost_before_they_arrive():
    orders = boosting.for_lost_sales([np.array([[9.0]]), np.array([[1.0]])], np.array([[10.0]]))
    assert orders(0, np.array([2]), np.array([[3, 4]])) == [10 - (4 - 1)]


def test_promoted_sales_are_scored_into_the_results_file(tmp_path, monkeypatch):
    weeks = [week for week in range(1, 61) if week != 5]
    rows = pd.DataFrame({"store": 1, "brand": 2, "week": weeks, "sales": 7, "price": 3.0})
    file = tmp_path / "juice.csv"
    pd.concat([rows, rows.assign(brand=3, week=rows["week"].replace(6, 5))]).to_csv(
        file, index=False
    )
    seen = []

    def buyer(known, inventory, due):
        seen.append(known.arguments()["drivers"]["week"].max() - known.sales.shape[1])
        return [np.full(2, 7)]

    monkeypatch.setattr(planning, "planned_buyer", lambda *_: (0, buyer))
    planning.main(["juice", str(file), "--cut", "20", "--results", str(tmp_path / "out.json")])
    row = json.loads((tmp_path / "out.json").read_text())["rows"]["Juice, week 20"]
    # The opening stock of one week's sales is held throughout.
    assert (row["items"], row["scores"]["auto"], set(seen)) == (2, 0.15, {6})
