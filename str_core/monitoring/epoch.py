"""An epoch is the time between two refits of a live monitor. It holds what stays fixed, and scores rows."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from str_core.base.arrays import Floats
from str_core.data.clock import Clock
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.modelling.model import FittedModel, Options
from str_core.modelling.preparation import included_weights
from str_core.monitoring.allowances import LEAST_LEFT_BY_AN_EFFECT, Allowances, WarmUp, last_sundays
from str_core.monitoring.baseline import Pattern, Scale
from str_core.monitoring.calibration import Calibration
from str_core.monitoring.clock_changes import Move
from str_core.monitoring.detector import Detector
from str_core.monitoring.journal import Batch, Journal, Residuals, positions, stamps_at
from str_core.monitoring.rules import Planned, Rule, RuleBound, as_planned, as_rules, bound_of
from str_core.monitoring.scores import Scorer
from str_core.monitoring.sequential import Inputs, SequentialTest
from str_core.monitoring.settings import Sensitivity

LEARNT_IN_SDS = 4
# Evaluating the model at one row costs as much as at hundreds, so coming rows are evaluated in advance.
ROWS_READ_AHEAD = 256


class Settings(NamedTuple):
    """All that a live monitor was told. The windows of `planned` are also excluded by the `options`."""

    options: Options
    sensitivity: Sensitivity
    rules: tuple[Rule, ...] = ()
    planned: tuple[Planned, ...] = ()

    @classmethod
    def of(cls, options: Options, sensitivity: Sensitivity, rules: Any = (), planned: Any = ()) -> "Settings":
        """`rules` and `planned` are as `Monitor` takes them."""
        windows = as_planned(planned)
        exclude = dict.fromkeys([*options.exclude, *(window[:2] for window in windows)])
        options = replace(options, exclude=list(exclude)) if windows else options
        return cls(options, sensitivity, as_rules(rules), windows)


class History(NamedTuple):
    """The rows that a first epoch was calibrated on."""

    at: tuple[float, ...]
    levels: tuple[float, ...]
    """A few positions up to the last row's, and the level at each."""
    optimism: float
    """The factor by which their errors are enlarged to match those of unseen rows."""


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


