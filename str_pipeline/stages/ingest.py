"""The first stage: fixes the rows that a run sees, plans its work and splits it into chunks."""

import contextlib
import datetime
import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_pipeline.fleet.engine import in_chunks
from str_pipeline.reading import in_pipeline_terms
from str_pipeline.stages import stamps
from str_pipeline.stages.damage import damage_warnings, damaged_tables
from str_pipeline.stages.planning import Job, Planner, SeriesData, Settled, hash_each_row, model_data
from str_pipeline.stages.run import Run
from str_pipeline.stages.source import arrivals, screening
from str_pipeline.stages.source.arrivals import Arrival
from str_pipeline.stages.source.pace import Pace
from str_pipeline.stages.source.reader import Batch, SourceReader
from str_pipeline.stages.totals import Totals
from str_pipeline.storage import formats

ROWS_PER_INPUT_FILE = 200_000

Spans = dict[str, tuple[int, int, int]]


@dataclass(frozen=True)
class Ingested:
    series: int
    rows: int
    data_hash: str
    notes: tuple[str, ...]
    warnings: tuple[str, ...]
    unreadable: list[str]
    sparse: list[str]
    vanished: list[str]
    newest: str
    age: datetime.timedelta | None
    stale: dict[str, str]  # Each with the time of its last value.


@dataclass
class _Gathered:
    """What is collected from all batches. Apart from the notes and the totals, it is keyed by series."""

    jobs: dict[str, Job] = field(default_factory=dict)
    hashes: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, tuple[int, int, int]] = field(default_factory=dict)  # A file, and rows in it.
    arrived: dict[str, Arrival] = field(default_factory=dict)
    last_stamps: dict[str, Any] = field(default_factory=dict)
    failures: dict[str, str] = field(default_factory=dict)
    strays: dict[str, str] = field(default_factory=dict)
    sparse: list[str] = field(default_factory=list)
    notes: dict[str, None] = field(default_factory=dict)
    warnings: dict[str, None] = field(default_factory=dict)
    rows: int = 0
    unsettled: int = 0
    input_files: int = 0
    end: float = -math.inf


def ingest(run: Run, upstream: Any = None) -> Ingested:
    """Read the source and plan the run. `upstream` is the value of the source asset, if there is one."""
    spec, gathered, totals = run.spec, _Gathered(), Totals(run)
    # Runs take turns, so that each adds to the rows that the one before has kept.
    with run.store.folder.lock("rows") if spec.source.incremental else contextlib.nullcontext():
        reader = SourceReader(run, upstream)
        for batch in reader.batches():
            _take(run, batch, gathered)
            totals.add(batch)
        _refuse_if_empty(run, gathered, reader.since)
        _refuse_going_back(run, gathered.end)
        names = gathered.jobs.keys() | gathered.failures.keys()
        cut = screening.cut_series(run.previous_arrivals, gathered.arrived, names, spec.checks.max_lost_share)
        if summed := totals.batch(reader, gathered.failures | cut):
            _take(run, summed, gathered, are_totals=True)
            names |= totals.plan.keys()
    reasons = {name: in_pipeline_terms(why) for name, why in gathered.failures.items()} | cut
    jobs = gathered.jobs | {name: Job(name, "none", reason=reason) for name, reason in reasons.items()}
    in_order = [jobs[name] for name in sorted(jobs)]
    chunks = in_chunks(
        (job for job in in_order if job.needs_worker), lambda job: job.size, spec.compute.chunk_rows
    )

    arrived = {name: arrival for name, arrival in gathered.arrived.items() if name not in cut}
    damaged = damaged_tables(run)
    now = stamps.clock_time(run.details["as_of"], reader.timezone).timestamp()
    pace = Pace.read(run.store, run.details["base"]).updated(
        run.previous_arrivals, arrived, now, reader.present
    )
    pace.write(run.store, run.id)
    found = _describe(run, gathered, arrived, reader, damaged, pace.is_overdue)
    _write_arrivals(run, arrived, names, now)
    plan: dict[str, Any] = {
        "chunks": [[job.to_plain() for job in chunk] for chunk in chunks],
        "inputs": gathered.inputs,
    }
    plan["damaged_tables"] = damaged
    plan["kept_rows"] = reader.kept and [reader.kept.meaning, reader.kept.index]
    plan["idle"] = [job.to_plain() for job in in_order if not job.needs_worker]
    plan |= {"totals": totals.plan, "strays": gathered.strays, "time": now, "present": reader.present}
    plan |= {name: getattr(found, name) for name in ("notes", "data_hash", "rows", "stale", "vanished")}
    run.store.write_json(run.work("plan.json"), plan)
    return found


