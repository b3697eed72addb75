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
        """Open the backend. `tasks` is their number, if known. Workers start with the first task."""
        address = expand(self.address) if self.backend in ("auto", "dask") else None
        return open_compute(self.backend, workers=self.workers, address=address, tasks=tasks)  # type: ignore[arg-type]


class StoreResource(dg.ConfigurableResource):
    """Where a deployment keeps a pipeline's outputs and state.

    Attributes
    ----------
    path : str, optional
        A folder or URL, which replaces the pipeline file's `output.path`.
    storage_options : dict, optional
        Options for the object store, which replace the pipeline file's `output.storage_options`.
    """

    path: str | None = None
    storage_options: dict[str, Any] | None = None

    def applied_to(self, spec: PipelineSpec) -> PipelineSpec:
        given = {"path": self.path, "storage_options": self.storage_options}
        output = spec.output.model_copy(update={key: one for key, one in given.items() if one is not None})
        return spec.model_copy(update={"output": output})


class DatabaseResource(dg.ConfigurableResource):
    """The databases that a deployment uses for a pipeline that reads or writes SQL.

    Attributes
    ----------
    source_url : str, optional
        Replaces the pipeline file's `source.sql.url`.
    output_url : str, optional
        Replaces the pipeline file's `output.sql.url`.
    """

    source_url: str | None = None
    output_url: str | None = None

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
    """The spec with the locations that the deployment's resources override."""
    for resource in locations:
        spec = resource.applied_to(spec)
    return spec
