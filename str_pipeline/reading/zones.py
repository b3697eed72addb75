"""Turns stamps with offsets from UTC into one zoned column that still shows the local clock."""

import datetime
import zoneinfo

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.notes import Notes, quoted

# Many zones share their rules, so these well-known ones are tried first.
_FAMILIAR = """Europe/Berlin Europe/London Europe/Helsinki America/New_York America/Chicago America/Denver
America/Los_Angeles Australia/Sydney Australia/Adelaide Pacific/Auckland Asia/Kolkata Asia/Kathmandu
Asia/Yangon America/St_Johns"""


def named_zone(name: str) -> datetime.tzinfo:
    try:
        return zoneinfo.ZoneInfo(name)
    except (KeyError, ValueError, OSError):
        raise InputError(f"--timezone {quoted(name)} is not known. Use a name like Europe/Berlin.") from None


def zoned(
    local: np.ndarray, offsets: np.ndarray, name: str, zone: str | None, notes: Notes
) -> pd.DatetimeIndex:
    """The instants that clock times and their offsets in minutes stand for."""
    instants = pd.DatetimeIndex(local - offsets.astype("timedelta64[m]")).tz_localize("UTC")
    known = ~np.isnat(local)
    distinct = np.unique(offsets[known])
    if len(distinct) == 1:
        return instants.tz_convert(datetime.timezone(datetime.timedelta(minutes=int(distinct[0]))))
    if zone is not None:
        return instants.tz_convert(named_zone(zone))
    match = _zone_with_offsets(instants[known], offsets[known])
    if match is None:
        notes.warn(
            f"The offsets in {quoted(name)} fit no one time zone, so seasons follow UTC. "
            "Give --timezone to follow a local clock."
        )
        return instants
    notes.tell(f"The offsets in {quoted(name)} change as in {match}, so that clock is used; see --timezone.")
    return instants.tz_convert(match)


def with_portable_zone(stamps: pd.Series) -> pd.Series:
    """The same instants in a zone that other programs accept in a Parquet file.

    Polars refuses a bare offset such as +05:30, unless it is whole hours. Such `stamps` get a named zone
    that shows the same clock times, or UTC where there is none.
    """
    offset = stamps.dt.tz and stamps.dt.tz.utcoffset(None)
    if not offset or not offset % datetime.timedelta(hours=1):
        return stamps
    instants = pd.DatetimeIndex(stamps.dropna().unique()).tz_convert("UTC")
    minutes = np.full(len(instants), offset // datetime.timedelta(minutes=1))
    return stamps.dt.tz_convert(_zone_with_offsets(instants, minutes) or "UTC")


def _zone_with_offsets(instants: pd.DatetimeIndex, offsets: np.ndarray) -> str | None:
    local = instants.tz_localize(None) + offsets.astype("timedelta64[m]")
    samples = (slice(None, None, len(local) // 50 + 1), slice(None))  # A few rows rule most zones out.
    for name in [*_FAMILIAR.split(), *sorted(zone for zone in zoneinfo.available_timezones() if "/" in zone)]:
        zone = zoneinfo.ZoneInfo(name)
        if all((instants[rows].tz_convert(zone).tz_localize(None) == local[rows]).all() for rows in samples):
            return name
    return None
