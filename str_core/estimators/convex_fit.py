"""Fitting a convex loss: scaling, choosing the λs, solving for each quantile, and the model for intervals."""

from collections.abc import Callable
from dataclasses import replace
from functools import cache, partial

import numpy as np
from scipy.special import ndtri

from str_core.base.arrays import Bools, Floats, Sparse
from str_core.base.errors import InputError
from str_core.estimators.base import Estimate, Loss
from str_core.estimators.corners import best_lambda, information_criterion
from str_core.estimators.innovations import Innovations, holding_share
from str_core.estimators.matching import Matching
from str_core.estimators.program import Program
from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.regression.system import System
from str_core.remainders.autoregressive import AR, FEWEST_ROWS_FOR_AR
from str_core.remainders.base import Independent, Remainder
from str_core.robust.outlyingness import Scales
from str_core.seasons.cycles import steps_per_turn
from str_core.selection.bands import remainder_variances
from str_core.selection.base import Criterion
from str_core.selection.cross_validation import KFold
from str_core.selection.log import SearchLog
from str_core.selection.reml import REML
from str_core.selection.search import Search
from str_core.selection.tuning import tune
from str_core.shocks.search import ShockSearch

# A suspected outlier is taken back if the convex fit leaves it within this many robust standard deviations.
READMITTED = 3.5
# Values are clipped at this multiple of the largest ordinary one. That does not change an outlier's
# influence, and it preserves the solver's accuracy.
FARTHEST_VALUE = 1e3
# The steps of the K-fold search, in log λ relative to the matched λs.
FIRST_STEP, LAST_STEP, FARTHEST_STEP = 1.0, 0.25, 4.0
EVALUATIONS_PER_LAMBDA = 15


