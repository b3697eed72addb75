"""Everything under `defs`, with the team's own resources."""

import os
from pathlib import Path

import dagster as dg
from dagster_duckdb import DuckDBResource
from dagster_duckdb_pandas import DuckDBPandasIOManager


@dg.definitions
def defs() -> dg.Definitions:
    database = str(Path(os.environ["WAREHOUSE_DATA"], "warehouse.duckdb"))
    own = dg.Definitions(
        resources={
            "io_manager": DuckDBPandasIOManager(database=database),
            "duckdb": DuckDBResource(database=database),
        },
        # Only one process at a time can write to a DuckDB file.
        executor=dg.in_process_executor,
    )
    return dg.Definitions.merge(own, dg.load_from_defs_folder(path_within_project=Path(__file__).parent))
