"""Results in files: they come back whole, or the error says why not."""

import dataclasses
import json
import shutil
import signal
import subprocess
import sys
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
from typer.testing import CliRunner

import jaxinv as ji
import reference
from jaxinv._cli.app import app
from jaxinv._runtime.archive import Archive, read_archive, write_archive
from jaxinv.policies._named_rules import RULES

FIXTURES = Path(__file__).parents[1] / "fixtures"
SOLUTION, RULE, NEURAL, CHECKPOINT = (
    FIXTURES / f"v1-{name}.jaxinv" for name in ("solution", "rule", "neural", "checkpoint")
)
# The reference answers for PROBLEM, which all the fixtures hold.
CASE = reference.optimal_costs()[2]
PROBLEM = ji.Problem(
    demand=ji.demand.uniform(0, 4),
    suppliers=[ji.Supplier("air", unit_cost=20), ji.Supplier("sea", lead_time=2)],
    holding_cost=5,
    shortage_cost=495,
)


@pytest.fixture
def path(tmp_path):
    return tmp_path / "résultat 倉.jaxinv"


def same(first, second):
    return eqx.tree_equal(*jax.device_get((first, second)))


def assert_round_trip(path, result):
    ji.save(path, result)
    assert same(ji.load(path), result)


def tuned_with(**changes):
    return dataclasses.replace(ji.load(RULE), **changes)


def run(*arguments):
    stdin = json.dumps(PROBLEM.to_dict())
    return CliRunner().invoke(app, list(map(str, arguments)), input=stdin, catch_exceptions=False)


def test_version_1_solution():
    solution = ji.load(SOLUTION)
    assert same(solution.problem, PROBLEM)
    assert solution.cost == pytest.approx(CASE.cost, rel=1e-6)
    fresh = ji.solve(PROBLEM)
    for inventory in range(-2, 10):
        state = ji.State.of(PROBLEM, inventory=inventory)
        assert solution.policy(state).tolist() == fresh.policy(state).tolist()


def test_version_1_rule():
    tuned = ji.load(RULE)
    assert same(tuned.policy, ji.policies.CappedDualIndex(4, 9, 3))
    assert tuned.cost == pytest.approx(CASE.best_in_class["capped_dual_index"], rel=1e-6)
    assert "air" in repr(tuned)


def test_version_1_neural(path):
    tuned = ji.load(NEURAL)
    states = [ji.State.of(PROBLEM.replace(initial=ji.Initial(i, [1, 2]))) for i in (-3, 0, 3)]
    orders = jax.jit(lambda states: [tuned.policy(state) for state in states])(states)
    # What the network ordered before it was saved.
    assert np.array(orders).tolist() == [[6.0, 3.0], [3.0, 3.0], [0.0, 3.0]]
    assert isinstance(tuned.performance, ji.Simulation)
    assert_round_trip(path, tuned)


def test_version_1_checkpoint_resumes_and_is_saved_from_the_command_line(path, tmp_path):
    checkpoint = shutil.copy(CHECKPOINT, tmp_path)
    result = run("solve", "-", "--json", "--checkpoint", checkpoint, "--save", path)
    assert json.loads(result.stdout)["cost"] == ji.load(path).cost
    assert ji.load(path).cost == pytest.approx(CASE.cost, rel=1e-6)


def test_tune_saves(path, monkeypatch):
    monkeypatch.setattr(ji, "tune", lambda *arguments, **options: ji.load(RULE))
    assert run("tune", "-", "--save", path).exit_code == 0
    assert same(ji.load(path), ji.load(RULE))


@pytest.mark.parametrize("command", ["solve --save", "solve --checkpoint", "tune --save"])
def test_targets_are_checked_before_the_problem_is_read(command, tmp_path):
    name, option = command.split()
    source = tmp_path / "absent.toml"
    targets = {tmp_path / "no" / "x": "no folder", tmp_path: "not a file", source: "problem file"}
    for target, message in targets.items():
        result = run(name, source, option, target)
        assert result.exit_code == 1
        assert message in result.stderr


