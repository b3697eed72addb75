"""An epoch is the time between two refits of a live monitor. It holds what stays fixed, and scores rows."""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.memory import cached_property
from str_core.data.rows import Rows
from str_core.modelling.model import FittedModel
from str_core.monitoring.calibration import Calibration
from str_core.monitoring.journal import Batch, Journal, Lessons, positions, stamps_at
from str_core.monitoring.reading import Pattern, Scale
from str_core.monitoring.scores import Scorer
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.tracker import NARROWEST_IN_SDS, Findings, Inputs, Tracker

# Where the pattern is not known yet, only a value this many times too large or too small is flagged.
GROSS_FACTOR = 5
LEARNT_IN_SDS = 4
# Evaluating the model at one row costs as much as at hundreds, so the coming rows are evaluated in advance.
ROWS_READ_AHEAD = 256


class Schedule(NamedTuple):
    """When to refit. It counts observed rows since the series began, so it does not depend on batching."""

    after: float
    """The position of the last row before the epoch."""
    seen: int
    due: int
    """`seen` and `due` are the counts at the epoch's start and at its end."""
    tuned: int
    """The count at the last search for the λs."""
    window: int
    """How many rows a fit takes."""


class Youth(NamedTuple):
    """The warm-up of a series that has not yet shown its week, or its year, twice.

    `born` is the position of its first row, and `turn` the length of that cycle in positions.
    """

    born: float
    turn: float


@dataclass(frozen=True, eq=False)
class Epoch:
    fitted: FittedModel
    scale: Scale
    calibration: Calibration
    tracker: Tracker
    """The tracker as it was before the epoch's first row."""
    level: float
    """The level at the last fitted row. It sets the spread, where that depends on the level."""
    schedule: Schedule
    youth: Youth | None
    habitual_gap: float
    step_offset: float
    """Added to the steps, so that they continue without a break when a new fit has a new clock."""
    optimism: float
    """The factor by which the errors of fitted rows are enlarged to match those of unseen rows."""
    outdated: tuple[float, ...] = ()
    """The positions of rows that show a pattern which has since changed."""
    saved: dict[str, bytes] = field(default_factory=dict, init=False, repr=False)
    """The bytes that `fitted` was loaded from, which saves encoding it again. `replace` does not copy them.
    """
    _ahead: dict[str, Any] = field(default_factory=dict, init=False, repr=False)

    def rows_of(self, batch: Batch) -> Rows:
        fitted = self.fitted.state.sample.rows
        return Rows.at(stamps_at(batch.at, fitted.stamps.dtype), fitted.clock, batch.columns, fitted)

    def score(
        self, batch: Batch, past: Journal | None, tracker: Tracker, barred: Bools, sensitivity: Sensitivity
    ) -> Journal:
        """Score the rows, and advance the `tracker` through them."""
        pattern, y, calibration = (
            self._pattern(batch, past),
            self.scale.forward(batch.values),
            self.calibration,
        )
        unit = pattern.inflation * calibration.spread.at(pattern.drivers(self.level))
        rate = sensitivity.rate(calibration.spans)
        found = tracker.follow(Inputs(y, pattern.total, pattern.steps, unit, barred), calibration, rate)
        error = y - found.centre
        seen = batch.at <= self._last_fitted
        reach = LEARNT_IN_SDS * calibration.size.scale * unit + calibration.slack
        drawn_in = self.scale.transform.inverse(found.centre + np.clip(error, -reach, reach))
        lessons = Lessons(
            found.level,
            np.where(seen, self.optimism, 1.0) * error,
            np.where(np.abs(error) > reach, drawn_in, batch.values),
            found.away,
            found.barred > 0,
            pattern.unseen,
        )
        unknown = pattern.unseen
        if self.youth:
            unknown = unknown | (batch.at < self.youth.born + self.youth.turn)
            known = batch if past is None else past.rows.followed_by(batch)
            found = self._allowing_last_turn(found, batch.at - self.youth.turn, known, unit, rate)
        if unknown.any():
            found = self._allowing_all_but_gross(found, unknown)
        state = self.fitted.state
        scorer = Scorer(state, self.scale, sensitivity, calibration.spans.merge_gap, self.habitual_gap)
        return Journal(batch, scorer.scores(batch.values, pattern, found), lessons)

    def _allowing_last_turn(
        self, found: Findings, then: Floats, known: Batch, unit: Floats, rate: float
    ) -> Findings:
        """Widen the range to include the value of one turn ago, in case the model lacks that pattern."""
        # Months differ in length, so the nearest row is taken.
        nearest = np.rint(np.interp(then, known.at, np.arange(len(known.at)))).astype(int)
        earlier = np.where(
            then < known.at[0], np.nan, self.scale.forward(known.values[nearest]) - found.centre
        )
        least = NARROWEST_IN_SDS * self.calibration.size.scale * unit
        above, below = (
            np.array(self.calibration.thresholds(rate).size)[:, None] * unit + self.calibration.slack
        )
        return found._replace(
            up=np.where(earlier > least, np.maximum(found.up, above + earlier), found.up),
            down=np.where(earlier < -least, np.maximum(found.down, below - earlier), found.down),
            away=np.where(found.away * earlier > least, 0, found.away),
        )

    def _allowing_all_but_gross(self, found: Findings, unknown: Bools) -> Findings:
        up, down = found.up, found.down
        expected, forward = self.scale.transform.inverse(found.centre), self.scale.forward
        # Ratios mean nothing without a natural zero, so the range of the data is used instead.
        if self.scale.low == 0:
            highest, lowest = (
                GROSS_FACTOR * np.maximum(expected, self._fitted_range[1]),
                expected / GROSS_FACTOR,
            )
        else:
            reach = GROSS_FACTOR * np.ptp(self._fitted_range)
            highest, lowest = expected + reach, expected - reach
        up = np.where(unknown, np.maximum(up, forward(highest) - found.centre), up)
        down = np.where(unknown, np.maximum(down, found.centre - forward(lowest)), down)
        return found._replace(up=up, down=down, away=np.where(unknown, 0, found.away))

    @cached_property
    def _last_fitted(self) -> float:
        return float(positions(self.fitted.state.sample.rows.stamps).max())

    @cached_property
    def _fitted_range(self) -> Floats:
        state = self.fitted.state
        return np.quantile(state.sample.values[state.problem.weights > 0], [0.1, 0.9])

    def _pattern(self, batch: Batch, past: Journal | None) -> Pattern:
        if batch.columns:
            rows = self.rows_of(batch)
            if past is not None:
                # Lags and holiday windows look into the rows before.
                rows = replace(rows, history=self.rows_of(past.rows))
            return self.read(rows)
        if self._ahead and (places := self._ahead["batch"].find(batch.at)).min() >= 0:
            return self._ahead["pattern"].take(places)
        last = self.rows_of(batch.take(slice(-1, None)))
        ahead = positions(last.clock.following(last.stamps, ROWS_READ_AHEAD))
        at = np.sort(np.append(batch.at, ahead[ahead > batch.at[-1]]))
        self._ahead.update(batch=(longer := Batch(at, at, {})), pattern=self.read(self.rows_of(longer)))
        return self._ahead["pattern"].take(slice(len(batch.at)))

    def read(self, rows: Rows) -> Pattern:
        pattern = Pattern.at(self.fitted.state, rows)
        return pattern._replace(steps=pattern.steps + self.step_offset)
