"""Events, and new or replaced items. Demand is constant, so every order has a closed form."""

import dataclasses

import jax
import numpy as np
import pandas as pd
import pytest

import jaxinv as ji
from jaxinv import InputError, SuspectDataWarning

WEEKS = 30
TODAY = WEEKS + 1
SALES = {"bolt": 100, "nut": 50, "pin": 20}
HISTORY = pd.DataFrame(
    [(item, week, units) for item, units in SALES.items() for week in range(1, TODAY)],
    columns=["item", "week", "sales"],
)
AIR_SEA = [
    {"name": "air", "lead_time": 1, "unit_cost": 3},
    {"name": "sea", "lead_time": 4, "unit_cost": 1},
]
TERMS = {"holding_cost": 1, "shortage_cost": 19, "suppliers": AIR_SEA}


def planned(history=HISTORY, terms=TERMS, **options):
    options = {"method": "steady", "holdout": 0} | options
    return ji.plan(history, terms, key=jax.random.key(0), **options)


def with_rule(plan, **cells):
    """Return `plan` with these cells in every row of its table."""
    return dataclasses.replace(plan, table=plan.table.assign(**cells))


@pytest.fixture(scope="module")
def plan():
    """Air and sea for each item, with sea capped at the item's demand."""
    mean = np.array([*SALES.values()], float)
    groups = pd.DataFrame({"item": [*SALES], "group": ["steel", "steel", "brass"]})
    levels = {"fast_level": 2 * mean, "slow_level": 5 * mean, "cap": mean}
    sides = {"fast_supplier": "air", "slow_supplier": "sea"}
    return with_rule(planned(group=groups), policy="CappedDualIndex", **sides, **levels)


def stock(**bolt):
    """A week's demand is due in each of the next four."""
    due = {f"due_{k}": [*SALES.values()] for k in range(4)}
    table = pd.DataFrame({"item": [*SALES], "inventory": 0} | due)
    table.loc[0, [*bolt]] = [*bolt.values()]
    return table


def event(first, item="bolt", **more):
    return pd.DataFrame([{"item": item, "first": TODAY + first} | (more or {"extra": 900})])


def bought(orders, row=0):
    return orders.loc[row, ["air.order", "sea.order"]].tolist()


def weeks_of(plan, events, extra, weeks=7, lost=False):
    """Return bolt's orders and its closing stock, week by week, with its own bookkeeping."""
    inventory, due, orders, closing = 0, [100] * 4 + [0], [], []
    for week in range(weeks):
        held = stock(inventory=inventory, **{f"due_{k}": due[k] for k in range(4)})
        air, sea = bought(ji.order(plan, held, today=TODAY + week, events=events))
        due[1], due[4] = due[1] + air, due[4] + sea
        inventory += due[0] - 100 - extra.get(week, 0)
        inventory, due = max(inventory, 0) if lost else inventory, [*due[1:], 0]
        orders.append((air, sea))
        closing.append(inventory)
    return np.array(orders).T.tolist(), closing


@pytest.mark.parametrize(
    ("week", "supplier", "ordered"), [(6, 1, 2), (4, 1, 0), (3, 0, 2), (2, 0, 1), (1, 0, 0)]
)
def test_extra_units_are_bought_once_from_the_cheaper_supplier_in_time(
    plan, week, supplier, ordered
):
    expected = [[0] * 7, [100] * 7]
    expected[supplier][ordered] += 900
    assert weeks_of(plan, event(week), {week: 900}) == (expected, [0] * 7)


def test_an_event_of_several_weeks_is_split_between_the_suppliers(plan):
    events = event(3, last=TODAY + 5, extra=900)
    (air, sea), closing = weeks_of(plan, events, dict.fromkeys([3, 4, 5], 300))
    assert (air, sea, closing) == ([0, 0, 300, 0, 0, 0, 0], [400, 400] + [100] * 5, [0] * 7)


def test_a_supplier_that_the_rule_leaves_out_is_used_if_only_it_is_in_time(plan):
    by_sea = with_rule(plan, policy="BaseStock", supplier="sea", level=[500, 250, 100])
    assert weeks_of(by_sea, event(2), {2: 900}, 5) == ([[0, 900, 0, 0, 0], [100] * 5], [0] * 5)


def test_an_event_gets_past_a_reorder_point(plan):
    batches = with_rule(plan, policy="SS", supplier="sea", reorder_point=300, order_up_to=1000)
    assert bought(ji.order(batches, stock())) == [0, 0]
    assert bought(ji.order(batches, stock(), events=event(4))) == [0, 900]


