"""Simulated supply chains: against one stock's exact cost, a ledger in NumPy, and their limits."""

import json

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import jaxinv as ji
from compilations import compilations
from jaxinv._runtime.compiling import precision

KEY = jax.random.key(0)


def stock(name, mean, *lines, **keys):
    demand = {"demand": ji.demand.poisson(mean), "shortage_cost": 9} if mean else {}
    return {"name": name, "holding_cost": 1, "suppliers": list(lines)} | demand | keys


def buying_together(count, mean=3.0):
    stocks = [stock(f"item {k}", mean, {"name": "sea", "unit_cost": 2}) for k in range(count)]
    sea = {"name": "sea", "lead_time": 1, "shared": {"fixed_cost": 5}}
    return ji.SupplyChain(stocks=stocks, suppliers=[sea])


class Rule(eqx.Module):
    """Order `constant`, and `gain` times the shortfall from `level`."""

    level: np.ndarray
    gain: np.ndarray = eqx.field(default_factory=lambda: np.ones(2))
    constant: np.ndarray = eqx.field(default_factory=lambda: np.zeros(2))

    def __call__(self, state):
        return self.constant + self.gain * (self.level - state.position())


PAIR, RULE = buying_together(2), Rule(np.array([8.5, 9.5]))
SMALL = {"key": KEY, "paths": 256, "periods": 256}


def pair_cost(levels, mean=3.0):
    """The cost of base stocks in `PAIR`, in closed form."""
    demand = np.arange(60)
    gap = np.asarray(levels)[:, None] - demand[None]
    stocking = np.maximum(gap, -9 * gap) @ stats.poisson(2 * mean).pmf(demand)
    return stocking.sum() + 2 * 2 * mean + 5 * (1 - np.exp(-2 * mean))


def test_a_chain_of_one_stock_costs_what_its_problem_does():
    air = {"name": "air", "unit_cost": 6, "capacity": 2}
    sea = {"name": "sea", "lead_time": 2, "unit_cost": 4, "pack_size": 3, "fixed_cost": 2}
    sea["price_breaks"] = [{"quantity": 6, "unit_cost": 3.5}]
    own = {"demand": {"kind": "uniform", "low": 0, "high": 5}, "suppliers": [air, sea]}
    own |= {"holding_cost": 1, "shortage_cost": 14, "unmet_demand": "lost"}

    def policy(state):
        return jnp.hstack([3 - state.position(0), 11 - state.position()])

    exact = ji.evaluate(ji.Problem.from_dict(own), policy)
    chain = ji.SupplyChain.from_dict({"stocks": [{"name": "only"} | own]})
    run = ji.simulate(chain, policy, **SMALL)
    assert abs(run.cost - exact.cost) < 4 * run.standard_error < 0.01 * exact.cost
    assert run.unavoidable_cost == pytest.approx(exact.unavoidable_cost)
    for name in "fixed_cost", "fill_rate", "mean_stock", "mean_orders", "order_frequency":
        np.testing.assert_allclose(getattr(run, name), getattr(exact, name), rtol=0.03)


def test_the_cost_is_the_closed_form_and_luck_is_taken_out_of_purchases():
    stages = []
    run = ji.simulate(PAIR, RULE, progress=lambda _, done: stages.append(done), **SMALL)
    assert abs(run.cost - pair_cost(RULE.level)) < 4 * run.standard_error
    assert run.purchase_cost == pytest.approx(12, abs=1e-9)
    assert run.controllable_cost == pytest.approx(run.cost - 12)
    assert stages == sorted(stages)
    assert stages[-1] == 1
    with compilations() as compiled:
        ji.simulate(buying_together(2, 2.0), Rule(np.full(2, 6.0)), **SMALL | {"periods": 300})
    assert not compiled


