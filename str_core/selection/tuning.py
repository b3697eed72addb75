"""From a system and a criterion to its solution at the best λs.

Where Whittle's approximation applies, it finds the λs, and the exact criterion checks and corrects them.
Elsewhere the exact criterion is searched from the start, with a factorisation at each step.
"""

from collections.abc import Callable
from contextlib import suppress
from dataclasses import replace
from functools import cache, cached_property, partial

import numpy as np

from str_core.base.arrays import Floats
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.problem import MOST_SHARED_ROWS
from str_core.regression.system import Solution, System
from str_core.selection.base import Criterion, Evaluation
from str_core.selection.log import SearchLog
from str_core.selection.periodogram import Guess, Periodogram
from str_core.selection.reml import REML
from str_core.selection.search import Minimum, Search, minimise, tilted
from str_core.selection.space import SearchSpace
from str_core.selection.valleys import better_valley
from str_core.selection.whittle import Whittle

# Up to this many rows, the exact criterion is followed all the way to its minimum. That is cheap, and the
# approximation's errors would make the past components of a short series move as rows are added.
ROWS_WITHOUT_SLACK = 600
# The approximation errs by more than this, and following it further only drifts along flat ridges.
ROUGH_TOLERANCE = 0.15


def tune(
    system: System, criterion: Criterion, log: SearchLog | None = None
) -> tuple[Solution, Search | None]:
    """Search the free λs and solve. With a `log`, start where the last search of the same terms ended."""
    return Tuning(system, criterion, log or SearchLog()).finished


