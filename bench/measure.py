"""Clocks and memory gauges, and the entry point of each fresh process.

    python bench/measure.py MODULE.FUNCTION ARGUMENTS_AS_JSON

This runs in the peers' environment too, so it needs only the standard library.
"""

import importlib
import json
import resource
import signal
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

Result = dict[str, Any]

# Warm calls go on until there are this many or they have taken this long.
_MOST_REPEATS, _REPEAT_SECONDS = 21, 2.0


def timed(call: Callable[[], Any], limit: float = 0) -> tuple[float, Any]:
    """Return the seconds that `call` takes and its result. Past a `limit` the process ends."""
    if limit:
        # The default action of an alarm stops compiled code too, as an exception would not.
        signal.setitimer(signal.ITIMER_REAL, limit)
    try:
        start = time.perf_counter()
        result = call()
        return time.perf_counter() - start, result
    finally:
        if limit:
            signal.setitimer(signal.ITIMER_REAL, 0)


def median_seconds(call: Callable[[], Any], at_least: int = 3) -> float:
    """Return the median time of repeated calls."""
    times: list[float] = []
    while len(times) < at_least or (len(times) < _MOST_REPEATS and sum(times) < _REPEAT_SECONDS):
        times.append(timed(call)[0])
    return statistics.median(times)


def peak_resident_bytes() -> int:
    """Return the most memory that this process has held."""
    # Linux's ru_maxrss starts from the parent's figure; VmHWM does not.
    if (status := Path("/proc/self/status")).exists():
        for line in status.read_text().splitlines():
            if line.startswith("VmHWM:"):
                return 1024 * int(line.split()[1])
    unit = 1 if sys.platform == "darwin" else 1024
    return unit * resource.getrusage(resource.RUSAGE_SELF).ru_maxrss


def perform(task: str, arguments: dict[str, Any]) -> Result:
    """Call the function named by `task`, and add the peak memory to its result."""
    module, _, function = task.rpartition(".")
    result = getattr(importlib.import_module(module), function)(**arguments)
    return result | {"peak_bytes": peak_resident_bytes()}


if __name__ == "__main__":
    print(f"\n{json.dumps(perform(sys.argv[1], json.loads(sys.argv[2])))}")