def test_solutions_round_trip(path):
    assert_round_trip(path, ji.solve(PROBLEM))
    dated = ji.Problem(
        demand=ji.demand.poisson([1, 2]),
        suppliers=[ji.Supplier("Zürich 倉", capacity=[3, np.inf], random_yield=0.5)],
        holding_cost=1,
        shortage_cost=[4, 5],
        horizon=2,
        salvage=ji.Salvage(-1),
        terminal=ji.Terminal(1, 2, 3, 4),
        initial=ji.Initial(1),
    )
    assert_round_trip(path, ji.solve(dated))


@pytest.mark.parametrize("name", RULES)
def test_every_rule_round_trips(name, path):
    special = {"supplier": 1, "fast": 1, "slow": 0, "cap": [np.inf, 2], "weight": 1 / 3}
    special |= {"fast_level": {"calm": 1, "busy": [2, 3]}, "levels": [4, {"calm": 1, "busy": 2}]}
    fields = dataclasses.fields(RULES[name])
    rule = RULES[name](**{field.name: special.get(field.name, [0.1, 7]) for field in fields})
    assert_round_trip(path, tuned_with(policy=rule))
    assert_round_trip(path, tuned_with(policy=ji.policies.Inflated(rule, [1, 1 / 0.7])))


@pytest.mark.parametrize("inner", [SOLUTION, NEURAL])
def test_inflated_tables_and_networks_round_trip(inner, path):
    policy = ji.policies.Inflated(ji.load(inner).policy, [1, 2])
    assert_round_trip(path, tuned_with(policy=policy))


def test_every_distribution_round_trips(path):
    demand, yields = ji.demand, ji.yields
    demands = [
        *(kind(2.5) for kind in (demand.poisson, demand.geometric, demand.exponential)),
        *(k(2, 3) for k in (demand.negative_binomial, demand.normal, demand.gamma)),
        demand.lognormal(2, 3),
        demand.table([0, 0.1], [1 / 3, 2 / 3]),
        demand.history([1, 1, 4]),
        ji._model.distributions.tables.Histogram([0, 1, 3], [0.5, 0.5]),
    ]
    fractions = [
        yields.uniform(0.5, 1),
        yields.beta(0.7, 0.1),
        yields.table([0.5, 1], [0.1, 0.9]),
        yields.all_or_nothing(0.9),
        yields.fixed(0.8),
    ]
    tuned = ji.load(RULE)
    performance = dataclasses.replace(tuned.performance, mean_deliveries=np.ones(2), notes=("é",))
    for each, fraction in zip(demands, fractions * 2, strict=True):
        air = ji.Supplier("air", random_yield=fraction, random_capacity=each)
        problem = PROBLEM.replace(demand=each, suppliers=[air, PROBLEM.suppliers[1]])
        assert_round_trip(path, tuned_with(problem=problem, performance=performance))


def test_precision_follows_the_reader(path):
    double = ji.load(SOLUTION)
    with jax.enable_x64(False):
        single = ji.load(SOLUTION)
        orders = single.policy(ji.State.of(single.problem)).tolist()
        assert ji.load(NEURAL).policy.network.weights[0].dtype == np.float32
        ji.save(path, single)
    assert single.value.dtype == np.float32
    assert single.bounds[0] <= double.bounds[0] <= double.bounds[1] <= single.bounds[1]
    again = ji.load(path)
    assert again.value.dtype == np.float64
    np.testing.assert_allclose(again.value, double.value, rtol=1e-7)
    assert again.policy(ji.State.of(again.problem)).tolist() == orders


