"""The rows that a run sees: read from the source, joined to those that are kept, and screened."""

import contextlib
import math
from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.base.output_names import KEPT_ROWS
from str_pipeline.connectors.sources import SourceRows, read_source
from str_pipeline.reading import SeriesTable
from str_pipeline.stages import stamps
from str_pipeline.stages.kept_rows.frames import as_read, in_zone
from str_pipeline.stages.kept_rows.keeper import Keeper
from str_pipeline.stages.kept_rows.merging import Window
from str_pipeline.stages.kept_rows.recovery import adopt_rows_of_state, with_loose_parts
from str_pipeline.stages.naming import some_of
from str_pipeline.stages.planning import Settled
from str_pipeline.stages.run import Run
from str_pipeline.stages.source import layouts, screening, watermarks
from str_pipeline.stages.source.arrivals import Strays
from str_pipeline.stages.source.resampling import IS_EMPTY, resampled
from str_pipeline.stages.source.watermarks import Watermarks
from str_pipeline.storage.formats import Damaged
from str_pipeline.storage.rows import DELIVERY, KeptRows, KeptSeries
from str_pipeline.storage.store import is_backfill

TO_REPLACE = "run once with --reread and checks.max_lost_share: 1"


@dataclass(frozen=True)
class Batch:
    """Whole series, without their key columns.

    Attributes:
        strays: The values that were left out as dated ahead, by series.
        unsettled: How many values were left out because of `source.settle`.
        settled: With source.incremental, each series' rows that are too old to be read again.
        excerpts: The series whose settled rows are not in the table.
    """

    table: SeriesTable
    strays: dict[str, Strays]
    unsettled: int
    settled: dict[str, Settled] = field(default_factory=dict)
    excerpts: set[str] = field(default_factory=set)


@dataclass
class _Survey:
    """What is known of all batches before the first is worked on.

    Attributes:
        names, failed: All the series that were read, and those of them that are unusable.
        newest: The position of each series' last value, even if that is older than was asked for.
        first, front: The earliest position that was asked for, and the newest that can be believed.
        no_rows: An empty frame with the source's columns.
    """

    names: set[str] = field(default_factory=set)
    failed: set[str] = field(default_factory=set)
    newest: dict[str, float] = field(default_factory=dict)
    first: float = math.inf
    front: float = -math.inf
    no_rows: pd.DataFrame = field(default_factory=pd.DataFrame)


