"""The tables of past forecasts: every one that was made, and how well the recent ones did."""

from collections.abc import Iterator
from dataclasses import replace
from itertools import chain

import numpy as np
import pyarrow as pa
import pyarrow.parquet as pq

from str_core.evaluation.accuracy import row_scores
from str_pipeline.stages.run import Run
from str_pipeline.stages.series.forecasts import BOUNDED
from str_pipeline.stages.tables.files import fingerprint, groups, previous_parts, single_file, write_rows
from str_pipeline.stages.tables.reconciling import Results
from str_pipeline.storage import formats
from str_pipeline.storage.published import Listing, TableFile
from str_pipeline.storage.store import TABLE_PARTS

SCORES = ("error", "rms_error", "bias", "interval_score", "coverage", "level")
ACCURACY = pa.schema({"horizon": pa.int64(), "count": pa.int64()} | dict.fromkeys(SCORES, pa.float64()))
HISTORY = ("origin", "horizon", "ds", *BOUNDED)
PARTS_PER_MERGE = 24
STEPS_KEPT = 30


def write_accuracy(run: Run) -> Listing:
    mark = fingerprint(run, run.state.places("past_forecasts"))
    return single_file(run, "accuracy", mark, lambda path: write_rows(run, path, ACCURACY, _accuracies(run)))


def extend_history(run: Run, results: Results) -> Listing:
    """Drop the expired parts of the forecast history, and add one with this run's new forecasts."""
    before, now = previous_parts(run, "forecast_history"), run.plan["time"]
    kept_for = run.spec.retention.forecasts.total_seconds()
    if "forecasts" not in run.spec.retention.model_fields_set:  # Or a monthly one expires before its outcome.
        kept_for = max(kept_for, STEPS_KEPT * float(np.median([one.step for one in run.arrivals.values()])))
    files = [file for file in before.files if now - (file.issued or 0) < kept_for]
    names = list(run.state.places("forecast"))
    fresh = [name for name in names if run.state.summaries[name].action != "reused"]
    if fresh and run.plan["totals"]:  # One new forecast moves all the others.
        fresh = names
    issued = pa.scalar(round(now), pa.timestamp("s", "UTC")).cast(pa.timestamp("us", "UTC"))
    tables = (
        (name, table.select(HISTORY).add_column(0, "issued", pa.repeat(issued, len(table))))
        for name in fresh
        if (table := results.table(name, "forecast"))
    )
    if not (kept_for and (first := next(tables, None))):
        return replace(before, files=tuple(files))
    path = f"{TABLE_PARTS}/{run.id}.forecast_history.parquet"
    schema, rows = write_rows(run, path, first[1].schema, chain([first], tables))
    listing = Listing.of(schema)
    # Other keys, another kind of time or another unit make other series.
    if _kinds(listing) != _kinds(before) or run.has_new_unit:
        files = []
    return replace(listing, files=tuple(_merged(run, [*files, TableFile(path, rows, "one run", now)])))


def _kinds(table: Listing) -> dict[str, tuple[bool, bool]]:
    """Whether each column holds dates, and whether with a zone. Which zone or unit does not matter."""
    return {name: ("timestamp" in kind, "tz=" in kind) for name, kind in table.columns.items()}


def _merged(run: Run, files: list[TableFile]) -> list[TableFile]:
    """Merge the parts of single runs once there are enough of them. A merged part is not merged again."""
    single = [file for file in files if file.fingerprint == "one run"]
    if len(single) < PARTS_PER_MERGE:
        return files
    path, folder = f"{TABLE_PARTS}/{run.id}.forecast_history.merged.parquet", run.store.folder
    with folder.reader(single[-1].path) as newest:
        schema = pq.read_schema(newest)
    with (
        folder.writer(path) as target,
        pq.ParquetWriter(target, schema, compression="zstd", write_page_checksum=True) as writer,
    ):
        for file in single:
            with folder.reader(file.path) as source:
                writer.write_table(pq.read_table(source).cast(schema, safe=False))
    merged = TableFile(path, sum(file.rows for file in single), "merged", single[-1].issued)
    return [*(file for file in files if file not in single), merged]


def _accuracies(run: Run) -> Iterator[tuple[str, pa.Table]]:
    logs = ((name, formats.from_stream(cell)) for name, cell in run.state.cells("past_forecasts"))
    for names, tables in groups(logs):
        rows = pa.concat_tables(tables).to_pandas()
        rows["series"] = np.repeat(np.arange(len(names)), list(map(len, tables)))
        rows = rows[rows["y"].notna()]
        scores = row_scores(rows.assign(scale=np.nan), "forecast", rows["level"])
        scores = scores.assign(bias=rows["forecast"] - rows["y"], level=rows["level"])
        by_horizon = scores.groupby([rows["series"], rows["horizon"].astype(int)])
        means = by_horizon.mean().assign(count=by_horizon.size()).reset_index()
        means["rms_error"] = np.sqrt(means["squared_error"])
        table = pa.Table.from_pandas(means[ACCURACY.names], ACCURACY, preserve_index=False)
        for series, places in means.groupby("series").indices.items():
            yield names[series], table.slice(places[0], len(places))
