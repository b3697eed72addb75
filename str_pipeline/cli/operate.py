"""The commands on pipelines: `strd run`, `serve`, `replay` and `events`."""

import datetime
import logging
import time
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from str_pipeline.cli import flags
from str_pipeline.cli.exits import Failure, say

if TYPE_CHECKING:
    from str_pipeline.launch import Published

FAILURES_LISTED = 20


@click.command()
@click.argument("pipeline", required=False, type=flags.EXISTING_FILE)
@click.option("--as-of", metavar="DATE", help="See no data after this date or time. This makes a backfill.")
@click.option("--through", metavar="DATE", help="Repeat for every day from --as-of to this one.")
@click.option("--live", is_flag=True, help="With --as-of: move latest and alert, as if it were that day.")
@click.option("--retune", is_flag=True, help="Search the smoothing parameters of every series again.")
@click.option("--reread", is_flag=True, help="With source.incremental: read the whole source this once.")
@flags.compute_flags
@click.option("--strict", is_flag=True, help="Exit with status 4 if any series failed.")
@click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
def run(
    pipeline: Path | None, as_of: str | None, through: str | None, strict: bool, quiet: bool, **options: Any
) -> None:
    """Run a pipeline once through Dagster; with no file, the demo.

    \b
    Examples:
      strd run
      strd run demand.yaml
      strd run demand.yaml --as-of 2024-03-01 --through 2024-03-31
    """
    dates = _dates(as_of, through, options["live"])
    from str_pipeline.launch import RunFailed, run_pipeline

    def run_once(file: Path, **when: Any) -> "Published":
        try:
            published = run_pipeline(file, **options | when)
        except RunFailed as error:
            raise Failure(str(error)) from None
        _summarise(published, quiet)
        return published

    show_messages(logging.WARNING if quiet else logging.INFO)
    if pipeline or as_of:
        files = [pipeline] if pipeline else _demo()
        failed = sum(run_once(file, as_of=date).manifest["failed"] for file in files for date in dates)
    else:
        from str_pipeline.demo.story import play_demo

        failed = play_demo(run_once, (lambda text: None) if quiet else say)
    if strict and failed:
        raise Failure(f"{failed:,} series failed; the rest were published.")


@click.command()
@click.argument("pipelines", nargs=-1, type=flags.EXISTING_FILE)
@click.option("--host", default="127.0.0.1", show_default=True, help="The UI has no login: take care.")
@click.option("--port", default=3000, show_default=True, type=click.IntRange(1, 65535), help="The UI's port.")
@click.option("--no-ui", is_flag=True, help="Run only the daemon, for schedules and sensors.")
def serve(pipelines: tuple[Path, ...], host: str, port: int, no_ui: bool) -> None:
    """Start Dagster's daemon and UI for pipelines.

    With no file, it serves the demo.

    \b
    Examples:
      strd serve demand.yaml sales.yaml
      DAGSTER_HOME=/var/lib/strd strd serve demand.yaml --no-ui
    """
    from str_pipeline.cli import serving

    if died := serving.serve(pipelines or _demo(), None if no_ui else (host, port), say):
        raise Failure(f"{died} stopped unexpectedly; its messages are above.")


@click.command()
@click.argument("pipeline", type=flags.EXISTING_FILE)
@click.option(
    "--series", "pattern", metavar="PATTERN", default="*", help="Replay only these, such as 'eu/*'."
)
@flags.warm_up_flag
@click.option("--json", "as_json", is_flag=True, help="Write the events and the rates as JSON.")
@click.option("--report", type=flags.FILE, help="Also write an HTML report to this file.")
@flags.compute_flags
def replay(pipeline: Path, **options: Any) -> None:
    """Show what a pipeline would have paged over its own history.

    Each series goes through a live monitor with the file's settings, and again at other sensitivities.
    Nothing is sent, and nothing is stored in the pipeline's output.

    \b
    Examples:
      strd replay demand.yaml
      strd replay demand.yaml --series 'eu/*' --report replay.html
    """
    from str_pipeline.cli import replaying
    from str_pipeline.spec import load_spec

    spec = load_spec(pipeline)
    spec.redactor().guard(lambda: replaying.run(spec, pipeline, **options))


