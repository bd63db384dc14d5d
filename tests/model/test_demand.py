"""Demand distributions against SciPy's, numerical integration and finite differences."""

import json
import math

import jax
import numpy as np
import pytest
from scipy import integrate, stats

from jaxinv import InputError, TooLargeError, demand
from jaxinv._model.distributions.convert import KINDS, as_demand
from jaxinv._model.distributions.numerics import beta_below
from jaxinv._model.schema import build_kind
from jaxinv._runtime.arrays import common_divisor

LOG_STD = math.sqrt(math.log(1.25))
TABLE = stats.rv_discrete(values=([0, 3, 7], [0.5, 0.2, 0.3]))
CASES = {
    "uniform": (demand.uniform(2, 8), stats.randint(2, 9)),
    "poisson": (demand.poisson(4.3), stats.poisson(4.3)),
    "geometric": (demand.geometric(1.5), stats.geom(0.4, loc=-1)),
    "negative_binomial": (demand.negative_binomial(4.5, 3), stats.nbinom(4.5, 0.5)),
    "table": (demand.table([7, 0, 3], [0.3, 0.5, 0.2]), TABLE),
    "history": (demand.history([0, 7, 0, 3, 0, 7, 0, 3, 0, 7]), TABLE),
    "normal": (demand.normal(2.2, 2), stats.norm(2.2, 2)),
    "gamma": (demand.gamma(4.2, 2.1), stats.gamma(4, scale=1.05)),
    "lognormal": (demand.lognormal(4.2, 2.1), stats.lognorm(LOG_STD, scale=4.2 / 1.25**0.5)),
    "exponential": (demand.exponential(2.2), stats.expon(scale=2.2)),
}
each_kind = pytest.mark.parametrize(("ours", "peer"), CASES.values(), ids=CASES)


def expectation(peer, function, breaks=()):
    """E function(max(D, 0)), by summing or by integrating between the breaks."""
    if hasattr(peer, "pmf"):
        values = np.arange(300)
        return function(values) @ peer.pmf(values)
    edges = np.union1d(breaks, np.arange(0, 300, 0.25))
    nodes, weights = np.polynomial.legendre.leggauss(16)
    half = np.diff(edges)[:, None] / 2
    values = (edges[:-1, None] + half * (1 + nodes)).ravel()
    masses = np.append((half * weights).ravel() * peer.pdf(values), peer.cdf(0))
    return function(np.append(values, 0)) @ masses


def rounded(peer, step, count):
    def tents(values):
        position = np.minimum(values / step, count - 1)
        return np.maximum(1 - np.abs(position - np.arange(count)[:, None]), 0)

    return expectation(peer, tents, np.arange(count) * step)


@each_kind
def test_moments(ours, peer):
    mean = expectation(peer, lambda d: d)
    assert ours.expected() == pytest.approx(mean, rel=1e-9)
    assert ours.deviation() ** 2 == pytest.approx(expectation(peer, lambda d: (d - mean) ** 2))


@each_kind
@pytest.mark.parametrize(("step", "count"), [(1, 40), (0.3, 20), (2.5, 9), (1, 2), (1, 1)])
def test_grid_splits_each_value_between_its_neighbours(ours, peer, step, count):
    masses = ours.on_grid(step, count)
    assert isinstance(masses, np.ndarray)
    assert masses.min() >= 0
    np.testing.assert_allclose(masses, rounded(peer, step, count), atol=1e-10)


def test_far_tails_keep_their_digits():
    masses = demand.normal(10, 1).on_grid(0.5, 41)
    np.testing.assert_allclose(masses[1:-1], rounded(stats.norm(10, 1), 0.5, 41)[1:-1], rtol=1e-8)


@each_kind
def test_quantiles(ours, peer):
    levels = np.array([[0.01, 0.3], [0.62, 0.999]])
    np.testing.assert_allclose(ours.quantile(levels), np.maximum(peer.ppf(levels), 0))
    far = ours.upper_quantile(1e-15)
    assert peer.sf(far) <= 1.001e-15 < peer.sf(far - 1)


