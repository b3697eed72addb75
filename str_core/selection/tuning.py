"""From a system and a criterion to its solution at the best λs: coordinates, bounds and starts.

Each λ is searched as log λ², measured from the value that balances its penalty against the data.
So the search is the same in any units, and nobody has to supply starting values.
"""

from collections.abc import Callable, Mapping

import numpy as np

from str_core.base.arrays import Floats
from str_core.linalg.sweep import NotPositiveDefinite
from str_core.regression.system import Solution, System
from str_core.selection.base import Criterion, Evaluation, Slope
from str_core.selection.log import SearchLog
from str_core.selection.priors import Priors
from str_core.selection.reml import REML
from str_core.selection.search import LONGEST_STEP, Minimum, Search, minimise

# The limits of log λ². Beyond them the normal equations are too ill-conditioned for the criteria.
LOWEST, HIGHEST = -14.0, 18.0
# In log λ². A term that has become this much stiffer has given up some of its movement.
CALMER_BY = 2.0


def tune(
    system: System, criterion: Criterion, log: SearchLog | None = None
) -> tuple[Solution, Search | None]:
    """Search the free λs and solve. With a `log`, start where the last search of the same terms ended."""
    if system.precision.bounds is not None and not criterion.estimates_remainder:
        # Held-out errors say little about the remainder's correlation, so REML settles that first.
        pilot = tune(system, REML())[0]
        system = System(system.problem, pilot.remainder)
    space = SearchSpace(system)
    if len(space.lower) == 0:
        return system.solve_accurately(*space.parameters(space.lower)), None
    system.require_moderate(space.start_penalty_weights)
    try:
        point, evaluation, search = space.search(criterion, log or SearchLog())
    except NotPositiveDefinite as error:
        raise system.too_stiff(space.start_penalty_weights) from error
    if evaluation.solution is None:
        return system.solve_accurately(*space.parameters(point)), search
    return evaluation.solution.refined(), search


