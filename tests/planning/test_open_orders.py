"""Ordering from an ERP's tables. The rule is base stock 39 with a lead time of 2."""

import datetime
import io
import json
import shlex
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from typer.testing import CliRunner

import jaxinv as ji
from jaxinv._cli.app import app
from jaxinv._cli.example_sales import history_csv
from jaxinv._planning.columns import rule_cells, version_of

FIXTURES = Path(__file__).parents[1] / "fixtures"
STOCK = pd.DataFrame({"item": ["bolt"], "inventory": [5]})


def plan(last="2024-04-08", length="week", item="bolt", step=1, **terms):
    supplier = ji.Supplier("main", lead_time=2, **terms)
    problem = ji.Problem(
        demand=ji.demand.poisson(11), suppliers=[supplier], holding_cost=1, shortage_cost=19
    )
    cells = rule_cells(problem, ji.policies.BaseStock(39, supplier=0))
    calendar = {"last_period": last, "period_length": length, "step": step}
    start = {"item": item, "status": "planned", "format_version": version_of([cells])}
    return pd.DataFrame([start | cells | calendar])


def table(text):
    return pd.read_csv(io.StringIO(text.replace("|", "\n")), dtype=str, keep_default_na=False)


def ordered(lines, planned=None, stock=STOCK, **options):
    planned = plan() if planned is None else planned
    return ji.order(planned, stock, open_orders=table(lines), **options)


def run(*arguments):
    return CliRunner().invoke(app, list(map(str, arguments)), catch_exceptions=False)


@pytest.mark.parametrize(
    ("last", "length", "today", "within", "beyond", "arrival"),
    [
        ("2024-04-08", "week", None, "2024-05-05", "2024-05-06", "2024-04-29"),
        ("2024-04-07", "week", None, "2024-05-04", "2024-05-05", "2024-04-28"),
        ("2024-04-08", "week", "2024-04-24", "12.05.2024", "13.05.2024", "2024-05-08"),
        ("2020-W52", "week", None, "2021-W02", "2021-W03", "2021-01-11"),
        ("2020-W52", "week", None, "Week 2", "Week 3", "2021-01-11"),
        ("2024-11", "month", None, "2025-02-28", "2025-03-01", "2025-02"),
        ("2024-Q3", "quarter", None, "Jun 2025", "Jul 2025", "2025-Q2"),
        ("2024-02-27", "day", None, "2024-03-01 16:30", "2024-03-02", "2024-03-01"),
        ("2024-02-27", "day", datetime.date(2068, 3, 1), "3-Mar-68", "4-Mar-68", "2068-03-03"),
        ("20", "period", None, "23", "24", "23"),
        ("20", "period", 30, "32", "33", "32"),
    ],
)
def test_a_line_counts_if_it_is_due_by_the_lead_time(last, length, today, within, beyond, arrival):
    lines = f"item,quantity,due|bolt,10,{within}|bolt,200,{beyond}"
    found = ordered(lines, plan(last, length), today=today).iloc[0]
    assert found[["main.order", "main.due_in", "main.arrival"]].tolist() == [24, 2, arrival]
    assert "not counted yet: 200 in row 2" in found["note"]


@pytest.mark.parametrize(
    ("lines", "note"),
    [
        ("SKU,Qty,ETA|BOLT,10,2024-04-01", "Overdue, so counted as due now: 10 in row 1"),
        ("Item No.,Quantity,Outstanding Quantity,Due Date|bolt,30,10,2024-04-22", ""),
        ("Material,Order Qty,Qty Received,Deliv. Date|bolt,30,20,2024-04-22|bolt,5,6,", ""),
        (
            "item,qty,Order Date,Due Date,Confirmed Date|bolt,10,2024-01-01,2025-01-01,2024-04-22",
            "",
        ),
        ("item,qty,Due Date,Confirmed Date|bolt,10,2024-04-22,", ""),
        ("item,qty,due,Status|bolt,10,2024-04-22,Open|bolt,7,2024-04-22,Cancelled", ""),
        ("item,qty,due in|bolt,10,2", ""),
        ("Item,Material,Still to be delivered (qty),Delivery Date|20,bolt,10,20240422", ""),
        ("item,qty,due|bolt,4,|bolt,6,9999-12-31", "no due date"),
        ("item,qty,due|bolt,5,2024-04-22|bolt,5,2024-04-22", "same as an earlier line"),
        ("PO,Line,item,qty,due|7,1,bolt,10,2024-04-22|7,1,bolt,10,2024-04-22", ""),
        ("item,qty,due,Vendor|bolt,10,2024-04-22,Acme|Total,10,,", ""),
    ],
)
def test_ten_units_are_open_however_an_erp_says_so(lines, note):
    (found,) = ordered(lines).to_dict("records")
    assert (found["position"], found["main.order"]) == (15, 24)
    assert note in found["note"] if note else not found["note"]


