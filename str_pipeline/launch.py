"""Runs a pipeline file once through Dagster, in this process."""

import os
import time
import uuid
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import dagster as dg
import pandas as pd
import pyarrow.parquet as pq
from filelock import Timeout

from str_core import InputError
from str_pipeline.alerting.outbox import report_failure
from str_pipeline.definitions import build_definitions
from str_pipeline.definitions.automation import failure_reason
from str_pipeline.definitions.display import console
from str_pipeline.definitions.home import open_instance
from str_pipeline.definitions.resources import compute_key
from str_pipeline.definitions.runs import fail_dead_runs
from str_pipeline.definitions.served import standalone_specs
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages.publish import note_failure
from str_pipeline.storage.store import Store


class RunFailed(RuntimeError):
    """The run stopped for a reason other than unusable input or a fault of the machine."""


@dataclass(frozen=True)
class Published:
    """What a run has published.

    Attributes
    ----------
    folder : str
        The folder that holds the run's tables and its report.
    manifest : dict
        The content of the run's `manifest.json`: its settings, versions, counts and notes.
    status : pandas.DataFrame
        A row for each series, which says whether it could be fitted and what the run did with it.
    """

    folder: str
    manifest: dict[str, Any]
    status: pd.DataFrame


def run_pipeline(
    file: str | os.PathLike[str],
    *,
    as_of: str | None = None,
    live: bool = False,
    retune: bool = False,
    reread: bool = False,
    backend: str | None = None,
    workers: int | None = None,
    home: str | os.PathLike[str] | None = None,
) -> Published:
    """Run a pipeline once through Dagster, as `strd run` does.

    If another run of the pipeline is under way, the call waits for it.

    Parameters
    ----------
    file : str or path
        The pipeline file.
    as_of : str, optional
        A date or time, such as `"2024-03-01"`. The run sees no data after it. Such a run is a backfill,
        which neither moves `latest` nor sends alerts, unless `live` is set.
    live : bool, default False
        Treat `as_of` as the present: continue from the latest run, move `latest` and send alerts.
    retune : bool, default False
        Search the smoothing parameters of every series again.
    reread : bool, default False
        Read the whole source although `source.incremental` is set, as is needed after old rows change.
    backend : {"auto", "serial", "pool", "dask"}, optional
        Where series are fitted. The default is the file's `compute.backend`.
    workers : int, optional
        The number of worker processes. The default is the file's `compute.workers`.
    home : str or path, optional
        The folder in which Dagster records the run. The default is `DAGSTER_HOME`, then `./dagster_home`
        if it has a `dagster.yaml`, and otherwise a folder in the user's state directory.

    Returns
    -------
    Published
        The run's `folder`, its `manifest`, and the `status` table of its series. A series that fails is
        listed there and raises no error.

    Raises
    ------
    InputError
        If the pipeline file or the source cannot be used.
    OSError
        If a file, an object store or a database cannot be read or written.
    RunFailed
        If a blocking check fails, or the run stops for another reason.

    Examples
    --------
    >>> from pathlib import Path
    >>> import numpy as np
    >>> import pandas as pd
    >>> from str_pipeline.launch import run_pipeline
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> sales = 100 + 20 * (days.day_of_week >= 5) + np.random.default_rng(0).normal(size=70)
    >>> pd.DataFrame({"shop": "north", "day": days, "sales": sales}).to_csv("sales.csv", index=False)
    >>> _ = Path("sales.yaml").write_text('''
    ... name: sales
    ... source: {path: sales.csv, time: day, value: sales, id: shop}
    ... forecast: {horizon: 7}
    ... output: out
    ... ''')
    >>> published = run_pipeline("sales.yaml")
    >>> published.status[["unique_id", "status", "action"]]
      unique_id status action
    0     north     ok  tuned
    """
    path = Path(file).absolute()
    (spec,) = standalone_specs([path])
    compute = {"backend": backend or spec.compute.backend, "workers": workers or spec.compute.workers}
    config = {
        "loggers": {"console": {"config": {"log_level": "CRITICAL"}}},
        "ops": {
            f"{spec.identifier}__input": {
                "config": {"as_of": as_of, "live": live, "retune": retune, "reread": reread}
            }
        },
        "resources": {compute_key(spec): {"config": compute | {"address": spec.compute.address}}},
    }
    job = dg.build_reconstructable_job(__name__, "job_of", (str(path),), {"call": uuid.uuid4().hex})

    def execute() -> Published:
        store = Store.of(spec)
        # Overlapping runs are safe, but the second would only repeat the work of the first.
        lock = store.folder.lock("run")
        try:
            lock.acquire(timeout=0)
        except Timeout:
            console.info(f"Waiting for another run of {spec.name} to finish")
            lock.acquire()
        try:
            with open_instance(Path(home) if home else None) as instance:
                fail_dead_runs(instance, job.job_name)
                # A daemon that shares this home could not launch a retry: it does not know the file.
                with dg.execute_job(job, instance, config, tags={"dagster/max_retries": "0"}) as result:
                    return _outcome(spec, store, result, is_live=live or not as_of)
        finally:
            lock.release()

    return spec.redactor().guard(execute)


def job_of(file: str, call: str) -> dg.JobDefinition:
    """Build the job. Dagster caches it by these arguments, so a new `call` makes it reread the file."""
    (spec,) = standalone_specs([Path(file)])
    return build_definitions(spec).resolve_job_def(f"{spec.identifier}_job")


def _outcome(spec: PipelineSpec, store: Store, result: Any, *, is_live: bool) -> Published:
    if not result.success:
        error = _error(result)
        if not isinstance(error, KeyboardInterrupt):
            _clean_up(store, result)
            if is_live:
                note_failure(spec, str(error), time.time())
            if problem := report_failure(spec, result.run_id, str(error)):
                console.warning(problem)
        raise error
    run_id = result.asset_materializations_for_node(f"{spec.identifier}__published")[0].metadata["run"].value
    return store.reading(run_id, lambda found: _published(store, found))


def _published(store: Store, run_id: str) -> Published:
    with store.folder.reader(f"runs/{run_id}/status.parquet") as file:
        # It is the last read before the process exits, when no thread of Arrow may still hold the file.
        status = pq.ParquetFile(file, pre_buffer=False).read(use_threads=False).to_pandas()
    name = (
        "latest"
        if store.latest() == run_id and store.folder.exists("latest/manifest.json")
        else f"runs/{run_id}"
    )
    return Published(store.folder.address(name), store.manifest(run_id), status)


def _clean_up(store: Store, result: Any) -> None:
    """Remove the failed run's working files, since nothing can re-execute it. Its checkpoints stay."""
    try:
        for run_id in store.run_ids("work"):
            if f"Z-{result.run_id[:8]}" in run_id:
                store.discard(run_id)
    except Exception:  # The run's own failure is the one to report. A later run removes what is left here.
        return


def _error(result: Any) -> BaseException:
    for check in result.get_asset_check_evaluations():
        if not check.passed and check.severity == dg.AssetCheckSeverity.ERROR:
            return RunFailed(f"Nothing was published. {check.description}")
    failures = result.get_step_failure_events()
    for data in (event.step_failure_data for event in failures):
        if data.user_failure_data:
            is_input = data.user_failure_data.metadata["fault"].value == "input"
            return (InputError if is_input else OSError)(failure_reason(failures))
        if data.error.cls_name == "DagsterExecutionInterruptedError":
            return KeyboardInterrupt()
        return RunFailed((data.error.cause or data.error).to_string())
    return RunFailed(next(e.message for e in reversed(result.all_events) if e.message))
