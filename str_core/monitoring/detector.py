"""The state of the sequential test: all that it remembers from one row to the next."""

import copy
import math
from dataclasses import dataclass, field

import numpy as np

from str_core.base.arrays import Floats
from str_core.monitoring.baseline import Baseline
from str_core.monitoring.departures import EVIDENCE_TO_RETURN, Departure, Shift
from str_core.monitoring.spans import Spans


@dataclass
class Detector:
    """Errors are in standard deviations."""

    baseline: Baseline
    error: float = 0.0
    """The baseline and the error at the last row that was learnt from."""
    doubt: float = 0.0
    """The variance that the level has gained while it could not be followed."""
    recent: Floats = field(default_factory=lambda: np.zeros((3, 0)))
    """(3, rows): the capped error, the step and the level after each of the latest ordinary rows."""
    last_error: float = 0.0
    noise: float = 0.0
    """A running median of the error's change from row to row."""
    value: float = math.nan
    surprise: float = 0.0
    held_since: float = 0.0
    """The last value, how surprising its repeats have been together, and the step at which it first came."""
    departure: Departure | None = None
    quiet_since: float = -math.inf
    """The step at which the last departure was over."""
    shifts: list[Shift] = field(default_factory=list)
    former: Baseline | None = None
    evidence: float = 0.0
    """The baseline before the last shift while the series may return to it, and the evidence that it has."""

    def copy(self) -> "Detector":
        twin = copy.copy(self)
        twin.recent, twin.shifts = self.recent.copy(), list(self.shifts)
        twin.departure = self.departure and self.departure.copy()
        return twin

    @property
    def under_way(self) -> tuple[float, int]:
        """The onset and the side of the departure."""
        return (self.departure.onset, self.departure.side) if self.departure else (math.nan, 0)

    def remember(self, rows: int) -> None:
        """Keep this many recent rows. Unknown ones have no error, and an infinite step and level."""
        unknown = np.tile([[0.0], [-np.inf], [-np.inf]], max(rows - self.recent.shape[1], 0))
        self.recent = np.hstack([unknown, self.recent])[:, -rows:].copy()

    def note_value(self, y: float, step: float, surprise: float) -> bool:
        """Return whether the value repeats the one before."""
        if y == self.value:
            self.surprise += surprise
            return True
        self.value, self.surprise, self.held_since = y, 0.0, step
        return False

    def go_back(self, side: int, error: float, within: int, step: float) -> float:
        """Return the likeliest onset of a departure `within` so many rows, and unlearn those since."""
        errors, steps, levels = self.recent
        within = min(within, int(np.isfinite(steps).sum()) - 1)
        sums = side * np.cumsum(np.append(error, errors[::-1][: max(within, 0)]))
        if not (count := int(np.argmax(sums / np.sqrt(np.arange(1, len(sums) + 1))))):
            return step
        self.baseline = self.baseline._replace(step=float(steps[-count - 1]), level=float(levels[-count - 1]))
        self.error, self.recent = float(errors[-count - 1]), self.recent[:, :-count]
        self.remember(len(errors))
        return min(max(float(steps[-count]), self.quiet_since), step)

    def move_to(self, baseline: Baseline) -> None:
        """Take the baseline that goes with a new pattern."""
        self.recent[2] += baseline.level - self.baseline.level
        # The last error was made under the old pattern, so no jump is measured from it.
        self.baseline, self.error = baseline, 0.0

    def accept(self, shift: Shift, spans: Spans) -> None:
        """End the departure by taking it as the new level."""
        old, step = self.baseline, shift.accepted
        self.former, self.evidence = old._replace(step=step, level=old.level_at(step, spans.lasting)), 0.0
        offset, gain = shift.offset + shift.gain * old.offset, shift.gain * old.gain
        self._start_from(self.former._replace(offset=offset, gain=gain))
        self.shifts.append(shift)
        self.departure, self.quiet_since = None, step + 0.5

    def weigh_return(self, gained: float, step: float, spans: Spans) -> None:
        """Add a row's log-likelihood ratio for the former baseline, and undo the shift if that is enough.

        A row's say is limited, so that `merge_gap` rows are too few.
        """
        self.evidence = max(self.evidence + min(gained, EVIDENCE_TO_RETURN / (spans.merge_gap + 0.5)), 0.0)
        if self.former and self.evidence >= EVIDENCE_TO_RETURN:
            self.shifts[-1] = self.shifts[-1]._replace(undone=step)
            self._start_from(self.former)
            self.former = None

    def _start_from(self, baseline: Baseline) -> None:
        self.baseline, self.error, self.doubt = baseline, 0.0, 0.0
        self.recent[0], self.recent[1:] = 0.0, -np.inf
