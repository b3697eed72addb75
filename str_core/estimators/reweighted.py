"""Huber and bisquare losses, by reweighting on the sweep.

The λs, the remainder's parameters and the intervals come from the rows that are no spikes. The
coefficients then solve the loss's own equations. Outliers are additive: a row of weight w is moved, by the
share 1 − w, towards what the fit and its neighbours' remainders predict. With an independent remainder
that is weighted least squares, and in either case it needs no new factorisation.
"""

from abc import abstractmethod
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import ClassVar

import numpy as np
from scipy import linalg

from str_core.base.arrays import Floats
from str_core.estimators.base import Estimate, Loss
from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.regression.solving import solve_accurately
from str_core.regression.system import System
from str_core.remainders.base import Remainder
from str_core.robust.outlyingness import Outlyingness, Scales
from str_core.selection.base import Criterion
from str_core.selection.log import SearchLog
from str_core.shocks.search import Found, ShockSearch

MOST_STEPS = 200
FARTHEST_RESIDUAL = 1e6
# Iteration stops once a step changes the fit by less than the first of these, in standard deviations of the
# remainder. Ending above the second gives a warning.
SETTLED, UNSETTLED = 1e-3, 2e-2
# A weight counts as oscillating if it reverses direction in steps larger than this.
SWING = 0.01


@dataclass(frozen=True)
class Reweighted(Loss):
    """`threshold` is in robust deviations of the remainder, or in units of `scale` if that is given."""

    threshold: float
    scale: float | None = None

    is_robust = True
    rejects: ClassVar[bool]
    """Whether the rows of spikes have no weight at all."""

    def __post_init__(self) -> None:
        self._check_positive("threshold")
        self._check_positive("scale", optional=True)

    @abstractmethod
    def weight(self, sizes: Floats) -> Floats:
        """ψ(u) / u, for sizes u in thresholds."""

    def discounts(self, deviations: Floats) -> Floats:
        return self.weight(deviations / self.threshold)

    def estimate(
        self, problem: Problem, remainder: Remainder, criterion: Criterion, log: SearchLog
    ) -> Estimate:
        search = ShockSearch(problem, problem.values, remainder, criterion, log, moves_level=False)
        return self.around(search.finish(), remainder, criterion, log)

    def around(self, found: Found, remainder: Remainder, criterion: Criterion, log: SearchLog) -> Estimate:
        problem, (solution, search) = found.problem, found.under(remainder, criterion, log)
        scales = Scales.of(problem)
        rows, given = scales.observed.rows, scales.observed.given
        kept, matrix = found.kept.weights[rows] > 0, problem.matrix[rows]
        remainder = solution.remainder
        start = solution.coefficients[: problem.design.size]
        # A fitted row's residual is reduced by its leverage, while a left-out row's also includes the error
        # of the fit.
        forms = solution.forms_of_blocks([range(len(problem.columns))])[0, rows]
        outlyingness = Outlyingness(
            scales,
            problem.y[rows] - matrix @ start,
            1 / given + np.where(kept, -forms, forms),
            Bisquare().threshold,
            correlated=remainder.lags > 0,
        )
        deviation = max(np.sqrt(solution.variance), scales.least)
        working, counted, y = solution, kept, problem.y
        if not kept.all() and not self.rejects:
            # Clipping an extreme value does not change its bounded influence, and it keeps the solves
            # accurate.
            fitted, reach = problem.matrix @ start, FARTHEST_RESIDUAL * deviation
            y, counted = np.clip(y, fitted - reach, fitted + reach), np.ones_like(kept)
            working = solve_accurately(System(replace(problem, y=y), remainder), solution.penalty_weights)

        # Under autocorrelation, outliers act on the fit through their innovations, so they are measured
        # against the innovations' standard deviation.
        stretch = np.where(kept, 1.0, remainder.prediction(np.ones(1))[1] ** -0.5)

        # When a row loses weight its residual grows, so it loses more. With a very flexible trend that would
        # not stop, so each row is measured by the residual that it would have at full weight.
        leverages = outlyingness.leverages * any(block.term.is_rough for block in problem.design.blocks)
        shares = np.zeros(len(y))
        shares[rows] = counted
        moves, gains = np.zeros(len(rows)), np.ones(len(rows))

        def discounts(coefficients: Floats) -> Floats:
            residuals = y[rows] - matrix @ coefficients[: len(start)]
            residuals *= 1 - leverages * (1 - shares[rows])
            if self.scale is None:
                sizes = outlyingness.sizes(residuals) * stretch
            else:
                sizes = np.abs(residuals) * np.sqrt(given) * problem.scale / self.scale
            wanted = self.weight(sizes / self.threshold) * counted
            # That correction can oscillate for ever, so a weight that reverses direction takes shorter steps.
            gains[(moves * (wanted - shares[rows]) < -(SWING**2)) & (leverages > 0)] /= 2
            moves[:] = wanted - shares[rows]
            shares[rows] = wanted - (1 - gains) * moves
            return shares

        coefficients, change = _reweigh(working, start, discounts, SETTLED * deviation)
        unsettled = (
            "The robust weights had not settled when reweighting stopped. Turn `robust` off (in a Model, "
            "change its `loss`)."
        )
        return replace(
            Estimate.of(solution, search),
            coefficients=coefficients[: len(start)],
            warnings=(unsettled,) if change > UNSETTLED * deviation else (),
            robust_weights=problem.weights * discounts(coefficients),
            route=f"reweighting on the sweep; {np.count_nonzero(~kept):,} of {len(kept):,} rows are "
            "set aside for the search and the intervals",
        )


