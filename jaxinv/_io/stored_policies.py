"""Policies as plain JSON and named arrays.

The names are the file format: see docs/reference/saved-files.md.
"""

import itertools

import jax

from jaxinv._exact.grid.initial import late_orders, opening_length
from jaxinv._exact.grid.states import Grid, layout_of
from jaxinv._exact.solvers.table_policy import TablePolicy
from jaxinv._io.records import in_precision, take
from jaxinv._model import checks, schema
from jaxinv._model.problem import Problem, timeline_of
from jaxinv._model.state import Policy
from jaxinv._runtime.archive import Arrays
from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document
from jaxinv.policies import Inflated, Neural
from jaxinv.policies._names import RULES
from jaxinv.policies._neural import Network

_RULE_NAMES: dict[type, str] = {rule: name for name, rule in RULES.items()}
_GRID = "step", "first", "shape", "within", "demand_points", "order_points"
_NEURAL = "levels", "batches", "mean", "scale", "step"


def encode(policy: Policy) -> tuple[Document, dict[str, Numeric]]:
    """Return a policy's entry in the header, and its arrays."""
    # Types must match exactly, since a subclass would come back without its own code.
    kind = type(policy)
    if kind in _RULE_NAMES:
        return {"kind": _RULE_NAMES[kind], **schema.to_plain(policy)}, {}
    if type(policy) is Inflated:
        rule, arrays = encode(policy.rule)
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
    raise InputError(
        f"policy holds your own {kind.__name__}, and a saved file cannot hold code. Keep its "
        "arrays with equinox.tree_serialise_leaves, and the problem with problem.to_dict()."
    )


def decode(entry: Document, arrays: Arrays, problem: Problem) -> Policy:
    """Return the policy that `encode` took apart, checked against its problem."""
    schema.check_table("policy", entry)
    kind = checks.choice("policy.kind", entry["kind"], [*RULES, "inflated", "table", "neural"])
    if kind == "inflated":
        return Inflated(decode(entry["rule"], arrays, problem), entry["factors"])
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
