"""What a criterion gives the search."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

from str_core.base.arrays import Floats
from str_core.base.plain import Plain
from str_core.regression.solution import Solution
from str_core.regression.system import System

# Since y has unit scale, a misfit per row below this is rounding error. Adding it keeps the misfit's
# logarithm finite.
SMALLEST_MISFIT = 1e-20


class Slope(NamedTuple):
    gradient: Floats
    """The gradient with respect to every log λ², and then to θ if the criterion estimates it."""
    curvature: Floats | None = None
    """A positive semi-definite stand-in for the Hessian, if one is cheap."""


class Evaluation(NamedTuple):
    value: float
    slope: Callable[[], Slope]
    """Called only for points that the search keeps."""
    solution: Solution | None = None


Objective: TypeAlias = Callable[[Floats, Floats], Evaluation]
"""Evaluates a criterion at the penalty weights (λ²) and θ."""
Function: TypeAlias = Callable[[Floats], Evaluation]
"""Evaluates it at a point in the coordinates of a search."""


@dataclass(frozen=True)
class Criterion(Plain, ABC):
    tolerance: ClassVar[float]
    """The search stops when it expects to gain less than this."""
    estimates_remainder: ClassVar[bool] = False
    """Whether it can estimate the remainder's correlation along with the λs."""
    starts: ClassVar[tuple[float, ...]] = (0.0,)
    """Shifts of all log λ² from the usual start. The search sets out from the best."""

    @property
    def has_prior(self) -> bool:
        """Whether the search adds the terms' priors on their λs to the criterion."""
        return False

    def with_prior(self) -> "Criterion":
        """The variant of this criterion that has a prior, or itself if there is none."""
        return self

    def tolerance_for(self, rows: int) -> float:
        return self.tolerance

    def lambda_covariance(self, solution: Solution | None) -> Floats | None:
        """The covariance of all the log λ², if intervals are to allow for their uncertainty."""
        return None

    @abstractmethod
    def objective(self, system: System) -> Objective: ...

    def reported(self, value: float, scale: float) -> float:
        """The objective as users know it, for a series that was divided by `scale`."""
        return value
