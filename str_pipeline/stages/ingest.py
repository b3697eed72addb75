"""The first stage: fixes the rows that a run sees, plans its work and splits it into chunks."""

import datetime
import hashlib
from dataclasses import dataclass, replace
from urllib.parse import unquote

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_pipeline.fleet.engine import in_chunks
from str_pipeline.reading import SeriesTable, in_pipeline_terms
from str_pipeline.stages import stamps
from str_pipeline.stages.planning import Job, Planner, SeriesData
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
    model = spec.build_model()
    timezone = spec.source.timezone or model.timezone
    if as_of and len(table.frame):
        seen = stamps.known_by(table.frame["ds"], as_of, timezone)
        table = replace(table, frame=table.frame[seen].reset_index(drop=True))
    frame = table.frame
    if frame.empty:
        why = next(iter(table.failures.values()), "")
        raise InputError(f"The source has no usable rows{f' up to {as_of}' if as_of else ''}. {why}".strip())

    data = frame[list(dict.fromkeys(["ds", "y", *(name for name in model.columns if name in frame)]))]
    spans = _spans(frame, has_future=bool(spec.forecast) and data.shape[1] > 2)
    positions = stamps.positions(frame["ds"])
    _refuse_going_back(run, positions.max())
    row_hashes = _hash_each_row(data, positions)
    layout = repr([*data, str(getattr(data["ds"].dtype, "tz", "")), data["ds"].dtype.kind == "O"])
    planner = Planner(spec, layout, stamps.is_calendar(frame["ds"]), run.details["retune"])

    jobs = {name: Job(name, "none", reason=in_pipeline_terms(why)) for name, why in table.failures.items()}
    whole = hashlib.sha256()
    for name, (start, history_end, stop) in spans.items():
        series = SeriesData(name, row_hashes[start:stop], history_end - start, positions[history_end - 1])
        jobs[name] = planner.plan(series, run.previous.summaries.get(name))
        whole.update(f"{name}\0{stop - start}\0".encode() + series.row_hashes.tobytes())

    lengths = {name: stop - start for name, (start, _, stop) in spans.items()}
    in_order = (jobs[name] for name in sorted(jobs))
    chunks = list(in_chunks(in_order, lambda job: lengths.get(job.unique_id, 0), spec.compute.chunk_rows))
    for number, chunk in enumerate(chunks):
        needed = [spans[job.unique_id] for job in chunk if job.needs_worker]
        if needed:
            rows = data.iloc[np.concatenate([np.arange(start, stop) for start, _, stop in needed])]
            content = formats.dump_parquet(pa.Table.from_pandas(rows, preserve_index=False))
            run.store.folder.write(run.work(f"input/{number:05}.parquet"), content)
    run.store.folder.write(run.work("keys.parquet"), formats.dump_parquet(_keys(table, spans)))

    found = _describe(run, table, spans, jobs, whole.hexdigest(), timezone)
    plan = {"chunks": [[vars(job) for job in chunk] for chunk in chunks]}
    plan |= {name: getattr(found, name) for name in ("notes", "data_hash", "rows", "stale", "vanished")}
    run.store.write_json(run.work("plan.json"), plan)
    return found


Spans = dict[str, tuple[int, int, int]]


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


def _keys(table: SeriesTable, spans: Spans) -> pa.Table:
    firsts = table.frame[["unique_id", *table.keys]].iloc[[start for start, _, _ in spans.values()]]
    columns = {name: firsts[name].tolist() for name in firsts}
    for name in table.failures:  # These have no rows to take their keys from.
        parts = [unquote(part) for part in name.split("/")] if len(table.keys) > 1 else [name]
        keys = parts if len(parts) == len(table.keys) else [None] * len(table.keys)
        for column, cell in zip(columns.values(), [name, *keys], strict=True):
            column.append(cell)
    return pa.table({name: pa.array(cells, pa.string()) for name, cells in columns.items()})


def _describe(
    run: Run, table: SeriesTable, spans: Spans, jobs: dict[str, Job], data_hash: str, timezone: str | None
) -> Ingested:
    frame, checks = table.frame, run.spec.checks
    has_value = frame["y"].notna().to_numpy()
    sparse = [
        name for name, (a, b, _) in spans.items() if 1 - has_value[a:b].mean() > checks.max_missing_share
    ]
    observed = frame.loc[has_value, ["unique_id", "ds"]].drop_duplicates("unique_id", keep="last")
    age, stale = None, {}
    if stamps.is_calendar(frame["ds"]) and len(observed):
        ages = {last: stamps.age(last, run.details["as_of"], timezone) for last in observed["ds"].unique()}
        age = min(ages.values())
        if checks.max_age is not None:
            lasts = observed.itertuples(index=False)
            stale = {name: str(last) for name, last in lasts if ages[last] > checks.max_age}
    unknown = sorted({one.series for one in run.spec.monitoring.incidents if one.series} - jobs.keys())
    mistakes = [f"monitoring.incidents names {name!r}, which is not a series here." for name in unknown]
    return Ingested(
        series=len(jobs),
        rows=len(frame),
        data_hash=data_hash,
        notes=(*map(in_pipeline_terms, table.notes), *mistakes),
        warnings=(*map(in_pipeline_terms, table.warnings), *mistakes),
        unreadable=sorted(table.failures),
        sparse=sparse,
        vanished=sorted(run.previous.summaries.keys() - jobs.keys()),
        newest=str(observed["ds"].max()),
        age=age,
        stale=stale,
    )
