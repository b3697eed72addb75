"""Noticing that a series goes from one cadence to another, such as from weekly rows to daily ones.

A cadence holds in the stretch where the gaps of its length outnumber all other gaps by the most. Missing
rows, closed hours and irregular timestamps give no such stretch: their gaps are spread over the whole series.
"""

from collections.abc import Iterator
from itertools import pairwise
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.data.cadence import infer_clock
from str_core.data.clock import Clock
from str_core.data.rows import Rows

# Gaps count as equal if their logarithms lie within this of a common value. That allows for months of
# different lengths, and for jitter.
TOLERANCE = 0.12
# A cadence must change by at least this ratio, so a change from 10 minutes to 15 counts.
LEAST_RATIO = 1.4
MOST_CADENCES = 6
LEAST_LEAD = 6
BY_CHANCE = 1e-3
# A stretch must hold this share of all the gaps of its length. Otherwise it is one of many, like a night or a
# weekend.
LEAST_SHARE = 1 / 3


class Stretch(NamedTuple):
    first: int
    last: int
    """Its first and last row, among the distinct times."""
    gap: float


def cadence_changes(rows: Rows, used: Bools) -> list[str]:
    """A note for each change of cadence among the `used` rows."""
    times, first_rows = np.unique(rows.time[used], return_index=True)
    gaps = np.diff(times)
    if len(gaps) == 0 or gaps.max() < LEAST_RATIO * gaps.min():
        return []
    stamps, notes = rows.stamps[np.flatnonzero(used)[first_rows]], []
    for before, after in pairwise(sorted(_stretches(gaps))):
        if max(before.gap, after.gap) < LEAST_RATIO * min(before.gap, after.gap):
            continue
        old, new = (
            _in_words(infer_clock(stamps[stretch.first : stretch.last + 1], rows.clock.timezone))
            for stretch in (before, after)
        )
        notes.append(
            f"The cadence changes at {stamps[after.first]}, from a row {old} to a row {new}. All rows are "
            "fitted alike, which is wrong if each is a total or mean over its period. Resample the series to "
            f"one row {old if before.gap > after.gap else new}, or fit only one of the parts."
        )
    return notes


def _stretches(gaps: Floats) -> Iterator[Stretch]:
    for rank, matches in enumerate(_common_gaps(np.log(gaps))):
        balance = np.concatenate([[0], np.cumsum(np.where(matches, 1, -1))])
        leads = balance - np.minimum.accumulate(balance)
        last = int(leads.argmax())
        first, lead = last - int(balance[last::-1].argmin()), int(leads[last])
        # The commonest gap is the series' own cadence, wherever else it occurs.
        if lead >= LEAST_LEAD and (rank == 0 or _stands_out(matches, first, last, lead)):
            yield Stretch(first, last, float(np.median(gaps[matches])))


def _common_gaps(logs: Floats) -> Iterator[Bools]:
    """Marks the gaps of each common length in turn, the commonest first."""
    left = np.ones(len(logs), dtype=bool)
    for _ in range(MOST_CADENCES):
        ordered = np.sort(logs[left])
        counts = np.searchsorted(ordered, ordered + 2 * TOLERANCE) - np.arange(len(ordered))
        if counts.max(initial=0) < LEAST_LEAD:
            return
        shortest = ordered[counts.argmax()]
        matches = left & (logs >= shortest) & (logs < shortest + 2 * TOLERANCE)
        left &= ~matches
        yield matches


def _stands_out(matches: Bools, first: int, last: int, lead: int) -> bool:
    """Test whether the lead is significant.

    If such gaps came at random, its probability would be odds^lead.
    """
    inside, total = int(matches[first:last].sum()), int(matches.sum())
    odds = (total - inside + 1) / (len(matches) - (last - first) - (total - inside) + 1)
    return inside >= LEAST_SHARE * total and odds < (BY_CHANCE / len(matches)) ** (1 / lead)


def _in_words(clock: Clock) -> str:
    if not clock.has_calendar:
        return f"every {clock.step:g} units of time" if clock.step != 1 else "every unit of time"
    return Clock(clock.counts, clock.step, clock.origin).describe()
