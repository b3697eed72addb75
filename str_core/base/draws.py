"""Random numbers for simulated paths."""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats


class Draws(NamedTuple):
    random: np.random.Generator
    paths: int

    def normal(self, count: int) -> Floats:
        """(count, paths), independent and standard."""
        return self.random.standard_normal((count, self.paths))

    def correlated(self, covariance: Floats) -> Floats:
        """Draw normal vectors with this covariance, which may be singular."""
        units = np.sqrt(np.maximum(np.diag(covariance), 1e-300))
        values, vectors = np.linalg.eigh(covariance / units / units[:, None])
        # The symmetric root is unique, so a seed gives the same paths however the eigenvectors come out.
        root = vectors * np.sqrt(np.maximum(values, 0)) @ vectors.T
        return units[:, None] * root @ self.normal(len(covariance))
