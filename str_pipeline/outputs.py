"""Reads what a pipeline has published, from a local folder or object storage alike."""

import io
from os import PathLike
from typing import Any

import pandas as pd

import str_core
from str_core import InputError
from str_pipeline.spec import PipelineSpec, load_spec
from str_pipeline.storage.records import State
from str_pipeline.storage.store import Store

Pipeline = PipelineSpec | str | PathLike[str]


def read_output(pipeline: Pipeline, table: str, **options: Any) -> pd.DataFrame:
    """`components`, `anomalies`, `forecasts` or `status` of the latest run. Options go to `read_parquet`."""
    store, run_id = _latest(pipeline)
    with store.folder.reader(f"runs/{run_id}/{table}.parquet") as file:
        return pd.read_parquet(file, **options)


def load_fit(pipeline: Pipeline, unique_id: str) -> str_core.Fit:
    """The fit that the pipeline holds for a series, as `str_core.load` gives it."""
    record = State(*_latest(pipeline)).get(unique_id)
    if record is None or not record.fit:
        raise InputError(
            f"There is no fit of {unique_id!r}. The status table lists the series and any failures."
        )
    return str_core.load(io.BytesIO(record.fit))


def _latest(pipeline: Pipeline) -> tuple[Store, str]:
    spec = pipeline if isinstance(pipeline, PipelineSpec) else load_spec(pipeline)
    store = Store.of(spec)
    if (run_id := store.latest()) is None:
        raise InputError(f"The pipeline {spec.name} has not published a run yet.")
    store.manifest(run_id)  # Refuses a newer format.
    return store, run_id
