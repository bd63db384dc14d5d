"""The terms for which the levels of an item's sites are set, so that each can be set by itself.

As in Clark and Scarf (1960), a site pays only what holding costs more there than at its source, and
a hub orders up to a level for its whole echelon. As in Shang and Song (2003), that level is a
newsvendor's, over the lead time to the customers and at the mean holding cost along the way. Stock
that has been shipped can no longer be pooled, which `covering` allows for as Eppen and Schrage
(1981) do.
"""

import dataclasses
from typing import NamedTuple, Self

import numpy as np
from jaxtyping import Bool, Float, Int
from scipy.special import ndtri

from jaxinv._model.stocks import Stocks
from jaxinv._planning.service import ServiceTargets
from jaxinv._planning.sites.tree import SiteTree
from jaxinv._tuning.starts.textbook import LineLevels, Strategy, unit_costs

# Stock cannot be taken back, so a site that holds as cheaply as its hub must not be sent all of it.
_LEAST_SHARE = 0.1
_RISKS = 1e-4, 0.5


class EchelonTerms(NamedTuple):
    """What each row's echelon is planned for. No figure here depends on the size of any demand.

    Attributes:
        selling: Whether a row has customers of its own.
        onward: The periods from a row to the customers below it. Its lead times are raised by it.
        holding_cost: The mean along the way from the row's supplier to those customers.
        upstream: The part of that which is paid at the row's source in any case.
        shortage_cost: What a unit short costs those customers.
        share: The part of the holding cost at those customers' sites that the row adds.
    """

    tree: SiteTree
    selling: Bool[np.ndarray, " rows"]
    onward: Int[np.ndarray, " rows"]
    holding_cost: Float[np.ndarray, " rows"]
    upstream: Float[np.ndarray, " rows"]
    shortage_cost: Float[np.ndarray, " rows"]
    share: Float[np.ndarray, " rows"]

    @classmethod
    def of(cls, tree: SiteTree, stocks: Stocks, filled: np.ndarray, selling: np.ndarray) -> Self:
        """Return the echelons of rows with these real `stocks`, and suppliers in `filled` slots."""
        by_slot = np.reshape(stocks.lines.lead_time_moments[0], filled.shape)
        lead_time = np.sum(by_slot * filled, axis=1) / np.maximum(filled.sum(axis=1), 1)
        real, shortage = np.array(stocks.holding_cost, float), np.array(stocks.shortage_cost, float)
        holding, onward, selling = real.copy(), np.zeros(len(real), int), selling | ~tree.hubs
        last = real.copy()
        outlets = tree.below(np.ones(len(real))) + selling

        def mean(below: np.ndarray, own: np.ndarray | float) -> np.ndarray:
            return np.asarray((tree.below(below) + selling * own) / outlets)

        for hubs in tree.upwards():
            onward[hubs] = np.round(mean(lead_time + onward, 0))[hubs]
            shortage[hubs], last[hubs] = mean(shortage, shortage)[hubs], mean(last, real)[hubs]
            further, early = mean(holding, real), lead_time / (lead_time + onward + 1)
            holding[hubs] = (further - early * np.maximum(further - real, 0))[hubs]
        upstream = np.minimum(np.append(real, 0)[tree.parent], (1 - _LEAST_SHARE) * holding)
        added = np.divide(real - upstream, last, out=np.ones(len(real)), where=last > 0)
        return cls(tree, selling, onward, holding, upstream, shortage, added.clip(_LEAST_SHARE, 1))

    def planned(self, stocks: Stocks) -> Stocks:
        """Return the stocks whose best levels, each by itself, are the echelons' levels."""
        lines, onward = stocks.lines, self.onward[stocks.lines.stock]
        lead_time, overdue = (lines.lead_time + onward).astype("int32"), lines.overdue
        length = max(stocks.pipeline_length, int(lead_time.max()))
        if overdue is not None:
            waits = np.clip(np.arange(length) - onward[:, None], -1, overdue.shape[1]) + 1
            odds = np.pad(overdue, ((0, 0), (1, 1)), constant_values=((0, 0), (1, 0)))
            overdue = np.take_along_axis(odds, waits, axis=1)
        return dataclasses.replace(
            stocks,
            holding_cost=self.holding_cost - self.upstream,
            shortage_cost=self.shortage_cost + self.upstream,
            lines=dataclasses.replace(lines, lead_time=lead_time, overdue=overdue),
            pipeline_length=length,
        )

    def at_real_costs(self, strategy: Strategy) -> Strategy:
        """Return the `strategy` of all rows, with what was moved `upstream` put back."""
        holding, shortage = unit_costs(strategy.stocks)
        costs = {"holding_cost": holding + self.upstream, "shortage_cost": shortage - self.upstream}
        return strategy._replace(stocks=dataclasses.replace(strategy.stocks, **costs))

    def aiming(self, targets: ServiceTargets) -> ServiceTargets:
        """Return the targets of the echelons, which share each customer's allowed shortfall.

        A site is short by itself, or because its source is. A newsvendor's risk is in proportion to
        its holding cost, so the shortfall is shared likewise. Hubs pool only with hubs.
        """
        tree, least = self.tree, targets.least * self.selling[:, None]
        for hubs in tree.upwards():
            fed = tree.fed_by(hubs)
            np.maximum.at(least, tree.parent[fed], least[fed])
        least = np.where(least > 0, 1 - self.share[:, None] * (1 - least), 0)
        kinds = np.column_stack([targets.pool, tree.hubs, least])
        pool = np.unique(kinds, axis=0, return_inverse=True)[1].ravel()
        shortage = np.where(tree.joined, self.shortage_cost + self.upstream, targets.shortage)
        return ServiceTargets(least, pool, shortage)

    def covering(
        self,
        strategy: Strategy,
        levels: LineLevels,
        mean: Float[np.ndarray, "*periods rows"],
        std: Float[np.ndarray, "*periods rows"],
    ) -> LineLevels:
        """Return `levels`, with those of each hub raised by what its sites cannot pool.

        Over the hub's own lead time, the variances of its sites' demands add up. From then on each
        site is on its own, so their standard deviations do. With one site, nothing is added.
        """
        tree, onward = self.tree, self.onward[:, None]
        shape, periods = np.shape(mean), np.asarray(strategy.slow.lead_time_moments[0])[:, None] + 1
        mean, std = (np.atleast_2d(np.asarray(each, float)).T for each in (mean, std))
        own_mean = self.selling[:, None] * np.maximum(mean - tree.below(mean), 0)
        own_std = self.selling[:, None] * np.sqrt(np.maximum(std**2 - tree.below(std**2), 0))
        # What `onward` misses of the demand to cover, and the deviation of that demand.
        further, apart, spread = np.zeros_like(mean), np.zeros_like(std), std * np.sqrt(periods)
        for hubs in tree.upwards():
            covered = tree.below(mean * periods + further) + own_mean
            further[hubs] = (covered - (tree.below(mean) + own_mean) * (onward + 1))[hubs]
            apart[hubs] = np.maximum(tree.below(spread) + own_std, std * np.sqrt(onward + 1))[hubs]
            spread[hubs] = np.sqrt(apart**2 + (periods - onward - 1) * std**2)[hubs]
        holding, shortage = (np.asarray(x) for x in unit_costs(strategy.stocks))
        factor = -ndtri(np.clip(holding / (holding + shortage + 1e-300), *_RISKS))[:, None]

        found = []
        for own, line in zip(levels, strategy.stocks.lines, strict=True):
            pooled = (np.asarray(line.lead_time_moments[0])[:, None] - onward).clip(0) * std**2
            extra = np.sqrt(pooled + apart**2) - np.sqrt(pooled + (onward + 1) * std**2)
            extra = np.where(tree.hubs[:, None] & (mean > 0), factor * extra + further, 0)
            extra = extra.T.reshape(shape)
            point = None if own.reorder_point is None else own.reorder_point + extra
            found.append(own._replace(level=own.level + extra, reorder_point=point))
        return tuple(found)
