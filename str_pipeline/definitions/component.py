"""A pipeline as a Dagster Component, for `defs.yaml`."""

from typing import Any

import dagster as dg

from str_core import InputError
from str_pipeline.definitions.factory import build_definitions
from str_pipeline.definitions.resources import DatabaseResource, StoreResource
from str_pipeline.spec import load_spec, parse_spec


class STRPipelineComponent(dg.Component, dg.Model, dg.Resolvable):
    """Seasonal-trend decomposition, forecasts and anomaly monitoring for many series.

    Give `file`, the path of a pipeline file, or `pipeline`, its content. Paths start from this folder.
    `store` and `database` hold the fields of `StoreResource` and `DatabaseResource`.
    """

    file: str | None = None
    pipeline: dict[str, Any] | None = None
    store: dict[str, Any] | None = None
    database: dict[str, Any] | None = None

    def build_defs(self, context: dg.ComponentLoadContext) -> dg.Definitions:
        if (self.file is None) == (self.pipeline is None):
            raise InputError(f"{context.path}: give exactly one of the attributes file and pipeline.")
        spec = (
            parse_spec(self.pipeline or {}, context.path)
            if self.file is None
            else load_spec(context.path / self.file)
        )
        store, database = StoreResource(**self.store or {}), DatabaseResource(**self.database or {})
        return build_definitions(spec, store=store, database=database)
