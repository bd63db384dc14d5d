"""Demand over spans of time, as masses on evenly spaced points.

Rounding keeps the mean, so the error of a cost is of second order in the step. Poisson demand has
a whole step, and is exact while that is 1.
"""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from jaxinv._model.distributions.continuous import Gamma, Normal
from jaxinv._model.distributions.special import gamma_tail, log_poisson
from jaxinv._runtime.arrays import Numeric, namespace

POINTS = 2**15
_BLOCK = 128

Scalar = Float[Array, ""]
Masses = Float[Array, " points"]


class Lattice(eqx.Module):
    """The points `(k - origin) * step`, which hold demand up to `reach` in size."""

    reach: Scalar
    step: Scalar
    origin: Int[Array, ""]
    discrete: Bool[Array, ""]

    @property
    def indices(self) -> Masses:
        """The points, in steps."""
        return jnp.arange(POINTS, dtype=float) - jnp.asarray(self.origin, float)

    def so_far(self, total: Masses) -> Masses:
        """How much of an interval's `total` demand has occurred at a random moment within it.

        It is uniform from 0 to the total: on the whole numbers for a Poisson process, and on the
        interval for continuous demand, which flows evenly through the interval.
        """
        k = self.indices
        unit = jnp.where(self.discrete, 1 / self.step, 0)
        inner = jnp.where(k == 0, 0, total / jnp.where(k == 0, 1, jnp.abs(k) + unit))
        ends = inner * (1 + unit) / 2
        beyond = jnp.where(k > 0, _sum_from_right(inner), _sum_from_left(inner)) - inner
        return jnp.where(k == 0, total + ends.sum(), beyond + ends)

    def add(self, first: Masses, second: Masses) -> Masses:
        """The sum of two independent amounts."""
        spectrum = jnp.fft.rfft(first) * jnp.fft.rfft(second)
        masses = jnp.roll(jnp.fft.irfft(spectrum, POINTS), -self.origin)
        # Small counts leave most points empty, where the transform's rounding would add up.
        return jnp.where((self.indices - 3) * self.step > self.reach, 0, masses)


class LossFunctions(eqx.Module):
    """E(level - X)+ and E(X - level)+, the expected stock and backlog, for a demand X."""

    lattice: Lattice
    at_most: Masses
    at_least: Masses
    stock: Masses
    backlog: Masses

    def __init__(self, lattice: Lattice, taken: Masses) -> None:
        self.lattice = lattice
        self.at_most, self.at_least = _sum_from_left(taken), _sum_from_right(taken)
        self.stock = (_sum_from_left(self.at_most) - self.at_most) * lattice.step
        self.backlog = (_sum_from_right(self.at_least) - self.at_least) * lattice.step

    def __call__(self, level: Array) -> tuple[Array, Array]:
        """Both functions at `level`. They are linear between the points and beyond them."""
        step, origin = self.lattice.step, jnp.asarray(self.lattice.origin, float)
        cell = jnp.floor(level / step) + origin
        low, high = (jnp.clip(k, 0, POINTS - 1) for k in (cell, cell + 1))
        left, right = low.astype("int32"), high.astype("int32")
        stock = self.stock[left] + self.at_most[left] * (level - (low - origin) * step)
        backlog = self.backlog[right] + self.at_least[right] * ((high - origin) * step - level)
        return jnp.where(cell < 0, 0, stock), jnp.where(cell >= POINTS - 1, 0, backlog)


def demand_over(
    kind: str, mean: Numeric, std: Numeric, spans: Numeric, longest: Numeric
) -> tuple[Lattice, Float[Array, "spans points"]]:
    """A lattice that holds the demand in the `longest` time, and the demand in each span.

    Normal demand is not cut at zero, since then spans would not add up.
    """
    xp = namespace((mean, std, spans))
    origin = POINTS // 2 if kind == "normal" else 0
    # An exponential tail outlasts the deviation of a short span.
    tail = 0 if kind == "normal" else 20 * std * (std / mean)
    reach = mean * longest + 7 * std * longest**0.5 + tail
    reach = reach if xp is np else jax.lax.stop_gradient(reach)
    step = reach / (POINTS - origin - 4)
    step = xp.ceil(step) if kind == "poisson" else step
    lattice = Lattice(*map(xp.asarray, (reach, step, np.int32(origin), kind == "poisson")))

    # Masses are second differences of the loss function, whose kink at the mean is kept apart.
    k = xp.arange(-1, POINTS + 1, dtype=float)[None] - xp.asarray(origin, float)
    means, stds = mean * spans[:, None], std * spans[:, None] ** 0.5
    random = stds > 1e-6 * step
    loss = _tail_loss(kind, xp.where(random, means, 1), xp.where(random, stds, 1), k * step)
    kink = xp.maximum(1 - xp.abs(k[:, 1:-1] - means / step), 0)
    return lattice, kink + xp.where(random, _second_differences(loss) / step, 0)


def _tail_loss(kind: str, mean: Numeric, std: Numeric, x: Numeric) -> Numeric:
    """E(x - D)+ below the mean and E(D - x)+ above it: the smaller keeps its digits."""
    xp, below = namespace(mean), x < mean
    if kind == "poisson":
        n = xp.maximum(x, 1)
        tail = gamma_tail(n + 1, mean / (n + 1), ~below)
        return xp.where(x > 0, mean * xp.exp(log_poisson(n, mean)) - xp.abs(n - mean) * tail, 0)
    # The instance only selects NumPy or JAX; the formula takes every span's parameters at once.
    family = jax.tree.map(lambda _: mean, (Normal if kind == "normal" else Gamma)(1, 1))
    return family._tail_loss(mean, std, x, below)


def _second_differences(rows: Numeric) -> Numeric:
    if namespace(rows) is np:
        return np.diff(rows, 2)
    # A convolution, because XLA would compile the rows' formula once for each of three slices.
    stencil = jnp.array([1.0, -2, 1])
    return jax.vmap(lambda row: jnp.convolve(row, stencil, "valid", precision="highest"))(rows)


def _sum_from_left(values: Masses) -> Masses:
    """Running sums in blocks, which compile much faster than `cumsum` does."""
    blocks = values.reshape(-1, _BLOCK)
    within = jnp.matmul(blocks, jnp.tri(_BLOCK, dtype=values.dtype).T, precision="highest")
    before = jnp.matmul(
        jnp.tri(len(blocks), k=-1, dtype=values.dtype), within[:, -1], precision="highest"
    )
    return (within + before[:, None]).ravel()


def _sum_from_right(values: Masses) -> Masses:
    return _sum_from_left(values[::-1])[::-1]
