"""Demand in whole units, given by a formula."""

import abc
import math
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
import scipy.special
from jaxtyping import Array, PRNGKeyArray

from jaxinv._model import checks
from jaxinv._model.checks import Numbers
from jaxinv._model.distributions import numerics
from jaxinv._model.distributions.base import Demand, round_atoms, round_by_loss
from jaxinv._runtime.arrays import Numeric, aligned, common_divisor, is_traced, namespace

# Up to here, trying every count at once is quicker than bisection.
_SHORT_SEARCH = 256


class Uniform(Demand):
    """Each whole number from `low` to `high` is equally likely."""

    kind: ClassVar[str] = "uniform"
    discrete: ClassVar[bool] = True
    low: Numeric
    high: Numeric

    def __init__(self, low: Numbers, high: Numbers) -> None:
        self.low = checks.per_period("low", low)
        self.high = checks.per_period("high", high)
        self._check_same_periods()
        checks.require("low", self.low, self.low % 1 == 0, "a whole number")
        checks.require("high", self.high, self.high % 1 == 0, "a whole number")
        checks.require("high", self.high, self.high >= self.low, "at least as large as low")

    def lattice(self) -> float | None:
        """1, unless demand is constant in every period."""
        return 1.0 if is_traced(self) or np.any(self.high > self.low) else common_divisor(self.low)

    def _size(self) -> Numeric:
        return self.high - self.low + 1

    def _expected(self) -> Numeric:
        return (self.low + self.high) / 2

    def _deviation(self) -> Numeric:
        return ((self._size() ** 2 - 1) / 12) ** 0.5

    def _invert(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        skipped = np.floor(self._size() * (above + np.minimum(1e-15, 1e-9 * above)))
        return np.maximum(self.high - skipped, self.low)

    def _on_grid(self, step: float, count: int) -> Numeric:
        xp = namespace(self)
        if step == 1:
            points, _ = aligned(xp.arange(count - 1, dtype=float), self.low)
            inside = ((points >= self.low) & (points <= self.high)).astype(float)
            rest = xp.clip(self.high - (count - 2), 0, self._size())
            return xp.concatenate([inside, rest], axis=-1) / self._size()

        def tail_loss(x: Numeric, below: Numeric) -> Numeric:
            depth = xp.maximum(xp.where(below, x - self.low, self.high - x), 0)
            whole = xp.floor(depth)
            return (whole + 1) * (depth - whole / 2) / self._size()

        return _without_residue(round_by_loss(tail_loss, self._expected(), step, count), step)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        size = self._size()
        return jnp.minimum(self.low + jnp.floor(size * jax.random.uniform(key, shape)), self.high)

    def _log_probability(self, values: Array) -> Array:
        possible = (values >= self.low) & (values <= self.high) & (values % 1 == 0)
        return jnp.where(possible, -jnp.log(self._size()), -jnp.inf)


def _without_residue(masses: Numeric, step: float) -> Numeric:
    """Clear the rounding error from points that no whole number is near."""
    points = np.arange(masses.shape[-1]) * step
    reached = np.abs(points - np.round(points)) < step * (1 - 1e-9)
    reached[-1] = True
    return namespace(masses).where(reached, masses, 0)


class Count(Demand):
    """A distribution on 0, 1, 2, ... whose member with mean zero is always zero."""

    discrete: ClassVar[bool] = True
    mean: Numeric

    def __init__(self, mean: Numbers) -> None:
        self.mean = checks.per_period("mean", mean)

    def lattice(self) -> float | None:
        """1, unless demand is always zero."""
        return 1.0 if is_traced(self) or np.any(self.mean) else 0.0

    def _expected(self) -> Numeric:
        return self.mean

    def _positive_mean(self) -> Numeric:
        return namespace(self).where(self.mean > 0, self.mean, 1)

    def _log_mass(self, n: Numeric) -> Numeric:
        xp, (n, _) = namespace((self, n)), aligned(n, self.mean)
        at_zero, elsewhere = self._log_masses(xp.maximum(n, 1))
        random = self.mean > 0
        return xp.where(n > 0, xp.where(random, elsewhere, -np.inf), xp.where(random, at_zero, 0))

    def _log_probability(self, values: Array) -> Array:
        return jnp.where((values >= 0) & (values % 1 == 0), self._log_mass(values), -jnp.inf)

    def _invert(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        def suffices(n: np.ndarray) -> np.ndarray:
            return np.logical_or(self.mean == 0, self._tail(n, lower=False) <= above)

        high = np.ceil(self.mean + 8 * self._deviation()) + np.ones_like(above)
        while not (enough := suffices(high) | (high > 2**52)).all():
            high = np.where(enough, high, 2 * high)
        low = np.full_like(high, -1)
        if high.size == 1 and high.item() <= _SHORT_SEARCH:
            return np.reshape(np.argmax(suffices(np.arange(high.item() + 1))) * 1.0, high.shape)
        for _ in range(int(high.max(initial=0) + 1).bit_length()):
            middle = (low + high + 1) // 2
            enough = suffices(middle)
            low, high = np.where(enough, low, middle), np.where(enough, middle, high)
        return high

    def _on_grid(self, step: float, count: int) -> Numeric:
        xp = namespace(self)
        if xp is np and step > 1:
            # Takes the same time however wide demand is, but JAX cannot differentiate the tails.
            return round_by_loss(self._tail_loss, self.mean, step, count)
        last = math.ceil(step * (count - 1))
        size = last * math.prod(self.period_shape)
        checks.limit_size("traced demand", size, checks.MAX_GRID_SIZE, "Use normal demand.")
        values = xp.arange(last + 2, dtype=float)
        masses = xp.exp(self._log_mass(values))
        body, edge, after = masses[..., :-2], masses[..., -2:-1], masses[..., -1:]
        rest = 1 - body.sum(axis=-1, keepdims=True)
        # A remainder that is all rounding error is replaced by a geometric tail.
        negligible = rest < 200 * xp.finfo(masses.dtype).eps
        decays = negligible & (after < edge) & (edge > 1e-18)
        tail = edge / (1 - xp.where(decays, after, 0) / xp.where(decays, edge, 1))
        masses = xp.concatenate([body, xp.where(negligible, tail, rest)], axis=-1)
        return masses if step == 1 else round_atoms(values[:-1], masses, step, count)

    def _tail_loss(self, x: Numeric, below: Numeric) -> np.ndarray:
        n = np.floor(x)
        tail = np.where(below, self._tail(n, lower=True), self._tail(n, lower=False))
        peak = (self.mean + n * self._overdispersion()) * np.exp(self._log_mass(n))
        return np.where(self.mean > 0, peak - np.abs(x - self.mean) * tail, 0)

    def _deviation(self) -> Numeric:
        return (self.mean * (1 + self._overdispersion())) ** 0.5

    @abc.abstractmethod
    def _overdispersion(self) -> Numeric:
        """The variance over the mean, less 1."""

    @abc.abstractmethod
    def _log_masses(self, n: Numeric) -> tuple[Numeric, Numeric]:
        """log P(D = 0), and log P(D = n) for n >= 1."""

    @abc.abstractmethod
    def _tail(self, n: np.ndarray, *, lower: bool) -> np.ndarray:
        """P(D <= n) if `lower`, otherwise P(D > n)."""


class Poisson(Count):
    """Poisson demand."""

    kind: ClassVar[str] = "poisson"

    def _overdispersion(self) -> Numeric:
        return np.array(0.0)

    def _log_masses(self, n: Numeric) -> tuple[Numeric, Numeric]:
        return -self.mean, numerics.log_poisson(n, self._positive_mean())

    def _tail(self, n: np.ndarray, *, lower: bool) -> np.ndarray:
        return (scipy.special.gammaincc if lower else scipy.special.gammainc)(n + 1, self.mean)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return numerics.draw_poisson(key, self.mean, shape)


class Geometric(Count):
    """Geometric demand on 0, 1, 2, ..."""

    kind: ClassVar[str] = "geometric"

    def _overdispersion(self) -> Numeric:
        return self.mean

    def _decay(self) -> Numeric:
        return namespace(self).log1p(1 / self._positive_mean())

    def _log_masses(self, n: Numeric) -> tuple[Numeric, Numeric]:
        at_zero = -namespace(self).log1p(self.mean)
        return at_zero, at_zero - n * self._decay()

    def _tail(self, n: np.ndarray, *, lower: bool) -> np.ndarray:
        log_upper = -(n + 1) * self._decay()
        return -np.expm1(log_upper) if lower else np.exp(log_upper)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return jnp.where(
            self.mean > 0, jnp.floor(jax.random.exponential(key, shape) / self._decay()), 0
        )


class NegativeBinomial(Count):
    """Negative binomial demand: a Poisson count whose mean is itself gamma distributed."""

    kind: ClassVar[str] = "negative_binomial"
    std: Numeric

    def __init__(self, mean: Numbers, std: Numbers) -> None:
        self.mean = checks.per_period("mean", mean)
        self.std = checks.per_period("std", std)
        self._check_same_periods()
        checks.zero_is_constant(self.mean, self.std)
        wide = self.std**2 >= self.mean * (1 - 1e-12)
        expectation = "at least the square root of the mean (use a table for steadier demand)"
        checks.require("std", self.std, wide, expectation)

    def _overdispersion(self) -> Numeric:
        return namespace(self).maximum(self.std**2 / self._positive_mean() - 1, 1e-12)

    def _successes(self) -> Numeric:
        return self._positive_mean() / self._overdispersion()

    def _log_masses(self, n: Numeric) -> tuple[Numeric, Numeric]:
        xp, mean, r = namespace((self, n)), self._positive_mean(), self._successes()
        ratio, excess = (r + n) / (r + mean), (n - mean) / (r + mean)
        deviance = r * numerics.log_gap(ratio, excess) + n * numerics.log_gap(
            ratio * mean / n, -excess * r / n
        )
        scale = (
            numerics.stirling_error(r + n) - numerics.stirling_error(r) - numerics.stirling_error(n)
        )
        scale = scale - 0.5 * xp.log(2 * math.pi * n * (1 + n / r))
        return -r * xp.log1p(self._overdispersion()), scale - deviance

    def _tail(self, n: np.ndarray, *, lower: bool) -> np.ndarray:
        failure = self._overdispersion() / (1 + self._overdispersion())
        function = scipy.special.betaincc if lower else scipy.special.betainc
        return function(n + 1, self._successes(), failure)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        rate_key, count_key = jax.random.split(key)
        rate = numerics.draw_gamma(rate_key, self._successes(), shape) * self._overdispersion()
        return numerics.draw_poisson(count_key, jnp.where(self.mean > 0, rate, 0), shape)
