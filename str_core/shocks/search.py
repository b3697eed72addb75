"""The search for shocks, which alternates with the search for the λs.

A shock bends the λs until they hide it. So shocks are first chosen leniently, the λs are tuned on the series
without them, and the shocks are then chosen afresh at those λs. The last step is always such a choice, so a
refit at the final λs finds the same shocks.
"""

from collections.abc import Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.special import stdtrit

from str_core.base.arrays import Bools, Floats
from str_core.regression.problem import Problem, Scaling
from str_core.regression.solution import Solution
from str_core.regression.solving import solve_accurately, solve_like
from str_core.regression.system import MOST_OMITTED, System
from str_core.remainders.autoregressive import usual_remainder
from str_core.remainders.base import Independent, Remainder
from str_core.robust.outlyingness import quantile_scale
from str_core.selection.base import Criterion
from str_core.selection.log import SearchLog
from str_core.selection.reml import REML, profile
from str_core.selection.resumed import ResumedSearch
from str_core.selection.search import Search
from str_core.selection.tuning import Tuning
from str_core.shocks.costs import of_length
from str_core.shocks.halts import halted_rows
from str_core.shocks.selection import Selection, select_shocks
from str_core.terms.shocks import Shock, columns_at

# The chance that normal noise gives a false shock of one shape anywhere in a series, by Bonferroni's bound.
FALSE_SHOCK = 0.01
# The share of the threshold that a step needs at the λs that it has bent.
LENIENCY = 0.62
# A move of the level is outlying at this many robust standard deviations. A calm level has this log λ².
OUTLYING_MOVE, CALM_LEVEL = 5.5, 2.0
FEWEST_ROWS, LEAST_FREEDOM = 6, 4
MOST_SEARCHES = 3
# Values this many times larger than the others leave too few digits for those.
TOO_LARGE = 1e3
# A replaced row has no noise, so many of them would bias the λs and the remainder's correlation.
MOST_REPLACED_SHARE, FEW_SPIKES = 0.025, 6


class Found(NamedTuple):
    problem: Problem
    """The problem with the shocks in its trend, and on the scale of its ordinary rows."""
    solution: Solution
    """Least squares without the rows of spikes and halts."""
    search: Search | None
    tuned_for: tuple[Remainder, Criterion]

    @property
    def kept(self) -> Problem:
        """The problem without the rows of spikes and halts."""
        return self.solution.system.problem

    def under(
        self, remainder: Remainder, criterion: Criterion, log: SearchLog
    ) -> tuple[Solution, Search | None]:
        """The solution under a model's own remainder and criterion."""
        if (remainder, criterion) == self.tuned_for:
            return self.solution, self.search
        return Tuning(System.of(self.kept, remainder), criterion, log).finished


