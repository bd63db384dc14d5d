"""The joint run on the demand that came: for the backtest, and to tune the shared numbers."""

import dataclasses
from collections.abc import Mapping
from typing import NamedTuple, Self

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from jaxinv._dynamics.scenarios import scored, standing_in
from jaxinv._model.chains.flows import added_up
from jaxinv._model.scarcity.limits import Purchasing
from jaxinv._model.sharing import Transfers, completed
from jaxinv._model.stocks import StockState
from jaxinv._planning import diagnostics
from jaxinv._planning.following import forecasts
from jaxinv._planning.following.fitting import whole_levels
from jaxinv._planning.following.model import Model, indices
from jaxinv._planning.items import ItemHistory, Items
from jaxinv._planning.joint.course import HORIZON, Course
from jaxinv._planning.joint.deciding import Circumstances, SharedNumbers
from jaxinv._planning.joint.lines import JointLines, RowRules, joins_rows, joint_lines, network_of
from jaxinv._planning.joint.replay import JointRun, numbers_of, run, tuned_numbers
from jaxinv._planning.replay import HistoryRun, Sampling
from jaxinv._planning.rows import Fitted
from jaxinv._planning.settings import STEADY
from jaxinv._planning.sites.tree import SiteTree
from jaxinv._tuning.starts.textbook import Forecast, LineLevels, Strategy

# The shared numbers are tuned on so many of the latest periods, but not on a history's first few.
_TUNED_ON, _FIRST_PERIODS = 78, 8
# Of a large catalogue, about so many rows are enough for so few numbers.
_TUNED_ROWS = 1500


def is_joined(items: Items) -> bool:
    """Return whether the rows of `items` depended on each other, or on a calendar, in the past."""
    return joins_rows(items, items.history.first + np.arange(items.history.periods))


def expected_index(model: Model, history: ItemHistory, origin: int, periods: int) -> np.ndarray:
    """Return the index that `model` expects each row to follow, as known before `origin`."""
    return forecasts.blended(*indices(model, history, origin, periods), float(model.trust))


