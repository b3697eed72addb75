"""The stage that fans out: each series that has work goes to a worker once, and its record comes back.

Only this process touches the store, so workers need no shared disk and no credentials. Every finished chunk
is saved as a checkpoint, from which an interrupted run's successor resumes.
"""

import contextlib
import functools
from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace

import pandas as pd

from str_pipeline.alerting.ledger import Ledger
from str_pipeline.fleet.compute import Compute
from str_pipeline.fleet.engine import SeriesFailure, run_chunks
from str_pipeline.stages.kept_rows.frames import as_read, in_zone
from str_pipeline.stages.long_tables import model_data
from str_pipeline.stages.planning import Job
from str_pipeline.stages.relatives import Relatives
from str_pipeline.stages.run import Progress, Run
from str_pipeline.stages.series import outlook, worker
from str_pipeline.stages.series.task import Task
from str_pipeline.storage import formats, records
from str_pipeline.storage.records import Record
from str_pipeline.storage.rows import SETTLED, KeptRows
from str_pipeline.storage.state import StateWriter

# The large fields that a worker builds on, or is likely to leave as they are.
SENT = ("monitor", "known_events", "events", "scores", "past_forecasts")
SENT_BETWEEN_FITS = (*SENT, "outlook", "recent_components")


@dataclass
class Effort:
    """How many chunks were computed, and how many were taken from checkpoints."""

    computed: int = 0
    resumed: int = 0


def update_series(run: Run, compute: Compute, progress: Progress) -> Effort:
    """Bring every series' record up to date, and write the run's state."""
    state, effort = StateWriter(run.store, run.id, run.previous), Effort()
    done, total = 0, sum(map(len, run.chunks))
    relatives = Relatives(run)
    for chunk in _fresh_records(run, compute, relatives, effort):
        for record in chunk:
            state.add(record)
            relatives.note(record)
        progress(done := done + len(chunk), total)
    for job in run.plan["idle"]:
        state.add(_carried_over(run, Job(**job)))
    for name, arrival in run.arrivals.items():
        if arrival.absent_since is not None and (before := run.previous.get(name)):
            state.add(worker.without_results(before), is_absent=True)
    state.finish()
    return effort


def _fresh_records(
    run: Run, compute: Compute, relatives: Relatives, effort: Effort
) -> Iterator[list[Record]]:
    """Give each chunk's records, from its checkpoint if it has one, or else from a worker."""
    folder, base = f"checkpoints/{run.checkpoint_scope}", run.details["base"]
    waves = [
        {f"{formats.digest(base, list(map(vars, jobs)))}.parquet": jobs for jobs in chunks}
        for chunks in relatives.waves()
    ]
    for name in run.store.folder.names_in(folder):
        chunks = next((wave for wave in waves if name in wave), None)
        if chunks is None:  # Or they would pile up while runs keep failing.
            run.store.folder.remove(f"{folder}/{name}")
        elif found := _read_checkpoint(run, f"{folder}/{name}"):
            effort.resumed += 1
            del chunks[name]
            yield found

    task_of = _task_maker(run, relatives)
    for chunks in filter(None, waves):
        names, tasks = list(chunks), (list(map(task_of, jobs)) for jobs in chunks.values())
        for position, finished in run_chunks(worker.update, tasks, compute):
            results = [_as_record(task, result) for task, result in finished]
            # Work on recent rows alone costs little more to do again than to store.
            is_costly = any(task.job.needs_history for task, _ in finished)
            if is_costly and not any(record.is_worth_retrying for record in results):
                run.store.folder.write(f"{folder}/{names[position]}", records.pack(results))
            effort.computed += 1
            yield results


def _task_maker(run: Run, relatives: Relatives) -> Callable[[Job], Task]:
    rows, ledger = InputRows(run), Ledger()
    with contextlib.suppress(formats.Damaged):  # Ingest has warned of it.
        ledger = Ledger.read(run.store)
    ledger.share_marks()
    told = ledger.entries_by_series()

    def task_of(job: Job) -> Task:
        name, given = job.unique_id, rows.of(job)
        before = run.previous.get(name, SENT_BETWEEN_FITS if job.action == "scored" else SENT) or Record(name)
        before = replace(before, past_forecasts=b"") if run.has_new_unit else before
        settled = None
        if job.needs_history or not outlook.covers(before.outlook, given["ds"]):
            settled = rows.settled(job)
            before = before if job.action == "tuned" else replace(before, fit=run.previous.cell(name, "fit"))
        return Task(
            run.settings_of(name),
            job,
            before,
            given,
            settled,
            told=tuple(told.get(name, ())),
            lenders=relatives.lenders(job),
            published=relatives.published(name),
        )

    return task_of


def _as_record(task: Task, result: Record | SeriesFailure) -> Record:
    if isinstance(result, SeriesFailure):
        return worker.failed(task.job, task.before, result.reason, try_again=result.is_transient)
    return result


def _read_checkpoint(run: Run, name: str) -> list[Record] | None:
    try:
        return list(records.unpack(run.store.read_parquet(name)).values())
    except (FileNotFoundError, ValueError):  # Cleared by another run, or damaged: it is only a shortcut.
        return None


class InputRows:
    """The rows that `ingest` has left for each job. Those of a total include its settled rows."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._file = functools.lru_cache(maxsize=2)(self._read)

    def of(self, job: Job) -> pd.DataFrame:
        rows = self._all_of(job)
        return rows.iloc[job.settled_count :] if job.unique_id in self._run.plan["totals"] else rows

    def _all_of(self, job: Job) -> pd.DataFrame:
        number, start, stop = self._run.plan["inputs"][job.unique_id]
        return self._file(number)(self._run.settings_of(job.unique_id).model.columns).iloc[start:stop]

    def settled(self, job: Job) -> pd.DataFrame | None:
        """The rows before those, with the same columns."""
        if not job.settled_count:
            return None
        if job.unique_id in self._run.plan["totals"]:
            return self._all_of(job).iloc[: job.settled_count]
        recent, (table,) = self.of(job), self._kept.rows(job.unique_id, [SETTLED])
        frame = in_zone(as_read(table.to_pandas(), self._run.spec), recent["ds"].dt.tz)
        return frame.reindex(columns=recent.columns)

    @functools.cached_property
    def _kept(self) -> KeptRows:
        committed = self._run.plan["kept_rows"]
        assert committed is not None
        return KeptRows(self._run.store, *committed)

    def _read(self, number: int) -> Callable[[tuple[str, ...]], pd.DataFrame]:
        frame = self._run.store.read_parquet(self._run.work(f"input/{number:05}.parquet")).to_pandas()
        return functools.cache(lambda columns: model_data(frame, columns))


def _carried_over(run: Run, job: Job) -> Record:
    before = run.previous.get(job.unique_id)
    if before is not None and job.action == "reused":
        return replace(before, action=job.action, cause=job.cause)
    return worker.failed(job, before, job.reason)
