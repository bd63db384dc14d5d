"""stockpyl's finite-horizon dynamic program, its simulator, and its search for a chain's levels."""

import functools
from typing import Any
from unittest import mock

import numpy as np
from measure import Result, timed
from stockpyl import meio_general, sim
from stockpyl.demand_source import DemandSource
from stockpyl.finite_horizon import finite_horizon_dp
from stockpyl.supply_chain_network import network_from_edges, single_stage_system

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


def _network(stocks: list[dict[str, Any]], levels: list[float]) -> Any:
    """Return the first of `stocks` as the warehouse of the others, under local base stock."""
    stores, nodes = stocks[1:], list(range(len(stocks)))
    return network_from_edges(
        edges=[(0, node) for node in nodes[1:]],
        node_order_in_lists=nodes,
        local_holding_cost=[stock["holding_cost"] for stock in stocks],
        in_transit_holding_cost=0,
        stockout_cost=[0, *(store["shortage_cost"] for store in stores)],
        # Only a store has a period's demand between its order and jaxinv's.
        shipment_lead_time=[s["suppliers"][0]["lead_time"] + ("demand" in s) for s in stocks],
        demand_source=[None, *(DemandSource(type="P", mean=s["demand"]["mean"]) for s in stores)],
        policy_type="BS",
        base_stock_level=levels,
    )


def warehouse(stocks: list[dict[str, Any]], search: dict[str, Any], periods: int) -> Result:
    """Find levels by coordinate descent, then time a simulation of `periods` under them."""
    # Each level is sought from half its mean demand over the lead time to three times that mean.
    means = [store["demand"]["mean"] for store in stocks[1:]]
    leads = [stock["suppliers"][0]["lead_time"] + ("demand" in stock) for stock in stocks]
    usual = [mean * lead for mean, lead in zip([sum(means), *means], leads, strict=True)]
    network = _network(stocks, usual)
    with mock.patch.object(
        meio_general, "run_multiple_trials", wraps=sim.run_multiple_trials
    ) as spy:
        tuning, (found, _) = timed(
            lambda: meio_general.meio_by_coordinate_descent(
                network,
                initial_solution={node: 1.5 * mean for node, mean in enumerate(usual)},
                search_lo={node: 0.5 * mean for node, mean in enumerate(usual)},
                search_hi={node: 3.0 * mean for node, mean in enumerate(usual)},
                sim_rand_seed=0,
                **search,
            )
        )
    levels = [round(found[node]) for node in range(len(stocks))]
    network = _network(stocks, levels)
    simulating, cost = timed(
        lambda: sim.simulation(network, periods, 1, progress_bar=False, consistency_checks="N")
    )
    return {
        "levels": levels,
        "tuning_seconds": tuning,
        "evaluations": spy.call_count,
        "seconds_per_million_periods": 1e6 * simulating / periods,
        "cost_in_its_simulator": cost / periods,
    }
