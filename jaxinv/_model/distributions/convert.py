"""From a problem file, an array or a SciPy distribution to a `Demand`."""

from collections.abc import Callable, Mapping
from typing import Any, NoReturn, TypeAlias

import equinox as eqx
import numpy as np
import scipy.special

from jaxinv._model import checks, schema
from jaxinv._model.distributions.base import Demand
from jaxinv._model.distributions.continuous import Exponential, Gamma, Lognormal, Normal
from jaxinv._model.distributions.counts import Geometric, NegativeBinomial, Poisson, Uniform
from jaxinv._model.distributions.quantiles import Quantiles
from jaxinv._model.distributions.tables import DemandTable, Histogram, from_history, read_rows
from jaxinv._runtime.arrays import is_traced
from jaxinv._runtime.errors import InputError

# SciPy has no public class for its frozen distributions.
Frozen: TypeAlias = Any

KINDS: dict[str, Callable[..., Demand]] = {
    "uniform": Uniform,
    "poisson": Poisson,
    "geometric": Geometric,
    "negative_binomial": NegativeBinomial,
    "table": DemandTable,
    "history": from_history,
    "normal": Normal,
    "gamma": Gamma,
    "lognormal": Lognormal,
    "exponential": Exponential,
    "histogram": Histogram,
    "quantiles": Quantiles,
}

# A SciPy distribution is tabulated until this much probability is left in each tail.
_TAIL = 1e-14


class DemandByRegime(Demand):
    """A demand for each regime. `Problem`, which knows the regimes' order, merges them."""

    demands: dict[str, Demand]
    parameter: str = eqx.field(static=True, default="")
    """The end of the path of what was given by regime, for errors."""

    def _unordered(self, *args: Any, **kwargs: Any) -> NoReturn:
        raise InputError("demand is given by regime, so ask the `.demand` of its Problem.")

    lattice = parameter_periods = _expected = _deviation = _unordered
    _invert = _on_grid = _sample = _unordered


def demand_of(kind: Callable[..., Demand], **parameters: Any) -> Demand:
    """Return `kind(**parameters)`, or one for each regime if any parameter is a table by regime."""
    tables = {field: value for field, value in parameters.items() if isinstance(value, Mapping)}
    if not tables:
        return kind(**parameters)

    def in_regime(name: str) -> Demand:
        for field, table in tables.items():
            if name not in table:
                raise InputError(f"{field}.{name} is missing. Give a value for every regime.")
        try:
            return kind(**parameters | {field: table[name] for field, table in tables.items()})
        except InputError as error:
            raise type(error)(f"{error} (That is in the regime {name!r}.)") from None

    names = dict.fromkeys(name for table in tables.values() for name in table)
    return DemandByRegime({name: in_regime(name) for name in names}, f".{next(iter(tables))}")


def as_demand(demand: object) -> Demand:
    """Whatever `Problem` accepts as demand, as a `Demand`."""
    if isinstance(demand, Demand):
        return demand
    if isinstance(demand, Mapping) and demand and "kind" not in demand:
        return DemandByRegime({name: as_demand(each) for name, each in demand.items()})
    if checks.is_sequence(demand):
        with schema.within("demand"):
            rows, per_period = read_rows("probabilities", demand)
            if not is_traced(rows) and max(map(np.max, rows)) > 1 + 1e-5:
                raise InputError(
                    "probabilities must sum to 1, but one is above 1. If these are demands, give "
                    "them to tune or simulate as demand=, or as independent periods to "
                    "jaxinv.demand.history."
                )
            if len(set(map(len, rows))) > 1:
                return DemandTable([np.arange(len(row)) for row in rows], rows)
            return DemandTable(np.arange(len(rows[0])), rows if per_period else rows[0])
    if all(hasattr(demand, method) for method in ("ppf", "isf", "support", "mean")):
        return _from_scipy(demand)
    raise InputError(
        "demand must be a distribution such as jaxinv.demand.poisson(5), an array of "
        f"probabilities or a frozen SciPy distribution, but is {checks.show(demand)}."
    )


def as_capacity(field: str, capacity: object) -> Demand:
    """Whatever is accepted as demand, or its table in a problem file, as a random capacity."""
    if isinstance(capacity, Mapping):
        distribution = schema.build_kind(field, capacity, KINDS)
    else:
        try:
            distribution = as_demand(capacity)
        except InputError as error:
            raise type(error)(field + str(error).removeprefix("demand")) from None
    if isinstance(distribution, DemandByRegime) or distribution.period_shape:
        raise InputError(
            f"{field} has parameters for each period, but must be the same in all. "
            "Give single numbers, and let `capacity` vary instead."
        )
    return distribution


