"""The commands, saved files and picture of a supply chain."""

import dataclasses
import json
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from matplotlib.figure import Figure
from typer.testing import CliRunner

import jaxinv as ji
from chain_rules import example
from jaxinv._cli.app import app
from jaxinv._cli.example import bundled_examples
from jaxinv._runtime.archive import Archive, read_archive, write_archive

FIXTURES = Path(__file__).parents[1] / "fixtures"
CHAIN, TUNED, SOLVED = (FIXTURES / f"v1-chain{end}.jaxinv" for end in ("", "-rule", "-solution"))
SERIAL_OPTIMUM = 21.25565  # From tests/reference.


def run(command, *arguments, name="serial"):
    words, text = [command, "-", *map(str, arguments)], bundled_examples()[name]
    return CliRunner().invoke(app, words, input=text, catch_exceptions=False)


def test_solve_saves_and_draws(tmp_path):
    saved, picture = tmp_path / "chain.jaxinv", tmp_path / "chain.svg"
    report = json.loads(run("solve", "--json", "--save", saved, "--plot", picture).stdout)
    assert report["cost"] == pytest.approx(SERIAL_OPTIMUM, abs=1e-4)
    assert report["orders"]["store"] == {"warehouse": 0}  # The warehouse starts empty.
    assert "warehouse" in picture.read_text()
    solution = ji.solve(example("serial"))
    state = ji.ChainState.of(solution.problem, [5, 3])
    for loaded in map(ji.load, (saved, SOLVED)):
        assert float(loaded.cost) == pytest.approx(SERIAL_OPTIMUM, abs=1e-4)
        assert loaded.policy(state).tolist() == solution.policy(state).tolist()
        assert loaded.policy(state)[1] == 5


def test_tune_and_simulate_report_by_line_and_by_stock(tmp_path, monkeypatch):
    """The search has its own tests, so a stored result stands in for it."""
    tuned, asked, saved = ji.load(TUNED), [], tmp_path / "rule.jaxinv"
    monkeypatch.setattr(ji, "tune", lambda chain, rule, **_: asked.append(rule) or tuned)
    text = run("tune", "--save", saved, "--plot", tmp_path / "tuning.svg").stdout
    assert all(words in text for words in ("Coordinated", "Order now", "store"))
    assert eqx.tree_equal(ji.load(saved), tuned)
    report = json.loads(run("simulate", "--policy", "coordinated", "--paths", 16, "--json").stdout)
    assert asked == [None, ji.policies.Coordinated]
    assert report["cost"] == pytest.approx(SERIAL_OPTIMUM, abs=4 * report["standard_error"])
    assert [row["name"] for row in report["by_stock"]] == ["warehouse", "store"]


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["explain"], "this command takes one stock"),
        (["sensitivity"], "this command takes one stock"),
        (["vendors"], "this command takes one stock"),
        (["study", "--vary", "budget=1,2"], "this command takes one stock"),
        (["solve"], "Use `compare`"),
        (["simulate", "--policy", "optimal"], "Use `compare`"),
        (["simulate", "--policy", "can-order", "--set", "level=1"], "--set is for one stock"),
        (["tune", "--policy", "DualIndex"], "coordinated"),
        (["compare", "--policy", "SS"], "coordinated"),
        (["compare", "--step", "-1"], "stocks[0].step"),
    ],
)
def test_refusals(arguments, message):
    result = run(*arguments, name="warehouse")
    assert result.exit_code == 1
    assert message in result.stderr


def test_order_refuses_a_saved_chain():
    result = CliRunner().invoke(app, ["order", str(TUNED), "--inventory", "3"])
    assert "holds a supply chain" in result.stderr


@pytest.mark.parametrize("name", ["shared-container", "shared-budget", "warehouse"])
def test_a_chain_comes_back_as_it_was(name, tmp_path):
    ji.save(tmp_path / "chain.jaxinv", example(name))
    assert eqx.tree_equal(ji.load(tmp_path / "chain.jaxinv"), example(name))


def test_the_stored_chain_opens():
    assert ji.load(CHAIN).to_dict() == example("shared-container").to_dict()


@pytest.mark.parametrize("fixture", [CHAIN, TUNED, SOLVED], ids=lambda path: path.stem)
def test_damaged_and_newer_files_are_refused(fixture, tmp_path):
    (header, arrays), path = read_archive(fixture), tmp_path / "broken.jaxinv"
    broken = [Archive(header, arrays | {name: array[None]}) for name, array in arrays.items()]
    broken += [
        Archive(header | {name: [1]}, arrays) for name in header.keys() - {"kind", "version"}
    ]
    for archive in broken:
        write_archive(path, archive)
        with pytest.raises(ji.InputError, match="damaged"):
            ji.load(path)
    write_archive(path, Archive(header | {"chain_version": 2}, arrays))
    with pytest.raises(ji.InputError, match="Upgrade jaxinv"):
        ji.load(path)


def test_own_code_and_batches_are_not_saved(tmp_path):
    tuned, path = ji.load(TUNED), tmp_path / "never.jaxinv"
    with pytest.raises(ji.InputError, match="cannot hold code"):
        ji.save(path, dataclasses.replace(tuned, policy=lambda state: state.inventory))
    with pytest.raises(ji.InputError, match="batch"):
        ji.save(path, jax.tree.map(lambda leaf: np.stack([leaf] * 2), tuned.problem))
    assert not path.exists()


@pytest.mark.parametrize("stores", [2, 40])
def test_the_picture_shows_each_stock(stores):
    odd = r"_$\nope{$"
    hub = {"name": odd, "holding_cost": 1, "suppliers": [{"name": "mill", "lead_time": 1}]}
    store = example("serial").to_dict()["stocks"][1] | {"suppliers": [{"name": odd}]}
    chain = ji.SupplyChain(stocks=[*(store | {"name": f"s{k}"} for k in range(stores)), hub])
    inventory = np.array([[[4.0] * stores + [70], [-1.0] + [2] * stores]])
    paths = ji.Trajectories(inventory, inventory, inventory, inventory[..., 0])
    run = dataclasses.replace(ji.load(TUNED).performance, stocks=chain.stocks, trajectories=paths)
    ax = ji.plot.chain(chain, run, ax=Figure().add_subplot())
    ax.figure.draw_without_rendering()
    places = {text.get_text().strip(): text.get_position() for text in ax.texts}
    below = places["s0" if stores == 2 else "40 stocks"]
    assert places["mill"][0] < places[odd][0] < below[0]
    assert places["70"][1] > places[odd][1] > below[1]
    if stores > 2:
        assert ax.collections[-1].get_array()[1:3].tolist() == [[1, -1], [1, 0.5]]
    with pytest.raises(ji.InputError, match="other stocks"):
        ji.plot.chain(example("serial"), run)
    with pytest.raises(ji.InputError, match=r"plot\.chain"):
        ji.plot.paths(run)
