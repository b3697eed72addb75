"""Noticing a series that seems to have no rows for the times at which nothing happened."""

import numpy as np

from str_core.base.arrays import Floats, median
from str_core.data.clock import Clock
from str_core.data.months import DAY, HOUR, SECOND
from str_core.data.sample import Sample

FEWEST_GAPS = 5
# The share of rows that a gap must follow. Counts that start at 1 are telling even with few gaps.
SHARE_FOR_COUNTS, SHARE_FOR_AMOUNTS = 0.1, 0.5
# Amounts could well have been zero if the smallest is below this share of their median.
NEAR_ZERO = 0.25


def absent_zeros(sample: Sample) -> list[str]:
    """A warning if many rows are absent, and the values come close to zero but never reach it."""
    rows, values = sample.rows, sample.values[~np.isnan(sample.values)]
    if sample.per or rows.local is None or not len(values) or _gaps_needed(values) == np.inf:
        return []
    clock, gaps = rows.clock, np.diff(np.unique(rows.open_steps))
    step = clock.step
    if clock.counts != "month":
        # The usual gap of a sparse series is several steps of the grid that its rows lie on.
        step = min(step, int(np.gcd.reduce(np.diff(np.unique(rows.local)))))
        gaps = gaps * clock.step / max(step, 1)
    if not (spellings := _spellings(clock, step)) or not may_be_zeros(values, gaps):
        return []
    rule, every = spellings
    return [
        f"{1 - len(gaps) / gaps.sum():.0%} of the rows are absent, and no value is zero. Absent rows are "
        "taken as unknown, so if they stand for zero, the fit and its forecasts are too high. Fill them in "
        f"with .resample({rule!r}).sum() in pandas, --resample {every} on the command line, or "
        f"source.resample: {{every: {every}}} in a pipeline file."
    ]


def may_be_zeros(values: Floats, gaps: Floats) -> bool:
    """Whether the absent rows look like zeros. `gaps` are the steps from each of the `values` to the next."""
    count = np.count_nonzero(gaps > 1.5)
    return bool(count >= FEWEST_GAPS and count >= _gaps_needed(values) * len(gaps))


def _gaps_needed(values: Floats) -> float:
    """The share of these values that a gap must follow. It is infinite if they could not be hiding zeros."""
    if (smallest := values.min()) == 1 and not (values % 1).any():
        return SHARE_FOR_COUNTS
    return SHARE_FOR_AMOUNTS if 0 < smallest <= NEAR_ZERO * median(values) else np.inf


def _spellings(clock: Clock, step: float) -> tuple[str, str] | None:
    """The step for pandas and for a pipeline file, or None if rows are not summed to such a step."""
    if clock.counts == "month":
        return ("MS", "month") if step == 1 else None
    if step in (DAY, 7 * DAY):
        return ("D", "1d") if step == DAY else ("7D", "week")
    if step < 60 * SECOND or step % (60 * SECOND) or DAY % step:
        return None
    text = f"{step / HOUR:g}h" if step % HOUR == 0 else f"{step / 60 / SECOND:g}min"
    return text, text
