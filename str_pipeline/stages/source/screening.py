"""Keeps from a run what must not be judged: unfinished buckets, mistyped dates, and a source that was cut."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading import SeriesTable
from str_pipeline.stages import stamps
from str_pipeline.stages.long_tables import series_with_values
from str_pipeline.stages.naming import some_of
from str_pipeline.stages.source.arrivals import Arrival, Arrivals, Strays, growth, horizon
from str_pipeline.stages.source.stretches import FEW_STEPS, Gap, Stretches, usual_gaps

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
    for _, _, rows in series_with_values(frame):
        step, _ = usual_gaps(positions[rows])
        ends = positions[rows] + step
        if step >= 28 * DAY:
            months = pd.DateOffset(months=round(step / MONTH))
            ends = stamps.positions(frame["ds"].iloc[rows] + months)
        unsettled[rows] = ends + settle > now
    if not (count := int(frame["y"][unsettled].count())):
        return table, 0
    kept = frame.assign(y=frame["y"].mask(unsettled)) if keep_empty else frame[~unsettled]
    note = f"{count:,} values are not judged yet, since their buckets have not settled (source.settle)."
    return replace(table, frame=kept.reset_index(drop=True), notes=(*table.notes, note)), count


def newest_believed(positions: np.ndarray, now: float | None) -> float:
    """Return the last position, but for a few that lie long after all others, as mistyped dates do."""
    distinct = np.unique(positions)
    for gap in Stretches(distinct).loose_gaps(FEW_STEPS):
        if not gap.is_leap or _is_current(distinct[-1], now, gap):
            break
        distinct = distinct[: gap.rows]
    return float(distinct.max(initial=-np.inf))


def without_strays(
    table: SeriesTable, now: float | None, front: float, before: Arrivals
) -> tuple[SeriesTable, dict[str, Strays]]:
    """Leave out the values that are dated ahead: after the present, or after a leap that nothing bears out.

    A series that resumes after a long gap is believed if others or the clock have come as far, or else once
    a later run finds it continued. `front` is how far series outside the table have come.
    """
    frame = table.frame
    positions = stamps.positions(frame["ds"])
    suspects = []
    for name, valued, _ in series_with_values(frame):
        at = positions[valued]
        # A series with no past at all is a projection, and has no true rows to hide.
        count = int(np.searchsorted(at, horizon(now, usual_gaps(at)[0]), side="right")) or len(at)
        leaps = _doubtful_leaps(at[:count], before.get(name))
        if (reached := at[(leaps[0].rows if leaps else count) - 1]) <= horizon(now, 0):
            front = max(front, reached)
        if leaps or count < len(at):
            suspects.append((name, valued, count, leaps))
    strays, rows = {}, []
    for name, valued, count, leaps in suspects:
        at = positions[valued]
        for gap in reversed(leaps):
            if at[gap.rows] <= front + gap.reach or _is_current(at[count - 1], now, gap):
                break
            count = gap.rows
        if count < len(at):
            strays[name] = Strays(len(at) - count, float(at[-1]), stamps.label(frame["ds"].iloc[valued[-1]]))
            rows += valued[count:].tolist()
    if not strays:
        return table, {}
    return replace(table, frame=frame.drop(index=frame.index[rows]).reset_index(drop=True)), strays


def _doubtful_leaps(positions: np.ndarray, before: Arrival | None) -> list[Gap]:
    """The leaps, earliest first, to rows that no run has accepted or seen continued.

    At first sight only a few rows are doubted, since a history may well have a long gap near its end.
    """
    stretches, believed = growth(positions, before)
    most_rows: float = FEW_STEPS
    if before and before.stretch_ends:
        believed, most_rows = max(believed, before.last), math.inf
    loose = reversed(stretches.loose_gaps(most_rows))
    return [gap for gap in loose if gap.is_leap and positions[gap.rows] > believed]


def _is_current(position: float, now: float | None, gap: Gap) -> bool:
    return now is not None and -gap.step < now - position <= gap.reach


def describe_strays(stamp_of: Mapping[str, str]) -> str:
    return (
        f"{len(stamp_of):,} series have a value dated in the future or long after all others: "
        f"{some_of([f'{name} ({stamp})' for name, stamp in stamp_of.items()])}. Check its date. "
        "Such values are left out until their time has come and other rows lead up to them or continue them."
    )


def cut_series(before: Arrivals, now: Arrivals, names: set[str], limit: float) -> dict[str, str]:
    """Give a reason for each series that lost its newest rows, and refuse a source that lost much more.

    `names` are all the series of the source, readable or not.
    Series may leave a source, so their rows count as lost only beside a cut, or if most of the rows went.
    """
    known = {
        name: one
        for name, one in before.items()
        if not one.is_total and (one.absent_since is None or name in now)
    }
    if limit == 1 or not known:
        return {}
    # Rows that are dated ahead are no loss, though an earlier run may have counted them.
    lost = {
        name: max(one.rows - now[name].rows - now[name].strays, 0)
        for name, one in known.items()
        if name in now
    }
    cut = [
        name for name, rows in lost.items() if rows > FEW_STEPS and now[name].last < known[name].steady_until
    ]
    gone = [name for name in known if name not in names]
    total, lost_rows = sum(one.rows for one in known.values()), sum(lost.values())
    is_exodus = len(gone) >= FEWEST_SERIES_IN_AN_EXODUS and 2 * sum(one.rows for one in now.values()) < total
    broken = [name for name in known if name in names and name not in now]  # As by half a line.
    if cut or is_exodus or (gone and broken):
        lost_rows += sum(known[name].rows for name in (*gone, *broken))
    remedy = "If that is intended, run once with checks.max_lost_share: 1."
    if lost_rows > limit * total or 2 * len(cut) > len(known):
        fates = {"cut short": cut, "gone": gone, "unreadable": broken}
        details = [f"{len(own):,} series {fate} ({some_of(own)})" for fate, own in fates.items() if own]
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
