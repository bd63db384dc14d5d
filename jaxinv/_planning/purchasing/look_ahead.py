"""The orders, stock and cash that are expected in the coming periods, by supplier."""

from collections.abc import Collection, Sequence
from typing import Any

import numpy as np

from jaxinv._planning.columns import StoredRule
from jaxinv._planning.joint.today import Decision
from jaxinv._planning.ordering.today import Today
from jaxinv._planning.purchasing.money import lowest_prices, plain


def look_ahead_rows(
    decision: Decision, rules: Sequence[StoredRule], now: Today | None, hubs: Collection[str] = ()
) -> list[dict[str, Any]]:
    """Return a row for each period and supplier, as `purchase_orders` describes it.

    `rules` are those of the decision's rows, and `hubs` names the suppliers that are sites.
    """
    future, supplier, row = decision.projection, decision.supplier, decision.row
    assert future is not None
    count, prices = len(decision.suppliers), lowest_prices(rules)

    def totals(values: np.ndarray, owner: np.ndarray) -> np.ndarray:
        sums = np.zeros((count, len(values)))
        np.add.at(sums, owner, values.T)
        return sums

    # A row's stock counts for the supplier that it orders the most from.
    ranked = np.lexsort((-future.orders.sum(axis=0), row))
    stocked, first = np.unique(row[ranked], return_index=True)
    main, stock = supplier[ranked[first]], np.maximum(future.inventory, 0)[:, stocked]
    transfer = np.array([name in hubs for name in decision.suppliers], bool)
    sums = {
        "lines": totals(future.orders > 0, supplier),
        "units": totals(future.orders, supplier),
        "value": totals(future.value * (prices > 0)[row], supplier),
        "freight": future.fees.T,
        "cash": np.nan,
        "stock_units": totals(stock, main),
        "stock_value": totals(stock * np.nan_to_num(prices[stocked]), main),
    }
    unpriced = np.bincount(supplier, prices[row] > 0, count) == 0
    sums["value"][unpriced | transfer] = sums["stock_value"][unpriced] = np.nan
    sums["cash"] = sums["value"] + sums["freight"]
    active = np.flatnonzero((sums["units"] + sums["stock_units"]).any(axis=1)).tolist()
    return [
        {"period": now.label(t) if now else str(t), "ahead": t}
        | {"supplier": decision.suppliers[k], "transfer": bool(transfer[k])}
        | {name: plain(values[k, t]) for name, values in sums.items()}
        | {"lines": int(sums["lines"][k, t])}
        for t in range(len(future.orders))
        for k in active
    ]