class SearchSpace:
    """A point holds the free log λ²s, and then θ if that is to be estimated."""

    def __init__(self, system: System) -> None:
        self._system = system
        penalties, precision = system.problem.design.penalties, system.precision
        self._free = np.flatnonzero([penalty.fixed is None for penalty in penalties])
        self._fixed = np.array([penalty.fixed or 0.0 for penalty in penalties]) ** 2
        self._balanced = (
            system.problem.balanced_penalty_weights[self._free] if len(self._free) else np.zeros(0)
        )
        self._lags = 0 if precision.bounds is None else len(precision.theta)
        self._searched = np.concatenate([self._free, len(penalties) + np.arange(self._lags)])
        lowest, self._start = self._lowest_and_start()
        bounds = [(bound, HIGHEST) for bound in lowest] + [precision.bounds] * self._lags
        self.lower, self.upper = np.array(bounds).reshape(-1, 2).T
        self._names = [f"{penalties[index].term}.{penalties[index].name}" for index in self._free]
        self._names += [f"ar.{lag + 1}" for lag in range(self._lags)]

    def _lowest_and_start(self) -> tuple[Floats, Floats]:
        problem = self._system.problem
        penalties = [problem.design.penalties[index] for index in self._free]
        blocks = [problem.design.blocks[penalty.block] for penalty in penalties]
        span = np.ptp(problem.rows.time[problem.weights > 0]) + problem.rows.clock.unit
        density, pairs = problem.weights.sum() / span, list(zip(blocks, penalties, strict=True))
        least = np.array([block.term.least_penalty_weight(penalty.name, density) for block, penalty in pairs])
        lowest = np.log(np.clip(least / self._balanced, np.exp(LOWEST), np.exp(HIGHEST)))
        starts = [block.search_start(penalty.name) for block, penalty in pairs]
        return lowest, np.maximum(starts, lowest)

    @property
    def start_penalty_weights(self) -> Floats:
        return self.parameters(self._start)[0]

    def parameters(self, point: Floats) -> tuple[Floats, Floats]:
        """All the λ²s, and θ."""
        penalty_weights = self._fixed.copy()
        penalty_weights[self._free] = self._balanced * np.exp(point[: len(self._free)])
        return penalty_weights, point[len(self._free) :] if self._lags else self._system.precision.theta

    def _first_theta(self) -> Floats:
        """Start θ from a flexible fit, since a stiff trend with a correlation near 1 is a false optimum."""
        theta, precision = np.zeros(self._lags), self._system.precision
        if self._lags:
            theta[0] = precision.from_correlation(0.1)
            residuals = self._system.solve(self.start_penalty_weights, theta).residuals
            correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)
            theta[0] = precision.from_correlation(float(np.clip(correlation, 0.05, 0.98)))
        return theta

    def _named(self, point: Floats) -> dict[str, float]:
        """The searched λs and partial autocorrelations."""
        penalty_weights, theta = self.parameters(point)
        correlations = self._system.precision.to_correlation(theta)[: self._lags]
        return dict(
            zip(
                self._names,
                np.append(np.sqrt(penalty_weights[self._free]), correlations).tolist(),
                strict=True,
            )
        )

    def _resumed(self, earlier: Mapping[str, float]) -> Floats:
        """The optimum of an earlier search. Parameters that it lacked get their usual starting values."""
        point, count = np.append(self._start, np.zeros(self._lags)), len(self._free)
        if self._lags and self._names[count] not in earlier:
            point[count:] = self._first_theta()
        for place, name in enumerate(self._names):
            if name in earlier and place < count:
                point[place] = np.log(earlier[name] ** 2 / self._balanced[place])
            elif name in earlier:
                point[place] = self._system.precision.from_correlation(earlier[name])
        return point

    def search(self, criterion: Criterion, log: SearchLog) -> tuple[Floats, Evaluation, Search]:
        system, objective, path = self._system, criterion.objective(self._system), []
        priors = Priors.of(system, self._free, self._lags) if criterion.has_prior else None

        def evaluate(point: Floats) -> Evaluation:
            whole = objective(*self.parameters(point))
            evaluation = whole._replace(slope=lambda: self._searched_part(whole.slope()))
            if priors is not None:
                evaluation = priors.added_to(evaluation, point)
            value = criterion.reported(evaluation.value, system.problem.scale)
            path.append((*self._named(point).values(), value))
            log.count(value)
            return evaluation

        # A search resumes only with the same terms and knots. Otherwise it could start near the wrong local
        # minimum.
        subject = criterion, tuple((block.term.label, block.grid) for block in system.problem.design.blocks)
        if earlier := log.optimum(subject):
            points = [self._resumed(earlier)]
        else:
            theta = self._first_theta()
            points = [np.append(self._start + shift, theta) for shift in criterion.starts]
        starts = (np.clip(point, self.lower, self.upper) for point in points)
        start, first = min(((point, evaluate(point)) for point in starts), key=lambda pair: pair[1].value)
        tolerance = criterion.tolerance_for(system.observations)
        best = minimise(evaluate, start, first, self.lower, self.upper, tolerance)
        if priors is not None and not earlier:
            best = self._from_flexible_patterns(evaluate, priors, start, best, tolerance)
        log.keep(subject, self._named(best.point))
        value = criterion.reported(best.evaluation.value, system.problem.scale)
        return (
            best.point,
            best.evaluation,
            Search(criterion.kind, value, best.converged, tuple(self._names), tuple(path)),
        )

    def _from_flexible_patterns(
        self,
        evaluate: Callable[[Floats], Evaluation],
        priors: Priors,
        start: Floats,
        found: Minimum,
        tolerance: float,
    ) -> Minimum:
        """Search again with the stiff patterns made flexible.

        Return the new minimum if it is better, or else `found`.
        """
        if not (stiff := priors.too_stiff(start, found.point)).any():
            return found
        flexible = priors.are_flexible(found.point)
        again = np.where(flexible, np.maximum(start, found.point), found.point)
        again = np.clip(np.where(stiff, priors.second_starts, again), self.lower, self.upper)

        def is_on_its_way_back(point: Floats) -> bool:
            return bool(np.all((point - again)[stiff] > 0.8 * LONGEST_STEP))

        other = minimise(
            evaluate, again, evaluate(again), self.lower, self.upper, tolerance, is_on_its_way_back
        )
        # Unless another term has become less flexible, the flexible pattern has only absorbed part of some
        # shock.
        is_calmer = (
            flexible & (~priors.are_flexible(other.point) | (other.point > found.point + CALMER_BY))
        ).any()
        is_better = other.converged and other.evaluation.value < found.evaluation.value
        return other if is_calmer and is_better else found

    def _searched_part(self, slope: Slope) -> Slope:
        curvature = None if slope.curvature is None else slope.curvature[self._searched][:, self._searched]
        return Slope(slope.gradient[self._searched], curvature)
