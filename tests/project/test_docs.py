"""The manual's code runs as written.

Each page runs from top to bottom in an empty directory, with one Python namespace:

- `python` blocks are executed.
- `toml` blocks must parse, and load if they are whole problems or chains. One whose first line is
  a comment with just a file name, like `# terms.toml`, is saved under that name; so is such a `csv`
  block, without the comment.
- In `console` blocks, the commands `jaxinv` and `cd` are run; `|` and `>` work.

Blocks in other languages (`sh`, `text`) are not run. The examples in public docstrings are.
Training a plan is slow, so only the buyer's tutorial does it. It runs the README's commands too,
and the ML engineer's tutorial goes on from its files.
"""

import doctest
import inspect
import itertools
import json
import os
import re
import shlex
import tomllib
import typing
from pathlib import Path

import jax
import pytest
from typer.testing import CliRunner

import jaxinv as ji
from jaxinv._cli.app import app

ROOT = Path(__file__).parents[2]
PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
TUTORIAL = ROOT / "docs/getting-started/buyer.md"
SEQUEL = ROOT / "docs/getting-started/ml-engineer.md"
BLOCK = re.compile(r"^```(\w*)\n(.*?)^```$", re.MULTILINE | re.DOTALL)
FILE_NAME = re.compile(r"# ([\w-]+\.\w+)\n")


def run_command(line):
    line, _, target = re.sub(r"\s+#.*", "", line).partition(" > ")
    output = None
    for command in line.split(" | "):
        program, *arguments = shlex.split(command)
        assert program == "jaxinv"
        result = CliRunner().invoke(app, arguments, input=output, catch_exceptions=False)
        assert result.exit_code == 0, f"{command}\n{result.output}"
        output = result.stdout
    if target:
        Path(target.strip()).write_text(output, encoding="utf-8")


def run_console(block):
    for line in block.replace("\\\n", " ").splitlines():
        for command in line.removeprefix("$ ").split(" && "):
            if command.startswith("jaxinv "):
                run_command(command)
            elif command.startswith("cd "):
                os.chdir(command.removeprefix("cd "))


def load_toml(block):
    document = tomllib.loads(block)
    # Fragments are not problems, and neither is the file of a review cycle.
    if {"holding_cost", "demand", "suppliers"} <= document.keys() and "cycle" not in document:
        ji.Problem.from_dict(document)
    elif "stocks" in document:
        ji.SupplyChain.from_dict(document)


def prose(page):
    return BLOCK.sub("", page.read_text(encoding="utf-8"))


def run_page(page):
    text = page.read_text(encoding="utf-8")
    namespace = {"__name__": "__main__"}
    for match in BLOCK.finditer(text):
        language, block = match.groups()
        if language in ("toml", "csv") and (name := FILE_NAME.match(block)):
            Path(name[1]).write_text(block[name.end() :], encoding="utf-8")
        if language == "python":
            padding = "\n" * text.count("\n", 0, match.start(2))  # Tracebacks get the page's lines.
            # Optax's optimisers mix types.
            with jax.numpy_dtype_promotion("standard" if "optax" in text else "strict"):
                exec(compile(padding + block, page, "exec"), namespace)
        elif language == "toml":
            load_toml(block)
        elif language == "console":
            run_console(block)


