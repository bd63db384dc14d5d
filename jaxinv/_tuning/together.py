"""Run many searches in a few compiled programs: of many problems, or of several rules.

`tune_batch` stacks the like calls of many problems. `tune_together` serves `compare`. Its rules
form one `RuleFamily` and keep in step, so that one simulation serves all of their descents.
"""

import collections
import functools
from collections.abc import Callable, Hashable, Iterable, Sequence
from typing import NamedTuple, TypeVar

import equinox as eqx
import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import PRNGKeyArray, PyTree

from jaxinv._model.performance import Performance
from jaxinv._model.problem import Problem, targets_of
from jaxinv._model.state import Policy
from jaxinv._runtime.compiling import program
from jaxinv._runtime.devices import (
    AXIS,
    Devices,
    mapped,
    mesh_of,
    on_own_mesh,
    resolve_limit,
    side_by_side,
    to_devices,
    to_host,
    workers,
)
from jaxinv._runtime.display import Progress, silent
from jaxinv._runtime.errors import InputError, JaxinvError, TooLargeError, guarded
from jaxinv._runtime.values import listed
from jaxinv._tuning.measure import is_small, settle_exactly, work_for
from jaxinv._tuning.objective import Objective
from jaxinv._tuning.search import Call, Search, Searcher, descend_from, seeds
from jaxinv._tuning.space import FEW_PARAMETERS, Space, flatten
from jaxinv._tuning.starts.scales import position_lattice
from jaxinv._tuning.tune import Tuned, checked_settings, class_spaces, tuning
from jaxinv.policies import (
    CappedDualIndex,
    DualIndex,
    ProjectedInventoryLevel,
    VectorBaseStock,
    WeightedDualIndex,
)
from jaxinv.policies._inflated import rule_of
from jaxinv.policies._named_rules import RULES

# Problems on one accelerator at a time. One alone fills a CPU core's vector lanes and cache.
_ACCELERATOR_CHUNK = 64
# So many chunks of searches are under way at once, which bounds the host's memory.
_OPEN_CHUNKS = 64
Result = TypeVar("Result")

_BRIEF_STEPS, _STEPS, _STEPS_WITH_JUMPS, _ROUNDS = 24, 64, 96, 20


@on_own_mesh
def tune_batch(
    problems: Iterable[Problem],
    policy: Policy | type | Sequence[Policy | type],
    *,
    key: PRNGKeyArray,
    optimizer: optax.GradientTransformation | None = None,
    steps: int | None = None,
    memory_limit: float | None = None,
    progress: Progress | None = None,
    devices: Devices | None = None,
) -> list[Tuned | JaxinvError]:
    """Tune a policy for each of many problems, and return the results in order.

    The search is that of `tune`, but stops at gains of 0.1%, and the cost is always simulated.
    A problem that fails has its exception in its place. No result depends on the other problems.

    It descends in fewer steps, and lengthens its sample, up to 16 times, while a neighbour might be
    0.3% better. The cost comes from up to four fresh runs that aim at a standard error of 0.5%.
    Demand that is the same in every period is drawn from a table of 4,096 quantiles.

    Problems with the same rule, lead times and horizon share three programs; fixed costs add a few,
    by the length of the order cycle. A CPU core takes one problem at a time, and an accelerator up
    to 64. A network is trained alone, outside `memory_limit` and `devices`.

    Args:
        problems: What to tune for.
        policy: What `tune` takes, or a list with one for each problem.
        key: The source of all randomness. Every problem uses the same numbers.
        memory_limit: In bytes, over all devices; by default 70% of their memory.
        devices: Split the batch over these, such as `jax.devices()`.

    The other arguments are those of `tune`.

    Example:
        >>> import jax
        >>> import jaxinv as ji
        >>> terms = {"suppliers": [ji.Supplier()], "holding_cost": 1, "shortage_cost": 99}
        >>> items = [ji.Problem(demand=ji.demand.uniform(0, high), **terms) for high in (2, 4)]
        >>> results = ji.tune_batch(items, ji.policies.BaseStock, key=jax.random.key(0))
        >>> [tuned.policy for tuned in results]
        [BaseStock(level=2), BaseStock(level=4)]
    """
    problems, mesh = listed(problems), mesh_of(devices)
    policies = (
        policy
        if isinstance(policy, Sequence) and not isinstance(policy, str)
        else [policy] * len(problems)
    )
    if len(policies) != len(problems):
        raise InputError(
            f"policy has {len(policies)} entries, but there are {len(problems)} problems. "
            "Give one for each problem, or one for all."
        )
    settings = checked_settings(key, optimizer, steps, None)._replace(batch=True)
    searches = [tuning(*pair, settings) for pair in zip(problems, policies, strict=True)]
    return _Batch(searches, resolve_limit(memory_limit, mesh), mesh).run(progress)