@each_kind
def test_samples_follow_the_distribution(ours, peer):
    draws = np.asarray(jax.jit(lambda key: ours.sample(key, (20_000,), 0))(jax.random.key(0)))
    points = np.arange(0.25, 15, 0.5)
    assert np.abs((draws[:, None] <= points).mean(0) - peer.cdf(points)).max() < 0.012
    assert np.all(draws % 1 == 0) == ours.discrete


@pytest.mark.parametrize("name", [name for name, case in CASES.items() if case[0].discrete])
def test_log_probability(name):
    ours, peer = CASES[name]
    values = np.array([-1, 0, 1, 2.5, 3, 7, 40])
    np.testing.assert_allclose(
        jax.jit(lambda d: d.log_probability(values))(ours), peer.logpmf(values)
    )


@pytest.mark.parametrize("name", sorted(set(CASES) - {"uniform", "history"}))
def test_grid_gradients_match_finite_differences(name):
    ours = CASES[name][0]
    weights = np.sin(np.arange(12.0))
    ours = jax.tree.map(lambda leaf: leaf + 0.01, ours)  # Off the grid, where splitting has kinks.
    gradient = jax.jit(jax.grad(lambda d: d.on_grid(0.75, 12) @ weights))(ours)
    leaves, structure = jax.tree.flatten(ours)
    directions = [np.random.default_rng(i).normal(size=x.shape) for i, x in enumerate(leaves)]

    def moved(by):
        shifted = [leaf + by * d for leaf, d in zip(leaves, directions, strict=True)]
        return jax.tree.unflatten(structure, shifted).on_grid(0.75, 12) @ weights

    slope = sum(np.vdot(g, d) for g, d in zip(jax.tree.leaves(gradient), directions, strict=True))
    assert slope == pytest.approx((moved(1e-6) - moved(-1e-6)) / 2e-6, rel=1e-5)


@pytest.mark.parametrize(
    ("ours", "step"),
    [
        (demand.poisson([200_000, 150_000]), 1000),
        (demand.negative_binomial([150, 150], [13, 40]), 1),
        (demand.uniform(0, 10**6), 5000),
        (demand.normal([100, 1000], [20, 10]), 4),
        (demand.gamma([100, 100, 1000, 30], [20, 15, 10, 40]), 4),
        (demand.lognormal([100, 1000], [40, 10]), 4),
    ],
    ids=lambda value: getattr(value, "kind", ""),
)
def test_traced_float32_agrees_with_the_host(ours, step):
    with jax.enable_x64(False):
        traced = jax.jit(lambda d: d.on_grid(step, 300))(ours)
    assert traced.dtype == np.float32
    error = np.asarray(traced) - ours.on_grid(step, 300)
    assert np.abs(error.cumsum(-1)).max() < 2e-5


@pytest.mark.parametrize("mean", [2e5, 1e9])
def test_wide_poisson_keeps_its_moments(mean):
    step = mean / 2000
    masses, points = demand.poisson(mean).on_grid(step, 2200), np.arange(2200) * step
    assert masses @ points == pytest.approx(mean, rel=1e-10)
    assert mean <= masses @ (points - mean) ** 2 <= mean + step**2 / 4


def test_absurd_grids_are_refused():
    with pytest.raises(TooLargeError, match="larger step"):
        demand.poisson(5).on_grid(1, 10**12)
    with pytest.raises(TooLargeError, match="traced demand"):
        jax.eval_shape(lambda d: d.on_grid(1e9, 100), demand.poisson(1e10))


@pytest.mark.parametrize(
    ("ours", "value"),
    [
        (demand.poisson(0), 0),
        (demand.geometric(0), 0),
        (demand.negative_binomial(0, 0), 0),
        (demand.exponential(0), 0),
        (demand.uniform(3, 3), 3),
        (demand.normal(3, 0), 3),
        (demand.gamma(3, 0), 3),
        (demand.lognormal(3, 0), 3),
    ],
    ids=repr,
)
def test_constant_demand(ours, value):
    assert (ours.expected(), ours.deviation(), ours.lattice()) == (value, 0, value)
    assert ours.upper_quantile(1e-12) == value
    for step in (1, 1.5):
        np.testing.assert_array_equal(ours.on_grid(step, 6), np.arange(6) * step == value)


