"""A plan remembers its history, so later orders need only the recent one, or only today's date."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxinv as ji
from jaxinv._planning.ordering.updating import read_for

KEY, ITEMS, KNOWN = jax.random.key(0), 8, 156
TERMS = {"holding_cost": 1, "shortage_cost": 19, "suppliers": [{"name": "sea", "lead_time": 2}]}
NAMES = [f"i{k}" for k in range(ITEMS)]
STOCK = pd.DataFrame({"item": NAMES, "inventory": 0, "due_0": 0})
WEEKS = pd.date_range("2021-01-03", periods=260, freq="7D").strftime("%Y-%m-%d").tolist()
# Each item has a season of its own: six weeks in which it sells five times as much.
MEANS = 20 + 80 * ((np.arange(len(WEEKS)) - 6 * np.arange(ITEMS)[:, None]) % 52 < 6)
SALES = np.random.default_rng(0).poisson(MEANS).astype(float)


def rows(values, labels=WEEKS, start=0, stop=None, name="sales"):
    """An export that has no row for a zero."""
    wide = pd.DataFrame(values, pd.Index(NAMES, name="item"), labels[: values.shape[1]])
    long = wide.iloc[:, start:stop].reset_index().melt("item", var_name="period", value_name=name)
    return long[long[name] > 0]


def ordered(plan, **options):
    return ji.order(plan, STOCK, **options).set_index("item").loc[NAMES, "sea.order"].to_numpy()


def warnings_of(plan, **options):
    return [x for x in ji.order(plan, STOCK, **options).attrs["notes"] if x.startswith("WARNING")]


def without_memory(plan):
    return dataclasses.replace(plan, _basis=dataclasses.replace(plan._basis, history=None))


@pytest.fixture(scope="module")
def seasonal(tmp_path_factory):
    path = tmp_path_factory.mktemp("plans") / "plan.jaxinv"
    ji.save(path, ji.plan(rows(SALES, stop=KNOWN), TERMS, key=KEY, method="following", holdout=0))
    return ji.load(path)


@pytest.mark.parametrize(("start", "stop"), [(-26, 0), (-22, 4), (0, 4), (0, 1)])
def test_a_recent_history_gives_the_orders_of_the_whole(seasonal, start, stop):
    whole = ordered(without_memory(seasonal), history=rows(SALES, stop=KNOWN + stop))
    recent = rows(SALES, start=KNOWN + start, stop=KNOWN + stop)
    np.testing.assert_array_equal(ordered(seasonal, history=recent), whole)
    assert not warnings_of(seasonal, history=recent)
    notes = ji.order(seasonal, STOCK, history=recent).attrs["notes"]
    assert any(f"the week from {WEEKS[KNOWN + stop]}" in note for note in notes)


def test_a_plan_with_no_memory_warns_of_a_short_history(seasonal):
    old = without_memory(seasonal)
    (warning,) = warnings_of(old, history=rows(SALES, start=KNOWN - 26, stop=KNOWN))
    assert "only 26 periods" in warning
    assert "own seasons are lost" in warning
    assert not warnings_of(old, history=rows(SALES, stop=KNOWN))


@pytest.mark.parametrize("gap", [7, 13, 77])
def test_today_moves_the_levels_to_its_season(seasonal, gap):
    now = KNOWN + gap
    moved = ordered(seasonal, history=rows(SALES, stop=KNOWN), today=WEEKS[now])
    covered = MEANS[:, now : now + 3].sum(axis=1)
    assert np.all((covered < moved) & (moved < 1.7 * covered))
    np.testing.assert_array_equal(ordered(seasonal, today=WEEKS[now]), moved)
    assert "for today's season" in warnings_of(seasonal, today=WEEKS[now])[0]


def test_the_table_stands_if_there_is_nothing_to_move(seasonal):
    edited = dataclasses.replace(seasonal, table=seasonal.table.assign(level=7.0))
    assert set(ordered(edited, today=WEEKS[KNOWN])) == {7}
    assert set(ordered(without_memory(edited), today=WEEKS[KNOWN + 7])) == {7}
    with pytest.raises(ji.InputError, match=r"--today.*past the limit of 1,200"):
        ordered(seasonal, today="2124-01-01")


def test_an_item_taken_out_of_the_table_stays_out(seasonal):
    edited = dataclasses.replace(seasonal, table=seasonal.table[1:])
    orders = ji.order(edited, STOCK, today=WEEKS[KNOWN + 7]).set_index("item")
    assert orders.loc["i0", "status"] == "not in plan"


def test_a_shop_that_is_closed_on_sundays_gets_mondays_levels():
    days = pd.date_range(end="2026-12-19", periods=KNOWN)
    sales = np.random.default_rng(1).poisson(np.full((ITEMS, KNOWN), 50)) * (days.day_of_week < 6)
    history = rows(sales, days.strftime("%Y-%m-%d"))
    plan = ji.plan(history, TERMS, key=KEY, method="following", holdout=0)
    # Sunday's order covers two days of sales, and Monday's three.
    assert 100 < ordered(plan, history=history, today="2026-12-20").mean() < 135
    assert 150 < ordered(plan, history=history, today="2026-12-21").mean() < 190
    # Nor is the Sunday between the plan and a file of Monday's sales a gap.
    demand, _, notes = joined(plan, rows(sales[:, -1:], ["2026-12-21"]))
    assert (demand[KNOWN] == 0).all()
    assert "between" not in str(notes)


def joined(plan, history, **beside):
    """The joined history with its items in order, and the notes."""
    found, notes = read_for(plan, history, beside.get("in_stock"), beside.get("forecast"))
    return pd.DataFrame(found.demand, [name for (name,) in found.items]).sort_index(), found, notes


def steady(history, **options):
    return ji.plan(history, TERMS, key=KEY, method="steady", holdout=0, **options)


def test_the_new_file_corrects_the_plans_history(seasonal):
    sales = SALES[:, : KNOWN + 2].copy()
    sales[0, -5], sales[1, -4] = 3, 0
    recent = rows(sales, start=KNOWN - 8)
    np.testing.assert_array_equal(joined(seasonal, recent)[0], sales)
    # A stray old row does not turn the weeks between into zeros.
    stray = pd.concat([recent, rows(sales, start=KNOWN - 15, stop=KNOWN - 14)[:1]])
    np.testing.assert_array_equal(joined(seasonal, stray)[0], sales)
    with pytest.raises(ji.InputError, match="Correct its year"):
        joined(seasonal, pd.concat([recent, rows(sales, start=9, stop=10)[:1]]))


def test_a_gap_is_unknown(seasonal):
    demand, _, notes = joined(seasonal, rows(SALES, start=KNOWN + 3, stop=KNOWN + 5))
    expected = SALES[:, : KNOWN + 5].copy()
    expected[:, KNOWN : KNOWN + 3] = np.nan
    np.testing.assert_array_equal(demand, expected)
    assert any(note.startswith("WARNING: 3 periods between") for note in notes)


def test_items_with_no_recent_row():
    sales, stocked = SALES[:, :44].copy(), np.ones((ITEMS, 44))
    sales[0] = np.arange(44) % 9 == 0  # It seldom sells.
    sales[1, 40:], stocked[1, 40:] = 0, 0  # It is out of stock.
    sales[2, 40:42] = 0  # Its first recent row comes late.
    sales[3, 40:] = 0  # It sold in every week, so the file is not about it.
    sales[4, 5], stocked[4, 5] = 1, 0
    flags = (
        rows(stocked + 1, name="in stock").eval("flag = `in stock` - 1").drop(columns="in stock")
    )
    plan = steady(rows(sales, stop=40), in_stock=flags)
    later = flags[flags["period"] >= WEEKS[40]]
    demand = joined(plan, rows(sales, start=40), in_stock=later)[0]
    np.testing.assert_array_equal(demand, np.delete(np.where(stocked, sales, np.nan), 3, axis=0))
    assert np.isnan(joined(plan, rows(sales))[0].loc["i4", 5])


def test_a_first_period_that_is_cut_short_comes_from_the_plan():
    days = pd.date_range("2024-01-01", periods=7 * 12).strftime("%Y-%m-%d")
    sales = np.zeros((ITEMS, len(days)))
    sales[:, 3::7], sales[:, 7 * 8] = 5, 4  # Monday's sales are too rare to be missed.
    plan = steady(rows(sales, days, stop=70), period_length="week")
    demand = joined(plan, rows(sales, days, start=7 * 8 + 1))[0]
    np.testing.assert_array_equal(demand, sales.reshape(ITEMS, -1, 7).sum(axis=2))


def test_numbered_periods():
    numbers, sales = list(range(1, 45)), SALES[:, :44]
    plan = steady(rows(sales, numbers, stop=40))
    for recent in (
        rows(sales, numbers, start=40),
        rows(sales, numbers, start=30),
        rows(sales[:, 30:], numbers),  # It starts again at 1, but its sales show where it belongs.
    ):
        np.testing.assert_array_equal(joined(plan, recent)[0], sales)
    demand, _, notes = joined(plan, rows(sales[:, 40:], numbers))
    np.testing.assert_array_equal(demand, sales[:, 40:])
    assert any(x.startswith("WARNING") and "do not carry on from the plan's" in x for x in notes)


def test_numbered_weeks_carry_on_into_the_next_year():
    weeks, sales = [*range(13, 53), 1, 2, 3, 4], SALES[:, :44]
    plan = steady(rows(sales, weeks, stop=40))
    for start in (35, 40):
        np.testing.assert_array_equal(joined(plan, rows(sales, weeks, start))[0], sales)


def test_past_forecasts_are_remembered_and_future_ones_replaced():
    def forecast(value, start, stop):
        return rows(np.full((ITEMS, stop), value), start=start, name="forecast")

    plan, recent = (
        steady(rows(SALES, stop=40), forecast=forecast(1, 0, 50)),
        rows(SALES, WEEKS, 40, 42),
    )
    assert joined(plan, recent)[1].forecast[0].tolist() == [1] * 50
    found = joined(plan, recent, forecast=forecast(2, 42, 45))[1]
    assert found.forecast[0].tolist() == [1] * 42 + [2] * 3
