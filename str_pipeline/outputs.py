"""Reads what a pipeline has published, from a local folder or object storage alike."""

import io
from typing import Any

import pandas as pd

import str_core
from str_core import InputError
from str_pipeline.spec.loading import Pipeline, as_spec
from str_pipeline.stages.kept_rows.frames import as_frame
from str_pipeline.storage.published import listing, read_table
from str_pipeline.storage.rows import DELIVERY, KeptRows
from str_pipeline.storage.state import State
from str_pipeline.storage.store import Store


def read_output(
    pipeline: Pipeline, table: str, *, columns: list[str] | None = None, filters: Any = None, **options: Any
) -> pd.DataFrame:
    """Read a table that the pipeline's latest run has published.

    It works alike on local disks and object storage, and under either `output.layout`.

    Parameters
    ----------
    pipeline : str, path, mapping or PipelineSpec
        The path of the pipeline file, or its content. Relative paths in a mapping start from the
        working directory.
    table : str
        One of `"components"`, `"anomalies"` and `"status"`. A pipeline that forecasts also has
        `"forecasts"`, `"forecast_history"` and `"accuracy"`.
    columns : list of str, optional
        The columns to read. The default is all of them.
    filters : list of tuple or pyarrow.compute.Expression, optional
        The rows to read, as in `pandas.read_parquet`: for example, `[("unique_id", "==", "north")]`.
    **options : Any
        Other keywords of `pandas.read_parquet`, such as `dtype_backend`.

    Returns
    -------
    pandas.DataFrame
        The table, sorted by series and time.

    Raises
    ------
    InputError
        If the pipeline has not published a run, or the run has no such table.

    Examples
    --------
    This continues the example of `run_pipeline`.

    >>> from str_pipeline.outputs import read_output
    >>> forecasts = read_output("sales.yaml", "forecasts", columns=["shop", "ds", "forecast"])
    >>> forecasts.tail(3).round({"forecast": -1})
        shop         ds  forecast
    4  north 2024-03-15     100.0
    5  north 2024-03-16     120.0
    6  north 2024-03-17     120.0
    """
    store, run_id = _latest(pipeline)
    options |= {"columns": columns, "filters": filters}
    return store.reading(run_id, lambda found: read_table(store, listing(store, found, table), **options))


def load_fit(pipeline: Pipeline, unique_id: str) -> str_core.Fit:
    """Load the fit that a pipeline holds for one series.

    Runs score new rows without refitting until `search.refit_after` has passed, so the fit may end
    before the newest row of the published tables.

    Parameters
    ----------
    pipeline : str, path, mapping or PipelineSpec
        The path of the pipeline file, or its content. Relative paths in a mapping start from the
        working directory.
    unique_id : str
        The series, as the `status` table names it.

    Returns
    -------
    str_core.Fit
        The series' most recent fit, which can forecast, plot and summarise like any other.

    Raises
    ------
    InputError
        If the pipeline has not published a run, or has no fit of this series.

    Examples
    --------
    This continues the example of `run_pipeline`.

    >>> from str_pipeline.outputs import load_fit
    >>> fit = load_fit("sales.yaml", "north")
    >>> fit.nobs, list(fit.seasonal)
    (70, ['week'])
    """
    store, run_id = _latest(pipeline)
    if not (content := store.reading(run_id, lambda found: State(store, found).cell(unique_id, "fit"))):
        raise InputError(
            f"There is no fit of {unique_id!r}. The status table lists the series and any failures."
        )
    return str_core.load(io.BytesIO(content))


def read_kept_rows(pipeline: Pipeline) -> pd.DataFrame:
    """Read the rows that a pipeline with `source.incremental` keeps.

    They include those of series that have failed or left the source, and of runs that did not finish.

    Parameters
    ----------
    pipeline : str, path, mapping or PipelineSpec
        The path of the pipeline file, or its content. Relative paths in a mapping start from the
        working directory.

    Returns
    -------
    pandas.DataFrame
        The columns `unique_id`, `ds`, `y` and those that the model reads, sorted by series and time.

    Raises
    ------
    InputError
        If the pipeline has kept no rows, or a file of them is damaged.
    """
    spec = as_spec(pipeline)
    kept = KeptRows.newest(Store.of(spec))
    if kept is None or not kept.series:
        raise InputError(
            f"The pipeline {spec.name} has no index of kept rows. Run it with source.incremental."
        )
    tables = ((name, table) for name in kept.series for table in kept.rows(name))
    return as_frame(tables, kept.time_zone).drop(columns=DELIVERY)


def _latest(pipeline: Pipeline) -> tuple[Store, str]:
    spec = as_spec(pipeline)
    store = Store.of(spec)
    if (run_id := store.latest()) is None:
        raise InputError(f"The pipeline {spec.name} has not published a run yet. Run it with `strd run`.")
    store.reading(run_id, store.manifest)  # Refuses a newer format.
    return store, run_id
