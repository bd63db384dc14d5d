"""Expectation over a random step down axis 0, as a matrix product.

An FFT would spread the rounding error of the largest entry over all of them. A product of
non-negative numbers keeps each entry's relative accuracy, which tail probabilities need.
"""

import math

import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

# Up to this length a full matrix beats gathering blocks, however narrow the band is.
_DENSE_LENGTH = 128
# Accelerators multiply in reduced precision unless told otherwise.
_PRECISION = jax.lax.Precision.HIGHEST


def expectation_matrix(
    weights: Float[Array, " width"], shape: tuple[int, ...]
) -> Float[Array, "rows columns"]:
    """Prepare `weights` for `expect` and `spread` on arrays of `shape`.

    The result is the whole transition matrix when that is small beside the array. Otherwise it is
    one block of rows of the band, which every other block repeats.
    """
    n, (width,) = shape[0], weights.shape
    columns = math.prod(shape[1:])
    dense = n <= _DENSE_LENGTH or (n <= columns and n <= 4 * width)
    rows = n if dense else min(max(16, math.isqrt(n * columns)), max(width, 64), n - 1)
    row = jnp.arange(rows, dtype="int32")[:, None]
    column = jnp.arange(n if dense else rows + width - 1, dtype="int32")
    drop = row - column + (0 if dense else width - 1)
    matrix = jnp.where((drop >= 0) & (drop < width), weights[jnp.clip(drop, 0, width - 1)], 0)
    if dense:
        overshoot = jnp.where(jnp.arange(width) >= row, weights, 0).sum(axis=1, keepdims=True)
        return jnp.where(column == 0, overshoot, matrix)
    return matrix


def expect(
    matrix: Float[Array, "rows columns"], values: Float[Array, "n *rest"]
) -> Float[Array, "n *rest"]:
    """Return `out[i] = sum over k of weights[k] * values[max(i - k, 0)]`."""
    n, (rows, span) = values.shape[0], matrix.shape
    if rows == n:
        return jnp.tensordot(matrix, values, 1, precision=_PRECISION)
    first = jnp.arange(0, n, rows, dtype="int32")[:, None] - (span - rows)
    index = jnp.clip(first + jnp.arange(span, dtype="int32"), 0, n - 1)
    windows = values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    blocks = jnp.einsum("rs,bs...->br...", matrix, windows, precision=_PRECISION)
    return blocks.reshape(-1, *values.shape[1:])[:n]


def spread(
    matrix: Float[Array, "rows columns"], mass: Float[Array, "n *rest"]
) -> Float[Array, "n *rest"]:
    """Move `mass` down axis 0 by the random step: the transpose of `expect`."""
    if matrix.shape[0] == mass.shape[0]:
        return expect(matrix.T, mass)
    (moved,) = jax.linear_transpose(lambda values: expect(matrix, values), mass)(mass)
    return moved
