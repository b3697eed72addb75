"""A pipeline's resources, through which a deployment or a run can override its file."""

from collections.abc import Iterable
from typing import Any

import dagster as dg

from str_pipeline.base.credentials import expand
from str_pipeline.fleet.compute import Compute, open_compute
from str_pipeline.spec import PipelineSpec


class ComputeResource(dg.ConfigurableResource):
    """Where series are fitted, as in the pipeline file's `compute` section."""

    backend: str = "auto"
    workers: int | None = None
    address: str | None = None

    def open(self, tasks: int | None = None) -> Compute:
        """`tasks` is the number of items to come, if known. No worker starts before the first one."""
        address = expand(self.address) if self.backend in ("auto", "dask") else None
        return open_compute(self.backend, workers=self.workers, address=address, tasks=tasks)  # type: ignore[arg-type]


class StoreResource(dg.ConfigurableResource):
    """Where a pipeline keeps its outputs and state. What is left out is as in its file."""

    path: str | None = None
    """In place of `output.path`."""
    storage_options: dict[str, Any] | None = None
    """In place of `output.storage_options`."""

    def applied_to(self, spec: PipelineSpec) -> PipelineSpec:
        given = {"path": self.path, "storage_options": self.storage_options}
        output = spec.output.model_copy(update={key: one for key, one in given.items() if one is not None})
        return spec.model_copy(update={"output": output})


class DatabaseResource(dg.ConfigurableResource):
    """The databases of a pipeline that reads or writes SQL. What is left out is as in its file."""

    source_url: str | None = None
    """In place of `source.sql.url`."""
    output_url: str | None = None
    """In place of `output.sql.url`."""

    def applied_to(self, spec: PipelineSpec) -> PipelineSpec:
        for name, url in (("source", self.source_url), ("output", self.output_url)):
            if url and (section := getattr(spec, name)).sql:
                sql = section.sql.model_copy(update={"url": url})
                spec = spec.model_copy(update={name: section.model_copy(update={"sql": sql})})
        return spec


Location = StoreResource | DatabaseResource


def compute_key(spec: PipelineSpec) -> str:
    return f"{spec.identifier}_compute"


def store_key(spec: PipelineSpec) -> str:
    return f"{spec.identifier}_store"


def location_keys(spec: PipelineSpec) -> list[str]:
    return [store_key(spec), f"{spec.identifier}_database"]


def deployed(spec: PipelineSpec, locations: Iterable[Location]) -> PipelineSpec:
    for resource in locations:
        spec = resource.applied_to(spec)
    return spec
