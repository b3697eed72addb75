"""Penalties read as Gaussian priors, in forms that give their covariance without a factorisation."""

from functools import lru_cache
from typing import NamedTuple, TypeAlias

import numpy as np
from scipy.linalg.lapack import dtrtri

from str_core.base.arrays import Floats, Ints, Sparse

# Up to this size an eigendecomposition is cheap, and keeps the digits of a penalty's smallest eigenvalues.
MOST_EIGENVECTORS = 64


class Modes(NamedTuple):
    """The coefficients `own` are `vectors` @ γ, and each of the `penalties` is its `stiffness` @ γ²."""

    own: Ints
    penalties: Ints
    vectors: Floats
    stiffness: Floats
    """(penalties, modes). A mode that is 0 for all of them is free."""
    log_volume: float
    """log |det vectors|."""


class Walk(NamedTuple):
    """One penalty Dβ on each coefficient given the earlier ones, as for a random walk."""

    own: Ints
    penalties: Ints
    covariance: Floats
    """(D'D)⁻¹."""
    log_volume: float
    """−log |det D|."""


Piece: TypeAlias = Modes | Walk


def piece_of(penalty: Sparse, rank: int, number: int) -> Piece | None:
    """The prior from the rows D of one `penalty`, or None if it would be costly to find."""
    own = np.unique(penalty.indices)
    rows = penalty.toarray()[:, own]
    if len(own) <= MOST_EIGENVECTORS:
        values, vectors = np.linalg.eigh(rows.T @ rows)
        is_charged = np.arange(len(own)) >= len(own) - rank
        roots = np.sqrt(np.where(is_charged, values, 1.0))
        stiffness = is_charged[None].astype(float)
        return Modes(own, np.array([number]), vectors / roots, stiffness, -np.log(roots).sum())
    if rows.shape != (rank, rank) or np.triu(rows, 1).any():
        return None
    return Walk(
        own, np.array([number]), _covariance(rows.tobytes(), rank), -np.log(np.abs(np.diag(rows))).sum()
    )


@lru_cache(maxsize=32)
def _covariance(triangle: bytes, size: int) -> Floats:
    """Series of one length share this, whatever their dates."""
    inverse = dtrtri(np.frombuffer(triangle).reshape(size, size), lower=1)[0]
    return inverse @ inverse.T
