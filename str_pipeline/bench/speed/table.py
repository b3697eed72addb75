"""Runs the workloads that some rows need, and lays the timings out as tables."""

import statistics
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path

import pandas as pd

from str_core import InputError
from str_pipeline.bench import x13
from str_pipeline.bench.machine import require_packages
from str_pipeline.bench.speed.rows import Row, select_rows
from str_pipeline.bench.speed.worker import THREADS, MeasurementFailed, Timing, measure
from str_pipeline.bench.speed.workloads import PEER_PACKAGES, WORKLOADS, check_file
from str_pipeline.bench.text import duration, size

MISSED, FAILED = "MISSES must", "FAILED"


@dataclass
class SpeedResults:
    """`timings` are by workload and thread setting, and lack those that failed."""

    rows: Sequence[Row]
    threads: Sequence[str]
    timings: dict[tuple[str, str], Timing] = field(default_factory=dict)

    def targets(self) -> pd.DataFrame:
        return pd.DataFrame(
            {"row": row.name, "what": row.description}
            | {THREADS[threads]: self._cell(row, threads) for threads in self.threads}
            | {"must": _limit(row, row.must), "aim": _limit(row, row.aim), "result": self.verdict(row)}
            for row in self.rows
        )

    def verdict(self, row: Row) -> str:
        """A limit has to hold under every thread setting that was measured."""
        measured = [self._timings(row, threads) for threads in self.threads]
        if not all(measured):
            return FAILED
        if row.must is None:
            return ""
        worst = max(map(row.value, measured))
        if row.aim is not None and worst <= row.aim:
            return "meets aim"
        return "meets must" if worst <= row.must else MISSED

    def details(self) -> pd.DataFrame:
        return pd.DataFrame(
            {
                "workload": workload,
                "threads": threads,
                "repeats": len(timing.wall),
                "warm-up": duration(timing.first),
                "fastest": duration(min(timing.wall)),
                "median": duration(timing.seconds),
                "slowest": duration(max(timing.wall)),
                "median CPU": duration(statistics.median(timing.cpu)),
                "peak memory": size(timing.peak_bytes),
            }
            for (workload, threads), timing in self.timings.items()
        )

    def _timings(self, row: Row, threads: str) -> list[Timing]:
        keys = [(workload, threads) for workload in row.workloads]
        return [self.timings[key] for key in keys] if all(key in self.timings for key in keys) else []

    def _cell(self, row: Row, threads: str) -> str:
        if not (timings := self._timings(row, threads)):
            return "failed"
        parts = " ÷ ".join(row.quantity.show(row.quantity.read(timing)) for timing in timings)
        return f"{row.show(row.value(timings))} ({parts})" if row.baseline else parts


def _limit(row: Row, limit: float | None) -> str:
    return "" if limit is None else row.show(limit)


def measure_speed(
    patterns: Sequence[str],
    *,
    data: Path | None,
    threads: Sequence[str],
    repeats: int | None,
    tell: Callable[[str], None],
) -> SpeedResults:
    """One workload at a time, so that they do not compete. A failure costs only the rows that need it."""
    results = SpeedResults(_runnable(patterns, data, tell), threads)
    workloads = dict.fromkeys(workload for row in results.rows for workload in row.workloads)
    tasks = {workload.partition(":")[0] for workload in workloads}
    require_packages(*sorted({PEER_PACKAGES[task] for task in tasks & PEER_PACKAGES.keys()}))
    for workload in workloads:
        for setting in threads:
            try:
                timing = measure(workload, setting, repeats or WORKLOADS[workload].repeats, data)
            except MeasurementFailed as error:
                tell(f"Failed: {error}")
            else:
                results.timings[workload, setting] = timing
                tell(f"{workload}, {THREADS[setting]}: {duration(timing.seconds)}")
    return results


def _runnable(patterns: Sequence[str], data: Path | None, tell: Callable[[str], None]) -> list[Row]:
    rows = select_rows(patterns)
    if any(row.name.startswith("x13-") for row in rows) and not x13.find_program():
        tell(x13.NOT_INSTALLED)
        rows = [row for row in rows if not row.name.startswith("x13-")]
    files = {row.file for row in rows if row.file}
    absent = {file for file in files if data is None or not (data / file).is_file()}
    if data is not None:
        for file in files - absent:
            check_file(data, file)  # A bad file should stop the run now, not minutes into it.
    kept = [row for row in rows if row.file not in absent]
    if absent:
        names = ", ".join(dict.fromkeys(row.name for row in rows if row.file in absent))
        need = f"{names} need --data with a folder that holds {', '.join(sorted(absent))}."
        if not kept:
            raise InputError(f"Nothing to measure: {need}")
        tell(f"Left out: {need}")
    return kept
