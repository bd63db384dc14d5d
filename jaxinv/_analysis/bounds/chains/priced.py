"""A chain in which charges and Lagrange multipliers replace all that is shared."""

import collections
import dataclasses
import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from jaxinv._analysis.bounds.chains.allocation import Claims, CostFrontier, Tariff, cost_rate
from jaxinv._analysis.bounds.chains.buyers import Buyer
from jaxinv._analysis.bounds.conditioning import FINE, MEDIUM
from jaxinv._analysis.bounds.stationary import best_offer, conditional_bounds
from jaxinv._exact.chains.sites import ChainParts
from jaxinv._model.parts import PriceBreak, Supplier

# A stock's share of a fixed cost is followed up to this many times what steady demand would give.
_SHARE_MARGIN = 12
# Multipliers are tried at these multiples of the prices, for as long as the bound rises.
_MULTIPLES, _REFINEMENTS = 4.0 ** np.arange(-3, 5), (2, 1.4, 1.2)
# Conditioning takes milliseconds a stock, so more stocks than this get a coarser grid and search.
_MOST_FINE = 40


class SharedPrices(NamedTuple):
    """The choices behind a bound. Any gives a valid one.

    Attributes:
        frequency: Shared terms are turned into fixed costs as far as that would pay if orders were
            this many times as frequent as each stock's. A group orders more often than that, and
            a stock with a second supplier may dodge a fixed cost.
        budget: The surcharge on goods from outside, as a share of their value.
        capacity: That on the volume of a supplier who is short of it, relative to its prices.
    """

    frequency: float = 1.0
    budget: float = 0.0
    capacity: float = 0.0


class BuyerBounds(NamedTuple):
    """The bounds of the buyers under some multipliers. Their sum less `refund` bounds the chain.

    Attributes:
        lines: By buyer, its lines with the charges.
        shares: By buyer, its share of its usual supplier's fixed cost, which is among those.
        bounds: By buyer, the best bound, which may rest on rounded demand.
        proven: By buyer, the best that does not.
    """

    multipliers: SharedPrices
    lines: list[list[Supplier]]
    shares: np.ndarray
    bounds: np.ndarray
    proven: np.ndarray
    refund: float

    @property
    def total(self) -> float:
        return float(self.bounds.sum()) - self.refund


