"""Pictures of policies and results, on Matplotlib axes.

Each function draws on `ax`, or on a new figure without one, and returns the axes. None changes a
Matplotlib setting.
"""

from jaxinv.plot._order_level import order_level
from jaxinv.plot._results import comparison, paths, tuning
from jaxinv.plot._solution import policy_map, value
from jaxinv.plot._structure import orders, thresholds
from jaxinv.plot._sweep import sweep
from jaxinv.plot._vendors import vendors

__all__ = [
    "comparison",
    "order_level",
    "orders",
    "paths",
    "policy_map",
    "sweep",
    "thresholds",
    "tuning",
    "value",
    "vendors",
]
