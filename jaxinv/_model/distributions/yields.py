"""The fraction of a shipment that arrives in good order."""

import abc
from collections.abc import Callable, Mapping
from typing import ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinv._model import checks, schema
from jaxinv._model.distributions.numerics import beta_below, draw_gamma
from jaxinv._model.distributions.tables import DemandTable
from jaxinv._runtime.arrays import Numeric, namespace, running_sums
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document

_MOST_VALUES = 10_000


class Yield(schema.Part):
    """A distribution on [0, 1], the same in every period. Make one with `jaxinv.yields`."""

    kind: ClassVar[str]

    @abc.abstractmethod
    def expected(self) -> Numeric:
        """The mean yield."""

    @abc.abstractmethod
    def deviation(self) -> Numeric:
        """The standard deviation of the yield."""

    @abc.abstractmethod
    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        """Draw yields of the given shape."""

    @abc.abstractmethod
    def _highest(self) -> Numeric:
        """The largest possible yield."""

    @abc.abstractmethod
    def _loss(self, x: Numeric) -> Numeric:
        """E(x - yield)+, for any real x."""

    def to_dict(self) -> Document:
        """The `random_yield` table of a problem file."""
        return schema.to_plain(self)


def _fraction(field: str, value: object) -> Numeric:
    number = checks.scalar(field, value, signed=True)
    checks.require(field, number, (number >= 0) & (number <= 1), "from 0 to 1 (80% is 0.8)")
    return number


class UniformYield(Yield):
    """Any yield between two limits."""

    kind: ClassVar[str] = "uniform"
    low: Numeric
    high: Numeric

    def __init__(self, low: ArrayLike, high: ArrayLike) -> None:
        self.low, self.high = _fraction("low", low), _fraction("high", high)
        checks.require("high", self.high, self.high >= self.low, "at least `low`")

    def expected(self) -> Numeric:
        return (self.low + self.high) / 2

    def deviation(self) -> Numeric:
        return (self.high - self.low) / 12**0.5

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return jax.random.uniform(key, shape, minval=self.low, maxval=self.high)

    def _highest(self) -> Numeric:
        return self.high

    def _loss(self, x: Numeric) -> Numeric:
        xp, width = namespace((self, x)), self.high - self.low
        depth = xp.clip(x - self.low, 0, width)
        return depth**2 / xp.where(width > 0, 2 * width, 1) + xp.maximum(x - self.high, 0)


class BetaYield(Yield):
    """A beta-distributed yield."""

    kind: ClassVar[str] = "beta"
    mean: Numeric
    std: Numeric

    def __init__(self, mean: ArrayLike, std: ArrayLike) -> None:
        self.mean, self.std = _fraction("mean", mean), checks.scalar("std", std)
        possible = (self.std > 0) & (self.std**2 < self.mean * (1 - self.mean))
        checks.require("std", self.std, possible, "above 0 and below sqrt(mean * (1 - mean))")

    def expected(self) -> Numeric:
        return self.mean

    def deviation(self) -> Numeric:
        return self.std

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        good, bad = (
            draw_gamma(k, jnp.asarray(a), shape)
            for k, a in zip(jax.random.split(key), self._shapes(), strict=True)
        )
        # Near all-or-nothing, both gamma variables can underflow.
        coin = jax.random.bernoulli(jax.random.fold_in(key, 2), self.mean, shape)
        total = good + bad
        return jnp.where(total > 0, good / jnp.where(total > 0, total, 1), coin.astype(total.dtype))

    def _shapes(self) -> tuple[Numeric, Numeric]:
        size = self.mean * (1 - self.mean) / self.std**2 - 1
        return self.mean * size, (1 - self.mean) * size

    def _highest(self) -> Numeric:
        return namespace(self).ones_like(self.mean)

    def _loss(self, x: Numeric) -> Numeric:
        xp, (a, b) = namespace((self, x)), self._shapes()
        inside = (x > 0) & (x < 1)
        y = xp.where(inside, x, 0.5)
        partial = y * beta_below(a, b, y) - self.mean * beta_below(a + 1, b, y)
        return xp.where(inside, partial, xp.maximum(x - self.mean, 0))


class TableYield(Yield):
    """Finitely many yields, each with its probability."""

    kind: ClassVar[str] = "table"
    values: Numeric
    probabilities: Numeric

    def __init__(self, values: object, probabilities: object) -> None:
        table = DemandTable(values, probabilities)
        if table.period_shape:
            raise InputError("values and probabilities must be flat lists: one yield table serves.")
        checks.require("values", table.values, table.values <= 1, "from 0 to 1 (80% is 0.8)")
        checks.limit_size("values", len(table.values), _MOST_VALUES, "Merge nearby values.")
        self.values, self.probabilities = table.values, table.probabilities

    def _table(self) -> DemandTable:
        return DemandTable(self.values, self.probabilities)

    def expected(self) -> Numeric:
        return self._table().expected()

    def deviation(self) -> Numeric:
        return self._table().deviation()

    def sample(self, key: PRNGKeyArray, shape: tuple[int, ...] = ()) -> Float[Array, "..."]:
        return self._table().sample(key, shape)

    def _highest(self) -> Numeric:
        return namespace(self).where(self.probabilities > 0, self.values, 0).max()

    def _loss(self, x: Numeric) -> Numeric:
        xp = namespace((self, x))
        order = xp.argsort(self.values)
        values = xp.asarray(self.values)[order]
        masses = xp.asarray(self.probabilities)[order] / self.probabilities.sum()
        below, partial = (xp.append(0.0, running_sums(a)) for a in (masses, masses * values))
        count = xp.searchsorted(values, x, side="right")
        return x * below[count] - partial[count]


def all_or_nothing(probability: ArrayLike) -> TableYield:
    """The whole shipment arrives with this probability, and otherwise none of it."""
    arrives = _fraction("probability", probability)
    return TableYield([0.0, 1.0], [1 - arrives, arrives])


def fixed(value: ArrayLike) -> TableYield:
    """The same fraction of every shipment arrives."""
    return TableYield([_fraction("value", value)], [1.0])


KINDS: dict[str, Callable[..., Yield]] = {
    "uniform": UniformYield,
    "beta": BetaYield,
    "all_or_nothing": all_or_nothing,
    "table": TableYield,
    "fixed": fixed,
}


def as_yield(field: str, value: object) -> Yield:
    """A `Yield`, the table of one from a problem file, or a fixed fraction, as a `Yield`."""
    if isinstance(value, Yield):
        return value
    if isinstance(value, Mapping):
        return schema.build_kind(field, value, KINDS)
    if isinstance(value, eqx.Module) or hasattr(value, "ppf"):
        raise InputError(
            f"{field} is {checks.show(value)}, which is not a yield. "
            "Use one from jaxinv.yields, such as jaxinv.yields.uniform(0.5, 0.8)."
        )
    return fixed(_fraction(field, value))
