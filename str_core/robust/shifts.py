"""Level shifts at unknown times, by likelihood-ratio tests.

A trend bends to a shift and an autoregression absorbs one, so both are estimated again with and without
each candidate. Candidates are added greedily, and then removed, weakest first, until all pass the test.
"""

from collections.abc import Sequence
from dataclasses import replace
from functools import cache

import numpy as np
from scipy.special import stdtrit

from str_core.base.arrays import Floats, Ints
from str_core.base.errors import InputError
from str_core.base.threads import single_threaded
from str_core.data.rows import Rows
from str_core.regression.added_columns import try_columns
from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.regression.system import System
from str_core.remainders.autoregressive import AR
from str_core.remainders.base import Remainder
from str_core.robust.outlyingness import quantile_scale
from str_core.robust.screened_search import screened_by_reml
from str_core.robust.screening import CUTOFF, Screen
from str_core.selection.reml import REML, residual_freedom
from str_core.selection.tuning import tune
from str_core.terms.base import Term
from str_core.terms.interventions import LevelShift

# The chance of any false shift in a series, by Bonferroni's bound over all its rows.
FALSE_DETECTION = 0.02
SHORTEST_LEVEL = 5
FEWEST_ROWS = 20
MOST_SHIFTS = 12
# One shift can hide another, so the greedy pass goes on past a failure.
MOST_MISSES = 2
SHORTLIST = 32
SMALLEST_SIZE = 1e-6

Shifts = frozenset[int]
"""Places among the observed rows, in order of time."""


def detect_shifts(
    terms: Sequence[Term], rows: Rows, values: Floats, weights: Floats, remainder: Remainder | None
) -> tuple[list[LevelShift], str]:
    """The shifts that `terms` lack, and a sentence about them. `values` are on the scale of the fit."""
    terms = [term.for_shift_tests() for term in terms]
    with single_threaded():
        problem = Problem.build(terms, rows, values, weights)
        problem.require_identified()
        if len(np.unique(problem.rows.time[problem.weights > 0])) < FEWEST_ROWS:
            return [], f"Level shifts were not looked for: that needs {FEWEST_ROWS} observed times."
        # An independent remainder would read autocorrelation as shifts, whatever the model goes on to use.
        remainder = remainder if remainder and remainder.lags else AR()
        found = _Detector(terms, values, problem, remainder).shifts()
    if not found:
        return [], ""
    times = ", ".join(shift.label.removeprefix("level_shift_") for shift in found)
    limit = f" The search stops at {MOST_SHIFTS}, so there may be more." if len(found) == MOST_SHIFTS else ""
    return found, f"Level shifts were detected at {times}. Their intervals take these times as known.{limit}"


