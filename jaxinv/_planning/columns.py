"""The columns that store a plan's rules. Plans are kept for ever: add columns, never rename one.

The item's own columns come first and end at `status`. Each supplier has `<name>.lead_time`, in the
order of the terms, and a column for each of the other `SUPPLIER_FIELDS` and of any `ORDER_TERMS`.
A random lead time is given as its longest, which is all that a rule asks of it.

If the terms have tables, those columns are of slots, such as `supplier_1`. `<slot>.name` then says
who is in it for each item, and the cells of an empty slot are blank.
"""

import contextlib
import dataclasses
import functools
import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeAlias

import numpy as np

from jaxinv._io.tables import Sheet
from jaxinv._model import checks, schema
from jaxinv._model.delivery import mean_yield
from jaxinv._model.order_terms import OrderTerms
from jaxinv._model.parts import LeadTime, Supplier
from jaxinv._model.problem import Problem, terms_of
from jaxinv._model.state import Policy, State
from jaxinv._planning.sourcing.cells import supplier_argument, written_pairs
from jaxinv._planning.terms import Net
from jaxinv._runtime.errors import InputError
from jaxinv.policies import Inflated
from jaxinv.policies._inflated import rule_of
from jaxinv.policies._named_rules import rule_named
from jaxinv.policies._rule import Rounding

FORMAT_VERSION = 3
"""Version 2 added `ORDER_TERMS`, and version 3 slots. A plan has the oldest that can hold it."""
NAME = "name"
PLANNED, DISCONTINUED = "planned", "discontinued"
NO_DEMAND, TOO_SHORT, FAILED = "no demand", "too little history", "failed"
PEAK, SUSPECT_UNITS = "peak_demand", "suspect_units"

_ROUNDING = [side + name for side in ("", "fast_", "slow_") for name in Rounding._fields]
# A rule's fields, and their columns. Spreadsheets would not tell `s` from `S`.
PARAMETERS = {
    "level": "level",
    "s": "reorder_point",
    "S": "order_up_to",
    "fast_level": "fast_level",
    "slow_level": "slow_level",
    "cap": "cap",
    "fast_s": "fast_reorder_point",
    "fast_S": "fast_order_up_to",
    "slow_s": "slow_reorder_point",
    "slow_S": "slow_order_up_to",
    "R": "reorder_point",
    "Q": "lot",
    **{name: name for name in _ROUNDING},
}
LEVELS = tuple(dict.fromkeys(PARAMETERS.values()))
ROLES = {"supplier": "supplier", "fast": "fast_supplier", "slow": "slow_supplier"}
# A blank capacity is unlimited. The last two are those of an `Inflated` rule.
_SUPPLY = "lead_time", "capacity", "factor", "mean_yield"
SUPPLIER_FIELDS = *_SUPPLY, "fixed_cost"
# As the terms state them. Older tables have no fixed cost, and the price only beside price breaks.
WRITTEN_TERMS = "price_breaks", "price_breaks_apply", "container"
ORDER_TERMS = "minimum_order", "pack_size", "unit_cost", *WRITTEN_TERMS
_PRICES = "unit_cost", "fixed_cost"
_LEAD_TIME = ".lead_time"


Cells: TypeAlias = dict[str, Any]
"""A row of a plan: text or numbers, by column."""


