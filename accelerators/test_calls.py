"""Every program that an ordinary call runs must compile."""

import equinox as eqx
import jax
import numpy as np
import pandas as pd
import pytest

import jaxinv as ji
from compilers import (
    BACKENDS,
    Program,
    bytes_held,
    cpu_seconds,
    devices_named,
    on_each,
    options_for,
    recording,
)
from jaxinv._runtime.compiling import has_float64, precision
from problems import EXAMPLES, dual_sourcing, example, grid, lost_sales

KEY = jax.random.key(0)
DUAL = example("dual-sourcing")
RULE = ji.policies.CappedDualIndex(4.0, 9.0, 3.0)
SLOW_MIXING = DUAL.replace(suppliers=[ji.Supplier(fixed_cost=12_500)], initial=ji.Initial())
THREE_SUPPLIERS = dual_sourcing(3, 4).replace(
    suppliers=[
        ji.Supplier("air", unit_cost=20),
        ji.Supplier("rail", lead_time=1, unit_cost=8, container={"size": 3, "cost": 4}),
        ji.Supplier("sea", lead_time=3),
    ]
)
# Each compilation takes seconds, so these are as few as will cover every feature of the model.
_EXAMPLES = "dual-sourcing", "capacity-salvage", "late-ships", "port-closure", "service-target"
FEATURES = {name: example(name) for name in (*_EXAMPLES, "unreliable-supplier", "weekly-cycle")} | {
    "lost-sales-in-packs": example("order-terms").replace(unmet_demand="lost", shortage_cost=9),
    "slow-mixing": SLOW_MIXING,
    "three-suppliers": THREE_SUPPLIERS,
}
SIMULATED = {
    "normal-demand": example("normal-demand"),
    **{name: FEATURES[name] for name in ("late-ships", "port-closure", "unreliable-supplier")},
}


@pytest.fixture
def compiling(compile_all, report):
    """Runs a call, compiles the programs that it needed, and returns its result."""

    def compiling(call):
        start = cpu_seconds()
        with recording() as programs:
            result = call()
        report(f"{len(programs)} programs, run in {cpu_seconds() - start:.0f} s")
        assert programs, "Nothing ran on the device."
        compile_all(programs)
        return result

    return compiling


@pytest.mark.parametrize("name", FEATURES)
def test_solve(name, compiling):
    problem = FEATURES[name]
    compiling(lambda: ji.solve(problem).policy(ji.State.of(problem)))


@pytest.mark.parametrize(
    "name", ["dual-sourcing", "capacity-salvage", "port-closure", "unreliable-supplier"]
)
def test_gradient(name, compile_all):
    """Under `jit` the tables are built on the device too."""
    problem = FEATURES[name]
    its_grid = ji.solve(problem).grid

    def gradient(problem):
        return eqx.filter_value_and_grad(lambda each: ji.solve(each, grid=its_grid).cost)(problem)

    compile_all([Program.of(gradient, problem)])


def test_gradient_through_the_orders(compile_all):
    its_grid = ji.solve(DUAL).grid

    def cost(problem):
        policy = ji.solve(problem, grid=its_grid, temperature=1.0).policy
        return ji.simulate(DUAL, policy, key=KEY, paths=64, periods=32, warmup=8).cost

    def gradient(problem):
        return eqx.filter_grad(cost)(problem)

    compile_all([Program.of(gradient, DUAL)])


def random_shape(seed):
    """A problem and a grid, with lengths that favour no power of two."""
    draw = np.random.default_rng(seed).integers
    lead_time, most_demand = int(draw(1, 6)), int(draw(2, 24))
    stocks, orders = int(draw(30, 140)), int(draw(3, 14))
    if seed % 4 == 3:
        problem = lost_sales(lead_time, most_demand / 4)
        return problem, grid(problem, 0, (stocks,) + (orders,) * lead_time, most_demand + 8)
    problem = dual_sourcing(lead_time, most_demand)
    return problem, grid(problem, -9, (stocks,) + (orders,) * (lead_time - 1), most_demand + 2)


@pytest.mark.parametrize("seed", range(15))
def test_shape(seed, devices, compile_all, report):
    """A compiler can fail at certain lengths only. The devices take turns, to try more of them."""
    if (device := list(BACKENDS)[seed % len(BACKENDS)]) not in devices:
        pytest.skip(f"This shape is for {device}.")
    problem, its_grid = random_shape(seed)
    report(f"shape {its_grid.shape}")

    def solve(problem):
        return ji.solve(problem, grid=its_grid)

    compile_all([Program.of(solve, problem)], [device])


def test_solve_on_four_devices(devices):
    problem = dual_sourcing(4, 8)
    its_grid = grid(problem, -9, (40, 12, 12, 12), 10)
    for name in devices:
        four = devices_named(name)

        def cost(shortage_cost, four=four):
            each = problem.replace(shortage_cost=shortage_cost)
            return ji.solve(each, grid=its_grid, devices=four, memory_limit=1e9).cost

        given = jax.ShapeDtypeStruct((), "float32", sharding=on_each(four))
        assert bytes_held(jax.jit(cost).lower(given).compile(options_for(name))) > 0


