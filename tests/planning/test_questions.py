"""A manager's questions, against the normal loss function and bookkeeping by hand."""

import dataclasses
import json
import re

import jax
import numpy as np
import pandas as pd
import pytest
from scipy import optimize, stats

import jaxinv as ji
from jaxinv._planning.questions.answers import Answers, Ledger
from jaxinv._planning.questions.replaying import _spanning
from jaxinv._runtime.errors import InputError

ITEMS, WEEKS, MEAN, STD, LEAD_TIME, PRICE, HOLDING, SHORTAGE = 60, 117, 100, 30, 2, 20, 0.5, 4
YEAR, COVER = 365.25 / 7, 1.5
DEMAND = np.random.default_rng(0).normal(MEAN, STD, (ITEMS, WEEKS)).clip(1).round()
HISTORY = pd.DataFrame(
    {
        "item": np.repeat([f"part {k}" for k in range(ITEMS)], WEEKS),
        "week": np.tile(pd.date_range("2024-01-01", periods=WEEKS, freq="7D"), ITEMS),
        "sales": DEMAND.ravel(),
    }
)
SUPPLIERS = [{"name": "mill", "lead_time": LEAD_TIME, "unit_cost": PRICE}]
TERMS = {"holding_cost": HOLDING, "shortage_cost": SHORTAGE, "suppliers": SUPPLIERS}


def planned(terms=TERMS, history=HISTORY, **options):
    return ji.plan(history, terms, key=jax.random.key(0), **{"method": "steady"} | options)


@pytest.fixture(scope="module")
def plan():
    return planned(baseline_cover=COVER)


def text_of(plan, tmp_path, /, orders=None, **changes):
    """Return the words of the page, with a bar between cells."""
    if changes:
        answers = dataclasses.replace(plan.backtest.answers, **changes)
        plan = dataclasses.replace(
            plan, backtest=dataclasses.replace(plan.backtest, answers=answers)
        )
    plan = dataclasses.replace(plan, backtest=dataclasses.replace(plan.backtest, traces=()))
    plan.report(tmp_path / "plan.html", orders=orders)
    page = (tmp_path / "plan.html").read_text(encoding="utf-8").replace("&#x27;", "'")
    return re.sub(r"(<[^>]*>)+", "|", re.sub(r"</?(bdi|strong)>", "", page))


def normal_stock(fill_rate):
    """Return the mean stock under the base-stock level that has this fill rate."""

    def owed(level, periods):
        z = (level - periods * MEAN) / (spread := STD * periods**0.5)
        return spread * (stats.norm.pdf(z) - z * stats.norm.sf(z))

    def excess(level):
        return 1 - (owed(level, LEAD_TIME + 1) - owed(level, LEAD_TIME)) / MEAN - fill_rate

    level = optimize.brentq(excess, 200, 600)
    return level - (LEAD_TIME + 1) * MEAN + owed(level, LEAD_TIME + 1)


def test_each_service_takes_the_stock_of_the_normal_loss_function(plan):
    found = json.loads(json.dumps(plan.to_dict()["questions"], allow_nan=False))
    assert found["costs_per"] == "year"
    assert [each["target"] for each in found["service_levels"]] == [0.9, 0.95, 0.98, 0.99]
    for each in found["service_levels"]:
        stock = ITEMS * normal_stock(each["target"])
        assert each["status"] == "replayed"
        # The levels lie 20% to 50% apart. Demand is a sample, and its mean is estimated.
        assert each["stock_value"] == pytest.approx(stock * PRICE, rel=0.07)
        assert each["running_cost"] == pytest.approx(stock * HOLDING * YEAR, rel=0.07)
    assert found["plan"]["cost"] == pytest.approx(plan.backtest.costs["steady"].mean() * YEAR)


def test_todays_cover_is_what_bookkeeping_gives(plan):
    stock, due, ends = np.zeros(ITEMS), [np.zeros(ITEMS)] * LEAD_TIME, []
    for week in range(13, WEEKS):
        level = np.round(DEMAND[:, week - 13 : week].mean(axis=1) * (LEAD_TIME + COVER))
        arriving, *due = *due, np.maximum(level - stock - sum(due), 0)
        stock = stock + arriving - DEMAND[:, week]
        ends.append(stock)
    ends, demand = np.array(ends[-39:]), DEMAND[:, -39:].T
    held, owed = (np.maximum(x, 0).sum(axis=1).mean() for x in (ends, -ends))
    found = plan.to_dict()["questions"]
    expected = {
        "fill_rate": 1 - np.minimum(np.maximum(-ends, 0), demand).sum() / demand.sum(),
        "stock_value": held * PRICE,
        "running_cost": held * HOLDING * YEAR,
        "shortage_cost": owed * SHORTAGE * YEAR,
        "implied_cost": 0,
    }
    assert plan.backtest.cover == COVER
    assert {k: found["baseline"][k] for k in expected} == pytest.approx(expected, rel=1e-3)
    saving = found["baseline"]["cost"] - found["plan"]["cost"]
    assert found["baseline"]["saving"]["cost"] == pytest.approx(saving)


