"""jaxinv's side of every measurement. All imports and the backend's start precede the clock.

Only public calls are timed, so that `run.py --against` can run these on an earlier checkout.
"""

import contextlib
import dataclasses
import functools
import os
import re
import subprocess
import sys
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from measure import Result, median_seconds, peak_resident_bytes, timed

import jaxinv as ji
from jaxinv._runtime import compiling

Document = dict[str, Any]

if "JAX_ENABLE_X64" not in os.environ:
    jax.config.update("jax_enable_x64", compiling.has_float64())
jax.config.update("jax_enable_compilation_cache", False)
DEVICE = jax.devices()[0]
for _name in ("Problem", "demand", "policies", "simulate", "solve", "solve_batch", "tune"):
    getattr(ji, _name)  # jaxinv imports on first use.
_ENGINES = {"numpy": "NumPy", "compiled": "compiled"}
# Tuning and simulation have no other engine.
_COMPILED = {"first_engine": "compiled", "warm_engine": "compiled"}
# A checkout from before the engines had names gives no label.
_engines_used = getattr(compiling, "engines_used", lambda: contextlib.nullcontext(()))


def device() -> Result:
    precision = "float64" if compiling.is_x64() else "float32"
    return {"platform": DEVICE.platform, "device": DEVICE.device_kind, "precision": precision}


def _label(engines: set[str]) -> str:
    return " and ".join(label for name, label in _ENGINES.items() if name in engines)


def _first(call: Callable[[], Any], limit: float = 0) -> tuple[Result, Any]:
    """Time one call, and return its result too."""
    with _engines_used() as engines:
        seconds, result = timed(call, limit)
    return {"first": seconds, "first_engine": _label(engines)}, result


def _warm(call: Callable[[], Any], untimed: int = 2, at_least: int = 3) -> Result:
    """Time later calls. A solve is compiled once it repeats, which the `untimed` calls see to."""
    for _ in range(untimed):
        call()
    with _engines_used() as engines:
        seconds = median_seconds(call, at_least)
    return {"warm": seconds, "warm_engine": _label(engines)}


def _solve(problem: Document, **options: Any) -> ji.Solution:
    return jax.block_until_ready(ji.solve(ji.Problem.from_dict(problem), **options))


def _facts(solution: ji.Solution) -> Result:
    return {
        "cost": float(solution.cost),
        "sweeps": int(solution.sweeps),
        "states": solution.grid.states,
        "grid": dataclasses.asdict(solution.grid),
    }


def solve(
    problem: Document, tolerance: float | None = None, grid: Document | None = None
) -> Result:
    """Every call builds the problem afresh, and searches for the grid unless it is given."""
    given = None if grid is None else ji.Grid.from_dict(grid)
    call = functools.partial(_solve, problem, tolerance=tolerance, grid=given)
    first, solution = _first(call)
    return first | _warm(call) | _facts(solution)


def solve_compiled(problem: Document, tolerance: float | None = None) -> Result:
    """The first call as an accelerator makes it: nothing runs in NumPy."""
    with compiling.engine("compiled"):
        first, solution = _first(lambda: _solve(problem, tolerance=tolerance))
    return first | _facts(solution)


def _peak_bytes() -> int:
    """Return the peak of the memory in which arrays live."""
    return (DEVICE.memory_stats() or {}).get("peak_bytes_in_use") or peak_resident_bytes()


def _estimated_bytes(solution: ji.Solution) -> float:
    """Return the memory that `solve` says it needs when it refuses a problem."""
    try:
        ji.solve(solution.problem, grid=solution.grid, memory_limit=1)
    except ji.TooLargeError as error:
        number, unit = re.search(r"([\d.e+]+) (bytes|[kMGT]B) of memory", str(error)).groups()
        return float(number) * 1000 ** "bkMGT".index(unit[0])
    raise RuntimeError("A solve in one byte was not refused.")


def solve_once(problem: Document) -> Result:
    before = _peak_bytes()
    try:
        first, solution = _first(lambda: _solve(problem))
    except ji.TooLargeError as error:
        return {"refused": str(error)}
    memory = {
        "added_bytes": _peak_bytes() - before,
        "estimated_bytes": _estimated_bytes(solution),
        "array_bytes": solution.grid.states * solution.cost.itemsize,
    }
    return first | _facts(solution) | memory


def tune(problem: Document) -> Result:
    def call() -> Any:
        rule, key = ji.policies.CappedDualIndex, jax.random.key(0)
        return jax.block_until_ready(ji.tune(ji.Problem.from_dict(problem), rule, key=key))

    first, tuned = timed(call)
    warm = median_seconds(call)
    cost = ji.evaluate(ji.Problem.from_dict(problem), tuned.policy).cost
    return {"first": first, "warm": warm, "cost": float(cost)} | _COMPILED


