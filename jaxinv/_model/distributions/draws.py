"""Random draws for which `jax.random` is slow on a CPU or inaccurate."""

from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, PRNGKeyArray


def draw_poisson(key: PRNGKeyArray, mean: Any, shape: tuple[int, ...]) -> Array:
    """Poisson counts, as floats."""
    # JAX's rejection test works in float32, which is too coarse for large means. There the
    # Cornish-Fisher expansion is accurate: its error is of the order of 1 / mean.
    mean = jax.lax.stop_gradient(mean)
    large = mean > 2000
    z = jax.random.normal(key, shape)
    expansion = jnp.round(mean + jnp.sqrt(mean) * z + (z * z - 1) / 6)
    return jnp.where(large, expansion, jax.random.poisson(key, jnp.where(large, 0, mean), shape))


def draw_gamma(key: PRNGKeyArray, alpha: Any, shape: tuple[int, ...]) -> Array:
    """Gamma variables of scale 1, differentiable in `alpha` (Marsaglia and Tsang, 2000).

    `jax.random.gamma` runs a loop per draw on a CPU; here all draws share each round.
    """
    alpha = jnp.broadcast_to(alpha, shape)
    fixed = jax.lax.stop_gradient(alpha)
    d = fixed + 2 / 3

    def propose(carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        attempt, draws, pending = carry
        bits = jax.random.uniform(jax.random.fold_in(key, attempt), (3, *shape))
        z = jax.scipy.special.ndtri(bits[0])
        u = z / jnp.sqrt(9 * d)
        log_ratio = z * z / 2 + d * (3 * jnp.log1p(u) - u * (3 + u * (3 + u)))
        accepted = pending & (u > -1) & (jnp.log(bits[1]) < log_ratio)
        # The proposal has shape alpha + 1, as the method needs; a uniform power takes 1 off.
        proposal = d * (1 + u) ** 3 * bits[2] ** (1 / fixed)
        return attempt + 1, jnp.where(accepted, proposal, draws), pending & ~accepted

    # An invalid alpha, which only a traced value can be, gives NaN rather than an endless loop.
    start = jnp.array(0), jnp.full(shape, jnp.nan, d.dtype), (fixed > 0) & jnp.isfinite(fixed)
    _, draws, _ = jax.lax.while_loop(lambda carry: carry[2].any(), propose, start)
    return _reparameterised(alpha, draws)


@jax.custom_jvp
def _reparameterised(alpha: Array, draws: Array) -> Array:
    return draws


@_reparameterised.defjvp
def _at_fixed_quantile(
    primals: tuple[Array, Array], tangents: tuple[Array, Array]
) -> tuple[Array, Array]:
    alpha, draws = primals
    return draws, jax.lax.random_gamma_grad(alpha, draws) * tangents[0]
