"""Evaluating an estimate at any rows: inside the data, in its gaps or beyond its ends."""

from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
from scipy import sparse

from str_core.base.arrays import Bools, Floats, Ints, Sparse, placed, row_of_entry
from str_core.base.draws import Draws
from str_core.base.threads import single_threaded
from str_core.data.rows import Rows
from str_core.estimators.base import Estimate
from str_core.inference.damping import DampingRule, as_damping, gap_bend, trend_bend
from str_core.regression.problem import Problem
from str_core.regression.solution import Solution
from str_core.regression.solving import solve_accurately
from str_core.regression.system import System
from str_core.terms.base import Block, Continuation, ShortRun

# Variances at new rows come from dense blocks of the covariance, of at most about these sizes.
SPARSE_SHARE = 0.05
BLOCK_UNKNOWNS = 1200
BLOCK_ENTRIES = 4_000_000
# A whole product of this size costs less than picking its rows.
FEW_ENTRIES = 20_000


class Quantity(NamedTuple):
    """`matrix @ coefficients` in each row, plus noise from beyond the knots, in the problem's units."""

    matrix: Sparse
    noise: Floats
    """Its variance, in remainder variances."""
    known: Bools
    offset: float | Floats = 0.0
    blocks: tuple[int, ...] = ()
    """If it is some blocks of the problem's own matrix, their numbers. Its variance has a faster route."""
    less: ShortRun | None = None
    """What is subtracted from it. This couples coefficients that no row of the problem does."""

    def of_coefficients(self, coefficients: Floats) -> Floats:
        values = self.matrix @ coefficients[: self.matrix.shape[1]]
        return values if self.less is None else values - self.less.of(coefficients)

    @classmethod
    def of(cls, matrix: Sparse) -> "Quantity":
        return cls(matrix, np.zeros(matrix.shape[0]), np.ones(matrix.shape[0], dtype=bool))


class Prediction(NamedTuple):
    """What a forecast adds to the fitted values, and its two independent standard errors."""

    remainder: Floats
    model_error: Floats
    """The standard error from the coefficients, and from future changes of the terms."""
    noise: Floats
    """The standard error from the part of the remainder that the last rows do not predict."""
    through_coefficients: Sparse
    """How an error in each coefficient moves each row's prediction."""


