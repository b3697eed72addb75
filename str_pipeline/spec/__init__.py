"""The description of a pipeline: one validated object, whichever way it was declared."""

from str_pipeline.spec.loading import load_spec, parse_spec
from str_pipeline.spec.pipeline import PipelineSpec

__all__ = ["PipelineSpec", "load_spec", "parse_spec"]
