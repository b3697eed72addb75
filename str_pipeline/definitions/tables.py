"""A pipeline's tables as the values of assets, for downstream assets to load."""

from typing import IO, Any

import dagster as dg
import pandas as pd
import pyarrow.parquet as pq

from str_core import InputError
from str_pipeline.spec import PipelineSpec
from str_pipeline.storage.store import Store

DESCRIPTIONS = {
    "components": "A row for each series and time: its components, with their intervals.",
    "forecasts": "A row for each series and step ahead.",
    "status": "A row for each series: whether it could be fitted, and what the run did with it.",
}


def tables_key(spec: PipelineSpec) -> str:
    return f"{spec.identifier}_tables"


def describe_table(store: Store, run_id: str | None, table: str) -> dict[str, Any]:
    with _open(store, run_id, table) as file:
        found = pq.ParquetFile(file)
        columns = [dg.TableColumn(field.name, str(field.type)) for field in found.schema_arrow]
        return {
            "run": run_id,
            "dagster/row_count": found.metadata.num_rows,
            "dagster/column_schema": dg.TableSchema(columns),
        }


class Tables(dg.IOManager):
    """Loads a table as a pandas frame: that of the asset's last materialisation, or else the latest run's."""

    def __init__(self, spec: PipelineSpec) -> None:
        self._spec = spec

    def handle_output(self, context: dg.OutputContext, obj: Any) -> None:
        """The run has already stored its tables, since it publishes them all in one step."""

    def load_input(self, context: dg.InputContext) -> pd.DataFrame:
        event = context.instance.get_latest_materialization_event(context.asset_key)
        run = event and event.asset_materialization and event.asset_materialization.metadata.get("run")
        columns = (context.definition_metadata or {}).get("columns")

        def load() -> pd.DataFrame:
            run_id = str(run.value) if run else None
            with _open(Store.of(self._spec), run_id, context.asset_key.path[-1]) as file:
                return pd.read_parquet(file, columns=columns)

        return self._spec.redactor().guard(load)


def _open(store: Store, run_id: str | None, table: str) -> IO[bytes]:
    """In this order, since publishing moves a run's folder and retention later removes it."""
    folders = [store.staging(run_id), f"runs/{run_id}"] if run_id else []
    for folder in [*folders, f"runs/{store.latest()}"]:
        try:
            return store.folder.reader(f"{folder}/{table}.parquet")
        except FileNotFoundError:
            continue
    raise InputError(f"The pipeline has not published the table {table!r} yet. Run its job.")
