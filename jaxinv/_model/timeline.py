"""A problem's phases, the order in which they follow, and the weight of each in the cost.

A phase is a set of periods that have the same numbers and the same future: a period of the horizon
or the cycle, if there is one, in a regime, if there are any. An array by phase has the leading axes
`Timeline.shape`, so that with a single phase it has none. A problem's own arrays are flat, and
`Timeline.phase` is the index into them.
"""

import dataclasses
import math
from typing import Literal, TypeVar

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Float

from jaxinv._model.phases import Regimes
from jaxinv._runtime.arrays import Numeric, is_traced, namespace, scan

ByPhase = TypeVar("ByPhase", bound=Numeric)
Index = TypeVar("Index", bound=int | Numeric)
_MOST_POLICIES = 12
# With this much extra discount, waiting for ever has a finite cost, if a huge one.
_LEAK = 1e-13


@dataclasses.dataclass(frozen=True, eq=False)
class Timeline:
    """The phases of a problem, which has a horizon, a cycle or neither. See `timeline_of`."""

    discount: Numeric
    regimes: Regimes | None
    first_regime: int
    horizon: int | None
    cycle: int | None

    @property
    def ends(self) -> bool:
        """Whether there is a last period, followed by the terminal cost."""
        return self.horizon is not None

    @property
    def period_shape(self) -> tuple[int, ...]:
        """The axis of the periods that differ, if any do."""
        return (count,) if (count := self.horizon or self.cycle) else ()

    @property
    def regime_shape(self) -> tuple[int, ...]:
        """The axis of the regimes, if there are any."""
        return () if self.regimes is None else (len(self.regimes.names),)

    @property
    def shape(self) -> tuple[int, ...]:
        """The leading axes of an array by phase."""
        return self.period_shape + self.regime_shape

    @property
    def transitions(self) -> Float[Numeric, "regimes regimes"]:
        """From each regime to the next. Rows are rescaled, so a gradient keeps their sums at 1."""
        given = np.ones((1, 1)) if self.regimes is None else self.regimes.transitions
        return given / given.sum(axis=1, keepdims=True)

    @property
    def length(self) -> float:
        """How many periods there are; infinite if there is no end."""
        return self.horizon or math.inf

    @property
    def phases(self) -> int:
        """How many phases there are."""
        return math.prod(self.shape)

    @property
    def cycle_length(self) -> int:
        """The number of periods in the cycle; 1 if there is none."""
        return self.cycle or 1

    @property
    def switches(self) -> bool:
        """Whether a phase can be left and reached again, by regimes or by a cycle."""
        return self.regimes is not None or self.cycle is not None

    @property
    def value_shape(self) -> tuple[int, ...]:
        """The leading axes of the cost to go, in which an end is one more phase."""
        return tuple(count + self.ends for count in self.period_shape) + self.regime_shape

    @property
    def is_average(self) -> bool | Numeric:
        """Whether the cost is the long-run average. It is traced if the discount is."""
        return not self.ends and self.discount == 1

    @property
    def criterion(self) -> Literal["average", "discounted", "finite_horizon"]:
        """What the cost means. Not traceable."""
        return "finite_horizon" if self.ends else "average" if self.is_average else "discounted"

    @property
    def terminal_weight(self) -> float | Numeric:
        """The weight of the terminal cost."""
        return self.discount**self.length if self.ends else 0.0

    def weight_after(self, periods: int) -> float | Numeric:
        """Return the total discounted weight of the periods after a run of `span(periods)`."""
        return 0.0 if self.ends else self.discount**periods / (1 - self.discount)

    def span(self, endless: int) -> int:
        """Return how many periods a run lasts: all of them, or `endless` if there is no end."""
        return self.horizon or endless

    def place(self, period: Index) -> Index:
        """Return where `period` is on the axis of the periods; 0 if there is none."""
        if self.ends:
            return period
        return period * 0 if self.cycle is None else period % self.cycle  # type: ignore[return-value]

    def phase(self, period: Index, regime: ArrayLike | None = None) -> Index:
        """Return the index of a period in a regime, by default the first, into a flat array."""
        if self.regimes is None:
            return self.place(period)
        regime = self.first_regime if regime is None else regime
        if is_traced((period, regime)):
            period, regime = (jnp.asarray(index, "int32") for index in (period, regime))  # type: ignore[assignment]
        return self.place(period) * len(self.regimes.names) + regime  # type: ignore[return-value]

    def periods(self, ahead: int = 0) -> np.ndarray:
        """Return, by phase, the `phase` of the period `ahead` periods later in the same regime."""
        period, regime = np.divmod(np.arange(self.phases), math.prod(self.regime_shape))
        return np.reshape(self.phase(period + ahead, regime), self.shape)

    def by_phase(self, flat: ByPhase, rank: int = 0) -> ByPhase:
        """Return a problem's flat array as one by phase, unless it has only `rank` axes."""
        if np.ndim(flat) == rank:
            return flat
        return flat.reshape(self.shape + flat.shape[1:])  # type: ignore[return-value]

    def following(self, table: ByPhase) -> ByPhase:
        """Return the mean of an array by phase one period later. A last period follows itself."""
        if self.period_shape:
            (count,) = self.period_shape
            table = table[np.minimum(self.place(np.arange(count) + 1), count - 1)]  # type: ignore[assignment]
        if self.regimes is None:
            return table
        return _mixed(self.transitions, table.reshape(*self.shape, -1)).reshape(table.shape)  # type: ignore[return-value]

    def reaches(self, ahead: int) -> np.ndarray:
        """Return, by phase, whether the period `ahead` periods later comes before the end."""
        period = np.arange(self.phases).reshape(self.shape) // math.prod(self.regime_shape)
        return period + ahead < self.length

    def shares(self) -> Float[np.ndarray, "*phases"]:
        """Return the share of the periods that each phase has in the long run. Not traceable."""
        # Halving makes a periodic chain settle too.
        chain = (np.asarray(self.transitions) + np.eye(len(self.transitions))) / 2
        for _ in range(40):
            chain = chain @ chain
            chain /= chain.sum(axis=1, keepdims=True)
        regimes = chain[self.first_regime].reshape(self.regime_shape)
        return np.broadcast_to(regimes / math.prod(self.period_shape), self.shape)

    def mean(self, value: ArrayLike) -> float:
        """Return the long-run mean of a number or a flat array by phase. Not traceable."""
        if not np.ndim(value):
            return float(np.asarray(value))
        shares = self.shares().ravel()
        return float(np.broadcast_to(value, shares.shape)[shares > 0] @ shares[shares > 0])

    def at(self, table: ByPhase, period: int, regime: int | None = None) -> ByPhase:
        """Return the entry of an array by phase for a period in a regime, by default the first."""
        index = [self.place(period)] * len(self.period_shape)
        index += [self.first_regime if regime is None else regime] * len(self.regime_shape)
        return table[tuple(index)] if index else table  # type: ignore[return-value]

    def listed(self, table: ByPhase) -> ByPhase:
        """Return an array by phase with exactly one leading axis, however many phases there are."""
        return table.reshape(-1, *table.shape[len(self.shape) :])  # type: ignore[return-value]

    def label(self, first: int, last: int | None = None) -> str:
        """Return what to call a phase or a run of them; nothing if there is only the one."""
        count, last = math.prod(self.regime_shape), first if last is None else last
        (start, regime), end = divmod(first, count), last // count
        words = [f"period {start}" if start == end else f"periods {start} to {end}"]
        words = words if self.period_shape else []
        if self.regimes is not None:
            names = self.regimes.names
            covered = dict.fromkeys(names[(regime + k) % count] for k in range(last - first + 1))
            words.append(f"regime{'s' * (len(covered) > 1)} {', '.join(covered)}")
        return ", ".join(words)


