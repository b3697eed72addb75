"""Runs the benchmark's Dagster jobs in this process."""

from pathlib import Path
from typing import Any

import dagster as dg
from filelock import Timeout

from str_core import InputError
from str_pipeline.bench.definitions import APPLICATIONS_JOB, GROUP, REAL_JOB, STUDY_JOB, BenchSettings, defs
from str_pipeline.bench.machine import require_packages
from str_pipeline.definitions.home import open_instance
from str_pipeline.definitions.runs import fail_dead_runs


def run_study(settings: BenchSettings, **compute: Any) -> Path:
    """Run the study and return the path of its HTML report. `compute` configures the `ComputeResource`."""
    settings.plan().check()
    _execute(STUDY_JOB, settings, {"bench_compute": {"config": compute}})
    return Path(settings.output) / "study.html"


def run_real(settings: BenchSettings, **compute: Any) -> Path:
    settings.corpus()
    _execute(REAL_JOB, settings, {"bench_compute": {"config": compute}})
    return Path(settings.output) / "real.html"


def run_applications(settings: BenchSettings) -> Path:
    require_packages("statsmodels", "tbats")
    settings.datasets()
    _execute(APPLICATIONS_JOB, settings, {})
    return Path(settings.output) / "applications.html"


def job_named(name: str) -> dg.JobDefinition:
    return defs.resolve_job_def(name)


def _execute(name: str, settings: BenchSettings, resources: dict[str, Any]) -> None:
    config = {
        "loggers": {"console": {"config": {"log_level": "CRITICAL"}}},
        "resources": resources | {"bench_settings": {"config": settings.model_dump()}},
    }
    job = dg.build_reconstructable_job(__name__, "job_named", (name,))
    try:
        with settings.folder().lock(name).acquire(timeout=0), open_instance() as instance:
            fail_dead_runs(instance, GROUP)
            with dg.execute_job(job, instance, config, raise_on_error=True) as result:
                if not result.success:  # Errors were raised above, which leaves a cancelled run.
                    raise KeyboardInterrupt
    except dg.DagsterExecutionInterruptedError:
        raise KeyboardInterrupt from None
    except Timeout:
        raise InputError(
            f"Another run is writing to {settings.output}. Wait for it, or choose another output folder."
        ) from None
