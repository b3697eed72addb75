"""Keeps from a run what must not be judged: unfinished buckets, mistyped dates, and a source that was cut."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading import SeriesTable
from str_pipeline.stages import stamps
from str_pipeline.stages.arrivals import Arrivals, each_series, usual_gaps
from str_pipeline.stages.naming import some_of

# Rows that lie this far ahead, or that leave the end of a series, are more than a revision.
FEW_STEPS = 7
FEWEST_ROWS_FOR_A_HABIT = 10
FEWEST_SERIES_IN_AN_EXODUS = 3
DAY, MONTH = 86_400, 2_629_746


def without_unsettled(
    table: SeriesTable, now: float, settle: float, *, keep_empty: bool
) -> tuple[SeriesTable, int]:
    """Leave out the values whose buckets ended less than `settle` seconds ago. A stamp starts its bucket.

    With `keep_empty` their rows stay, as the future of the covariates. Also returns how many were left out.
    """
    frame = table.frame
    positions, unsettled = stamps.positions(frame["ds"]), np.zeros(len(frame), bool)
    for _, _, rows in each_series(frame):
        step, _ = usual_gaps(positions[rows])
        ends = positions[rows] + step
        if step >= 28 * DAY:
            months = pd.DateOffset(months=round(step / MONTH))
            ends = stamps.positions(stamps.as_instants(frame["ds"].iloc[rows]) + months)
        unsettled[rows] = ends + settle > now
    if not (count := int(frame["y"][unsettled].count())):
        return table, 0
    kept = frame.assign(y=frame["y"].mask(unsettled)) if keep_empty else frame[~unsettled]
    note = f"{count:,} values are not judged yet, since their buckets have not settled (source.settle)."
    return replace(table, frame=kept.reset_index(drop=True), notes=(*table.notes, note)), count


def newest_believed(positions: np.ndarray) -> float:
    """Return the last position, unless it lies alone long after all others, as a mistyped date does."""
    distinct = np.unique(positions)
    step, habit = usual_gaps(distinct)
    is_lone = len(distinct) > FEWEST_ROWS_FOR_A_HABIT and distinct[-1] - distinct[-2] > _reach(step, habit)
    return float(distinct[-2] if is_lone else distinct.max(initial=-np.inf))


def _reach(step: float, habit: float) -> float:
    return max(FEW_STEPS * step, 2 * habit)


def without_strays(table: SeriesTable, now: float | None, front: float) -> tuple[SeriesTable, dict[str, str]]:
    """Leave out lone values far after all others, and give the stamp of one for each such series.

    Were such a row taken for the newest, the rows that truly follow would count as history. A series that
    resumes after a long gap is believed if others or the clock have come as far, or else at its next row.
    `front` is how far series outside the table have come.
    """
    frame = table.frame
    positions = stamps.positions(frame["ds"])
    suspects = []
    for name, valued, _ in each_series(frame):
        at = positions[valued]
        step, habit = usual_gaps(at)
        reach, count = _reach(step, habit), len(at)
        while count > FEWEST_ROWS_FOR_A_HABIT and at[count - 1] - at[count - 2] > reach:
            count -= 1
        front = max(front, at[count - 1])
        suspects += [(name, row, step, reach) for row in valued[count:]]
    strays = {
        row: name
        for name, row, step, reach in suspects
        if positions[row] > front + reach and not (now is not None and -step < now - positions[row] <= reach)
    }
    if not strays:
        return table, {}
    stamp_of = {name: stamps.label(frame["ds"].iloc[row]) for row, name in strays.items()}
    kept = frame.drop(index=frame.index[list(strays)])
    return replace(table, frame=kept.reset_index(drop=True)), stamp_of


def describe_strays(stamp_of: dict[str, str]) -> str:
    return (
        f"{len(stamp_of):,} series have a lone value long after all others, which is left out until rows "
        f"lead up to it or follow it: {some_of([f'{name} ({stamp})' for name, stamp in stamp_of.items()])}. "
        "Check its date."
    )


def cut_series(before: Arrivals, now: Arrivals, names: set[str], limit: float) -> dict[str, str]:
    """Give a reason for each series that lost its newest rows, and refuse a source that lost much more.

    `names` are all the series of the source, readable or not.
    Series may leave a source, so their rows count as lost only beside a cut, or if most of the rows went.
    """
    known = {name: one for name, one in before.items() if one.absent_since is None or name in now}
    if limit == 1 or not known:
        return {}
    lost = {name: max(one.rows - now[name].rows, 0) for name, one in known.items() if name in now}
    cut = [name for name, rows in lost.items() if rows > FEW_STEPS and now[name].last < known[name].last]
    gone = [name for name in known if name not in names]
    total, lost_rows = sum(one.rows for one in known.values()), sum(lost.values())
    is_exodus = len(gone) >= FEWEST_SERIES_IN_AN_EXODUS and 2 * sum(one.rows for one in now.values()) < total
    broken = [name for name in known if name in names and name not in now]  # As by half a line.
    if cut or is_exodus or (gone and broken):
        lost_rows += sum(known[name].rows for name in (*gone, *broken))
    remedy = "If that is intended, run once with checks.max_lost_share: 1."
    if lost_rows > limit * total or 2 * len(cut) > len(known):
        details = [f"{len(cut):,} series now end earlier ({some_of(cut)})"] * bool(cut)
        details += [f"{len(gone):,} are gone ({some_of(gone)})"] * bool(gone)
        raise InputError(
            f"The source has lost {lost_rows:,} of the {total:,} rows of history that the last run saw "
            f"({lost_rows / total:.0%}){': ' * bool(details)}{', and '.join(details)}. It may be cut "
            "short or still being written, so the run is held back and nothing was published. " + remedy
        )
    return {
        name: f"It has lost {lost[name]:,} rows and ends earlier than it did, so it is held back. {remedy}"
        for name in cut
    }


def describe_unsettled(names: Sequence[str]) -> str:
    return (
        f"The newest row of {len(names):,} series keeps being revised: {some_of(names)}. It seems to be read "
        "before it is complete, so a deviation of that row alone waits for the next one. Set source.settle "
        "to the time that a bucket takes to fill after it has ended, such as 15min."
    )
