"""An accelerator is quick only while the host neither waits for it nor sends it small jobs."""

import collections
import contextlib

import jax
import numpy as np
import pytest
from jax._src.array import ArrayImpl

import jaxinv as ji
from jaxinv._runtime import compiling
from large_grids import treat_as_large


class Dispatches(list):
    """Stands in for the set of `engines_used`, which hears of every call of a program."""

    add = list.append


@contextlib.contextmanager
def traffic(monkeypatch):
    """Count the programs that are called, and the arrays and bytes that the host reads."""
    counts, calls, read = collections.Counter(), Dispatches(), ArrayImpl._value.fget

    def counted(reader):
        def call(array, *args, **kwargs):
            if isinstance(array, jax.Array) and not isinstance(array, jax.core.Tracer):
                counts.update(reads=1, bytes=array.nbytes)
            return reader(array, *args, **kwargs)

        return call

    with monkeypatch.context() as patch, compiling.setting(compiling._used, calls):
        patch.setattr(ArrayImpl, "_value", property(counted(read)))
        patch.setattr(np, "asarray", counted(np.asarray))  # On a CPU this does not go through JAX.
        yield counts
    assert set(calls) == {"compiled"}
    counts["programs"] = len(calls)


@pytest.fixture(autouse=True)
def _on_a_gpu(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")


def dual(shortage_cost=495.0, lead_time=2):
    return ji.Problem(
        demand=ji.demand.uniform(0, 4),
        suppliers=[ji.Supplier(unit_cost=20), ji.Supplier(lead_time=lead_time)],
        holding_cost=5,
        shortage_cost=shortage_cost,
    )


def test_more_sweeps_take_no_more_calls_and_no_table_is_read(monkeypatch):
    treat_as_large(monkeypatch)
    ji.solve(dual(lead_time=4))
    counts, solutions = [], []
    for tolerance in (1e-2, 1e-11):
        with traffic(monkeypatch) as seen:
            solutions.append(ji.solve(dual(lead_time=4), tolerance=tolerance))
        counts.append(seen)
    assert solutions[1].sweeps > 2 * solutions[0].sweeps
    assert counts[0] == counts[1]
    assert counts[0]["programs"] == 3  # The sweeps, the check of the edges, and the transient.
    assert 0 < counts[0]["bytes"] < 200 < solutions[0].grid.states


def test_more_problems_take_no_more_calls(monkeypatch):
    # One size of chunk, so that both batches run the same program.
    monkeypatch.setattr("jaxinv._exact.batch.groups.chunk_size", lambda *_: 64)
    batches = [[dual(490.0 + k / 64) for k in range(count)] for count in (8, 64)]
    counts = []
    for batch in batches:
        ji.solve_batch(batch)  # Tracing calls the inner programs too.
        with traffic(monkeypatch) as seen:
            solutions = ji.solve_batch(batch)
        counts.append(seen)
        assert solutions[0].cost == pytest.approx(23.07143, rel=1e-6)
    assert counts[0] == counts[1]
    assert counts[0]["programs"] == 1
