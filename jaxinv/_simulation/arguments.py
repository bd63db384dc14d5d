"""Checks on what a caller gives to a simulation: its key, its sizes and any demand."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray

from jaxinv._model import checks
from jaxinv._runtime.arrays import Numeric, namespace
from jaxinv._runtime.errors import InputError

MAX_PATHS = 1_000_000
MAX_PERIODS = 100_000_000
MAX_NUMBERS = 200_000_000
# A key of the old kind shows its generator only by its shape.
_RAW_KEYS: dict[tuple[int, ...], str] = {(2,): "threefry2x32", (4,): "rbg"}


def checked_key(key: object) -> PRNGKeyArray:
    """Return one JAX random key, of the new kind or the old."""
    if isinstance(key, jax.Array | np.ndarray):
        if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key):
            if key.shape == ():
                return jnp.asarray(key)
        elif key.dtype == np.uint32 and key.shape in _RAW_KEYS:
            return jax.random.wrap_key_data(jnp.asarray(key), impl=_RAW_KEYS[key.shape])
    raise InputError(
        f"key must be one JAX random key, but is {checks.show(key)}. Pass key=jax.random.key(0)."
    )


def given_demand(
    demand: ArrayLike | None, in_stock: ArrayLike | None
) -> tuple[Numeric, Numeric | None]:
    """Return the caller's demand by path and period, and where it is known; None if everywhere."""
    if demand is None:
        raise InputError("in_stock describes given demand, but there is none. Pass demand= too.")
    remedy = "Give numbers of shape (periods,) or (paths, periods)."
    given = demand_array(demand, remedy)
    if given.ndim not in (1, 2) or given.size == 0:
        raise InputError(f"demand has shape {given.shape}. {remedy}")
    known = None if in_stock is None else _flags(in_stock, given.shape)
    if known is not None:
        given = namespace((given, known)).where(known, given, 0)
    require_quantities(given)
    return jax.tree.map(lambda each: each.reshape(-1, given.shape[-1]), (given, known))


def demand_array(demand: ArrayLike, remedy: str) -> Numeric:
    """Return the caller's demand as an array of any shape."""
    checks.refuse_masked("demand", demand)
    try:
        return namespace(demand).asarray(demand, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"demand is {checks.show(demand)}. {remedy}") from None


def require_quantities(demand: Numeric) -> None:
    """Refuse given demand that is negative or not finite."""
    valid = (demand >= 0) & (demand <= checks.MAX_MAGNITUDE)
    checks.require("demand", demand, valid, "a finite number, zero or more")


def _flags(in_stock: ArrayLike, shape: tuple[int, ...]) -> Numeric:
    checks.refuse_masked("in_stock", in_stock)
    xp, remedy = namespace(in_stock), f"Give True or False for each entry of demand, {shape}."
    try:
        flags = xp.asarray(in_stock, dtype=float)
    except (TypeError, ValueError):
        raise InputError(f"in_stock is {checks.show(in_stock)}. {remedy}") from None
    if flags.shape not in (shape, shape[-1:]):
        raise InputError(f"in_stock has shape {flags.shape}. {remedy}")
    checks.require("in_stock", flags, (flags == 0) | (flags == 1), "True or False")
    return xp.broadcast_to(flags > 0, shape)


def implied(field: str, value: int | None, size: int, source: str) -> int:
    """Return the `size` that a `source` calls for, unless the caller gave another `value`."""
    if value is not None and checks.static_number(field, value) != size:
        raise InputError(f"{field} is {value}, but {source} calls for {size}. Make them agree.")
    return size