def _take(run: Run, batch: Batch, gathered: _Gathered, *, are_totals: bool = False) -> None:
    table, frame = batch.table, batch.table.frame
    gathered.failures |= table.failures
    gathered.strays |= {name: one.stamp for name, one in batch.strays.items()}
    gathered.unsettled += batch.unsettled
    gathered.notes |= dict.fromkeys(table.notes)
    gathered.warnings |= dict.fromkeys(table.warnings)
    if frame.empty:
        return
    settled = {name: batch.settled[name].rows for name in batch.excerpts}
    arrived = arrivals.measure(frame, run.previous_arrivals, settled, batch.strays)
    if are_totals:
        # A late part revises its totals in every run, though no row of theirs is still being filled.
        revisions = max(one.revisions for one in gathered.arrived.values())
        arrived = {
            name: replace(one, revisions=min(one.revisions, revisions), is_total=True)
            for name, one in arrived.items()
        }
    spans = _plan(run, batch, gathered)
    _write_inputs(run, batch, spans, gathered, are_totals)

    has_value = frame["y"].notna().to_numpy()
    for name, (start, end, _) in spans.items():
        if 1 - has_value[start:end].mean() > run.spec_of(name).checks.max_missing_share:
            gathered.sparse.append(name)
    observed = frame.loc[has_value, ["unique_id", "ds"]].drop_duplicates("unique_id", keep="last")
    gathered.last_stamps |= dict(observed.itertuples(index=False))
    gathered.arrived |= arrived
    gathered.rows += 0 if are_totals else len(frame) + sum(settled.values())
    gathered.end = max(gathered.end, stamps.positions(frame["ds"]).max())


def _plan(run: Run, batch: Batch, gathered: _Gathered) -> Spans:
    """Give each series a job, and return the rows that each series spans."""
    frame = batch.table.frame
    positions, is_calendar = stamps.positions(frame["ds"]), stamps.is_calendar(frame["ds"])
    hashes_of = functools.cache(lambda columns: hash_each_row(frame[list(columns)]))
    spans_with = functools.cache(functools.partial(_spans, frame))

    def tools_for(name: str) -> tuple[Planner, np.ndarray, Spans]:
        spec, model = run.spec_of(name), run.settings_of(name).model
        data = model_data(frame, model.columns)
        layout = repr([*data, str(getattr(data["ds"].dtype, "tz", "")), data["ds"].dtype.kind == "O"])
        planner = Planner(spec, layout, is_calendar, run.details["retune"])
        needs_future = bool(spec.forecast) and any(name in data for name in model.future_columns)
        return planner, hashes_of(tuple(data)), spans_with(needs_future)

    spans, tools = {}, {}
    for name in frame["unique_id"].unique():
        if (overrides := run.overrides_of(name)) not in tools:
            tools[overrides] = tools_for(name)
        planner, row_hashes, all_spans = tools[overrides]
        start, history_end, stop = spans[name] = all_spans[name]
        before = run.previous.all_summaries.get(name)
        settled = batch.settled.get(name, Settled())
        skipped = settled if name in batch.excerpts else Settled()
        rows = slice(start, stop)
        series = SeriesData(name, row_hashes[rows], positions[rows], history_end - start, skipped, settled)
        gathered.jobs[name], gathered.hashes[name] = planner.plan(series, before), series.hash()
    return spans


def _write_inputs(run: Run, batch: Batch, spans: Spans, gathered: _Gathered, are_totals: bool) -> None:
    """Store the rows that workers need, except for those that they can get from the kept rows."""
    frame = batch.table.frame
    data = frame[list(dict.fromkeys(["ds", "y", *(name for name in run.spec.columns if name in frame)]))]
    rows_of = {
        name: np.arange(
            start + gathered.jobs[name].settled_count * (not are_totals and name not in batch.excerpts), stop
        )
        for name, (start, _, stop) in spans.items()
        if gathered.jobs[name].needs_worker
    }
    for names in in_chunks(rows_of, lambda name: len(rows_of[name]), ROWS_PER_INPUT_FILE):
        number, start = gathered.input_files, 0
        for name in names:
            gathered.inputs[name] = number, start, (start := start + len(rows_of[name]))
        rows = data.iloc[np.concatenate([rows_of[name] for name in names])]
        content = formats.dump_parquet(pa.Table.from_pandas(rows, preserve_index=False))
        run.store.folder.write(run.work(f"input/{number:05}.parquet"), content)
        gathered.input_files += 1