class StoredRule(NamedTuple):
    """One row of a plan. Unless its status is "planned", `policy` is None and `note` says why.

    Attributes:
        yields: The mean share of an order that arrives. A state counts open orders at that share.
        step: The unit in which the item is counted.
        remark: What its order has to say of the rule.
        terms: Each supplier's, unless all are plain.
        prices: Each supplier's terms with all that an order costs, or None if the plan lacks that.
        mean, std: Of the demand that is expected in a period.
        peak: The most that the plan's history credibly had in a period; NaN in an older plan.
        suspect_units: How much of the levels is due to suspect data; NaN if they are not in doubt.
        outlook: The demand that is expected in each period from today, if it is not just `mean`.
        tuned: Today's order with each supplier, if it was tuned on scenarios for today's state.
        sources: Who is in each slot, if `suppliers` are only slots; "" for nobody.
    """

    item: tuple[str, ...]
    status: str
    note: str
    suppliers: tuple[str, ...]
    policy: Policy | None = None
    lead_times: tuple[int, ...] = ()
    capacities: tuple[float, ...] = ()
    yields: tuple[float, ...] = ()
    step: float = math.nan
    lost_sales: bool = False
    remark: str = ""
    terms: tuple[OrderTerms, ...] | None = None
    prices: tuple[OrderTerms | None, ...] = ()
    mean: float = math.nan
    std: float = math.nan
    peak: float = math.nan
    suspect_units: float = math.nan
    outlook: tuple[float, ...] = ()
    tuned: tuple[float, ...] = ()
    sources: tuple[str, ...] = ()

    @classmethod
    def of(
        cls, item: tuple[str, ...], problem: Problem, policy: Policy, step: float
    ) -> "StoredRule":
        """Return the row that `rule_cells` would store."""
        suppliers = problem.suppliers
        capacities = tuple(float(supplier.capacity) for supplier in suppliers)
        yields = tuple(float(mean_yield(supplier)) for supplier in suppliers)
        terms = problem.lead_times, capacities, yields, step, problem.lost_sales
        names = tuple(supplier.name for supplier in suppliers)
        prices = terms_of(problem)
        return cls(item, PLANNED, "", names, policy, *terms, "", _unless_plain(prices), prices)

    @property
    def names(self) -> tuple[str, ...]:
        """Who is really in each of its `suppliers`' places."""
        return self.sources or self.suppliers

    @property
    def used(self) -> tuple[int, ...]:
        """The places of the suppliers that its rule orders from, fastest first."""
        assert self.policy is not None
        rule = rule_of(self.policy)
        # Equinox makes a module of each bound method, which takes longer than the call.
        return type(rule)._suppliers(rule, self.lead_times)

    @property
    def whole(self) -> bool:
        """Whether it is ordered in whole units."""
        return self.step >= 1 and self.step % 1 == 0

    def terms_of(self, slot: int) -> OrderTerms:
        """Return the terms by which an order in `slot` is rounded."""
        terms = self.terms[slot] if self.terms else OrderTerms()
        return terms._replace(capacity=self.capacities[slot])

    def state(self, inventory: float, pipeline: Sequence[float] = ()) -> State:
        """Return the state with `inventory` on hand and `pipeline` due in 0, 1, … periods."""
        due = np.array([*pipeline, *[0.0] * (max(self.lead_times) - len(pipeline))], float)
        arrays: Any = np.asarray(inventory, float), due, np.asarray(0), np.array(self.capacities)
        return State(arrays[0], arrays[1], arrays[2], arrays[3], self.lead_times, _terms=self.terms)

    def orders(self, state: State, *, today: bool = False) -> list[float]:
        """Return what the rule orders in `state`, in quantities that can be placed.

        If that is the state of `today`, any `tuned` orders take the place of the rule's.
        """
        assert self.policy is not None
        wanted = np.asarray(self.tuned if today and self.tuned else self.policy(state))
        return [self.placeable(state, k, units) for k, units in enumerate(wanted)]

    def placeable(self, state: State, slot: int, units: float) -> float:
        """Return the quantity that can be placed with one supplier, for so many wanted `units`."""
        allowed = _whole if self.whole else OrderTerms.allowed
        return float(allowed(state._terms_of(slot), units))


def _whole(terms: OrderTerms, wanted: float) -> float:
    """Round to an allowed order in whole units or packs, but start no further container."""
    allowed = float(terms.allowed(wanted))
    if terms.pack is not None or allowed % 1 == 0:
        return allowed
    whole = terms._replace(pack=1.0)
    nearest = float(whole.allowed(allowed))
    if terms.container_size is not None and terms.containers(nearest) > terms.containers(allowed):
        return float(whole.allowed(math.floor(allowed)))
    return nearest


def _unless_plain(terms: Sequence[OrderTerms]) -> tuple[OrderTerms, ...] | None:
    return None if all(each.plain for each in terms) else tuple(terms)


def version_of(rows: Sequence[Cells]) -> int:
    """Return the oldest format whose readers give the right orders for `rows`."""
    if any(name.endswith(f".{NAME}") for name in set().union(*rows)):
        return 3
    names = set().union(*(row for row in rows if "policy" in row))
    binding = tuple(f".{field}" for field in ORDER_TERMS if field not in _PRICES)
    return 1 + any(name.endswith(binding) for name in names)


