"""Distributions of a supplier's `random_yield`: the fraction of a shipment that arrives."""

from jaxtyping import ArrayLike as _ArrayLike

from jaxinv._model.checks import Numbers as _Numbers
from jaxinv._model.distributions import yields as _yields
from jaxinv._model.distributions.yields import Yield, all_or_nothing, fixed

__all__ = ["Yield", "all_or_nothing", "beta", "fixed", "table", "uniform"]


def uniform(low: _ArrayLike, high: _ArrayLike) -> Yield:
    """Any fraction from `low` to `high` is equally likely."""
    return _yields.UniformYield(low, high)


def beta(mean: _ArrayLike, std: _ArrayLike) -> Yield:
    """A beta distribution with this mean and standard deviation."""
    return _yields.BetaYield(mean, std)


def table(values: _Numbers, probabilities: _Numbers) -> Yield:
    """Each of the fractions in `values`, with its probability."""
    return _yields.TableYield(values, probabilities)
