"""Where a period's demand, deliveries, lead times and regime come from: drawn, or replayed."""

import abc
import functools
import math
from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, ArrayLike, Float, Int, PRNGKeyArray

from jaxinv._dynamics import deliveries
from jaxinv._dynamics.score import score
from jaxinv._model.delivery import random_leads, unreliable
from jaxinv._model.distributions.base import Demand
from jaxinv._model.problem import Problem, timeline_of
from jaxinv._model.stocks import ByLine, Stocks
from jaxinv._model.timeline import Timeline
from jaxinv._runtime.arrays import Numeric
from jaxinv_kernels.loops import fori_loop

_TABLE_SIZE, _MOST_TABLE_ENTRIES = 4096, 2**17


class Draws(eqx.Module):
    """The random numbers of a run, by period and path. `len` and indexing refer to the paths."""

    demand: Float[Array, "..."]
    deliveries: ByLine
    """A `Delivery` by line."""
    successors: Int[Array, "..."] | None = None
    """By period, regime and path: the regime that would follow. Then `demand` is by regime too."""

    def met(self, regime: Int[Array, ""] | None) -> tuple[Array, Array | None]:
        """Return the demand of one period and path that is in `regime`, and the next regime."""
        if regime is None or self.successors is None:
            return self.demand, regime
        return lax.select_n(regime, *self.demand), lax.select_n(regime, *self.successors)

    def __len__(self) -> int:
        return self.demand.shape[-1]

    def __getitem__(self, paths: slice | None) -> Self:
        return jax.tree.map(lambda draws: draws[..., paths], self)


class Scenarios(eqx.Module):
    """A source of sample paths of demand. Every simulation of a problem draws from one."""

    def draw(
        self, problem: Problem, key: PRNGKeyArray | None, periods: Int[Numeric, " n"], paths: int
    ) -> Draws:
        """Return the draws of `periods`. The key may be None if nothing is random."""
        shape, timeline, dates = (len(periods), paths), timeline_of(problem), periods[:, None]
        supply = deliveries.draw(Stocks.of(problem), key, shape)

        def demand(regime: Array | None) -> Array:
            own = key if regime is None or key is None else jax.random.fold_in(key, regime + 2**30)
            return self._demand(own, dates, timeline.phase(dates, regime), paths)

        if problem.regimes is None:
            return Draws(demand(None), supply)
        regimes = jnp.arange(len(problem.regimes.names), dtype="int32")
        passed = jnp.cumsum(timeline.transitions, axis=1)[None, :, :-1, None].astype("float32")
        luck = deliveries.uniform(key, 0, shape)[:, None, None]
        successors = (luck >= passed).sum(axis=2, dtype="int32")
        return Draws(jax.vmap(demand, out_axes=1)(regimes), supply, successors)

    def scores(self, problem: Problem, draws: Draws, periods: Int[Array, " n"]) -> list[Array]:
        """Return the `score` of each of the discrete `draws`; of demand, by regime too."""
        return deliveries.scores(Stocks.of(problem), draws.deliveries)

    def expected(self) -> Numeric | None:
        """Return mean demand, as one number or by phase; None if demand is given, not drawn."""
        return None

    def tabulated(self) -> "Scenarios":
        """Return the same distribution in a form that lets problems share programs, if any does."""
        return self

    @abc.abstractmethod
    def _demand(
        self, key: PRNGKeyArray | None, periods: Numeric, phases: Numeric, paths: int
    ) -> Array: ...


class Independent(Scenarios):
    """Each period's demand is drawn afresh from its distribution."""

    demand: Demand

    def scores(self, problem: Problem, draws: Draws, periods: Int[Array, " n"]) -> list[Array]:
        found = super().scores(problem, draws, periods)
        if self.demand.discrete:
            timeline, drawn = timeline_of(problem), lax.stop_gradient(draws.demand)
            if problem.regimes is None:
                found.append(score(self.demand, drawn, timeline.phase(periods[:, None])))
            else:
                regimes = jnp.arange(drawn.shape[1], dtype="int32")[None, :, None]
                phases = timeline.phase(periods[:, None, None], regimes)
                found.append(score(self.demand, drawn, phases))
        return found

    def expected(self) -> Numeric:
        return self.demand.expected()

    def tabulated(self) -> Scenarios:
        leaves, structure = jax.tree.flatten(self.demand)
        contents = tuple((np.shape(leaf), np.asarray(leaf, float).tobytes()) for leaf in leaves)
        return Tabulated(_quantiles(structure, contents), self.expected())

    def _demand(
        self, key: PRNGKeyArray | None, periods: Numeric, phases: Numeric, paths: int
    ) -> Array:
        assert key is not None
        return self.demand.sample(key, (len(periods), paths), phases)


