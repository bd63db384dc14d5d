"""The rules by the names that commands and files use, and which of them suit a problem."""

from jaxinv._model import checks
from jaxinv._model.problem import Problem, rewards_batching, terms_of
from jaxinv.policies import _named_rules as rules
from jaxinv.policies._projected import ProjectedInventoryLevel
from jaxinv.policies._rule import Rule

RULES: dict[str, type[Rule]] = {
    "base_stock": rules.BaseStock,
    "s_S": rules.SS,
    "R_nQ": rules.RnQ,
    "constant_order": rules.ConstantOrder,
    "capped_base_stock": rules.CappedBaseStock,
    "projected_inventory_level": ProjectedInventoryLevel,
    "single_index": rules.SingleIndex,
    "single_index_s_S": rules.SingleIndexSS,
    "dual_index": rules.DualIndex,
    "capped_dual_index": rules.CappedDualIndex,
    "tailored_base_surge": rules.TailoredBaseSurge,
    "vector_base_stock": rules.VectorBaseStock,
    "weighted_dual_index": rules.WeightedDualIndex,
    "multi_index": rules.MultiIndex,
}


def rule_named(name: str, field: str = "policy") -> type[Rule]:
    """Look a rule up as `dual_index`, `dual-index` or `DualIndex`."""
    spelling = name.replace("-", "").replace("_", "").lower()
    for rule in RULES.values():
        if rule.__name__.lower() == spelling:
            return rule
    return RULES[checks.choice(field, name, RULES)]


def suitable(problem: Problem) -> list[type]:
    """Return the classes worth trying on `problem`, simplest first."""
    batching = rewards_batching(problem)
    found: list[type]
    if len(problem.suppliers) == 1:
        packed = problem.suppliers[0].pack_size is not None
        found = [rules.BaseStock, *[rules.SS] * batching, *[rules.RnQ] * packed]
        found += [rules.ConstantOrder, rules.CappedBaseStock] * problem.lost_sales
        waits = problem.lost_sales and problem.lead_times[0] > 0
        return found + [ProjectedInventoryLevel] * waits
    found = [rules.SingleIndex, *[rules.SingleIndexSS] * batching, rules.TailoredBaseSurge]
    # Lead times a period apart leave only one index, so these would repeat the single index.
    if max(problem.lead_times) - problem.shortest_lead_time > 1:
        found += [rules.DualIndex, rules.VectorBaseStock, rules.WeightedDualIndex]
    return [*found, rules.CappedDualIndex, *[rules.MultiIndex] * (len(problem.suppliers) > 2)]


def most_promising(problem: Problem) -> type:
    """Return the class to try if there is time for only one."""
    # Under order terms any rule batches, by its thresholds.
    fees = rewards_batching(problem) and all(terms.plain for terms in terms_of(problem))
    if len(problem.suppliers) > 1:
        return rules.SingleIndexSS if fees else rules.CappedDualIndex
    if fees:
        return rules.SS
    return rules.CappedBaseStock if problem.lost_sales else rules.BaseStock
