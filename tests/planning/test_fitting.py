"""Fitting demand, and finding where a history contradicts the model."""

import numpy as np
import pytest
from scipy import stats

from histories import KNOWN, drawn, life_of
from jaxinv._planning.diagnostics import flags, selling_lives
from jaxinv._planning.steady.distributions import (
    ATOMS,
    Distributions,
    fit_distributions,
    gamma_distributions,
)

NAMES = {"intermittent": "intermittent poisson", "bimodal": "history"}


def fit_one(values):
    return Distributions(*(each[0] for each in fit_distributions(values[None] * 1.0)))


@pytest.mark.parametrize("name", KNOWN)
def test_a_known_distribution_is_recognised(name):
    values = drawn(name, 2000)
    fit = fit_one(values)
    assert fit.name == NAMES.get(name, name)
    assert fit.atoms.mean() == pytest.approx(values.mean(), rel=1e-3)
    assert fit.std == pytest.approx(KNOWN[name].deviation(), rel=0.05)
    truth = KNOWN[name].quantile([0.9, 0.99])
    assert np.quantile(fit.atoms, [0.9, 0.99]) == pytest.approx(truth, rel=0.08, abs=1)


def test_an_items_fit_does_not_depend_on_the_others_or_on_unknown_periods():
    values = np.stack([drawn(name, 120) for name in KNOWN])
    together = fit_distributions(np.insert(values, [0, 50, 120], np.nan, axis=1))
    for name, atoms, series in zip(together.name, together.atoms, values, strict=True):
        alone = fit_one(series)
        assert name == alone.name
        np.testing.assert_allclose(atoms, alone.atoms, rtol=1e-6)


@pytest.mark.parametrize("pack", [0.25, 12, 2**30])
def test_demand_in_packs_is_counted_in_packs(pack):
    fit = fit_one(pack * drawn("poisson", 300))
    assert (fit.name, fit.unit) == ("poisson", pack)
    counts, odds = fit.atoms / pack, stats.poisson(fit.mean / pack).pmf(np.arange(9))
    assert not np.any(counts % 1)
    np.testing.assert_allclose(np.bincount(counts.astype(int))[:9] / ATOMS, odds, atol=2 / ATOMS)


def test_large_intermittent_demand_keeps_its_zeros_and_mean():
    rng = np.random.default_rng(0)
    values = np.round(rng.gamma(2, 5000, 500)) * (rng.random(500) < 0.4)
    fit = fit_one(values)
    assert fit.name == "intermittent gamma"
    assert np.mean(fit.atoms == 0) == pytest.approx(np.mean(values == 0), abs=1 / ATOMS)
    assert fit.atoms.mean() == pytest.approx(values.mean(), rel=2e-3)


def test_rare_spikes_are_not_smoothed_away():
    values = drawn("normal", 1000)
    values[::50] *= 5
    assert np.quantile(fit_one(values).atoms, 0.99) > 4000


def test_any_short_history_keeps_its_mean():
    rng = np.random.default_rng(1)
    for _ in range(100):
        values = rng.gamma(10 ** rng.uniform(-1, 4), size=rng.integers(8, 40))
        values *= 10 ** rng.uniform(-0.5, rng.choice([2, 12])) / values.mean()
        values = np.round(values * (rng.random(len(values)) < rng.choice([0.2, 1])), rng.choice(9))
        assert fit_one(values).atoms.mean() == pytest.approx(values.mean(), rel=0.03)


def test_constant_demand():
    fit = fit_one(np.full(20, 2.5))
    assert (fit.name, fit.mean, fit.std, set(fit.atoms)) == ("constant", 2.5, 0, {2.5})


@pytest.mark.parametrize("std", [0.5, 20, 90])
def test_gamma_atoms_are_its_quantiles(std):
    (atoms,) = gamma_distributions(np.array([50.0]), np.array([std]), np.zeros(1)).atoms
    places = np.array([0.1, 0.5, 0.95])
    truth = stats.gamma((50 / std) ** 2, scale=std**2 / 50).ppf(places)
    np.testing.assert_allclose(np.quantile(atoms, places), truth, atol=0.06 * std)
    assert atoms.mean() == pytest.approx(50)


def test_each_departure_gets_its_own_flag():
    noise, time = np.random.default_rng(0).normal(100, 10, 120), np.arange(120)
    assert flags(noise + 0.5 * time) == ["trend up"]
    assert flags(noise - 30 * (time > 80)) == ["level shift down"]
    assert flags(noise[2:] + noise[1:-1] + noise[:-2]) == ["autocorrelation"]


@pytest.mark.parametrize("name", ["poisson", "intermittent", "lognormal"])
def test_steady_demand_is_rarely_flagged_or_cut(name):
    histories = drawn(name, (100, 80))
    assert np.mean([bool(flags(series)) for series in histories]) < 0.05
    assert np.mean(selling_lives(histories, histories >= 0).length < 80) < 0.02


@pytest.mark.parametrize("nothing", [0, np.nan])
def test_periods_before_launch_and_after_the_end_are_cut(nothing):
    sales = 1 + drawn("poisson", 30)
    life = life_of([*[nothing] * 20, *sales, *[nothing] * 9])
    assert (life.demand[-life.length :].tolist(), life.after) == (sales.tolist(), 9)


@pytest.mark.parametrize("name", [*KNOWN, "lumpy"])
def test_every_family_keeps_the_mean_of_a_short_history(name):
    lumpy = np.bincount([0, 9, *[17] * 7, 30, *[41] * 3, 55, 69])
    values = lumpy if name == "lumpy" else drawn(name, 70)
    fit = fit_one(values)
    assert fit.mean == pytest.approx(values.mean(), rel=1e-12)
    assert fit.atoms.mean() == pytest.approx(values.mean(), rel=1e-6, abs=fit.unit / ATOMS)
