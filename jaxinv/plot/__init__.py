"""Pictures of policies and results, on Matplotlib axes.

Each function draws on `ax`, or on a new figure without one, and returns the axes. None changes a
Matplotlib setting.

Colours are Okabe and Ito's (2008), and lines and bars also differ in dashes and hatching. A
supplier's colour follows its place in the problem. Names are drawn as text, never as formulas, and
cut at 32 characters; a script such as Chinese needs a font that has it.
"""

from jaxinv.plot._chain import chain
from jaxinv.plot._optimal_policy import orders, policy_map, thresholds, value
from jaxinv.plot._results import comparison, order_level, paths, tuning, vendors
from jaxinv.plot._study import study
from jaxinv.plot._sweep import sweep

__all__ = [
    "chain",
    "comparison",
    "order_level",
    "orders",
    "paths",
    "policy_map",
    "study",
    "sweep",
    "thresholds",
    "tuning",
    "value",
    "vendors",
]
