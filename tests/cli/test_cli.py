"""The command line, as a user meets it."""

import json
import os
import subprocess
import sys

import numpy as np
import pytest
from typer.testing import CliRunner

import jaxinv as ji
import reference
from jaxinv._cli.app import app
from jaxinv._cli.example import bundled_examples
from jaxinv._cli.options import parse_size
from jaxinv._cli.output import print_json
from jaxinv._runtime.display import number

EXAMPLES = bundled_examples()
S_S = json.dumps(reference.s_S_problem(10))
S_S_COST = reference.S_S_CASES[0][-1]


def run(*arguments, stdin=None, env=None):
    return CliRunner().invoke(app, arguments, input=stdin, env=env, catch_exceptions=False)


def solve_to_json(problem, *arguments):
    result = run("solve", "-", "--json", *arguments, stdin=problem)
    assert result.exit_code == 0, result.output
    return json.loads(result.stdout, parse_constant=pytest.fail)


def run_process(*arguments, **options):
    return subprocess.run([sys.executable, *arguments], capture_output=True, text=True, **options)


@pytest.mark.parametrize("arguments", [["--help"], ["--version"], ["solve", "-h"], ["example"]])
def test_quick_answers_do_not_import_jax(arguments):
    result = run_process("-X", "importtime", "-m", "jaxinv", *arguments)
    assert result.returncode == 0, result.stderr
    assert "jaxinv" in result.stdout
    imported = {line.rpartition("|")[2].strip() for line in result.stderr.splitlines()}
    assert "typer" in imported
    assert not imported & {"jax", "numpy"}


def test_examples_are_listed_with_their_first_line():
    listing = run("example", env={"COLUMNS": "200"}).stdout
    assert {"single-supplier", "dual-sourcing", "terms"} <= EXAMPLES.keys()
    for name, text in EXAMPLES.items():
        assert text.isascii()  # So that a redirection in any code page keeps it intact.
        assert name in listing
        assert text.splitlines()[0].removeprefix("# ") in listing
        assert run("example", name).stdout == text


def test_a_misspelt_example_gets_a_suggestion():
    result = run("example", "lost_sale")
    assert result.exit_code == 1
    assert "Did you mean 'lost-sales'?" in result.stderr


# An example that is meant for another command names it in its comments.
@pytest.mark.parametrize("name", [name for name, text in EXAMPLES.items() if "jaxinv " not in text])
def test_examples_solve(name):
    report = solve_to_json(EXAMPLES[name])
    assert report["converged"] is True
    assert report["bounds"][0] <= report["cost"] <= report["bounds"][1]
    assert (report["salvage"] is not None) == ("[salvage]" in EXAMPLES[name])


def test_json_report():
    report = solve_to_json(S_S)
    assert report["cost"] == pytest.approx(S_S_COST, rel=1e-6)
    assert report["criterion"] == "average"
    assert report["orders"] == {"only": 40}
    assert (report["step"], report["exact"]) == (1, True)
    assert report["grid"]["low"] <= 6 < 40 <= report["grid"]["high"]


def test_summary(tmp_path):
    (tmp_path / "p.json").write_text(S_S)
    result = run("solve", str(tmp_path / "p.json"))
    assert (result.exit_code, result.stderr) == (0, "")
    for text in ("long-run average", "35.0215", "Bounds", "1 (exact)", "states", "40 from only"):
        assert text in result.stdout


def test_a_fresh_process_uses_float64():
    env = {key: value for key, value in os.environ.items() if key != "JAX_ENABLE_X64"}
    result = run_process("-m", "jaxinv", "solve", "-", "--json", input=S_S, env=env)
    assert result.returncode == 0, result.stderr
    cost = json.loads(result.stdout)["cost"]
    assert cost == pytest.approx(S_S_COST, rel=1e-6)
    assert cost != float(np.float32(cost))


def test_step_overrides_the_file():
    report = solve_to_json("step = 1\n" + EXAMPLES["normal-demand"], "--step", "0.25")
    assert (report["step"], report["exact"]) == (0.25, False)
    assert report["notes"]


def test_a_loose_tolerance_stops_sooner_with_true_bounds():
    report = solve_to_json(S_S, "--tolerance", "0.01")
    assert report["sweeps"] < solve_to_json(S_S)["sweeps"]
    assert report["bounds"][0] <= S_S_COST <= report["bounds"][1]


