"""`jit` that spends no more on compilation than the work can repay.

Small problems are nearly all compile time. On a CPU, XLA's older loop emitter compiles these
programs in half the time and runs them as fast; without LLVM's optimisations they compile in a
fifth of the time and run several times slower. The options are per program: no setting changes.
"""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any, ParamSpec, TypeVar

import equinox as eqx
import jax

Arguments = ParamSpec("Arguments")
Result = TypeVar("Result")

_OPTIMISED: dict[str, Any] = {"xla_cpu_use_fusion_emitters": False}
_UNOPTIMISED = _OPTIMISED | {"xla_backend_optimization_level": 0}
_brief = contextvars.ContextVar("brief", default=False)


@contextlib.contextmanager
def brief_work(brief: bool = True) -> Iterator[None]:
    """Say that the programs called inside will run for milliseconds at most."""
    token = _brief.set(brief)
    try:
        yield
    finally:
        _brief.reset(token)


def program(
    function: Callable[Arguments, Result], **jit_options: Any
) -> Callable[Arguments, Result]:
    """Return `jax.jit(function, **jit_options)`, or `filter_jit` if there are no options."""
    jit: Any = functools.partial(jax.jit, **jit_options) if jit_options else eqx.filter_jit
    plain = jit(function)
    tuned = {
        brief: jit(function, compiler_options=_UNOPTIMISED if brief else _OPTIMISED)
        for brief in (False, True)
    }

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        if jax.default_backend() == "cpu":
            try:
                return tuned[_brief.get()](*args, **kwargs)
            except (ValueError, jax.errors.JaxRuntimeError) as error:
                # Only an outermost jit takes options, and another XLA may not know these.
                if "compiler_options" not in str(error) and "compile option" not in str(error):
                    raise
        return plain(*args, **kwargs)

    return call
