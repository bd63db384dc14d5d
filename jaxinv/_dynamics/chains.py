"""A supply chain in the form that a compiled loop takes: its draws, its start, its policy."""

from typing import Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from jaxinv._dynamics.rollout import Decide, Paths
from jaxinv._dynamics.scenarios import Draws, delivery_scores, draw_deliveries, score
from jaxinv._model.chains.chain import SupplyChain, demand_moments, stocks_of, travelling_with
from jaxinv._model.chains.demands import Demands
from jaxinv._model.chains.state import ChainPolicy, ChainState, line_orders
from jaxinv._model.stocks import Stocks, StockState
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.errors import InputError, calling


class RunnableChain(eqx.Module):
    """A chain as arrays alone, so that chains of the same shape share their programs.

    Attributes:
        mean: Each stock's mean demand.
        leaders: By line, the line whose draw of a lead time it shares, which may be itself.
        given: Demand to replay, instead of drawing it.
    """

    stocks: Stocks
    demand: Demands
    mean: Float[Numeric, " stocks"]
    inventory: Float[Numeric, " stocks"]
    pipeline: Float[Numeric, "stocks due"]
    leaders: Int[Numeric, " lines"]
    given: Float[Numeric, "paths periods stocks"] | None = None

    @classmethod
    def of(cls, chain: SupplyChain, given: Numeric | None = None) -> Self:
        """Return `chain`, with any demand that is `given` for it."""
        start = chain.initial_inventory, chain.initial_pipeline
        mean, _ = demand_moments(chain)
        return cls(stocks_of(chain), chain.demand, mean, *start, travelling_with(chain), given)

    def start(self, paths: int) -> Paths:
        """Return so many paths in the initial state."""

        def each(by_stock: Numeric) -> Array:
            return jnp.tile(jnp.asarray(by_stock, float)[:, None], (1, paths))

        due = tuple(map(each, self.pipeline.T))
        return Paths.starting(self.stocks, StockState(each(self.inventory), due))

    def draw(self, key: PRNGKeyArray | None, periods: Int[Numeric, " n"], paths: int) -> Draws:
        """Return the draws of `periods`. The key may be None if nothing is random."""
        shape = len(periods), paths
        # Demand folds small numbers into its key.
        own = None if key is None else jax.random.fold_in(key, 2**30)
        delivery = draw_deliveries(self.stocks, own, shape)
        if delivery.lead_time is not None:
            delivery = delivery._replace(lead_time=delivery.lead_time[..., self.leaders])
        if self.given is None:
            assert key is not None
            demand = self.demand.sample(key, shape)
        else:
            demand = jnp.take(self.given, periods, axis=1, mode="clip").swapaxes(0, 1)
        return jax.tree.map(lambda drawn: drawn.swapaxes(1, 2), Draws(demand, delivery))

    def scores(self, draws: Draws) -> Float[Array, "periods paths"]:
        """Return the sum of the `score` of all the discrete `draws`."""
        found, drawn = delivery_scores(self.stocks, draws.deliveries), draws.demand
        for kind, members in zip(self.demand.kinds, self.demand.members, strict=True):
            if kind.discrete and self.given is None:
                own = lax.stop_gradient(drawn[:, np.array(members)])
                found.append(score(kind, own, jnp.arange(len(members))[None, :, None]))
        return sum((each.sum(1) for each in found), jnp.zeros((len(drawn), len(draws))))

    def deciding_by(self, policy: ChainPolicy) -> Decide:
        """Return the `Decide` of a chain's policy."""

        def decide(period: Array, state: StockState, _: None) -> tuple[Array, None]:
            seen = ChainState._at(state, period)
            try:
                with calling(policy):
                    answer = policy(seen)
            except AttributeError as error:
                if error.obj is not seen:
                    raise
                raise InputError(
                    f"policy asks for state.{error.name}, but a supply chain's state has only "
                    "inventory, pipeline, period and position(). A rule for one stock cannot run a "
                    "chain: let tune find one that does."
                ) from error
            return line_orders(answer, len(self.leaders), "policy returned", "Return"), None

        return decide
