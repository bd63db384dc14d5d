"""The shift that makes a new second axis act on the first."""

import jax.numpy as jnp
from jaxtyping import Array, Shaped


def fold(values: Shaped[Array, "n *rest"], size: int) -> Shaped[Array, "n size *rest"]:
    """Return `out[i, j] = values[min(i + j, n - 1)]` for `j < size`."""
    n = values.shape[0]
    index = jnp.minimum(
        jnp.arange(n, dtype="int32")[:, None] + jnp.arange(size, dtype="int32"), n - 1
    )
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
