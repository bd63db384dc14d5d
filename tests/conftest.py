import os
import shutil
import subprocess
import sys
import tempfile

import jax
import pytest

import shapes

# The functions of these modules and packages check their annotations, shapes included, when called.
SHAPE_CHECKED = [
    "jaxinv_kernels",
    "jaxinv._exact.operators",
    "jaxinv._exact.methods.envelope",
    "jaxinv._exact.methods.howard",
    "jaxinv._exact.methods.induction",
    "jaxinv._exact.methods.iteration",
    "jaxinv._exact.evaluation.flows",
    "jaxinv._dynamics.period",
    "jaxinv._dynamics.rollout",
    "jaxinv._simulation.estimates",
]
shapes.check_annotations_of(SHAPE_CHECKED)

# The tests are nearly all compile time, which XLA's older CPU emitter and fewer passes cut.
# XLA reads its flags once, as it starts, so another process has to ask which of them it knows.
QUICK_FLAGS = """
from jaxinv._runtime.compiling import OLDER_EMITTER, xla_flags
fewer_passes = {"xla_backend_optimization_level": 1, "xla_llvm_disable_expensive_passes": True}
print(xla_flags(OLDER_EMITTER | fewer_passes), end="")
"""
if "XLA_FLAGS" not in os.environ:
    flags = subprocess.check_output([sys.executable, "-c", QUICK_FLAGS], text=True)
    os.environ["XLA_FLAGS"] = flags
jax.config.update("jax_enable_x64", True)
# In the environment too, for the tests that start a process.
for name, strictest in {
    "jax_numpy_dtype_promotion": "strict",
    "jax_numpy_rank_promotion": "raise",
}.items():
    jax.config.update(name, strictest)
    os.environ[name.upper()] = strictest

_CACHE = "JAX_COMPILATION_CACHE_DIR"


def pytest_configure(config):
    """Compile each program once per run: xdist workers inherit the cache's location.

    So do commands run as processes, which therefore leave the user's own cache alone.
    """
    if _CACHE not in os.environ:
        directory = os.environ[_CACHE] = tempfile.mkdtemp(prefix="jaxinv-tests-")
        config.add_cleanup(lambda: shutil.rmtree(directory, ignore_errors=True))
    jax.config.update("jax_compilation_cache_dir", os.environ[_CACHE])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)


@pytest.fixture(autouse=True)
def _forget_earlier_tests(monkeypatch):
    """What is compiled, and what is checked, must not depend on the tests that ran before."""
    from jaxinv._exact.methods import engine

    engine.forget()
    # A test that solves a problem twice would otherwise pay for a compilation.
    monkeypatch.setattr(engine.EngineChoice, "_is_repeated", lambda *_: False)
    shapes.calls_in_this_test.clear()
