"""What the order of a column's distinct times shows, where each time by itself would be misread."""

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.notes import Notes, quoted

_FEWEST_TIMES = 6


def refuse_fiscal_years(stamps: pd.DatetimeIndex, name: str, *, has_repeats: bool) -> None:
    """Refuse years whose months run on from December to January, since either end may give them their name.

    Among several series, one that starts earlier than the first has that effect on a single year.
    """
    known = stamps.dropna().tz_localize(None).to_numpy().astype("M8[M]").astype(np.int64)
    years, months = np.divmod(pd.unique(known), 12)
    whole = [own for _, own in pd.Series(months).groupby(years) if len(own) >= _FEWEST_TIMES]
    wrapped = [own for own in whole if set(np.diff(own)) in ({1, -11}, {-1, 11})]
    if len(wrapped) > has_repeats and 2 * len(wrapped) >= len(whole):
        raise InputError(
            f"{quoted(name)} seems to hold fiscal years: the months run from December on to January within "
            "one year. Give each month its calendar year."
        )


def with_midnights_that_end_days(stamps: pd.Series, name: str, notes: Notes) -> pd.Series:
    """Move 00:00 to the next day if it always comes last among the rising times of its date."""
    if len(stamps) < _FEWEST_TIMES:
        return stamps
    local = stamps.dt.tz_localize(None).to_numpy()
    days = local.astype("M8[D]")
    is_midnight, rises = local == days, local[1:] > local[:-1]
    is_last = is_midnight & np.append(False, (days[1:] == days[:-1]) & np.append(False, rises[:-1]))
    if is_last.sum() < max(is_midnight.sum() - 1, 2) or not rises[~is_last[1:]].all():
        return stamps
    notes.warn(
        f"Read 00:00 in {quoted(name)} as the end of its day, since it comes after that day's other times."
    )
    return stamps.mask(is_last, stamps + pd.Timedelta(days=1))
