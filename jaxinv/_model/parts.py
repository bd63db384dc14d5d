"""The parts of a problem: suppliers and their clauses, salvage, service targets and its ends."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping, Sequence
from typing import ClassVar, TypeVar

import equinox as eqx
import jax
import numpy as np
from jaxtyping import ArrayLike

from jaxinv._model import checks, schema
from jaxinv._model.checks import Numbers, Varying
from jaxinv._model.distributions.base import Demand
from jaxinv._model.distributions.convert import as_capacity
from jaxinv._model.distributions.yields import Yield, as_yield
from jaxinv._model.schema import Part, short_repr
from jaxinv._runtime.arrays import Numeric, is_traced
from jaxinv._runtime.errors import InputError

_Clause = TypeVar("_Clause")
_MOST_BREAKS = 32


class PriceBreak(Part):
    """The price that holds from a quantity on."""

    _varying: ClassVar[tuple[str, ...]] = ("unit_cost",)
    quantity: Numeric
    unit_cost: Numeric

    def __init__(self, quantity: ArrayLike, unit_cost: Numbers) -> None:
        self.quantity = checks.positive("quantity", quantity)
        self.unit_cost = checks.by_phase("unit_cost", unit_cost)


class Container(Part):
    """What is paid in full for each `size` units that an order starts."""

    _varying: ClassVar[tuple[str, ...]] = ("cost",)
    size: Numeric
    cost: Numeric

    def __init__(self, size: ArrayLike, cost: Numbers) -> None:
        self.size, self.cost = checks.positive("size", size), checks.by_phase("cost", cost)


@dataclasses.dataclass(frozen=True)
class LeadTime:
    """The lead times that an order may draw, from the shortest to the longest."""

    values: tuple[int, ...]
    probabilities: tuple[float, ...]

    @classmethod
    def of(cls, lead_time: "int | LeadTime") -> "LeadTime":
        """Return a supplier's `lead_time` as a distribution, even if it is certain."""
        return lead_time if isinstance(lead_time, LeadTime) else cls((lead_time,), (1.0,))

    @property
    def random(self) -> bool:
        """Whether there is more than one."""
        return len(self.values) > 1

    @property
    def shortest(self) -> int:
        """The least of the values."""
        return self.values[0]

    @property
    def longest(self) -> int:
        """The greatest of the values."""
        return self.values[-1]

    @property
    def mean(self) -> float:
        """The mean lead time."""
        return float(np.dot(self.values, self.probabilities))


def as_lead_time(value: object) -> int | LeadTime:
    """Return a whole number of periods, or the distribution that a table describes."""
    if isinstance(value, LeadTime):
        return value
    if isinstance(value, Mapping):
        return schema.build("lead_time", value, _drawn_lead_time)
    if checks.is_sequence(value):
        raise InputError(
            f"lead_time must be a single number, but is {checks.show(value)}. A random one is a "
            "table, such as {values = [4, 6], probabilities = [0.8, 0.2]}."
        )
    return _periods("lead_time", value)


def _periods(field: str, value: object) -> int:
    return checks.whole_number(field, value, low=0, high=checks.MAX_LEAD_TIME)


def _drawn_lead_time(values: Numbers, probabilities: Numbers) -> int | LeadTime:
    if is_traced((values, probabilities)):
        raise InputError("probabilities and values cannot be traced. Pass constants.")
    leads = np.atleast_1d(checks.number_array("values", values, max_size=checks.MAX_LEAD_TIME + 1))
    odds = np.atleast_1d(checks.number_array("probabilities", probabilities))
    if len(odds) != len(leads):
        raise InputError(
            f"probabilities has {len(odds)} entries, but values has {len(leads)}. "
            "Make the two lists match."
        )
    checks.sums_to_one("probabilities", odds)
    merged = np.bincount([_periods(f"values[{i}]", lead) for i, lead in enumerate(leads)], odds)
    (possible,) = merged.nonzero()
    if len(possible) == 1:
        return int(possible[0])
    # Rounded, so that reading back what was written gives an equal one.
    total = round(merged.sum(), 12)
    return LeadTime(tuple(possible.tolist()), tuple((merged[possible] / total).tolist()))


