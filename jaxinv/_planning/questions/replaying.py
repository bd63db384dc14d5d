"""Answer a manager's questions by running the backtest again, as if shortages cost more or less.

Training anew at each cost would multiply the time of a plan. So the method's own levels are moved
by as much as the textbook's would move, which takes only programs that the backtest has compiled.
"""

import itertools
import math
from collections.abc import Callable

import jax
import numpy as np
from jaxtyping import Float

from jaxinv._io.tables.calendars import CalendarRules
from jaxinv._model import checks
from jaxinv._planning import diagnostics
from jaxinv._planning.backtest import RollingBacktest
from jaxinv._planning.following.model import levels_under
from jaxinv._planning.items import Items
from jaxinv._planning.questions.answers import SERVICE_LEVELS, Answers, Ledger
from jaxinv._planning.replay import HistoryRun
from jaxinv._planning.settings import STEADY, FitOptions
from jaxinv._runtime.errors import InputError
from jaxinv._tuning.starts.textbook import Forecast, LineLevels, Strategy

# Each replay multiplies or divides the shortage cost by this, at most so many times.
_FACTOR, _MOST_STEPS = 4.0, 6
# Real demand has heavier tails than the textbook's. Past this multiple, levels rise by 1, 3, 7 and
# 15 standard deviations instead, so that only what stock cannot cure is out of reach.
_FARTHEST = 16.0
# So many more replays go between two whose shortfalls are too far apart to interpolate.
_MOST_HALVINGS = 2
_MOST_COVER = 1000


def checked_cover(cover: object, holdout: int | None) -> float | None:
    """Return the argument `baseline_cover` of `plan`, or refuse it."""
    if cover is None:
        return None
    periods = checks.scalar("baseline_cover", cover)
    checks.require("baseline_cover", periods, periods <= _MOST_COVER, "at most 1,000 periods")
    if holdout == 0:
        raise InputError("baseline_cover is compared in the backtest, but holdout is 0. Drop one.")
    return float(periods)


def answer(tested: RollingBacktest, method: str, options: FitOptions) -> Answers:
    """Replay `method` at other shortage costs, until the fill rates span the `SERVICE_LEVELS`."""
    items, (strategy, levels) = tested.items, tested.orderings[method]
    price, charged = _prices(items), np.asarray(strategy.stocks.shortage_cost)
    past = items.recorded.before(tested.origins[0]).without_accidents().demand
    forecast, steps = _known_to(method, tested, past), diagnostics.unit_steps(past)
    spread = forecast.error * forecast.far * np.sqrt(strategy.lead_times[1] + 1)

    def textbook(multiple: float) -> list[np.ndarray]:
        priced = strategy.at(charged * multiple)
        return [x.level for x in levels_under(priced, forecast, items.history, options.sampling)]

    own, usual = _ledger(tested, tested.runs[method], charged, price), textbook(1)

    def replayed(multiple: float) -> Ledger:
        beyond = max(math.sqrt(multiple / _FARTHEST) - 1, 0) * spread
        by = np.subtract(textbook(min(multiple, _FARTHEST)), usual) + beyond
        by *= tested.forecast.level > 0
        moved = _moved(strategy, levels, np.where(steps > 0, np.round(by), by))
        return _ledger(tested, tested.rerun(strategy, moved), charged, price)

    given = options.baseline_cover is not None
    selling, cycles = tested.demand > 0, CalendarRules(items.settings.unit).length.cycles
    return Answers(
        plan=own,
        replays=_spanning(own, replayed),
        baseline=_ledger(tested, tested.runs["cover"], charged, price) if given else None,
        periods_per_year=max(cycles, default=None),
        priced=int(np.sum(selling.any(axis=0) & (price > 0))),
        unpriced=int(np.sum(selling.any(axis=0) & (price <= 0))),
    )


def _spanning(own: Ledger, replayed: Callable[[float], Ledger]) -> tuple[Ledger, ...]:
    """Return ledgers on both sides of each service level, in the order of their multiples."""
    found = {1.0: own}
    for way, goal in ((1, max(SERVICE_LEVELS)), (-1, min(SERVICE_LEVELS))):
        last = own
        for multiple in _FACTOR ** (way * np.arange(1, _MOST_STEPS + 1)):
            if way * (goal - last.fill_rate) >= 0:
                last = found[multiple] = replayed(multiple)
    for _ in range(_MOST_HALVINGS):
        for (low, lean), (high, rich) in itertools.pairwise(sorted(found.items())):
            spans = any(lean.fill_rate < level < rich.fill_rate for level in SERVICE_LEVELS)
            if spans and 1 - lean.fill_rate > _FACTOR * (1 - rich.fill_rate):
                middle = math.sqrt(low * high)
                found[middle] = replayed(middle)
                break
    return tuple(found[multiple] for multiple in sorted(found))


def _known_to(method: str, tested: RollingBacktest, past: np.ndarray) -> Forecast:
    """Return the forecast by period and item. Steady levels rest on all `past` demand, if any."""
    if method != STEADY:
        return tested.forecast
    known = np.sum(~np.isnan(past), axis=1)
    mean = np.nansum(past, axis=1) / np.maximum(known, 1)
    std = np.sqrt(np.nansum((past - mean[:, None]) ** 2, axis=1) / np.maximum(known, 1))
    usable = (known >= diagnostics.FEWEST_PERIODS) & (std > 0)
    both = Forecast.steady(mean, std), tested.forecast
    return jax.tree.map(lambda *each: np.where(usable, *each), *both)


def _moved(
    strategy: Strategy, levels: LineLevels, by: Float[np.ndarray, "lines periods items"]
) -> LineLevels:
    """Move each line's level and reorder point. A cap widens, to let a higher level be reached.

    A slow level moves at least as far as the fast one, or all new stock would come at a premium.
    """
    by[-1] = np.where(~strategy.single & (np.abs(by[0]) > np.abs(by[-1])), by[0], by[-1])
    found, least = [], np.minimum(levels[-1].level, 0)
    by[-1] = np.maximum(by[-1], least - levels[-1].level)
    for line, shift in zip(levels, by, strict=True):
        point = None if line.reorder_point is None else line.reorder_point + shift
        cap = line.cap + np.ceil(np.maximum(shift, 0) / (strategy.lead_times[1] + 1))
        found.append(line._replace(level=line.level + shift, reorder_point=point, cap=cap))
    return tuple(found)


def _prices(items: Items) -> Float[np.ndarray, " items"]:
    """Return each item's lowest price. It is 0 where the terms give only premiums."""
    return np.array([min(float(s.unit_cost) for s in net.terms.suppliers) for net in items.terms])


def _ledger(
    tested: RollingBacktest, run: HistoryRun, charged: np.ndarray, price: np.ndarray
) -> Ledger:
    """Add up a `run` that paid the shortage costs `charged`."""
    items, demand, periods = tested.items, tested.demand, len(run.cost)
    owed = np.where(np.isnan(demand), 0, np.maximum(-run.inventory, 0))
    short = (run.unmet if items.stocks.lost_sales else owed).sum(0, float) / periods
    stock = np.maximum(run.inventory, 0).mean(0, float)
    paid = charged if items.echelons is None else charged - items.echelons.upstream
    return Ledger(
        fill_rate=float(max(1 - run.unmet.sum(dtype=float) / np.nansum(demand), 0)),
        stock_units=float(stock.sum()),
        stock_value=float(stock @ price),
        running_cost=float(run.cost.sum(dtype=float) / periods - short @ paid),
        shortage_cost=float(short @ paid),
        implied_cost=float(short @ np.maximum(charged - items.shortage_cost, 0)),
    )
