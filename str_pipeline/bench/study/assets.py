"""A study as Dagster assets: one for each section, with a check, and then its statistics and its report."""

import json
import logging
import re
from collections.abc import Callable
from dataclasses import dataclass, field
from os import PathLike
from pathlib import Path
from typing import Any

import dagster as dg
import pandas as pd
from filelock import Timeout

from str_core import InputError
from str_pipeline.bench.document import Document
from str_pipeline.bench.machine import describe_machine
from str_pipeline.bench.study.engine import score_task
from str_pipeline.bench.study.report import failures, report_sections
from str_pipeline.bench.study.spec import Study, load_outline, load_study
from str_pipeline.bench.study.statistics import summarise, worsened
from str_pipeline.definitions.display import progress, tell
from str_pipeline.definitions.home import open_instance
from str_pipeline.definitions.resources import ComputeResource
from str_pipeline.definitions.runs import LANE, fail_dead_runs, record_process
from str_pipeline.storage.folder import LocalFolder

FAILURES_TOLD = 10
QUIET = {"loggers": {"console": {"config": {"log_level": "CRITICAL"}}}}
Context = dg.AssetExecutionContext


@dataclass(frozen=True)
class Layout:
    """The names of a study's assets and files. Each run gets its `Study` from the resource of its `name`."""

    group: str
    name: str
    tables: dict[str, str]
    """The name of each section's asset and table."""
    prefix: str = ""
    page: str = "study"
    renamed: dict[str, str] = field(default_factory=dict)
    further_tables: Callable[[pd.DataFrame, pd.DataFrame], dict[str, pd.DataFrame]] = lambda *_: {}

    def load(self, study: Study, section: str) -> pd.DataFrame:
        table = pd.read_parquet(study.output / f"{self.tables[section]}.parquet")
        table = table.rename(columns={new: old for old, new in self.renamed.items()})
        # Release 0.2 stored forecasts without their origin.
        return table.assign(**{key: "" for key in study.tasks[section].keys if key not in table})

    def assets(self) -> list[dg.AssetsDefinition]:
        sections = [self._asset(name, self._score, section) for section, name in self.tables.items()]
        statistics = self._asset(f"{self.prefix}statistics", self._statistics, deps=sections)
        return [*sections, statistics, self._asset(f"{self.prefix}report", self._report, deps=[statistics])]

    def _asset(self, name: str, work: Callable, *section: str, deps: Any = ()) -> dg.AssetsDefinition:
        key = dg.AssetKey([self.group, name])
        checks = [dg.AssetCheckSpec("no_method_is_worse", asset=key)] * len(section)
        about = {"group_name": self.group, "description": work.__doc__, "required_resource_keys": {self.name}}

        @dg.asset(key=key, deps=deps, check_specs=checks, **about)  # type: ignore[call-overload]
        def step(context: Context) -> dg.MaterializeResult:
            record_process(context.instance, context.run)
            return work(*section, context, getattr(context.resources, self.name))

        return step

    def _score(self, section: str, context: Context, study: Study) -> dg.MaterializeResult:
        """A row for each method on each case, with its scores and time, or the reason it failed."""
        if not (task := study.tasks.get(section)):
            save(study.output, {self.tables[section]: pd.DataFrame(columns=["method", "failure"])})
            return dg.MaterializeResult(check_results=[dg.AssetCheckResult(passed=True)])
        with ComputeResource(**study.compute.model_dump()).open() as compute:
            table, examples, fits, reused = score_task(
                task, study, compute, progress(context, section, "fits")
            )
        try:
            last = self.load(study, section)
        except (OSError, ValueError):  # There was no last run, or its table is damaged.
            last = table
        worse, failed = list(worsened(task, table, last, study.tolerance)), int(table["failure"].count())
        save(study.output, {self.tables[section]: table.rename(columns=self.renamed)})
        save(study.output, {"examples": examples} if section == "decomposition" else {})
        tell(context, f"{section}: {fits:,} fits: {reused:,} kept from earlier runs, {failed:,} failed")
        reasons = [
            "{} failed in {} fits, first at {}: {}".format(*row) for row in failures(task, table).values
        ]
        for text in [*task.notes(), *reasons[:FAILURES_TOLD], *worse]:
            tell(context, f"{section}: {text}", logging.WARNING)
        check = dg.AssetCheckResult(passed=not worse, metadata={"worse": "\n".join(worse)})
        counts = {"dagster/row_count": len(table), "reused": reused, "failed": failed}
        return dg.MaterializeResult(metadata=counts, check_results=[check])

    def _statistics(self, context: Context, study: Study) -> dg.MaterializeResult:
        """The mean of each method's scores in each group, and its paired comparison with the baseline."""
        for section, task in study.tasks.items():
            summary = summarise(task, table := self.load(study, section))
            save(study.output, {f"{section}_summary": summary} | self.further_tables(table, summary))
        return dg.MaterializeResult()

    def _report(self, context: Context, study: Study) -> dg.MaterializeResult:
        """The tables and plots, and a record of what they were made from."""
        folder, parts = LocalFolder(study.output), []
        for section, task in study.tasks.items():
            for stale in study.output.glob(f"tables/{section}-*"):  # Such as that of failures since mended.
                stale.unlink()
            table = self.load(study, section)
            # The summary is made again, because release 0.2 stored none.
            parts += report_sections(section, task, table, summarise(task, table))
        Document("Study", f"Seed {study.seed}. {describe_machine()}", parts).write(folder, self.page)
        folder.write(f"{self.page}.json", json.dumps(study.record(), indent=1, ensure_ascii=False).encode())
        page = dg.MetadataValue.path(folder.address(f"{self.page}.html"))
        return dg.MaterializeResult(metadata={"report": page})

    def run(self, study: Study) -> bool:
        """Run the study in this process, and say whether its checks passed."""
        resource = dg.ResourceDefinition.hardcoded_resource(study)
        return launch(self.name, self.assets(), study.output, {self.name: resource})


