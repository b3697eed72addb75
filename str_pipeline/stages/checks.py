"""What is checked about a run. A blocking failure keeps the run from being published."""

from collections.abc import Sequence
from dataclasses import dataclass, field

from str_pipeline.stages.ingest import Ingested
from str_pipeline.stages.run import Run

SUM_TOLERANCE = 1e-8
NAMES_SHOWN = 5


@dataclass(frozen=True)
class Verdict:
    name: str
    passed: bool
    description: str
    figures: dict[str, float | str] = field(default_factory=dict)
    blocks: bool = False


def input_quality(run: Run, found: Ingested) -> Verdict:
    groups = {
        "cannot be read": found.unreadable,
        f"lack more than {run.spec.checks.max_missing_share:.0%} of their values": found.sparse,
        "have left the source since the last run": found.vanished,
    }
    problems = [f"{len(names):,} series {what}: {some_of(names)}." for what, names in groups.items() if names]
    problems += found.warnings
    figures = {
        "unreadable": len(found.unreadable),
        "sparse": len(found.sparse),
        "vanished": len(found.vanished),
    }
    return Verdict("input_quality", not problems, " ".join(problems) or "No problems found.", {**figures})


def freshness(run: Run, found: Ingested) -> Verdict:
    limit = run.spec.checks.max_age
    if found.age is None:
        return Verdict("freshness", True, "The source has no dated values.")
    if found.stale:
        text = f"{len(found.stale):,} series are older than checks.max_age: {some_of(list(found.stale))}."
    else:
        text = f"The newest value is of {found.newest}." + " Set checks.max_age to be warned." * (
            limit is None
        )
    figures = {"age_hours": round(found.age.total_seconds() / 3_600, 2), "stale": len(found.stale)}
    return Verdict("freshness", not found.stale, text, {**figures})


def components_add_up(run: Run) -> Verdict:
    errors = {name: record.sum_error for name, record in run.state.summaries.items()}
    wrong = [name for name, error in errors.items() if not error <= SUM_TOLERANCE]
    text = f"The components do not add up to the data in {some_of(wrong)}." if wrong else "They add up."
    return Verdict(
        "components_add_up", not wrong, text, {"relative_error": max(errors.values())}, bool(wrong)
    )


def failed_share(run: Run) -> Verdict:
    records, limit = run.state.summaries.values(), run.spec.checks.max_failed_share
    failed = [record for record in records if record.status != "ok"]
    share = len(failed) / len(records)
    blocks = share == 1 or (limit is not None and share > limit)
    lines = [f"{len(failed):,} of {len(records):,} series failed."]
    if blocks and share < 1:
        lines[0] += f" That is more than checks.max_failed_share ({limit})."
    if blocks:  # Otherwise status.parquet is published, and has them all.
        lines += [f"{record.unique_id}: {record.reason}" for record in failed[:NAMES_SHOWN]]
    return Verdict("failed_share", not failed, "\n".join(lines), {"share": share}, blocks)


def open_anomalies(run: Run) -> Verdict:
    counts = {name: record.open_events for name, record in run.state.summaries.items() if record.open_events}
    total = sum(counts.values())
    text = f"Open anomalies: {total:,}, in {some_of(list(counts))}." if counts else "No anomaly is open."
    return Verdict("open_anomalies", not counts, text, {"open": total})


def some_of(names: Sequence[str]) -> str:
    more = f" and {len(names) - NAMES_SHOWN:,} more" if len(names) > NAMES_SHOWN else ""
    return ", ".join(names[:NAMES_SHOWN]) + more
