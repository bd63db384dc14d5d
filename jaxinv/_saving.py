"""`save` and `load`, and the file format of a solution or a tuned policy.

The names of the stored entries are the format: see docs/reference/saved-files.md. Plans have their
own, in `_planning/storage.py`. Only a plan needs pandas, so that module is imported late.
"""

import itertools
import os
from typing import TYPE_CHECKING, Any

import jax
import numpy as np

from jaxinv._exact.grid.initial import late_orders, opening_length
from jaxinv._exact.grid.states import Grid, layout_of
from jaxinv._exact.solvers.solution import Solution
from jaxinv._exact.solvers.table_policy import TablePolicy
from jaxinv._io.records import in_precision, take, texts
from jaxinv._model import checks, schema
from jaxinv._model.performance import Performance, unavoidable_cost
from jaxinv._model.problem import Problem, targets_of, timeline_of
from jaxinv._model.state import Policy
from jaxinv._runtime.archive import PLAN, Archive, Arrays, decoding, read_archive, write_archive
from jaxinv._runtime.arrays import Numeric, is_traced
from jaxinv._runtime.devices import to_host
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document, PathLike, checked_path
from jaxinv._simulation.simulate import Simulation
from jaxinv._tuning.tune import Tuned
from jaxinv.policies import Inflated, Neural
from jaxinv.policies._named_rules import RULES
from jaxinv.policies._neural import Network

if TYPE_CHECKING:
    from jaxinv._planning.result import Plan

_FIGURES = (
    "cost",
    "standard_error",
    "purchase_cost",
    "fixed_cost",
    "holding_cost",
    "shortage_cost",
    "salvage_cost",
    "terminal_cost",
    "fill_rate",
    "stockout_probability",
    "mean_stock",
    "mean_salvage",
)
_BY_SUPPLIER = "mean_orders", "order_frequency"
_RULE_NAMES: dict[type, str] = {rule: name for name, rule in RULES.items()}
_GRID = "step", "first", "shape", "within", "demand_points", "order_points"
_NEURAL = "levels", "batches", "mean", "scale", "step"


def save(path: PathLike, result: "Solution | Tuned | Plan") -> None:
    """Write a result of `solve`, `tune` or `plan`, whole, to one file that `load` reads.

    The file is replaced whole or not at all. A save that is killed can leave a `.jaxinv-*.tmp`
    file, which you can delete.

    A sharded solution is saved whole, so it must fit in the host's memory. If it is split over
    several processes, all of them call this and the first one writes.

    A plan is saved with its table, notes, backtest, model and terms. Of the history it keeps the
    seasons' sums, and the demand of the few items that the report draws.

    Raises:
        InputError: The result holds your own code, such as a cost function, a policy class or a
            network, or the file cannot be written. An earlier file is left as it was.

    Example:
        >>> import tempfile
        >>> from pathlib import Path
        >>> import jaxinv as ji
        >>> problem = ji.Problem(
        ...     demand=ji.demand.uniform(0, 4),
        ...     suppliers=[ji.Supplier("mill")],
        ...     holding_cost=1,
        ...     shortage_cost=9,
        ... )
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "item.jaxinv")
        ...     ji.save(path, ji.solve(problem))
        ...     print(f"{ji.load(path).cost:.2f}")
        2.00
    """
    checked_path(path)
    if isinstance(result, Solution | Tuned):
        return _save_result(path, result)
    from jaxinv._planning.result import Plan
    from jaxinv._planning.storage import save_plan

    if not isinstance(result, Plan):
        raise InputError(
            f"result must come from solve or tune, or from plan, but is a {type(result).__name__}. "
            "Pass one Solution, Tuned or Plan."
        )
    return save_plan(path, result)


