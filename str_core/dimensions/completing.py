"""What a part counts as in its totals where it has no value: its usual one, 0, or nothing if it has ended.

An estimate comes from the part's own earlier rows. So it is the same in every total, and later rows do not
change it.
"""

from collections import defaultdict
from collections.abc import Mapping, Sequence
from itertools import product
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints, median, runs_of
from str_core.data.absent_zeros import may_be_zeros
from str_core.data.clock import Clock
from str_core.data.rows import Rows
from str_core.dimensions.hierarchy import Key
from str_core.seasons.cycles import steps_per_turn

# A part has ended once it is this far behind the others, in days and in steps.
ENDED_AFTER_DAYS, ENDED_AFTER_STEPS = 14, 3
TURNS_REMEMBERED = 3
# New parts have taken the place of others if their size is within this factor of those ones' usual size.
LIKE_IN_SIZE = 2.0


class Part(NamedTuple):
    """One series. Its `places` are those of its rows among all the times, in order and without repeats."""

    places: Ints
    values: Floats
    per: Floats | None

    @property
    def known(self) -> Ints:
        """The places at which it has a value."""
        return self.places[~np.isnan(self.values)]

    def size_at(self, place: int) -> float:
        """Its value, or the denominator of its rate. It is 0 where it has none."""
        sizes = self.values if self.per is None else self.per
        return float(np.nansum(np.abs(sizes[self.places == place])))


class Renaming(NamedTuple):
    """From this place on, the `new` parts carry the `old` ones on under other values of the key `column`."""

    place: int
    column: int
    old: set[int]
    new: set[int]


def turn_of(clock: Clock) -> int:
    """The steps in a week, or in a year if they are longer than a day. It is 1 without dates."""
    return max(_turns(clock), default=1)


def _turns(clock: Clock) -> list[int]:
    """The steps in each cycle that has several, longest first."""
    cycles = () if not clock.has_calendar else ("week", "day") if clock.step_days <= 1 else ("year",)
    return [turn for cycle in cycles if (turn := round(steps_per_turn(cycle, clock))) > 1]


def merged(places: Ints, values: Floats, per: Floats | None, has_value: Bools) -> Part:
    """A part's rows at one time count as their mean."""
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    counts = np.add.reduceat(has_value * 1.0, starts)

    def means(cells: Floats) -> Floats:
        return np.add.reduceat(np.where(has_value, cells, 0.0), starts) / np.where(counts > 0, counts, np.nan)

    return Part(places[starts], means(values), None if per is None else means(per))


