"""Random problems that meet each paper's assumptions, and the papers' claims about a solution.

Critical points come from the papers' definitions, by plain enumeration on next period's values.
A problem is the dictionary of a problem file, so that `brute_force` can read it too.
"""

import numpy as np

import jaxinv as ji
from brute_force import BruteForce, at
from jaxinv.convexity import is_k_convex, is_quasi_convex

HORIZON, MOST_DEMAND = 5, 6
FIRST, POINTS = -80, 160
# The positions looked at. Demand cannot carry one of them to the grid's edge within the horizon.
X = np.arange(-40, 61)
# Wider than the grid, so that problems with and without limits share one compiled program.
UNLIMITED = 1000
TIE = 1e-7


def solve(problem):
    """The values by period and grid point, and the orders by period, trade and position in X."""
    problem = ji.Problem.from_dict(problem)
    grid = ji.Grid(1.0, FIRST, (POINTS,), min(problem.lead_times), MOST_DEMAND + 1)
    solution = ji.solve(problem, grid=grid)
    return np.array(solution.value), np.array(solution.policy.table, int)[..., X - FIRST]


def draw_demand(rng, log_concave):
    if rng.random() < 0.3:
        low = rng.integers(0, 4, HORIZON)
        high = rng.integers(low, MOST_DEMAND + 1)
        return {"kind": "uniform", "low": low.tolist(), "high": high.tolist()}
    size = MOST_DEMAND + 1
    if log_concave:
        weights = np.exp(np.cumsum(-np.sort(rng.normal(0, rng.uniform(0.1, 3), size))))
    else:
        weights = rng.dirichlet(np.full(size, 0.3)) + 1e-9
    masses = (weights / weights.sum()).tolist()
    return {"kind": "table", "values": list(range(size)), "probabilities": masses}


def draw_fixed_costs(rng, discount, count):
    """Costs that never rise by more than the discount, and often by exactly that."""
    factors = np.where(rng.random(count) < 0.5, 1, rng.uniform(0.7, 1, count)) / discount
    return rng.choice([0, 5, 30, 30, 30]) * rng.uniform(0.2, 1) * np.cumprod(factors)


def draw_capacities(rng, unlimited):
    if rng.random() < unlimited:
        return [UNLIMITED] * HORIZON
    return (rng.integers(2, 10) + np.cumsum(rng.random(HORIZON) < 0.3)).tolist()


def draw_one_apart(rng, equal_terms):
    """Lead times one apart, with the same fixed cost and capacity for both suppliers or not."""
    discount, lead = rng.choice([1, 0.95, 0.8]), int(rng.integers(2))
    # The special cases, with no fixed costs or no capacities at all, have claims of their own.
    charged, unlimited = rng.random() < 0.85, rng.choice([0.3, 0.3, 1])
    fixed, sale_fixed = (charged * draw_fixed_costs(rng, discount, HORIZON + 1) for _ in range(2))
    slow_price = rng.uniform(2, 3, HORIZON)
    fast = {"fixed_cost": fixed[:-1].tolist(), "capacity": draw_capacities(rng, unlimited)}
    slow = dict(fast)
    if not equal_terms:
        share = rng.random(HORIZON)
        slow["fixed_cost"] = (share * discount * fixed[1:] + (1 - share) * fixed[:-1]).tolist()
        slow["capacity"] = draw_capacities(rng, unlimited)
    salvage = {
        "unit_revenue": rng.uniform(0, 2, HORIZON).tolist(),
        "fixed_cost": sale_fixed[:-1].tolist(),
        "capacity": draw_capacities(rng, unlimited),
    }
    if rng.random() < 0.3:  # The papers' way of saying that there is no salvage.
        salvage, sale_fixed = {"unit_revenue": -1000, "capacity": UNLIMITED}, 0 * sale_fixed
    return {
        "horizon": HORIZON,
        "discount": discount,
        "demand": draw_demand(rng, log_concave=False),
        "holding_cost": rng.uniform(0.1, 2, HORIZON).tolist(),
        "shortage_cost": rng.uniform(3, 20, HORIZON).tolist(),
        "suppliers": [
            fast | {"lead_time": lead, "unit_cost": (slow_price + rng.uniform(0.1, 4)).tolist()},
            slow | {"lead_time": lead + 1, "unit_cost": slow_price.tolist()},
        ],
        "salvage": salvage,
        "terminal": {
            "leftover_cost": rng.uniform(-1.5, 1),
            "leftover_fixed_cost": rng.integers(2) * sale_fixed[-1],
            "backlog_cost": rng.uniform(3, 12),
            "backlog_fixed_cost": rng.integers(2) * fixed[-1],
        },
    }


