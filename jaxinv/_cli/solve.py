"""`jaxinv solve`: the optimal cost, and what to order now."""

import contextlib
import warnings
from typing import Any

import jaxinv
from jaxinv._cli import files, options
from jaxinv._cli.errors import naming_file, warn
from jaxinv._cli.inputs import open_problem
from jaxinv._cli.output import fields, number, print_json, progress_bar, show, show_report
from jaxinv._cli.simulate import target_figures
from jaxinv._runtime.errors import USE_COMPARE, JaxinvError

_CRITERIA = {
    "average": "long-run average cost per period",
    "discounted": "expected total cost",
    "finite_horizon": "expected total cost over a horizon of {}",
}


def solve(
    file: options.ProblemFile,
    json: options.Json = False,
    plot: options.Plot = None,
    save: files.Save = None,
    checkpoint: files.Checkpoint = None,
    step: options.Step = None,
    tolerance: options.Tolerance = None,
    memory_limit: options.MemoryLimit = None,
) -> None:
    """Find the optimal policy, its cost, and what to order now."""
    files.check({"the problem file": file}, plot=plot, save=save, checkpoint=checkpoint)
    problem = open_problem(file, step=step)
    with contextlib.suppress(JaxinvError):  # `solve` will raise the same error.
        _warn_if_slow(problem, file, memory_limit)
    with progress_bar() as progress:
        solution = jaxinv.solve(
            problem,
            tolerance=tolerance,
            memory_limit=memory_limit,
            progress=progress,
            checkpoint=checkpoint,
        )
    if save is not None:
        jaxinv.save(save, solution)
    from jaxinv._model.problem import timeline_of

    timeline = timeline_of(problem)
    if json:
        print_json({"criterion": timeline.criterion} | _report(solution))
    else:
        _show_summary(solution, _CRITERIA[timeline.criterion].format(timeline.length))
    if solution.grid.due:
        files.write_plot(plot, lambda ax: jaxinv.plot.policy_map(solution, ax=ax))
    elif plot is not None:
        explanation = jaxinv.explain(solution, memory_limit=memory_limit)
        files.write_plot(plot, lambda ax: jaxinv.plot.orders(explanation, ax=ax))


def _warn_if_slow(problem: "jaxinv.Problem", file: object, memory_limit: float | None) -> None:
    from jaxinv._exact.grid import memory
    from jaxinv._exact.grid.sizing import automatic_extent
    from jaxinv._exact.grid.states import unreliable_supplier
    from jaxinv._model.wellposed import check_finite_optimum
    from jaxinv._runtime.devices import resolve_limit

    unreliable_supplier(problem)  # It refuses deliveries that the exact method cannot follow.
    check_finite_optimum(problem)
    limit = resolve_limit(memory_limit)
    grid = automatic_extent(problem, limit).grid()
    if memory.fits(problem, grid, limit) and memory.is_slow(problem, grid):
        slow = f"Solving on {grid.states:,} states may take many minutes on a CPU. {USE_COMPARE}"
        warn(naming_file(slow, file))


def _report(solution: "jaxinv.Solution") -> dict[str, Any]:
    problem, grid = solution.problem, solution.grid
    with warnings.catch_warnings(action="ignore"):  # The notes say it.
        decisions = solution.policy(jaxinv.State.of(problem)).tolist()
    names = [supplier.name for supplier in problem.suppliers]
    performance = solution.performance
    return {
        "cost": solution.cost,
        "bounds": solution.bounds,
        "converged": solution.converged,
        "sweeps": solution.sweeps,
        "step": solution.step,
        "exact": solution.exact,
        "grid": {"shape": grid.shape, "states": grid.states, "low": grid.low, "high": grid.high},
        "orders": dict(zip(names, decisions, strict=False)),
        "salvage": None if problem.salvage is None else decisions[-1],
        "notes": solution.notes,
    } | ({} if performance is None else target_figures(performance, solution.prices))


def _show_summary(solution: "jaxinv.Solution", criterion: str) -> None:
    problem, grid, report = solution.problem, solution.grid, _report(solution)
    if problem.discount != 1:
        criterion += f", discounted by {number(problem.discount)} a period"
    shape = f" ({' x '.join(map(str, grid.shape))})" if len(grid.shape) > 1 else ""
    extent = f"inventory from {number(grid.low)} to {number(grid.high)}"
    orders = [f"{number(quantity)} from {name}" for name, quantity in report["orders"].items()]
    rows = [
        ("Criterion", criterion),
        ("Optimal cost" if solution.prices is None else "Cost", number(report["cost"])),
        ("Bounds", " to ".join(number(bound, 9) for bound in solution.bounds)),
        ("Step", f"{number(report['step'])} ({'exact' if report['exact'] else 'approximate'})"),
        ("Grid", f"{grid.states:,} states{shape}, {extent}"),
        ("Order now", "\n".join(orders)),
    ]
    if report["salvage"] is not None:
        rows.append(("Salvage now", number(report["salvage"])))
    show(fields([*rows, *(("Note", note) for note in report["notes"])]))
    if solution.performance is not None:
        from jaxinv._model.targets import price_report

        show("")
        show_report([*solution.performance._target_report(), *price_report(solution.prices)])