class PricedChain:
    """Some buyers, with each supplier's tariff and the claims on its fixed cost."""

    def __init__(self, network: ChainParts, buyers: Sequence[Buyer]) -> None:
        self.network, self.buyers = network, buyers
        unreliable = {
            supplier
            for site in network.sites
            for supplier, line in zip(site.suppliers, site.problem.suppliers, strict=True)
            if not line.reliable
        }
        self.tariffs = [Tariff.of(o, k not in unreliable) for k, o in enumerate(network.orders)]
        self.customers: dict[int, list[int]] = collections.defaultdict(list)
        for k, buyer in enumerate(buyers):
            if buyer.position is not None:
                self.customers[buyer.site.suppliers[buyer.usual]].append(k)
        self.frontiers: dict[int, CostFrontier] = {}
        self.claims: dict[int, tuple[Claims, float, float]] = {}  # With the mean volume and value.
        self.scarcity = np.zeros(len(network.orders))
        for supplier, customers in self.customers.items():
            self._add_claims(supplier, customers)

    def _add_claims(self, supplier: int, customers: list[int]) -> None:
        """Work out what each of a supplier's `customers` would add to the bound with a share."""
        tariff, buyers = self.tariffs[supplier], [self.buyers[k] for k in customers]
        positions = [buyer.position for buyer in buyers if buyer.position is not None]
        mean = np.array([position.mean for position in positions])
        rate = np.array([cost_rate(position.cost) for position in positions])
        rate *= [not buyer.ships_freely for buyer in buyers]
        most = tariff.most * np.minimum(_SHARE_MARGIN * rate * mean / (rate @ mean or 1), 1)
        frontiers = [buyer.frontier(share) for buyer, share in zip(buyers, most, strict=True)]
        self.frontiers |= dict(zip(customers, frontiers, strict=True))
        price, own = np.transpose([buyer.offers[buyer.usual] for buyer in buyers])
        volume, claims = mean @ [buyer.site.volume for buyer in buyers], Claims.of(frontiers, own)
        self.claims[supplier] = claims, volume, mean @ price
        if volume > self.network.orders[supplier].capacity:
            self.scarcity[supplier] = mean @ (price + rate) / volume

    def best(self) -> BuyerBounds:
        """Return the best evaluation that a search along each multiplier finds."""
        best = self.evaluate(SharedPrices())
        if not any(buyer.flexible for buyer in self.buyers):
            return best  # The mean orders are within every limit, so no multiplier helps.
        bought = [b for b in self.buyers if b.position is not None and not b.site.depth]
        spending = sum(b.position.mean * b.offers[:, 0].max() for b in bought if b.position)
        searches = {
            "frequency": [0.0] * any(tariff.trades for tariff in self.tariffs),
            "capacity": _MULTIPLES.tolist() * bool(self.scarcity.any()),
            "budget": _MULTIPLES.tolist() * bool(spending > self.network.budget),
        }
        for name, values in searches.items():
            for value in values:
                tried = self.evaluate(best.multipliers._replace(**{name: value}))
                if tried.total <= best.total:
                    break
                best = tried
            for factor in _REFINEMENTS if len(self.buyers) <= _MOST_FINE else ():
                if name != "frequency" and (value := getattr(best.multipliers, name)):
                    near = (best.multipliers._replace(**{name: value * factor**k}) for k in (-1, 1))
                    best = max(best, *map(self.evaluate, near), key=lambda each: each.total)
        return best

    def evaluate(self, multipliers: SharedPrices) -> BuyerBounds:
        """Return the buyers' bounds from their frontiers and by conditioning."""
        lines, shares = self._lines(multipliers)
        bounds, proven = np.zeros((2, len(lines)))
        harder = {}
        for k, buyer in enumerate(self.buyers):
            if buyer.position is None:
                continue
            rounding = self.frontiers[k].rounding
            if buyer.backlogs:
                # One line on the best terms of all can imitate any orders, by delaying them.
                price, fixed_cost = np.min([best_offer(line)[:2] for line in lines[k]], axis=0)
                goods = price * buyer.position.mean + buyer.transfers
                cost = self.frontiers[k].at(fixed_cost)
                bounds[k] = goods + less_rounding(cost, rounding)
                proven[k] = goods if rounding else bounds[k]
            if buyer.tree is None and (rounding or not buyer.plain):
                harder[k] = buyer.problem(lines[k])[0]
        resolution = FINE if len(harder) <= _MOST_FINE else MEDIUM
        found = conditional_bounds(list(harder.values()), resolution)
        for k, bound in zip(harder, found, strict=True):
            proven[k] = max(proven[k], bound or 0.0)
        limits = [order.capacity for order in self.network.orders] + [self.network.budget]
        prices = np.append(multipliers.capacity * self.scarcity, multipliers.budget)
        refund = sum(price * limit for price, limit in zip(prices, limits, strict=True) if price)
        return BuyerBounds(multipliers, lines, shares, np.maximum(bounds, proven), proven, refund)

    def _lines(self, multipliers: SharedPrices) -> tuple[list[list[Supplier]], np.ndarray]:
        """Return each buyer's lines with the charges, and its share of a fixed cost."""
        charges, shares = [tariff.base for tariff in self.tariffs], np.zeros(len(self.buyers))
        for supplier, (claims, *means) in self.claims.items():
            scaled = claims._replace(slopes=multipliers.frequency * claims.slopes)
            charges[supplier] = self.tariffs[supplier].best(scaled, *means)
            shares[self.customers[supplier]] = claims.shares(charges[supplier].fixed_cost)
        landed: dict[int, float] = {}
        found = []
        for buyer, share in zip(self.buyers, shares, strict=True):
            site, lines = buyer.site, []
            for k, line in enumerate(site.problem.suppliers):
                supplier, source = site.suppliers[k], site.sources[k]
                _, by_volume, rebate = charges[supplier]
                by_volume += multipliers.capacity * self.scarcity[supplier]
                factor = 1 - rebate + multipliers.budget * (source < 0)
                extra = by_volume * site.volume + landed.get(source, 0.0)
                lines.append(_charged(line, share * (k == buyer.usual), factor, extra))
            if buyer.ships_freely:
                landed[buyer.place] = min(best_offer(line)[0] for line in lines)
                lines = [Supplier(unit_cost=landed[buyer.place])]
            found.append(lines)
        return found, shares


def less_rounding(cost: float, rounding: float) -> float:
    """Return `cost`, less what so much more variance of demand could have added to it."""
    return cost / math.sqrt(1 + rounding)


def _charged(line: Supplier, fixed_cost: float, factor: float, extra: float) -> Supplier:
    """Return `line` with a further `fixed_cost`, and each price p at `factor * p + extra`."""
    changes: dict = {
        "unit_cost": factor * line.unit_cost + extra,
        "fixed_cost": line.fixed_cost + fixed_cost,
        "price_breaks": [
            PriceBreak(each.quantity, factor * each.unit_cost + extra) for each in line.price_breaks
        ],
    }
    return dataclasses.replace(line, **changes)
