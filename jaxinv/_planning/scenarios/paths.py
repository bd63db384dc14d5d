"""A forecast of many items as sample paths, however it was given and however far it reaches."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

from jaxinv._model.distributions.quantiles import demand_at_scores
from jaxinv._planning.terms import Item
from jaxinv._runtime.devices import in_chunks, rows_at_once

_CHUNK, _DRAWS = 64, 256


class ForecastPaths(NamedTuple):
    """The demand of some items, from today on.

    Attributes:
        values: By sample or by quantile. An item's first `lengths` periods are filled.
        counts: How many of the samples are an item's own.
        levels: The probability of each quantile; None for samples.
        cycle: Beyond an item's last period, so many of its last ones repeat.
    """

    items: list[Item]
    values: Float[np.ndarray, "items periods versions"]
    lengths: Int[np.ndarray, " items"]
    counts: Int[np.ndarray, " items"]
    levels: Float[np.ndarray, " versions"] | None
    cycle: int = 1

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
        return np.take_along_axis(values, picks % self.counts[rows, None, None], axis=2)

    def summary(self, rows: np.ndarray, periods: int) -> tuple[np.ndarray, ...]:
        """Return the mean in so many periods, the deviation, the peak, and the mean in the end."""
        reach = max(periods, self.values.shape[1]) + self.cycle
        count = _DRAWS if self.levels is not None else int(self.counts.max())

        def of(some: np.ndarray) -> tuple[np.ndarray, ...]:
            paths = self.paths(rows[some], reach, count)
            mean, std = paths.mean(axis=2, dtype=float), paths[:, :periods].std(axis=2).mean(axis=1)
            return mean[:, :periods], std, paths.max(axis=(1, 2)), mean[:, -self.cycle :].mean(1)

        return in_chunks(of, len(rows), rows_at_once(len(rows), _CHUNK, None))
