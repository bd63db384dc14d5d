"""Pictures show the numbers of the result, keep names as text, and refuse what they cannot draw."""

import dataclasses
import json

import equinox as eqx
import jax
import matplotlib as mpl
import matplotlib.pyplot as plt
import numpy as np
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import jaxinv as ji
from jaxinv._analysis.comparison.result import Row
from jaxinv._analysis.structure.assumptions import assumptions_of
from jaxinv._analysis.structure.explanation import Explanation, PeriodStructure, Region
from jaxinv._cli import output
from jaxinv._cli.app import app

# As a formula this would not parse, and Matplotlib hides labels that start with an underscore.
ODD = r"_$\nope{$"
NEWSVENDOR = ji.Problem(
    demand=ji.demand.uniform(0, 4),
    suppliers=[ji.Supplier(ODD, unit_cost=2)],
    holding_cost=1,
    shortage_cost=9,
)


def dual(lead_time):
    suppliers = [ji.Supplier(ODD, unit_cost=20), ji.Supplier("sea", lead_time=lead_time)]
    return NEWSVENDOR.replace(suppliers=suppliers, holding_cost=5, shortage_cost=495)


@pytest.fixture
def ax():
    """Axes that must end up labelled and drawable, with Matplotlib's settings as they were."""
    settings = dict(dict.items(mpl.rcParams))
    axes = Figure(figsize=(8, 4.5)).add_subplot()
    yield axes
    axes.figure.draw_without_rendering()
    assert axes.get_xlabel()
    assert axes.get_ylabel()
    assert dict(dict.items(mpl.rcParams)) == settings


@pytest.fixture(scope="module")
def solution():
    return ji.solve(dual(3))


@pytest.fixture(scope="module")
def simulation():
    # Of the shape that the command draws, so that one compilation serves both.
    demand, key = np.tile(np.resize([3, 5, 1], 40), (100, 1)), jax.random.key(0)
    rule = ji.policies.BaseStock(4)
    return ji.simulate(NEWSVENDOR, rule, key=key, demand=demand, trajectories=True)


@pytest.fixture
def explanation():
    """Order up to 5 below 2, then up to 4 below 1, then never."""
    positions = np.arange(-2.0, 8)

    def period(t, s, up_to):
        return PeriodStructure(
            t,
            "(s, S)",
            (),
            thresholds={"s": s, "b": s, "S": up_to} if up_to else {},
            regions=(Region(-np.inf, s, ODD, ""), Region(s, np.inf, "wait", "")),
            positions=positions,
            orders={ODD: np.where(positions < s, up_to - positions, 0)},
        )

    periods = period(0, 2, 5), period(1, 1, 4), period(2, -np.inf, 0)
    problem = NEWSVENDOR.replace(horizon=3)
    return Explanation(problem, periods, assumptions_of(problem))


def legend(ax):
    return [text.get_text() for text in ax.get_legend().get_texts()]


def texts(ax):
    return [text.get_text() for text in ax.texts]


def test_orders_and_their_regions(explanation, ax):
    assert ji.plot.orders(explanation, period=1, ax=ax) is ax
    assert ax.lines[0].get_ydata().tolist() == [6, 5, 4, 0, 0, 0, 0, 0, 0, 0]
    assert texts(ax) == [f"{ODD}\nbelow 1", "wait\nfrom 1"]
    assert legend(ax) == [f"Order from {ODD}"]


def test_a_solution_is_explained_first(ax):
    # The newsvendor's level is the 9 / (9 + 1) quantile of demand.
    positions, quantities = ji.plot.orders(ji.solve(NEWSVENDOR), ax=ax).lines[0].get_data()
    assert positions.min() < 4 < positions.max()
    np.testing.assert_array_equal(quantities, np.maximum(4 - positions, 0))


def test_thresholds_break_where_they_do_not_exist(explanation, ax):
    ji.plot.thresholds(explanation, ax=ax)
    assert legend(ax) == ["S", "s = b"]
    levels = [stairs.get_data().values for stairs in ax.patches]
    np.testing.assert_array_equal(levels, [[5, 4, np.nan], [2, 1, np.nan]])


