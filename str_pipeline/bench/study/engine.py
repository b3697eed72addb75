"""Scores each method of a section on each of its cases, and keeps the results for later runs."""

import hashlib
import inspect
import json
import zlib
from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import pandas as pd

from str_core import InputError
from str_pipeline.bench.study.calls import DIED, TIMED_OUT, Call
from str_pipeline.bench.study.sections import Task
from str_pipeline.bench.study.spec import Settings
from str_pipeline.fleet.compute import Compute
from str_pipeline.reading.cells import TEXT
from str_pipeline.stages.run import Progress
from str_pipeline.storage.folder import Folder, LocalFolder
from str_pipeline.storage.formats import digest

MOST_TIMEOUTS = 3
Row = dict[str, Any]
Trial = tuple[int, partial[Row], Call]


class Scored(NamedTuple):
    table: pd.DataFrame
    """A row for each method on each case: the section's keys, `method`, the scores, times and `failure`."""
    examples: pd.DataFrame
    """In a decomposition, the estimated components of each first draw."""
    fits: int
    reused: int


def score_task(task: Task, study: Settings, compute: Compute, progress: Progress) -> Scored:
    """Failures are not kept, so the next run tries them again."""
    folder, pending, reused = LocalFolder(study.output), {}, 0
    rows: list[Row] = []
    for row, trial in _planned(task, study):
        kept = _recall(folder, trial[0]) if trial else {}
        if trial and not kept:
            pending[len(rows)] = trial
        reused += bool(kept)
        rows.append(row | kept)
    timeouts: Counter[str] = Counter()

    def wanted() -> Iterator[Trial]:
        for place, (_, score, call) in pending.items():
            if timeouts[rows[place]["method"]] < MOST_TIMEOUTS:
                yield place, score, call
            else:
                rows[place]["failure"] = f"It was not tried again after {MOST_TIMEOUTS} timeouts in a row."

    for done, (place, outcome) in enumerate(compute.map(_run, wanted(), ordered=False, on_lost=_lose), 1):
        rows[place] |= outcome
        method = rows[place]["method"]
        timeouts[method] = timeouts[method] + 1 if outcome.get("failure", "").startswith(TIMED_OUT) else 0
        if "failure" not in outcome:
            folder.write(pending[place][0], json.dumps(outcome).encode())
        progress(done, len(pending))
    keys = [*task.keys, "method"]
    examples = [
        pd.DataFrame(row.pop("estimate")).reset_index(names="day").assign(**{key: row[key] for key in keys})
        for row in rows
        if "estimate" in row
    ]
    table = pd.DataFrame(rows + task.recorded_scores().to_dict("records"))
    figures = [*(score.column for score in task.scores(table)), "seconds", "cpu_seconds"]
    table = table.reindex(columns=list(dict.fromkeys([*keys, *figures, "failure", *table])))
    table = table.astype(dict.fromkeys(figures, float) | {"failure": TEXT})
    return Scored(table, pd.concat(examples) if examples else pd.DataFrame(columns=keys), len(rows), reused)


def _planned(task: Task, study: Settings) -> Iterator[tuple[Row, tuple[str, partial[Row], Call] | None]]:
    """Each row of the table, with its checkpoint and work if it can be tried at all."""
    prepared = {method.key: method.prepared() for method in task.methods if not method._absence}
    scorer = Path(inspect.getfile(type(task))).read_text(encoding="utf-8")
    for key, score in task.cases(study.seed):
        data = None if isinstance(score, str) else digest([_hashed(part) for part in score.args])
        for method in (method for method in task.methods if method.runs_on(key)):
            row = key | {"method": method.key, "data_hash": data, "method_hash": None}
            if isinstance(score, str) or method._absence:
                yield row | {"failure": method._absence or f"The series cannot be used. {score}"}, None
                continue
            seed = zlib.crc32(f"{study.seed} {data}".encode())
            call = Call(*prepared[method.key], seed, study.timeout.total_seconds())
            row["method_hash"] = call.fingerprint
            yield row, (f"checkpoints/{digest(scorer, row['method_hash'], data, seed)}.json", score, call)


def _hashed(part: Any) -> Any:
    if not isinstance(part, pd.Series | pd.DataFrame):
        return part
    rows = pd.util.hash_pandas_object(part).to_numpy().tobytes()
    return hashlib.sha256(rows).hexdigest(), list(getattr(part, "columns", ())), part.index.dtype


def _recall(folder: Folder, checkpoint: str) -> Row:
    try:
        return json.loads(folder.read(checkpoint))
    except (FileNotFoundError, ValueError):
        return {}


def _run(trial: Trial) -> tuple[int, Row]:
    place, score, call = trial
    try:
        scores = score(call)
    except InputError as error:
        return place, {"failure": str(error)}
    return place, {"seconds": call.seconds, "cpu_seconds": call.cpu_seconds} | scores


def _lose(trial: Trial) -> tuple[int, Row]:
    return trial[0], {"failure": DIED}
