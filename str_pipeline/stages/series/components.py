"""A series' components, and how they are stored."""

from typing import Any

import numpy as np
import pyarrow as pa

from str_core.data.tables import Table
from str_pipeline.report.portrait import USUAL_LEVEL
from str_pipeline.stages.series import fits
from str_pipeline.storage import formats
from str_pipeline.storage.records import COMPONENTS

FEWEST_ROWS_TO_JUDGE_A_FIT = 10


def of(current: fits.Current) -> Table:
    """The table of `fit.to_frame()` for each of the task's rows."""
    task, fit = current.task, current.fit
    if current.loan:
        return current.loan.components(USUAL_LEVEL, None)
    # Recent rows always come from the outlook, so that the next run finds the same bytes for them.
    ahead = current.outlook.components(task.stamps[task.recent], task.y[task.recent])
    if ahead and task.job.is_between_refits:
        return ahead
    assert fit is not None
    if task.job.is_between_refits:
        return fit.state.table(USUAL_LEVEL, "fit", task.rows)
    table = fit.state.table(USUAL_LEVEL, "fit")
    if len(task.at[current.unseen]):
        table = Table.joined([table, fit.state.table(USUAL_LEVEL, "fit", task.rows.iloc[current.unseen])])
    return Table.joined([table.take(slice(task.job.settled_count)), ahead]) if ahead else table


def fields(current: fits.Current, table: Table, newest: int) -> dict[str, Any]:
    """The rows are stored in three pieces, so that one more row changes only the smallest.

    The pieces are the settled rows, the recent ones, and of those the `newest`.
    """
    task, count = current.task, len(table.rows)
    settled = task.recent.start if task.job.settled_count else count
    edges = [0, settled, max(count - newest, settled), count]
    stored = Table(table.rows, table.columns | {"per": task.per}) if task.settings.model.per else table
    cells = {
        name: as_stream(stored.take(slice(start, stop))) if stop > start else b""
        for name, start, stop in zip(COMPONENTS, edges, edges[1:], strict=False)
    }
    if task.job.is_between_refits:
        del cells["components"]
    return cells | {"sum_error": _sum_error(table.columns), "degraded": _has_degraded(current, table)}


def as_stream(table: Table, **more: Any) -> bytes:
    """Encode a table of numbers for the record, with any `more` columns."""
    cells = {name: pa.array(column, from_pandas=True) for name, column in table.columns.items()}
    return formats.to_stream(pa.table({"ds": pa.array(table.rows)} | cells | more))


def _has_degraded(current: fits.Current, table: Table) -> bool:
    """Whether unseen rows have several times the usual error. Medians keep one incident from deciding."""
    task = current.task
    unseen = table.columns["remainder"][current.unseen]
    errors = np.abs(np.append(unseen, fits.errors_of_replaced_fit(task, FEWEST_ROWS_TO_JUDGE_A_FIT)))
    if np.count_nonzero(~np.isnan(errors)) < FEWEST_ROWS_TO_JUDGE_A_FIT:
        return False
    rounding = 1e-9 * np.nanmax(np.abs(table.columns["y"]))
    return bool(np.nanmedian(errors) > task.settings.error_ratio * current.outlook.usual_error + rounding)


def _sum_error(columns: dict[str, np.ndarray]) -> float:
    """The largest gap between a value and the sum of its parts, relative to the largest of them."""
    estimates = [name for name in columns if f"{name}_lower" in columns]
    terms = [name for name in estimates if name == "trend" or name.startswith(("seasonal_", "effect_"))]
    parts = np.array([columns[name] for name in (*terms, "remainder")])
    with np.errstate(invalid="ignore"):  # The logarithm of an outage is infinite.
        gaps = np.abs(parts.sum(axis=0) - columns["y"])
    known = np.isfinite(gaps)
    if not known.any():
        return np.inf
    return float(gaps[known].max() / (np.abs(parts[:, known]).max() or 1.0))
