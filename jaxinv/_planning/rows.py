"""The reporting stage: fitted levels become named rules, and rows that say what to expect."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Float

from jaxinv._model.delivery import unreliable
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.state import Policy
from jaxinv._planning import columns, service
from jaxinv._planning.columns import Cells
from jaxinv._planning.following.model import Model
from jaxinv._planning.items import Items
from jaxinv._planning.replay import long_run, standard_error
from jaxinv._planning.service import Shortfall
from jaxinv._planning.settings import STEADY, FitOptions
from jaxinv._planning.steady import gaps
from jaxinv._planning.steady.distributions import Distributions
from jaxinv._planning.steady.tuning import SupplierChoice
from jaxinv._tuning.starts.textbook import LineLevels
from jaxinv.policies import SS, BaseStock, CappedBaseStock, CappedDualIndex, Inflated, SingleIndexSS
from jaxinv.policies._inflated import usual_factors
from jaxinv.policies._rule import Rounding, Rule


class Fitted(NamedTuple):
    """What either method found for each item.

    Attributes:
        shortage_cost: What the levels were tuned at: net of the price, and raised by any target.
        levels: Today's, in multiples of `steps`.
        demand: That of a period until a slow order arrives.
        fast_demand: The mean demand of a period until a fast order arrives.
        service: What the levels reach, if any item has a target.
        cells: Each item's status and note, and whatever else only the method knows.
    """

    method: str
    model: Model
    choice: SupplierChoice
    shortage_cost: Float[np.ndarray, " items"]
    levels: LineLevels
    steps: Float[np.ndarray, " items"]
    demand: Distributions
    fast_demand: Float[np.ndarray, " items"]
    service: Shortfall | None
    cells: list[Cells]

    @property
    def ruled(self) -> np.ndarray:
        """Whether an item has a rule."""
        return np.isin([x["status"] for x in self.cells], [columns.PLANNED, columns.DISCONTINUED])


def named_rule(items: Items, place: int, levels: LineLevels, row: int) -> Policy:
    """Return the named rule that orders as the `levels` of one `row` do, for its candidate."""
    terms, sides = items.terms[row].terms, ("fast", "slow")
    first, second, batched = (field[row, place].item() for field in items.candidates[:3])

    def tidy(values: Any) -> Any:
        return np.array(float(f"{values[row] + 0.0:.12g}"))

    fast, slow = levels[0], levels[-1]
    given: Any = {"supplier": first} if first == second else {"fast": first, "slow": second}
    used = zip(sides, (fast, slow), (first, second), strict=True)
    for side, line, supplier in [("", slow, second)] if first == second else used:
        if line.threshold is not None and not OrderTerms.of(terms.suppliers[supplier]).plain:
            for name in Rounding._fields:
                given[f"{side}_{name}".lstrip("_")] = tidy(getattr(line, name))
    level, cap = tidy(slow.level), tidy(slow.cap)
    rule: Rule
    if first != second and batched:
        points = {"fast_s": tidy(fast.reorder_point), "slow_s": tidy(slow.reorder_point)}
        rule = SingleIndexSS(fast_S=tidy(fast.level), slow_S=level, **points, **given)
    elif first != second:
        rule = CappedDualIndex(fast_level=tidy(fast.level), slow_level=level, cap=cap, **given)
    elif batched:
        rule = SS(s=tidy(slow.reorder_point), S=level, **given)
    elif cap < math.inf:
        rule = CappedBaseStock(level=level, cap=cap, **given)
    else:
        rule = BaseStock(level=level, **given)
    if not unreliable(terms):
        return rule
    own = items.stocks.lines.factor
    factors = usual_factors(terms) if own is None else items.by_supplier(own)[row]
    return Inflated(rule, np.round(factors, 4))


def rows_of(items: Items, fitted: Fitted, options: FitOptions) -> list[Cells]:
    """Return each item's row: its status, its rule, and what that rule is expected to do."""
    options.progress("Pricing the levels", 0.0)
    rows, ruled = [], fitted.ruled
    described = zip(fitted.cells, _predictions(items, fitted, options), strict=True)
    reached = None if fitted.service is None else fitted.service.reached
    for k, (cells, predicted) in enumerate(described):
        if k % 500 == 0:
            options.progress("Writing the rules", 0.7 + 0.3 * k / len(items))
        rows.append(row := cells | {"method": fitted.method})
        if not ruled[k]:
            continue
        net, rule = items.terms[k], named_rule(items, fitted.choice.best[k], fitted.levels, k)
        row |= columns.rule_cells(net.terms, rule) | predicted
        row |= columns.safety_stocks(row)
        if fitted.method == STEADY and "fast_supplier" not in row:
            del row["fast_lead_time_demand"]
        if net.terms.service and fitted.service is not None and reached is not None:
            units, periods = fitted.service.asked[k]
            mean = units / max(periods, 1)
            row |= service.service_cells(net, fitted.shortage_cost[k], reached[k], mean)
            if items.settings.service_by == service.ITEM:
                row["note"] = f"{row['note']} {service.shortfall_note(row)}".strip()
    return rows


def _predictions(items: Items, fitted: Fitted, options: FitOptions) -> Iterator[Cells]:
    """Yield for each item what its levels cost and give, if demand keeps its distribution."""
    choice, demand, mean = fitted.choice, fitted.demand, fitted.demand.mean
    # What a target adds to the cost of a shortage is never paid.
    real = items.shortage_cost if items.targets is None else items.targets.shortage
    strategy = items.strategy(choice.best).at(real)
    estimate = long_run(options.sampling, strategy, fitted.levels, demand.atoms)
    cost = estimate.cost + items.price * mean
    soon, late = (line.lead_time_moments[0] + 1 for line in (strategy.fast, strategy.slow))
    # A reorder point watches the whole position.
    near = np.where(strategy.has_batches, mean * late, fitted.fast_demand * soon)
    names = np.array([supplier.name for supplier in items.settings.terms.suppliers], object)
    chosen, delivered = items.candidates.chosen(choice.best), np.zeros((len(items), len(names)))
    for places, units in zip((chosen.slow, chosen.fast), estimate.deliveries.T[::-1], strict=False):
        delivered[np.arange(len(items)), places] += units
    shares = delivered / np.maximum(delivered.sum(axis=1, keepdims=True), 1e-30)
    figures = {
        "step": fitted.steps,
        "distribution": demand.name,
        "mean": mean,
        "std": demand.std,
        "lead_time_demand": mean * late,
        "fast_lead_time_demand": np.where(strategy.single, np.nan, near),
        "cost": cost,
        "standard_error": standard_error(estimate.costs),
        "fill_rate": estimate.fill_rate,
        **{f"{name}.share": shares[:, k] for k, name in enumerate(names)},
        "single_supplier": np.where(np.isnan(choice.saving), "", names[choice.single % len(names)]),
        "single_cost": cost + choice.saving,
        "saving": choice.saving,
        "saving_percent": 100 * choice.saving / (cost + choice.saving + 1e-30),
    }
    priced = gaps.PricedLevels(strategy, fitted.levels, demand, estimate)
    found = gaps.gaps(items, priced, fitted.ruled, options.part(0.2, 0.7))
    by_item = zip(*(column.tolist() for column in figures.values()), strict=True)
    for cells, gap in zip(by_item, found, strict=True):
        yield dict(zip(figures, cells, strict=True)) | gap