class Tabulated(Scenarios):
    """Independent demand from a table of its quantiles, so that every kind shares one program.

    Attributes:
        quantiles: Entry i of a row is the demand exceeded with probability ((i + 1/2) / n)**4,
            which resolves the upper tail finely. There is one row, or one per phase.
        mean: Of the demand that the table stands for.
    """

    quantiles: Float[Numeric, "rows size"]
    mean: Float[Numeric, "..."]

    def expected(self) -> Numeric:
        return self.mean

    def _demand(
        self, key: PRNGKeyArray | None, periods: Numeric, phases: Numeric, paths: int
    ) -> Array:
        assert key is not None
        rows, size = self.quantiles.shape
        tail = jax.random.uniform(key, (len(periods), paths), "float32")
        column = jnp.minimum((jnp.sqrt(jnp.sqrt(tail)) * size).astype("int32"), size - 1)
        row = jnp.minimum(phases, rows - 1).astype("int32") if rows > 1 else 0
        return jnp.ravel(self.quantiles).at[row * size + column].get(mode="promise_in_bounds")


class Replayed(Scenarios):
    """The demand that came, on one path or on each."""

    history: Float[Numeric, "paths periods"]

    def _demand(
        self, key: PRNGKeyArray | None, periods: Numeric, phases: Numeric, paths: int
    ) -> Array:
        history = jnp.asarray(self.history, dtype=float).T
        given = history[jnp.minimum(periods[:, 0], len(history) - 1)]
        return jnp.broadcast_to(given, (len(periods), paths))


def left_to_chance(problem: Problem) -> str:
    """Return what is random besides demand, in words; nothing if nothing is."""
    parts = {
        "deliveries": unreliable(problem),
        "lead times": random_leads(problem),
        "regimes": problem.regimes,
    }
    return " and ".join(name for name, present in parts.items() if present)


def scenarios_of(problem: Problem) -> Scenarios:
    """Return the scenarios that `problem` itself describes."""
    return Independent(problem.demand)


def regime_shares(timeline: Timeline) -> Float[Array, " regimes"]:
    """Return each regime's long-run share of the periods. Unlike `Timeline.shares`, it traces."""

    def squared(_: Array, chain: Array) -> Array:
        chain = jnp.matmul(chain, chain, precision="highest")
        return chain / chain.sum(axis=1, keepdims=True)

    # Halving makes a periodic chain settle too.
    lazy = (timeline.transitions + jnp.eye(len(timeline.transitions))) / 2
    return fori_loop(0, 30, squared, lazy)[timeline.first_regime]


def drawn_regimes(
    shares: Float[ArrayLike, " regimes"], luck: Float[Array, " paths"]
) -> Int[Array, "..."]:
    """Return the regime that each uniform number draws."""
    passed = jnp.cumsum(shares)[:-1, None].astype(luck.dtype)
    return (luck[None] >= passed).sum(axis=0, dtype="int32")


@functools.lru_cache(maxsize=64)  # Quantiles take a while.
def _quantiles(
    structure: jax.tree_util.PyTreeDef, contents: tuple[tuple[tuple[int, ...], bytes], ...]
) -> np.ndarray:
    demand = structure.unflatten(np.frombuffer(x).reshape(shape) for shape, x in contents)
    size = int(np.clip(_MOST_TABLE_ENTRIES // math.prod(demand.period_shape), 256, _TABLE_SIZE))
    return demand.quantile(1 - ((np.arange(size) + 0.5) / size) ** 4).reshape(-1, size)
