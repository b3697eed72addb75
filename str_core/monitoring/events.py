"""Flagged rows and gaps, merged into events."""

from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats, Ints
from str_core.data.rows import Rows
from str_core.monitoring import gaps
from str_core.monitoring.judgement import Judgement

SUSTAINED_ROWS = 3
MISSING_SCORE = 1.0
LONGEST_COUNTED_GAP = 1_000_000


class Event(NamedTuple):
    """A row of the events table. Its values are those at the peak, the row furthest from expected."""

    start: Any
    end: Any
    peak: Any
    direction: str
    score: float
    kind: str
    rows: int
    observed: float = np.nan
    expected: float = np.nan
    expected_lower: float = np.nan
    expected_upper: float = np.nan
    explanation: str = ""


def events(judgement: Judgement) -> pd.DataFrame:
    """The strongest first."""
    steps = judgement.sample.rows.open_steps
    found = sorted(
        [*_deviations(judgement, steps), *_missing(judgement, steps)], key=lambda e: (-e.score, e.start)
    )
    table = _table if found else _empty_table
    return table(judgement.sample.rows.stamps.dtype, *found).copy()


def _table(stamp_type: Any, *found: Event) -> pd.DataFrame:
    types = {Any: stamp_type, str: "str", float: float, int: np.int64}
    return pd.DataFrame(
        {
            name: pd.Index([event[place] for event in found], dtype=types[kind])
            for place, (name, kind) in enumerate(Event.__annotations__.items())
        }
    )


# Most series have no event, and building a frame would be most of their cost.
_empty_table = cache(_table)


def merge_flags(flagged: Bools, steps: Floats, bridged: Bools, gap: int) -> list[Ints]:
    """Groups of flagged rows: those parted by at most `gap` steps, or only by bridged rows."""
    rows = np.flatnonzero(flagged)
    if not len(rows):
        return []
    breaks = np.cumsum(~(bridged | flagged) | (np.diff(steps, prepend=steps[0]) > gap + 1.5))
    apart = (np.diff(steps[rows]) > gap + 1.5) & (np.diff(breaks[rows]) > 0)
    return np.split(rows, np.flatnonzero(apart) + 1)


def _deviations(judgement: Judgement, steps: Floats) -> list[Event]:
    order, columns = judgement.order, judgement.columns
    flagged, rises = columns["is_anomaly"][order], (columns["y"] > columns["expected"])[order]
    found = []
    for direction, on_side in (("up", rises), ("down", ~rises)):
        own = [shift for shift in judgement.shifts if (shift.size > 0) == (direction == "up")]
        in_shift = np.zeros(len(order), dtype=bool)
        for shift in own:
            in_shift[shift.row : shift.adopted] = True
        bridged = judgement.verdict.in_run[order] | in_shift
        for group in merge_flags(flagged & on_side, steps[order], bridged, judgement.pace.merge_gap):
            kind = "sustained" if len(group) >= SUSTAINED_ROWS else "spike"
            first = group[0]
            if in_shift[group].any():
                kind, first = "level_shift", min(first, *(s.row for s in own if s.adopted > group[0]))
            found.append(_deviation(judgement, order[first], order[group], direction, kind))
    return found


def _deviation(judgement: Judgement, first: int, rows: Ints, direction: str, kind: str) -> Event:
    columns, stamps = judgement.columns, judgement.sample.rows.stamps
    peak = int(rows[np.abs(columns["y"][rows] - columns["expected"][rows]).argmax()])
    return Event(
        start=stamps[first],
        end=stamps[rows[-1]],
        peak=stamps[peak],
        direction=direction,
        score=columns["score"][rows].max(),
        kind=kind,
        rows=len(rows),
        observed=columns["y"][peak],
        expected=columns["expected"][peak],
        expected_lower=columns["expected_lower"][peak],
        expected_upper=columns["expected_upper"][peak],
        explanation=judgement.explanation(peak),
    )


def _missing(judgement: Judgement, steps: Floats) -> list[Event]:
    """An absent row and an empty value are alike, but only empty values show that data stops at the end."""
    sample, fitted = judgement.sample, judgement.fit.sample
    observed = np.flatnonzero(~np.isnan(sample.values))
    observed = observed[np.argsort(steps[observed], kind="stable")]
    # Steps just outside the rows close the runs of empty values at the ends. A history may start late.
    opening = [steps.min() - 1] if judgement.is_new else []
    edges = np.concatenate([opening, steps[observed], [steps.max() + 1]])
    if not gaps.skipped_steps(edges).any():
        return []
    usual = np.sort(fitted.rows.open_steps[~np.isnan(fitted.values)])
    found = []
    for gap in gaps.unusual_gaps(edges, gaps.longest_habitual_gap(usual, judgement.pace.default_rate)):
        before = gap.after - len(opening)
        if before < 0:
            start = sample.rows.stamps[steps.argmin()]
            end = _stamp_after(sample.rows, int(steps.argmin()), gap.steps - 1)
        else:
            start, end = (_stamp_after(sample.rows, observed[before], count) for count in (1, gap.steps))
        explanation = f"no value for {gap.steps:,} step{'s' * (gap.steps > 1)}"
        found.append(
            Event(start, end, start, "none", MISSING_SCORE, "missing", gap.steps, explanation=explanation)
        )
    return found


def _stamp_after(rows: Rows, row: int, count: int) -> Any:
    if count == 0:
        return rows.stamps[row]
    if count > LONGEST_COUNTED_GAP:
        later = np.flatnonzero(rows.time > rows.time[row])
        return rows.stamps[later[rows.time[later].argmin()]]
    return rows.clock.following(rows.stamps[[row]], count)[-1]
