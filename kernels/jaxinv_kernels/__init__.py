"""The array operations behind a Bellman step. They know nothing of inventory."""

from jaxinv_kernels._arrays import Array, along, array_library, index_type, no_worse, read
from jaxinv_kernels._columns import axis_back, axis_first, by_blocks, deal
from jaxinv_kernels._expectation import expect, expect_band, expectation_matrix, product, spread
from jaxinv_kernels._segment import Landing, Offer, best_offer, segment_min
from jaxinv_kernels._shift import Folded, fold, unfold, whole
from jaxinv_kernels._window import (
    Jump,
    first_argmin,
    first_min,
    priced_min,
    window_argmin,
    window_min,
)

__all__ = [
    "Array",
    "Folded",
    "Jump",
    "Landing",
    "Offer",
    "along",
    "array_library",
    "axis_back",
    "axis_first",
    "best_offer",
    "by_blocks",
    "deal",
    "expect",
    "expect_band",
    "expectation_matrix",
    "first_argmin",
    "first_min",
    "fold",
    "index_type",
    "no_worse",
    "priced_min",
    "product",
    "read",
    "segment_min",
    "spread",
    "unfold",
    "whole",
    "window_argmin",
    "window_min",
]
