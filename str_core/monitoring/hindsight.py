"""Scoring a fit's own rows, or later rows without a refit.

A fitted row is expected to have the fit's own components, less any shock that is under way there. So events
and shocks are the same things, and a shock is one event however its rows fall.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats, Ints
from str_core.base.errors import InputError, collected_warnings
from str_core.data.sample import Sample
from str_core.estimators.least_squares import Squared
from str_core.inference.episodes import effect_of, episodes
from str_core.inference.state import FittedState
from str_core.modelling.fitting import fit_sample
from str_core.modelling.model import FittedModel
from str_core.monitoring.baseline import Baseline, Pattern, Scale, read_new, scored_parts
from str_core.monitoring.calibration import Calibration, Errors
from str_core.monitoring.detector import Detector
from str_core.monitoring.events import Event, events_table, find_events, strongest_first
from str_core.monitoring.gaps import longest_habitual_gap
from str_core.monitoring.rehearsal import ordinary_rows, rehearse
from str_core.monitoring.scores import Scorer, Scores
from str_core.monitoring.sequential import STUCK, STUCK_SCORE, Findings, Inputs, SequentialTest, in_departures
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.spans import Spans
from str_core.seasons.cycles import TWO_TURNS, turns_covered
from str_core.terms.wandering import WanderingTrend


class Stretch(NamedTuple):
    """The rows in which a shock is under way, by their places in order of time."""

    first: int
    last: int
    is_shift: bool
    """Whether the series stays at its new level."""
    is_passing: bool = False
    """Whether it is a spike or a fade. The rows at its ends may then be ordinary."""


class ScoredSample(NamedTuple):
    sample: Sample
    order: Ints
    """The sample's rows in order of time, which is that of the `scores`."""
    scores: Scores
    sensitivity: Sensitivity
    stretches: list[Stretch] | None
    """None for new rows."""

    def table(self) -> pd.DataFrame:
        return self.scores.table(np.argsort(self.order), self.sample.index)

    def events(self) -> pd.DataFrame:
        return events_table(self.listed(), self.sample.rows.stamps.dtype)

    def listed(self) -> list[Event]:
        """The events, strongest first."""
        stamps, clock = self.sample.rows.stamps[self.order], self.sample.rows.clock
        least, scores = self.sensitivity.least_steps(clock), self.scores
        of_shocks, stretches = list[Event](), self.stretches or []
        for stretch in stretches:
            if scores.steps[stretch.last] - scores.steps[stretch.first] + 1.5 >= least or stretch.is_shift:
                of_shocks += _as_event(stretch, scores, stamps)
        others = scores._replace(away=scores.away * ~_in_stretches(stretches, len(stamps)))
        found = find_events(others, stamps, clock, least, starts_on_time=self.stretches is None)
        return sorted([*of_shocks, *(one.event for one in found)], key=strongest_first)


def _in_stretches(stretches: list[Stretch], rows: int) -> Bools:
    is_inside = np.zeros(rows, dtype=bool)
    for stretch in stretches:
        is_inside[stretch.first : stretch.last + 1] = True
    return is_inside


def _as_event(stretch: Stretch, scores: Scores, stamps: pd.Index) -> Iterator[Event]:
    flagged = stretch.first + np.flatnonzero(scores.is_anomaly[stretch.first : stretch.last + 1])
    if len(flagged):
        first, last = flagged[[0, -1]] if stretch.is_passing else stretch[:2]
        yield Event.of(scores, stamps, flagged, first, last, is_shift=stretch.is_shift)


def _with_shocks(fitted: FittedModel) -> FittedState:
    """The fit's own state if it knows its shocks or has none, and otherwise that of a fit which looks.

    That fit also lacks any cycle that has yet to repeat, whose pattern would hold its one turn's incidents.
    """
    model, state = fitted.model, fitted.state
    rows = state.sample.rows.take(state.problem.weights > 0)
    terms = [
        replace(term, smooth=True) if isinstance(term, WanderingTrend) else term
        for term in model.terms
        if not (model.shocks and term.whole_cycle) or turns_covered(term.whole_cycle, rows) >= TWO_TURNS
    ]
    if model.shocks and len(terms) == len(model.terms):
        return state
    # λs that a shock has bent would hide it. Those that were given or cross-validated are the user's choice.
    search = state.estimate.search
    is_by_reml = search is not None and search.criterion == "reml"
    is_open = model.shocks or not model.loss.has_likelihood or is_by_reml
    looking = replace(
        model,
        terms=[term.with_open_lambdas() for term in terms] if is_open else terms,
        loss=Squared(),
        criterion=None,
        remainder=model.remainder.opened() if model.remainder else None,
        calibrated=False,
        shocks=True,
    )
    try:
        with collected_warnings():
            found = replace(fit_sample(looking, state.sample).state, bounds=state.bounds)
    except InputError:
        return state
    return found if terms != list(model.terms) or episodes(found) else state


