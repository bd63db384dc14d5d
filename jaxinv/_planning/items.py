"""The cleaning stage: a catalogue and its terms become arrays, with a row for each item."""

import dataclasses
import itertools
from collections.abc import Sequence
from typing import NamedTuple, Self, cast

import jax
import numpy as np
from jaxtyping import Bool, Float, Int

from jaxinv._model.delivery import mean_capacity, steadying_factor
from jaxinv._model.order_terms import NO_PACK
from jaxinv._model.problem import Problem
from jaxinv._model.stocks import Stocks
from jaxinv._planning import outliers
from jaxinv._planning.ahead.lifecycles import Lifecycles
from jaxinv._planning.catalogue import Catalogue
from jaxinv._planning.service import ServiceTargets
from jaxinv._planning.settings import PlanSettings
from jaxinv._planning.sites.echelons import EchelonTerms
from jaxinv._planning.sites.tree import SiteTree
from jaxinv._planning.sourcing.network import SupplyNetwork
from jaxinv._planning.sourcing.rows import network_of, terms_by_row
from jaxinv._planning.terms import Net, service_of
from jaxinv._tuning.starts.textbook import Strategy
from jaxinv.policies._inflated import usual_factors


class ItemHistory(NamedTuple):
    """What is known of many items' demand.

    Attributes:
        demand: NaN where it is unknown, or the item was out of stock.
        forecast: The user's, from the same first period.
        groups: The number of each item's group; -1 for none.
        first: The calendar's number of the first period.
        drivers: From that period to at least the last; NaN where one is missing.
        active: Whether the user has said that the item is still sold.
    """

    demand: Float[np.ndarray, "items periods"]
    in_stock: Bool[np.ndarray, "items periods"]
    forecast: Float[np.ndarray, "items ahead"] | None
    groups: Int[np.ndarray, " items"]
    first: int
    drivers: Float[np.ndarray, "items beyond drivers"] | None = None
    active: Bool[np.ndarray, " items"] | None = None

    @property
    def kept_active(self) -> Bool[np.ndarray, " items"]:
        """Whether an item must never be taken as discontinued."""
        return np.zeros(len(self.demand), bool) if self.active is None else self.active

    @property
    def periods(self) -> int:
        """The number of periods."""
        return self.demand.shape[1]

    def take(self, rows: np.ndarray) -> "ItemHistory":
        """Return the history of some items."""
        return jax.tree.map(lambda a: a[rows] if np.ndim(a) else a, self)

    def before(self, origin: int) -> Self:
        """Return what was known before period `origin`."""
        return self._replace(demand=self.demand[:, :origin], in_stock=self.in_stock[:, :origin])

    def latest(self, periods: int) -> "ItemHistory":
        """Return at most so many of the last periods."""
        skipped = max(self.periods - periods, 0)
        kept: ItemHistory = jax.tree.map(lambda a: a[:, skipped:] if np.ndim(a) > 1 else a, self)
        return kept._replace(first=self.first + skipped)

    def of_echelons(self, tree: SiteTree) -> Self:
        """Return the history with that of each hub's sites added to its own."""
        demand = tree.demand(self.demand)
        stocked = np.where(tree.hubs[:, None], ~np.isnan(demand), self.in_stock)
        forecast = None if self.forecast is None else tree.demand(self.forecast)
        # Before any site's first sale, demand is unknown although nothing was out of stock.
        stocked |= tree.total(~self.in_stock) == 0
        drivers = None if self.drivers is None else tree.known_mean(self.drivers)
        return self._replace(demand=demand, in_stock=stocked, forecast=forecast, drivers=drivers)

    def without(self, rows: Bool[np.ndarray, " items"]) -> Self:
        """Return the history with nothing known of these `rows`."""
        demand, forecast = (
            x if x is None else np.where(rows[:, None], np.nan, x)
            for x in (self.demand, self.forecast)
        )
        return self._replace(demand=cast(np.ndarray, demand), forecast=forecast)

    def without_accidents(self, origin: int | None = None) -> Self:
        """Return the history with a usual value in each wild cell, as judged before `origin`."""
        known = self.demand, self.forecast, origin, self.drivers
        demand, forecast = outliers.without_accidents(*known)
        return self._replace(demand=demand, forecast=forecast)

    def largest(self, lead_time: int) -> Float[np.ndarray, "items periods+1"]:
        """Return the largest sale before each period, or forecast until `lead_time` after it."""
        found = np.fmax.accumulate(np.pad(self.demand, ((0, 0), (1, 0))), axis=1)
        if self.forecast is None:
            return found
        ahead = np.arange(self.periods + 1) + lead_time
        return np.fmax(found, np.fmax.accumulate(self.forecast, axis=1).take(ahead, 1, mode="clip"))

    def foreseen(self, lead_time: int) -> Bool[np.ndarray, "periods+1 items"]:
        """Return whether the user expects any demand from each period until `lead_time` later."""
        if self.forecast is None:
            return np.tile(self.kept_active, (self.periods + 1, 1))
        now = np.arange(self.periods + 1)
        total = np.pad(np.cumsum(self.forecast.T > 0, axis=0), ((1, 0), (0, 0)))
        start, stop = (total.take(now + k, axis=0, mode="clip") for k in (0, lead_time + 1))
        return np.asarray((stop > start) | self.kept_active)


