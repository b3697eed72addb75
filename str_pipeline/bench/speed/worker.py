"""Times one workload in a process of its own, so that nothing else has shaped its threads, caches or memory.

It can be run under a profiler: python -m str_pipeline.bench.speed.worker WORKLOAD REPEATS [DATA_FOLDER]
"""

import json
import os
import statistics
import subprocess
import sys
import time
from dataclasses import asdict, dataclass
from pathlib import Path

from str_core import InputError
from str_pipeline.bench.machine import cpu_seconds
from str_pipeline.bench.speed.workloads import WORKLOADS

THREAD_VARIABLES = (
    "OMP_NUM_THREADS",
    "OPENBLAS_NUM_THREADS",
    "GOTO_NUM_THREADS",
    "MKL_NUM_THREADS",
    "BLIS_NUM_THREADS",
    "VECLIB_MAXIMUM_THREADS",
    "NUMEXPR_NUM_THREADS",
    "RAYON_NUM_THREADS",
)
THREADS = {"one": "one thread", "default": "default threads"}


class MeasurementFailed(RuntimeError):
    """The workload raised an error, or its process was killed."""


@dataclass(frozen=True)
class Timing:
    """Wall and CPU seconds of each repeat. `first` is the warm-up, which pays for lazy imports and caches."""

    first: float
    wall: list[float]
    cpu: list[float]
    peak_bytes: int
    idle_bytes: int
    """The peak before the first call, with the libraries loaded and the input made."""
    figure: float | None

    @property
    def seconds(self) -> float:
        return statistics.median(self.wall)


def measure(workload: str, threads: str, repeats: int, folder: Path | None) -> Timing:
    command = [sys.executable, "-m", __name__, workload, str(repeats), *([str(folder)] if folder else [])]
    done = subprocess.run(command, env=environment(threads), capture_output=True, text=True, check=False)
    if done.returncode:
        last_words = done.stderr.strip().splitlines() or [f"Its process ended with status {done.returncode}."]
        raise MeasurementFailed(f"{workload}: {last_words[-1]}")
    return Timing(**json.loads(done.stdout.splitlines()[-1]))


def environment(threads: str) -> dict[str, str]:
    unset = {name: value for name, value in os.environ.items() if name not in THREAD_VARIABLES}
    return unset | dict.fromkeys(THREAD_VARIABLES, "1") if threads == "one" else unset


def time_here(workload: str, repeats: int, folder: Path) -> Timing:
    wall, cpu, idle, figure = [], [], 0, None
    for repeat in range(1 + repeats):
        call = WORKLOADS[workload].prepare(folder, repeat)
        idle = idle or _peak_bytes()
        started, used = time.perf_counter(), cpu_seconds()
        result = call()
        wall.append(time.perf_counter() - started)
        cpu.append(cpu_seconds() - used)
        figure, result = result if isinstance(result, int | float) else None, None  # Frees its memory.
    return Timing(wall[0], wall[1:], cpu[1:], _peak_bytes(), idle, figure)


def _peak_bytes() -> int:
    # On Linux getrusage starts from the parent's peak, while this figure starts afresh.
    if (status := Path("/proc/self/status")).exists():
        return 1024 * int(status.read_text().split("VmHWM:")[1].split()[0])
    if sys.platform == "win32":
        import psutil

        return psutil.Process().memory_info().peak_wset
    import resource

    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * (1 if sys.platform == "darwin" else 1024)


def main(workload: str, repeats: str, folder: str = ".") -> None:
    try:
        print(json.dumps(asdict(time_here(workload, int(repeats), Path(folder)))))
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main(*sys.argv[1:])
