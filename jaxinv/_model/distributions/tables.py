"""Demand given by a table of values, or of intervals."""

import functools
import warnings
from collections.abc import Callable
from typing import ClassVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from jaxinv._model import checks
from jaxinv._model.distributions.base import Demand, round_atoms, round_by_loss
from jaxinv._runtime.arrays import (
    Numeric,
    aligned,
    common_divisor,
    is_traced,
    namespace,
    running_sums,
)
from jaxinv._runtime.errors import InputError

# A correlation is worth a warning from this size, and from so many standard errors.
_CLEAR_CORRELATION, _BEYOND_CHANCE = 0.2, 3.5
_CORRELATION_LOST = (
    "The history is correlated from one period to the next, but its periods are taken to be "
    "independent. To keep the correlation of demand, give it to tune or simulate as demand=."
)


def read_rows(field: str, data: object, *, signed: bool = False) -> tuple[list[Numeric], bool]:
    """A list of numbers or one list per period, as rows, and whether they are per period."""
    numbers = functools.partial(checks.number_array, signed=signed, max_size=checks.MAX_TABLE_SIZE)
    if not checks.is_sequence(data) or len(data) == 0:
        raise InputError(f"{field} must be a list of numbers, but is {checks.show(data)}.")
    if not checks.is_sequence(next(iter(data))):
        return [numbers(field, data)], False
    checks.limit_size(field, len(data), checks.MAX_HORIZON, "Give one list per period.")
    widest = max(len(row) for row in data if checks.is_sequence(row))
    checks.limit_size(field, widest * len(data), checks.MAX_TABLE_SIZE, "Merge nearby values.")
    rows = []
    for i, row in enumerate(data):
        if not checks.is_sequence(row) or len(row) == 0:
            raise InputError(f"{field}[{i}] must be a list of numbers, but is {checks.show(row)}.")
        rows.append(numbers(f"{field}[{i}]", row))
    return rows, True


def _stack(rows: list[Numeric], per_period: bool, padding: str) -> Numeric:
    if not per_period:
        return rows[0]
    xp, width = namespace(rows), max(map(len, rows))
    return xp.stack(
        [row if len(row) == width else xp.pad(row, (0, width - len(row)), padding) for row in rows]
    )


def _read_table(
    field: str, points: object, probabilities: object, extra: int
) -> tuple[Numeric, Numeric]:
    """Points and probabilities as arrays; each row has `extra` more points than probabilities."""
    weights, weights_vary = read_rows("probabilities", probabilities)
    rows, rows_vary = read_rows(field, points)
    for i in range(max(len(rows), len(weights))):
        row, masses = rows[i % len(rows)], weights[i % len(weights)]
        name = f"probabilities[{i}]" if weights_vary else "probabilities"
        if len(row) != len(masses) + extra:
            raise InputError(
                f"{name} has {len(masses)} entries, but {field}{f'[{i}]' * rows_vary} "
                f"calls for {len(row) - extra}. Make the two lists match."
            )
        checks.sums_to_one(name, masses)
    return _stack(rows, rows_vary, "edge"), _stack(weights, weights_vary, "constant")


def _by_row(
    function: Callable[..., Numeric], tables: tuple[Numeric, ...], points: Numeric
) -> Numeric:
    """`function(*rows, points)` for each period's rows, on the host or traced."""
    points = points.reshape(points.shape[-1:])
    if tables[0].ndim == 1:
        return function(*tables, points)
    if is_traced((tables, points)):
        return jax.vmap(lambda *rows: function(*rows, points))(*tables)
    return np.stack([function(*rows, points) for rows in zip(*tables, strict=True)])


def _draw_index(key: PRNGKeyArray, masses: Numeric, shape: tuple[int, ...]) -> Array:
    cumulative = running_sums(masses)
    # A level in (0, total] never selects an entry without probability.
    level = (1 - jax.random.uniform(key, shape)) * cumulative[..., -1]
    method = "compare_all" if masses.shape[-1] <= 16 else "scan"
    return jnp.vectorize(
        lambda row, level: jnp.searchsorted(row, level, method=method), signature="(n),()->()"
    )(cumulative, level)


def _take(rows: Numeric, index: Array) -> Array:
    return jnp.vectorize(lambda row, i: row[i], signature="(n),()->()")(rows, index)


def _normalised(probabilities: Numeric) -> Numeric:
    """Dividing on every use projects gradients onto the changes that keep the sum at 1."""
    return probabilities / probabilities.sum(axis=-1, keepdims=True)


def _mean(values: Numeric, probabilities: Numeric) -> Numeric:
    values, probabilities = aligned(values, _normalised(probabilities))
    return (values * probabilities).sum(axis=-1)


def _variance(values: Numeric, probabilities: Numeric) -> Numeric:
    values, mean = aligned(values, _mean(values, probabilities)[..., None])
    return _mean((values - mean) ** 2, probabilities)


