"""What is checked about a run. A blocking failure keeps the run from being published."""

from collections import defaultdict
from dataclasses import dataclass, field

import pandas as pd

from str_pipeline.stages.ingest import Ingested
from str_pipeline.stages.naming import NAMES_SHOWN, some_of
from str_pipeline.stages.run import Run
from str_pipeline.stages.source.arrivals import STALE_REASONS

SUM_TOLERANCE = 1e-8
FEWEST_FORECASTS_JUDGED = 20
COVERAGE_SHORTFALL = 0.25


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
        "lack more of their values than checks.max_missing_share allows": found.sparse,
        "have left the source since the last run": run.plan["vanished"],
    }
    problems = [f"{len(names):,} series {what}: {some_of(names)}." for what, names in groups.items() if names]
    problems += found.warnings
    figures = {
        "unreadable": len(found.unreadable),
        "sparse": len(found.sparse),
        "vanished": len(run.plan["vanished"]),
    }
    return Verdict("input_quality", not problems, " ".join(problems) or "No problems found.", {**figures})


def freshness(run: Run, found: Ingested) -> Verdict:
    stale = run.plan["stale"]
    groups = {why: [name for name in stale if run.arrivals[name].stale == why] for why in STALE_REASONS}
    text = " ".join(
        f"{len(names):,} series {'are' if len(names) > 1 else 'is'} {STALE_REASONS[why]}: {some_of(names)}."
        for why, names in groups.items()
        if names
    )
    if found.age is None:
        return Verdict("freshness", not stale, text or "The source has no dated values.")
    if not stale:
        text = f"The newest value is of {found.newest}."
    figures = {"age_hours": round(found.age.total_seconds() / 3_600, 2), "stale": len(stale)}
    return Verdict("freshness", not stale, text, {**figures})


def components_add_up(run: Run) -> Verdict:
    errors = {name: record.sum_error for name, record in run.state.summaries.items()}
    wrong = [name for name, error in errors.items() if not error <= SUM_TOLERANCE]
    text = f"The components do not add up to the data in {some_of(wrong)}." if wrong else "They add up."
    return Verdict(
        "components_add_up", not wrong, text, {"relative_error": max(errors.values())}, bool(wrong)
    )


def failed_share(run: Run) -> Verdict:
    records = run.state.summaries.values()
    # Series that wait for values are no fault, unless that leaves nothing to publish.
    has_results = any(record.status == "ok" for record in records)
    failed = [record for record in records if record.status == "failed" or not has_results]
    share = len(failed) / len(records)
    lines, blocks = [f"{len(failed):,} of {len(records):,} series failed."], share == 1
    # Where overrides set limits of their own, each applies to the series that have it.
    failures = defaultdict(list)
    for record in records:
        failures[run.spec_of(record.unique_id).checks.max_failed_share].append(record.status == "failed")
    for limit, flags in failures.items():
        if not blocks and limit is not None and sum(flags) / len(flags) > limit:
            lines[0] += f" That is more than checks.max_failed_share ({limit})"
            lines[0] += f" of the {len(flags):,} series that have this limit." if len(failures) > 1 else "."
            blocks = True
    if blocks:  # Otherwise status.parquet is published, and has them all.
        failed.sort(key=lambda record: record.unique_id in run.plan["totals"])
        lines += [f"{record.unique_id}: {record.reason}" for record in failed[:NAMES_SHOWN]]
    return Verdict("failed_share", not failed, "\n".join(lines), {"share": share}, blocks)


def open_anomalies(run: Run) -> Verdict:
    counts = {name: record.open_events for name, record in run.state.summaries.items() if record.open_events}
    total = sum(counts.values())
    text = "No anomaly is open."
    if counts:
        text = f"Open or just ended anomalies: {total:,}, in {some_of(list(counts))}."
    return Verdict("open_anomalies", not counts, text, {"open": total})


def forecast_accuracy(accuracy: pd.DataFrame) -> Verdict:
    """Check the coverage one step ahead. Errors further ahead overlap, and so come in runs."""
    judged = accuracy[(accuracy["horizon"] == 1) & (accuracy["count"] >= FEWEST_FORECASTS_JUDGED)]
    if judged.empty:
        return Verdict("forecast_accuracy", True, f"No series has {FEWEST_FORECASTS_JUDGED} outcomes yet.")
    poor = judged["unique_id"][judged["coverage"] < judged["level"] / 100 - COVERAGE_SHORTFALL].tolist()
    coverage = float(judged["coverage"].mean())
    text = f"One step ahead, the intervals held {coverage:.0%} of the values of {len(judged):,} series."
    if poor:
        text += f" They held far too few in {len(poor):,}: {some_of(poor)}."
    return Verdict("forecast_accuracy", not poor, text, {"coverage": coverage, "poor_series": len(poor)})
