"""With source.incremental a series' record keeps its rows, since the source is not asked for them again."""

from dataclasses import replace

import numpy as np
import pandas as pd
import pyarrow as pa

from str_pipeline.stages.planning import hash_each_row, hash_rows
from str_pipeline.stages.series.task import Task
from str_pipeline.stages.stamps import positions
from str_pipeline.storage import formats
from str_pipeline.storage.records import Record

# Enough to show a series' rhythm of gaps, and to draw it.
FEWEST_RECENT_ROWS = 200


def with_rows(record: Record, task: Task) -> Record:
    """Store the rows that the run has read as the record's recent rows."""
    if not task.job.settled_count:
        record = replace(record, settled_count=0, settled_hash="", settled_until=0.0, settled_rows=b"")
    is_kept = task.job.watermark is not None
    return replace(
        record, watermark=task.job.watermark, recent_rows=_as_stream(task.rows) if is_kept else b""
    )


def with_rows_settled(record: Record, task: Task) -> Record:
    """Store as settled all rows that the next run will not read again, except for the last few."""
    at, count = positions(task.history["ds"]), 0
    if task.job.read_again_from is not None and len(at) > FEWEST_RECENT_ROWS:
        count = int(np.searchsorted(at, min(task.job.read_again_from, at[-FEWEST_RECENT_ROWS])))
    if not count:
        return with_rows(record, replace(task, job=replace(task.job, settled_count=0), rows=task.all_rows))
    settled = task.all_rows.iloc[:count]
    return replace(
        record,
        watermark=task.job.watermark,
        settled_count=count,
        settled_hash=hash_rows(hash_each_row(settled)),
        settled_until=float(at[count - 1]),
        settled_rows=_as_stream(settled),
        recent_rows=_as_stream(task.all_rows.iloc[count:]),
    )


def _as_stream(rows: pd.DataFrame) -> bytes:
    return formats.to_stream(
        pa.table({name: pa.array(cells, from_pandas=True) for name, cells in rows.items()})
    )
