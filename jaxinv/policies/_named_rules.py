"""The named rules, their names in commands and files, and which of them suit a problem.

X is the inventory position: stock, less backlog, plus what is due within the longest lead time that
the rule uses. x is the position within the fast lead time, and f is this period's fast order.
"""

import functools
import itertools
import math
from collections.abc import Mapping, Sequence
from typing import Any, TypeAlias

import numpy as np
from jaxtyping import Float

from jaxinv._model import checks
from jaxinv._model.order_terms import nearest_multiple, whole_steps, with_gradient_of
from jaxinv._model.problem import Problem, rewards_batching, terms_of
from jaxinv._model.schema import fields_of
from jaxinv._model.state import State
from jaxinv._runtime.arrays import Numeric, namespace, scan, special
from jaxinv._runtime.errors import InputError
from jaxinv.policies._levels import Levels, excess, rounding_error
from jaxinv.policies._rule import (
    OneSupplierRule,
    Parameter,
    Parameters,
    Rule,
    TwoSupplierRule,
    Wish,
    amount_field,
    by_regime,
    current,
    level_field,
    list_field,
)

FACTS = "mean", "std", "step"
"""The parameters that describe the problem, and so are not tuned."""
Moments: TypeAlias = tuple[Numeric | np.floating, ...]
"""The mean, the variance and the third central moment."""
# So many deviations from zero, stock is sure to last or to run out.
_SURE = 6


class BaseStock(OneSupplierRule):
    """Order `(level - X)⁺`.

    With a `salvage_level`, also sell down to it when X is at or above `salvage_threshold`, which
    is by default the same number.
    """

    level: Parameter = level_field("level")
    salvage_level: Parameter | None = level_field("salvage_level", optional=True)
    salvage_threshold: Parameter | None = level_field("salvage_threshold", optional=True)

    def _wishes(self, state: State) -> Sequence[Wish]:
        return [Levels(self.level)]


class SS(OneSupplierRule):
    """Order up to `S` when X is at or below `s` (Scarf, 1960). Salvage is as in `BaseStock`."""

    s: Parameter = level_field("s")
    S: Parameter = level_field("S")
    salvage_level: Parameter | None = level_field("salvage_level", optional=True)
    salvage_threshold: Parameter | None = level_field("salvage_threshold", optional=True)

    def _wishes(self, state: State) -> Sequence[Wish]:
        return [Levels(self.S, self.s)]


class RnQ(OneSupplierRule):
    """When X is at or below `R`, order the fewest lots of `Q` that lift it above `R`.

    This (R, nQ) rule suits a supplier that sells packs of `Q`.
    """

    R: Parameter = level_field("R")
    Q: Parameter = amount_field("Q")

    def __check_init__(self) -> None:
        for path, lot in by_regime("Q", self.Q).items():
            checks.require(path, lot, lot > 0, "above zero")

    def _wishes(self, state: State) -> Sequence[Wish]:
        position, point, lot = state.position(), current(self.R, state), current(self.Q, state)
        error = rounding_error(point + lot, abs(position) + lot, state.inventory)
        lots = whole_steps(point - position + error, lot) + 1
        return [namespace(lots).maximum(lots, 0) * lot]


class ConstantOrder(OneSupplierRule):
    """Order `quantity` every period. With backlog and no horizon this is unstable."""

    quantity: Parameter = amount_field("quantity")

    def _wishes(self, state: State) -> Sequence[Wish]:
        return [self.quantity]


class CappedBaseStock(OneSupplierRule):
    """Order `min(cap, (level - X)⁺)`, a strong rule for lost sales (Xin, 2021)."""

    level: Parameter = level_field("level")
    cap: Parameter = amount_field("cap", unlimited=True)

    def _wishes(self, state: State) -> Sequence[Wish]:
        return [Levels(self.level, cap=self.cap)]


class SingleIndex(TwoSupplierRule):
    """Order `f = (fast_level - X)⁺` fast and `(slow_level - X - f)⁺` slow.

    Fukuda (1964) showed it optimal for lead times one period apart. As a rule for any lead times it
    is from Scheller-Wolf, Veeraraghavan and van Houtum (2007).

    With a `salvage_level`, first sell down to it when X is at or above `salvage_threshold`, which
    is by default the same number. The slow order then starts from the lowered position.
    """

    fast_level: Parameter = level_field("fast_level")
    slow_level: Parameter = level_field("slow_level")
    salvage_level: Parameter | None = level_field("salvage_level", optional=True)
    salvage_threshold: Parameter | None = level_field("salvage_threshold", optional=True)

    def _wishes(self, state: State) -> Sequence[Wish]:
        return _on_position(state, self.fast_level), _on_position(state, self.slow_level)


