"""Distributions of one period's demand.

With a horizon, any parameter may be a list with one entry per period.
"""

from collections.abc import Sequence as _Sequence

from jaxinv._model.checks import Numbers as _Numbers
from jaxinv._model.distributions import continuous as _continuous
from jaxinv._model.distributions import counts as _counts
from jaxinv._model.distributions import tables as _tables
from jaxinv._model.distributions.base import Demand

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
    "table",
    "uniform",
]


def uniform(low: _Numbers, high: _Numbers) -> Demand:
    """Each whole number from `low` to `high`, both included, is equally likely."""
    return _counts.Uniform(low, high)


def poisson(mean: _Numbers) -> Demand:
    """Poisson demand, whose variance equals its mean."""
    return _counts.Poisson(mean)


def geometric(mean: _Numbers) -> Demand:
    """Geometric demand on 0, 1, 2, ..."""
    return _counts.Geometric(mean)


def negative_binomial(mean: _Numbers, std: _Numbers) -> Demand:
    """Whole-number demand that varies more than Poisson: `std**2` is at least `mean`."""
    return _counts.NegativeBinomial(mean, std)


def table(
    values: _Numbers | _Sequence[_Numbers], probabilities: _Numbers | _Sequence[_Numbers]
) -> Demand:
    """Each of `values`, whole or not, with its probability. Either may be one list per period."""
    return _tables.Table(values, probabilities)


def history(values: _Numbers | _Sequence[_Numbers]) -> Demand:
    """Observed demands, equally likely. They may be one list per period."""
    return _tables.from_history(values)


def normal(mean: _Numbers, std: _Numbers) -> Demand:
    """Normal demand. Values below zero count as zero, which raises the mean a little."""
    return _continuous.Normal(mean, std)


def gamma(mean: _Numbers, std: _Numbers) -> Demand:
    """Gamma demand: never negative, and skewed to the right."""
    return _continuous.Gamma(mean, std)


def lognormal(mean: _Numbers, std: _Numbers) -> Demand:
    """Lognormal demand. `mean` and `std` are those of demand itself, not of its logarithm."""
    return _continuous.Lognormal(mean, std)


def exponential(mean: _Numbers) -> Demand:
    """Exponential demand, whose standard deviation equals its mean."""
    return _continuous.Exponential(mean)