def load(path: PathLike) -> "Solution | Tuned | Plan":
    """Read what `save` wrote. A solution and a tuned rule have `.problem`, `.policy` and `.cost`.

    Their figures come back as NumPy arrays, in the precision that JAX is set to, with bounds
    rounded outwards. The problem and a rule's parameters stay in float64. A plan comes back exactly
    as it was. Nothing in the file is run or imported.

    Raises:
        InputError: The file is missing, damaged, of another kind, or from a newer jaxinv.
        TooLargeError: It would not fit in this machine's memory.

    Example:
        The saved policy orders up to 4.

        >>> import tempfile
        >>> from pathlib import Path
        >>> import jaxinv as ji
        >>> problem = ji.Problem(
        ...     demand=ji.demand.uniform(0, 4),
        ...     suppliers=[ji.Supplier("mill")],
        ...     holding_cost=1,
        ...     shortage_cost=9,
        ... )
        >>> with tempfile.TemporaryDirectory() as folder:
        ...     path = Path(folder, "item.jaxinv")
        ...     ji.save(path, ji.solve(problem))
        ...     saved = ji.load(path)
        >>> saved.policy(ji.State.of(saved.problem, inventory=1)).tolist()
        [3.0]
    """
    archive = read_archive(path)
    if archive.header.get("kind") != PLAN:
        return _result_in(archive, path)
    from jaxinv._planning.storage import plan_in

    return plan_in(archive, path)


def _save_result(path: PathLike, result: Solution | Tuned) -> None:
    """Replace `path` with `result` and its problem, or leave it as it was."""
    if is_traced(result):
        raise InputError("result is traced. Save it outside jit, vmap and grad.")
    if np.ndim(result.cost):
        raise InputError(
            f"result is a batch of shape {np.shape(result.cost)}. Save its members one by one."
        )
    leaves = jax.tree.leaves(result)
    shared = any(isinstance(a, jax.Array) and not a.is_fully_addressable for a in leaves)
    archive = _encode(to_host(result))
    # Check that the result can be read back, before it replaces an earlier file.
    restored: object = jax.tree.structure(_decode(archive).problem)
    if restored != jax.tree.structure(result.problem):
        raise InputError(
            "problem holds a class of your own, and a saved file cannot hold code. "
            "Build it from jaxinv's classes; jaxinv.demand.table takes any distribution."
        )
    if not shared or jax.process_index() == 0:
        write_archive(path, archive)


def _result_in(archive: Archive, path: PathLike) -> Solution | Tuned:
    """Return the result in what was read from `path`."""
    kind = archive.header.get("kind")
    if kind not in ("solution", "tuned"):
        remedy = (
            "Finish it with solve's checkpoint option, and save that result."
            if kind == "checkpoint"
            else "Give a file that jaxinv.save or --save wrote."
        )
        raise InputError(
            f"{os.fspath(path)} is of kind {checks.show(kind)}, not a saved result. {remedy}"
        )
    with decoding(path):
        return _decode(archive)


def _encode(result: Solution | Tuned) -> Archive:
    policy, arrays = _encode_policy(result.policy)
    header = {"problem": result.problem.to_dict(), "policy": policy}
    if result.prices is not None:
        arrays["prices"] = np.array([result.prices[path] for path in targets_of(result.problem)])
    if result.performance is not None:
        header["performance"] = _encode_performance(result.performance, arrays)
    if isinstance(result, Tuned) and result.held_out is not None:
        header["held_out"] = _encode_performance(result.held_out, arrays, "held_out")
    if isinstance(result, Solution):
        names = "cost", "bounds", "converged", "sweeps", "value"
        arrays |= {name: getattr(result, name) for name in names}
        return Archive({"kind": "solution", **header}, arrays)
    return Archive({"kind": "tuned", **header}, arrays | {"history": result.history})


def _encode_performance(
    performance: Performance, arrays: dict[str, Numeric], part: str = "performance"
) -> Document:
    """Add the figures to `arrays`, and return the entry of the header."""
    deliveries = ["mean_deliveries"] * (performance.mean_deliveries is not None)
    for name in (*_FIGURES, *_BY_SUPPLIER, *deliveries, "converged"):
        arrays[f"{part}/{name}"] = getattr(performance, name)
    return {
        "simulated": isinstance(performance, Simulation),
        "deliveries": bool(deliveries),
        "notes": list(performance.notes),
    } | ({"replayed": True} if performance.unavoidable_cost is None else {})


