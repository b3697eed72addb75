"""Adds series up, so that one which is missing or late does not look like a fall of their total."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats, Ints
from str_core.base.errors import InputError
from str_core.data.cadence import infer_clock
from str_core.data.rows import Rows
from str_core.dimensions.completing import Grid, Renaming, merged
from str_core.dimensions.hierarchy import Hierarchy, describe

# A total has no value where more than this share of it would be estimated.
MOST_ESTIMATED = 1 / 3
MOST_CELLS = 50_000_000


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
    renamings: list[Renaming]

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
    grid = Grid(Rows.at(times, infer_clock(times[valued], timezone), {}), valued)
    # The values, the denominators, the size of all that is in a total, and that of what was estimated.
    totals, is_present = np.zeros((4, *shape)), np.zeros(shape, dtype=bool)
    holders, changes, gaps = hierarchy.sums.T.tocsr(), [], []
    order = np.lexsort([places, part_of_row])
    parts = {
        int(part_of_row[rows[0]]): merged(
            places[rows], values[rows], None if per is None else per[rows], has_value[rows]
        )
        for rows in np.split(order, np.flatnonzero(np.diff(part_of_row[order])) + 1)
        if has_value[rows].any()
    }
    renamings = grid.renamings(parts, hierarchy.parts)
    lasts = {number: int(parts[number].known[-1]) for one in renamings for number in one.old}
    for number, part in parts.items():
        span, filled, is_estimate, gap = grid.completed(part, lasts.get(number))
        own = holders.indices[holders.indptr[number] : holders.indptr[number + 1]]
        sizes = np.abs(filled[-1])
        totals[:, own, span] += np.array([filled[0], filled[-1], sizes, sizes * is_estimate])[:, None]
        is_present[own, span] |= ~is_estimate
        changes += [Change(number, span.start, True), Change(number, span.stop, False)]
        gaps.append(gap)
    # Parts that are stamped at other times would each be missing from most of their total's.
    if len(gaps) > 1 and min(gaps) > 1.5:
        raise InputError(
            "The series cannot be added up, since their rows are at different times. Put them on common "
            "times first, such as the start of each hour."
        )
    estimated = np.divide(totals[3], totals[2], np.zeros(shape), where=totals[2] > 0)
    lacks = ~(is_present & (estimated <= MOST_ESTIMATED) & grid.has_values)
    totals[:2, lacks] = estimated[lacks] = np.nan
    means = {
        name: _averaged(hierarchy, part_of_row, places, cells, len(times))
        for name, cells in (columns or {}).items()
    }
    changes = [one for one in changes if valued[0] < one.place <= valued[-1]]
    changes.sort(key=lambda one: one.place)
    denominators = None if per is None else totals[1]
    return Sums(hierarchy, times, totals[0], denominators, estimated, means, changes, renamings)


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
