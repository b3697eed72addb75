"""The first stage: fixes the rows that a run sees, plans its work and splits it into chunks."""

import contextlib
import datetime
import functools
import math
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pyarrow as pa

from str_core import InputError
from str_core.dimensions.completing import ENDED_AFTER_DAYS, ENDED_AFTER_STEPS
from str_core.modelling.automatic import FEWEST_ROWS
from str_pipeline.fleet.engine import in_chunks
from str_pipeline.reading import in_pipeline_terms
from str_pipeline.stages import stamps
from str_pipeline.stages.damage import damage_warnings, damaged_tables
from str_pipeline.stages.long_tables import model_data, rows_by_series, up_to_last_value
from str_pipeline.stages.planning import TOO_YOUNG, Job, Planner, SeriesData, Settled, hash_each_row
from str_pipeline.stages.run import Plan, Run
from str_pipeline.stages.source import arrivals, screening
from str_pipeline.stages.source.arrivals import Arrival, Arrivals
from str_pipeline.stages.source.pace import Pace
from str_pipeline.stages.source.reader import Batch, SourceReader
from str_pipeline.stages.totals import Totals
from str_pipeline.storage import formats

ROWS_PER_INPUT_FILE = 200_000


@dataclass(frozen=True)
class Ingested:
    """What the checks of the input need, beside the run's plan."""

    series: int
    warnings: tuple[str, ...]
    unreadable: list[str]
    sparse: list[str]
    newest: str
    age: datetime.timedelta | None


@dataclass
class _Gathered:
    """What is collected from all batches. Apart from the notes and the counts, it is keyed by series."""

    jobs: dict[str, Job] = field(default_factory=dict)
    hashes: dict[str, str] = field(default_factory=dict)
    inputs: dict[str, tuple[int, int, int]] = field(default_factory=dict)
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

    @property
    def names(self) -> set[str]:
        return self.jobs.keys() | self.failures.keys()


def ingest(run: Run, upstream: Any = None) -> Ingested:
    """Read the source and plan the run. `upstream` is the value of the source asset, if there is one."""
    spec, as_of, gathered, totals = run.spec, run.details["as_of"], _Gathered(), Totals(run)
    # Runs take turns, so that each adds to the rows that the one before has kept.
    with run.store.folder.lock("rows") if spec.source.incremental else contextlib.nullcontext():
        reader = SourceReader(run, upstream)
        for batch in reader.batches():
            _take(run, batch, gathered)
            totals.add(batch)
        _refuse_if_empty(run, gathered, reader.since)
        _refuse_going_back(run, gathered.end)
        limit = spec.checks.max_lost_share
        cut = screening.cut_series(run.previous_arrivals, gathered.arrived, gathered.names, limit)
        if summed := totals.batch(reader.kept, gathered.failures | cut):
            _take(run, summed, gathered, are_totals=True)

    now = stamps.clock_time(as_of, reader.timezone).timestamp()
    names, lasts = gathered.names, gathered.last_stamps
    arrived = {name: arrival for name, arrival in gathered.arrived.items() if name not in cut}
    pace = Pace.read(run.store, run.details["base"]).updated(
        run.previous_arrivals, arrived, now, reader.present
    )
    pace.write(run.store, run.id)
    ages = {} if reader.present is None else _ages(lasts, as_of, reader.timezone)
    stale = _stale(run, arrived, ages, reader.present, is_overdue=pace.is_overdue)
    arrived |= {name: replace(arrived[name], stale=why) for name, why in stale.items()}
    _write_arrivals(run, arrived, names, now)

    reasons = {name: in_pipeline_terms(why) for name, why in gathered.failures.items()} | cut
    by_name = gathered.jobs | {name: Job(name, "none", reason=reason) for name, reason in reasons.items()}
    jobs = [by_name[name] for name in sorted(by_name)]
    chunks = in_chunks(
        (job for job in jobs if job.needs_worker), lambda job: job.size, spec.compute.chunk_rows
    )
    damaged = damaged_tables(run)
    warnings = [screening.describe_strays(gathered.strays)] if gathered.strays else []
    warnings += [*reader.warnings, *damage_warnings(run, damaged), *_mistakes(run, names)]
    if unsettled := [name for name, arrival in arrived.items() if arrival.is_unsettled]:
        warnings.append(screening.describe_unsettled(unsettled))
    were_totals = {name for name, one in run.previous_arrivals.items() if one.is_total}
    plan = Plan(
        time=now,
        present=reader.present,
        chunks=[[job.to_plain() for job in chunk] for chunk in chunks],
        idle=[job.to_plain() for job in jobs if not job.needs_worker],
        inputs=gathered.inputs,
        kept_rows=(reader.kept.meaning, reader.kept.index) if reader.kept else None,
        totals=totals.plan,
        stale={name: str(lasts[name]) for name in sorted(stale)},
        strays=gathered.strays,
        vanished=sorted(run.previous.summaries.keys() - names - were_totals),
        damaged_tables=damaged,
        rows=gathered.rows,
        data_hash=formats.digest(gathered.hashes),
        notes=[*reader.notes, *map(in_pipeline_terms, gathered.notes), *warnings],
    )
    run.store.write_json(run.work("plan.json"), dict(plan))
    return Ingested(
        series=len(names),
        warnings=(*map(in_pipeline_terms, gathered.warnings), *warnings),
        unreadable=sorted(gathered.failures),
        sparse=sorted(gathered.sparse),
        newest=str(max(lasts.values(), default=math.nan)),
        age=min(ages.values(), default=None),
    )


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
    observed = frame.loc[frame["y"].notna(), ["unique_id", "ds"]].drop_duplicates("unique_id", keep="last")
    gathered.last_stamps |= dict(observed.itertuples(index=False))
    gathered.arrived |= arrived
    gathered.rows += 0 if are_totals else len(frame) + sum(settled.values())
    gathered.end = max(gathered.end, stamps.positions(frame["ds"]).max())
    _plan_jobs(run, batch, gathered)
    _write_inputs(run, batch, gathered, are_totals)