@pytest.mark.parametrize(("pipeline", "held"), [(None, 2), ([1], 1)])
def test_the_map_shows_what_the_policy_orders(solution, ax, pipeline, held):
    ji.plot.policy_map(solution, pipeline=pipeline, ax=ax)
    assert ax.get_title() == f"With {held} units due in 1 period"
    assert len(ax.texts) > 10
    image, box = ax.images[0], ax.get_legend()
    left, _, bottom, _ = image.get_extent()
    colours = dict(zip(legend(ax), (p.get_facecolor() for p in box.get_patches()), strict=True))
    for text in ax.texts:
        x, y = text.get_position()
        orders = solution.policy(ji.State.of(solution.problem, x, [0, held, y])).tolist()
        assert text.get_text() == "+".join(f"{q:g}" for q in orders if q)
        who = " + ".join(name for name, q in zip((ODD, "sea"), orders, strict=True) if q)
        assert image.to_rgba(image.get_array()[int(y - bottom), int(x - left)]) == colours[who]


def test_the_map_of_one_supplier(solution, ax):
    image = ji.plot.policy_map(solution, supplier=ODD, ax=ax).images[0]
    assert image.colorbar.ax.get_ylabel() == f"Order from {ODD} (units)"
    # A shortage costs so much that the fast supplier covers the largest demand, 4.
    left, right, *_ = image.get_extent()
    positions = np.arange(left + 0.5, right)
    np.testing.assert_array_equal(image.get_array()[0], np.maximum(4 - positions, 0))


def test_the_map_runs_over_periods_when_the_position_is_the_state(ax):
    # With no price for stock, each period's level is its own largest demand.
    rising = NEWSVENDOR.replace(
        demand=ji.demand.uniform(0, [2, 4]), suppliers=[ji.Supplier()], horizon=2
    )
    ji.plot.policy_map(ji.solve(rising), ax=ax)
    assert ax.get_ylabel() == "Period"
    reached = {(t.get_position()[1], t.get_position()[0] + int(t.get_text())) for t in ax.texts}
    assert reached == {(0, 2), (1, 4)}


def test_value_leaves_out_what_the_top_of_the_grid_distorts(solution, ax):
    ji.plot.value(solution, pipeline=[1], ax=ax)
    for line, label in zip(ax.lines, legend(ax), strict=True):
        positions, values = line.get_data()
        due = int(label.split()[0])
        assert positions[-1] + 1 + due == solution.grid.high
        np.testing.assert_array_equal(values, np.asarray(solution.value)[: len(values), 1, due])
    assert len(ax.lines) == 4


def test_paths(simulation, ax):
    ji.plot.paths(simulation, periods=3, ax=ax)
    _, inventory, demand = (line.get_ydata() for line in ax.lines)
    assert (inventory.tolist(), demand.tolist()) == ([1, -1, 3], [3, 5, 1])
    assert [bar.get_height() for bar in ax.patches] == [4, 3, 5]
    assert f"Order from {ODD}" in legend(ax)


def test_many_paths_get_a_band_and_salvage_points_down(simulation, ax):
    inventory = np.arange(21.0)[:, None] * np.ones(3)
    record = dataclasses.replace(
        simulation.trajectories, inventory=inventory, demand=inventory, orders=np.ones((21, 3, 2))
    )
    ji.plot.paths(dataclasses.replace(simulation, trajectories=record), path=7, periods=2, ax=ax)
    assert ax.lines[1].get_ydata().tolist() == [7, 7]
    assert set(ax.collections[0].get_paths()[0].vertices[:, 1]) == {1, 19}
    assert [bar.get_height() for bar in ax.patches] == [1, 1, -1, -1]


