"""What is known of an item before each period: a forecast, and the network's inputs.

The inputs, or features, are free of units, so that one network serves items of every size.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.scipy.special import ndtri
from jaxtyping import Array, Bool, Float

from jaxinv._runtime.arrays import Numeric, running_sums
from jaxinv._tuning.starts.textbook import (
    Forecast,
    Strategy,
    lot_scatter,
    order_quantity,
    stockout_risks,
)
from jaxinv_kernels.loops import scan

FEATURES = 30
"""How many numbers describe an item in a period."""

# Smoothing rates besides the fitted one. The last never forgets.
_RATES = 1.0, 0.5, 0.2, 0.08, 0.03, 0.0
_ERROR_RATES = 0.2, 0.04
_MEANS = 1 + len(_RATES)


class Series(NamedTuple):
    """Demand, NaN where it is unknown, and its indices. Those reach on into the future."""

    demand: Float[Numeric, "periods rows"]
    expected: Float[Numeric, "ahead rows"]
    """What demand is expected to follow: the season, blended with the forecast."""
    forecast: Float[Numeric, "ahead rows"]
    """The user's forecast as an index, or the season if there is none."""


class _Past(NamedTuple):
    """Sums over an item's known periods, and the periods since its last events.

    Attributes:
        totals, weights: Exponentially discounted, so that their ratio is a smoothed mean. The kinds
            are demand at the fitted rate and the `_RATES`, and then three kinds of forecast error
            at each of the `_ERROR_RATES`: absolute, positive, and a period without demand.
        whole: Whether all demand has been in whole numbers.
    """

    totals: Float[Array, "kinds ..."]
    weights: Float[Array, "kinds ..."]
    known: Float[Array, "..."]
    since_sale: Float[Array, "..."]
    since_known: Float[Array, "..."]
    since_launch: Float[Array, "..."]
    whole: Bool[Array, "..."]


def _past(series: Series, rate: Numeric) -> _Past:
    """Return the sums before each period and after the last. Periods are the axis before rows."""
    keep = 1 - jnp.concatenate([rate[None], jnp.asarray(_RATES + 3 * _ERROR_RATES)])[:, None]
    of_demand = np.arange(len(keep))[:, None] < _MEANS

    def update(old: _Past, now: tuple[Array, Numeric]) -> tuple[_Past, _Past]:
        demand, index = now
        known, demand = ~jnp.isnan(demand), jnp.nan_to_num(demand)
        miss = demand - old.totals[0] / (old.weights[0] + 1e-12) * index
        errors = jnp.stack([jnp.abs(miss), jnp.maximum(miss, 0), jnp.where(demand > 0, 0, index)])
        added = jnp.vstack([jnp.tile(demand, (_MEANS, 1)), errors.repeat(len(_ERROR_RATES), 0)])
        # The first known period had no forecast, and so has no error.
        counts = known[None] & (of_demand | (old.known[None] > 0))
        new = _Past(
            jnp.where(counts, keep * old.totals + added, old.totals),
            jnp.where(counts, keep * old.weights + index[None], old.weights),
            jnp.where(known, old.known + 1, old.known),
            jnp.where(demand > 0, 0, jnp.where(known, old.since_sale + 1, old.since_sale)),
            jnp.where(known | (old.known == 0), 0, old.since_known + 1),
            jnp.where((demand > 0) | (old.since_launch > 0), old.since_launch + 1, 0),
            old.whole & (demand == jnp.round(demand)),
        )
        return new, old

    rows = series.demand.shape[1]
    sums, zero = jnp.zeros((len(keep), rows)), jnp.zeros(rows)
    blank = _Past(sums, sums, zero, zero, zero, zero, jnp.ones(rows, bool))
    demand = jnp.pad(series.demand, ((0, 1), (0, 0)))
    _, before = scan(update, blank, (demand, series.expected[: len(demand)]))
    return jax.tree.map(lambda a: jnp.moveaxis(a, 0, -2), before)


