"""Relaxations that remove random deliveries, random lead times and order terms.

In each, the buyer can imitate any policy of the original problem by drawing the random outcomes
privately, and randomising does not lower an optimum. The same stock arrives on the same dates, so
service targets still hold. A term or a target that the imitation might break is dropped. `retiming`
changes fixed lead times.
"""

import dataclasses
import functools

import jax
import numpy as np

from jaxinv._analysis.bounds.windows import SERVICE
from jaxinv._model.delivery import random_leads, unreliable
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.parts import LeadTime, Supplier
from jaxinv._model.phases import map_varying
from jaxinv._model.problem import Problem, rewards_batching, targets_of, timeline_of

_INSTEAD = {
    "in_stock": "ask for a fill_rate or give a shortage_cost in its place",
    "minimum_share": "remove it and take its implied price off that supplier's unit_cost",
    "minimum_frequency": "compare again without it",
}


def with_less_risk(problem: Problem) -> Problem:
    """Return the next relaxation to try: `problem` itself if its supply is certain."""
    return with_sure_deliveries(problem) if unreliable(problem) else with_shortest_leads(problem)


def with_sure_deliveries(problem: Problem) -> Problem:
    """Return the relaxation in which every order arrives in full: `problem` itself if it does.

    Its buyer orders just what would have been delivered. That is within capacity and starts no
    more orders or containers, but it may be any quantity. Cutting capacities to their means would
    not be valid.
    """
    if not unreliable(problem):
        return problem

    def sure(supplier: Supplier) -> Supplier:
        dropped = "random_yield", "random_capacity", "minimum_order", "pack_size", "minimum_share"
        return _at_lowest_price(supplier, *dropped)

    return problem.replace(suppliers=[s if s.reliable else sure(s) for s in problem.suppliers])


def with_shortest_leads(problem: Problem) -> Problem:
    """Return the relaxation in which each random lead time is its shortest value.

    Its buyer delays each order by the rest of the lead time drawn. Several orders may then fall
    in one period, so each period gets their total capacity and the best terms of any phase. Paying
    later, and one fixed cost for them all, costs no more. Orders that would be delayed past the
    horizon are placed in the last period, since they count in the terminal position.
    """
    if not random_leads(problem):
        return problem
    suppliers, ends = list(problem.suppliers), timeline_of(problem).ends
    for k in random_leads(problem):
        lead = LeadTime.of(suppliers[k].lead_time)
        merged = lead.longest - lead.shortest + 1 if ends else len(lead.values)

        def best(path: str, value: np.ndarray, merged: int = merged) -> np.ndarray:
            return np.asarray(merged * value.max() if path == "capacity" else value.min())

        pooled = map_varying(best, _at_lowest_price(suppliers[k]))
        suppliers[k] = dataclasses.replace(pooled, lead_time=lead.shortest)
        if ends and lead.shortest == 0:  # Or those last orders would arrive, and have to be held.
            suppliers.append(dataclasses.replace(pooled, name=f"{pooled.name} (late)", lead_time=1))
    return problem.replace(suppliers=suppliers)


def with_plain_terms(problem: Problem) -> Problem:
    """Return the relaxation in which any order is allowed, at the lowest price, and is sure."""
    certain = with_shortest_leads(with_sure_deliveries(problem))
    if all(OrderTerms.of(s).plain and s.pay_on == "delivered" for s in certain.suppliers):
        return certain
    suppliers = [
        Supplier(
            s.name,
            lead_time=s.lead_time,
            unit_cost=OrderTerms.of(s).lowest_price,
            fixed_cost=s.fixed_cost,
            capacity=s.capacity,
        )
        for s in certain.suppliers
    ]
    return certain.replace(suppliers=suppliers)


def _at_lowest_price(supplier: Supplier, *dropped: str) -> Supplier:
    """The supplier at its lowest price, without breaks, a minimum frequency or `dropped`."""
    prices = (each.unit_cost for each in supplier.price_breaks)
    return dataclasses.replace(
        supplier,
        unit_cost=functools.reduce(np.minimum, prices, supplier.unit_cost),
        capacity=OrderTerms.of(supplier).most,
        price_breaks=(),
        **dict.fromkeys(("minimum_frequency", *dropped)),  # type: ignore[arg-type]
    )


def why_conditioned(problem: Problem) -> str:
    """Return why the optimum is only bounded, and what the bound by conditioning leaves out."""
    limited = any(np.isfinite(supplier.capacity).any() for supplier in problem.suppliers)
    left_out = {
        "unreliability": unreliable(problem),
        "lateness": random_leads(problem),
        "fixed costs and order terms": rewards_batching(problem),
        "capacities": limited and problem.service is not None and not problem.lost_sales,
        "changing terms": timeline_of(problem).switches,
    }
    costs = ", ".join(name for name, present in left_out.items() if present)
    return (
        "The optimum is out of the exact solver's reach. Its lower bound is proven by conditioning"
        f"{f', so gaps include some or all of the cost of {costs}' * bool(costs)}."
    )


def why_targets_widen(problem: Problem) -> list[str]:
    """Return, for each target that the bound by conditioning drops, what to do about it."""
    kept = SERVICE[:1] if problem.lost_sales else SERVICE
    return [
        f"The bound that works at any size cannot count {path}, so this target widens the gap, "
        f"however good the rules are. To judge them, {_INSTEAD[path.rpartition('.')[2]]}."
        for path, least in targets_of(problem).items()
        if least and path not in kept
    ]


def why_relaxed(problem: Problem, relaxed: Problem, limit: float) -> str:
    """Return why the optimum of `problem` is only bounded, and what `relaxed` leaves out."""
    lead_times = f"lead times of at most {max(relaxed.lead_times)}"
    if unreliable(problem):
        return (
            "The optimum with these random deliveries is out of the exact solver's reach. Its "
            f"lower bound comes from reliable suppliers with {lead_times}, so gaps include the "
            "cost of unreliability itself."
        )
    if random_leads(problem):
        return (
            "The optimum with these random lead times is out of the exact solver's reach. Its "
            f"lower bound comes from the shortest of each, and {lead_times}, so gaps include the "
            "cost of lateness itself."
        )
    shortened = (s for s in problem.suppliers if s.lead_time not in relaxed.lead_times)
    eased = problem.regimes is not None and any(map(_varies, shortened))
    return (
        f"The optimum needs more than the memory limit of {limit / 1e6:,.3g} MB. Its lower bound "
        f"comes from {lead_times}{', on the best terms of any regime' * eased}; a higher limit "
        "tightens it."
    )


def _varies(supplier: Supplier) -> bool:
    return any(map(np.ndim, jax.tree.leaves(OrderTerms.of(supplier))))
