"""Splitting each order between two suppliers within a review cycle (Hwang and Ko).

Every cycle, orders raise the inventory position to an order level. Both arrive within the cycle,
and holding and shortage costs accrue continuously.
"""

from jaxinv.order_level._solve import evaluate, solve
from jaxinv.order_level._system import Performance, Solution, Supplier, System

__all__ = ["Performance", "Solution", "Supplier", "System", "evaluate", "solve"]
