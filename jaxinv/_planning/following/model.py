"""The trained model, and the levels that it sets from a history."""

from collections.abc import Callable
from typing import NamedTuple, TypeAlias

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import Array, Float, Int

from jaxinv._planning import diagnostics
from jaxinv._planning.following import forecasts
from jaxinv._planning.following.features import FEATURES, Series, describe
from jaxinv._planning.following.seasons import Season, seasonal_index
from jaxinv._planning.items import ItemHistory
from jaxinv._planning.replay import Sampling, stopped
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.compiling import program
from jaxinv._runtime.devices import in_chunks, over_devices, rows_at_once
from jaxinv._runtime.errors import InputError
from jaxinv._tuning.starts.textbook import OUTPUTS, Forecast, LineLevels, Strategy, textbook_levels

Network: TypeAlias = Callable[[Float[Array, " features"]], Float[Array, " outputs"]]

# Histories are lengthened to a multiple of this, so that next week's shares its programs.
_PERIODS_UNIT = 64
# Levels are computed for so many periods in a call, so that all spans share one program.
_BLOCK = 8
# Items times periods whose features are held at once. Training samples so many from a catalogue.
_CELLS = 800_000


class Ensemble(eqx.Module):
    """The mean of a few multilayer perceptrons of one shape."""

    weights: tuple[Float[Numeric, "members inputs outputs"], ...]
    biases: tuple[Float[Numeric, "members outputs"], ...]

    def __call__(self, features: Float[Array, " features"]) -> Float[Array, " outputs"]:
        """Return the outputs for one item in one period."""
        members = []
        for k in range(len(self.weights[0])):
            x = features
            for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
                # This is squareplus, less 1/2. JAX's own guards against overflow, which is slow.
                x = (x + jnp.sqrt(x * x + 1) - 1) / 2 if layer else x
                x = jnp.dot(x, jnp.asarray(weight[k], x.dtype), precision="highest")
                x += jnp.asarray(bias[k], x.dtype)
            members.append(x)
        return sum(members[1:], members[0]) / len(members)


class Model(eqx.Module):
    """What turns an item's history into today's levels. `plan` trains one.

    Attributes:
        network: From an item's `FEATURES` numbers to the `OUTPUTS` that move its textbook levels.
        seasons: Those that the history bore out.
        rate: Of the exponential smoothing that gives an item's expected demand.
        trust: From 0 to 1: how far expected demand follows the user's forecast.
    """

    network: Network
    seasons: tuple[Season, ...]
    rate: Float[np.ndarray, ""]
    trust: Float[np.ndarray, ""]

    @classmethod
    def textbook(cls, seasons: tuple[Season, ...] = ()) -> "Model":
        """Return exponential smoothing with a normal safety stock, which needs no training."""
        nothing = np.zeros((1, FEATURES, OUTPUTS), "float32"), np.zeros((1, OUTPUTS), "float32")
        return cls(Ensemble(nothing[:1], nothing[1:]), seasons, np.array(0.2), np.array(0.0))


class MovingLevels(NamedTuple):
    """What a model gives, by period and item. Each entry depends only on the demand before it.

    Attributes:
        zero_run: For how long the item has not sold, where that means that it is discontinued, and
            otherwise 0. A discontinued item expects no demand, and is not stocked.
    """

    forecast: Forecast
    levels: LineLevels
    zero_run: Int[np.ndarray, "periods items"]


def moving_levels(
    model: Model,
    history: ItemHistory,
    strategy: Strategy,
    origin: int,
    when: range,
    sampling: Sampling,
) -> MovingLevels:
    """Return the levels of the periods `when`, with the seasons known before period `origin`."""
    arrays, rest = eqx.partition(model.network, eqx.is_inexact_array)
    network = eqx.combine(jax.tree.map(lambda a: np.asarray(a, "float32"), arrays), rest)
    periods = np.array(when, "int32") + padding(history)
    blocks = np.pad(periods, (0, -len(when) % _BLOCK), mode="edge").reshape(-1, _BLOCK)

    def of(rows: np.ndarray) -> tuple[Forecast, LineLevels]:
        own = strategy.take(rows)
        described = features_of(model, history.take(rows), own, origin, sampling.mesh)
        parts = [_levels(own, *_outputs(network, *described, block)) for block in blocks]
        return jax.tree.map(lambda *each: np.concatenate(each)[: len(when)], *parts)

    count = len(history.demand)
    forecast, levels = in_chunks(of, count, chunk_size(history, sampling.mesh), axis=1)
    run = discontinued(model, history, strategy.stocks.pipeline_length, origin)[np.array(when)]
    forecast = forecast._replace(level=np.where(run > 0, 0, forecast.level))
    return MovingLevels(forecast, stopped(levels, run > 0), run)


