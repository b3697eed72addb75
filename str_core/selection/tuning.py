"""From a system and a criterion to its solution at the best λs.

Where Whittle's approximation applies, it finds the λs, and the exact criterion checks and corrects them.
Elsewhere the exact criterion is searched from the start, with a factorisation at each step.
"""

from contextlib import suppress
from functools import cached_property, partial

from str_core.base.arrays import Floats
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.solution import Solution
from str_core.regression.solving import solve_accurately
from str_core.regression.system import System
from str_core.selection.approximation import Approximation
from str_core.selection.base import Criterion, Evaluation, Function
from str_core.selection.log import SearchLog
from str_core.selection.reml import REML
from str_core.selection.resumed import ResumedSearch
from str_core.selection.search import Minimum, Search, minimise
from str_core.selection.valleys import better_valley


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
        self._search = ResumedSearch(system, criterion, log)
        self._space, self.approximation = self._search.space, None
        if len(self._space.lower):
            system.require_moderate(self._space.start_penalty_weights)
            if criterion.has_prior:
                self.approximation = Approximation.of(system, self._search)

    @classmethod
    def of(cls, system: System, criterion: Criterion, log: SearchLog) -> "Tuning":
        """As the constructor, but a search that was the log's last one is carried on instead of repeated."""
        penalties = tuple(system.problem.design.penalties)
        key = system.matrices, system.remainder, penalties, criterion, system.y.tobytes()
        if (tuning := log.last_search.get(key)) is None:
            log.last_search.clear()
            tuning = log.last_search[key] = cls(system, criterion, log)
        return tuning

    @property
    def parameters(self) -> tuple[Floats, Floats]:
        """The λ²s and θ after the first stage."""
        if self.approximation is None:
            return self.finished[0].penalty_weights, self.finished[0].theta
        return self._space.parameters(self.approximation.point)

    @cached_property
    def finished(self) -> tuple[Solution, Search | None]:
        system, space, criterion = self.system, self._space, self.criterion
        if len(space.lower) == 0:
            return solve_accurately(system, *space.parameters(space.lower)), None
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
        value = criterion.reported(best.value, system.problem.scale)
        search = Search(criterion.kind, value, best.converged, tuple(space.names), tuple(path))
        if best.solution is None:
            return solve_accurately(system, *space.parameters(best.point)), search
        return best.solution.refined(), search

    def _exact_minimum(self, evaluate: Function) -> Minimum:
        search, tolerance = self._search, self.criterion.tolerance_for(self.system.observations)
        best, has_rival = None, self.criterion.has_prior
        if self.approximation is not None:
            # The approximation cannot see where the normal equations break down.
            with suppress(NotPositiveDefinite):
                best = self.approximation.polished(evaluate, tolerance)
                has_rival = self.approximation.is_doubtful_at(best.point)
            if best is None:
                search.forget()
        best = best or search.minimum(evaluate, partial(self._space.first_theta, self.system), tolerance)
        if search.is_first("exact") and has_rival:
            best = better_valley(partial(minimise, evaluate), self._space, best, tolerance)
        search.keep(best.point)
        return best
