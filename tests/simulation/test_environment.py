import re
import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxinv as ji
from jaxinv._analysis.comparison.result import Row
from reference import extended_cases, optimal_costs

KEY = jax.random.key(0)
DUAL = ji.Problem(
    demand=ji.demand.uniform(0, 4),
    suppliers=[ji.Supplier("air", unit_cost=20), ji.Supplier("sea", lead_time=2)],
    holding_cost=5,
    shortage_cost=495,
)
# Nothing is random, so every reward can be worked out by hand.
SEASON = ji.Problem(
    demand=ji.demand.uniform([3, 1], [3, 1]),
    suppliers=[ji.Supplier(lead_time=1, unit_cost=[2, 4], pack_size=2, capacity=6)],
    holding_cost=1,
    shortage_cost=9,
    horizon=2,
    discount=0.5,
    terminal=ji.Terminal(leftover_cost=10),
    initial=ji.Initial(inventory=1),
)


def rewards(env, act, key, periods=None):
    """Of one run, in which `act` takes the observation and the state."""

    def period(carry, key):
        observation, episode = carry
        *carry, reward, _, _ = env.step(key, episode, act(observation, episode.state))
        return tuple(carry), reward

    return jax.lax.scan(period, env.reset(key), jax.random.split(key, periods or env.periods))[1]


def sampled(function, count):
    """The mean and standard error over so many keys."""
    found = np.asarray(jax.jit(jax.vmap(function))(jax.random.split(KEY, count)))
    return found.mean(0), found.std(0, ddof=1) / count**0.5


def cost_in_environment(problem, policy, episodes=256, periods=300):
    env = ji.Environment(problem, problem.horizon or periods)
    weights = float(problem.discount) ** np.arange(env.periods)
    if problem.horizon is None and problem.discount == 1:
        counted = env.periods * 2 // 3 // (problem.cycle or 1) * (problem.cycle or 1)
        weights = (np.arange(env.periods) >= env.periods - counted) / counted
    return sampled(lambda key: -rewards(env, lambda _, s: policy(s), key) @ weights, episodes)


CASES = {case.family: (case.problem, case.cost) for case in optimal_costs(per_family=1)}
CASES |= {case["family"]: (case["problem"], case.get("cost")) for case in extended_cases()[::-1]}


@pytest.mark.parametrize("family", ["lost_dual", "salvage", "everything", "random_lead"])
def test_the_optimal_policy_earns_minus_the_reference_cost(family):
    document, cost = CASES[family]
    problem = ji.Problem.from_dict(document)
    mean, error = cost_in_environment(problem, ji.solve(problem).policy)
    assert abs(mean - cost) < 3 * error < 0.05 * abs(cost)


def test_a_horizon_by_hand_and_the_episode_after_it():
    env = ji.Environment(SEASON, periods=100)
    step = jax.jit(env.step)
    first, episode = env.reset(KEY)
    assert (env.periods, env.observation_size, env.action_size) == (2, 3, 1)
    assert first.tolist() == [1, 0, 0]

    observation, episode, reward, done, info = step(KEY, episode, jnp.array([9.0]))
    assert (observation.tolist(), info["orders"].tolist()) == ([-2, 6, 0.5], [6])
    assert (reward, done) == (-(2 * 6 + 9 * 2), False)

    observation, episode, reward, done, info = step(KEY, episode, jnp.array([1.8]))
    assert reward == -(4 * 2 + 3 + 0.5 * 10 * 5)
    assert reward == -sum(value for name, value in info.items() if name.endswith("_cost"))
    assert (done, info["terminated"], info["truncated"]) == (True, True, False)
    assert info["final_observation"].tolist() == [3, 2, 1]
    assert (observation.tolist(), episode.state.period) == (first.tolist(), 0)


def test_an_episode_that_is_cut_short_pays_no_terminal_cost():
    env = ji.Environment(SEASON, periods=1)
    _, _, reward, done, info = env.step(KEY, env.reset(KEY)[1], [6])
    assert (reward, done, info["terminated"], info["truncated"]) == (-30, True, False, True)


def test_what_an_open_order_will_bring_is_hidden_until_it_arrives():
    half = ji.yields.table([0, 1], [0.5, 0.5])
    supplier = ji.Supplier(lead_time=1, random_yield=half)
    env = ji.Environment(DUAL.replace(demand=ji.demand.uniform(0, 0), suppliers=[supplier]))

    def seen(key):
        ordered, episode, *_ = env.step(key, env.reset(key)[1], [8])
        return ordered[1], env.step(jax.random.fold_in(key, 1), episode, [0])[0][0]

    expected, arrived = jax.jit(jax.vmap(seen))(jax.random.split(KEY, 32))
    assert (set(expected.tolist()), set(arrived.tolist())) == ({4}, {0, 8})


def test_gradients_reach_the_orders_the_costs_the_demand_and_the_regimes():
    def total(numbers, key):
        order, price, mean, switch = numbers
        problem = ji.Problem(
            regimes=ji.Regimes(["calm", "busy"], jnp.array([[1 - switch, switch], [0.5, 0.5]])),
            demand=ji.demand.poisson({"calm": mean, "busy": 3.0}),
            suppliers=[ji.Supplier(lead_time=2, unit_cost=price)],
            holding_cost=1,
            shortage_cost=1,
            unmet_demand="lost",
        )
        return -rewards(ji.Environment(problem, 2), lambda *_: order, key).sum()

    # Nothing arrives in time: the cost is 2 order price + mean + (1 - switch) mean + 3 switch.
    numbers = jnp.array([0.5, 0.25, 1.0, 0.25])
    slopes, errors = sampled(lambda key: jax.grad(total)(numbers, key), 20_000)
    assert np.all(abs(slopes - [0.5, 1, 1.75, 2]) <= 4 * errors + 1e-12)
    assert errors.max() < 0.1


