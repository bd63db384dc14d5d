"""Inflate a rule's orders to make up for random yields."""

import dataclasses
from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Float, PyTree

from jaxinv._model import checks
from jaxinv._model.delivery import mean_yield, unreliable
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.problem import Problem
from jaxinv._model.schema import brief
from jaxinv._model.state import Policy, State, allowed_orders, check_policy, checked_orders
from jaxinv._runtime.arrays import Numeric, namespace
from jaxinv._runtime.errors import InputError
from jaxinv.policies._rule import Plain, plain


class Inflated(eqx.Module):
    """Multiply what `rule` wants from each supplier by that supplier's factor.

    With `BaseStock` it is the linear inflation rule. The rule sees each capacity, minimum, pack,
    break and container divided by the factor, so it knows what of its wish can be ordered.

    Attributes:
        rule: Any policy.
        factors: One for each supplier, in the problem's order. About 1 / mean yield is usual.
    """

    rule: Policy
    factors: Numeric

    def __init__(self, rule: Policy, factors: checks.Numbers) -> None:
        check_policy(rule)
        self.rule = rule
        self.factors = checks.per_period("factors", factors).reshape(-1)
        checks.require("factors", self.factors, self.factors > 0, "above zero")

    def __call__(self, state: State) -> Float[Array, " orders"]:
        """Return the quantity to order from each supplier, then the quantity to salvage."""
        self._check_suppliers(len(state.lead_times))
        xp = namespace((self.factors, state))
        factors = xp.concatenate([self.factors, np.ones(len(state.capacities) - len(self.factors))])
        room = OrderTerms(capacity=state.capacities).per_delivered_unit(factors).capacity
        terms = state._terms and tuple(map(OrderTerms.per_delivered_unit, state._terms, factors))
        seen = dataclasses.replace(state, capacities=xp.asarray(room), _terms=terms)
        orders = checked_orders(self.rule, seen) * factors
        # Multiplying back can miss a pack by a rounding error.
        return orders if terms is None else allowed_orders(state, orders)

    def parameters(self) -> dict[str, Plain]:
        """Return the rule's parameters by name, if it lists them, and `factors`."""
        return parameters_of(self.rule) | {"factors": plain(self.factors)}

    def __repr__(self) -> str:
        return f"Inflated({self.rule!r}, factors={brief(self.factors)})"

    def _check_suppliers(self, count: int) -> None:
        if len(self.factors) != count:
            raise InputError(
                f"factors has {len(self.factors)} entries, but the problem has {count} "
                "supplier(s). Give one for each, and 1 for a reliable one."
            )


def parameters_of(policy: Policy) -> dict[str, Any]:
    """Return a rule's numbers by name; a table or a function has none."""
    return policy.parameters() if hasattr(policy, "parameters") else {}


def rule_of(policy: Policy) -> PyTree:
    """Return the rule itself, without its inflation."""
    return policy.rule if isinstance(policy, Inflated) else policy


def inflated_if_needed(problem: Problem, rule: Policy) -> Policy:
    """Return `rule`, inside `Inflated` if some supplier is unreliable."""
    return Inflated(rule, usual_factors(problem)) if unreliable(problem) else rule


def usual_factors(problem: Problem) -> np.ndarray:
    """Return 1 / mean yield for each supplier, or 1 if nothing ever arrives."""
    return np.array([1 / (float(mean_yield(supplier)) or 1) for supplier in problem.suppliers])
