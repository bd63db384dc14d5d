"""The programs that run on the user's own paths and quantiles must compile."""

import jax
import numpy as np

import jaxinv as ji
from compilers import recording
from problems import example


def test_given_demand(compile_all):
    problem, key = example("single-supplier"), jax.random.key(0)
    paths = np.random.default_rng(0).gamma(4, 1, (8, 40))
    forecast = problem.replace(demand=ji.demand.quantiles([0.1, 0.5, 0.9], [1, 4, 9]))
    with recording() as programs:
        tuned = ji.tune(problem, ji.policies.BaseStock, key=key, demand=paths, holdout=0)
        ji.simulate(problem, tuned.policy, demand=paths, in_stock=paths < 7)
        ji.simulate(forecast, tuned.policy, key=key, paths=32, periods=32, warmup=8)
    compile_all(programs)