class Candidates(NamedTuple):
    """The strategies that an item may have. Saved plans store places in their order.

    Each supplier alone comes first. Then each pair comes twice: with a cap, and with batches.

    Attributes:
        fast, slow: The suppliers' places in the terms.
        worthwhile: False where another candidate is sure to be as good.
        supply: The most that the suppliers deliver in a period, on average.
    """

    fast: Int[np.ndarray, "items candidates"]
    slow: Int[np.ndarray, "items candidates"]
    batched: Bool[np.ndarray, "items candidates"]
    worthwhile: Bool[np.ndarray, "items candidates"]
    supply: Float[np.ndarray, "items candidates"]

    @classmethod
    def of(cls, problems: Sequence[Problem], stocks: Stocks) -> "Candidates":
        """Return the candidates of `problems`, which `stocks` holds as arrays."""
        lines, terms, count = stocks.lines, stocks.lines.terms, len(problems)
        sure = np.array([s.reliable for problem in problems for s in problem.suppliers])
        sure &= np.isinf(terms.most) & (terms.plain | ((terms.least <= NO_PACK) & ~lines.batching))
        supply = np.array([mean_capacity(s) for problem in problems for s in problem.suppliers])
        # Each candidate is a pair of columns of this table of line numbers.
        table = np.arange(len(supply)).reshape(count, -1)
        pairs = np.array(list(itertools.combinations(range(table.shape[1]), 2)), int)
        a, b = (table[:, side] for side in pairs.reshape(-1, 2).repeat(2, axis=0).T)
        lead, price, fee = lines.lead_time, terms.lowest_price, np.asarray(terms.fixed_cost)
        sooner = np.where(lead[a] == lead[b], price[a] >= price[b], lead[a] < lead[b])
        fast, slow = np.where(sooner, a, b), np.where(sooner, b, a)
        batched = np.broadcast_to(np.arange(fast.shape[1]) % 2 == 1, fast.shape)
        dominated = sure[fast] & (price[fast] <= price[slow]) & (fee[fast] <= fee[slow])
        useful = ~dominated & (~batched | lines.batching[fast] | lines.batching[slow])
        return cls(
            fast=np.hstack([table, fast]) - table[:, :1],
            slow=np.hstack([table, slow]) - table[:, :1],
            batched=np.hstack([lines.batching[table], batched]),
            worthwhile=np.hstack([np.ones(table.shape, bool), useful]),
            supply=np.hstack([supply[table], supply[fast] + supply[slow]]),
        )

    def among(self, filled: Bool[np.ndarray, "items slots"]) -> "Candidates":
        """Return the candidates with none worthwhile that has an empty slot, but for the first."""
        both = np.take_along_axis(filled, self.fast, 1) & np.take_along_axis(filled, self.slow, 1)
        both[:, 0] = True
        return self._replace(
            worthwhile=self.worthwhile & both, supply=np.where(both, self.supply, 0)
        )

    def chosen(self, places: Int[np.ndarray, " items"]) -> "Candidates":
        """Return one candidate of each item."""
        return Candidates(*(field[np.arange(len(places)), places] for field in self))


