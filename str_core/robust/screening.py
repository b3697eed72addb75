"""Setting gross outliers aside, so that they steer neither the λs nor the remainder's parameters.

A row that is set aside has weight 0, which is exact under any remainder model.
"""

from dataclasses import replace
from functools import cache
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.lockstep import batched, some
from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.regression.solving import solve_accurately, solve_like
from str_core.regression.system import MOST_OMITTED, System
from str_core.remainders.base import Independent, Remainder
from str_core.robust.outlyingness import Outlyingness, Scales, quantile_scale
from str_core.selection.log import SearchLog

CUTOFF = 4.685
# Rows this near the cutoff may stay on either side of it, which saves factorisations.
READMITTED, REJECTED = 0.75 * CUTOFF, 1.25 * CUTOFF
MOST_REVISIONS = 4

# log λ² of the pilot fits, from the balanced values. Seasons are nearly free, so that a sharp peak that
# recurs is not suspected. The stiff trend cannot bend to a sustained incident.
PILOT = {"tt": 4.0, "ss": -7.0, "st": 2.0, "level": 12.0, "drift": -10.0}
PILOT_OF_OTHERS = -4.0
# The stiff trend's bandwidth is this share of the series, within these limits on log λ².
STIFF_SHARE, STIFF_LIMITS = 1 / 16, (8.0, 15.0)
MOST_PILOT_STEPS = 25
PILOT_CLIP = 1.5
INCIDENT_FLOOR, INCIDENT_OUTLIERS = 2.5, 3
# Values are clipped at this many robust standard deviations of y, so that a placeholder such as 1e30 does not
# ruin the pilot's accuracy.
FARTHEST_VALUE = 1e3


class Screened(NamedTuple):
    solution: Solution
    """Least squares on the rows that are kept."""
    outlyingness: Outlyingness
    kept: Bools
    sizes: Floats
    """How far out each row lies. It and `kept` have an entry for each of `Observed.rows`."""


class Screen:
    def __init__(self, problem: Problem, remainder: Remainder, log: SearchLog | None = None) -> None:
        self._log = log or SearchLog()
        self.problem, self.scales, self.remainder = problem, Scales.of(problem), remainder
        self.observed = self.scales.observed
        self._correlated = remainder.lags > 0
        rows = self.observed.rows
        self.matrix, self.y = (
            problem.shared_if_short("rows by time", lambda: problem.matrix[rows]),
            problem.y[rows],
        )
        self.unsuspected = self._identifying(~self._suspects())

    def keeping(self, kept: Bools) -> Problem:
        if kept.all():
            return self.problem
        weights = np.zeros(len(self.problem.y))
        weights[self.observed.rows] = self.observed.given * kept
        return self.problem.with_weights(weights)

    def residuals(self, coefficients: Floats) -> Floats:
        return self.y - self.matrix @ coefficients[: self.problem.design.size]

    def solved(self, kept: Bools, remainder: Remainder, penalty_weights: Floats) -> Solution:
        return solve_accurately(System.of(self.keeping(kept), remainder), penalty_weights)

    def revised(self, searched: Solution) -> Screened:
        """Screen the rows at the parameters of `searched`, always starting from the unsuspected rows."""
        its_rows = searched.system.problem.weights[self.observed.rows] > 0

        def solved(kept: Bools) -> Solution:
            if np.array_equal(kept, its_rows):
                return searched
            if searched.system.short or np.count_nonzero(~kept) > MOST_OMITTED:
                return self.solved(kept, searched.remainder, searched.penalty_weights)
            return (
                whole()
                if kept.all()
                else solve_like(whole(), System.of(self.keeping(kept), searched.remainder))
            )

        @cache
        def whole() -> Solution:
            """The revisions mostly set few rows aside, so they can all use one factorisation."""
            if its_rows.all():
                return searched
            return self.solved(np.ones_like(its_rows), searched.remainder, searched.penalty_weights)

        kept, solution = self.unsuspected, solved(self.unsuspected)
        for revision in range(MOST_REVISIONS + 1):
            # A fitted row's residual is reduced by its leverage, while a left-out row's also includes the
            # error of the fit.
            forms = self._forms(solution)
            variance = 1 / self.observed.given + np.where(kept, -forms, forms)
            residuals = self.residuals(solution.coefficients)
            outlyingness = Outlyingness(self.scales, residuals, variance, CUTOFF, correlated=self._correlated)
            sizes = outlyingness.sizes(residuals)
            if revision == MOST_REVISIONS or not np.where(kept, sizes > REJECTED, sizes < READMITTED).any():
                break
            # The strongest outliers are removed first, because weaker ones may only be their side effects on
            # the fit.
            limit = np.where(kept, max(CUTOFF, sizes[kept].max() / 3), CUTOFF)
            if np.array_equal(revised := self._identifying(sizes < limit), kept):
                break
            kept, solution = revised, solved(revised)
        return Screened(solution, outlyingness, kept, sizes)

    def _forms(self, solution: Solution) -> Floats:
        """The variance of the fit at each row, relative to the remainder's."""
        return solution.forms_of_blocks([range(len(self.problem.columns))])[0, self.observed.rows]

    def _identifying(self, kept: Bools) -> Bools:
        """Takes back the rows without which some term could not be determined."""
        if np.count_nonzero(kept) <= max(self.problem.design.null_space[0].shape[1] + 1, len(kept) / 2):
            return np.ones_like(kept)
        while not kept.all() and (found := self.keeping(kept).dependence()):
            needed = found.rows[self.observed.rows] & ~kept
            kept = kept | needed if needed.any() else np.ones_like(kept)
        return kept

    def _suspects(self) -> Bools:
        """Find suspected outliers with a flexible and a stiff robust fit, at λs that ignore the values."""
        # The pilots' factorisations do not depend on the values, so all scales of a series share them.
        flexible, variance, stiff = self._log.shared(
            self.problem, "pilots", self.problem.design, self._pilots
        )
        reach = FARTHEST_VALUE * (quantile_scale(self.y) or 1.0)
        suspects, cleaned = self._clipped_fit(flexible, np.clip(self.y, -reach, reach), variance)
        if stiff is not None:
            suspects |= self._clipped_fit(stiff, cleaned, 1 / self.observed.given)[0]
        return suspects

    def _pilots(self) -> tuple[Solution, Floats, Solution | None]:
        """Return the flexible pilot, its residuals' variances, and the stiff pilot if there is a trend."""
        problem, design = self.problem, self.problem.design
        system = System(replace(problem, y=np.zeros(len(problem.y))), Independent())
        logs = np.array([PILOT.get(penalty.name, PILOT_OF_OTHERS) for penalty in design.penalties])
        of_trend = np.array([design.has_trend and (p.block, p.name) == (0, "tt") for p in design.penalties])
        balanced = problem.balanced_penalty_weights if design.penalties else np.zeros(0)
        flexible = solve_accurately(system, balanced * np.exp(logs))
        variance = 1 / self.observed.given - self._forms(flexible)
        if not of_trend.any():
            return flexible, variance, None
        # A smoothing spline's bandwidth grows as the fourth root of λ², and its diagonal is 6 λ².
        knots = len(grid.knots) if (grid := design.blocks[0].grid) else 0
        stiffness = np.clip(np.log(6 * (STIFF_SHARE * knots) ** 4), *STIFF_LIMITS)
        return (
            flexible,
            variance,
            solve_accurately(system, balanced * np.exp(np.where(of_trend, stiffness, logs))),
        )

    def _clipped_fit(self, solution: Solution, cleaned: Floats, variance: Floats) -> tuple[Bools, Floats]:
        """The suspects of one pilot, and the values with those pulled in."""
        root = np.sqrt(np.maximum(variance, 0.02 / self.observed.given))
        residuals, cleaned = _clipped_fits(solution, self.scales, self.y, cleaned, root)
        outlyingness = Outlyingness(self.scales, residuals, variance, CUTOFF, correlated=self._correlated)
        return (outlyingness.sizes(residuals) > CUTOFF) | _incidents(
            outlyingness.remainders(residuals)
        ), cleaned