def draw_same_lead_time(rng):
    discount, price, premium = rng.choice([1, 0.95, 0.8]), rng.uniform(0, 3), rng.uniform(0.3, 4)
    capacity = rng.integers(2, 20) + np.cumsum(rng.random(HORIZON) < rng.choice([0, 0.4]))
    decay = rng.choice([1, 0.9]) ** np.arange(HORIZON)
    fixed = premium * capacity[0] * rng.uniform(0.1, 0.99) * decay
    return {
        "horizon": HORIZON,
        "discount": discount,
        "demand": draw_demand(rng, log_concave=True),
        "holding_cost": rng.uniform(0.02, 1),
        "shortage_cost": price + premium - discount * price + rng.uniform(0.05, 10),
        "suppliers": [
            {"unit_cost": price + premium},
            {"unit_cost": price, "fixed_cost": fixed.tolist(), "capacity": capacity.tolist()},
        ],
        "terminal": {"backlog_cost": price + rng.uniform(0.05, 10)},
    }


def continuation(problem, values, period):
    """The discounted mean of next period's values, by the position in X before demand."""
    outcomes = BruteForce(problem).demand(period)
    return problem["discount"] * sum(p * values[period + 1, X - FIRST - d] for d, p in outcomes)


def period_cost(problem, period):
    """L: the expected cost of the first period that an order placed now can reach."""
    model = BruteForce(problem)
    lead = min(model.leads)
    if period + lead >= HORIZON:
        return np.zeros(len(X))
    total = np.ones(1)
    for t in range(period, period + lead + 1):
        total = np.convolve(total, np.bincount(*zip(*model.demand(t), strict=True)))
    left = X[:, None] - np.arange(len(total))
    holding, shortage = (at(problem, f"{k}_cost", period + lead) for k in ("holding", "shortage"))
    return problem["discount"] ** lead * np.maximum(holding * left, -shortage * left) @ total


class Trade:
    """An order, or a sale, that moves the position before the cost `g` is met.

    A sale is an order on the mirrored axis, so `always`, `never` and `target` are b, b̄ and B for
    an order, and -s, -s̲ and -S for a sale.
    """

    def __init__(self, terms, period, g):
        self.sign = -1 if "unit_revenue" in terms else 1
        self.fixed, self.limit = at(terms, "fixed_cost", period), at(terms, "capacity", period, 1e9)
        self.price = at(terms, "unit_cost", period) + at(terms, "unit_revenue", period)
        self.x, self.cost = self.sign * X, self.price * X + g
        move = self.x - self.x[:, None]
        self.best = np.where((move >= 0) & (move <= self.limit), self.cost, np.inf).min(axis=1)
        advantage = self.fixed + self.best - self.cost
        self.value = g + np.minimum(advantage, 0)
        self.always = self.x[advantage > -TIE].min()
        self.never = self.x[advantage < -TIE].max(initial=self.x.min() - 1) + 1
        self.target = self.x[self.cost < self.cost.min() + TIE].min()
        self.unlimited = self.limit >= UNLIMITED

    def allows(self, quantity, start=X):
        """Whether each quantity is one that the region of its starting position permits."""
        i, x, moved = start - X[0], self.sign * start, quantity > 0
        reached = self.cost[i + self.sign * quantity]
        to_best = (reached < self.best[i] + TIE) & (quantity <= self.limit)
        return np.where(moved, to_best & (x < self.never), x >= self.always).all()

    def reaches_target(self, quantity, start=X):
        reached = self.cost[start - X[0] + self.sign * quantity]
        return (reached[quantity > 0] < self.cost.min() + TIE).all()

    def is_full_below(self, level, quantity, start=X):
        return (quantity[start < level] == self.limit).all()