def layout_of(path: Path, sections: list[str]) -> Layout:
    name = "study_" + re.sub(r"\W", "_", path.stem, flags=re.ASCII)
    return Layout(name, name, {section: section for section in sections})


def study_definitions(path: str | PathLike[str]) -> dg.Definitions:
    """The assets, checks, job and schedule of a study file. Each run reads the file and its data afresh.

    Parameters
    ----------
    path : str or path
        The study file. One called `sales.yaml` gives the job `study_sales`, and assets with that prefix.
    """
    settings, sections = load_outline(file := Path(path).absolute())
    layout = layout_of(file, sections)
    work, schedules = job(layout.name, assets := layout.assets()), []
    if when := settings.schedule:
        timing: dict[str, Any] = {"cron_schedule": when.cron, "execution_timezone": when.timezone}
        schedules.append(
            dg.ScheduleDefinition(job=work, default_status=dg.DefaultScheduleStatus.RUNNING, **timing)
        )
    resource = dg.ResourceDefinition(lambda _: load_study(file))
    return dg.Definitions(assets=assets, jobs=[work], schedules=schedules, resources={layout.name: resource})


def job(name: str, assets: list[dg.AssetsDefinition]) -> Any:
    tags = {LANE: name, "dagster/max_retries": "0"}
    return dg.define_asset_job(name, assets, executor_def=dg.in_process_executor, tags=tags)


def launch(name: str, assets: list[dg.AssetsDefinition], output: Path, resources: dict[str, Any]) -> bool:
    work = dg.Definitions(assets=assets, jobs=[job(name, assets)], resources=resources).resolve_job_def(name)
    try:
        with LocalFolder(output).lock(name).acquire(timeout=0), open_instance() as instance:
            fail_dead_runs(instance, name)
            result = work.execute_in_process(QUIET, instance)
    except dg.DagsterExecutionInterruptedError:
        raise KeyboardInterrupt from None
    except Timeout:
        raise InputError(f"Another run is writing to {output}. Wait, or choose another folder.") from None
    if not result.success:  # Errors were raised above, which leaves a cancelled run.
        raise KeyboardInterrupt
    return all(check.passed for check in result.get_asset_check_evaluations())


def save(output: Path, tables: dict[str, pd.DataFrame]) -> None:
    for name, frame in tables.items():
        LocalFolder(output).write(f"{name}.parquet", frame.to_parquet(index=False))