def test_no_line_is_dropped_silently():
    lines = "item,qty,due in,status|7,10,1,|nut,8,1,|007,3,1,closed"
    found = ordered(lines, plan(item="007"), STOCK.assign(item="007"))
    assert found["status"].tolist() == ["ok", "not in plan"]
    assert found["main.order"][0] == 24
    assert "leading zeros: 10 in row 1" in found["note"][0]
    assert "8 in row 2" in found["note"][1]
    assert "'status': 3 in row 3" in str(found.attrs["notes"])
    for quantity in ("", "-4"):
        assert ordered(f"item,qty,due in|bolt,{quantity},1")["status"][0] == "bad stock"
    assert ordered("item,qty,due")[["main.order", "note"]].to_numpy().tolist() == [[34, ""]]


@pytest.mark.parametrize(("due", "order", "note"), [(10, 24, "count once"), (3, 21, "were added")])
def test_due_columns_beside_the_lines(due, order, note):
    found = ordered("item,qty,due|bolt,10,2024-04-22", stock=STOCK.assign(due_1=due, colour="red"))
    assert found["main.order"][0] == order
    assert note in found["note"][0]


def test_a_suppliers_lines_count_at_its_mean_yield():
    planned = plan().assign(**{"main.mean_yield": 0.5})
    lines = "item,qty,due in,supplier|bolt,10,1,MAIN|bolt,4,1,other"
    assert ordered(lines, planned)["position"][0] == 5 + 5 + 4


@pytest.mark.parametrize(
    ("lines", "options", "message"),
    [
        ("item,qty,Order Date|bolt,1,2024-04-01", {}, "--open-column due=NAME"),
        ("item,qty,due|bolt,1,05/06/2024", {}, "--dates"),
        ("item,qty,due|bolt,1,2", {}, "call the column 'due in'"),
        ("item,qty,due|bolt,1,2024-04-22|bolt,1,soon", {}, "row 2, column 'due'"),
        ("item,qty,due|bolt,1,2024-04-22|,1,2024-04-22", {}, "the item is blank"),
        ("item,qty,due", {"today": 3}, "Give a date"),
        ("item,qty,due", {"period_length": "day"}, "periods are weeks"),
        ("item,qty,due", {"negate": True}, "describes a history"),
    ],
)
def test_lines_that_could_be_misread_are_refused(lines, options, message):
    with pytest.raises(ji.InputError, match=message):
        ordered(lines, **options)


@pytest.mark.parametrize(("version", "item"), [(1, "a"), (2, "packs")])
def test_an_old_table_asks_for_today_and_the_period_length(version, item):
    lines = f"SKU,qty,due|{item},2,2024-04-30|{item},9,2024-05-08"
    given = lines, FIXTURES / f"v{version}-plan.csv", pd.DataFrame({"SKU": [item], "stock": [1]})
    with pytest.raises(ji.InputError, match=r"--today.*--period-length"):
        ordered(*given)
    with pytest.raises(ji.InputError, match="--period-length"):
        ordered(*given, today="2024-04-15")
    found = ordered(*given, today="2024-04-15", period_length="week")
    assert found["position"][0] == 3
    assert "lacks some prices" in str(found.attrs["notes"])


def test_an_old_saved_plan_knows_its_calendar_and_prices():
    saved = ji.load(FIXTURES / "v1-trained-plan.jaxinv")  # It ends in the week of 2024-11-25.
    lines, stock = "item,qty,due|valve,1,2024-12-29|valve,9,2024-12-30", STOCK.assign(item="valve")
    found = ordered(lines, saved, stock.assign(inventory=0)).set_index("item").loc["valve"]
    assert (found["position"], found["sea.arrival"]) == (1, "2024-12-23")
    price = float(saved._basis.terms.suppliers[1].unit_cost)
    assert found["sea.cost"] == pytest.approx(40 + price * found["sea.order"])