@pytest.mark.parametrize(("lower", "title"), [(10.0, "lower bound"), (-np.inf, "")])
def test_comparison_without_an_optimum(ax, lower, title):
    gap = 0.2 if title else None
    rows = (
        Row("DualIndex", "heuristic", NEWSVENDOR, cost=12.0, standard_error=0.1, gap=gap),
        Row(f"{ODD} alone", "alone", NEWSVENDOR, status="infeasible"),
    )
    ji.plot.comparison(ji.Comparison(NEWSVENDOR, rows, lower, 12.3, (0,), 1.0, True, ()), ax=ax)
    assert [label.get_text() for label in ax.get_yticklabels()] == ["DualIndex", f"{ODD} alone"]
    assert texts(ax) == ["12 (+20.0%)" if title else "12", "infeasible"]
    assert title in ax.get_title()
    np.testing.assert_allclose(ax.collections[-1].get_segments()[0][:, 0], [11.8, 12.2])


def test_tuning_skips_unstable_steps(simulation, ax):
    history = np.array([np.inf, 900, 20, 13])
    ji.plot.tuning(ji.Tuned(NEWSVENDOR, ji.policies.BaseStock(4), simulation, history), ax=ax)
    np.testing.assert_array_equal(ax.lines[0].get_ydata(), [np.nan, 900, 20, 13])
    assert ax.lines[1].get_ydata()[0] == simulation.cost
    assert ax.get_yscale() == "log"


@pytest.mark.parametrize(
    ("parameter", "values", "costs"),
    [
        # Stock is brought up to 4, so on average 2 units are bought and 2 are left.
        (f"suppliers.{ODD}.unit_cost", [3, 1], [4, 8]),
        ("holding_cost", [0.5, 1], [5, 6]),
        ("demand.low", [0, 1], [6, 6.5]),
        (lambda h: NEWSVENDOR.replace(holding_cost=h / 2), [1, 2], [5, 6]),
    ],
)
def test_sweep_costs(ax, parameter, values, costs):
    ji.plot.sweep(NEWSVENDOR, parameter, values, ax=ax)
    np.testing.assert_allclose(ax.lines[0].get_data(), [sorted(values), costs], rtol=1e-6)


def test_sweep_shares_go_to_the_cheaper_supplier(ax):
    problem = NEWSVENDOR.replace(suppliers=[ji.Supplier("a.b"), *NEWSVENDOR.suppliers])
    ji.plot.sweep(problem, "suppliers.a.b.unit_cost", [1, 3], ax=ax)
    assert ax.get_xlabel() == "Unit cost of a.b"
    assert legend(ax) == ["Optimal cost", "Share of a.b", f"Share of {ODD}"]
    first, second = (area.get_paths()[0] for area in ax.figure.axes[1].collections)
    assert first.contains_points([(1.1, 0.5), (2.9, 0.5)]).tolist() == [True, False]
    assert second.contains_points([(1.1, 0.5), (2.9, 0.5)]).tolist() == [False, True]


def test_without_axes_there_is_a_new_figure(explanation):
    first, second = ji.plot.orders(explanation), ji.plot.orders(explanation)
    assert first.figure is not second.figure
    plt.close(first.figure)
    plt.close(second.figure)


