"""Takes in the rows that no index accounts for: those of loose parts, and those in the state of format 2."""

import contextlib
from collections import defaultdict
from collections.abc import Collection, Iterable
from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from str_pipeline.connectors.sources import Layout
from str_pipeline.stages import stamps
from str_pipeline.stages.kept_rows.frames import as_table, in_zone
from str_pipeline.stages.kept_rows.keeper import measured
from str_pipeline.stages.run import Run
from str_pipeline.stages.source.layouts import meaning_of, read_layout
from str_pipeline.storage import formats
from str_pipeline.storage.parts import field_of
from str_pipeline.storage.rows import DELIVERY, FIELDS, KeptRows, KeptSeries, RowWriter
from str_pipeline.storage.store import ROWS_IN_STATE

Files = dict[str, list[str]]
"""For each series, the parts with its rows. Where they overlap, a later one counts."""


def adopt_rows_of_state(run: Run, layout: Layout, present: float) -> None:
    """Move the rows out of state of format 2. `layout` is used only if the state has lost its own."""
    store, previous = run.store, run.previous
    if not (parts := store.parts_with_only_copy_of_rows()):
        return
    reader, files = KeptRows(store, ""), {}
    for name in previous.all_summaries:
        if places := list(filter(None, (previous.place(name, field) for field in ROWS_IN_STATE))):
            files[name] = places
    if not previous.all_summaries:  # Its index is lost.
        files = _by_series(reader, parts)
    if not files:
        return
    with contextlib.suppress(FileNotFoundError, formats.Damaged):
        layout, _ = read_layout(store, str(run.details["base"]))
    name = min(files)
    times = _rows(reader, name, files[name][-1]).schema.field("ds").type
    kept = KeptRows(store, meaning_of(run.spec, layout, is_zoned=bool(times.tz)))
    _take_in(run, kept, files, present, previous.all_summaries.keys() - previous.summaries.keys())


def with_loose_parts(run: Run, kept: KeptRows, present: float) -> KeptRows:
    return _take_in(run, kept, {}, present, ()) if kept.loose else kept


def _take_in(run: Run, kept: KeptRows, older: Files, present: float, absent: Collection[str]) -> KeptRows:
    """Commit all rows of the series concerned. Without `settings`, the source is next read whole."""
    writer, loose, zone = RowWriter(kept, run.id), _by_series(kept, kept.loose), kept.time_zone
    for name in sorted(older.keys() | loose.keys()):
        indexed = filter(None, (kept.place(name, field) for field in FIELDS))
        rows = None
        for file in [*older.get(name, ()), *sorted([*indexed, *loose.get(name, ())])]:
            newer = _rows(kept, name, file).to_pandas()
            newer = in_zone(newer, zone := zone or newer["ds"].dt.tz)
            newer = newer if DELIVERY in newer else newer.assign(**{DELIVERY: 1})
            rows = newer if rows is None else pd.concat([rows[~rows["ds"].isin(newer["ds"])], newer])
        assert rows is not None
        table = as_table(rows := rows.sort_values("ds", kind="stable"))
        series = _described(kept.series.get(name) or KeptSeries(name, has_left=name in absent), rows, present)
        count = series.settled_count
        writer.put(series, settled=table.slice(0, count), recent=table.slice(count))
    return writer.commit(kept.source | {"settings": ""})


def _described(series: KeptSeries, rows: pd.DataFrame, present: float) -> KeptSeries:
    at = stamps.positions(rows["ds"])
    if series.watermark == -np.inf:
        last_value = float(np.max(at[rows["y"].notna().to_numpy()], initial=at[0]))
        series = replace(series, watermark=min(last_value, present), advanced_at=present)
    count = int(np.searchsorted(at, series.settled_until, side="right")) if series.settled_count else 0
    return replace(measured(series, at, rows[DELIVERY].to_numpy()), settled_count=count, hashed_as="")


def _by_series(kept: KeptRows, parts: Iterable[str]) -> Files:
    files = defaultdict(list)
    for file in parts:
        for name in kept.cells_of(file, field_of(file)):
            files[name].append(file)
    return files


def _rows(kept: KeptRows, name: str, file: str) -> pa.Table:
    return formats.from_stream(kept.cells_of(file, field_of(file))[name])
