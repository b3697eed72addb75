"""Runs a function on each of many series, so that no series can spoil the others.

    with open_compute("auto", tasks=len(frames)) as compute:
        for frame, result in run_series(function, in_chunks(frames, len, most_rows=1_000), compute):
            if isinstance(result, SeriesFailure):
                ...

A series is whatever the function takes. The function, the series and the results must be picklable.
"""

import functools
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from typing import TypeVar

from str_core import InputError
from str_core.base.errors import collected_warnings
from str_pipeline.fleet.compute import Compute, in_order

Series = TypeVar("Series")
Result = TypeVar("Result")

MOST_SERIES_IN_CHUNK = 100


class TransientError(Exception):
    """Raised for a series that may well succeed another time. Its message is the whole reason."""


@dataclass(frozen=True)
class SeriesFailure:
    """Takes the place of a series' result. Unless it `is_transient`, the same input would fail again."""

    reason: str
    is_transient: bool


WORKER_LOST = SeriesFailure(
    "Fitting it ended the worker process each time; it may need more memory than there is. "
    "Try fewer workers.",
    is_transient=True,
)


def in_chunks(
    series: Iterable[Series], rows_of: Callable[[Series], int], most_rows: int
) -> Iterator[list[Series]]:
    """Group successive series into chunks of at most `most_rows` rows. A longer series is a chunk alone.

    Chunks depend on the data and never on the workers, so that any run can use another's checkpoints.
    """
    chunk: list[Series] = []
    rows = 0
    for one in series:
        if chunk and (rows + rows_of(one) > most_rows or len(chunk) == MOST_SERIES_IN_CHUNK):
            yield chunk
            chunk, rows = [], 0
        chunk.append(one)
        rows += rows_of(one)
    if chunk:
        yield chunk


def run_chunks(
    function: Callable[[Series], Result],
    chunks: Iterable[Sequence[Series]],
    compute: Compute,
) -> Iterator[tuple[int, list[tuple[Series, Result | SeriesFailure]]]]:
    """Yield each chunk as it finishes: its position, and each of its series with the result or failure.

    Chunks are drawn only as workers have room. One that keeps killing its worker is run again at the end,
    series by series, so that only the series at fault fails. The library's warnings are not shown, since they
    would not name their series; return `fit.warnings` with the result instead.
    """
    unfinished: dict[int, Sequence[Series]] = {}

    def numbered() -> Iterator[tuple[int, Sequence[Series]]]:
        for position, chunk in enumerate(chunks):
            unfinished[position] = chunk
            yield position, chunk

    call = functools.partial(_run_chunk, function)
    for position, results in compute.map(
        call, numbered(), ordered=False, on_lost=lambda lost: (lost[0], None)
    ):
        if results is not None:
            yield position, list(zip(unfinished.pop(position), results, strict=True))
    alone = functools.partial(_guarded, function)
    for position, chunk in unfinished.items():
        retried = compute.map(alone, chunk, on_lost=lambda _: WORKER_LOST)
        yield position, list(zip(chunk, retried, strict=True))


def run_series(
    function: Callable[[Series], Result],
    chunks: Iterable[Sequence[Series]],
    compute: Compute,
    progress: Callable[[int], None] | None = None,
) -> Iterator[tuple[Series, Result | SeriesFailure]]:
    """Each series with its result or failure, in the order given.

    `progress` is called with the number of series in each chunk, as soon as that chunk has finished.
    """

    def reported() -> Iterator[tuple[int, list[tuple[Series, Result | SeriesFailure]]]]:
        for position, finished in run_chunks(function, chunks, compute):
            if progress:
                progress(len(finished))
            yield position, finished

    for finished in in_order(reported()):
        yield from finished


def _run_chunk(
    function: Callable[[Series], Result], numbered: tuple[int, Sequence[Series]]
) -> tuple[int, list[Result | SeriesFailure] | None]:
    position, chunk = numbered
    return position, [_guarded(function, series) for series in chunk]


def _guarded(function: Callable[[Series], Result], series: Series) -> Result | SeriesFailure:
    try:
        with collected_warnings():
            return function(series)
    except InputError as error:
        return SeriesFailure(str(error), is_transient=False)
    except TransientError as error:
        return SeriesFailure(str(error), is_transient=True)
    except Exception as error:
        return SeriesFailure(f"Unexpected {type(error).__name__}: {error}", is_transient=True)
