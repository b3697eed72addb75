"""The compute backend as a Dagster resource, so that a run's configuration can override it."""

import dagster as dg

from str_pipeline.base.credentials import expand
from str_pipeline.fleet.compute import Compute, open_compute


class ComputeResource(dg.ConfigurableResource):
    """Where series are fitted, as in the pipeline file's `compute` section."""

    backend: str = "auto"
    workers: int | None = None
    address: str | None = None

    def open(self, tasks: int | None = None) -> Compute:
        """`tasks` is the number of items to come, if known. No worker starts before the first one."""
        address = expand(self.address) if self.backend in ("auto", "dask") else None
        return open_compute(self.backend, workers=self.workers, address=address, tasks=tasks)  # type: ignore[arg-type]
