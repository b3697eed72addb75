"""The two stages that fan out: the parameter search and the decomposition.

Only this process touches the store; workers get rows and return records, so they need no shared disk and no
credentials. Every finished chunk is saved as a checkpoint, from which an interrupted run's successor resumes.
"""

import contextlib
import functools
from collections import defaultdict
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace

import pandas as pd

from str_pipeline.alerting.ledger import Entry, Ledger
from str_pipeline.fleet.compute import Compute
from str_pipeline.fleet.engine import SeriesFailure, in_chunks, run_chunks
from str_pipeline.stages.kept_rows.frames import as_read, in_zone
from str_pipeline.stages.planning import Job, model_data
from str_pipeline.stages.run import Progress, Run
from str_pipeline.stages.series import worker
from str_pipeline.stages.series.task import Settings, Task
from str_pipeline.storage import formats, records
from str_pipeline.storage.records import Record
from str_pipeline.storage.rows import SETTLED, KeptRows
from str_pipeline.storage.state import StateWriter

Work = dict[int, list[Job]]
"""Jobs by the number of their chunk."""


@dataclass
class Effort:
    """How many chunks were computed, and how many were taken from checkpoints."""

    computed: int = 0
    resumed: int = 0


def jobs_to_search(run: Run) -> Work:
    return _select(run, lambda job: job.action == "tuned")


def jobs_to_decompose(run: Run) -> Work:
    return _select(run, lambda job: job.needs_worker)


def search(run: Run, compute: Compute, progress: Progress) -> Effort:
    """Find smoothing parameters for the series that need tuning."""

    rows = InputRows(run)

    def tasks(_: int, jobs: list[Job]) -> list[Task]:
        return [Task(job, rows.of(job), _before(run, job, []), rows.settled(job)) for job in jobs]

    effort = Effort()
    for number, found in _fan_out(
        run, "search", worker.search, jobs_to_search(run), tasks, compute, progress, effort
    ):
        run.store.folder.write(run.work(f"search/{number:05}.parquet"), records.pack(found))
    return effort


def decompose(run: Run, compute: Compute, progress: Progress) -> Effort:
    """Bring every series' record up to date, and write the run's state."""
    told, rows, state = _told(run), InputRows(run), StateWriter(run.store, run.id, run.previous)

    def tasks(number: int, jobs: list[Job], *, with_history: bool = False) -> list[Task]:
        searched = {}
        if any(job.action == "tuned" for job in jobs):
            searched = records.unpack(run.store.read_parquet(run.work(f"search/{number:05}.parquet")))
        found = []
        for job in jobs:
            is_recent, name = job.needs_only_recent_rows and not with_history, job.unique_id
            before = _before(run, job, worker.RECENT if is_recent else worker.WITH_HISTORY)
            settled = None if is_recent else rows.settled(job)
            found.append(Task(job, rows.of(job), before, settled, searched.get(name), tuple(told[name])))
        return found

    effort, again = Effort(), set()
    for _, fresh in _fan_out(
        run, "decompose", worker.decompose, jobs_to_decompose(run), tasks, compute, progress, effort
    ):
        for record in fresh:
            if record.status == worker.NEEDS_HISTORY:
                again.add(record.unique_id)
            else:
                state.add(record)
    jobs = (job for chunk in run.chunks for job in chunk if job.unique_id in again)
    work = dict(enumerate(in_chunks(jobs, lambda job: job.rows, run.spec.compute.chunk_rows)))
    with_history = functools.partial(tasks, with_history=True)
    for _, fresh in _fan_out(run, "history", worker.decompose, work, with_history, compute, progress, effort):
        for record in fresh:
            state.add(record)
    for job in run.plan["idle"]:
        state.add(_carried_over(run, Job(**job)))
    for name, arrival in run.arrivals.items():
        if arrival.absent_since is not None and (before := run.previous.get(name)):
            state.add(worker.without_results(before), is_absent=True)
    state.finish()
    return effort