def _from_scipy(frozen: Frozen) -> Demand:
    try:
        mean = np.asarray(frozen.mean())
    except TypeError:
        raise InputError(
            "demand is a SciPy family without parameters. Give them, as in scipy.stats.poisson(5)."
        ) from None
    if mean.ndim > 1 or mean.size == 0 or not np.isfinite(mean).all():
        raise InputError(
            f"demand must have a finite mean, or one per period, but has {checks.show(mean)}. "
            "Check the parameters of the SciPy distribution."
        )
    kind, tabulate = (DemandTable, _atoms) if hasattr(frozen, "pmf") else (Histogram, _bins)
    if mean.ndim == 0:
        points, masses = tabulate(frozen, checks.MAX_TABLE_SIZE)
    else:
        members = (_member(frozen, i, mean.size) for i in range(mean.size))
        room = checks.MAX_TABLE_SIZE // mean.size
        points, masses = zip(*(tabulate(member, room) for member in members), strict=True)
    with schema.within("demand"):
        return kind(points, masses)


def _member(frozen: Frozen, period: int, periods: int) -> Frozen:
    """One period's distribution, from one frozen with arrays of parameters."""
    arguments = [np.broadcast_to(value, periods)[period] for value in frozen.args]
    keywords = {key: np.broadcast_to(value, periods)[period] for key, value in frozen.kwds.items()}
    return frozen.dist(*arguments, **keywords)


def _atoms(frozen: Frozen, room: int) -> tuple[np.ndarray, np.ndarray]:
    family: Frozen = getattr(frozen, "dist", frozen)
    if hasattr(family, "xk"):
        return np.maximum(family.xk + (frozen.support()[0] - family.xk[0]), 0), family.pk
    # SciPy's far quantiles can be NaN or take for ever, so widen a window around the median.
    median, reach = float(frozen.ppf(0.5)), 32
    lowest, highest = frozen.support()
    while True:
        low, high = max(median - reach, lowest), min(median + reach, highest)
        checks.limit_size("demand", high - low + 1, room, "Use a continuous distribution.")
        values = low + np.arange(round(high - low) + 1)
        # Evaluated without the shift, since a fractional one would not subtract exactly.
        shapes, shift = _without_shift(frozen)
        masses = family.pmf(np.round(values - shift), *shapes)
        open_ends = masses[[0, -1]][[low > lowest, high < highest]]
        if np.all(open_ends * reach < _TAIL) and masses.sum() > 1 - 1e-6:
            kept = masses > _TAIL * 1e-6
            return np.maximum(values[kept], 0), masses[kept] / masses[kept].sum()
        if open_ends.size == 0:
            return np.maximum(values, 0), masses
        reach *= 2


def _without_shift(frozen: Frozen) -> tuple[list[float], float]:
    """The shape parameters and `loc` of a discrete distribution."""
    family: Frozen = getattr(frozen, "dist", frozen)
    names = (family.shapes or "").replace(",", " ").split()
    given = dict(zip([*names, "loc"], getattr(frozen, "args", ()), strict=False))
    given |= getattr(frozen, "kwds", {})
    return [given[name] for name in names], given.get("loc", 0)


def _bins(frozen: Frozen, room: int) -> tuple[np.ndarray, np.ndarray]:
    # Edges evenly spaced in probability resolve the body; in log-odds, the tails.
    tails = scipy.special.expit(np.linspace(np.log(_TAIL), 0, 600))
    levels = np.union1d(tails, np.linspace(0, 0.5, 200)[1:])
    checks.limit_size("demand", 4 * len(levels), room, "Use a kind from jaxinv.demand.")
    coarse = np.concatenate([frozen.ppf(levels), frozen.isf(levels), frozen.support()])
    coarse = np.unique(np.maximum(coarse[np.isfinite(coarse)], 0))
    coarse = coarse[coarse <= checks.MAX_MAGNITUDE]

    def masses_between(edges: np.ndarray) -> np.ndarray:
        below, above = frozen.cdf(edges), frozen.sf(edges)
        return np.maximum(np.where(below[1:] < 0.5, np.diff(below), -np.diff(above)), 0)

    edges = np.sort(np.concatenate([coarse, (coarse[1:] + coarse[:-1]) / 2]))
    masses = np.append(frozen.cdf(edges[0]), masses_between(edges))
    return np.append(edges[0], edges), masses / masses.sum()
