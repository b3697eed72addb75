"""Brings the kept rows up to date during a read of the source, one batch of series at a time."""

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from str_pipeline.stages import stamps
from str_pipeline.stages.kept_rows.frames import as_frame, as_read, as_table, in_zone
from str_pipeline.stages.kept_rows.merging import Evidence, Window, merged
from str_pipeline.stages.long_tables import model_data, rows_by_series, up_to_last_value
from str_pipeline.stages.planning import Settled, hash_each_row, hash_rows, rows_between_refits
from str_pipeline.stages.run import Run
from str_pipeline.stages.source.arrivals import growth
from str_pipeline.stages.source.stretches import usual_gaps
from str_pipeline.stages.source.watermarks import lookback_of
from str_pipeline.storage import formats
from str_pipeline.storage.rows import DELIVERY, FIELDS, RECENT, SETTLED, KeptRows, KeptSeries, RowWriter

# Enough to show a series' rhythm of gaps, and to draw it.
FEWEST_RECENT_ROWS = 200


@dataclass(frozen=True)
class Joined:
    """A batch's kept and new rows together.

    Attributes:
        changed_from: For each series, the first position at which its rows differ from the kept ones.
        excerpts: The series whose settled rows were not loaded.
        grown: The series that have enough new rows for more to be settled.
    """

    frame: pd.DataFrame
    changed_from: dict[str, float]
    excerpts: set[str]
    grown: set[str]


