"""What every demand distribution offers, and rounding one to a grid without changing its mean."""

import abc
import math
from collections.abc import Callable
from typing import Any, ClassVar, Self

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float, PRNGKeyArray

from jaxinv._model import checks, schema
from jaxinv._model.schema import fields_of
from jaxinv._runtime.arrays import Numeric, aligned, as_floats, is_traced, namespace
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document
from jaxinv._runtime.memo import remembered


class Demand(schema.Part):
    """The distribution of one period's demand.

    Its parameters are fields under their constructor's names, so the gradient of a cost in the
    mean is `gradient.demand.mean`. Below, P is (horizon,) if any parameter is given per period,
    and () otherwise.
    """

    kind: ClassVar[str]
    discrete: ClassVar[bool]
    # The number of axes that a parameter has within one period.
    _rank: ClassVar[int] = 0

    @remembered
    def expected(self) -> Numeric:
        """The mean of the demand that occurs, with shape P."""
        return self._per_period(as_floats(self)._expected())

    @remembered
    def deviation(self) -> Numeric:
        """The standard deviation of the demand that occurs, with shape P."""
        return self._per_period(as_floats(self)._deviation())

    def lattice(self) -> float | None:
        """The greatest common divisor of the possible values.

        It is 0 if demand is always zero, and None if demand is continuous or its values are traced.
        """
        return None

    def quantile(self, q: ArrayLike) -> np.ndarray:
        """The smallest d with P(D <= d) >= q, with shape P + q.shape. Not traceable."""
        levels = np.asarray(q, dtype=float)
        checks.require("q", levels, (levels >= 0) & (levels <= 1), "from 0 to 1")
        values = self._concrete()._invert(levels.ravel(), 1 - levels.ravel())
        return values.reshape(self.period_shape + levels.shape)

    @remembered
    def upper_quantile(self, tail: float) -> np.ndarray:
        """The smallest d with P(D > d) <= tail, with shape P. Not traceable."""
        return self._concrete()._invert(np.array([1.0 - tail]), np.array([float(tail)]))[..., 0]

    def on_grid(self, step: float, count: int) -> Numeric:
        """The probabilities of 0, step, ..., (count - 1) * step, with shape P + (count,).

        A value between two points is split between them so as to keep its mean. Whatever lies
        beyond the last point is put on it.
        """
        checks.require("step", step, 0 < step < math.inf, "above zero and finite")
        checks.require("count", count, count >= 1, "at least 1")
        size = count * math.prod(self.period_shape)
        checks.limit_size("demand on the grid", size, checks.MAX_GRID_SIZE, "Use a larger step.")
        xp = namespace(self)
        if count == 1:
            return xp.ones((*self.period_shape, 1))
        masses = self._columns()._on_grid(float(step), int(count))
        masses = xp.where(masses < 0, 0, masses)
        return masses / masses.sum(axis=-1, keepdims=True)

    def sample(
        self, key: PRNGKeyArray, shape: tuple[int, ...] = (), period: ArrayLike = 0
    ) -> Float[Array, "..."]:
        """Draw demands of the given shape. `period` broadcasts against it."""
        return self._at(period, len(shape))._sample(key, tuple(shape)).astype(float)

    def log_probability(self, values: ArrayLike, period: ArrayLike = 0) -> Float[Array, "..."]:
        """The log probability of each value, for discrete demand."""
        values, _ = aligned(jnp.asarray(values, dtype=float), period)
        return self._at(period, jnp.ndim(values))._log_probability(jnp.asarray(values))

    def to_dict(self) -> Document:
        """The `[demand]` table of a problem file."""
        return schema.to_plain(self)

    def parameter_periods(self) -> dict[str, tuple[int, ...]]:
        """For each parameter, (horizon,) if it is given per period and () otherwise."""
        shapes = {name: np.shape(value) for name, value in fields_of(self).items()}
        return {name: shape[: len(shape) - self._rank] for name, shape in shapes.items()}

    @property
    @remembered
    def period_shape(self) -> tuple[int, ...]:
        """The shape P."""
        return max(self.parameter_periods().values())

    def _check_same_periods(self) -> None:
        """Refuse two parameters that are given for different numbers of periods."""
        first, second = self.parameter_periods().items()
        checks.same_periods(*second, *first)

    def _per_period(self, value: Numeric) -> Numeric:
        return namespace(self).asarray(value + np.zeros(self.period_shape))

    @remembered
    def _columns(self) -> Self:
        """A copy whose parameters all have shape P + (n,), to broadcast against a last axis."""
        xp, periods = namespace(self), self.period_shape

        def widen(leaf: Numeric) -> Numeric:
            leaf = leaf if self._rank else leaf[..., None]
            return xp.broadcast_to(leaf, periods + leaf.shape[-1:])

        return jax.tree.map(widen, as_floats(self))

    def _concrete(self) -> Self:
        if is_traced(self):
            raise InputError("demand is traced, so it has no quantiles. Take them outside jit.")
        return self._columns()

    def _at(self, period: ArrayLike, axes: int) -> Self:
        """A copy with the parameters of the given periods, to broadcast against so many axes."""

        def select(leaf: Numeric) -> Array:
            leaf = jnp.asarray(leaf, dtype=float)
            leaf = leaf[jnp.clip(period, 0, len(leaf) - 1)] if leaf.ndim > self._rank else leaf
            return jax.lax.broadcast_to_rank(leaf, axes + self._rank) if leaf.ndim else leaf

        return jax.tree.map(select, self)

    @abc.abstractmethod
    def _expected(self) -> Any: ...

    @abc.abstractmethod
    def _deviation(self) -> Any: ...

    @abc.abstractmethod
    def _invert(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        """Quantiles, given both tail probabilities so that the smaller one keeps its digits."""

    @abc.abstractmethod
    def _on_grid(self, step: float, count: int) -> Numeric: ...

    @abc.abstractmethod
    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array: ...

    def _log_probability(self, values: Array) -> Array:
        raise InputError(f"demand of kind {self.kind!r} is continuous: no value has a probability.")


def round_atoms(values: Numeric, masses: Numeric, step: float, count: int) -> Numeric:
    """Split the mass at each value between the points around it. Atoms lie along the last axis."""
    xp, (values, masses) = namespace((values, masses)), aligned(values, masses)
    position = xp.minimum(values / step, count)
    # 0.3 / 0.1 falls just short of 3, and must not leave a residue on the point below.
    slack = 4 * xp.finfo(position.dtype).eps * position
    lower = xp.minimum(xp.floor(position + slack), count - 1)
    share = position - lower
    residue = xp.where(share <= slack, share, 0)
    share = xp.where(
        lower < count - 1, share - (residue if xp is np else jax.lax.stop_gradient(residue)), 0
    )

    periods = masses.shape[:-1]
    size = math.prod(periods) * count
    index = lower.astype(int) + xp.arange(0, size, count).reshape(*periods, 1)

    def scatter(index: Numeric, weights: Numeric) -> Numeric:
        if xp is np:
            return np.bincount(index.ravel(), weights.ravel(), size + 1)
        return jnp.zeros(size + 1, weights.dtype).at[index].add(weights)

    total = scatter(index, masses * (1 - share)) + scatter(index + 1, masses * share)
    return total[:size].reshape(*periods, count)


def round_by_loss(
    tail_loss: Callable[[Numeric, Numeric], Numeric], centre: Numeric, step: float, count: int
) -> Numeric:
    """Round a distribution through the second difference of its loss function.

    `tail_loss(x, below)` is E(x - D)+ where `below` and E(D - x)+ elsewhere. The two differ by
    x - E(D), so taking the small one on each side of the mean, `centre`, keeps both tails accurate
    and leaves out exactly one unit of mass at the mean.
    """
    xp = namespace(centre)
    points, _ = aligned(xp.arange(count, dtype=float) * step, centre)
    below = points < centre
    loss = tail_loss(points, below)
    slope = (loss[..., 1:] - loss[..., :-1]) / step
    centre_beyond = xp.where(
        below[..., 1:], 1, xp.where(below[..., :-1], (centre - points[..., :-1]) / step, 0)
    )
    zero = xp.zeros_like(centre)
    spread = xp.diff(xp.concatenate([zero, slope, zero], axis=-1))
    return spread - xp.diff(xp.concatenate([zero + 1, centre_beyond, zero], axis=-1))
