"""JAX's loops and updates, which on NumPy arrays run at once instead of being traced."""

from collections.abc import Callable
from typing import Generic, TypeVar

import equinox as eqx
import jax
import numpy as np
from jax import lax
from jaxtyping import ArrayLike, PyTree

from jaxinv_kernels import Array, array_library, loops

Carry = TypeVar("Carry")
Built = TypeVar("Built")

_SWEEPS_PER_CHECK = 8  # On a GPU.


def _in_numpy(tree: PyTree) -> bool:
    return array_library(*jax.tree.leaves(tree)) is np


def while_loop(
    unfinished: Callable[[Carry], Array], advance: Callable[[Carry], Carry], carry: Carry
) -> Carry:
    """Like `lax.while_loop`. The functions may close over JAX arrays only if `carry` has one."""
    if not _in_numpy(carry):
        return loops.while_loop(unfinished, advance, carry, _SWEEPS_PER_CHECK)
    while unfinished(carry):
        carry = advance(carry)
    return carry


def cond(
    condition: Array, yes: Callable[..., Carry], no: Callable[..., Carry], *operands: PyTree
) -> Carry:
    """Like `lax.cond`."""
    if not _in_numpy((condition, operands)):
        return loops.cond(condition, yes, no, *operands)
    return (yes if condition else no)(*operands)


def scan(
    advance: Callable[[Carry, PyTree], tuple[Carry, PyTree]],
    carry: Carry,
    inputs: PyTree,
    reverse: bool = False,
) -> tuple[Carry, PyTree]:
    """Like `lax.scan`."""
    if not _in_numpy((carry, inputs)):
        return loops.scan(advance, carry, inputs, reverse=reverse)
    outputs, direction = [], -1 if reverse else 1
    for row in _rows(inputs)[::direction]:
        carry, output = advance(carry, row)
        outputs.append(output)
    return carry, _stacked(outputs[::direction])


def _rows(tree: PyTree) -> list[PyTree]:
    leaves, structure = jax.tree.flatten(tree)
    return [jax.tree.unflatten(structure, row) for row in zip(*leaves, strict=True)]


def _stacked(rows: list[PyTree]) -> PyTree:
    return jax.tree.map(lambda *leaves: array_library(*leaves).array(leaves), *rows)


class Prepared(Generic[Built]):
    """`build` of each row of `arrays`, made once and used often. It may hold static parts."""

    def __init__(self, build: Callable[..., Built], *arrays: PyTree) -> None:
        self._listed = [build(*row) for row in _rows(arrays)] if _in_numpy(arrays) else None

        def traced_part(row: PyTree) -> PyTree:
            part, self._static = eqx.partition(build(*row), lambda a: isinstance(a, jax.Array))
            return part

        if self._listed is None:
            self._stacked = lax.map(traced_part, arrays)

    def map(self, function: Callable[..., PyTree], *arrays: PyTree, unroll: bool = False) -> PyTree:
        """Return `function(built, *row)` for each row of `arrays`, one after another."""
        if self._listed is not None:
            rows = zip(self._listed, _rows(arrays), strict=True)
            return _stacked([function(built, *row) for built, row in rows])

        def one(_: None, row: PyTree) -> tuple[None, PyTree]:
            return None, function(eqx.combine(row[0], self._static), *row[1])

        return lax.scan(one, None, (self._stacked, arrays), unroll=unroll)[1]


def for_each(function: Callable[..., PyTree], *arrays: Array) -> PyTree:
    """Like `jax.vmap(function)(*arrays)`."""
    if not _in_numpy(arrays):
        return jax.vmap(function)(*arrays)
    return scan(lambda _, row: (None, function(*row)), None, arrays)[1]


def put(array: Array, index: ArrayLike, entry: ArrayLike) -> Array:
    """Like `array.at[index].set(entry)`, but a NumPy array is changed in place."""
    if not isinstance(array, np.ndarray):
        return array.at[index].set(entry)
    array[index] = entry
    return array


def sum_at(flat: Array, entries: Array, size: int) -> Array:
    """Return the vector that has the sum of `entries` at each `flat` index."""
    xp = array_library(flat, entries)
    if xp is np:
        return xp.bincount(flat.ravel(), entries.ravel(), size).astype(entries.dtype, copy=False)
    return _scatter_add(xp.zeros(size, entries.dtype), flat, entries)


def add_at(totals: Array, flat: Array, entries: Array) -> Array:
    """Return `totals + sum_at(flat, entries, len(totals))`. NumPy totals change in place."""
    if array_library(totals, flat, entries) is np:
        np.add.at(np.asarray(totals), flat.ravel(), entries.ravel())
        return totals
    return _scatter_add(totals, flat, entries)


def _scatter_add(into: Array, flat: Array, entries: Array) -> Array:
    # Unlike `.at`, this leaves narrow indices narrow.
    axes = lax.ScatterDimensionNumbers((), (0,), (0,))
    return lax.scatter_add(into, flat[..., None], entries, axes, mode="promise_in_bounds")
