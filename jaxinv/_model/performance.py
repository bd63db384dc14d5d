"""What a policy costs and how well it serves."""

import functools

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float

from jaxinv._model.delivery import mean_yield
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.problem import Problem, timeline_of
from jaxinv._model.timeline import totals_to_go
from jaxinv._runtime.arrays import Numeric, namespace
from jaxinv._runtime.compiling import is_x64
from jaxinv._runtime.display import Displayed, Report, Table, figure

_PARTS = "purchase", "fixed", "holding", "shortage", "salvage", "terminal"


def forgiven() -> float:
    """Return the tolerance within which a target counts as met, given the precision in use."""
    return 1e-9 if is_x64() else 4e-6


def delivered_price(terms: OrderTerms, share: ArrayLike, paid_on_order: ArrayLike) -> Numeric:
    """Return the least cost of a unit that arrives, if that `share` does; infinity if none can."""
    xp = namespace((terms, share, paid_on_order))
    on_order, arrives = (
        xp.where(paid_on_order, terms.lowest_price, terms.freight),
        xp.greater(share, 0),
    )
    price = terms.lowest_price + on_order * (1 / xp.where(arrives, share, 1) - 1)
    return xp.where((terms.most > 0) & arrives, price, np.inf)


def lowest_price(problem: Problem) -> Float[Numeric, ""]:
    """Return the least that a delivered unit costs, from any supplier in any phase; 0 if none."""
    xp = namespace(problem)
    prices = (
        delivered_price(OrderTerms.of(s), mean_yield(s), s.pay_on == "ordered").min()
        for s in problem.suppliers
    )
    lowest = functools.reduce(xp.minimum, prices)
    return xp.where(lowest < np.inf, lowest, 0)


def counted_total(problem: Problem, amounts: Float[Numeric, "..."]) -> Float[Numeric, ""]:
    """Return the long-run mean or discounted total of `amounts`, by the problem's criterion."""
    timeline, xp = timeline_of(problem), namespace((problem, amounts))
    discount, average = timeline.discount, timeline.is_average
    amounts = amounts * xp.ones(timeline.phases)
    if problem.regimes is not None:
        rate, totals = totals_to_go(timeline, amounts)
        return xp.where(average, rate, timeline.at(totals, 0))
    # Without regimes the weights are known, which spares a loop over the periods.
    cycle = (discount ** xp.arange(len(amounts), dtype=float) * amounts).sum()
    again = 0.0 if timeline.ends else discount ** len(amounts)
    return xp.asarray(cycle / xp.where(average, len(amounts), 1 - again))


def unavoidable_cost(problem: Problem, mean: Numeric | None = None) -> Float[Numeric, ""]:
    """Return the cost that no policy can change: mean demand at the lowest price. Traceable.

    A unit that is cheaper never to supply counts at what that costs, unless a fill rate calls for
    it, and the initial stock is free. `mean` stands in for the problem's mean demand.
    """
    timeline, xp = timeline_of(problem), namespace((problem, mean))
    mean = problem.demand.expected() if mean is None else mean
    price, discount, average = lowest_price(problem), timeline.discount, timeline.is_average
    never = xp.min(0.0 if callable(problem.shortage_cost) else problem.shortage_cost)
    if not problem.lost_sales and timeline.ends:
        weights = discount ** xp.arange(timeline.span(0) + 1, dtype=float)
        never = never * xp.cumsum(weights[:-1]) + weights[1:] * problem.terminal.backlog_cost
        never = xp.repeat(never[::-1], len(timeline.transitions))
    elif not problem.lost_sales:
        never = xp.where(average, price, never / xp.where(average, 1, 1 - discount))
    unit = xp.where(never < price, never, price)
    if problem.service is not None and problem.service.fill_rate is not None:
        unit = unit + problem.service.fill_rate * (price - unit)
    stock = xp.maximum(problem.initial.inventory + problem.initial.pipeline.sum(), 0)
    total = counted_total(problem, unit * mean) - xp.where(average, 0, stock * unit.max())
    return xp.where(total < 0, 0, total)


