"""Time a large made-up catalogue, from its price list to purchase orders under one budget.

    python bench/catalogue.py [--items 2000 20000] [--out bench/catalogue.json]

There is a supplier for every 40 items, and a tenth of the items have a second, quicker and dearer
one. A third of the suppliers ship by the container, and a third have a minimum value. Each size
runs in a fresh process with default options. The budget is 70% of what the orders would cost
without one. The results replace those of the same sizes in the file.
"""

import argparse
import json
import resource
import subprocess
import sys
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from environment import machine

_WEEKS, _ITEMS_A_SUPPLIER, _BUDGET_SHARE = 104, 40, 0.7


def catalogue(items: int) -> tuple[pd.DataFrame, dict[str, Any], pd.DataFrame]:
    """Return two years of weekly sales, the terms, and the stock."""
    rng, count = np.random.default_rng(0), max(items // _ITEMS_A_SUPPLIER, 4)
    names = np.array([f"item {k}" for k in range(items)])
    weeks = pd.date_range("2024-01-01", periods=_WEEKS, freq="7D").strftime("%Y-%m-%d")
    drift = np.cumsum(rng.normal(0, 0.04, (items, _WEEKS)), axis=1)
    season = 0.3 * np.sin(2 * np.pi * np.arange(_WEEKS) / 52)
    means = rng.lognormal(2, 1, (items, 1)) * np.exp(drift + season)
    history = pd.DataFrame(rng.poisson(means), pd.Index(names, name="item"), weeks).reset_index()

    kind = np.arange(count) % 3
    lead_time = np.where(kind == 2, 1, rng.integers(2, 7, count))
    suppliers = pd.DataFrame(
        {
            "supplier": [f"supplier {k}" for k in range(count)],
            "lead_time": lead_time,
            "container": np.where(kind == 0, "2400 @ 900", ""),
            "minimum_value": np.where(kind == 1, 5000, np.nan),
        }
    )
    first, price = rng.integers(0, count, items), rng.lognormal(2, 0.7, items).round(2) + 0.5
    twice = rng.choice(np.flatnonzero(kind[first] != 2), items // 10, replace=False)
    second = rng.choice(np.flatnonzero(kind == 2), len(twice))
    price_list = pd.DataFrame(
        {
            "item": np.r_[names, names[twice]],
            "supplier": suppliers["supplier"].to_numpy()[np.r_[first, second]],
            "unit_cost": np.r_[price, (1.15 * price[twice]).round(2)],
            "pack_size": rng.choice([1, 6, 12], items + len(twice)),
        }
    )
    terms = {"unmet_demand": "lost", "holding_rate": 0.25, "lost_margin": 4}
    cover = (lead_time[first] + 1) * rng.uniform(0.5, 2, items)
    stock = pd.DataFrame({"item": names, "inventory": (cover * means[:, -1]).round(), "due_0": 0})
    return history, terms | {"suppliers": suppliers, "price_list": price_list}, stock


def measure(items: int) -> dict[str, Any]:
    """Plan, and order with and without a budget, in this process."""
    import jax

    import jaxinv as ji

    history, terms, stock = catalogue(items)
    marks = [start := time.perf_counter()]
    stages: dict[str, float] = {}

    def progress(stage: str, done: float) -> None:
        marks.append(time.perf_counter())
        if stage not in stages:
            stages[stage] = round(marks[-1] - start, 1)
            print(f"{stages[stage]:7.1f} s {done:4.0%} {stage}", file=sys.stderr)

    plan = ji.plan(history, terms, key=jax.random.key(0), progress=progress)
    marks.append(planned := time.perf_counter())
    budget = _BUDGET_SHARE * float(ji.purchase_orders(plan, stock)["value"].sum())
    ordered = time.perf_counter()
    lines = ji.purchase_orders(plan, stock, budget=budget)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    return {
        "items": items,
        "suppliers": len(terms["suppliers"]),
        "price_list_rows": len(terms["price_list"]),
        "method": plan.method,
        "plan_seconds": planned - start,
        "stages_start_at": stages,
        "longest_without_progress": float(np.diff(marks).max()),
        "first_orders_seconds": ordered - planned,
        "budgeted_orders_seconds": time.perf_counter() - ordered,
        "budget": budget,
        "spent": float(lines["value"].sum()),
        "lines": len(lines),
        "peak_gigabytes": peak / (1e9 if sys.platform == "darwin" else 1e9 / 1024),
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--items", type=int, nargs="+", default=[2000, 20000])
    parser.add_argument("--out", type=Path, default=Path(__file__).with_suffix(".json"))
    parser.add_argument("--here", action="store_true", help=argparse.SUPPRESS)
    arguments = parser.parse_args()
    if arguments.here:
        print(json.dumps(measure(*arguments.items)))
        return
    results = json.loads(arguments.out.read_text()) if arguments.out.exists() else {}
    for items in arguments.items:
        command = [sys.executable, __file__, "--here", "--items", str(items)]
        output = subprocess.run(command, stdout=subprocess.PIPE, check=True).stdout
        results[str(items)] = json.loads(output) | machine()
        print(json.dumps(results[str(items)], indent=2))
        arguments.out.write_text(json.dumps(results, indent=2) + "\n")


if __name__ == "__main__":
    main()
