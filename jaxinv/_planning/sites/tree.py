"""Which row supplies which. A row and all the rows below it are its echelon."""

import dataclasses
import functools
from collections.abc import Iterator

import numpy as np
import pandas as pd
import scipy.sparse
from jaxtyping import Bool, Float, Int

# A site's unknown period counts in its hub's demand as its mean so far, smoothed at this rate.
_RATE = 0.1


@dataclasses.dataclass(frozen=True, eq=False)
class SiteTree:
    """The `parent` of each row; -1 if it buys outside. Values have rows on their first axis."""

    parent: Int[np.ndarray, " rows"]

    @functools.cached_property
    def _children(self) -> scipy.sparse.csr_array:
        fed, count = np.flatnonzero(self.parent >= 0), len(self.parent)
        return scipy.sparse.csr_array((np.ones(len(fed)), (self.parent[fed], fed)), (count, count))

    @functools.cached_property
    def hubs(self) -> Bool[np.ndarray, " rows"]:
        """Whether a row supplies any other."""
        return np.isin(np.arange(len(self.parent)), self.parent)

    @property
    def joined(self) -> Bool[np.ndarray, " rows"]:
        """Whether a row supplies another, or is supplied by one."""
        return np.asarray(self.hubs | (self.parent >= 0))

    @functools.cached_property
    def _path(self) -> tuple[Int[np.ndarray, " rows"], Int[np.ndarray, " rows"]]:
        root, depth = np.arange(len(self.parent)), np.zeros(len(self.parent), int)
        while (fed := self.parent[root] >= 0).any():
            root, depth = np.where(fed, self.parent[root], root), depth + fed
        return root, depth

    @property
    def root(self) -> Int[np.ndarray, " rows"]:
        """The row that buys outside for each row."""
        return self._path[0]

    @property
    def depth(self) -> Int[np.ndarray, " rows"]:
        """How many rows lie above each."""
        return self._path[1]

    def upwards(self) -> Iterator[Bool[np.ndarray, " rows"]]:
        """Yield the hubs of each depth, the deepest first."""
        depth = self.depth
        return (self.hubs & (depth == now) for now in reversed(range(depth.max())))

    def fed_by(self, hubs: Bool[np.ndarray, " rows"]) -> Bool[np.ndarray, " rows"]:
        """Return whether one of these `hubs` is each row's parent."""
        return np.append(hubs, False)[self.parent]

    def below(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of `values` over the rows that each row supplies itself."""
        return np.asarray(self._children @ values)

    def total(self, values: np.ndarray) -> np.ndarray:
        """Return the sum of `values` over each row's echelon."""
        found = np.array(values, float)
        for hubs in self.upwards():
            found[hubs] += self.below(found)[hubs]
        return found

    def supplying(self, flags: np.ndarray) -> np.ndarray:
        """Return whether any row below each one, however far, is flagged."""
        return np.asarray(self.total(flags) > flags)

    def known_total(self, values: np.ndarray) -> np.ndarray:
        """Return the `total` of the values that are not NaN; NaN if there are none."""
        return np.where(
            self.total(~np.isnan(values)) > 0, self.total(np.nan_to_num(values)), np.nan
        )

    def known_mean(self, values: np.ndarray) -> np.ndarray:
        """Return the mean over each echelon of the values that are not NaN."""
        flat = values.reshape(len(values), -1)
        mean = self.known_total(flat) / np.maximum(self.total(~np.isnan(flat)), 1)
        return np.asarray(mean).reshape(values.shape)

    def demand(self, own: Float[np.ndarray, "rows periods"]) -> Float[np.ndarray, "rows periods"]:
        """Return each echelon's demand, which is unknown only where all its rows' `own` is.

        Otherwise a site that was out of stock would look to its hub like a fall in demand.
        """
        unknown, filled = np.isnan(own), own.copy()
        gaps = unknown & np.logical_or.accumulate(~unknown, axis=1)
        if len(rows := np.flatnonzero(gaps.any(axis=1) & self.joined)):
            usual = pd.DataFrame(own[rows].T).ewm(alpha=_RATE, ignore_na=True).mean().to_numpy().T
            whole = np.logical_and.accumulate(np.nan_to_num(own[rows]) % 1 == 0, axis=1)
            # The running sum is rounded, so that a slow seller's share is not rounded away.
            sums = np.round(np.cumsum(np.where(gaps[rows], usual, 0), axis=1))
            usual = np.where(whole, np.diff(sums, axis=1, prepend=0), usual)
            filled[rows] = np.where(gaps[rows], usual, own[rows])
        return np.where(self.total(~unknown) > 0, self.total(np.nan_to_num(filled)), np.nan)
