"""Telling unusual gaps in the data from closed hours, and from gaps that a series often has."""

import numpy as np

from str_core.base.arrays import Floats, Ints

HABITUAL_SHARE = 0.01
HABITUAL_COUNT = 5
SHARE_OF_FALSE_ALARMS = 0.1


def skipped_steps(steps: Floats) -> Ints:
    """How many steps lie empty between neighbouring rows."""
    return np.maximum(np.rint(np.diff(steps)).astype(int) - 1, 0)


def longest_habitual_gap(steps: Floats, rate: float) -> float:
    """The longest ordinary gap, in steps. Longer ones are rare compared with `rate` alarms per row."""
    skipped = skipped_steps(steps)
    lengths = np.sort(skipped[skipped > 0])
    share = len(lengths) / max(len(skipped), 1)
    if len(lengths) < HABITUAL_COUNT or share < max(HABITUAL_SHARE, rate):
        return 0.0
    # Lengths are taken as geometric. The longest tenth are capped, since outages are among them.
    mean = np.minimum(lengths, lengths[int(0.9 * (len(lengths) - 1))]).mean()
    goes_on = max(1 - 1 / mean, min(share, 0.9))
    return float(1 + np.log(SHARE_OF_FALSE_ALARMS * rate / share) / np.log(goes_on))