def _plan_jobs(run: Run, batch: Batch, gathered: _Gathered) -> None:
    frame = batch.table.frame
    positions, has_value = stamps.positions(frame["ds"]), frame["y"].notna().to_numpy()
    hashes_of = functools.cache(lambda columns: hash_each_row(model_data(frame, columns)))
    planners, newest = {}, max((one.last for one in gathered.arrived.values()), default=-math.inf)
    for name, rows in rows_by_series(frame).items():
        spec, model, history = run.spec_of(name), run.settings_of(name).model, rows
        if (overrides := run.overrides_of(name)) not in planners:
            planners[overrides] = Planner(
                spec, model_data(frame, model.columns), retune=run.details["retune"]
            )
        # Where a forecast needs covariates, the rows after the last value are their future, not missing data.
        if (
            spec.forecast
            and any(column in frame for column in model.future_columns)
            and has_value[rows].any()
        ):
            history = up_to_last_value(rows, has_value)
        if 1 - has_value[history].mean() > spec.checks.max_missing_share:
            gathered.sparse.append(name)
        settled = batch.settled.get(name, Settled())
        skipped = settled if name in batch.excerpts else Settled()
        series = SeriesData(
            name, hashes_of(model.columns)[rows], positions[rows], len(history), skipped, settled
        )
        front = newest if _is_late(run, series, newest, is_dated=stamps.is_calendar(frame["ds"])) else None
        before, count = run.previous.all_summaries.get(name), skipped.rows + has_value[rows].sum()
        if before and run.has_new_unit:  # Its cycles, transform and smoothing were chosen for other values.
            before = replace(before, fit_model="", inputs="")
        if 0 < count < FEWEST_ROWS and not (before and before.fit_rows):
            reason = f"It has {count} of the {FEWEST_ROWS} values that a first fit needs."
            gathered.jobs[name] = Job(name, "none", TOO_YOUNG, reason)
        else:
            gathered.jobs[name] = planners[overrides].plan(series, before, front)
        gathered.hashes[name] = series.hash()


