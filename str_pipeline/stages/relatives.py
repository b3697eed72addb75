"""What the work on one series needs from the others, in a pipeline with totals."""

from collections import defaultdict
from functools import cached_property

import numpy as np
import pandas as pd

from str_core.dimensions.hierarchy import describe
from str_pipeline.stages.planning import Job
from str_pipeline.stages.run import Run
from str_pipeline.stages.series.forecasts import BOUNDED
from str_pipeline.storage.published import is_whole, read_table
from str_pipeline.storage.records import Record


class Relatives:
    """The fits from which short parts borrow patterns, and the reconciled forecasts of the last run."""

    def __init__(self, run: Run) -> None:
        self._run, self._fresh_fits = run, dict[str, bytes]()
        # Only a part that began or ended within a total can be shorter than it.
        self._totals_of: dict[str, list[str]] = defaultdict(list)
        for total, plan in sorted(run.plan["totals"].items(), key=lambda pair: pair[1]["parts"]):
            for part in plan["changes"]:
                self._totals_of[part].append(total)

    def waves(self) -> list[list[list[Job]]]:
        """The run's chunks in two waves. Parts that may borrow come second, when their totals are fitted."""
        return [self._wave(borrowing=False), self._wave(borrowing=True)]

    def note(self, record: Record) -> None:
        """Keep a total's new fit for the second wave."""
        if record.fit and self._run.plan["totals"].get(record.unique_id, {}).get("changes"):
            self._fresh_fits[record.unique_id] = record.fit

    def lenders(self, job: Job) -> tuple[tuple[str, bytes], ...]:
        """As `Task.lenders`."""
        run, found = self._run, []
        for total in self._totals_of[job.unique_id] if self._may_borrow(job) else ():
            if fit := self._fresh_fits.get(total) or run.previous.cell(total, "fit"):
                keys = run.dimensions_of(total)
                found.append((describe(list(keys), tuple(keys.values())), fit))
        return tuple(found)

    def published(self, name: str) -> pd.DataFrame | None:
        """As `Task.published`."""
        table, rows_of = self._forecasts
        return table.iloc[rows_of[name]] if name in rows_of else None

    def _wave(self, *, borrowing: bool) -> list[list[Job]]:
        chunks = ([job for job in chunk if self._may_borrow(job) == borrowing] for chunk in self._run.chunks)
        return list(filter(None, chunks))

    def _may_borrow(self, job: Job) -> bool:
        return job.action != "scored" and job.unique_id in self._totals_of

    @cached_property
    def _forecasts(self) -> tuple[pd.DataFrame, dict[str, np.ndarray]]:
        run = self._run
        listing = run.previous_tables.get("forecasts") if run.plan["totals"] else None
        if not (listing and listing.rows and is_whole(run.store, listing.files[0])):
            return pd.DataFrame(), {}
        table = read_table(run.store, listing, columns=["unique_id", "ds", *BOUNDED])
        return table, table.groupby("unique_id").indices
