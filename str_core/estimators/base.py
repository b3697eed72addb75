"""What a loss is asked for, and what it hands back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from str_core.base.arrays import Floats
from str_core.base.plain import Plain
from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.regression.system import System
from str_core.remainders.base import Remainder
from str_core.selection.base import Criterion
from str_core.selection.cross_validation import CrossValidation
from str_core.selection.log import SearchLog
from str_core.selection.reml import REML
from str_core.selection.search import Search
from str_core.selection.tuning import Tuning
from str_core.shocks.search import Found


@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients, in the problem's scaled units, and the Gaussian model that gives their intervals.

    Their covariance is `variance` times A⁻¹ at these `weights`, `penalty_weights` and `remainder`.
    """

    coefficients: Floats
    lambdas: Floats
    """A λ for each of the design's penalties. Under a convex loss, its square is not the penalty weight."""
    penalty_weights: Floats
    weights: Floats
    remainder: Remainder
    variance: float
    edf: float
    search: Search | None
    warnings: tuple[str, ...] = ()
    solution: Solution | None = None
    """The solution of the Gaussian model, if it is already factorised."""
    robust_weights: Floats | None = None
    """Each row's weight in the coefficients, where that differs from its weight in the Gaussian model."""
    route: str = ""
    """How the estimate was computed, in words for the summary."""
    inefficiency: float = 1.0
    """The factor by which the coefficients' covariance exceeds the Gaussian model's."""
    remainder_mean: float = 0.0
    """The remainder's mean at weight 1, if the fit is a quantile of the rows."""
    bands: Floats | None = None
    """The coefficients of several quantiles, a column each."""
    lambda_covariance: Floats | None = None
    """The covariance of the logarithms of `penalty_weights`, if intervals allow for their uncertainty."""
    variance_ratios: tuple[tuple[int, float], ...] = ()
    """The places of coefficients that rest on unusually noisy rows, each with the factor on its variance."""

    @classmethod
    def of(cls, solution: Solution, search: Search | None) -> "Estimate":
        """The least-squares estimate."""
        problem = solution.system.problem
        return cls(
            coefficients=solution.coefficients[: problem.design.size],
            lambdas=np.sqrt(solution.penalty_weights),
            penalty_weights=solution.penalty_weights,
            weights=problem.weights,
            remainder=solution.remainder,
            variance=solution.variance,
            edf=solution.edf,
            search=search,
            solution=solution,
        )


@dataclass(frozen=True)
class Loss(Plain, ABC):
    is_robust: ClassVar[bool] = False
    has_likelihood: ClassVar[bool] = True
    """Whether the Gaussian model behind its intervals is the one that it fits."""
    share_tolerance: ClassVar[float] = 0.25
    """How many standard errors the share of rows below a quantile may be off, if they are correlated."""

    @property
    def quantiles(self) -> tuple[float, ...]:
        """The quantiles that it fits, in increasing order. Most losses fit none."""
        return ()

    @property
    def central_quantile(self) -> float | None:
        """The quantile that the components describe."""
        return min(self.quantiles, key=lambda quantile: round(abs(quantile - 0.5), 12), default=None)

    def discounts(self, deviations: Floats) -> Floats:
        """The share of its weight that a row keeps, this many standard deviations from the fit."""
        return np.ones(len(deviations))

    def default_criterion(self, problem: Problem | None) -> Criterion:
        """`problem` is None while the model has not met any data."""
        return REML()

    def cross_validate(self, problem: Problem, estimate: Estimate, criterion: CrossValidation) -> float:
        """The mean held-out loss at the estimate's λs and weights, in the units of the data."""
        system = System(problem.with_weights(estimate.weights), estimate.remainder)
        value = criterion.objective(system)(estimate.penalty_weights, system.precision.theta).value
        return criterion.reported(value, problem.scale)

    def tuning(
        self, problem: Problem, remainder: Remainder, criterion: Criterion, log: SearchLog
    ) -> Tuning | None:
        """The search that alone gives the estimate, if there is one. A trial fit need not finish it."""
        return None

    def around(self, found: Found, remainder: Remainder, criterion: Criterion, log: SearchLog) -> Estimate:
        """Estimate the model with the shocks that were `found`, under that remainder and criterion."""
        return self.estimate(found.kept, remainder, criterion, log)

    @abstractmethod
    def estimate(
        self, problem: Problem, remainder: Remainder, criterion: Criterion, log: SearchLog
    ) -> Estimate: ...
