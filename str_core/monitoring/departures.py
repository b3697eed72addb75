"""A departure from normal that is under way: when it is over, and when it has become the new level.

Page's cumulative sum weighs "back to normal" against "still away". A row is flagged if it wipes out the
evidence for a return, so the last flagged row is the likeliest end. Sizes are in standard deviations.
"""

import math
from dataclasses import dataclass, field, replace
from typing import NamedTuple, TypeVar

import numpy as np

from str_core.base.arrays import Floats
from str_core.monitoring.baseline import Scale
from str_core.monitoring.spans import Spans
from str_core.shocks.changes import likeliest_change, slopes

# The log of the likelihood ratio at which a series is taken to be back to normal.
EVIDENCE_TO_RETURN = 6.0
# A return is weighed against a departure of at most this many times the normal range, so that a series which
# has only partly recovered is not yet back.
LARGEST_IN_RANGES = 4 / 3
NARROWEST_BOUND = 0.25
# A series has settled if it has lately moved by less than this share of its departure.
SETTLED_SHARE = 0.15
# "Lately" is this share of the departure's rows, up to this many times `Spans.lasting`.
SETTLING_SHARE, LONGEST_SETTLING = 2 / 3, 4
# A series that has kept less than this share of its expected value has collapsed.
COLLAPSED_SHARE = 1 / 3
ROUNDING = 1e-9

Value = TypeVar("Value", float, Floats)


def short_of_collapse(value: Value, floor: float) -> Value:
    """How far below a `value` that is allowed for the range may reach, so that an outage is still heard."""
    return (1 - COLLAPSED_SHARE) * (value - floor)


class Shift(NamedTuple):
    """From the step `first` on, values are `offset` plus `gain` times what they were, in the data's units."""

    first: float
    accepted: float
    offset: float
    gain: float
    undone: float | None = None
    """The step at which the series came back to its old level, if it soon did."""


class ReturnTest(NamedTuple):
    """How far to the departure's side the next row would lie under each hypothesis."""

    back: float
    away: float
    variance: float
    bound: float
    """A row beyond this is flagged."""


@dataclass
class Departure:
    side: int
    onset: float
    due: int
    """The `count` at which to look whether it has settled."""
    size: float = 0.0
    height: float = 0.0
    """Recent averages of the flagged rows' errors, and of their expected values' heights above the floor."""
    evidence: float = 0.0
    quiet: int = 0
    """The log-likelihood ratio for a return, and the number of rows, since the last flagged one."""
    count: int = 0
    rows: list[tuple[float, float, float]] = field(default_factory=list)
    """The step, expected value and error of the latest of its `count` rows, on the scale of the scores."""
    is_frozen: bool = False
    """Whether the value is stuck above its floor. Any ordinary rows then show that it is back."""
    is_incident: bool = False
    """Whether a user has called it an incident, so that it never becomes the new level."""

    def copy(self) -> "Departure":
        return replace(self, rows=list(self.rows))

    def test(self, back: float, height: float, reach: float, smallest: float, variance: float) -> ReturnTest:
        """Set up the test for a row that would be flagged beyond `reach` anyway.

        No departure counts as less than the `smallest` that could have opened it. Most are in proportion to
        the expected value, so a quiet hour says little about a return, and a closed one nothing.
        """
        away = math.inf if self.is_frozen else max(self.size, smallest)
        if height < self.height:
            away = away * height / self.height if height > 0 else 0.0
        if not (away := min(away, LARGEST_IN_RANGES * reach)):
            return ReturnTest(0.0, 0.0, variance, reach)
        back = back if back < away else 0.0
        bound = (back + away) / 2 + self.evidence * variance / (away - back)
        return ReturnTest(back, away, variance, min(max(bound, NARROWEST_BOUND), reach))

    def note(
        self, step: float, centre: float, error: float, spans: Spans, *, tells_level: bool = True
    ) -> None:
        self.count += 1
        if tells_level:
            self.rows.append((step, centre, error))
        del self.rows[: -LONGEST_SETTLING * spans.lasting]

    def go_on(self, size: float, height: float, spans: Spans, is_frozen: bool) -> None:
        """Take in a flagged row."""
        weight = max(1 / self.count, 2 / spans.block)
        self.size += weight * (size - self.size)
        self.height += weight * (height - self.height) if height < math.inf else 0.0
        self.evidence, self.quiet, self.is_frozen = 0.0, 0, is_frozen

    def is_over(self, test: ReturnTest, error: float, spans: Spans) -> bool:
        """Take in a row that is not flagged. However ordinary they are, `merge_gap` such rows are too few."""
        gained = (test.away - test.back) * ((test.away + test.back) / 2 - self.side * error) / test.variance
        self.evidence = min(max(self.evidence + gained, 0.0), EVIDENCE_TO_RETURN)
        self.quiet += bool(test.away)
        return self.evidence == EVIDENCE_TO_RETURN and self.quiet > spans.merge_gap

    def new_level(self, scale: Scale, spans: Spans, patience: float) -> Shift | None:
        """The shift to the level at which the series has settled, if it has.

        After `patience` rows it need not have settled, and may have collapsed.
        """
        is_overdue = self.count >= patience
        if not is_overdue and (self.is_incident or self.count < self.due):
            return None
        self.due, lately = self.count + spans.block // 4, round(SETTLING_SHARE * self.count)
        steps, centres, errors = np.array(self.rows[-max(spans.lasting, lately) :]).T
        shows_pattern, latest = len(errors) >= spans.block, slice(-spans.lasting // 2, None)
        left, expected = (scale.height(values[latest]).sum() for values in (centres + errors, centres))
        is_moving = shows_pattern and abs(slopes(centres, errors)[1]) > SETTLED_SHARE * np.abs(errors).mean()
        # Zero means nothing special to a series of either sign, unless the series has stopped there.
        has_collapsed = left < COLLAPSED_SHARE * expected and (
            scale.low > -np.inf or left > -ROUNDING * expected
        )
        if not is_overdue and (is_moving or has_collapsed):
            return None
        noise = np.abs(errors).mean() / max(self.size, ROUNDING)
        change = likeliest_change(
            scale.transform,
            scale.low,
            scale.quietest,
            centres,
            centres + errors,
            noise,
            latest,
            shows_pattern=shows_pattern,
        )
        return Shift(self.onset, float(steps[-1]), *change)