def test_spare_stock_covers_an_event_first(plan):
    orders = ji.order(plan, stock(inventory=400), events=event(4))
    assert bought(orders) == [0, 600]
    # Sea orders often take the air's position a little over its level. That is not spare.
    early = stock(due_1=190, due_2=10)
    assert bought(ji.order(plan, early, events=event(1))) == [900, 100]


def test_the_orders_say_when_the_units_are_bought(plan):
    row = ji.order(plan, stock(), events=event(6)).iloc[0]
    assert row[["event_units", "event_order", "event_order_on"]].tolist() == [900, 0, "33"]
    assert "900 from sea in period 33" in row["note"]
    lines = ji.purchase_orders(plan, stock(), events=event(4))
    assert lines["reason"][0].endswith("= 100; 900 more for events")


def test_what_is_too_late_is_bought_only_if_customers_wait(plan):
    row = ji.order(plan, stock(), events=event(0)).iloc[0]
    assert row[["event_late", "event_order_on"]].tolist() == [900, "30"]
    assert "too late for about 900" in row["note"]
    assert weeks_of(plan, event(0), {0: 900}, 3) == ([[900, 0, 0], [100] * 3], [-900, 0, 0])
    losing = with_rule(plan, unmet_demand="lost")
    assert weeks_of(losing, event(0), {0: 900}, 3, lost=True)[0] == [[0] * 3, [100] * 3]


def test_a_group_shares_extra_units_by_sales_and_a_factor_holds_for_each(plan):
    def by_sea(**size):
        events = pd.DataFrame([{"Group": "Steel", "From": TODAY + 4} | size])
        return ji.order(plan, stock(), events=events)["sea.order"].tolist()

    assert by_sea(extra=900) == [700, 350, 20]
    assert by_sea(factor=3) == [300, 150, 20]
    assert by_sea(factor=0.5) == [50, 25, 20]


def test_the_look_ahead_and_the_budget_count_events(plan):
    lines = ji.purchase_orders(plan, stock(), events=event(6), look_ahead=9)
    ahead = pd.DataFrame(lines.attrs["look_ahead"]).groupby("ahead")
    assert ahead["units"].sum().tolist() == [170, 170, 1070] + [170] * 6
    assert not ahead["stock_units"].sum().any()
    cut = ji.purchase_orders(plan, stock(), events=event(4), budget=700)
    assert 690 <= cut["value"].sum() <= 700


def test_a_saved_plan_keeps_events_and_takes_past_ones_out(tmp_path):
    history = HISTORY.copy()
    history.loc[[10, 40], "sales"] = 9100, 150
    events = pd.DataFrame(
        {"item": ["bolt", "nut", "bolt"], "first": [11, 11, TODAY + 4]}
        | {"extra": [9000, None, 900], "factor": [None, 3, None]}
    )
    plan = planned(history, events=events)
    assert plan.table[["mean", "std"]].to_numpy().tolist() == [[100, 0], [50, 0], [20, 0]]
    ji.save(path := tmp_path / "plan.jaxinv", plan)
    assert bought(ji.order(path, stock(), history=history)) == [0, 1000]
    with pytest.warns(SuspectDataWarning, match="table holds neither events.*1 item.*'bolt'"):
        assert bought(ji.order(plan.table, stock())) == [0, 100]
    moved = ji.order(path, stock(), events=event(5))
    assert bought(moved) == [0, 100]
    assert any("no longer has 1 event" in note for note in moved.attrs["notes"])


def test_an_event_that_has_happened_is_not_withdrawn_by_a_table_of_the_next():
    plan = planned(
        terms=TERMS | {"suppliers": AIR_SEA[:1]}, method="smoothing", events=event(0, factor=3)
    )
    since = pd.DataFrame({"item": [*SALES], "week": TODAY, "sales": [300, 50, 20]})
    held = pd.DataFrame({"item": [*SALES], "inventory": 0})
    orders = ji.order(plan, held, history=since, events=event(9))
    assert orders["mean"].tolist() == pytest.approx([*SALES.values()])


def test_what_is_on_order_for_an_event_is_not_taken_for_a_typo(plan):
    orders = ji.order(plan, stock(due_3=90_100), events=event(3, extra=90_000))
    assert (orders["status"][0], bought(orders)) == ("ok", [0, 100])