def test_what_cannot_be_saved_leaves_the_target_alone(path):
    class Mine(ji.policies.BaseStock):
        pass

    class Sales(type(ji.demand.poisson(1))):
        pass

    refused = [
        (tuned_with(policy=Mine(3)), "your own Mine"),
        (tuned_with(policy=ji.policies.Inflated(lambda state: 0, [1, 1])), "your own function"),
        (tuned_with(problem=PROBLEM.replace(holding_cost=abs)), "holding_cost is a function"),
        (tuned_with(problem=PROBLEM.replace(demand=Sales(2))), "class of your own"),
        (jax.tree.map(lambda leaf: np.stack([leaf] * 2), ji.load(SOLUTION)), "batch"),
        (PROBLEM, "solve or tune"),
    ]
    path.write_text("earlier")
    for result, message in refused:
        with pytest.raises(ji.InputError, match=message):
            ji.save(path, result)
    assert path.read_text() == "earlier"


def test_truncated_and_flipped_files_are_never_misread(path):
    whole, expected = SOLUTION.read_bytes(), ji.load(SOLUTION)
    for length in range(0, len(whole), 211):
        path.write_bytes(whole[:length])
        with pytest.raises(ji.InputError, match="damaged"):
            ji.load(path)
    for place in range(0, len(whole), 13):
        flipped = bytearray(whole)
        flipped[place] ^= 1 << place % 8
        path.write_bytes(flipped)
        try:
            loaded = ji.load(path)
        except ji.InputError:
            continue
        assert same(loaded, expected)  # The bit was in a date, or the like.


@pytest.mark.parametrize("fixture", [SOLUTION, RULE, NEURAL], ids=lambda path: path.stem)
def test_missing_and_misshapen_members(fixture, path):
    header, arrays = read_archive(fixture)
    assert arrays
    assert {"problem", "policy"} <= header.keys()

    def without(entries, name):
        return {key: entry for key, entry in entries.items() if key != name}

    broken = [Archive(header, without(arrays, name)) for name in arrays]
    broken += [Archive(header, arrays | {name: array[None]}) for name, array in arrays.items()]
    for name in header.keys() - {"kind", "version"}:
        broken += [Archive(without(header, name), arrays), Archive(header | {name: [1]}, arrays)]
    broken.append(Archive(header | {"policy": {"kind": "os.system"}}, arrays))
    for archive in broken:
        write_archive(path, archive)
        with pytest.raises(ji.InputError, match="damaged"):
            ji.load(path)


def test_other_files(path):
    with pytest.raises(ji.InputError, match="Cannot read"):
        ji.load(path)
    with pytest.raises(ji.InputError, match="'checkpoint', not a saved result"):
        ji.load(CHECKPOINT)
    write_archive(path, Archive({"version": 2}, {}))
    with pytest.raises(ji.InputError, match=r"version 2.*Upgrade"):
        ji.load(path)


def test_a_foreign_file_is_not_called_damaged(path):
    with path.open("wb") as file:
        np.savez(file, x=[1])
    for contents in path.read_bytes(), b"holding_cost = 1":
        path.write_bytes(contents)
        with pytest.raises(ji.InputError, match="is not a result or checkpoint"):
            ji.load(path)
    for read in ji.load_problem, lambda saved: ji.order(saved, saved):
        with pytest.raises(ji.InputError, match="not a problem file or a table"):
            read(SOLUTION)


KILLED_SAVE = """
import os, signal, sys
import numpy as np
import jaxinv as ji

write = np.lib.format.write_array

def write_and_die(file, array, *arguments, **options):
    write(file, array, *arguments, **options)
    if array.ndim == 2:
        os.kill(os.getpid(), signal.SIGKILL)

np.lib.format.write_array = write_and_die
ji.save(sys.argv[1], ji.load(sys.argv[2]))
"""


@pytest.mark.skipif(sys.platform == "win32", reason="needs SIGKILL")
def test_a_killed_save_leaves_the_earlier_file_whole(path):
    shutil.copy(RULE, path)
    process = subprocess.run([sys.executable, "-c", KILLED_SAVE, path, SOLUTION], check=False)
    assert process.returncode == -signal.SIGKILL
    assert len(list(path.parent.glob(".jaxinv-*.tmp"))) == 1
    assert path.read_bytes() == RULE.read_bytes()