def _for_events(name: str, help_text: str) -> Any:
    return click.option(name, metavar="ID", multiple=True, help=help_text)


@click.command()
@click.argument("pipeline", type=flags.EXISTING_FILE)
@click.option("--all", "with_ended", is_flag=True, help="Also list resolved and withdrawn events.")
@click.option("--series", metavar="PATTERN", default="*", help="List only these series, such as 'eu/*'.")
@click.option("--json", "as_json", is_flag=True, help="List as JSON.")
@_for_events("--acknowledge", "Send no reminders of this event. It pages again if it gets much worse.")
@_for_events("--mute", "Do not page or remind for this event.")
@click.option(
    "--mute-series", metavar="PATTERN", multiple=True, help="The same for all events of these series."
)
@click.option(
    "--for", "duration", metavar="DURATION", default="1d", show_default=True, help="How long to mute."
)
@click.option("--unmute", metavar="ID|PATTERN", multiple=True, help="End a mute early.")
@_for_events(
    "--normal", "Mark this event as normal, so that it pages no more and the monitor learns from it."
)
@_for_events("--incident", "Mark this event as an incident, which the monitor never learns from.")
def events(pipeline: Path, duration: str, **options: Any) -> None:
    """List, acknowledge, mute and mark a pipeline's events.

    An ID is an event_id or its start, as messages show it. Changes take effect in the next run.

    \b
    Examples:
      strd events demand.yaml
      strd events demand.yaml --acknowledge 5b0c1e9d
      strd events demand.yaml --mute-series 'eu/*' --for 6h
      strd events demand.yaml --normal 5b0c1e9d
    """
    from str_pipeline.cli import triaging
    from str_pipeline.spec import load_spec
    from str_pipeline.spec.values import parse_duration

    try:
        until = time.time() + parse_duration(duration).total_seconds()
    except ValueError as error:
        raise click.BadParameter(f"{error}.", param_hint="--for") from None
    spec = load_spec(pipeline)
    spec.redactor().guard(lambda: triaging.run(spec, until, **options))


def _demo() -> list[Path]:
    from str_pipeline.demo import prepare_demo

    return prepare_demo()


def _dates(as_of: str | None, through: str | None, live: bool) -> list[str | None]:
    if as_of is None and (through or live):
        raise click.UsageError("--through and --live need --as-of.")
    if as_of is None or through is None:
        return [as_of]
    try:
        first, last = map(datetime.date.fromisoformat, (as_of, through))
    except ValueError:
        raise click.UsageError("With --through, give both as dates such as 2024-03-01.") from None
    if last < first:
        raise click.UsageError("--through is before --as-of.")
    return [str(first + datetime.timedelta(days)) for days in range((last - first).days + 1)]


class _Messages(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        say(("Warning: " if record.levelno >= logging.WARNING else "") + record.getMessage())


def show_messages(level: int) -> None:
    from str_pipeline.definitions.display import console

    console.handlers, console.propagate = [_Messages()], False
    console.setLevel(level)


def _summarise(published: "Published", quiet: bool) -> None:
    status, manifest = published.status, published.manifest
    failures = status[status["status"] == "failed"]
    for name, reason in failures[["unique_id", "reason"]].head(FAILURES_LISTED).itertuples(index=False):
        say(f"Failed: {name}: {reason}")
    if len(failures) > FAILURES_LISTED:
        say(f"... and {len(failures) - FAILURES_LISTED:,} more, listed in status.parquet")
    if not quiet:
        done = status.loc[status["status"] == "ok", "action"].value_counts()
        others = status.loc[status["status"] != "ok", "status"].value_counts()
        counts = [f"{count:,} {what}" for what, count in (*done.items(), *others.items())]
        say(f"{manifest['pipeline']}: {', '.join(counts)}")
        click.echo(f"Tables: {published.folder}\nReport: {published.folder}/report/index.html")
