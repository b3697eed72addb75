"""The stages that follow `ingest`, in order. Dagster makes an asset of each; a backfill runs them all."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

from str_core import InputError
from str_pipeline.fleet.compute import Compute
from str_pipeline.stages import checks, fitting, publish
from str_pipeline.stages.checks import Verdict
from str_pipeline.stages.run import Progress, Run
from str_pipeline.stages.tables import writing


@dataclass(frozen=True)
class Stage:
    """One step of a run.

    Attributes:
        name: The last part of its asset's key.
        work: Does the step. Its result is only for display: stages hand over through the store.
        checks: What is checked afterwards. Each function is named after its verdict.
        can_block: Whether a verdict of these checks can stop the run.
        activity: If it sends series to workers, what progress messages call that work.
    """

    name: str
    work: Callable[[Run, Compute, Progress], Any]
    checks: tuple[Callable[[Run], Verdict], ...] = ()
    can_block: bool = False
    activity: str = ""


STAGES = (
    Stage("parameters", fitting.update_series, activity="Fitting and scoring"),
    Stage(
        "decomposition",
        lambda run, *_: writing.write_decomposition(run),
        checks=(checks.failed_share, checks.components_add_up),
        can_block=True,
    ),
    Stage("anomalies", lambda run, *_: writing.write_anomalies(run), checks=(checks.open_anomalies,)),
    Stage("report", lambda run, *_: publish.report(run)),
    Stage("published", lambda run, *_: publish.publish(run)),
)


def catch_up(run: Run, stages: Sequence[Stage], compute: Compute, progress: Progress) -> Any:
    """Run those of the stages that the run has not yet passed, and return the result of the last."""
    result = None
    for stage in stages[_count_passed(run) :]:
        result = stage.work(run, compute, progress)
        for verdict in judge(run, stage):
            if verdict.blocks:
                raise InputError(verdict.description)
    return result


def judge(run: Run, stage: Stage) -> list[Verdict]:
    """Run the checks of a stage that has just finished. Later stages may build on it unless one blocks."""
    verdicts = [check(run) for check in stage.checks]
    # The last stage removes the run's working files.
    if stage is not STAGES[-1]:
        passed = STAGES.index(stage) + (not any(verdict.blocks for verdict in verdicts))
        run.store.write_json(run.work("progress.json"), {"stages_passed": passed})
    return verdicts


def _count_passed(run: Run) -> int:
    try:
        return run.store.read_json(run.work("progress.json"))["stages_passed"]
    except FileNotFoundError:
        return 0
