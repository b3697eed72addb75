"""Count likelihoods with a log link, by penalised reweighting on the sweep.

Around the current expected counts μ, the likelihood is that of a weighted regression of the working values
log μ + (y − μ) / μ. That regression is tuned and solved, μ is updated, and so on (Breslow and Clayton, 1993).
The remainder's correlation is that of the standardised counts, as in Liang and Zeger's estimating equations.
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
from scipy import special

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.plain import Plain, as_number
from str_core.estimators.base import Estimate, Loss
from str_core.estimators.least_squares import Squared
from str_core.regression.problem import Problem
from str_core.remainders.base import Independent, Remainder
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
# Steps are stretched by the inverse of a robust loss's mean slope. Doubled ones would never settle.
LEAST_SLOPE = 0.6
# A robust fit starts from counts capped at this quantile, so that no outlier has bent it yet.
ORDINARY_SHARE = 0.98
# Above this multiple of Poisson's variance, the search estimates the variance along with the λs. Nearer to it
# the variance is held, since the search could otherwise take it below Poisson's and follow the noise.
CLEARLY_OVERDISPERSED = 1.5
# The long-run variance of AR(1) with the coefficient 0.9. A more persistent remainder would leave the level
# to be read from how the noise varies with it, and the fit could lie far from the counts.
MOST_PERSISTENT = 19.0
# A zero that is expected to be below this share of the mean count is that of a closed day or hour.
CLOSED_SHARE = 0.05


@dataclass(frozen=True)
class Family(Plain, ABC):
    """A count with mean μ has the variance factor × (μ + dispersion × μ²). A family has one of the two."""

    @property
    def given_dispersion(self) -> float | None:
        return 0.0

    @property
    def factor(self) -> float:
        return 1.0

    @property
    @abstractmethod
    def is_open(self) -> bool:
        """Whether its variance is left to be estimated."""

    @abstractmethod
    def matching(self, counts: Floats, means: Floats, weights: Floats, freedom: float) -> "Family":
        """The family in which Pearson's statistic equals `freedom`, or else has Poisson's variance."""

    def as_written(self) -> "Family":
        """The family for a model whose λs are all given, and whose remainder is independent."""
        return self

    def excess(self, means: Floats) -> Floats:
        """The variances of counts with these means, as multiples of Poisson's."""
        return self.factor * (1 + (self.given_dispersion or 0.0) * means)

    def require_counts(self, values: Floats, index: pd.Index) -> None:
        if len(bad := np.flatnonzero((values < 0) | (values % 1 > 0))):
            raise InputError(
                f"The {self.kind} family needs counts, but the value at {index[bad[0]]} is "
                f"{values[bad[0]]:g}. Correct it, or leave `family` out."
            )

    def estimate(
        self,
        problem: Problem,
        counts: Floats,
        loss: Loss,
        remainder: Remainder,
        criterion: Criterion,
        log: SearchLog,
        start: Floats | None = None,
    ) -> tuple["Family", Estimate]:
        """`problem` holds the counts' rough logarithms, which only set its scale.

        A correlated remainder needs smooth means to `start` from. Weights that follow each row's noise would
        let a correlation near 1 explain that noise away.
        """
        is_written = not problem.has_open_lambdas and remainder == Independent()
        used, family = problem.weights > 0, self.as_written() if is_written else self
        counts, discounts, is_open = np.where(used, counts, 0.0), np.ones(len(counts)), family.is_open
        capped = (
            np.minimum(counts, np.quantile(counts[used], ORDINARY_SHARE) + 1) if loss.is_robust else counts
        )
        logs, search = np.log((capped + capped[used].mean()) / 2 + 0.1 if start is None else start), None
        if is_open and not is_written:
            # A search resumes from the last one's λs, which suit only weights of about the same size.
            family = family.matching(capped[used], np.exp(logs[used]), problem.weights[used], used.sum())
        for step in range(MOST_STEPS):
            means, y, slope = np.exp(logs), capped if step < 2 else counts, 1.0
            if step >= 2:
                deviations = _deviations(counts, means, family)
                discounts = np.maximum(loss.discounts(deviations), 1e-6)
                slope = _mean_slope(loss, deviations[used]) if remainder.lags else 1.0
            weights, is_estimating = problem.weights * discounts, is_open and step < SEARCHED_STEPS
            if remainder.lags:
                # Between heavier neighbours, a light row would push the fit away from itself. So outliers
                # are drawn towards their means instead, as Huber's pseudo-observations are.
                drawn = means + discounts * (y - means) / slope
                working = _working(problem, drawn, logs, problem.weights * slope, family)
            else:
                working = _working(problem, y, logs, weights, family)
            if is_estimating and family.excess(means[used]).mean() > CLEARLY_OVERDISPERSED:
                working = replace(working, known_variance=None)
            estimate = Squared().estimate(working, remainder, criterion, log)
            # Only a search gives a remainder other than the one that it was asked for.
            if remainder != estimate.remainder != (milder := estimate.remainder.within(MOST_PERSISTENT)):
                remainder, estimate = milder, Squared().estimate(working, milder, criterion, log)
            search = estimate.search or search
            logs, change = _stepped(problem, logs, estimate.coefficients, family)
            if is_estimating:
                means = np.exp(logs[used])
                # Closed rows have no noise, and say nothing about the variance of the others. A search does
                # see them, so they are left out only after the last one.
                is_closed = (y[used] == 0) & (means < CLOSED_SHARE * y[used].mean())
                is_closed &= step == SEARCHED_STEPS - 1 and not is_written
                freedom = max(discounts[used] @ ~is_closed - estimate.edf, 1.0) * _share_seen(estimate)
                family = family.matching(y[used], means, weights[used], freedom)
            elif step >= SEARCHED_STEPS and change < SETTLED:
                break
            if step == SEARCHED_STEPS - 1:
                problem = replace(problem, design=problem.design.with_lambdas(estimate.lambdas.tolist()))
                remainder = estimate.remainder
        unsettled = "The expected counts had not settled when reweighting stopped. Simplify the model."
        return family, replace(
            estimate,
            search=search,
            robust_weights=problem.weights * discounts,
            route=f"penalised reweighting in {step + 1} steps",
            warnings=(unsettled,) if change > NEARLY_SETTLED else (),
        )