def test_jit_vmap_and_grad_agree_with_the_closed_form():
    def cost(chain, level):
        return ji.simulate(chain, lambda s: level - s.position(), **SMALL | {"periods": 64}).cost

    levels = np.array([[6.5, 9.5], [7.5, 5.5]])
    both = jax.jit(jax.vmap(jax.value_and_grad(cost, (0, 1)), (None, 0)))
    costs, (chains, slopes) = both(PAIR, levels)
    plain = ji.simulate(PAIR, Rule(levels[0]), **SMALL | {"periods": 64})
    assert costs[0] == pytest.approx(float(plain.cost), rel=1e-9)
    np.testing.assert_allclose(slopes, 10 * stats.poisson(6).cdf(levels) - 9, atol=0.2)
    np.testing.assert_allclose(chains.holding_cost[0], plain.by_stock["mean_stock"])
    np.testing.assert_allclose(chains.shared.fixed_cost[0], plain.order_frequency)
    in_mean = [(pair_cost(level, 3.001) - pair_cost(level)) / 0.001 for level in levels]
    np.testing.assert_allclose(chains.demand.kinds[0].mean.sum(-1), in_mean, rtol=0.3)


def test_a_discrete_yield_has_the_gradient_of_its_odds():
    def cost(poor):
        line = ji.Supplier(random_yield=ji.yields.table([0.5, 1.0], jnp.array([poor, 1 - poor])))
        chain = ji.SupplyChain(stocks=[stock("a", 1, line), stock("b", 1, {})])
        return ji.simulate(chain, lambda _: [4, 4], demand=np.full((4096, 1, 2), 3), key=KEY).cost

    # The first stock is short of one unit or has one over, and the second has one over.
    value, slope = jax.jit(jax.value_and_grad(cost))(0.3)
    np.testing.assert_allclose([value, slope], [0.3 * 9 + 0.7 + 1, 8], rtol=0.05)


@pytest.mark.parametrize(
    ("constant", "message"), [(2.0, "'item 1' keeps drifting"), (np.nan, "is not finite")]
)
def test_a_policy_without_a_long_run_cost_is_refused(constant, message):
    rule = Rule(RULE.level, np.array([1.0, 0.0]), np.array([0, constant]))
    with pytest.raises(ji.ConvergenceError, match=message):
        ji.simulate(PAIR, rule, warmup=20, **SMALL)


def test_a_stock_that_only_uses_up_its_surplus_is_not_unstable():
    stocks = PAIR.to_dict()["stocks"]
    stocks[1] |= {"demand": ji.demand.poisson(0.01), "initial": {"inventory": 90}}
    assert ji.simulate(PAIR.replace(stocks=stocks), RULE, warmup=20, **SMALL).converged


def test_a_warehouse_and_a_container_keep_the_same_books_as_a_ledger():
    shared = {"fixed_cost": 30, "fixed_cost_waived_at": 90, "container": {"size": 26, "cost": 40}}
    chain = ji.SupplyChain(
        suppliers=[{"name": "sea", "lead_time": 2, "shared": shared}],
        stocks=[
            stock("shop", 4, {"name": "depot", "lead_time": 1, "unit_cost": 0.5}),
            stock("depot", 0, {"name": "sea", "unit_cost": 5}, volume=2, holding_cost=0.3),
            stock("other", 3, {"name": "sea", "unit_cost": 2}, unmet_demand="lost"),
        ],
    )
    random, periods = np.random.default_rng(0), 60
    demand = random.poisson([4, 0, 3], (periods, 3))
    wishes = random.integers(0, [14, 18, 12], (periods, 3)) * (random.random((periods, 3)) < 0.6)

    level, due, ledger = np.zeros(3), np.zeros((periods + 2, 3)), []
    for t, (wish, sold) in enumerate(zip(wishes, demand, strict=True)):
        level = level + due[t]
        orders = np.array([min(wish[0], level[1]), *wish[1:]])
        level[1] -= orders[0]
        due[t + 1, 0] += orders[0]
        due[t + 2, 1:] += orders[1:]
        unmet = np.clip(sold - level, 0, sold)
        level -= sold
        shortage, level[2] = 9 * np.maximum(-level, 0), max(level[2], 0)
        goods, volume = orders * [0.5, 5, 2], orders * [0, 2, 1]
        boxes = np.ceil(volume.sum() / 26)
        fee = (40 * boxes + 30 * (goods[1:].sum() < 90)) * volume / max(volume.sum(), 1)
        cost = goods + fee + shortage + [1, 0.3, 1] * np.maximum(level, 0)
        ledger.append((orders, level.copy(), cost, fee, unmet, boxes))
    orders, levels, costs, fees, unmet, boxes = map(np.array, zip(*ledger, strict=True))
    assert (orders < wishes).any()

    table = jnp.asarray(wishes)
    run = ji.simulate(chain, lambda s: table[s.period], demand=demand, trajectories=True)
    np.testing.assert_allclose(run.trajectories.orders[0], orders, atol=1e-9)
    np.testing.assert_allclose(run.trajectories.inventory[0], levels, atol=1e-9)
    np.testing.assert_allclose(run.trajectories.cost[0], costs.sum(1))
    np.testing.assert_allclose(run.by_stock["cost"], costs.mean(0))
    np.testing.assert_allclose(run.by_supplier["containers"], [0, boxes.mean()])
    np.testing.assert_allclose(run.by_supplier["fixed_cost"], [0, fees.sum(1).mean()])
    assert run.fill_rate == pytest.approx(1 - unmet.sum() / demand.sum())
    written = json.loads(json.dumps(run.to_dict(), allow_nan=False))
    assert written["by_stock"][1]["name"] == "depot"
    assert written["by_stock"][1]["cost"] == pytest.approx(costs[:, 1].mean())
    assert f"{costs[:, 2].mean():.4g}" in str(run)


