"""Runs `strd run` in a process of its own, and measures it."""

import contextlib
import os
import subprocess
import sys
import time
from dataclasses import dataclass
from pathlib import Path

import psutil

SECONDS_BETWEEN_SAMPLES = 0.25


@dataclass(frozen=True)
class Cost:
    """Times include starting Python. All figures cover the workers too.

    Attributes:
        peak_megabytes: The largest sum of resident sizes.
        written_megabytes: What the system counted as written to disk. It is 0 where it does not count that.
    """

    seconds: float
    cpu_seconds: float
    peak_megabytes: float
    written_megabytes: float


def timed_run(file: Path) -> Cost:
    """Dagster's home is beside the pipeline file."""
    command = [sys.executable, "-m", "str_pipeline", "run", str(file)]
    environment = os.environ | {"DAGSTER_HOME": str(file.with_name("home"))}
    started, peak, (cpu, written) = time.perf_counter(), 0, _spent_by_children()
    with psutil.Popen(command, env=environment, stdout=subprocess.DEVNULL) as process:
        while process.poll() is None:
            with contextlib.suppress(psutil.NoSuchProcess):
                tree = [process, *process.children(recursive=True)]
                peak = max(peak, sum(member.memory_info().rss for member in tree))
            time.sleep(SECONDS_BETWEEN_SAMPLES)
    seconds, (cpu_after, written_after) = time.perf_counter() - started, _spent_by_children()
    if process.returncode:
        raise RuntimeError(f"strd run ended with status {process.returncode}.")
    return Cost(
        round(seconds, 1),
        round(cpu_after - cpu, 1),
        round(peak / 1e6),
        round((written_after - written) / 1e6, 1),
    )


def _spent_by_children() -> tuple[float, int]:
    """Linux adds a finished child's writes to its parent's."""
    own = psutil.Process()
    times = own.cpu_times()
    written = own.io_counters().write_bytes if sys.platform == "linux" else 0
    return times.children_user + times.children_system, written
