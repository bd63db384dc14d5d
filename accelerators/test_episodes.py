"""An environment must compile as an agent's training runs it."""

import jax
import jax.numpy as jnp

import jaxinv as ji
from compilers import Program
from problems import example


def test_the_gradient_of_a_batch_of_steps(compile_all):
    env = ji.Environment(example("port-closure"))

    def reward(orders, key):
        return env.step(key, env.reset(key)[1], orders)[2]

    def gradients(orders):
        keys = jax.random.split(jax.random.key(0), len(orders))
        return jax.vmap(jax.value_and_grad(reward))(orders, keys)

    compile_all([Program.of(gradients, jnp.ones((64, env.action_size)))])
