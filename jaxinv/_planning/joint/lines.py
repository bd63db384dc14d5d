"""A catalogue as one chain of stocks: a flat line for each supplier that lists each row."""

import dataclasses
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxinv._model.order_terms import NO_PACK
from jaxinv._model.sharing import SharedTerms, Sharing, Transfers, completed
from jaxinv._model.stocks import Lines, Stocks
from jaxinv._planning.items import Items
from jaxinv._planning.joint.curves import LineCosts
from jaxinv._planning.sourcing.network import SupplyNetwork
from jaxinv._runtime.arrays import Numeric

ROLES = "bought", "expedited", "transferred", "hub", "hub_expedited"
"""What a line does for its row. The levels of each role have a tuned shift."""


class JointLines(NamedTuple):
    """All lines, with their real prices and lead times.

    Attributes:
        slot: Each line's place among its row's suppliers.
        used: Whether its row's rule orders on it.
        costs, periods: The costs for which its level was set, and the periods that this covers.
        role: Its place in `ROLES`.
        in_tree: Whether its row supplies another, or is supplied by one.
        least_price: What a unit costs its row at the least, with its part of a full container.
        lumpy: Whether any line has a fixed cost, or a term besides a pack.
    """

    stocks: Stocks
    slot: Int[Numeric, " lines"]
    used: Bool[Numeric, " lines"]
    costs: LineCosts
    periods: Float[Numeric, " lines"]
    role: Int[Numeric, " lines"]
    in_tree: Bool[Numeric, " lines"]
    least_price: Float[Numeric, " lines"]
    lumpy: bool

    def picked(self, by_side: tuple) -> object:
        """Return by line the entries of a tree for the fast side and one for the slow, by row."""
        lines = self.stocks.lines
        fast = self.used & (np.asarray(lines.rank) == 0)

        def pick(*sides: np.ndarray) -> np.ndarray:
            return np.where(fast, sides[0][..., lines.stock], sides[-1][..., lines.stock])

        return jax.tree.map(pick, *by_side)


def network_of(items: Items) -> SupplyNetwork:
    """Return the network of `items`. Without one, all rows have the same suppliers, always open."""
    if items.network is not None:
        return items.network
    names = tuple(supplier.name for supplier in items.settings.terms.suppliers)
    return SupplyNetwork(
        names,
        SharedTerms(),
        lambda periods: np.ones((len(periods), len(names)), bool),
        np.tile(np.arange(len(names)), (len(items), 1)),
        items.by_supplier(items.stocks.lines.lead_time),
        np.ones(len(items)),
        np.full(len(items), -1),
        np.asarray(items.stocks.holding_cost),
    )


def joins_rows(items: Items, periods: Int[np.ndarray, " periods"]) -> bool:
    """Return whether in these periods of the calendar, orders are not just each row's own."""
    if (network := items.network) is None:
        return False
    shared = any(term is not None for term in network.shared)
    return shared or bool((network.parent >= 0).any()) or not network.open_in(periods).all()


