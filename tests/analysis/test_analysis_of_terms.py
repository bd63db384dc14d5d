"""Order terms, regimes, cycles, random lead times and targets in bounds and comparisons."""

import json

import jax
import numpy as np
import pytest

import jaxinv as ji
from jaxinv._analysis import sensitivity
from jaxinv._analysis.bounds import relaxations
from jaxinv._analysis.bounds.cost_bounds import bounds_within
from jaxinv._runtime.compiling import brief_work

KEY = jax.random.key(0)
PORT = ji.Regimes(["open", "closed"], [[0.8, 0.2], [0.5, 0.5]])
LATE = {"values": [1, 2], "probabilities": [0.6, 0.4]}


@pytest.fixture(autouse=True)
def _compile_quickly():
    with brief_work():
        yield


def dual(air=(), sea=(), **fields):
    suppliers = [
        ji.Supplier("air", **{"unit_cost": 4, **dict(air)}),
        ji.Supplier("sea", **{"lead_time": 2, "unit_cost": 1, **dict(sea)}),
    ]
    given = {"demand": [0.3, 0.4, 0.3], "holding_cost": 1, "shortage_cost": 9} | fields
    return ji.Problem(suppliers=suppliers, **given)


def random_problem(seed, *features):
    rng = np.random.default_rng(seed)
    periods = 4 if "horizon" in features else 2 if "cycle" in features else None

    def draw(low, high):
        def listed():
            return rng.integers(low, high + 1, periods).tolist()

        return {name: listed() for name in PORT.names} if "regimes" in features else listed()

    air = {"unit_cost": draw(4, 9), "fixed_cost": draw(0, 1)}
    sea = {"unit_cost": draw(2, 6), "capacity": draw(2, 4)}
    fields = {"demand": rng.dirichlet([2, 2, 2]), "holding_cost": draw(1, 2)}
    fields["initial"] = ji.Initial(
        1, rng.integers(0, 3, 2), "closed" if "regimes" in features else None
    )
    if "terms" in features:
        air |= {"pack_size": 2, "container": {"size": 4, "cost": draw(0, 2)}}
        sea |= {
            "minimum_order": draw(1, 2),
            "price_breaks": [{"quantity": 3, "unit_cost": draw(0, 3)}],
        }
        sea["price_breaks_apply"] = str(rng.choice(["all_units", "incremental"]))
    if "late" in features:
        sea["lead_time"] = {"values": [int(rng.integers(2)), 2], "probabilities": [0.5, 0.5]}
    if "yield" in features:
        air |= {"random_yield": ji.yields.all_or_nothing(0.8), "pay_on": "ordered"}
    if "targets" in features:
        air["minimum_share"], fields["service"] = 0.4, ji.Service(fill_rate=0.97)
    if "horizon" in features:
        fields["terminal"] = ji.Terminal(-1, 0, 15, 1)
    fields |= {name: periods for name in ("horizon", "cycle") if name in features}
    fields["regimes"] = PORT if "regimes" in features else None
    fields["discount"] = rng.uniform(0.6, 0.9) if "discount" in features else 1
    fields["unmet_demand"] = "lost" if "lost" in features else "backlog"
    return dual(air, sea, **fields)


def check_bounds(problem):
    """Bounds from one axis enclose those of the problem itself."""
    lower, upper = map(float, ji.solve(problem).bounds)
    bounds, slack = bounds_within(problem, 1e9, 1, None), 1e-5 * max(abs(upper), 1)
    assert bounds.exact
    assert bounds.lower <= upper + slack
    assert bounds.upper >= lower - slack
    return bounds.lower, upper, bounds.upper


@pytest.mark.parametrize(
    "features",
    [
        "terms regimes horizon discount",
        "terms cycle discount",
        "regimes late",
        "terms late horizon lost",
        "terms yield",
        "targets",
    ],
)
def test_bounds_enclose_the_optimum(features):
    check_bounds(random_problem(0, *features.split()))


def test_a_retimed_supplier_gets_the_best_or_the_worst_regime():
    by_regime = {"unit_cost": {"open": 1, "closed": 3}, "capacity": {"open": 4, "closed": 0}}
    problem = dual(by_regime, by_regime, regimes=PORT, discount=0.5)
    sea = relaxations.shortened(problem, 1)[0].suppliers[1]
    air = relaxations.lengthened(problem, 1).suppliers[0]
    assert (sea.unit_cost.tolist(), sea.capacity.tolist()) == ([2, 2], [4, 4])
    assert (air.unit_cost.tolist(), air.capacity.tolist()) == ([1.5, 1.5], [0, 0])


