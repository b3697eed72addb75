"""Handles rows of one series that share a stamp.

The frames here are sorted by `series` (a code) and `ds`, and `row` is each row's position in the cells.
"""

from collections.abc import Sequence

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.cells import Cells
from str_pipeline.reading.columns import EXTRA, Roles
from str_pipeline.reading.denominators import whole_pairs
from str_pipeline.reading.hidden_series import other_differences, refuse_hidden_series
from str_pipeline.reading.notes import Notes, counted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.zones import named_zone

_CHANGE_MONTHS = (2, 3, 4, 9, 10, 11)
_CHANGE_HOURS = (23, 0, 1, 2, 3)
# In nanoseconds, the default of pandas 2, sums with dates before 1677 would overflow.
_HOUR = pd.Timedelta(hours=1).as_unit("s")
_DONE = {"mean": "Averaged", "sum": "Summed", "first": "Kept the first of", "last": "Kept the last of"}


def settle_repeats(
    long: pd.DataFrame, cells: Cells, roles: Roles, options: ReadOptions, notes: Notes
) -> pd.DataFrame:
    """Drop exact copies, keep the hour that a clock change doubles, and combine the rest by the rule."""
    if not _follows_same(long).any():
        return long
    rule = options.repeats
    data = [column for column in long.columns if column not in ("series", "ds", "row")]
    doubled = _doubled_hours(long, options.timezone)
    if rule is None:
        single = long[~doubled]
        refuse_hidden_series(single, np.cumsum(~_follows_same(single)) - 1, cells, roles)
    if rule not in ("sum", "keep"):  # Two equal sales on one day are both to be summed.
        copies = long.duplicated(["series", "ds", *data], keep="last" if rule == "last" else "first")
        # Equal values in the doubled hour are both readings, unless the series has copies at other times.
        copies &= ~doubled | long["series"].isin(long["series"][copies & ~doubled])
        if copies.any():
            groups = long.groupby(["series", "ds", *data], dropna=False, sort=False).ngroup().to_numpy()
            notes.warn(
                f"Left out {counted(int(copies.sum()), 'row')} that exactly repeated another, first "
                f"{cells.where(long['row'][copies].iloc[0])}.{other_differences(long, groups, cells, roles)}"
            )
            long = long[~copies].reset_index(drop=True)
            doubled = _doubled_hours(long, options.timezone)
    if doubled.any():
        notes.tell(
            "Kept both passes of the hour that a clock change doubles, "
            f"first at {long['ds'][doubled].iloc[0]}."
        )

    follows = _follows_same(long) & ~doubled
    if not follows.any():
        return long
    second = int(np.argmax(follows))
    stamps = int((follows & ~np.roll(follows, 1)).sum())
    what = (
        f"the rows at {counted(stamps, 'repeated time')}, first {long['ds'].iloc[second]} in "
        f"{cells.where(long['row'].iloc[second - 1])} and {cells.where(long['row'].iloc[second])}"
    )
    if rule == "error":
        raise InputError(
            f"Values differ between {what}. Correct them, or choose another rule with --repeats."
        )
    if rule is None:
        notes.warn(
            f"Averaged {what}.{other_differences(long, np.cumsum(~follows) - 1, cells, roles)} "
            "--repeats can sum them, or keep the first, the last or all."
        )
    else:
        notes.tell(f"{_DONE.get(rule, 'Kept all')} {what}.")
    per = EXTRA + options.per if options.per in roles.extras else None
    return long if rule == "keep" else _combined(long, np.cumsum(~follows), data, rule or "mean", per)


def _follows_same(long: pd.DataFrame) -> np.ndarray:
    return (long["series"].eq(long["series"].shift()) & long["ds"].eq(long["ds"].shift())).to_numpy()


def _combined(
    long: pd.DataFrame, group: np.ndarray, data: Sequence[str], rule: str, per: str | None
) -> pd.DataFrame:
    """Reduce each group to one row. Covariates are averaged even under `sum`: temperatures do not add up."""
    if rule in ("first", "last"):
        return long[~pd.Series(group).duplicated(keep=rule).to_numpy()].reset_index(drop=True)
    groups = (whole_pairs(long, per, group) if per and "y" in long else long).groupby(group)
    combined = groups.first()
    for column in data:
        if column in ("y", per) and rule == "sum":
            combined[column] = groups[column].sum(min_count=1)
        elif long[column].dtype.kind == "f":
            combined[column] = groups[column].mean()
    return combined.reset_index(drop=True)


def _doubled_hours(long: pd.DataFrame, zone: str | None) -> np.ndarray:
    """Mark the pairs of naive stamps that look like the hour that repeats when clocks go back.

    That hour is at night, in a season of clock changes, and no other hour near it repeats. The series must
    have hourly or finer rows. Data that is stamped with the end of each hour shows it one hour late, so
    several hours are accepted.
    """
    doubled = np.zeros(len(long), dtype=bool)
    if long["ds"].dtype.kind != "M" or long["ds"].dt.tz is not None:
        return doubled
    follows = _follows_same(long)
    repeated = long.loc[follows | np.roll(follows, -1), ["series", "ds"]]
    stamps = repeated["ds"]
    night = (stamps + _HOUR).dt.normalize()
    if zone is None:
        plausible = (night.dt.day_of_week == 6) & night.dt.month.isin(_CHANGE_MONTHS)
    else:
        clock = named_zone(zone)
        ambiguous = [
            (stamps - late * _HOUR).dt.tz_localize(clock, ambiguous="NaT", nonexistent="shift_forward")
            for late in (0, 1)
        ]
        plausible = ambiguous[0].isna() | ambiguous[1].isna()
    that_night = stamps.groupby([repeated["series"], night])
    plausible &= stamps.dt.hour.isin(_CHANGE_HOURS)
    plausible &= that_night.transform("max") - that_night.transform("min") < _HOUR
    plausible &= repeated.groupby(["series", "ds"])["ds"].transform("size") == 2
    step = long["ds"].diff()
    hourly = long["series"][(step > pd.Timedelta(0)) & (step <= _HOUR) & (long["series"].diff() == 0)]
    doubled[repeated.index[plausible & repeated["series"].isin(hourly)]] = True
    return doubled