class Keeper:
    """Joins the source's rows to the kept ones, and stores the result.

    Args:
        run: The run that reads.
        kept: The rows so far.
        known: Those of their series that go on. The rows of any other are replaced.
        windows: For each of those, the span in which the source's rows count.
    """

    def __init__(
        self, run: Run, kept: KeptRows, known: Mapping[str, KeptSeries], windows: Mapping[str, Window]
    ) -> None:
        self._run, self._kept, self._known, self._windows = run, kept, known, windows
        self._zone = kept.time_zone if known else None
        self.writer, self.evidence = RowWriter(kept, run.id), Evidence()

    def join(self, sent: pd.DataFrame, names: Collection[str]) -> Joined:
        """Add the kept rows of the known series in `names` to the rows that the source has sent."""
        starts = {name: self._windows[name].start for name in names}
        at = stamps.positions(sent["ds"])
        is_asked = at >= sent["unique_id"].map(starts).to_numpy(float, na_value=-math.inf)
        sent, at = in_zone(sent[is_asked].reset_index(drop=True), self._zone), at[is_asked]
        ends = sent["unique_id"].map({name: self._known[name].last for name in names})
        added = sent["unique_id"][at > ends.to_numpy(float, na_value=math.inf)].value_counts().to_dict()
        grown = {name for name in names if _has_grown(self._known[name], added.get(name, 0))}
        excerpts = {name for name in names if name not in grown and self._can_skip_settled(self._known[name])}
        tables = (
            (name, table)
            for name in sorted(names)
            for table in self._kept.rows(name, [RECENT] if name in excerpts else FIELDS)
        )
        frame, changed = merged(as_frame(tables, self._zone), sent, self._known, self._windows, self.evidence)
        # The model may have gained a column since these rows were kept.
        return Joined(
            frame.reindex(columns=frame.columns.union(sent.columns, False)), changed, excerpts, grown
        )

    def keep(self, joined: Joined, judged: pd.DataFrame, present: float) -> dict[str, Settled]:
        """Store a batch's rows, of which the run will see those in `judged`. Return what is settled."""
        frame, table = joined.frame, as_table(joined.frame)
        at, deliveries = stamps.positions(frame["ds"]), frame[DELIVERY].to_numpy()
        judged_at, has_value = stamps.positions(judged["ds"]), judged["y"].notna().to_numpy()
        judged_rows, settled = rows_by_series(judged), {}
        for name, rows in rows_by_series(frame).items():
            own = up_to_last_value(judged_rows.get(name, rows[:0]), has_value)
            series = self._described(
                name, at[rows], deliveries[rows], judged_at[own[has_value[own]]], present
            )
            stored, changed_from = table.slice(rows[0], len(rows)), joined.changed_from[name]
            if name in joined.excerpts:
                series = replace(series, rows=series.settled_count + len(rows), first=self._known[name].first)
                changes = {RECENT: stored} if changed_from < math.inf else {}
            else:
                series = self._resettled(series, at[rows], judged_at[own], has_grown=name in joined.grown)
                changes = self._changes(series, stored, changed_from)
                series = self._hashed(series, frame.iloc[rows[: series.settled_count]], SETTLED in changes)
            self.writer.put(series, **changes)
            settled[name] = _settled_of(series)
        return settled

    def _can_skip_settled(self, series: KeptSeries) -> bool:
        """Whether the settled rows are as the last published run saw them, and the source left them alone."""
        name = series.unique_id
        return (
            _settled_of(series).is_known_to(self._run.previous.all_summaries.get(name))
            and name in self._run.previous_arrivals
            and series.settled_until < self._windows[name].start
            and series.hashed_as == self._hashed_as(name)
        )

    def _described(
        self, name: str, at: np.ndarray, deliveries: np.ndarray, values_at: np.ndarray, present: float
    ) -> KeptSeries:
        series = self._known.get(name) or KeptSeries(name, first_delivery=self._kept.next_number)
        watermark = min(self._continued_from(series, values_at) if len(values_at) else float(at[0]), present)
        if watermark > series.watermark:
            series = replace(series, advanced_at=present)
        elif present < series.watermark:  # A run as of an earlier date, which will be refused.
            watermark = series.watermark
        return replace(measured(series, at, deliveries), watermark=watermark, has_left=False)

    def _continued_from(self, series: KeptSeries, values_at: np.ndarray) -> float:
        """The earliest position after which the series' next rows may come.

        Rows after a leap may have wrong dates, however many they are, until a run has seen them continued.
        """
        before = self._run.previous_arrivals.get(series.unique_id)
        stretches, end = growth(values_at, before)
        if before and end > before.steady_until:
            return end
        starts = [float(values_at[gap.rows - 1]) for gap in stretches.gaps if gap.is_leap]
        before_leap = max((start for start in starts if start < end), default=end)
        return min(max(before_leap, series.watermark), end)

    def _resettled(
        self, series: KeptSeries, at: np.ndarray, judged: np.ndarray, *, has_grown: bool
    ) -> KeptSeries:
        """Settle the rows that the next run will not read again, except for the last few.

        A series that has hardly grown keeps its line, since moving it costs as much as the history is long.
        """
        judged = judged[judged <= series.watermark]
        count = count_to_settle(judged, series.watermark - lookback_of(self._run.spec))
        if not np.array_equal(at[:count], judged[:count]):  # Settled rows are never left out again.
            count = 0
        so_far = int(np.searchsorted(at, series.settled_until, side="right")) if series.settled_count else 0
        if 0 < so_far <= count and not has_grown:
            return replace(series, settled_count=so_far)
        until = float(at[count - 1]) if count else 0.0
        return replace(series, settled_count=count, settled_until=until, rows_when_settled=len(at))

    def _changes(self, series: KeptSeries, rows: pa.Table, changed_from: float) -> dict[str, pa.Table]:
        before, count = self._known.get(series.unique_id), series.settled_count
        if (
            before is None
            or before.settled_count != count
            or (count and changed_from <= series.settled_until)
        ):
            return {SETTLED: rows.slice(0, count), RECENT: rows.slice(count)}
        return {RECENT: rows.slice(count)} if changed_from < math.inf else {}

    def _hashed(self, series: KeptSeries, settled: pd.DataFrame, has_changed: bool) -> KeptSeries:
        name = series.unique_id
        hashed_as = self._hashed_as(name)
        if settled.empty:
            return replace(series, settled_hash="", hashed_as="")
        if series.hashed_as == hashed_as and not has_changed:
            return series
        data = model_data(as_read(settled, self._run.spec), self._run.settings_of(name).model.columns)
        return replace(series, settled_hash=hash_rows(hash_each_row(data)), hashed_as=hashed_as)

    def _hashed_as(self, name: str) -> str:
        return formats.digest(self._run.settings_of(name).model.columns, self._run.spec.source.missing)


def count_to_settle(at: np.ndarray, read_from: float) -> int:
    """How many rows lie before the position from which the next run reads, and are not among the last few."""
    if len(at) <= FEWEST_RECENT_ROWS:
        return 0
    return int(at.searchsorted(min(read_from, at[-FEWEST_RECENT_ROWS])))


def measured(series: KeptSeries, at: np.ndarray, deliveries: np.ndarray) -> KeptSeries:
    """The series with the figures that follow from the positions and deliveries of its rows."""
    if len(sent := np.flatnonzero(deliveries)):
        series = replace(series, last_sent=float(at[sent[-1]]), last_delivery=int(deliveries[sent[-1]]))
    return replace(series, rows=len(at), first=float(at[0]), last=float(at[-1]), step=usual_gaps(at)[0])


def _settled_of(series: KeptSeries) -> Settled:
    return Settled(series.settled_count, series.settled_hash, series.settled_until)


def _has_grown(series: KeptSeries, added: int) -> bool:
    new_rows = series.rows + added - series.rows_when_settled
    return new_rows >= max(rows_between_refits(series.unique_id, series.rows_when_settled), 1)
