"""`explain` and the plots with order terms, regimes, cycles, random lead times and targets."""

import json
import math
import re
import tomllib

import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from scipy import stats
from typer.testing import CliRunner

import jaxinv as ji
from jaxinv._analysis.structure.assumptions import assumptions_of
from jaxinv._analysis.structure.regions import UNLIMITED, structure_in
from jaxinv._analysis.structure.wording import OrdersByPosition
from jaxinv._cli.app import app
from jaxinv._cli.example import bundled_examples

EXAMPLES = bundled_examples()
PLAIN = ji.Problem(
    demand=ji.demand.poisson(4), suppliers=[ji.Supplier("mill")], holding_cost=1, shortage_cost=9
)
PACKS = PLAIN.replace(suppliers=[ji.Supplier("mill", pack_size=6)])
# Demand of at least 4 leaves less than any level, so each period is a newsvendor's.
MARKET = PLAIN.replace(
    regimes=ji.Regimes(["calm", "busy"], [[0.9, 0.1], [0.4, 0.6]]),
    demand=ji.demand.uniform(4, {"calm": 6, "busy": 9}),
)
X = np.arange(-30, 30)


def example(name):
    return ji.Problem.from_dict(tomllib.loads(EXAMPLES[name]))


def obey(sentences, position):
    """The orders of someone who does as told."""
    orders, start = {}, position
    for where, *actions in (sentence.split(", ") for sentence in sentences):
        ends = [int(end) for end in re.findall(r"-?\d+", where)] or [-math.inf, math.inf]
        if not (start < ends[0] if where.startswith("below") else ends[0] <= start <= ends[-1]):
            continue
        for action in actions:
            pattern = (
                r"(?:then )?order (up to )?(?:at least )?(-?\d+)(?: in lots of (\d+))? from (.*)"
            )
            to, amount, lot, name = re.fullmatch(pattern, action).groups()
            lot = int(lot or 1)
            orders[name] = math.ceil((int(amount) - position) / lot) * lot if to else int(amount)
            position += orders[name]
    return orders


def test_packs_give_the_R_nQ_rule_of_the_closed_form():
    # Under (R, nQ) the position after ordering is uniform on R + 1, ..., R + Q.
    demand = np.arange(60)
    left = np.arange(30)[:, None] - demand
    cost = np.maximum(left, -9 * left) @ stats.poisson(4).pmf(demand)
    best = np.convolve(cost, np.ones(6), "valid").argmin() - 1
    explanation = ji.explain(ji.solve(PACKS))
    assert explanation.at().form == "(R, nQ)"
    assert explanation.at().thresholds == {"reorder_point": best, "lot": 6}


def in_lots(level):
    return np.ceil((level - X) / 6).astype(int) * 6


@pytest.mark.parametrize(
    ("orders", "capacity", "form"),
    [
        (in_lots(5) * (X < 5), UNLIMITED, "(R, nQ)"),
        (np.minimum(in_lots(5), 18) * (X < 5), 18, "modified (R, nQ)"),
        (in_lots(14) * (X < 5), UNLIMITED, "(s, S) in lots"),
        (np.maximum(9 - X, 13) * (X < 5), UNLIMITED, "(s, S) with a minimum"),
        (in_lots(5) * (X < 5) + 6 * (X == -9), UNLIMITED, "no simple form"),
        (in_lots(5) * (X < 5) * (X != 2), UNLIMITED, "no simple form"),
    ],
)
def test_a_rule_is_named_only_if_it_gives_the_table(orders, capacity, form):
    table = OrdersByPosition(X, orders[None], ["mill"], np.array([capacity]), 1.0)
    found = structure_in(PACKS, table, 0)
    assert found.form == form
    assert [obey(found.sentences, x).get("mill", 0) for x in X] == orders.tolist()