def test_constant_demand_has_finite_gradients():
    def total(demands):
        return sum(d.on_grid(1, 6) @ np.arange(6.0) for d in demands)

    constants = demand.poisson(0), demand.normal(2.5, 0), demand.lognormal(2.5, 0)
    gradients = jax.jit(jax.grad(total))(constants)
    assert np.isfinite(jax.tree.leaves(gradients)).tolist() == [True] * 5
    assert gradients[1].mean == pytest.approx(1)


@pytest.mark.parametrize(
    ("season", "second"),
    [
        (demand.poisson([1, 6]), demand.poisson(6)),
        (demand.uniform(1, [2, 5]), demand.uniform(1, 5)),
        (demand.gamma(4, [1, 2]), demand.gamma(4, 2)),
        (demand.table([0, 2], [[1, 0], [0.5, 0.5]]), demand.table([0, 2], [0.5, 0.5])),
        (demand.table([[0, 1], [2, 5]], [0.5, 0.5]), demand.table([2, 5], [0.5, 0.5])),
        (demand.history([[1, 2, 3], [4]]), demand.uniform(4, 4)),
        (as_demand([[1.0], [0.5, 0.5]]), demand.uniform(0, 1)),
        (as_demand(stats.poisson([1, 6])), demand.poisson(6)),
    ],
    ids=lambda value: value.kind,
)
def test_per_period_parameters(season, second):
    np.testing.assert_allclose(season.on_grid(0.5, 30)[1], second.on_grid(0.5, 30), atol=1e-13)
    np.testing.assert_allclose(season.quantile([0.2, 0.9])[1], second.quantile([0.2, 0.9]))
    assert season.expected()[1] == pytest.approx(second.expected())
    assert season.deviation()[1] == pytest.approx(second.deviation())


def test_sampling_follows_the_period_and_clips_it():
    season = demand.history([[1], [2, 2], [5]])
    draws = jax.jit(lambda key: season.sample(key, (2, 4), np.arange(4)))(jax.random.key(0))
    np.testing.assert_array_equal(draws, [[1, 2, 5, 5]] * 2)


def test_continuous_samples_are_reparameterised():
    def average(mean):
        return demand.gamma(mean, 1.0).sample(jax.random.key(0), (20_000,), 0).mean()

    assert jax.jit(jax.grad(average))(5.0) == pytest.approx(1, abs=0.01)


def test_probability_gradients_are_projected():
    gradient = jax.jit(jax.grad(lambda p: as_demand(p).expected()))(np.array([0.25, 0.5, 0.25]))
    np.testing.assert_allclose(gradient, [-1, 0, 1])


@pytest.mark.parametrize(
    ("values", "divisor"),
    [
        ([0.1, 0.25], 0.05),
        ([0, 10_000, np.inf, -4000], 2000),
        ([0.1 + 0.2, 0.7], 0.1),
        ([1 / 3, 0.5], 1 / 6),
        ([1234.567, 0.002], 0.001),
        ([2e-20, 3e-20], 1e-20),
        ([0, np.inf], 0),
    ],
)
def test_common_divisor(values, divisor):
    assert common_divisor(values) == pytest.approx(divisor, rel=1e-12, abs=0)


def test_lattice():
    assert common_divisor([1, math.pi]) < 1e-5
    assert demand.table([0, 10_000, 7], [0.5, 0.5, 0]).lattice() == 10_000
    assert demand.normal(5, 1).lattice() is None
    assert jax.jit(lambda d: d.lattice())(demand.poisson(3)) == 1
    np.testing.assert_array_equal(demand.table([0.3], [1]).on_grid(0.1, 5), [0, 0, 0, 1, 0])


