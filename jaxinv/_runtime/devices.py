"""The devices: how much memory they have, and work on several, in one process or many.

Many rows of work go in chunks, which bounds the memory and the number of compiled programs.
"""

import contextlib
import contextvars
import functools
import math
import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path, PurePosixPath
from typing import ParamSpec, TypeVar

import jax
import numpy as np
import psutil
from jax.experimental import multihost_utils
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import ArrayLike, PyTree

from jaxinv._runtime.arrays import Tree, is_traced
from jaxinv._runtime.compiling import is_x64, precision
from jaxinv._runtime.errors import InputError
from jaxinv._runtime.values import is_sequence, show

Arguments = ParamSpec("Arguments")
Job = TypeVar("Job")
Result = TypeVar("Result")

_MOST_THREADS = 16
AXIS = "devices"
Devices = Sequence[jax.Device]
# The share of the device's memory that a solve may use unless told otherwise.
_DEFAULT_SHARE = 0.7
# Where a process's control groups are listed, and where their limits are, in versions 2 and 1.
_OWN_GROUPS, _GROUPS = Path("/proc/self/cgroup"), Path("/sys/fs/cgroup")
_LIMIT_FILES = {"": "memory.max", "memory": "memory.limit_in_bytes"}


def mesh_of(devices: Devices | None) -> Mesh | None:
    """Check the caller's `devices`, and return them in a row."""
    if devices is None:
        return None
    listed = list(np.asarray(devices).flat) if is_sequence(devices) else []
    if not listed or not all(isinstance(device, jax.Device) for device in listed):
        raise InputError(f"devices is {show(devices)}. Give a list, such as jax.devices().")
    if len(set(listed)) < len(listed):
        raise InputError("devices lists a device twice. Give each one once.")
    return Mesh(np.array(listed), (AXIS,))


def on_own_mesh(function: Callable[Arguments, Result]) -> Callable[Arguments, Result]:
    """Let a function's `devices` take the place of a mesh that the caller has set."""

    @functools.wraps(function)
    def call(*args: Arguments.args, **kwargs: Arguments.kwargs) -> Result:
        mesh_is_set = not jax.sharding.get_abstract_mesh().empty
        if kwargs.get("devices") is None or not mesh_is_set or is_traced((args, kwargs)):
            return function(*args, **kwargs)
        with jax.core.eval_context(), contextlib.ExitStack() as stack:
            previous = jax.sharding.set_mesh(None)
            if isinstance(previous, Mesh):  # JAX 0.7.0 returns the mesh, later ones a context.
                stack.callback(jax.sharding.set_mesh, previous)
            elif previous is not None:
                stack.enter_context(previous)
            return function(*args, **kwargs)

    return call


def to_devices(tree: Tree, mesh: Mesh | None, *spec: str | None) -> Tree:
    """Put host arrays on the devices: whole on each, unless `spec` splits an axis."""
    if mesh is None:
        return jax.device_put(tree)
    sharding = NamedSharding(mesh, PartitionSpec(*spec))

    def place(leaf: ArrayLike) -> jax.Array:
        array = np.asarray(leaf)
        array = array.astype(jax.dtypes.canonicalize_dtype(array.dtype), copy=False)
        return jax.make_array_from_callback(array.shape, sharding, array.__getitem__)

    return jax.tree.map(place, tree)


def mapped(
    function: Callable[..., PyTree], mesh: Mesh | None, in_turn: bool = False
) -> Callable[..., PyTree]:
    """Like `jax.vmap`, or `lax.map` if `in_turn`. Each device takes its own part of the batch."""
    each = functools.partial(jax.lax.map, function) if in_turn else jax.vmap(function)
    split = PartitionSpec(AXIS)
    if mesh is None:
        return each
    return jax.shard_map(each, mesh=mesh, in_specs=split, out_specs=split, check_vma=False)


def to_host(tree: Tree) -> Tree:
    """Return whole NumPy arrays, fetching the parts that other processes hold."""

    def fetch(leaf: object) -> object:
        if isinstance(leaf, jax.Array) and not leaf.is_fully_addressable:
            return multihost_utils.process_allgather(leaf, tiled=True)
        return leaf

    return jax.device_get(jax.tree.map(fetch, tree))


def workers() -> int:
    """Return how many programs to run at once. One fills an accelerator, but only one CPU core."""
    if jax.default_backend() != "cpu" or jax.device_count() > 1:
        return 1
    usable = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(usable or 1, _MOST_THREADS)