def test_progress_goes_to_the_terminal_and_leaves_json_alone(monkeypatch):
    def long_solve(problem, *, progress, **options):
        progress("Sweeping [/grid]", 0.5)
        return solve(problem, **options)

    solve = ji.solve
    monkeypatch.setattr(ji, "solve", long_solve)
    result = run("solve", "-", "--json", stdin=S_S, env={"FORCE_COLOR": "1", "TERM": "xterm"})
    assert "Sweeping [/grid]" in result.stderr
    assert "50%" in result.stderr
    assert json.loads(result.stdout)["converged"]


def test_names_stay_text():
    result = run("solve", "-", stdin=S_S.replace("only", r"[/red]:smile:\u202e"))
    assert result.exit_code == 0, result.output
    assert r"40 from [/red]:smile:\u202e" in result.stdout


@pytest.mark.parametrize(
    ("stdin", "arguments", "message"),
    [
        ("", ["missing[/x]\x1b[2J.toml"], r"Cannot read missing[/x]\x1b[2J.toml"),
        ("", ["-"], "standard input is empty"),
        ("holding_cost = ", ["-"], "not valid TOML"),
        (S_S.replace("holding_cost", "holding_cots"), ["-"], "holding_cost"),
        (S_S.replace("64", "NaN"), ["-", "--json"], "fixed_cost"),
        (S_S, ["-", "--step", "-1"], "step"),
        (S_S, ["-", "--tolerance", "nan"], "tolerance"),
        (EXAMPLES["dual-sourcing"].replace("time = 2", "time = 30"), ["-"], "states"),
        (EXAMPLES["lost-sales"], ["-", "--memory-limit", "1kB"], "states"),
    ],
    ids=lambda value: ascii(value)[:20],
)
def test_bad_input_gets_a_message_and_exit_code_one(stdin, arguments, message):
    result = run("solve", *arguments, stdin=stdin)
    assert (result.exit_code, result.stdout) == (1, "")
    assert result.stderr.startswith("Error: ")
    assert message in result.stderr


@pytest.mark.parametrize("error", [MemoryError(), RuntimeError("RESOURCE_EXHAUSTED: 9 GB")])
def test_running_out_of_memory_is_not_a_traceback(monkeypatch, error):
    def exhausted(*args, **kwargs):
        raise error

    monkeypatch.setattr(ji, "solve", exhausted)
    result = run("solve", "-", stdin=S_S)
    assert result.exit_code == 1
    assert "--memory-limit" in result.stderr


def test_sizes():
    sizes = {"2GB": 2e9, "1.5 GiB": 1.5 * 2**30, "500m": 5e8, "64B": 64}
    assert {text: parse_size(text) for text in sizes} == sizes
    for text in ("2", "-1GB", "0GB", "lots"):
        result = run("solve", "-", "--memory-limit", text)
        assert result.exit_code == 2
        assert "like 500MB or 2GB" in result.stderr


def test_numbers_for_people():
    values = [-0.0, 0.1 + 0.2, 23.07142857, 1234.5, 123456789.2]
    assert list(map(number, values)) == ["0", "0.3", "23.07143", "1,234.5", "123,456,789"]


def test_json_has_no_nan_or_infinity(capsys):
    print_json({"gap": float("nan"), "bounds": (np.float32(1.5), np.array([np.inf, 2]))})
    assert json.loads(capsys.readouterr().out) == {"gap": None, "bounds": [1.5, [None, 2]]}


def test_a_refused_or_slow_solve_gives_the_command_to_run(tmp_path, monkeypatch):
    (file := tmp_path / "my item.toml").write_text(run("example", "three-suppliers").stdout)
    command = f"`jaxinv compare '{file}'`"
    assert command in run("solve", str(file), "--memory-limit", "10MB").stderr

    def stop(*args, **kwargs):
        raise ji.InputError("Stopped.")

    monkeypatch.setattr(ji, "solve", stop)
    note = run("solve", str(file), "--memory-limit", "1GB").stderr
    assert "many minutes" in note
    assert command in note
    assert "minutes" not in run("solve", "-", stdin=S_S).stderr
