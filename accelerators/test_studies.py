"""The programs of a study must compile."""

import jax

import jaxinv as ji
from compilers import recording
from problems import example


def test_study(compile_all):
    with recording() as programs:
        ji.study(example("dual-sourcing"), {"holding_cost": [4, 5]}, key=jax.random.key(0))
    assert programs, "Nothing ran on the device."
    compile_all(programs)
