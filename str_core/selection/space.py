"""The coordinates of a search, with their bounds and starts.

Each λ is searched as log λ², measured from the value that balances its penalty against the data.
So the search is the same in any units, and nobody has to supply starting values.
"""

import math
from collections.abc import Callable, Mapping

import numpy as np

from str_core.base.arrays import Floats
from str_core.regression.problem import Problem
from str_core.regression.solving import solve
from str_core.regression.system import System
from str_core.selection.base import Evaluation, Function, Objective, Slope
from str_core.selection.priors import Priors
from str_core.selection.steps import Rules

# The limits of log λ². Beyond them the normal equations are too ill-conditioned for the criteria.
LOWEST, HIGHEST = -14.0, 18.0
# This change in a log λ² moves a smoother's bandwidth by an eighth or so.
SLACK, SLACK_OF_THETA = 0.5, 0.07


class SearchSpace:
    """A point holds the free log λ²s, and then θ if that is to be estimated."""

    def __init__(self, system: System) -> None:
        problem, self._precision = system.problem, system.precision
        penalties, self.lags = problem.design.penalties, system.open_lags
        self._free = np.flatnonzero([penalty.fixed is None for penalty in penalties])
        self._of_trend = np.flatnonzero([penalties[index].block == 0 for index in self._free])
        self._fixed = np.array([penalty.fixed or 0.0 for penalty in penalties]) ** 2
        self._balanced = problem.balanced_penalty_weights[self._free] if len(self._free) else np.zeros(0)
        self._searched = np.concatenate([self._free, len(penalties) + np.arange(self.lags)])
        lowest, self._start = self._lowest_and_start(problem) if len(self._free) else np.zeros((2, 0))
        bounds = [(bound, HIGHEST) for bound in lowest] + [self._precision.bounds] * self.lags
        self.lower, self.upper = np.array(bounds).reshape(-1, 2).T
        self.names = [f"{penalties[index].term}.{penalties[index].name}" for index in self._free]
        self.names += [f"ar.{lag + 1}" for lag in range(self.lags)]
        self.priors = Priors.of(system, self._free, self.lags)

    @classmethod
    def of(cls, system: System) -> "SearchSpace":
        """As the constructor, but series with the same rows share the space of an open model."""
        if not system.is_open:
            return cls(system)
        return system.problem.shared(("space", system.remainder), lambda: cls(system))

    def _lowest_and_start(self, problem: Problem) -> tuple[Floats, Floats]:
        penalties = [problem.design.penalties[index] for index in self._free]
        blocks = [problem.design.blocks[penalty.block] for penalty in penalties]
        span = np.ptp(problem.rows.time[problem.weights > 0]) + problem.rows.clock.unit
        density, pairs = problem.weights.sum() / span, list(zip(blocks, penalties, strict=True))
        least = np.array([block.term.least_penalty_weight(penalty.name, density) for block, penalty in pairs])
        lowest = np.log(np.clip(least / self._balanced, np.exp(LOWEST), np.exp(HIGHEST)))
        starts = [block.search_start(penalty.name) for block, penalty in pairs]
        return lowest, np.maximum(starts, lowest)

    def rules(self, tolerance: float) -> Rules:
        return Rules(self.lower, self.upper, tolerance, np.full(len(self.lower), np.inf))

    @property
    def start_penalty_weights(self) -> Floats:
        return self.parameters(self._start)[0]

    def parameters(self, point: Floats) -> tuple[Floats, Floats]:
        """All the λ²s, and θ."""
        penalty_weights = self._fixed.copy()
        penalty_weights[self._free] = self._balanced * np.exp(point[: len(self._free)])
        return penalty_weights, point[len(self._free) :] if self.lags else self._precision.theta

    def point(self, theta: Floats, shift: float = 0.0) -> Floats:
        """The usual start with all log λ² moved by `shift`, and with this θ if θ is searched."""
        return self.within(np.concatenate([self._start + shift, theta[: self.lags]]))

    def within(self, point: Floats) -> Floats:
        return np.minimum(np.maximum(point, self.lower), self.upper)

    def first_theta(self, system: System) -> Floats:
        """Start θ from a flexible fit, since a stiff trend with a correlation near 1 is a false optimum."""
        theta, precision = np.zeros(self.lags), self._precision
        if self.lags:
            theta[0] = precision.from_correlation(0.1)
            residuals = solve(system, self.start_penalty_weights, theta).residuals
            correlation = residuals[1:] @ residuals[:-1] / (residuals @ residuals + 1e-300)
            theta[0] = precision.from_correlation(float(np.clip(correlation, 0.05, 0.98)))
        return theta

    def named(self, point: Floats) -> dict[str, float]:
        """The searched λs and partial autocorrelations."""
        penalty_weights, theta = self.parameters(point)
        correlations = self._precision.to_correlation(theta)[: self.lags]
        values = np.sqrt(penalty_weights[self._free]).tolist() + correlations.tolist()
        return dict(zip(self.names, values, strict=True))

    def resumed(self, earlier: Mapping[str, float], first_theta: Callable[[], Floats]) -> Floats:
        """The optimum of an earlier search. Parameters that it lacked get their usual starting values."""
        count = len(self._free)
        point = self.point(
            first_theta() if self.lags and self.names[count] not in earlier else np.zeros(self.lags)
        )
        for place, name in enumerate(self.names):
            if name in earlier and place < count:
                point[place] = math.log(earlier[name] ** 2 / self._balanced[place])
            elif name in earlier:
                point[place] = self._precision.from_correlation(earlier[name])
        return self.within(point)

    @property
    def slack(self) -> Floats:
        """For each coordinate, a change that is too small to show in the components."""
        return np.repeat([SLACK, SLACK_OF_THETA], [len(self._free), self.lags])

    def has_flexible_trend(self, point: Floats) -> bool:
        return bool(self.priors.are_flexible(point)[self._of_trend].any())

    def function(self, objective: Objective, *, with_priors: bool) -> Function:
        """`objective` as a function of a point."""

        def evaluate(point: Floats) -> Evaluation:
            value, of_all, solution = objective(*self.parameters(point))

            def slope() -> Slope:
                searched = self._searched_part(of_all())
                return self.priors.added_to(searched, point) if with_priors else searched

            return Evaluation(value + self.priors.deviance(point) if with_priors else value, slope, solution)

        return evaluate

    def _searched_part(self, slope: Slope) -> Slope:
        if len(self._searched) == len(slope.gradient):
            return slope
        curvature = None if slope.curvature is None else slope.curvature[self._searched][:, self._searched]
        return Slope(slope.gradient[self._searched], curvature)