@pytest.mark.parametrize(
    ("terms", "inventory", "order", "cost"),
    [
        ({"fixed_cost": 7}, 5.4, 34, 75),
        ({"fixed_cost": 7}, 38.7, 0, 0),
        ({"step": 0.1}, 5.4, 33.6, 67.2),
        ({"step": 12}, 5.6, 33, 66),
        ({"capacity": 20.6}, 5, 20, 40),
        ({"pack_size": 2.5}, 6, 32.5, 65),
        ({"price_breaks": [{"quantity": 30, "unit_cost": 1.5}]}, 5, 34, 51),
        ({"container": {"size": 17, "cost": 100}}, 5, 34, 268),
        ({"container": {"size": 33.6, "cost": 100}}, 5.4, 33, 166),
    ],
)
def test_an_order_can_be_placed_and_has_its_cost(terms, inventory, order, cost):
    found = ji.order(plan(unit_cost=2, **terms), STOCK.assign(inventory=inventory)).iloc[0]
    assert found[["main.order", "main.cost"]].tolist() == [order, cost]
    assert np.isnan(found["main.due_in"]) == (found["main.arrival"] == "") == (order == 0)


def test_a_history_sets_today_and_takes_options_that_the_plans_did_not_need():
    history = pd.read_csv(io.StringIO(history_csv())).query("item == 'hose'")  # To 2024-12-23.
    saved, stock = ji.load(FIXTURES / "v1-trained-plan.jaxinv"), STOCK.assign(item="hose")
    plain = ji.order(saved, stock, history=history)
    assert "week from 2024-12-30" in str(plain.attrs["notes"])
    issues = pd.concat([history, history.tail(1).assign(week=None)]).eval("sales = -sales")
    found = ji.order(saved, stock, history=issues, negate=True, undated="skip")
    pd.testing.assert_frame_equal(found, plain)


@pytest.mark.parametrize(
    ("last", "length", "method", "fresh", "stale", "lacking"),
    [
        ("2024-04-08", "week", "following", "2024-04-28", "2024-04-29", "2 weeks"),
        ("2024-04-08", "week", "steady", "2024-07-14", "2024-07-15", "13 weeks"),
        ("2024-04-05", "day", "following", "2024-04-08", "2024-04-15", "9 days"),
        ("2024-11", "month", "following", "2024-12-31", "2025-01-02", "1 month"),
        ("20", "period", "following", 22, 30, "9 periods"),
    ],
)
def test_a_plan_used_long_after_its_history_says_so(last, length, method, fresh, stale, lacking):
    planned = plan(last, length).assign(method=method)
    early, late = (ji.order(planned, STOCK, today=day).attrs["notes"] for day in (fresh, stale))
    assert "WARNING" not in str(early)
    assert late[-1].startswith(f"WARNING: the plan's history ends with {last}")
    assert f"lacks the {lacking} before" in late[-1]


def test_a_distant_open_order_does_not_stop_todays():
    found = ji.order(plan("20", "period"), STOCK.assign(due_20=200, remark="rusty")).iloc[0]
    assert found["main.order"] == 34
    assert "200 in due_20" in found["note"]


def test_the_refusal_of_a_stock_table_gives_the_command_that_reads_it(tmp_path):
    plan().to_csv(planned := tmp_path / "plan.csv", index=False)
    stock = tmp_path / "stock.csv"
    stock.write_text("item,Free Stock,In Transit 1,In Transit 2,Bin\nbolt,5,10,8,A1\n")
    refusal = run("order", planned, "--stock", stock, "--json").stderr
    command = shlex.split(refusal.partition("try: jaxinv ")[2])
    named = "--inventory-column", "Free Stock", "--due-column", "In Transit 1"
    assert command[4:] == [*named, "--due-column", "In Transit 2", "--json"]
    assert json.loads(run(*command).stdout)["items"][0]["main.order"] == 16
    assert "unknown column 'In Transit 2'" in run(*command[:-3]).stderr


def test_the_command_reads_lines_under_any_headings(tmp_path):
    plan(unit_cost=2).to_csv(planned := tmp_path / "plan.csv", index=False)
    STOCK.to_csv(stock := tmp_path / "stock.csv", index=False)
    (lines := tmp_path / "lines.csv").write_text("item;Stk;Wann\nbolt;10;01.05.2024\n")
    arguments = "order", planned, "--stock", stock, "--open-orders", lines, "--dates", "dmy"
    arguments += "--open-column", "quantity=Stk", "--open-column", "due=Wann"
    printed = [line.split() for line in run(*arguments).stdout.splitlines()]
    assert ["main", "1", "24", "48.00", "2024-04-29"] in printed
    assert "also the open-orders file" in run(*arguments, "--out", lines).stderr
