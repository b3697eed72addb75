"""The first stage: fixes the rows that a run sees, plans its work and splits it into chunks."""

import datetime
import functools
import hashlib
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_pipeline.fleet.engine import in_chunks
from str_pipeline.reading import SeriesTable, in_pipeline_terms
from str_pipeline.reading.table import split_keys
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages import admission, arrivals, stamps
from str_pipeline.stages.arrivals import Arrival
from str_pipeline.stages.damage import find_damage
from str_pipeline.stages.planning import Job, Planner, SeriesData
from str_pipeline.stages.resampling import resampled
from str_pipeline.stages.run import Run
from str_pipeline.storage import formats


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


def ingest(run: Run, table: SeriesTable) -> Ingested:
    spec, as_of = run.spec, run.details["as_of"]
    timezone = spec.source.timezone or spec.build_model().timezone
    present = stamps.present(table.frame["ds"], as_of, timezone)
    table, strays = admission.without_strays(_rows_so_far(run, table, timezone, present), present)
    frame = table.frame
    _refuse_going_back(run, stamps.positions(frame["ds"]).max())
    now = stamps.clock_time(as_of, timezone).timestamp()
    arrived = arrivals.measure(frame, run.previous_arrivals)
    names = {*frame["unique_id"].unique(), *table.failures}
    cut = admission.cut_series(run.previous_arrivals, arrived, names, spec.checks.max_lost_share)
    run.store.folder.write(run.keys_file, formats.dump_parquet(_keys(table)))

    data = frame[list(dict.fromkeys(["ds", "y", *(name for name in spec.columns if name in frame)]))]
    reasons = {name: in_pipeline_terms(why) for name, why in table.failures.items()} | cut
    damage = find_damage(run)
    jobs, spans, data_hash = _plan(run, frame, reasons, damage.lost)

    lengths = {name: stop - start for name, (start, _, stop) in spans.items()}
    in_order = (jobs[name] for name in sorted(jobs))
    chunks = list(in_chunks(in_order, lambda job: lengths.get(job.unique_id, 0), spec.compute.chunk_rows))
    for number, chunk in enumerate(chunks):
        needed = [spans[job.unique_id] for job in chunk if job.needs_worker]
        if needed:
            rows = data.iloc[np.concatenate([np.arange(start, stop) for start, _, stop in needed])]
            content = formats.dump_parquet(pa.Table.from_pandas(rows, preserve_index=False))
            run.store.folder.write(run.work(f"input/{number:05}.parquet"), content)

    arrived = {name: arrival for name, arrival in arrived.items() if name not in cut}
    found = _describe(run, table, spans, arrived, data_hash, timezone, damage.warnings)
    _write_arrivals(run, arrived, names, now)
    plan: dict[str, Any] = {"chunks": [[vars(job) for job in chunk] for chunk in chunks]}
    plan |= {"strays": strays, "time": now, "present": present}
    plan |= {name: getattr(found, name) for name in ("notes", "data_hash", "rows", "stale", "vanished")}
    run.store.write_json(run.work("plan.json"), plan)
    return found


Spans = dict[str, tuple[int, int, int]]


def model_data(frame: pd.DataFrame, spec: PipelineSpec) -> pd.DataFrame:
    """The columns that this spec's model reads."""
    needed = (name for name in spec.build_model().columns if name in frame)
    return frame[list(dict.fromkeys(["ds", "y", *needed]))]


def _rows_so_far(run: Run, table: SeriesTable, timezone: str | None, present: float | None) -> SeriesTable:
    spec, as_of = run.spec, run.details["as_of"]
    if as_of and len(table.frame):
        seen = stamps.known_by(table.frame["ds"], as_of, timezone)
        table = replace(table, frame=table.frame[seen].reset_index(drop=True))
    if spec.source.resample and len(table.frame):
        if present is None:
            raise InputError("source.resample needs dates in the time column, but it holds plain numbers.")
        table = resampled(table, spec.source.resample, present, until_now=spec.source.settle is not None)
    if spec.source.settle is not None and len(table.frame):
        if present is None:
            raise InputError("source.settle needs dates in the time column, but it holds plain numbers.")
        settle, keep_empty = (
            spec.source.settle.total_seconds(),
            bool(spec.forecast and spec.build_model().columns),
        )
        table = admission.without_unsettled(table, present, settle, keep_empty=keep_empty)
        if table.frame.empty:
            raise InputError("No row of the source has settled yet. Check source.settle and source.timezone.")
    if table.frame.empty:
        why = next(iter(table.failures.values()), "")
        raise InputError(f"The source has no usable rows{f' up to {as_of}' if as_of else ''}. {why}".strip())
    return table


