"""Runs a job over the series, on several cores when that pays, with progress on a terminal."""

import sys
from collections.abc import Iterable

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from str_pipeline.base.backends import Backend
from str_pipeline.cli.tasks import Job, Outcome, Series
from str_pipeline.fleet.compute import open_compute
from str_pipeline.fleet.engine import SeriesFailure, in_chunks, run_series

# Starting workers takes a few seconds, which is about as long as these take to fit.
_FEW_SERIES = 12
_FEW_ROWS = 5_000
_ROWS_IN_CHUNK = 6_000
# Small inputs get smaller chunks, so that every worker has some.
_FEWEST_CHUNKS = 32


def is_small(count: int, rows: int) -> bool:
    return count <= _FEW_SERIES and rows <= _FEW_ROWS


def run_one(job: Job, series: Series, *, quiet: bool) -> Outcome:
    with _progress(quiet, SpinnerColumn(), "{task.description}", TimeElapsedColumn()) as progress:
        task = progress.add_task(f"Fitting {len(series.rows):,} rows")

        def show(evaluations: int, _criterion: float) -> None:
            progress.update(task, description=f"Fitting {len(series.rows):,} rows: search step {evaluations}")

        return job.run(series, show)


def run_many(
    job: Job,
    series: Iterable[Series],
    *,
    count: int,
    rows: int,
    backend: Backend,
    workers: int | None,
    quiet: bool,
    address: str | None = None,
) -> list[Outcome]:
    if backend == "auto" and workers is None and is_small(count, rows):
        backend = "serial"
    columns = ("Fitting series", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with (
        _progress(quiet, *columns) as progress,
        open_compute(backend, workers=workers, address=address, tasks=count) as compute,
    ):
        task = progress.add_task("", total=count)
        chunks = in_chunks(series, _rows_of, min(_ROWS_IN_CHUNK, rows // _FEWEST_CHUNKS))
        results = run_series(job.run, chunks, compute, lambda done: progress.advance(task, done))
        return [
            Outcome(one.name, result.reason) if isinstance(result, SeriesFailure) else result
            for one, result in results
        ]


def _rows_of(series: Series) -> int:
    return len(series.rows)


def _progress(quiet: bool, *columns: object) -> Progress:
    return Progress(
        *columns,  # type: ignore[arg-type]
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=quiet or not sys.stderr.isatty(),
    )
