"""Rates: a value divided by the column that `per` names."""

import numpy as np

from str_core.base.arrays import Floats


def rate_of(values: Floats, per: Floats) -> Floats:
    """A row without a positive denominator says nothing, and so has no rate."""
    return np.divide(values, per, np.full(np.shape(values), np.nan), where=per > 0)
