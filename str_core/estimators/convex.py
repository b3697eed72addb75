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
    """For a convex loss, choose the λs that smooth as much as a least-squares fit by REML does.

    For `Absolute` and `Quantile`, that fit leaves the outliers out. It costs a few solves of the convex
    program, where `KFold` costs about a hundred. Any other loss simply gets the λs of REML. Its `kind` in
    plain data is "matched".

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> model = str_core.Model([str_core.Trend()], loss=str_core.Absolute(), criterion=str_core.Matched())
    >>> round(model.fit(y).trend.mean())
    100
    """

    tolerance = REML.tolerance

    def objective(self, system: System) -> Objective:
        return REML().objective(system)


@dataclass(frozen=True)
class Convex(Loss):
    """A loss that is fitted as a convex program. The docstrings of its subclasses describe the fields."""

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
        return self._fit_of(problem, remainder).estimate(criterion, log)

    def cross_validate(self, problem: Problem, estimate: Estimate, criterion: CrossValidation) -> float:
        assert isinstance(criterion, KFold), "the table of combinations refuses the other criteria"
        return self._fit_of(problem, estimate.remainder).cross_validate(criterion, estimate.lambdas)

    def _fit_of(self, problem: Problem, remainder: Remainder) -> "ConvexFit":
        # Importing cvxpy takes about a second.
        from str_core.estimators.convex_fit import ConvexFit

        norms = self.norms(problem.design)
        return ConvexFit(self, problem, remainder, norms, self.solver, self.max_iterations)


@dataclass(frozen=True)
class Absolute(Convex, kind="absolute"):
    """The sum of absolute residuals, which fits the median.

    With `l1_penalties="all"` it is the paper's robust STR. With a correlated remainder it is the sum of the
    absolute innovations, tilted if they are so skewed that the fit would clearly miss the rows' median. It
    needs `KFold` or `Matched` as the criterion. Its `kind` in plain data is "absolute".

    Parameters
    ----------
    l1_penalties : list of str
        The penalties that are absolute (λ ‖Dβ‖₁) instead of squared (λ² ‖Dβ‖²): "all", terms such as "trend",
        or single penalties such as "week.st".
    solver : {"clarabel", "osqp"}
        The solver that cvxpy calls. OSQP suits only a mix of absolute and squared norms. If it does not
        converge, Clarabel takes over and `Fit.warnings` says so.
    max_iterations : int, optional
        The solver's limit on iterations. By default 200 for Clarabel and 20,000 for OSQP.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> y[30] = 900
    >>> model = str_core.Model([str_core.Trend(tt=np.inf)], loss=str_core.Absolute())
    >>> round(model.fit(y).trend[30])
    100
    """

    is_robust = True
    # The median of the innovations is the more precise one, so only clear skewness corrects it.
    share_tolerance = 3.0

    @property
    def quantiles(self) -> tuple[float, ...]:
        return (0.5,)


@dataclass(frozen=True)
class Quantile(Convex, kind="quantile"):
    """The loss of quantile regression: Σ |r| + (2τ − 1) r, which is twice the pinball loss.

    The components and forecasts describe the level τ nearest 0.5. The other levels are fitted outwards from
    it at the same λs, each kept from crossing the last (Wu and Liu, 2009). `Fit.quantiles` returns them all.

    With a correlated remainder the loss applies to the innovations, at the milder level that leaves the share
    τ of the rows below the fit. It needs `KFold` or `Matched` as the criterion. Its `kind` in plain data is
    "quantile".

    Parameters
    ----------
    levels : float or list of float
        The quantiles to fit, each between 0 and 1.
    l1_penalties : list of str
        The penalties that are absolute (λ ‖Dβ‖₁) instead of squared (λ² ‖Dβ‖²): "all", terms such as "trend",
        or single penalties such as "week.st".
    solver : {"clarabel", "osqp"}
        The solver that cvxpy calls. OSQP suits only a mix of absolute and squared norms. If it does not
        converge, Clarabel takes over and `Fit.warnings` says so.
    max_iterations : int, optional
        The solver's limit on iterations. By default 200 for Clarabel and 20,000 for OSQP.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> model = str_core.Model([str_core.Trend(tt=np.inf)], loss=str_core.Quantile([0.1, 0.5, 0.9]))
    >>> list(model.fit(y).quantiles())
    [0.1, 0.5, 0.9]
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
    """Least squares with absolute penalties. By default only the trend's is, which gives it a few corners.

    With a correlated remainder it is generalised least squares. It needs `KFold` or `Matched` as the
    criterion. Its `kind` in plain data is "lasso".

    Parameters
    ----------
    l1_penalties : list of str
        The penalties that are absolute (λ ‖Dβ‖₁) instead of squared (λ² ‖Dβ‖²): "all", terms such as "trend",
        or single penalties such as "week.st".
    solver : {"clarabel", "osqp"}
        The solver that cvxpy calls. OSQP suits only a mix of absolute and squared norms. If it does not
        converge, Clarabel takes over and `Fit.warnings` says so.
    max_iterations : int, optional
        The solver's limit on iterations. By default 200 for Clarabel and 20,000 for OSQP.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(2 * np.abs(np.arange(60) - 30))
    >>> model = str_core.Model([str_core.Trend()], loss=str_core.Lasso(), criterion=str_core.Matched())
    >>> print(model.fit(y).trend.idxmin())
    30
    """

    _: KW_ONLY
    l1_penalties: tuple[str, ...] = ("trend",)
