"""All stages in one call, for a backfill's partition."""

from typing import Any

from str_core import InputError
from str_pipeline.fleet.compute import Compute
from str_pipeline.reading import SeriesTable
from str_pipeline.stages import checks, fitting, publish, tables
from str_pipeline.stages.ingest import ingest
from str_pipeline.stages.run import Progress, Run


def run_stages(run: Run, table: SeriesTable, compute: Compute, progress: Progress) -> dict[str, Any]:
    """Returns the manifest."""
    ingest(run, table)
    fitting.search(run, compute, progress)
    fitting.decompose(run, compute, progress)
    for verdict in (checks.failed_share(run), checks.components_add_up(run)):
        if verdict.blocks:
            raise InputError(verdict.description)
    tables.write_decomposition(run)
    tables.write_anomalies(run)
    publish.report(run)
    return publish.publish(run)[0]
