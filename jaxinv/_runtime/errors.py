"""The exceptions that jaxinv raises, and telling a user's error from a fault of its own."""

import contextlib
import re
from collections.abc import Callable, Iterator
from typing import Any

COMPARE_COMMAND = "`jaxinv compare FILE`"
USE_COMPARE = (
    f"For tuned rules and their distance from the optimum, at any size, run {COMPARE_COMMAND}, "
    "or in Python `jaxinv.compare(problem, key=jax.random.key(0))`."
)
_USERS_ERROR = "It was raised by a cost function or a policy that was passed to jaxinv."
_WRITE_IN_JAX = (
    "uses NumPy, or Python's `if`, `max` or `float`, on numbers that JAX is tracing. Write it with "
    "jax.numpy: `jnp.where(low, a, b)` for `a if low else b`, and `jnp.maximum` for `max`. A "
    "function that cannot be rewritten runs, slowly and without gradients, as `lambda x: "
    'jax.pure_callback(function, example, x, vmap_method="sequential")`, where `example` is an '
    "array with the shape and dtype of its result."
)


class JaxinvError(ValueError):
    """The base of every error that jaxinv raises on purpose."""


class InputError(JaxinvError):
    """An input is malformed, out of range, or describes a problem with no optimum."""


class UntraceableError(InputError, TypeError):
    """A policy or a cost function needs concrete numbers, so JAX cannot compile it."""


class TooLargeError(JaxinvError):
    """An input is past a stated limit, or would not fit in memory."""


class ConvergenceError(JaxinvError):
    """An iteration stopped before it reached its tolerance."""


class UnstablePolicyError(ConvergenceError):
    """Under this policy stock or backlog grows without bound, so it has no long-run cost."""


class SuspectDataWarning(UserWarning):
    """A cell or some rows look like an accident, or an order is implausible."""


@contextlib.contextmanager
def calling(function: object) -> Iterator[None]:
    """Mark any error inside as the user's, unless `function` is one of jaxinv's own policies.

    One that comes of not being written in JAX is replaced by an error that says what to do.
    """
    try:
        yield
    except Exception as error:
        ours = type(function).__module__.startswith("jaxinv.")
        if not (ours or isinstance(error, JaxinvError) or _is_users(error)):
            if _needs_concrete_numbers(error):
                name = getattr(function, "__name__", type(function).__name__)
                raise UntraceableError(f"The function {name} {_WRITE_IN_JAX}") from error
            error.add_note(_USERS_ERROR)
        raise


def guarded(results: dict[int, Any], index: int, work: Callable[..., Any], *arguments: Any) -> Any:
    """Do one problem's work. If the problem is at fault, put its error in `results` instead.

    That is so for a `JaxinvError`, and for an error from a function of the user's. Any other error
    is a fault of jaxinv or of the machine, and is raised.
    """
    try:
        return work(*arguments)
    except JaxinvError as error:
        results[index] = error.with_traceback(None)
    except Exception as error:
        if not _is_users(error):
            raise
        results[index] = JaxinvError(f"problems[{index}] raised {type(error).__name__}: {error}")
        results[index].__cause__ = error
    return None


def _needs_concrete_numbers(error: BaseException | None) -> bool:
    from jax import errors  # The command line imports this module before it needs JAX.

    kinds = (
        errors.ConcretizationTypeError,
        errors.NonConcreteBooleanIndexError,
        errors.TracerArrayConversionError,
        errors.TracerIntegerConversionError,
    )
    # NumPy wraps some in errors of its own, and Python raises its own for a dictionary's key.
    unhashable = isinstance(error, TypeError) and re.search(
        r"unhashable type: '\S*Tracer", str(error)
    )
    found = isinstance(error, kinds) or bool(unhashable)
    return found or (error is not None and _needs_concrete_numbers(error.__cause__))


def _is_users(error: Exception) -> bool:
    return _USERS_ERROR in getattr(error, "__notes__", ())
