"""Runs a plan's trials, and gathers their outcomes into tables."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from str_pipeline.bench import peers
from str_pipeline.bench.checkpoints import Progress, Task, code_digest, resume
from str_pipeline.bench.study import trials
from str_pipeline.bench.study.catalogue import source_file
from str_pipeline.bench.study.plan import Plan
from str_pipeline.bench.study.scenarios import COMPONENTS, SIGNALS
from str_pipeline.bench.study.trials import Trial, run_trial
from str_pipeline.fleet.compute import Compute
from str_pipeline.reading.cells import TEXT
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


def fit_all(plan: Plan, compute: Compute, folder: Folder, progress: Progress = lambda *_: None) -> Fits:
    outcomes, reused = resume(partial(_tasks, plan), compute, folder, progress)
    rows = [dict(zip(KEYS, key, strict=True)) | outcome for key, outcome in outcomes.items()]
    return Fits(_table(plan, rows), _examples(rows), reused)


def _tasks(plan: Plan) -> Iterator[Task]:
    shared = [Path(trials.__file__), Path(peers.__file__)]
    codes = {
        name: code_digest(name, [source_file(name), *shared], method.package)
        for name, method in plan.methods.items()
    }
    for cell, replicate, truth in plan.draws():
        for name in plan.methods_for(cell, replicate):
            trial = Trial(name, truth, keeps_estimate=replicate == 0)
            inputs = codes[name] + truth.to_numpy().tobytes() + bytes([trial.keeps_estimate])
            yield Task((*cell, replicate, name), inputs, partial(run_trial, trial))


def _table(plan: Plan, rows: list[dict[str, Any]]) -> pd.DataFrame:
    table = pd.DataFrame(rows)
    if plan.reference:
        table = pd.concat([table, table[KEYS[:3]].drop_duplicates().merge(plan.reference.errors)])
    table = table.reindex(columns=[*KEYS, "error", *FIGURES]).reset_index(drop=True)
    return table.astype({"error": TEXT} | dict.fromkeys(FIGURES, float))


def _examples(rows: list[dict[str, Any]]) -> pd.DataFrame:
    frames = [
        pd.DataFrame(row["estimate"]).reset_index(names="day").assign(**{key: row[key] for key in KEYS})
        for row in rows
        if "estimate" in row
    ]
    columns = [*KEYS, "day", *SIGNALS]
    return pd.concat(frames, ignore_index=True)[columns] if frames else pd.DataFrame(columns=columns)
