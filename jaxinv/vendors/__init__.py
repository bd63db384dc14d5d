"""One period with any number of vendors, each of which delivers `yield * min(order, capacity)`."""

from jaxinv.vendors._solve import Solution, cost, solve

__all__ = ["Solution", "cost", "solve"]
