"""The study, the real series and the applications as Dagster assets.

To use them from Dagster's UI: dagster-webserver -m str_pipeline.bench.definitions
"""

import time
from collections.abc import Callable, Mapping
from pathlib import Path

import dagster as dg
import pandas as pd

from str_core import InputError
from str_pipeline.bench import applications
from str_pipeline.bench.datasets import ELECTRICITY, GROCERY, read_dataset
from str_pipeline.bench.document import Document, Picture
from str_pipeline.bench.machine import describe_machine
from str_pipeline.bench.real.corpus import ADJUSTMENTS, FORECASTS, Corpus, Part
from str_pipeline.bench.real.report import real_report
from str_pipeline.bench.real.scoring import score_corpus
from str_pipeline.bench.study.fitting import fit_all
from str_pipeline.bench.study.plan import Plan
from str_pipeline.bench.study.report import study_report
from str_pipeline.bench.study.tables import Results, overview
from str_pipeline.definitions.display import SECONDS_BETWEEN_REPORTS, table, tell
from str_pipeline.definitions.resources import ComputeResource
from str_pipeline.definitions.runs import LANE, record_process
from str_pipeline.storage.folder import LocalFolder

GROUP = "bench"
STUDY_JOB, REAL_JOB, APPLICATIONS_JOB = "bench_study", "bench_real", "bench_applications"


class BenchSettings(dg.ConfigurableResource):
    """The options of `strd bench`."""

    output: str = "strd-bench"
    profile: str = "quick"
    replicates: int | None = None
    slow_replicates: int | None = None
    methods: list[str] = []  # noqa: RUF012 (pydantic copies defaults)
    scenarios: list[str] = []  # noqa: RUF012
    gammas: list[float] = []  # noqa: RUF012
    seed: int = 0
    reference: str | None = None
    data: str | None = None
    real: str | None = None
    groups: list[str] = []  # noqa: RUF012
    per_group: int | None = None

    def plan(self) -> Plan:
        return Plan(
            self.profile,
            self.replicates,
            self.slow_replicates,
            tuple(self.methods),
            tuple(self.scenarios),
            tuple(self.gammas),
            self.seed,
            Path(self.reference) if self.reference else None,
        )

    def folder(self) -> LocalFolder:
        return LocalFolder(Path(self.output))

    def datasets(self) -> tuple[pd.DataFrame, pd.DataFrame]:
        if self.data is None:
            raise InputError(f"The applications need `data`: a folder with {GROCERY} and {ELECTRICITY}.")
        return read_dataset(Path(self.data), GROCERY), read_dataset(Path(self.data), ELECTRICITY)

    def corpus(self) -> Corpus:
        if self.real is None:
            raise InputError(
                f"The real series need `real`: a folder with files such as {FORECASTS.series_file}."
            )
        corpus = Corpus(Path(self.real), self.groups, self.per_group)
        corpus.check()
        return corpus

    def save(self, tables: Mapping[str, pd.DataFrame]) -> None:
        for name, frame in tables.items():
            self.folder().write(f"{name}.parquet", frame.to_parquet(index=False))

    def load(self, name: str) -> pd.DataFrame:
        return pd.read_parquet(self.folder().path(f"{name}.parquet"))


@dg.asset(key=[GROUP, "fits"], group_name=GROUP)
def fits(
    context: dg.AssetExecutionContext, bench_settings: BenchSettings, bench_compute: ComputeResource
) -> dg.MaterializeResult:
    """A row for each method on each draw, with its errors, coverage and time, or the reason it failed."""
    record_process(context.instance, context.run)
    plan = bench_settings.plan()
    plan.check()
    with bench_compute.open() as compute:
        done = fit_all(plan, compute, bench_settings.folder(), _progress(context))
    bench_settings.save({"fits": done.table, "examples": done.examples})
    failed = int(done.table["error"].count())
    tell(context, f"{len(done.table):,} fits: {done.reused:,} kept from earlier runs, {failed:,} failed")
    counts = {"dagster/row_count": len(done.table), "reused": done.reused, "failed": failed}
    return dg.MaterializeResult(metadata={**counts, "compute": compute.name})


@dg.asset(key=[GROUP, "statistics"], group_name=GROUP, deps=[fits])
def statistics(bench_settings: BenchSettings) -> dg.MaterializeResult:
    """Accuracy with paired tests, and coverage, for each cell, method and component; and run times."""
    results = Results.of(bench_settings.plan(), bench_settings.load("fits"))
    bench_settings.save({"accuracy": results.accuracy, "coverage": results.coverage, "times": results.times})
    return dg.MaterializeResult(metadata={"overview": table(overview(results).rows)})