@pytest.mark.parametrize("page", [p for p in PAGES if p != SEQUEL], ids=lambda page: page.name)
def test_code_runs(page, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    run_page(page)
    if page == TUTORIAL:
        run_page(SEQUEL)


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    links = re.findall(
        r"\]\((?!\w+:)([^)#\s]*)#?([^)\s]*)\)", re.sub(r"`[^`\n]*`", "", prose(page))
    )
    for path, anchor in links:
        target = page.parent / path if path else page
        assert target.exists(), path
        if anchor and target.name != "api.md":  # The site generates that page's headings.
            headings = re.findall(r"^#+ (.*)", prose(target).lower(), re.MULTILINE)
            assert anchor in [re.sub(r"[^\w -]", "", h).replace(" ", "-") for h in headings], path


def test_the_readmes_first_commands_run_in_the_tutorial():
    def commands(page, language):
        """The neighbouring words of each command, so that an option stays with its value."""
        text = page.read_text(encoding="utf-8").replace("\\\n", " ")
        blocks = "".join(block for kind, block in BLOCK.findall(text) if kind == language)
        lines = re.findall(r"^(?:\$ )?jaxinv (.*)", blocks, re.M)
        return [set(itertools.pairwise(shlex.split(line, comments=True))) for line in lines]

    shown, run = commands(PAGES[0], "sh"), commands(TUTORIAL, "console")
    assert shown
    for in_readme, in_tutorial in zip(shown, run, strict=True):
        assert in_readme <= in_tutorial


def table_rows(text):
    lines = re.findall(r"^\| (.*) \|$", text, re.MULTILINE)
    return [[cell.strip() for cell in line.split("|")] for line in lines]


def test_the_readmes_speeds_are_the_benchmarks():
    """The benchmark writes its page from bench/results.json."""
    measured = table_rows((ROOT / "docs/how-it-works/speed.md").read_text(encoding="utf-8"))
    quoted = [row for row in table_rows(PAGES[0].read_text(encoding="utf-8")) if "×" in row[-1]]
    assert quoted
    for library, _, *ratios in quoted:
        assert any(library in " ".join(row) and set(ratios) <= set(row) for row in measured)


@pytest.mark.parametrize("number", ["7", "8"])
def test_the_summary_of_a_published_table_is_the_benchmarks(number):
    results = (ROOT / "bench/paper_tables.md").read_text(encoding="utf-8")
    heading, _, *cells = table_rows(results.split(f"## Table {number}")[1].split("## ")[0])
    rows = [dict(zip(heading, row, strict=True)) for row in cells]
    excess = [float(row["Cost"]) / float(row["Printed"]) - 1 for row in rows]

    def largest_gap(column):
        solved = [row[column] for row in rows if "≥" not in row["Optimum"]]
        return max(float(re.search(r"([\d.]+)%", cell)[1]) for cell in solved)

    page = (ROOT / "docs/how-it-works/papers.md").read_text(encoding="utf-8").replace("−", "-")
    (summary,) = (row[1:] for row in table_rows(page) if row[0].startswith(f"{number},"))
    assert summary == [
        str(len(rows)),
        f"{min(excess):+.1%} to {max(excess):+.1%}",
        f"{largest_gap('Gap')}%",
        f"{largest_gap('Best heuristic')}%",
    ]


def test_the_planning_figures_are_the_benchmarks():
    rows = json.loads((ROOT / "bench/planning.json").read_text(encoding="utf-8"))["rows"]
    page = (ROOT / "docs/how-it-works/plans.md").read_text(encoding="utf-8").replace("−", "-")
    excesses = []
    for name, row in rows.items():
        scores = [row["scores"][method] for method in ("auto", "smoothing", "lightgbm")]
        excesses.append(scores[0] / min(scores[1:]) - 1)
        cells = [*name.split(", week "), *(f"{x:.3f}" for x in scores), f"{excesses[-1]:+.0%}"]
        assert cells in table_rows(page)
    ends = (f"{abs(x):.0%} {'more' if x > 0 else 'less'}" for x in (min(excesses), max(excesses)))
    readme = PAGES[0].read_text(encoding="utf-8")
    assert "from {} to {}".format(*ends) in readme
    assert f"loses in {sum(x > 0 for x in excesses)} of {len(rows)} replays" in readme


def test_the_readme_lists_every_page():
    readme = PAGES[0].read_text(encoding="utf-8")
    paths = [page.relative_to(ROOT).as_posix() for page in PAGES[1:]]
    assert [path for path in paths if f"({path})" not in readme] == []


def test_the_site_lists_every_page():
    config = (ROOT / "mkdocs.yml").read_text(encoding="utf-8")
    paths = [page.relative_to(ROOT / "docs").as_posix() for page in PAGES[1:]]
    assert [path for path in paths if f" {path}\n" not in config] == []


def public_objects():
    """Every public function and class, by its name under `jaxinv`."""
    for name in ji.__all__:
        if inspect.ismodule(found := getattr(ji, name)):
            yield from ((f"{name}.{member}", getattr(found, member)) for member in found.__all__)
        else:
            yield name, found


PUBLIC = dict(public_objects())
WITH_EXAMPLES = [name for name, found in PUBLIC.items() if ">>>" in (found.__doc__ or "")]


def test_the_reference_has_every_public_name():
    # A module's entry stands for all of its `__all__`.
    text = (ROOT / "docs/reference/api.md").read_text(encoding="utf-8")
    assert sorted(re.findall(r"^::: jaxinv\.(\S+)$", text, re.MULTILINE)) == sorted(ji.__all__)
    defined = {name: found for name, found in PUBLIC.items() if not typing.get_origin(found)}
    assert [name for name, found in defined.items() if not found.__doc__] == []


def test_every_main_function_has_an_example():
    functions = [name for name in ji.__all__ if inspect.isfunction(getattr(ji, name))]
    assert "order" in functions
    assert [name for name in functions if name not in WITH_EXAMPLES] == []


@pytest.mark.parametrize("name", WITH_EXAMPLES)
def test_a_docstring_example_runs(name, tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(inspect.getdoc(PUBLIC[name]), {}, name, None, 0)
    result = doctest.DocTestRunner(verbose=False).run(example)
    assert result.attempted > 0
    assert result.failed == 0


def test_every_credit_is_in_the_references():
    entries = (ROOT / "docs/reference/references.md").read_text(encoding="utf-8").splitlines()
    credit = re.compile(r"\b([A-Z][\w-]+)(?:'s| et al\.)?(?:,\s+|\s+\()((?:19|20)\d\d)[)\]]")
    files = [*PAGES, *ROOT.glob("jaxinv/**/*.py"), *ROOT.glob("kernels/**/*.py")]
    credits = {pair for file in files for pair in credit.findall(file.read_text(encoding="utf-8"))}
    assert ("Scarf", "1960") in credits
    listed = [pair for pair in credits if any(pair[0] in e and pair[1] in e for e in entries)]
    assert credits - set(listed) == set()