class Hindsight:
    """A fit's expected values and calibration, which ignore the settings. Arrays are in order of time."""

    def __init__(self, fitted: FittedModel) -> None:
        self._state = state = _with_shocks(fitted)
        self._scale, rows = Scale.of(state), state.sample.rows
        self._order = order = np.argsort(rows.time, kind="stable")
        self._y = self._scale.forward(state.sample.values[order])
        self._used = state.problem.weights[order] > 0
        self._held = state.held_values(rows)[order]
        self._spans = Spans.of(rows.take(state.problem.weights > 0))
        parts = np.array(state.at_fitted_rows.smoothed.means)
        self._has_inputs = ~np.isnan(self._total(parts)[order])
        self._pattern = Pattern.at(state, self._scale, rows, parts).take(order)
        self._stretches, departures = self._shocks()
        parts[0] -= departures
        self._before_shocks = self._pattern
        if self._stretches:
            self._before_shocks = Pattern.at(state, self._scale, rows, parts).take(order)
        self._expected = self._after_halts(self._total(parts)[order])

    def score(self, new: Any, sensitivity: Sensitivity) -> ScoredSample:
        rate, sample = sensitivity.rate(self._spans), self._state.sample
        if new is None:
            order, pattern, found = self._order, self._before_shocks, self._fitted_findings(rate)
        else:
            sample = read_new(self._state, new)
            order = np.argsort(sample.rows.time, kind="stable")
            pattern, found = self._new_findings(sample, order, rate)
        usual = self._pattern.steps[self._state.sample.is_reported[self._order]]
        habitual = longest_habitual_gap(usual, self._spans.default_rate)
        scorer = Scorer(self._state, self._scale, sensitivity, habitual)
        scores = scorer.scores(sample.values[order], sample.is_reported[order], pattern, found)
        return ScoredSample(sample, order, scores, sensitivity, self._stretches if new is None else None)

    def _total(self, parts: Floats) -> Floats:
        return scored_parts(self._state, self._scale, parts).sum(axis=0)

    def _shocks(self) -> tuple[list[Stretch], Floats]:
        """The stretches of the shocks that last several rows, and what those add to the trend there."""
        state, order, place = self._state, self._order, np.argsort(self._order)
        stretches: list[Stretch] = []
        departures, (earliest, latest) = np.zeros(len(order)), np.flatnonzero(self._used)[[0, -1]]
        for episode in episodes(state):
            first, last = place[episode.rows[[0, -1]]].tolist()
            is_shift = episode.kind in ("step", "slide")
            if episode.kind == "halt" and (is_shift := first == earliest or last == latest):
                first = last = last + 1 if first == earliest else first
            if is_shift and latest - first < self._spans.lasting - 1:
                is_shift, last = False, latest
            elif is_shift:
                last = min(max(last, first + self._spans.block - 1), latest)
            if first == last and not is_shift:
                continue
            if stretches and first <= stretches[-1].last and not (is_shift and stretches[-1].is_shift):
                earlier = stretches.pop()
                merged = Stretch(earlier.first, max(last, earlier.last), is_shift or earlier.is_shift)
                stretches.append(merged)
            else:
                if stretches and first <= stretches[-1].last:
                    cut = order[first : stretches[-1].last + 1]
                    stretches[-1], departures[cut] = stretches[-1]._replace(last=first - 1), 0.0
                stretches.append(Stretch(first, last, is_shift, episode.kind in ("spike", "fade")))
            rows = order[first : last + 1]
            departures[rows] += effect_of(state, episode, state.problem.rows.ticks[rows])
        return stretches, departures

    def _after_halts(self, expected: Floats) -> Floats:
        """A halt at either end of the series is a level of its own, and only the change is unexpected."""
        held, earliest = self._scale.forward(self._held.copy()), int(np.argmax(self._used))
        for first, last, *_ in self._stretches:
            is_start = first > 0 and np.isnan(held[first]) and not np.isnan(held[[first - 1, earliest]]).any()
            held[first : last + 1] = held[first - 1] if is_start else np.nan
        return np.where(np.isnan(held), expected, held)

    @cached_property
    def _calibration(self) -> Calibration:
        """It is learnt twice, the second time without the rows that the first one flags."""
        first = self._learnt(ordinary_rows(self._state)[self._order])
        found = self._against(self._y, self._expected, self._pattern, self._spans.default_rate, first)
        is_flagged = in_departures(found.onsets_of_flags(self._y), self._pattern.steps)
        return self._learnt(~is_flagged & np.isnan(self._held))

    def _learnt(self, is_ordinary: Bools) -> Calibration:
        # The time before a launch may be most of the rows, and says nothing of the series.
        used = self._used & ~np.logical_and.accumulate(~np.isnan(self._held) | ~self._used)
        expected, pattern = self._expected[used], self._pattern.take(used)
        values, nowhere = self._state.sample.values[self._order][used], np.zeros(len(expected), dtype=bool)
        error, level = self._y[used] - expected, expected - pattern.rest
        errors = Errors(values, error, level, pattern, is_ordinary[used], accepted=nowhere)
        return Calibration.learn(errors, self._scale, self._spans, gain=0.0)

    def _against(
        self,
        y: Floats,
        expected: Floats,
        pattern: Pattern,
        rate: float,
        calibration: Calibration | None = None,
    ) -> Findings:
        """Test rows against what is `expected` of them."""
        calibration = calibration or self._calibration
        inputs = Inputs.of(y, pattern, np.nan_to_num(expected - pattern.rest), calibration, self._scale)
        inputs = inputs._replace(rest=np.where(pattern.loading > 0, expected, pattern.rest))
        return SequentialTest(Detector(Baseline(-np.inf)), calibration, self._scale, rate).follow(inputs)

    def _fitted_findings(self, rate: float) -> Findings:
        """Rows after a shock are tested as if it had not been, since the tests remember earlier errors."""
        found = self._against(self._y, self._expected, self._before_shocks, rate)
        if not self._stretches:
            return found
        is_inside = _in_stretches(self._stretches, len(self._y))
        without_shocks = np.where(is_inside, np.nan, self._y)
        outside = self._against(without_shocks, self._expected, self._before_shocks, rate)
        found = Findings._make(np.where(is_inside, *pair) for pair in zip(found, outside, strict=True))
        for stretch in self._stretches:
            self._flag_if_stuck(found, slice(stretch.first, stretch.last + 1))
        return found

    def _flag_if_stuck(self, found: Findings, rows: slice) -> None:
        """Narrow the range in a halt of ordinary values, as the live test does. Only their run is unusual."""
        errors = np.nan_to_num(self._y[rows] - found.centre[rows]) * ~np.isnan(self._held[rows])
        if not ((errors > found.up[rows]) | (-errors > found.down[rows])).any():
            for bounds, is_beyond in ((found.up, errors > 0), (found.down, errors < 0)):
                bounds[rows][is_beyond] = np.abs(errors[is_beyond]) / STUCK_SCORE
            found.test[rows][errors != 0] = STUCK

    @cached_property
    def _live(self) -> tuple[Detector, Calibration]:
        """A detector that has run over the latest rows, so that a departure which began in them continues."""
        latest = np.arange(len(self._y)) >= np.flatnonzero(self._used)[-2 * self._spans.memory :][0]
        rows, state, scale = latest & ~np.isnan(self._y) & self._has_inputs, self._state, self._scale
        pattern, own = Pattern.at(state, scale, state.sample.rows), self._order[rows]
        detector, calibration, level = rehearse(state, pattern, own, scale, self._spans)
        inputs = Inputs.of(self._y[rows], pattern.take(own), level, calibration, scale)
        inputs = inputs._replace(barred=~self._used[rows])
        SequentialTest(detector, calibration, scale, self._spans.default_rate).follow(inputs, is_history=True)
        return detector, calibration

    def _new_findings(self, sample: Sample, order: Ints, rate: float) -> tuple[Pattern, Findings]:
        """The detector follows the rows after the fitted ones. Earlier rows are tested against the fit."""
        state, scale = self._state, self._scale
        parts, y = np.array(state.read(sample).smoothed.means), scale.forward(sample.values[order])
        pattern = Pattern.at(state, scale, sample.rows, parts).take(order)
        split = int(np.searchsorted(pattern.steps, self._pattern.steps[~np.isnan(self._y)][-1], side="right"))
        inside = self._against(y[:split], self._total(parts)[order[:split]], pattern.take(slice(split)), rate)

        detector, calibration = self._live[0].copy(), self._live[1]
        later = Pattern.at(state, scale, sample.rows).take(order[split:])
        inputs = Inputs.of(y[split:], later, detector.baseline.level, calibration, scale)
        after = SequentialTest(detector, calibration, scale, rate).follow(inputs)
        return pattern, Findings._make(map(np.concatenate, zip(inside, after, strict=True)))