class Performance(Displayed, eqx.Module):
    """The result of `evaluate` or `simulate`.

    The cost and its parts follow the problem's criterion: per period for the long-run average,
    and otherwise a discounted total. The other figures are means per period, with period t
    weighted by `discount**t`.

    Attributes:
        cost: The sum of the six parts below.
        standard_error: Of `cost`; zero when it was not sampled.
        purchase_cost: Unit costs paid to suppliers.
        fixed_cost: Fixed costs paid to suppliers.
        holding_cost: For stock left at the ends of periods.
        shortage_cost: For backlog or lost sales.
        salvage_cost: Fixed costs of salvage less its revenue, so usually negative.
        terminal_cost: At the end of the horizon.
        fill_rate: The share of demand met from stock in its own period.
        stockout_probability: The share of periods that end with backlog or lose a sale.
        mean_stock: Units on hand at the end of a period.
        mean_orders: Units ordered from each supplier, in the problem's order.
        mean_deliveries: Units that those orders bring; None if every supplier is reliable.
        order_frequency: The share of periods with an order, for each supplier.
        mean_salvage: Units salvaged.
        converged: False if the policy is unstable or the figures could not be trusted for another
            reason. Outside a JAX transformation that raises instead.
        suppliers: The suppliers' names.
        notes: What, if anything, makes the figures an approximation.
        targets: The problem's targets by path, such as "service.fill_rate"; None if it has none.
        unavoidable_cost: The part of `cost` that no policy can change: mean demand at the lowest
            price, or at the cost of going without if that is less. None for a replayed history.
    """

    cost: Float[Array, ""]
    standard_error: Float[Array, ""]
    purchase_cost: Float[Array, ""]
    fixed_cost: Float[Array, ""]
    holding_cost: Float[Array, ""]
    shortage_cost: Float[Array, ""]
    salvage_cost: Float[Array, ""]
    terminal_cost: Float[Array, ""]
    fill_rate: Float[Array, ""]
    stockout_probability: Float[Array, ""]
    mean_stock: Float[Array, ""]
    mean_orders: Float[Array, " suppliers"]
    mean_deliveries: Float[Array, " suppliers"] | None = eqx.field(default=None, kw_only=True)
    order_frequency: Float[Array, " suppliers"]
    mean_salvage: Float[Array, ""]
    converged: Bool[Array, ""]
    suppliers: tuple[str, ...] = eqx.field(static=True)
    notes: tuple[str, ...] = eqx.field(static=True)
    targets: dict[str, Numeric] | None = eqx.field(default=None, kw_only=True)
    unavoidable_cost: Float[Numeric, ""] | None = eqx.field(default=None, kw_only=True)

    @property
    def controllable_cost(self) -> Float[Array, ""]:
        """`cost` less any `unavoidable_cost`: the part by which to judge a policy."""
        return self.cost if self.unavoidable_cost is None else self.cost - self.unavoidable_cost

    @property
    def shares(self) -> Float[Array, " suppliers"]:
        """Each supplier's share of the units delivered."""
        units = self.mean_orders if self.mean_deliveries is None else self.mean_deliveries
        total = units.sum(-1, keepdims=True)
        return units / jnp.where(total > 0, total, 1)

    def reached(self, target: str) -> Float[Numeric, ""]:
        """Return the value reached for one of `targets`. A supplier's share is of units ordered."""
        owner, _, kind = target.rpartition(".")
        if owner == "service":
            return self.fill_rate if kind == "fill_rate" else 1 - self.stockout_probability
        k = self.suppliers.index(owner.removeprefix("suppliers."))
        if kind == "minimum_frequency":
            return self.order_frequency[..., k]
        xp, total = namespace(self.mean_orders), self.mean_orders.sum(-1)
        return xp.where(total > 0, self.mean_orders[..., k], 1) / xp.where(total > 0, total, 1)

    @property
    def met(self) -> dict[str, Bool[Numeric, ""]]:
        """Whether each of `targets` is met."""
        given = self.targets or {}
        return {path: self.reached(path) >= least - forgiven() for path, least in given.items()}

    def _target_report(self) -> Report:
        rows = [
            (
                path,
                figure((self.targets or {})[path], 2, percent=True),
                figure(self.reached(path), 2, percent=True),
                {"1": "yes", "0": "no"}.get(figure(met), figure(met)),
            )
            for path, met in self.met.items()
        ]
        return [Table(rows, ("Target", "At least", "Reached", "Met"), "<>><")] if rows else []

    def _summary(self) -> Table:
        error = figure(self.standard_error, 2)
        parts = {name: figure(getattr(self, f"{name}_cost")) for name in _PARTS}
        known = isinstance(self.unavoidable_cost, Numeric) and figure(self.unavoidable_cost) != "0"
        summary = [
            ("Cost", figure(self.cost) + ("" if error == "0" else f" (standard error {error})")),
            *((f"  {name}", cost) for name, cost in parts.items() if cost != "0"),
            *([("Controllable cost", figure(self.controllable_cost))] if known else []),
            ("Fill rate", figure(self.fill_rate, 2, percent=True)),
            ("Periods short", figure(self.stockout_probability, 2, percent=True)),
            ("Mean stock", figure(self.mean_stock, 4)),
        ]
        if (converged := figure(self.converged)) != "1":
            summary.append(("Converged", converged))
        return Table(summary)

    def _report(self) -> Report:
        # Leaves may have been mapped to anything, such as None or a shape.
        if not isinstance(self.mean_orders, Numeric) or self.mean_orders.ndim == 0:
            return [self._summary(), *self.notes]
        delivered = [] if self.mean_deliveries is None else [self.mean_deliveries]
        suppliers = [
            (
                name,
                figure(self.mean_orders[..., i], 4),
                *(figure(units[..., i], 4) for units in delivered),
                figure(self.shares[..., i], 1, percent=True),
                figure(self.order_frequency[..., i], 1, percent=True),
            )
            for i, name in enumerate(self.suppliers)
        ]
        shares = ["Mean delivery", "Share delivered"] if delivered else ["Share"]
        headings = "Supplier", "Mean order", *shares, "Periods ordering"
        tables = self._summary(), Table(suppliers, headings, "<>>>>"), *self._target_report()
        return [*tables, *self.notes]
