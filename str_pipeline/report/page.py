"""The data behind one series' page.

A page is a line of JSON for the overview, then the compressed JSON that the browser draws from.
"""

import json
import zlib
from collections.abc import Mapping
from typing import Any, Protocol

import numpy as np
import pandas as pd

from str_pipeline.report import encoding

ROWS_KEPT_WHOLE = 20_000
THINNING_BUCKETS = 1_200
LATEST_ROWS_KEPT = 2_500
EVENTS_KEPT_IN_DETAIL = 20
ROWS_AROUND_EVENT = 150
EVENTS_LISTED = 500
SPARKLINE_BUCKETS = 40
SPARKLINE_LEVELS = 26

Columns = dict[str, np.ndarray]


class Reportable(Protocol):
    """What a page needs of a fit, beside `to_frame` if the components are not given."""

    @property
    def warnings(self) -> tuple[str, ...]: ...

    def summary(self) -> str: ...


def series_page(
    unique_id: str,
    fit: Reportable,
    scores: pd.DataFrame | None,
    events: pd.DataFrame | None,
    forecast: pd.DataFrame | None = None,
    *,
    components: pd.DataFrame | None = None,
) -> bytes:
    """One series' page, to be stored as it is and later given to `write_report`.

    The tables are those of `fit.score()`, `fit.anomalies()` and `fit.forecast()`, on their time index.
    The scores may cover rows that the fit has not seen; pass None for a series that is not monitored.
    A caller that already has `fit.to_frame()` saves time by passing it as `components`.
    """
    components = fit.to_frame() if components is None else components  # type: ignore[attr-defined]
    history = components if scores is None else scores
    records = [] if events is None else _events(events)
    focus = np.array([record["at"] for record in records[:EVENTS_KEPT_IN_DETAIL]])
    history_x, history_columns = _sorted_columns(history)
    component_x, component_columns = _sorted_columns(components)
    if scores is None:
        history_columns = {name: history_columns[name] for name in ("y", "fitted")}
    component_columns = _drawn_components(component_columns)
    body = {
        "id": str(unique_id),
        "calendar": encoding.is_calendar(history.index),
        "zone": str(getattr(history.index, "tz", None) or ""),
        "history": _table(history_x, history_columns, focus),
        "components": _table(component_x, component_columns, focus),
        "forecast": None if forecast is None or forecast.empty else _forecast_table(forecast),
        "events": records,
        "eventCount": 0 if events is None else len(events),
        "summary": fit.summary(),
        "warnings": list(fit.warnings),
    }
    headline = {"rows": len(history), "spark": _sparkline(history_columns["y"])}
    return encoding.to_json(headline).encode() + b"\n" + zlib.compress(encoding.to_json(body).encode(), 1)


def split_page(page: bytes) -> tuple[dict[str, Any], bytes]:
    """What the overview shows of a page, and the compressed rest."""
    headline, _, body = page.partition(b"\n")
    return json.loads(headline), body


def _drawn_components(columns: Columns) -> Columns:
    """Where the level has shifts, it takes the place of the trend, which then lies far from the data."""
    starts = ("level" if "level" in columns else "trend", ("seasonal_", "effect_"), "remainder")
    return {name: values for start in starts for name, values in columns.items() if name.startswith(start)}


def _events(events: pd.DataFrame) -> list[dict[str, Any]]:
    if events.empty:
        return []
    ranked = events.iloc[np.argsort(-events["score"].to_numpy(float), kind="stable")[:EVENTS_LISTED]]
    records = encoding.event_records(ranked)
    for key, column in (("from", "start"), ("to", "end"), ("at", "peak")):
        for record, x in zip(records, encoding.positions(pd.Index(ranked[column])), strict=True):
            record[key] = float(x)
    return records


def _sorted_columns(frame: pd.DataFrame) -> tuple[np.ndarray, Columns]:
    x = encoding.positions(frame.index)
    order = np.argsort(x, kind="stable")
    if not all(dtype.kind in "fiub" for dtype in frame.dtypes):
        frame = frame.select_dtypes(["number", "bool"])
    return x[order], dict(zip(map(str, frame.columns), frame.to_numpy(float)[order].T, strict=True))


def _forecast_table(forecast: pd.DataFrame) -> dict[str, Any]:
    x, columns = _sorted_columns(forecast)
    return _table(x, {name: v for name, v in columns.items() if name.startswith("forecast")}, np.empty(0))


def _table(x: np.ndarray, columns: Columns, focus: np.ndarray) -> dict[str, Any]:
    rows = slice(None) if len(x) <= ROWS_KEPT_WHOLE else _rows_worth_keeping(x, columns, focus)
    return {
        "rows": len(x),
        "x": encoding.exact(x[rows]),
        "columns": [
            [name, encoding.exact(values[rows]) if name == "y" else encoding.quantised(values[rows])]
            for name, values in columns.items()
        ],
    }


def _rows_worth_keeping(x: np.ndarray, columns: Mapping[str, np.ndarray], focus: np.ndarray) -> np.ndarray:
    """Each line's local extremes, which keep its outline, and all rows that are recent or near an event."""
    keep = np.zeros(len(x), bool)
    keep[0] = keep[-LATEST_ROWS_KEPT:] = True
    for name, values in columns.items():
        if not name.endswith(("_lower", "_upper")):
            keep[_extreme_rows(values, THINNING_BUCKETS)] = True
    for row in np.searchsorted(x, focus):
        keep[max(row - ROWS_AROUND_EVENT, 0) : row + ROWS_AROUND_EVENT] = True
    return np.flatnonzero(keep)


def _extreme_rows(values: np.ndarray, buckets: int) -> np.ndarray:
    """The rows of the least and the greatest value in each of at most `buckets` runs of rows."""
    width = -(-len(values) // buckets)
    padded = np.concatenate([values, np.full(-len(values) % width, np.nan)]).reshape(-1, width)
    absent, first = np.isnan(padded), np.arange(0, padded.size, width)
    lowest = np.where(absent, np.inf, padded).argmin(axis=1)
    highest = np.where(absent, -np.inf, padded).argmax(axis=1)
    return np.union1d(first + lowest, first + highest)


def _sparkline(values: np.ndarray) -> str:
    """The series' outline as letters, from "a" for its least value to "z" for its greatest."""
    known = values[np.isfinite(values)]
    if not known.size:
        return ""
    outline = known[_extreme_rows(known, SPARKLINE_BUCKETS)]
    heights = (outline - outline.min()) / (np.ptp(outline) or 1.0) * (SPARKLINE_LEVELS - 1)
    return (np.rint(heights) + ord("a")).astype(np.uint8).tobytes().decode()
