"""Runs a benchmark's tasks on a compute backend, keeping each result so that no work is done twice."""

import hashlib
import json
import warnings
from collections.abc import Callable, Iterable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import str_core
from str_pipeline.bench.machine import installed_version
from str_pipeline.fleet.compute import Compute
from str_pipeline.storage.folder import Folder

Outcome = dict[str, Any]
"""Plain data: a task's figures, or the `error` that stopped it."""
Progress = Callable[[int, int], None]
"""Is called with the number of tasks that are done, and the number that this run has to do in all."""


class Task(NamedTuple):
    key: tuple[Any, ...]
    inputs: bytes
    """The code and data that decide the outcome. Its checkpoint is reused while they stay the same."""
    work: Callable[[], Outcome]

    @property
    def checkpoint(self) -> str:
        return f"checkpoints/{hashlib.sha256(self.inputs).hexdigest()[:32]}.json"


def resume(
    tasks: Callable[[], Iterator[Task]], compute: Compute, folder: Folder, progress: Progress
) -> tuple[dict[tuple[Any, ...], Outcome], int]:
    """Each task's outcome by its key, and how many were kept from earlier runs. Failures are not kept.

    `tasks` is called twice, so that their data need not all be in memory at once.
    """
    outcomes = {task.key: _recall(folder, task.checkpoint) for task in tasks()}
    pending = sum(not outcome for outcome in outcomes.values())
    progress(0, pending)
    to_run = (task for task in tasks() if not outcomes[task.key])
    for done, (task, outcome) in enumerate(compute.map(_run, to_run, ordered=False, on_lost=_lose), 1):
        outcomes[task.key] = outcome
        if "error" not in outcome:
            folder.write(task.checkpoint, json.dumps(outcome).encode())
        progress(done, pending)
    return outcomes, len(outcomes) - pending


def code_digest(name: str, files: Iterable[Path], package: str | None) -> bytes:
    """A hash of the code that decides a method's scores. Without a `package`, that includes str_core.

    Other packages' methods do not depend on str_core, so editing it does not discard their slow results.
    """
    library = [] if package else sorted(Path(str_core.__file__).parent.rglob("*.py"))
    versions = [installed_version(each) for each in ("numpy", "scipy", package) if each]
    sources = [file.read_bytes() for file in (*files, *library)]
    return hashlib.sha256(repr((name, versions, sources)).encode()).digest()


def _recall(folder: Folder, checkpoint: str) -> Outcome:
    try:
        return json.loads(folder.read(checkpoint))
    except (FileNotFoundError, ValueError):
        return {}


def _run(task: Task) -> tuple[Task, Outcome]:
    try:
        # Warnings about one of thousands of draws would bury the progress and the tables.
        with warnings.catch_warnings(action="ignore", category=str_core.STRWarning):
            return task, task.work()
    except (Exception, SystemExit) as error:
        return task, {"error": f"{type(error).__name__}: {error}"}


def _lose(task: Task) -> tuple[Task, Outcome]:
    return task, {"error": "It ended its worker process."}