@pytest.mark.parametrize(
    "peer", [stats.binom(12, 0.3), stats.poisson(3, loc=-2), stats.nbinom(2, p=0.3), TABLE]
)
def test_discrete_scipy_distributions(peer):
    expected = np.concatenate([[peer.cdf(0)], peer.pmf(np.arange(1, 9)), [peer.sf(8)]])
    np.testing.assert_allclose(as_demand(peer).on_grid(1, 10), expected, atol=1e-13)


def test_scipy_shift_need_not_be_whole():
    assert as_demand(stats.poisson(3, loc=0.1)).expected() == pytest.approx(3.1)


@pytest.mark.parametrize(
    "peer", [stats.norm(1, 2), stats.weibull_min(2, 1, 4), stats.uniform(2, 3)]
)
def test_continuous_scipy_distributions(peer):
    ours = as_demand(peer)
    np.testing.assert_allclose(ours.on_grid(0.5, 20), rounded(peer, 0.5, 20), atol=2e-5)
    assert ours.expected() == pytest.approx(integrate.quad(peer.sf, 0, 40, points=[2, 5])[0], 1e-4)
    assert ours.quantile(0.9) == pytest.approx(peer.ppf(0.9), rel=1e-4)


def test_tabulated_distribution_samples_continuously():
    ours = as_demand(stats.gamma(2))
    draws = jax.jit(lambda key: ours.sample(key, (5000,), 0))(jax.random.key(0))
    assert len(np.unique(np.asarray(draws))) == 5000
    assert stats.kstest(np.asarray(draws), stats.gamma(2).cdf).pvalue > 0.01
    with pytest.raises(InputError, match="continuous"):
        ours.log_probability(1.0)


def test_every_kind_survives_a_file():
    for ours in [*(case[0] for case in CASES.values()), as_demand(stats.uniform(2, 3))]:
        copy = build_kind("demand", json.loads(json.dumps(ours.to_dict())), KINDS)
        np.testing.assert_array_equal(copy.on_grid(0.5, 20), ours.on_grid(0.5, 20))


@pytest.mark.parametrize("x64", [False, True])
def test_poisson_draws_invert_the_distribution_function(x64):
    means, shape = np.array([0, 0.3, 7, 49, 51, 900])[:, None], (6, 20_000)
    with jax.enable_x64(x64):
        season = demand.poisson(means[:, 0])
        draws = jax.jit(lambda key: season.sample(key, shape, np.arange(6)[:, None]))(
            jax.random.key(0)
        )
        levels = np.asarray(jax.random.uniform(jax.random.key(0), shape), float)
    assert np.mean(np.asarray(draws) != stats.poisson.ppf(levels, means).clip(0)) < 1e-4


@pytest.mark.parametrize("shapes", [(0.3, 0.4), (12.0, 3.0), (4000.0, 900.0)])
def test_a_beta_has_slopes_in_its_shapes(shapes):
    x = np.append(stats.beta(*shapes).ppf([0.01, 0.4, 0.6, 0.99]), [0, 1])
    slopes = jax.jit(jax.jacfwd(lambda shapes: beta_below(*shapes, x)))(np.array(shapes))
    for slope, nudge in zip(slopes.T, 1e-6 * np.diag(shapes), strict=True):
        change = stats.beta(*shapes + nudge).cdf(x) - stats.beta(*shapes - nudge).cdf(x)
        np.testing.assert_allclose(slope, change / (2 * nudge.sum()), rtol=1e-5)


def test_a_grid_point_on_the_switch_between_two_forms_keeps_its_mass():
    """At 0.9 and 1.1 times the mean, single precision changes from a series to a closed form."""
    means = np.arange(60.0, 121.0, 5)
    on_grid = jax.jit(lambda gamma: gamma.on_grid(0.5, 400))
    with jax.enable_x64(False):
        for gamma in (demand.gamma(mean, std) for mean in means for std in (5, 10)):
            np.testing.assert_allclose(on_grid(gamma), gamma.on_grid(0.5, 400), atol=1e-3)
