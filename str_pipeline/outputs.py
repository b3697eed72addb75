"""Reads what a pipeline has published, from a local folder or object storage alike."""

import io
from os import PathLike
from typing import Any

import pandas as pd

import str_core
from str_core import InputError
from str_pipeline.spec import PipelineSpec, load_spec
from str_pipeline.storage.published import listing, read_table
from str_pipeline.storage.state import State
from str_pipeline.storage.store import Store

Pipeline = PipelineSpec | str | PathLike[str]


def read_output(pipeline: Pipeline, table: str, **options: Any) -> pd.DataFrame:
    """A whole table of the latest run, under either layout.

    Args:
        pipeline: The path of its file, or its spec.
        table: `components`, `anomalies`, `status`, `forecasts`, `forecast_history` or `accuracy`.
        **options: Those of `pandas.read_parquet`, such as `columns` and `filters`.
    """
    store, run_id = _latest(pipeline)
    return read_table(store, listing(store, run_id, table), **options)


def load_fit(pipeline: Pipeline, unique_id: str) -> str_core.Fit:
    """The fit that the pipeline holds for a series, as `str_core.load` gives it."""
    if not (content := State(*_latest(pipeline)).cell(unique_id, "fit")):
        raise InputError(
            f"There is no fit of {unique_id!r}. The status table lists the series and any failures."
        )
    return str_core.load(io.BytesIO(content))


def _latest(pipeline: Pipeline) -> tuple[Store, str]:
    spec = pipeline if isinstance(pipeline, PipelineSpec) else load_spec(pipeline)
    store = Store.of(spec)
    if (run_id := store.latest()) is None:
        raise InputError(f"The pipeline {spec.name} has not published a run yet.")
    store.manifest(run_id)  # Refuses a newer format.
    return store, run_id
