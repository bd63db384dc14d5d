"""Counting what XLA is asked to compile."""

import contextlib

import jax


@contextlib.contextmanager
def compilations():
    """Collects the name of each program that is lowered, whether or not a cache then has it."""
    names = []

    def listen(event, duration, **details):
        if event.endswith("jaxpr_to_mlir_module_duration"):
            names.append(details["fun_name"])

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
