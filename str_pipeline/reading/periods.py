"""Columns that mix years, quarters, months, weeks or days, as tables of official statistics do."""

from collections import Counter
from collections.abc import Sequence
from enum import IntEnum

import pandas as pd

from str_pipeline.reading.cells import Cells
from str_pipeline.reading.notes import Notes, counted

# If fewer cells than this name another kind of period, they are more likely mistakes than a series.
_LEAST_CELLS = 3


class Period(IntEnum):
    """What a written time names, from the finest to the coarsest."""

    DAY = 0
    WEEK = 1
    MONTH = 2
    QUARTER = 3
    HALF_YEAR = 4
    YEAR = 5
    UNKNOWN = 6  # A placeholder like week 99, for what could not be dated.


LENGTHS = {
    Period.WEEK: pd.DateOffset(weeks=1),
    Period.MONTH: pd.DateOffset(months=1),
    Period.QUARTER: pd.DateOffset(months=3),
    Period.HALF_YEAR: pd.DateOffset(months=6),
    Period.YEAR: pd.DateOffset(years=1),
}


def slips_among(periods: Sequence[Period]) -> set[Period]:
    """The kinds of period that are so rare among a column's distinct times that they must be mistakes."""
    counts = Counter(periods)
    usual = max(counts, key=counts.__getitem__, default=Period.DAY)
    rare = {period for period, count in counts.items() if count < _LEAST_CELLS} - {usual}
    return {period for period in rare if period < usual or (usual == Period.DAY and counts[period] == 1)}


def finest_periods(long: pd.DataFrame, cells: Cells, notes: Notes) -> pd.DataFrame:
    """Keep, for each series, only the rows of the finest period in which it has values.

    The coarser rows summarise the finer ones, so they are not further observations.
    """
    period = long["period"]
    if period.nunique() < 2:
        return long
    valued = period.where(long["y"].notna()) if "y" in long else period
    finest = valued.groupby(long["series"]).transform("min").fillna(period.min())
    others = period != finest
    if others.any():
        notes.warn(
            f"The times mix periods. Kept the finest in which each series has values ({_named(finest)}), "
            f"and left out {counted(int(others.sum()), 'row')} of {_named(period[others])}, "
            f"first {cells.where(long['row'][others].iloc[0])}."
        )
    return long[~others]


def _named(periods: pd.Series) -> str:
    return " and ".join(
        Period(code).name.lower().replace("_", "-") + "s" for code in sorted(periods.unique())
    )