class SingleIndexSS(TwoSupplierRule):
    """An (s, S) rule on X for the fast supplier, then one on `X + f` for the slow one.

    From Federgruen, Liu and Lu. Salvage is as in `SingleIndex`.
    """

    fast_s: Parameter = level_field("fast_s")
    fast_S: Parameter = level_field("fast_S")
    slow_s: Parameter = level_field("slow_s")
    slow_S: Parameter = level_field("slow_S")
    salvage_level: Parameter | None = level_field("salvage_level", optional=True)
    salvage_threshold: Parameter | None = level_field("salvage_threshold", optional=True)

    def _wishes(self, state: State) -> Sequence[Wish]:
        fast = _on_position(state, self.fast_S, self.fast_s)
        return fast, _on_position(state, self.slow_S, self.slow_s)


class DualIndex(TwoSupplierRule):
    """Order `f = (fast_level - x)⁺` fast and `(slow_level - X - f)⁺` slow.

    From Veeraraghavan and Scheller-Wolf (2008).
    """

    fast_level: Parameter = level_field("fast_level")
    slow_level: Parameter = level_field("slow_level")

    def _wishes(self, state: State) -> Sequence[Wish]:
        return Levels(self.fast_level), _on_position(state, self.slow_level)


class CappedDualIndex(TwoSupplierRule):
    """`DualIndex` with the slow order limited to `cap` (Sun and Van Mieghem, 2019)."""

    fast_level: Parameter = level_field("fast_level")
    slow_level: Parameter = level_field("slow_level")
    cap: Parameter = amount_field("cap", unlimited=True)

    def _wishes(self, state: State) -> Sequence[Wish]:
        return Levels(self.fast_level), _on_position(state, self.slow_level, cap=self.cap)


class TailoredBaseSurge(TwoSupplierRule):
    """Order `(fast_level - x)⁺` fast and always `quantity` slow (Allon and Van Mieghem, 2010)."""

    fast_level: Parameter = level_field("fast_level")
    quantity: Parameter = amount_field("quantity")

    def _wishes(self, state: State) -> Sequence[Wish]:
        return Levels(self.fast_level), self.quantity


class VectorBaseStock(TwoSupplierRule):
    """`DualIndex` with each slow order and the k before it limited to `caps[k]` in total.

    After Sheopuri, Janakiraman and Seshadri (2010). With one cap it is `CappedDualIndex`. Each cap
    may vary by period or by regime.
    """

    fast_level: Parameter = level_field("fast_level")
    slow_level: Parameter = level_field("slow_level")
    caps: Parameters = list_field("caps", unlimited=True)

    def _wishes(self, state: State) -> Sequence[Wish]:
        lead_time = state.lead_times[self._suppliers(state.lead_times)[1]]
        if len(self.caps) > lead_time + 1:
            raise InputError(
                f"caps has {len(self.caps)} entries, but only {lead_time + 1} slow orders are "
                "ever open together. Give no more than that."
            )
        # Reductions would not fuse with their neighbours into one vector loop.
        earlier = list(state.pipeline[lead_time + 1 - len(self.caps) : lead_time])
        totals = itertools.accumulate(reversed(earlier), initial=0 * state.inventory)
        limits = zip(self.caps, totals, strict=True)
        room = [excess(current(cap, state), total, state.inventory) for cap, total in limits]
        cap = functools.reduce(namespace(room).minimum, room)
        return Levels(self.fast_level), _on_position(state, self.slow_level, cap=cap)


class WeightedDualIndex(TwoSupplierRule):
    """`DualIndex` in which x also counts `weight**j` of what is due j periods after a fast order.

    Weight 0 gives `DualIndex` and weight 1 gives `SingleIndex`. After Sheopuri, Janakiraman and
    Seshadri (2010).
    """

    fast_level: Parameter = level_field("fast_level")
    slow_level: Parameter = level_field("slow_level")
    weight: Parameter = amount_field("weight")

    def __check_init__(self) -> None:
        for path, weight in by_regime("weight", self.weight).items():
            checks.require(path, weight, weight <= 1, "at most 1")

    def _wishes(self, state: State) -> Sequence[Wish]:
        weight = current(self.weight, state)
        lead_time = state.lead_times[self._suppliers(state.lead_times)[0]]
        credit = _polynomial([0 * weight, *list(state.pipeline[lead_time + 1 :])], weight)
        return Levels(current(self.fast_level, state) - credit), _on_position(
            state, self.slow_level
        )