def discontinued(
    model: Model, history: ItemHistory, lead_time: int, origin: int
) -> Int[np.ndarray, "periods+1 items"]:
    """Return the `zero_run` before each period, and after the last."""
    demand = diagnostics.while_open(history.demand)
    found = diagnostics.zero_runs(demand)
    # A season can only excuse a run, so the other rows need no index.
    if model.seasons and len(rows := np.flatnonzero(found.any(axis=1))):
        season = seasonal_index(model.seasons, history.take(rows).before(origin), history.periods)
        found[rows] = diagnostics.zero_runs(demand[rows], season)
    return np.where(history.foreseen(lead_time), 0, found.T)


def chunk_size(history: ItemHistory, mesh: Mesh | None) -> int:
    """Return for how many items the features are computed at once."""
    rows = len(history.demand)
    return rows_at_once(rows + rows // 7, _CELLS // (history.periods + _PERIODS_UNIT // 2), mesh)


def padding(history: ItemHistory) -> int:
    """Return how many unknown periods `features_of` puts before the history."""
    return -history.periods % _PERIODS_UNIT


def indices(
    model: Model, history: ItemHistory, origin: int, periods: int
) -> tuple[np.ndarray, np.ndarray]:
    """Return the seasonal index of so many `periods`, and the user's forecast as an index."""
    season = seasonal_index(model.seasons, history.before(origin), periods)
    if history.forecast is None:
        return season, season
    missing = max(periods - history.forecast.shape[1], 0)
    given = np.pad(history.forecast[:, :periods], ((0, 0), (0, missing)), constant_values=np.nan)
    return season, forecasts.forecast_index(given, season)


def features_of(
    model: Model, history: ItemHistory, strategy: Strategy, origin: int, mesh: Mesh | None
) -> tuple[Forecast, Float[Array, "periods rows features"]]:
    """Return the forecast and the features of the `padding`, each period, and the next one."""
    ahead = history.periods + 2 * strategy.stocks.pipeline_length + 3
    season, forecast = indices(model, history, origin, ahead)
    index = forecasts.blended(season, forecast, float(model.trust))
    # A forecast that deserves no trust must not be leant on by the network either.
    forecast = forecasts.blended(season, forecast, min(4 * float(model.trust), 1))
    # Every length of the history within one unit gives the same shapes.
    arrays = [
        np.pad(each.T.astype("float32"), ((padding(history), 0), (0, 0)), constant_values=fill)
        for each, fill in ((history.demand, np.nan), (index, 1), (forecast, 1))
    ]
    return _describe(over_devices(Series(*arrays), mesh, axis=1), strategy, model.rate)


_describe = program(describe)


def outputs_of(
    network: Network, features: Float[Array, "periods rows features"]
) -> Float[Array, "periods rows outputs"]:
    """Apply `network` to each period and row."""
    outputs = jax.vmap(network)(features.reshape(-1, FEATURES))
    if np.shape(outputs)[1:] != (OUTPUTS,):
        raise InputError(
            f"network returned shape {np.shape(outputs)[1:]}. Return {OUTPUTS} numbers for each "
            f"vector of {FEATURES}."
        )
    return outputs.reshape(*features.shape[:2], OUTPUTS).astype(float)


# These are two programs, so that a second network does not compile the levels again.
@program
def _outputs(
    network: Network, forecast: Forecast, features: Array, periods: Array | np.ndarray
) -> tuple[Forecast, Array]:
    forecast, features = jax.tree.map(lambda a: a[periods], (forecast, features))
    return forecast, outputs_of(network, features)


@program
def _levels(strategy: Strategy, forecast: Forecast, outputs: Array) -> tuple[Forecast, LineLevels]:
    return forecast, jax.vmap(textbook_levels, (None, 0, 0))(strategy, forecast, outputs)
