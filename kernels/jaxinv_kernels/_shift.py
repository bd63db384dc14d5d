"""The shift that makes a new second axis act on the first."""

import dataclasses
from collections.abc import Callable

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Int, Shaped


def fold(values: Shaped[Array, "n *rest"], size: int) -> Shaped[Array, "n size *rest"]:
    """Return `out[i, j] = values[min(i + j, n - 1)]` for `j < size`."""
    n = values.shape[0]
    index = jnp.minimum(
        jnp.arange(n, dtype="int32")[:, None] + jnp.arange(size, dtype="int32"), n - 1
    )
    return values.at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)


@dataclasses.dataclass(frozen=True)
class Folded:
    """`fold(values, size)`, plus `offset` along axis 0, for a reader that may go row by row."""

    values: Shaped[Array, "n *rest"]
    size: int
    offset: Shaped[Array, " n"] | None = None

    @property
    def shape(self) -> tuple[int, ...]:
        """The shape of `whole()`."""
        return len(self.values), self.size, *self.values.shape[1:]

    def whole(self) -> Shaped[Array, "n size *rest"]:
        """Return the array."""
        folded = fold(self.values, self.size)
        if self.offset is None:
            return folded
        return folded + jnp.expand_dims(self.offset, range(1, folded.ndim))

    def rows(self) -> Callable[[Int[Array, ""]], Shaped[Array, "size columns"]]:
        """Return the function from `i` to `whole()[i]` as a matrix, without the large array."""
        values, offset = self.values.reshape(len(self.values), -1), self.offset
        # Two plain copies; a CPU concatenates entry by entry.
        padded = jnp.broadcast_to(values[-1], (len(values) + self.size - 1, *values.shape[1:]))
        padded = lax.dynamic_update_slice_in_dim(padded, values, 0, 0)

        def row(i: Array) -> Array:
            window = lax.dynamic_slice_in_dim(padded, i, self.size, allow_negative_indices=False)
            return window if offset is None else window + row_of(offset, i)

        return row


def row_of(array: Shaped[Array, "n *rest"], i: Int[Array, ""]) -> Shaped[Array, "*rest"]:
    """Return `array[i]` for an `i` that is known to be in range."""
    return lax.dynamic_index_in_dim(array, i, keepdims=False, allow_negative_indices=False)


def whole(array: Array | Folded) -> Array:
    """Return `array`, computed if it is folded."""
    return array.whole() if isinstance(array, Folded) else array
