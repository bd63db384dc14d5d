"""Read the arrays and header entries of a saved file, checking each one's type and shape."""

from typing import Any, TypeVar

import jax
import numpy as np

from jaxinv._runtime.archive import Arrays
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.files import Document

_Entry = TypeVar("_Entry")
_KINDS = {float: "f", int: "iu", bool: "b"}


def take(arrays: Arrays, name: str, shape: tuple[int | None, ...] = (), kind: type = float) -> Any:
    """Return an array as it was stored. In `shape`, None stands for any length."""
    if name not in arrays:
        raise InputError(f"{name} is missing.")
    array = np.asarray(arrays[name])
    if array.ndim != len(shape) or any(
        wanted not in (None, size) for wanted, size in zip(shape, array.shape, strict=True)
    ):
        raise InputError(f"{name} has shape {array.shape}, but should have {shape}.")
    if array.dtype.kind not in _KINDS[kind]:
        raise InputError(f"{name} holds {array.dtype}, but should hold {kind.__name__}.")
    return array.astype(array.dtype.newbyteorder("="), copy=False)


def entry(document: Document, name: str, kind: type[_Entry]) -> _Entry:
    """Return an entry of the header."""
    if type(value := document[name]) is not kind:
        raise InputError(f"{name} holds {type(value).__name__}, but should hold {kind.__name__}.")
    return value


def texts(document: Document, name: str) -> tuple[str, ...]:
    """Return an entry of the header that lists strings."""
    if not all(isinstance(each, str) for each in entry(document, name, list)):
        raise InputError(f"{name} must be a list of texts.")
    return tuple(document[name])


def in_precision(array: np.ndarray) -> Any:
    """Return floats in the precision that JAX is set to."""
    return array.astype(jax.dtypes.canonicalize_dtype(float), copy=False)
