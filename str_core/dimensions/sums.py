"""Adds series up, so that one which is missing or late does not look like a fall of their total.

A part that lacks a value is counted at what its own earlier rows lead one to expect. That estimate is the
same in every total, so totals still agree with each other. Later rows do not change it.
"""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats, Ints, median
from str_core.base.errors import InputError
from str_core.data.absent_zeros import may_be_zeros
from str_core.data.cadence import infer_clock
from str_core.data.clock import Clock
from str_core.data.rows import Rows
from str_core.dimensions.hierarchy import Hierarchy, describe
from str_core.seasons.cycles import steps_per_turn

# A total has no value where more than this share of it would be estimated.
MOST_ESTIMATED = 1 / 3
# A part has ended once it is this far behind the others, in days and in steps.
ENDED_AFTER_DAYS, ENDED_AFTER_STEPS = 14, 3
TURNS_REMEMBERED = 3
MOST_CELLS = 50_000_000


class Part(NamedTuple):
    """One series. Its `places` are those of its rows among all the times, in order and without repeats."""

    places: Ints
    values: Floats
    per: Floats | None


class Change(NamedTuple):
    """A part that joins or leaves its totals, and the place of the first time at which they show that."""

    part: int
    place: int
    has_begun: bool


class Sums(NamedTuple):
    """Arrays are (totals, times), and NaN where a total has no value.

    Attributes:
        times: Those of all the parts, in order.
        per: The sums of the denominators, if there are any.
        estimated: The share of each value that stands in for missing parts.
        columns: Any further columns: the mean of the parts' numbers, or the label of one of them.
    """

    hierarchy: Hierarchy
    times: pd.Index
    values: Floats
    per: Floats | None
    estimated: Floats
    columns: dict[str, np.ndarray]
    changes: list[Change]

    def span(self, total: int) -> slice:
        """From a total's first value to its last, or to the last future value of a further column."""
        has_value = ~np.isnan(self.values[total])
        has_cells = [has_value, *(pd.notna(cells[total]) for cells in self.columns.values())]
        known = np.flatnonzero(np.any(has_cells, axis=0))
        return slice(int(has_value.argmax()), known[-1] + 1) if has_value.any() else slice(0)

    def notes(self, total: int) -> list[str]:
        """What people should know of a total: where parts were estimated, began or ended."""
        notes, own = [], set(self.hierarchy.parts_of(total).tolist())
        if count := np.count_nonzero(self.estimated[total] > 0):
            notes.append(
                f"At {count:,} of its times some parts had no value, and were counted at their usual one. "
                f"That is at most {np.nanmax(self.estimated[total]):.0%} of the total."
            )
        span = self.span(total)
        changes = [one for one in self.changes if one.part in own and span.start < one.place < span.stop]
        for part, place, has_begun in changes[-3:]:
            name, time = describe(self.hierarchy.keys, self.hierarchy.parts[part]), self.times[place]
            notes.append(f"It {'includes' if has_begun else 'lacks'} {name} from {time} on.")
        return notes + [f"{len(changes) - 3:,} more parts began or ended before."] * (len(changes) > 3)


def add_up(
    hierarchy: Hierarchy,
    part_of_row: Ints,
    stamps: pd.Index,
    values: Floats,
    per: Floats | None = None,
    columns: Mapping[str, np.ndarray] | None = None,
    timezone: str | None = None,
) -> Sums:
    """Sum the rows of a long table, in any order. A part's rows at one time count as their mean."""
    places, times = pd.factorize(stamps, sort=True)
    shape = len(hierarchy.totals), len(times)
    if shape[0] * shape[1] > MOST_CELLS:
        raise InputError(
            f"{shape[0]:,} totals at {shape[1]:,} times make over {MOST_CELLS:,} rows. Ask for fewer."
        )
    has_value = ~np.isnan(values if per is None else values + per)
    valued = np.unique(places[has_value])
    grid = _Grid(Rows.at(times, infer_clock(times[valued], timezone), {}), valued)
    # The values, the denominators, the size of all that is in a total, and that of what was estimated.
    totals, is_present = np.zeros((4, *shape)), np.zeros(shape, dtype=bool)
    holders, changes, gaps = hierarchy.sums.T.tocsr(), [], []
    order = np.lexsort([places, part_of_row])
    for rows in np.split(order, np.flatnonzero(np.diff(part_of_row[order])) + 1):
        if not has_value[rows].any():
            continue
        number = int(part_of_row[rows[0]])
        part = _merged(places[rows], values[rows], None if per is None else per[rows], has_value[rows])
        span, filled, is_estimate, gap = grid.completed(part)
        own = holders.indices[holders.indptr[number] : holders.indptr[number + 1]]
        sizes = np.abs(filled[-1])
        totals[:, own, span] += np.array([filled[0], filled[-1], sizes, sizes * is_estimate])[:, None]
        is_present[own, span] |= ~is_estimate
        changes += [Change(number, span.start, True), Change(number, span.stop, False)]
        gaps.append(gap)
    grid.require_shared(gaps)
    estimated = np.divide(totals[3], totals[2], np.zeros(shape), where=totals[2] > 0)
    lacks = ~(is_present & (estimated <= MOST_ESTIMATED) & grid.has_values)
    totals[:2, lacks] = estimated[lacks] = np.nan
    means = {
        name: _averaged(hierarchy, part_of_row, places, cells, len(times))
        for name, cells in (columns or {}).items()
    }
    changes = [one for one in changes if valued[0] < one.place <= valued[-1]]
    changes.sort(key=lambda one: one.place)
    return Sums(hierarchy, times, totals[0], None if per is None else totals[1], estimated, means, changes)