class ConvexFit:
    def __init__(
        self,
        loss: Loss,
        problem: Problem,
        remainder: Remainder,
        norms: list[int],
        solver: str,
        max_iterations: int | None,
    ) -> None:
        """`norms` has the norm, 1 or 2, of each of the design's penalties."""
        self._loss, self._quantile, design = loss, loss.central_quantile, problem.design
        self._norms, self._solver, self._max_iterations = norms, solver, max_iterations
        self._penalties = [
            design.penalty_rows(*pair) for pair in zip(design.penalties, self._norms, strict=True)
        ]
        self._used = problem.weights > 0
        self._given, self._is_correlated = remainder, remainder != Independent()
        self._remainder = remainder
        """The remainder of the program. `estimate` fixes its parameters if they are open."""
        self._score = float(ndtri(self._quantile or 0.5))
        """The quantile as a normal score. It is corrected where the share of rows below the fit is off."""
        self._usual = AR() if np.count_nonzero(self._used) >= FEWEST_ROWS_FOR_AR else Independent()
        self._trusted = self._used
        if loss.is_robust:
            opened = problem.with_open_lambdas()
            search = ShockSearch(opened, opened.values, self._usual, REML(), SearchLog(), moves_level=False)
            self._trusted = search.kept_weights > 0
        ordinary = problem.y[self._trusted]
        self._unit = float(np.sqrt(np.mean(ordinary**2))) or 1.0
        reach = FARTHEST_VALUE * (np.abs(ordinary).max() or 1.0)
        y = np.clip(problem.y, -reach, reach) / self._unit
        self._clipped = np.abs(problem.y) > reach
        self._problem = replace(problem, y=y, scale=problem.scale * self._unit)
        self._power = 2 if self._quantile is None else 1
        self._to_multipliers = self._problem.scale ** (1 - self._power / np.array(self._norms, dtype=float))
        """The factors that convert λs in the data's units to the program's multipliers."""

    def estimate(self, criterion: Criterion, log: SearchLog) -> Estimate:
        problem, penalties = self._problem, self._problem.design.penalties
        free = np.array([penalty.fixed is None for penalty in penalties], dtype=bool)
        lambdas, search = np.array([penalty.fixed or 0.0 for penalty in penalties]), None
        route = f"cvxpy and {'OSQP' if self._solver == 'osqp' else 'Clarabel'}"
        by_folds = isinstance(criterion, KFold)
        if free.any() or System(problem, self._given).open_lags:
            pilot, search = self._pilot(SearchLog() if by_folds else log)
            self._remainder = pilot.remainder if self._is_correlated else self._given
        if free.any():
            lambdas = self._allowing_corners(np.where(free, self._matched(pilot), lambdas), free, pilot)
            if isinstance(criterion, KFold):
                lambdas, search = self._searched(lambdas, free, criterion, log)
            route += f"; λs from {criterion!r} on this loss" if by_folds else "; λs matched to those of REML"
        multipliers, program = lambdas * self._to_multipliers, self._program(self._used)
        coefficients, self._score = self._at_level(program, multipliers, self._quantile or 0.5)
        bands, notes = self._bands(coefficients, multipliers)
        self._require_clipping_harmless(coefficients[:, None] if bands is None else bands)

        residuals = (problem.y - problem.matrix @ coefficients) * np.sqrt(problem.weights)
        kept = self._kept(residuals)
        matching = self._matching(program.innovations, kept)
        gaussian = matching.gaussian(multipliers)
        # The remainder of an outer quantile is not centred, and prediction intervals must span that too.
        mean = float(np.mean(residuals[kept]))
        variance = gaussian.variance + mean**2
        return Estimate(
            coefficients=coefficients * self._unit,
            lambdas=lambdas,
            penalty_weights=gaussian.penalty_weights,
            weights=problem.weights * kept,
            remainder=self._remainder,
            variance=variance * self._unit**2,
            edf=gaussian.edf,
            search=search,
            warnings=tuple(dict.fromkeys([*program.notes, *notes])),
            robust_weights=problem.weights,
            route=route,
            inefficiency=matching.variance_of_scores(gaussian) / variance if variance else 1.0,
            remainder_mean=mean * self._unit * (self._quantile is not None),
            bands=None if bands is None else bands * self._unit,
        )

    def cross_validate(self, criterion: KFold, lambdas: Floats) -> float:
        return self._held_out_loss(criterion, lambdas)(lambdas)

    def _held_out_loss(self, criterion: KFold, start: Floats) -> Callable[[Floats], float]:
        """The mean loss of the folds' predictions, in the units of the data, as a function of the λs."""
        problem, quantile = self._problem, self._quantile or 0.5
        score = self._score
        if self._is_correlated and self._quantile is not None:
            score = self._at_level(self._program(self._used), start * self._to_multipliers, quantile)[1]
        folds = [(test, self._program(self._used & ~test)) for test in criterion.held_out(problem)]

        def mean_loss(lambdas: Floats) -> float:
            multipliers, roots = lambdas * self._to_multipliers, np.sqrt(problem.weights)
            fits = ((test, problem.matrix @ program.at(multipliers, score)) for test, program in folds)
            errors = np.concatenate([(roots * (problem.y - fitted))[test] for test, fitted in fits])
            losses = errors**2 if self._quantile is None else np.abs(errors) + (2 * quantile - 1) * errors
            return float(losses.mean() * problem.scale**self._power)

        return mean_loss

    def _require_clipping_harmless(self, coefficients: Floats) -> None:
        problem, clipped = self._problem, self._clipped
        if np.any(problem.matrix[clipped] @ coefficients / problem.y[clipped, None] > 0.5):
            raise InputError(
                f"The fit reaches values over {FARTHEST_VALUE:,.0f} times as far out as any ordinary one, "
                "so it cannot be accurate. Make them NaN if they are placeholders, or use a transform."
            )

    def _program(self, rows: Bools, bounded: Sparse | None = None) -> Program:
        problem = self._problem.with_weights(self._problem.weights * rows)
        return Program(
            Innovations(problem, self._remainder, self._loss.quantiles),
            self._penalties,
            self._norms,
            squared=self._quantile is None,
            solver=self._solver,
            max_iterations=self._max_iterations,
            bounded=bounded,
        )

    def _at_level(
        self, program: Program, multipliers: Floats, level: float, beyond: tuple[int, Floats] | None = None
    ) -> tuple[Floats, float]:
        """The coefficients of this quantile, and the score that gave them."""
        solve, score = partial(program.at, multipliers, beyond=beyond), float(ndtri(level))
        if self._is_correlated and self._quantile is not None:
            return holding_share(self._problem, solve, level, self._loss.share_tolerance)
        return solve(score), score

    def _matching(self, innovations: Innovations, kept: Bools) -> Matching:
        level = None if self._quantile is None else float(np.median(innovations.levels(self._score)))
        return Matching(innovations, kept, self._penalties, self._norms, level)

    def _kept(self, residuals: Floats) -> Bools:
        """The rows for the Gaussian model: all but the suspects that the convex fit leaves far off."""
        kept = self._trusted.copy()
        if self._loss.is_robust:
            scales = Scales.of(self._problem)
            centred = residuals[scales.observed.rows] - np.median(residuals[scales.observed.rows])
            kept[scales.observed.rows] |= np.abs(centred) < READMITTED * scales.by_row(centred)
        return kept

    def _pilot(self, log: SearchLog) -> tuple[Solution, Search | None]:
        """The least-squares fit that REML chooses, without the outliers if the loss is robust."""
        problem = self._problem.with_open_lambdas().with_weights(self._problem.weights * self._trusted)
        return tune(System(problem, self._given if self._is_correlated else self._usual), REML(), log)

    def _matched(self, solution: Solution, y: Floats | None = None) -> Floats:
        """The λs that smooth as much as `solution`, which is a fit to `y` or else to the data."""
        problem = self._problem if y is None else replace(self._problem, y=y)
        remainder, weights = solution.remainder, solution.penalty_weights
        if not self._is_correlated:
            remainder, weights = Independent(), weights * _spectrum(solution)
        innovations = Innovations(problem, remainder, self._loss.quantiles)
        matching = self._matching(innovations, solution.system.problem.weights > 0)
        return matching.multipliers(weights) / self._to_multipliers

    def _allowing_corners(self, lambdas: Floats, free: Bools, pilot: Solution) -> Floats:
        """Corrects the matched λs where the pilot took a corner of the trend for noise."""
        problem, design = self._problem, self._problem.design
        of_trend = [design.blocks[penalty.block].term.role == "trend" for penalty in design.penalties]
        places = np.flatnonzero(free & np.array(of_trend) & (np.array(self._norms) == 1))
        if len(places) == 0:
            return lambdas
        place, program, kept = places[0], self._program(self._used), pilot.system.problem
        is_chosen, order = np.arange(len(lambdas)) == place, np.argsort(problem.rows.time, kind="stable")

        @cache
        def solved(value: float) -> Floats:
            return program.at(np.where(is_chosen, value, lambdas) * self._to_multipliers, self._score)

        def criterion(value: float) -> float:
            try:
                coefficients = solved(value)
            except InputError:
                return np.inf
            residuals = (problem.y - problem.matrix @ coefficients) * np.sqrt(problem.weights)
            costs = value * self._to_multipliers[place] * np.abs(self._penalties[place] @ coefficients)
            return information_criterion(residuals[order[kept.weights[order] > 0]], costs, self._power)

        # With an independent remainder, nothing but the trend can follow a lasting change.
        flexible = self._matched(tune(System(kept, Independent()), REML())[0])
        best = best_lambda(criterion, lambdas[place], flexible[place])
        if best == lambdas[place]:
            return lambdas
        # The corner also inflated the noise by which the other λs were matched.
        columns = design.slices[design.penalties[place].block]
        detrended = problem.y - problem.matrix[:, columns] @ solved(best)[columns]
        again = tune(System(replace(kept, y=detrended), self._given), REML())[0]
        self._remainder = again.remainder
        return np.where(is_chosen, best, np.where(free, self._matched(again, detrended), lambdas))

    def _searched(
        self, start: Floats, free: Bools, criterion: KFold, log: SearchLog
    ) -> tuple[Floats, Search]:
        """The held-out loss has corners, so the search uses no gradient."""
        mean_loss, count = self._held_out_loss(criterion, start), int(free.sum())
        path: list[tuple[float, ...]] = []
        failures: list[InputError] = []

        def evaluate(point: Floats) -> float:
            lambdas = start.copy()
            lambdas[free] *= np.exp(point)
            try:
                value = mean_loss(lambdas)
            except InputError as error:
                failures.append(error)
                value = np.inf
            path.append((*lambdas[free].tolist(), value))
            log.count(value)
            return value / (path[0][-1] if 0 < path[0][-1] < np.inf else 1.0)

        from scipy.optimize import minimize

        result = minimize(
            evaluate,
            np.zeros(count),
            method="COBYQA",
            bounds=[(-FARTHEST_STEP, FARTHEST_STEP)] * count,
            options={
                "initial_tr_radius": FIRST_STEP,
                "final_tr_radius": LAST_STEP,
                "maxfev": EVALUATIONS_PER_LAMBDA * (count + 1),
            },
        )
        if len(failures) == len(path):
            raise failures[0]
        best, lambdas = min(path, key=lambda step: step[-1]), start.copy()
        lambdas[free] = best[:-1]
        names = [f"{one.term}.{one.name}" for one in self._problem.design.penalties if one.fixed is None]
        return lambdas, Search(criterion.kind, best[-1], bool(result.success), tuple(names), tuple(path))

    def _bands(self, central: Floats, multipliers: Floats) -> tuple[Floats | None, list[str]]:
        """The coefficients of every quantile, a column each, if there are several."""
        levels = self._loss.quantiles
        if len(levels) < 2:
            return None, []
        matrix, middle = self._problem.matrix[self._used], levels.index(self._quantile)
        program, bands = self._program(self._used, matrix), np.tile(central[:, None], len(levels))
        for side, places in ((1, range(middle + 1, len(levels))), (-1, range(middle - 1, -1, -1))):
            for place in places:
                beyond = side, matrix @ bands[:, place - side]
                bands[:, place] = self._at_level(program, multipliers, levels[place], beyond)[0]
        return bands, program.notes


def _spectrum(solution: Solution) -> Floats:
    """The spectral density of an AR(1) remainder at the frequency of each penalty's term.

    It converts each λ² for a fit that treats the rows as independent.
    """
    design, clock = solution.system.problem.design, solution.system.problem.rows.clock
    correlation = max(solution.system.precision.to_correlation(solution.theta).sum(), 0.0)
    cycles = [design.blocks[penalty.block].term.whole_cycle for penalty in design.penalties]
    steps = np.array([np.inf if cycle is None else steps_per_turn(cycle, clock) for cycle in cycles])
    return remainder_variances(np.cos(2 * np.pi / steps), correlation)
