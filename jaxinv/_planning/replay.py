"""Simulate the levels of many items, on the demand that came or on draws from a distribution.

Each item's random numbers depend on the seed and on its row alone, so no result depends on how the
items are cut into chunks or spread over devices.
"""

import contextlib
import math
from collections.abc import Callable, Iterator
from typing import NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinv._dynamics.period import Record
from jaxinv._dynamics.scenarios import scored, standing_in
from jaxinv._model.stocks import StockState
from jaxinv._planning.steady.distributions import ATOMS
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.compiling import brief_work, precision, program, work
from jaxinv._runtime.devices import in_chunks, over_devices, rows_at_once
from jaxinv._simulation.replay import replay, totals
from jaxinv._tuning.search import Seed
from jaxinv._tuning.starts.textbook import Forecast, LineLevels, Strategy, order_quantity

Result = TypeVar("Result")

# Items in one call: enough to fill a CPU core's vector lanes and cache, or an accelerator.
_CPU_CHUNK, _ACCELERATOR_CHUNK = 128, 4096
# A history is only one path, so more items go in one call.
_LEAST_REPLAYED, _REPLAY_CHUNK = 64, 2048
# A replay is lengthened to a multiple of this, so that replays share one program.
_PERIODS_UNIT = 64
# The paths of a long-run estimate, and their periods. Order cycles, lots and capacities give the
# stock a longer memory, and its paths are so many times longer.
_PATHS, _PERIODS, _LONGER = 8, 128, 4
# For so few items, compiling quickly matters more than running quickly.
_FEW_ITEMS = 1000
_NO_SEED = np.zeros(2, "uint32")


class _Effort(NamedTuple):
    """The paths in each step of a descent, and the samples of a long-run estimate."""

    paths: int
    samples: int


# The full and the quick effort, by the most items of a catalogue.
_EFFORTS = {
    16: (_Effort(8, 128), _Effort(8, 16)),
    128: (_Effort(8, 32), _Effort(8, 4)),
    2048: (_Effort(4, 8), _Effort(1, 2)),
    math.inf: (_Effort(2, 4), _Effort(1, 2)),
}


