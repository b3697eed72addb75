"""One run of a command that fits each series once: read, fit, tell, write."""

from collections import defaultdict
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import pandas as pd

from str_core import AutoModel, InputError, Model
from str_pipeline.cli import batch, extras, inputs, tables, totals
from str_pipeline.cli.exits import Failure, say
from str_pipeline.cli.files import STANDARD_OUTPUT, Writer, check_destinations, write_all
from str_pipeline.cli.models import build_model, errors_in_command_terms, in_command_terms, plain_model
from str_pipeline.cli.tasks import Anomalies, FitJob, Forecast, Job, Outcome, ReplayJob, Series, Task
from str_pipeline.fleet.tables import combined
from str_pipeline.reading import SeriesTable, limits

_MOST_WARNINGS = 10


def analyse(task: Task, given: Mapping[str, Any], future_file: Path | None = None) -> None:
    """Read the input, run the task and write the outputs. `given` holds the values of the options."""
    output = given["output"]
    table_format = tables.format_for(output, given["table_format"])
    fits_wanted = _fits_wanted(given)
    # These work on each series by itself, so their numbers would not be those of the table.
    has_totals = totals.are_wanted(given, clashes=("plot", "save_model", "total", "live"))
    destinations = [output, given["plot"], given["report"], given["save_model"]]
    robust = True if isinstance(task, Anomalies) else None
    table, model = read_input(given, destinations, future_file, robust=robust)
    future = inputs.read_future(future_file, table, model) if future_file else None
    if future is not None:
        inputs.tell_notes(future, quiet=given["quiet"], prefix=f"{future_file}: ")

    count = table.frame["unique_id"].nunique()
    if given["save_model"] and count > 1:
        raise click.UsageError("--save-model is for one series. Choose it with --series.")
    if isinstance(task, Forecast) and count * task.horizon > limits.MAX_ROWS:
        raise InputError(
            f"The forecasts would pass the limit of {limits.MAX_ROWS:,} rows. Shorten --horizon."
        )
    job = FitJob(task, model, with_summary=given["summary"], with_page=given["report"] is not None)
    series = inputs.each_series(
        table, model, forecasting=isinstance(task, Forecast), future=future, fits_wanted=fits_wanted
    )
    if has_totals:
        outcomes = told(totals.outcomes_of(job, series, table, given), table, given)
    elif isinstance(task, Anomalies) and task.live:
        outcomes = run_job(ReplayJob(task, model), series, table, given)
    else:
        outcomes = run_job(job, series, table, given)
    done = {outcome.name: outcome.table for outcome in outcomes if len(outcome.table.columns)}
    frame = combined(done, keyed=table.keyed)
    write_all(
        {output: tables.table_writer(frame, output, table_format), **_extras(task, given, table, outcomes)}
    )
    if not given["quiet"]:
        tell_written(frame, output)
    require_all_if_strict(outcomes, given)


def read_input(
    given: Mapping[str, Any],
    destinations: Sequence[Path | None],
    future_file: Path | None = None,
    *,
    robust: bool | None = None,
    columns: Sequence[str] = (),
) -> tuple[SeriesTable, Model | AutoModel]:
    """Check the `destinations`, and read the input with the model's columns and these `columns`.

    `robust` is the default for an automatic model.
    """
    check_destinations(
        list(filter(None, destinations)),
        [*map(Path, given["files"]), *filter(None, (future_file, given["model_file"]))],
    )
    table = inputs.read_series(given, build_model(plain_model(given), robust=robust), columns)
    # Only the data shows whether a time among the options is a date or a number.
    model = build_model(plain_model(given, dated=table.dated), robust=robust)
    return inputs.keep_only(table, given["only"]) if given.get("only") else table, model


def run_job(
    job: Job, series: Iterator[Series], table: SeriesTable, given: Mapping[str, Any]
) -> list[Outcome]:
    """Run the job on each series by itself."""
    count = table.frame["unique_id"].nunique()
    if count == 1 and not table.failures:
        with errors_in_command_terms():
            outcomes = [batch.run_one(job, next(series), quiet=given["quiet"])]
    else:
        where = {name: given[name] for name in ("backend", "workers", "quiet")}
        outcomes = batch.run_many(job, series, count=count, rows=len(table.frame), **where)
    return told(outcomes + [Outcome(name, reason) for name, reason in table.failures.items()], table, given)


