"""Independently computed right answers; README.md says where each comes from."""

import collections
import csv
import json
from pathlib import Path
from typing import NamedTuple

_HERE = Path(__file__).parent


class Case(NamedTuple):
    name: str
    family: str
    problem: dict  # For Problem.from_dict.
    cost: float
    best_in_class: dict


def optimal_costs(per_family=None):
    """The solved problems: all of them, or the first few of each family."""
    seen = collections.Counter()
    cases = []
    for line in (_HERE / "optimal_costs.jsonl").read_text().splitlines():
        row = json.loads(line)
        family = row["family"]
        seen[family] += 1
        if per_family is None or seen[family] <= per_family:
            name = f"{family}-{seen[family]}"
            best = row.get("best_in_class", {})
            cases.append(Case(name, family, row["problem"], row["cost"], best))
    return cases


def table(name):
    """The rows of `name`.csv as dictionaries. Numbers are parsed and blanks are None."""
    with (_HERE / f"{name}.csv").open(newline="") as file:
        return [{key: _parse(cell) for key, cell in row.items()} for row in csv.DictReader(file)]


def _parse(cell):
    for number in (int, float):
        try:
            return number(cell)
        except ValueError:
            continue
    return cell or None


# Poisson mean, s, S and cost, from stockpyl. The rule orders up to S at or below s.
S_S_CASES = [(10, 6, 40, 35.021555), (21, 15, 65, 50.406020), (64, 55, 74, 78.402321)]


def s_S_problem(mean):
    """The problem of `S_S_CASES`, for Problem.from_dict."""
    return {
        "holding_cost": 1,
        "shortage_cost": 9,
        "demand": {"kind": "poisson", "mean": mean},
        "suppliers": [{"name": "only", "fixed_cost": 64}],
    }


def extended_cases(*families):
    """The cases with order terms, regimes, cycles, random lead times or targets."""
    lines = (Path(__file__).parent / "extended_costs.jsonl").read_text().splitlines()
    return [case for case in map(json.loads, lines) if not families or case["family"] in families]


def chain_cases(*families):
    """The supply chains of these families, or all. Each `problem` is for SupplyChain.from_dict."""
    lines = (_HERE / "supply_chains.jsonl").read_text().splitlines()
    return [case for case in map(json.loads, lines) if not families or case["family"] in families]
