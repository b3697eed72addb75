"""A remainder whose covariance or precision matrix the user supplies."""

from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy import linalg, sparse

from str_core.base.arrays import Floats, Sparse, from_slots
from str_core.base.errors import InputError
from str_core.linalg.pencil import Parts, Pencil
from str_core.linalg.sweep import Factor, NotPositiveDefinite
from str_core.remainders.base import Entries, Precision, Remainder, on_observed_rows

MOST_DENSE_ROWS = 4000
_NOT_A_COVARIANCE = "The remainder's matrix must be square, finite, symmetric and positive definite."
_NOT_DEFINITE = "The remainder's matrix is not positive definite. Check it, or add to its diagonal."


@dataclass(frozen=True)
class KnownCovariance(Remainder, kind="known_covariance"):
    """A remainder whose covariance or precision matrix you know, up to a factor that is estimated.

    Build it with `from_covariance` or `from_precision`. The parameters below are the form in which it keeps
    the matrix's lower triangle. Its `kind` in plain data is "known_covariance".

    Parameters
    ----------
    rows : tuple of int
        The row of each entry.
    columns : tuple of int
        The column of each entry.
    values : tuple of float
        The value of each entry.
    is_precision : bool
        Whether the matrix is the precision, which is the inverse of the covariance.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> remainder = str_core.KnownCovariance.from_covariance(np.eye(60))
    >>> round(str_core.Model([str_core.Trend()], remainder=remainder).fit(y).sigma)
    1
    """

    rows: tuple[int, ...]
    columns: tuple[int, ...]
    values: tuple[float, ...]
    is_precision: bool = False

    @classmethod
    def from_covariance(cls, matrix: Any) -> "KnownCovariance":
        """Build the remainder from its covariance matrix.

        Parameters
        ----------
        matrix : array or sparse matrix
            A row and a column for each input row, in their order. A fit has to invert it, so it is limited to
            4,000 observed rows.

        Returns
        -------
        KnownCovariance
            The `remainder` for a `Model`.

        Raises
        ------
        InputError
            If the matrix is not square, finite and symmetric, with a positive diagonal.

        Examples
        --------
        >>> str_core.KnownCovariance.from_covariance([[1.0, 0.5], [0.5, 1.0]])
        KnownCovariance(<3 entries>)
        """
        return cls._of(matrix, is_precision=False)

    @classmethod
    def from_precision(cls, matrix: Any) -> "KnownCovariance":
        """Build the remainder from its precision matrix, which is the inverse of the covariance.

        Parameters
        ----------
        matrix : array or sparse matrix
            A row and a column for each input row, in their order. A sparse one may be very large.

        Returns
        -------
        KnownCovariance
            The `remainder` for a `Model`.

        Raises
        ------
        InputError
            If the matrix is not square, finite and symmetric, with a positive diagonal.

        Examples
        --------
        >>> str_core.KnownCovariance.from_precision([[2.0, -1.0], [-1.0, 2.0]]).is_precision
        True
        """
        return cls._of(matrix, is_precision=True)

    @classmethod
    def _of(cls, matrix: Any, is_precision: bool) -> "KnownCovariance":
        try:
            given = sparse.csr_array(matrix if sparse.issparse(matrix) else np.asarray(matrix), dtype=float)
        except (TypeError, ValueError) as error:
            raise InputError(_NOT_A_COVARIANCE) from error
        square = given.ndim == 2 and 0 < given.shape[0] == given.shape[1] and np.isfinite(given.data).all()
        if not square or abs(given - given.T).max() > 1e-8 * abs(given).max() or given.diagonal().min() <= 0:
            raise InputError(_NOT_A_COVARIANCE)
        lower = sparse.tril(given, format="coo")
        return cls(
            tuple(lower.row.tolist()), tuple(lower.col.tolist()), tuple(lower.data.tolist()), is_precision
        )

    def __repr__(self) -> str:
        return f"KnownCovariance(<{len(self.values)} entries>)"

    def precision(self, ticks: Floats, weights: Floats) -> Precision:
        size = max(self.rows) + 1
        if size != len(weights):
            raise InputError(f"The remainder's matrix has {size} rows, but the data has {len(weights)}.")
        lower = sparse.csr_array((self.values, (self.rows, self.columns)), shape=(size, size))
        matrix = sparse.csr_array(lower + sparse.tril(lower, -1).T)
        if not self.is_precision:
            return on_observed_rows(ticks, weights, lambda used: _entries(_inverse(matrix[used][:, used])))
        _factor(matrix, ticks)
        # Dropping rows of a precision would condition on them. As unknowns they are integrated out.
        gather = from_slots(np.arange(size)[:, None], (weights > 0)[:, None].astype(float), size)
        return Precision(gather, ticks, np.where(weights > 0, weights, 1.0), _entries(matrix))

    def deviations(self, precision: Precision) -> Floats:
        row, column, _, value = precision.entries
        factor = _factor(sparse.csr_array((value, (row, column))), precision.ticks)
        return np.sqrt(factor.quadratic_forms(sparse.eye_array(len(precision.ticks), format="csr")))


def _entries(matrix: Sparse | Floats) -> Entries:
    entries = sparse.coo_array(matrix)
    return Entries(entries.row, entries.col, np.zeros(entries.nnz, dtype=int), entries.data)


def _inverse(covariance: Sparse) -> Floats:
    if covariance.shape[0] > MOST_DENSE_ROWS:
        raise InputError(
            f"A covariance matrix has to be inverted, which is limited to {MOST_DENSE_ROWS:,} rows. Give a "
            "sparse precision matrix or an AR remainder instead."
        )
    try:
        return linalg.cho_solve(linalg.cho_factor(covariance.toarray()), np.eye(covariance.shape[0]))
    except linalg.LinAlgError as error:
        raise InputError(_NOT_DEFINITE) from error


def _factor(matrix: Sparse, ticks: Floats) -> Factor:
    """Raises InputError unless the matrix is positive definite."""
    lower = sparse.tril(matrix, format="coo")
    parts = Parts(lower.row, lower.col, lower.data, np.zeros(lower.nnz, dtype=int), 1)
    try:
        return Pencil(parts, ticks).factor(np.ones(1))
    except NotPositiveDefinite as error:
        raise InputError(_NOT_DEFINITE) from error
