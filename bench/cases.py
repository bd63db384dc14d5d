"""What the benchmark measures."""

import dataclasses
import os
from typing import Any

Arguments = dict[str, Any]

CORES = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


@dataclasses.dataclass(frozen=True)
class Rival:
    """The other side of a comparison.

    Attributes:
        calls: Which of its times are set beside ours.
        agreement: How far its cost may be from ours, relatively.
        settings: Each is tried in a fresh process and the best counts. The likeliest come first.
    """

    title: str
    task: str
    calls: tuple[str, ...]
    agreement: float
    settings: tuple[Arguments, ...] = ({},)

    @property
    def is_peer(self) -> bool:
        return self.task.startswith("peers.")


@dataclasses.dataclass(frozen=True)
class Case:
    """A function of ours.py, its arguments, and those that replace them in a smoke run."""

    title: str
    task: str
    arguments: Arguments
    smoke: Arguments = dataclasses.field(default_factory=dict)
    rival: Rival | None = None


def _problem(demand: Arguments, *suppliers: Arguments, **rest: Any) -> Arguments:
    costs = {"holding_cost": 5, "shortage_cost": 495}
    return {"problem": costs | {"demand": demand, "suppliers": list(suppliers)} | rest}


def _dual(lead: int, demand: int | Arguments, premium: float = 20, **rest: Any) -> Arguments:
    if isinstance(demand, int):
        demand = {"kind": "uniform", "low": 0, "high": demand}
    return _problem(demand, {"unit_cost": premium}, {"lead_time": lead}, **rest)


def _lost_sales(lead: int) -> Arguments:
    costs = {"holding_cost": 1, "shortage_cost": 4, "unmet_demand": "lost"}
    return _problem({"kind": "poisson", "mean": 5}, {"lead_time": lead}, **costs)


def _season(periods: int) -> Arguments:
    demand, supplier = (
        {"kind": "normal", "mean": 100, "std": 20},
        {"unit_cost": 2, "fixed_cost": 50},
    )
    return _problem(demand, supplier, holding_cost=1, shortage_cost=20, horizon=periods, step=1)


def _on_grid(problem: Arguments, most_demand: int, *shape: int) -> Arguments:
    # Fixed shapes, so that a tighter automatic grid does not change what is measured.
    grid = {"step": 1.0, "first": 0, "shape": shape, "within": 0, "demand_points": most_demand + 2}
    return problem | {"grid": grid}


def _sweep(lead: int, most_demand: int, stocks: int, orders: int) -> Case:
    arguments = _on_grid(_dual(lead, most_demand), most_demand, stocks, *[orders] * (lead - 1))
    smoke = _on_grid(_SMALL, 4, 30, 7) | {"counts": [2, 4]}
    title = f"slow lead {lead}, demand 0..{most_demand}"
    return Case(title, "sweep", arguments | {"counts": [2, 18]}, smoke)


def _sweep_with(title: str, fast: Arguments, slow: Arguments) -> Case:
    case = _sweep(7, 8, stocks=40, orders=9)
    suppliers = [{"unit_cost": 20} | fast, {"lead_time": 7} | slow]
    arguments = case.arguments | {"problem": case.arguments["problem"] | {"suppliers": suppliers}}
    return dataclasses.replace(case, title=f"the same, {title}", arguments=arguments)


def _sweep_with_regimes() -> Case:
    """The slow supplier ships nothing while its port is closed."""
    regimes = {"names": ["open", "closed"], "transitions": [[0.95, 0.05], [0.25, 0.75]]}

    def with_outages(arguments: Arguments) -> Arguments:
        plain = arguments["problem"]
        fast, slow = plain["suppliers"]
        suppliers = [fast, slow | {"capacity": {"open": 8, "closed": 0}}]
        problem = plain | {"regimes": regimes, "suppliers": suppliers}
        return arguments | {"problem": problem, "plain": plain}

    case = _sweep(7, 8, stocks=40, orders=9)
    return Case(
        "the same, in two regimes", "sweep", *map(with_outages, (case.arguments, case.smoke))
    )


def _simulation(title: str, levels: list[int], agreement: float, *settings: Arguments) -> Case:
    arguments = _SMALL | {"levels": levels, "paths": _PATHS, "warmup": 20, "periods": 80}
    rival = Rival(title, "peers.with_idinn.simulate", ("warm",), agreement, settings)
    return Case("a million simulated periods", "simulate", arguments, {"paths": [1024]}, rival)


_BREAKS = {"price_breaks": [{"quantity": 3, "unit_cost": 19}, {"quantity": 6, "unit_cost": 18}]}
_BOTH = "first", "warm"
_SMALL = _dual(2, 4)
_ONE_PATH = {"own_rule": True, "paths": [1], "periods": 3000, "threads": 1}
_PATHS = [1024, 4096, 16384]
_NORMAL = {"kind": "normal", "mean": 5, "std": 1}
_BASE_STOCK = _problem(
    {"kind": "poisson", "mean": 5},
    {"lead_time": 2},
    holding_cost=1,
    shortage_cost=4,
    initial={"inventory": 18},
)
_MDPAX = tuple(
    {"max_batch_size": size, "cpu_devices": devices}
    for devices in sorted({CORES, 1}, reverse=True)
    for size in (1024, 16384)
)
_TORCH = tuple({"threads": threads} for threads in sorted({CORES, 1}))
# Its linear program needs a dense matrix, which would not fit.
_QUANTECON = (
    *({"method": "modified_policy_iteration", "k": k} for k in (5, 10, 20)),
    {"method": "policy_iteration"},
    {"method": "value_iteration"},
)