def side_by_side(
    work: Callable[[Job], Result],
    jobs: Sequence[Job],
    report: Callable[[float], None] = lambda share: None,
) -> list[Result]:
    """Return `work` of each job, from `workers` threads. `report` hears the share that is done."""
    x64, device, context = is_x64(), jax.default_device.value, contextvars.copy_context()

    def as_here(job: Job) -> Result:
        with precision(x64), jax.default_device(device):  # A thread inherits no `with` block.
            return context.copy().run(work, job)

    results, threads = [], min(workers(), len(jobs))
    with ThreadPoolExecutor(max(threads, 1)) as pool:
        for result in pool.map(as_here, jobs) if threads > 1 else map(work, jobs):
            results.append(result)
            report(len(results) / len(jobs))
    return results


def resolve_limit(memory_limit: float | None, mesh: Mesh | None = None) -> float:
    """Return the limit in bytes over all devices: the caller's, or most of their memory."""
    if memory_limit is None:
        return _DEFAULT_SHARE * _total_memory(mesh)
    if (
        isinstance(memory_limit, bool)
        or not isinstance(memory_limit, int | float | np.number)
        or not memory_limit > 0
    ):
        raise InputError(f"memory_limit is {memory_limit!r}. Give a positive number of bytes.")
    return float(memory_limit)


def _total_memory(mesh: Mesh | None) -> int:
    if mesh is None:
        return _device_memory(jax.local_devices()[0])
    first, processes = mesh.local_devices[0], {device.process_index for device in mesh.devices}
    size = _device_memory(first)
    if len(processes) > 1:
        # All processes must choose the same grid. Megabytes fit 32-bit integers.
        size = int(multihost_utils.process_allgather(np.int32(size >> 20)).min()) << 20
    return size * (len(processes) if first.platform == "cpu" else mesh.size)


def _device_memory(device: jax.Device) -> int:
    """Return what an accelerator has left, or what the host has in all for this process."""
    statistics = device.memory_stats()
    if statistics and "bytes_limit" in statistics:
        return int(statistics["bytes_limit"] - statistics.get("bytes_in_use", 0))
    return _host_memory()


@functools.cache
def _host_memory() -> int:
    return min([psutil.virtual_memory().total, *_group_limits()])


def _group_limits() -> Iterator[int]:
    """Yield the limits of this process's control group and of those around it, as under Slurm."""
    lines = _OWN_GROUPS.read_text().splitlines() if os.access(_OWN_GROUPS, os.R_OK) else []
    for _, controllers, path in (line.split(":", 2) for line in lines):
        group = PurePosixPath(path.lstrip("/"))
        for kind in _LIMIT_FILES.keys() & set(controllers.split(",")):
            for each in (group, *group.parents):
                file = _GROUPS / kind / each / _LIMIT_FILES[kind]
                if os.access(file, os.R_OK) and (text := file.read_text().strip()).isdigit():
                    yield int(text)


def rows_at_once(rows: int, most: int, mesh: Mesh | None) -> int:
    """Return the size of a chunk. There are few sizes, so like catalogues share their programs."""
    wanted = max(math.ceil(rows / math.ceil(rows / max(most, 1))), 16)
    unit = max(16, 1 << max(wanted.bit_length() - 3, 0)) * (1 if mesh is None else mesh.size)
    return wanted + -wanted % unit


def padded(rows: np.ndarray, size: int) -> np.ndarray:
    """Return `rows`, with the last repeated until there are `size`."""
    return np.pad(rows, (0, size - len(rows)), mode="edge")


def over_devices(tree: Tree, mesh: Mesh | None, axis: int = 0) -> Tree:
    """Put arrays on the devices, split by their rows."""
    return to_devices(tree, mesh, *[None] * axis, AXIS)


def in_chunks(work: Callable[[np.ndarray], Result], count: int, size: int, axis: int = 0) -> Result:
    """Do `work` on all of `count` rows, and join its arrays, on the host, along `axis`."""

    def chunk(first: int) -> Result:
        rows = np.arange(first, min(first + size, count))
        result = jax.device_get(work(padded(rows, size)))
        return jax.tree.map(lambda a: a.take(np.arange(len(rows)), axis), result)

    results = side_by_side(chunk, range(0, count, size))
    return jax.tree.map(lambda *parts: np.concatenate(parts, axis), *results)
