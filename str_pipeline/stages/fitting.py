"""The two stages that fan out: the parameter search and the decomposition.

Only this process touches the store; workers get rows and return records, so they need no shared disk and no
credentials. Every finished chunk is saved as a checkpoint, from which an interrupted run's successor resumes.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import pandas as pd

from str_pipeline.alerting.ledger import Ledger
from str_pipeline.fleet.compute import Compute
from str_pipeline.fleet.engine import SeriesFailure, in_chunks, run_chunks
from str_pipeline.stages import worker
from str_pipeline.stages.ingest import model_data
from str_pipeline.stages.planning import Job
from str_pipeline.stages.run import Progress, Run
from str_pipeline.stages.watching import Mark
from str_pipeline.stages.worker import Settings, Task
from str_pipeline.storage import formats, records
from str_pipeline.storage.records import Record, State


@dataclass
class Effort:
    """Counts of chunks."""

    computed: int = 0
    resumed: int = 0


def jobs_to_search(run: Run) -> dict[int, list[Job]]:
    return _select(run, lambda job: job.action == "tuned")


def jobs_to_decompose(run: Run) -> dict[int, list[Job]]:
    return _select(run, lambda job: job.needs_worker)


def search(run: Run, compute: Compute, progress: Progress) -> Effort:
    """Find smoothing parameters for the series that need tuning."""

    def tasks(number: int, jobs: list[Job]) -> list[Task]:
        rows = _rows(run, number)
        return [Task(job, rows[job.unique_id]) for job in jobs]

    effort = Effort()
    for number, found in _fan_out(run, worker.search, jobs_to_search(run), tasks, compute, progress, effort):
        run.store.folder.write(run.work(f"search/{number:05}.parquet"), records.pack(found.values()))
    return effort


def decompose(run: Run, compute: Compute, progress: Progress) -> Effort:
    """Bring every series' record up to date, and write the run's state."""

    marks = _marks(run)

    def tasks(number: int, jobs: list[Job]) -> list[Task]:
        rows, searched = _rows(run, number), {}
        if any(job.action == "tuned" for job in jobs):
            searched = records.unpack(run.store.read_parquet(run.work(f"search/{number:05}.parquet")))
        return [
            Task(
                job,
                rows[job.unique_id],
                _for_worker(run.record_before(job.unique_id)),
                searched.get(job.unique_id),
                tuple(marks[job.unique_id]),
            )
            for job in jobs
        ]

    def write(number: int, fresh: dict[str, Record]) -> None:
        chunk = [fresh.get(job.unique_id) or _carried_over(run, job) for job in run.chunks[number]]
        run.state.write_chunk(number, chunk)

    effort, work = Effort(), jobs_to_decompose(run)
    for number, fresh in _fan_out(run, worker.decompose, work, tasks, compute, progress, effort):
        write(number, fresh)
    for number in range(len(run.chunks)):
        if number not in work:
            write(number, {})
    run.state.write_index()
    _keep_absent(run)
    return effort


def _marks(run: Run) -> dict[str, list[Mark]]:
    marks = defaultdict(list)
    with contextlib.suppress(formats.Damaged):  # Ingest has warned of it.
        for entry in Ledger.read(run.store).events or []:
            if entry.mark:
                marks[entry.unique_id].append(
                    Mark(entry.first, entry.last, entry.event["direction"], entry.mark)
                )
    return marks


def _fan_out(
    run: Run,
    function: Callable[[Settings, Task], Record],
    work: dict[int, list[Job]],
    tasks: Callable[[int, list[Job]], list[Task]],
    compute: Compute,
    progress: Progress,
    effort: Effort,
) -> Iterator[tuple[int, dict[str, Record]]]:
    """Each chunk's number and records, from its checkpoint or else from a worker."""
    folder = f"checkpoints/{run.checkpoint_scope}"
    names = {
        number: f"{function.__name__}-{formats.digest(run.details['base'], list(map(vars, jobs)))}.parquet"
        for number, jobs in work.items()
    }
    saved = {name for name in run.store.folder.names_in(folder) if name.startswith(function.__name__)}
    for outdated in saved - set(names.values()):  # Or they would pile up while runs keep failing.
        run.store.folder.remove(f"{folder}/{outdated}")
    done, total = 0, sum(map(len, work.values()))
    remaining = []
    for number, jobs in work.items():
        found = _read_checkpoint(run, f"{folder}/{names[number]}") if names[number] in saved else None
        if found is None:
            remaining.append(number)
            continue
        effort.resumed += 1
        done += len(jobs)
        yield number, found

    settings = functools.cache(lambda overrides: Settings.of(run.spec.overridden_by(overrides)))
    call = functools.partial(_call, function)
    chunks = (
        [(settings(run.overrides_of(task.job.unique_id)), task) for task in tasks(number, work[number])]
        for number in remaining
    )
    for position, finished in run_chunks(call, chunks, compute):
        number, results = remaining[position], [_as_record(task, result) for (_, task), result in finished]
        if not any(record.is_worth_retrying for record in results):
            run.store.folder.write(f"{folder}/{names[number]}", records.pack(results))
        effort.computed += 1
        done += len(results)
        progress(done, total)
        yield number, {record.unique_id: record for record in results}


def _call(function: Callable[[Settings, Task], Record], arguments: tuple[Settings, Task]) -> Record:
    return function(*arguments)


def _keep_absent(run: Run) -> None:
    """The records of series that have left the source go beside the state, and so into no table."""
    names = sorted(name for name, arrival in run.arrivals.items() if arrival.absent_since is not None)
    kept = filter(None, (_for_worker(run.record_before(name)) for name in names))
    absent = State(run.store, f"{run.id}/absent")
    for number, chunk in enumerate(
        in_chunks(kept, lambda record: record.fit_rows, run.spec.compute.chunk_rows)
    ):
        absent.write_chunk(number, [replace(record, inputs="") for record in chunk])
    if names:
        absent.write_index()


def _as_record(task: Task, result: Record | SeriesFailure) -> Record:
    if isinstance(result, SeriesFailure):
        return worker.failed(task.job, task.before, result.reason, try_again=result.is_transient)
    return result


def _read_checkpoint(run: Run, name: str) -> dict[str, Record] | None:
    try:
        return records.unpack(run.store.read_parquet(name))
    except (FileNotFoundError, ValueError):  # Cleared by another run, or damaged: it is only a shortcut.
        return None


def _select(run: Run, wanted: Callable[[Job], bool]) -> dict[int, list[Job]]:
    chosen = {number: list(filter(wanted, chunk)) for number, chunk in enumerate(run.chunks)}
    return {number: jobs for number, jobs in chosen.items() if jobs}


def _rows(run: Run, number: int) -> dict[str, pd.DataFrame]:
    frame = run.store.read_parquet(run.work(f"input/{number:05}.parquet")).to_pandas()
    own_columns = functools.cache(lambda overrides: model_data(frame, run.spec.overridden_by(overrides)))
    rows, start = {}, 0
    for job in run.chunks[number]:
        if job.needs_worker:
            stop = start + job.rows + job.future_rows
            columns = own_columns(run.overrides_of(job.unique_id))
            rows[job.unique_id], start = columns.iloc[start:stop], stop
    return rows


def _for_worker(record: Record | None) -> Record | None:
    return record and replace(record, components=b"", forecast=b"", page=b"")


def _carried_over(run: Run, job: Job) -> Record:
    before = run.record_before(job.unique_id)
    if before is not None and job.action == "reused":
        return replace(before, action=job.action, cause=job.cause)
    return worker.failed(job, before, job.reason)