def test_environments_stack_into_one():
    each = [ji.Environment(SEASON.replace(shortage_cost=cost)) for cost in (9, 19)]
    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *each)
    found = jax.jit(jax.vmap(lambda env: rewards(env, lambda *_: 6.0, KEY, periods=3)))(stacked)
    assert found.tolist() == [[-30, -72, -30], [-50, -72, -50]]


def test_an_agent_is_a_policy_that_sees_what_the_environment_shows():
    def order_up_to(observation):
        return jnp.array([0, 11 - observation.sum()])

    policy = ji.Environment(DUAL).policy(order_up_to)
    demand = np.convolve(np.convolve(*[np.full(5, 0.2)] * 2), np.full(5, 0.2))
    left = 11 - np.arange(13)
    row = ji.compare(DUAL, key=KEY, policies=[policy])["order_up_to"]
    assert row.cost == pytest.approx(demand @ np.maximum(5 * left, -495 * left))

    phased = DUAL.replace(cycle=4, regimes=ji.Regimes(["a", "b"], [[0.5, 0.5]] * 2))
    echo = ji.Environment(phased).policy(lambda observation: observation)
    assert echo(ji.State.of(phased, 1, [2, 3], 5, "b")).tolist() == [1, 2, 3, 0.25, 0, 1]
    with pytest.raises(ji.InputError, match="observations of 6 numbers, but this state gives 3"):
        echo(ji.State.of(DUAL))


def test_an_agent_keeps_the_arrays_of_its_network():
    network = eqx.nn.Linear(3, 2, key=KEY)
    assert len(jax.tree.leaves(ji.Environment(DUAL).policy(network))) == 2


def test_bad_input_says_what_to_give():
    env = ji.Environment(SEASON, periods=1)
    observation, episode = env.reset(KEY)
    for call, message in [
        (lambda: ji.Environment({}), "must be a jaxinv.Problem"),
        (lambda: ji.Environment(DUAL, 0), "periods"),
        (lambda: env.reset(0), "one JAX random key"),
        (lambda: env.step(KEY, observation, [1]), "second result of reset"),
        (lambda: env.step(KEY, episode, [1, 2]), "Give one quantity for each of the 1"),
        (lambda: env.step(KEY, episode, [np.nan]), "finite"),
        (lambda: env.policy(3), "Give a function"),
    ]:
        with pytest.raises(ji.InputError, match=message):
            call()


@pytest.mark.filterwarnings("ignore:.*Box")  # Stock has no bound, and orders are not normalised.
@pytest.mark.parametrize(("problem", "ends"), [(SEASON, (True, False)), (DUAL, (False, True))])
def test_gymnasium_accepts_the_adapter(problem, ends):
    gymnasium = pytest.importorskip("gymnasium")
    from gymnasium.utils.env_checker import check_env

    env = ji.Environment(problem, periods=2).gymnasium()
    check_env(env, skip_render_check=True)
    env.reset(seed=0)
    steps = [env.step(env.action_space.high) for _ in range(2)]
    assert [step[2:4] for step in steps] == [(False, False), ends]
    if problem is SEASON:
        assert [(s[0].tolist(), s[1]) for s in steps] == [([-2, 6, 0.5], -30), ([3, 6, 1], -72)]
    with pytest.raises(gymnasium.error.ResetNeeded):
        env.step(env.action_space.high)


def test_without_gymnasium_the_error_says_how_to_get_it(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    monkeypatch.delitem(sys.modules, "jaxinv._simulation.adapter", raising=False)
    with pytest.raises(ImportError, match="pip install gymnasium"):
        ji.Environment(DUAL).gymnasium()


def in_numpy(state):
    return np.array([0, np.maximum(11 - state.position(), 0)], float)


def filling_an_array(state):
    orders = np.zeros(2)
    orders[1] = 11 - state.position()
    return orders


UNTRACEABLE = [
    in_numpy,
    filling_an_array,
    lambda state: [0, 4] if state.inventory < 2 else [0, 0],
    lambda state: {0: [1, 1]}[state.period],
    ji.Environment(DUAL).policy(lambda observation: np.asarray(observation)[:2]),
]


@pytest.mark.parametrize("policy", UNTRACEABLE)
def test_a_policy_that_is_not_written_in_jax_is_told_what_to_do(policy):
    for call in (
        lambda: ji.simulate(DUAL, policy, key=KEY),
        lambda: ji.evaluate(DUAL, policy),
        lambda: ji.compare(DUAL, key=KEY, policies=[policy]),
    ):
        with pytest.raises(ji.InputError, match=r"jax\.numpy.*jnp\.where.*pure_callback"):
            call()


def test_the_callback_that_the_error_suggests_works():
    def policy(state):
        return jax.pure_callback(in_numpy, np.zeros(2), state, vmap_method="sequential")

    # The backlog of 4 waits for the order of 11, which comes in the third period.
    assert ji.simulate(DUAL, policy, demand=[4, 0, 0]).cost == pytest.approx((8 * 495 + 35) / 3)


def test_the_summary_of_a_comparison_says_whose_saving_it_is():
    def row(name, kind, cost):
        return Row(name, kind, DUAL, cost=cost)

    rows = row("Optimal", "optimal", 5.0), row("Rule", "heuristic", 8.0), row("sea", "alone", 10.0)
    for shown, line in [(rows, "Optimum saves +50"), (rows[1:], "Best heuristic saves +20")]:
        assert re.search(line, str(ji.Comparison(DUAL, shown, 5.0, 8.0, (0, 2), 1.0, True, ())))
