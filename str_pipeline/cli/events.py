"""`strd events`."""

import json
import time
from fnmatch import fnmatchcase
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from str_pipeline.cli.exits import say
from str_pipeline.cli.operate import PIPELINE_FILE

if TYPE_CHECKING:
    from str_pipeline.alerting.ledger import Entry, Ledger


def _for_events(name: str, help_text: str) -> Any:
    return click.option(name, metavar="ID", multiple=True, help=help_text)


@click.command()
@click.argument("pipeline", type=PIPELINE_FILE)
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
def events(
    pipeline: Path, with_ended: bool, series: str, as_json: bool, duration: str, **changes: Any
) -> None:
    """List, acknowledge, mute and mark a pipeline's events.

    An ID is an event_id or its start, as messages show it. Changes take effect in the next run.

    \b
    Examples:
      strd events demand.yaml
      strd events demand.yaml --acknowledge 5b0c1e9d
      strd events demand.yaml --mute-series 'eu/*' --for 6h
      strd events demand.yaml --normal 5b0c1e9d
    """
    from str_core import InputError
    from str_pipeline.alerting import triage
    from str_pipeline.alerting.ledger import Ledger
    from str_pipeline.spec import load_spec
    from str_pipeline.spec.values import parse_duration
    from str_pipeline.storage.state import State
    from str_pipeline.storage.store import Store

    try:
        until = time.time() + parse_duration(duration).total_seconds()
    except ValueError as error:
        raise click.BadParameter(f"{error}.", param_hint="--for") from None
    spec = load_spec(pipeline)

    def act() -> None:
        store = Store.of(spec)
        if (latest := store.latest()) is None:
            raise InputError(f"The pipeline {spec.name} has not published a run yet.")
        if any(changes.values()):
            with Ledger.edit(store) as ledger:
                done = _change(ledger, until, **changes)
            say("\n".join(done))
            state = State(store, latest)
            for pattern in changes["mute_series"]:
                if not any(fnmatchcase(name, pattern) for name in state.all_summaries):
                    say(f"Warning: No series of the latest run matches {pattern!r}.")
        else:
            ledger = Ledger.read(store)
            _show(ledger, triage.listed(ledger, series, with_ended=with_ended), as_json, with_ended)

    spec.redactor().guard(act)


def _change(ledger: "Ledger", until: float, **given: tuple[str, ...]) -> list[str]:
    from str_pipeline.alerting.triage import clock_label, find, remarks

    settings: dict[str, tuple[str, Any]] = {
        "acknowledge": ("acknowledged", True),
        "mute": ("muted_until", until),
        "unmute": ("muted_until", 0.0),
        "normal": ("mark", "normal"),
        "incident": ("mark", "incident"),
    }
    done = [f"{pattern}: muted until {clock_label(until)}" for pattern in given["mute_series"]]
    ledger.mutes |= dict.fromkeys(given["mute_series"], until)
    for option, (attribute, value) in settings.items():
        for name in given[option]:
            if option == "unmute" and name in ledger.mutes:
                del ledger.mutes[name]
                done.append(f"{name}: no longer muted")
                continue
            entry = find(ledger, name)
            setattr(entry, attribute, value)
            done.append(f"{entry.id} ({entry.unique_id}): {remarks(ledger, entry) or 'no longer muted'}")
    return done


def _show(ledger: "Ledger", entries: list["Entry"], as_json: bool, with_ended: bool) -> None:
    from str_pipeline.alerting import triage, wording

    if as_json:
        rows = [entry.event | {"remarks": triage.remarks(ledger, entry)} for entry in entries]
        click.echo(json.dumps(rows, indent=1))
        return
    lines = [["event_id", "series", "state", "when", "value", "remarks"]]
    for entry in entries:
        what = [
            wording.period(wording.on_clock(entry.event, entry.zone)),
            wording.figures(entry.event),
            triage.remarks(ledger, entry),
        ]
        lines.append([entry.id, entry.unique_id, entry.state, *what])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines if entries else ():
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())
    if not entries:
        say("There are no events." if with_ended else "No event is open. --all lists those that ended.")
    for pattern, until in ledger.mutes.items():
        if until > time.time():
            say(f"{pattern}: muted until {triage.clock_label(until)}")