def _decode(archive: Archive) -> Solution | Tuned:
    header, arrays = archive
    problem = Problem.from_dict(header["problem"])
    policy = _decode_policy(header["policy"], arrays, problem)
    prices = _prices(arrays, problem)
    if header["kind"] == "tuned":
        history = in_precision(take(arrays, "history", (None,)))
        held_out = _performance(archive, problem, "held_out") if "held_out" in header else None
        return Tuned(problem, policy, _performance(archive, problem), history, prices, held_out)
    if not isinstance(policy, TablePolicy):
        raise InputError("policy must be a table in a solution.")
    shape = *timeline_of(problem).value_shape, *policy.grid.shape
    return Solution(
        problem=problem,
        cost=in_precision(take(arrays, "cost")),
        bounds=_rounded_outwards(take(arrays, "bounds", (2,))),
        converged=take(arrays, "converged", kind=bool),
        sweeps=take(arrays, "sweeps", kind=int),
        value=in_precision(take(arrays, "value", shape)),
        policy=policy,
        grid=policy.grid,
        prices=prices,
        performance=None if prices is None else _performance(archive, problem),
    )


def _prices(arrays: Arrays, problem: Problem) -> dict[str, Numeric] | None:
    if not (paths := list(targets_of(problem))):
        return None
    prices = in_precision(take(arrays, "prices", (len(paths),)))
    return {path: prices[k, ...] for k, path in enumerate(paths)}


def _rounded_outwards(bounds: np.ndarray) -> tuple[Any, Any]:
    """Bounds that stay true in a lower precision."""
    rounded = in_precision(bounds)
    inside = [rounded[0] > bounds[0], rounded[1] < bounds[1]]
    outer = np.nextafter(rounded, np.array([-np.inf, np.inf], rounded.dtype))
    lower, upper = np.where(inside, outer, rounded)
    return np.asarray(lower), np.asarray(upper)


def _performance(archive: Archive, problem: Problem, part: str = "performance") -> Performance:
    entry, names = archive.header[part], tuple(s.name for s in problem.suppliers)
    by_supplier = [*_BY_SUPPLIER, *["mean_deliveries"] * bool(entry["deliveries"])]
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_FIGURES, ())
    shapes |= dict.fromkeys(by_supplier, (len(names),))
    fields = {
        name: in_precision(take(archive.arrays, f"{part}/{name}", shape))
        for name, shape in shapes.items()
    }
    converged = take(archive.arrays, f"{part}/converged", kind=bool)
    fields |= {"converged": converged, "suppliers": names, "notes": texts(entry, "notes")}
    fields["targets"] = targets_of(problem) or None
    if "replayed" not in entry:
        fields["unavoidable_cost"] = in_precision(np.asarray(unavoidable_cost(problem)))
    return Simulation(**fields, trajectories=None) if entry["simulated"] else Performance(**fields)


def _encode_policy(policy: Policy) -> tuple[Document, dict[str, Numeric]]:
    """Return a policy's entry in the header, and its arrays."""
    # Types must match exactly, since a subclass would come back without its own code.
    kind = type(policy)
    if kind in _RULE_NAMES:
        return {"kind": _RULE_NAMES[kind], **schema.to_plain(policy)}, {}
    if type(policy) is Inflated:
        rule, arrays = _encode_policy(policy.rule)
        factors = schema.to_plain(policy.factors)
        return {"kind": "inflated", "factors": factors, "rule": rule}, arrays
    if type(policy) is TablePolicy:
        grid = {name: getattr(policy.grid, name) for name in _GRID}
        opening = {} if policy.opening is None else {"policy/opening": policy.opening}
        entry = {"kind": "table", "grid": grid} | ({"opening": True} if opening else {})
        return entry, {"policy/orders": policy.table, **opening}
    if type(policy) is Neural and type(network := policy.network) is Network:
        arrays = {f"policy/{name}": getattr(policy, name) for name in _NEURAL}
        for i, (weight, bias) in enumerate(zip(network.weights, network.biases, strict=True)):
            arrays |= {f"policy/weights/{i}": weight, f"policy/biases/{i}": bias}
        return {"kind": "neural", "within": policy.within, "layers": len(network.weights)}, arrays
    if isinstance(policy, TablePolicy):
        raise InputError(
            "A policy with a temperature is not saved. Solve without one, and save that."
        )
    raise InputError(
        f"policy holds your own {kind.__name__}, and a saved file cannot hold code. Keep its "
        "arrays with equinox.tree_serialise_leaves, and the problem with problem.to_dict()."
    )