def tangled():
    """Three levels of stock, and two suppliers whose every limit binds, under one budget."""
    late = {"values": [1, 3], "probabilities": [0.5, 0.5]}
    suppliers = [
        {"name": "sea", "lead_time": late, "shared": {"minimum_value": 60, "capacity": 50}},
        {"name": "air", "shared": {"minimum_value": 25, "capacity": 14}},
    ]
    sea, air, depot = ({"name": name} for name in ("sea", "air", "depot"))
    stocks = [
        stock("hub", 0, sea | {"unit_cost": 3, "pack_size": 4}, air | {"unit_cost": 4.1}),
        stock("depot", 1, {"name": "hub", "pack_size": 2}),
        stock("a", 2, depot | {"lead_time": 1, "pack_size": 3}),
        stock("b", 2, depot | {"minimum_order": 4}, air | {"unit_cost": 7, "pack_size": 1}),
        stock("c", 2, sea | {"unit_cost": 1.3, "minimum_order": 5, "capacity": 12}, volume=1.5),
    ]
    return ji.SupplyChain(stocks=stocks, suppliers=suppliers, budget=150)


def wild(state):
    """Orders of any sign and size, which are often nothing or enormous."""
    seed = jnp.abs(state.inventory).sum() + state.period.astype(float)
    noise = jnp.sin(seed * jnp.arange(2.0, 9) ** 1.7)
    return jnp.where(noise > 0.97, 1e6, 14 * noise**3)


@pytest.mark.parametrize("x64", [True, False])
def test_goods_are_conserved_and_no_limit_is_ever_broken(x64):
    chain, slack = tangled(), 1e-9 if x64 else 1e-4
    with precision(x64):
        sizes = {"paths": 64, "periods": 96, "warmup": 0}
        trace = ji.simulate(chain, wild, key=KEY, trajectories=True, **sizes).trajectories
    orders, level, demand = (
        np.asarray(x, float) for x in (trace.orders, trace.inventory, trace.demand)
    )
    assert orders.min() == 0
    packs = orders[..., [0, 2, 3, 5]] / [4, 2, 3, 1]
    np.testing.assert_allclose(packs, packs.round(), atol=slack)
    for line, least in (4, 4), (6, 5):
        assert orders[..., line][orders[..., line] > 0].min() >= least - slack
    assert orders[..., 6].max() == pytest.approx(12, abs=slack)
    values, volumes = orders * [3, 4.1, 0, 0, 0, 7, 1.3], orders * [1, 1, 1, 1, 1, 1, 1.5]
    assert 149 < values.sum(-1).max() <= 150 * (1 + slack)
    for lines, least, most in ([0, 6], 60, 50), ([1, 5], 25, 14):
        value = values[..., lines].sum(-1)
        assert least * (1 - slack) <= value[value > 0].min() < least + 2
        assert most - 2 <= volumes[..., lines].sum(-1).max() <= most * (1 + slack)

    # What came to a stock is its change, plus what it sold and shipped.
    shipped = np.zeros_like(level)
    shipped[..., 0], shipped[..., 1] = orders[..., 2], orders[..., 3:5].sum(-1)
    came = np.diff(level, axis=1, prepend=0) + demand + shipped
    assert (level + demand)[shipped > 0].min() == pytest.approx(0, abs=10 * slack)
    np.testing.assert_allclose(came[..., 1], orders[..., 2], atol=10 * slack)
    np.testing.assert_allclose(came[:, 1:, 2], orders[:, :-1, 3], atol=10 * slack)
    np.testing.assert_allclose(came[..., 3], orders[..., 4:6].sum(-1), atol=10 * slack)
    # A sea order comes after one period or three, and its two lines come together.
    sent, landed = orders[..., [0, 6]], np.stack([came[..., 0] - orders[..., 1], came[..., 4]], -1)
    quick, slow = sent[:, 2:-1], sent[:, :-3]
    misses = [np.abs(landed[:, 3:] - x).max(-1) for x in (0, quick, slow, quick + slow)]
    assert np.min(misses, 0).max() < 100 * slack
    assert np.all((sent - landed).sum(1) <= sent[:, -3:].sum(1) + 100 * slack)