@dg.asset(key=[GROUP, "report"], group_name=GROUP, deps=[fits, statistics])
def report(bench_settings: BenchSettings) -> dg.MaterializeResult:
    """The study's tables and plots."""
    tables = map(bench_settings.load, ("fits", "accuracy", "coverage", "times"))
    document = study_report(Results(bench_settings.plan(), *tables), bench_settings.load("examples"))
    return _publish(document, bench_settings, "study")


@dg.asset(key=[GROUP, "real_forecasts"], group_name=GROUP)
def real_forecasts(
    context: dg.AssetExecutionContext, bench_settings: BenchSettings, bench_compute: ComputeResource
) -> dg.MaterializeResult:
    """A row for each method on each real series, with the scores of its forecast."""
    return _score_real(context, bench_settings, bench_compute, FORECASTS)


@dg.asset(key=[GROUP, "real_adjustments"], group_name=GROUP)
def real_adjustments(
    context: dg.AssetExecutionContext, bench_settings: BenchSettings, bench_compute: ComputeResource
) -> dg.MaterializeResult:
    """A row for each method on each official series, with the scores of its seasonal adjustment."""
    return _score_real(context, bench_settings, bench_compute, ADJUSTMENTS)


@dg.asset(key=[GROUP, "real_report"], group_name=GROUP, deps=[real_forecasts, real_adjustments])
def report_on_real_series(bench_settings: BenchSettings) -> dg.MaterializeResult:
    """The default model against the best forecaster of each group, and against X-13."""
    document = real_report(bench_settings.load("real_forecasts"), bench_settings.load("real_adjustments"))
    return _publish(document, bench_settings, "real")


def _score_real(
    context: dg.AssetExecutionContext, settings: BenchSettings, resource: ComputeResource, part: Part
) -> dg.MaterializeResult:
    record_process(context.instance, context.run)
    corpus, name = settings.corpus(), context.asset_key.path[-1]
    with resource.open() as compute:
        table, computed, reused = score_corpus(corpus, part, compute, settings.folder(), _progress(context))
    settings.save({name: table})
    failed = int(table["failure"].count())
    tell(
        context, f"{name}: {computed:,} scored, {reused:,} of them kept from earlier runs, {failed:,} failed"
    )
    return dg.MaterializeResult(
        metadata={"dagster/row_count": len(table), "reused": reused, "failed": failed}
    )


@dg.asset(key=[GROUP, "applications"], group_name=GROUP)
def paper_applications(
    context: dg.AssetExecutionContext, bench_settings: BenchSettings
) -> dg.MaterializeResult:
    """The paper's supermarket and electricity decompositions, and its Table 2."""
    record_process(context.instance, context.run)
    grocery, demand = bench_settings.datasets()
    tell(context, "Fitting the supermarket and electricity series")
    first, second = applications.supermarket(grocery), applications.electricity_demand(demand)
    bench_settings.save(first.tables | second.tables)
    document = Document("The paper's applications", describe_machine(), first.sections + second.sections)
    return _publish(document, bench_settings, "applications")


def _publish(document: Document, settings: BenchSettings, stem: str) -> dg.MaterializeResult:
    document.write(settings.folder(), stem)
    plot = next((section for section in document.sections if isinstance(section, Picture)), None)
    shown = {"plot": dg.MetadataValue.md(f"![{plot.name}]({plot.address})")} if plot else {}
    return dg.MaterializeResult(
        metadata={"report": dg.MetadataValue.path(settings.folder().address(f"{stem}.html")), **shown}
    )


def _progress(context: dg.AssetExecutionContext) -> Callable[[int, int], None]:
    last = -float("inf")

    def report_now_and_then(done: int, total: int) -> None:
        nonlocal last
        if done < total and time.monotonic() - last >= SECONDS_BETWEEN_REPORTS:
            tell(context, f"Fitting: {done:,} of {total:,} done")
            last = time.monotonic()

    return report_now_and_then


def _job(name: str, *assets: dg.AssetsDefinition) -> "dg.UnresolvedAssetJobDefinition":
    tags = {LANE: GROUP, "dagster/max_retries": "0"}
    return dg.define_asset_job(name, list(assets), executor_def=dg.in_process_executor, tags=tags)


defs = dg.Definitions(
    assets=[
        fits,
        statistics,
        report,
        real_forecasts,
        real_adjustments,
        report_on_real_series,
        paper_applications,
    ],
    jobs=[
        _job(STUDY_JOB, fits, statistics, report),
        _job(REAL_JOB, real_forecasts, real_adjustments, report_on_real_series),
        _job(APPLICATIONS_JOB, paper_applications),
    ],
    resources={
        "bench_settings": BenchSettings.configure_at_launch(),
        "bench_compute": ComputeResource.configure_at_launch(),
    },
)
