"""stockpyl's finite-horizon dynamic program, and its simulator."""

import functools
from typing import Any

import numpy as np
from measure import Result, timed
from stockpyl import sim
from stockpyl.finite_horizon import finite_horizon_dp
from stockpyl.supply_chain_network import single_stage_system

# Enough for a standard error of about 1% of the cost.
_EPISODES = 200


def solve(problem: dict[str, Any], ours: Result, limit: float) -> Result:
    """Nothing is compiled, so one run gives both times."""
    (supplier,), grid = problem["suppliers"], ours["grid"]
    seconds, (_, _, cost, *_) = timed(
        lambda: finite_horizon_dp(
            num_periods=problem["horizon"],
            holding_cost=problem["holding_cost"],
            stockout_cost=problem["shortage_cost"],
            terminal_holding_cost=0,
            terminal_stockout_cost=0,
            purchase_cost=supplier["unit_cost"],
            fixed_cost=supplier["fixed_cost"],
            demand_mean=problem["demand"]["mean"],
            demand_sd=problem["demand"]["std"],
            x_range=grid["first"] + np.arange(grid["shape"][0]),
        ),
        limit,
    )
    return {"first": seconds, "warm": seconds, "cost": float(cost)}


def step(problem: dict[str, Any], level: int, periods: int, **_: Any) -> Result:
    """Return the seconds per million steps. Setting an episode up is not timed."""
    (supplier,), seconds, cost = problem["suppliers"], 0.0, 0.0
    for seed in range(_EPISODES):
        network = single_stage_system(
            holding_cost=problem["holding_cost"],
            stockout_cost=problem["shortage_cost"],
            # It orders after a period's demand, and jaxinv before the next one's.
            shipment_lead_time=supplier["lead_time"] + 1,
            demand_type="P",
            mean=problem["demand"]["mean"],
            policy_type="BS",
            base_stock_level=level,
            initial_inventory_level=problem["initial"]["inventory"],
        )
        sim.initialize(network, periods, rand_seed=seed)
        step_once = functools.partial(sim.step, network, consistency_checks="N")
        seconds += sum(timed(step_once)[0] for _ in range(periods))
        cost += sim.close(network)
    steps = _EPISODES * periods
    return {"warm": 1e6 * seconds / steps, "cost": cost / steps}
