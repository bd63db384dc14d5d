"""Ordering rules that a buyer can run. Each is a callable from a `State` to orders.

Any parameter may be a list with one entry per period of the horizon or the cycle, or a dictionary
of numbers or such lists by regime. `jaxinv.tune` finds the parameters.

Fast and slow are the suppliers with the shortest and the longest lead time, and a rule for one
supplier uses the shortest. `fast=`, `slow=` and `supplier=` choose others by their place, from 0.

Every order is one that the supplier allows: by default the nearest to what the rule wants. Two
optional quantities change that, and a rule for two suppliers has both for each, as
`fast_threshold`, `slow_top_up` and so on:

- `threshold`: a smaller wish orders nothing, and any other at least the minimum. A further
  container that would hold less than this is left out.
- `top_up`: up to so many units are added to reach a price break or to fill a container.

A cap limits the wish, so rounding may pass it.

X is the inventory position: stock, less backlog, plus what is due by the longest lead time that the
rule uses. x is the part of it that is on hand or due within the fast lead time.

`Coordinated`, `EachAlone`, `PeriodicReview`, `CanOrder` and `EchelonBaseStock` are for a
`SupplyChain` instead. Give the class to `tune`, which sets their numbers for each of its lines.
"""

from jaxinv.policies._chain_rules import (
    CanOrder,
    Coordinated,
    EachAlone,
    EchelonBaseStock,
    PeriodicReview,
)
from jaxinv.policies._inflated import Inflated
from jaxinv.policies._named_rules import (
    SS,
    BaseStock,
    CappedBaseStock,
    CappedDualIndex,
    ConstantOrder,
    DualIndex,
    MultiIndex,
    ProjectedInventoryLevel,
    RnQ,
    SingleIndex,
    SingleIndexSS,
    TailoredBaseSurge,
    VectorBaseStock,
    WeightedDualIndex,
)
from jaxinv.policies._neural import Neural

__all__ = [
    "SS",
    "BaseStock",
    "CanOrder",
    "CappedBaseStock",
    "CappedDualIndex",
    "ConstantOrder",
    "Coordinated",
    "DualIndex",
    "EachAlone",
    "EchelonBaseStock",
    "Inflated",
    "MultiIndex",
    "Neural",
    "PeriodicReview",
    "ProjectedInventoryLevel",
    "RnQ",
    "SingleIndex",
    "SingleIndexSS",
    "TailoredBaseSurge",
    "VectorBaseStock",
    "WeightedDualIndex",
]
