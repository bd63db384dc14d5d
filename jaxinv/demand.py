"""Distributions of one period's demand.

With a horizon or a cycle, any parameter may be a list with one entry per period. With regimes, it
may be a dictionary with an entry for each.
"""

from collections.abc import Mapping as _Mapping
from collections.abc import Sequence as _Sequence

from jaxinv._model.checks import Numbers as _Numbers
from jaxinv._model.checks import Varying as _Varying
from jaxinv._model.distributions import continuous as _continuous
from jaxinv._model.distributions import counts as _counts
from jaxinv._model.distributions import quantiles as _quantiles
from jaxinv._model.distributions import tables as _tables
from jaxinv._model.distributions.base import Demand
from jaxinv._model.distributions.convert import demand_of as _demand_of

__all__ = [
    "Demand",
    "exponential",
    "gamma",
    "geometric",
    "history",
    "lognormal",
    "negative_binomial",
    "normal",
    "poisson",
    "quantiles",
    "table",
    "uniform",
]

_Rows = _Numbers | _Sequence[_Numbers] | _Mapping[str, _Numbers | _Sequence[_Numbers]]


def uniform(low: _Varying, high: _Varying) -> Demand:
    """Each whole number from `low` to `high`, both included, is equally likely."""
    return _demand_of(_counts.Uniform, low=low, high=high)


def poisson(mean: _Varying) -> Demand:
    """Poisson demand, whose variance equals its mean."""
    return _demand_of(_counts.Poisson, mean=mean)


def geometric(mean: _Varying) -> Demand:
    """Geometric demand on 0, 1, 2, ..."""
    return _demand_of(_counts.Geometric, mean=mean)


def negative_binomial(mean: _Varying, std: _Varying) -> Demand:
    """Whole-number demand that varies more than Poisson: `std**2` is at least `mean`."""
    return _demand_of(_counts.NegativeBinomial, mean=mean, std=std)


def table(values: _Rows, probabilities: _Rows) -> Demand:
    """Each of `values`, whole or not, with its probability. Either may be one list per period."""
    return _demand_of(_tables.DemandTable, values=values, probabilities=probabilities)


def history(values: _Rows) -> Demand:
    """Observed demands, equally likely. They may be one list per period.

    Periods are drawn independently of each other, so any correlation between them is lost, with a
    warning if it is clear. To keep it, give the paths to `tune` or `simulate` as `demand=`.
    """
    return _demand_of(_tables.from_history, values=values)


def quantiles(levels: _Rows, values: _Rows) -> Demand:
    """Demand that is at most each of `values` with the probability in `levels`, as forecast.

    Give at least two rising levels above 0 and below 1. `values` may have a row for each period,
    and periods are independent. Between the levels demand is linear in the level's normal score,
    and beyond the outer ones it keeps its slope. So the quantiles of a normal distribution give
    that distribution, and a heavier tail needs a level far out in it. Demand below zero counts as
    zero. Costs are differentiable in `values`; traced values that cross are sorted.

    Example:
        >>> import jaxinv as ji
        >>> ji.demand.quantiles([0.1, 0.5, 0.9], [6, 10, 18]).quantile([0.9, 0.99]).round(1)
        array([18. , 24.5])
    """
    return _demand_of(_quantiles.Quantiles, levels=levels, values=values)


def normal(mean: _Varying, std: _Varying) -> Demand:
    """Normal demand. Values below zero count as zero, which raises the mean a little."""
    return _demand_of(_continuous.Normal, mean=mean, std=std)


def gamma(mean: _Varying, std: _Varying) -> Demand:
    """Gamma demand: never negative, and skewed to the right."""
    return _demand_of(_continuous.Gamma, mean=mean, std=std)


def lognormal(mean: _Varying, std: _Varying) -> Demand:
    """Lognormal demand. `mean` and `std` are those of demand itself, not of its logarithm."""
    return _demand_of(_continuous.Lognormal, mean=mean, std=std)


def exponential(mean: _Varying) -> Demand:
    """Exponential demand, whose standard deviation equals its mean."""
    return _demand_of(_continuous.Exponential, mean=mean)
