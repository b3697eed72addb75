"""The change that takes a series from its old level to a new one: constant, proportional, or both."""

import numpy as np

from str_core.base.arrays import Floats, median
from str_core.data.transforms import Transform

# The presumed kind of change gives way to one whose errors add up to this much less.
MARGIN_IN_SDS = 2.0
# Over a cycle they must also be this many times smaller, since a holiday can look like a new pattern.
GAIN_OVER_A_CYCLE = 1.5
# A larger proportion is not presumed. It may be a quiet hour's, and would make the busy ones look collapsed.
LARGEST_PRESUMED_GAIN = 3.0


def slopes(centres: Floats, errors: Floats) -> tuple[float, float]:
    """How errors grow with the expected value, and how far they move from the first row to the last.

    They are fitted together, so that a slide is not taken for a change of the pattern.
    """
    columns = np.column_stack([centres - centres.mean(), np.linspace(-0.5, 0.5, len(errors))])
    tilt, movement = np.linalg.lstsq(columns, errors - errors.mean(), rcond=None)[0].tolist()
    return tilt, movement


def likeliest_change(
    scale: Transform,
    low: float,
    centres: Floats,
    y: Floats,
    noise: float,
    latest: slice = slice(None),
    *,
    shows_pattern: bool = False,
) -> tuple[float, float]:
    """The offset and gain, in the data's units, that take the `centres` to `y`.

    Those and the `noise` are on the `scale`, and `low` is the data's lower bound.
    All rows choose the kind of change, and the `latest` its size. `shows_pattern` says they span a cycle.
    """
    before, after = scale.inverse(centres), scale.inverse(y)

    def with_gain(gain: float) -> tuple[float, float]:
        return median((after - gain * before)[latest]), gain

    def loss(change: tuple[float, float]) -> float:
        return float(np.abs(y - scale.forward(np.maximum(change[0] + change[1] * before, low))).sum())

    changes = [with_gain(1.0)]
    left, expected = (float(np.sum(values[latest] - low)) for values in (after, before))
    if 0 < expected < np.inf and (gain := round(left / expected, 9)) >= 0:
        # Unless a whole cycle shows otherwise, a shift acts as the level does, so that the level can undo it.
        is_presumed = scale.power is not None if shows_pattern else gain <= LARGEST_PRESUMED_GAIN
        changes.insert(0 if is_presumed else 1, (low * (1 - gain), gain))
    if shows_pattern:
        changes.append(with_gain(max(1 + slopes(before, after - before)[0], 0.0)))
    best, *rivals = changes
    for rival in rivals:
        if (GAIN_OVER_A_CYCLE if shows_pattern else 1) * loss(rival) + MARGIN_IN_SDS * noise < loss(best):
            best = rival
    return best
