"""Searches as generators, which yield the compiled calls that they need and are sent the results.

`tune` makes each call at once. `tune_batch` and `compare` collect the calls of many searches, and
make those that run the same program together.
"""

from collections.abc import Callable, Generator
from typing import NamedTuple, TypeAlias, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import PRNGKeyArray, PyTree, UInt32

from jaxinv._runtime.arrays import Numeric
from jaxinv._runtime.display import Progress

Result = TypeVar("Result")
Seed: TypeAlias = UInt32[Numeric, " 2"]


class Call(NamedTuple):
    """A pure program, its arguments, and roughly how many numbers it holds at once."""

    function: Callable[..., PyTree]
    arguments: tuple[PyTree, ...]
    numbers: int

    def make(self) -> PyTree:
        """Return the result, on the host."""
        return jax.device_get(self.function(*self.arguments))


Search: TypeAlias = Generator[Call, PyTree, Result]


class Settings(NamedTuple):
    """The caller's choices for a search.

    Attributes:
        batch: Whether to give up the last digit for speed and for programs that problems share.
        measured: If not, the result has no performance, for a caller that measures it itself.
    """

    key: PRNGKeyArray
    optimizer: optax.GradientTransformation | None
    steps: int | None
    progress: Progress
    batch: bool = False
    measured: bool = True


def complete(search: Search[Result]) -> Result:
    """Run one search to its end."""
    answer = None
    while True:
        try:
            call = search.send(answer)
        except StopIteration as stop:
            return stop.value
        answer = call.make()


def seeds(key: PRNGKeyArray, count: int) -> np.ndarray:
    """Split a key into `count` seeds on the host, which needs no compilation."""
    entropy = np.asarray(jax.random.key_data(key))
    return np.random.SeedSequence(entropy).generate_state(2 * count).reshape(count, 2)


def key_of(seed: Seed, stream: int | Numeric = 0) -> PRNGKeyArray:
    """Return one of a seed's keys. Distinct keys are independent, so no hash is compiled."""
    return jax.random.wrap_key_data(jnp.asarray(seed + stream), impl="threefry2x32")