def _told(run: Run) -> dict[str, list[Entry]]:
    entries = defaultdict(list)
    with contextlib.suppress(formats.Damaged):  # Ingest has warned of it.
        for entry in Ledger.read(run.store).events or []:
            entries[entry.unique_id].append(entry)
    return entries


def _fan_out(
    run: Run,
    kind: str,
    function: Callable[[Settings, Task], Record],
    work: Work,
    tasks: Callable[[int, list[Job]], list[Task]],
    compute: Compute,
    progress: Progress,
    effort: Effort,
) -> Iterator[tuple[int, list[Record]]]:
    """Give each chunk's number and records, from its checkpoint if it has one, or else from a worker."""
    folder = f"checkpoints/{run.checkpoint_scope}"
    names = {
        number: f"{kind}-{formats.digest(run.details['base'], list(map(vars, jobs)))}.parquet"
        for number, jobs in work.items()
    }
    saved = {name for name in run.store.folder.names_in(folder) if name.startswith(kind)}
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
    for position, finished in run_chunks(call, chunks, lambda pair: pair[1].job.rows, compute):
        number, results = remaining[position], [_as_record(task, result) for (_, task), result in finished]
        # Work on recent rows alone costs little more to do again than to store.
        is_costly = kind == "history" or not all(job.needs_only_recent_rows for job in work[number])
        if is_costly and not any(record.is_worth_retrying for record in results):
            run.store.folder.write(f"{folder}/{names[number]}", records.pack(results))
        effort.computed += 1
        done += len(results)
        progress(done, total)
        yield number, results


def _call(function: Callable[[Settings, Task], Record], arguments: tuple[Settings, Task]) -> Record:
    return function(*arguments)


def _as_record(task: Task, result: Record | SeriesFailure) -> Record:
    if isinstance(result, SeriesFailure):
        record = worker.failed(task.job, task.before, result.reason, try_again=result.is_transient)
        return record.without_cells_of(task.before)
    return result


def _read_checkpoint(run: Run, name: str) -> list[Record] | None:
    try:
        return list(records.unpack(run.store.read_parquet(name)).values())
    except (FileNotFoundError, ValueError):  # Cleared by another run, or damaged: it is only a shortcut.
        return None


def _select(run: Run, wanted: Callable[[Job], bool]) -> Work:
    chosen = {number: list(filter(wanted, chunk)) for number, chunk in enumerate(run.chunks)}
    return {number: jobs for number, jobs in chosen.items() if jobs}


class InputRows:
    """The rows that `ingest` has left for each job."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._file = functools.lru_cache(maxsize=2)(self._read)

    def of(self, job: Job) -> pd.DataFrame:
        number, start, stop = self._run.plan["inputs"][job.unique_id]
        return self._file(number)(self._run.overrides_of(job.unique_id)).iloc[start:stop]

    def settled(self, job: Job) -> pd.DataFrame | None:
        """The rows before those, with the same columns."""
        if not job.settled_count:
            return None
        recent, (table,) = self.of(job), self._kept.rows(job.unique_id, [SETTLED])
        frame = in_zone(as_read(table.to_pandas(), self._run.spec), recent["ds"].dt.tz)
        return frame.reindex(columns=recent.columns)

    @functools.cached_property
    def _kept(self) -> KeptRows:
        return KeptRows(self._run.store, *self._run.plan["kept_rows"])

    def _read(self, number: int) -> Callable[[tuple[int, ...]], pd.DataFrame]:
        frame = self._run.store.read_parquet(self._run.work(f"input/{number:05}.parquet")).to_pandas()
        return functools.cache(lambda overrides: model_data(frame, self._run.spec.overridden_by(overrides)))


def _before(run: Run, job: Job, fields: Iterable[str]) -> Record:
    return run.previous.get(job.unique_id, fields) or Record(job.unique_id)


def _carried_over(run: Run, job: Job) -> Record:
    before = run.previous.get(job.unique_id)
    if before is not None and job.action == "reused":
        return replace(before, action=job.action, cause=job.cause)
    return worker.failed(job, before, job.reason)