def test_an_event_that_matches_nothing_is_named_and_a_launch_is_bought(plan):
    with pytest.warns(SuspectDataWarning, match="1 event matched no item.*'blot'"):
        orders = ji.order(plan, stock(), events=event(4, "blot"))
    assert orders["sea.order"].sum() == 170
    held = pd.concat([stock(), pd.DataFrame({"item": ["cog"], "inventory": 0})])
    assert bought(ji.order(plan, held, events=event(4, "cog")), 3) == [0, 900]


@pytest.mark.parametrize(
    ("cells", "message"),
    [
        ({"last": 3, "extra": 1}, "row 1, column 'last': the event ends before"),
        ({"factor": 2, "extra": 1}, "has a factor too"),
        ({"factor": "30%"}, "Write 1.3"),
        ({"factor": -1}, "a factor is from 0 to 100"),
        ({"extra": "many"}, "not a number"),
        ({"uplift": 2}, "needs the columns first, last, and factor or extra"),
    ],
)
def test_a_faulty_event_is_refused(plan, cells, message):
    with pytest.raises(InputError, match=message):
        ji.order(plan, stock(), events=event(1, **cells))


def test_a_forecast_that_is_not_trusted_is_not_dropped_silently(plan):
    forecast = pd.DataFrame({"item": ["bolt", "cog"], "week": TODAY + 1, "forecast": [1000, 40]})
    held = pd.concat([stock(), pd.DataFrame({"item": ["cog"], "inventory": 0})])
    with pytest.warns(SuspectDataWarning, match="not learnt to trust.*'bolt'.*events.*scenarios"):
        orders = ji.order(plan, held, history=HISTORY, forecast=forecast)
    # Of a new item, the forecast is all that is known.
    assert (orders["item"][3], orders["mean"][3]) == ("cog", pytest.approx(40))


def test_a_coming_price_moves_the_order_or_else_is_named():
    weeks = np.arange(1, TODAY + 2)
    prices = pd.DataFrame({"item": "bolt", "week": weeks, "price": np.where(weeks % 5 == 3, 8, 10)})
    history = HISTORY[:WEEKS].assign(sales=np.where(prices["price"][:WEEKS] == 8, 200, 100))
    terms = TERMS | {"suppliers": AIR_SEA[:1]}
    plan = planned(history, terms, method="smoothing", drivers=prices)

    def ordered(price):
        later = prices.assign(price=[*prices["price"][:-1], price])
        held = pd.DataFrame({"item": ["bolt"], "inventory": 0, "due_0": 100})
        return ji.order(plan, held, drivers=later)["air.order"][0]

    assert ordered(8) - ordered(10) == pytest.approx(100, rel=0.15)
    with pytest.warns(SuspectDataWarning, match="'price' is far from anything.*'bolt'.*events"):
        assert ordered(0.08) == ordered(0)


def test_a_new_item_starts_like_another_and_then_follows_its_own_sales(plan):
    like = pd.DataFrame({"item": ["Cog"], "like": ["BOLT"]})

    def mean(weeks):
        own = pd.DataFrame({"item": "Cog", "week": range(TODAY - weeks, TODAY), "sales": 10})
        history = pd.concat([HISTORY, own]) if weeks else None
        held = pd.concat([stock(), own[:1].assign(inventory=0)[["item", "inventory"]]])
        row = ji.order(plan, held, overrides=like, history=history).iloc[3]
        assert (row["item"], row["status"]) == ("Cog", "ok")
        return row["mean"]

    none, few, many = map(mean, (0, 4, 26))
    assert (none, many) == pytest.approx((100, 10))
    assert 20 < few < 90


def test_a_replaced_item_is_not_bought_and_its_stock_is_used_first(plan):
    replaces = pd.DataFrame({"item": ["cog"], "replaces": ["bolt"]})

    def orders(units):
        held = stock(inventory=units, due_0=0, due_1=0, due_2=0, due_3=0)
        found = ji.order(plan, held, overrides=replaces)
        assert bought(found) == [0, 0]
        return sum(bought(found, 3))

    assert orders(-30) - orders(0) == 30
    assert orders(0) - orders(70) == 70
    assert orders(2000) == 0