def as_clause(field: str, value: object, kind: type[_Clause]) -> _Clause:
    """Return a clause, given as one or as its table."""
    return value if isinstance(value, kind) else schema.build(field, value, kind)


def as_price_breaks(value: object) -> tuple[PriceBreak, ...]:
    """Return the breaks in a list of their tables."""
    if not isinstance(value, list | tuple):
        raise InputError(
            f"price_breaks must be a list, but is {checks.show(value)}. "
            "Write [{quantity = 100, unit_cost = 9.5}]."
        )
    checks.limit_size("price_breaks", len(value), _MOST_BREAKS, "Merge nearby ones.")
    breaks = [as_clause(f"price_breaks[{i}]", each, PriceBreak) for i, each in enumerate(value)]
    for i, (earlier, later) in enumerate(itertools.pairwise(breaks), 1):
        if not is_traced((earlier.quantity, later.quantity)) and later.quantity <= earlier.quantity:
            raise InputError(
                f"price_breaks[{i}].quantity is {later.quantity:g}, but the one before it is "
                f"{earlier.quantity:g}. List the breaks from the smallest quantity to the largest."
            )
    return tuple(breaks)


class Supplier(Part):
    """A source of stock. Costs, the capacity and the minimum may vary by period or by regime.

    Args:
        name: How results refer to it. By default "supplier 1", "supplier 2", and so on.
        lead_time: Periods until an order arrives; 0 arrives before this period's demand. With
            `{"values": [4, 6], "probabilities": [0.8, 0.2]}` each order draws its own, which is
            known once the period's orders are placed.
        unit_cost: Paid per unit delivered, in the period of the order.
        fixed_cost: Paid in each period with an order.
        capacity: The largest order in one period.
        random_yield: From `jaxinv.yields`, or a fixed fraction. An order delivers
            `yield * min(order, random_capacity)`, with fresh draws in each period.
        random_capacity: Any distribution that demand may have.
        count: How many identical, independent vendors this stands for. Only `jaxinv.vendors`
            takes more than one.
        minimum_order: An order is nothing, or at least this.
        pack_size: An order is a multiple of this.
        price_breaks: Such as `[{"quantity": 100, "unit_cost": 9.5}]`. Below the first quantity,
            `unit_cost` holds.
        price_breaks_apply: To "all_units" of an order that reaches the quantity, or "incremental":
            to the units beyond it.
        container: Such as `{"size": 800, "cost": 2400}`. Each container that an order starts is
            paid in full, and counts among the fixed costs.
        pay_on: Whether an unreliable supplier is paid for what was "delivered" or "ordered".
        minimum_share: A target: this supplier's least share of all units ordered.
        minimum_frequency: A target: the least share of periods with an order from this supplier.
    """

    _varying: ClassVar[tuple[str, ...]] = (
        *("unit_cost", "fixed_cost", "capacity"),
        *("minimum_order", "price_breaks", "container"),
    )
    _unwritten: ClassVar[dict[str, object]] = {
        "price_breaks": (),
        "price_breaks_apply": "all_units",
        "pay_on": "delivered",
    }
    _usual: ClassVar = {"unit_cost": "0", "fixed_cost": "0", "capacity": "inf", "count": "1"}
    _usual |= {name: repr(value) for name, value in _unwritten.items()}
    name: str = eqx.field(static=True)
    lead_time: int | LeadTime = eqx.field(static=True)
    unit_cost: Numeric
    fixed_cost: Numeric
    capacity: Numeric
    random_yield: Yield | None
    random_capacity: Demand | None
    count: int = eqx.field(static=True)
    minimum_order: Numeric | None
    pack_size: Numeric | None
    price_breaks: tuple[PriceBreak, ...]
    price_breaks_apply: str = eqx.field(static=True)
    container: Container | None
    pay_on: str = eqx.field(static=True)
    minimum_share: Numeric | None
    minimum_frequency: Numeric | None

    @schema.suggesting_names
    def __init__(
        self,
        name: str | None = None,
        *,
        lead_time: int | Mapping[str, Numbers] | LeadTime = 0,
        unit_cost: Varying = 0,
        fixed_cost: Varying = 0,
        capacity: Varying = math.inf,
        random_yield: object = None,
        random_capacity: object = None,
        count: int = 1,
        minimum_order: Varying | None = None,
        pack_size: ArrayLike | None = None,
        price_breaks: Sequence[Mapping[str, Varying] | PriceBreak] = (),
        price_breaks_apply: str = "all_units",
        container: Mapping[str, Varying] | Container | None = None,
        pay_on: str = "delivered",
        minimum_share: ArrayLike | None = None,
        minimum_frequency: ArrayLike | None = None,
    ) -> None:
        self.name = checks.name(name)
        if name == "salvage":
            raise InputError("name cannot be 'salvage', which results reserve. Choose another.")
        self.lead_time = as_lead_time(lead_time)
        self.unit_cost = checks.by_phase("unit_cost", unit_cost)
        self.fixed_cost = checks.by_phase("fixed_cost", fixed_cost)
        self.capacity = checks.by_phase("capacity", capacity, unlimited=True)
        self.random_yield = None if random_yield is None else as_yield("random_yield", random_yield)
        self.random_capacity = (
            None if random_capacity is None else as_capacity("random_capacity", random_capacity)
        )
        self.count = checks.whole_number("count", count, low=1, high=checks.MAX_COUNT)
        self.minimum_order = _optional(checks.by_phase, "minimum_order", minimum_order)
        self.pack_size = _optional(checks.positive, "pack_size", pack_size)
        self.price_breaks = as_price_breaks(price_breaks)
        self.price_breaks_apply = checks.choice(
            "price_breaks_apply", price_breaks_apply, ("all_units", "incremental")
        )
        self.container = None if container is None else as_clause("container", container, Container)
        self.pay_on = checks.choice("pay_on", pay_on, ("delivered", "ordered"))
        self.minimum_share = _optional(checks.share, "minimum_share", minimum_share)
        self.minimum_frequency = _optional(checks.share, "minimum_frequency", minimum_frequency)
        _check_some_order_fits(self)

    @property
    def reliable(self) -> bool:
        """Whether every order arrives in full."""
        return self.random_yield is None and self.random_capacity is None


