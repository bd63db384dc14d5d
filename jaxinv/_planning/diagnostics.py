"""Checks of a history: when each item was on sale, and whether its demand is steady."""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int
from numpy.typing import ArrayLike
from scipy.special import betaln

FEWEST_PERIODS = 8
"""No distribution is fitted to fewer."""

_FEWEST_TO_TEST, _SHORTEST_LEVEL = 12, 4
# Standard errors for a 1% chance of a false flag. A shift is the best of many places.
_SLOPE_SCORE, _SHIFT_SCORE, _CORRELATION_SCORE = 2.8, 3.6, 2.6
# In a long history even a harmless effect is significant, so it must be this large too.
_LEAST_CORRELATION = 0.2

# A run without demand is not put down to chance if it is this long and this unlikely.
_SHORTEST, _ACCIDENT = 4, 0.001
# One or two sales are no evidence of a launch or an end.
_FEWEST_SALES = 3
# With fewer sales, the zeros before the first are as likely a pause as the time before a launch.
_ESTABLISHED = 8
# Zeros come in clumps, and off-seasons vary. So a run must outlast earlier pauses by this factor.
_OUTLAST = 1.5
# An item is out of season where its index is below this share of the lowest at which it has sold.
_OFF_SEASON = 0.5
# If none of so many items sells, it is the business that is closed.
_FEWEST_FOR_CLOSURE = 6
# A chance of still selling that is below this counts as none.
_NO_CHANCE = 0.001

DOUBTFUL = "possibly discontinued"
"""The flag of an item whose levels fade."""


def unit_steps(demand: np.ndarray) -> np.ndarray:
    """Return 1 for each row whose known demands are all whole numbers, and 0 for the others."""
    return 1.0 * ~np.any(demand % 1 > 0, axis=1)


def _implausible(
    run: ArrayLike, sales: ArrayLike, zeros: ArrayLike, pause: ArrayLike, before: ArrayLike
) -> np.ndarray:
    """Return whether a `run` of zeros is too long to be chance, for an item that still sells.

    From its first sale to its last, the item had so many periods with `sales` and with `zeros`.
    The longest `pause` is the most zeros in a row among those, and so many came `before` them.
    Whatever its chance, a run counts once it exceeds 26 periods and four times the sales' span.
    """
    pause = np.where(np.less(sales, _ESTABLISHED), np.maximum(pause, before), pause)
    run, sales, zeros, pause = np.broadcast_arrays(run, sales, zeros, pause)
    found = np.array((run >= _SHORTEST) & (sales >= _FEWEST_SALES) & (run > _OUTLAST * pause))
    run, sales, zeros = run[found], sales[found], zeros[found]
    # The chance of so many zeros in a row, with a uniform prior on the chance of each.
    chance = np.exp(betaln(zeros + 1 + run, sales - 1) - betaln(zeros + 1, sales - 1))
    found[found] = (chance < _ACCIDENT) | (run > np.maximum(4 * (sales + zeros), 26))
    return found


def while_open(demand: Float[np.ndarray, "rows periods"]) -> Float[np.ndarray, "rows periods"]:
    """Return `demand`, but unknown in periods in which a whole catalogue sold nothing."""
    sold = demand > 0
    launched = np.logical_or.accumulate(sold, axis=1).sum(0)
    return np.where(sold.any(0) | (launched < _FEWEST_FOR_CLOSURE), demand, np.nan)


