"""The cost of any policy, from sampled or given demand."""

import dataclasses
from typing import cast, overload

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinv._dynamics.scenarios import Replayed, Scenarios, left_to_chance, scenarios_of
from jaxinv._model import checks
from jaxinv._model.chains.chain import SupplyChain
from jaxinv._model.chains.state import ChainPolicy
from jaxinv._model.delivery import random_leads, refuse_counts
from jaxinv._model.problem import Problem, check_problem, targets_of
from jaxinv._model.state import Policy, check_policy
from jaxinv._model.stocks import Stocks
from jaxinv._runtime.arrays import Numeric, at_full_precision, is_traced
from jaxinv._runtime.compiling import brief_work, program
from jaxinv._runtime.display import Progress, silent
from jaxinv._runtime.errors import ConvergenceError, InputError, UnstablePolicyError
from jaxinv._simulation import estimates
from jaxinv._simulation.arguments import (
    MAX_NUMBERS,
    MAX_PATHS,
    MAX_PERIODS,
    checked_key,
    given_demand,
    implied,
)
from jaxinv._simulation.chains import chain_simulation
from jaxinv._simulation.estimates import Sizes, whole_cycles
from jaxinv._simulation.results import ONE_PATH, ChainSimulation, Simulation, Trajectories

# Path-periods between reports of progress, which are also the chances to interrupt.
_INSTALMENT = 2**23

_UNSCORED = "Periods out of stock met the mean demand, and were not scored."


@overload
def simulate(
    problem: SupplyChain,
    policy: ChainPolicy,
    *,
    key: PRNGKeyArray | None = None,
    paths: int | None = None,
    periods: int | None = None,
    warmup: int | None = None,
    demand: ArrayLike | None = None,
    trajectories: bool = False,
    progress: Progress | None = None,
) -> ChainSimulation: ...
@overload
def simulate(
    problem: Problem,
    policy: Policy,
    *,
    key: PRNGKeyArray | None = None,
    paths: int | None = None,
    periods: int | None = None,
    warmup: int | None = None,
    demand: ArrayLike | None = None,
    in_stock: ArrayLike | None = None,
    trajectories: bool = False,
    progress: Progress | None = None,
) -> Simulation: ...
def simulate(
    problem: Problem | SupplyChain,
    policy: Policy | ChainPolicy,
    *,
    key: PRNGKeyArray | None = None,
    paths: int | None = None,
    periods: int | None = None,
    warmup: int | None = None,
    demand: ArrayLike | None = None,
    in_stock: ArrayLike | None = None,
    trajectories: bool = False,
    progress: Progress | None = None,
) -> Simulation:
    """Estimate the cost and service of `policy`. Works under `jit`, `vmap` and `grad`.

    Where every supplier has a price, demand is sampled and there are at least 32 paths, the
    figures are corrected for the luck of demand, whose mean is known: each by its regression on
    that luck, over the other paths (a control variate). Trajectories are not.

    With a horizon, the estimate is each path's discounted total, with its terminal cost. For the
    discounted cost without one, the run's second half also stands for all later periods. The
    long-run average is the mean after a warm-up, with the first and last eighth faded so that order
    cycles do not bias it.

    The warm-up doubles until the inventory position has settled, on paths that set off at different
    times. If it has not after 16,384 periods (more with large initial stock or long order cycles),
    the policy is called unstable.

    Of a `SupplyChain`, the result also has `by_stock`, `by_supplier`, `by_line` and `to_dict`. Its
    policy takes a `ChainState` and returns a quantity for each line. Given `demand` has a last axis
    of stocks. The default sizes shrink as the lines grow, to 16 paths of 256 periods for 500, and
    so does the longest warm-up, to 2,048 periods. The control variate needs 16 paths.

    A run may have a million paths and 100 million periods, and hold 200 million numbers. The
    whole-number ends of uniform demand have no meaningful gradient, nor has a transition of
    probability 0. One in a price break's quantity or a container's size misses the jump there.

    Args:
        problem: What the policy faces.
        policy: A function from a `State` to orders.
        key: A JAX random key. With the same key and sizes, policies meet the same demand,
            regimes, lead times, yields and capacities.
        paths: Independent runs, across which the standard error is taken; it is NaN for one.
            By default 1,024, and more for a short horizon.
        periods: Periods that count in each run; by default the horizon, or about 1,024, and more
            for a long lead time. Of a problem with a cycle, only whole cycles count.
        warmup: Periods to discard first, for the long-run average. By default they go on until
            the inventory position has settled.
        demand: Demand to use instead of sampling, of shape (periods,) or (paths, periods).
            Regimes, lead times and deliveries are still drawn, whatever that demand is.
        in_stock: True or false, shaped like `demand`. Where it is false, sales fell short of an
            unknown demand, so that entry is not read and may be NaN. As in a plan's backtest, the
            stock meets the forecast instead, here the problem's mean demand for the period, and
            the period is not scored: means are over the other periods, and it adds nothing to a
            total. If stock ran out because demand was high, the figures are still too kind.
        trajectories: Whether to keep every period. Otherwise memory does not grow with `periods`.
        progress: Called now and then with the name of a stage and the fraction of it done.

    Raises:
        UnstablePolicyError: Stock or backlog keeps growing. Under `jit`, `.converged` is false.

    Example:
        >>> import jaxinv as ji
        >>> problem = ji.Problem(
        ...     demand=ji.demand.poisson(3),
        ...     suppliers=[ji.Supplier()],
        ...     holding_cost=1,
        ...     shortage_cost=9,
        ... )
        >>> float(ji.simulate(problem, lambda s: 4 - s.position(), demand=[3, 5]).cost)
        5.0
    """
    if isinstance(problem, SupplyChain):
        if in_stock is not None:
            raise InputError("in_stock is only for a Problem. Leave it out for a supply chain.")
        return chain_simulation(
            *(problem, cast(ChainPolicy, policy), key, paths, periods),
            warmup=warmup,
            demand=demand,
            trajectories=trajectories,
            progress=progress,
        )[0]
    check_problem(problem)
    problem, policy = at_full_precision(problem), cast(Policy, policy)
    refuse_counts(problem)
    check_policy(policy)
    given, known = (None, None) if demand is in_stock is None else given_demand(demand, in_stock)
    random = left_to_chance(problem)
    if given is not None and key is None and random:
        raise InputError(
            f"key is missing, but {random} are random even when demand is given. "
            "Pass key=jax.random.key(0)."
        )
    key = checked_key(key) if given is None or random else None
    sizes = sizes_of(problem, given, paths, periods, warmup, bool(trajectories))
    if known is not None and not is_traced(known) and not known[:, sizes.warmup :].any():
        raise InputError(
            "in_stock is false in every period that counts. Give one that was in stock."
        )
    forecast = None if known is None else problem.demand.expected()
    scenarios = scenarios_of(problem) if given is None else Replayed(given, known, forecast)
    result = simulation_of(problem, policy, scenarios, key, sizes, progress or silent)[0]
    if known is None:
        return result
    return dataclasses.replace(result, notes=(*result.notes, _UNSCORED))