def _optional(check: Callable[[str, object], Numeric], field: str, value: object) -> Numeric | None:
    return None if value is None else check(field, value)


def _check_some_order_fits(supplier: Supplier) -> None:
    """A capacity may shut a supplier out of some periods or regimes, but not of all."""
    minimum, pack = supplier.minimum_order, supplier.pack_size
    if (minimum is None and pack is None) or is_traced((minimum, pack, supplier.capacity)):
        return
    most = max(float(np.max(each)) for each in jax.tree.leaves(supplier.capacity))
    least = min((float(np.min(each)) for each in jax.tree.leaves(minimum)), default=0)
    field = (
        "pack_size" if minimum is None or (pack is not None and pack > most) else "minimum_order"
    )
    packed = least if pack is None else max(math.ceil(least / pack - 1e-9), 1) * float(pack)
    if 0 < most < packed * (1 - 1e-9):
        raise InputError(
            f"{field} allows no order below {packed:g}, but capacity is at most {most:g}. "
            f"Lower {field}, or raise the capacity."
        )


class Salvage(Part):
    """A way to sell or discard stock. Each number may vary by period or by regime.

    Args:
        unit_revenue: Received per unit; negative for a disposal fee.
        fixed_cost: Paid in each period with a sale.
        capacity: The largest sale in one period.
    """

    _varying: ClassVar[tuple[str, ...]] = "unit_revenue", "fixed_cost", "capacity"
    _usual: ClassVar = {"fixed_cost": "0", "capacity": "inf"}
    unit_revenue: Numeric
    fixed_cost: Numeric
    capacity: Numeric

    def __init__(
        self, unit_revenue: Varying = 0, fixed_cost: Varying = 0, capacity: Varying = math.inf
    ) -> None:
        self.unit_revenue = checks.by_phase("unit_revenue", unit_revenue, signed=True)
        self.fixed_cost = checks.by_phase("fixed_cost", fixed_cost)
        self.capacity = checks.by_phase("capacity", capacity, unlimited=True)