def test_the_words_give_the_orders_of_two_suppliers_with_packs():
    sea = ji.Supplier("sea", lead_time=1, pack_size=6)
    problem = PLAIN.replace(suppliers=[sea, ji.Supplier("air", unit_cost=2)])
    solution = ji.solve(problem)
    sentences = ji.explain(solution).at().sentences
    for x in range(-5, 15):
        told = obey(sentences, x)
        orders = solution.policy(ji.State.of(problem, inventory=x))
        assert [told.get("sea", 0), told.get("air", 0)] == orders.tolist()


def test_levels_by_regime_are_told_and_drawn():
    solution = ji.solve(MARKET)
    explanation = ji.explain(solution)
    levels = {entry.regime: entry.thresholds["order_up_to"] for entry in explanation.periods}
    assert levels == {"calm": 6, "busy": 9}
    assert explanation.at(regime="busy") is explanation.periods[1]
    with pytest.raises(ji.InputError, match=r"regime.*'busy'"):
        explanation.at(regime="bussy")

    ax = ji.plot.orders(explanation, regime="busy", ax=Figure().add_subplot())
    x, y = ax.lines[0].get_data()
    np.testing.assert_array_equal(y, np.maximum(9 - x, 0))
    ax = ji.plot.policy_map(solution, ax=Figure().add_subplot())
    assert [label.get_text() for label in ax.get_yticklabels()] == ["calm", "busy"]
    ax = ji.plot.thresholds(explanation, ax=Figure().add_subplot())
    assert ax.patches[0].get_data().values.tolist() == [6, 9]

    sizes = {"paths": 1, "periods": 40, "warmup": 0, "trajectories": True}
    run = ji.simulate(MARKET, solution.policy, key=jax.random.key(0), **sizes)
    ax = ji.plot.paths(run, ax=Figure().add_subplot())
    shaded = sum(patch.get_width() for patch in ax.patches if patch.get_alpha())
    assert shaded == int(np.sum(run.trajectories.regime)) > 0
    assert "Regime busy" in [text.get_text() for text in ax.get_legend().get_texts()]


def test_a_sweep_varies_one_regime():
    # A fifth of the periods are busy, and stock up to 9 then leaves 2.5 on average, not 1.
    ax = ji.plot.sweep(MARKET, "holding_cost", [1, 1.5], regime="busy", ax=Figure().add_subplot())
    np.testing.assert_allclose(ax.lines[0].get_ydata(), [0.8 + 0.5, 0.8 + 0.75], rtol=1e-5)


def test_the_command_picks_a_period_and_a_regime():
    demand = ji.demand.uniform(4, {"calm": [6, 5], "busy": [9, 8]})
    text = json.dumps(MARKET.replace(cycle=2, demand=demand).to_dict())
    arguments = ["explain", "-", "--json", "--period", "1", "--regime", "busy"]
    (entry,) = json.loads(CliRunner().invoke(app, arguments, input=text).stdout)["periods"]
    assert (entry["period"], entry["regime"], entry["thresholds"]["order_up_to"]) == (1, "busy", 8)


def test_visits_are_counted_within_each_regime():
    sea = ji.Supplier("sea", lead_time=2, capacity={"calm": 9, "busy": 0})
    problem = MARKET.replace(suppliers=[ji.Supplier("air", unit_cost=3), sea])
    solution = ji.solve(problem)
    calm, busy = (entry.sentences[1] for entry in ji.explain(solution).periods)
    assert busy == "sea: never used"
    frequency = float(ji.evaluate(problem, solution.policy).order_frequency[1])
    assert float(re.search(r"([\d.]+)%", calm)[1]) == pytest.approx(100 * frequency / 0.8, abs=0.06)


def test_a_target_is_explained_from_the_policy_that_meets_it():
    problem = PLAIN.replace(
        demand=ji.demand.uniform(0, 4), shortage_cost=0, service=ji.Service(in_stock=0.7999)
    )
    assert ji.explain(ji.solve(problem)).at().thresholds == {"order_up_to": 3}


@pytest.mark.parametrize(
    "name", ["order-terms", "port-closure", "weekly-cycle", "late-ships", "service-target"]
)
def test_no_theorem_is_claimed(name):
    assert assumptions_of(example(name)).guaranteed == ()
