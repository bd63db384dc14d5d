"""Regenerate Tables 7 and 8 of Federgruen, Liu and Lu, with the optimum and the best heuristic.

    python bench/paper_tables.py            # every row, into bench/paper_tables.md
    python bench/paper_tables.py --quick    # one row of each table, on standard output

Rows are saved as they are finished, so an interrupted run continues where it stopped.
"""

import argparse
import csv
import hashlib
import json
import platform
import sys
import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import jax

import jaxinv as ji
from jaxinv._runtime.compiling import has_float64
from jaxinv._runtime.files import write_atomically

ROOT = Path(__file__).resolve().parent.parent
SOURCES = {7: "single_index_normal.csv", 8: "s_S_pair_normal.csv"}
PAPERS_POLICY = {7: "SingleIndex", 8: "SingleIndexSS"}
# It includes the dual-index and tailored base-surge policies as special cases.
RIVAL = "CappedDualIndex"
MEMORY_LIMIT = 6e7
# Most of the time is compilation, which uses one core.
THREADS = 2

Case = dict[str, float]
Result = dict[str, Any]

INTRODUCTION = """\
# The paper's tables

Tables 7 and 8 of Federgruen, Liu and Lu, *A General Model for Inventory Management with Dual
Sources*, recomputed. The last columns add the optimum and the best heuristic.
`python bench/paper_tables.py` writes this file ({machine}, JAX {jax}, float64, seed {seed}).

Demand is normal with mean μ and standard deviation σ, and counts as zero below zero. Costs are
long-run averages per period.

| Column | Meaning |
| --- | --- |
| lₑ, lᵣ, c, K | The fast and slow lead times, the fast supplier's premium, and the fixed cost |
| h, p, SL | The holding and shortage costs, and p / (h + p) |
| Printed | The paper's cost for its policy |
| Cost, Levels | The same policy class after `tune`, with the fast supplier's levels first. \
The paper searches only whole numbers in Table 8 |
| Saving | Against the better supplier alone |
| Expedited, Frequency | The fast supplier's share of the units, and of the periods |
| Fast alone, Slow alone | The optimal cost with one supplier, and its S or (s, S) |
| Optimum, Step | From `solve` within {megabytes:.0f} MB, on multiples of the step. \
≥ marks a lower bound from a shorter slow lead time |
| Gap | How far Cost is above Optimum |
| Best heuristic | The cheaper of the paper's policy and `{rival}`, with its cost and gap |

Heuristics are simulated on continuous demand, with standard errors of at most {error:.2%}. Optima
are for demand rounded to the step, which raises them by up to about (step / σ)² / 12. Gaps and
savings that small may have either sign.
"""


def cases(table: int) -> list[Case]:
    """The inputs of each row, and the cost that the paper prints."""
    with (ROOT / "tests" / "reference" / SOURCES[table]).open(newline="") as file:
        return [{name: float(cell) for name, cell in row.items()} for row in csv.DictReader(file)]


def problem_of(case: Case) -> ji.Problem:
    fixed = case.get("fixed_cost", 0)
    fast, slow = int(case["fast_lead"]), int(case["slow_lead"])
    return ji.Problem(
        demand=ji.demand.normal(case["mean"], case["std"]),
        suppliers=[
            ji.Supplier("fast", lead_time=fast, unit_cost=case["premium"], fixed_cost=fixed),
            ji.Supplier("slow", lead_time=slow, fixed_cost=fixed),
        ],
        holding_cost=case["holding"],
        shortage_cost=case["shortage"],
    )


def compute(table: int, case: Case, seed: int) -> Result:
    started, name = time.perf_counter(), PAPERS_POLICY[table]
    comparison = ji.compare(
        problem_of(case),
        key=jax.random.key(seed),
        policies=[getattr(ji.policies, name), getattr(ji.policies, RIVAL)],
        memory_limit=MEMORY_LIMIT,
    )
    performance = comparison[name].performance
    if performance is None:
        raise SystemExit(f"{name} failed on {case}: {comparison[name].note}")
    return comparison.to_dict() | {
        "frequency": float(performance.order_frequency[0]),
        "seconds": time.perf_counter() - started,
    }


