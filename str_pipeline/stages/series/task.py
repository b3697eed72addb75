"""What a worker is given."""

from dataclasses import dataclass, replace
from datetime import timedelta
from functools import cached_property

import numpy as np
import pandas as pd

from str_core import AutoModel, Model
from str_core.data.rates import rate_of
from str_pipeline.alerting.ledger import Entry
from str_pipeline.spec import PipelineSpec
from str_pipeline.spec.sections import Forecast, Monitoring
from str_pipeline.stages.planning import Job, hash_each_row
from str_pipeline.stages.stamps import positions
from str_pipeline.storage.records import Record


@dataclass(frozen=True)
class Settings:
    """The part of a spec that workers need. It holds no locations or credentials."""

    model: Model | AutoModel
    forecast: Forecast | None
    monitoring: Monitoring
    error_ratio: float
    max_search_time: timedelta
    has_totals: bool

    @classmethod
    def of(cls, spec: PipelineSpec) -> "Settings":
        ratio, limit = spec.search.retune_on_error_ratio, spec.compute.max_search_time
        return cls(spec.build_model(), spec.forecast, spec.monitoring, ratio, limit, bool(spec.totals))


@dataclass(frozen=True)
class Task:
    """One series' work.

    Attributes:
        given: The rows after the settled ones, which may end with the future of the covariates.
        settled: The settled rows, unless the work is known not to need them.
        told: The series' entries in the ledger.
        lenders: The name and the saved fit of each total that may lend it a pattern, the smallest first.
        published: The forecast that the last run published for it, if that was not its own.
    """

    settings: Settings
    job: Job
    before: Record
    given: pd.DataFrame
    settled: pd.DataFrame | None = None
    told: tuple[Entry, ...] = ()
    lenders: tuple[tuple[str, bytes], ...] = ()
    published: pd.DataFrame | None = None

    def instead(self, action: str, cause: str) -> "Task":
        """The task with more work than was planned."""
        return replace(self, job=replace(self.job, action=action, cause=cause, is_between_refits=False))

    @cached_property
    def rows(self) -> pd.DataFrame:
        """The history to work on. Between the refits of an incremental series, only its recent rows."""
        count = self.job.rows - self.job.settled_count
        recent = self.given if count == len(self.given) else self.given.iloc[:count]
        if self.job.is_between_refits or not self.job.settled_count:
            return recent
        assert self.settled is not None, "The planner should have sent the history."
        return pd.concat([self.settled, recent], ignore_index=True)

    @property
    def recent(self) -> slice:
        """Those of the `rows` that are not settled."""
        return slice(0 if self.job.is_between_refits else self.job.settled_count, None)

    @cached_property
    def stamps(self) -> pd.Index:
        return pd.Index(self.rows["ds"])

    @cached_property
    def at(self) -> np.ndarray:
        return positions(self.stamps)

    @cached_property
    def y(self) -> np.ndarray:
        """The values, or with a denominator the rates."""
        return rate_of(self.rows["y"].to_numpy(float), self.per)

    @cached_property
    def per(self) -> np.ndarray:
        name = self.settings.model.per
        return np.ones(len(self.rows)) if name is None else self.rows[name].to_numpy(float)

    @cached_property
    def row_hashes(self) -> np.ndarray:
        return hash_each_row(self.rows)

    @property
    def last_value(self) -> float:
        """The position of the last row that has a value."""
        return float(self.at[~np.isnan(self.y)][-1])
