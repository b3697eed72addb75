"""The paper's robust variants: quantile losses, and a norm of one's choice for each penalty.

In the units of the data, an absolute penalty adds λ ‖Dβ‖₁ to the loss and a squared one λ² ‖Dβ‖².
"""

from dataclasses import KW_ONLY, dataclass
from typing import TYPE_CHECKING

import numpy as np

from str_core.base.errors import InputError
from str_core.base.plain import as_number, suggestion
from str_core.estimators.base import Estimate, Loss
from str_core.regression.design import Design
from str_core.regression.problem import Problem
from str_core.regression.system import System
from str_core.remainders.base import Remainder
from str_core.selection.base import Criterion, Objective
from str_core.selection.cross_validation import CrossValidation, KFold
from str_core.selection.log import SearchLog
from str_core.selection.reml import REML

if TYPE_CHECKING:
    from str_core.estimators.convex_fit import ConvexFit

SOLVERS = ("clarabel", "osqp")
FEWEST_ROWS_FOR_FOLDS = 50
MOST_ENTRIES_FOR_FOLDS = 6000


@dataclass(frozen=True)
class Matched(Criterion, kind="matched"):
    """For a convex loss: the λs that smooth as much as REML does on the rows that are not outliers."""

    tolerance = REML.tolerance

    def objective(self, system: System) -> Objective:
        return REML().objective(system)


@dataclass(frozen=True)
class Convex(Loss):
    """`l1_penalties` names the absolute penalties: "all", terms like "trend", or single ones like "week.st".

    OSQP suits mixed norms only. If it does not converge in `max_iterations`, Clarabel takes over and the
    fit's warnings say so.
    """

    _: KW_ONLY
    l1_penalties: tuple[str, ...] = ()
    solver: str = "clarabel"
    max_iterations: int | None = None

    has_likelihood = False

    def __post_init__(self) -> None:
        self._check_list("l1_penalties")
        if not all(isinstance(name, str) for name in self.l1_penalties):
            self._refuse("l1_penalties", 'a list of names like "all", "trend" or "week.st"')
        if self.solver not in SOLVERS:
            self._refuse("solver", " or ".join(map(repr, SOLVERS)))
        self._check_count("max_iterations", 1, optional=True)
        if self.solver == "osqp" and self.quantiles and "all" in self.l1_penalties:
            raise InputError(
                'An all-L1 fit is a linear program, on which OSQP stalls. Use solver="clarabel".'
            )

    def default_criterion(self, problem: Problem | None) -> Criterion:
        """K-fold solves the program about a hundred times, which only a small one can afford."""
        if problem is None:
            return Matched()
        rows = np.count_nonzero(problem.weights)
        entries = problem.matrix.nnz + problem.design.stacked_penalties[0].nnz
        if rows < FEWEST_ROWS_FOR_FOLDS or entries > MOST_ENTRIES_FOR_FOLDS:
            return Matched()
        # Holding out blocks keeps a trend from being rewarded for following autocorrelated noise.
        return KFold(5, round(rows**0.5 / 2))

    def norms(self, design: Design) -> list[int]:
        terms = [block.term for block in design.blocks if block.term.penalty_names]
        known = ["all", *(term.label for term in terms)]
        known += [f"{term.label}.{name}" for term in terms for name in term.penalty_names]
        for name in self.l1_penalties:
            if name not in known:
                raise InputError(
                    f"`l1_penalties` names {name!r}, which is no penalty. {suggestion(name, known)}"
                )
        names = ({"all", penalty.term, f"{penalty.term}.{penalty.name}"} for penalty in design.penalties)
        return [2 if own.isdisjoint(self.l1_penalties) else 1 for own in names]

    def estimate(
        self, problem: Problem, remainder: Remainder, criterion: Criterion, log: SearchLog
    ) -> Estimate:
        return self._fit_of(problem).estimate(criterion, log)

    def cross_validate(self, problem: Problem, estimate: Estimate, criterion: CrossValidation) -> float:
        assert isinstance(criterion, KFold), "the table of combinations refuses the other criteria"
        return self._fit_of(problem).held_out_loss(criterion)(estimate.lambdas)

    def _fit_of(self, problem: Problem) -> "ConvexFit":
        # Importing cvxpy takes about a second.
        from str_core.estimators.convex_fit import ConvexFit

        return ConvexFit(self, problem, self.norms(problem.design), self.solver, self.max_iterations)


@dataclass(frozen=True)
class Absolute(Convex, kind="absolute"):
    """Σ |r|, which fits the median. With `l1_penalties="all"` it is the paper's robust STR."""

    is_robust = True

    @property
    def quantiles(self) -> tuple[float, ...]:
        return (0.5,)


@dataclass(frozen=True)
class Quantile(Convex, kind="quantile"):
    """Σ |r| + (2τ − 1) r, which is twice the pinball loss, for each τ in `levels`.

    The components are those of the level nearest 0.5. The others are fitted outwards from it at the same λs,
    each kept from crossing the last (Wu and Liu, 2009), and `fit.quantiles()` has them all.
    """

    levels: tuple[float, ...]

    is_robust = True

    def __post_init__(self) -> None:
        self._check_list("levels")
        if not self.levels or not all(0 < as_number(level) < 1 for level in self.levels):
            self._refuse("levels", "one or more numbers between 0 and 1, such as 0.9")
        self._set(levels=tuple(sorted(set(map(as_number, self.levels)))))
        super().__post_init__()

    @property
    def quantiles(self) -> tuple[float, ...]:
        return self.levels


@dataclass(frozen=True)
class Lasso(Convex, kind="lasso"):
    """Σ r², with absolute penalties. By default the trend's is, which makes it a line with a few corners."""

    _: KW_ONLY
    l1_penalties: tuple[str, ...] = ("trend",)
