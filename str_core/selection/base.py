"""What a criterion gives the search."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import dataclass
from typing import ClassVar, NamedTuple, TypeAlias

from str_core.base.arrays import Floats
from str_core.base.plain import Plain
from str_core.regression.system import Solution, System

# y has unit scale, so a misfit below this for each row is rounding. The floor keeps its logarithm finite.
SMALLEST_MISFIT = 1e-20


class Slope(NamedTuple):
    gradient: Floats
    """With respect to every log λ², and then to θ where the criterion estimates it."""
    curvature: Floats | None = None
    """A positive semi-definite stand-in for the Hessian, if one is cheap."""


class Evaluation(NamedTuple):
    value: float
    slope: Callable[[], Slope]
    """Called only for points that the search keeps."""
    solution: Solution | None = None


Objective: TypeAlias = Callable[[Floats, Floats], Evaluation]
"""Takes the λ²s and θ."""


@dataclass(frozen=True)
class Criterion(Plain, ABC):
    tolerance: ClassVar[float]
    """The search stops when it expects to gain less."""
    estimates_remainder: ClassVar[bool] = False
    """Whether it can estimate the remainder's correlation along with the λs."""
    starts: ClassVar[tuple[float, ...]] = (0.0,)
    """Shifts of all log λ² from the usual start. The search sets out from the best."""

    @property
    def has_prior(self) -> bool:
        """Whether the search weighs the criterion against what the terms expect of their λs."""
        return False

    def with_prior(self) -> "Criterion":
        """Its form that has a prior, if there is one."""
        return self

    def tolerance_for(self, rows: int) -> float:
        return self.tolerance

    def lambda_covariance(self, solution: Solution | None) -> Floats | None:
        """Of all the log λ², if intervals are to allow for their uncertainty."""
        return None

    @abstractmethod
    def objective(self, system: System) -> Objective: ...

    def reported(self, value: float, scale: float) -> float:
        """The objective as users know it, for a series that was divided by `scale`."""
        return value
