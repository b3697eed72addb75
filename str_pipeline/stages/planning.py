"""Decides, from hashes alone, how much work each series needs."""

from dataclasses import dataclass, fields
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from str_core import __version__
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages.stamps import is_calendar, positions
from str_pipeline.storage import formats
from str_pipeline.storage.records import Record

ASKED_FOR = "asked for"
TOO_YOUNG = "too few values so far"
# A refit costs as much as the history is long. Refitting when it has grown by a fixed share makes the
# cost of a new row the same for any length.
GROWTH_BETWEEN_REFITS = 0.02


class Settled(NamedTuple):
    """A series' kept rows that are too old to be read again: their number, their hash and where they end."""

    rows: int = 0
    hash: str = ""
    until: float = 0.0

    def is_known_to(self, record: Record | None) -> bool:
        """Whether there are such rows, and the record was made from just these."""
        return (
            record is not None and self.rows > 0 and self[:2] == (record.settled_count, record.settled_hash)
        )


@dataclass(frozen=True)
class Job:
    """One series in one run.

    Attributes:
        action: "tuned", "refitted" or "scored" by a worker; "reused"; or "none", for the `reason` given.
        rows: The length of its history, which rows with the future of its covariates may follow.
        settled_count, settled_hash, settled_until: Of its settled rows, which are not in the run's input.
        is_between_refits: Whether its record has all that follows from those.
        needs_history: False if, moreover, no row has changed that could call for a refit.
        front: If it lags behind series that its forecasts must add up with, the position of their last value.
    """

    unique_id: str
    action: str
    cause: str = ""
    reason: str = ""
    rows: int = 0
    settled_count: int = 0
    settled_hash: str = ""
    settled_until: float = 0.0
    is_between_refits: bool = False
    needs_history: bool = True
    last: float = 0.0
    front: float | None = None
    history_hash: str = ""
    model: str = ""
    settings: str = ""
    inputs: str = ""

    def to_plain(self) -> dict[str, Any]:
        return {one.name: vars(self)[one.name] for one in fields(self) if vars(self)[one.name] != one.default}

    @property
    def needs_worker(self) -> bool:
        return self.action in ("tuned", "refitted", "scored")

    @property
    def size(self) -> int:
        """The rows that a worker will handle."""
        return self.rows if self.needs_history else self.rows - self.settled_count


@dataclass(frozen=True)
class SeriesData:
    """A series as the planner sees it.

    Attributes:
        row_hashes, at: The hash and the position of each row at hand. The first `recent_count` are history.
        skipped: The settled rows before them, if those were not loaded.
        settled: The settled rows, loaded or not.
    """

    unique_id: str
    row_hashes: np.ndarray
    at: np.ndarray
    recent_count: int
    skipped: Settled
    settled: Settled

    @property
    def rows(self) -> int:
        return self.skipped.rows + self.recent_count

    @property
    def last(self) -> float:
        return float(self.at[self.recent_count - 1])

    def is_stable_since(self, before: Record) -> bool:
        recent = slice(self.settled.rows - self.skipped.rows, self.recent_count)
        found = stable_hash(self.row_hashes[recent], self.at[recent], before.stable_until, before.last)
        return found == before.stable_hash

    def hash(self, count: int | None = None) -> str:
        """Hash the first `count` rows at hand, together with the skipped rows before them."""
        return hash_rows(self.row_hashes[:count], self.skipped.hash)