def test_active_says_what_is_never_bought_and_what_is_never_discontinued():
    history = HISTORY.assign(
        sales=HISTORY["sales"] * ((HISTORY["item"] != "nut") | (HISTORY["week"] < 18))
    )
    plan = planned(
        history, overrides=pd.DataFrame({"item": ["bolt", "nut"], "active": ["no", "yes"]})
    )
    assert plan.table["status"].tolist() == ["discontinued", "planned", "planned"]
    orders = ji.order(plan, stock(inventory=-500).assign(due_0=0, due_1=0, due_2=0, due_3=0))
    assert bought(orders) == [0, 0]
    assert sum(bought(orders, 1)) > 100


@pytest.mark.parametrize("sales_since", [False, True])
def test_active_restores_a_faded_item_without_a_new_plan(sales_since):
    silent = (HISTORY["item"] == "nut") & (HISTORY["week"] >= 18)
    history = HISTORY.assign(sales=HISTORY["sales"] * ~silent)
    plan, held = planned(history), stock().assign(due_0=0, due_1=0, due_2=0, due_3=0)
    given = {"history": history} if sales_since else {}
    active = pd.DataFrame({"item": ["bolt", "nut"], "active": "yes"})
    faded, restored = (ji.order(plan, held, overrides=x, **given) for x in (None, active))
    assert bought(restored) == bought(faded)
    assert sum(bought(faded, 1)) < 100 <= sum(bought(restored, 1))
    assert restored["mean"][1] == pytest.approx(50)


@pytest.mark.parametrize(
    ("others", "message"),
    [(["nut", "bolt"], "cycle.*'bolt' replaces 'nut' replaces 'bolt'"), (["cgo", ""], "'cgo'")],
)
def test_cycles_and_unknown_names_are_named_and_change_nothing(plan, others, message):
    overrides = pd.DataFrame({"item": ["bolt", "nut"], "replaces": others})
    with pytest.warns(SuspectDataWarning, match=message):
        orders = ji.order(plan, stock(), overrides=overrides)
    assert orders["sea.order"].tolist() == [100, 50, 20]


@pytest.fixture(scope="module")
def network():
    """A depot, two weeks from its supplier, feeds two shops a week away."""
    history = pd.concat([HISTORY[:WEEKS].assign(site=site) for site in ("north", "south")])
    sites = pd.DataFrame(
        {"site": ["depot", "north", "south"], "source": ["", "depot", "depot"]}
        | {"lead_time": [None, 1, 1]}
    )
    prices = pd.DataFrame({"item": ["bolt"], "supplier": "mill", "unit_cost": 2})
    suppliers = pd.DataFrame({"supplier": ["mill"], "lead_time": 2})
    terms = TERMS | {"suppliers": suppliers, "price_list": prices, "sites": sites}
    return planned(history, terms, item="item", site="site")


SITES = pd.DataFrame(
    {"item": "bolt", "site": ["north", "south", "depot"], "inventory": 0}
    | {"due_0": [100, 100, 200], "due_1": [0, 0, 200]}
)


def test_a_hub_buys_in_time_for_its_sites_event_and_then_ships_it(network):
    def units(**more):
        lines = ji.purchase_orders(network, SITES, look_ahead=5, **more)
        return pd.DataFrame(lines.attrs["look_ahead"]).pivot_table("units", "supplier", "ahead")

    more = units(events=event(3, site="north", extra=900)) - units()
    assert more.loc["mill"].tolist() == [900, 0, 0, 0, 0]
    assert more.loc["depot"].tolist() == [0, 0, 900, 0, 0]


def test_a_supplier_that_would_wait_does_not_wait_for_an_event_to_be_lost():
    suppliers = pd.DataFrame({"supplier": ["mill"], "lead_time": 4, "fixed_cost": 300})
    plan = planned(HISTORY[:WEEKS], TERMS | {"suppliers": suppliers, "unmet_demand": "lost"})
    held = stock(inventory=100)[:1]
    assert ji.purchase_orders(plan, held).empty
    assert ji.purchase_orders(plan, held, events=event(4))["quantity"].sum() >= 900


def test_an_item_of_a_later_price_list_is_bought_on_its_own_terms(network):
    prices = pd.DataFrame(
        {"item": ["cog"], "supplier": "mill", "unit_cost": 7, "pack_size": 64, "like": "bolt"}
    )
    lines = ji.purchase_orders(network, SITES, price_list=prices).query("item == 'cog'")
    ((site, quantity, price),) = lines[["site", "quantity", "price"]].to_numpy().tolist()
    # Four weeks' demand of both shops, at the least.
    assert (site, price, quantity % 64, quantity >= 768) == ("depot", 7, 0, True)
