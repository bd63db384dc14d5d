"""A forecast of many items as sample paths, however it was given and however far it reaches."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from jaxinv._model.distributions.quantiles import demand_at_scores
from jaxinv._planning.terms import Item
from jaxinv._runtime.devices import in_chunks, rows_at_once

_CHUNK, _DRAWS = 64, 256
# Samples of unequal weight or number are drawn at least so often, which keeps their shares.
_RESAMPLED = 1024


class ForecastPaths(NamedTuple):
    """The demand of some items, from today on.

    Attributes:
        values: By sample or by quantile. An item's first `lengths` periods are filled.
        counts: How many of the samples are an item's own.
        levels: The probability of each quantile; None for samples.
        cycle: Beyond an item's last period, so many of its last ones repeat.
        weights: The probability of each sample; None if an item's are equally likely.
    """

    items: list[Item]
    values: Float[np.ndarray, "items periods versions"]
    lengths: Int[np.ndarray, " items"]
    counts: Int[np.ndarray, " items"]
    levels: Float[np.ndarray, " versions"] | None
    cycle: int = 1
    weights: Float[np.ndarray, "items versions"] | None = None

    def path_count(self, draws: int) -> int:
        """Return how many equally likely paths stand for any item, given `draws` for quantiles."""
        if self.levels is not None:
            return draws
        most = int(self.counts.max())
        even = self.weights is None and not (most % self.counts.clip(1)).any()
        return most if even else max(most, _RESAMPLED)

    def paths(
        self, rows: np.ndarray, periods: int, count: int
    ) -> Float[np.ndarray, "rows periods paths"]:
        """Return `count` paths of each of `rows`, in a fixed random order.

        A sample keeps its periods together. Quantiles, and the periods beyond the last, are
        shuffled apart, so they are independent.
        """
        shuffled = np.random.default_rng(0).permuted(np.indices((periods + 1, count))[1], axis=1)
        now, lengths = np.arange(periods), self.lengths[rows, None]
        cycle = np.minimum(self.cycle, lengths)
        source = np.where(now < lengths, now, lengths - cycle + (now - lengths) % cycle)
        values = self.values[rows[:, None], source]
        if self.levels is not None:
            scores = ndtri((shuffled[1:] + 0.5) / count)
            return np.asarray(demand_at_scores(self.levels, values, scores), "float32")
        picks = np.where((now < lengths)[..., None], shuffled[0], shuffled[1:])
        samples = self._resampled(rows, count)[np.arange(len(rows))[:, None, None], picks]
        return np.take_along_axis(values, samples, axis=2)

    def _resampled(self, rows: np.ndarray, count: int) -> Int[np.ndarray, "rows count"]:
        """Return the sample behind each path, by systematic resampling."""
        counts, versions = self.counts[rows, None], np.arange(self.values.shape[2])
        shares = (versions < counts) / counts if self.weights is None else self.weights[rows]
        repeats = np.diff(np.rint(count * shares.cumsum(axis=1)).astype(int), prepend=0)
        return np.repeat(np.tile(versions, len(rows)), repeats.ravel()).reshape(-1, count)

    def summary(self, rows: np.ndarray, periods: int) -> tuple[np.ndarray, ...]:
        """Return the mean in so many periods, the deviation, the peak, and the mean in the end."""
        reach = max(periods, self.values.shape[1]) + self.cycle
        count = self.path_count(_DRAWS)

        def of(some: np.ndarray) -> tuple[np.ndarray, ...]:
            paths = self.paths(rows[some], reach, count)
            mean, std = paths.mean(axis=2, dtype=float), paths[:, :periods].std(axis=2).mean(axis=1)
            return mean[:, :periods], std, paths.max(axis=(1, 2)), mean[:, -self.cycle :].mean(1)

        return in_chunks(of, len(rows), rows_at_once(len(rows), _CHUNK, None))
