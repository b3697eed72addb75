"""Square roots and determinants of symmetric matrices that have no place in the sweep."""

import math
from collections.abc import Callable

import numpy as np
from scipy import sparse
from scipy.linalg.blas import dtbmv
from scipy.linalg.lapack import dpbtrf
from scipy.sparse.linalg import splu

from str_core.base.arrays import Floats, Sparse, row_of_entry

# More steps would only improve the few directions that are nearly unpenalised.
MOST_LANCZOS_STEPS = 16
# Eigenvalues below this are rounding, and are left as they are in a null space.
NEGLIGIBLE = 1e-9
DENSE_ROWS, NARROW_BANDS = 50, 16


def _upper_factor(matrix: Sparse, order: str) -> Sparse:
    """DL' for LDL'. A positive definite matrix needs no pivoting."""
    factor = splu(sparse.csc_array(matrix), order, diag_pivot_thresh=0, options={"SymmetricMode": True})
    return sparse.csr_array(factor.U)


def _reversed_root(matrix: Sparse) -> Floats | None:
    """The bands of the Cholesky factor of a narrow `matrix` with its rows and columns reversed."""
    distances = matrix.indices - row_of_entry(matrix)
    if distances.max(initial=0) >= NARROW_BANDS:
        return None
    bands, upper = np.zeros((distances.max(initial=0) + 1, matrix.shape[0]), order="F"), distances >= 0
    bands[distances[upper], matrix.shape[0] - 1 - matrix.indices[upper]] = matrix.data[upper]
    root, failed = dpbtrf(bands, lower=1, overwrite_ab=1)
    return None if failed else root


def log_determinant(matrix: Sparse) -> float:
    """The log-determinant of a positive definite matrix without repeated entries. It may be empty."""
    if matrix.shape[0] <= DENSE_ROWS:
        return float(np.linalg.slogdet(matrix.toarray())[1])
    if (root := _reversed_root(matrix.tocsr())) is not None:
        return 2 * float(np.log(root[0]).sum())
    return float(np.log(np.abs(_upper_factor(matrix, "MMD_AT_PLUS_A").diagonal())).sum())


def lower_root(matrix: Sparse) -> Sparse:
    """The lower triangular R with R'R = `matrix`, without entries that are only rounding error."""
    upper = _upper_factor(matrix[::-1, ::-1], "NATURAL")
    scales = np.sqrt(upper.diagonal())
    upper.data /= scales[row_of_entry(upper)]
    upper.data[np.abs(upper.data) < NEGLIGIBLE * scales[upper.indices]] = 0.0
    upper.eliminate_zeros()
    return sparse.csr_array(upper[::-1, ::-1])


def lower_root_times(matrix: Sparse, vector: Floats) -> Floats:
    """R `vector` for the lower triangular R with R'R = `matrix`. For a precision, these are innovations."""
    if (root := _reversed_root(matrix)) is not None:
        return dtbmv(len(root) - 1, root, vector[::-1], lower=1, trans=1)[::-1]
    return lower_root(matrix) @ vector


def inverse_root_times(multiply: Callable[[Floats], Floats], vector: Floats, metric: Sparse) -> Floats:
    """M^(−1/2) `vector` by Lanczos's method. M has eigenvalues from 0 to 1, and `metric` @ M is symmetric."""
    basis, weighted = np.empty((2, MOST_LANCZOS_STEPS + 1, len(vector)))
    weighted[0] = metric @ vector
    if not (length := math.sqrt(max(vector @ weighted[0], 0))):
        return vector
    basis[0], weighted[0], diagonal, beside = vector / length, weighted[0] / length, [], []
    for step in range(MOST_LANCZOS_STEPS):
        product, known, duals = multiply(basis[step]), basis[: step + 1], weighted[: step + 1]
        diagonal.append(product @ weighted[step])
        for _ in range(2):
            product -= (duals @ product) @ known
        dual = metric @ product
        beside.append(math.sqrt(max(product @ dual, 0)))
        if beside[-1] ** 2 < NEGLIGIBLE:
            break
        basis[step + 1], weighted[step + 1] = product / beside[-1], dual / beside[-1]
    values, vectors = np.linalg.eigh(np.diag(diagonal) + np.diag(beside[:-1], -1))
    gains = np.where(values > NEGLIGIBLE, values, 1.0) ** -0.5
    return length * (vectors @ (gains * vectors[0])) @ basis[: len(values)]
