"""The paper's estimator: least squares, or generalised least squares for a correlated remainder."""

from dataclasses import dataclass

from str_core.estimators.base import Estimate, Loss
from str_core.regression.problem import Problem
from str_core.regression.system import System
from str_core.remainders.base import Remainder
from str_core.selection.base import Criterion
from str_core.selection.log import SearchLog
from str_core.selection.tuning import Tuning
from str_core.shocks.search import Found


@dataclass(frozen=True)
class Squared(Loss, kind="squared"):
    """The least-squares loss, which is the default. With a correlated remainder it is generalised.

    Its `kind` in plain data is "squared".

    Examples
    --------
    >>> str_core.Model([str_core.Trend()]).loss
    Squared()
    """

    def estimate(
        self, problem: Problem, remainder: Remainder, criterion: Criterion, log: SearchLog
    ) -> Estimate:
        return Estimate.of(*self.tuning(problem, remainder, criterion, log).finished)

    def around(self, found: Found, remainder: Remainder, criterion: Criterion, log: SearchLog) -> Estimate:
        return Estimate.of(*found.under(remainder, criterion, log))

    def tuning(self, problem: Problem, remainder: Remainder, criterion: Criterion, log: SearchLog) -> Tuning:
        return Tuning.of(System.of(problem, remainder), criterion, log)
