"""What the ordering rules share: checked parameters, the choice of suppliers, and ordering.

A parameter is a number, a list by period, or a dictionary of either by regime.
"""

import abc
import dataclasses
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float

from jaxinv._model import checks
from jaxinv._model.schema import brief, fields_of
from jaxinv._model.state import State
from jaxinv._runtime.arrays import Numeric, at_period, is_traced, namespace
from jaxinv._runtime.display import LONGEST_SETTING
from jaxinv._runtime.errors import InputError
from jaxinv.policies._levels import Levels, excess, rounded

Parameter: TypeAlias = Numeric | dict[str, Numeric]
Parameters: TypeAlias = Numeric | tuple[Parameter, ...]
"""A list of parameters. Plain numbers are held as one array."""
Plain: TypeAlias = float | list["Plain"] | dict[str, "Plain"] | Numeric

CEILINGS = {"s": "S", "fast_s": "fast_S", "slow_s": "slow_S", "salvage_level": "salvage_threshold"}
"""For a parameter of any rule, the one that it may not exceed."""
LISTS = "caps", "levels", "thresholds", "top_ups"
"""The parameters of any rule that are `Parameters`."""


def level_field(name: str, *, optional: bool = False) -> Any:
    """A field for an inventory position."""
    return _field(lambda value: _parameter(name, value, signed=True), optional)


def amount_field(name: str, *, unlimited: bool = False, optional: bool = False) -> Any:
    """A field for a number that is never negative."""
    return _field(lambda value: _parameter(name, value, unlimited=unlimited), optional)


def list_field(name: str, *, optional: bool = False, **limits: bool) -> Any:
    """A field for a list of parameters, which may also be given as a list for each regime."""

    def convert(value: Any) -> Parameters:
        if isinstance(value, Mapping):
            lists = {
                k: np.atleast_1d(v) if not is_traced(v) else v.reshape(-1)
                for k, v in _parameter(name, value, **limits).items()  # type: ignore[union-attr]
            }
            if len({len(each) for each in lists.values()}) > 1:
                raise InputError(f"{name} has lists of several lengths. Make them all as long.")
            value = [
                dict(zip(lists, row, strict=True)) for row in zip(*lists.values(), strict=True)
            ]
        listed = isinstance(value, list | tuple)
        if listed and any(isinstance(v, Mapping) or checks.is_sequence(v) for v in value):
            return tuple(_parameter(f"{name}[{k}]", v, **limits) for k, v in enumerate(value))
        return checks.per_period(name, value, **limits).reshape(-1)

    return _field(convert, optional)


def _field(convert: Any, optional: bool) -> Any:
    if not optional:
        return eqx.field(converter=convert)
    return eqx.field(
        converter=lambda value: None if value is None else convert(value),
        default=None,
        kw_only=True,
    )


def _parameter(name: str, value: object, **limits: bool) -> Parameter:
    if isinstance(value, Mapping) and not (value and all(isinstance(k, str) for k in value)):
        raise InputError(f"{name} is {checks.show(value)}. Give a value for each regime's name.")
    return checks.by_phase(name, value, **limits)


def by_regime(name: str, parameter: Parameter) -> dict[str, Numeric]:
    """Return the arrays in a parameter by their paths, for checking."""
    if isinstance(parameter, dict):
        return {f"{name}.{regime}": each for regime, each in parameter.items()}
    return {name: parameter}


def check_ceiling(name: str, low: Parameter, ceiling: str, high: Parameter) -> None:
    """Refuse a parameter that exceeds its ceiling in some period or regime."""
    for path, value in by_regime(name, low).items():
        for other, limit in by_regime(ceiling, high).items():
            if path == name or other == ceiling or path[len(name) :] == other[len(ceiling) :]:
                checks.same_periods(path, np.shape(value), other, np.shape(limit))
                checks.require(path, value, value <= limit, f"at most {other}")


def check_phases(
    name: str, value: Parameter | Parameters, regimes: tuple[str, ...], cycle: int | None
) -> None:
    """Refuse a parameter that is given for other regimes, or another cycle, than the problem's."""
    if isinstance(value, tuple):
        for k, each in enumerate(value):
            check_phases(f"{name}[{k}]", each, regimes, cycle)
    elif isinstance(value, dict):
        if set(value) != set(regimes):
            ours = f"has {', '.join(regimes)}" if regimes else "has no regimes"
            raise InputError(
                f"{name} is given for the regimes {', '.join(value)}, but the problem {ours}. "
                "Give a value for each of the problem's regimes, or one value for all."
            )
        for path, each in by_regime(name, value).items():
            check_phases(path, each, regimes, cycle)
    elif cycle is not None and name not in LISTS and np.shape(value) not in ((), (cycle,)):
        raise InputError(
            f"{name} has {len(value)} entries, but the cycle is {cycle}. "
            "Give one entry per period, or one value for all periods."
        )


