"""A caller's mesh, JAX's debug modes, and the form that loops take on a GPU."""

import json
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinv as ji
from jaxinv._runtime.arrays import while_loop
from jaxinv_kernels import Landing, segment_min
from lowering import lowered

NEWSVENDOR = ji.Problem(
    demand=[0.2, 0.5, 0.3], suppliers=[ji.Supplier()], holding_cost=1, shortage_cost=9
)


def test_entry_points_work_on_a_callers_mesh():
    """Ordering up to 2 is optimal, is never short, and leaves 0.9 units on average."""
    command = [sys.executable, Path(__file__).with_name("on_meshes.py")]
    output = subprocess.run(command, stdout=subprocess.PIPE, check=True, timeout=300).stdout
    report = json.loads(output.splitlines()[-1])
    np.testing.assert_allclose(report["manual"], [[0.9, 1.8]] * 3, rtol=1e-4)
    np.testing.assert_allclose(report["explicit"], [[0.9, 1.8]] * 3, rtol=1e-4)
    assert report["devices"] == pytest.approx(0.9, rel=1e-4)


def test_one_path_is_no_fault_under_debug_nans():
    with jax.debug_nans(True):
        replay = ji.simulate(NEWSVENDOR, ji.policies.BaseStock(2), demand=[1, 3])
    assert replay.cost == pytest.approx((1 + 9) / 2)
    assert np.isnan(replay.standard_error)


def test_a_policy_that_closes_over_a_tracer_does_not_leak_it():
    def cost(level):
        return ji.simulate(NEWSVENDOR, lambda state: level - state.position(), demand=[1, 3]).cost

    with jax.checking_leaks():
        assert jax.jit(cost)(2.0) == pytest.approx((1 + 9) / 2)


@pytest.fixture
def as_on_gpu(monkeypatch):
    jax.devices()
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def test_a_gpu_sweeps_in_blocks_and_stops_at_the_same_sweep(as_on_gpu):
    def first_power_above(limit):
        return while_loop(lambda x: x <= limit, lambda x: 2 * x, jnp.ones_like(limit))

    assert lowered(first_power_above, jnp.array(1.0)).count("stablehlo.while") == 2
    limits = jnp.array([0.5, 5, 255, 256, 5000])
    assert jax.vmap(first_power_above)(limits).tolist() == [1, 8, 256, 512, 8192]


@pytest.mark.parametrize("stride", [None, 2])
def test_a_gpu_widens_windows_in_a_fixed_number_of_passes(as_on_gpu, stride):
    values = np.random.default_rng(0).normal(size=9)

    def least(reach):
        start = Landing(jnp.asarray(values))
        return segment_min(start, 0, reach, stride, slope=0, toll=0, tolerance=None, axis=0).value

    assert "while" not in str(jax.make_jaxpr(least)(3))
    compiled = jax.jit(least)
    for reach in range(10):
        expected = [values[i : i + reach + 1 : stride].min() for i in range(9)]
        np.testing.assert_allclose(compiled(reach), expected)


def test_a_state_serves_in_both_precisions():
    """JAX 0.12 remembers a NumPy array that a program closed over, with the type that it had."""
    state, policy = ji.State.of(NEWSVENDOR), ji.solve(NEWSVENDOR).policy
    closed_over = jax.jit(lambda factor: factor * policy(state))
    assert closed_over(1.0).tolist() == [2]
    with jax.enable_x64(False):
        assert policy(state).tolist() == [2]