class MultiIndex(Rule):
    """Each supplier, fastest first, orders up to its level, and at most its cap.

    A supplier's index is the stock, less backlog, plus all that is due within its lead time,
    counting this period's faster orders. A cap of 0 leaves a supplier out. With two suppliers and
    no limit on the fast one it is `CappedDualIndex`.

    Every argument is a list with an entry for each supplier, in the problem's order. An entry may
    vary by period or by regime.

    Example:
        >>> import jaxinv as ji
        >>> problem = ji.Problem(
        ...     demand=ji.demand.poisson(5),
        ...     suppliers=[ji.Supplier(lead_time=weeks) for weeks in (0, 2, 5)],
        ...     holding_cost=1,
        ...     shortage_cost=9,
        ... )
        >>> rule = ji.policies.MultiIndex(levels=[8, 16, 30], caps=[20, 2, 4])
        >>> rule(ji.State.of(problem, inventory=5, pipeline=[0, 4, 3, 4, 4])).tolist()
        [3.0, 1.0, 4.0]
    """

    levels: Parameters = list_field("levels", signed=True)
    caps: Parameters = list_field("caps", unlimited=True)
    thresholds: Parameters | None = list_field("thresholds", optional=True)
    top_ups: Parameters | None = list_field("top_ups", optional=True)

    def _suppliers(self, lead_times: tuple[int, ...]) -> tuple[int, ...]:
        for name, entries in fields_of(self).items():
            if entries is not None and len(entries) != len(lead_times):
                raise InputError(
                    f"{name} has {len(entries)} entries, but the problem has {len(lead_times)} "
                    "supplier(s). Give one for each, in the problem's order."
                )
        return tuple(sorted(range(len(lead_times)), key=lead_times.__getitem__))

    def _slot(self, used: tuple[int, ...], supplier: int, kind: str) -> tuple[str, int]:
        return f"{kind}s", supplier

    def _wishes(self, state: State) -> Sequence[Wish]:
        return [Levels(self.levels[k], cap=self.caps[k]) for k in self._suppliers(state.lead_times)]


def _polynomial(coefficients: list[Numeric], x: Numeric) -> Numeric:
    """Evaluate a polynomial, constant term first, by Estrin's scheme, which fuses into one loop."""
    if len(coefficients) == 1:
        return coefficients[0]
    pairs = itertools.zip_longest(coefficients[::2], coefficients[1::2])
    return _polynomial([low if high is None else low + x * high for low, high in pairs], x * x)


def _on_position(
    state: State, level: Parameter, reorder_point: Parameter | None = None, cap: Any = np.inf
) -> Levels:
    """Return levels whose index is the whole inventory position."""
    return Levels(level, reorder_point, cap, within=max(state.lead_times))


class ProjectedInventoryLevel(OneSupplierRule):
    """Order `(level - J)⁺`, a rule for lost sales (van Jaarsveld and Arts, 2024).

    J is the stock expected just before the order arrives. It is approximated by following three
    moments, for demand with this `mean` and `std` a period and a gamma's skewness, as if the regime
    were to last. The error is mostly a constant, which a tuned `level` absorbs. With a `step`,
    orders are rounded to its multiples. `tune` takes `mean`, `std` and `step` from the problem.
    """

    level: Parameter = level_field("level")
    mean: Parameter = amount_field("mean")
    std: Parameter = amount_field("std")
    step: Parameter | None = amount_field("step", optional=True)

    def __check_init__(self) -> None:
        for path, step in ({} if self.step is None else by_regime("step", self.step)).items():
            checks.require(path, step, step > 0, "above zero")

    def _wishes(self, state: State) -> Sequence[Wish]:
        stock = self._projected(state, self._longest_lead_time(state.lead_times))
        wanted = excess(current(self.level, state), stock, state.inventory)
        if self.step is not None:
            wanted = with_gradient_of(wanted, nearest_multiple(wanted, current(self.step, state)))
        return [wanted]

    def _projected(self, state: State, lead_time: int) -> Float[Numeric, ""]:
        """Return the mean stock after `lead_time` periods, with whatever else arrives then."""
        xp = namespace((self, state))
        nothing = xp.zeros_like(state.inventory, dtype=float)
        stock = state.inventory + nothing
        if lead_time:
            ahead = xp.arange(lead_time, dtype="int32")
            mean, std = (
                current(x, state, ahead) + xp.zeros(lead_time) for x in (self.mean, self.std)
            )
            third = 2 * std**4 / xp.where(mean > 0, mean, 1)
            changes = state.pipeline[:lead_time] - mean, std**2, -third
            start: Moments = stock, nothing, nothing
            stock = xp.asarray(scan(_left_over, start, changes)[0][0])
        return stock + state.pipeline[lead_time : lead_time + 1].sum()