@batched
def _clipped_fits(
    pilot: Solution, scales: Scales, y: Floats, cleaned: Floats, root: Floats
) -> tuple[Floats, Floats]:
    """Fit clipped pseudo-observations repeatedly, all with one factorisation. Return the residuals and those.

    Huber's clipping comes first, to get near the right optimum. A redescending function then removes the
    influence of runs of outliers. `root` is the relative standard deviation of each residual.
    """
    order = np.argsort(scales.observed.rows)
    places, going, previous = np.argsort(order), np.arange(len(y)), np.full(y.shape, np.inf)
    last_residuals, last_cleaned, redescends = (
        np.empty(y.shape),
        np.empty(y.shape),
        np.zeros(len(y), dtype=bool),
    )
    for _ in range(MOST_PILOT_STEPS):
        fitted = cleaned - pilot.residuals_of(cleaned.take(order, 1)).take(places, 1)
        residuals = y - fitted
        sizes, limit = np.abs(residuals), PILOT_CLIP * scales.by_row(residuals / root) * root
        has_settled = (np.abs(fitted - previous) < 0.1 * limit).all(axis=1)
        is_done = has_settled & (redescends | (sizes < 2 * limit).all(axis=1))
        if (redescends := redescends | has_settled).any():
            limit = np.where(redescends[:, None], np.clip(3 * limit - sizes, 0, limit), limit)
        cleaned = np.where(is_done[:, None], cleaned, fitted + np.clip(residuals, -limit, limit))
        last_residuals[going], last_cleaned[going], previous = residuals, cleaned, fitted
        if is_done.all():
            break
        if is_done.any():
            state = scales, y, cleaned, root, previous, redescends, going
            scales, y, cleaned, root, previous, redescends, going = some(state, ~is_done)
    return last_residuals, last_cleaned


def _incidents(remainders: Floats) -> Bools:
    """Mark whole runs on one side that hold several outliers.

    Keeping part of a run would pull the fit to it.
    """
    side = np.sign(remainders) * (np.abs(remainders) > INCIDENT_FLOOR)
    run = np.cumsum(np.diff(side, prepend=0) != 0)
    return np.bincount(run, np.abs(remainders) > CUTOFF)[run] >= INCIDENT_OUTLIERS