class Tuning:
    """A search in two stages, because a model that is fitted only on trial needs no more than the first."""

    def __init__(self, system: System, criterion: Criterion, log: SearchLog) -> None:
        if system.precision.bounds is not None and not criterion.estimates_remainder:
            # Held-out errors say little about the remainder's correlation, so REML settles that first.
            system = System(system.problem, tune(system, REML())[0].remainder)
        self.system, self.criterion, self.log = system, criterion, log
        self._space = space = SearchSpace(system)
        # A search resumes only with the same terms and knots. Otherwise it could start near the wrong local
        # minimum.
        blocks = system.problem.design.blocks
        self._subject = criterion, tuple((block.term.label, block.grid) for block in blocks)
        self._estimate: Floats | None = None
        """The minimum of the approximation, if that applies."""
        if len(space.lower):
            system.require_moderate(space.start_penalty_weights)
        if periodogram := self.periodogram():
            self._approximate(periodogram)

    def _approximate(self, periodogram: Periodogram) -> None:
        space, tolerance = self._space, ROUGH_TOLERANCE
        evaluate = space.function(Whittle(periodogram, self.system.y[:, None]).objective(0), with_priors=True)
        found = self._descend(evaluate, lambda: periodogram.theta, tolerance)
        if periodogram.is_too_persistent_for(space.parameters(found.point)[1]):
            self.log.has_fleeting_remainder = True
            if nearer := self.periodogram():
                self._approximate(nearer)
                return
        self._is_crowded = periodogram.is_crowded
        if not self._is_crowded and self.log.is_first((self._subject, "approximate")):
            found = better_valley(evaluate, space, found, tolerance)
        self._estimate = found.point
        self.log.keep(self._subject, space.named(found.point))

    def periodogram(self) -> Periodogram | None:
        """What Whittle's approximation needs to read values on these rows, or None if it does not apply."""
        system, problem = self.system, self.system.problem
        if not self.criterion.has_prior or not len(self._space.lower):
            return None
        key = "periodogram", system.remainder, self.log.has_fleeting_remainder

        def build() -> Periodogram | None:
            # A problem of its own keeps a cycle of references from holding the memory.
            apart = system.for_values_of(replace(problem, y=np.zeros(len(problem.y))))
            guess = Guess(self._space.start_penalty_weights, not self.log.has_fleeting_remainder)
            try:
                return Periodogram.of(apart, guess)
            except NotPositiveDefinite:
                return None

        # Given λs and θ are part of the reference, and differ from one series to the next.
        is_open = all(penalty.fixed is None for penalty in problem.design.penalties)
        if len(problem.y) <= MOST_SHARED_ROWS and is_open and system.remainder.opened() is system.remainder:
            return problem.shared(key, build)
        return self.log.latest("periodogram", (key, system.pencil, problem.design.penalties), build)

    def retuned(self, whittle: Whittle, series: int) -> tuple[Floats, Floats]:
        """The approximate λ²s and θ of another series on the same rows."""
        evaluate = self._space.function(whittle.objective(series), with_priors=True)
        point = self._descend(evaluate, lambda: self.parameters[1], ROUGH_TOLERANCE).point
        self.log.keep(self._subject, self._space.named(point))
        return self._space.parameters(point)

    @property
    def parameters(self) -> tuple[Floats, Floats]:
        """The λ²s and θ after the first stage."""
        if self._estimate is None:
            return self.finished[0].penalty_weights, self.finished[0].theta
        return self._space.parameters(self._estimate)

    @cached_property
    def finished(self) -> tuple[Solution, Search | None]:
        system, space, criterion = self.system, self._space, self.criterion
        if len(space.lower) == 0:
            return system.solve_accurately(*space.parameters(space.lower)), None
        path: list[tuple[float, ...]] = []
        function = space.function(criterion.objective(system), with_priors=criterion.has_prior)

        def evaluate(point: Floats) -> Evaluation:
            evaluation = function(point)
            value = criterion.reported(evaluation.value, system.problem.scale)
            path.append((*space.named(point).values(), value))
            self.log.count(value)
            return evaluation

        try:
            best = self._exact_minimum(evaluate)
        except NotPositiveDefinite as error:
            raise system.too_stiff(space.start_penalty_weights) from error
        value = criterion.reported(best.evaluation.value, system.problem.scale)
        search = Search(criterion.kind, value, best.converged, tuple(space.names), tuple(path))
        if best.evaluation.solution is None:
            return system.solve_accurately(*space.parameters(best.point)), search
        return best.evaluation.solution.refined(), search

    def _exact_minimum(self, evaluate: Callable[[Floats], Evaluation]) -> Minimum:
        space, rows = self._space, self.system.observations
        tolerance = self.criterion.tolerance_for(rows)
        best, has_rival = None, self.criterion.has_prior
        if self._estimate is not None:
            start = self._estimate
            is_doubtful = self._is_crowded and space.has_flexible_trend(start)
            slack = None if is_doubtful or rows <= ROWS_WITHOUT_SLACK else space.slack
            # The approximation cannot see where the normal equations break down.
            with suppress(NotPositiveDefinite):
                best = self._polished(evaluate, start, tolerance, slack)
                has_rival = self._is_crowded and space.has_flexible_trend(best.point)
            if best is None:
                self.log.forget(self._subject)
        best = best or self._descend(evaluate, space.first_theta, tolerance)
        if self.log.is_first((self._subject, "exact")) and has_rival:
            best = better_valley(evaluate, space, best, tolerance)
        self.log.keep(self._subject, space.named(best.point))
        return best

    def _polished(
        self, evaluate: Callable[[Floats], Evaluation], start: Floats, tolerance: float, slack: Floats | None
    ) -> Minimum:
        """Follow the exact criterion from the approximation's minimum."""
        space, first = self._space, evaluate(start)
        search = partial(
            minimise, evaluate, lower=space.lower, upper=space.upper, tolerance=tolerance, slack=slack
        )
        if slack is None:
            return search(start, first)
        first = first._replace(slope=cache(first.slope))
        if (checked := search(start, first, is_futile=lambda _: True)).converged:
            return checked
        # Exact steps are costly here. Read from this better fit and given its slope, the approximation leads
        # further than Newton's step would.
        periodogram = self.periodogram()
        assert periodogram is not None and first.solution is not None
        whittle = Whittle(periodogram.read_from(first.solution), self.system.y[:, None])
        rough = tilted(space.function(whittle.objective(0), with_priors=True), start, first.slope().gradient)
        point = minimise(rough, start, rough(start), space.lower, space.upper, self.criterion.tolerance).point
        second = evaluate(point)
        return search(point, second) if second.value < first.value else search(start, first)

    def _descend(
        self, evaluate: Callable[[Floats], Evaluation], first_theta: Callable[[], Floats], tolerance: float
    ) -> Minimum:
        """Search from the log's last optimum, or else from the best of the criterion's starts."""
        space = self._space
        if earlier := self.log.optimum(self._subject):
            points = [space.resumed(earlier, first_theta)]
        else:
            theta = first_theta()
            points = [space.point(theta, shift) for shift in self.criterion.starts]
        start, first = min(((point, evaluate(point)) for point in points), key=lambda pair: pair[1].value)
        return minimise(evaluate, start, first, space.lower, space.upper, tolerance)