def test_wrong_input_gets_a_remedy_and_opens_no_figure(solution, simulation, explanation):
    plot, open_figures = ji.plot, plt.get_fignums()
    batch = eqx.tree_at(lambda s: s.cost, solution, np.zeros(2))
    formless = dataclasses.replace(explanation, periods=(PeriodStructure(0, "none", ()),))
    cases = {
        "result of jaxinv.solve": lambda: plot.value(NEWSVENDOR),
        "result of jaxinv.compare": lambda: plot.comparison(solution),
        "result of jaxinv.tune": lambda: plot.tuning(solution),
        "result of jaxinv.explain": lambda: plot.orders(None),
        "one Matplotlib Axes": lambda: plot.value(solution, ax=Figure()),
        "Pick one": lambda: plot.policy_map(batch),
        "outside jit": lambda: jax.make_jaxpr(plot.value)(solution),
        "Did you mean 'sea'": lambda: plot.policy_map(solution, supplier="see"),
        "period must be 0": lambda: plot.policy_map(solution, period=1),
        "from 0 to 2": lambda: plot.orders(explanation, period=3),
        "amounts due in 1 period": lambda: plot.value(solution, pipeline=[1, 1]),
        "within the grid": lambda: plot.value(solution, pipeline=[1000]),
        "plot.orders": lambda: plot.policy_map(ji.solve(NEWSVENDOR)),
        "pipeline as well.*policy_map": lambda: plot.orders(formless),
        "no thresholds": lambda: plot.thresholds(formless),
        "no horizon": lambda: plot.thresholds(dataclasses.replace(formless, problem=NEWSVENDOR)),
        "trajectories=True": lambda: plot.paths(dataclasses.replace(simulation, trajectories=None)),
        "from 0 to 99": lambda: plot.paths(simulation, path=100),
        "mean 'holding_cost'": lambda: plot.sweep(NEWSVENDOR, "holding", [1, 2]),
        "two different": lambda: plot.sweep(NEWSVENDOR, "discount", [1, 1]),
        "At the value 2: discount": lambda: plot.sweep(NEWSVENDOR, "discount", [0.5, 2]),
        "Return a jaxinv.Problem": lambda: plot.sweep(NEWSVENDOR, abs, [1, 2]),
    }
    for remedy, call in cases.items():
        with pytest.raises(ji.InputError, match=remedy):
            call()
    assert plt.get_fignums() == open_figures


@pytest.mark.parametrize(
    ("arguments", "name", "content"),
    [
        (["solve"], "a.PNG", b"\x89PNG"),
        (["simulate", "--policy", "BaseStock", "--set", "level=4"], "a.svg", b"Closing inventory"),
        (["compare", "--policy", "BaseStock"], "a.pdf", b"%PDF"),
        (["tune"], "a.svg", b"Tuning BaseStock"),
    ],
)
def test_commands_write_their_picture(tmp_path, monkeypatch, simulation, arguments, name, content):
    # Only the run that is drawn is real: the rest is slow to compile, and has its own tests.
    rule, simulate = ji.policies.BaseStock(4), ji.simulate
    tuned = ji.Tuned(NEWSVENDOR, rule, simulation, np.ones(3))
    rows = (Row("Optimal", "optimal", NEWSVENDOR, cost=6.0),)
    compared = ji.Comparison(NEWSVENDOR, rows, 6.0, 6.0, (0,), 1.0, True, ())
    monkeypatch.setattr(ji, "tune", lambda *args, **options: tuned)
    monkeypatch.setattr(ji, "compare", lambda *args, **options: compared)
    monkeypatch.setattr(
        ji, "simulate", lambda *a, **k: simulate(*a, **k) if "demand" in k else simulation
    )
    command = [*arguments, "-", "--json", "--plot", str(tmp_path / name)]
    result = CliRunner().invoke(app, command, input=json.dumps(NEWSVENDOR.to_dict()))
    assert result.exit_code == 0, result.output
    assert json.loads(result.stdout)
    assert content in (tmp_path / name).read_bytes()


@pytest.mark.parametrize("command", ["solve", "simulate", "compare", "tune"])
@pytest.mark.parametrize(("name", "remedy"), [("a.txt", ".png"), ("missing/a.png", "Create it")])
def test_a_bad_target_is_refused_before_the_problem_is_read(tmp_path, command, name, remedy):
    result = CliRunner().invoke(app, [command, "absent.toml", "--plot", str(tmp_path / name)])
    assert result.exit_code == 1
    assert remedy in result.stderr


def test_a_failed_drawing_leaves_the_old_file(tmp_path):
    target = tmp_path / "a.png"
    target.write_bytes(b"old")
    with pytest.raises(ValueError, match="nope"):
        output.write_plot(target, lambda ax: ax.set_title(ODD))
    assert [(file.name, file.read_bytes()) for file in tmp_path.iterdir()] == [("a.png", b"old")]