def turn_of(clock: Clock) -> int:
    """The steps in a week, or in a year if they are longer than a day. It is 1 without dates."""
    return max(_turns(clock), default=1)


def _turns(clock: Clock) -> list[int]:
    """The steps in each cycle that has several, longest first."""
    cycles = () if not clock.has_calendar else ("week", "day") if clock.step_days <= 1 else ("year",)
    return [turn for cycle in cycles if (turn := round(steps_per_turn(cycle, clock))) > 1]


def _merged(places: Ints, values: Floats, per: Floats | None, has_value: Bools) -> Part:
    starts = np.flatnonzero(np.diff(places, prepend=-1))
    counts = np.add.reduceat(has_value * 1.0, starts)

    def means(cells: Floats) -> Floats:
        return np.add.reduceat(np.where(has_value, cells, 0.0), starts) / np.where(counts > 0, counts, np.nan)

    return Part(places[starts], means(values), None if per is None else means(per))


class _Grid:
    """All the times. `valued` are the places of those at which some part has a value."""

    def __init__(self, rows: Rows, valued: Ints) -> None:
        clock, self._steps, self._end = rows.clock, rows.open_steps, int(valued[-1])
        self.has_values = np.isin(np.arange(len(rows)), valued)
        self._turns = _turns(clock)
        steps = ENDED_AFTER_DAYS / clock.step_days if clock.has_calendar else 0
        self._patience = max(steps, ENDED_AFTER_STEPS)

    def completed(self, part: Part) -> tuple[slice, Floats, Bools, float]:
        """A part's span, its values and denominators there, which of them are estimates, and its step."""
        is_known = ~np.isnan(part.values)
        known, values = part.places[is_known], part.values[is_known]
        has_ended = self._steps[self._end] - self._steps[known[-1]] > self._patience
        gaps = np.diff(self._steps[known])
        is_sparse = may_be_zeros(values if part.per is None else part.per[is_known], gaps)
        span = slice(int(known[0]), int(known[-1] if has_ended else self._end) + 1)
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
        step = 0.0 if is_sparse or len(known) < 2 else median(gaps)
        return span, cells, is_estimate, step

    def require_shared(self, steps: Sequence[float]) -> None:
        """Parts that are stamped at other times would each be missing from most of their total's."""
        gaps = np.diff(self._steps[self.has_values])
        if len(steps) > 1 and min(steps) > 0 and min(steps) > 1.5 * median(gaps):
            raise InputError(
                "The series cannot be added up, since their rows are at different times. Put them on common "
                "times first, such as the start of each hour."
            )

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
        edges = np.flatnonzero(np.diff(np.isnan(values), prepend=False, append=False)).reshape(-1, 2)
        for first, stop in edges.tolist():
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


def _averaged(
    hierarchy: Hierarchy, part_of_row: Ints, places: Ints, cells: np.ndarray, times: int
) -> np.ndarray:
    is_known, is_text = pd.notna(cells), cells.dtype == object
    found = np.full((len(hierarchy.totals), times), None if is_text else np.nan)
    order = np.flatnonzero(is_known)[np.argsort(part_of_row[is_known], kind="stable")]
    starts = part_of_row[order].searchsorted(np.arange(len(hierarchy.parts) + 1))
    for total, row in enumerate(found):
        rows = np.concatenate([order[starts[part] : starts[part + 1]] for part in hierarchy.parts_of(total)])
        if is_text:
            row[places[rows]] = cells[rows]
        else:
            counts = np.bincount(places[rows], minlength=times)
            np.divide(np.bincount(places[rows], cells[rows], times), counts, row, where=counts > 0)
    return found
