"""Results in files. The names here are the file format: see docs/reference/saved-files.md."""

import os
from typing import Any

import jax
import numpy as np

from jaxinv._exact.solvers.solution import Solution
from jaxinv._exact.solvers.table_policy import TablePolicy
from jaxinv._io import stored_policies
from jaxinv._io.records import in_precision, take, texts
from jaxinv._model import checks
from jaxinv._model.performance import Performance, unavoidable_cost
from jaxinv._model.problem import Problem, targets_of, timeline_of
from jaxinv._runtime.archive import Archive, Arrays, decoding, write_archive
from jaxinv._runtime.arrays import Numeric, is_traced
from jaxinv._runtime.devices import to_host
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document, PathLike
from jaxinv._simulation.simulate import Simulation
from jaxinv._tuning.tune import Tuned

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


def save_result(path: PathLike, result: Solution | Tuned) -> None:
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


def result_in(archive: Archive, path: PathLike) -> Solution | Tuned:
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
    policy, arrays = stored_policies.encode(result.policy)
    header = {"problem": result.problem.to_dict(), "policy": policy}
    if result.prices is not None:
        arrays["prices"] = np.array([result.prices[path] for path in targets_of(result.problem)])
    if result.performance is not None:
        header["performance"] = _encode_performance(result.performance, arrays)
    if isinstance(result, Solution):
        names = "cost", "bounds", "converged", "sweeps", "value"
        arrays |= {name: getattr(result, name) for name in names}
        return Archive({"kind": "solution", **header}, arrays)
    return Archive({"kind": "tuned", **header}, arrays | {"history": result.history})


def _encode_performance(performance: Performance, arrays: dict[str, Numeric]) -> Document:
    """Add the figures to `arrays`, and return the entry of the header."""
    deliveries = ["mean_deliveries"] * (performance.mean_deliveries is not None)
    for name in (*_FIGURES, *_BY_SUPPLIER, *deliveries, "converged"):
        arrays[f"performance/{name}"] = getattr(performance, name)
    return {
        "simulated": isinstance(performance, Simulation),
        "deliveries": bool(deliveries),
        "notes": list(performance.notes),
    }


def _decode(archive: Archive) -> Solution | Tuned:
    header, arrays = archive
    problem = Problem.from_dict(header["problem"])
    policy = stored_policies.decode(header["policy"], arrays, problem)
    prices = _prices(arrays, problem)
    if header["kind"] == "tuned":
        history = in_precision(take(arrays, "history", (None,)))
        return Tuned(problem, policy, _performance(archive, problem), history, prices)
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


def _performance(archive: Archive, problem: Problem) -> Performance:
    entry, names = archive.header["performance"], tuple(s.name for s in problem.suppliers)
    by_supplier = [*_BY_SUPPLIER, *["mean_deliveries"] * bool(entry["deliveries"])]
    shapes: dict[str, tuple[int, ...]] = dict.fromkeys(_FIGURES, ())
    shapes |= dict.fromkeys(by_supplier, (len(names),))
    fields = {
        name: in_precision(take(archive.arrays, f"performance/{name}", shape))
        for name, shape in shapes.items()
    }
    converged = take(archive.arrays, "performance/converged", kind=bool)
    fields |= {"converged": converged, "suppliers": names, "notes": texts(entry, "notes")}
    fields["targets"] = targets_of(problem) or None
    fields["unavoidable_cost"] = in_precision(np.asarray(unavoidable_cost(problem)))
    return Simulation(**fields, trajectories=None) if entry["simulated"] else Performance(**fields)