class DemandTable(Demand):
    """Finitely many values, each with its probability."""

    kind: ClassVar[str] = "table"
    discrete: ClassVar[bool] = True
    _rank: ClassVar[int] = 1
    values: Numeric
    probabilities: Numeric

    def __init__(self, values: object, probabilities: object) -> None:
        self.values, self.probabilities = _read_table("values", values, probabilities, extra=0)
        self._check_same_periods()

    def lattice(self) -> float | None:
        """The greatest common divisor of the values that can occur."""
        if is_traced(self.values):
            return None
        possible = is_traced(self.probabilities) or np.asarray(self.probabilities) > 0
        return common_divisor(np.asarray(self.values) * possible)

    def _expected(self) -> Numeric:
        return _mean(self.values, self.probabilities)

    def _deviation(self) -> Numeric:
        return _variance(self.values, self.probabilities) ** 0.5

    def _invert(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        def invert(values: np.ndarray, masses: np.ndarray, above: np.ndarray) -> np.ndarray:
            values, masses = values[masses > 0], masses[masses > 0]
            order = np.argsort(-values)
            skipped = np.searchsorted(masses[order].cumsum(), above * (1 + 1e-12), side="right")
            return values[order[np.minimum(skipped, len(order) - 1)]]

        return np.asarray(_by_row(invert, (self.values, _normalised(self.probabilities)), above))

    def _on_grid(self, step: float, count: int) -> Numeric:
        return round_atoms(self.values, self.probabilities, step, count)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        return _take(self.values, _draw_index(key, self.probabilities, shape))

    def _log_probability(self, values: Array) -> Array:
        def mass_at(table: Array, masses: Array, value: Array) -> Array:
            ordered = jnp.sort(table)
            merged = jnp.zeros_like(masses).at[jnp.searchsorted(ordered, table)].add(masses)
            index = jnp.minimum(jnp.searchsorted(ordered, value), len(table) - 1)
            return jnp.where(ordered[index] == value, merged[index], 0)

        mass = jnp.vectorize(mass_at, signature="(n),(n),()->()")(
            self.values, _normalised(self.probabilities), values
        )
        return jnp.where(mass > 0, jnp.log(jnp.where(mass > 0, mass, 1)), -jnp.inf)


def _is_correlated(rows: list[Numeric], per_period: bool) -> bool:
    """Whether one series, or paths that are given by period, have a clear autocorrelation."""
    if is_traced(rows) or len(set(map(len, rows))) > 1:
        return False
    centred = np.stack(rows) - np.mean(rows, axis=1, keepdims=True)
    centred = centred if per_period else centred.T
    products = centred[1:] * centred[:-1]
    least = max(_CLEAR_CORRELATION, _BEYOND_CHANCE / max(products.size, 1) ** 0.5)
    return bool(abs(products.sum()) > least * products.size * np.mean(centred**2))


def from_history(values: object) -> DemandTable:
    """The table of a user's observations, with a warning if their order mattered."""
    rows, per_period = read_rows("values", values)
    if _is_correlated(rows, per_period):
        warnings.warn(_CORRELATION_LOST, stacklevel=4)
    return tallied(rows, per_period)


def tallied(rows: list[Numeric], per_period: bool = False) -> DemandTable:
    """The table in which each observation in a row is equally likely."""
    tallies = [
        (row, np.ones(len(row))) if is_traced(row) else np.unique(row, return_counts=True)
        for row in rows
    ]
    points, masses = [row for row, _ in tallies], [n / n.sum() for _, n in tallies]
    return DemandTable(points, masses) if per_period else DemandTable(points[0], masses[0])


class Histogram(Demand):
    """Demand spread evenly between consecutive edges. Two equal edges hold a single value."""

    kind: ClassVar[str] = "histogram"
    discrete: ClassVar[bool] = False
    _rank: ClassVar[int] = 1
    edges: Numeric
    probabilities: Numeric

    def __init__(self, edges: object, probabilities: object) -> None:
        self.edges, self.probabilities = _read_table("edges", edges, probabilities, extra=1)
        self._check_same_periods()
        rising = self.edges[..., 1:] >= self.edges[..., :-1]
        checks.require("edges", self.edges, rising, "no larger than the next edge")

    def _midpoints(self) -> Numeric:
        return (self.edges[..., 1:] + self.edges[..., :-1]) / 2

    def _expected(self) -> Numeric:
        return _mean(self._midpoints(), self.probabilities)

    def _deviation(self) -> Numeric:
        within = _mean(namespace(self).diff(self.edges) ** 2 / 12, self.probabilities)
        return (within + _variance(self._midpoints(), self.probabilities)) ** 0.5

    def _invert(self, below: np.ndarray, above: np.ndarray) -> np.ndarray:
        def invert(edges: np.ndarray, masses: np.ndarray, above: np.ndarray) -> np.ndarray:
            return np.interp(above, np.append(0, masses[::-1].cumsum()), edges[::-1])

        return np.asarray(_by_row(invert, (self.edges, _normalised(self.probabilities)), above))

    def _on_grid(self, step: float, count: int) -> Numeric:
        xp, masses = namespace(self), _normalised(self.probabilities)

        def tail_loss(x: Numeric, below: Numeric) -> Numeric:
            # The upper tail is the lower tail of the mirrored histogram.
            upper = _by_row(_lower_loss, (-self.edges[..., ::-1], masses[..., ::-1]), -x)
            return xp.where(below, _by_row(_lower_loss, (self.edges, masses), x), upper)

        return round_by_loss(tail_loss, self._expected()[..., None], step, count)

    def _sample(self, key: PRNGKeyArray, shape: tuple[int, ...]) -> Array:
        bin_key, place_key = jax.random.split(key)
        index = _draw_index(bin_key, self.probabilities, shape)
        low, high = _take(self.edges, index), _take(self.edges, index + 1)
        return low + (high - low) * jax.random.uniform(place_key, shape)


def _lower_loss(edges: Numeric, masses: Numeric, x: Numeric) -> Numeric:
    """E(x - D)+, the integral of the distribution function up to x."""
    xp = namespace((edges, masses, x))
    widths, after = xp.diff(edges), running_sums(masses)
    areas = widths * (after - masses / 2)
    i = xp.clip(xp.searchsorted(edges, x, side="right") - 1, 0, len(masses) - 1)
    depth = xp.clip(x - edges[i], 0, widths[i])
    height = after[i] - masses[i] * (1 - depth / xp.where(widths[i] > 0, 2 * widths[i], 1))
    return (running_sums(areas) - areas)[i] + depth * height + xp.maximum(x - edges[-1], 0)
