"""Runs a job over the series, on several cores when that pays, with progress on a terminal."""

import sys
from collections.abc import Iterable, Iterator

from rich.console import Console
from rich.progress import (
    BarColumn,
    MofNCompleteColumn,
    Progress,
    SpinnerColumn,
    TimeElapsedColumn,
    TimeRemainingColumn,
)

from str_pipeline.cli.tasks import Job, Outcome, Series
from str_pipeline.fleet.compute import Backend, open_compute

# Starting workers takes a few seconds, which is about as long as these take to fit.
_FEW_SERIES = 12
_FEW_ROWS = 5_000
_ROWS_IN_CHUNK = 1_000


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
) -> list[Outcome]:
    if backend == "auto" and workers is None and count <= _FEW_SERIES and rows <= _FEW_ROWS:
        backend = "serial"
    outcomes: list[Outcome] = []
    columns = ("Fitting series", BarColumn(), MofNCompleteColumn(), TimeRemainingColumn())
    with (
        _progress(quiet, *columns) as progress,
        open_compute(backend, workers=workers, tasks=count) as compute,
    ):
        task = progress.add_task("", total=count)
        chunks = _chunks(series, min(_ROWS_IN_CHUNK, rows // 32))
        for finished in compute.map(job.run_many, chunks, on_lost=_lost):
            outcomes += finished
            progress.advance(task, len(finished))
    return outcomes


def _progress(quiet: bool, *columns: object) -> Progress:
    return Progress(
        *columns,  # type: ignore[arg-type]
        console=Console(stderr=True),
        transient=True,
        redirect_stdout=False,
        disable=quiet or not sys.stderr.isatty(),
    )


def _chunks(series: Iterable[Series], least_rows: int) -> Iterator[list[Series]]:
    chunk, rows = [], 0
    for one in series:
        chunk.append(one)
        rows += len(one.rows)
        if rows >= least_rows:
            yield chunk
            chunk, rows = [], 0
    if chunk:
        yield chunk


def _lost(chunk: list[Series]) -> list[Outcome]:
    reason = "The worker process died, perhaps for lack of memory. Try fewer --workers."
    return [Outcome(series.name, reason) for series in chunk]
