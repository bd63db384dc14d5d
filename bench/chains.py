"""Supply chains: a warehouse beside stockpyl, the gaps on known optima, and two large chains.

    python bench/chains.py                    # every part, into chains.json
    python bench/chains.py --only stockpyl    # or gaps, container or warehouse
    python bench/chains.py --smoke            # tiny sizes, without stockpyl; it writes nothing

stockpyl tunes local base-stock levels by coordinate descent on its simulation. Its defaults are
slow, so it gets a shorter sample and a coarser line search unless --defaults is given. Both tuned
policies are then judged by jaxinv's simulator, on the same fresh demand. A best rule's cost is
simulated afresh too, since the least of several estimates is biased low.
"""

import argparse
import json
import subprocess
import sys
from collections.abc import Callable
from pathlib import Path
from typing import Any

import environment
import jax
import jax.numpy as jnp
import numpy as np
import records
from measure import Result, median_seconds, timed

import jaxinv as ji

HERE = Path(__file__).resolve().parent
RESULTS = HERE / "chains.json"
PARTS = "stockpyl", "gaps", "container", "warehouse"
SHORT_SEARCH = {"sim_num_trials": 1, "sim_num_periods": 250, "line_search_tol": 0.5, "tol": 0.1}
SMOKE_SEARCH = SHORT_SEARCH | {"sim_num_periods": 10, "line_search_tol": 10, "tol": 1e9}
# The periods that stockpyl simulates by default, for each set of levels that it tries.
DEFAULT_PERIODS = 10 * 1000
KEY, FRESH = jax.random.key(0), jax.random.key(1)


