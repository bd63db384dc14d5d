"""The cost of any policy in a supply chain, by stock and by supplier."""

import dataclasses
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinv._dynamics.chains import RunnableChain
from jaxinv._dynamics.rollout import tied_to
from jaxinv._model import checks
from jaxinv._model.chains.chain import SupplyChain
from jaxinv._model.chains.state import ChainPolicy
from jaxinv._model.scarcity.limits import held
from jaxinv._model.state import check_policy
from jaxinv._runtime.arrays import Numeric, at_full_precision, is_traced, namespace
from jaxinv._runtime.compiling import brief_work, holds_tracers, program
from jaxinv._runtime.display import Progress, silent
from jaxinv._runtime.errors import ConvergenceError, InputError, UnstablePolicyError
from jaxinv._simulation import chain_estimates, statistics
from jaxinv._simulation.arguments import (
    MAX_NUMBERS,
    MAX_PATHS,
    MAX_PERIODS,
    checked_key,
    demand_array,
    implied,
    require_quantities,
)
from jaxinv._simulation.chain_estimates import LEAST_PATHS, ChainTally, Stretch
from jaxinv._simulation.results import ONE_PATH, ChainSimulation, Trajectories
from jaxinv_kernels.loops import fori_loop, scan

# In line-periods: what counts in a run, the least in a block, and the longest warm-up.
_USUAL, _LEAST_BLOCK, _LONGEST_WARMUP = 2**21, 2**15, 2**25