@dataclasses.dataclass(frozen=True, eq=False)
class Items:
    """A catalogue that is ready to be fitted.

    Attributes:
        history: What estimates are made from: the `recorded` one, without its accidents. At a hub
            that of its sites is added.
        stocks: With a line for each supplier. Prices are net of each item's lowest, and at sites
            the costs and lead times are those of the `echelons`.
        terms: Each item's own. An item whose terms are wrong has another's, and no known demand.
        errors: What is wrong with those, by row.
        batching: Whether any item has a reason to order in batches.
        network: What joins the rows, if the terms have tables of suppliers or sites.
        echelons: What the rows' levels are set for, if any row supplies another.
    """

    history: ItemHistory
    recorded: ItemHistory
    stocks: Stocks
    candidates: Candidates
    targets: ServiceTargets | None
    terms: Sequence[Net]
    errors: dict[int, str]
    batching: bool
    settings: PlanSettings
    network: SupplyNetwork | None = None
    echelons: EchelonTerms | None = None

    def __len__(self) -> int:
        return len(self.terms)

    @property
    def price(self) -> Float[np.ndarray, " items"]:
        """The lowest price, which is paid for each unit demanded whatever the rule."""
        return np.array([net.price for net in self.terms])

    @property
    def shortage_cost(self) -> Float[np.ndarray, " items"]:
        """What a unit short costs, net of the price and before any target raises it."""
        return np.asarray(self.stocks.shortage_cost)

    @property
    def tree(self) -> SiteTree:
        """Which row supplies which."""
        return SiteTree(np.full(len(self), -1)) if self.echelons is None else self.echelons.tree

    @property
    def customers(self) -> Float[np.ndarray, "items periods"]:
        """The demand of each row's own customers, which may be added up over the rows."""
        if self.network is None or self.network.own_demand is None:
            return self.history.demand
        own = self.network.own_demand[:, -self.history.periods :]
        return np.where(self.tree.hubs[:, None], own, self.history.demand)

    def by_supplier(self, by_line: np.ndarray) -> np.ndarray:
        """Return a value of each line as a table, by item and supplier."""
        return np.reshape(by_line, (len(self), -1))

    def latest(self, periods: int | None = None) -> "Items":
        """Return the items with so many of their last periods; by default all that a model uses."""
        history, recorded = (
            x.latest(periods or self.settings.memory) for x in (self.history, self.recorded)
        )
        return dataclasses.replace(self, history=history, recorded=recorded)

    def as_of(self, origin: int) -> "Items":
        """Return the items as a backtest may see them: no cell from `origin` on judges another."""
        return self.knowing(self.recorded.without_accidents(origin))

    def knowing(self, own: ItemHistory) -> "Items":
        """Return the items with this history of their `own` customers."""
        if self.echelons is None or self.network is None:
            return dataclasses.replace(self, history=own)
        demand = np.where(self.echelons.selling[:, None], own.demand, 0)
        network = dataclasses.replace(self.network, own_demand=demand)
        return dataclasses.replace(self, history=own.of_echelons(self.tree), network=network)

    def tempered(self, origin: int) -> "Items":
        """Return the items for learning what they share, from the periods before `origin`."""
        # A hub repeats its sites' peaks, so it must not vouch for them.
        own = self.history if self.echelons is None else self.recorded.without_accidents(origin)
        demand, forecast = outliers.tempered(own.demand, own.forecast, origin, own.drivers)
        return self.knowing(own._replace(demand=demand, forecast=forecast))

    def for_steady_levels(self, tuned: np.ndarray | bool = True) -> "Items":
        """Return the items, with the orders of the `tuned` ones inflated by a `steadying_factor`.

        Other levels keep 1 / mean yield, which the textbook's and saved networks' levels assume.
        """
        if self.stocks.lines.supply is None:
            return self
        factors = [
            list(map(steadying_factor, net.terms.suppliers)) if own else usual_factors(net.terms)
            for net, own in zip(self.terms, np.broadcast_to(tuned, len(self)), strict=True)
        ]
        lines = dataclasses.replace(self.stocks.lines, factor=np.concatenate(factors))
        return dataclasses.replace(self, stocks=dataclasses.replace(self.stocks, lines=lines))

    def strategy(self, places: np.ndarray, rows: np.ndarray | None = None) -> Strategy:
        """Return the candidates at `places`, of all items or of those in `rows`."""
        stocks = self.stocks if rows is None else self.stocks.take(rows)
        rows = np.arange(len(self)) if rows is None else rows
        fast, slow, batched, *_ = (field[rows, places] for field in self.candidates)
        suppliers = (fast, slow) if self.candidates.fast.shape[1] > 1 else (slow,)
        return Strategy(stocks.choose(*suppliers), batched if self.batching else None)

    def guess(self, targets: ServiceTargets, mean: np.ndarray, std: np.ndarray) -> np.ndarray:
        """Guess the multipliers of `targets`, for demand with these moments."""
        soonest = self.by_supplier(self.stocks.lines.lead_time).min(axis=1)
        holding = np.asarray(self.stocks.holding_cost)
        return targets.guess(holding, mean, std * np.sqrt(soonest + 1))


