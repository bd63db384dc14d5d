"""One period with any number of vendors, each of which delivers `yield * min(order, capacity)`."""

from jaxinv.vendors._plan import Plan
from jaxinv.vendors._solve import cost, solve

__all__ = ["Plan", "cost", "solve"]
