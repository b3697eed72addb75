"""Scores every series of a corpus, and puts the recorded scores of the other tools beside them."""

import time
import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple

import pandas as pd

from str_core import STRWarning
from str_pipeline.bench import x13
from str_pipeline.bench.checkpoints import Outcome, Progress, Task, code_digest, resume
from str_pipeline.bench.real import scores
from str_pipeline.bench.real.corpus import ADJUSTMENTS, FORECASTS, KEYS, Corpus, Part
from str_pipeline.fleet.compute import Compute
from str_pipeline.storage.folder import Folder

OURS, INSTALLED_X13 = "str", "x13_installed"


class Scored(NamedTuple):
    table: pd.DataFrame
    """A row for each method on each series: KEYS, `method`, the scores, `cpu_seconds` and `failure`."""
    computed: int
    """The rows that were not recorded in the corpus."""
    reused: int


def score_corpus(corpus: Corpus, part: Part, compute: Compute, folder: Folder, progress: Progress) -> Scored:
    outcomes, reused = resume(partial(_tasks, corpus.series(part), part), compute, folder, progress)
    rows = [
        dict(zip([*KEYS, "method"], key, strict=True))
        | outcome.get("figures", {"failure": outcome.get("error")})
        for key, outcome in outcomes.items()
    ]
    figures = [*part.scores, "cpu_seconds"]
    table = pd.DataFrame(
        rows + corpus.peers(part).to_dict("records"), columns=[*KEYS, "method", *figures, "failure"]
    )
    return Scored(table.astype(dict.fromkeys(figures, float) | {"failure": "string"}), len(rows), reused)


def _tasks(table: pd.DataFrame, part: Part) -> Iterator[Task]:
    ours = code_digest(OURS, [Path(scores.__file__)], None)
    adjusters: dict[str, tuple[bytes, scores.Adjuster]] = {OURS: (ours, scores.str_adjustment)}
    if part == ADJUSTMENTS and (program := x13.find_program()):
        files = [Path(scores.__file__), Path(x13.__file__), program]
        adjusters[INSTALLED_X13] = code_digest(INSTALLED_X13, files, "statsmodels"), x13.x13_adjustment
    for (group, name), rows in table.groupby(KEYS, sort=False):
        y, data = rows.set_index("ds")["y"], rows.to_csv(index=False).encode()
        if part == FORECASTS:
            score = partial(scores.forecast_scores, y, int(rows["horizon"].iloc[0]), group)
            yield Task((group, name, OURS), ours + data, partial(_timed, score))
            continue
        for method, (code, adjust) in adjusters.items():
            score = partial(scores.adjustment_scores, y, adjust)
            yield Task((group, name, method), code + data, partial(_timed, score))


def _timed(score: Callable[[], dict[str, float]]) -> Outcome:
    started = time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", STRWarning)
        figures = score()
    return {"figures": figures | {"cpu_seconds": time.process_time() - started}}