def test_solve_batch(compiling):
    problems = [dual_sourcing(2, most, cost) for most in (3, 4, 7) for cost in (50.0, 495.0)]
    solutions = compiling(lambda: ji.solve_batch([*problems, lost_sales(1), lost_sales(1, 4.0)]))
    assert all(isinstance(each, ji.Solution) for each in solutions)


def test_solve_batch_with_its_tables(compiling):
    """For so many problems of one form, the program makes the tables too."""
    problems = [dual_sourcing(2, 4, 95.0 + k) for k in range(200)]
    assert all(
        isinstance(each, ji.Solution) for each in compiling(lambda: ji.solve_batch(problems))
    )


@pytest.mark.parametrize("name", ["dual-sourcing", "late-ships", "port-closure"])
def test_evaluate(name, compiling):
    compiling(lambda: ji.evaluate(FEATURES[name], ji.policies.DualIndex(8.0, 16.0)))


@pytest.mark.parametrize("name", SIMULATED)
def test_simulate(name, compiling):
    compiling(lambda: ji.simulate(SIMULATED[name], ji.policies.DualIndex(8.0, 16.0), key=KEY))


@pytest.mark.parametrize("entry", ["evaluate", "simulate"])
def test_gradient_of_a_rule(entry, compile_all):
    options = {"key": KEY} if entry == "simulate" else {"grid": grid(DUAL, -9, (30, 7), 6)}

    def gradient(rule):
        return eqx.filter_grad(lambda rule: getattr(ji, entry)(DUAL, rule, **options).cost)(rule)

    compile_all([Program.of(gradient, RULE)])


def test_tune(compiling):
    compiling(lambda: ji.tune(DUAL, ji.policies.CappedDualIndex, key=KEY))


def test_tune_with_order_terms(compiling):
    compiling(lambda: ji.tune(FEATURES["lost-sales-in-packs"], ji.policies.SS, key=KEY))


def test_tune_a_network(compiling):
    compiling(lambda: ji.tune(DUAL, ji.policies.Neural, key=KEY, steps=20))


def test_tune_batch(compiling):
    problems = [dual_sourcing(2, most) for most in (3, 4, 5)]
    tuned = compiling(lambda: ji.tune_batch(problems, ji.policies.DualIndex, key=KEY))
    assert all(isinstance(each, ji.Tuned) for each in tuned)


def test_compare(compiling):
    """With too little memory for the optimum, so that the lower bounds run."""
    problem, rules = dual_sourcing(12, 4), [ji.policies.SingleIndex]
    compiling(lambda: ji.compare(problem, key=KEY, policies=rules, memory_limit=1e6))


def test_explain_and_sensitivity(compiling):
    problem = example("five-regions")
    compiling(lambda: (ji.explain(ji.solve(problem)), ji.sensitivity(DUAL)))


@pytest.mark.parametrize("method", ["following", "steady"])
def test_plan_and_order(method, compiling):
    rng = np.random.default_rng(0)
    sales = rng.poisson(rng.uniform(1, 30, (12, 1)), (12, 80))
    item, period = np.indices(sales.shape).reshape(2, -1)
    history = pd.DataFrame({"item": item, "period": period, "demand": sales.ravel()})
    stock = pd.DataFrame({"item": range(15), "inventory": 10})

    def call():
        plan = ji.plan(history, EXAMPLES / "terms.toml", key=KEY, method=method)
        return ji.order(plan, stock, history=history)

    compiling(call)


def test_vendors(compiling):
    compiling(lambda: ji.vendors.solve(example("unreliable-vendors")))


def test_order_level(compiling):
    supplier = ji.order_level.Supplier
    system = ji.order_level.System(
        cycle=4,
        demand=ji.demand.gamma(20, 10),
        suppliers=[supplier("truck", lead_time=0.5), supplier("rail", lead_time=2.75)],
        holding_cost=1,
        shortage_cost=12,
    )
    compiling(lambda: ji.order_level.solve(system))


def test_double_precision(compiling):
    """The command line turns it on wherever the device has it."""
    if not has_float64():
        pytest.skip("A TPU has no float64.")
    with precision(x64=True):
        compiling(lambda: (ji.solve(DUAL), ji.simulate(DUAL, RULE, key=KEY)))


def test_single_precision_within_double(compiling, monkeypatch):
    """A large solve in float64 makes its first sweeps in float32."""
    if not has_float64():
        pytest.skip("A TPU has no float64.")
    monkeypatch.setattr("jaxinv._exact.methods.run._LARGE_SWEEP", 0)
    with precision(x64=True):
        compiling(lambda: ji.solve(dual_sourcing(5, 8)))