def test_the_program_does_not_grow_with_the_stocks():
    def size(count):
        def cost(chain):
            return ji.simulate(
                chain, lambda s: 9 - s.position(), key=KEY, paths=1024, warmup=9
            ).cost

        return str(jax.make_jaxpr(cost)(buying_together(count))).count(" = ")

    assert size(200) == size(20)


def test_a_long_report_is_cut_short():
    run = ji.simulate(PAIR, RULE, **SMALL)
    names = tuple(f"item {k}" for k in range(300))
    by_stock = {key: np.linspace(0.1, 1, 300) for key in run.by_stock}
    text = str(type(run)(**vars(run) | {"stocks": names, "by_stock": by_stock}))
    assert "item 299" in text
    assert "item 279" not in text
    assert "20 that cost most, of 300" in text


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"policy": lambda state: 1.0, "key": KEY}, "each of the 2 line"),
        ({"policy": lambda state: max(state.inventory), "key": KEY}, "jax.numpy"),
        ({"policy": ji.policies.BaseStock(5), "key": KEY}, "rule for one stock"),
        ({}, "key must be"),
        ({"demand": [1, 2, 3]}, r"\(periods, 2\)"),
        ({"demand": [[1, -2]]}, "zero or more"),
        ({"demand": [[1, 2]], "in_stock": [[1, 1]]}, "only for a Problem"),
        ({"key": KEY, "paths": 10**6, "trajectories": True}, "fewer paths"),
    ],
)
def test_bad_arguments_are_refused(arguments, message):
    with pytest.raises(ji.JaxinvError, match=message):
        ji.simulate(
            PAIR, **{"policy": RULE, "paths": None if "demand" in arguments else 256} | arguments
        )


def test_an_environment_runs_the_periods_of_a_simulation():
    env = ji.Environment(PAIR, periods=6)
    assert (env.observation_size, env.action_size) == (4, 2)

    def agent(observation):
        return 7 - observation[:2] - observation[2:]

    (observation, episode), rewards, demand = env.reset(KEY), [], []
    for key in jax.random.split(KEY, 6):
        observation, episode, reward, done, info = env.step(key, episode, agent(observation))
        rewards.append(reward)
        demand.append(info["demand"])
    assert done
    assert not np.any(observation)
    run = ji.simulate(PAIR, env.policy(agent), demand=np.array(demand))
    assert run.cost == pytest.approx(-np.mean(rewards))


def test_gymnasium_takes_a_chain():
    pytest.importorskip("gymnasium")
    env = ji.Environment(PAIR, periods=1).gymnasium()
    env.reset(seed=0)
    observation, reward, _, truncated, info = env.step(np.array([4, 5], "float32"))
    assert truncated
    assert observation in env.observation_space
    assert reward == -(5 + 2 * 9 + 9 * info["demand"].sum())
    largest = ji.Environment(tangled()).gymnasium().action_space.high
    assert largest[[0, 1, 6]].tolist() == [50, 14, 12]
