"""Today's rules and stock, as arrays for all rows of a catalogue."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Float, Int

from jaxinv._model.stocks import StockState
from jaxinv._planning.columns import StoredRule
from jaxinv._planning.items import Items
from jaxinv._planning.joint.lines import RowRules
from jaxinv._planning.terms import Item
from jaxinv.policies._inflated import rule_of

# The names that each field of `Levels` has in a named rule, after any `fast_` or `slow_`.
_FIELDS = ("level", "S"), ("s",), ("cap",), ("threshold",), ("top_up",)


class Foreseen(NamedTuple):
    """How what is known ahead moves a row's orders, today and in each period of a look ahead.

    Attributes:
        raised: What is added to each level and reorder point.
        on_top: What is ordered besides what they call for, whether or not the rule uses that slot.
        demand: What is added to the demand of the row's own customers.
    """

    raised: Float[np.ndarray, "periods slots"]
    on_top: Float[np.ndarray, "periods slots"]
    demand: Float[np.ndarray, " periods"]


class Standing(NamedTuple):
    """A row that may be ordered for: its rule, its stock, and its rule's own order by slot."""

    rule: StoredRule
    inventory: float
    pipeline: Sequence[float]
    own: Sequence[float]
    foreseen: Foreseen | None = None


class StandingTable(NamedTuple):
    """The standings by row of the catalogue. A row without one has no slot and no demand.

    Attributes:
        place: Each row's among the standings; -1 if it has none.
        levels: The fields of `Levels` for the fast and the slow side; NaN where a rule has none.
        raised, on_top, demand: As `Foreseen` describes them.
    """

    place: Int[np.ndarray, " rows"]
    rules: RowRules
    levels: Float[np.ndarray, "2 fields rows"]
    mean: Float[np.ndarray, " rows"]
    std: Float[np.ndarray, " rows"]
    state: StockState
    own: Float[np.ndarray, "rows slots"]
    raised: Float[np.ndarray, "periods rows slots"]
    on_top: Float[np.ndarray, "periods rows slots"]
    demand: Float[np.ndarray, "periods rows"]

    @classmethod
    def of(
        cls,
        items: Items,
        rows: Mapping[Item, int],
        standings: Sequence[Standing],
        unseen: Sequence[StoredRule],
        periods: int,
    ) -> Self:
        """Return the table for so many periods. An `unseen` site is taken to be at its level."""
        count, length = len(items), items.stocks.pipeline_length + 1
        place, slots = np.full(count, -1), np.full((2, count), -1)
        levels = np.full((2, len(_FIELDS), count), np.nan)
        own = np.zeros((count, len(items.settings.terms.suppliers)))
        numbers, pipeline = np.zeros((4, count)), np.zeros((count, length))
        raised, on_top = np.zeros((2, periods, *own.shape))
        demand = np.zeros((periods, count))
        for k, (rule, inventory, due, orders, foreseen) in enumerate(standings):
            if (row := rows.get(rule.item)) is None:
                continue
            place[row], slots[:, row] = k, (rule.used[0], rule.used[-1])
            levels[..., row], own[row, : len(orders)] = _levels(rule), orders
            numbers[:, row] = rule.step, rule.mean, rule.std, inventory
            pipeline[row, : len(due)] = due[:length]
            if foreseen is not None:
                raised[:, row], on_top[:, row], demand[:, row] = foreseen
        supplied = items.tree.fed_by(place >= 0)
        for rule in unseen:
            if (row := rows.get(rule.item)) is not None and supplied[row]:
                numbers[-1, row] = _levels(rule)[-1][0]
        steps, mean, std, inventory = np.nan_to_num(numbers)
        rules = RowRules(slots[0], slots[1], steps, on_top.any(axis=0))
        std, state = np.where(std > 0, std, mean / 2), StockState(inventory, tuple(pipeline.T))
        return cls(place, rules, levels, mean, std, state, own, raised, on_top, demand)


def _levels(rule: StoredRule) -> list[list[float]]:
    """Return the fields of `Levels` for a rule's fast and its slow side."""
    assert rule.policy is not None
    named, sides = rule_of(rule.policy), ("fast_", "slow_") if len(rule.used) > 1 else ("",)
    found = [[_parameter(named, prefix, names) for names in _FIELDS] for prefix in sides]
    return [found[0], found[-1]]


def _parameter(rule: object, prefix: str, names: Sequence[str]) -> float:
    """Return a named rule's value for one field of `Levels`; NaN if it has none."""
    prefix = "" if prefix == "slow_" and names == ("cap",) else prefix
    values = (getattr(rule, prefix + name, None) for name in names)
    return next((float(value) for value in values if value is not None), np.nan)
