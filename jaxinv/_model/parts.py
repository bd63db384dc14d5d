"""The parts of a problem: suppliers, salvage, and the two ends of the horizon."""

import dataclasses
import math
from collections.abc import Sequence
from typing import Any, TypeAlias

import equinox as eqx
import numpy as np
from jaxtyping import ArrayLike

from jaxinv._arrays import Numeric, is_traced
from jaxinv._errors import InputError
from jaxinv._model import checks

Numbers: TypeAlias = ArrayLike | Sequence[ArrayLike]


def brief(value: Any) -> str:
    """A field as it appears in a repr, with long lists cut short."""
    if isinstance(value, np.ndarray | Numeric) and not is_traced(value):
        if value.ndim == 0:
            return f"{float(value):g}"
        if len(value) > 6:
            return f"[{brief(value[0])}, {brief(value[1])}, ..., {brief(value[-1])}]"
        return f"[{', '.join(map(brief, value))}]"
    return f"{value:g}" if isinstance(value, np.floating) else repr(value)


def short_repr(module: Any, **defaults: str) -> str:
    """`Name(field=value, ...)` without the fields that print as their entry in `defaults`."""
    texts = {f.name: brief(getattr(module, f.name)) for f in dataclasses.fields(module)}
    shown = (f"{name}={text}" for name, text in texts.items() if text != defaults.get(name))
    return f"{type(module).__name__}({', '.join(shown)})"


class Supplier(eqx.Module):
    """A source of stock. Each cost and the capacity may be a list with one entry per period.

    Args:
        name: How results refer to it. By default "supplier 1", "supplier 2", and so on.
        lead_time: Periods until an order arrives; 0 arrives before this period's demand.
        unit_cost: Paid per unit, when the order is placed.
        fixed_cost: Paid in each period with an order.
        capacity: The largest order in one period.
    """

    name: str = eqx.field(static=True)
    lead_time: int = eqx.field(static=True)
    unit_cost: Numeric
    fixed_cost: Numeric
    capacity: Numeric

    def __init__(
        self,
        name: str | None = None,
        *,
        lead_time: int = 0,
        unit_cost: Numbers = 0,
        fixed_cost: Numbers = 0,
        capacity: Numbers = math.inf,
    ) -> None:
        if name is not None and not isinstance(name, str):
            raise InputError(f"name must be text, but is {checks.show(name)}. Put it in quotes.")
        if name == "salvage":
            raise InputError("name cannot be 'salvage', which results reserve. Choose another.")
        self.name = name or ""
        self.lead_time = checks.whole_number(
            "lead_time", lead_time, low=0, high=checks.MAX_LEAD_TIME
        )
        self.unit_cost = checks.per_period("unit_cost", unit_cost)
        self.fixed_cost = checks.per_period("fixed_cost", fixed_cost)
        self.capacity = checks.per_period("capacity", capacity, unlimited=True)

    def __repr__(self) -> str:
        return short_repr(self, unit_cost="0", fixed_cost="0", capacity="inf")


class Salvage(eqx.Module):
    """A way to sell or discard stock. Each number may be a list with one entry per period.

    Args:
        unit_revenue: Received per unit; negative for a disposal fee.
        fixed_cost: Paid in each period with a sale.
        capacity: The largest sale in one period.
    """

    unit_revenue: Numeric
    fixed_cost: Numeric
    capacity: Numeric

    def __init__(
        self, unit_revenue: Numbers = 0, fixed_cost: Numbers = 0, capacity: Numbers = math.inf
    ) -> None:
        self.unit_revenue = checks.per_period("unit_revenue", unit_revenue, signed=True)
        self.fixed_cost = checks.per_period("fixed_cost", fixed_cost)
        self.capacity = checks.per_period("capacity", capacity, unlimited=True)

    def __repr__(self) -> str:
        return short_repr(self, fixed_cost="0", capacity="inf")


class Terminal(eqx.Module):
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


class Initial(eqx.Module):
    """The state at the start of period 0.

    Args:
        inventory: Stock on hand; negative for backlog.
        pipeline: Units already on order, due in periods 0, 1, and so on.
    """

    inventory: Numeric
    pipeline: Numeric

    def __init__(self, inventory: ArrayLike = 0, pipeline: Numbers = ()) -> None:
        self.inventory = checks.scalar("inventory", inventory, signed=True)
        self.pipeline = checks.number_array("pipeline", pipeline, max_size=checks.MAX_LEAD_TIME)
        if self.pipeline.ndim != 1:
            raise InputError(
                "pipeline must be a list of the units due in periods 0, 1, ..., "
                f"but is {checks.show(pipeline)}."
            )

    def __repr__(self) -> str:
        return short_repr(self, inventory="0", pipeline="[]")