@dataclass(frozen=True, eq=False)
class Epoch:
    fitted: FittedModel
    scale: Scale
    calibration: Calibration
    detector: Detector
    """The detector as it was before the epoch's first row."""
    level: float
    """The level at the last fitted row. It sets the spread, where that depends on the level."""
    schedule: Schedule
    warm_up: WarmUp | None
    habitual_gap: float
    step_offset: float
    """Added to the steps, so that they continue without a break when a new fit has a new clock."""
    history: History | None = None
    outdated: tuple[float, ...] = ()
    """The positions of rows that show a pattern which has since changed."""
    moves: tuple[Move, ...] = ()
    """The times at which the daily pattern moved with the clocks."""
    saved: dict[str, bytes] = field(default_factory=dict, init=False, repr=False)
    """The bytes that `fitted` was loaded from, which saves encoding it again."""
    ahead: dict[str, Any] = field(default_factory=dict, init=False, repr=False)
    """The positions `at` which the model was last evaluated in advance, and its `pattern` there."""

    @property
    def clock(self) -> Clock:
        return self.fitted.state.sample.rows.clock

    @property
    def stamp_type(self) -> Any:
        return self.fitted.state.sample.rows.stamps.dtype

    def rows_of(self, batch: Batch) -> Rows:
        stamps = stamps_at(batch.at, self.stamp_type)
        return Rows.at(stamps, self.clock, batch.columns, self.fitted.state.sample.rows)

    def read(self, rows: Rows) -> Pattern:
        pattern = Pattern.at(self.fitted.state, self.scale, rows)
        return pattern._replace(steps=pattern.steps + self.step_offset)

    @property
    def history_end(self) -> float:
        return self.history.at[-1] if self.history else -np.inf

    def score(self, batch: Batch, past: Journal | None, detector: Detector, settings: Settings) -> Journal:
        """Score the rows, and advance the `detector` through them. All or none are in the history."""
        pattern, scale, calibration = self._pattern(batch, past), self.scale, self.calibration
        y, rate = scale.forward(batch.values), settings.sensitivity.rate(calibration.spans)
        history = self.history if batch.at[0] <= self.history_end else None
        level = np.interp(batch.at, history.at, history.levels) if history else self.level
        sizes = calibration.limits(rate).size
        inputs = Inputs.of(y, pattern, level, calibration, scale)
        allowances = Allowances(inputs, pattern.expected(level), scale, sizes)
        inputs = self._allowing(allowances, batch, past, pattern, settings)
        found = SequentialTest(detector, calibration, scale, rate).follow(inputs, is_history=bool(history))

        error, reach = y - found.centre, LEARNT_IN_SDS * inputs.unit
        drawn_in = scale.transform.inverse(found.centre + np.clip(error, -reach, reach))
        residuals = Residuals(
            expected=found.centre,
            level=found.level,
            unit=inputs.unit,
            error=error * (history.optimism if history else 1.0),
            cleaned=np.where(np.abs(error) > reach, drawn_in, batch.values),
            onset=found.onsets_of_flags(y),
            excused=(np.abs(error) > np.where(error > 0, *sizes) * inputs.unit) & inputs.is_allowed_for,
            barred=inputs.barred,
            unseen=pattern.unseen,
        )
        rules = [self._rule_bound(rule, batch, past, inputs) for rule in settings.rules]
        scorer = Scorer(self.fitted.state, scale, settings.sensitivity, self.habitual_gap)
        scores = scorer.scores(batch.values, batch.is_reported(settings.options.per), pattern, found, rules)
        return Journal(batch, scores, residuals)

    def _rule_bound(self, rule: Rule, batch: Batch, past: Journal | None, inputs: Inputs) -> RuleBound:
        """The rule at these rows. It is lifted where a departure to its side is planned."""
        values, steps = batch.values, inputs.step
        if past is not None:
            values, steps = np.append(past.rows.values, values), np.append(past.scores.steps, steps)
        found = bound_of(rule, values, steps, len(batch.at), self.clock)
        is_planned = (inputs.highest if rule.side > 0 else -inputs.lowest) == np.inf
        return found._replace(bound=np.where(is_planned, rule.side * np.inf, found.bound))

    def _allowing(
        self, allowances: Allowances, batch: Batch, past: Journal | None, pattern: Pattern, settings: Settings
    ) -> Inputs:
        """The inputs, with all that is allowed for, and with the rows that must not be learnt from."""
        options, warm_up, clock = settings.options, self.warm_up, self.clock
        barred = allowances.inputs.barred
        if warm_up or pattern.unseen.any():
            known = batch if past is None else past.rows.followed_by(batch)
        if warm_up:
            allowances.allow_all_but_gross(batch.at < warm_up.born + warm_up.turn, self._usual_values)
            # An outage that has lasted for a whole turn has not become a pattern.
            then = batch.at - warm_up.turn
            is_alive = allowances.has_been_alive(then, batch.at, known, self._usual_values)
            allowances.allow_like(~barred & is_alive, then, known)
        if pattern.unseen.any():
            allowances.allow_all_but_gross(pattern.unseen, self._usual_values, LEAST_LEFT_BY_AN_EFFECT)
            if clock.has_calendar and clock.step_days <= 1:
                allowances.allow_like(pattern.unseen, last_sundays(batch.at, self.rows_of(batch)), known)
        if past is not None and clock.has_calendar and clock.step_days == 1:
            allowances.allow_anniversaries(batch.at, past, self.level)
        if options.exclude or options.weights:
            rows = self.rows_of(batch)
            barred = included_weights(options, Sample(rows.stamps, rows, np.zeros(len(rows)))) == 0
            for start, end, direction in settings.planned:
                lowest = np.inf if direction == "up" else -np.inf
                highest = -np.inf if direction == "down" else np.inf
                allowances.allow(rows.between(start, end), lowest, highest)
        return allowances.inputs._replace(barred=barred)

    @cached_property
    def _usual_values(self) -> Floats:
        state = self.fitted.state
        return np.quantile(state.sample.values[state.problem.weights > 0], [0.1, 0.9])

    def _pattern(self, batch: Batch, past: Journal | None) -> Pattern:
        if batch.columns:
            rows = self.rows_of(batch)
            if past is not None:
                # Lags and holiday windows look into the rows before.
                rows = replace(rows, history=self.rows_of(past.rows))
            return self.read(rows)
        if self.ahead and np.isin(batch.at, self.ahead["at"]).all():
            return self.ahead["pattern"].take(self.ahead["at"].searchsorted(batch.at))
        last, count = self.rows_of(batch.take(slice(-1, None))), len(batch.at)
        steps = min(self.calibration.spans.refit, ROWS_READ_AHEAD)
        later = positions(self.clock.following(last.stamps, steps))
        at = np.append(batch.at, np.sort(later[later > batch.at[-1]]))
        pattern = self.read(self.rows_of(Batch(at, at, {})))
        self.ahead.update(at=at[count:], pattern=pattern.take(slice(count, None)))
        return pattern.take(slice(count))
