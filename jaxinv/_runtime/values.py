"""What a user passed: as a list, as it prints in an error message, and in double precision."""

import reprlib
from collections.abc import Collection, Iterable, Sized
from typing import TypeGuard, TypeVar

import numpy as np

from jaxinv._runtime.errors import InputError

Item = TypeVar("Item")

_LONGEST = 100_000


def show(value: object) -> str:
    """A value as it appears in a message: short, and with control characters escaped."""
    if isinstance(value, np.ndarray | np.generic) and value.size <= _LONGEST:
        value = value.tolist()
    if isinstance(value, float):
        return f"{value:.10g}"
    if isinstance(value, int) and value.bit_length() > 100:
        return "a number of more than 30 digits"
    return reprlib.repr(value)


def is_sequence(value: object) -> TypeGuard[Collection[object]]:
    """Whether a value is a list, a tuple, a range, an array with an axis, or an Arrow column."""
    if hasattr(value, "__arrow_c_stream__") or hasattr(value, "__arrow_c_array__"):
        return hasattr(value, "ndim") or (isinstance(value, Sized) and not hasattr(value, "schema"))
    return isinstance(value, list | tuple | range) or getattr(value, "ndim", 0) > 0


def widened(array: np.ndarray) -> np.ndarray:
    """`array` in double precision, as it prints: 0.1 in single precision is not 0.10000000149."""
    wide = array.astype(float)
    if array.dtype.kind == "f" and array.dtype.itemsize < 8:
        fractional = wide != np.floor(wide)
        distinct, places = np.unique(array[fractional], return_inverse=True)
        wide[fractional] = distinct.astype(str).astype(float)[places]
    return wide


def listed(problems: Iterable[Item]) -> list[Item]:
    """Return the caller's `problems` as a list."""
    if isinstance(problems, str | dict) or not isinstance(problems, Iterable):
        raise InputError(f"problems is {show(problems)}. Give a list of problems.")
    return list(problems)