class _Batch:
    def __init__(self, searches: list[Search[Tuned]], limit: float, mesh: Mesh | None) -> None:
        self.searches, self.mesh = searches, mesh
        self.devices = 1 if mesh is None else mesh.size
        self.limit = limit / self.devices
        platform = jax.default_backend() if mesh is None else mesh.devices[0].platform
        self.width = 1 if platform == "cpu" else _ACCELERATOR_CHUNK
        self.results: dict[int, Tuned | JaxinvError] = {}
        self.waiting: dict[Hashable, dict[int, Call]] = collections.defaultdict(dict)
        self.compiled: set[Hashable] = set()

    def run(self, progress: Progress | None) -> list[Tuned | JaxinvError]:
        count, window = len(self.searches), _OPEN_CHUNKS * self.width * self.devices
        report = progress or silent
        for begin in range(0, count, window):
            for index in range(begin, min(begin + window, count)):
                guarded(self.results, index, self._resume, index, None)
            while self.waiting:
                report("Tuning", len(self.results) / count)
                shape = next(iter(self.waiting))
                self._answer(shape, self.waiting.pop(shape))
        report("Tuning", 1.0)
        return [self.results[index] for index in range(count)]

    def _resume(self, index: int, answer: PyTree) -> None:
        """Take a search to its next call, or to its end."""
        try:
            call = self.searches[index].send(answer)
        except StopIteration as stop:
            self.results[index] = stop.value
            return
        if _bytes(call) > self.limit:
            raise TooLargeError(
                f"Tuning problems[{index}] needs about {_bytes(call):,} bytes on a device, but "
                f"memory_limit leaves {self.limit:,.0f}. Raise it."
            )
        self.waiting[_shape(call)][index] = call

    def _answer(self, shape: Hashable, calls: dict[int, Call]) -> None:
        """Make calls of one shape, in chunks whose size does not depend on how many there are."""
        indices = list(calls)
        fitting = int(min(self.limit / _bytes(calls[indices[0]]), 2**20))
        size = min(self.width, fitting) * self.devices
        chunks = [indices[begin : begin + size] for begin in range(0, len(indices), size)]

        def attempt(chunk: list[int]) -> list[PyTree] | None:
            return guarded({}, 0, self._make, [calls[index] for index in chunk], size)

        # The first chunk goes alone, or every thread would compile the program.
        answers = [] if shape in self.compiled else [attempt(chunks[0])]
        self.compiled.add(shape)
        rest, threaded = chunks[len(answers) :], self.mesh is None and fitting >= workers()
        answers += side_by_side(attempt, rest) if threaded else map(attempt, rest)
        for chunk, found in zip(chunks, answers, strict=True):
            for k, index in enumerate(chunk):
                # After a failure each member goes alone, to find whose it was.
                answer = found[k] if found else guarded(self.results, index, calls[index].make)
                if index not in self.results:
                    guarded(self.results, index, self._resume, index, answer)

    def _make(self, calls: list[Call], size: int) -> list[PyTree]:
        if size == 1 and self.mesh is None:
            return [calls[0].make()]
        padded = calls + calls[-1:] * (size - len(calls))
        arrays = [eqx.filter(call.arguments, eqx.is_array) for call in padded]
        stacked = to_devices(jax.tree.map(lambda *x: np.stack(x), *arrays), self.mesh, AXIS)
        rest = eqx.filter(calls[0].arguments, eqx.is_array, inverse=True)
        answers = to_host(_chunk(calls[0].function, self.mesh, stacked, rest))
        return [jax.tree.map(lambda x, k=k: x[k, ...], answers) for k in range(len(calls))]


@program
def _chunk(
    function: Callable[..., PyTree], mesh: Mesh | None, arrays: PyTree, rest: PyTree
) -> PyTree:
    return mapped(lambda one: function(*eqx.combine(one, rest)), mesh)(arrays)


def _shape(call: Call) -> Hashable:
    """Return all that decides which program a call runs."""
    leaves, structure = jax.tree.flatten(call.arguments)
    kinds = tuple((x.shape, x.dtype) if eqx.is_array(x) else x for x in leaves)
    return call.function, structure, kinds


def _bytes(call: Call) -> int:
    return call.numbers * np.dtype(jax.dtypes.canonicalize_dtype(float)).itemsize


class Finalist(NamedTuple):
    """The best policy in one space.

    Attributes:
        twin: The same policy, in a form that shares its programs with the other finalists.
        exactly: Its exact performance, if that was quick to find.
    """

    policy: Policy
    twin: Policy
    exactly: Performance | None


