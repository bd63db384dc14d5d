"""Arrays over all states that are held in a smaller form until someone asks for them."""

import abc
import weakref
from collections.abc import Callable
from typing import Any, TypeVar

import equinox as eqx
import jax

from jaxinv._runtime.arrays import is_traced
from jaxinv._runtime.devices import resolve_limit
from jaxinv._runtime.errors import TooLargeError
from jaxinv_kernels import Array

_Class = TypeVar("_Class", bound=type)
_Module = TypeVar("_Module")
# By the `id` of a `Deferred`, which takes no attribute but its fields.
_expansions: dict[int, Array] = {}


class Deferred(eqx.Module):
    """What an array can be computed from."""

    @property
    @abc.abstractmethod
    def nbytes(self) -> int:
        """The size of the array."""

    @abc.abstractmethod
    def expanded(self) -> Array:
        """Compute the array."""


def listed(array: Array | Deferred) -> Array:
    """Return `array`, expanded if it is deferred."""
    return array.expanded() if isinstance(array, Deferred) else array


def expanding(field: str) -> Callable[[_Class], _Class]:
    """Let a module's `field` hold a `Deferred`, and read as its array. `held` gives the former."""

    def read(module: object) -> object:
        content = held(module, field)
        if not isinstance(content, Deferred):
            return content
        if is_traced(content):
            return content.expanded()
        if id(content) not in _expansions:
            if 2 * content.nbytes > resolve_limit(None):
                raise TooLargeError(
                    f"{field} has an entry for every state, {content.nbytes / 1e9:.3g} GB in all, "
                    "which is too much to list here. Call the policy with the states that you need."
                )
            with jax.core.eval_context():
                _expansions[id(content)] = content.expanded()
            weakref.finalize(content, _expansions.pop, id(content), None)
        return _expansions[id(content)]

    def write(module: object, content: object) -> None:
        vars(module)[field] = content

    def decorate(cls: _Class) -> _Class:
        setattr(cls, field, property(read, write))
        return cls

    return decorate


def assembled(cls: type[_Module], **fields: object) -> _Module:
    """Return a module with all these `fields`. Its constructor would expand a `Deferred` one."""
    module = object.__new__(cls)
    vars(module).update(fields)
    return module


def held(module: object, field: str) -> Any:
    """Return the content of an `expanding` field without expanding it."""
    try:
        return vars(module)[field]
    except KeyError:
        raise AttributeError(field) from None
