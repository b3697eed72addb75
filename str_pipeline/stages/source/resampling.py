"""Turns raw events into one row for each series and bucket of time."""

from collections.abc import Mapping
from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading import SeriesTable
from str_pipeline.reading.denominators import whole_pairs
from str_pipeline.spec.sources import Resample
from str_pipeline.stages import stamps
from str_pipeline.stages.long_tables import joined
from str_pipeline.stages.source.screening import newest_believed

CALENDAR_STEPS = {"week": "W-MON", "month": "MS"}
MOST_ROWS = 100_000_000
IS_EMPTY = "strd.is_empty"
"""The column that marks the buckets without a row."""


def resampled(
    table: SeriesTable,
    settings: Resample,
    now: float,
    *,
    until_now: bool,
    front: float,
    known: Mapping[str, pd.Timestamp],
) -> SeriesTable:
    """A bucket is stamped with its start. Zeros run up to the source's newest bucket, or `until_now`.

    They never run up to a few rows long after all others, or a mistyped date would make an outage.
    `front` is the position that series outside the table have reached. The `known` series have buckets
    from the given times on even without a row.
    """
    frame, count = table.frame if "y" in table.frame else table.frame.assign(y=1.0), len(table.frame)
    frame = frame.assign(**{IS_EMPTY: False})
    if known:
        first_rows = pd.DataFrame({"unique_id": list(known), "ds": list(known.values())})
        frame = joined(
            [first_rows.astype({"ds": frame["ds"].dtype}).assign(y=np.nan, **{IS_EMPTY: True}), frame]
        )
    times = pd.DatetimeIndex(frame["ds"]).as_unit("us")
    present = pd.Timestamp(int(now), unit="s", tz=times.tz)
    reached = (
        present
        if until_now
        else pd.Timestamp(int(max(front, times.min().timestamp())), unit="s", tz=times.tz)
    )
    starts = _bucket_starts(times.min(), max(times.max(), reached), settings)
    buckets = starts.searchsorted(times, side="right") - 1
    series, labels = pd.factorize(frame["unique_id"])
    is_row = ~frame.pop(IS_EMPTY).to_numpy(bool)
    per = table.options.per if table.options.per in frame else None
    filled = _aggregated(
        frame[is_row].drop(columns=["unique_id", "ds"]), series[is_row], buckets[is_row], settings, per
    )

    current, least = starts.searchsorted([present, reached], side="right") - 1
    places = stamps.positions(starts)
    believed = places.searchsorted(newest_believed(places[buckets[buckets <= current]], now))
    newest = int(current if until_now else max(believed, least))
    past = pd.Series(np.where(buckets <= newest, buckets, -1))
    firsts, lasts = pd.Series(buckets).groupby(series).min(), past.groupby(series).max()
    if settings.absent_is_zero:
        lasts[:] = newest
    lengths = np.maximum(lasts - firsts + 1, 0).to_numpy()
    _require_few(lengths.sum())
    spans = [np.arange(first, first + length) for first, length in zip(firsts, lengths, strict=True)]
    wanted = pd.MultiIndex.from_arrays([np.repeat(np.arange(len(labels)), lengths), np.concatenate(spans)])
    rows = filled.reindex(wanted.union(filled.index).sort_values())
    is_absent = ~rows.index.isin(filled.index)
    if settings.absent_is_zero:
        for name in filter(None, ("y", per)):
            rows[name] = rows[name].mask(is_absent, 0.0)

    series, buckets = (rows.index.get_level_values(level) for level in (0, 1))
    keys = pd.DataFrame({"unique_id": labels[series], "ds": starts[buckets]})
    note = (
        f"Took the {settings.how} of {count:,} rows in {len(rows):,} buckets (source.resample). "
        f"{is_absent.sum():,} had no row, and are {'zero' if settings.absent_is_zero else 'missing'}."
    )
    frame = keys.join(rows.reset_index(drop=True)).assign(**{IS_EMPTY: is_absent})
    return replace(table, frame=frame, notes=(*table.notes, note))


def _aggregated(
    data: pd.DataFrame, series: np.ndarray, buckets: np.ndarray, settings: Resample, per: str | None
) -> pd.DataFrame:
    """Covariates are averaged, or take their last label. A denominator is treated as the value is."""
    groups = (whole_pairs(data, per, [series, buckets]) if per else data).groupby([series, buckets])
    values = groups["y"].sum(min_count=1) if settings.how == "sum" else groups["y"].agg(settings.how)
    others = {
        name: groups[name].mean() if dtype.kind in "biuf" else groups[name].last()
        for name, dtype in data.dtypes.items()
        if name != "y"
    }
    if per:
        is_summed = settings.how in ("sum", "count")
        others[per] = groups[per].sum(min_count=1) if is_summed else groups[per].agg(settings.how)
    return pd.DataFrame({"y": values.astype(float), **others})


def _bucket_starts(first: pd.Timestamp, last: pd.Timestamp, settings: Resample) -> pd.DatetimeIndex:
    """List the buckets on the local clock. An hour that a clock change repeats gets its own buckets."""
    every, zone, midnight = settings.every, first.tz, first.tz_localize(None).normalize()
    if isinstance(every, str):
        step = pd.tseries.frequencies.to_offset(CALENDAR_STEPS[every])
        wall = pd.date_range(step.rollback(midnight), last.tz_localize(None), freq=step, unit="us")
    else:
        _require_few((last - first) / every)
        if zone and every <= timedelta(hours=1):
            start = midnight.tz_localize(zone, ambiguous=True, nonexistent="shift_forward")
            return pd.date_range(start, last, freq=pd.Timedelta(every), unit="us")
        wall = pd.date_range(midnight, last.tz_localize(None), freq=pd.Timedelta(every), unit="us")
    return wall.tz_localize(zone, np.ones(len(wall), dtype=bool), "shift_forward").unique() if zone else wall


def _require_few(rows: float) -> None:
    if rows > MOST_ROWS:
        raise InputError(
            f"source.resample would make {rows:,.0f} rows, more than {MOST_ROWS:,}. "
            "Choose longer buckets, or look for a mistyped date."
        )
