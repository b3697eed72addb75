"""What follows from a surface's knots and nodes alone.

Default knots count from a series' first row. So series of one cadence have the same lattice, whatever their
dates, as long as their lengths end between the same two knots.
"""

from functools import cached_property, lru_cache

import numpy as np
from scipy import sparse

from str_core.base.arrays import Sparse, kronecker
from str_core.linalg.determinants import Eigenbasis, KroneckerSum
from str_core.terms.axes import DERIVATIVES, SeasonAxis, TimeAxis

# Larger lattices belong to long series, which gain little from sharing them.
MOST_SHARED_COEFFICIENTS = 2000


class Lattice:
    """Coefficients run knot by knot."""

    def __init__(self, time: TimeAxis, nodes: SeasonAxis) -> None:
        self._time, self._nodes = time, nodes
        self._penalties: dict[tuple[str, int], Sparse] = {}

    @classmethod
    def of(cls, time: TimeAxis, nodes: SeasonAxis) -> "Lattice":
        if len(time.knots) * nodes.size > MOST_SHARED_COEFFICIENTS:
            return cls(time, nodes)
        return _shared(tuple(time.knots.tolist()), time.span, nodes)

    def penalty(self, name: str, norm: int) -> Sparse:
        if (name, norm) not in self._penalties:
            along_time, along_season = DERIVATIVES[name]
            rows = kronecker(self._time.operator(along_time, norm), self._nodes.operator(along_season, norm))
            # SciPy would sort it in place later, and sums in other series would then round differently.
            rows.sort_indices()
            self._penalties[name, norm] = rows
        return self._penalties[name, norm]

    @cached_property
    def sum_of_ss_and_st(self) -> KroneckerSum:
        along_time = Eigenbasis.of(self._time.stiffness(), np.diag(self._time.weights), nullity=1)
        return KroneckerSum(along_time, self._nodes.eigenbasis)

    @cached_property
    def node_values(self) -> Sparse:
        """The matrix that gives the values at every knot and node."""
        return kronecker(sparse.eye_array(len(self._time.knots), format="csr"), self._nodes.basis)


@lru_cache(maxsize=64)
def _shared(knots: tuple[float, ...], span: float, nodes: SeasonAxis) -> Lattice:
    return Lattice(TimeAxis(np.array(knots), span), nodes)
