"""A long table of parts, and the totals that it gives."""

from collections import defaultdict
from collections.abc import Hashable, Sequence
from dataclasses import replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype
from scipy import sparse

from str_core.base.arrays import Floats, Ints
from str_core.base.errors import InputError
from str_core.base.plain import suggestion
from str_core.data.rates import rate_of
from str_core.data.sample import Sample, time_column, value_column
from str_core.dimensions.coherent import ended_series
from str_core.dimensions.completing import TURNS_REMEMBERED, turn_of
from str_core.dimensions.hierarchy import ALL, Hierarchy, Key, Totals
from str_core.dimensions.sums import Sums, add_up
from str_core.modelling.model import Options


class Turnover(NamedTuple):
    """The parts that have left a total, and by place those that joined it after its start."""

    left: list[int]
    joined: dict[int, list[int]]


class Panel:
    """Cells that are not finite numbers count as missing here. The part that has them fails by itself.

    Attributes:
        frame: The table, with its times as stamps.
        grid: A series with a row at each of the table's times.
        places: Each row's place among those times.
    """

    def __init__(
        self,
        frame: pd.DataFrame,
        keys: Sequence[Hashable],
        totals: Totals,
        time: Hashable,
        value: Hashable,
        model: Options,
    ) -> None:
        others = frame.drop(columns=list(keys))
        time = time_column(others) if time is None else time
        value = value_column(others, [time, *model.columns]) if value is None else value
        for name in (value, *model.columns, *([] if time is None else [time])):
            if not isinstance(name, Hashable) or not isinstance(frame.get(name), pd.Series):
                raise InputError(f"Totals need one column {name!r}. {suggestion(name, frame.columns)}")
        self.time, self.value, self.model = time, value, model
        given = frame.index if time is None else pd.Index(frame[time])
        self.stamps = Sample.read(pd.Series(0.0, given), None, None, (), model.timezone).rows.stamps
        self.frame = frame.set_axis(self.stamps) if time is None else frame.copy(deep=False)
        if time is not None:
            self.frame[time] = self.stamps
        names = pd.MultiIndex.from_arrays([frame[key].to_numpy() for key in keys])
        self.part_of_row, parts = pd.factorize(names)
        self.hierarchy = Hierarchy.of(keys, parts, totals)
        self.values, self.per = _numbers(frame[value]), None
        if model.per is not None:
            self.per = _numbers(frame[model.per])
            self.per[self.per < 0] = np.nan
        if np.isnan(self.values if self.per is None else self.values + self.per).all():
            raise InputError(f"The column {value!r} has no numbers to add up.")
        columns = {name: as_cells(frame[name]) for name in model.future_columns if name != model.per}
        self.sums = self._added_up(self.hierarchy, columns)
        self.places: Ints = self.sums.times.get_indexer(self.stamps)
        has_value = np.bincount(self.places, ~np.isnan(self.values)) > 0
        zeros = pd.Series(np.where(has_value, 0, np.nan), self.sums.times)
        self.grid = replace(Sample.read(zeros, None, None, (), model.timezone), time=time, value=value)

    def _added_up(self, hierarchy: Hierarchy, columns: dict[str, np.ndarray]) -> Sums:
        return add_up(
            hierarchy, self.part_of_row, self.stamps, self.values, self.per, columns, self.model.timezone
        )

    @property
    def measures(self) -> Floats:
        """Each row's value, or its rate."""
        return self.values if self.per is None else rate_of(self.values, self.per)

    @cached_property
    def has_ended(self) -> np.ndarray:
        """For each part. One that never had a value, or a rate, counts as ended."""
        has_ended = np.bincount(self.part_of_row, ~np.isnan(self.measures)) == 0
        has_ended[[change.part for change in self.sums.changes if not change.has_begun]] = True
        return has_ended

    @cached_property
    def ended(self) -> set[Key]:
        return ended_series(self.hierarchy, self.has_ended)

    @cached_property
    def turnover(self) -> list[Turnover]:
        """For each total. A part that has only changed its name within it has neither left nor joined."""
        hierarchy, found = self.hierarchy, []
        starts = {one.part: one.place for one in self.sums.changes if one.has_begun}
        for total, key in enumerate(hierarchy.totals):
            parts, first = hierarchy.parts_of(total), self.sums.span(total).start
            present, successors = set(parts[~self.has_ended[parts]].tolist()), set()
            for one in reversed(self.sums.renamings):
                if key[one.column] == ALL and not present.isdisjoint(one.new):
                    present |= one.old
                    successors |= one.new
            joined = defaultdict(list)
            for part in sorted(present - successors):
                if starts.get(part, 0) > first:
                    joined[starts[part]].append(part)
            found.append(Turnover(sorted(set(parts.tolist()) - present), joined))
        return found

    @cached_property
    def present_sums(self) -> Sums:
        """The totals without the parts that have left them."""
        if not any(one.left for one in self.turnover):
            return self.sums
        kept = self.hierarchy.sums.tolil()
        for total, one in enumerate(self.turnover):
            kept[total, one.left] = 0
        return self._added_up(replace(self.hierarchy, sums=sparse.csr_array(kept)), {})

    @cached_property
    def rows_of(self) -> list[Ints]:
        """The row numbers of each part, in order of time."""
        order = np.lexsort([self.places, self.part_of_row])
        return np.split(order, np.cumsum(np.bincount(self.part_of_row))[:-1])

    def observed(self, total: int) -> Floats:
        """A total's values or rates, at the times of its span."""
        values, per = self.sums.values[total], self.sums.per
        return (values if per is None else rate_of(values, per[total]))[self.sums.span(total)]

    def total_frame(self, total: int, values: Floats, per: Floats | None) -> pd.DataFrame:
        """A total as a series to fit. `values` and `per` are at all the times."""
        columns: dict[Hashable, np.ndarray] = {
            name: cells[total] for name, cells in self.sums.columns.items()
        }
        columns |= {self.value: values} if per is None else {self.value: values, self.model.per: per}
        frame = pd.DataFrame(columns, self.sums.times).iloc[self.sums.span(total)]
        return frame if self.time is None else frame.rename_axis([self.time]).reset_index()

    def usual_denominators(self, times: pd.Index) -> Floats:
        """(parts, times): each part's mean at the same place in its last few weeks or years."""
        assert self.per is not None
        turn, steps = turn_of(self.grid.rows.clock), np.rint(self.grid.rows.open_steps).astype(int)
        ahead = np.rint(self.grid.later(times).rows.open_steps).astype(int) % turn
        rows = pd.DataFrame({"part": self.part_of_row, "step": steps[self.places], "per": self.per}).dropna()
        rows = rows[rows["step"] > rows.groupby("part")["step"].transform("max") - TURNS_REMEMBERED * turn]
        parts = np.arange(len(self.hierarchy.parts))
        usual = rows.groupby(["part", rows["step"] % turn])["per"].mean().unstack()
        cells = usual.reindex(index=parts, columns=ahead).to_numpy()
        overall = rows.groupby("part")["per"].mean().reindex(parts).to_numpy()
        return np.where(np.isnan(cells), overall[:, None], cells)


def as_cells(column: pd.Series) -> np.ndarray:
    """Labels as objects, and all else as numbers."""
    is_labelled = isinstance(column.dtype, pd.CategoricalDtype) or "string" in infer_dtype(column)
    return column.to_numpy(dtype=object) if is_labelled else _numbers(column)


def _numbers(column: pd.Series) -> Floats:
    values = pd.to_numeric(column, errors="coerce").to_numpy(dtype=float, na_value=np.nan)
    return np.where(np.isfinite(values), values, np.nan)
