"""The optimal cost and each supplier's share, as one number of a problem varies."""

import contextlib
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
from jaxtyping import ArrayLike
from matplotlib.axes import Axes
from matplotlib.ticker import PercentFormatter

from jaxinv._analysis.sensitivity import with_part
from jaxinv._analysis.structure.explanation import phase_of
from jaxinv._exact.evaluation.evaluate import evaluate
from jaxinv._exact.solve import solve
from jaxinv._model import checks
from jaxinv._model.delivery import refuse_unreliable
from jaxinv._model.parts import Salvage
from jaxinv._model.problem import Problem, check_problem, timeline_of
from jaxinv._runtime.errors import InputError, JaxinvError
from jaxinv.plot import _style as style
from jaxinv.plot._results import cost_label

_MOST_VALUES = 1_000
_NOT_NUMBERS = (
    *("name", "pipeline", "values", "probabilities", "regime"),
    *("price_breaks", "price_breaks_apply", "container", "pay_on"),
)


def sweep(
    problem: Problem,
    parameter: str | Callable[[float], Problem],
    values: ArrayLike | Sequence[float],
    *,
    regime: str | None = None,
    label: str | None = None,
    ax: Axes | None = None,
) -> Axes:
    """Solve at each value, and draw the optimal cost over each supplier's share of the units.

    A field that varies gets the value in every period, and in every regime unless one is named.

    Args:
        problem: The problem to vary.
        parameter: The path of a field, such as "holding_cost", "demand.mean" or
            "suppliers.air.unit_cost"; or a function from a value to a problem.
        values: Up to 1,000 numbers, in any order.
        regime: Vary the field in this regime alone.
        label: For the x axis; by default made from the path.
        ax: Where to draw; by default a new figure.

    Returns:
        The axes of the cost. The shares are on a twin, with its scale on the right.
    """
    check_problem(problem)
    style.check_axes(ax)
    points = np.unique(checks.number_array("values", values, signed=True, max_size=_MOST_VALUES))
    if len(points) < 2:
        raise InputError(f"values is {checks.show(values)}. Give at least two different numbers.")
    if not callable(parameter):
        vary, default = _field(problem, parameter, regime)
    elif regime is None:
        vary, default = parameter, "Parameter"
    else:
        raise InputError("regime goes with a path, but parameter is a function. Leave it out.")

    # Every problem is checked before the first is solved.
    problems = [_varied(vary, point) for point in points.tolist()]
    for varied in problems:
        refuse_unreliable(varied, "`plot.sweep`", "Call `solve` at each value instead.")
    costs, shares = zip(*map(_optimum, problems, points), strict=True)

    meanings = {cost_label(varied) for varied in problems}
    meaning = meanings.pop() if len(meanings) == 1 else "Cost"
    ax = style.axes(ax, default if label is None else label, meaning)
    (cost,) = ax.plot(points, costs, color=style.INK, marker="o", markersize=4, linewidth=2)
    names = list(dict.fromkeys(s.name for each in (problem, *problems) for s in each.suppliers))
    twin, areas = _draw_shares(ax, points, {n: [s.get(n, 0) for s in shares] for n in names})
    ax.set_xlim(points[0], points[-1])
    cost.set_clip_on(False)
    if np.all(points % 1 == 0):
        style.whole_ticks(ax.xaxis)
    ax.ticklabel_format(axis="y", useOffset=False)
    low, high = ax.get_ylim()
    style.legend(ax, [(cost, "Optimal cost"), *areas])
    twin.set_ylim(0, (ax.get_ylim()[1] - low) / (high - low))
    return ax


@contextlib.contextmanager
def _naming(point: float) -> Iterator[None]:
    """Name the swept value in any error."""
    try:
        yield
    except JaxinvError as error:
        raise type(error)(f"At the value {point:g}: {error}") from None


def _varied(vary: Callable[[float], Problem], point: float) -> Problem:
    with _naming(point):
        problem = vary(point)
        if not isinstance(problem, Problem):
            raise InputError(f"parameter returned {checks.show(problem)}. Return a jaxinv.Problem.")
    return problem


def _optimum(problem: Problem, point: float) -> tuple[float, dict[str, float]]:
    with _naming(point):
        solution = solve(problem)
        performance = evaluate(problem, solution.policy)
    shares = np.asarray(performance.shares).tolist()
    return float(solution.cost), dict(zip(performance.suppliers, shares, strict=True))


def _draw_shares(
    ax: Axes, points: np.ndarray, shares: dict[str, list[float]]
) -> tuple[Axes, list[style.Entry]]:
    """Stack the shares on a twin that lies behind `ax`."""
    twin = ax.twinx()
    twin.set_zorder(ax.get_zorder() - 1)
    ax.patch.set_visible(False)
    entries: list[style.Entry] = []
    below = np.zeros(len(points))
    for k, (supplier, share) in enumerate(shares.items()):
        area = twin.fill_between(points, below, below + share, **style.area(k, 0.35))
        entries.append((area, f"Share of {style.name(supplier)}"))
        below = below + share
    twin.set_ylabel("Share of the units ordered")
    twin.set_yticks(np.linspace(0, 1, 5))
    twin.yaxis.set_major_formatter(PercentFormatter(1))
    twin.spines[["top", "left", "bottom"]].set_visible(False)
    twin.spines["right"].set_bounds(0, 1)
    return twin, entries


def _field(
    problem: Problem, path: str, regime: str | None
) -> tuple[Callable[[float], Problem], str]:
    """The function that sets the field at `path`, and the field's name in words."""
    parts: dict[str, Any] = {f"suppliers.{s.name}": s for s in problem.suppliers}
    parts |= {"demand": problem.demand, "salvage": problem.salvage or Salvage()}
    parts |= {"terminal": problem.terminal, "initial": problem.initial}
    if problem.service is not None:
        parts["service"] = problem.service
    known = ["holding_cost", "shortage_cost", "discount", "horizon", "step"] + [
        f"{owner}.{field.name}"
        for owner, part in parts.items()
        for field in dataclasses.fields(part)
        if field.name not in _NOT_NUMBERS
    ]
    owner, _, field = checks.choice("parameter", path, known).rpartition(".")
    part, timeline = parts.get(owner, problem), timeline_of(problem)
    given, count = getattr(part, field), len(timeline.transitions)
    chosen = np.arange(timeline.phases) % count == phase_of(problem, 0, regime)
    varies = owner == "demand" or field in getattr(part, "_varying", ())
    if regime is not None and (not varies or given is None or callable(given)):
        raise InputError(f"regime is set, but {path} has no number by regime. Leave it out.")

    def vary(value: float) -> Problem:
        change = {field: value if regime is None else np.where(chosen, value, given)}
        return with_part(problem, owner, part, **change) if owner else problem.replace(**change)

    where = "" if regime is None else f" in regime {style.name(regime)}"
    if owner.startswith("suppliers."):
        return vary, f"{field.replace('_', ' ').capitalize()} of {style.name(part.name)}{where}"
    return vary, path.replace(".", " ").replace("_", " ").capitalize() + where