def _decode_policy(entry: Document, arrays: Arrays, problem: Problem) -> Policy:
    """Return the policy that `_encode_policy` took apart, checked against its problem."""
    schema.check_table("policy", entry)
    kind = checks.choice("policy.kind", entry["kind"], [*RULES, "inflated", "table", "neural"])
    if kind == "inflated":
        return Inflated(_decode_policy(entry["rule"], arrays, problem), entry["factors"])
    if kind == "table":
        return _table(entry, arrays, problem)
    if kind == "neural":
        return _neural(entry, arrays, problem)
    return schema.build_kind("policy", entry, RULES)


def _table(entry: Document, arrays: Arrays, problem: Problem) -> TablePolicy:
    grid, opening = _grid(entry["grid"]), None
    layout_of(problem, grid)
    shape = len(problem.trades), *grid.shape
    if entry.get("opening"):
        periods = opening_length(late_orders(problem, grid), grid)
        opening = take(arrays, "policy/opening", (periods, *shape), int)
    table = take(arrays, "policy/orders", (*timeline_of(problem).shape, *shape), int)
    return TablePolicy.of(problem, grid, table, opening)


def _grid(entry: Document) -> Grid:
    schema.check_keys("grid", entry, _GRID, _GRID)

    def whole(name: str, value: object, low: int) -> int:
        return checks.whole_number(f"grid.{name}", value, low=low, high=2**53)

    step = checks.static_number("grid.step", entry["step"])
    checks.require("grid.step", step, step > 0, "above zero")
    first = float(checks.scalar("grid.first", entry["first"], signed=True))
    checks.require("grid.first", first, first.is_integer(), "a whole number")
    return Grid(
        step=step,
        first=int(first),
        shape=tuple(whole("shape", size, 1) for size in entry["shape"]),
        within=None if entry["within"] is None else whole("within", entry["within"], 0),
        demand_points=whole("demand_points", entry["demand_points"], 1),
        order_points=whole("order_points", entry["order_points"], 0),
    )


def _neural(entry: Document, arrays: Arrays, problem: Problem) -> Neural:
    within = checks.whole_number("policy.within", entry["within"], low=0, high=checks.MAX_LEAD_TIME)
    layers = range(checks.whole_number("policy.layers", entry["layers"], low=2, high=1000))
    trades = len(problem.trades)
    hidden = [take(arrays, f"policy/biases/{i}", (None, None)).shape[1] for i in layers[:-1]]
    sizes = [2 + max(problem.pipeline_length - within - 1, 0), *hidden, 2 * trades]
    weights, biases = [], []
    for i, (inputs, outputs) in enumerate(itertools.pairwise(sizes)):
        weights.append(in_precision(take(arrays, f"policy/weights/{i}", (outputs, inputs))))
        biases.append(in_precision(take(arrays, f"policy/biases/{i}", (None, outputs))))
    shapes: dict[str, tuple[int | None, ...]] = {"levels": (None, trades), "batches": (trades,)}
    numbers = {n: take(arrays, f"policy/{n}", shapes.get(n, ())).astype(float) for n in _NEURAL}
    # The biases are indexed by a traced period, which a NumPy array does not allow.
    return Neural(jax.device_put(Network(weights, biases)), **numbers, within=within)
