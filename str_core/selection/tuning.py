"""From a system and a criterion to its solution at the best λs.

Where Whittle's approximation applies, it finds the λs and the exact criterion only checks them. Elsewhere the
exact criterion is searched from the start, with a factorisation at each step.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from str_core.base.arrays import Floats
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.problem import MOST_SHARED_ROWS
from str_core.regression.system import Solution, System
from str_core.selection.base import Criterion, Evaluation
from str_core.selection.log import SearchLog
from str_core.selection.periodogram import Periodogram
from str_core.selection.reml import REML, evaluation_of
from str_core.selection.search import LONGEST_STEP, Minimum, Search, minimise
from str_core.selection.space import SearchSpace
from str_core.selection.whittle import Whittle

# The approximate λs stand if the exact criterion is within this much for each row of its minimum, which is
# 0.4% in the errors one step ahead. Short series get no slack: their λs are loosely determined, and the
# approximation's errors would make their past components move as rows are added.
SLACK_PER_ROW, ROWS_WITHOUT_SLACK = 0.008, 600
# In log λ². A term that has become this much stiffer has given up some of its movement.
CALMER_BY = 2.0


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
        if len(space.lower):
            system.require_moderate(space.start_penalty_weights)
            if (periodogram := self.periodogram()) is not None:
                self._estimate = self._approximate(
                    Whittle(periodogram, system.y[:, None]), 0, periodogram.theta
                )

    def periodogram(self) -> Periodogram | None:
        """What Whittle's approximation needs to read values on these rows, or None if it does not apply."""
        system, problem = self.system, self.system.problem
        if not self.criterion.has_prior or not len(self._space.lower):
            return None

        def build() -> Periodogram | None:
            # A problem of its own keeps a cycle of references from holding the memory.
            apart = system.for_values_of(replace(problem))
            try:
                return Periodogram.of(apart, self._space.start_penalty_weights)
            except NotPositiveDefinite:
                return None

        if len(problem.y) <= MOST_SHARED_ROWS:
            return problem.shared((system.remainder, "periodogram"), build)
        return self.log.latest(system.pencil, build)

    def retuned(self, whittle: Whittle, series: int) -> tuple[Floats, Floats]:
        """The approximate λ²s and θ of another series on the same rows."""
        return self._space.parameters(self._approximate(whittle, series, self.parameters[1]))

    @property
    def parameters(self) -> tuple[Floats, Floats]:
        """The λ²s and θ after the first stage."""
        if self._estimate is None:
            return self.solution.penalty_weights, self.solution.theta
        return self._space.parameters(self._estimate)

    @cached_property
    def solution(self) -> Solution:
        """The solution after the first stage."""
        if self._estimate is not None:
            try:
                return self.system.solve(*self.parameters)
            except NotPositiveDefinite:
                self._estimate = None
        return self.finished[0]

    @cached_property
    def finished(self) -> tuple[Solution, Search | None]:
        system, space, criterion = self.system, self._space, self.criterion
        if len(space.lower) == 0:
            return system.solve_accurately(*space.parameters(space.lower)), None
        path: list[tuple[float, ...]] = []
        objective = criterion.objective(system)
        function = space.function(objective, with_priors=criterion.has_prior)

        def recorded(point: Floats, evaluation: Evaluation) -> Evaluation:
            value = criterion.reported(evaluation.value, system.problem.scale)
            path.append((*space.named(point).values(), value))
            self.log.count(value)
            return evaluation

        def evaluate(point: Floats) -> Evaluation:
            return recorded(point, function(point))

        tolerance = criterion.tolerance_for(system.observations)
        first = self.solution if self._estimate is not None else None
        if self._estimate is not None and first is not None:
            start, slack = self._estimate, SLACK_PER_ROW * max(system.observations - ROWS_WITHOUT_SLACK, 0)
            at_start = space.function(lambda *_: evaluation_of(first), with_priors=True)(start)
            best = minimise(
                evaluate,
                start,
                recorded(start, at_start),
                space.lower,
                space.upper,
                max(slack / 2, tolerance),
                slack=slack,
            )
        else:
            try:
                best = self._minimum(evaluate, space.first_theta, criterion.starts, tolerance)
            except NotPositiveDefinite as error:
                raise system.too_stiff(space.start_penalty_weights) from error
        value = criterion.reported(best.evaluation.value, system.problem.scale)
        search = Search(criterion.kind, value, best.converged, tuple(space.names), tuple(path))
        if best.evaluation.solution is None:
            return system.solve_accurately(*space.parameters(best.point)), search
        self.__dict__["solution"] = best.evaluation.solution
        return best.evaluation.solution.refined(), search

    def _approximate(self, whittle: Whittle, series: int, theta: Floats) -> Floats:
        evaluate = self._space.function(whittle.objective(series), with_priors=True)
        return self._minimum(evaluate, lambda: theta, (0.0,), self.criterion.tolerance).point

    def _minimum(
        self,
        evaluate: Callable[[Floats], Evaluation],
        first_theta: Callable[[], Floats],
        shifts: Sequence[float],
        tolerance: float,
    ) -> Minimum:
        """Search from the log's last optimum, or else from the best of the usual start's `shifts`."""
        space = self._space
        if earlier := self.log.optimum(self._subject):
            points = [space.resumed(earlier, first_theta)]
        else:
            theta = first_theta()
            points = [space.point(theta, shift) for shift in shifts]
        start, first = min(((point, evaluate(point)) for point in points), key=lambda pair: pair[1].value)
        best = minimise(evaluate, start, first, space.lower, space.upper, tolerance)
        if self.criterion.has_prior and not earlier:
            best = self._from_flexible_patterns(evaluate, start, best, tolerance)
        self.log.keep(self._subject, space.named(best.point))
        return best

    def _from_flexible_patterns(
        self,
        evaluate: Callable[[Floats], Evaluation],
        start: Floats,
        found: Minimum,
        tolerance: float,
    ) -> Minimum:
        """Search again with the stiff patterns made flexible.

        Return the new minimum if it is better, or else `found`.
        """
        priors, lower, upper = self._space.priors, self._space.lower, self._space.upper
        if not (stiff := priors.too_stiff(start, found.point)).any():
            return found
        flexible = priors.are_flexible(found.point)
        again = np.where(flexible, np.maximum(start, found.point), found.point)
        again = np.clip(np.where(stiff, priors.second_starts, again), lower, upper)

        def is_on_its_way_back(point: Floats) -> bool:
            return bool(np.all((point - again)[stiff] > 0.8 * LONGEST_STEP))

        other = minimise(evaluate, again, evaluate(again), lower, upper, tolerance, is_on_its_way_back)
        # Unless another term has become less flexible, the flexible pattern has only absorbed part of some
        # shock.
        is_calmer = (
            flexible & (~priors.are_flexible(other.point) | (other.point > found.point + CALMER_BY))
        ).any()
        is_better = other.converged and other.evaluation.value < found.evaluation.value
        return other if is_calmer and is_better else found
