"""The programs that tune today's orders on the user's own forecast must compile."""

import jax
import numpy as np
import pandas as pd

import jaxinv as ji
from compilers import recording
from problems import EXAMPLES


def test_order_from_scenarios(compile_all):
    sales = np.random.default_rng(0).poisson(10, 20)
    history = pd.DataFrame({"item": "bolt", "period": range(20), "demand": sales})
    options = {"key": jax.random.key(0), "method": "steady", "holdout": 0}
    plan = ji.plan(history, EXAMPLES / "terms.toml", **options)
    stock = pd.DataFrame({"item": ["bolt"], "inventory": 10})
    bands = pd.DataFrame({"item": "bolt", "ahead": range(8), "p10": 6, "p90": 14})
    with recording() as programs:
        ji.order(plan, stock, scenarios=bands)
    assert programs, "Nothing ran on the device."
    compile_all(programs)
