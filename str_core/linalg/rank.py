"""Finding a linear dependence among the columns of a matrix."""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import splu

from str_core.base.arrays import Floats, Sparse

# Columns of unit length count as dependent if a combination is shorter than this. The normal equations would
# then lose 12 digits.
TOLERANCE = 1e-6
DENSE_COLUMNS = 300


def dependence(matrix: Sparse | Floats, lengths: Floats) -> Floats | None:
    """Coefficients c of unit length with `matrix @ (c / lengths)` ≈ 0, or None if there are none.

    `lengths` are the sizes against which each column counts as zero.
    """
    count = matrix.shape[1]
    if count == 0:
        return None
    scaled = matrix / lengths if isinstance(matrix, np.ndarray) else matrix @ sparse.diags_array(1 / lengths)
    gram = scaled.T @ scaled
    if count <= DENSE_COLUMNS:
        direction = np.linalg.eigh(gram if isinstance(gram, np.ndarray) else gram.toarray())[1][:, 0]
    else:
        # The shift only lets inverse iteration start. The test below is on the matrix itself.
        solve = splu(sparse.csc_array(gram + 0.1 * TOLERANCE**2 * sparse.eye_array(count))).solve
        direction = np.random.default_rng(0).standard_normal(count)
        for _ in range(6):
            direction = solve(direction)
            direction /= np.linalg.norm(direction)
    return direction if np.linalg.norm(scaled @ direction) < TOLERANCE else None
