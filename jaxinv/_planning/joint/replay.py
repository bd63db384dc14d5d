"""Run all lines together through some periods of demand, and tune their shared numbers on that."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, Int

from jaxinv._dynamics.period import fees
from jaxinv._dynamics.rollout import Paths, Period, rollout
from jaxinv._dynamics.scenarios import Draws, draw_deliveries
from jaxinv._model.sharing import completed
from jaxinv._model.stocks import StockState
from jaxinv._planning.joint.course import Course, summing
from jaxinv._planning.joint.deciding import SharedNumbers, choice_in
from jaxinv._planning.joint.lines import ROLES, JointLines
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.compiling import program, work
from jaxinv._tuning.search import Seed, key_of

# Periods in one call, so that runs of every length share a program.
_BLOCK = 13
_TIMING = SharedNumbers._fields[:-1]
NAMES = *_TIMING, *ROLES
"""Of the shared numbers, as a plan stores them."""
# The moves of the search. A number must gain this share of the cost, or it may be fitted to luck.
_STRIDES, _LEAST_GAIN, _FURTHEST = (0.5, 0.25), 0.004, 2.0
# It must also gain so many standard errors, judged by so many spans of the history.
_LEAST_SCORE, _SPANS = 1.5, 6
# A history holds few order cycles, so the numbers that suit it best count only for this much.
_SHRINKAGE = 0.5


def numbers_of(named: Mapping[str, float]) -> SharedNumbers:
    """Return the numbers that are stored under `NAMES`. One that is missing is 0."""
    values = np.array([named.get(name, 0.0) for name in NAMES])
    return SharedNumbers._make([*map(np.array, values[: len(_TIMING)]), values[len(_TIMING) :]])


class JointRun(NamedTuple):
    """What happened in each period.

    Attributes:
        keeping: What stock and shortages cost.
        buying: What orders cost, beyond each unit's least price.
        fees: What each line paid besides its goods, with its part of its supplier's shared costs.
    """

    keeping: Float[Numeric, "periods rows"]
    buying: Float[Numeric, "periods rows"]
    unmet: Float[Numeric, "periods rows"]
    inventory: Float[Numeric, "periods rows"]
    orders: Float[Numeric, "periods lines"]
    fees: Float[Numeric, "periods lines"]


def run(
    joint: JointLines,
    numbers: SharedNumbers,
    course: Course,
    start: StockState,
    demand: Float[np.ndarray, "periods rows"],
    seed: Seed,
    first_orders: Float[np.ndarray, " lines"] | None = None,
) -> JointRun:
    """Run from `start` through `demand`. Any `first_orders` are placed in the first period."""
    paths, parts, stocks = Paths.starting(joint.stocks, start), [], joint.stocks
    for first in range(0, len(demand), _BLOCK):
        part = course.part(first, _BLOCK, stocks.pipeline_length)
        units = demand.take(first + np.arange(_BLOCK), axis=0, mode="clip")
        placed = np.full((_BLOCK, len(joint.used)), np.nan)
        placed[0] = placed[0] if first or first_orders is None else first_orders
        with work("heavy" if len(joint.used) > 2000 else "intricate"):
            paths, found = _block(
                joint, numbers, part, paths, units, placed, seed + np.uint32(first)
            )
        parts.append(found)
    return jax.tree.map(lambda *each: np.concatenate(each)[: len(demand)], *jax.device_get(parts))


@program
def _block(
    joint: JointLines,
    numbers: SharedNumbers,
    course: Course,
    paths: Paths,
    demand: Array,
    placed: Array,
    seed: Seed,
) -> tuple[Paths, JointRun]:
    stocks = joint.stocks

    def decide(_: Array, state: StockState, signal: tuple) -> tuple[Array, None]:
        period, now, placed = signal
        index_until = summing(joint, course.index_sums, period)
        choice, bought = choice_in(joint, numbers, now, index_until, state)
        return jnp.where(jnp.isnan(placed), choice.shipped(bought.orders), placed), None

    def observe(_: None, period: Period) -> tuple[None, JointRun]:
        record = period.record
        keeping = record.holding_cost + record.shortage_cost
        buying = record.cost - keeping - stocks.by_stock(joint.least_price * record.deliveries)
        paid = fees(stocks, record.orders, record.placed)
        return None, JointRun(keeping, buying, record.unmet, record.inventory, record.orders, paid)

    draws = Draws(demand, draw_deliveries(stocks, key_of(seed), demand.shape[:1]))
    signals = jnp.arange(_BLOCK, dtype="int32"), course.situations, placed
    paths, _, found = rollout(stocks, decide, paths, draws, observe, None, signals=signals)
    return paths, found


def tuned_numbers(
    joint: JointLines, cost: Callable[[SharedNumbers], np.ndarray]
) -> dict[str, float]:
    """Move each number in turn, for as long as that clearly lowers the `cost` by period."""
    assert joint.stocks.sharing is not None
    shared = completed(joint.stocks.sharing.terms, joint.stocks.supplier_count)
    waits = np.asarray(shared.rewards_waiting)[joint.stocks.lines.supplier] & joint.used
    roles: Int[np.ndarray, " n"] = np.unique(
        np.asarray(joint.role)[waits | (joint.in_tree & joint.used)]
    )
    names = [ROLES[role] for role in roles] + [*_TIMING[:3]] * bool(waits.any())
    names += ["volume_value"] * bool(np.any(shared.container_cost))
    best = dict.fromkeys(names, 0.0)
    if not names:
        return {}
    least = cost(numbers_of(best))
    for stride in _STRIDES:
        for name in names:
            for move in stride, -stride:
                before = least
                while abs((tried := best | {name: best[name] + move})[name]) <= _FURTHEST:
                    if not _is_clearly_less(found := cost(numbers_of(tried)), least):
                        break
                    best, least = tried, found
                if least is not before:
                    break
    return {name: _SHRINKAGE * number for name, number in best.items()}


def _is_clearly_less(costs: np.ndarray, others: np.ndarray) -> bool:
    """Return whether the gain stands out from how it varies between spans of the periods."""
    gains = np.array([span.sum() for span in np.array_split(others - costs, _SPANS)])
    error = gains.std(ddof=1) * np.sqrt(_SPANS)
    return bool(gains.sum() > max(_LEAST_GAIN * abs(others.sum()), _LEAST_SCORE * error))