class Grid:
    """All the times. `valued` are the places of those at which some part has a value."""

    def __init__(self, rows: Rows, valued: Ints) -> None:
        clock, self._steps, self._end = rows.clock, rows.open_steps, int(valued[-1])
        self._valued = valued
        self.has_values = np.isin(np.arange(len(rows)), valued)
        self._turns = _turns(clock)
        steps = ENDED_AFTER_DAYS / clock.step_days if clock.has_calendar else 0
        self._patience = max(steps, ENDED_AFTER_STEPS)

    def renamings(self, parts: Mapping[int, Part], keys: Sequence[Key]) -> list[Renaming]:
        """Where parts stopped as others began that differ in one key, and have about their size together."""
        stopped, begun = defaultdict(set), defaultdict(set)
        for number, part in parts.items():
            first, last = part.known[[0, -1]].tolist()
            if last < self._end:
                for kin in _kin_of(keys[number]):
                    stopped[self._after(last), kin].add(number)
            if first > self._valued[0]:
                # Both names may have a share of the row in which the name changed.
                for place, kin in product({first, self._after(first)}, _kin_of(keys[number])):
                    begun[place, kin].add(number)
        found = []
        for place, kin in stopped:
            if new := begun.get((place, kin)):
                old = stopped[place, kin] - new
                usual = sum(abs(self.completed(parts[number], place)[1][-1, -1]) for number in old)
                size = sum(parts[number].size_at(place) for number in new)
                if usual / LIKE_IN_SIZE < size < usual * LIKE_IN_SIZE:
                    found.append(Renaming(place, len(kin[0]), old, new))
        return sorted(found, key=lambda one: one.place)

    def completed(self, part: Part, last: int | None = None) -> tuple[slice, Floats, Bools, float]:
        """A part's span, its values and denominators there, which of them are estimates, and its step.

        The step is 1 if it usually has a row at the next time that has values, and 0 if it is sparse.
        By default the span's `last` place is the last of all, unless the part has ended.
        """
        is_known = ~np.isnan(part.values)
        known, values = part.places[is_known], part.values[is_known]
        if last is None:
            has_ended = self._steps[self._end] - self._steps[known[-1]] > self._patience
            last = int(known[-1]) if has_ended else self._end
        gaps = np.diff(self._steps[known])
        is_sparse = may_be_zeros(values if part.per is None else part.per[is_known], gaps)
        span = slice(int(known[0]), last + 1)
        cells = np.full((1 + (part.per is not None), span.stop - span.start), np.nan)
        cells[:, known - span.start] = values if part.per is None else [values, part.per[is_known]]
        if (is_estimate := np.isnan(cells[0])).any():
            is_absent = ~np.isin(np.arange(span.start, span.stop), part.places)
            cells[:, is_absent & (is_sparse | self._is_closed(self._steps[span], is_absent))] = 0.0
            is_estimate = np.isnan(cells[0])
            for row in cells:
                are_counts = not np.any(row[~is_estimate] % 1)
                self._fill(self._steps[span], row)
                row[:] = np.rint(row) if are_counts else row
        step = 0.0 if is_sparse or len(known) < 2 else median(np.diff(self._valued.searchsorted(known)))
        return span, cells, is_estimate, step

    def _after(self, place: int) -> int:
        """The next place that has values, or the last of them."""
        return int(self._valued.take(self._valued.searchsorted(place, "right"), mode="clip"))

    def _is_closed(self, steps: Floats, is_absent: Bools) -> Bools:
        """Where a part had no row in either of the two turns before, as on days when it is shut."""
        is_closed = np.zeros(len(steps), dtype=bool)
        for turn in self._turns[:1]:
            # The first two turns are judged by those after them.
            side = np.where(steps - 2 * turn < steps[0], -1, 1)
            others, is_there = _places_of(steps, steps - np.outer([1, 2], side * turn))
            is_closed[:] = (is_there & is_absent[others]).all(axis=0)
        # A part that is absent for whole turns is not shut.
        runs = np.cumsum(~is_absent)
        return is_closed & (np.bincount(runs, is_absent)[runs] < max(self._turns, default=0))

    def _fill(self, steps: Floats, values: Floats) -> None:
        """Give each gap the pattern of the turns before it, at the level of the last rows."""
        for first, stop in runs_of(np.isnan(values)).tolist():
            turn = next((turn for turn in self._turns if steps[first] - turn >= steps[0]), 1)
            latest = np.arange(max(first - max(turn // 4, TURNS_REMEMBERED), 0), first)
            rows = np.append(latest, np.arange(first, stop))
            back = np.maximum(np.ceil((steps[rows] - steps[first - 1]) / turn), 1)
            turns_back = back + np.arange(TURNS_REMEMBERED)[:, None]
            others, is_there = _places_of(steps, steps[rows] - turns_back * turn)
            earlier = np.sort(np.where(is_there, values[others], np.nan), axis=0)
            counts, columns = is_there.sum(axis=0), np.arange(len(rows))
            usual = (earlier[(counts - 1) // 2, columns] + earlier[counts // 2, columns]) / 2
            is_paired = ~np.isnan(usual[: len(latest)])
            now, then = values[latest][is_paired], usual[: len(latest)][is_paired]
            usual = usual[len(latest) :]
            if turn > 1 and len(now):
                if min(now.min(), then.min()) < 0:
                    usual = usual + (now - then).mean()
                elif then.any():
                    usual = usual * (now.sum() / then.sum())
            values[first:stop] = np.where(np.isnan(usual), values[first - 1], usual)


def _places_of(steps: Floats, wanted: Floats) -> tuple[Ints, Bools]:
    places = np.minimum(steps.searchsorted(wanted - 0.5), len(steps) - 1)
    return places, np.abs(steps[places] - wanted) < 0.5


def _kin_of(key: Key) -> list[tuple[Key, Key]]:
    """For each key column, what the parts that differ from this one only there have in common."""
    return [(key[:column], key[column + 1 :]) for column in range(len(key))]
