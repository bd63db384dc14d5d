"""What orders cost, and where the terms do not tell."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from jaxinv._model.order_terms import NEVER, OrderTerms, stacked
from jaxinv._planning.columns import StoredRule

PREMIUMS = (
    "The terms give {} no price, only what one supplier charges more than another, so no value is "
    "shown. Give each supplier's full unit_cost to see what the orders are worth."
)
_UNKNOWN = OrderTerms(math.nan, math.nan)


class LineCharges(NamedTuple):
    """By line, what it costs under its own terms.

    Attributes:
        goods: After any price breaks. It is NaN if the plan's table lacks the price.
        priced: Whether that is the whole price, and not just a premium over another supplier's.
    """

    goods: Float[np.ndarray, " lines"]
    priced: Bool[np.ndarray, " lines"]
    containers: Float[np.ndarray, " lines"]
    freight: Float[np.ndarray, " lines"]
    fixed_cost: Float[np.ndarray, " lines"]

    @property
    def value(self) -> Float[np.ndarray, " lines"]:
        """What the goods are worth; NaN where that is not known."""
        return np.where(self.priced, self.goods, np.nan)


def lowest_prices(rules: Sequence[StoredRule]) -> Float[np.ndarray, " rows"]:
    """Return each item's lowest list price. It is 0 if its terms hold only premiums."""

    def lowest(rule: StoredRule) -> float:
        slots = zip(rule.names, rule.prices, strict=True)
        prices = [float((terms or _UNKNOWN).unit_cost) for name, terms in slots if name]  # type: ignore[arg-type]
        return min(prices) if math.isfinite(sum(prices)) else math.nan

    return np.array(list(map(lowest, rules)), float)


def line_costs(
    rules: Sequence[StoredRule],
    slots: Int[np.ndarray, " lines"],
    units: Float[np.ndarray, " lines"],
) -> LineCharges:
    """Return the costs of lines, each of so many `units` from one slot of its rule."""
    if not rules:
        return LineCharges(units, units > 0, units, units, units)
    own = [rule.prices[k] or _UNKNOWN for rule, k in zip(rules, slots.tolist(), strict=True)]
    terms = stacked(own)
    containers = freight = np.zeros(len(units))
    if terms.container_size is not None:
        containers = np.where(np.less(terms.container_size, NEVER), terms.containers(units), 0)
        freight = containers * np.asarray(terms.container_cost)
    goods, fixed_cost = np.asarray(terms.purchase_cost(units)), np.asarray(terms.fixed_cost)
    return LineCharges(goods, lowest_prices(rules) != 0, containers, freight, fixed_cost)


def plain(amount: float) -> float | None:
    """Return a figure as JSON can hold it, with None for one that is not known."""
    return float(f"{amount:.12g}") if math.isfinite(amount) else None