def rule_cells(problem: Problem, policy: Policy) -> Cells:
    """Return the cells from which `stored_rules` rebuilds `policy`."""
    rule = rule_of(policy)
    cells: Cells = {"policy": type(rule).__name__}
    for name, value in rule.parameters().items():
        if name in ROLES:
            cells[ROLES[name]] = problem.suppliers[value].name
        else:
            cells[PARAMETERS[name]] = value
    for k, supplier in enumerate(problem.suppliers):
        cells[supplier.name + _LEAD_TIME] = problem.lead_times[k]
        cells |= {f"{supplier.name}.{field}": x for field, x in _term_cells(supplier).items()}
        if np.isfinite(supplier.capacity):
            cells[f"{supplier.name}.capacity"] = float(supplier.capacity)
        if isinstance(policy, Inflated):
            cells[f"{supplier.name}.factor"] = float(policy.factors[k])
            cells[f"{supplier.name}.mean_yield"] = float(mean_yield(supplier))
    return cells | {"unmet_demand": problem.unmet_demand}


def with_sources(cells: Cells, net: Net) -> Cells:
    """Return a row that names who is in each of its slots, and has no cells for an empty one."""
    if not net.sources:
        return cells
    names = dict(zip((slot.name for slot in net.terms.suppliers), net.sources, strict=True))
    empty = tuple(f"{slot}." for slot, name in names.items() if not name)
    kept = {column: cell for column, cell in cells.items() if not column.startswith(empty)}
    kept |= {x: names[kept[x]] for x in (*ROLES.values(), "single_supplier") if kept.get(x)}
    kept["note"] = f"{kept['note']} {net.note}".strip()
    return kept | {f"{slot}.{NAME}": name for slot, name in names.items()}


def _term_cells(supplier: Supplier) -> Cells:
    lots = {"minimum_order": supplier.minimum_order, "pack_size": supplier.pack_size}
    cells: Cells = {name: float(lot) for name, lot in lots.items() if lot is not None}
    cells |= {"unit_cost": float(supplier.unit_cost), "fixed_cost": float(supplier.fixed_cost)}
    if breaks := supplier.price_breaks:
        cells["price_breaks"] = written_pairs((each.quantity, each.unit_cost) for each in breaks)
        cells["price_breaks_apply"] = supplier.price_breaks_apply
    if (box := supplier.container) is not None:
        cells["container"] = written_pairs([(box.size, box.cost)])
    return cells


def safety_stocks(cells: Cells) -> Cells:
    """Return by how much a row's levels, or else its reorder points, exceed the expected demand."""
    triggers = {
        "": ("slow_reorder_point", "reorder_point", "slow_level", "level"),
        "fast_": ("fast_reorder_point", "fast_level"),
    }
    return {
        f"{prefix}safety_stock": cells[name] - cells[f"{prefix}lead_time_demand"]
        for prefix, names in triggers.items()
        for name in names
        if name in cells
    }


def item_columns(sheet: Sheet) -> tuple[str, ...]:
    """Return the columns of a plan that name its items."""
    for name in ("status", "policy", "format_version"):
        if name not in sheet.columns:
            raise InputError(f"The plan has no column {name!r}. Give a table from `jaxinv plan`.")
    return tuple(sheet.columns[: list(sheet.columns).index("status")])


def stored_rules(sheet: Sheet) -> list[StoredRule]:
    """Rebuild each row's rule from a plan alone. A row that was spoilt has the status "failed"."""
    keys = item_columns(sheet)
    if (versions := sheet.numbers("format_version"))[versions > FORMAT_VERSION].size:
        raise InputError(
            f"The plan's format_version is {np.nanmax(versions):g}, but this jaxinv reads up to "
            f"{FORMAT_VERSION}. Upgrade jaxinv."
        )
    own = sheet.columns[len(keys) :]
    suppliers = tuple(name.removesuffix(_LEAD_TIME) for name in own if name.endswith(_LEAD_TIME))
    # In a table of version 1, a column that came later is the user's own.
    later = bool(np.any(versions > 1))
    numbers = ["step", *(name for name in LEVELS if later or name not in (*_ROUNDING, "lot"))]
    numbers += [f"{name}.{field}" for name in suppliers for field in _SUPPLY]
    texts = [*keys, "status", "note", "policy", "unmet_demand", *ROLES.values()]
    slots = [f"{name}.{NAME}" for name in suppliers] if np.any(versions > 2) else []
    texts += slots
    for field in ORDER_TERMS if later else ():
        (texts if field in WRITTEN_TERMS else numbers).extend(f"{s}.{field}" for s in suppliers)
    columns: dict[str, Iterable] = {name: sheet.numbers(name) for name in numbers if name in own}
    columns |= {name: sheet.text(name) for name in texts if name in sheet.columns}
    for name in (
        "mean",
        "std",
        PEAK,
        SUSPECT_UNITS,
        *(f"{s}.{field}" for s in suppliers for field in _PRICES),
    ):
        if name in own and name not in columns:
            with contextlib.suppress(InputError):  # No order depends on it.
                columns[name] = sheet.numbers(name)
    rules = []
    for values in zip(*map(list, columns.values()), strict=True):
        cells = {name: x for name, x in zip(columns, values, strict=True) if not _is_blank(x)}
        item, status = tuple(cells.get(key, "") for key in keys), cells.get("status", "").lower()
        sources = tuple(cells.get(slot, "") for slot in slots)
        row = StoredRule(item, status, cells.get("note", ""), suppliers, sources=sources)
        try:
            rules.append(_with_rule(row, cells) if status == PLANNED else row)
        except InputError as error:
            rules.append(row._replace(status=FAILED, note=f"In the plan, {error}"))
    return rules


