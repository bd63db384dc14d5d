"""Demand over spans of time, as masses on evenly spaced points.

Rounding keeps the mean, so the error of a cost is of second order in the step. Poisson demand has
a whole step, and is exact while that is 1.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv._model.distributions.continuous import Gamma, Normal
from jaxinv._model.distributions.counts import Poisson
from jaxinv._model.distributions.saddlepoint import gamma_tail, log_poisson
from jaxinv.order_level._system import System

POINTS = 2**15

Scalar = Float[Array, ""]
Masses = Float[Array, " points"]


class Lattice(eqx.Module):
    """The points `(k - origin) * step`, which hold demand up to `reach` in size."""

    system: System
    reach: Scalar
    step: Scalar
    origin: int = eqx.field(static=True)

    def __init__(self, system: System, longest: Scalar) -> None:
        demand, signed = system.demand, isinstance(system.demand, Normal)
        std = _deviation(system)
        # The last term is for an exponential tail, which outlasts the deviation of a short span.
        tail = 0 if signed else 20 * std * (std / demand.mean)
        self.system = system
        self.origin = POINTS // 2 if signed else 0
        self.reach = jax.lax.stop_gradient(demand.mean * longest + 7 * std * longest**0.5 + tail)
        step = self.reach / (POINTS - self.origin - 4)
        self.step = jnp.ceil(step) if demand.discrete else step

    @property
    def indices(self) -> Masses:
        """The points, in steps."""
        return jnp.arange(POINTS, dtype=float) - self.origin

    def demand(self, span: Scalar) -> Masses:
        """The demand in a span of time: second differences of its loss function."""
        mean, std = self.system.demand.mean * span, _deviation(self.system) * span**0.5
        random = std > 1e-6 * self.step
        x = (jnp.arange(-1, POINTS + 1, dtype=float) - self.origin) * self.step
        loss = self._tail_loss(jnp.where(random, mean, 1), jnp.where(random, std, 1), x)
        constant = jnp.maximum(1 - jnp.abs(self.indices - mean / self.step), 0)
        return constant + jnp.where(random, jnp.diff(loss, 2) / self.step, 0)

    def _tail_loss(self, mean: Scalar, std: Scalar, x: Array) -> Array:
        """E(x - D)+ below the mean and E(D - x)+ above it: the smaller keeps its digits."""
        below = x < mean
        if isinstance(self.system.demand, Poisson):
            n = jnp.maximum(x, 1)
            tail = gamma_tail(n + 1, mean / (n + 1), ~below)
            loss = mean * jnp.exp(log_poisson(n, mean)) - jnp.abs(n - mean) * tail
            return jnp.where(x > 0, loss, 0)
        family = Normal if isinstance(self.system.demand, Normal) else Gamma
        return family(mean, std)._tail_loss(mean, std, x, below)

    def so_far(self, total: Masses) -> Masses:
        """How much of a stretch's `total` demand has occurred at a random moment within it.

        It is uniform from 0 to the total: on the whole numbers for a Poisson process, and on the
        interval for continuous demand, which flows evenly through the stretch.
        """
        k = self.indices
        unit = self.system.demand.discrete / self.step
        inner = jnp.where(k == 0, 0, total / jnp.where(k == 0, 1, jnp.abs(k) + unit))
        ends = inner * (1 + unit) / 2
        beyond = jnp.where(k > 0, _sum_from_right(inner), jnp.cumsum(inner)) - inner
        return (beyond + ends).at[self.origin].set(total[self.origin] + ends.sum())

    def add(self, first: Masses, second: Masses) -> Masses:
        """The sum of two independent amounts."""
        spectrum = jnp.fft.rfft(first) * jnp.fft.rfft(second)
        return jnp.roll(jnp.fft.irfft(spectrum, POINTS), -self.origin)


class Exposure(eqx.Module):
    """The expected stock and backlog left by a level from which a random amount is taken."""

    lattice: Lattice
    at_most: Masses
    at_least: Masses
    stock: Masses
    backlog: Masses

    def __init__(self, lattice: Lattice, taken: Masses) -> None:
        self.lattice = lattice
        self.at_most, self.at_least = jnp.cumsum(taken), _sum_from_right(taken)
        self.stock = (jnp.cumsum(self.at_most) - self.at_most) * lattice.step
        self.backlog = (_sum_from_right(self.at_least) - self.at_least) * lattice.step

    def __call__(self, level: Array) -> tuple[Array, Array]:
        """Both are linear between the points and beyond them."""
        step, origin = self.lattice.step, self.lattice.origin
        cell = jnp.floor(level / step) + origin
        left, right = (jnp.clip(k, 0, POINTS - 1).astype(jnp.int32) for k in (cell, cell + 1))
        stock = self.stock[left] + self.at_most[left] * (level - (left - origin) * step)
        backlog = self.backlog[right] + self.at_least[right] * ((right - origin) * step - level)
        return jnp.where(cell < 0, 0, stock), jnp.where(cell >= POINTS - 1, 0, backlog)


def _deviation(system: System) -> Scalar:
    """Per unit of time. Normal demand is not cut at zero, since then spans would not add up."""
    demand = system.demand
    return jnp.asarray(demand.mean**0.5 if isinstance(demand, Poisson) else demand._spread())


def _sum_from_right(values: Array) -> Array:
    return jax.lax.cumsum(values, reverse=True)
