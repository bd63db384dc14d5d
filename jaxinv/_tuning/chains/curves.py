"""Each line's cost curve: the relative value of a position, if it can order every T periods.

That is an (s, S) problem whose period is T long. The renewal function of demand gives the cost of
every S at once, as in Zheng and Federgruen (1991), and s is where a period costs the average.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from jaxinv._model.distributions.base import round_atoms
from jaxinv._model.order_terms import NEVER, economic_order_quantity
from jaxinv._tuning.chains.echelons import Echelons
from jaxinv.policies._curves import STEEPEST, TabulatedCurves, tabulated_prices

_POINTS, _IMPROVEMENTS = 128, 12


class Solved(NamedTuple):
    """The curves, each line's reorder point, and its cost in a period without the shared terms."""

    curves: TabulatedCurves
    reorder_point: Float[np.ndarray, " lines"]
    cost: Float[np.ndarray, " lines"]


def solved(echelons: Echelons, interval: np.ndarray, fee: np.ndarray, unit: np.ndarray) -> Solved:
    """Return the curves of lines that pay `fee` for an order, and can order once in an `interval`.

    An interval of 2.25 is two periods, or one time in four, three. Positions are multiples of any
    `unit` that is not 0.
    """
    exposure, holding = echelons.exposure, echelons.holding
    first, step = _grid(echelons, interval, fee, unit)
    positions = first[:, None] + step[:, None] * np.arange(_POINTS)
    luck = (np.arange(len(exposure))[:, None] * (5**0.5 - 1) / 2) % 1

    def masses(draws: np.ndarray) -> np.ndarray:
        values = np.maximum(draws / step, 0).T
        return np.asarray(round_atoms(values, np.full(values.shape, 1 / len(draws)), 1.0, _POINTS))

    def period_cost(draws: np.ndarray) -> np.ndarray:
        exceeding = 1 - np.cumsum(masses(draws - first), axis=1)
        short = np.cumsum(exceeding[:, ::-1], axis=1)[:, ::-1] * step[:, None]
        left = positions - draws.mean(axis=0)[:, None]
        return holding[:, None] * left + echelons.steepness[:, None] * short

    waited = echelons.demand_of((luck * interval).astype(int))
    cycle = interval[:, None] * period_cost(exposure + waited)
    renewals = _renewals(masses(echelons.demand_of((luck + interval).astype(int))))
    gain = cycle.min(axis=1, keepdims=True) + fee[:, None]
    for _ in range(_IMPROVEMENTS):  # Dinkelbach's (1967) method for the least of a ratio.
        above = np.maximum.accumulate(cycle <= gain + 1e-9 * np.abs(gain), axis=1)
        paid, lasting = (_convolved(renewals, each) for each in (above * cycle, 1.0 * above))
        ratios = np.where(above, (fee[:, None] + paid) / np.where(above, lasting, 1), np.inf)
        gain = np.maximum(ratios.min(axis=1, keepdims=True), cycle.min(axis=1, keepdims=True))
    ahead = np.where(above, paid - gain * lasting, 0)
    costs = np.where(above, ahead, cycle - gain)
    next_period = _convolved(masses(echelons.demand_of(1)), ahead)
    waits = period_cost(exposure) + next_period - ahead - gain / interval[:, None]

    # A unit from a dearer line mostly replaces one that a cheaper line would have brought.
    costs += echelons.premium[:, None] / 2 * (positions - first[:, None])
    steepest = echelons.steepness * interval
    scale = np.maximum(4 * holding, 2 * steepest / STEEPEST)
    packs = np.zeros(len(step)) + (
        0 if (pack := echelons.stocks.lines.terms.pack) is None else pack
    )
    levels = _levels(
        _averaged(costs, packs / step), scale[:, None] * tabulated_prices() * step[:, None]
    )
    levels = first[:, None] + step[:, None] * levels
    best = levels[:, levels.shape[1] // 2]
    best = np.where(best > first - step, best, first)
    tables = first - best, step, costs, waits, scale, levels - best[:, None]
    ordering = np.maximum(above.argmax(axis=1, keepdims=True) - 1, 0)
    dear, cheap = (np.take_along_axis(cycle - gain, ordering + k, axis=1) for k in (0, 1))
    crossing = ordering + np.clip(dear / np.maximum(dear - cheap, 1e-30), 0, 0.999)
    reorder_point = np.minimum(first + step * crossing[:, 0], best)
    return Solved(TabulatedCurves(best, 0 * best, *tables), reorder_point, gain[:, 0] / interval)


def _grid(
    echelons: Echelons, interval: np.ndarray, fee: np.ndarray, unit: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the first position and the step of a grid that has room for any sensible order."""
    mean, spread, terms = echelons.mean, echelons.spread, echelons.stocks.lines.terms
    risk = np.clip(echelons.holding / echelons.steepness, 1e-6, 0.5)
    batch = economic_order_quantity(fee, mean, echelons.holding * (1 - risk))
    for lot in terms.lots:  # Past a few years' demand, a price break is no temptation.
        batch = np.maximum(batch, np.where(lot < np.minimum(NEVER, 200 * mean), lot, 0))
    centre, tail = echelons.exposure.mean(axis=0), np.maximum(1 - np.log(risk), 4)
    low = centre - 4 * spread - mean - 1.5 * risk * batch - unit
    high = centre + tail * np.hypot(spread, echelons.std * np.sqrt(interval))
    high += 2.5 * mean * interval + 1.5 * batch + 2 * unit
    step, whole = (high - low) / (_POINTS - 2), np.where(unit > 0, unit, 1)
    step = np.where(unit > 0, np.ceil(step / whole) * unit, step)
    return np.floor(low / step) * step, step


def _convolved(weights: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Return the sum over j of `weights[j] * values[i - j]`, for each row and each i."""
    spectra = (np.fft.rfft(each, 2 * _POINTS) for each in (weights, values))
    return np.fft.irfft(np.multiply(*spectra))[:, :_POINTS]


def _renewals(masses: np.ndarray) -> np.ndarray:
    """Return how many periods, on average, start with each total of demand since an order."""
    moving = np.maximum(1 - masses[:, :1], 1e-6)
    power, total = np.pad(masses[:, 1:], ((0, 0), (1, 0))) / moving, np.eye(1, _POINTS) + 0 * masses
    for _ in range(_POINTS.bit_length() - 1):  # 1 / (1 - x) = (1 + x)(1 + x²)(1 + x⁴)…
        total, power = total + _convolved(power, total), _convolved(power, power)
    return total / moving


def _averaged(costs: np.ndarray, widths: np.ndarray) -> np.ndarray:
    """Return curves whose slopes are the means of those of `costs` over `widths` steps.

    With a pack as the width, the multiple of it that is nearest to a level is the best one.
    """
    half, middles = np.maximum(widths, 1)[:, None] / 2, np.arange(_POINTS - 1) + 0.5

    def height(places: np.ndarray) -> np.ndarray:
        left = np.clip(np.floor(places), 0, _POINTS - 2).astype(int)
        low, high = (np.take_along_axis(costs, left + k, axis=1) for k in (0, 1))
        return low + (places - left) * (high - low)

    slopes = (height(middles + half) - height(middles - half)) / (2 * half)
    return np.pad(np.cumsum(slopes, axis=1), ((0, 0), (1, 0)))


def _levels(costs: np.ndarray, prices: np.ndarray) -> np.ndarray:
    """Return the place on the grid at which each curve's slope is minus each of its `prices`.

    Each step's slope holds at its middle, so rounding gives the best point of the grid. At a price
    above the steepest slope no position is worth ordering for, and the place is far below the grid.
    """
    slopes, rising = np.diff(costs), np.arange(_POINTS - 1) >= costs.argmin(axis=1)[:, None]
    after = np.maximum.accumulate(np.where(rising, slopes, 0), axis=1)
    before = np.minimum.accumulate(np.where(rising, 0, slopes)[:, ::-1], axis=1)[:, ::-1]
    slopes = np.where(rising, after, before)
    passed = (slopes[:, None, :] < -prices[:, :, None]).sum(axis=-1)
    right = np.clip(passed, 1, _POINTS - 2)
    low, high = (np.take_along_axis(slopes, right + k, axis=1) for k in (-1, 0))
    part = np.clip((-prices - low) / np.maximum(high - low, 1e-30), 0, 1)
    return np.where(passed > 0, right - 0.5 + part, -1e6)