def _is_blank(cell: str | float) -> bool:
    return not cell if isinstance(cell, str) else math.isnan(cell)


def _with_rule(row: StoredRule, cells: Cells) -> StoredRule:
    def required(column: str) -> Any:
        if column not in cells:
            raise InputError(f"{column} is blank, but the rule needs it. Fill it in.")
        return cells[column]

    def each(field: str, default: float) -> tuple[float, ...]:
        return tuple(float(cells.get(f"{name}.{field}", default)) for name in row.suppliers)

    names = row.sources or row.suppliers
    for slot in (slot for slot, name in zip(row.suppliers, names, strict=True) if not name):
        lead_time = required(row.suppliers[0] + _LEAD_TIME)
        empty = {"lead_time": lead_time, "capacity": 0.0, "unit_cost": 0.0, "fixed_cost": 0.0}
        cells |= {f"{slot}.{field}": value for field, value in empty.items()}
    kind, arguments = rule_named(required("policy")), {}
    for field in dataclasses.fields(kind):
        if column := ROLES.get(field.name):
            name = checks.choice(column, required(column), [*filter(None, names)])
            arguments[field.name] = names.index(name)
        elif field.default is dataclasses.MISSING or (
            field.name in _ROUNDING and field.name in cells
        ):
            arguments[field.name] = required(PARAMETERS.get(field.name, field.name))
    rule, factors = kind(**arguments), each("factor", 1)
    sources = [_supplier(name, required(name + _LEAD_TIME), cells) for name in row.suppliers]
    lead_times, terms = zip(*sources, strict=True)
    prices = zip(terms, each("unit_cost", math.nan), each("fixed_cost", math.nan), strict=True)
    return row._replace(
        policy=rule if set(factors) == {1} else Inflated(rule, factors),
        lead_times=lead_times,
        capacities=each("capacity", math.inf),
        yields=each("mean_yield", 1),
        step=float(cells.get("step", math.nan)),
        mean=float(cells.get("mean", math.nan)),
        std=float(cells.get("std", math.nan)),
        peak=float(cells.get(PEAK, math.nan)),
        suspect_units=float(cells.get(SUSPECT_UNITS, math.nan)),
        lost_sales=cells.get("unmet_demand") == "lost",
        terms=_unless_plain(terms),
        prices=tuple(
            None if math.isnan(unit + fixed) else own._replace(unit_cost=unit, fixed_cost=fixed)
            for own, unit, fixed in prices
        ),
    )


def _supplier(name: str, lead_time: int, cells: Cells) -> tuple[int, OrderTerms]:
    """Return a supplier's longest lead time and its terms, with its price only beside breaks."""
    given = {field: cells[key] for field in ORDER_TERMS if (key := f"{name}.{field}") in cells}
    if "price_breaks" not in given:
        given.pop("unit_cost", None)
    return _checked(name, lead_time, cells.get(f"{name}.capacity", math.inf), **given)


@functools.lru_cache(maxsize=4096)  # A catalogue has few such terms, and checking them is slow.
def _checked(name: str, lead_time: int, capacity: float, **given: Any) -> tuple[int, OrderTerms]:
    supplier = Supplier(lead_time=lead_time, capacity=capacity)
    with schema.within(name):
        terms = {field: supplier_argument(field, cell) for field, cell in given.items()}
        supplier = dataclasses.replace(supplier, **terms) if terms else supplier
    return LeadTime.of(supplier.lead_time).longest, OrderTerms.of(supplier)