def zero_runs(
    demand: Float[np.ndarray, "rows periods"],
    season: Float[np.ndarray, "rows periods"] | None = None,
) -> Int[np.ndarray, "rows periods+1"]:
    """Return the zeros in a row before each period and after the last, or 0 if they are plausible.

    Each entry depends on the periods before it alone. Unknown periods are no evidence, and nor
    are those out of `season`.
    """
    sold = demand > 0
    sales = np.cumsum(sold, axis=1, dtype="int32")
    zero = (demand == 0) & (sales > 0)

    def counts(marked: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return how many periods are marked up to the latest sale, and since."""
        total = np.cumsum(marked, axis=1, dtype="int32")
        before = np.maximum.accumulate(total * sold, axis=1)
        return before, total - before

    zeros, run = counts(zero)
    pause = np.maximum.accumulate(np.diff(zeros, axis=1, prepend=zeros[:, :1]), axis=1)
    telling = run
    if season is not None:
        lowest = np.minimum.accumulate(np.where(sold, season, np.inf), axis=1)
        telling = counts(zero & (season >= _OFF_SEASON * lowest))[1]
    before = np.sum((demand == 0) & (sales == 0), axis=1, keepdims=True, dtype="int32")
    return np.pad(run * _implausible(telling, sales, zeros, pause, before), ((0, 0), (1, 0)))


def chance_alive(runs: Int[np.ndarray, "periods rows"]) -> Float[np.ndarray, "periods rows"]:
    """Return the chance that each item still sells, given its `zero_runs` by period.

    It decays geometrically, as in Teunter, Syntetos and Babai (2011), but only once a run is
    implausible. It halves with each further wait as long as the run was then, so an item that
    sells seldom or in clumps fades slowly, whatever the length of a period.
    """
    begins = (runs > 0) & (np.diff(runs > 0, axis=0, prepend=False))
    began = np.maximum.accumulate(begins * np.arange(len(runs))[:, None], axis=0)
    wait = np.maximum(np.take_along_axis(runs, began, axis=0), 1)
    chance = 0.5 ** (np.maximum(runs - wait + 1, 0) * (runs > 0) / wait)
    return np.where(chance < _NO_CHANCE, 0, chance)


def fading_note(run: int) -> str:
    """Return why an item's levels are lowered."""
    return (
        f"No sale in the last {run:,} periods, so it may be discontinued, and its levels fade with "
        "the chance that it still sells. Review it: say in the column active whether it does."
    )


def discontinued_note(run: int) -> str:
    """Return why a plan of features version 1 does not buy an item."""
    return (
        f"No sale in the last {run:,} periods, so it is taken as discontinued: nothing is bought "
        "for stock until the history shows a sale, or a forecast some demand."
    )


class SellingLives(NamedTuple):
    """Each item's periods from its launch to its end, without those out of stock.

    Attributes:
        demand: All rows end in the last column, and are NaN before they start.
        length: In periods, unknown ones included.
        before: How many known periods were cut off as being before the launch.
        after: How many periods followed the end; 0 if the item still sells.
    """

    demand: Float[np.ndarray, "items periods"]
    length: Int[np.ndarray, " items"]
    before: Int[np.ndarray, " items"]
    after: Int[np.ndarray, " items"]


def selling_lives(
    demand: Float[np.ndarray, "items periods"],
    in_stock: Bool[np.ndarray, "items periods"],
    *,
    launched: bool = False,
    alive: Bool[np.ndarray, " items"] | bool = False,
) -> SellingLives:
    """Cut off the periods before each item's launch and after its end.

    Zeros at either end stay if the item's own share of periods without demand explains them.
    Those at the start also stay if the item is known to have been `launched` by then, and
    those at the end if it is known to be `alive`.
    """

    def since(marked: np.ndarray) -> np.ndarray:
        return np.logical_or.accumulate(marked, axis=1)

    def until(marked: np.ndarray) -> np.ndarray:
        return since(marked[:, ::-1])[:, ::-1]

    known, sold = ~np.isnan(demand), demand > 0
    started, going, sales = since(sold), until(sold), sold.sum(axis=1)
    zeros = np.cumsum(started & going & (demand == 0), axis=1)
    pause = np.max(zeros - np.maximum.accumulate(zeros * sold, axis=1), axis=1)
    # Unknown periods at the end are no evidence of demand either, unless it was out of stock.
    before, after = np.sum(known & ~started, axis=1), np.sum(in_stock & ~going, axis=1)
    late = _implausible(before, sales, zeros[:, -1], 0, 0) & (not launched)
    ended = _implausible(after, sales, zeros[:, -1], pause, before) & np.logical_not(alive)
    kept = in_stock & np.where(late[:, None], started, since(known))
    kept &= np.where(ended[:, None], going, until(known))
    return SellingLives(right_aligned(demand, kept), kept.sum(axis=1), before * late, after * ended)


def right_aligned(values: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """Move the `kept` values of each row to its end, in their order, and blank the others."""
    order = np.argsort(kept, axis=1, kind="stable")
    return np.take_along_axis(np.where(kept, values, np.nan), order, axis=1)


def flag_cells(demand: np.ndarray, zero_run: np.ndarray) -> list[str]:
    """Return the flags of each item's known periods, given any `zero_run` that has ended it."""
    lives = selling_lives(demand, ~np.isnan(demand), alive=zero_run == 0)
    return list(map(flag_cell, lives.demand, zero_run > 0))


def flag_cell(life: np.ndarray, ended: bool) -> str:
    """Return the `flags` of an item's selling life, as a plan's table has them."""
    return ", ".join([DOUBTFUL] * bool(ended) + flags(life))


def flags(series: np.ndarray) -> list[str]:
    """Return the ways in which `series` departs from independent, identically distributed demand.

    It is tested for a trend or a level shift, and then for autocorrelation in what that leaves.
    The tests use ranks, so that no outlier decides them.
    """
    times = np.flatnonzero(~np.isnan(series))
    count = len(times)
    _, level, ties = np.unique(series[times], return_inverse=True, return_counts=True)
    # Sparse demand says something only in the periods that differ from the usual.
    unusual = count - ties.max(initial=0)
    if count < _FEWEST_TO_TEST or unusual < _SHORTEST_LEVEL:
        return []
    ranks = _standardised((ties.cumsum() - (ties - 1) / 2)[level])
    shortest = min(_SHORTEST_LEVEL * count // int(unusual), count // 2)
    before = np.arange(shortest, count - shortest + 1)
    contrasts = np.abs(np.cumsum(ranks)[before - 1]) / np.sqrt(before * (count - before))
    shift = _standardised(np.arange(count) >= before[contrasts.argmax()])
    shapes = {"trend": (_standardised(times), _SLOPE_SCORE), "level shift": (shift, _SHIFT_SCORE)}
    found, rest, best = [], ranks, _LEAST_CORRELATION
    for name, (shape, needed) in shapes.items():
        strength = float(shape @ ranks) / count
        left = ranks - strength * shape
        # Correlated periods wander, and so count as fewer independent ones.
        memory = min(max(_lag_one(left, times), 0), 0.95)
        independent = count * (1 - memory) / (1 + memory)
        score = abs(strength) * math.sqrt(independent) / max(left.std(), 1e-9)
        if score > needed and abs(strength) > best:
            found, rest, best = [f"{name} {'up' if strength > 0 else 'down'}"], left, abs(strength)
    if abs(_lag_one(rest, times)) > max(_CORRELATION_SCORE / math.sqrt(count), _LEAST_CORRELATION):
        found.append("autocorrelation")
    return found


# SciPy's `zscore` and `rankdata` spend ten times as long on their arguments as on a history.
def _standardised(values: np.ndarray) -> np.ndarray:
    return (values - values.mean()) / values.std()


def _lag_one(centred: np.ndarray, times: np.ndarray) -> float:
    products = (centred[1:] * centred[:-1])[times[1:] - times[:-1] == 1]
    return float(products.sum() / max(centred @ centred, 1e-9))
