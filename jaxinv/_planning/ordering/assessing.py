"""The second stage of ordering: each item's state, what its own rule orders, and any doubt."""

from typing import NamedTuple

from jaxinv._model.state import State
from jaxinv._planning.checking.verdicts import Objection
from jaxinv._planning.columns import StoredRule
from jaxinv._planning.ordering import positions
from jaxinv._planning.ordering.situation import Situation
from jaxinv._planning.terms import Item

_NOTHING_DUE = "The stock table has no due columns, so nothing counts as on order."


class Assessment(NamedTuple):
    """An item of any table. It has a `state` unless an obstacle stops it from being ordered.

    Attributes:
        on_order: Every open order, whenever it is due.
        own: What its rule alone orders from each supplier.
        verdict: Why that is implausible, if it is.
    """

    item: Item
    status: str
    note: str
    records: positions.Records
    state: State | None = None
    on_order: float = 0.0
    own: tuple[float, ...] = ()
    verdict: Objection | None = None

    @property
    def rule(self) -> StoredRule:
        """Its row of the plan."""
        return self.records.rules[0]

    @property
    def orderable(self) -> bool:
        """Whether its order may reach a column of orders."""
        return self.state is not None and not (self.verdict and self.verdict.withheld)


def assess(situation: Situation) -> list[Assessment]:
    """Return the plan's items, and then any others that the stock or the open orders name."""
    dues, found = situation.stock.dues, []
    blind = not dues and situation.request.open_orders is None
    matched = positions.matched(situation.rules, situation.stock.stocks, situation.lines)
    for item, records in matched.items():
        status, note = positions.obstacle(records, dues)
        if status != positions.OK:
            found.append(Assessment(item, status, note, records))
            continue
        rule, (state, on_order, assumed) = records.rules[0], positions.state_of(records, dues)
        # On concrete numbers a rule is a few NumPy operations in float64. Under `vmap`, each
        # kind of rule would compile, which takes longer than hundreds of these calls.
        own = tuple(rule.orders(state, today=True))
        if verdict := situation.evidence.verdict(records, dues, situation.tables, own):
            status, note = positions.IMPLAUSIBLE, verdict.note(rule)
        unknown = blind and max(rule.lead_times) > 0
        note = " ".join(filter(None, [note, rule.remark, _NOTHING_DUE * unknown, *assumed]))
        found.append(Assessment(item, status, note, records, state, on_order, own, verdict))
    return found