def _plan(
    run: Run, frame: pd.DataFrame, failures: dict[str, str], lost: set[str]
) -> tuple[dict[str, Job], Spans, str]:
    """Each series' job and span, and a hash of all the data."""
    positions, is_calendar = stamps.positions(frame["ds"]), stamps.is_calendar(frame["ds"])

    @functools.cache
    def hashes_of(columns: tuple[str, ...]) -> np.ndarray:
        return _hash_each_row(frame[list(columns)], positions)

    @functools.cache
    def tools_for(overrides: tuple[int, ...]) -> tuple[Planner, np.ndarray, Spans]:
        spec = run.spec.overridden_by(overrides)
        data = model_data(frame, spec)
        layout = repr([*data, str(getattr(data["ds"].dtype, "tz", "")), data["ds"].dtype.kind == "O"])
        planner = Planner(spec, layout, is_calendar, run.details["retune"])
        return planner, hashes_of(tuple(data)), spans_with(bool(spec.forecast) and data.shape[1] > 2)

    spans_with = functools.cache(functools.partial(_spans, frame))
    jobs = {name: Job(name, "none", reason=reason) for name, reason in failures.items()}
    spans, whole = {}, hashlib.sha256()
    for name in frame["unique_id"].unique():
        planner, row_hashes, all_spans = tools_for(run.overrides_of(name))
        start, history_end, stop = spans[name] = all_spans[name]
        series = SeriesData(name, row_hashes[start:stop], history_end - start, positions[history_end - 1])
        if name not in jobs:
            jobs[name] = planner.plan(series, None if name in lost else run.summary_before(name))
        whole.update(f"{name}\0{stop - start}\0".encode() + series.row_hashes.tobytes())
    return jobs, spans, whole.hexdigest()


def _write_arrivals(run: Run, arrived: dict[str, Arrival], names: set[str], now: float) -> None:
    """A series that is unusable or absent keeps what was known of it, the absent one for a limited time."""
    kept, limit = {}, run.spec.retention.absent_series.total_seconds()
    for name, before in run.previous_arrivals.items():
        since = now if before.absent_since is None else before.absent_since
        if name in names or now - since <= limit:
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


def _hash_each_row(data: pd.DataFrame, positions: np.ndarray) -> np.ndarray:
    """A column of whole numbers turns to floats once one is missing; that is not a revision."""
    numbers = {name: float for name, dtype in data.dtypes.items() if dtype.kind in "iub"}
    return pd.util.hash_pandas_object(data.astype(numbers).assign(ds=positions), index=False).to_numpy()


def _refuse_going_back(run: Run, newest: float) -> None:
    records = run.previous.summaries.values()
    if run.details["as_of"] and any(record.fit_rows and record.last > newest for record in records):
        raise InputError(
            f"The latest run has seen data after {run.details['as_of']}, so a live run cannot go back. "
            "Make it a backfill, or replay into another output."
        )


def _keys(table: SeriesTable) -> pa.Table:
    firsts = table.frame[["unique_id", *table.keys]].drop_duplicates("unique_id")
    columns = {name: firsts[name].tolist() for name in firsts}
    for name in table.failures:  # These have no rows to take their keys from.
        cells = split_keys(name, table.keys) | {"unique_id": name}
        for column in columns:
            columns[column].append(cells.get(column))
    return pa.table({name: pa.array(cells, pa.string()) for name, cells in columns.items()})


def _describe(
    run: Run,
    table: SeriesTable,
    spans: Spans,
    arrived: dict[str, Arrival],
    data_hash: str,
    timezone: str | None,
    damage: list[str],
) -> Ingested:
    """It also marks the stale series in `arrived`."""
    frame, names = table.frame, spans.keys() | table.failures.keys()
    has_value = frame["y"].notna().to_numpy()
    sparse = [
        name
        for name, (a, b, _) in spans.items()
        if 1 - has_value[a:b].mean() > run.spec_of(name).checks.max_missing_share
    ]
    observed = frame.loc[has_value, ["unique_id", "ds"]].drop_duplicates("unique_id", keep="last")
    lasts = dict(observed.itertuples(index=False))
    age, stale = None, dict.fromkeys(arrivals.behind_the_others(arrived), "behind")
    if stamps.is_calendar(frame["ds"]) and len(observed):
        ages = {last: stamps.age(last, run.details["as_of"], timezone) for last in observed["ds"].unique()}
        age = min(ages.values())
        limits = {name: run.spec_of(name).checks.max_age for name in arrived}
        stale |= {
            name: "old" for name, limit in limits.items() if limit is not None and ages[lasts[name]] > limit
        }
    arrived |= {name: replace(arrived[name], stale=why) for name, why in stale.items()}
    warnings = [*damage, *_mistakes(run, table, names)]
    if unsettled := [name for name, arrival in arrived.items() if arrival.is_unsettled]:
        warnings.append(admission.describe_unsettled(unsettled))
    return Ingested(
        series=len(names),
        rows=len(frame),
        data_hash=data_hash,
        notes=(*map(in_pipeline_terms, table.notes), *warnings),
        warnings=(*map(in_pipeline_terms, table.warnings), *warnings),
        unreadable=sorted(table.failures),
        sparse=sparse,
        vanished=sorted(run.previous.summaries.keys() - names),
        newest=str(observed["ds"].max()),
        age=age,
        stale={name: str(lasts[name]) for name in sorted(stale)},
    )


def _mistakes(run: Run, table: SeriesTable, names: set[str]) -> list[str]:
    """What the pipeline file names, but the source does not have."""
    unknown = sorted({one.series for one in run.spec.monitoring.incidents if one.series} - names)
    used = {number for name in names for number in run.overrides_of(name)}
    return [
        *(f"monitoring.incidents names {name!r}, which is not a series here." for name in unknown),
        *(
            f"overrides[{number}] matches no series. It can match on {', '.join(['unique_id', *table.keys])}."
            for number in range(len(run.spec.overrides))
            if number not in used
        ),
    ]