class ShockSearch:
    """It goes by REML, whatever `criterion` the model has.

    `values` are those of the problem before it was scaled. Without `moves_level` there are only spikes.
    """

    def __init__(
        self,
        problem: Problem,
        values: Floats,
        remainder: Remainder,
        criterion: Criterion,
        log: SearchLog,
        *,
        moves_level: bool,
    ) -> None:
        self._problem, self._values, self._log = problem, values, log
        self._moves_level = moves_level and problem.design.has_trend
        self._remainder = _correlated(remainder, problem)
        is_rough = any(block.term.is_rough for block in problem.design.blocks)
        self._criterion = criterion if criterion.estimates_remainder else REML(averaged=is_rough)
        self._found = Selection.nothing(len(values))
        self._barred, self._halts = self._found.aside, list[Shock]()
        """The rows that are left out before any choice is made."""
        self._tuning: Tuning
        self._is_current = True
        """Whether the shocks were chosen at the latest λs."""
        count = np.count_nonzero(problem.weights)
        freedom = count - problem.design.null_space[0].shape[1]
        if count < FEWEST_ROWS or freedom < LEAST_FREEDOM:
            self._whole = self._tune(self._system(self._barred))
            return
        self._threshold = float(stdtrit(freedom, FALSE_SHOCK / 2 / count) ** 2)
        self._barred, self._halts = halted_rows(problem, values, self._threshold)
        self._alternate()
        log.has_shocks = self.has_shocks

    @property
    def has_shocks(self) -> bool:
        return not self._found.is_nothing or bool(self._barred.any())

    @property
    def kept_weights(self) -> Floats:
        return self._problem.weights * ~(self._barred | self._found.aside)

    @property
    def count(self) -> int:
        """The number of shapes that move the level, and of the rows of spikes."""
        return len(self._found.shocks) + int(self._found.aside.sum())

    @property
    def moves(self) -> Floats:
        """How far the shocks move the level at each row, in the units of the values."""
        effects = columns_at(self._found.shocks, self._problem.rows.ticks) @ self._found.sizes
        return effects * self._whole.system.problem.scale

    def trial(self) -> tuple[Problem, Solution]:
        """The problem less the shocks that move its level, and a fit in which no shock has a say."""
        solution = self._tuning.finished[0]
        values, tuned = self._values - self.moves, solution.system.problem
        return self._problem.with_values(values, scaling=Scaling(tuned.offset, tuned.scale)), solution

    def with_spikes(self) -> list[Solution]:
        """The trial's fit with its spikes put back, if it has any. A term that it lacks may explain them."""
        levelled, system = self.trial()[0], self._whole.system
        if not self._found.aside.any():
            return []
        return [self._whole.for_values_of(system.for_values_of(system.problem.with_values(levelled.values)))]

    def tuning_for(self, cleaned: Floats) -> Tuning:
        """A search for the λs of other `cleaned` values on the same rows, such as those on another scale."""
        return Tuning(self._system_of(cleaned), self._criterion, self._log)

    def cleaned(self, columns: Floats, further: Sequence[Shock] = ()) -> Floats:
        """Take the shocks and any `further` shapes out of each column, at the sizes that they have there.

        A spike is replaced by what the other rows predict, so the λs can be tuned on the same system.
        """
        found, whole, rows = self._found, self._whole, np.flatnonzero(self._found.aside)
        if len(rows) > MOST_OMITTED:
            rows = rows[:0]
            whole = solve_like(whole, self._system(self._barred | found.aside, whole.remainder))
        if not (found.shocks or len(rows)):
            return columns
        spikes = np.arange(len(columns))[:, None] == rows
        shapes = np.hstack([columns_at([*found.shocks, *further], self._problem.rows.ticks), spikes])
        # A spike may be too large to subtract accurately, and its row's value does not matter.
        columns = columns.copy()
        columns[rows] = np.median(columns[self.kept_weights > 0], axis=0)
        on_grid = whole.system.precision.on_grid
        pulls = whole.pulls_of(on_grid(shapes))
        return columns - shapes @ np.linalg.lstsq(pulls.T @ on_grid(shapes), pulls.T @ on_grid(columns))[0]

    def finish(self) -> Found:
        (tuned, search), tuned_for = self._tuning.finished, (self._remainder, self._criterion)
        if not self._is_current:
            self._select(tuned)
        if not self.has_shocks:
            return Found(self._problem, self._whole, search, tuned_for)
        weights, shocks = self.kept_weights, sorted(self._found.shocks, key=lambda shock: shock.start)
        shocked = self._problem.with_shocks(shocks, self._halts if self._moves_level else ())
        scaling = Scaling.of(self._values[weights > 0], shocked.design.has_trend)
        shocked = shocked.with_values(self._values, scaling=scaling)
        system = System.of(shocked.with_weights(weights), tuned.remainder)
        return Found(shocked, solve_accurately(system, tuned.penalty_weights), search, tuned_for)

    def _alternate(self) -> None:
        system = self._system(self._barred)
        earlier = ResumedSearch(system, self._criterion, self._log)
        if is_calm := self._log.has_shocks and earlier.has_optimum:
            # An earlier trial has left λs that its shocks did not bend. Tuning now would bend them again.
            plain, is_open = None, True
            self._select(solve_accurately(system, *earlier.parameters()))
        else:
            first = self._tune(system)
            plain, is_open = self._tuning, self._tuning.finished[1] is not None
            if is_open and (calmer := _with_calm_level(first)):
                self._select(calmer)
            else:
                self._select(first, _leniency(system.observations) if is_open else 1.0)
            if self._found.is_nothing:
                self._whole = first
                return
            # λs that were bent this far may lie in another valley of the criterion.
            if self._found.share > 0.5:
                self._log.forget_optima()
        for turn in range(MOST_SEARCHES):
            before, chosen_at = self._found, self._whole
            # The λs can bend to a recovery, and hide it. So at first it is taken out whatever its course.
            further = before.recoveries if is_open and not turn else ()
            tuned = self._tune(self._system_of(self.cleaned(self._values[:, None], further)[:, 0]))
            if chosen_at.system.problem.scale > TOO_LARGE * tuned.system.problem.scale and before.aside.any():
                self._barred, plain = self._barred | before.aside, None
            elif not is_open or (is_calm and not further and _gain(chosen_at, tuned) < self._threshold / 2):
                self._is_current = not is_open
                return
            self._select(tuned)
            if plain and self._found.is_nothing:
                self._tuning, self._whole = plain, plain.finished[0]
                return
            if self._found.is_like(before) and not further:
                return
            is_calm = True

    def _tune(self, system: System) -> Solution:
        self._tuning = Tuning.of(system, self._criterion, self._log)
        return self._tuning.finished[0]

    def _select(self, tuned: Solution, leniency: float = 1.0) -> None:
        """Choose the shocks from none, at the λs of this solution."""
        system = self._system(self._barred)
        if tuned.system.matrices is not system.matrices:
            self._whole = solve_accurately(system, tuned.penalty_weights, tuned.theta)
        else:
            self._whole = tuned if np.array_equal(tuned.system.y, system.y) else tuned.for_values_of(system)
        whole, before, self._is_current = self._whole, self._found, True
        # The solution may be an earlier trial's, whose problem has an earlier guess of a rate's noise.
        select = partial(
            select_shocks,
            whole,
            self._threshold,
            leniency,
            self._problem.chance,
            moves_level=self._moves_level,
        )
        self._found = select()
        # A greedy choice can miss shocks that only work together, and λs tuned without them need them.
        left = np.sqrt(max(1 - self._found.share, 0) * whole.penalised_misfit) * whole.system.problem.scale
        allowed = tuned.penalised_misfit * (1 + 4 * self._threshold / whole.system.observations)
        if before.shocks and left > np.sqrt(allowed) * tuned.system.problem.scale:
            self._found = max(self._found, select(start=before.shocks), key=lambda found: found.share)

    def _system(self, aside: Bools, remainder: Remainder | None = None) -> System:
        """The system without these rows. It is built once for all the scales that a fit tries."""
        problem = self._problem
        if aside.any():
            topic, key = ("kept rows", aside is self._barred), (problem.design, aside.tobytes())
            kept = self._log.memo.latest(topic, key, lambda: problem.with_weights(problem.weights * ~aside))
            problem = kept.with_values(self._values)
        return System.of(problem, remainder or self._remainder)

    def _system_of(self, cleaned: Floats) -> System:
        """Spikes that are too many to be replaced are left out."""
        aside = self._found.aside
        are_many = aside.sum() > np.clip(MOST_REPLACED_SHARE * len(aside), FEW_SPIKES, MOST_OMITTED)
        system = self._system(self._barred | aside if are_many else self._barred)
        return system.for_values_of(system.problem.with_values(cleaned))