def warehouse(stores: int) -> dict[str, Any]:
    """Return a warehouse whose stores differ in demand, shortage cost and lead time."""
    mill = {"name": "mill", "lead_time": 3}
    stocks = [
        {
            "name": f"store {k + 1}",
            "demand": {"kind": "poisson", "mean": 2 + 2 * (k % 5)},
            "holding_cost": 1,
            "shortage_cost": 9 + 10 * (k % 2),
            "suppliers": [{"name": "warehouse", "lead_time": 1 + k % 3 // 2}],
        }
        for k in range(stores)
    ]
    return {"stocks": [{"name": "warehouse", "holding_cost": 0.5, "suppliers": [mill]}, *stocks]}


def container(items: int) -> dict[str, Any]:
    """Return items of all sizes, which fill a container in about three periods."""
    rng = np.random.default_rng(0)
    means, volumes = rng.lognormal(1, 0.7, items), rng.integers(1, 4, items)
    terms = {"size": round(3 * means @ volumes), "cost": 4 * items}
    stocks = [
        {
            "name": f"item {k + 1}",
            "demand": {"kind": "poisson", "mean": float(means[k])},
            "holding_cost": rng.uniform(0.1, 0.5),
            "shortage_cost": rng.uniform(4, 20),
            "volume": int(volumes[k]),
            "suppliers": [{"name": "sea"}],
        }
        for k in range(items)
    ]
    sea = {"name": "sea", "lead_time": 3, "shared": {"container": terms}}
    return {"suppliers": [sea], "stocks": stocks}


def local_base_stock(levels: list[float]) -> Callable[[Any], jax.Array]:
    """Return stockpyl's policy: the warehouse serves stores in turn, and reorders what it owes."""

    def policy(state: Any) -> jax.Array:
        lacking = jnp.asarray(levels, float) - state.inventory - state.pipeline.sum(axis=1)
        asked = jnp.maximum(lacking[1:], 0)
        left = state.inventory[0] + state.pipeline[0, 0] - (asked.cumsum() - asked)
        return jnp.append(jnp.maximum(lacking.sum(), 0), jnp.clip(left, 0, asked))

    return policy


def beside_stockpyl(python: Path | None, search: dict[str, Any], smoke: bool) -> Result:
    document = warehouse(3)
    chain = ji.SupplyChain.from_dict(document)
    paths, periods, warmup = (8, 50, 10) if smoke else (1024, 1000, 100)

    def judged(policy: Any) -> Result:
        run = ji.simulate(chain, policy, key=FRESH, paths=paths, periods=periods, warmup=warmup)
        return {"cost": float(run.cost), "error": float(run.standard_error)}

    def ours(rule: type) -> Result:
        def tuning() -> Any:
            return jax.block_until_ready(ji.tune(chain, rule, key=KEY).policy)

        jax.clear_caches()
        first, policy = timed(tuning)
        costs = judged(policy)
        simulating = median_seconds(lambda: judged(policy))
        return costs | {
            "first_tuning_seconds": first,
            "tuning_seconds": timed(tuning)[0],
            "seconds_per_million_periods": 1e6 * simulating / (paths * (periods + warmup)),
        }

    rules = [ji.policies.EchelonBaseStock, *[ji.policies.Coordinated] * (not smoke)]
    rows = {rule.__name__: ours(rule) for rule in rules}
    if python is None:
        return rows
    task = {"stocks": document["stocks"], "search": search, "periods": 20 if smoke else 5000}
    command = [str(python), "measure.py", "peers.with_stockpyl.warehouse", json.dumps(task)]
    peer = json.loads(subprocess.check_output(command, cwd=HERE).splitlines()[-1])
    peer |= {"search": search} | judged(local_base_stock(peer["levels"]))
    pace, tuning = peer["seconds_per_million_periods"], peer["tuning_seconds"]
    # Its finer line search would also try more levels, so this is on the low side.
    estimate = peer["evaluations"] * DEFAULT_PERIODS * pace / 1e6
    for row in rows.values():
        row["times_faster"] = {
            "simulation": pace / row["seconds_per_million_periods"],
            "tuning": tuning / row["tuning_seconds"],
            "first_tuning": tuning / row["first_tuning_seconds"],
        } | ({"estimated_tuning_at_defaults": estimate / row["tuning_seconds"]} if search else {})
    return rows | {"stockpyl": peer}


def gaps(smoke: bool) -> Result:
    """Return how far each best rule is above the known cost, and how far each bound is below."""
    lines = (HERE.parent / "tests/reference/supply_chains.jsonl").read_text().splitlines()
    cases = []
    for case in map(json.loads, lines[:1] if smoke else lines):
        chain = ji.SupplyChain.from_dict(case["problem"])
        comparison = ji.compare(chain, key=KEY, policies=[ji.policies.EachAlone] if smoke else None)
        best, floor = comparison.best, comparison.unavoidable_cost
        assert best is not None
        run = ji.simulate(chain, best.policy, key=FRESH, paths=8 if smoke else 4096)
        against = "cost" if "cost" in case else "rule_cost"
        cost, known, bound = float(run.cost), case[against], comparison.proven_lower
        cases.append(
            {
                "family": case["family"],
                "best": best.name,
                "cost": cost,
                "error": float(run.standard_error),
                "optimum" if against == "cost" else "reference_rule": known,
                "proven_lower": bound,
                "above": (cost - known) / (known - floor),
                "bound_below": (known - bound) / (known - floor),
                "proven_gap": (cost - bound) / (bound - floor),
            }
        )
        print(cases[-1], file=sys.stderr, flush=True)
    above = [case["above"] for case in cases if "optimum" in case]
    return {"mean_above": float(np.mean(above)), "most_above": max(above), "cases": cases}


def large(document: dict[str, Any], smoke: bool) -> Result:
    """Return the time of a whole `compare`, compiling included, and what it found."""
    chain = ji.SupplyChain.from_dict(document)
    if not smoke:
        jax.clear_caches()
    rules = [ji.policies.EchelonBaseStock] if smoke else None
    seconds, comparison = timed(lambda: ji.compare(chain, key=KEY, policies=rules))
    assert comparison.best is not None
    return {
        "stocks": len(chain.stocks),
        "seconds": seconds,
        "costs": {row.name: row.cost for row in comparison.rows},
        "proven_gap": comparison.best.proven_controllable_gap,
    }


def main(arguments: list[str]) -> None:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    add = parser.add_argument
    add("--smoke", action="store_true", help="only check that it runs")
    add("--only", nargs="+", choices=PARTS, help="measure these parts, and keep the others")
    add("--defaults", action="store_true", help="let stockpyl search as long as it does by default")
    add("--peers", type=Path, metavar="VENV", help="use this environment instead of building one")
    add("--results", type=Path, default=RESULTS, help="--only merges into it")
    options = parser.parse_args(arguments)
    parts, smoke = options.only or PARTS, options.smoke
    python = (options.peers or HERE.parent / "build/peers").absolute() / "bin/python"
    if options.peers and not python.exists():
        parser.error(f"{options.peers} is not a virtual environment")
    if "stockpyl" in parts and not (options.peers or smoke):
        environment.build(python.parents[1])
    search = SMOKE_SEARCH if smoke else {} if options.defaults else SHORT_SEARCH
    peer = python if options.peers or not smoke else None
    measures = {
        "stockpyl": lambda: beside_stockpyl(peer, search, smoke),
        "gaps": lambda: gaps(smoke),
        "container": lambda: large(container(2 if smoke else 500), smoke),
        "warehouse": lambda: large(warehouse(3 if smoke else 100), smoke),
    }
    setting = {"machine": environment.machine(), "jaxinv": ji.__version__}
    merging = options.only and not smoke
    results = records.continued(options.results, setting) if merging else setting | {"rows": {}}
    for part in parts:
        command = f"python bench/chains.py --only {part}{' --defaults' * options.defaults}"
        results["rows"][part] = row = records.stamp(command) | measures[part]()
        print(json.dumps({part: row}, indent=1), flush=True)
        if not smoke:
            records.save(results, options.results)


if __name__ == "__main__":
    main(sys.argv[1:])
