"""The normal equations A = X'QX + P of a short series, solved through the covariance V of its rows.

With the prior covariance Σ of the penalised coefficients, V = Q⁻¹ + XΣX'. It has a row for each observation,
which is a third of what A has under the automatic model, and LAPACK factorises it in one call. The free
columns F = XN are then fitted by generalised least squares, which leaves the precision of the contrasts

    C = V⁻¹ − V⁻¹F (F'V⁻¹F)⁻¹ F'V⁻¹ = Q − QX A⁻¹X'Q

Rows that are left out are simply absent from V, so they need no new symbolic work.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np
from scipy.linalg.blas import dsyrk, dtrmm
from scipy.linalg.lapack import dgeqrf, dlauum, dorgqr, dpotrf, dtrtri

from str_core.base.arrays import Floats, Ints, Sparse
from str_core.linalg.covariances import Covariances

# Posterior variances are differences of prior ones, so they lose as many digits as those exceed the noise by.
LARGEST_VARIANCE = 1e8
# A free column must keep this share of its length beside the others.
LEAST_NOVELTY = 1e-5


class TooInaccurate(ArithmeticError):
    """At these λs the covariance would lose too many digits. The normal equations may still do."""


class DenseFactor:
    """`noise` is Q⁻¹ on the `used` rows of the matrix, where None stands for all of them in order."""

    def __init__(
        self, covariances: Covariances, penalty_weights: Floats, used: Ints | None, noise: Floats
    ) -> None:
        self._covariances, self._penalty_weights, self._used = covariances, penalty_weights, used
        self.variances: Floats = 1 / (penalty_weights @ covariances.stiffness)
        """The prior variance of each mode."""
        largest = covariances.largest(penalty_weights, self.variances)
        if not largest < LARGEST_VARIANCE * noise.diagonal().min():
            raise TooInaccurate
        whole = covariances.of_rows(penalty_weights, self.variances)
        whole = whole if used is None else whole.take(used, 0).take(used, 1)
        whole += noise
        lower, failed = dpotrf(whole.T, lower=1, clean=1, overwrite_a=1)
        if failed:
            raise TooInaccurate
        logarithm = np.log(lower.diagonal()).sum()
        self._whitener: Floats = dtrtri(lower, lower=1, overwrite_c=1)[0]
        """W, with W'W = V⁻¹."""
        self._basis, triangle = _orthonormal(self._whitener @ self._of_used(covariances.free_columns))
        self._to_free = dtrtri(triangle)[0] if len(triangle) else triangle
        logarithm += np.log(np.abs(triangle.diagonal())).sum()
        self.log_variance = 2 * float(logarithm - covariances.log_volume)
        """log |A| − log |P|₊ − log |Q|."""

    def contrasts(self, values: Floats) -> Floats:
        """Whitened values without their fit by the free columns. Their squares add up to y'Cy."""
        white = self._whitener @ values
        return white - self._basis @ (self._basis.T @ white)

    def pulls(self, contrasts: Floats) -> Floats:
        """Cy, which is Qr, from the contrasts of y."""
        return self._whitener.T @ contrasts

    def coefficients(self, values: Floats) -> Floats:
        """A⁻¹X'Q values."""
        white = self._whitener @ values
        along = self._basis.T @ white
        return self._spread(white - self._basis @ along) + self._covariances.free @ (self._to_free @ along)

    def solve(self, right: Floats) -> Floats:
        """A⁻¹ right, for a vector or for the columns of a matrix."""
        covariances = self._covariances
        prior = self._prior_times(right)
        white = self._whitener @ self._of_used(covariances.matrix @ prior)
        free = self._to_free.T @ (covariances.free.T @ right) - self._basis.T @ white
        return prior - self._spread(white + self._basis @ free) + covariances.free @ (self._to_free @ free)

    def inverse_block(self, unknowns: Ints) -> Floats:
        """The dense block of A⁻¹ for these unknowns."""
        units = (np.arange(len(self._covariances.free))[:, None] == unknowns) * 1.0
        prior, explained, free = self._split(units)
        return prior[unknowns] - explained.T @ explained + free.T @ free

    def quadratic_forms(self, rows: Sparse) -> Floats:
        """x' A⁻¹ x for each row x."""
        prior, explained, free = self._split(columns := rows.toarray().T)
        return np.sum(prior * columns, axis=0) - _squares(explained) + _squares(free)

    def forms_of_blocks(self, sums: Sequence[Sequence[int]]) -> Floats:
        """As `quadratic_forms`, for all rows of X with only the columns of each of these sums of blocks."""
        covariances, forms, parts = self._covariances, [], {}
        everything = len(sums) == 1 and len(sums[0]) == covariances.blocks
        for blocks in sums:
            for block in (own := [None] if everything else blocks):
                if block not in parts:
                    prior = covariances.of_rows(self._penalty_weights, self.variances, block)
                    parts[block] = prior.diagonal().copy(), _lower_times(self._whitener, self._of_used(prior))
            prior, explained = (sum(one[1:], one[0]) for one in zip(*map(parts.get, own), strict=True))
            is_own = (covariances.block_of_free[:, None] == np.array(blocks)).any(axis=1)
            free = self._to_free.T @ (covariances.free_columns * is_own).T - self._basis.T @ explained
            forms.append(prior - _squares(explained) + _squares(free))
        return np.array(forms)

    def working_vectors(self, pulls: Floats) -> Floats:
        """−(∂V/∂ log λ²) pulls, with a column for each penalty."""
        covariances, pulls = self._covariances, self._on_all_rows(pulls)
        working = (self._shares * self.variances * (pulls @ covariances.columns)) @ covariances.columns.T
        of_walks = (covariances.fixed.reshape(-1, len(pulls)) @ pulls).reshape(-1, len(pulls))
        working[covariances.of_walks] = of_walks / self._penalty_weights[covariances.of_walks, None]
        return self._of_used(working.T)

    def traces(self, of_noise: Sequence[Floats]) -> tuple[Floats, Floats]:
        """−tr(C ∂V/∂ log λ²), which is each penalty's degrees of freedom, and tr(CM) for matrices M."""
        covariances, loadings = self._covariances, self._whitener.T @ self._basis
        # All the matrices are symmetric, so one triangle of C is enough.
        lower = dlauum(self._whitener, lower=1)[0]
        if loadings.size:
            lower = dsyrk(-1.0, loadings, 1.0, lower, lower=1, overwrite_c=1)
        half = lower.T
        half.reshape(-1)[:: len(half) + 1] /= 2
        others = [2 * np.vdot(half, one) for one in of_noise]

        columns = self._of_used(covariances.columns)
        information = 2 * np.einsum("ij,ij->j", _lower_times(lower, columns), columns)
        freedoms = self._shares @ (self.variances * information)
        of_walks = 2 * (covariances.fixed @ self._on_all_rows(self._on_all_rows(half.T).T).ravel())
        freedoms[covariances.of_walks] = of_walks / self._penalty_weights[covariances.of_walks]
        return freedoms, np.array(others)

    @property
    def ranks(self) -> Floats:
        """The derivative of log |P|₊ with respect to each log λ²."""
        ranks = self._shares.sum(axis=1)
        ranks[self._covariances.of_walks] = self._covariances.steps
        return ranks

    @cached_property
    def _shares(self) -> Floats:
        """Each penalty's share in the precision of each mode."""
        return self._penalty_weights[:, None] * self._covariances.stiffness * self.variances

    def _prior_times(self, right: Floats) -> Floats:
        return self._covariances.times(self._penalty_weights, self.variances, right)

    def _split(self, columns: Floats) -> tuple[Floats, Floats, Floats]:
        """For combinations c of the coefficients: Σc, and the roots of what the data and F change in c'Σc."""
        prior = self._prior_times(columns)
        explained = _lower_times(self._whitener, self._of_used(self._covariances.matrix @ prior))
        free = self._to_free.T @ (self._covariances.free.T @ columns) - self._basis.T @ explained
        return prior, explained, free

    def _spread(self, white: Floats) -> Floats:
        """ΣX'W' white."""
        return self._prior_times(self._covariances.transposed @ self._on_all_rows(self.pulls(white)))

    def _of_used(self, values: Floats) -> Floats:
        return values if self._used is None else values.take(self._used, 0)

    def _on_all_rows(self, values: Floats) -> Floats:
        if self._used is None:
            return values
        whole = np.zeros((self._covariances.matrix.shape[0], *values.shape[1:]))
        whole[self._used] = values
        return whole


def _orthonormal(columns: Floats) -> tuple[Floats, Floats]:
    """The thin QR decomposition, without NumPy's overhead."""
    if not (count := columns.shape[1]):
        return columns, np.zeros((0, 0))
    if count == 1:
        lengths = np.sqrt(columns.T @ columns)
        if lengths[0, 0] > 0:
            return columns / lengths, lengths
    elif count < len(columns):
        packed, scales, _, _ = dgeqrf(columns)
        if (packed.diagonal() ** 2 > LEAST_NOVELTY**2 * _squares(columns)).all():
            return dorgqr(packed, scales)[0], np.triu(packed[:count])
    raise TooInaccurate


def _lower_times(lower: Floats, columns: Floats) -> Floats:
    return dtrmm(1.0, lower, columns.T, side=1, lower=1, trans_a=1).T if columns.size else columns


def _squares(columns: Floats) -> Floats:
    return np.einsum("ij,ij->j", columns, columns)
