"""Pipelines as Dagster definitions."""

from str_pipeline.definitions.component import STRPipelineComponent
from str_pipeline.definitions.factory import build_definitions
from str_pipeline.definitions.resources import DatabaseResource, StoreResource

__all__ = ["DatabaseResource", "STRPipelineComponent", "StoreResource", "build_definitions"]
