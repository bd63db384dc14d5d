"""Tables net of the lowest price, whose optimum single precision can resolve.

Demand has to be bought whatever the policy, and that cost can be thousands of times the rest. So
stock is given a worth: an order is credited with the worth that it adds, and stock is charged for
the worth that it loses by the next period (Veinott and Wagner, 1965). This changes no decision. It
changes each value by the state's worth and the purchases to come, which are put back at the end.
"""

import functools
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import lax
from jaxtyping import Bool, Float, Int

from jaxinv._exact.grid.states import Grid, Layout
from jaxinv._exact.grid.tables import Stage, Tables, demand_tails
from jaxinv._exact.methods.optimum import ROUNDING, Accuracy, Optimum
from jaxinv._exact.operators.deferred import Deferred
from jaxinv._model.timeline import Timeline, totals_to_go
from jaxinv._runtime.arrays import Numeric, in_numpy, is_traced, namespace
from jaxinv._runtime.compiling import is_x64, program, uncompiled
from jaxinv_kernels import Array, along, array_library

# NumPy restores so many values in less time than compiling takes.
_FEW_VALUES = 5_000_000


class Purchases(NamedTuple):
    """What net tables leave out. Arrays by phase have the leading axes of the values."""

    worth: Float[Numeric, "*phases axes"]
    """Of one step along each axis."""
    to_go: Float[Numeric, "*phases"]
    """The purchases still to come, less the worth of the grid's first point."""
    total: Float[Numeric, ""]
    """What the cost lacks."""
    rounding: Float[Numeric, ""]
    average: Bool[Numeric, ""]

    def lacking(self, shape: tuple[int, ...]) -> Float[Array, "*phases_and_shape"]:
        """Return what the net value of each state lacks."""
        xp, states = array_library(self.worth), (..., *(None,) * len(shape))
        amount = xp.asarray(self.to_go)[states]
        for axis, n in enumerate(shape):
            steps = along(xp.arange(n, dtype=amount.dtype), self.to_go.ndim + axis, amount.ndim)
            amount = amount - self.worth[..., axis][states] * steps
        return amount


def applies() -> bool:
    """Whether digits are scarce. In double precision the `tolerance` alone limits them."""
    return not is_x64()


def split(
    timeline: Timeline,
    grid: Grid,
    layout: Layout,
    tables: Tables,
    opening: Int[Numeric, " periods"] | None = None,
    always: bool = False,
) -> tuple[Tables, Purchases | None]:
    """Return the tables to iterate on, and what they leave out, given the `opening`'s arrivals.

    Where the lowest price is zero there is nothing to leave out, unless `always` asks for zeros.
    """
    # What arrives must be what was paid for, and all of it must be used in the end.
    if not applies() or layout.pays_for_order or tables.excursion is not None:
        return tables, None
    xp, stage = namespace(tables), tables.stage
    *_, lost = demand_tails(stage.demand, layout.shape[0])
    mean = (lost if layout.lost_sales else stage.shortfall)[..., 0]
    price = _price(timeline, layout, tables, mean)
    if xp is np and not always and not price.any():
        return tables, None
    ahead = _ahead(timeline, price, len(layout.shape) + 1)
    # In how many periods each axis joins axis 0.
    delays = np.maximum(np.arange(len(layout.shape)) - layout.split, 0)
    during = ahead[:-1] if timeline.ends else ahead
    now, later = during[..., 0], during[..., 1]
    following = (price[1:] if timeline.ends else price) * xp.ones_like(now)

    positions = grid.first + xp.arange(sum(layout.shape), dtype=now.dtype)
    held = (now - later)[..., None] * along(positions[: layout.shape[0]], now.ndim, now.ndim + 1)
    if layout.lost_sales:
        held -= later[..., None] * lost
    stage = _credited(stage, _credits(layout, tables, during, delays))._replace(
        inventory_cost=stage.inventory_cost + held,
        shortfall_cost=stage.shortfall_cost - following,
        linear_slope=stage.linear_slope - now,
    )
    net = tables._replace(stage=stage)
    if tables.terminal is not None:
        net = net._replace(terminal=tables.terminal + price[-1].max() * positions)

    bought = mean if stage.arrival is None else mean - stage.arrival.astype(mean.dtype)
    rate, to_go = totals_to_go(timeline, later * bought)
    worth = ahead[..., delays]
    to_go -= worth[..., 0] * grid.first
    first = timeline.at(worth, 0)
    total = timeline.at(to_go, 0) - (first * tables.start.astype(first.dtype)).sum()
    total -= first[0] * tables.start_fraction
    if opening is not None:
        weights = tables.discount ** xp.arange(1, len(opening) + 1, dtype=first.dtype)
        total -= first[0] * (weights * xp.asarray(opening, first.dtype)).sum()
    average = xp.asarray(timeline.is_average)
    # Each period that is summed rounds again, and so does a discount close to 1.
    periods = timeline.length if timeline.ends else 1 / xp.where(average, 1, 1 - tables.discount)
    size = xp.abs(to_go).max() + xp.abs(rate) + xp.where(average, 0, xp.abs(total))
    rounding = float(np.finfo(first.dtype).eps) * (ROUNDING + periods) * size
    return net, Purchases(worth, to_go, xp.where(average, rate, total), rounding, average)