def clean(catalogue: Catalogue, settings: PlanSettings, *, planning: bool = False) -> Items:
    """Give each item of `catalogue` its terms.

    A new plan, which is `planning`, refuses lead times that are longer than the history.
    """
    found = terms_by_row(catalogue, settings, planning=planning)
    usable, rows, failed = [each.net for each in found.distinct], found.places, found.errors
    problems = [net.problem for net in usable]
    stocks = Stocks.of_problems(problems)
    candidates = Candidates(*(field[rows] for field in Candidates.of(problems, stocks)))
    network = None
    if settings.sourcing is not None:
        network = network_of(settings.sourcing, found)
        candidates = candidates.among(network.supplier >= 0)
    targets = None
    if any(any(service_of(net.terms)) for net in usable):
        targets = ServiceTargets.of(usable, rows, settings.service_by)
    history = _history(catalogue, settings)
    history.demand[list(failed)] = np.nan
    own, batching = [usable[k] for k in rows], bool(np.any(stocks.lines.batching))
    parts = stocks.take(rows), candidates, targets, own, failed, batching, settings, network
    items = Items(history.without_accidents(), history, *parts)
    return items if catalogue.tree is None else _in_echelons(items, catalogue.tree)


def _in_echelons(items: Items, tree: SiteTree) -> Items:
    """Return `items`, with the history and the terms by which the levels of sites are set."""
    assert items.network is not None
    filled = items.network.supplier >= 0
    tree = SiteTree(np.where(filled.any(axis=1), tree.parent, -1))
    if not tree.hubs.any():
        return items
    selling = np.any(items.recorded.demand > 0, axis=1)
    echelons = EchelonTerms.of(tree, items.stocks, filled, selling)
    real = items.shortage_cost
    return dataclasses.replace(
        items,
        stocks=echelons.planned(items.stocks),
        targets=None if items.targets is None else echelons.aiming(items.targets),
        network=dataclasses.replace(items.network, parent=tree.parent, shortage_cost=real),
        echelons=echelons,
    ).knowing(items.history)


def _history(catalogue: Catalogue, settings: PlanSettings) -> ItemHistory:
    numbers = {name: k for k, name in enumerate(sorted(set(settings.groups.values()) - {""}))}
    names = catalogue.groups or [settings.groups.get(item, "") for item in catalogue.items]
    groups = np.array([numbers.get(name, -1) for name in names])
    known = catalogue.demand, catalogue.in_stock, catalogue.forecast
    said = Lifecycles.of(settings, catalogue.items).active
    active = np.array([said.get(item, False) for item in catalogue.items]) if said else None
    return ItemHistory(*known, groups, catalogue.first, catalogue.drivers, active)
