"""Sharing out a limit, against brute force."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.scarcity.rationing import Limit, share_out
from jaxinv._model.sharing import Pools

ONE_POOL = Pools(np.zeros(3, "int32"), 1)


@jax.jit
def by_price(pack, weight, most, wish, steepness):
    """Each line's cost is steepness * (order - wish)**2 / 2."""
    terms = OrderTerms(capacity=jnp.full(3, jnp.inf), pack=pack)

    def wanted(price):
        return terms.allowed(wish - price * weight / steepness)

    return share_out(terms, Limit(ONE_POOL, most[None], weight), jnp.zeros(3), wanted)


def test_a_price_shares_out_nearly_as_well_as_brute_force():
    rng, excess = np.random.default_rng(0), []
    for _ in range(100):
        pack, weight = rng.choice([1.0, 2.0, 3.0], (2, 3))
        wish, steepness = rng.uniform(2, 12, 3), rng.uniform(0.3, 3, 3)
        most = np.round(rng.uniform(0.3, 1.1) * wish @ weight)
        tried = np.array(list(itertools.product(range(14), repeat=3))) * pack
        orders = np.asarray(by_price(pack, weight, most, wish, steepness))
        assert orders @ weight <= most
        assert not (orders % pack).any()
        costs = (np.vstack([orders, tried[tried @ weight <= most]]) - wish) ** 2 @ steepness
        excess.append((costs[0] - costs.min()) / (costs[1] - costs.min()))
    assert np.median(excess) == 0
    assert np.mean(excess) < 0.01


@pytest.mark.parametrize(
    ("clauses", "most", "expected"),
    [
        ({}, 9.0, [1.5, 3, 4.5]),
        ({}, 30.0, [3, 6, 9]),
        ({"pack": np.ones(3)}, 12.0, [2, 4, 6]),
        ({"pack": np.full(3, 3.0)}, 2.0, [0, 0, 0]),
    ],
)
def test_orders_without_a_price_are_cut_in_proportion(clauses, most, expected):
    limit = Limit(ONE_POOL, np.array([most]), np.ones(3))
    found = share_out(OrderTerms(**clauses), limit, jnp.zeros(3), jnp.array([3.0, 6, 9]))
    assert found.tolist() == pytest.approx(expected)


def test_lines_that_tie_on_their_minimums_take_turns():
    limit = Limit(ONE_POOL, np.array([25.0]), np.ones(3))
    terms = OrderTerms(minimum=np.full(3, 10.0))
    assert sorted(share_out(terms, limit, jnp.zeros(3), jnp.full(3, 10.0)).tolist()) == [0, 10, 10]