@dataclass(frozen=True)
class Huber(Reweighted, kind="huber"):
    """Huber's loss: squared up to a threshold and absolute beyond it, so each row's influence is bounded.

    It suits heavy tails. The remainder may be independent or autoregressive. Its `kind` in plain data is
    "huber".

    Parameters
    ----------
    threshold : float
        The size of residual, in standard deviations, beyond which a row starts to lose weight.
    scale : float, optional
        A fixed standard deviation to measure the residuals by. By default it is estimated robustly.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> y[30] = 150
    >>> print(0 < str_core.Model([str_core.Trend()], loss=str_core.Huber()).fit(y).weights[30] < 0.1)
    True
    """

    threshold: float = 1.345

    rejects = False

    def weight(self, sizes: Floats) -> Floats:
        return 1 / np.maximum(sizes, 1)


@dataclass(frozen=True)
class Bisquare(Reweighted, kind="bisquare"):
    """Tukey's bisquare loss, under which outliers have no influence at all. `robust=True` uses it.

    The remainder may be independent or autoregressive. Its `kind` in plain data is "bisquare".

    Parameters
    ----------
    threshold : float
        The size of residual, in standard deviations, at which a row's weight reaches zero.
    scale : float, optional
        A fixed standard deviation to measure the residuals by. By default it is estimated robustly.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> y[30] = 150
    >>> print(str_core.Model([str_core.Trend()], loss=str_core.Bisquare()).fit(y).weights[30])
    0.0
    """

    threshold: float = 4.685

    rejects = True

    def weight(self, sizes: Floats) -> Floats:
        return (1 - np.minimum(sizes, 1) ** 2) ** 2


def _reweigh(
    solution: Solution, start: Floats, discounts: Callable[[Floats], Floats], tolerance: float
) -> tuple[Floats, float]:
    """The coefficients, and the largest change that the last step made to the fit."""
    system, precision = solution.system, solution.precision
    width = system.remainder.lags
    bands = [precision.diagonal(lag) for lag in range(width + 1)]
    # Steps are taken from the refined solution, which is more accurate than a plain solve.
    coefficients = np.concatenate([start, solution.coefficients[len(start) :]])
    fitted, change = system.matrix @ coefficients, 0.0
    for _ in range(MOST_STEPS):
        # Rows that share a time are merged. Their harmonic mean keeps the pull of the worst one bounded.
        shares = 1 / np.maximum(
            system.precision.gather @ (1 / np.maximum(discounts(coefficients), 1e-300)), 1
        )
        residuals = system.y - fitted
        outlying = _outlying_part(bands, precision @ residuals, shares) if width else (1 - shares) * residuals
        coefficients = solution.coefficients - solution.coefficients_for(outlying)
        previous, fitted = fitted, system.matrix @ coefficients
        if (change := float(np.abs(fitted - previous).max())) < tolerance:
            break
    return coefficients, change


def _outlying_part(bands: list[Floats], pull: Floats, shares: Floats) -> Floats:
    """o = (Q + diag(Q) w / (1 − w))⁻¹ Q r, from Q's diagonals and Q r, in a form that allows w = 1."""
    root, size = np.sqrt(1 - shares), len(shares)
    matrix = np.zeros((len(bands), size))
    matrix[0] = bands[0]
    for lag in range(1, len(bands)):
        matrix[lag, : size - lag] = bands[lag] * root[lag:] * root[:-lag]
    return root * linalg.solveh_banded(matrix, root * pull, lower=True, check_finite=False)