def _leniency(rows: int) -> float:
    """The longer the series, the less one shock can bend its λs."""
    return min(LENIENCY * of_length(rows) ** 2, 1.0)


def _correlated(remainder: Remainder, problem: Problem) -> Remainder:
    """An independent remainder would read autocorrelation as shocks, so AR(1) takes its place if it can."""
    if remainder != Independent():
        return remainder
    return usual_remainder(problem.rows.ticks[problem.weights > 0])


def _with_calm_level(solution: Solution) -> Solution | None:
    """The solution with a stiff level, if a few moves of the level dwarf its others.

    Several shocks in a row, as in a year of lockdowns, make the level so flexible that none stands out.
    Where every row has a knot, they show in the rows themselves.
    """
    system = solution.system
    is_level = np.array([(one.block, one.name) == (0, "level") for one in system.problem.design.penalties])
    moves = solution.roughness[is_level[system.penalty_of_row]] if is_level.any() else np.zeros(0)
    has_few_knots = 0 < 2 * len(moves) < system.observations
    if not has_few_knots or np.abs(moves).max() <= OUTLYING_MOVE * quantile_scale(moves):
        return None
    weights = solution.penalty_weights
    calm = np.maximum(weights, system.problem.balanced_penalty_weights * np.exp(CALM_LEVEL))
    return solve_accurately(system, np.where(is_level, calm, weights), solution.theta)


def _gain(before: Solution, tuned: Solution) -> float:
    """How much better the tuned λs suit the cleaned series than the earlier ones did."""
    if before.system.observations != tuned.system.observations:
        return np.inf
    values = tuned.system.problem.y[:, None]
    return float((profile(before, values) - profile(tuned, values)).item())
