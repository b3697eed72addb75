"""A pipeline as a Dagster Component, for `defs.yaml`."""

from typing import Any

import dagster as dg

from str_core import InputError
from str_pipeline.definitions.factory import build_definitions
from str_pipeline.spec import load_spec, parse_spec


class STRPipelineComponent(dg.Component, dg.Model, dg.Resolvable):
    """Seasonal-trend decomposition, forecasts and anomaly monitoring for many series.

    Give `file`, the path of a pipeline file, or `pipeline`, its content. Paths start from this folder.
    """

    file: str | None = None
    pipeline: dict[str, Any] | None = None

    def build_defs(self, context: dg.ComponentLoadContext) -> dg.Definitions:
        if self.file is not None and self.pipeline is None:
            return build_definitions(load_spec(context.path / self.file))
        if self.pipeline is not None and self.file is None:
            return build_definitions(parse_spec(self.pipeline, context.path))
        raise InputError(f"{context.path}: give exactly one of the attributes file and pipeline.")
