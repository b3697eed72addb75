"""Square roots and determinants of symmetric matrices that have no place in the sweep."""

from collections.abc import Callable

import numpy as np
from scipy import linalg, sparse
from scipy.sparse.linalg import splu

from str_core.base.arrays import Floats, Sparse

# More steps would only improve the few directions that are nearly unpenalised.
MOST_LANCZOS_STEPS = 16
# Eigenvalues below this are rounding, and are left as they are in a null space.
NEGLIGIBLE = 1e-9
DENSE_ROWS = 50


def _upper_factor(matrix: Sparse, order: str) -> Sparse:
    """DL' for LDL'. A positive definite matrix needs no pivoting."""
    factor = splu(sparse.csc_array(matrix), order, diag_pivot_thresh=0, options={"SymmetricMode": True})
    return sparse.csr_array(factor.U)


def log_determinant(matrix: Sparse) -> float:
    """The log-determinant of a positive definite matrix, which may be empty."""
    if matrix.shape[0] <= DENSE_ROWS:
        return float(np.linalg.slogdet(matrix.toarray())[1])
    return float(np.log(np.abs(_upper_factor(matrix, "MMD_AT_PLUS_A").diagonal())).sum())


def lower_root(matrix: Sparse) -> Sparse:
    """The lower triangular R with R'R = `matrix`. For a precision, R turns a series into its innovations."""
    upper = _upper_factor(matrix[::-1, ::-1], "NATURAL")
    return sparse.csr_array(upper / np.sqrt(upper.diagonal())[:, None])[::-1, ::-1]


def inverse_root_times(multiply: Callable[[Floats], Floats], vector: Floats) -> Floats:
    """M^(−1/2) `vector` by Lanczos's method, for an M with eigenvalues from 0 to 1."""
    length = np.linalg.norm(vector)
    if length == 0:
        return vector
    basis, diagonal, beside = np.empty((MOST_LANCZOS_STEPS + 1, len(vector))), [], []
    basis[0] = vector / length
    for step in range(MOST_LANCZOS_STEPS):
        product, known = multiply(basis[step]), basis[: step + 1]
        diagonal.append(product @ basis[step])
        for _ in range(2):
            product -= known.T @ (known @ product)
        beside.append(np.linalg.norm(product))
        if beside[-1] < np.sqrt(NEGLIGIBLE):
            break
        basis[step + 1] = product / beside[-1]
    values, vectors = linalg.eigh_tridiagonal(np.array(diagonal), np.array(beside[:-1]))
    gains = np.where(values > NEGLIGIBLE, values, 1.0) ** -0.5
    return length * (vectors @ (gains * vectors[0])) @ basis[: len(values)]
