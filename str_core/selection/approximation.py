"""The first stage of a search, on Whittle's approximation, and the way from there to the exact minimum."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from str_core.base.arrays import Floats
from str_core.base.memory import MOST_SHARED_ROWS
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.system import System
from str_core.selection.base import Function
from str_core.selection.log import SearchLog
from str_core.selection.periodogram import Periodogram
from str_core.selection.resumed import ResumedSearch
from str_core.selection.search import Minimum, minimise
from str_core.selection.space import SearchSpace
from str_core.selection.valleys import better_valley
from str_core.selection.whittle import Whittle

# Up to this many rows, the exact criterion is followed all the way to its minimum. That is cheap, and the
# approximation's errors would make the past components of a short series move as rows are added.
ROWS_WITHOUT_SLACK = 600
# The approximation errs by more than this, and following it further only drifts along flat ridges.
ROUGH_TOLERANCE = 0.15


class Approximation:
    def __init__(
        self, system: System, search: ResumedSearch, periodogram: Periodogram, point: Floats
    ) -> None:
        self._system, self._search, self.periodogram = system, search, periodogram
        self.point = point
        """Where the approximation has its minimum."""

    @classmethod
    def of(cls, system: System, search: ResumedSearch) -> "Approximation | None":
        """Find the approximation's minimum, or return None if it does not apply."""
        if (periodogram := _periodogram(system, search.space, search.log)) is None:
            return None
        space, whittle = search.space, Whittle(periodogram, system.y[:, None])
        found = whittle.minimum(
            space, search.starts(lambda: periodogram.theta)[0], space.rules(ROUGH_TOLERANCE)
        )
        if periodogram.is_too_persistent_for(space.parameters(found.point)[1]):
            search.log.has_fleeting_remainder = True
            return cls.of(system, search)
        if not periodogram.is_crowded and search.is_first("approximate"):
            found = better_valley(partial(whittle.minimum, space), space, found, ROUGH_TOLERANCE)
        search.keep(found.point)
        return cls(system, search, periodogram, found.point)

    def retuned(self, whittle: Whittle, column: int) -> tuple[Floats, Floats]:
        """The λ²s and θ of other values on the same rows."""
        search = self._search
        start = search.starts(lambda: self.periodogram.theta)[0]
        found = whittle.minimum(search.space, start, search.space.rules(ROUGH_TOLERANCE), column)
        search.keep(found.point)
        return search.space.parameters(found.point)

    def is_doubtful_at(self, point: Floats) -> bool:
        """Whether the trend may hold a season's changes there, with too few turns for the waves to tell."""
        return self.periodogram.is_crowded and self._search.space.has_flexible_trend(point)

    def polished(self, exact: Function, tolerance: float) -> Minimum:
        """Follow the `exact` criterion from the approximation's minimum."""
        space, start, first = self._search.space, self.point, exact(self.point)
        rules = space.rules(tolerance)
        if self._system.observations <= ROWS_WITHOUT_SLACK or self.is_doubtful_at(start):
            return minimise(exact, start, rules, first)
        first, rules = first._replace(slope=cache(first.slope)), rules._replace(slack=space.slack)
        without_a_step = rules._replace(futile_beyond=np.full(len(start), -np.inf))
        if (checked := minimise(exact, start, without_a_step, first)).converged:
            return checked
        # Exact steps are costly here. Read from this better fit and given its slope, the approximation leads
        # further than Newton's step would.
        assert first.solution is not None
        whittle = Whittle(self.periodogram.read_from(first.solution), self._system.y[:, None])
        closely = space.rules(self._search.criterion.tolerance)
        point = whittle.minimum(space, start, closely, gradient=first.slope().gradient).point
        if (second := exact(point)).value < first.value:
            start, first = point, second
        return minimise(exact, start, rules, first)


def _periodogram(system: System, space: SearchSpace, log: SearchLog) -> Periodogram | None:
    problem = system.problem

    def build() -> Periodogram | None:
        # A problem of its own keeps a cycle of references from holding the memory.
        apart = system.for_values_of(replace(problem, y=np.zeros(len(problem.y))))
        try:
            return Periodogram.of(
                apart, space.start_penalty_weights, may_persist=not log.has_fleeting_remainder
            )
        except NotPositiveDefinite:
            return None

    topic = "periodogram", system.remainder, log.has_fleeting_remainder
    if system.is_open and len(problem.y) <= MOST_SHARED_ROWS:
        return problem.shared(topic, build)
    # It may be large, so it lasts only as long as this fit keeps these matrices and penalties.
    return log.memo.latest(topic, (system.matrices, problem.design.penalties), build)
