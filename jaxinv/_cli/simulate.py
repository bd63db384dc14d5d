"""`jaxinv simulate`: what a given policy costs and how well it serves."""

import dataclasses
from typing import TYPE_CHECKING, Annotated, Any

import typer

import jaxinv
from jaxinv._cli import files, options
from jaxinv._cli.inputs import open_problem, random_key
from jaxinv._cli.options import takes
from jaxinv._cli.output import number, print_json, progress_bar, show_report
from jaxinv._cli.rules import OPTIMAL, build_policy, policy_class
from jaxinv._runtime.display import Table, settings
from jaxinv._runtime.errors import InputError

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from jaxinv._runtime.arrays import Numeric

_DRAWN_PATHS, _DRAWN_PERIODS, _MOST_DRAWN_PERIODS = 100, 40, 120


def simulate(
    file: options.ProblemFile,
    policy: Annotated[str, takes("NAME", "A policy like DualIndex, or optimal.")] = OPTIMAL,
    assignments: Annotated[
        list[str] | None,
        typer.Option("--set", metavar="NAME=VALUE", help="A parameter of the policy. Repeat it."),
    ] = None,
    paths: Annotated[int | None, typer.Option(help="How many independent runs to make.")] = None,
    periods: Annotated[
        int | None, typer.Option(help="The length of each run, if there is no horizon.")
    ] = None,
    json: options.Json = False,
    plot: options.Plot = None,
    seed: options.Seed = 0,
    step: options.Step = None,
    memory_limit: options.MemoryLimit = None,
) -> None:
    """Run a policy on random demand, and report its cost and service."""
    optimal = policy.lower() == OPTIMAL
    if optimal and assignments:
        raise InputError("--set needs --policy NAME: the optimal policy has no parameters.")
    files.check({"the problem file": file}, plot=plot)
    problem = open_problem(file, step=step)
    given = {"paths": paths, "periods": periods}
    sizes: dict[str, Any] = {name: size for name, size in given.items() if size is not None}
    rule: jaxinv.Policy
    with progress_bar() as progress:
        if optimal:
            rule = jaxinv.solve(problem, memory_limit=memory_limit, progress=progress).policy
        else:
            rule = build_policy(policy, assignments or [])
        performance = jaxinv.simulate(
            problem, rule, key=random_key(seed), progress=progress, **sizes
        )
    print_policy(
        problem, OPTIMAL if optimal else policy_class(policy).__name__, rule, performance, json=json
    )
    files.write_plot(plot, lambda ax: _draw_paths(problem, rule, seed, ax))


def _draw_paths(problem: "jaxinv.Problem", policy: "jaxinv.Policy", seed: int, ax: "Axes") -> None:
    """Draw a small run of its own, since keeping every period of the large one may not fit."""
    from jaxinv._dynamics.scenarios import scenarios_of
    from jaxinv._model.problem import timeline_of
    from jaxinv._simulation.estimates import Sizes
    from jaxinv._simulation.simulate import simulation_of

    periods = timeline_of(problem).span(max(_DRAWN_PERIODS, problem.cycle or 0))
    periods = min(periods, _MOST_DRAWN_PERIODS)
    sizes = Sizes(_DRAWN_PATHS, periods, warmup=0, settle=False, endless=False, trajectories=True)
    run, _ = simulation_of(problem, policy, scenarios_of(problem), random_key(seed), sizes)
    jaxinv.plot.paths(run, periods=periods, ax=ax)


def print_policy(
    problem: "jaxinv.Problem",
    name: str,
    policy: "jaxinv.Policy",
    performance: "jaxinv.Performance",
    *,
    json: bool,
    prices: "dict[str, Numeric] | None" = None,
) -> None:
    """Print a policy, what it orders in the initial state, and how it performs."""
    from jaxinv._model.state import checked_orders
    from jaxinv._model.targets import price_report

    parameters = policy.parameters() if hasattr(policy, "parameters") else {}
    decisions = checked_orders(policy, jaxinv.State.of(problem)).tolist()
    orders = dict(zip(performance.suppliers, decisions, strict=False))
    salvage = None if problem.salvage is None else decisions[-1]
    if json:
        report = {"policy": name, "parameters": parameters, "orders": orders, "salvage": salvage}
        print_json(report | _figures(performance) | target_figures(performance, prices))
        return
    rows = [
        ("Policy", name),
        ("Parameters", settings(parameters)),
        ("Order now", ", ".join(f"{number(q, 4)} from {who}" for who, q in orders.items())),
        ("Salvage now", "" if salvage is None else number(salvage, 4)),
    ]
    show_report(
        [Table([row for row in rows if row[1]]), *performance._report(), *price_report(prices)]
    )


def _figures(performance: "jaxinv.Performance") -> dict[str, object]:
    """The fields of `performance`, with those that run over suppliers keyed by name."""
    names = [field.name for field in dataclasses.fields(jaxinv.Performance)]
    figures = {name: getattr(performance, name) for name in names if name != "suppliers"}
    for name in ("mean_orders", "mean_deliveries", "order_frequency", "shares"):
        if (values := getattr(performance, name)) is None:
            del figures[name]
        else:
            figures[name] = dict(zip(performance.suppliers, values.tolist(), strict=True))
    del figures["targets"]
    return figures | {"controllable_cost": performance.controllable_cost}


def target_figures(
    performance: "jaxinv.Performance", prices: "dict[str, Numeric] | None" = None
) -> dict[str, object]:
    """The entry "targets" of a report, if there are any."""
    met = performance.met
    targets = {
        path: {"least": least, "reached": performance.reached(path), "met": met[path]}
        | ({} if prices is None else {"price": prices[path]})
        for path, least in (performance.targets or {}).items()
    }
    return {"targets": targets} if targets else {}
