"""What comes from other people's pipelines and machines: narrow floats, masks, keys and limits."""

import types

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinv as ji
from jaxinv._runtime import devices
from lowering import lowered


def newsvendor(demand, **supplier):
    suppliers = [ji.Supplier(**supplier)]
    return ji.Problem(demand=demand, suppliers=suppliers, holding_cost=1, shortage_cost=9)


@pytest.mark.parametrize("values", [[1.1, 2.3, 3.7], [0.1, 0.2, 0.3, 0.7]])
@pytest.mark.parametrize("given", [jnp.array, np.array, lambda *a: list(np.array(*a))])
def test_single_precision_data_means_what_it_prints(values, given):
    """Stock for the largest demand is best, and what is left of it is held."""
    solution = ji.solve(newsvendor(ji.demand.history(given(values, "float32"))))
    assert solution.step == pytest.approx(0.1)
    assert solution.cost == pytest.approx(max(values) - np.mean(values), rel=1e-6)


def test_so_does_a_problem_whose_leaves_were_narrowed():
    problem = newsvendor(ji.demand.history([1.1, 2.3, 3.7]), capacity=4.3)
    narrowed = jax.tree.map(lambda leaf: jnp.asarray(leaf, "float32"), problem)
    assert ji.solve(narrowed).cost == pytest.approx(4 / 3, rel=1e-5)


@pytest.mark.filterwarnings("error")
def test_a_traced_state_asks_for_no_double_precision():
    problem = newsvendor([0.5, 0.5], lead_time=2)
    with jax.enable_x64(False):
        assert jax.jit(lambda stock: ji.State.of(problem, stock).position())(3.0) == 3


def test_a_masked_entry_is_never_counted():
    masked, problem = np.ma.masked_equal([1, 2, 999], 999), newsvendor([0.5, 0.5])
    for history in masked, [masked, masked]:
        with pytest.raises(ji.InputError, match="demand has masked entries"):
            ji.simulate(problem, ji.policies.BaseStock(2), demand=history)
        with pytest.raises(ji.InputError, match="masked entries"):
            ji.demand.history(history)
    assert ji.demand.history(np.ma.array([1, 3])).expected() == 2


def test_a_raw_key_of_the_other_generator_is_taken():
    key, problem = jax.random.PRNGKey(0, impl="rbg"), newsvendor([0.5, 0.5])
    run = ji.simulate(problem, ji.policies.BaseStock(1), key=key, periods=64, warmup=0)
    assert abs(run.cost - 0.5) < 4 * run.standard_error


def test_a_network_multiplies_in_full_precision():
    problem = newsvendor(ji.demand.poisson(3), lead_time=2)
    network = ji.policies.Neural.for_problem(problem, key=jax.random.key(0))
    module = lowered(lambda network, state: network(state), network, ji.State.of(problem))
    products = [line for line in module.splitlines() if "stablehlo.dot_general" in line]
    assert products
    assert all("HIGHEST" in line for line in products)


def test_the_limit_leaves_out_what_a_device_holds():
    device = types.SimpleNamespace(memory_stats=lambda: {"bytes_limit": 100, "bytes_in_use": 30})
    assert devices._device_memory(device) == 70


@pytest.mark.parametrize(
    ("line", "folder", "name"),
    [("0::/job/step", "", "memory.max"), ("4:memory:/job/step", "memory", "memory.limit_in_bytes")],
)
def test_the_limit_of_an_enclosing_control_group_counts(line, folder, name, tmp_path, monkeypatch):
    (step := tmp_path / folder / "job/step").mkdir(parents=True)
    (step / name).write_text("max\n")
    (step.parent / name).write_text("4096\n")
    (tmp_path / "own").write_text(f"{line}\n")
    monkeypatch.setattr(devices, "_OWN_GROUPS", tmp_path / "own")
    monkeypatch.setattr(devices, "_GROUPS", tmp_path)
    assert devices._host_memory.__wrapped__() == 4096


def test_threads_keep_to_the_default_device_and_the_usable_cores(monkeypatch):
    monkeypatch.setattr("os.sched_getaffinity", lambda _: {0, 3, 5}, raising=False)
    assert devices.workers() == 3
    with jax.default_device(device := jax.devices()[0]):
        seen = devices.side_by_side(lambda _: jax.default_device.value, range(3))
    assert seen == [device] * 3