def joint_lines(
    items: Items,
    fast: Int[np.ndarray, " rows"],
    slow: Int[np.ndarray, " rows"],
    shortage_cost: Float[np.ndarray, " rows"],
    steps: Float[np.ndarray, " rows"],
    also: Bool[np.ndarray, "rows slots"] | None = None,
) -> JointLines:
    """Return the lines of rows whose rules use the slots `fast` and `slow`, or -1 for none.

    Orders are in whole units where the row's step is a whole number. Other slots can be ordered
    from only if they are `also` needed.
    """
    network, count = network_of(items), len(items)
    row, slot = np.nonzero(network.supplier >= 0)
    flat, supplier = row * network.supplier.shape[1] + slot, network.supplier[row, slot]
    distinct = {id(net): net.terms for net in items.terms}
    places = dict(zip(distinct, range(len(distinct)), strict=True))
    listed = Stocks.of_problems(list(distinct.values()))
    listed = listed.take(np.array([places[id(net)] for net in items.terms]))
    own, net = (jax.tree.map(lambda a: a[flat], x.lines) for x in (listed, items.stocks))

    used = (slot == fast[row]) | (slot == slow[row])
    expedites = used & (slot != slow[row])
    unit = 1.0 * ((steps >= 1) & (steps % 1 == 0))[row]
    able = used if also is None else used | also[row, slot]
    terms = own.terms._replace(capacity=np.where(able, own.terms.capacity, 0))
    pack = np.full(len(row), NO_PACK) if terms.pack is None else terms.pack
    lines = dataclasses.replace(
        own,
        terms=terms._replace(pack=np.where(pack > NO_PACK, pack, np.maximum(unit, NO_PACK))),
        lead_time=network.lead_time[row, slot].astype("int32"),
        supplier=supplier.astype("int32"),
        stock=row.astype("int32"),
        rank=np.where(expedites, 0, 1).astype("int32"),
        factor=net.factor,
        ranks=2,
    )
    hubs, transfers, lines = _transfers(network, lines)
    shared = network.shared
    if transfers is not None:
        more = len(transfers.source) - len(network.suppliers)
        padded = completed(shared, len(network.suppliers), more)
        shared = SharedTerms(
            *(None if x is None else y for x, y in zip(shared, padded, strict=True))
        )
    real = shortage_cost
    if network.shortage_cost is not None:  # What a target adds is charged at sites too.
        real = network.shortage_cost + shortage_cost - items.shortage_cost
    stocks = dataclasses.replace(
        listed,
        holding_cost=np.asarray(network.holding_cost, float),
        shortage_cost=np.asarray(real, float),
        lines=lines,
        pipeline_length=items.stocks.pipeline_length + 1,  # An open order may be due with today's.
        supplier_count=len(network.suppliers) if transfers is None else len(transfers.source),
        sharing=Sharing(network.volume[row], shared, None, transfers),
    )

    whole, fed = completed(network.shared, len(network.suppliers)), network.parent[row] >= 0
    price = (
        terms.lowest_price
        + (whole.container_cost / whole.container_size)[supplier] * network.volume[row]
    )
    least, fast_price, fast_lead = np.full(count, np.inf), np.zeros(count), np.zeros(count)
    np.minimum.at(least, row, price)
    fast_price[row[expedites]], fast_lead[row[expedites]] = (
        price[expedites],
        net.lead_time[expedites],
    )
    # A unit too few from the slow supplier costs only the fast one's premium.
    premium = (fast_price[row] - price) / np.maximum(net.lead_time - fast_lead[row], 1)
    shortage = np.where(
        (premium > 0) & (fast != slow)[row],
        np.minimum(premium, shortage_cost[row]),
        shortage_cost[row],
    )
    holding = np.maximum(np.asarray(items.stocks.holding_cost), 1e-4 * shortage_cost + 1e-12)[row]
    costs = LineCosts(
        holding, np.maximum(shortage, holding / 4), np.full(len(row), stocks.lost_sales), unit
    )
    role = np.where(fed & ~hubs[row], 2, 3 * hubs[row] + expedites).astype("int32")
    lumpy = terms._replace(pack=None).rewards_batching
    periods = net.lead_time_moments[0] + 1.0
    return JointLines(stocks, slot, used, costs, periods, role, fed | hubs[row], least[row], lumpy)


def _transfers(network: SupplyNetwork, lines: Lines) -> tuple[np.ndarray, Transfers | None, Lines]:
    """Return which rows are hubs, and make each of those the supplier of the rows that it feeds."""
    parent, count = network.parent, len(network.parent)
    hubs = np.isin(np.arange(count), parent)
    if not hubs.any():
        return hubs, None, lines
    depth, above = np.zeros(count, "int32"), parent
    while (above >= 0).any():
        depth, above = depth + (above >= 0), np.where(above >= 0, parent[above], -1)
    number, feeding = len(network.suppliers) + np.cumsum(hubs) - 1, parent[lines.stock]
    supplier = np.where(feeding >= 0, number[feeding], lines.supplier).astype("int32")
    source = np.append(np.full(len(network.suppliers), -1), np.flatnonzero(hubs)).astype("int32")
    transfers = Transfers(source, parent.astype("int32"), depth.astype("int32"), int(depth.max()))
    return hubs, transfers, dataclasses.replace(lines, supplier=supplier)
