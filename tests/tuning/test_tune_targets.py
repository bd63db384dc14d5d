import jax
import numpy as np
import pytest
from scipy import optimize, stats

import jaxinv as ji
from reference import extended_cases

KEY = jax.random.key(0)


@pytest.mark.usefixtures("optimised")
def test_a_tuned_rule_meets_a_share_near_the_least_cost(tmp_path):
    case = extended_cases("minimum_share")[0]
    problem = ji.Problem.from_dict(case["problem"])
    tuned = ji.tune(problem, ji.policies.CappedDualIndex, key=KEY)
    run = ji.evaluate(problem, tuned.policy)
    assert run.shares[0] >= 0.3
    assert run.cost == pytest.approx(float(tuned.cost))
    assert case["least_cost"] <= tuned.cost <= 1.05 * case["least_cost"]
    ji.save(tmp_path / "tuned.npz", tuned)
    loaded = ji.load(tmp_path / "tuned.npz")
    assert loaded.prices == tuned.prices
    assert loaded.performance.met == {"suppliers.air.minimum_share": True}


@pytest.mark.usefixtures("optimised")
def test_a_batch_finds_the_level_of_a_fill_rate_and_refuses_an_impossible_one():
    def short(periods, level):
        z = (level - 100 * periods) / (20 * np.sqrt(periods))
        return 20 * np.sqrt(periods) * (stats.norm.pdf(z) - z * stats.norm.sf(z))

    level = optimize.brentq(lambda s: short(2, s) - short(1, s) - 2, 100, 400)
    problem = ji.Problem(
        demand=ji.demand.normal(100, 20),
        suppliers=[ji.Supplier(lead_time=1), ji.Supplier("other", lead_time=1, unit_cost=50)],
        holding_cost=1,
        service=ji.Service(fill_rate=0.98),
    )
    shared = problem.replace(
        suppliers=[problem.suppliers[0], ji.Supplier("other", lead_time=1, minimum_share=0.2)]
    )
    rule = ji.policies.BaseStock(level=200.0, supplier=0)
    tuned, refused = ji.tune_batch([problem, shared], rule, key=KEY)
    assert level <= tuned.policy.level <= level + 2
    assert tuned.performance.fill_rate >= 0.98
    # A unit more is left over if demand is below the level, and otherwise serves one in time.
    left = stats.norm.cdf(level, 200, 20 * np.sqrt(2))
    assert tuned.prices["service.fill_rate"] == pytest.approx(left / (1 - left), rel=0.2)
    assert "minimum_share is 0.2, but the best that a tuned BaseStock reaches is 0" in str(refused)