class _Detector:
    def __init__(self, terms: Sequence[Term], values: Floats, problem: Problem, remainder: Remainder) -> None:
        self._terms, self._values, self._data_rows, self._remainder = terms, values, problem.rows, remainder
        self._given, self._weights = problem.weights, _without_spikes(problem, remainder)
        used, self._time = np.flatnonzero(self._weights), problem.rows.time
        self._starts, first = np.unique(self._time[used], return_index=True)
        self._rows = used[first]
        self._fit = cache(self._tuned)
        freedom = max(residual_freedom(self._fit(Shifts()).system) - self._fit(Shifts()).edf / 2, 3)
        self._critical = stdtrit(freedom, FALSE_DETECTION / 2 / len(self._starts)) ** 2

    def shifts(self) -> list[LevelShift]:
        found, tried, misses = Shifts(), Shifts(), 0
        while len(tried) < MOST_SHIFTS and misses < MOST_MISSES:
            if (place := self._candidate(found, tried)) is None:
                break
            tried |= {place}
            try:
                place = self._relocated(place, found)
                misses = 0 if self._is_shift(place, found | {place}) else misses + 1
                found |= {place}
            except InputError:
                # With this step the data could not determine the model.
                misses += 1
        while (weakest := self._first_failing(found)) is not None:
            found -= {weakest}
        return [self._term(place) for place in sorted(found)]

    def _first_failing(self, shifts: Shifts) -> int | None:
        return next(
            (place for place in self._weakest_first(shifts) if not self._is_shift(place, shifts)), None
        )

    def _term(self, place: int) -> LevelShift:
        return LevelShift(self._data_rows.when(int(self._rows[place])))

    def _tuned(self, shifts: Shifts) -> Solution:
        terms = [
            *self._terms,
            *(replace(self._term(place), name=f"#{place}") for place in sorted(shifts)),
        ]
        problem = Problem.build(terms, self._data_rows, self._values, self._given)
        problem = problem.with_weights(self._weights)
        problem.require_identified()
        return tune(System(problem, self._remainder), REML())[0]

    def _column(self, place: int, shifts: Shifts) -> int:
        """The shifts are the design's last columns."""
        return self._fit(shifts).system.problem.design.size - len(shifts) + sorted(shifts).index(place)

    def _steps(self, places: Sequence[int] | Ints) -> Floats:
        return (self._time[:, None] >= self._starts[places]).astype(float)

    def _open_places(self, taken: Shifts) -> Ints:
        places = np.arange(SHORTEST_LEVEL, len(self._starts) - SHORTEST_LEVEL + 1)
        return places[np.all(np.abs(places[:, None] - np.array([*taken])) >= SHORTEST_LEVEL, axis=1)]

    def _candidate(self, found: Shifts, tried: Shifts) -> int | None:
        """Find the best place for another shift.

        A shortlist comes from running sums and interpolated variances.
        """
        solution, places = self._fit(found), self._open_places(found | tried)
        if len(places) > SHORTLIST:
            sampled = places[np.linspace(0, len(places) - 1, SHORTLIST).astype(int)]
            information = try_columns(solution, self._steps(sampled)).information
            if not (valid := information > 0).any():
                return None
            pulls = solution.system.precision.gather.T @ solution.weighted_residuals
            at_start = np.bincount(np.searchsorted(self._starts, self._time), pulls, len(self._starts))
            scores = np.cumsum(at_start[::-1])[::-1][places]
            rough = scores**2 / np.interp(places, sampled[valid], information[valid])
            places = places[np.argsort(rough)[-SHORTLIST:]]
        if len(places) == 0:
            return None
        gains = try_columns(solution, self._steps(places)).gains
        return int(places[gains.argmax()]) if gains.max() > 0 else None

    def _relocated(self, place: int, others: Shifts) -> int:
        """Refine a shift's position.

        The fit without the shift is distorted by it, and may be a few rows off.
        """
        places, shifts = self._open_places(others), others | {place}
        places = places[np.abs(places - place) <= SHORTLIST // 2]
        trial = try_columns(self._fit(shifts), self._steps(places), [self._column(place, shifts)])
        return int(places[trial.gains.argmax()])

    def _weakest_first(self, shifts: Shifts) -> list[int]:
        solution, columns = self._fit(shifts), {place: self._column(place, shifts) for place in shifts}

        def strength(place: int) -> float:
            variance = solution.factor.inverse_block(np.array([columns[place]]))[0, 0]
            return float(solution.coefficients[columns[place]] ** 2 / variance)

        return sorted(shifts, key=strength)

    def _is_shift(self, place: int, shifts: Shifts) -> bool:
        with_it, column = self._fit(shifts), self._column(place, shifts)
        size, step = with_it.coefficients[column], self._steps([place])[:, 0]
        if abs(size) < SMALLEST_SIZE or not self._lasts(with_it, place, column):
            return False
        # Restricted likelihoods compare only within one design, so the step is taken out of the values.
        without = self._fit(shifts - {place})
        problem, remainder = without.system.problem, without.system.remainder
        levelled = System(replace(problem, y=problem.y - size * step), remainder)
        before = REML().objective(without.system)(without.penalty_weights, without.theta).value
        return bool(
            before - REML().objective(levelled)(with_it.penalty_weights, with_it.theta).value > self._critical
        )

    def _lasts(self, solution: Solution, place: int, column: int) -> bool:
        """Whether a step explains more than one large shock that fades as the remainder's shocks do.

        The larger the series' other shocks are, next to those of normal noise, the clearer the win must be.
        """
        system, step = solution.system, self._steps([place])[:, 0]
        ticks = system.problem.rows.ticks
        age = np.maximum(ticks - ticks[self._rows[place]], 0)
        gains = solution.remainder.prediction(age + 1)[0]
        rivals = [
            step * gains[:, -1],
            *(self._time == start for start in self._starts[place - 1 : place + 1]),
        ]
        of_step, *of_rivals = try_columns(solution, np.column_stack([step, *rivals]), [column]).gains
        shocks = solution.weighted_residuals / np.sqrt(solution.precision.diagonal())
        usual = max(quantile_scale(shocks), SMALLEST_SIZE)
        excess = np.clip((np.abs(shocks).max() / usual) ** 2 - 2 * np.log(len(shocks)), 0, self._critical)
        return bool(of_step - max(of_rivals) > excess * solution.variance)


def _without_spikes(problem: Problem, remainder: Remainder) -> Floats:
    """Weights that leave out outliers, but not the rows that a robust fit rejects for being beside a step."""
    from scipy.ndimage import median_filter

    screen = Screen(problem, remainder)
    solution, _, kept, _ = screened_by_reml(screen)
    coefficients = solution.coefficients.copy()
    coefficients[problem.design.slices[0]] *= not problem.design.has_trend
    level = screen.residuals(coefficients)
    unit = screen.scales.by_row(screen.residuals(solution.coefficients))
    on_level = np.abs(level - median_filter(level, 2 * SHORTEST_LEVEL - 1, mode="mirror")) < CUTOFF * unit
    return screen.keeping(kept | on_level).weights