def price(problem: Document, levels: list[int], orders: list[Any]) -> Result:
    """Return the exact cost of a peer's tuned policy, as the peer runs it or as we read its levels.

    `orders` has the policy's orders for each inventory, centred on zero, and each pipeline.
    """
    model = ji.Problem.from_dict(problem)
    table = jnp.asarray(orders, float).reshape(-1, *[levels[2] + 1] * model.pipeline_length, 2)

    def as_run(state: ji.State) -> jax.Array:
        place = jnp.append(state.inventory + len(table) // 2, state.pipeline).round().astype(int)
        return table[tuple(place.clip(0, np.array(table.shape[:-1]) - 1))]

    policies = as_run, ji.policies.CappedDualIndex(*levels)
    return {"cost": min(float(ji.evaluate(model, policy).cost) for policy in policies)}


def simulate(
    problem: Document, levels: list[int], paths: list[int], warmup: int, periods: int
) -> Result:
    """Return the seconds per million periods at the best number of paths."""

    def run(count: int) -> float:
        model, policy = ji.Problem.from_dict(problem), ji.policies.CappedDualIndex(*levels)
        sizes = {"paths": count, "warmup": warmup, "periods": periods}
        return float(ji.simulate(model, policy, key=jax.random.key(0), **sizes).cost)

    return _per_million(run, paths, warmup + periods)


def _per_million(run: Callable[[int], float], paths: list[int], periods: int) -> Result:
    """Time `run`, which returns the cost of so many paths, and keep the best number of them."""
    costs = {n: run(n) for n in paths}
    each = {n: median_seconds(functools.partial(run, n)) / n for n in paths}
    best = min(each, key=each.__getitem__)
    warm = 1e6 * each[best] / periods
    return {"warm": warm, "cost": costs[max(paths)], "settings": {"paths": best}} | _COMPILED


def environment(problem: Document, level: int, periods: int, episodes: list[int]) -> Result:
    """Return the seconds per million steps under `vmap`, at the best number of episodes."""
    env = ji.Environment(ji.Problem.from_dict(problem), periods)

    def period(carry: Any, key: jax.Array) -> tuple[Any, jax.Array]:
        observation, episode = carry
        observation, episode, reward, _, _ = env.step(key, episode, level - observation.sum())
        return (observation, episode), reward

    @functools.partial(jax.jit, static_argnums=1)
    def cost(key: jax.Array, count: int) -> jax.Array:
        def rewards(key: jax.Array) -> jax.Array:
            return jax.lax.scan(period, env.reset(key), jax.random.split(key, periods))[1]

        return -jax.vmap(rewards)(jax.random.split(key, count)).mean()

    return _per_million(lambda count: float(cost(jax.random.key(0), count)), episodes, periods)


def _small_problems(count: int) -> list[ji.Problem]:
    rows = np.random.default_rng(0).uniform([1, 5, 50], [10, 40, 500], (count, 3))
    return [
        ji.Problem(
            demand=ji.demand.poisson(mean),
            suppliers=[ji.Supplier(unit_cost=premium), ji.Supplier(lead_time=2)],
            holding_cost=5,
            shortage_cost=shortage,
        )
        for mean, premium, shortage in rows
    ]


def _costs(solve_all: Callable[..., Any], count: int) -> Callable[[], list[float]]:
    problems = _small_problems(count)
    return lambda: [float(solution.cost) for solution in solve_all(problems)]


def batch(count: int) -> Result:
    call = _costs(ji.solve_batch, count)
    first, costs = _first(call)
    return first | _warm(call, untimed=0, at_least=1) | {"cost": costs}


def one_by_one(count: int, limit: float, **_: Any) -> Result:
    """Only a first pass: a second would spend minutes compiling each shape of grid."""
    first, costs = _first(_costs(functools.partial(map, ji.solve), count), limit)
    return first | {"cost": costs}


class _Swept(Exception):
    """Ends a solve once its sweeps are made, before it checks the grid."""


def _sweep_seconds(problem: Document, grid: ji.Grid, counts: list[int]) -> float:
    """Return what each sweep adds to a solve, from two that `max_sweeps` cuts short."""

    def stop(stage: str, done: float) -> None:
        if done >= 1:
            raise _Swept

    def cut_short(count: int) -> None:
        with contextlib.suppress(_Swept):
            _solve(problem, grid=grid, tolerance=1e-15, max_sweeps=count, progress=stop)

    fewer, more = (_warm(functools.partial(cut_short, count))["warm"] for count in counts)
    return (more - fewer) / (counts[1] - counts[0])


def sweep(
    problem: Document, grid: Document, counts: list[int], plain: Document | None = None
) -> Result:
    """Return the seconds for a sweep, and for reading and writing a value array in place.

    `plain` is the problem without some feature, whose sweep is timed too.
    """
    box = ji.Grid.from_dict(grid)
    add_one, values = jax.jit(lambda x: x + 1, donate_argnums=0), jnp.zeros(box.states)

    def one_pass() -> None:
        nonlocal values
        values = add_one(values).block_until_ready()

    one_pass()
    result = {"states": box.states, "pass": median_seconds(one_pass)}
    if plain is not None:
        result["plain_sweep"] = _sweep_seconds(plain, box, counts)
    return result | {"sweep": _sweep_seconds(problem, box, counts)}


def command_help() -> Result:
    def run(*options: str) -> str:
        command = [sys.executable, "-P", *options, "-m", "jaxinv", "--help"]
        return subprocess.run(command, capture_output=True, text=True, check=True).stderr

    imported = {line.rpartition("|")[2].strip() for line in run("-X", "importtime").splitlines()}
    return {"first": timed(run)[0], "imports_jax": "jax" in imported}
