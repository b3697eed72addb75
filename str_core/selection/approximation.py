"""The first stage of a search, on Whittle's approximation, and the way from there to the exact minimum."""

from dataclasses import replace
from functools import cache, partial

import numpy as np

from str_core.base.arrays import Floats
from str_core.base.memory import MOST_SHARED_ROWS
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.system import System
from str_core.selection.base import Function
from str_core.selection.periodogram import Guess, Periodogram
from str_core.selection.resumed import ResumedSearch
from str_core.selection.search import Minimum, minimise, tilted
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
        if (periodogram := _periodogram(system, search)) is None:
            return None
        evaluate = _function(search, Whittle(periodogram, system.y[:, None]))
        found = search.minimum(evaluate, lambda: periodogram.theta, ROUGH_TOLERANCE)
        if periodogram.is_too_persistent_for(search.space.parameters(found.point)[1]):
            search.log.has_fleeting_remainder = True
            return cls.of(system, search)
        if not periodogram.is_crowded and search.is_first("approximate"):
            found = better_valley(evaluate, search.space, found, ROUGH_TOLERANCE)
        search.keep(found.point)
        return cls(system, search, periodogram, found.point)

    def retuned(self, whittle: Whittle, series: int) -> tuple[Floats, Floats]:
        """The λ²s and θ of another series on the same rows."""
        search = self._search
        found = search.minimum(
            _function(search, whittle, series), lambda: self.periodogram.theta, ROUGH_TOLERANCE
        )
        search.keep(found.point)
        return search.space.parameters(found.point)

    def is_doubtful_at(self, point: Floats) -> bool:
        """Whether the trend may hold a season's changes there, with too few turns for the waves to tell."""
        return self.periodogram.is_crowded and self._search.space.has_flexible_trend(point)

    def polished(self, exact: Function, tolerance: float) -> Minimum:
        """Follow the `exact` criterion from the approximation's minimum."""
        space, start, first = self._search.space, self.point, exact(self.point)
        descend = partial(minimise, exact, lower=space.lower, upper=space.upper, tolerance=tolerance)
        if self._system.observations <= ROWS_WITHOUT_SLACK or self.is_doubtful_at(start):
            return descend(start, first)
        first, descend = first._replace(slope=cache(first.slope)), partial(descend, slack=space.slack)
        if (checked := descend(start, first, is_futile=lambda _: True)).converged:
            return checked
        # Exact steps are costly here. Read from this better fit and given its slope, the approximation leads
        # further than Newton's step would.
        assert first.solution is not None
        whittle = Whittle(self.periodogram.read_from(first.solution), self._system.y[:, None])
        rough = tilted(_function(self._search, whittle), start, first.slope().gradient)
        point = minimise(
            rough, start, rough(start), space.lower, space.upper, self._search.criterion.tolerance
        ).point
        second = exact(point)
        return descend(point, second) if second.value < first.value else descend(start, first)


def _function(search: ResumedSearch, whittle: Whittle, series: int = 0) -> Function:
    return search.space.function(whittle.objective(series), with_priors=True)


def _periodogram(system: System, search: ResumedSearch) -> Periodogram | None:
    problem, log = system.problem, search.log
    key = "periodogram", system.remainder, log.has_fleeting_remainder

    def build() -> Periodogram | None:
        # A problem of its own keeps a cycle of references from holding the memory.
        apart = system.for_values_of(replace(problem, y=np.zeros(len(problem.y))))
        try:
            return Periodogram.of(
                apart, Guess(search.space.start_penalty_weights, not log.has_fleeting_remainder)
            )
        except NotPositiveDefinite:
            return None

    # Given λs and θ are part of the reference, and differ from one series to the next.
    is_open = all(penalty.fixed is None for penalty in problem.design.penalties)
    if len(problem.y) <= MOST_SHARED_ROWS and is_open and system.remainder.opened() is system.remainder:
        return problem.shared(key, build)
    return log.latest("periodogram", (key, system.matrices, problem.design.penalties), build)