def _mixed(weights: Numeric, rows: Numeric) -> Numeric:
    """Return `weights @ rows`, in full precision on an accelerator too."""
    xp = namespace((weights, rows))
    exactly = {} if xp is np else {"precision": "highest"}
    return xp.einsum("rs,...sk->...rk", weights, rows, **exactly)


def totals_to_go(
    timeline: Timeline, amounts: Float[Numeric, "*phases"]
) -> tuple[Float[Numeric, ""], Float[Numeric, "*value_phases"]]:
    """Return the long-run mean of an amount by phase, and what it adds up to from each phase on.

    Under the average cost the totals are of the amount less its mean. Otherwise the mean is 0.
    """
    xp = namespace((amounts, timeline.discount, timeline.transitions))
    onward = timeline.discount * xp.asarray(timeline.transitions)
    count = len(onward)
    rows, identity, rate = xp.asarray(amounts).reshape(-1, count), xp.eye(count), xp.zeros(())

    def period(later: tuple[Numeric, Numeric], row: Numeric) -> tuple[tuple, Numeric]:
        """The total is `base + weights @ the total after the last period`."""
        base = row + (onward * later[0][None]).sum(1)
        return (base, _mixed(onward, later[1])), base

    after = xp.zeros(count)
    if not timeline.ends:
        (base, weights), _ = scan(period, (after, identity), rows, reverse=True)
        # The first unknown is what a cycle adds, which keeps this regular at a discount of 1.
        after = xp.linalg.solve(identity - weights + identity[:1], base)
        average, each_cycle = timeline.is_average, after[0]
        rate = xp.where(average, each_cycle / len(rows), 0)
        patience = xp.where(average, 1, 1 - timeline.discount ** len(rows))
        after = after + xp.where(average, 0, each_cycle / patience)
    totals = scan(period, (after, identity), rows - rate, reverse=True)[1]
    totals = xp.concatenate([totals, after[None]]) if timeline.ends else totals
    return rate, totals.reshape(timeline.value_shape)