class SourceReader:
    """Reads a run's source. `upstream` is the value of the source asset, where there is one.

    Attributes:
        present: The position of the time of the run, or None if the times are plain numbers.
        notes, warnings: What the user is told of the read. They are complete after the last batch.
        kept: With source.incremental, the kept rows. After the last batch they include the new ones.
    """

    def __init__(self, run: Run, upstream: Any) -> None:
        self._run, self._spec, self._as_of = run, run.spec, run.details["as_of"]
        self.timezone = layouts.zone_of(run.spec)
        self._marks = self._watermarks()
        self._since = self._marks.since if self._marks else -math.inf
        self._read(upstream)
        if self._marks and not self._continues(self._marks):
            self._marks, self._since = None, -math.inf
            self._read(upstream)
        self.notes = self._read_further_back(self._marks, upstream) if self._marks else []
        self.warnings: list[str] = []
        self.present = stamps.present(self._survey.no_rows["ds"], self._as_of, self.timezone)
        self._now = self.present or 0.0  # For the work that is done only on dated rows.
        for key in ("resample", "settle", "incremental"):
            if self.present is None and getattr(run.spec.source, key) is not None:
                raise InputError(f"source.{key} needs dates in the time column, but it holds plain numbers.")
        layouts.write_layout(run.store, run.id, run.spec, self._source.layout)
        self.kept = self._kept_rows()

    @property
    def since(self) -> str | None:
        """The time from which the source was read, unless it was read whole."""
        if self._marks is None or self._since == -math.inf:
            return None
        return stamps.label(self._marks.stamp(self._since))

    def batches(self) -> Iterator[Batch]:
        """Give the source in batches of whole series. Its rows are kept once the last has been given."""
        if self.kept:
            yield from self._joined_batches(self.kept)
            return
        # A lone batch shows by itself how far the series have come.
        front = self._survey.front if len(self._source.batches) > 1 else -math.inf
        for table in map(self._so_far, self._source.batches):
            table = self._in_buckets(table, front, {})
            yield self._screened(replace(table, frame=table.frame.drop(columns=IS_EMPTY)), front)

    def _joined_batches(self, kept: KeptRows) -> Iterator[Batch]:
        survey, is_live = self._survey, not is_backfill(self._run.id)
        replaces = self._replaces(kept)
        known = {} if replaces else kept.series
        keeper = Keeper(self._run, kept, known, {name: self._window(one) for name, one in known.items()})
        silent = [one for name, one in known.items() if name not in survey.names and not one.has_left]
        front = survey.front if len(self._source.batches) > 1 or silent else -math.inf

        def batch_of(table: SeriesTable, names: set[str]) -> Batch:
            table = self._in_buckets(table, front, {name: known[name].watermark for name in names})
            deliveries = np.where(table.frame[IS_EMPTY], 0, kept.next_number)
            joined = keeper.join(table.frame.drop(columns=IS_EMPTY).assign(**{DELIVERY: deliveries}), names)
            frame = self._known_by_now(as_read(joined.frame, self._spec), table.periods)
            batch = self._screened(replace(table, frame=frame), front)
            if not is_live:
                return batch
            settled = keeper.keep(joined, batch.table.frame, self._now)
            return replace(batch, settled=settled, excerpts=joined.excerpts)

        for table in map(self._so_far, self._source.batches):
            yield batch_of(table, set(table.frame["unique_id"].unique()) & known.keys())
        # A series that sent nothing stays, unless it is clear that it has left.
        awaited = watermarks.awaited_series(self._spec, known.values(), self._now)
        left = [
            one for one in silent if one.unique_id not in awaited or keeper.evidence.shows_removal_of(one)
        ]
        staying = {one.unique_id for one in silent} - {one.unique_id for one in left}
        drops_rows = bool(keeper.evidence.unsent or kept.source.get("drops_rows"))
        resample = self._spec.source.resample
        # If a source that used to keep its rows has none to give, it was cut short, and the run is refused.
        may_be_empty = drops_rows or not self._marks or (resample and resample.absent_is_zero)
        if staying and (survey.names or may_be_empty):
            yield batch_of(SeriesTable(survey.no_rows), staying)
        if not is_live:
            return
        for one in left:
            keeper.writer.put(replace(one, has_left=True))
        source = layouts.how_read(self._spec, self._source.layout) | {"drops_rows": drops_rows}
        self.kept = keeper.writer.commit(source, kept.series.keys() - survey.failed if replaces else ())
        if replaces:
            self.notes.append("The kept rows were replaced by the source's.")
        elif keeper.evidence.unsent and not self._marks:
            self.notes.append(
                f"{keeper.evidence.unsent:,} kept rows are no longer in the source, and stay. "
                f"To give them up, {TO_REPLACE}."
            )

    def _watermarks(self) -> Watermarks | None:
        run = self._run
        if run.details["reread"] or is_backfill(run.id) or not run.spec.source.incremental:
            return None
        with contextlib.suppress(FileNotFoundError, Damaged):
            # Runs without source.incremental may have seen old rows change.
            base, settings = run.details["base"], layouts.reading_settings(run.spec)
            if base and layouts.read_layout(run.store, base)[1] != settings:
                return None
        return Watermarks.of(run.spec, run.store, self._as_of)

    def _kept_rows(self) -> KeptRows | None:
        """The kept rows that the source's rows continue."""
        run, layout, is_live = self._run, self._source.layout, not is_backfill(self._run.id)
        if is_live and not self._is_told_to_replace:
            adopt_rows_of_state(run, layout, self._now)
        if self._spec.source.incremental is None:
            return None
        if self._marks:
            kept = self._marks.kept
        else:
            is_zoned = bool(self._survey.no_rows["ds"].dt.tz)
            kept = KeptRows(run.store, layouts.meaning_of(self._spec, layout, is_zoned=is_zoned))
        if self._replaces(kept):
            return kept
        kept.require_whole()
        if is_live and not self._marks:
            kept = with_loose_parts(run, kept, self._now)
            if (newest := KeptRows.newest(run.store)) and newest.meaning != kept.meaning:
                self._set_aside(newest, kept)
        return kept

    @property
    def _is_told_to_replace(self) -> bool:
        return self._run.details["reread"] and self._spec.checks.max_lost_share == 1

    def _replaces(self, kept: KeptRows) -> bool:
        """Whether the source's rows replace all kept ones. A run that goes back is refused later on."""
        goes_back = self._as_of and any(one.watermark > self._now for one in kept.series.values())
        return self._is_told_to_replace and not goes_back

    def _set_aside(self, old: KeptRows, new: KeptRows) -> None:
        """Go on without rows of another meaning, unless that would shorten the history."""
        folder = self._run.store.folder.address(f"{KEPT_ROWS}/{old.meaning}")
        why = "The source's value column, keys, time zone or buckets have changed, so its rows cannot join"
        first = min([self._survey.first, *(one.first for one in new.series.values())])
        if any(one.first + one.step + screening.DAY < first for one in old.series.values()):
            raise InputError(
                f"{why} those kept in {folder}, which reach further back. Undo the change, or have the "
                f"source send its history again. To go on without that history, {TO_REPLACE}."
            )
        self.warnings.append(f"{why} those kept so far. They stay in {folder} until you delete it.")

    def _window(self, series: KeptSeries) -> Window:
        start, first = series.watermark - watermarks.lookback_of(self._spec), self._survey.first
        if not self._marks:
            # A source that has dropped old events may have only a part of its first bucket.
            is_cut = self._spec.source.resample and series.first + series.step <= first
            start = min(start, first) if is_cut else -math.inf
        return Window(max(start, self._since), self._now if self._as_of else math.inf)

    def _read(self, upstream: Any) -> None:
        excerpt = self._marks.excerpt(self._since) if self._marks else None
        spec = self._spec
        if spec.source.incremental and not excerpt and not self._run.details["reread"]:
            spec = layouts.with_known_layout(spec, KeptRows.newest(self._run.store))
        until = stamps.clock_time(self._as_of, self.timezone).timestamp()
        self._source: SourceRows = read_source(spec, upstream, excerpt, until)
        self._survey = survey = _Survey()
        if self._marks:
            times = pd.DatetimeIndex([], tz=self._marks.kept.time_zone)
            survey.no_rows = pd.DataFrame(
                {"unique_id": pd.Series([], dtype=str), "ds": times, "y": np.empty(0)}
            )
        for table in self._source.batches:
            frame = self._known_by_now(table.frame.drop(columns=list(table.keys)), table.periods)
            at, survey.no_rows = stamps.positions(frame["ds"]), frame.iloc[:0]
            is_value = frame["y"].notna().to_numpy() if "y" in frame else np.ones(len(frame), bool)
            is_asked, now = at >= self._since, stamps.present(frame["ds"], self._as_of, self.timezone)
            survey.failed.update(table.failures)
            survey.names.update(frame["unique_id"][is_asked].unique(), table.failures)
            survey.newest |= pd.Series(at, frame.index)[is_value].groupby(frame["unique_id"]).max().to_dict()
            survey.first = min(survey.first, at[is_asked].min(initial=math.inf))
            past = at[is_asked & is_value & (at <= (math.inf if now is None else now))]
            survey.front = max(survey.front, screening.newest_believed(past, now))

    def _read_further_back(self, marks: Watermarks, upstream: Any) -> list[str]:
        """Read earlier rows for series that are new or have been away, and return a note of that."""
        lookback, floors = watermarks.lookback_of(self._spec), {}
        for name, newest in self._survey.newest.items():
            watermark = marks.kept.series[name].watermark if name in marks.kept.series else -math.inf
            if newest > watermark and watermark - lookback < self._since:
                floors[name] = watermark - lookback
        if not floors:
            return [f"Took the source's rows from {self.since} on."]
        self._since = min(floors.values())
        self._read(upstream)
        return [f"Read further back than source.incremental.lookback, for {some_of(sorted(floors))}."]

    def _continues(self, marks: Watermarks) -> bool:
        """Whether the new rows can join the kept ones. They cannot if their times gained or lost a zone."""
        times = self._survey.no_rows["ds"]
        return times.dtype.kind == "M" and bool(times.dt.tz) == bool(marks.kept.time_zone)

    def _so_far(self, table: SeriesTable) -> SeriesTable:
        frame = self._known_by_now(table.frame.drop(columns=list(table.keys)), table.periods)
        if self._since > -math.inf:  # Not every source can leave the older rows out.
            frame = frame[stamps.positions(frame["ds"]) >= self._since].reset_index(drop=True)
        return replace(table, frame=frame, keys=())

    def _known_by_now(self, frame: pd.DataFrame, periods: dict[str, pd.DateOffset]) -> pd.DataFrame:
        """The rows that a run as of a date may see. That of a period is known once the period is over."""
        if not (self._as_of and len(frame)):
            return frame
        is_known = stamps.known_by(frame["ds"], self._as_of, self.timezone).copy()
        for length in set(periods.values()):
            rows = frame["unique_id"].isin([name for name in periods if periods[name] == length]).to_numpy()
            ends = frame["ds"][rows] + length - pd.Timedelta(seconds=1)
            is_known[rows] = stamps.known_by(ends, self._as_of, self.timezone)
        return frame[is_known].reset_index(drop=True)

    def _in_buckets(self, table: SeriesTable, front: float, reached: dict[str, float]) -> SeriesTable:
        """Apply source.resample. `reached` has the position of each known series' last bucket."""
        resample = self._spec.source.resample
        if not resample:
            return replace(table, frame=table.frame.assign(**{IS_EMPTY: False}))
        if table.frame.empty and not reached:
            return replace(table, frame=table.frame.assign(**{"y": np.nan, IS_EMPTY: False}))
        if reached and self.kept:
            table = replace(table, frame=in_zone(table.frame, self.kept.time_zone))
        starts = stamps.stamps_at(np.array(list(reached.values()), float), pd.Index(table.frame["ds"]))
        known, until_now = dict(zip(reached, starts, strict=True)), self._spec.source.settle is not None
        return resampled(table, resample, self._now, until_now=until_now, front=front, known=known)

    def _screened(self, table: SeriesTable, front: float) -> Batch:
        spec, unsettled = self._spec, 0
        if spec.source.settle is not None and len(table.frame):
            keep_empty = bool(spec.forecast and spec.build_model().future_columns)
            table, unsettled = screening.without_unsettled(
                table, self._now, spec.source.settle.total_seconds(), keep_empty=keep_empty
            )
        table, strays = screening.without_strays(table, self.present, front, self._run.previous_arrivals)
        return Batch(table, strays, unsettled)