def current(parameter: Parameter, state: State, ahead: int | Numeric = 0) -> Numeric:
    """Return the entry for a state's regime and its period, or those so many periods `ahead`.

    Without a cycle the last one stays.
    """
    if not isinstance(parameter, dict):
        return at_period(parameter, state._place(ahead))
    entries = [current(parameter[name], state, ahead) for name in state.regimes]
    xp, chosen = namespace((entries, state)), entries[0]
    for regime, entry in enumerate(entries[1:], 1):
        chosen = xp.where(state.regime == regime, entry, chosen)
    return chosen


def plain(value: Parameter | Parameters | int) -> Plain:
    """Return Python's own numbers, lists and dictionaries, but for what is traced."""
    if isinstance(value, dict):
        return {name: plain(each) for name, each in value.items()}
    if isinstance(value, tuple):
        return [plain(each) for each in value]
    return value if is_traced(value) else np.asarray(value).tolist()


Wish: TypeAlias = Levels | Parameter
"""What a rule wants of one supplier: to order by some `Levels`, or else this quantity."""


class Rounding(NamedTuple):
    """How a rule rounds its orders with one supplier. See `rounded`."""

    threshold: Parameter | None = None
    top_up: Parameter | None = None


ROUNDING = {
    name.format(kind): kind
    for kind in Rounding._fields
    for name in ("{}", "fast_{}", "slow_{}", "{}s")
}
"""The parameters of any rule that are a `Rounding`'s, and which."""


def _supplier_index(name: str) -> Any:
    def convert(value: object) -> int | None:
        if isinstance(value, str):
            raise InputError(
                f"{name} is {checks.show(value)}. Give the supplier's place in the problem's "
                "list, from 0."
            )
        if value is None:
            return None
        return checks.whole_number(name, value, low=0, high=checks.MAX_SUPPLIERS)

    return eqx.field(converter=convert, default=None, static=True, kw_only=True)