def _is_late(run: Run, series: SeriesData, newest: float, *, is_dated: bool) -> bool:
    """Whether its forecast must cross a gap to add up with the others'. Covariates would be lacking there."""
    settings, gap = run.settings_of(series.unique_id), newest - series.last
    if not (gap > 0 and settings.has_totals and settings.forecast) or settings.model.future_columns:
        return False
    # Months differ in length, so half a step is added.
    patience = (ENDED_AFTER_STEPS + 0.5) * np.diff(series.at).max(initial=0)
    return gap <= patience or (is_dated and gap <= datetime.timedelta(ENDED_AFTER_DAYS).total_seconds())


def _write_inputs(run: Run, batch: Batch, gathered: _Gathered, are_totals: bool) -> None:
    """Store the rows that workers need, except for those that they can get from the kept rows."""
    data, wanted = model_data(batch.table.frame, run.spec.columns), {}
    for name, rows in rows_by_series(batch.table.frame).items():
        if (job := gathered.jobs[name]).needs_worker:
            wanted[name] = rows if are_totals or name in batch.excerpts else rows[job.settled_count :]
    for names in in_chunks(wanted, lambda name: len(wanted[name]), ROWS_PER_INPUT_FILE):
        number, start = gathered.input_files, 0
        for name in names:
            gathered.inputs[name] = number, start, (start := start + len(wanted[name]))
        frame = data.iloc[np.concatenate([wanted[name] for name in names])]
        content = formats.dump_parquet(pa.Table.from_pandas(frame, preserve_index=False))
        run.store.folder.write(run.work(f"input/{number:05}.parquet"), content)
        gathered.input_files += 1


def _ages(lasts: dict[str, Any], as_of: str | None, timezone: str | None) -> dict[str, datetime.timedelta]:
    """The age of each series' last value. Most series end at the same time."""
    of_stamp = {last: stamps.age(last, as_of, timezone) for last in set(lasts.values())}
    return {name: of_stamp[last] for name, last in lasts.items()}


def _stale(
    run: Run,
    arrived: Arrivals,
    ages: dict[str, datetime.timedelta],
    present: float | None,
    *,
    is_overdue: bool,
) -> dict[str, str]:
    """The stale series, each with a key of STALE_REASONS."""
    stale = dict.fromkeys(arrivals.behind_the_others(arrived, present), "behind")
    for name in arrived:
        limit = run.spec_of(name).checks.max_age
        if limit is None and is_overdue:
            stale.setdefault(name, "overdue")
        elif limit is not None and name in ages and ages[name] > limit:
            stale[name] = "old"
    return stale


def _write_arrivals(run: Run, arrived: dict[str, Arrival], names: set[str], now: float) -> None:
    """Store the arrivals. An unusable series keeps its last one, and an absent series does for a time."""
    kept, limit = {}, run.spec.retention.absent_series.total_seconds()
    for name, before in run.previous_arrivals.items():
        since = now if before.absent_since is None else before.absent_since
        if name in names or (now - since <= limit and not before.is_total):
            kept[name] = replace(before, absent_since=None if name in names else since)
    arrivals.write_arrivals(run.store, run.id, kept | arrived)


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


def _mistakes(run: Run, names: set[str]) -> list[str]:
    """Warn of series and overrides that the pipeline file names, but the source does not have."""
    windows = {key: getattr(run.spec.monitoring, key) for key in ("incidents", "planned")}
    named = sorted({(key, one.series) for key, own in windows.items() for one in own if one.series})
    used = {number for name in names for number in run.overrides_of(name)}
    columns = ", ".join(["unique_id", *run.key_columns])
    return [
        *(
            f"monitoring.{key} names {name!r}, which is not a series here."
            for key, name in named
            if name not in names
        ),
        *(
            f"overrides[{number}] matches no series. It can match on {columns}."
            for number in range(len(run.spec.overrides))
            if number not in used
        ),
    ]