class JointHistory(NamedTuple):
    """Some levels, made ready to be run together through periods of a history.

    Attributes:
        demand: That of each row's own customers, with the forecast where it is not `known`.
    """

    joint: JointLines
    course: Course
    start: StockState
    demand: Float[np.ndarray, "periods rows"]
    known: Bool[np.ndarray, "periods rows"]

    @classmethod
    def of(
        cls,
        items: Items,
        model: Model,
        strategy: Strategy,
        levels: LineLevels,
        forecast: Forecast,
        when: range,
        origin: int,
        sold: Float[np.ndarray, "rows periods"],
    ) -> Self:
        """Return the periods `when`, in which the rows' own customers wanted what was `sold`.

        Nothing else is taken from `origin` on, and `items` must have been judged without it too.
        """
        history, network, shape = items.history, network_of(items), (len(when), len(items))
        fast, slow = (np.asarray(line.supplier) for line in (strategy.fast, strategy.slow))
        steps = diagnostics.unit_steps(history.demand[:, :origin])
        joint = joint_lines(items, RowRules(fast, slow, steps), strategy)
        levels, forecast = jax.tree.map(lambda a: np.broadcast_to(a, shape), (levels, forecast))
        index = expected_index(
            model, history, origin, when.stop + joint.stocks.pipeline_length + HORIZON
        )
        by_line, index = joint.picked(levels), index[:, when.start :]
        if network.own_demand is not None:
            network = dataclasses.replace(network, own_demand=items.customers[:, :origin])
        course = Course.of(joint, network, history.first + when.start, by_line, forecast[:2], index)

        flow = forecast.level * index[:, : len(when)].T
        expected = np.where(items.tree.hubs, course.situations.reserve, flow)
        demand = sold[:, when.start : when.stop].T
        known = ~np.isnan(demand)
        start = _opening_state(
            joint, network.parent, jax.tree.map(lambda a: a[0], course.situations), flow[0]
        )
        return cls(joint, course, start, np.asarray(standing_in(expected, demand, known)), known)

    def run(self, numbers: SharedNumbers, sampling: Sampling) -> JointRun:
        """Return what happens. Stock and shortages count only where demand is known."""
        found = run(self.joint, numbers, self.course, self.start, self.demand, sampling.seed)
        return found._replace(
            keeping=scored(found.keeping, self.known), unmet=scored(found.unmet, self.known)
        )

    def by_row(self, numbers: Mapping[str, float], sampling: Sampling) -> HistoryRun:
        """Return what `on_history` would, but with all that the rows share."""
        found = self.run(numbers_of(numbers), sampling)
        return HistoryRun(
            *map(np.asarray, (found.keeping + found.buying, found.unmet, found.inventory))
        )

    def sample(self, rows: int) -> "JointHistory":
        """Return about so many rows: all that buy mainly from some suppliers, and their sites."""
        stocks, count = self.joint.stocks, self.demand.shape[1]
        lines, sharing = stocks.lines, Purchasing.of(stocks).sharing
        parent = (
            np.full(count, -1)
            if sharing.transfers is None
            else np.asarray(sharing.transfers.parent)
        )
        main, slow = np.zeros(count, int), self.joint.used & ~self.joint.expedites
        main[lines.stock[slow]] = lines.supplier[slow]
        root = SiteTree(parent).root
        # Items of a supplier whose order shares nothing can be told apart.
        shared = completed(sharing.terms, stocks.supplier_count)
        together = (shared.rewards_waiting | np.isfinite(shared.capacity))[main[root]]
        group = np.where(together, main[root], stocks.supplier_count + root)
        turn = np.random.default_rng(0).permutation(group.max() + 1)[group]
        kept = turn <= np.sort(turn)[min(rows, count) - 1]
        if kept.all():
            return self
        own, number = (
            kept[lines.stock],
            np.append(np.where(kept, np.cumsum(kept) - 1, -1), -1).astype("int32"),
        )

        def of_lines(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda a: a[..., own] if np.ndim(a) else a, tree)

        def of_rows(tree: PyTree) -> PyTree:
            return jax.tree.map(lambda a: a[..., kept], tree)

        if (transfers := sharing.transfers) is not None:
            tree = number[transfers.source], number[parent[kept]], transfers.depth[kept]
            transfers = Transfers(*tree, transfers.depths)
        sharing = dataclasses.replace(sharing, volume=sharing.volume[own], transfers=transfers)
        stocks = dataclasses.replace(stocks.take(np.flatnonzero(kept)), sharing=sharing)
        now = self.course.situations
        by_row = {name: of_rows(getattr(now, name)) for name in ("mean", "error", "reserve")}
        by_line = {x: of_lines(getattr(now, x)) for x in ("levels", "wanted", "on_top", "early")}
        joint = of_lines(self.joint._replace(stocks=None))._replace(stocks=stocks)  # type: ignore[arg-type]
        course = Course(now._replace(**by_row, **by_line), of_rows(self.course.index_sums))
        return JointHistory(joint, course, *of_rows((self.start, self.demand, self.known)))

    def tuned(self, sampling: Sampling) -> dict[str, float]:
        """Return the shared numbers that would have cost least, once the first orders arrived."""
        settling = min(self.joint.stocks.pipeline_length + 1, len(self.demand) // 2)

        def cost(numbers: SharedNumbers) -> np.ndarray:
            found = self.run(numbers, sampling)
            return np.asarray(found.keeping + found.buying)[settling:].sum(axis=1, dtype=float)

        return tuned_numbers(self.joint, cost)


def _opening_state(
    joint: JointLines, parent: np.ndarray, now: Circumstances, flow: np.ndarray
) -> StockState:
    """Return a state in whole units, with full pipelines and each echelon near its level.

    A row whose supplier takes no order at first has enough to last until it does.
    """
    lines, count = joint.stocks.lines, len(flow)
    flow, slow = np.round(flow), joint.used & ~joint.expedites
    closed_for = np.where(now.open, 0, now.gap)[lines.supplier]
    level = now.levels.level + closed_for * flow[lines.stock]
    lead_time, position = (
        np.bincount(lines.stock, slow * x, count) for x in (lines.lead_time, level)
    )
    position = np.round(position) - flow
    inventory = np.maximum(position - added_up(position, parent, count) - lead_time * flow, 0)
    due = (flow * (k < lead_time) for k in range(joint.stocks.pipeline_length))
    return StockState(inventory, tuple(due))


def numbers_for(
    items: Items,
    model: Model,
    strategy: Strategy,
    origin: int,
    sampling: Sampling,
    constant: tuple[LineLevels, Forecast] | None = None,
) -> dict[str, float]:
    """Tune the shared numbers before `origin`, for the levels of `model` or `constant` ones."""
    when = range(max(origin - _TUNED_ON, min(_FIRST_PERIODS, origin // 2)), origin)
    if constant is None:
        found = whole_levels(model, items, strategy, origin, when, sampling)
        constant = found.levels, found.forecast
    past = JointHistory.of(items, model, strategy, *constant, when, origin, items.customers)
    return past.sample(_TUNED_ROWS).tuned(sampling)


def fitted_numbers(items: Items, fitted: Fitted, sampling: Sampling) -> dict[str, float]:
    """Return the shared numbers of a plan; none if its rows share nothing."""
    items = items.latest()
    if not is_joined(items):
        return {}
    strategy, constant = items.strategy(fitted.choice.best).at(fitted.shortage_cost), None
    if fitted.method == STEADY:
        moments = (np.where(fitted.ruled, x, 0) for x in (fitted.demand.mean, fitted.demand.std))
        constant = fitted.levels, Forecast.steady(*moments)
    return numbers_for(items, fitted.model, strategy, items.history.periods, sampling, constant)
