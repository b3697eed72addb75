"""Notices of series that are no longer watched as they should be. Their silence would pass for good news."""

from collections import defaultdict
from collections.abc import Callable, Iterator

from str_pipeline.alerting.ledger import Alert
from str_pipeline.alerting.outbox import notice
from str_pipeline.stages import stamps
from str_pipeline.stages.naming import some_of
from str_pipeline.stages.run import Run
from str_pipeline.stages.source.arrivals import STALE_REASONS
from str_pipeline.stages.source.screening import describe_strays, describe_unsettled
from str_pipeline.storage.formats import digest


def notices(run: Run) -> Iterator[Alert]:
    """List the notices of this run. Each names only newly affected series, and no id is sent twice."""
    records, before, base = run.state.summaries, run.previous.summaries, run.details["base"]
    stale, strays = run.plan["stale"], run.plan["strays"]

    def tell(names: list[str], words: Callable[[list[str]], tuple[str, str]]) -> Iterator[Alert]:
        for group in _by_destination(run, names):
            yield notice(*words(group), group[0], run.keys_of(group[0]))

    def of_failed(names: list[str]) -> tuple[str, str]:
        text = f"{len(names):,} series failed: {some_of(names)}. The first: {records[names[0]].reason}"
        return digest("failed", base, names), text

    def of_vanished(names: list[str]) -> tuple[str, str]:
        return digest("vanished", base, names), f"{len(names):,} series left the source: {some_of(names)}."

    def of_stale(names: list[str]) -> tuple[str, str]:
        why, newest = run.arrivals[names[0]].stale, max(names, key=lambda name: run.arrivals[name].last)
        verb = "are" if len(names) > 1 else "is"
        text = (
            f"{len(names):,} series went stale, and {verb} {STALE_REASONS[why]}: {some_of(names)}. "
            f"No value after {stamps.label(stale[newest])}."
        )
        if why == "overdue":
            text = (
                f"The source has stopped: it has no value after {stamps.label(stale[newest])}, and by its "
                f"own record new rows are well overdue. {len(names):,} series went stale: {some_of(names)}."
            )
        if others := len(stale) - len(names):
            text += f" {others:,} more are stale too."
        # The first release gave its notices of old series this id, so an upgrade does not repeat them.
        return digest("stale" if why == "old" else why, {name: stale[name] for name in names}), text

    def of_strays(names: list[str]) -> tuple[str, str]:
        stamp_of = {name: strays[name] for name in names}
        return digest("strays", stamp_of), describe_strays(stamp_of)

    failing = (name for name, record in records.items() if record.status == "failed")
    # A total fails because of a part, so it is the part's reason that people need.
    failed = sorted(
        (name for name in failing if name not in before or before[name].status != "failed"),
        key=lambda name: name in run.plan["totals"],
    )
    yield from tell(failed, of_failed)
    yield from tell(run.plan["vanished"], of_vanished)
    for why in STALE_REASONS:
        yield from tell(_newly(run, "stale", why), of_stale)
    unsettled = _newly(run, "is_unsettled", True)
    yield from tell(unsettled, lambda names: (digest("unsettled", names), describe_unsettled(names)))
    yield from tell([name for name in strays if not _had_strays(run, name)], of_strays)


def _had_strays(run: Run, name: str) -> bool:
    return name in run.previous_arrivals and run.previous_arrivals[name].strays > 0


def _newly(run: Run, attribute: str, value: object) -> list[str]:
    """The series whose arrival has this value now, and did not in the run before."""
    return [
        name
        for name, arrival in run.arrivals.items()
        if getattr(arrival, attribute) == value != getattr(run.previous_arrivals.get(name), attribute, None)
    ]


def _by_destination(run: Run, names: list[str]) -> list[list[str]]:
    groups = defaultdict(list)
    for name in names:
        if (settings := run.spec_of(name).alerts) and settings.on_failure:
            groups[settings.model_dump_json()].append(name)
    return list(groups.values())
