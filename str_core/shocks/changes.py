"""The change that takes a series from its old level to a new one: constant, proportional, or both."""

import numpy as np

from str_core.base.arrays import Floats, median
from str_core.data.transforms import Transform

# The presumed kind of change gives way to one whose errors add up to this much less.
MARGIN_IN_SDS = 2.0
# Over a cycle they must also be this many times smaller, since a holiday can look like a new pattern.
GAIN_OVER_A_CYCLE = 1.5
# From a few rows, no change is presumed that would move the busy hours or the quiet ones by this factor.
LARGE_FACTOR = 3.0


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
    quietest: float,
    centres: Floats,
    y: Floats,
    noise: float,
    latest: slice = slice(None),
    *,
    shows_pattern: bool = False,
) -> tuple[float, float]:
    """The offset and gain, in the data's units, that take the `centres` to `y`.

    Those and the `noise` are on the `scale`. `low` is the data's bound, and `quietest` its least value.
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
        is_large = gain > LARGE_FACTOR or LARGE_FACTOR * (quietest + changes[0][0] - low) < quietest - low
        # Other changes are presumed to act as the level does, so that the level can undo them.
        is_presumed = gain < 1 if is_large and not shows_pattern else scale.power is not None
        changes.insert(0 if is_presumed else 1, (low * (1 - gain), gain))
    if shows_pattern:
        changes.append(with_gain(max(1 + slopes(before, after - before)[0], 0.0)))
    best, *rivals = changes
    for rival in rivals:
        if (GAIN_OVER_A_CYCLE if shows_pattern else 1) * loss(rival) + MARGIN_IN_SDS * noise < loss(best):
            best = rival
    return best