class Rule(eqx.Module):
    """A policy with a few named parameters."""

    def __check_init__(self) -> None:
        given = {name: value for name, value in fields_of(self).items() if value is not None}
        for low, high in CEILINGS.items():
            if low in given and high in given:
                check_ceiling(low, given[low], high, given[high])
        if "salvage_threshold" in given and "salvage_level" not in given:
            raise InputError("salvage_threshold needs a salvage_level to sell down to. Give both.")

    def __call__(self, state: State) -> Float[Array, " orders"]:
        """Return the quantity to order from each supplier, then the quantity to salvage."""
        xp = namespace((self, state))
        for name, value in self._given().items():
            check_phases(name, value, state.regimes, state.cycle)
        counted = state.pipeline[: self._longest_lead_time(state.lead_times) + 1]
        state = dataclasses.replace(state, pipeline=counted)
        used = self._suppliers(state.lead_times)
        nothing = xp.zeros_like(state.inventory, dtype=float)
        orders, coming = [nothing] * len(state.capacities), nothing
        for k, wish in zip(used, self._wishes(state), strict=True):
            orders[k] = nothing + self._order(state, k, wish, coming)
            coming = coming + orders[k]
            if k == used[0] and getattr(self, "salvage_level", None) is not None:
                orders[-1] = nothing + self._sale(state, orders[k])
                coming = coming - orders[-1]
        return xp.stack(orders)

    def parameters(self) -> dict[str, Plain]:
        """Return the parameters by name: numbers, lists, or dictionaries by regime."""
        return {name: plain(value) for name, value in self._given().items()}

    def __repr__(self) -> str:
        def text(value: object) -> str:
            if isinstance(value, tuple):
                return f"[{', '.join(map(text, value))}]"
            return brief(value, LONGEST_SETTING)

        shown = (f"{name}={text(value)}" for name, value in self._given().items())
        return f"{type(self).__name__}({', '.join(shown)})"

    def _given(self) -> dict[str, Parameter | Parameters]:
        """Return the fields that are set, with those for rounding last."""
        fields = sorted(fields_of(self).items(), key=lambda field: field[0] in ROUNDING)
        return {name: value for name, value in fields if value is not None}

    def _longest_lead_time(self, lead_times: tuple[int, ...]) -> int:
        """Return how far ahead the rule looks. Later arrivals cannot replace any of its orders."""
        return max(lead_times[k] for k in self._suppliers(lead_times))

    def _slot(self, used: tuple[int, ...], supplier: int, kind: str) -> tuple[str, int]:
        """Return the field of a supplier's level, threshold or top-up, and its index or -1."""
        prefix = "" if len(used) == 1 else "fast_" if supplier == used[0] else "slow_"
        return prefix + kind, -1

    def _order(self, state: State, supplier: int, wish: Wish, coming: Numeric) -> Numeric:
        """Return the allowed order for `wish`, if this period's earlier trades add `coming`."""
        used, terms, rounding = self._suppliers(state.lead_times), state._terms_of(supplier), []
        for name, place in (self._slot(used, supplier, kind) for kind in Rounding._fields):
            given = getattr(self, name)
            rounding.append(given if given is None or place < 0 else given[place])
        threshold, top_up = (None if each is None else current(each, state) for each in rounding)
        if not isinstance(wish, Levels):
            return rounded(terms, current(wish, state), threshold, top_up)
        level, point, cap = (None if each is None else current(each, state) for each in wish[:3])
        index = state.position(state.lead_times[supplier] if wish.within is None else wish.within)
        levels = Levels(level, point, cap, threshold, top_up)
        return levels.order(terms, index + coming, state.inventory)

    def _sale(self: Any, state: State, ordered: Numeric) -> Numeric:
        """Return the sale down to `salvage_level`. There is none in a period with an order."""
        if len(state.lead_times) == len(state.capacities):
            raise InputError(
                "salvage_level is set, but the problem has no salvage. "
                "Leave it out, or add salvage to the problem."
            )
        position, waits = state.position(), ordered > 0
        if self.salvage_threshold is not None:
            waits |= excess(current(self.salvage_threshold, state), position, state.inventory) > 0
        surplus = excess(position, current(self.salvage_level, state), state.inventory)
        return state._allowed(-1, namespace((waits, surplus)).where(waits, 0, surplus))

    @abc.abstractmethod
    def _suppliers(self, lead_times: tuple[int, ...]) -> tuple[int, ...]:
        """Return the suppliers that the rule uses, fastest first."""

    @abc.abstractmethod
    def _wishes(self, state: State) -> Sequence[Wish]:
        """Return what the rule wants of each of its suppliers."""


class OneSupplierRule(Rule):
    """A rule that orders from `supplier`: by default, the one with the shortest lead time."""

    supplier: int | None = _supplier_index("supplier")
    threshold: Parameter | None = amount_field("threshold", optional=True)
    top_up: Parameter | None = amount_field("top_up", optional=True)

    def _suppliers(self, lead_times: tuple[int, ...]) -> tuple[int]:
        if self.supplier is None:
            return (lead_times.index(min(lead_times)),)
        return (_present("supplier", self.supplier, lead_times),)


class TwoSupplierRule(Rule):
    """Orders from `fast`, then `slow`: by default, the shortest and longest lead time."""

    fast: int | None = _supplier_index("fast")
    slow: int | None = _supplier_index("slow")
    fast_threshold: Parameter | None = amount_field("fast_threshold", optional=True)
    fast_top_up: Parameter | None = amount_field("fast_top_up", optional=True)
    slow_threshold: Parameter | None = amount_field("slow_threshold", optional=True)
    slow_top_up: Parameter | None = amount_field("slow_top_up", optional=True)

    def __check_init__(self) -> None:
        if self.fast is not None and self.fast == self.slow:
            raise InputError(f"fast and slow are both {self.fast}. Choose two different suppliers.")

    def _suppliers(self, lead_times: tuple[int, ...]) -> tuple[int, int]:
        if len(lead_times) < 2:
            raise InputError(
                f"{type(self).__name__} needs two suppliers, but the problem has one. "
                "Use BaseStock, SS, CappedBaseStock or ConstantOrder."
            )
        by_speed = sorted(range(len(lead_times)), key=lead_times.__getitem__)
        free = [k for k in by_speed if k not in (self.fast, self.slow)]
        fast = free[0] if self.fast is None else _present("fast", self.fast, lead_times)
        slow = free[-1] if self.slow is None else _present("slow", self.slow, lead_times)
        return fast, slow


def _present(name: str, index: int, lead_times: tuple[int, ...]) -> int:
    if index >= len(lead_times):
        raise InputError(
            f"{name} is {index}, but the problem's suppliers are numbered from 0 to "
            f"{len(lead_times) - 1}. Choose one of them."
        )
    return index