def simulation_of(
    problem: Problem,
    policy: Policy,
    scenarios: Scenarios,
    key: PRNGKeyArray | None,
    sizes: Sizes,
    report: Progress = silent,
) -> tuple[Simulation, Float[Array, " paths"]]:
    """Simulate with checked arguments. Return each path's cost too, for paired comparisons."""
    report("simulating", 0.0)
    tally, traces = estimates.start(problem, policy, scenarios, key, sizes), []
    traced = is_traced(tally)
    stride = sizes.blocks if traced else max(_INSTALMENT // (sizes.paths * sizes.block), 1)
    for done in range(0, sizes.blocks, stride):
        blocks = min(stride, sizes.blocks - done)
        tally, trace = estimates.run(problem, policy, scenarios, key, sizes, tally, blocks)
        traces.append(trace)
        if not traced:
            jax.block_until_ready(tally)
        report("simulating", (done + blocks) / sizes.blocks)

    with brief_work():
        figures, costs, stable = estimates.summarise(problem, sizes, tally, scenarios.expected())
    if not is_traced(figures) and not figures["converged"]:
        raise _failure(problem, sizes, bool(stable))
    if sizes.paths == 1:  # Not in a program, where `jax_debug_nans` would take it for a fault.
        figures["standard_error"] = jax.device_put(np.full((), np.nan, costs.dtype))
    simulation = Simulation(
        **figures,
        suppliers=tuple(supplier.name for supplier in problem.suppliers),
        notes=(ONE_PATH,) if sizes.paths == 1 else (),
        targets=targets_of(problem) or None,
        trajectories=_join(problem, sizes, traces) if sizes.trajectories else None,
    )
    return simulation, costs


def sizes_of(
    problem: Problem,
    given: Numeric | None = None,
    paths: int | None = None,
    periods: int | None = None,
    warmup: int | None = None,
    trajectories: bool = False,
) -> Sizes:
    """Check the caller's sizes against the problem and any `given` demand; fill in the rest."""
    horizon = problem.horizon
    endless = horizon is None and given is None
    cycle = (problem.cycle or 1) if endless else 1
    settle = endless and warmup is None
    if warmup is None:
        # Gradients do not pass through the open-ended warm-up, so they need one of their own.
        warmup = whole_cycles(problem, 64 + 4 * problem.pipeline_length) if settle else 0
    else:
        warmup = checks.whole_number("warmup", warmup, low=0, high=MAX_PERIODS)
        total = horizon is not None or (not is_traced(problem.discount) and problem.discount < 1)
        if warmup and total:
            raise InputError(
                f"warmup is {warmup}, but with a horizon or a discount the cost is a total from "
                "the initial state. Leave warmup out."
            )
    if given is not None:
        paths = implied("paths", paths, len(given), "the given demand")
        if warmup >= given.shape[1]:
            raise InputError(f"warmup is {warmup}, which uses up all of demand. Shorten it.")
        implied("the length of demand", given.shape[1], horizon or given.shape[1], "the horizon")
        periods = implied("periods", periods, given.shape[1] - warmup, "the given demand")
    elif horizon is not None:
        periods = implied("periods", periods, horizon, "the horizon")
    if paths is None:
        paths = 1024 if horizon is None else int(np.clip(2**20 // horizon, 1024, 16_384))
    if periods is None:
        # Costs are correlated over a lead time, so a long one needs more periods for its precision.
        lead = problem.pipeline_length
        periods = whole_cycles(problem, max(1024, min(48 * lead, 4096), 8 * lead, 4 * cycle))
    paths = checks.whole_number("paths", paths, low=1, high=MAX_PATHS)
    periods = checks.whole_number("periods", periods, low=1, high=MAX_PERIODS)
    if periods < cycle:
        raise InputError(
            f"periods is {periods}, but only whole cycles count. Give at least {cycle}."
        )
    trades, regimes = len(problem.trades), len(problem.regimes.names) if problem.regimes else 0
    sources = sum(law is not None for risk in Stocks.of(problem).supplies for law in risk)
    per_path = 160 + 3 * problem.pipeline_length + 8 * trades
    per_path += sources * 160 + bool(sources) * 3 * problem.pipeline_length
    drawn = regimes * (3 + regimes // 4) + len(random_leads(problem))
    per_path += drawn * 32 + settle * (cycle - 1) * (2 + drawn)
    per_path += trajectories * (warmup + periods) * (3 + trades + bool(regimes))
    remedy = "Use fewer paths" + (" or periods, or no trajectories." if trajectories else ".")
    checks.limit_size("the simulation", paths * per_path, MAX_NUMBERS, remedy)
    return Sizes(paths, periods, warmup, settle, endless, trajectories, cycle)


def _failure(problem: Problem, sizes: Sizes, stable: bool) -> ConvergenceError:
    if stable:
        return ConvergenceError(
            "The simulated cost is not finite. Check that the policy and any cost function "
            "return finite numbers in every state."
        )
    if problem.discount < 1:
        return ConvergenceError(
            f"The inventory position is still drifting after {sizes.periods:,} periods, and later "
            "ones still carry weight. Raise periods."
        )
    return UnstablePolicyError(
        "The inventory position keeps drifting under this policy, so it has no long-run average "
        "cost. Check that its orders can match mean demand without exceeding it; if it is only "
        "slow to settle, give a longer warmup."
    )


@program
def _join(problem: Problem, sizes: Sizes, traces: list[tuple[Array, ...] | None]) -> Trajectories:
    def join(*pieces: Array) -> Array:
        whole = jnp.concatenate(pieces)
        whole = whole.reshape(-1, *whole.shape[2:])
        first = estimates.first_counted(problem, sizes)
        return jnp.moveaxis(jax.lax.dynamic_slice_in_dim(whole, first, sizes.periods), -1, 0)

    demand, inventory, orders, cost, *regime = jax.tree.map(join, *traces)
    if problem.regimes is None:
        return Trajectories(demand, inventory, orders, cost)
    return Trajectories(demand, inventory, orders, cost, regime[0], problem.regimes.names)
