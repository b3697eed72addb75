"""Penalised coefficients as sums of modes, each of which the penalties charge for by itself."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dtrtri

from str_core.base.arrays import Floats, Ints, Sparse

# Up to this size an eigendecomposition is cheap, and keeps the digits of a penalty's smallest eigenvalues.
MOST_EIGENVECTORS = 64


class Modes(NamedTuple):
    """The coefficients `own` are `vectors` @ γ, and each of the `penalties` is its `stiffness` @ γ²."""

    own: Ints
    vectors: Floats
    penalties: Ints
    stiffness: Floats
    """(penalties, modes). A mode that is 0 for all of them is free."""
    log_volume: float
    """log |det vectors|."""

    def moved(self, coefficients: int, penalties: int) -> "Modes":
        """The same modes, after this many other coefficients and penalties."""
        return self._replace(own=self.own + coefficients, penalties=self.penalties + penalties)


def modes_of(penalty: Sparse, rank: int, number: int) -> Modes | None:
    """The modes of the rows D of one `penalty`, or None if they would be costly to find."""
    own = np.unique(penalty.indices)
    rows = penalty.toarray()[:, own]
    if rows.shape == (rank, rank) and not np.triu(rows, 1).any():
        vectors, volume = _inverse(rows.tobytes(), rank), -np.log(np.abs(np.diag(rows))).sum()
        return Modes(own, vectors, np.array([number]), np.ones((1, rank)), volume)
    if len(own) > MOST_EIGENVECTORS:
        return None
    values, vectors = np.linalg.eigh(rows.T @ rows)
    is_charged = np.arange(len(own)) >= len(own) - rank
    roots = np.sqrt(np.where(is_charged, values, 1.0))
    return Modes(
        own, vectors / roots, np.array([number]), is_charged[None].astype(float), -np.log(roots).sum()
    )


@lru_cache(maxsize=32)
def _inverse(triangle: bytes, size: int) -> Floats:
    """Series of one length share this, whatever their dates."""
    return np.ascontiguousarray(dtrtri(np.frombuffer(triangle).reshape(size, size), lower=1)[0])
