"""The answers to a manager's questions, as a plan keeps them."""

import dataclasses
import itertools
import math
from typing import Any, NamedTuple, Self

import numpy as np

from jaxinv._io.records import entry
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document

SERVICE_LEVELS = 0.90, 0.95, 0.98, 0.99
REPLAYED, EXCEEDED, OUT_OF_REACH = "replayed", "exceeded", "out of reach"


class Ledger(NamedTuple):
    """What one way of ordering came to in a backtest: the whole catalogue's means for a period.

    Attributes:
        stock_units: On hand at the end of a period.
        stock_value: Of those units, at each item's lowest price.
        running_cost: Of holding and ordering, with freight and any price above the lowest.
        shortage_cost: At the cost that the plan was made for, in every ledger alike.
        implied_cost: The part of that which only a service target implies.
    """

    fill_rate: float
    stock_units: float
    stock_value: float
    running_cost: float
    shortage_cost: float
    implied_cost: float

    @property
    def cost(self) -> float:
        """All but the purchases at the lowest price, as in the backtest."""
        return self.running_cost + self.shortage_cost


@dataclasses.dataclass(frozen=True)
class Answers:
    """What other service would have taken in a backtest, and what today's rule would have done.

    Attributes:
        replays: Of the plan's levels for several shortage costs, the lowest first.
        baseline: Of the periods of cover that the user gave as today's rule, if any.
        periods_per_year: None if the periods have no length.
        priced, unpriced: How many items with demand have a price, and how many have none.
    """

    plan: Ledger
    replays: tuple[Ledger, ...]
    baseline: Ledger | None
    periods_per_year: float | None
    priced: int
    unpriced: int

    def at(self, fill_rate: float) -> tuple[str, Ledger]:
        """Return whether the replays span `fill_rate`, and its ledger or else the nearest one.

        Between two replays, stock is about linear in the logarithm of the share that is missed.
        """
        if self.replays[0].fill_rate > fill_rate:
            return EXCEEDED, self.replays[0]
        for low, high in itertools.pairwise(self.replays):
            if low.fill_rate <= fill_rate <= high.fill_rate:
                # A replay that missed nothing counts as missing a tenth of what is allowed.
                most = 1 - (1 - fill_rate) / 10 if high.fill_rate == 1 else high.fill_rate
                first, wanted, last = np.log1p(-np.array([low.fill_rate, fill_rate, most]))
                share = (wanted - first) / (last - first) if last != first else 0.0
                mixed = np.array(low) + share * np.subtract(high, low)
                # What shortages cost is in proportion to them, and not to their logarithm.
                gained = (fill_rate - low.fill_rate) / (high.fill_rate - low.fill_rate or 1)
                short = np.array(low[-2:]) + gained * np.subtract(high[-2:], low[-2:])
                return REPLAYED, Ledger(fill_rate, *mixed[1:-2].tolist(), *short.tolist())
        return OUT_OF_REACH, max(self.replays, key=lambda each: each.fill_rate)

    def figures(self, ledger: Ledger) -> dict[str, float | None]:
        """Return a ledger for JSON. Its costs are for a year, if periods have a length."""
        names = "cost", "running_cost", "shortage_cost", "implied_cost"
        return {
            "fill_rate": ledger.fill_rate,
            "stock_units": ledger.stock_units,
            "stock_value": ledger.stock_value if self.priced else None,
            **{name: getattr(ledger, name) * (self.periods_per_year or 1) for name in names},
        }

    def to_dict(self) -> dict[str, Any]:
        """Return the answers, for JSON. A saving is today's figure less the plan's."""
        levels = [(target, *self.at(target)) for target in SERVICE_LEVELS]
        today = None
        if self.baseline is not None:
            saved = self.figures(Ledger(*np.subtract(self.baseline, self.plan).tolist()))
            del saved["fill_rate"]
            today = {**self.figures(self.baseline), "saving": saved}
        return {
            "costs_per": "year" if self.periods_per_year else "period",
            "items_without_price": self.unpriced,
            "plan": self.figures(self.plan),
            "service_levels": [
                {"target": target, "status": status, **self.figures(ledger)}
                for target, status, ledger in levels
            ],
            "baseline": today,
        }

    def stored(self) -> Document:
        """Return the entry of a saved plan. Its names are the file format."""
        return {
            "plan": self.plan._asdict(),
            "replays": [ledger._asdict() for ledger in self.replays],
            "baseline": self.baseline and self.baseline._asdict(),
            "periods_per_year": self.periods_per_year,
            "priced": self.priced,
            "unpriced": self.unpriced,
        }

    @classmethod
    def restored(cls, document: Document) -> Self:
        """Return the answers that were `stored`."""
        replays, year = entry(document, "replays", list), document["periods_per_year"]
        if not replays or not (year is None or entry(document, "periods_per_year", float) > 0):
            raise InputError("answers has no replay, or a year of no periods.")
        return cls(
            plan=_ledger(document["plan"]),
            replays=tuple(map(_ledger, replays)),
            baseline=None if document["baseline"] is None else _ledger(document["baseline"]),
            periods_per_year=year,
            priced=entry(document, "priced", int),
            unpriced=entry(document, "unpriced", int),
        )


def _ledger(document: Document) -> Ledger:
    found = Ledger(*(entry(document, name, float) for name in Ledger._fields))
    if not (all(map(math.isfinite, found)) and 0 <= found.fill_rate <= 1):
        raise InputError("answers holds a number that is not finite, or a fill rate beyond 0 to 1.")
    return found