@dataclass(frozen=True)
class Poisson(Family, kind="poisson"):
    """The likelihood of counts whose variance is in proportion to their mean, with a log link.

    Components are reported in counts, and coefficients as logarithms of ratios. Its `kind` in plain data is
    "poisson", and that text can stand for it.

    Parameters
    ----------
    overdispersion : float, optional
        A count with mean μ has the variance overdispersion × μ. By default it is estimated from Pearson's
        statistic, and is at least 1. It is 1 if all the model's λs are given and its remainder is
        independent.

    Raises
    ------
    InputError
        If the overdispersion is below 1 or not finite.

    Examples
    --------
    >>> calls = np.random.default_rng(0).poisson(4, 60)
    >>> round(str_core.decompose(calls, family=str_core.Poisson()).trend.mean())
    4
    """

    overdispersion: float | None = None

    def __post_init__(self) -> None:
        if self.overdispersion is not None:
            if not 1 <= as_number(self.overdispersion) < np.inf:
                self._refuse("overdispersion", "1 or more, or None to have it estimated")
            self._set(overdispersion=as_number(self.overdispersion))

    @property
    def factor(self) -> float:
        return self.overdispersion or 1.0

    @property
    def is_open(self) -> bool:
        return self.overdispersion is None

    def matching(self, counts: Floats, means: Floats, weights: Floats, freedom: float) -> Family:
        return Poisson(max(float(weights @ ((counts - means) ** 2 / means)) / freedom, 1.0))

    def as_written(self) -> Family:
        return Poisson(self.factor)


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

    @property
    def is_open(self) -> bool:
        return self.dispersion is None

    def matching(self, counts: Floats, means: Floats, weights: Floats, freedom: float) -> Family:
        def beyond(dispersion: float) -> float:
            return float(weights @ ((counts - means) ** 2 / (means + dispersion * means**2))) - freedom

        if beyond(0.0) <= 0:
            return NegativeBinomial(0.0)
        if beyond(LARGEST_DISPERSION) >= 0:
            return NegativeBinomial(LARGEST_DISPERSION)
        from scipy.optimize import brentq

        return NegativeBinomial(brentq(beyond, 0.0, LARGEST_DISPERSION))


def _working(problem: Problem, counts: Floats, logs: Floats, shares: Floats, family: Family) -> Problem:
    means = np.exp(logs)
    return replace(
        problem,
        y=(problem.weights > 0) * (logs + counts / means - 1 - problem.offset) / problem.scale,
        weights=shares * means * family.factor / family.excess(means),
        known_variance=family.factor / problem.scale**2,
    )


def _stepped(problem: Problem, logs: Floats, coefficients: Floats, family: Family) -> tuple[Floats, float]:
    """The next log μ, and the largest change of μ in its standard deviations."""
    used, means = problem.weights > 0, np.exp(logs)
    found = problem.matrix @ coefficients * problem.scale + problem.offset
    logs = np.where(used, np.maximum(logs + np.clip(found - logs, -LONGEST_STEP, LONGEST_STEP), LOWEST), 0.0)
    change = np.abs(np.exp(logs) - means) / np.sqrt(1 + means * family.excess(means))
    return logs, float(change[used].max())


def _mean_slope(loss: Loss, deviations: Floats) -> float:
    """That of the loss's influence function, which is the share of the rows' information that it keeps."""
    lower, upper = (one * loss.discounts(np.abs(one)) for one in (deviations - 0.5, deviations + 0.5))
    return max(float(np.mean(upper - lower)), LEAST_SLOPE)


def _share_seen(estimate: Estimate) -> float:
    """The residuals' plain sum of squares over their whitened one, which alone is free of bias."""
    solution = estimate.solution
    assert solution is not None
    plain = solution.plain_misfit
    return plain / solution.misfit if min(plain, solution.misfit) > 0 else 1.0


def _deviations(counts: Floats, means: Floats, family: Family) -> Floats:
    """The normal score of the chance of a count at least this far out. The median count has 0."""
    size = 1 / np.maximum((family.excess(means) - 1) / means, 1e-9)
    at_most = special.betainc(size, counts + 1, size / (size + means))
    at_least = np.where(counts > 0, special.betainc(np.maximum(counts, 1), size, means / (size + means)), 1.0)
    return -special.ndtri(np.clip(np.minimum(at_most, at_least), 1e-300, 0.5))
