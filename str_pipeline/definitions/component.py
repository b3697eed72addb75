"""A pipeline as a Dagster Component, for `defs.yaml`."""

from typing import Annotated, Any

import dagster as dg

from str_core import InputError
from str_pipeline.definitions.factory import build_definitions
from str_pipeline.definitions.resources import DatabaseResource, StoreResource
from str_pipeline.spec import load_spec, parse_spec


def _with_templates_filled(context: dg.ResolutionContext, value: Any) -> Any:
    """Leave plain text alone. Dagster would render it too, which turns "1.10" and "12_3" into numbers."""
    if isinstance(value, dict):
        return {key: _with_templates_filled(context.at_path(key), inner) for key, inner in value.items()}
    if isinstance(value, list):
        return [_with_templates_filled(context.at_path(place), inner) for place, inner in enumerate(value)]
    is_template = isinstance(value, str) and ("{{" in value or "{%" in value)
    return context.resolve_value(value) if is_template else value


_AS_WRITTEN = dg.Resolver(_with_templates_filled, inject_before_resolve=False)


class STRPipelineComponent(dg.Component, dg.Model, dg.Resolvable):
    """Seasonal-trend decomposition, forecasts and anomaly monitoring for many series.

    This Dagster Component gives the same definitions as `build_definitions`. Give it either `file` or
    `pipeline`.

    Attributes
    ----------
    file : str, optional
        The path of a pipeline file, from the folder of `defs.yaml`.
    pipeline : dict, optional
        The content of a pipeline file. Relative paths in it start from the folder of `defs.yaml`.
    store : dict, optional
        The fields of a `StoreResource`, to keep the outputs and state in another place.
    database : dict, optional
        The fields of a `DatabaseResource`, to use other databases.

    Examples
    --------
    In a project's `defs.yaml`:

    ```yaml
    type: str_pipeline.definitions.STRPipelineComponent
    attributes:
      file: sales.yaml
    ```

    In Python:

    >>> from str_pipeline.definitions import STRPipelineComponent
    >>> sales = {"name": "sales", "source": "sales.csv", "output": "out"}
    >>> component = STRPipelineComponent(pipeline=sales, store={"path": "staging"})
    >>> component.store
    {'path': 'staging'}
    """

    file: Annotated[str | None, _AS_WRITTEN] = None
    pipeline: Annotated[dict[str, Any] | None, _AS_WRITTEN] = None
    store: Annotated[dict[str, Any] | None, _AS_WRITTEN] = None
    database: Annotated[dict[str, Any] | None, _AS_WRITTEN] = None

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
