"""`jit` that spends no more on compilation than the work can repay.

Small problems are nearly all compile time. On a CPU, XLA's older loop emitter compiles these
programs in half the time and runs them a little slower; without LLVM's optimisations they compile
in a fifth of the time and run several times slower. Options are per program; no setting changes.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, Literal, ParamSpec, TypeVar

import equinox as eqx
import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_USUAL: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_OPTIONS = {"brief": _USUAL | {"xla_backend_optimization_level": 0}, "usual": _USUAL}
_work = contextvars.ContextVar("work", default="usual")


@contextlib.contextmanager
def work(amount: Literal["brief", "usual", "heavy"]) -> Iterator[None]:
    """Say whether the programs called inside will run for milliseconds, a second, or longer."""
    token = _work.set(amount)
    try:
        yield
    finally:
        _work.reset(token)


def brief_work(brief: bool = True) -> contextlib.AbstractContextManager[None]:
    """Say that the programs called inside will run for milliseconds at most."""
    return work("brief" if brief else "usual")


def program(
    function: Callable[Arguments, Result], **jit_options: Any
) -> Callable[Arguments, Result]:
    """Return `jax.jit(function, **jit_options)`, or `filter_jit` if there are no options."""
    jit: Any = functools.partial(jax.jit, **jit_options) if jit_options else eqx.filter_jit
    plain = jit(function)
    tuned = {amount: jit(function, compiler_options=each) for amount, each in _OPTIONS.items()}

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if jax.default_backend() == "cpu" and _work.get() in tuned:
            try:
                return tuned[_work.get()](*args, **kwargs)
            except (ValueError, jax.errors.JaxRuntimeError) as error:
                # Only an outermost jit takes options, and another XLA may not know these.
                if "compiler_options" not in str(error) and "compile option" not in str(error):
                    raise
        return plain(*args, **kwargs)

    return call
