"""Whether a method can take a problem, and if not, why."""

from typing import Literal, NamedTuple, get_args

from jaxinv._model.delivery import delayed, random_leads, refuse_counts, unreliable
from jaxinv._model.problem import Problem, check_problem, targets_of, timeline_of, traces
from jaxinv._model.wellposed import check_finite_optimum
from jaxinv._runtime.errors import InputError, JaxinvError

# In order: the exact optimum, the exact evaluation of a policy, upper bounds from longer lead
# times, the lower bound by conditioning, and the theorems on the form of the optimal policy.
Method = Literal["solution", "evaluation", "retiming", "conditioning", "structure"]
_IN_FULL = "each supplier to be one vendor that delivers in full"


class Obstacle(NamedTuple):
    """Something in a problem that some methods cannot follow."""

    requirement: str  # Completes the sentence "It needs ...".
    caveat: str = ""  # How it changes the reading of a policy's orders.
    blocks: tuple[Method, ...] = get_args(Method)


def obstacles(problem: Problem, method: Method) -> list[Obstacle]:
    """Return all that keeps `method` from taking `problem`. A new feature is a new case here."""
    found = []
    if unreliable(problem):
        caveat = "Quantities and levels count what is ordered, of which less may arrive."
        found.append(Obstacle(_IN_FULL, caveat, ("evaluation", "retiming", "structure")))
        if delayed(problem) or targets_of(problem):
            needed = "an unreliable supplier to have lead time 0, and no targets"
            found.append(Obstacle(needed, blocks=("solution",)))
    if len({*unreliable(problem), *random_leads(problem)}) > 1:
        needed = "at most one supplier with random deliveries or a random lead time"
        found.append(Obstacle(needed, blocks=("solution", "evaluation", "retiming")))
    if any(supplier.count > 1 for supplier in problem.suppliers):
        found.append(Obstacle(_IN_FULL))
    if method == "conditioning" and not _is_stationary(problem):
        needed = "the average cost, one demand distribution, costs per unit, and no salvage"
        found.append(Obstacle(needed, blocks=("conditioning",)))
    return [obstacle for obstacle in found if method in obstacle.blocks]


def _is_stationary(problem: Problem) -> bool:
    functions = callable(problem.holding_cost) or callable(problem.shortage_cost)
    plain = not (functions or problem.demand.period_shape or problem.salvage is not None)
    return plain and timeline_of(problem).criterion == "average"


def refuses_targets(problem: Problem, error: JaxinvError) -> bool:
    """Whether an `error` from `solve` means that the problem's targets cannot be met."""
    return bool(targets_of(problem)) and isinstance(error, InputError)


def dropped_targets(problem: Problem, restricted: Problem) -> list[str]:
    """Return the paths of the targets that `restricted` misses, for want of their supplier."""
    kept = targets_of(restricted)
    return [path for path, least in targets_of(problem).items() if least and path not in kept]


def check_solvable(problem: Problem) -> None:
    """Refuse anything but a concrete problem with a finite optimum."""
    check_problem(problem)
    if traces(problem):
        raise InputError(
            "problem is traced, but bounds and comparisons choose shapes from its numbers. "
            "Call this outside jit, vmap and grad."
        )
    refuse_counts(problem)
    check_finite_optimum(problem)
