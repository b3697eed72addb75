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
from str_core.monitoring.rehearsal import optimism, ordinary_rows, rehearse
from str_core.monitoring.scores import Scorer, Scores
from str_core.monitoring.sequential import Findings, Inputs, SequentialTest, in_departures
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
        of_shocks, is_outside = list[Event](), np.ones(len(stamps), dtype=bool)
        for stretch in self.stretches or ():
            is_outside[stretch.first : stretch.last + 1] = False
            if scores.steps[stretch.last] - scores.steps[stretch.first] + 1.5 >= least or stretch.is_shift:
                of_shocks += _as_event(stretch, scores, stamps)
        others = scores._replace(away=scores.away * is_outside)
        found = find_events(others, stamps, clock, least, starts_on_time=self.stretches is None)
        return sorted([*of_shocks, *(one.event for one in found)], key=strongest_first)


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
    is_open = (
        model.shocks or not model.loss.has_likelihood or (search is not None and search.criterion == "reml")
    )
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
        self._y, self._used = (
            self._scale.forward(state.sample.values[order]),
            state.problem.weights[order] > 0,
        )
        self._spans = Spans.of(rows.take(state.problem.weights > 0))
        parts = np.array(state.at_fitted_rows.smoothed.means)
        self._fitted = scored_parts(state, self._scale, parts).sum(axis=0)[order]
        self._pattern = Pattern.at(state, self._scale, rows, parts).take(order)
        self._stretches, departures = self._shocks()
        parts[0] -= departures
        self._before_shocks = (
            Pattern.at(state, self._scale, rows, parts).take(order) if self._stretches else self._pattern
        )
        self._expected = self._after_halts(scored_parts(state, self._scale, parts).sum(axis=0)[order])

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
                stretches.append(
                    Stretch(earlier.first, max(last, earlier.last), is_shift or earlier.is_shift)
                )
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
        held = self._scale.forward(self._state.held_values(self._state.sample.rows)[self._order])
        for first, last, *_ in self._stretches:
            is_start = (
                first > 0
                and np.isnan(held[first])
                and not np.isnan(held[:first][-1])
                and not np.isnan(held[np.argmax(self._used)])
            )
            held[first : last + 1] = held[first - 1] if is_start else np.nan
        return np.where(np.isnan(held), expected, held)

    @cached_property
    def _calibration(self) -> Calibration:
        """It is learnt twice, the second time without the rows that the first one flags."""
        first = self._learnt(ordinary_rows(self._state)[self._order])
        found = self._against(self._y, self._expected, self._pattern, self._spans.default_rate, first)
        is_halted = ~np.isnan(self._state.held_values(self._state.sample.rows)[self._order])
        return self._learnt(~(in_departures(found.onsets_of_flags(self._y), self._pattern.steps) | is_halted))

    def _learnt(self, is_ordinary: Bools) -> Calibration:
        used = self._used
        expected, pattern = self._expected[used], self._pattern.take(used)
        values, nowhere = self._state.sample.values[self._order][used], np.zeros(len(expected), dtype=bool)
        errors = Errors(
            values, self._y[used] - expected, expected - pattern.rest, pattern, is_ordinary[used], nowhere
        )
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
        level = expected - pattern.rest
        inputs = Inputs.of(y, pattern, np.nan_to_num(level), calibration, self._scale)._replace(
            rest=np.where(pattern.loading > 0, expected, pattern.rest)
        )
        return SequentialTest(Detector(Baseline(-np.inf)), calibration, self._scale, rate).follow(inputs)

    def _fitted_findings(self, rate: float) -> Findings:
        """Rows after a shock are tested as if it had not been, since the tests remember earlier errors."""
        found, is_inside = (
            self._against(self._y, self._expected, self._before_shocks, rate),
            np.zeros(len(self._y), dtype=bool),
        )
        if not self._stretches:
            return found
        for first, last, *_ in self._stretches:
            is_inside[first : last + 1] = True
        outside = self._against(
            np.where(is_inside, np.nan, self._y), self._expected, self._before_shocks, rate
        )
        return Findings._make(np.where(is_inside, *pair) for pair in zip(found, outside, strict=True))

    @cached_property
    def _live(self) -> tuple[Detector, Calibration]:
        """A detector that has run over the latest rows, so that a departure which began in them continues."""
        latest = np.arange(len(self._y)) >= np.flatnonzero(self._used)[-2 * self._spans.memory :][0]
        rows, state, scale = latest & ~np.isnan(self._y + self._fitted), self._state, self._scale
        barred, own = ~self._used[rows], self._order[rows]
        pattern = Pattern.at(state, scale, state.sample.rows).take(own)
        detector, calibration, level = rehearse(
            state.sample.values[own],
            pattern,
            barred,
            ordinary_rows(state)[own],
            scale,
            self._spans,
            optimism(state),
        )
        inputs = Inputs.of(self._y[rows], pattern, level, calibration, scale)._replace(barred=barred)
        SequentialTest(detector, calibration, scale, self._spans.default_rate).follow(inputs, is_history=True)
        return detector, calibration

    def _new_findings(self, sample: Sample, order: Ints, rate: float) -> tuple[Pattern, Findings]:
        """The detector follows the rows after the fitted ones. Earlier rows are tested against the fit."""
        parts = np.array(self._state.read(sample).smoothed.means)
        pattern, y = (
            Pattern.at(self._state, self._scale, sample.rows, parts).take(order),
            self._scale.forward(sample.values[order]),
        )
        detector, calibration = self._live[0].copy(), self._live[1]
        split = int(np.searchsorted(pattern.steps, self._pattern.steps[~np.isnan(self._y)][-1], side="right"))
        among, later = (
            pattern.take(slice(split)),
            Pattern.at(self._state, self._scale, sample.rows).take(order[split:]),
        )
        expected = scored_parts(self._state, self._scale, parts).sum(axis=0)[order]
        inside = self._against(y[:split], expected[:split], among, rate)
        inputs = Inputs.of(y[split:], later, detector.baseline.level, calibration, self._scale)
        after = SequentialTest(detector, calibration, self._scale, rate).follow(inputs)
        return pattern, Findings._make(map(np.concatenate, zip(inside, after, strict=True)))
