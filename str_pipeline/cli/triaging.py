"""One run of `strd events`, which lists a pipeline's events or changes them in its ledger."""

import json
import time
from fnmatch import fnmatchcase
from typing import Any

import click

from str_core import InputError
from str_pipeline.alerting import triage, wording
from str_pipeline.alerting.ledger import Entry, Ledger
from str_pipeline.cli.exits import say
from str_pipeline.spec import PipelineSpec
from str_pipeline.storage.state import State
from str_pipeline.storage.store import Store


def run(
    spec: PipelineSpec,
    until: float,
    *,
    with_ended: bool,
    series: str,
    as_json: bool,
    **changes: tuple[str, ...],
) -> None:
    """Make the `changes`, or without any list the events. Mutes last `until` that time."""
    store = Store.of(spec)
    if (latest := store.latest()) is None:
        raise InputError(f"The pipeline {spec.name} has not published a run yet.")
    if not any(changes.values()):
        ledger = Ledger.read(store)
        _show(ledger, triage.listed(ledger, series, with_ended=with_ended), as_json, with_ended)
        return
    with Ledger.edit(store) as ledger:
        done = _change(ledger, until, **changes)
    say("\n".join(done))
    state = State(store, latest)
    for pattern in changes["mute_series"]:
        if not any(fnmatchcase(name, pattern) for name in state.all_summaries):
            say(f"Warning: No series of the latest run matches {pattern!r}.")


def _change(ledger: Ledger, until: float, **given: tuple[str, ...]) -> list[str]:
    settings: dict[str, tuple[str, Any]] = {
        "acknowledge": ("acknowledged", True),
        "mute": ("muted_until", until),
        "unmute": ("muted_until", 0.0),
        "normal": ("mark", "normal"),
        "incident": ("mark", "incident"),
    }
    done = [f"{pattern}: muted until {triage.clock_label(until)}" for pattern in given["mute_series"]]
    ledger.mutes |= dict.fromkeys(given["mute_series"], until)
    for option, (attribute, value) in settings.items():
        for name in given[option]:
            if option == "unmute" and name in ledger.mutes:
                del ledger.mutes[name]
                done.append(f"{name}: no longer muted")
                continue
            entry = triage.find(ledger, name)
            setattr(entry, attribute, value)
            done.append(
                f"{entry.id} ({entry.unique_id}): {triage.remarks(ledger, entry) or 'no longer muted'}"
            )
    return done


def _show(ledger: Ledger, entries: list[Entry], as_json: bool, with_ended: bool) -> None:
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
        lines.append([entry.id, wording.one_line(entry.unique_id), entry.state, *what])
    widths = [max(map(len, column)) for column in zip(*lines, strict=True)]
    for line in lines if entries else ():
        click.echo("  ".join(map(str.ljust, line, widths)).rstrip())
    if not entries:
        say("There are no events." if with_ended else "No event is open. --all lists those that ended.")
    for pattern, until in ledger.mutes.items():
        if until > time.time():
            say(f"{pattern}: muted until {triage.clock_label(until)}")
