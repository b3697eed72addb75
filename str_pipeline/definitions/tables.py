"""A pipeline's tables as the values of assets, for downstream assets to load."""

from dataclasses import replace
from typing import Any

import dagster as dg
import pandas as pd

from str_core import InputError
from str_pipeline.definitions.resources import StoreResource, store_key
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages.run import Run
from str_pipeline.stages.tables.files import noted_listings
from str_pipeline.storage.published import Listing, listings, read_table
from str_pipeline.storage.store import Store

DESCRIPTIONS = {
    "components": "A row for each series and time: its components, with their intervals.",
    "status": "A row for each series: whether it could be fitted, and what the run did with it.",
    "forecasts": "A row for each series and step ahead.",
    "forecast_history": "The forecasts of earlier runs, with their origins and the times they were issued.",
    "accuracy": "A row for each series and horizon: how its recent forecasts compare with what happened.",
}
ABOUT_FORECASTS = ("forecasts", "forecast_history", "accuracy")


def tables_key(spec: PipelineSpec) -> str:
    return f"{spec.identifier}_tables"


def describe_table(run_id: str, table: Listing) -> dict[str, Any]:
    columns = [dg.TableColumn(name, kind) for name, kind in table.columns.items()]
    return {"run": run_id, "dagster/row_count": table.rows, "dagster/column_schema": dg.TableSchema(columns)}


def find_table(spec: PipelineSpec, run_id: str | None, table: str) -> tuple[str, Listing]:
    """Find a table of the given run, published or not. If that run has expired, use the latest run's."""
    store = Store.of(spec)
    if run_id and (noted := noted_listings(Run(spec, store, run_id)).get(table)):
        folder = f"runs/{run_id}"
        if not store.is_published(run_id):
            staged = [
                replace(file, path=file.path.replace(folder, store.staging(run_id))) for file in noted.files
            ]
            return run_id, replace(noted, files=tuple(staged))
    for candidate in filter(None, (run_id, store.latest())):
        if store.is_published(candidate) and (found := listings(store, candidate).get(table)):
            return candidate, found
    raise InputError(f"The pipeline has not published the table {table!r} yet. Run its job.")


def tables_manager(spec: PipelineSpec) -> dg.IOManagerDefinition:
    @dg.io_manager(required_resource_keys={store_key(spec)}, description="Loads the pipeline's tables.")
    def tables(context: dg.InitResourceContext) -> dg.IOManager:
        store: StoreResource = getattr(context.resources, store_key(spec))
        return _Tables(store.applied_to(spec))

    return tables


class _Tables(dg.IOManager):
    """Loads a table as a pandas frame: that of the asset's last materialisation, or else the latest run's."""

    def __init__(self, spec: PipelineSpec) -> None:
        self._spec = spec

    def handle_output(self, context: dg.OutputContext, obj: Any) -> None:
        """The run has already stored its tables, since it publishes them all in one step."""

    def load_input(self, context: dg.InputContext) -> pd.DataFrame:
        event = context.instance.get_latest_materialization_event(context.asset_key)
        run = event and event.asset_materialization and event.asset_materialization.metadata.get("run")
        columns = (context.definition_metadata or {}).get("columns")

        store = Store.of(self._spec)

        def load(run_id: str) -> pd.DataFrame:
            _, table = find_table(self._spec, run_id, context.asset_key.path[-1])
            return read_table(store, table, columns=columns)

        return self._spec.redactor().guard(
            lambda: store.reading(str(run.value) if run else store.latest() or "", load)
        )
