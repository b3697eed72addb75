"""What a loss is asked for, and what it hands back."""

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import ClassVar

from str_core.base.arrays import Floats
from str_core.base.plain import Plain
from str_core.regression.design import Problem
from str_core.regression.system import Solution
from str_core.remainders.base import Remainder
from str_core.selection.base import Criterion
from str_core.selection.search import Progress, Search


@dataclass(frozen=True, eq=False)
class Estimate:
    """Coefficients, in the problem's scaled units, and the Gaussian model that gives their intervals.

    Their covariance is `variance` times A⁻¹ at these `weights`, `penalty_weights` and `remainder`.
    """

    coefficients: Floats
    lambdas: Floats
    """One for each of the design's penalties, as the loss understands them."""
    penalty_weights: Floats
    weights: Floats
    remainder: Remainder
    variance: float
    edf: float
    search: Search | None
    warnings: tuple[str, ...] = ()
    solution: Solution | None = None
    """That Gaussian model, if it is already factorised."""
    robust_weights: Floats | None = None
    """Each row's weight in the coefficients, where that differs from its weight in the Gaussian model."""
    route: str = ""
    """How a robust loss got here, in words."""
    inefficiency: float = 1.0
    """The factor by which the coefficients' covariance exceeds the Gaussian model's."""
    bands: Floats | None = None
    """The coefficients of several quantiles, a column each."""


@dataclass(frozen=True)
class Loss(Plain, ABC):
    is_robust: ClassVar[bool] = False

    @abstractmethod
    def estimate(
        self, problem: Problem, remainder: Remainder, criterion: Criterion, progress: Progress | None
    ) -> Estimate: ...
