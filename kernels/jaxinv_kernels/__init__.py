"""The array operations behind a Bellman step. They know nothing of inventory."""

from jaxinv_kernels._expectation import expect, expectation_matrix, spread
from jaxinv_kernels._shift import Folded, fold, whole
from jaxinv_kernels._window import (
    Jump,
    first_argmin,
    first_min,
    index_type,
    window_argmin,
    window_min,
)

__all__ = [
    "Folded",
    "Jump",
    "expect",
    "expectation_matrix",
    "first_argmin",
    "first_min",
    "fold",
    "index_type",
    "spread",
    "whole",
    "window_argmin",
    "window_min",
]
