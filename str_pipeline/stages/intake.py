"""The rows that a run sees: read from the source, joined to those that are kept, and admitted."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.connectors.sources import SourceRows, read_source
from str_pipeline.reading import SeriesTable
from str_pipeline.stages import admission, stamps
from str_pipeline.stages.arrivals import Strays
from str_pipeline.stages.naming import some_of
from str_pipeline.stages.resampling import resampled
from str_pipeline.stages.run import Run
from str_pipeline.stages.watermarks import Watermarks, joined, write_layout


@dataclass(frozen=True)
class Batch:
    """Whole series, without their key columns.

    Attributes:
        continued: The series whose rows follow the settled ones of their records.
        strays: The values that were left out as dated ahead, by series.
        unsettled: How many values were left out because of `source.settle`.
    """

    table: SeriesTable
    continued: set[str]
    strays: dict[str, Strays]
    unsettled: int


@dataclass
class _Survey:
    """What is known of all batches before the first is worked on."""

    names: set[str] = field(default_factory=set)
    with_values: set[str] = field(default_factory=set)
    first: float = math.inf
    front: float = -math.inf
    times: pd.Series | None = None
    """An empty column of the times' type."""


class Intake:
    """Reads a run's source. `upstream` is the value of the source asset, where there is one."""

    def __init__(self, run: Run, upstream: Any) -> None:
        self._run, self._spec, self._as_of = run, run.spec, run.details["as_of"]
        self.timezone = run.spec.source.timezone or run.spec.build_model().timezone
        self._marks = None
        if not run.details["reread"]:
            self._marks = Watermarks.of(run.spec, run.store, run.details["base"], run.previous)
        self._since = self._marks.since if self._marks else -math.inf
        self._read(upstream)
        if self._marks and not self._continues(self._marks):
            self._marks, self._since = None, -math.inf
            self._read(upstream)
        self.notes = self._read_further_back(self._marks, upstream) if self._marks else []
        times = pd.Series([], dtype=self._marks.dtype) if self._marks else self._survey.times
        self.present = stamps.present(times, self._as_of, self.timezone)
        for key in ("resample", "settle", "incremental"):
            if self.present is None and getattr(run.spec.source, key) is not None:
                raise InputError(f"source.{key} needs dates in the time column, but it holds plain numbers.")
        write_layout(run.store, run.id, run.spec, self._source.layout)

    @property
    def since(self) -> str | None:
        """The time from which the source was read, unless it was read whole."""
        if self._marks is None or self._since == -math.inf:
            return None
        return stamps.label(self._marks.stamp(self._since))

    def batches(self) -> Iterator[Batch]:
        """Give the source in batches of whole series. There is always at least one, which may be empty."""
        tables = self._source.batches or [self._no_rows()]
        front = self._survey.front if len(tables) > 1 else -math.inf  # What the other batches can tell.
        for number, table in enumerate(tables, 1):
            table, ends = self._so_far(table), {}
            if self._marks:
                ends = self._ends(self._marks, table, is_last=number == len(tables))
                table = replace(
                    table, frame=table.frame.assign(ds=_as_type(table.frame["ds"], self._marks.dtype))
                )
            if (resample := self._spec.source.resample) and (len(table.frame) or ends):
                table = resampled(
                    table,
                    resample,
                    self.present or 0.0,
                    until_now=self._spec.source.settle is not None,
                    front=front,
                    known={name: self._marks.stamp(end - 1) for name, end in ends.items() if self._marks},
                )
            if self._marks and ends:
                frame = table.frame
                floors = frame["unique_id"].map(ends).to_numpy(float, na_value=-math.inf)
                fresh = frame[stamps.positions(frame["ds"]) >= floors]
                table = replace(table, frame=joined([self._marks.kept_rows(ends), fresh]))
            table, unsettled = self._settled(table)
            table, strays = admission.without_strays(table, self.present, front, self._run.previous_arrivals)
            yield Batch(table, set(ends), strays, unsettled)

    def _read(self, upstream: Any) -> None:
        excerpt = self._marks.excerpt(self._since) if self._marks else None
        self._source: SourceRows = read_source(self._spec, upstream, excerpt)
        self._survey = survey = _Survey()
        for table in map(self._so_far, self._source.batches):
            frame, at = table.frame, stamps.positions(table.frame["ds"])
            is_value = frame["y"].notna().to_numpy() if "y" in frame else np.ones(len(frame), bool)
            now = stamps.present(frame["ds"], self._as_of, self.timezone)
            survey.names.update(frame["unique_id"].unique(), table.failures)
            survey.with_values.update(frame["unique_id"][is_value].unique())
            survey.first, survey.times = min(survey.first, at.min(initial=math.inf)), frame["ds"].iloc[:0]
            past = at[is_value & (at <= (math.inf if now is None else now))]
            survey.front = max(survey.front, admission.newest_believed(past, now))

    def _read_further_back(self, marks: Watermarks, upstream: Any) -> list[str]:
        """Read earlier rows for series that are new or have been away, and return a note of that."""
        floors = {name: marks.floors.get(name, -math.inf) for name in sorted(self._survey.with_values)}
        if not (behind := [name for name, floor in floors.items() if floor < self._since]):
            return [f"Took the source's rows from {self.since} on."]
        self._since = min(floors.values())
        self._read(upstream)
        return [f"Read further back than source.incremental.lookback, for {some_of(behind)}."]

    def _continues(self, marks: Watermarks) -> bool:
        """Whether the new rows can join the kept ones. They cannot if their times gained or lost a zone."""
        times = self._survey.times
        return times is None or (
            times.dtype.kind == "M" and hasattr(times.dtype, "tz") == hasattr(marks.dtype, "tz")
        )

    def _ends(self, marks: Watermarks, table: SeriesTable, *, is_last: bool) -> dict[str, float]:
        """The known series of a batch, each with the position from which the source replaces its kept rows.

        The last batch also gets the series of which nothing was read, unless they have left the source.
        """
        resample, survey = self._spec.source.resample, self._survey
        # A source may keep only its latest rows. With raw events, a late first row shows no such thing.
        start = self._since if resample or survey.first == math.inf else max(self._since, survey.first)
        names = set(table.frame["unique_id"].unique()) & marks.reached.keys()
        if is_last:
            oldest = self._since - self._spec.retention.absent_series.total_seconds()
            for name in (marks.reached.keys() & marks.state.summaries.keys()) - survey.names:
                if (resample and resample.absent_is_zero) or oldest <= marks.reached[name] < start:
                    names.add(name)
        return {name: max(marks.floors[name], start) for name in names}

    def _so_far(self, table: SeriesTable) -> SeriesTable:
        frame = table.frame.drop(columns=list(table.keys))
        if self._as_of and len(frame):
            frame = frame[stamps.known_by(frame["ds"], self._as_of, self.timezone)].reset_index(drop=True)
        if self._since > -math.inf:  # Not every source can leave the older rows out.
            frame = frame[stamps.positions(frame["ds"]) >= self._since].reset_index(drop=True)
        return replace(table, frame=frame, keys=())

    def _settled(self, table: SeriesTable) -> tuple[SeriesTable, int]:
        if (settle := self._spec.source.settle) is None or table.frame.empty:
            return table, 0
        keep_empty = bool(self._spec.forecast and self._spec.build_model().columns)
        return admission.without_unsettled(
            table, self.present or 0.0, settle.total_seconds(), keep_empty=keep_empty
        )

    def _no_rows(self) -> SeriesTable:
        assert self._marks is not None
        columns = {"unique_id": pd.Series([], dtype=str), "ds": pd.Series([], dtype=self._marks.dtype)}
        return SeriesTable(pd.DataFrame(columns | {"y": np.empty(0)}))


def _as_type(times: pd.Series, dtype: Any) -> pd.Series:
    """Convert new times to the kept rows' type, since they may show another UTC offset or another unit."""
    return (times.dt.tz_convert(dtype.tz) if times.dt.tz else times).astype(dtype)