def _price(timeline: Timeline, layout: Layout, tables: Tables, mean: Numeric) -> Numeric:
    """Return the worth of a step of stock: the lowest price, unless doing without costs less.

    With a horizon it is by period, the end included, and has an axis of 1 for any regimes.
    """
    xp, stage = namespace(tables), tables.stage
    prices = [stage.terms(k).lowest_price.min() for k in range(len(layout.axes))]
    without = stage.shortfall_cost
    if layout.lost_sales:
        without = stage.inventory_cost[..., 0] / xp.where(mean > 0, mean, 1)
    if tables.terminal is None:
        without = without.min()
    else:
        by_period = without.reshape(len(without), -1).min(1)
        # The charge for a shortfall is the slope of the next period's values.
        last = xp.maximum(tables.terminal[:1] - tables.terminal[1:2], 0)
        parts = (by_period, last) if layout.lost_sales else (by_period[:1], by_period)
        without = xp.concatenate(parts).reshape(-1, *(1,) * len(timeline.regime_shape))
    price = xp.maximum(xp.minimum(xp.stack(prices).min(), without), 0)
    return price if xp is np else lax.stop_gradient(price)


def _ahead(timeline: Timeline, price: Numeric, delays: int) -> Float[Numeric, "*phases delays"]:
    """Return the worth of a step that joins axis 0 after each delay. The end takes in the rest."""
    xp, delay = namespace((price, timeline.discount)), np.arange(delays)
    if not timeline.ends:
        worth = price * timeline.discount ** delay.astype(price.dtype)
    else:
        period = np.arange(len(price))[:, None]
        joins = np.minimum(period + delay, len(price) - 1)
        worth = price.ravel()[joins] * timeline.discount ** (joins - period).astype(price.dtype)
        worth = worth.reshape(*price.shape, delays)
    return xp.broadcast_to(worth, (*timeline.value_shape, delays))


def _credits(layout: Layout, tables: Tables, ahead: Numeric, delays: np.ndarray) -> list[Numeric]:
    """Return the worth that one step of each order adds, salvage last."""

    def joining(axis: int | None) -> Numeric:
        return ahead[..., 0 if axis is None else delays[axis] + 1]

    credits = list(map(joining, layout.axes))
    if layout.landings and layout.unreliable is not None and tables.delivery is not None:
        each = [tables.delivery[0, k] * joining(axis) for k, axis in enumerate(layout.landings)]
        credits[layout.unreliable] = sum(each[1:], each[0])
    return credits + [-joining(None)] * (layout.salvage is not None)


def _credited(stage: Stage, credits: list[Numeric]) -> Stage:
    clauses = stage.clauses and tuple(
        terms and terms.less(credit) for terms, credit in zip(stage.clauses, credits, strict=True)
    )
    unit_cost = stage.unit_cost - namespace(credits).stack(credits, axis=-1)
    return stage._replace(unit_cost=unit_cost, clauses=clauses)


class _Restored(Deferred):
    """Values that are deferred while net, and restored when they are listed."""

    net: Deferred
    purchases: Purchases

    @property
    def nbytes(self) -> int:
        return self.net.nbytes

    def expanded(self) -> Array:
        if self.purchases.total.ndim:  # It came out of a `vmap`.
            return lax.map(_Restored.expanded, self)
        return _values(self.purchases, self.net.expanded())


def restored(
    layout: Layout, accuracy: Accuracy, purchases: Purchases | None, optimum: Optimum
) -> Optimum:
    """Return the optimum of the whole tables, given that of the net ones, whose values it uses up.

    `allowed_error` stays that of the net cost, so that an automatic grid widens until it holds.
    """
    if purchases is None:
        return optimum
    value: Any = optimum.value
    orders, figures = optimum.orders, optimum._replace(value=None, orders=None)  # type: ignore[arg-type]
    if is_traced((purchases, optimum)) or layout.mesh is not None:
        figures = _figures(purchases, accuracy, figures)
        held = lax.stop_gradient(purchases)
        value = _Restored(value, held) if isinstance(value, Deferred) else _values(held, value)
        return figures._replace(value=value, orders=orders)
    placed = jax.device_put if isinstance(optimum.cost, jax.Array) else lambda tree: tree
    purchases = in_numpy(purchases)
    with uncompiled():
        figures = placed(_figures(purchases, accuracy, in_numpy(figures)))
    if isinstance(value, Deferred):
        value = _Restored(value, purchases)
    elif value.size > _FEW_VALUES:
        value = _values(purchases, value)
    else:
        with uncompiled():
            value = placed(_values(purchases, np.asarray(value)))
    return figures._replace(value=value, orders=orders)


@program
def _figures(purchases: Purchases, accuracy: Accuracy, net: Optimum) -> Optimum:
    xp, cost = array_library(net.cost), net.cost + purchases.total
    epsilon = float(np.finfo(cost.dtype).eps)
    slack = purchases.rounding + epsilon * (xp.abs(cost) + xp.abs(purchases.total))
    slack = slack if xp is np else lax.stop_gradient(slack)
    harmless = net.edge_errors.sum() <= accuracy.truncation * abs(cost)
    return net._replace(
        cost=cost,
        lower=net.lower + (purchases.total - slack),
        upper=net.upper + (purchases.total + slack),
        converged=net.converged | net.iterated & xp.isfinite(net.upper) & harmless,
    )


@functools.partial(program, donate_argnums=1)
def _values(purchases: Purchases, net: Float[Numeric, "*phases_and_shape"]) -> Array:
    value = purchases.lacking(net.shape[purchases.to_go.ndim :]) + net
    return value - array_library(value).where(purchases.average, value.min(), 0)
