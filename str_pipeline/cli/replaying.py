"""Replays a pipeline's history through live monitors, and says what would have paged."""

import json
import tempfile
from collections import defaultdict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any

import click
import numpy as np
import pandas as pd

from str_core import InputError, Monitor
from str_core.base.errors import collected_warnings
from str_core.data.clock import YEAR_DAYS
from str_pipeline.alerting import wording
from str_pipeline.alerting.ledger import Alert, Entry, Ledger
from str_pipeline.alerting.lifecycle import SeriesLedger, Sighting
from str_pipeline.base.credentials import expand
from str_pipeline.cli import batch, extras, session
from str_pipeline.cli.exits import Failure, say
from str_pipeline.cli.files import check_destinations, write_all
from str_pipeline.cli.tasks import Outcome, Series, rows_to_warm_up
from str_pipeline.outputs import read_kept_rows
from str_pipeline.reading.notes import counted
from str_pipeline.report import series_page
from str_pipeline.report.axis import Axis
from str_pipeline.spec import PipelineSpec
from str_pipeline.spec.alerts import Alerts
from str_pipeline.spec.sections import Monitoring, Output
from str_pipeline.stages import stamps
from str_pipeline.stages.fitting import InputRows
from str_pipeline.stages.ingest import ingest
from str_pipeline.stages.ledger.announcing import is_declared, plain_events
from str_pipeline.stages.ledger.incidents import enter, list_related
from str_pipeline.stages.run import Run
from str_pipeline.stages.series import events, fits, watching
from str_pipeline.stages.series.latest import Latest
from str_pipeline.stages.series.task import Settings

# Multiples of the file's rate of false alarms.
FACTORS = (0.25, 1.0, 4.0, 16.0)
WEEK = 7 * 86_400
SCORED = ("y", "expected", "expected_lower", "expected_upper")


@dataclass(frozen=True)
class PipelineSeries(Series):
    settings: Settings | None = None


@dataclass
class Replayed(Outcome):
    """`events` has the events at the file's own settings."""

    sightings: dict[float, list[Sighting]] = field(default_factory=dict)
    """For each factor, the events outside declared incidents."""
    rate: tuple[str, float] = ("", 0.0)
    """The name and value of the setting that the factors multiply."""
    latest: Latest | None = None
    span: tuple[float, float] = (0.0, 0.0)
    zone: str = ""


@dataclass(frozen=True)
class PipelineReplay:
    warm_up: int | None
    with_page: bool

    def run(self, series: Series, progress: Callable[[int, float], None] | None = None) -> Outcome:
        assert isinstance(series, PipelineSeries) and series.settings
        rows, name, settings = series.rows, series.name, series.settings
        count, at = rows_to_warm_up(rows, self.warm_up), stamps.positions(rows["ds"])
        model = fits.model_of(settings, name)
        with collected_warnings() as caught:
            first = fits.search(settings, model, rows[:count])

        def replayed(monitoring: Monitoring) -> tuple[Monitor, pd.DataFrame]:
            stream = watching.from_fit(replace(settings, monitoring=monitoring), name, first, count)
            stream.register = replace(stream.register, entries={}, series=name)
            monitor = Monitor.of(stream)
            scores = monitor.update(rows[count:])
            stream.note_events()
            return monitor, scores

        monitor, scores = replayed(settings.monitoring)
        key, rate = _rate(monitor)
        outcome = Replayed(
            name,
            events=monitor.events(),
            warnings=tuple(dict.fromkeys([*monitor.warnings, *caught])),
            rate=(key, rate),
            latest=_latest(monitor, rows, scores, settings.model.per) if settings.has_totals else None,
            span=(at[count - 1], at[-1]),
            zone=Axis(settings.model.timezone).zone_of(pd.Index(rows["ds"])),
        )
        for factor in FACTORS:
            monitoring = settings.monitoring.model_copy(update={key: factor * rate})
            register = (monitor if factor == 1 else replayed(monitoring)[0]).stream.register
            found = plain_events(name, events.listed(register, rows["ds"].dtype, 0))
            outcome.sightings[factor] = [
                Sighting(*one) for one in found if not is_declared(monitoring, one[0])
            ]
        if self.with_page:
            outcome.page = series_page(name, fits.search(settings, model, rows), scores, outcome.events)
        return outcome


def _latest(monitor: Monitor, rows: pd.DataFrame, scores: pd.DataFrame, per: str | None) -> Latest:
    rows = rows.drop_duplicates("ds", keep="last").set_index("ds")
    scores = scores[~scores.index.duplicated(keep="last")].reindex(rows.index)
    return Latest.of(
        stamps.positions(rows.index),
        rows[per].to_numpy(float) if per else np.ones(len(rows)),
        {name: scores[name].to_numpy(float) for name in SCORED},
        monitor.stream.epochs[-1].calibration.spans.block,
    )


def _pages(trial: Run, done: dict[str, Replayed], factor: float) -> list[Alert]:
    """Enter the events into a ledger of their own, as one run that saw them all would."""
    ledger, entries = Ledger(), defaultdict[str, list[Entry]](list)

    def part_of(name: str) -> SeriesLedger:
        keys, settings = trial.keys_of(name), Alerts.model_construct()
        return SeriesLedger(ledger, entries[name], keys, settings, "", trial.plan["time"], done[name].zone)

    def latest_of(name: str) -> Latest:
        return (name in done and done[name].latest) or Latest.load(b"")

    enter(trial, {name: one.sightings[factor] for name, one in done.items()}, part_of, latest_of)
    list_related(ledger.waiting, [entry for own in entries.values() for entry in own])
    return sorted(ledger.waiting, key=lambda alert: alert.event["start"])


