"""Flagged rows and gaps, merged into events."""

from collections.abc import Iterable, Iterator
from functools import cache
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Ints
from str_core.data.clock import Clock
from str_core.monitoring.gaps import skipped_steps
from str_core.monitoring.scores import Scores
from str_core.monitoring.tracker import TESTS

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
    """The test that raised the first flag."""

    @classmethod
    def of(
        cls, scores: Scores, stamps: pd.Index, flagged: Ints, first: int, last: int, *, is_shift: bool
    ) -> "Event":
        """The event from the row `first` to `last`, which has these `flagged` rows."""
        errors = scores.y[flagged] - scores.expected[flagged]
        peak = int(flagged[np.abs(errors).argmax()])
        return cls(
            start=stamps[first],
            end=stamps[last],
            peak=stamps[peak],
            direction="up" if scores.y[peak] > scores.expected[peak] else "down",
            score=float(scores.score[flagged].max()),
            kind="level_shift" if is_shift else "sustained" if len(flagged) >= SUSTAINED_ROWS else "spike",
            rows=len(flagged),
            observed=float(scores.y[peak]),
            expected=float(scores.expected[peak]),
            expected_lower=float(scores.expected_lower[peak]),
            expected_upper=float(scores.expected_upper[peak]),
            explanation=scores.explanation[peak],
            test=TESTS[scores.test[flagged[0]]],
        )


class Sighting(NamedTuple):
    event: Event
    is_open: bool
    """Whether the next row could still extend it."""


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
    return pd.DataFrame(
        {
            name: pd.Index([event[place] for event in found], dtype=types[kind])
            for place, (name, kind) in enumerate(Event.__annotations__.items())
        }
    )


# Most series have no event, and building a frame would be most of their cost.
_empty_table = cache(_table)


def _deviations(scores: Scores, stamps: pd.Index, least_steps: float) -> Iterator[Sighting]:
    """Group flags of one direction into events.

    Ordinary rows, a gap or the adoption of a shift end an event.
    """
    steps, reach = scores.steps, scores.merge_gap + 1.5
    for side in (1, -1):
        away = np.flatnonzero(scores.away == side)
        ends_shift = (scores.shift > np.append(scores.shift[1:], 0))[away]
        apart = (np.diff(steps[away]) > reach[away[:-1]]) | ends_shift[:-1]
        for group in np.split(away, np.flatnonzero(apart) + 1):
            flagged, shifted = group[scores.is_anomaly[group]], group[scores.shift[group] > 0]
            if not len(flagged) or steps[flagged[-1]] - steps[flagged[0]] + 1.5 < least_steps:
                continue
            first = min([flagged[0], *shifted[:1]])
            event = Event.of(scores, stamps, flagged, first, flagged[-1], is_shift=len(shifted) > 0)
            since = steps[~np.isnan(scores.y)][-1] - steps[group[-1]]
            yield Sighting(event, bool(since + 1 < reach[group[-1]]) and not len(shifted))


def _missing(
    scores: Scores, stamps: pd.Index, clock: Clock, least_steps: float, starts_on_time: bool
) -> Iterator[Sighting]:
    """Find the gaps.

    Absent rows and empty values count alike, but only empty values can show a gap at the end.
    """
    observed, steps, last = np.flatnonzero(~np.isnan(scores.y)), scores.steps, len(stamps) - 1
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
        explanation = f"no value for {count:,} step{'s' * (count > 1)}"
        event = Event(start, end, start, "none", MISSING_SCORE, "missing", count, explanation=explanation)
        yield Sighting(event._replace(test="gap"), bool(gap == len(observed)))