def test_a_target_without_prices_or_dates_is_answered_as_such(tmp_path):
    suppliers = [SUPPLIERS[0] | {"unit_cost": 0}]
    terms = {"holding_cost": HOLDING, "service": {"fill_rate": 0.97}, "suppliers": suppliers}
    numbered = HISTORY.assign(week=np.tile(np.arange(WEEKS), ITEMS))
    plan = planned(terms, numbered, baseline_cover=1)
    found, text = plan.to_dict()["questions"], text_of(plan, tmp_path)
    assert (found["costs_per"], found["plan"]["stock_value"]) == ("period", None)
    assert found["baseline"]["implied_cost"] == found["baseline"]["shortage_cost"] > 0
    assert found["plan"]["running_cost"] == pytest.approx(
        found["plan"]["stock_units"] * HOLDING, 1e-5
    )
    for words in (
        "rests on an implied",
        "savings rest on an implied",
        "no real prices",
        "periods have no length",
    ):
        assert words in text
    assert "Stock value" not in text


def test_only_what_stock_cannot_cure_is_out_of_reach():
    def statuses(terms, history):
        return [
            x["status"] for x in planned(terms, history).to_dict()["questions"]["service_levels"]
        ]

    risen = HISTORY.assign(sales=(DEMAND * np.where(np.arange(WEEKS) < 80, 1, 2)).ravel())
    assert statuses(TERMS, risen) == ["replayed"] * 4
    limited = TERMS | {"suppliers": [SUPPLIERS[0] | {"capacity": 1.2 * MEAN}]}
    assert statuses(limited, risen) == ["out of reach"] * 4


def test_the_page_gives_the_figures_and_what_is_out_of_reach(plan, tmp_path):
    lean, own = Ledger(0.92, 100, 1000, 10, 80, 0), Ledger(0.96, 200, 2000, 20, 40, 0)
    replays, today = (
        (lean, own, Ledger(0.985, 300, 3000, 30, 15, 0)),
        Ledger(0.92, 0, 2500, 25, 80, 0),
    )
    changes = {"plan": own, "replays": replays, "baseline": today, "periods_per_year": 12.0}
    text = text_of(plan, tmp_path, **changes)
    assert "90%: passed anyway. The leanest levels tried met 92.0%." in text
    assert "99%: out of reach. The best levels tried met 98.5%." in text
    # Of the way from 8% missed to 4%, log(8 / 5) / log(2) = 0.678 leads to 5%.
    assert (
        "95% would leave 322 less in stock. Holding and ordering would cost 39 less a year" in text
    )
    assert "|95%|1,678|201|600|801|" in text
    assert "|Cost a year|Saves 540|Today: 1,260|Stock value|500 less|Today: 2,500|" in text
    assert "would hold 1,500 less in stock than today's rule" in text
    assert "implied" not in text


def test_a_replay_that_missed_nothing_still_bounds_a_level():
    low, high = Ledger(0.9, 10, 0, 1, 5, 0), Ledger(1.0, 30, 0, 3, 0, 0)
    assert 10 < Answers(low, (low, high), None, None, 0, 1).at(0.99)[1].stock_units < 30


def test_answers_are_saved_and_may_be_absent(plan, tmp_path):
    ji.save(tmp_path / "plan.jaxinv", plan)
    assert ji.load(tmp_path / "plan.jaxinv").to_dict()["questions"] == plan.to_dict()["questions"]
    older = dataclasses.replace(plan, backtest=dataclasses.replace(plan.backtest, answers=None))
    ji.save(tmp_path / "older.jaxinv", older)
    older = ji.load(tmp_path / "older.jaxinv")
    assert older.to_dict()["questions"] is None
    assert "other service" not in text_of(older, tmp_path)


@pytest.mark.parametrize(
    "options", [{"baseline_cover": x} for x in (-1, np.nan, "four", 1e9)] + [{"holdout": 0}]
)
def test_a_cover_that_cannot_be_compared_is_refused(options):
    with pytest.raises(InputError, match="baseline_cover"):
        planned(**{"baseline_cover": 2} | options)


def test_many_suppliers_are_the_largest_and_a_rest(plan, tmp_path):
    names, orders = {k: f"<b>{k}" for k in range(1, 501)}, pd.DataFrame()
    common = {"transfer": False, "lines": 1, "units": 2, "freight": 0}
    ahead = [
        common | {"period": 7 + t, "ahead": t, "supplier": name, "cash": k * (t + 1)}
        for t in range(2)
        for k, name in names.items()
    ]
    ahead += [ahead[0] | {"supplier": "hub", "transfer": True, "cash": None}]
    orders.attrs = {
        "suppliers": [common | {"supplier": name, "value": k} for k, name in names.items()],
        "look_ahead": [row | {"stock_units": 1, "stock_value": 3} for row in ahead],
    }
    text = text_of(plan, tmp_path, orders)
    assert "500 lines from 500 suppliers, for 125,250 with freight" in text
    assert (
        "|&lt;b&gt;486|1|2|486|485 other suppliers|485|970|117,855|Total|500|1,000|125,250|" in text
    )
    assert "|Period 8|250,500|1,000|998|996|994|992|245,520|Total|375,750|" in text
    assert "|495 others|At supplied sites|Period 7|1,503|3|3|3|3|3|1,485|3|" in text
    with pytest.raises(InputError, match="purchase_orders"):
        plan.report(tmp_path / "plan.html", orders=pd.DataFrame())


def test_replays_stop_once_they_span_the_levels_and_fill_a_wide_gap():
    def replayed(multiple):
        return Ledger(1 - 0.06 / multiple**1.5, multiple, 0, 0, 0, 0)

    multiples = [each.stock_units for each in _spanning(replayed(1), replayed)]
    assert multiples == [0.25, 0.5, 1, 2, 4]