class Sampling(NamedTuple):
    """Where a plan's random numbers come from, and where it computes.

    Attributes:
        items: The size of the catalogue, which decides the shapes of its programs.
        seed: It may be left out for work that draws no random numbers.
        quick: Whether to sample and train less, for results that are compared but not shipped.
    """

    items: int
    seed: Seed = _NO_SEED
    mesh: Mesh | None = None
    quick: bool = False

    @property
    def effort(self) -> _Effort:
        """How much is sampled for each item."""
        return next(each[self.quick] for most, each in _EFFORTS.items() if self.items <= most)

    def generator(self, stream: int) -> np.random.Generator:
        """Return one of the independent streams of random numbers on the host."""
        return np.random.default_rng([*self.seed.tolist(), stream])

    def in_chunks(self, of: Callable[[np.ndarray], Result], count: int) -> Result:
        """Call `of` on the numbers of `count` rows, a chunk at a time, and join its arrays."""
        most = _CPU_CHUNK if jax.default_backend() == "cpu" else _ACCELERATOR_CHUNK
        # A search ends with a few items, which should not have to pay for a large chunk.
        return in_chunks(of, count, rows_at_once(self.items // 4 + 1, most, self.mesh))

    def simulating(self) -> contextlib.AbstractContextManager[None]:
        """Compile the long simulations inside for speed, unless there are only a few items."""
        return work("heavy" if self.items > min(_EFFORTS) else "usual")

    @contextlib.contextmanager
    def computing(self) -> Iterator[None]:
        """Work in single precision, which is enough and gives everyone the same plan."""
        with precision(False), brief_work(self.items <= _FEW_ITEMS):
            yield


class HistoryRun(NamedTuple):
    """What levels did on real demand. Cost and unmet demand are 0 where demand is unknown."""

    cost: Float[np.ndarray, "periods items"]
    unmet: Float[np.ndarray, "periods items"]
    inventory: Float[np.ndarray, "periods items"]


class LongRunMeans(NamedTuple):
    """Means per period in a long simulation. Purchases at the lowest price are left out."""

    costs: Float[np.ndarray, "items paths"]
    demand: Float[np.ndarray, " items"]
    unmet: Float[np.ndarray, " items"]
    stockouts: Float[np.ndarray, " items"]
    deliveries: Float[np.ndarray, "items lines"]

    @property
    def cost(self) -> Float[np.ndarray, " items"]:
        """The mean cost."""
        return self.costs.mean(axis=1)

    @property
    def fill_rate(self) -> Float[np.ndarray, " items"]:
        """The share of demand that is met from stock."""
        return 1 - self.unmet / np.where(self.demand > 0, self.demand, 1)


def standard_error(costs: Float[np.ndarray, "items paths"]) -> Float[np.ndarray, " items"]:
    """Return the standard error of the mean over paths."""
    return costs.std(axis=1, ddof=1) / np.sqrt(costs.shape[1])


def rounded(levels: LineLevels, steps: Float[np.ndarray, " items"]) -> LineLevels:
    """Round levels on the host to multiples of the `steps` that are not 0."""
    unit = np.where(steps > 0, steps, 1)

    def nearest(values: np.ndarray) -> np.ndarray:
        return np.where(steps > 0, np.round(values / unit) * unit, values)

    found = []
    for line in levels:
        found.append(own := jax.tree.map(nearest, line))
        if line.reorder_point is not None:
            # A reorder point is the highest position that orders, so it lies below the level.
            batch = np.maximum(nearest(np.subtract(line.level, line.reorder_point)), steps)
            point = np.where(np.isinf(line.reorder_point), np.inf, own.level - batch)
            found[-1] = own._replace(reorder_point=point)
    return tuple(found)


def faded(levels: LineLevels, share: Float[np.ndarray, "..."]) -> LineLevels:
    """Return a `share` of levels on the host. Where it is 0, they order only what is owed."""

    def scaled(values: np.ndarray) -> np.ndarray:
        return np.where(np.isfinite(values), share, 1).astype(values.dtype) * values + 0.0

    return tuple(
        jax.tree.map(scaled, line)._replace(cap=line.cap, threshold=line.threshold)
        for line in levels
    )


def rule_for(strategy: Strategy, levels: LineLevels) -> LineLevels:
    """Say which open orders each line counts: all of them, but for a dual index's fast line."""
    *fast, slow = levels
    if fast and strategy.batched is not None:
        within = jnp.where(strategy.batched, *strategy.lead_times[::-1])
        fast = [fast[0]._replace(within=within)]
    return *fast, slow._replace(within=strategy.stocks.pipeline_length)


def opening_state(strategy: Strategy, forecast: Forecast, share: Numeric | float) -> StockState:
    """Return a state with a full pipeline, and `share` × (2 × std + a batch) on hand."""
    mean, std = (jnp.multiply(each, forecast.far) for each in (forecast.level, forecast.error))
    batch = order_quantity(strategy.stocks, strategy.slow, mean)
    return StockState.steady(strategy.stocks, (2 * std + batch) * share, mean)


def on_history(
    sampling: Sampling,
    strategy: Strategy,
    levels: LineLevels,
    forecast: Forecast,
    demand: Float[np.ndarray, "periods items"],
) -> HistoryRun:
    """Run `levels` through `demand`. Where that is unknown, it is taken to be the `forecast`.

    Levels and the forecast are by period and item, or by item alone.
    """
    known, after = ~np.isnan(demand), ((0, -len(demand) % _PERIODS_UNIT), (0, 0))
    filled = standing_in(forecast.level * forecast.near, demand, known)

    def of(rows: np.ndarray) -> HistoryRun:
        def part(values: np.ndarray) -> np.ndarray:
            chunk = np.broadcast_to(values, demand.shape)[:, rows].astype("float32")
            return np.pad(chunk, after, mode="edge")

        own, units = over_devices(jax.tree.map(part, (levels, filled)), sampling.mesh, axis=1)
        first = jax.tree.map(lambda a: part(a)[0], forecast)
        return _on_history(strategy.take(rows), first, own, units, sampling.seed, rows)

    size = rows_at_once(max(sampling.items, _LEAST_REPLAYED), _REPLAY_CHUNK, sampling.mesh)
    cost, unmet, inventory = (a[: len(demand)] for a in in_chunks(of, len(known.T), size, 1))
    return HistoryRun(np.asarray(scored(cost, known)), np.asarray(scored(unmet, known)), inventory)


@program
def _on_history(
    strategy: Strategy,
    first: Forecast,
    levels: LineLevels,
    demand: Array,
    seed: Seed,
    rows: Numeric,
) -> HistoryRun:
    start, keys = opening_state(strategy, first, 0.5), keys_of(seed, rows)
    record = replay(strategy.stocks, rule_for(strategy, levels), start, demand, keys)
    return HistoryRun._make([record.cost, record.unmet, record.inventory])


def keys_of(seed: Seed, numbers: Numeric) -> PRNGKeyArray:
    """Return a key for each of `numbers`. Distinct keys are independent, so none is hashed."""
    halves = jnp.broadcast_arrays(seed[0], seed[1] + numbers.astype("uint32"))
    return jax.random.wrap_key_data(jnp.stack(halves, axis=-1), impl="threefry2x32")


class StratifiedSamples(NamedTuple):
    """Which atom each path draws in each period, and that period's weight: 0 in the warm-up."""

    picks: Int[Numeric, "*samples length paths"]
    weights: Float[Numeric, " length"]

    @classmethod
    def draw(
        cls, generator: np.random.Generator, strategy: Strategy, shape: tuple[int, int, int]
    ) -> "StratifiedSamples":
        """Return so many samples, periods after the warm-up, and paths.

        In those periods, the paths of a sample together draw every atom about equally often.
        """
        (samples, periods, paths), warmup = shape, 2 * strategy.stocks.pipeline_length + 4
        limited = any(np.isfinite(x.terms.capacity).any() for x in (strategy.fast, strategy.slow))
        if limited or strategy.batched is not None or not strategy.slow.terms.plain:
            periods, warmup = _LONGER * periods, warmup + 32
        offsets = (generator.permutation(samples)[:, None] + 0.5) / samples
        spaced = (np.arange(periods * paths) + offsets) * ATOMS / (periods * paths)
        counted = generator.permuted(spaced.astype("int32"), axis=1).reshape(samples, -1, paths)
        first = generator.integers(0, ATOMS, (samples, warmup, paths), "int32")
        weights = np.repeat([0, 1 / periods], [warmup, periods])
        return cls(np.concatenate([first, counted], axis=1), weights)


def mean_record(
    strategy: Strategy,
    levels: LineLevels,
    atoms: Float[Array, "items atoms"],
    samples: StratifiedSamples,
    number: Int[Array, ""],
    seed: Seed,
) -> Record:
    """Return the means in the sample of this `number`, by set of levels, path and item.

    `levels` are by set and item. All sets and items share each path's random numbers.
    """
    (length, paths), (sets, items) = samples.picks.shape[1:], np.shape(levels[0].level)
    shape, seed = (sets, paths, items), seed + number.astype("uint32")

    # One long axis of stocks compiles and runs faster than three short ones.
    def flat(values: Numeric) -> Array:
        return jnp.broadcast_to(values, shape).ravel()

    path, forecast = flat(jnp.arange(paths)[:, None]), jax.tree.map(flat, steady_forecast(atoms))
    strategy = strategy.take(flat(jnp.arange(items)))
    rule = rule_for(strategy, jax.tree.map(lambda a: flat(a[:, None]), levels))
    start = opening_state(strategy, forecast, (path.astype(float) + 0.5) / paths)
    if not strategy.stocks.lost_sales:
        # Under a tight capacity, a safety stock would take longer to build than a path lasts.
        lowest = [x.level if x.reorder_point is None else jnp.fmin(*x[:2]) for x in rule]
        safety = jnp.where(strategy.single, lowest[-1], lowest[0]) - start.position - forecast.level
        limited = jnp.isfinite(strategy.fast.terms.capacity)
        start = start._replace(inventory=start.inventory + jnp.where(limited, safety.clip(0), 0))
    demand = jnp.broadcast_to(atoms.T[samples.picks[number]][:, None], (length, *shape))
    demand, weights = demand.reshape(length, -1), jnp.asarray(samples.weights)
    found = totals(strategy.stocks, rule, start, demand, keys_of(seed, path), weights)
    return jax.tree.map(lambda a: a.reshape(shape), found)


def steady_forecast(atoms: Float[Array, "items atoms"]) -> Forecast:
    """Return the forecast of demand that is drawn from `atoms`. Its error is never 0."""
    mean = atoms.mean(axis=1)
    return Forecast.steady(mean, atoms.std(axis=1) + 1e-4 * mean + 1e-20)


def long_run(
    sampling: Sampling, strategy: Strategy, levels: LineLevels, atoms: np.ndarray
) -> LongRunMeans:
    """Simulate constant `levels`. Every call of one plan draws the same atoms."""
    most = sampling._replace(quick=False).effort.samples
    samples = StratifiedSamples.draw(sampling.generator(0), strategy, (most, _PERIODS, _PATHS))
    count = np.array(sampling.effort.samples, "int32")

    def of(rows: np.ndarray) -> LongRunMeans:
        chunk = jax.tree.map(lambda a: a[rows].astype("float32"), (levels, atoms))
        own, values = over_devices(chunk, sampling.mesh)
        return _long_run(strategy.take(rows), own, values, samples, count, sampling.seed)

    with sampling.simulating():
        return jax.tree.map(lambda a: a.astype(float), sampling.in_chunks(of, len(atoms)))


@program
def _long_run(
    strategy: Strategy,
    levels: LineLevels,
    atoms: Array,
    samples: StratifiedSamples,
    count: Numeric,
    seed: Seed,
) -> LongRunMeans:
    levels, lines = jax.tree.map(lambda a: a[None], levels), len(strategy.stocks.lines)

    def add(sample: Array, sums: Array) -> Array:
        record = mean_record(strategy, levels, atoms, samples, sample, seed)
        figures = record.cost, record.demand, record.unmet, record.stockout, *record.deliveries
        return sums + jnp.concatenate(figures)

    sums = lax.fori_loop(0, count, add, jnp.zeros((4 + lines, _PATHS, len(atoms))))
    by_path = sums / count.astype(float)
    means = by_path.mean(axis=1)
    return LongRunMeans(by_path[0].T, means[1], means[2], means[3], means[4:].T)
