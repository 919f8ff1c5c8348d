"""A shield's first seconds, and its millionth step."""

import os
import subprocess
import sys
import tempfile
import time
from itertools import islice

import numpy as np

from zrls_gym._base.errors import require
from zrls_gym.experiments.bench.step import env_steps
from zrls_gym.experiments.bench.timing import Table

_FIRST_STEP = (
    "import gymnasium, zrls_gym; env = zrls_gym.Shield(gymnasium.make('zrls_gym/Car-v0'));"
    "env.reset(); env.step([1, 0])"
)


def start_times() -> Table:
    """Time a new process up to its first shielded step, with an empty cache and then a full one."""
    table = {}
    with tempfile.TemporaryDirectory() as cache:
        for name in ("first", "second"):
            start = time.perf_counter()
            ended = subprocess.run(
                [sys.executable, "-c", _FIRST_STEP],
                env={**os.environ, "NUMBA_CACHE_DIR": cache},
                capture_output=True,
                check=True,
            )
            seconds = time.perf_counter() - start
            table[name] = {"seconds": seconds, "compiled": float(b"compiling" in ended.stderr)}
    return table


def flatness(steps: int, parts: int = 5) -> Table:
    """Run one shield on the linear plant, and report each part of its life."""
    process, (_, run), table = require("psutil", "bench").Process(), env_steps("ltv"), {}
    times = np.empty(max(1, steps // parts))
    for part in range(1, parts + 1):
        for k, step in enumerate(islice(run, len(times))):
            times[k] = step.microseconds
        table[f"to step {part * len(times):,}"] = {
            "median_us": float(np.median(times)),
            "resident_mib": process.memory_info().rss / 2**20,
        }
    return table
