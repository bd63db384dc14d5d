"""For each line, the expected cost of standing at a position until the next order."""

import abc

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from jaxinv._runtime.arrays import Numeric

# Levels are tabulated at so many prices on each side of 0. They start in even steps, and go on in
# even ratios from `_EVEN` times a curve's scale up to `_STEEPEST` times it.
_PRICES, _EVEN, STEEPEST = 128, 1 / 16, 1024.0
_LOG_STEP = float(np.log1p(STEEPEST / _EVEN)) / _PRICES


class CostCurves(eqx.Module):
    """What `share_out` needs to know of each line. `scale` is the order of magnitude of a slope."""

    scale: eqx.AbstractVar[Float[Numeric, " lines"]]

    @abc.abstractmethod
    def cost(self, position: Float[Array, " lines"]) -> Float[Array, " lines"]:
        """Return the height of each curve."""

    @abc.abstractmethod
    def level(self, price: Float[Array, " lines"]) -> Float[Array, " lines"]:
        """Return the position that is best if each unit costs `price` more, which may be less."""

    @abc.abstractmethod
    def waiting(self, position: Float[Array, " lines"]) -> Float[Array, " lines"]:
        """Return what it costs to order in the next period instead of in this one."""


class TabulatedCurves(CostCurves):
    """Curves that are straight between evenly spaced positions, and beyond the ends.

    Attributes:
        best: The lowest point of each curve. The other positions are relative to it.
        hurry: The cost of waiting is read at a position so much lower.
        first, step: The positions of `costs` and `waits`.
        shifts: The best position at each of the `tabulated_prices`, times `scale`.
    """

    best: Float[Numeric, " lines"]
    hurry: Float[Numeric, " lines"]
    first: Float[Numeric, " lines"]
    step: Float[Numeric, " lines"]
    costs: Float[Numeric, "lines points"]
    waits: Float[Numeric, "lines points"]
    scale: Float[Numeric, " lines"]
    shifts: Float[Numeric, "lines prices"]

    def cost(self, position: Array) -> Array:
        return self._read(self.costs, position)

    def waiting(self, position: Array) -> Array:
        return self._read(self.waits, position - self.hurry)

    def level(self, price: Array) -> Array:
        steps = jnp.log(1 + jnp.abs(price) / (_EVEN * self.scale)) / _LOG_STEP
        place = _PRICES + 0.5 + jnp.sign(price) * jnp.minimum(steps, _PRICES)
        return self.best + _entries(self.shifts, place.astype("int32"))

    def _read(self, table: Numeric, position: Array) -> Array:
        place = (position - self.best - self.first) / self.step
        left = jnp.clip(jnp.floor(place), 0, table.shape[1] - 2)
        low, high = (_entries(table, left.astype("int32") + k) for k in (0, 1))
        return low + (place - left) * (high - low)


class BufferedCurves(CostCurves):
    """Curves of lines that stock up while a shared limit has room, for when it has none.

    Each unit up to `top` earns a `credit`. Moving the whole curve up would do for one line. Among
    several it would make a line with a full buffer look as needy as one that is running out.
    """

    plain: TabulatedCurves
    top: Float[Numeric, " lines"]
    credit: Float[Numeric, " lines"]
    scale: Float[Numeric, " lines"]

    def cost(self, position: Array) -> Array:
        return self.plain.cost(position) - self.credit * jnp.minimum(position - self.top, 0)

    def waiting(self, position: Array) -> Array:
        return self.plain.waiting(position - self.top + self.plain.best)

    def level(self, price: Array) -> Array:
        plain, credited = self.plain, self.plain.level(price - self.credit)
        end = plain.best + plain.first + plain.step * (plain.costs.shape[1] - 2)
        buffered = jnp.where(credited < end, jnp.minimum(credited, self.top), self.top)
        return jnp.maximum(plain.level(price), buffered)


def tabulated_prices() -> Float[np.ndarray, " prices"]:
    """Return the prices of `TabulatedCurves.shifts`, for a scale of 1."""
    steps = np.arange(-_PRICES, _PRICES + 1)
    return np.sign(steps) * _EVEN * np.expm1(np.abs(steps) * _LOG_STEP)


def _entries(table: Numeric, columns: Array) -> Array:
    rows = np.arange(0, table.size, table.shape[1], dtype="int32")
    return jnp.ravel(table).at[rows + columns].get(mode="clip")