def one_apart_claims(problem, values, orders, period):
    """Each claim of the two papers on lead times one apart that bears on this period."""
    fast_terms, slow_terms = problem["suppliers"]
    future = continuation(problem, values, period)
    slow = Trade(slow_terms, period, future)
    g = period_cost(problem, period) + slow.value
    fast, sale = Trade(fast_terms, period, g), Trade(problem["salvage"], period, g)
    bought, later, sold = orders[period]
    f, y = values[period, X - FIRST], X + bought - sold
    b, b_bar, s_under, s = fast.always, fast.never, -sale.never, -sale.always
    convex = is_k_convex(
        np.stack([f, g]),
        fast.fixed,
        capacity=min(fast.limit, slow.limit),
        salvage_fixed_cost=sale.fixed,
        salvage_capacity=sale.limit,
        strong=True,
        tolerance=TIE,
    )
    claims = {
        "recursion": np.allclose(f, np.minimum(fast.value, sale.value), rtol=0, atol=TIE),
        "convexity": convex,
        "regions in order": b <= b_bar <= s_under <= s,
        "targets in order": b <= fast.target <= -sale.target <= s,
        "fast regions": fast.allows(bought),
        "salvage regions": sale.allows(sold),
        "slow regions": slow.allows(later, y),
    }
    if fast.limit <= slow.limit:
        if sale.unlimited and fast.fixed >= sale.fixed:
            claims["no order above the target"] = b_bar <= fast.target
        if sale.unlimited and sale.fixed == 0 and not fast.unlimited:
            full = fast.is_full_below(min(b, b_bar - fast.limit), bought)
            claims["full orders"] = full and (y[(b - fast.limit <= X) & (b > X)] >= b).all()
    if fast.unlimited and slow.unlimited and sale.unlimited:
        # The trade with the higher fixed cost has one target; the other only in its far region.
        claims["one order-up-to level"] = fast.reaches_target(
            bought if fast.fixed >= sale.fixed else bought * (b > X)
        )
        claims["one salvage level"] = sale.reaches_target(
            sold if sale.fixed >= fast.fixed else sold * (s < X)
        )
        claims["one slow level"] = slow.reaches_target(
            later if slow.fixed >= sale.fixed else later * (y < slow.always), y
        )
        if sale.fixed == 0:
            claims["(s, S)"] = b == b_bar and slow.always == slow.never
    if fast.fixed == sale.fixed == 0:
        claims["modified base stock"] = all(
            np.array_equal(quantity, np.clip(trade.target - trade.sign * start, 0, trade.limit))
            for trade, quantity, start in [(fast, bought, X), (sale, sold, X), (slow, later, y)]
        )
    return {name: bool(holds) for name, holds in claims.items()}


def same_lead_time_claims(problem, values, orders, period):
    """Lemmas 3 and 4, Theorems 1 and 2 and Proposition 1 of the paper on equal lead times."""
    g = period_cost(problem, period) + continuation(problem, values, period)
    dear, cheap = (Trade(terms, period, g) for terms in problem["suppliers"])
    high, low = orders[period]
    level, break_even = dear.target, cheap.fixed / (dear.price - cheap.price)
    s1, s2 = level - cheap.limit, level - break_even
    both, only_cheap, either = s1 > X, (s1 <= X) & (s2 > X), (s2 <= X) & (level > X)
    rows = np.stack([values[period, X - FIRST], cheap.cost])
    convex = is_k_convex(rows, cheap.fixed, capacity=cheap.limit, strong=True, tolerance=TIE)
    uses_dear, y = high > 0, X + high + low
    claims = {
        "quasi-convexity": is_quasi_convex(dear.cost, tolerance=TIE),
        "convexity": convex,
        "base stock": (y[uses_dear] == level).all(),
        "both suppliers": (uses_dear & (low == cheap.limit))[both].all(),
        "cheap supplier only": (~uses_dear & (low > 0))[only_cheap].all(),
        "one supplier": (uses_dear != (low > 0))[either].all(),
        "one switch": (np.diff(uses_dear[either].astype(int)) >= 0).all(),
        "dear supplier idle": not uses_dear[level <= X].any(),
        "cheap regions": cheap.allows(low[~uses_dear], X[~uses_dear]),
        "no order above the cheap level": cheap.never <= cheap.target,
        "full orders": cheap.is_full_below(
            min(cheap.always, cheap.never - cheap.limit), low[~uses_dear], X[~uses_dear]
        ),
    }
    return {name: bool(holds) for name, holds in claims.items()}
