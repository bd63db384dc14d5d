"""Mistyped dates, changes of scale and cells with no precedent are caught; real peaks are not."""

import warnings

import numpy as np
import pandas as pd
import pytest
from test_suspects import (
    EMPTY,
    FORECAST,
    HISTORY,
    LAST,
    SALES,
    WEEKS,
    changed,
    long,
    planned,
)

import jaxinv as ji
from jaxinv._planning import outliers
from jaxinv._planning.catalogue import read_catalogue
from jaxinv._planning.checking.suspects import screen

FUTURE = FORECAST["date"] > LAST


@pytest.fixture(scope="module")
def plan():
    return planned(HISTORY, "following", forecast=FORECAST)


def ordered(plan, history=HISTORY, forecast=FORECAST, stock=EMPTY, **options):
    with warnings.catch_warnings(action="ignore", category=ji.SuspectDataWarning):
        return ji.order(plan, stock, history=history, forecast=forecast, **options)


def flagged(orders):
    return orders.loc[orders["status"] == "implausible", "item"].tolist()


def redated(history, date):
    """The first item's last row, with another date."""
    history = history.copy()
    history.loc[103, "date"] = date
    return history


@pytest.mark.parametrize("weeks", [1, 4, 7])
@pytest.mark.parametrize("date", ["2027-12-20", "2025-12-22"])
def test_a_mistyped_year_in_a_short_history_is_refused_by_its_row(plan, tmp_path, weeks, date):
    recent = redated(HISTORY, date)[HISTORY["date"] > WEEKS[103 - weeks]]
    recent.to_csv(path := tmp_path / "recent.csv", index=False)
    with pytest.raises(ji.InputError, match=rf"recent.csv, row {weeks + 1}\b.*Correct its year"):
        ordered(plan, path, period_length="week")


def test_a_row_that_is_some_weeks_late_marks_the_orders(plan, tmp_path):
    redated(HISTORY, "2027-02-01").to_csv(path := tmp_path / "late.csv", index=False)
    orders = ordered(plan, path)
    assert len(flagged(orders)) == 8
    assert "late.csv, row 105: 2027-02-01" in orders["note"][3]


def test_rows_after_today_are_refused_where_they_matter(plan, tmp_path):
    redated(HISTORY, "2027-02-01").to_csv(path := tmp_path / "late.csv", index=False)
    steady = planned(HISTORY, "steady")
    for each in plan, steady:
        with pytest.raises(ji.InputError, match=r"late\.csv, row 105: 2027-02-01 is after today"):
            ordered(each, path, today=WEEKS[104])
    with pytest.raises(ji.InputError, match="is after today"):
        ordered(plan, today=WEEKS[90])
    ahead = pd.concat([HISTORY, HISTORY[-1:].assign(date=WEEKS[108], sales=np.nan)])
    assert not flagged(ordered(plan, ahead.assign(f=1.0), "f", today=LAST))
    assert not flagged(ordered(steady, today=WEEKS[90]))


@pytest.mark.parametrize("method", ["steady", "following"])
def test_a_barcode_as_a_new_items_only_cell(plan, method):
    plan = plan if method == "following" else planned(HISTORY, method)
    stock = pd.concat([EMPTY, EMPTY[:1].assign(item="new")])
    for sold, expected in (4_001_234_567, ["new"]), (400, []):
        history = pd.concat([HISTORY, HISTORY[-1:].assign(item="new", sales=sold)])
        orders = ordered(plan, history, stock=stock)
        assert flagged(orders) == expected
        assert orders["sea.order"].max() < 1e4


@pytest.mark.parametrize("ago", [1, 14])
def test_an_items_only_sale_is_held_against_the_other_items(ago):
    sales = SALES.copy()
    sales[0] = 3e6 * (np.arange(104) == 104 - ago)
    with pytest.warns(ji.SuspectDataWarning, match="3,000,000 units for 'i0'"):
        plan = planned(long(sales, "sales"), "following", forecast=FORECAST)
    assert flagged(ordered(plan, None, None)) == ["i0"]


@pytest.mark.parametrize(
    ("start", "stop", "factor"), [(100, 104, 1e3), (98, 102, 1e3), (100, 104, 12), (0, 104, 1e3)]
)
def test_a_change_of_unit_marks_the_order(plan, start, stop, factor):
    sales = SALES.copy()
    sales[6, start:stop] *= factor
    orders = ordered(plan, long(sales, "sales"))
    assert flagged(orders) == ["i6"]
    clean = ordered(plan)["sea.order"][6]
    assert orders["sea.without_suspects"][6] == pytest.approx(clean, rel=0.3)
    assert orders["sea.without_suspects"][6] % 1 == 0


@pytest.mark.parametrize("past", [True, False])
def test_future_forecasts_in_another_unit_are_suspect(past):
    forecast = FORECAST.assign(forecast=FORECAST["forecast"] * np.where(FUTURE, 12, 1))
    found = screen(read_catalogue(HISTORY, forecast=forecast[FUTURE | past]))
    assert set(found.by_item()) >= set(range(1, 8))
    assert not screen(read_catalogue(HISTORY, forecast=FORECAST[FUTURE | past])).suspects


@pytest.mark.parametrize("rows", [2, 64])
def test_future_forecasts_that_were_pasted_twice(plan, rows):
    twice = pd.concat([FORECAST, FORECAST[FUTURE][:rows], FORECAST[:1].assign(item="unknown")])
    orders = ordered(plan, forecast=twice)
    assert len(flagged(orders)) == -(-rows // 8)
    assert "repeat earlier rows" in orders["note"][0]
    assert orders["sea.without_suspects"][0] == ordered(plan)["sea.order"][0]


@pytest.mark.parametrize("factor", [15, 25])
def test_a_peak_across_the_catalogue_is_kept(factor):
    sales = np.random.default_rng(0).poisson(20, (30, 52)).astype(float)
    sales[:, 47] *= factor
    np.testing.assert_array_equal(outliers.without_accidents(sales, None)[0], sales)
    wide = pd.DataFrame(sales, columns=WEEKS[:52]).assign(item=[f"i{k}" for k in range(30)])
    assert not screen(read_catalogue(wide)).suspects
    assert screen(read_catalogue(wide.drop(columns=WEEKS[48:52]))).notes()
    sales[0, 47] *= 1000
    kept = outliers.without_accidents(sales, None)[0]
    assert np.argwhere(kept != sales).tolist() == [[0, 47]]


def test_a_note_says_that_a_cell_was_already_left_out(plan):
    assert "which was already left out" in ordered(plan, changed(HISTORY, 417, 1e7))["note"][3]


def test_one_old_sale_is_read_with_a_warning():
    dates = [str(np.datetime64(WEEKS[0]) - np.timedelta64(1211, "D")), *WEEKS[:20]]
    history = pd.DataFrame({"item": "a", "date": dates, "sales": 5})
    found = read_catalogue(history)
    assert found.sales.sum() == 105
    assert any(x.startswith("WARNING") and "1,211 days before" in x for x in found.notes)
    assert read_catalogue(history, where=[f"date>={WEEKS[0]}"]).periods == WEEKS[:20]


def test_daily_midnights_of_a_zone_with_no_summer_time():
    stamps = pd.date_range("2026-06-01", periods=60, tz="Asia/Tokyo").tz_convert("UTC")
    history = pd.DataFrame({"item": "a", "date": stamps.strftime("%Y-%m-%dT%H:%MZ"), "sales": 5})
    assert any(x.startswith("WARNING") and "+09:00" in x for x in read_catalogue(history).notes)
    assert read_catalogue(history, time_zone="+09:00").periods[0] == "2026-06-01"
