"""Special functions and random draws where JAX's own are slow, inaccurate or lack derivatives.

The textbook forms of the gamma family subtract log-gammas of nearly equal size, which fails for
large arguments and in float32. These follow Loader (2000) for densities and Temme (1979) for the
incomplete gamma function. The beta distribution function gains derivatives in its shapes.

Where a function switches between two forms, both stay valid some way past the switch. XLA may work
out a condition once for each use, and with different rounding, so the uses need not agree.
"""

import math

import jax
import jax.numpy as jnp
import jax.scipy.special
import numpy as np
import scipy.special
from jaxtyping import Array, PRNGKeyArray

from jaxinv._runtime.arrays import Numeric, is_traced, namespace, special
from jaxinv_kernels.loops import scan, while_loop

# The continued fraction needs about the square root of the larger shape.
_TERMS = 200
# Above this mean, an expansion of the Poisson quantile misplaces under 1e-5 of the probability.
_LARGE_MEAN = 50
# Counts tried per pass over the draws.
_UNROLL = 8
_PASSES_PER_CHECK = 4  # On a GPU.


def stirling_error(n: Numeric) -> Numeric:
    """log(n!) minus Stirling's approximation to it, for n > 0."""
    xp = namespace(n)
    switch = 15 if n.dtype == np.float64 else 3
    large, small, inverse = n > switch, xp.minimum(n, 2 * switch), 1 / xp.maximum(n, switch / 2)
    direct = special(n).gammaln(small + 1) - (small + 0.5) * xp.log(small) + small
    s = inverse * inverse
    series = inverse * (1 / 12 - s * (1 / 360 - s * (1 / 1260 - s * (1 / 1680 - s / 1188))))
    return xp.where(large, series, direct - 0.5 * math.log(2 * math.pi))


def log_gap(ratio: Numeric, excess: Numeric) -> Numeric:
    """excess - log(ratio), where excess = ratio - 1 is given without cancellation."""
    xp = namespace((ratio, excess))
    v = excess / (2 + excess)
    s = v * v
    series = v * (excess - 2 * s * (1 / 3 + s * (1 / 5 + s * (1 / 7 + s * (1 / 9 + s / 11)))))
    return xp.where(s < 0.003, series, excess - xp.log(ratio))


def log_poisson(n: Numeric, mean: Numeric) -> Numeric:
    """log(mean**n * exp(-mean) / n!) for positive n and mean."""
    scale = stirling_error(n) + 0.5 * namespace(n).log(2 * math.pi * n)
    return -n * log_gap(mean / n, (mean - n) / n) - scale


def gamma_tail(shape: Numeric, ratio: Numeric, below: Numeric) -> Numeric:
    """P(G < ratio) where `below` and P(G > ratio) elsewhere, for a gamma variable of mean 1."""
    xp, functions = namespace((shape, ratio)), special((shape, ratio))
    if xp is np:
        tail = np.empty(ratio.shape)
        shape = np.broadcast_to(shape, ratio.shape)
        for side, function in ((below, functions.gammainc), (~below, functions.gammaincc)):
            tail[side] = function(shape[side], shape[side] * ratio[side])
        return tail
    switch = 1e4 if ratio.dtype == np.float64 else 30
    small = xp.where(shape > 1.01 * switch, 1, shape)
    direct = xp.where(
        below, functions.gammainc(small, small * ratio), functions.gammaincc(small, small * ratio)
    )
    return xp.where(shape > switch, _temme_tail(xp.maximum(shape, 1), ratio, below), direct)


def _temme_tail(shape: Numeric, ratio: Numeric, below: Numeric) -> Numeric:
    xp, u = namespace((shape, ratio)), ratio - 1
    switch = 0.01 if ratio.dtype == np.float64 else 0.1
    # Near the mean the closed forms below are 0/0, so their Taylor series stand in.
    near, singular = xp.abs(u) < switch, xp.abs(u) < switch / 2
    t, far = xp.clip(u, -2 * switch, 2 * switch), xp.where(singular, 1, u)
    root = xp.sign(far) * xp.sqrt(2 * xp.abs(log_gap(xp.where(singular, 2, ratio), far)))
    taylor = t * (1 - t * (1 / 3 - t * (7 / 36 - t * (73 / 540 - t * 1331 / 12960))))
    eta = xp.where(near, taylor, root)
    first = xp.where(
        near, -1 / 3 + taylor * (1 / 12 - taylor * (2 / 135 - taylor / 864)), 1 / far - 1 / root
    )
    second = xp.where(near, -1 / 540 - taylor / 288, root**-3 - far**-3 - far**-2 - 1 / (12 * far))
    correction = (first + second / shape) * xp.exp(-shape * eta**2 / 2) / xp.sqrt(2 * np.pi * shape)
    sign = xp.where(below, -1, 1)
    return special(eta).erfc(sign * eta * xp.sqrt(shape / 2)) / 2 + sign * correction