def _left_over(stock: Moments, change: Moments) -> tuple[Moments, None]:
    """Return the moments of `(stock + change)⁺`, from a normal density corrected for skewness."""
    mean, variance, third = (a + b for a, b in zip(stock, change, strict=True))
    xp = namespace((stock, change))
    std = xp.sqrt(variance + 1e-12)
    z = xp.clip(mean / std, -_SURE, _SURE)
    skew = xp.clip(third / std / std / std, -2, 2)
    above = special((stock, change)).erfc(-z / 2**0.5) / 2
    density = xp.exp(-(z**2) / 2) / math.sqrt(2 * math.pi)
    first = xp.maximum(z * above + (1 - skew * z / 6) * density, 0)
    second = (z**2 + 1) * above + (z + skew / 3) * density
    cubed = (z**3 + 3 * z + skew) * above + (z**2 + 2) * density
    return (
        xp.where(z < _SURE, std * first, mean),
        variance * xp.maximum(second - first**2, 0),
        std**3 * (cubed - 3 * first * second + 2 * first**3),
    ), None


RULES: dict[str, type[Rule]] = {
    "base_stock": BaseStock,
    "s_S": SS,
    "R_nQ": RnQ,
    "constant_order": ConstantOrder,
    "capped_base_stock": CappedBaseStock,
    "projected_inventory_level": ProjectedInventoryLevel,
    "single_index": SingleIndex,
    "single_index_s_S": SingleIndexSS,
    "dual_index": DualIndex,
    "capped_dual_index": CappedDualIndex,
    "tailored_base_surge": TailoredBaseSurge,
    "vector_base_stock": VectorBaseStock,
    "weighted_dual_index": WeightedDualIndex,
    "multi_index": MultiIndex,
}


def rule_named(name: str, field: str = "policy", rules: Mapping[str, Any] = RULES) -> Any:
    """Look a rule up as `dual_index`, `dual-index` or `DualIndex`."""
    spelling = name.replace("-", "").replace("_", "").lower()
    for rule in rules.values():
        if rule.__name__.lower() == spelling:
            return rule
    return rules[checks.choice(field, name, rules)]


def suitable(problem: Problem) -> list[type]:
    """Return the classes worth trying on `problem`, simplest first."""
    batching = rewards_batching(problem)
    found: list[type]
    if len(problem.suppliers) == 1:
        packed = problem.suppliers[0].pack_size is not None
        found = [BaseStock, *[SS] * batching, *[RnQ] * packed]
        found += [ConstantOrder, CappedBaseStock] * problem.lost_sales
        waits = problem.lost_sales and problem.lead_times[0] > 0
        return found + [ProjectedInventoryLevel] * waits
    found = [SingleIndex, *[SingleIndexSS] * batching, TailoredBaseSurge]
    # Lead times a period apart leave only one index, so these would repeat the single index.
    if max(problem.lead_times) - problem.shortest_lead_time > 1:
        found += [DualIndex, VectorBaseStock, WeightedDualIndex]
    return [*found, CappedDualIndex, *[MultiIndex] * (len(problem.suppliers) > 2)]


def most_promising(problem: Problem) -> type:
    """Return the class to try if there is time for only one."""
    # Under order terms any rule batches, by its thresholds.
    fees = rewards_batching(problem) and all(terms.plain for terms in terms_of(problem))
    if len(problem.suppliers) > 1:
        return SingleIndexSS if fees else CappedDualIndex
    if fees:
        return SS
    return CappedBaseStock if problem.lost_sales else BaseStock
