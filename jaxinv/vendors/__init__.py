"""One period with any number of vendors, each of which delivers `yield * min(order, capacity)`."""

from jaxinv.vendors._solution import Solution
from jaxinv.vendors._solve import cost, solve

__all__ = ["Solution", "cost", "solve"]