def describe(
    series: Series, strategy: Strategy, rate: Numeric
) -> tuple[Forecast, Float[Array, "periods rows features"]]:
    """Return the forecast and the features before each period, and after the last."""
    past = _past(series, rate)
    smoothed = past.totals / (past.weights + 1e-12)
    level, means = smoothed[0], smoothed[1:_MEANS]
    # One imagined error of half the level keeps a new item from seeming certain.
    absolute = slice(_MEANS, _MEANS + len(_ERROR_RATES))
    quick_error, slow_error = (past.totals[absolute] + level[None] / 4) / (
        past.weights[absolute] + 0.5
    )
    floor = jnp.where(past.whole, 0.1, 0.01 * means[-1]) + 1e-3 * level + 1e-20
    # Errors are slow to measure, so they are taken to have moved with the level since.
    error = 1.25 * slow_error * ((level + floor) / (means[-2] + floor)) + floor
    *excess, quick_zeros, slow_zeros = smoothed[absolute.stop :]

    now = jnp.arange(len(level), dtype="int32")[:, None]
    quick, late = (lead_time[None] for lead_time in strategy.lead_times)
    sums = running_sums(jnp.stack([series.expected, series.forecast]) - 1, axis=1)
    sums = jnp.pad(sums, ((0, 0), (1, 0), (0, 0)))

    def mean_of(kind: int, start: Numeric, stop: Numeric) -> Array:
        """Return the mean of the expected index (0) or the forecast's (1) over periods ahead."""
        ends = [jnp.take_along_axis(sums[kind], now + k, 0, mode="clip") for k in (start, stop)]
        return jnp.maximum(1 + (ends[1] - ends[0]) / (stop - start).astype(float), 0.01)

    near, far = mean_of(0, 0 * quick, quick + 1), mean_of(0, 0 * late, late + 1)
    arrival, after = mean_of(0, late, late + 1), mean_of(0, late + 1, 2 * late + 3)
    foreseen = mean_of(1, 0 * late, late + 1)
    errors = [
        jnp.log(level + floor) - jnp.log(error),
        jnp.log(quick_error + floor) - jnp.log(error),
        *(each / error - 0.4 for each in excess),
        quick_zeros,
        slow_zeros,
    ]
    events = [
        jnp.log1p(past.since_sale) / 2,
        jnp.log1p(past.since_known) / 2,
        2 * lax.rsqrt(1 + past.since_launch),
        jnp.where(past.whole, lax.rsqrt(1 + level * far), 0),
    ]
    periods = (1 - (1 - _RATES[2]) ** past.known) / _RATES[2]
    recent = (past.weights[3] + 1e-3) / (periods + 1e-3)
    # Features are computed in blocks where they can be, since each block is compiled once.
    trends = jnp.arcsinh((means - level[None]) / error[None])
    ahead = 2 * jnp.log(jnp.stack([near, arrival, after, foreseen, recent]) / far[None])
    supply = jax.vmap(_supply_features, (None, 0))(strategy, level * far + floor)
    blocks = trends, errors, events, ahead, [jnp.log(far)], supply
    features = jnp.moveaxis(jnp.concatenate(list(map(jnp.asarray, blocks))), 0, -1)
    return Forecast(level, error, near, far, arrival), jnp.clip(features, -4, 4)


def _supply_features(strategy: Strategy, mean: Float[Array, " rows"]) -> list[Array]:
    """Describe the costs, lead times, capacities and order sizes, relative to `mean` demand."""
    lines, lumpiness = (strategy.fast, strategy.slow), jnp.zeros_like(mean)
    if not strategy.slow.terms.plain:
        lumpiness = -jnp.log1p(lot_scatter(strategy.slow.terms, mean) / mean) / 2
    if strategy.batched is not None:
        batches = sum(order_quantity(strategy.stocks, line, mean) for line in lines)
        lumpiness = jnp.where(strategy.batched, 0.5 + jnp.log1p(batches / mean) / 2, lumpiness)
    return [
        *(-ndtri(stockout_risks(strategy)) / 2),
        *(jnp.log1p(lead_time.astype(float)) / 2 for lead_time in strategy.lead_times),
        jnp.where(strategy.single, 1.0, 0.0),
        *(jnp.minimum(mean / (line.terms.most + 1e-30), 2) for line in lines),
        lumpiness,
    ]
