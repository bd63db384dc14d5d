"""stockpyl's finite-horizon dynamic program."""

from typing import Any

import numpy as np
from measure import Result, timed
from stockpyl.finite_horizon import finite_horizon_dp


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
