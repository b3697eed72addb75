"""Plays the demo so that an incident opens in one run and is resolved in the next, and another is traced."""

from collections.abc import Callable

from str_pipeline.alerting import triage, wording
from str_pipeline.alerting.ledger import Ledger
from str_pipeline.demo import prepare_demo
from str_pipeline.demo.demand import DURING_INCIDENT, END
from str_pipeline.launch import Published
from str_pipeline.spec import load_spec
from str_pipeline.storage.store import Store


def play_demo(run: Callable[..., Published], say: Callable[[str], None]) -> int:
    """Run each of the demo's pipelines with `run(file, **options)`, and count the series that failed.

    The first time, the demand pipeline runs twice: in the middle of an incident, and then on all the data.
    Later it runs once, as any pipeline would, since its published state must not go back in time.
    """
    *others, demand, orders = prepare_demo()
    failed = sum(run(file).manifest["failed"] for file in others)
    store = Store.of(load_spec(demand))
    if store.latest() is None:
        say(f"\nFirst run: the hourly electricity demand of four invented sites, up to {DURING_INCIDENT}.")
        during = run(demand, as_of=DURING_INCIDENT, live=True)
        _tell_events(store, say)
        report = store.folder.address(f"runs/{during.manifest['run_id']}/report/index.html")
        say(f"The report of this moment is kept as {report}")
        say(f"\nSecond run: the rows up to {END} have arrived.")
    else:
        say(f"\nThe demo has run before. To see it from the start, delete {store.folder.address('')}.")
    failed += run(demand).manifest["failed"]
    _tell_events(store, say)
    say("\nThe hourly orders of an invented shop, by country and platform, with their totals.")
    failed += run(orders).manifest["failed"]
    _tell_events(Store.of(load_spec(orders)), say)
    say(f"\nOpen a report in a browser. The pipelines are defined in {demand} and {orders}.")
    return failed


def _tell_events(store: Store, say: Callable[[str], None]) -> None:
    entries = triage.listed(Ledger.read(store), "*", with_ended=True)
    say("Incidents:" if entries else "There are no incidents.")
    for entry in sorted((one for one in entries if not one.under), key=lambda entry: entry.first):
        what = f"{entry.unique_id}: {wording.figures(entry.event)}, {wording.period(entry.event)}"
        say(f"  {entry.state.upper():<9} {wording.diagnosis(entry.breakdown) if entry.breakdown else what}")
        for part in (one for one in entries if one.under == entry.id):
            say(f"{'':14}{wording.slice_name(part.keys)}: {wording.figures(part.event)}")
