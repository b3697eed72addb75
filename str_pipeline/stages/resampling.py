"""Turns raw events into one row for each series and bucket of time."""

from dataclasses import replace
from datetime import timedelta

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading import SeriesTable
from str_pipeline.spec.sections import Resample
from str_pipeline.stages import stamps
from str_pipeline.stages.admission import FEW_STEPS, FEWEST_ROWS_FOR_A_HABIT

CALENDAR_STEPS = {"week": "W-MON", "month": "MS"}
MOST_ROWS = 100_000_000


def resampled(table: SeriesTable, settings: Resample, now: float, *, until_now: bool) -> SeriesTable:
    """A bucket is stamped with its start. Zeros run up to the source's newest bucket, or `until_now`.

    They never run up to a lone row long after all others, or a mistyped date would make an outage.
    """
    frame, times = table.frame, stamps.as_instants(table.frame["ds"]).as_unit("us")
    present = pd.Timestamp(int(now), unit="s", tz=times.tz)
    starts = _bucket_starts(times.min(), max(times.max(), present) if until_now else times.max(), settings)
    buckets = starts.searchsorted(times, side="right") - 1
    series, labels = pd.factorize(frame["unique_id"])
    filled = _aggregated(frame.drop(columns=["unique_id", *table.keys, "ds"]), series, buckets, settings)

    current = int(starts.searchsorted(present, side="right")) - 1
    newest = current if until_now else _newest_believed(buckets[buckets <= current])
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
        rows["y"] = rows["y"].mask(is_absent, 0.0)

    keys = frame[["unique_id", *table.keys]].drop_duplicates("unique_id").take(rows.index.get_level_values(0))
    keys = keys.reset_index(drop=True).assign(ds=starts[rows.index.get_level_values(1)])
    note = (
        f"Took the {settings.how} of {len(frame):,} rows in {len(rows):,} buckets (source.resample). "
        f"{is_absent.sum():,} had no row, and are {'zero' if settings.absent_is_zero else 'missing'}."
    )
    return replace(table, frame=keys.join(rows.reset_index(drop=True)), notes=(*table.notes, note))


def _newest_believed(buckets: np.ndarray) -> int:
    occupied = np.unique(buckets)
    gaps = np.diff(occupied)
    is_lone = len(gaps) >= FEWEST_ROWS_FOR_A_HABIT and gaps[-1] > max(FEW_STEPS, 2 * gaps[:-1].max())
    return int(occupied[-2] if is_lone else occupied.max(initial=-1))


def _aggregated(
    data: pd.DataFrame, series: np.ndarray, buckets: np.ndarray, settings: Resample
) -> pd.DataFrame:
    """Covariates are averaged, or take their last label."""
    groups = (data if "y" in data else data.assign(y=1.0)).groupby([series, buckets])
    values = groups["y"].sum(min_count=1) if settings.how == "sum" else groups["y"].agg(settings.how)
    others = {
        name: groups[name].mean() if dtype.kind in "biuf" else groups[name].last()
        for name, dtype in data.dtypes.items()
        if name != "y"
    }
    return pd.DataFrame({"y": values.astype(float), **others})


def _bucket_starts(first: pd.Timestamp, last: pd.Timestamp, settings: Resample) -> pd.DatetimeIndex:
    """On the local clock, except that an hour which a clock change doubles has buckets of its own."""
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