def stopping_costs(
    timeline: Timeline,
    now: Float[Numeric, "*phases"],
    waiting: Float[Numeric, "*phases"],
    last: ArrayLike,
    never: float,
) -> tuple[Float[Numeric, "*phases"], Float[Numeric, "*phases"]]:
    """Solve `cost = min(now, waiting + discount * mean of the next phase's cost)`.

    That is an optimal stopping problem, which policy iteration solves in a few rounds.

    Args:
        last: The cost after the horizon, if there is one.
        never: Stands for infinity, and is far above any other number.

    Returns:
        The cost of each phase, and the mean of the next one's.
    """
    xp = namespace((now, waiting, last, timeline.discount, timeline.transitions))
    if xp is np and timeline.regimes is None:
        return _stopping_in_sequence(timeline, now, waiting, float(np.asarray(last)), never)
    transitions, discount = xp.asarray(timeline.transitions), timeline.discount
    count = len(transitions)
    rows = tuple(xp.asarray(a).reshape(-1, count) for a in (now, waiting))
    identity = xp.eye(count)
    leak = max(_LEAK, 4 * float(np.finfo(identity.dtype).eps))

    def period(later: tuple[Numeric, ...], row: tuple[Numeric, ...]) -> tuple[tuple, tuple]:
        """The cost is `base + weights @ the cost after the last period`."""
        (cost, base, weights), (now, waiting) = later, row
        mean = (transitions * cost[None]).sum(1)
        waits = waiting + (1 - leak) * discount * mean < now
        cost = xp.where(waits, waiting + discount * mean, now)
        onward = xp.where(waits[:, None], discount * transitions, 0)
        base = xp.where(waits, waiting, now) + (onward * base[None]).sum(1)
        return (cost, base, _mixed(onward, weights)), (cost, mean)

    def backwards(after: Numeric) -> tuple[tuple, tuple]:
        return scan(period, (after, xp.zeros(count), identity), rows, reverse=True)

    def improved(after: Numeric, _: Numeric) -> tuple[Numeric, None]:
        _, base, weights = backwards(after)[0]
        return xp.clip(xp.linalg.solve(identity - (1 - leak) * weights, base), -never, never), None

    after = xp.ones(count) * (last if timeline.ends else never)
    if not timeline.ends:
        after, _ = scan(improved, after, np.arange(min(count + 1, _MOST_POLICIES)))
    cost, mean = backwards(after)[1]
    return cost.reshape(timeline.shape), mean.reshape(timeline.shape)


def _stopping_in_sequence(
    timeline: Timeline, now: Numeric, waiting: Numeric, last: float, never: float
) -> tuple[np.ndarray, np.ndarray]:
    """`stopping_costs` for concrete numbers without regimes, where plain floats are far quicker."""
    discount = float(timeline.discount)
    periods = list(zip(np.ravel(now).tolist(), np.ravel(waiting).tolist(), strict=True))[::-1]

    def backwards(after: float) -> list[float]:
        costs = [after]
        for price, rate in periods:
            costs.append(min(price, rate + discount * costs[-1]))
        return costs[::-1]

    if not timeline.ends:
        # It is best to stop within one cycle, or never.
        per_cycle = np.ravel(waiting) @ discount ** np.arange(len(periods))
        for_ever = per_cycle / (1 - (1 - _LEAK) * discount ** len(periods))
        last = backwards(max(min(float(for_ever), never), -never))[0]
    costs = np.array(backwards(last))
    return costs[:-1].reshape(timeline.shape), costs[1:].reshape(timeline.shape)