class Planner:
    def __init__(self, spec: PipelineSpec, data: pd.DataFrame, *, retune: bool) -> None:
        """`data` has the columns that the model reads. Hashes of rows do not tell their names or zone."""
        layout = repr([*data, str(getattr(data["ds"].dtype, "tz", "")), data["ds"].dtype.kind == "O"])
        self._spec = spec
        self._calendar = is_calendar(data["ds"])
        self._retune = retune
        self._model = formats.digest(spec.build_model().to_dict(), layout)
        # Newer settings count only where they are used, so that the hashes in older state still match.
        unused = [key for key in ("rules", "planned") if not getattr(spec.monitoring, key)]
        self._outputs = formats.digest(
            spec.forecast and spec.forecast.model_dump(),
            spec.monitoring.model_dump(exclude={"incidents", *unused}),
            spec.source.incremental and spec.source.incremental.lookback,
            __version__,
            *["with totals"] * bool(spec.totals),
        )

    def plan(self, data: SeriesData, before: Record | None, front: float | None = None) -> Job:
        limit = self._spec.compute.max_series_rows
        if data.rows > limit:
            reason = f"It has {data.rows:,} rows, more than compute.max_series_rows ({limit:,})."
            return Job(data.unique_id, "none", reason=reason)
        model = formats.digest(self._model, self._spec.monitoring.masks(data.unique_id))
        settings = formats.digest(model, self._outputs)
        inputs = formats.digest(data.hash(), settings, *[front] * (front is not None))
        if before and before.inputs == inputs and not self._retune:
            action = "reused" if before.status == "ok" else "none"
            return Job(data.unique_id, action, "nothing changed", before.reason, inputs=inputs)
        action, cause = self._choose(data, model, settings, before)
        is_between_refits = action == "scored" and data.settled.is_known_to(before)
        return Job(
            data.unique_id,
            action,
            cause,
            rows=data.rows,
            settled_count=data.settled.rows,
            settled_hash=data.settled.hash,
            settled_until=data.settled.until,
            is_between_refits=is_between_refits,
            needs_history=not (is_between_refits and before and data.is_stable_since(before)),
            last=data.last,
            front=front,
            history_hash=data.hash(data.recent_count),
            model=model,
            settings=settings,
            inputs=inputs,
        )

    def _choose(self, data: SeriesData, model: str, settings: str, before: Record | None) -> tuple[str, str]:
        search = self._spec.search
        if before is None or not before.fit_rows:
            return "tuned", "first fit"
        if self._retune:
            return "tuned", ASKED_FOR
        if before.fit_model != model:
            return "tuned", "the model or the columns changed"
        if before.degraded:
            return "tuned", "the fit has degraded"
        if max(data.rows / before.tuned_rows, before.tuned_rows / data.rows) >= search.retune_on_growth:
            return "tuned", "the length changed"
        if self._calendar and _has_passed(search.retune_after, before.tuned_last, data.last):
            return "tuned", "retuning was due"
        if before.fit_release != __version__:
            return "refitted", "new release"
        if before.borrows:
            return "refitted", "it borrows a seasonal pattern"
        if data.settled.is_known_to(before):
            return self._choose_for_recent_rows(data, settings, before)
        if data.hash(before.fit_rows) != before.fit_hash:
            return "refitted", "late or revised rows"
        if data.rows == before.fit_rows:
            return "scored", "settings or future rows changed"
        if not self._calendar or _has_passed(search.refit_after, before.fit_last, data.last):
            return "refitted", "refitting was due"
        return "scored", "new rows"

    def _choose_for_recent_rows(self, data: SeriesData, settings: str, before: Record) -> tuple[str, str]:
        """Plan an incremental series.

        Revised rows are scored again, but change no component until a refit. By default that waits until more
        rows are settled, when the series is planned from its whole history.
        """
        search = self._spec.search
        if before.settings != settings:
            return "refitted", "the settings changed" if before.settings else "it has come back"
        is_due = "refit_after" in search.model_fields_set
        if is_due and _has_passed(search.refit_after, before.fit_last, data.last):
            return "refitted", "refitting was due"
        return "scored", "new rows" if data.last > before.last else "late or revised rows"


def rows_between_refits(unique_id: str, rows: int) -> int:
    """Count the new rows that call for a refit. It varies by series, to spread the refits over runs."""
    spread = 0.5 + int(formats.digest(unique_id)[:4], 16) / 0x10000
    return round(GROWTH_BETWEEN_REFITS * spread * rows)


def hash_each_row(data: pd.DataFrame) -> np.ndarray:
    """Hash each row. Numbers count as floats, since one missing value turns an integer column to floats."""
    hashes = pd.util.hash_array(positions(data["ds"]))
    for name, cells in data.items():
        if name != "ds":
            values = cells.to_numpy(float if cells.dtype.kind in "iubf" else object)
            # The number 0 hashes to 0, and a gap that becomes a zero is a change.
            own = np.where(pd.isna(values), np.uint64(1), pd.util.hash_array(values))
            hashes = pd.util.hash_array(hashes + own)
    return hashes


def hash_rows(row_hashes: np.ndarray, earlier: str = "") -> str:
    """Add up the rows' hashes. Being a sum, it can continue from the hash of `earlier` rows."""
    return f"{(int(row_hashes.sum(dtype=np.uint64)) + int(earlier or '0', 16)) % 2**64:016x}"


def stable_hash(row_hashes: np.ndarray, at: np.ndarray, until: float, last: float) -> str:
    """Hash the rows up to `until`, and of the others up to `last` only their times."""
    return hash_rows(np.where(at <= until, row_hashes, pd.util.hash_array(at))[at <= last])


def _has_passed(duration: timedelta, since: float, now: float) -> bool:
    return now > since and now - since >= duration.total_seconds()
