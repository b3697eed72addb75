"""A search that sets out from where the last one of the same terms ended."""

from collections.abc import Callable

import numpy as np

from str_core.base.arrays import Floats
from str_core.regression.system import System
from str_core.selection.base import Criterion, Function
from str_core.selection.log import SearchLog
from str_core.selection.search import Minimum, minimise
from str_core.selection.space import SearchSpace


class ResumedSearch:
    def __init__(self, system: System, criterion: Criterion, log: SearchLog) -> None:
        self.space, self.criterion, self.log = SearchSpace.of(system), criterion, log
        # A search resumes only with the same terms and knots. Otherwise it could start near the wrong local
        # minimum.
        blocks = system.problem.design.blocks
        self._subject = criterion, tuple((block.term.label, block.grid) for block in blocks)

    def starts(self, first_theta: Callable[[], Floats]) -> list[Floats]:
        """The log's last optimum, or else the criterion's starts."""
        if earlier := self.log.optimum(self._subject):
            return [self.space.resumed(earlier, first_theta)]
        theta = first_theta()
        return [self.space.point(theta, shift) for shift in self.criterion.starts]

    @property
    def has_optimum(self) -> bool:
        return bool(self.log.optimum(self._subject))

    def parameters(self) -> tuple[Floats, Floats]:
        """The λ²s and θ that the search would set out from."""
        return self.space.parameters(self.starts(lambda: np.zeros(self.space.lags))[0])

    def minimum(self, evaluate: Function, first_theta: Callable[[], Floats], tolerance: float) -> Minimum:
        """Search from the best of the `starts`."""
        tried = ((point, evaluate(point)) for point in self.starts(first_theta))
        start, first = min(tried, key=lambda pair: pair[1].value)
        return minimise(evaluate, start, self.space.rules(tolerance), first)

    def keep(self, point: Floats) -> None:
        self.log.keep(self._subject, self.space.named(point))

    def forget(self) -> None:
        self.log.forget(self._subject)

    def is_first(self, stage: str) -> bool:
        """True only the first time that a search of these terms reaches this stage."""
        return self.log.is_first((self._subject, stage))