def told(outcomes: list[Outcome], table: SeriesTable, given: Mapping[str, Any]) -> list[Outcome]:
    """Report how each series fared, and raise an error unless at least one succeeded."""
    tell_outcomes(outcomes, keyed=table.keyed, quiet=given["quiet"], has_report="report" in given)
    if all(outcome.failure is not None for outcome in outcomes):
        raise Failure("Every series failed, so nothing was written.")
    return outcomes


def require_all_if_strict(outcomes: Sequence[Outcome], given: Mapping[str, Any]) -> None:
    if given["strict"] and (failed := sum(outcome.failure is not None for outcome in outcomes)):
        raise Failure(f"{failed:,} of {len(outcomes):,} series failed; the rest were written.")


def tell_written(frame: pd.DataFrame, output: Path) -> None:
    if output != STANDARD_OUTPUT:
        say(f"Wrote {len(frame):,} {'row' if len(frame) == 1 else 'rows'} to {output}.")


def _fits_wanted(given: Mapping[str, Any]) -> int:
    if given["plot"] and extras.plot_format(given["plot"]) == "pdf":
        return extras.MOST_PLOT_PAGES
    return int(bool(given["plot"] or given["save_model"]))


def _extras(
    task: Task, given: Mapping[str, Any], table: SeriesTable, outcomes: Sequence[Outcome]
) -> dict[Path, Writer]:
    writers = {}
    with_fit = [outcome for outcome in outcomes if outcome.fit is not None]
    if given["plot"] and not with_fit:
        say("Warning: There is no plot, because the first series failed. Choose another with --series.")
    elif given["plot"]:
        writers[given["plot"]] = extras.plot_writer(given["plot"], task, with_fit)
        if len(with_fit) < sum(outcome.failure is None for outcome in outcomes):
            say(
                f"Warning: The plot shows only {len(with_fit)} of the series, from {with_fit[0].name!r}. "
                f"Choose with --series; a PDF holds {extras.MOST_PLOT_PAGES}, and --report holds all."
            )
    if given["report"]:
        title = ", ".join(Path(file).name for file in given["files"][:3] if file != "-") or "Standard input"
        writers[given["report"]] = extras.report_writer(title, outcomes, table.warnings, table.keys)
    if given["save_model"] and (fit := outcomes[0].fit) is not None:
        writers[given["save_model"]] = extras.model_writer(fit)
    return writers


def tell_outcomes(outcomes: Sequence[Outcome], *, keyed: bool, quiet: bool, has_report: bool) -> None:
    """Print every failure and warning. Series with the same message share a line."""
    by_terms, by_warning = defaultdict(list), defaultdict(list)
    for outcome in outcomes:
        if outcome.summary:
            say(f"\n{outcome.name}\n{outcome.summary}\n")
        if outcome.terms:
            by_terms[" + ".join(outcome.terms)].append(outcome.name)
        for warning in outcome.warnings:
            by_warning[warning].append(outcome.name)
    for terms, names in [] if quiet else list(by_terms.items())[:_MOST_WARNINGS]:
        say(f"Fitted {terms}" + (f" to {len(names):,} series." if keyed else "."))
    for warning, names in list(by_warning.items())[:_MOST_WARNINGS]:
        others = f" and {len(names) - 1:,} more" if len(names) > 1 else ""
        say(f"Warning: {f'{names[0]!r}{others}: ' if keyed else ''}{in_command_terms(warning)}")
    if len(by_warning) > _MOST_WARNINGS:
        remedy = "--report shows them all" if has_report else "--series shows those of one series"
        say(f"Warning: There are {len(by_warning) - _MOST_WARNINGS:,} more warnings; {remedy}.")
    for outcome in outcomes:
        if outcome.failure is not None:
            say(f"Failed: {outcome.name!r}: {in_command_terms(outcome.failure)}")