def _rate(monitor: Monitor) -> tuple[str, float]:
    """The setting for the rate of false alarms, and the value that the monitor has: given, or by default."""
    sensitivity, spans = monitor.stream.settings.sensitivity, monitor.stream.epochs[-1].calibration.spans
    if sensitivity.false_alarms_per_1000_rows or spans.rows_per_day is None:
        return "false_alarms_per_1000_rows", 1000 * sensitivity.rate(spans)
    return "false_alarms_per_year", spans.rows_per_day * YEAR_DAYS * sensitivity.rate(spans)


def run(
    spec: PipelineSpec,
    file: Path,
    *,
    pattern: str,
    warm_up: int | None,
    as_json: bool,
    report: Path | None,
    backend: Any,
    workers: int | None,
) -> None:
    check_destinations([report] if report else [], [file])
    scratch = click.get_current_context().with_resource(tempfile.TemporaryDirectory())
    trial, series, outcomes = _read(spec, pattern, scratch)
    backend = backend or spec.compute.backend
    outcomes += batch.run_many(
        PipelineReplay(warm_up, with_page=report is not None),
        series,
        count=len(series),
        rows=sum(len(one.rows) for one in series),
        backend=backend,
        address=expand(spec.compute.address) if backend in ("auto", "dask") else None,
        workers=workers or spec.compute.workers,
        quiet=False,
    )
    outcomes.sort(key=lambda outcome: outcome.name)
    session.tell_outcomes(outcomes, keyed=True, quiet=True, has_report=True)
    if not (done := [one for one in outcomes if isinstance(one, Replayed)]):
        raise Failure("No series could be replayed.")
    if report:
        write_all({report: extras.report_writer(f"Replay of {spec.name}", outcomes, (), trial.key_columns)})
    is_dated = stamps.is_calendar(series[0].rows["ds"])
    weeks = (max(one.span[1] for one in done) - min(one.span[0] for one in done)) / WEEK if is_dated else None
    pages = {factor: _pages(trial, {one.name: one for one in done}, factor) for factor in FACTORS}
    rates = [_rate_row(done, factor, len(pages[factor]), weeks) for factor in FACTORS]
    if as_json:
        rows = [alert.keys | alert.event | alert.incident for alert in pages[1]]
        failed = {one.name: one.failure for one in outcomes if one.failure}
        found = {
            "pipeline": spec.name,
            "weeks": weeks,
            "sensitivities": rates,
            "events": rows,
            "failed": failed,
        }
        click.echo(json.dumps(found, indent=1))
        return
    for alert in pages[1]:
        click.echo(wording.one_line(f"{wording.sentence(alert)}."))
    click.echo(
        f"{counted(len(pages[1]), 'page')} for {len(done):,} series"
        + (f" in {weeks:,.1f} weeks:" if weeks else ":")
    )
    for row in rates:
        weekly = f", {row['pages_a_week']:,.2f} a week" if weeks else ""
        click.echo(
            f"  {row['setting']}{' (as now)' * (row['factor'] == 1)}: {counted(row['pages'], 'page')}{weekly}"
        )
    say(f"Report: {report}" if report else "To see the series with their events, add --report replay.html.")


def _rate_row(done: list[Replayed], factor: float, pages: int, weeks: float | None) -> dict[str, Any]:
    settings = {f"{key}: {factor * rate:.2g}" for key, rate in (one.rate for one in done)}
    setting = settings.pop() if len(settings) == 1 else f"{factor:g} times each series' rate of false alarms"
    return {"factor": factor, "setting": setting, "pages": pages, "pages_a_week": weeks and pages / weeks}


def _read(spec: PipelineSpec, pattern: str, scratch: str) -> tuple[Run, list[PipelineSeries], list[Outcome]]:
    """A first run into `scratch`, the series as it sees them, and those that it could not use."""
    kept: dict[Any, pd.DataFrame] = defaultdict(pd.DataFrame)
    if spec.source.incremental:
        # The source may have dropped the rows that the pipeline has read.
        try:
            kept |= dict(iter(read_kept_rows(spec).groupby("unique_id")))
        except InputError as error:
            say(f"Only the source is replayed. {error}")
    source = spec.source.model_copy(update={"incremental": None})
    alone = spec.model_copy(update={"source": source, "output": Output.model_validate({"path": scratch})})
    for warning in ingest(trial := Run.begin(alone, "replay")).warnings:
        say(f"Warning: {warning}")
    inputs, series = InputRows(trial), []
    for job in (job for chunk in trial.chunks for job in chunk if fnmatchcase(job.unique_id, pattern)):
        rows, earlier = inputs.of(job).iloc[: job.rows], kept[job.unique_id]
        if len(earlier):
            earlier = earlier.loc[earlier["ds"] < rows["ds"].iloc[0], rows.columns]
            rows = pd.concat([earlier, rows], ignore_index=True).astype({"ds": rows["ds"].dtype})
        series.append(PipelineSeries(job.unique_id, rows, settings=Settings.of(trial.spec_of(job.unique_id))))
    idle = [job for job in trial.plan["idle"] if fnmatchcase(job["unique_id"], pattern)]
    if not (series or idle):
        raise InputError(f"No series matches {pattern!r}.")
    return trial, series, [Outcome(job["unique_id"], job["reason"]) for job in idle]
