"""Flagged rows and gaps, merged into events."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Ints
from str_core.data.clock import Clock
from str_core.data.months import HOUR
from str_core.monitoring.clock_changes import is_skipped_somewhere
from str_core.monitoring.gaps import skipped_steps
from str_core.monitoring.scores import Scores
from str_core.monitoring.sequential import RULE, STUCK, TESTS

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
    test: str = ""
    """The test that raised the first flag, or "stuck" if the value then stayed the same."""

    @classmethod
    def of(
        cls, scores: Scores, stamps: pd.Index, flagged: Ints, first: int, last: int, *, is_shift: bool
    ) -> "Event":
        """The event from the row `first` to `last`, which has these `flagged` rows."""
        errors, tests = scores.y[flagged] - scores.expected[flagged], scores.test[flagged]
        peak = int(flagged[np.abs(errors).argmax()])
        return cls(
            start=stamps[first],
            end=stamps[last],
            peak=stamps[peak],
            direction="up" if scores.away[flagged[0]] > 0 else "down",
            score=float(scores.score[flagged].max()),
            kind="level_shift" if is_shift else "sustained" if len(flagged) >= SUSTAINED_ROWS else "spike",
            rows=len(flagged),
            observed=float(scores.y[peak]),
            expected=float(scores.expected[peak]),
            expected_lower=float(scores.expected_lower[peak]),
            expected_upper=float(scores.expected_upper[peak]),
            explanation=scores.explanation[peak],
            test=TESTS[STUCK if STUCK in tests and scores.y[peak] else tests[0]],
        )


class Sighting(NamedTuple):
    event: Event
    is_open: bool
    """Whether the series has yet to come back."""


def find_events(
    scores: Scores, stamps: pd.Index, clock: Clock, least_steps: float, *, starts_on_time: bool
) -> list[Sighting]:
    """Find the events of at least `least_steps`. Leading empty rows are a gap only if `starts_on_time`."""
    return [
        *_deviations(scores, stamps, least_steps),
        *_missing(scores, stamps, clock, least_steps, starts_on_time),
    ]


def events_table(found: Iterable[Event], stamp_type: Any) -> pd.DataFrame:
    """Build the table of events, in the order given."""
    found = list(found)
    return (_table if found else _empty_table)(stamp_type, *found).copy(deep=False)


def strongest_first(event: Event) -> tuple[float, Any]:
    return -event.score, event.start


def _table(stamp_type: Any, *found: Event) -> pd.DataFrame:
    types = {Any: stamp_type, str: "str", float: float, int: np.int64}
    columns = {
        name: pd.Index([getattr(event, name) for event in found], dtype=types[kind])
        for name, kind in Event.__annotations__.items()
    }
    return pd.DataFrame(columns)


# Most series have no event, and building a frame would be most of their cost.
_empty_table = cache(_table)


def _deviations(scores: Scores, stamps: pd.Index, least_steps: float) -> Iterator[Sighting]:
    """Make an event of each departure that has flagged rows. Departures that overlap on one side are one."""
    steps, observed = scores.steps, np.flatnonzero(~np.isnan(scores.y))
    for side in (1, -1):
        away = observed[scores.away[observed] == side]
        onsets = np.minimum.accumulate(scores.onset[away][::-1])[::-1]
        for group in np.split(away, np.flatnonzero(onsets[1:] > steps[away[:-1]] + 0.25) + 1):
            if not len(flagged := group[scores.is_anomaly[group]]):
                continue
            if steps[flagged[-1]] - steps[flagged[0]] + 1.5 >= least_steps or RULE in scores.test[flagged]:
                first = min(int(steps.searchsorted(scores.onset[group].min() - 0.25)), flagged[0])
                is_shift = scores.shift[group[-1]] > 0 and scores.test[group[-1]] != RULE
                event = Event.of(scores, stamps, flagged, first, flagged[-1], is_shift=is_shift)
                yield Sighting(event, bool(group[-1] == observed[-1] and not is_shift))


def _missing(
    scores: Scores, stamps: pd.Index, clock: Clock, least_steps: float, starts_on_time: bool
) -> Iterator[Sighting]:
    """Find the gaps. Absent rows and empty values count alike, but only the latter show one at the end."""
    observed, steps, last = np.flatnonzero(scores.is_reported), scores.steps, len(stamps) - 1
    # A step is added at each end, so that leading and trailing empty values form gaps too.
    before, after = np.append(-1, observed), np.append(observed, last)
    skipped = skipped_steps(np.concatenate([[steps[0] - 1], steps[observed], [steps[-1] + 1]]))
    skipped[0] *= starts_on_time
    for gap in np.flatnonzero((skipped > scores.habitual_gap[after]) & (skipped + 0.5 >= least_steps)):
        count, row = int(skipped[gap]), max(before[gap], 0)
        if count > LONGEST_COUNTED_GAP:
            start, end = clock.following(stamps[[row]], 1)[0], stamps[after[gap]]
        else:
            empty = stamps[[row]].append(clock.following(stamps[[row]], count))
            start, end = (empty[0], empty[-2]) if before[gap] < 0 else (empty[1], empty[-1])
        if _is_clock_change(start, count, clock):
            continue
        explanation = f"no value for {count:,} step{'s' * (count > 1)}"
        event = Event(start, end, start, "none", MISSING_SCORE, "missing", count, explanation=explanation)
        yield Sighting(event._replace(test="gap"), bool(gap == len(observed)))


def _is_clock_change(start: Any, count: int, clock: Clock) -> bool:
    """Whether a gap in local times with no zone is the hour that is skipped when clocks go forward."""
    is_naive = isinstance(start, pd.Timestamp) and start.tz is None and clock.timezone is None
    if not (is_naive and clock.is_sub_daily and count * clock.step == HOUR):
        return False
    # Some sources stamp an interval by its end.
    hours = {start.floor("h"), (start - pd.Timedelta(microseconds=clock.step)).floor("h")}
    return any(is_skipped_somewhere(hour.to_pydatetime()) for hour in hours)