class Service(Part):
    """The least service that a policy must give in the long run.

    Args:
        fill_rate: The share of demand met from stock in its own period.
        in_stock: The share of periods that end with no unmet demand.
    """

    fill_rate: Numeric | None
    in_stock: Numeric | None

    @schema.suggesting_names
    def __init__(
        self, fill_rate: ArrayLike | None = None, in_stock: ArrayLike | None = None
    ) -> None:
        if fill_rate is None and in_stock is None:
            raise InputError("fill_rate is missing. Give it, or in_stock, or both.")
        self.fill_rate = _optional(checks.share, "fill_rate", fill_rate)
        self.in_stock = _optional(checks.share, "in_stock", in_stock)


class Terminal(Part):
    """What the final inventory position costs when the horizon ends.

    Args:
        leftover_cost: Per unit left or still on order; negative for revenue.
        leftover_fixed_cost: Paid if the final position is positive.
        backlog_cost: Per unit still owed.
        backlog_fixed_cost: Paid if the final position is negative.
    """

    leftover_cost: Numeric
    leftover_fixed_cost: Numeric
    backlog_cost: Numeric
    backlog_fixed_cost: Numeric

    def __init__(
        self,
        leftover_cost: ArrayLike = 0,
        leftover_fixed_cost: ArrayLike = 0,
        backlog_cost: ArrayLike = 0,
        backlog_fixed_cost: ArrayLike = 0,
    ) -> None:
        self.leftover_cost = checks.scalar("leftover_cost", leftover_cost, signed=True)
        self.leftover_fixed_cost = checks.scalar("leftover_fixed_cost", leftover_fixed_cost)
        self.backlog_cost = checks.scalar("backlog_cost", backlog_cost)
        self.backlog_fixed_cost = checks.scalar("backlog_fixed_cost", backlog_fixed_cost)

    def __repr__(self) -> str:
        return short_repr(self, **{field.name: "0" for field in dataclasses.fields(self)})


class Initial(Part):
    """The state at the start of period 0.

    Args:
        inventory: Stock on hand; negative for backlog.
        pipeline: Units already on order, due in periods 0, 1, and so on.
        regime: The name of the first period's regime; by default the first of them.
    """

    _usual: ClassVar = {"inventory": "0", "pipeline": "[]"}
    inventory: Numeric
    pipeline: Numeric
    regime: str | None = eqx.field(static=True)

    def __init__(
        self, inventory: ArrayLike = 0, pipeline: Numbers = (), regime: str | None = None
    ) -> None:
        if not isinstance(regime, str | None):
            raise InputError(f"regime must be the name of one, but is {checks.show(regime)}.")
        self.regime = regime
        self.inventory = checks.scalar("inventory", inventory, signed=True)
        self.pipeline = checks.number_array("pipeline", pipeline, max_size=checks.MAX_LEAD_TIME)
        if self.pipeline.ndim != 1:
            raise InputError(
                "pipeline must be a list of the units due in periods 0, 1, ..., "
                f"but is {checks.show(pipeline)}."
            )
