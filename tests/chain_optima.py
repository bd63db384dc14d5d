"""Small supply chains, and their optima by trying every vector of orders. It uses no jaxinv."""

import itertools

import numpy as np


def stock(name, source, high=None, holding=1, shortage=9, line=(), **more):
    """A stock's table, with one line, and demand that is uniform from 0 to `high`."""
    table = {"name": name, "holding_cost": holding, "suppliers": [{"name": source, **dict(line)}]}
    if high is not None:
        table |= {"demand": {"kind": "uniform", "low": 0, "high": high}, "shortage_cost": shortage}
    return table | more


def chain(*stocks, shared=None, **more):
    """A chain's table, in which "sea" has the `shared` terms."""
    return {"stocks": list(stocks), "suppliers": [{"name": "sea", "shared": shared or {}}], **more}


def optimum(table, lowest=-6, highest=12):
    """The least average cost of a chain without lead times, whose inventories keep to a range."""
    stocks = table["stocks"]
    lines = [each["suppliers"][0] for each in stocks]
    lost = [each.get("unmet_demand") == "lost" or "demand" not in each for each in stocks]
    ranges = [np.arange(0 if floor else lowest, highest + 1) for floor in lost]
    states = np.array(list(itertools.product(*ranges)))
    names = [each["name"] for each in stocks]
    # From the state in the row to that in the column, once all orders have arrived.
    orders = list(np.moveaxis(states[None] - states[:, None], -1, 0))
    for k in reversed(range(len(stocks))):
        if lines[k]["name"] in names:
            orders[names.index(lines[k]["name"])] += orders[k]
    cost = volume = value = placed = 0
    allowed = True
    for each, line, order in zip(stocks, lines, orders, strict=True):
        goods = line.get("unit_cost", 0) * order
        cost = cost + goods + line.get("fixed_cost", 0) * (order > 0)
        allowed &= (order >= 0) & (order % line.get("pack_size", 1) == 0)
        if line["name"] in names:
            allowed &= (order == 0) | (states[None, :, names.index(line["name"])] >= 0)
        else:
            volume, value = volume + each.get("volume", 1) * order, value + goods
            placed = placed | (order > 0)
    shared = table["suppliers"][0]["shared"]
    charged = placed * (value < shared.get("fixed_cost_waived_at", np.inf))
    box = shared.get("container", {"size": 1, "cost": 0})
    cost = (
        cost + shared.get("fixed_cost", 0) * charged + box["cost"] * np.ceil(volume / box["size"])
    )
    allowed &= (volume <= shared.get("capacity", np.inf)) & (value <= table.get("budget", np.inf))
    allowed &= (value >= shared.get("minimum_value", 0)) | (placed == 0)
    charges, moves = np.zeros(1), np.ones((1, 1))
    for each, levels, floor in zip(stocks, ranges, lost, strict=True):
        left = levels[:, None] - np.arange(each.get("demand", {"high": 0})["high"] + 1)
        own = each["holding_cost"] * left.clip(0) + each.get("shortage_cost", 0) * (-left).clip(0)
        own = own + 1e3 * (not floor) * (levels[0] - left).clip(0)  # For leaving the range.
        charges = np.add.outer(charges, own.mean(axis=1)).ravel()
        moves = np.kron(moves, (left.clip(levels[0])[..., None] == levels).mean(axis=1))
    cost, values = np.where(allowed, cost, np.inf), np.zeros(len(states))
    for _ in range(5000):
        change = (cost + charges + moves @ values).min(axis=1) - values
        if np.ptp(change) < 1e-7:
            return change.mean()
        values += 0.8 * change
    raise AssertionError("The iteration did not settle.")
