import numpy as np
import pytest
from scipy import sparse

from str_core.linalg.pencil import Parts, Pencil
from str_core.linalg.rank import dependence
from str_core.linalg.sweep import NotPositiveDefinite


def random_system(seed):
    """Rows that couple near neighbours and a few far ones, over shuffled unknowns."""
    random = np.random.default_rng(seed)
    size = int(random.integers(3, 400))
    keys = random.permutation(size).astype(float)
    near = np.clip(
        np.arange(2 * size)[:, None] // 2 + random.integers(0, 2 + 15 * seed, (2 * size, 3)), 0, size - 1
    )
    columns = np.argsort(keys)[np.column_stack([near, random.integers(size - 3, size, 2 * size)])]
    rows = sparse.csr_array(
        (random.normal(size=8 * size), (np.repeat(np.arange(2 * size), 4), columns.ravel())), (2 * size, size)
    )
    stacked = sparse.vstack([rows, sparse.eye_array(size)], format="csr")
    parts = Parts.of_products(stacked, stacked, np.repeat([0, 1], [2 * size, size]), 2)
    return rows, Pencil(parts, keys, [rows]), random


@pytest.mark.parametrize("seed", range(8))
def test_every_operation_matches_dense_algebra(seed):
    rows, pencil, random = random_system(seed)
    x, size = rows.toarray(), rows.shape[1]
    matrix = 2 * x.T @ x + 0.3 * np.eye(size)
    inverse, factor = np.linalg.inv(matrix), pencil.factor(np.array([2, 0.3]))
    right, some, weights = random.normal(size=(size, 3)), random.permutation(size)[:9], random.random(len(x))

    assert factor.log_determinant == pytest.approx(np.linalg.slogdet(matrix)[1])
    np.testing.assert_allclose(factor.solve(right), inverse @ right, atol=1e-11)
    np.testing.assert_allclose(factor.inverse_block(some), inverse[np.ix_(some, some)], atol=1e-11)
    np.testing.assert_allclose(factor.quadratic_forms(rows), np.diag(x @ inverse @ x.T), atol=1e-11)
    moved = -inverse @ (x.T * weights) @ x @ inverse
    derivative = factor.selected_inverse_derivative(pencil.gram(rows, weights))
    for found, expected in [(factor.selected_inverse, inverse), (derivative, moved)]:
        np.testing.assert_allclose(pencil.traces(found), [np.trace(expected @ x.T @ x), np.trace(expected)])


def test_indefinite_matrix_is_reported():
    with pytest.raises(NotPositiveDefinite):
        random_system(1)[1].factor(np.array([1.0, -5.0]))


@pytest.mark.parametrize("count", [20, 400])
def test_planted_dependence_is_found_and_none_is_invented(count):
    x = np.random.default_rng(0).normal(size=(2 * count, count))
    assert dependence(sparse.csr_array(x), np.linalg.norm(x, axis=0)) is None
    x[:, 7] = x[:, 2] - 3 * x[:, 11]
    direction = dependence(sparse.csr_array(x), np.linalg.norm(x, axis=0))
    assert np.flatnonzero(np.abs(direction) > 1e-4).tolist() == [2, 7, 11]
