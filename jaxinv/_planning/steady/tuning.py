"""The best constant levels and suppliers of many items, for demand from a fixed distribution."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Bool, Float, Int, PyTree

from jaxinv._planning.items import Items
from jaxinv._planning.replay import (
    LongRunMeans,
    Sampling,
    StratifiedSamples,
    long_run,
    mean_record,
    rounded,
    standard_error,
    steady_forecast,
)
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.compiling import program
from jaxinv._runtime.devices import over_devices
from jaxinv._tuning.descent import Descent, check_gradients, descend, differences, probes
from jaxinv._tuning.search import Seed
from jaxinv._tuning.starts.textbook import (
    OUTPUTS,
    LineLevels,
    Strategy,
    textbook_levels,
    unit_costs,
    used_outputs,
)

STEPS, _PERIODS, _MANY_ITEMS = 24, 64, 2048
OPTIMIZER = optax.adam(optax.cosine_decay_schedule(0.3, STEPS, alpha=0.03), b1=0.6, b2=0.95)
# In the units of the outputs, a descent cannot go much further than this times its stride.
_REACH, _LONGEST_STRIDE = 2.5, 27
# Differences this wide see past the jumps that fixed costs make.
WIDTH_WITH_JUMPS = 0.3
# A pair that costs at most this much more than one supplier is kept as a hedge.
_HEDGE = 1.02


class SupplierChoice(NamedTuple):
    """Each item's best candidate and its best single supplier, by their places.

    Attributes:
        saving: Of the first over the second, per period. NaN if no supplier can keep up alone.
    """

    best: Int[np.ndarray, " items"]
    single: Int[np.ndarray, " items"]
    saving: Float[np.ndarray, " items"]


class ConstantLevels(NamedTuple):
    """The levels of both strategies of a `choice`, and how the best one does in the long run.

    Attributes:
        outclassed: The single suppliers that cost over twice as much as another without a limit.
    """

    choice: SupplierChoice
    levels: LineLevels
    single_levels: LineLevels
    long_run: LongRunMeans
    outclassed: Bool[np.ndarray, "items candidates"]


class TuningTask(NamedTuple):
    """What constant levels are tuned for.

    Attributes:
        rows: The items.
        steps: Levels are multiples of these, unless they are 0.
    """

    rows: Int[np.ndarray, " items"]
    shortage_cost: Float[np.ndarray, " items"]
    atoms: Float[np.ndarray, "items atoms"]
    steps: Float[np.ndarray, " items"]

    def take(self, some: np.ndarray) -> "TuningTask":
        """Return a part of the task."""
        return TuningTask(*(field[some] for field in self))


def keeps_up(supply: np.ndarray, atoms: np.ndarray) -> np.ndarray:
    """Return whether a mean `supply`, by item and candidate, keeps backlog from growing."""
    mean, constant = atoms.mean(axis=1, dtype=float)[:, None], np.ptp(atoms, axis=1)[:, None] == 0
    return (supply > mean) | (constant & (supply >= mean * (1 - 1e-6)))


def best_constant_levels(
    items: Items, task: TuningTask, sampling: Sampling, *, hedge: bool = False
) -> ConstantLevels:
    """Tune every worthwhile candidate that can keep up, and compare them on the same demand.

    At full effort, a second supplier has to save more than twice the standard error of its saving.
    With `hedge`, for demand that will move, a pair without fixed costs is kept unless it is dearer.
    """
    supply, everyone = items.candidates.supply[task.rows], np.arange(len(task.rows))
    able = items.stocks.lost_sales | keeps_up(supply, task.atoms)
    able &= items.candidates.worthwhile[task.rows]
    tried = able.copy()
    tried[everyone, supply.argmax(axis=1)] |= ~able.any(axis=1)
    some, places = np.nonzero(tried)
    cases = task.take(some)
    strategy = items.strategy(places, cases.rows).at(cases.shortage_cost)
    levels = tuned_levels(sampling, strategy, cases.atoms, cases.steps)
    estimate = long_run(sampling, strategy, levels, cases.atoms)

    costs, case = np.full(tried.shape, np.inf), np.zeros(tried.shape, int)
    costs[tried], case[tried] = estimate.cost, np.arange(len(some))
    suppliers = len(items.settings.terms.suppliers)
    best, single = costs.argmin(axis=1), costs[:, :suppliers].argmin(axis=1)
    has_single = able[everyone, single]
    single = np.where(tried[everyone, single], single, best)
    savings = estimate.costs[case[everyone, single]] - estimate.costs[case[everyone, best]]
    saving, alone = savings.mean(axis=1), costs[everyone, single]
    noise = 0 if sampling.quick else 2 * standard_error(savings)
    best = np.where(saving > noise + 1e-4 * alone, best, single)
    if hedge and tried.shape[1] > suppliers:
        pair = suppliers + costs[:, suppliers:].argmin(axis=1)
        fees = items.candidates.batched[task.rows, :suppliers].any(axis=1)
        best = np.where(~fees & (costs[everyone, pair] <= _HEDGE * alone), pair, best)
    saving = np.where(has_single, np.where(best == single, 0, saving), np.nan)

    def of(places: np.ndarray, found: PyTree) -> PyTree:
        return jax.tree.map(lambda a: a[case[everyone, places]], found)

    choice = SupplierChoice(best, single, saving)
    outclassed = (costs > 2 * alone[:, None]) & np.isinf(supply[everyone, single, None])
    outclassed[:, suppliers:] = False
    found = of(best, levels), of(single, levels), of(best, estimate)
    return ConstantLevels(choice, *found, outclassed)


def tuned_levels(
    sampling: Sampling, strategy: Strategy, atoms: np.ndarray, steps: np.ndarray
) -> LineLevels:
    """Descend from each item's textbook levels to its best ones, and round them to its step.

    If a level went about as far as a descent can reach, its item starts again with a longer stride
    for that level.
    """
    # Packs alone give stock a short memory, and in a large catalogue the items' noise evens out.
    hurried = sampling.quick and sampling.items > _MANY_ITEMS and strategy.batched is None
    shape = (
        STEPS,
        _PERIODS // (4 if hurried and strategy.slow.terms.rounds else 1),
        sampling.effort.paths,
    )
    samples = StratifiedSamples.draw(sampling.generator(1), strategy, shape)

    def descended(some: np.ndarray, strides: np.ndarray) -> LineLevels:
        def of(rows: np.ndarray) -> tuple[LineLevels, Descent]:
            own = atoms[some[rows]], steps[some[rows]].astype("float32"), strides[rows]
            own = over_devices(own, sampling.mesh)
            return _tune(strategy.take(some[rows]), *own, samples, sampling.seed)

        with sampling.simulating():
            found, descent = sampling.in_chunks(of, len(some))
        check_gradients(descent.failures, STEPS, "tuning the levels")
        far = (np.abs(descent.point) > _REACH) & (strides < _LONGEST_STRIDE)
        if len(again := np.flatnonzero(far.any(axis=1))):
            longer = np.where(far, 3 * strides, strides)
            found = with_rows(found, again, descended(some[again], longer[again]))
        return found

    strides = np.ones((len(atoms), len(used_outputs(strategy))), "float32")
    levels = descended(np.arange(len(atoms)), strides)
    return rounded(jax.tree.map(lambda a: a.astype(float), levels), steps)


def with_rows(whole: PyTree, rows: np.ndarray, part: PyTree) -> PyTree:
    """Overwrite some `rows` of the arrays in `whole` with those of `part`, and return it."""
    for old, new in zip(*map(jax.tree.leaves, (whole, part)), strict=True):
        old[rows] = new
    return whole


@program
def _tune(
    strategy: Strategy,
    atoms: Array,
    steps: Array,
    strides: Numeric,
    samples: StratifiedSamples,
    seed: Seed,
) -> tuple[LineLevels, Descent]:
    forecast, used = steady_forecast(atoms), used_outputs(strategy)
    scale = forecast.error * sum(unit_costs(strategy.stocks)) + 1e-30

    def levels_at(point: Array) -> LineLevels:
        outputs = jnp.zeros((len(atoms), OUTPUTS)).at[:, np.array(used)].set(strides * point)
        return textbook_levels(strategy, forecast, outputs)

    def as_if_rounded(levels: PyTree) -> LineLevels:
        # Whole demand in effect rounds a batch up. Half a step less makes that the nearest one.
        if strategy.batched is None:
            return levels
        half = steps[None] / 2
        return tuple(line._replace(reorder_point=line.reorder_point + half) for line in levels)

    def gradient(point: Array, step: Array, width: Array) -> tuple[Array, Array]:
        width = width if strategy.batched is None else jnp.maximum(width, WIDTH_WITH_JUMPS)
        levels = as_if_rounded(jax.vmap(levels_at)(probes(point, width)))
        record = mean_record(strategy, levels, atoms, samples, step, ~seed)
        return differences(record.cost.mean(axis=1) / scale[None], width)

    descent = descend(gradient, jnp.zeros((len(atoms), len(used))), STEPS, OPTIMIZER)
    return levels_at(descent.point), descent