def shared_spaces(problem: Problem, kind: object) -> list[Space]:
    """Return the spaces in which `tune_together` would seek a class; none if it needs `tune`."""
    if targets_of(problem) or not (isinstance(kind, type) and kind in RULES.values()):
        return []
    spaces = class_spaces(problem, kind, position_lattice(problem))
    return spaces if all(len(space.lower) <= FEW_PARAMETERS for space in spaces) else []


def families(spaces: Sequence[Space]) -> list[list[int]]:
    """Return which of the spaces to tune together."""
    # A projection takes far longer than the other rules, which would all have to wait for it.
    slow = [isinstance(rule_of(space.template), ProjectedInventoryLevel) for space in spaces]
    return [[k for k, own in enumerate(slow) if own == each] for each in sorted(set(slow))]


def tune_together(
    problem: Problem, spaces: Sequence[Space], key: PRNGKeyArray, progress: Progress
) -> list[Finalist]:
    """Return the best policy in each space, with its exact performance if that is quick."""
    lattice, members = position_lattice(problem), Space.family(spaces)
    small, smooth = is_small(problem, lattice), members[0].smooth
    short, long = Objective.pair(problem, lattice, stretch=4, longest=2048)
    shared = Searcher(
        long if smooth else short,
        long,
        seeds(key, 2),
        steps=(_BRIEF_STEPS if small else _STEPS) if smooth else _STEPS_WITH_JUMPS,
        samples=2 if smooth else 4,
        points=max(max(len(space.moves), 2 * len(space.starts)) for space in spaces),
    )
    # The descent does all that can be done for a smooth cost, unless a lattice is in the way.
    searchers = [
        shared._replace(rounds=0 if smooth and not space.coarse.any() else _ROUNDS)
        for space in spaces
    ]
    progress("Descending", 0.0)
    found = [best for _, best, _ in _in_step(list(map(Searcher.best, searchers, members)))]

    progress("Measuring the cost", 0.7)
    finalists = []
    for space, member, searcher, best in zip(spaces, members, searchers, found, strict=True):
        cheaper = [
            s.policy(x.point) for s, x in zip(spaces, found, strict=True) if x.cost < best.cost
        ]
        if special := _special_cases(space, cheaper):
            padded = [np.pad(point, (0, len(best.point) - len(point))) for point in special]
            best = searcher.nearby(member, np.array([best.point, *padded]), 1.0).make()
        point, settled = np.asarray(member.rounded(best.point.astype(float))), None
        if small and not np.any(point[member.free & (member.lattice == 0)] % 1):
            around = functools.partial(searcher.neighbours, member)
            settled = settle_exactly(problem, member, around(point), around)
        point, performance = settled or (point, None)
        finalists.append(Finalist(space.policy(point), member.policy(point), performance))
    return finalists


def _in_step(searches: Sequence[Search[Result]]) -> list[Result]:
    """Run searches that begin with a descent. A descent waits until the others want one too."""
    calls = {k: next(search) for k, search in enumerate(searches)}
    # A search that has ended repeats its first descent, since fewer starts would compile anew.
    idle, results = dict(calls), {}
    while calls:
        answers = {k: call.make() for k, call in calls.items() if call.function is not descend_from}
        answers = answers or dict(enumerate(_descend_together(list((idle | calls).values()))))
        for k in answers.keys() & calls.keys():
            try:
                calls[k] = searches[k].send(answers[k])
            except StopIteration as stop:
                results[k] = stop.value
                del calls[k]
    return [results[k] for k in range(len(searches))]


def _descend_together(calls: Sequence[Call]) -> list[PyTree]:
    """Answer calls of `descend_from` that differ only in their starts, with one call."""
    starts, free, *shared = zip(*(call.arguments for call in calls), strict=True)
    joined = jax.tree.map(lambda *rows: np.concatenate(rows), *starts), sum(free, ())
    objective, *rest = (each[0] for each in shared)
    with work_for(objective.problem):
        ends = jax.device_get(descend_from(*joined, objective, *rest))
    parts = np.split(np.arange(len(ends.point)), np.cumsum(list(map(len, free)))[:-1])
    return [jax.tree.map(lambda x, rows=rows: x[rows], ends) for rows in parts]


def _special_cases(space: Space, rules: Iterable[Policy]) -> list[np.ndarray]:
    """Return the points of `space` that order as one of the simpler `rules` does."""
    points, own = [], space.template
    for rule in rules:
        point, spare = flatten(rule), len(space.lower) - len(flatten(rule))
        if isinstance(own, WeightedDualIndex) and isinstance(rule, DualIndex):
            points.append(np.append(point, np.zeros(spare)))
        capped = isinstance(rule, CappedDualIndex)
        if isinstance(own, VectorBaseStock) and capped and spare == len(own.caps) - 1:
            points.append(np.append(point, point[-1] * np.arange(2, spare + 2)))
    return points
