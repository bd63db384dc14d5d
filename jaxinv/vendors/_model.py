"""A one-period `Problem` as arrays. Features that `vendors` cannot follow are refused."""

from collections.abc import Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Float

from jaxinv._model import checks
from jaxinv._model.delivery import random_leads
from jaxinv._model.distributions.base import Demand
from jaxinv._model.problem import Problem, check_problem, targets_of, terms_of, timeline_of
from jaxinv._runtime.arrays import Numeric, at_period, is_traced, namespace
from jaxinv._runtime.errors import InputError
from jaxinv.vendors._laws import Pieces, yield_pieces


class VendorGroup(eqx.Module):
    """Vendors whose distributions have the same shapes, stacked so that they compile once."""

    yields: Pieces
    capacity: Any  # A `Demand` or None; `prepare` turns it into a `Law`.
    members: tuple[int, ...] = eqx.field(static=True)


class VendorModel(eqx.Module):
    """The vendors' terms and the period's cost.

    With stock y before demand D, the period costs `constant + holding * (y - E D)`, plus `weight *
    E(D - y - shift)+` for each pair `(weight, shift)` of `kinks`.
    """

    demand: Any  # A `Demand`; `prepare` turns it into a `Law`.
    groups: tuple[VendorGroup, ...]
    shared: Pieces | None
    price: Float[Numeric, " vendors"]
    fixed: Float[Numeric, " vendors"]
    limit: Float[Numeric, " vendors"]
    count: Float[Numeric, " vendors"]
    arriving: Numeric
    holding: Numeric
    kinks: tuple[tuple[Numeric, float | Numeric], ...]
    constant: Numeric


def model_of(problem: Problem, shared_yield: bool) -> VendorModel:
    """Check `problem` and restate it. A traced value that would be refused makes the cost NaN."""
    _check_structure(problem)
    xp, suppliers, end = namespace(problem), problem.suppliers, problem.terminal
    valid = _same_yields(problem) if shared_yield else True
    for name in ("leftover_fixed_cost", "backlog_fixed_cost"):
        value = getattr(end, name)
        checks.require(f"terminal.{name}", value, value == 0, "0 for `vendors` (`solve` takes it)")
        valid = valid & (value == 0)

    pipeline = problem.initial.pipeline
    later, leftover = pipeline[1:].sum(), problem.discount * end.leftover_cost
    holding = at_period(problem.holding_cost, 0)
    now = holding + at_period(problem.shortage_cost, 0)
    final = leftover + (0 if problem.lost_sales else problem.discount * end.backlog_cost)
    kinks: tuple[tuple[Numeric, float | Numeric], ...] = ((now + final, 0.0),)
    if len(pipeline) > 1 and not problem.lost_sales:
        kinks = ((now, 0.0), (final, later))

    terms = jax.tree.map(lambda *rows: xp.stack(rows), *(each.at(0) for each in terms_of(problem)))
    model = VendorModel(
        demand=problem.demand,
        groups=_groups(problem, shared_yield),
        shared=yield_pieces(suppliers[0].random_yield) if shared_yield else None,
        price=terms.unit_cost,
        fixed=terms.fixed_cost,
        limit=terms.capacity,
        count=np.array([s.count for s in suppliers]),
        arriving=pipeline[:1].sum(),
        holding=holding + leftover,
        kinks=kinks,
        constant=xp.where(valid, leftover * later, np.nan),
    )
    return jax.tree.map(lambda leaf: namespace(leaf).asarray(leaf, dtype=float), model)


def _check_structure(problem: Problem) -> None:
    check_problem(problem)
    for path in _beyond_one_price(problem):
        raise InputError(
            f"{path} is set, which `vendors` cannot follow: it buys any quantity, once, at one "
            "price per unit delivered. Leave that out, or use `solve`, `tune` or `compare`."
        )
    if (timeline := timeline_of(problem)).length != 1:
        periods = timeline.length if timeline.ends else "not set"
        raise InputError(
            f"horizon is {periods}, but `vendors` plans one period. "
            "Set horizon = 1, or use `solve` or `tune`."
        )
    refused = {
        f"suppliers[{k}].lead_time is {'random' if k in random_leads(problem) else lead}": lead > 0
        for k, lead in enumerate(problem.lead_times)
    } | {
        "salvage is set": problem.salvage is not None,
        f"step is {problem.step}": problem.step is not None,
        "holding_cost is a function": callable(problem.holding_cost),
        "shortage_cost is a function": callable(problem.shortage_cost),
    }
    for what, present in refused.items():
        if present:
            raise InputError(
                f"{what}, which `vendors` cannot follow: it buys any quantity for immediate "
                "delivery, with costs per unit. Leave that out, or use `solve` or `tune`."
            )


def _beyond_one_price(problem: Problem) -> Iterator[str]:
    """Yield the path of each order term, regime, cycle and target."""
    for k, supplier in enumerate(problem.suppliers):
        given = {
            "minimum_order": supplier.minimum_order is not None,
            "pack_size": supplier.pack_size is not None,
            "price_breaks": bool(supplier.price_breaks),
            "container": supplier.container is not None,
            "pay_on": supplier.pay_on == "ordered" and not supplier.reliable,
        }
        yield from (f"suppliers[{k}].{name}" for name, present in given.items() if present)
    yield from (name for name in ("regimes", "cycle") if getattr(problem, name) is not None)
    yield from targets_of(problem)


def _form(tree: object) -> Hashable:
    leaves, structure = jax.tree.flatten(tree)
    return structure, tuple(map(np.shape, leaves))


def _same_yields(problem: Problem) -> bool | Numeric:
    first, *others = (supplier.random_yield for supplier in problem.suppliers)
    valid: bool | Numeric = True
    for k, other in enumerate(others, 1):
        same: bool | Numeric = _form(first) == _form(other)
        if same:
            for a, b in zip(jax.tree.leaves(first), jax.tree.leaves(other), strict=True):
                same = same & (a == b).all()
        if not is_traced(same) and not same:
            raise InputError(
                f"suppliers[{k}].random_yield is {other}, but that of suppliers[0] is {first}. "
                "To share one yield, give every supplier the same random_yield."
            )
        valid = valid & same
    return valid


def _groups(problem: Problem, shared_yield: bool) -> tuple[VendorGroup, ...]:
    alike: dict[Hashable, dict[int, tuple[Pieces, Demand | None]]] = {}
    for k, supplier in enumerate(problem.suppliers):
        share = None if shared_yield else supplier.random_yield
        laws = yield_pieces(share), supplier.random_capacity
        alike.setdefault(_form(laws), {})[k] = laws
    stacked = {
        tuple(group): jax.tree.map(lambda *rows: namespace(rows).stack(rows), *group.values())
        for group in alike.values()
    }
    return tuple(VendorGroup(laws[0], laws[1], members) for members, laws in stacked.items())