def columns(table: int, case: Case, result: Result) -> dict[str, str]:
    """One row of the page, by heading."""
    rows = {row["name"]: row for row in result["rows"]}
    paper, best = rows[PAPERS_POLICY[table]], rows[result["best"]]
    fast, slow = rows["fast alone"], rows["slow alone"]
    inputs = {"lₑ": "fast_lead", "lᵣ": "slow_lead", "c": "premium", "K": "fixed_cost"}
    inputs |= {"h": "holding", "p": "shortage"}
    solved = result["optimum"] is not None
    at_most = "" if solved else "≤ "

    def levels(row: Result) -> str:
        return ", ".join(f"{value:.1f}" for value in row["parameters"].values())

    def percent(fraction: float) -> str:
        return f"{round(fraction, 3) + 0.0:.1%}"

    return {heading: f"{case[name]:g}" for heading, name in inputs.items() if name in case} | {
        "SL": f"{case['shortage'] / (case['holding'] + case['shortage']):.0%}",
        "μ": f"{case['mean']:g}",
        "σ": f"{case['std']:g}",
        "Printed": f"{case['printed_cost']:.2f}",
        "Cost": f"{paper['cost']:.2f}",
        "Saving": percent(1 - paper["cost"] / min(fast["cost"], slow["cost"])),
        "Levels": levels(paper),
        "Expedited": percent(paper["shares"]["fast"]),
        "Frequency": percent(result["frequency"]),
        "Fast alone": f"{fast['cost']:.2f} ({levels(fast)})",
        "Slow alone": f"{slow['cost']:.2f} ({levels(slow)})",
        "Optimum": f"{result['optimum']:.2f}" if solved else f"≥ {result['bounds'][0]:.2f}",
        "Step": f"{result['step']:g}",
        "Gap": at_most + percent(paper["gap"]),
        "Best heuristic": f"{best['name']} {best['cost']:.2f} ({at_most}{percent(best['gap'])})",
    }


def page(tables: dict[int, list[tuple[Case, Result]]], seed: int) -> str:
    results = [result for rows in tables.values() for _, result in rows]
    costed = [row for result in results for row in result["rows"] if row["cost"]]
    text = INTRODUCTION.format(
        machine=platform.machine(),
        jax=jax.__version__,
        seed=seed,
        megabytes=MEMORY_LIMIT / 1e6,
        rival=RIVAL,
        error=max(row["standard_error"] / row["cost"] for row in costed),
    )
    for table, title in ((7, "no fixed cost"), (8, "a fixed cost for each order")):
        rows = [columns(table, case, result) for case, result in tables[table]]
        lines = [list(rows[0]), ["---:"] * len(rows[0]), *(row.values() for row in rows)]
        text += f"\n## Table {table}: {title}\n\n"
        text += "".join(f"| {' | '.join(line)} |\n" for line in lines)
    return text


def save(path: Path, text: str) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with write_atomically(path) as file:
        file.write(text.encode())


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("--quick", action="store_true", help="only the first row of each table")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--output", type=Path, help="where to write the page")
    parser.add_argument(
        "--saved",
        type=Path,
        default=ROOT / "build" / "paper-tables",
        help="the folder of finished rows; delete it to start afresh",
    )
    options = parser.parse_args(arguments)
    jax.config.update("jax_enable_x64", has_float64())

    def finish(task: tuple[int, Case]) -> Result:
        inputs = repr((task, options.seed, MEMORY_LIMIT, RIVAL, ji.__version__))
        path = options.saved / f"{hashlib.sha256(inputs.encode()).hexdigest()[:16]}.json"
        if not path.exists():
            save(path, json.dumps(compute(*task, options.seed)))
        return json.loads(path.read_text())

    count = 1 if options.quick else None
    tasks = [(table, case) for table in SOURCES for case in cases(table)[:count]]
    tables: dict[int, list[tuple[Case, Result]]] = {table: [] for table in SOURCES}
    with ThreadPoolExecutor(THREADS) as pool:
        # The two quick rows share programs, which two threads would each compile.
        results = map(finish, tasks) if options.quick else pool.map(finish, tasks)
        for done, ((table, case), result) in enumerate(zip(tasks, results, strict=True), 1):
            tables[table].append((case, result))
            print(f"Row {done} of {len(tasks)}: {result['seconds']:.1f} s", file=sys.stderr)
    text = page(tables, options.seed)
    if options.quick and options.output is None:
        print(text, end="")
    else:
        save(options.output or ROOT / "bench/paper_tables.md", text)


if __name__ == "__main__":
    main()
