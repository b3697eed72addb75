"""Tables and stamps in the compact forms that the report's script reads."""

import base64
import datetime
import json
import math
from typing import Any

import numpy as np
import pandas as pd

ABSENT_CODE = 65535
EVENT_STAMPS = ("start", "end", "peak")
EVENT_TEXTS = ("kind", "direction", "explanation")
EVENT_NUMBERS = ("score", "observed", "expected", "rows")


def to_json(value: Any) -> str:
    """JSON that cannot end the script element that holds it, whatever text is inside."""
    return json.dumps(value, separators=(",", ":"), allow_nan=False).replace("<", "\\u003c")


def exact(values: np.ndarray) -> dict[str, Any]:
    """Numbers at full precision."""
    return {"floats": base64.b64encode(values.astype("<f8").tobytes()).decode()}


def quantised(values: np.ndarray) -> dict[str, Any]:
    """Numbers in 16 bits of their own range, which is finer than any screen."""
    known = np.isfinite(values)
    low, high = (values[known].min(), values[known].max()) if known.any() else (0.0, 0.0)
    step = (high - low) / (ABSENT_CODE - 1)
    codes = np.where(known, np.rint((values - low) / (step or 1.0)), ABSENT_CODE).astype("<u2")
    return {"low": float(low), "step": float(step), "codes": base64.b64encode(codes.tobytes()).decode()}


def is_calendar(index: pd.Index) -> bool:
    return isinstance(index, pd.DatetimeIndex | pd.PeriodIndex)


def positions(index: pd.Index) -> np.ndarray:
    """Where stamps lie on a chart: milliseconds on the local clock, or the numbers themselves."""
    if isinstance(index, pd.PeriodIndex):
        index = index.to_timestamp()
    if isinstance(index, pd.DatetimeIndex):
        local = index if index.tz is None else index.tz_localize(None)
        return local.to_numpy().astype("datetime64[us]").astype(np.int64) / 1000
    if pd.api.types.is_numeric_dtype(index.dtype):
        return index.to_numpy(float)
    return np.arange(len(index), dtype=float)


def stamp_label(stamp: Any) -> str:
    """A stamp as people write it, without a time of midnight or zero seconds."""
    if pd.isna(stamp):
        return ""
    if isinstance(stamp, datetime.datetime):
        return stamp.strftime("%Y-%m-%d %H:%M:%S").removesuffix(":00").removesuffix(" 00:00")
    return f"{stamp:.10g}" if isinstance(stamp, float) else str(stamp)


def text(value: Any) -> str:
    return "" if pd.isna(value) else str(value)


def number(value: Any) -> float | None:
    return None if pd.isna(value) or not math.isfinite(value) else float(value)


def event_records(events: pd.DataFrame) -> list[dict[str, Any]]:
    """A record per row of an events table, with those of the known columns that it has."""
    records: list[dict[str, Any]] = [{} for _ in range(len(events))]
    if not records:
        return records
    for names, convert in ((EVENT_STAMPS, stamp_label), (EVENT_TEXTS, text), (EVENT_NUMBERS, number)):
        for name in names:
            if name in events.columns:
                for record, value in zip(records, events[name].tolist(), strict=True):
                    record[name] = convert(value)
    return records