class Posterior:
    def __init__(
        self,
        problem: Problem,
        estimate: Estimate,
        damping_rule: DampingRule | None = None,
        working_values: Floats | None = None,
    ) -> None:
        """`working_values` are the y of the Gaussian model, if that is not the problem's own."""
        self._y = problem.y if working_values is None else working_values
        self.problem, self.estimate, self.design = problem, estimate, problem.design
        self.damping_rule = damping_rule or DampingRule()

    @cached_property
    def solution(self) -> Solution:
        """A loaded fit factorises again, once, when it is first asked for an interval."""
        if self.estimate.solution is not None:
            return self.estimate.solution
        with single_threaded():
            system = System.of(self.problem.with_weights(self.estimate.weights), self.estimate.remainder)
            system.y = system.precision.on_grid(self._y)
            return solve_accurately(system, self.estimate.penalty_weights)

    def lambdas_of(self, block: Block) -> dict[str, float]:
        """The λs by which a block goes on changing beyond its knots.

        An uncertain variance is larger on average than at its mode, here by up to a factor of two.
        """
        penalty_weights, covariance = self.estimate.penalty_weights, self.estimate.lambda_covariance
        if covariance is not None:
            penalty_weights = penalty_weights / (2 - 1 / (1 + np.diag(covariance)))
        pairs = zip(self.design.penalties, np.sqrt(penalty_weights), strict=True)
        return {penalty.name: value for penalty, value in pairs if penalty.term == block.term.label}

    def components(self, rows: Rows, damping: float | None) -> list[Quantity]:
        """Evaluate each block at these rows."""
        return [self._component(index, rows, as_damping(damping)) for index in range(len(self.design.blocks))]

    def _component(self, index: int, rows: Rows, damping: float | None) -> Quantity:
        problem, design, block = self.problem, self.design, self.design.blocks[index]
        is_trend, known = block.term.role == "trend", block.term.is_known(rows)
        offset: float | Floats = problem.offset * is_trend
        if is_trend and not block.term.is_rough:
            offset += trend_bend(problem, self.estimate, rows, damping, self.damping_rule)
        if block.term.bridges_gaps and damping != 1:
            offset += gap_bend(problem, self.estimate, rows, self.damping_rule)
        if rows is problem.rows and not block.is_outside(rows).any():
            if not design.centres.any():
                return Quantity(problem.matrix_of([index]), np.zeros(len(rows)), known, offset, (index,))
            columns, noise = problem.columns[index], np.zeros(len(rows))
        else:
            lambdas = self.lambdas_of(block)
            columns, noise = block.damped(rows, lambdas, damping) or _continued(block, rows, lambdas)
        matrix = placed(columns, design.slices[index].start, design.size)
        if is_trend and design.centres.any():
            matrix = matrix - design.centring(len(rows))
        return Quantity(matrix, noise, known, offset)

    def total(self, parts: Sequence[Quantity]) -> Quantity:
        """The sum of some of the `components`."""
        blocks = sum((part.blocks for part in parts), ()) if all(part.blocks for part in parts) else ()
        matrices = [part.matrix for part in parts]
        return Quantity(
            self.problem.matrix_of(blocks) if blocks else sum(matrices[1:], matrices[0]),
            sum((part.noise for part in parts[1:]), parts[0].noise),
            np.logical_and.reduce([part.known for part in parts]),
            sum(part.offset for part in parts),
            blocks,
            parts[0].less,
        )

    def mean(self, quantity: Quantity) -> Floats:
        values = quantity.of_coefficients(self.estimate.coefficients)
        return np.where(quantity.known, values * self.problem.scale + quantity.offset, np.nan)

    def standard_errors(self, quantities: Sequence[Quantity], rows: Rows | None = None) -> list[Floats]:
        """`rows` are those that the quantities were read at. The fitted ones have a faster route."""
        with single_threaded():
            if all(quantity.blocks for quantity in quantities):
                forms = self.solution.forms_of_blocks([quantity.blocks for quantity in quantities])
            else:
                forms = self._forms_at([quantity.matrix for quantity in quantities], rows)
            if places := [place for place, quantity in enumerate(quantities) if quantity.less is not None]:
                forms[places] += self._changes_of_forms([quantities[place] for place in places])
        errors = []
        for quantity, form in zip(quantities, forms * self.estimate.inefficiency, strict=True):
            variance = self.estimate.variance * (np.maximum(form, 0) + quantity.noise)
            if self._departures is not None:
                moves = quantity.of_coefficients(self._departures)
                variance += np.sum(moves**2, axis=1)
            errors.append(np.where(quantity.known, self.problem.scale * np.sqrt(variance), np.nan))
        return errors

    def _changes_of_forms(self, quantities: Sequence[Quantity]) -> Floats:
        """s'A⁻¹(s − 2x), for the rows x of each quantity and the rows s that they all are `less`."""
        less, size = quantities[0].less, len(self.solution.coefficients)
        assert less is not None
        knots = np.unique(less.between.indices)
        between = less.between if len(knots) == less.between.shape[1] else less.between[:, knots]
        at_knots = placed(less.at_knots if between is less.between else less.at_knots[knots], 0, size)
        rows, changes = row_of_entry(between), np.zeros((len(quantities), between.shape[0]))
        # Each s lies between two knots, so one solve for each knot serves all the rows.
        at_once = max(BLOCK_ENTRIES // size, 1)
        for first in range(0, len(knots), at_once):
            chosen = (between.indices >= first) & (between.indices < first + at_once)
            places = rows[chosen], between.indices[chosen] - first
            solved = self.solution.factor.solve(at_knots[first : first + at_once].toarray().T)
            own = _entries(between, at_knots @ solved, *places)
            for change, quantity in zip(changes, quantities, strict=True):
                crossed = _entries(quantity.matrix, solved, *places)
                change += np.bincount(places[0], between.data[chosen] * (own - 2 * crossed), len(change))
        return changes

    def _forms_at(self, matrices: Sequence[Sparse], rows: Rows | None) -> Floats:
        slow = np.ones(matrices[0].shape[0], dtype=bool)
        forms = np.zeros((len(matrices), len(slow)))
        if rows is self.problem.rows:
            slow = np.any([block.is_outside(rows) for block in self.design.blocks], axis=0)
            for index, matrix in enumerate(matrices):
                forms[index, ~slow] = self.solution.factor.quadratic_forms(
                    matrix[~slow] if slow.any() else matrix
                )
        if slow.any():
            order = np.flatnonzero(slow)
            order = order if rows is None else order[np.argsort(rows.time[order], kind="stable")]
            forms[:, order] = self._forms([matrix[order] for matrix in matrices])
        return forms

    def error_of(self, gradient: Floats) -> float:
        """The standard error of `gradient @ coefficients`, which may touch any number of them."""
        gradient = np.pad(gradient, (0, len(self.solution.coefficients) - len(gradient)))
        with single_threaded():
            form = max(float(gradient @ self.solution.factor.solve(gradient)), 0.0)
        variance = self.estimate.variance * self.estimate.inefficiency * form
        if self._departures is not None:
            variance += float(np.sum((gradient @ self._departures) ** 2))
        return self.problem.scale * variance**0.5

    @cached_property
    def _departures(self) -> Floats | None:
        """A root of the covariance that local noise and uncertain λs (Kass and Steffey, 1989) add to β."""
        estimate, roots = self.estimate, []
        with single_threaded():
            if (covariance := estimate.lambda_covariance) is not None:
                roots.append(
                    self.solution.sensitivities(estimate.coefficients) @ np.linalg.cholesky(covariance)
                )
            for place, ratio in estimate.variance_ratios:
                column = self.covariances_with(place)
                added = (ratio - 1) * estimate.variance * estimate.inefficiency
                roots.append(column * np.sqrt(added / column[place]))
        return np.column_stack(roots) if roots else None

    def covariances_with(self, place: int) -> Floats:
        """The column of A⁻¹ for one coefficient."""
        return self.solution.factor.solve(1.0 * (np.arange(len(self.solution.coefficients)) == place))

    def _forms(self, matrices: Sequence[Sparse]) -> Floats:
        count = matrices[0].shape[0]
        touched = np.unique(np.concatenate([matrix.indices for matrix in matrices]))
        if count > 1 and (len(touched) > BLOCK_UNKNOWNS or count * len(touched) > BLOCK_ENTRIES):
            halves = slice(count // 2), slice(count // 2, count)
            return np.hstack([self._forms([matrix[half] for matrix in matrices]) for half in halves])
        covariance = self.solution.factor.inverse_block(touched)
        forms = np.empty((len(matrices), count))
        for index, matrix in enumerate(matrices):
            places = np.searchsorted(touched, matrix.indices)
            compact = sparse.csr_array((matrix.data, places, matrix.indptr), shape=(count, len(touched)))
            dense = compact.toarray()
            # Beyond the knots a row touches two whole patterns, and BLAS is then many times faster.
            is_sparse = compact.nnz < SPARSE_SHARE * dense.size
            forms[index] = np.einsum("ij,ij->i", (compact if is_sparse else dense) @ covariance, dense)
        return forms

    def next_observations(self, fitted: Quantity, rows: Rows, weights: Floats) -> Prediction:
        """Predict the remainder of rows after the data, with the forecast's standard errors.

        The last remainders are themselves estimates, y − x'β, so they enter the error through β.
        """
        solution = self.solution
        system, size = solution.system, len(solution.coefficients)
        gains, unexplained = self.estimate.remainder.prediction(rows.ticks - system.precision.ticks.max())
        last = slice(len(system.y) - gains.shape[1], None)
        # A quantile's remainder reverts to its mean, and the quantile's distance from that mean shrinks with
        # the spread that the last rows leave.
        centring = self.estimate.remainder_mean * (1 - gains.sum(axis=1) - np.sqrt(unexplained))
        gains = gains * np.sqrt(system.precision.weights[last] / weights[:, None])
        coefficients = np.concatenate([self.estimate.coefficients, solution.coefficients[self.design.size :]])
        prediction = gains @ (system.y[last] - system.matrix[last] @ coefficients)
        prediction = (prediction + centring / np.sqrt(weights)) * self.problem.scale
        error = placed(fitted.matrix, 0, size) - sparse.csr_array(gains) @ system.matrix[last]
        [of_model] = self.standard_errors([Quantity(error, fitted.noise, fitted.known)], rows)
        noise = self.problem.scale * np.sqrt(self.estimate.variance * unexplained / weights)
        return Prediction(prediction, of_model, noise, error)

    def draw_errors(
        self, prediction: Prediction, rows: Rows, damping: float | None, draws: Draws
    ) -> tuple[Floats, Floats]:
        """(rows, paths) twice: draws of the model's error, and of the noise scaled to unit variance."""
        matrix, estimate = prediction.through_coefficients, self.estimate
        touched = np.unique(matrix.indices)
        with single_threaded():
            covariance = self.solution.factor.inverse_block(touched) * estimate.inefficiency
            errors = matrix[:, touched] @ draws.correlated(covariance)
            for block in self.design.blocks:
                errors += block.draw_changes(rows, self.lambdas_of(block), damping, draws)
        errors *= np.sqrt(estimate.variance)
        if self._departures is not None:
            errors += matrix @ self._departures @ draws.normal(self._departures.shape[1])
        ahead = rows.ticks - self.solution.system.precision.ticks.max()
        return errors * self.problem.scale, estimate.remainder.draw_surprises(ahead, draws)


def _entries(left: Sparse, right: Floats, rows: Ints, columns: Ints) -> Floats:
    """These entries of left @ right."""
    if left.shape[0] * right.shape[1] < FEW_ENTRIES:
        return (left @ right[: left.shape[1]])[rows, columns]
    chosen = left[rows]
    places = row_of_entry(chosen)
    return np.bincount(places, chosen.data * right[chosen.indices, columns[places]], len(rows)).astype(float)


def _continued(block: Block, rows: Rows, lambdas: dict[str, float]) -> Continuation:
    """A block's columns at these rows, continued wherever they lie beyond its knots."""
    if not block.is_outside(rows).any():
        return Continuation(block.columns(rows), np.zeros(len(rows)))
    with single_threaded():
        beyond = block.continuation(rows, lambdas)
    return beyond._replace(columns=block.columns(rows) + beyond.columns)
