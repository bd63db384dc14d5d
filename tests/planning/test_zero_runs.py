"""Which runs of zeros end an item."""

import numpy as np
import pytest
from scipy import stats

from histories import life_of
from jaxinv._planning import diagnostics


def last(*parts, season=None):
    return diagnostics.zero_runs(np.concatenate(parts)[None] * 1.0, season)[0, -1]


@pytest.mark.parametrize(("sales", "zeros"), [(10, 0), (12, 6), (30, 25), (80, 3)])
def test_a_run_ends_an_item_when_its_chance_falls_below_a_thousandth(sales, zeros):
    life = np.insert(np.ones(sales), np.arange(1, zeros + 1), 0)
    for run in range(1, 25):
        chance = stats.betabinom.pmf(run, run, zeros + 1, sales - 1)
        expected = run * (run >= 4 and chance < 0.001)
        assert last(life, [0] * run) == life_of([*life, *[0] * run]).after == expected


def test_intermittent_items_are_left_alone():
    rng = np.random.default_rng(0)
    demand = rng.poisson(np.geomspace(0.03, 2, 500)[:, None], (500, 150)) * 1.0
    assert np.mean(diagnostics.zero_runs(demand) > 0) < 0.002


def test_an_off_season_is_no_end_unless_the_season_fails_to_come():
    year = [9] * 30 + [0] * 22
    assert last(year, year, [0] * 5) == life_of(year * 2).after == 0
    assert last(year, year, [0] * 12) == 34
    # In its first year, only the season of other items can tell.
    assert last(year) == 22
    assert last(year, season=np.array([[1.6] * 30 + [0.2] * 22])) == 0


def test_stockouts_and_closures_are_no_evidence():
    assert last([9] * 50, [np.nan] * 20, [0] * 3) == 0
    assert last([9] * 50, [0] * 4, [np.nan] * 20) == 4
    demand = np.pad(np.ones((8, 50)), ((0, 0), (0, 6)))
    assert not diagnostics.zero_runs(diagnostics.while_open(demand)).any()
    demand[1:] = 1
    assert diagnostics.zero_runs(diagnostics.while_open(demand))[:, -1].tolist() == [6] + [0] * 7


def test_no_run_depends_on_later_periods():
    rng = np.random.default_rng(1)
    demand = rng.poisson(5, (40, 90)) * (np.arange(90) < rng.integers(20, 90, (40, 1))) * 1.0
    whole = diagnostics.zero_runs(demand)
    assert whole[:, :61].any()
    np.testing.assert_array_equal(diagnostics.zero_runs(demand[:, :60]), whole[:, :61])


def test_the_chance_of_life_halves_with_each_wait_as_long_as_the_first():
    regular, clumpy = [9] * 60, [9] * 30 + [0] * 10 + [9] * 20
    demand = np.array([[*life, *[0] * 50, 1] for life in (regular, clumpy)], float)
    alive = diagnostics.chance_alive(diagnostics.zero_runs(demand).T)[60:].T
    # The doubt begins after 4 zeros, and after more than one and a half earlier pauses.
    np.testing.assert_allclose(alive[0, [3, 7, 11, 50, 51]], [1, 0.5, 0.25, 0, 1])
    np.testing.assert_allclose(alive[1, [15, 31, 47, 51]], [1, 0.5, 0.25, 1])