CASES = {
    "lead-2": Case(
        "slow lead 2, demand 0..4",
        "solve",
        _SMALL,
        # Its stopping rule leaves it a little too high.
        rival=Rival("idinn dynamic program", "peers.with_idinn.solve", _BOTH, 1e-3),
    ),
    "lead-5": Case(
        "slow lead 5, demand 0..8, to 1e-6",
        "solve",
        _dual(5, 8) | {"tolerance": 1e-6},
        _SMALL,
        Rival("mdpax relative value iteration", "peers.with_mdpax.solve", _BOTH, 2e-6, _MDPAX),
    ),
    "discounted": Case(
        "slow lead 5, demand 0..8, discount 0.99",
        "solve",
        _dual(5, 8, discount=0.99) | {"tolerance": 1e-6},
        _dual(2, 4, discount=0.99),
        Rival("QuantEcon DiscreteDP", "peers.with_quantecon.solve", _BOTH, 2e-6, _QUANTECON),
    ),
    "discounted-cold": Case(
        "slow lead 5, demand 0..8, discount 0.99",
        "solve",
        _dual(5, 8, discount=0.99) | {"tolerance": 1e-6},
        _dual(2, 4, discount=0.99),
        Rival(
            "QuantEcon, with building and compiling",
            "peers.with_quantecon.solve_cold",
            ("first",),
            2e-6,
            _QUANTECON[:1],
        ),
    ),
    "horizon": Case(
        "one supplier, 52 periods",
        "solve",
        _season(52),
        _season(3),
        # It drops the probability beyond four standard deviations in every period.
        Rival("stockpyl finite_horizon_dp", "peers.with_stockpyl.solve", _BOTH, 3e-3),
    ),
    "tuning": Case(
        "tuning a capped dual index",
        "tune",
        _SMALL,
        rival=Rival("idinn search over 100 periods", "peers.with_idinn.tune", _BOTH, 1e-6),
    ),
    # idinn's slow index differs from ours, so that level is set where it never binds.
    "simulation": _simulation("idinn, its own rule", [4, 1000, 1], 5e-2, _ONE_PATH),
    "simulation-batched": _simulation("idinn, a batched rule", [4, 9, 3], 1e-2, *_TORCH),
    "environment": Case(
        "a million steps of an environment",
        "environment",
        _BASE_STOCK | {"level": 18, "periods": 100, "episodes": _PATHS},
        {"episodes": [64]},
        Rival("stockpyl sim.step", "peers.with_stockpyl.step", ("warm",), 3e-2),
    ),
    "batch": Case(
        "1,000 small problems in a batch",
        "batch",
        {"count": 1000},
        {"count": 1},
        Rival("jaxinv, one by one", "ours.one_by_one", ("first",), 1e-6),
    ),
    "batch-large": Case("20,000 of them", "batch", {"count": 20_000}, {"count": 1}),
    "sweep-8-small": _sweep(6, 8, stocks=36, orders=9),
    "sweep-8-large": _sweep(7, 8, stocks=40, orders=9),
    "sweep-packs": _sweep_with("both in packs", {"pack_size": 3}, {"pack_size": 2}),
    "sweep-breaks": _sweep_with("two price breaks by the fast supplier", _BREAKS, {}),
    "sweep-regimes": _sweep_with_regimes(),
    "sweep-4-small": _sweep(9, 4, stocks=30, orders=4),
    "sweep-4-large": _sweep(11, 4, stocks=30, orders=4),
    "memory": Case("slow lead 11, demand 0..4", "solve_once", _dual(11, 4), _SMALL),
    "lead-13": Case("slow lead 13, demand 0..4", "solve_once", _dual(13, 4), _SMALL),
    "lost-6": Case("lost sales, lead 6", "solve_once", _lost_sales(6), _SMALL),
    "lost-8": Case("lost sales, lead 8", "solve_once", _lost_sales(8), _SMALL),
    "hardest": Case(
        "Normal(5, 1), premium 10, slow lead 5, step 0.25",
        "solve_once",
        _dual(5, _NORMAL, premium=10, step=0.25),
        _SMALL,
    ),
    "long-cycle": Case(
        "50-period order cycle: one supplier, demand 0..4, fixed cost 12,500",
        "solve_once",
        _problem(_SMALL["problem"]["demand"], {"fixed_cost": 12_500}),
        _SMALL,
    ),
    "tight-capacity": Case(
        "capacity 2% above mean demand: one supplier, Poisson(50), capacity 51",
        "solve_once",
        _problem({"kind": "poisson", "mean": 50}, {"capacity": 51}),
        _SMALL,
    ),
    "help": Case("`jaxinv --help`", "command_help", {}),
}
