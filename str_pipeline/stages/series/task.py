"""What a worker is given."""

from dataclasses import dataclass
from datetime import timedelta
from functools import cached_property

import pandas as pd

from str_core import AutoModel, Model
from str_pipeline.alerting.ledger import Entry
from str_pipeline.spec import PipelineSpec
from str_pipeline.spec.sections import Forecast, Monitoring
from str_pipeline.stages.planning import Job
from str_pipeline.storage.records import Record


@dataclass(frozen=True)
class Settings:
    """The part of a spec that workers need. It holds no locations or credentials."""

    model: Model | AutoModel
    forecast: Forecast | None
    monitoring: Monitoring
    error_ratio: float
    max_search_time: timedelta

    @classmethod
    def of(cls, spec: PipelineSpec) -> "Settings":
        ratio, limit = spec.search.retune_on_error_ratio, spec.compute.max_search_time
        return cls(spec.build_model(), spec.forecast, spec.monitoring, ratio, limit)


@dataclass(frozen=True)
class Task:
    """One series' work. `rows` follow its `settled` rows, which are given only if the work needs them."""

    job: Job
    rows: pd.DataFrame
    before: Record
    settled: pd.DataFrame | None = None
    searched: Record | None = None
    told: tuple[Entry, ...] = ()
    """The series' entries in the ledger."""

    @cached_property
    def recent_history(self) -> pd.DataFrame:
        """`rows` without the future of the covariates."""
        return self.rows.iloc[: self.job.rows - self.job.settled_count]

    @cached_property
    def all_rows(self) -> pd.DataFrame:
        if not self.job.settled_count:
            return self.rows
        assert self.settled is not None
        return pd.concat([self.settled, self.rows], ignore_index=True)

    @cached_property
    def history(self) -> pd.DataFrame:
        """`all_rows` without the future of the covariates."""
        return self.all_rows.iloc[: self.job.rows]
