"""Rates: a value divided by the column that `per` names."""

from collections.abc import Mapping

import numpy as np

from str_core.base.arrays import Bools, Floats


def rate_of(values: Floats, per: Floats) -> Floats:
    """A row without a positive denominator says nothing, and so has no rate."""
    return np.divide(values, per, np.full(np.shape(values), np.nan), where=per > 0)


def reported(rates: Floats, columns: Mapping[str, np.ndarray], per: str | None) -> Bools:
    """The rows that are no gap in the data: those with a value, and those whose denominator is 0."""
    has_value = ~np.isnan(rates)
    return has_value if per is None or per not in columns else has_value | (columns[per] == 0)


def are_whole(amounts: Floats) -> Bools:
    """But for rounding. Amounts in a tiny unit are all near 0, and are not whole for that."""
    scale = min(np.nanmax(np.abs(amounts), initial=0), 1)
    return np.abs(amounts - np.rint(amounts)) <= 1e-6 * scale


def are_counts(rates: Floats, per: Floats) -> bool:
    """Whether most numerators are whole numbers. A monitor has adjusted a few of those that it fits."""
    numerators = (rates * per)[rates != 0]
    return not len(numerators) or bool(are_whole(numerators).mean() > 0.5)