def _write_arrivals(run: Run, arrived: dict[str, Arrival], names: set[str], now: float) -> None:
    """Store the arrivals. An unusable series keeps its last one, and an absent series does for a time."""
    kept, limit = {}, run.spec.retention.absent_series.total_seconds()
    for name, before in run.previous_arrivals.items():
        since = now if before.absent_since is None else before.absent_since
        if name in names or (now - since <= limit and not before.is_total):
            kept[name] = replace(before, absent_since=None if name in names else since)
    arrivals.write_arrivals(run.store, run.id, kept | arrived)


def _spans(frame: pd.DataFrame, has_future: bool) -> Spans:
    """Each series' first row, the end of its history, and its end.

    Where a forecast needs covariates, the rows after the last value are their future and not missing data.
    """
    starts = np.flatnonzero(~frame["unique_id"].duplicated())
    stops = ends = np.append(starts[1:], len(frame))
    if has_future:
        ends = np.maximum.reduceat(np.where(frame["y"].notna(), np.arange(1, len(frame) + 1), 0), starts)
        ends = np.where(ends > starts, ends, stops)
    spans = zip(starts.tolist(), ends.tolist(), stops.tolist(), strict=True)
    return dict(zip(frame["unique_id"].iloc[starts], spans, strict=True))


def _refuse_if_empty(run: Run, gathered: _Gathered, since: str | None) -> None:
    if gathered.jobs:
        return
    as_of, why = run.details["as_of"], next(iter(gathered.failures.values()), "")
    if gathered.unsettled:
        raise InputError("No row of the source has settled yet. Check source.settle and source.timezone.")
    if since and not why:
        raise InputError(
            f"The source has no usable rows from {since} on, where the last run had some. Check whether it "
            "has been cut short. If its history has changed on purpose, run with --reread."
        )
    raise InputError(f"The source has no usable rows{f' up to {as_of}' if as_of else ''}. {why}".strip())


def _refuse_going_back(run: Run, newest: float) -> None:
    records = run.previous.summaries.values()
    if run.details["as_of"] and any(record.fit_rows and record.last > newest for record in records):
        raise InputError(
            f"The latest run has seen data after {run.details['as_of']}, so a live run cannot go back. "
            "Make it a backfill, or replay into another output."
        )


def _describe(
    run: Run,
    gathered: _Gathered,
    arrived: dict[str, Arrival],
    reader: SourceReader,
    damaged: list[str],
    is_overdue: bool,
) -> Ingested:
    """Sum up what was read, and mark the stale series in `arrived`."""
    names, lasts = gathered.jobs.keys() | gathered.failures.keys(), gathered.last_stamps
    age, stale = None, dict.fromkeys(arrivals.behind_the_others(arrived, reader.present), "behind")
    if is_overdue:
        stale = {name: "overdue" for name in arrived if run.spec_of(name).checks.max_age is None} | stale
    if reader.present is not None and lasts:
        ages = {last: stamps.age(last, run.details["as_of"], reader.timezone) for last in set(lasts.values())}
        age = min(ages.values())
        limits = {name: run.spec_of(name).checks.max_age for name in arrived}
        stale |= {
            name: "old" for name, limit in limits.items() if limit is not None and ages[lasts[name]] > limit
        }
    arrived |= {name: replace(arrived[name], stale=why) for name, why in stale.items()}
    warnings = [screening.describe_strays(gathered.strays)] if gathered.strays else []
    warnings += [*reader.warnings, *damage_warnings(run, damaged), *_mistakes(run, names)]
    if unsettled := [name for name, arrival in arrived.items() if arrival.is_unsettled]:
        warnings.append(screening.describe_unsettled(unsettled))
    were_totals = {name for name, one in run.previous_arrivals.items() if one.is_total}
    return Ingested(
        series=len(names),
        rows=gathered.rows,
        data_hash=formats.digest(gathered.hashes),
        notes=(*reader.notes, *map(in_pipeline_terms, gathered.notes), *warnings),
        warnings=(*map(in_pipeline_terms, gathered.warnings), *warnings),
        unreadable=sorted(gathered.failures),
        sparse=sorted(gathered.sparse),
        vanished=sorted(run.previous.summaries.keys() - names - were_totals),
        newest=str(max(lasts.values(), default=math.nan)),
        age=age,
        stale={name: str(lasts[name]) for name in sorted(stale)},
    )


def _mistakes(run: Run, names: set[str]) -> list[str]:
    """Warn of series and overrides that the pipeline file names, but the source does not have."""
    unknown = sorted({one.series for one in run.spec.monitoring.incidents if one.series} - names)
    used = {number for name in names for number in run.overrides_of(name)}
    columns = ", ".join(["unique_id", *run.key_columns])
    return [
        *(f"monitoring.incidents names {name!r}, which is not a series here." for name in unknown),
        *(
            f"overrides[{number}] matches no series. It can match on {columns}."
            for number in range(len(run.spec.overrides))
            if number not in used
        ),
    ]