def beta_below(a: Numeric, b: Numeric, x: Numeric) -> Numeric:
    """P(B <= x) for a beta variable with shapes `a` and `b`, which are single numbers."""
    if not is_traced((a, b, x)):
        return scipy.special.betainc(a, b, x)
    return _below(*(jnp.asarray(each, float) for each in (a, b, x)))


@jax.custom_jvp
def _below(a: Array, b: Array, x: Array) -> Array:
    return jax.scipy.special.betainc(a, b, x)


@_below.defjvp
def _below_jvp(primals: tuple[Array, ...], tangents: tuple[Array, ...]) -> tuple[Array, Array]:
    (a, b, x), inside = primals, (primals[2] > 0) & (primals[2] < 1)
    point = jnp.broadcast_arrays(a, b, jnp.where(inside, x, 0.5))
    slopes = jax.grad(lambda point: _by_fraction(*point).sum())(point)
    change = sum(slope * tangent for slope, tangent in zip(slopes, tangents, strict=True))
    return _below(a, b, x), jnp.where(inside, change, 0)


def _by_fraction(a: Array, b: Array, x: Array) -> Array:
    """`_below` from its continued fraction, which converges on the near side of the mean."""
    far = x > (a + 1) / (a + b + 2)
    a, b, x = jnp.where(far, b, a), jnp.where(far, a, b), jnp.where(far, 1 - x, x)

    def deeper(rest: Array, m: Array) -> tuple[Array, None]:
        even = (m + 1) * (b - m - 1) * x / ((a + 2 * m + 1) * (a + 2 * m + 2))
        odd = -(a + m) * (a + b + m) * x / ((a + 2 * m) * (a + 2 * m + 1))
        return 1 + odd / (1 + even / rest), None

    rest, _ = scan(deeper, jnp.ones_like(x), jnp.arange(_TERMS, dtype=x.dtype), reverse=True)
    log_beta = sum(map(jax.scipy.special.gammaln, (a, b))) - jax.scipy.special.gammaln(a + b)
    near = jnp.exp(a * jnp.log(x) + b * jnp.log1p(-x) - log_beta) / (a * rest)
    return jnp.where(far, 1 - near, near)


def draw_poisson(key: PRNGKeyArray, mean: Numeric, shape: tuple[int, ...]) -> Array:
    """Poisson counts, as floats, by inverting the distribution function (Giles, 2016)."""
    mean = jax.lax.stop_gradient(jnp.asarray(mean, float))
    level = jax.random.uniform(key, shape, minval=jnp.finfo(mean.dtype).eps / 4)
    large = mean > _LARGE_MEAN
    small = jnp.where(large, 0, mean)

    def count_on(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        count, term, cumulative, draws = carry
        for _ in range(_UNROLL):
            # Rounding can leave the sum short of 1, so a term too small to add ends the search.
            more = (level > cumulative) & (term > jnp.finfo(term.dtype).eps / 8 * cumulative)
            draws += more.astype(draws.dtype)
            count += 1
            term *= small / count
            cumulative += term
        return count, term, cumulative, draws

    first = jnp.exp(-small)
    start: tuple[Array, ...] = jnp.zeros(()), first, first, jnp.zeros(shape)
    *_, counted = while_loop(lambda c: (c[3] == c[0]).any(), count_on, start, _PASSES_PER_CHECK)

    z, root = jnp.sqrt(2.0) * jax.lax.erf_inv(2 * level - 1), jnp.sqrt(jnp.maximum(mean, 1))
    square = z * z
    tail = -z * (2 + square) / 72 + (-8 / 405 + square * (7 / 810 + square / 270)) / root
    expansion = jnp.floor(mean + root * z + (2 + square) / 6 + tail / root)
    return jnp.where(large, jnp.maximum(expansion, 0), counted)


def draw_gamma(key: PRNGKeyArray, alpha: Numeric, shape: tuple[int, ...]) -> Array:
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
    valid = (fixed > 0) & jnp.isfinite(fixed)
    start = jnp.array(0), jnp.where(valid, jnp.zeros_like(d), jnp.nan), valid
    _, draws, _ = while_loop(lambda carry: carry[2].any(), propose, start, _PASSES_PER_CHECK)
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