@dataclasses.dataclass(frozen=True)
class ChainSizes:
    """The sizes of a chain's simulation.

    Attributes:
        length: The periods in a block.
        patience: After how many periods to give up the open-ended warm-up; 0 if there is none.
    """

    paths: int
    periods: int
    warmup: int
    length: int
    patience: int
    trajectories: bool

    @property
    def blocks(self) -> int:
        """How many blocks follow the open-ended warm-up."""
        return -(-(self.warmup + self.periods) // self.length)


def chain_simulation(
    chain: SupplyChain,
    policy: ChainPolicy,
    key: PRNGKeyArray | None,
    paths: int | None = None,
    periods: int | None = None,
    *,
    warmup: int | None = None,
    demand: ArrayLike | None = None,
    trajectories: bool = False,
    progress: Progress | None = None,
) -> tuple[ChainSimulation, Float[Array, " paths"]]:
    """`simulate` a chain. Return each path's cost too, for paired comparisons."""
    check_policy(policy)
    given = None if demand is None else _given_demand(demand, len(chain.stocks))
    running = RunnableChain.of(at_full_precision(chain), given)
    random = bool(running.stocks.supplies) or running.stocks.lines.overdue is not None
    if given is not None and key is None and random:
        raise InputError(
            "key is missing, but deliveries or lead times are random even when demand is given. "
            "Pass key=jax.random.key(0)."
        )
    key = checked_key(key) if given is None or random else None
    sizes, report = _sizes(running, paths, periods, warmup, bool(trajectories)), progress or silent

    report("simulating", 0.0)
    run = None
    if not holds_tracers((running, policy, key)):
        run = _from_the_host(running, policy, key, sizes, report)
    tally, settled, trace = run or _in_one_program(running, policy, key, sizes)
    report("simulating", 1.0)

    with brief_work():
        judged = given is None and sizes.periods >= 100
        figures, costs, drifting, drifts = chain_estimates.summarise(running, tally, judged)
    if is_traced((figures, settled)):
        figures["converged"] &= settled
    elif not (figures["converged"] and settled):
        names = [
            name for name, lost in zip(chain.stocks, np.asarray(drifting), strict=True) if lost
        ]
        raise _failure(names, bool(drifts) or not settled)
    if sizes.paths == 1:
        figures["standard_error"] = jax.device_put(np.full((), np.nan, costs.dtype))
    result = ChainSimulation(
        **figures,
        stocks=chain.stocks,
        suppliers=chain.suppliers,
        notes=(ONE_PATH,) if sizes.paths == 1 else (),
        trajectories=Trajectories(*trace) if sizes.trajectories else None,
    )
    return result, costs


def _given_demand(demand: ArrayLike, stocks: int) -> Numeric:
    remedy = f"Give numbers of shape (periods, {stocks}) or (paths, periods, {stocks}), by stock."
    given = demand_array(demand, remedy)
    if given.ndim not in (2, 3) or given.size == 0 or given.shape[-1] != stocks:
        raise InputError(f"demand has shape {given.shape}. {remedy}")
    require_quantities(given)
    return given.reshape(-1, *given.shape[-2:])


def _sizes(
    chain: RunnableChain,
    paths: int | None,
    periods: int | None,
    warmup: int | None,
    trajectories: bool,
) -> ChainSizes:
    """Check the caller's sizes, and fill in the rest so that the work is much the same for all."""
    lines, lead, given = len(chain.leaders), chain.stocks.pipeline_length, chain.given
    settle = given is None and warmup is None
    if warmup is None:
        # Gradients do not pass through the open-ended warm-up, so they need one of their own.
        warmup = 64 + 4 * lead if settle else 0
    warmup = checks.whole_number("warmup", warmup, low=0, high=MAX_PERIODS)
    if given is not None:
        if warmup >= given.shape[1]:
            raise InputError(f"warmup is {warmup}, which uses up all of demand. Shorten it.")
        paths = implied("paths", paths, len(given), "the given demand")
        periods = implied("periods", periods, given.shape[1] - warmup, "the given demand")
    usual = _power_of_two(_USUAL / 1024 / lines, LEAST_PATHS, 1024)
    if periods is None:
        periods = max(_power_of_two(_USUAL / usual / lines, 256, 1024), 8 * lead)
    paths = checks.whole_number("paths", usual if paths is None else paths, low=1, high=MAX_PATHS)
    periods = checks.whole_number("periods", periods, low=1, high=MAX_PERIODS)
    length = _power_of_two(_LEAST_BLOCK / paths / lines, 16, 256)
    per_line = 128 + 6 * lead + 8 * length + trajectories * 3 * (warmup + periods + length)
    remedy = "Use fewer paths" + (" or periods, or no trajectories." if trajectories else ".")
    checks.limit_size("the simulation", paths * lines * per_line, 2 * MAX_NUMBERS, remedy)
    patience = _power_of_two(_LONGEST_WARMUP / paths / lines, 2048, statistics.PATIENCE)
    return ChainSizes(paths, periods, warmup, length, patience * settle, trajectories)


def _power_of_two(near: float, low: int, high: int) -> int:
    return min(max(2 ** round(math.log2(max(near, 1))), low), high)


def _stretch(first: Any, periods: Any, centre: Numeric, stagger: Any = None) -> Stretch:
    """Return a stretch, which is part of the open-ended warm-up if it has a `stagger`."""
    counts = first, periods, 0 if stagger is None else stagger
    first, periods, spread = (namespace(n).asarray(n, "int32") for n in counts)
    return Stretch(np.array(stagger is not None), first, periods, spread, centre)


def _settled(
    chain: RunnableChain, sizes: ChainSizes, tally: ChainTally, opening: Any, advance: Callable
) -> tuple[ChainTally, Any]:
    """Return the tally after the open-ended warm-up, and whether it came to an end.

    `advance` takes a tally through the blocks from a start to a stop, on a stretch.
    """
    xp, length = namespace(opening), sizes.length
    opening = -(-xp.minimum(opening, sizes.patience // 4) // length)

    def segment(tally: ChainTally, start: Any, stop: Any, centre: Numeric) -> tuple:
        stretch = _stretch(start * length, (stop - start) * length, centre, opening * length)
        tally = advance(stretch, tally, start, stop)
        with brief_work():
            tally, *rest = chain_estimates.excursion(chain.stocks, tally)
        return tally, *(rest if xp is jnp else jax.device_get(rest))

    centre, patience = xp.zeros(len(chain.mean)), sizes.patience // length
    return statistics.until_settled(segment, tally, centre, sizes.paths, opening, patience)


@program
def _block(chain: RunnableChain, policy: ChainPolicy, *rest: Any) -> Any:
    return chain_estimates.block(chain, chain.deciding_by(policy), *rest)


def _from_the_host(
    chain: RunnableChain,
    policy: ChainPolicy,
    key: PRNGKeyArray | None,
    sizes: ChainSizes,
    report: Progress,
) -> tuple[ChainTally, Any, Any] | None:
    """Call one program for every block. Return None if the run turns out to be traced."""
    chain = jax.tree.map(lambda x: jax.device_put(x) if isinstance(x, np.ndarray) else x, chain)
    with brief_work():
        tally, opening = chain_estimates.begin(chain, sizes.paths)
    counted = _stretch(sizes.warmup, sizes.periods, np.zeros(len(chain.mean)))

    def step(stretch: Stretch, tally: ChainTally, index: int) -> tuple[ChainTally, Any]:
        jax.block_until_ready(tally.scores)  # Or an interrupt would have to wait for all of them.
        place = np.array(index, "int32")
        return _block(chain, policy, key, stretch, tally, place, sizes.length, sizes.trajectories)

    def advance(stretch: Stretch, tally: ChainTally, start: int, stop: int) -> ChainTally:
        for index in range(start, stop):
            tally, _ = step(stretch, tally, index)
        return tally

    # Only its result shows whether a policy reaches a tracer by some way of its own.
    if is_traced(tally) or is_traced(step(counted, tally, 0)):
        return None
    settled, traces = True, []
    if sizes.patience:
        tally, settled = _settled(chain, sizes, tally, np.asarray(opening), advance)
    for index in range(sizes.blocks):
        tally, trace = step(counted, tally, index)
        traces += [jax.device_get(trace)] if sizes.trajectories else []
        report("simulating", index / sizes.blocks)
    if not sizes.trajectories:
        return tally, settled, None
    whole = jax.tree.map(lambda *blocks: _by_path(np.stack(blocks), sizes), *traces)
    return tally, settled, jax.device_put(whole)


@program
def _in_one_program(
    chain: RunnableChain, policy: ChainPolicy, key: PRNGKeyArray | None, sizes: ChainSizes
) -> tuple[ChainTally, Any, Any]:
    """Run the blocks of `_from_the_host` in loops that can be traced and differentiated."""
    (tally, opening), settled = chain_estimates.begin(chain, sizes.paths), jnp.array(True)
    if sizes.patience:
        fixed, rule = held((chain, policy))

        def decide(*seen: Any) -> Any:
            # A policy may close over numbers that are being differentiated.
            return lax.stop_gradient(fixed.deciding_by(rule)(*seen))

        def advance(stretch: Stretch, tally: ChainTally, start: Array, stop: Array) -> ChainTally:
            def step(index: Array, tally: ChainTally) -> ChainTally:
                place = index, sizes.length, False
                return chain_estimates.block(fixed, decide, key, stretch, tally, *place)[0]

            return fori_loop(start, stop, step, tally)

        tally, settled = _settled(fixed, sizes, lax.stop_gradient(tally), opening, advance)
    counted = _stretch(sizes.warmup, sizes.periods, jnp.zeros(len(chain.mean)))
    counted = jax.tree.map(jnp.asarray, counted)

    def step(tally: ChainTally, index: Array) -> tuple[ChainTally, Any]:
        place = index, sizes.length, sizes.trajectories
        return chain_estimates.block(chain, chain.deciding_by(policy), key, counted, tally, *place)

    tally = tally._replace(paths=tied_to(policy, tally.paths))
    indices = jnp.arange(sizes.blocks, dtype="int32")
    tally, traces = scan(jax.checkpoint(step, prevent_cse=False), tally, indices)
    return tally, settled, jax.tree.map(lambda blocks: _by_path(blocks, sizes), traces)


def _by_path(blocks: Numeric, sizes: ChainSizes) -> Numeric:
    """Return the periods that count of a trace by block and period, with the paths first."""
    counted = blocks.reshape(-1, *blocks.shape[2:])[sizes.warmup : sizes.warmup + sizes.periods]
    return counted.transpose(counted.ndim - 1, *range(counted.ndim - 1))


def _failure(drifting: list[str], whole: bool) -> ConvergenceError:
    if not (drifting or whole):
        return ConvergenceError(
            "The simulated cost is not finite. Check that the policy returns finite numbers in "
            "every state."
        )
    others = f" and {len(drifting) - 3:,} more" if len(drifting) > 3 else ""
    names = ", ".join(map(checks.show, drifting[:3])) + others
    return UnstablePolicyError(
        f"The inventory position of {names or 'the stocks'} keeps drifting under this policy, so "
        "it has no long-run average cost. Check that its orders can match mean demand without "
        "exceeding it, within what is shared; if it is only slow to settle, give a longer warmup."
    )
