"""The change that takes a series from its old level to a new one: constant, proportional, or both."""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats, median
from str_core.monitoring.baseline import Scale

# The log of the likelihood ratio at which the rows overturn the presumed kind of change.
EVIDENCE_OF_KIND = 2.0
# A larger proportion is not presumed. It may be a quiet hour's, and would make the busy ones look collapsed.
LARGEST_PRESUMED_GAIN = 3.0
# A change is both constant and proportional only if that makes its errors this many times smaller.
GAIN_OF_BOTH = 1.5


class Shift(NamedTuple):
    """From the step `first` on, values are `offset` plus `gain` times what they were, in the data's units."""

    first: float
    accepted: float
    offset: float
    gain: float
    undone: float | None = None
    """The step at which the series came back to its old level, if it soon did."""


def slopes(centres: Floats, errors: Floats) -> tuple[float, float]:
    """How errors grow with the expected value, and how far they move from the first row to the last.

    They are fitted together, so that a slide is not taken for a change of the pattern.
    """
    columns = np.column_stack([centres - centres.mean(), np.linspace(-0.5, 0.5, len(errors))])
    tilt, movement = np.linalg.lstsq(columns, errors - errors.mean(), rcond=None)[0].tolist()
    return tilt, movement


def likeliest_change(
    scale: Scale, centres: Floats, y: Floats, noise: float, latest: slice, *, shows_pattern: bool
) -> tuple[float, float]:
    """The offset and gain that take the `centres` to `y`. Those and the `noise` are on the `scale`.

    All rows choose the kind of change, and the `latest` its size. `shows_pattern` says they span a cycle.
    """
    before, after = scale.transform.inverse(centres), scale.transform.inverse(y)

    def with_gain(gain: float) -> tuple[float, float]:
        return median((after - gain * before)[latest]), gain

    def errors(change: tuple[float, float]) -> Floats:
        return y - scale.shifted(centres, *change)

    best = with_gain(1.0)
    left, expected = (float(np.sum(values[latest] - scale.low)) for values in (after, before))
    if 0 < expected < np.inf and (gain := round(left / expected, 9)) >= 0:
        best, other = (scale.low * (1 - gain), gain), best
        if gain > LARGEST_PRESUMED_GAIN:
            best, other = other, best
        presumed, rival = (float(np.mean(errors(change) ** 2)) for change in (best, other))
        # A rise may have made the noise louder, which the errors of the better change then show.
        if len(y) * (presumed - rival) / 2 > EVIDENCE_OF_KIND * max(noise**2, rival):
            best = other
    if shows_pattern:
        both = with_gain(max(1 + slopes(before, after - before)[0], 0.0))
        if GAIN_OF_BOTH * np.abs(errors(both)).sum() < np.abs(errors(best)).sum():
            return both
    return best
