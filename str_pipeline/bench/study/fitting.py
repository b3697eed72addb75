"""Runs a plan's trials on a compute backend, keeping each result so that no work is done twice."""

import hashlib
import json
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

import str_core
from str_pipeline.bench import peers
from str_pipeline.bench.machine import installed_version
from str_pipeline.bench.study import trials
from str_pipeline.bench.study.catalogue import Method, source_file
from str_pipeline.bench.study.plan import Plan
from str_pipeline.bench.study.scenarios import COMPONENTS, SIGNALS
from str_pipeline.bench.study.trials import Outcome, Trial, lost_trial, run_trial
from str_pipeline.fleet.compute import Compute
from str_pipeline.storage.folder import Folder

KEYS = ["scenario", "gamma", "replicate", "method"]
FIGURES = [
    *(f"mse_{name}" for name in COMPONENTS),
    *(f"{figure}_{name}" for figure in ("coverage", "width") for name in SIGNALS),
    "seconds",
    "cpu_seconds",
]


class Fits(NamedTuple):
    table: pd.DataFrame
    """A row for each method on each draw: KEYS, `error` (missing unless it failed) and FIGURES."""
    examples: pd.DataFrame
    """The estimated components of each cell's first draw, by KEYS and `day`."""
    reused: int


class _Task(NamedTuple):
    key: tuple[str, float, int, str]
    checkpoint: str
    trial: Trial


def fit_all(
    plan: Plan, compute: Compute, folder: Folder, progress: Callable[[int, int], None] = lambda *_: None
) -> Fits:
    """Failures are not kept, so they are tried again by the next run. `progress` takes (done, to do)."""
    outcomes = {task.key: _recall(folder, task.checkpoint) for task in _tasks(plan)}
    pending = sum(outcome is None for outcome in outcomes.values())
    progress(0, pending)
    to_run = (task for task in _tasks(plan) if outcomes[task.key] is None)
    finished = compute.map(_run, to_run, ordered=False, on_lost=_lose)
    for done, (task, outcome) in enumerate(finished, 1):
        outcomes[task.key] = outcome
        if "error" not in outcome:
            folder.write(task.checkpoint, json.dumps(outcome).encode())
        progress(done, pending)
    rows = [dict(zip(KEYS, key, strict=True)) | (outcome or {}) for key, outcome in outcomes.items()]
    return Fits(_table(plan, rows), _examples(rows), len(rows) - pending)


def _tasks(plan: Plan) -> Iterator[_Task]:
    codes = {name: _code_digest(name, method) for name, method in plan.methods.items()}
    for cell, replicate, truth in plan.draws():
        for name in plan.methods_for(cell, replicate):
            trial = Trial(name, truth, keeps_estimate=replicate == 0)
            digest = hashlib.sha256(codes[name] + truth.to_numpy().tobytes() + bytes([trial.keeps_estimate]))
            yield _Task((*cell, replicate, name), f"checkpoints/{digest.hexdigest()[:32]}.json", trial)


def _code_digest(name: str, method: Method) -> bytes:
    """Changes with whatever decides a method's scores. Editing str_core does not discard a day of TBATS."""
    files = [source_file(name), Path(trials.__file__), Path(peers.__file__)]
    if method.package is None:
        files += sorted(Path(str_core.__file__).parent.rglob("*.py"))
    versions = [installed_version(package) for package in ("numpy", "scipy", method.package) if package]
    return hashlib.sha256(repr((name, versions, [file.read_bytes() for file in files])).encode()).digest()


def _recall(folder: Folder, checkpoint: str) -> Outcome | None:
    try:
        return json.loads(folder.read(checkpoint))
    except (FileNotFoundError, ValueError):
        return None


def _run(task: _Task) -> tuple[_Task, Outcome]:
    return task, run_trial(task.trial)


def _lose(task: _Task) -> tuple[_Task, Outcome]:
    return task, lost_trial(task.trial)


def _table(plan: Plan, rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    if plan.reference:
        table = pd.concat([table, table[KEYS[:3]].drop_duplicates().merge(plan.reference.errors)])
    table = table.reindex(columns=[*KEYS, "error", *FIGURES]).reset_index(drop=True)
    return table.astype({"error": "str"} | dict.fromkeys(FIGURES, float))


def _examples(rows: list[dict[str, Any]]) -> pd.DataFrame:
    frames = [
        pd.DataFrame(row["estimate"]).reset_index(names="day").assign(**{key: row[key] for key in KEYS})
        for row in rows
        if "estimate" in row
    ]
    columns = [*KEYS, "day", *SIGNALS]
    return pd.concat(frames, ignore_index=True)[columns] if frames else pd.DataFrame(columns=columns)
