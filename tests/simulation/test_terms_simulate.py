"""Order terms, regimes, cycles and random lead times, against closed forms and plain NumPy."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinv as ji
from jaxinv.policies import BaseStock, ConstantOrder, RnQ
from reference import extended_cases

KEY = jax.random.key(0)


def problem(demand, *suppliers, **changes):
    given = {"holding_cost": 1, "shortage_cost": 9} | changes
    return ji.Problem(demand=demand, suppliers=suppliers or [ji.Supplier()], **given)


def assert_close(result, expected):
    assert abs(result.cost - expected) < 4 * result.standard_error < 0.03 * expected


def test_packs_of_five_cost_what_the_closed_form_says():
    # The position after ordering is uniform on 3..7.
    packs = problem(ji.demand.uniform(0, 4), ji.Supplier(pack_size=5))
    assert_close(ji.simulate(packs, RnQ(R=2, Q=5), key=KEY, paths=128), 3.4)


@pytest.mark.parametrize("family", ["containers", "outages", "cycle"])
@pytest.mark.usefixtures("optimised")
def test_the_optimal_policy_costs_the_optimum(family):
    case = extended_cases(family)[-1]
    item = ji.Problem.from_dict(case["problem"])
    assert_close(ji.simulate(item, ji.solve(item).policy, key=KEY), case["cost"])


def test_what_an_order_costs():
    breaks, box = [{"quantity": 4, "unit_cost": 1}], {"size": 5, "cost": 10}
    terms = {"unit_cost": 3, "price_breaks": breaks, "container": box, "random_yield": 0.5}
    suppliers = (
        ji.Supplier(**terms),
        ji.Supplier(**terms, price_breaks_apply="incremental", pay_on="ordered"),
    )
    item = problem(ji.demand.poisson(6), *suppliers)
    run = ji.simulate(item, lambda _: (6, 6), demand=[6], key=KEY)
    assert (run.purchase_cost, run.fixed_cost) == pytest.approx((3 * 1 + 4 * 3 + 2 * 1, 40))


def test_a_supplier_that_goes_down():
    # Example 9.3 of Snyder and Shen, Fundamentals of Supply Chain Theory.
    item = problem(
        ji.demand.table([2000], [1]),
        ji.Supplier(capacity={"up": np.inf, "down": 0}),
        regimes=ji.Regimes(["up", "down"], [[0.96, 0.04], [0.25, 0.75]]),
        holding_cost=0.25,
        shortage_cost=3,
    )
    run = ji.simulate(item, BaseStock(8000), key=KEY, paths=2048, trajectories=True)
    assert_close(run, 2737.069)
    down = np.asarray(run.trajectories.regime) == run.trajectories.regimes.index("down")
    assert down.mean() == pytest.approx(0.04 / 0.29, rel=0.03)
    assert not np.asarray(run.trajectories.orders)[down].any()
    with pytest.raises(ji.InputError, match="key is missing, but regimes are random"):
        ji.simulate(item, BaseStock(8000), demand=[1, 2])


def test_the_gradient_in_the_transitions():
    # Only the busy regime costs anything, 9 a unit of its mean, in a / (a + b) of the periods.
    def cost(a, mean, scale):
        chain = jnp.array([[1 - a * scale, a * scale], [0.3 * scale, 1 - 0.3 * scale]])
        item = problem(
            ji.demand.poisson({"calm": 1, "busy": mean}),
            regimes=ji.Regimes(["calm", "busy"], chain),
            shortage_cost={"calm": 0, "busy": 9},
            unmet_demand="lost",
        )
        return ji.simulate(item, ConstantOrder(0), key=KEY, paths=16_384, periods=8).cost

    both = jax.jit(jax.value_and_grad(cost, (0, 1)))
    for scale in 1.0, 1e-4:
        value, slopes = both(0.2, 2.0, scale)
        assert value == pytest.approx(18 * 0.4, rel=0.03)
        assert slopes == pytest.approx((18 * 0.3 / 0.5**2, 9 * 0.4), rel=0.15)


@pytest.mark.parametrize("discount", [1, 0.999])
def test_a_cycle_counts_whole(discount):
    # Nothing is random: each period buys its demand at its own price.
    demand, prices = np.array([1, 2, 3, 4, 40]), np.array([5, 1, 1, 2, 3])
    seasons = ji.demand.uniform(demand, demand), ji.Supplier(unit_cost=prices)
    item = problem(*seasons, cycle=5, discount=discount)
    run = ji.simulate(item, BaseStock(demand), key=KEY, paths=4, periods=103, trajectories=True)
    weights = np.full(5, 0.2) if discount == 1 else discount ** np.arange(5) / (1 - discount**5)
    assert run.cost == pytest.approx(weights @ (demand * prices), rel=1e-4)
    assert run.trajectories.demand[0, :5].tolist() == demand.tolist()
    with pytest.raises(ji.InputError, match="only whole cycles count"):
        ji.simulate(item, BaseStock(demand), key=KEY, periods=4)


def test_two_random_lead_times_against_numpy():
    leads = ([0, 2], [0.7, 0.3]), ([1, 2, 5], [0.5, 0.2, 0.3])
    suppliers = [ji.Supplier(lead_time={"values": v, "probabilities": p}) for v, p in leads]
    rule = ji.policies.CappedDualIndex(fast_level=9, slow_level=15, cap=2)
    run = ji.simulate(problem(ji.demand.poisson(3), *suppliers), rule, key=KEY, paths=256)

    random, paths = np.random.default_rng(0), np.arange(2000)
    stock, due, costs = np.zeros(len(paths)), np.zeros((len(paths), 6)), []
    for _ in range(300):
        fast = np.maximum(9 - stock - due[:, :3].sum(1), 0)
        slow = np.clip(15 - stock - due.sum(1) - fast, 0, 2)
        for order, (values, odds) in zip((fast, slow), leads, strict=True):
            due[paths, random.choice(values, len(paths), p=odds)] += order
        stock += due[:, 0] - random.poisson(3, len(paths))
        due = np.pad(due[:, 1:], ((0, 0), (0, 1)))
        costs.append(np.maximum(stock, -9 * stock).mean())
    assert run.cost == pytest.approx(np.mean(costs[50:]), rel=0.015)
