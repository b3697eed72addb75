"""Decides, from hashes alone, how much work each series needs."""

import hashlib
from dataclasses import dataclass
from datetime import timedelta

import numpy as np

from str_core import __version__
from str_pipeline.spec import PipelineSpec
from str_pipeline.storage import formats
from str_pipeline.storage.records import Record


@dataclass(frozen=True)
class Job:
    """One series in one run. Its rows are `rows` of history, then `future_rows` of covariates."""

    unique_id: str
    action: str
    cause: str = ""
    reason: str = ""
    rows: int = 0
    future_rows: int = 0
    last: float = 0.0
    history_hash: str = ""
    model: str = ""
    inputs: str = ""

    @property
    def needs_worker(self) -> bool:
        return self.action in ("tuned", "refitted", "scored")


@dataclass(frozen=True)
class SeriesData:
    """A series as the planner sees it: a hash of each row, and the position of the last row of history."""

    unique_id: str
    row_hashes: np.ndarray
    rows: int
    last: float


class Planner:
    def __init__(self, spec: PipelineSpec, layout: str, calendar: bool, retune: bool = False) -> None:
        """`layout` describes the columns and their types, which the hashes of rows do not."""
        self._spec = spec
        self._calendar = calendar
        self._retune = retune
        self._model = formats.digest(spec.build_model().to_dict(), layout)
        # A setting that is not given must not change the hash, or stored results would not be reused.
        unhashed = {"incidents", *["min_duration"] * (spec.monitoring.min_duration is None)}
        self._outputs = formats.digest(
            spec.forecast and spec.forecast.model_dump(), spec.monitoring.model_dump(exclude=unhashed)
        )

    def plan(self, data: SeriesData, before: Record | None) -> Job:
        limit = self._spec.compute.max_series_rows
        if data.rows > limit:
            reason = f"It has {data.rows:,} rows, more than compute.max_series_rows ({limit:,})."
            return Job(data.unique_id, "none", reason=reason)
        model = formats.digest(self._model, self._spec.monitoring.masks(data.unique_id))
        inputs = formats.digest(hash_rows(data.row_hashes), model, self._outputs, __version__)
        if before and before.inputs == inputs and not self._retune:
            action = "reused" if before.status == "ok" else "none"
            return Job(data.unique_id, action, "nothing changed", before.reason, inputs=inputs)
        action, cause = self._choose(data, model, before)
        return Job(
            data.unique_id,
            action,
            cause,
            rows=data.rows,
            future_rows=len(data.row_hashes) - data.rows,
            last=data.last,
            history_hash=hash_rows(data.row_hashes[: data.rows]),
            model=model,
            inputs=inputs,
        )

    def _choose(self, data: SeriesData, model: str, before: Record | None) -> tuple[str, str]:
        search = self._spec.search
        if before is None or not before.fit_rows:
            return "tuned", "first fit"
        if self._retune:
            return "tuned", "asked for"
        if before.fit_model != model:
            return "tuned", "the model or the columns changed"
        if before.degraded:
            return "tuned", "the fit has degraded"
        if max(data.rows / before.tuned_rows, before.tuned_rows / data.rows) >= search.retune_on_growth:
            return "tuned", "the length changed"
        if self._calendar and _has_passed(search.retune_after, before.tuned_last, data.last):
            return "tuned", "retuning was due"
        if hash_rows(data.row_hashes[: before.fit_rows]) != before.fit_hash:
            return "refitted", "late or revised rows"
        if before.fit_release != __version__:
            return "refitted", "new release"
        if data.rows == before.fit_rows:
            return "scored", "settings or future rows changed"
        if not self._calendar or _has_passed(search.refit_after, before.fit_last, data.last):
            return "refitted", "refitting was due"
        return "scored", "new rows"


def hash_rows(row_hashes: np.ndarray) -> str:
    return hashlib.sha256(row_hashes.tobytes()).hexdigest()[:32]


def _has_passed(duration: timedelta, since: float, now: float) -> bool:
    return now > since and now - since >= duration.total_seconds()
