"""Count likelihoods with a log link, by penalised reweighting on the sweep.

Around the current expected counts μ, the likelihood is that of a weighted regression of the working values
log μ + (y − μ) / μ. That regression is tuned and solved, μ is updated, and so on (Breslow and Clayton, 1993).
"""

from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import optimize, special

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.plain import Plain, as_number
from str_core.estimators.base import Estimate, Loss
from str_core.estimators.least_squares import Squared
from str_core.regression.problem import Problem
from str_core.remainders.base import Independent
from str_core.selection.base import Criterion
from str_core.selection.log import SearchLog

MOST_STEPS = 40
# The λs are held after this many steps, since a search that ends within a tolerance would never settle.
SEARCHED_STEPS = 6
# Iteration stops once no expected count changes by more than this many of its standard deviations.
SETTLED = 1e-4
NEARLY_SETTLED = 100 * SETTLED
# Limits on a step of log μ, and on log μ itself. A longer step can overshoot, and a lower μ leaves its row
# too little weight to recover.
LONGEST_STEP, LOWEST = 3.0, -14.0
LARGEST_DISPERSION = 1e3
# A robust fit starts from counts capped at this quantile, so that no outlier has bent it yet.
ORDINARY_SHARE = 0.98


@dataclass(frozen=True)
class Family(Plain):
    """A count with mean μ has the variance μ + dispersion × μ²."""

    @property
    def given_dispersion(self) -> float | None:
        return 0.0

    def with_dispersion(self, dispersion: float) -> "Family":
        return self

    def require_counts(self, values: Floats, index: pd.Index) -> None:
        if len(bad := np.flatnonzero((values < 0) | (values % 1 > 0))):
            raise InputError(
                f"The {self.kind} family needs counts, but the value at {index[bad[0]]} is "
                f"{values[bad[0]]:g}. Correct it, or leave `family` out."
            )

    def estimate(
        self, problem: Problem, counts: Floats, loss: Loss, criterion: Criterion, log: SearchLog
    ) -> tuple["Family", Estimate]:
        """`problem` holds the counts' rough logarithms, which only set its scale."""
        used, dispersion = problem.weights > 0, self.given_dispersion or 0.0
        counts, discounts = np.where(used, counts, 0.0), np.ones(len(counts))
        capped = (
            np.minimum(counts, np.quantile(counts[used], ORDINARY_SHARE) + 1) if loss.is_robust else counts
        )
        logs, search = np.log((capped + capped[used].mean()) / 2 + 0.1), None
        for step in range(MOST_STEPS):
            means, y = np.exp(logs), capped if step < 2 else counts
            if step >= 2:
                discounts = np.maximum(loss.discounts(_deviations(counts, means, dispersion)), 1e-6)
            working = _working(problem, y, logs, problem.weights * discounts, dispersion)
            estimate = Squared().estimate(working, Independent(), criterion, log)
            search = estimate.search or search
            logs, change = _stepped(problem, logs, estimate.coefficients, dispersion)
            if step < SEARCHED_STEPS and self.given_dispersion is None:
                weights = problem.weights * discounts
                dispersion = _dispersion(
                    y[used], np.exp(logs[used]), weights[used], np.sum(discounts[used]) - estimate.edf
                )
            elif step >= SEARCHED_STEPS and change < SETTLED:
                break
            if step == SEARCHED_STEPS - 1:
                problem = replace(problem, design=problem.design.with_lambdas(estimate.lambdas.tolist()))
        unsettled = "The expected counts had not settled when reweighting stopped. Simplify the model."
        return self.with_dispersion(dispersion), replace(
            estimate,
            search=search,
            robust_weights=problem.weights * discounts,
            route=f"penalised reweighting in {step + 1} steps",
            warnings=(unsettled,) if change > NEARLY_SETTLED else (),
        )


@dataclass(frozen=True)
class Poisson(Family, kind="poisson"):
    """The likelihood of counts whose variance equals their mean, with a log link.

    Components are reported in counts, and coefficients as logarithms of ratios. Its `kind` in plain data is
    "poisson", and that text can stand for it.

    Examples
    --------
    >>> calls = np.random.default_rng(0).poisson(4, 60)
    >>> round(str_core.decompose(calls, family=str_core.Poisson()).trend.mean())
    4
    """


@dataclass(frozen=True)
class NegativeBinomial(Family, kind="negative_binomial"):
    """The likelihood of counts that vary more than Poisson counts do, with a log link.

    Components are reported in counts, and coefficients as logarithms of ratios. Its `kind` in plain data is
    "negative_binomial", and that text can stand for it.

    Parameters
    ----------
    dispersion : float, optional
        A count with mean μ has the variance μ + dispersion × μ². By default it is estimated from Pearson's
        statistic.

    Raises
    ------
    InputError
        If the dispersion is negative or not finite.

    Examples
    --------
    >>> calls = np.random.default_rng(0).negative_binomial(2, 0.2, 60)
    >>> str_core.decompose(calls, family=str_core.NegativeBinomial()).model.family.dispersion > 0.2
    True
    """

    dispersion: float | None = None

    def __post_init__(self) -> None:
        if self.dispersion is not None:
            if not 0 <= as_number(self.dispersion) < np.inf:
                self._refuse("dispersion", "0 or more, or None to have it estimated")
            self._set(dispersion=as_number(self.dispersion))

    @property
    def given_dispersion(self) -> float | None:
        return self.dispersion

    def with_dispersion(self, dispersion: float) -> "Family":
        return NegativeBinomial(dispersion)


def _working(problem: Problem, counts: Floats, logs: Floats, shares: Floats, dispersion: float) -> Problem:
    means = np.exp(logs)
    return replace(
        problem,
        y=(problem.weights > 0) * (logs + counts / means - 1 - problem.offset) / problem.scale,
        weights=shares * means / (1 + dispersion * means),
        known_variance=problem.scale**-2,
    )


def _stepped(problem: Problem, logs: Floats, coefficients: Floats, dispersion: float) -> tuple[Floats, float]:
    """The next log μ, and the largest change of μ in its standard deviations."""
    used, means = problem.weights > 0, np.exp(logs)
    found = problem.matrix @ coefficients * problem.scale + problem.offset
    logs = np.where(used, np.maximum(logs + np.clip(found - logs, -LONGEST_STEP, LONGEST_STEP), LOWEST), 0.0)
    change = np.abs(np.exp(logs) - means) / np.sqrt(1 + means + dispersion * means**2)
    return logs, float(change[used].max())


def _dispersion(counts: Floats, means: Floats, weights: Floats, freedom: float) -> float:
    """The dispersion at which Pearson's statistic equals the residual degrees of freedom."""

    def excess(dispersion: float) -> float:
        return float(weights @ ((counts - means) ** 2 / (means + dispersion * means**2))) - freedom

    if excess(0.0) <= 0:
        return 0.0
    if excess(LARGEST_DISPERSION) >= 0:
        return LARGEST_DISPERSION
    return float(optimize.brentq(excess, 0.0, LARGEST_DISPERSION))


def _deviations(counts: Floats, means: Floats, dispersion: float) -> Floats:
    """The normal score of the chance of a count at least this far out. The median count has 0."""
    size = 1 / max(dispersion, 1e-9)
    at_most = special.betainc(size, counts + 1, size / (size + means))
    at_least = np.where(counts > 0, special.betainc(np.maximum(counts, 1), size, means / (size + means)), 1.0)
    return -special.ndtri(np.clip(np.minimum(at_most, at_least), 1e-300, 0.5))