def test_orders_that_overtake_each_other_share_a_period():
    problem = dual(sea={"lead_time": LATE, "capacity": 3, "minimum_frequency": 0.9})
    sea = relaxations.with_shortest_leads(problem).suppliers[1]
    assert (sea.lead_time, sea.capacity, sea.minimum_frequency) == (1, 6, None)


def test_only_policies_that_meet_the_targets_count():
    problem = dual({"minimum_share": 0.5}, {"lead_time": 1})
    by_sea = ji.policies.BaseStock(3, supplier=1)
    comparison = ji.compare(problem, key=KEY, policies=[by_sea])
    cheap = comparison["BaseStock"]
    assert (cheap.status, cheap.gap, comparison.best) == ("missed", None, None)
    assert cheap.cost < comparison.lower <= comparison.upper
    assert comparison["sea alone"].status == "infeasible"
    # Stock of 2 never runs out, and leaves a mean of 1.
    assert comparison["air alone"].cost == pytest.approx(4 + 1, rel=1e-4)
    optimal = json.loads(json.dumps(comparison.to_dict()))["rows"][0]
    assert optimal["reached"]["suppliers.air.minimum_share"] >= 0.5 - 1e-6
    assert optimal["prices"]["suppliers.air.minimum_share"] > 0
    assert "Implied price" in repr(comparison)


def test_sensitivity_names_numbers_by_regime():
    # With lead time 0 and lost sales, stock of 1 is held in every period, and all demand is met.
    def problem(stay=0.8):
        return ji.Problem(
            regimes=ji.Regimes(PORT.names, [[stay, 1 - stay], [0.5, 0.5]]),
            demand=[0.5, 0.5],
            suppliers=[ji.Supplier("air", unit_cost=1, container={"size": 1, "cost": 1})],
            holding_cost={"open": 1, "closed": 3},
            shortage_cost=50,
            unmet_demand="lost",
        )

    report = ji.sensitivity(problem())
    slopes = report.to_dict()["derivatives"]
    assert slopes["holding_cost.open"] == pytest.approx(0.5 * 5 / 7, rel=1e-4)
    assert slopes["holding_cost.closed"] == pytest.approx(0.5 * 2 / 7, rel=1e-4)
    assert slopes["suppliers.air.container.cost"] == pytest.approx(0.5, rel=1e-4)
    # The cost is 1.5 + c / (c + 0.5), for the chance c of closing.
    stay, close = slopes["regimes.transitions"][0]
    assert close - stay == pytest.approx(0.5 / 0.7**2, rel=1e-3)
    assert not report.totals
    assert "holding_cost.closed" in repr(report)


@pytest.mark.parametrize("field", ["minimum_order", "pack_size"])
def test_what_a_smaller_lot_saves(field, monkeypatch):
    # Savings come from plain solves. The derivatives have their own tests, and are slow to compile.
    monkeypatch.setattr(sensitivity, "_derivatives", lambda solution, options: [])
    # Lots of q for a steady demand of 1 leave a mean of (q - 1) / 2.
    supplier = ji.Supplier("mill", **{field: 4})
    problem = ji.Problem(demand=[0, 1], suppliers=[supplier], holding_cost=1, shortage_cost=50)
    assert ji.sensitivity(problem).savings == {f"suppliers.mill.{field}": pytest.approx(0.5, 1e-4)}


def test_the_slope_in_a_target_is_its_price():
    # Raising the stock from 1 to 2 holds 0.7 more and serves 0.3 more, of a mean demand of 1.
    problem = ji.Problem(
        demand=[0.3, 0.4, 0.3],
        suppliers=[ji.Supplier("mill")],
        holding_cost=1,
        unmet_demand="lost",
        service=ji.Service(fill_rate=0.9),
    )
    report = ji.sensitivity(problem).to_dict()
    assert report["derivatives"]["service.fill_rate"] == pytest.approx(7 / 3, rel=1e-3)
    assert report["prices"] == {"service.fill_rate": pytest.approx(7 / 3, rel=1e-3)}


@pytest.mark.parametrize(
    "term",
    [
        {"minimum_order": 2},
        {"pack_size": 2},
        {"price_breaks": [{"quantity": 2, "unit_cost": 1}]},
        {"container": {"size": 2, "cost": 1}},
        {"pay_on": "ordered", "random_yield": 0.9},
        {"lead_time": LATE},
    ],
)
def test_vendors_refuses_a_term_by_name(term):
    with pytest.raises(ji.InputError, match=rf"suppliers\[1\].{next(iter(term))} is"):
        ji.vendors.solve(dual(sea={"lead_time": 0} | term, horizon=1))


def test_vendors_refuses_regimes():
    with pytest.raises(ji.InputError, match="regimes is set"):
        ji.vendors.solve(dual(sea={"lead_time": 0}, horizon=1, regimes=PORT))
