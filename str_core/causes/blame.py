"""The few slices to blame for a departure, given what each leaf did and was expected to do."""

from collections.abc import Hashable
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats
from str_core.causes.search import SURE_SHARE, departing_slices
from str_core.causes.slices import Grouping, Slice, groupings
from str_core.data.rates import rate_of

# A change of mix must move the whole's rate by this many of its standard deviations.
LEAST_MIX = 2.0
# It must also be this share of the departure, since traffic is always shifting a little.
MIX_SHARE = 0.25


class Leaves(NamedTuple):
    """The finest parts of a whole, each summed over a window. One with NaN in it says nothing."""

    keys: pd.DataFrame
    """A row for each leaf, and a column for each key."""
    observed: Floats
    """For a rate, the numerators."""
    expected: Floats
    """For a rate, the expected rate times the observed denominator."""
    variance: Floats
    """Of `observed - expected`. It may be off by a common factor."""
    per: Floats | None = None
    """For a rate, the observed denominators."""
    usual_per: Floats | None = None
    """What they usually are. Without `per_variance`, only their shares matter."""
    per_variance: Floats | None = None
    """Of `per - usual_per`, if `usual_per` is a forecast for the window."""
    usual_rate: Floats | None = None
    """The expected rates, which `expected` does not tell for a leaf whose denominator has fallen to 0."""


class Cause(NamedTuple):
    slice: dict[Hashable, Any]
    observed: float
    """The slice's sum, or its rate."""
    expected: float
    share: float
    """Of the whole's departure. It is negative for a slice that moved against the whole."""
    kind: str
    """For sums "level", and for rates "rate" or "mix"."""
    members: Bools
    """Which leaves the slice holds."""


def causes_among(leaves: Leaves) -> list[Cause]:
    """The best come first. There are none if the departure is spread evenly, or if there is none."""
    is_known = np.isfinite(leaves.observed + leaves.expected + (0 if leaves.per is None else leaves.per))
    observed, expected = np.where(is_known, [leaves.observed, leaves.expected], 0.0)
    ways, departure = groupings(leaves.keys), float((observed - expected).sum())
    variance = np.where(is_known, leaves.variance, 0.0)
    per = None if leaves.per is None else np.where(is_known, leaves.per, 0.0)
    effects = [
        (one, float((observed - expected)[one.members].sum()), "level" if per is None else "rate")
        for one in departing_slices(ways, observed, expected, variance)
    ]
    if per is not None and per.any() and leaves.usual_per is not None:
        usual = np.where(is_known, np.nan_to_num(leaves.usual_per), 0.0)
        if usual.any():
            mixed, shifts = _changes_of_mix(leaves, ways, expected, per, usual)
            departure += mixed
            largest = max([abs(departure), *(abs(effect) for _, effect, _ in effects)])
            least = max(MIX_SHARE * largest, LEAST_MIX * np.sqrt(np.nansum(variance)))
            effects = [one for one in effects if abs(one[1]) > SURE_SHARE * abs(mixed)]
            effects += [(one, effect, "mix") for one, effect in shifts if abs(effect) > least]
    effects.sort(key=lambda one: -one[1] * (departure or one[1]))

    def level(values: Floats, members: Bools) -> float:
        return _divided(values[members].sum(), 1.0 if per is None else per[members].sum())

    return [
        Cause(
            {key: leaves.keys[key].iloc[[int(members.argmax())]].tolist()[0] for key in grouping.keys},
            level(observed, members),
            level(expected, members),
            _divided(effect, departure),
            kind,
            members,
        )
        for (grouping, members), effect, kind in effects
    ]


def _changes_of_mix(
    leaves: Leaves, ways: list[Grouping], expected: Floats, per: Floats, usual: Floats
) -> tuple[float, list[tuple[Slice, float]]]:
    """What the change of mix adds to the whole's numerator, and the slices whose denominators have moved."""
    rates = rate_of(expected, per) if leaves.usual_rate is None else leaves.usual_rate
    rates = np.where(np.isfinite(rates), rates, expected.sum() / per.sum())
    excess = rates - rates @ usual / usual.sum()
    variance = leaves.per_variance
    if variance is None:
        # The leaf in the middle is taken to be as usual.
        growth = per[usual > 0] / usual[usual > 0]
        order = growth.argsort()
        middle = growth[order][usual[usual > 0][order].cumsum().searchsorted(usual.sum() / 2)]
        usual = variance = usual * (middle or per.sum() / usual.sum())
    found = departing_slices(ways, per, usual, variance)
    is_rest = ~np.any([np.zeros(len(per)), *(one.members for one in found)], axis=0)
    moved = (per - usual * _divided(per[is_rest].sum(), usual[is_rest].sum())) * excess
    return float(per @ excess), [(one, float(moved[one.members].sum())) for one in found]


def _divided(above: float, below: float) -> float:
    return float(above / below) if below else np.nan
