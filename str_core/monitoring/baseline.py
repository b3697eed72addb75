"""Expected values from a fit, which is solved again without a search if it would follow anomalies."""

from contextlib import suppress
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError
from str_core.data.rows import Rows
from str_core.estimators.base import Estimate
from str_core.estimators.counts import solve_counts
from str_core.inference.posterior import Posterior
from str_core.inference.state import FittedState
from str_core.monitoring.spans import Spans
from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.regression.solving import solve_accurately, solve_like
from str_core.regression.system import System
from str_core.remainders.autoregressive import AR
from str_core.remainders.base import Remainder
from str_core.seasons.cycles import period

LEAST_RESIDUAL_VARIANCE = 0.05
WEEKS_AVERAGED = 3
# The λ² that suppresses the trend's jumps, as a multiple of the information in all the data.
NO_JUMPS = 100
PENALISED_DERIVATIVES = {"tt": 2, "level": 1}
WANDERING_CORRELATION, LOWERED_CORRELATION = 0.9, 0.5


class Expectation(NamedTuple):
    parts: Floats
    """(terms, rows), on the scale of the fit; NaN where a term lacks its inputs."""
    variance: Floats
    """The variance of the sum of the parts, relative to the remainder's variance."""


class Baseline:
    def __init__(self, fit: FittedState, problem: Problem, estimate: Estimate) -> None:
        self.fit, self.problem, self.estimate = fit, problem, estimate
        # With unit variance the standard errors are relative, so they stay usable if the remainder is zero or
        # inflated.
        self._posterior = Posterior(
            problem, replace(estimate, variance=problem.scale**-2, lambda_covariance=None)
        )

    @classmethod
    def of(cls, fit: FittedState, spans: Spans) -> "Baseline":
        """Use the fit as it is, unless it would make a poor baseline.

        Components that change quickly would follow incidents, so they are made stiffer. A remainder near a
        random walk absorbs the level and the effects, which the expected values would then lack, so its
        correlation is lowered.
        """
        problem, estimate = fit.problem, fit.estimate
        wanders = _correlation(estimate.remainder) > WANDERING_CORRELATION
        if wanders:
            estimate = replace(estimate, remainder=AR(coefficients=(LOWERED_CORRELATION,)))
        penalties = np.maximum(estimate.penalty_weights, _least_penalties(problem, estimate, spans))
        if wanders or not np.array_equal(penalties, estimate.penalty_weights):
            with suppress(InputError):
                return cls._solved(
                    fit, problem, replace(estimate, penalty_weights=penalties), fit.sample.values
                )
        return cls(fit, problem, replace(fit.estimate, solution=fit.posterior.solution))

    def without(self, masked: Bools, values: Floats) -> "Baseline":
        """The same model on other `values`, in the data's units, with no weight on the `masked` rows.

        Raises InputError if the remaining rows cannot determine the model.
        """
        fit = self.fit
        weights = np.where(masked, 0.0, fit.estimate.weights)
        problem = fit.problem.with_weights(weights)
        if masked.any():
            problem.require_identified()
        if fit.dispersion is None:
            problem = problem.with_values(fit.transform.forward(values))
        return self._solved(
            fit, problem, replace(self.estimate, weights=weights), values, self._posterior.solution
        )

    @classmethod
    def _solved(
        cls,
        fit: FittedState,
        problem: Problem,
        estimate: Estimate,
        values: Floats,
        whole: Solution | None = None,
    ) -> "Baseline":
        """`whole` is a solution at the same λs and remainder, if there is one."""
        if fit.dispersion is not None:
            return cls(fit, problem, solve_counts(problem, values, fit.dispersion, estimate))
        system = System.of(problem.with_weights(estimate.weights), estimate.remainder)
        solution = solve_like(whole, system) if whole else solve_accurately(system, estimate.penalty_weights)
        coefficients = solution.coefficients[: problem.design.size]
        return cls(fit, problem, replace(estimate, coefficients=coefficients, solution=solution))

    def at(self, rows: Rows) -> Expectation:
        parts = self._posterior.components(rows, None)
        [error] = self._posterior.standard_errors([self._posterior.total(parts)], rows)
        return Expectation(np.array([self._posterior.mean(part) for part in parts]), error**2)

    def parts(self, rows: Rows) -> Floats:
        return np.array([self._posterior.mean(part) for part in self._posterior.components(rows, None)])

    def residuals_of(self, values: Floats) -> Floats:
        """The residuals that the model would find in other values at the fitted rows."""
        solution, design = self._posterior.solution, self.problem.design
        coefficients = solution.coefficients_for(solution.system.precision.gather @ values)[: design.size]
        return values - self.problem.matrix @ coefficients

    def residual_variance(self, variance: Floats, given: Floats) -> Floats:
        """The variance of each fitted row's residual, relative to the remainder's.

        `given` are the user's weights.

        A row with high leverage has a small residual, and so must have narrow bounds. With an independent
        remainder, this scores the row exactly as if it had been left out. Under autocorrelation its
        neighbours carry much of the same information, so leaving it out changes less.
        """
        if self.fit.dispersion is not None:
            return np.maximum(1 - variance * self.estimate.weights, LEAST_RESIDUAL_VARIANCE) / given
        correlation = _correlation(self.estimate.remainder)
        lost = 1 - np.minimum(self.estimate.weights / given, 1)
        relative = 1 + variance * given * (2 * lost * (1 - correlation) - 1)
        return np.maximum(relative, max(LEAST_RESIDUAL_VARIANCE, correlation / 2)) / given


def _least_penalties(problem: Problem, estimate: Estimate, spans: Spans) -> Floats:
    """The λ² that keep the trend, and the weekly pattern of sub-daily rows, from following an incident."""
    times, clock = problem.rows.time[problem.weights > 0], problem.rows.clock
    span, least = np.ptp(times) or 1.0, np.zeros(len(estimate.penalty_weights))
    information = estimate.weights.sum() / span / estimate.remainder.long_run_variance()
    for place, penalty in enumerate(problem.design.penalties):
        term = problem.design.blocks[penalty.block].term
        if term.role == "trend" and penalty.name == "jump":
            # The level's jumps are the very incidents and shifts that are to be reported.
            least[place] = NO_JUMPS * information * span
        elif term.role == "trend":
            # A penalty on the k-th derivative smooths over the width (λ² / information)^(1 / 2k).
            order = PENALISED_DERIVATIVES.get(penalty.name)
            least[place] = (
                information * (spans.bandwidth * span / len(times)) ** (2 * order) if order else 0.0
            )
        elif (
            term.role == "seasonal"
            and term.whole_cycle == "week"
            and clock.is_sub_daily
            and penalty.name == "st"
        ):
            # The slowest wave of a cycle of length P is averaged over 2π (λ² / (P information))^(1/2).
            least[place] = information * period("week", clock) ** 3 * (WEEKS_AVERAGED / (2 * np.pi)) ** 2
    return least


def _correlation(remainder: Remainder) -> float:
    """The remainder's autocorrelation at lag 1, or 0 if that is negative."""
    return max(remainder.neighbour_correlation(), 0.0)
