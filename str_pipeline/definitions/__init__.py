"""Pipelines as Dagster definitions."""

from str_pipeline.definitions.component import STRPipelineComponent
from str_pipeline.definitions.factory import build_definitions

__all__ = ["STRPipelineComponent", "build_definitions"]
