"""The network that `plan` trains."""

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array, Float

from jaxinv._runtime.arrays import Numeric


class Ensemble(eqx.Module):
    """The mean of a few multilayer perceptrons of one shape."""

    weights: tuple[Float[Numeric, "members inputs outputs"], ...]
    biases: tuple[Float[Numeric, "members outputs"], ...]

    def __call__(self, features: Float[Array, " features"]) -> Float[Array, " outputs"]:
        """Return the outputs for one item in one period."""
        members = []
        for k in range(len(self.weights[0])):
            x = features
            for layer, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
                # This is squareplus, less 1/2. JAX's own guards against overflow, which is slow.
                x = (x + jnp.sqrt(x * x + 1) - 1) / 2 if layer else x
                x = jnp.dot(x, jnp.asarray(weight[k], x.dtype), precision="highest")
                x += jnp.asarray(bias[k], x.dtype)
            members.append(x)
        return sum(members[1:], members[0]) / len(members)
