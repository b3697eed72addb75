"""The command line and a pipeline treat a fleet alike."""

import os
import signal

import numpy as np
import pandas as pd
import pytest

from str_pipeline.cli import batch, session, tasks
from str_pipeline.fleet.compute import Pool
from str_pipeline.fleet.engine import WORKER_LOST
from str_pipeline.stages.series import worker
from tests.pipeline.cli.shell import printed, strd
from tests.pipeline.harness import daily_fleet

pytestmark = pytest.mark.slow


def die_on_b(name):
    if name == "b":
        os.kill(os.getpid(), signal.SIGKILL)


def deadly_update(task):
    die_on_b(task.job.unique_id)
    return worker.update(task)


class DeadlyJob(tasks.FitJob):
    def run(self, series):
        die_on_b(series.name)
        return super().run(series)


def decompose(pipeline, *options):
    return strd("decompose", pipeline.folder / "shops.csv", "--id", "shop", *options)


def cycles(table):
    return [name[9:] for name in table if name.startswith("seasonal_") and f"{name}_lower" in table]


def test_in_a_pipeline_a_series_that_kills_its_worker_fails_alone(pipeline, monkeypatch):
    monkeypatch.setattr(worker, "update", deadly_update)
    with Pool(1) as pool:
        pipeline.run(pool)
    assert pipeline.actions() == {"a": "tuned", "b": "none"}
    assert pipeline.table("status")["reason"][1] == WORKER_LOST.reason
    monkeypatch.undo()
    pipeline.run()
    assert pipeline.actions() == {"a": "reused", "b": "tuned"}


@pytest.mark.exhaustive
def test_on_the_command_line_a_series_that_kills_its_worker_fails_alone(pipeline, monkeypatch):
    pipeline.feed(daily_fleet("abc", days=50))
    monkeypatch.setattr(session, "FitJob", DeadlyJob)
    monkeypatch.setattr(batch, "_FEWEST_CHUNKS", 1)  # All three share a chunk.
    result = decompose(pipeline, "--compute", "pool", "--workers", 1)
    assert list(printed(result)["unique_id"].unique()) == ["a", "c"]
    assert f"Failed: 'b': {WORKER_LOST.reason}" in result.stderr


def test_series_with_different_cycles_get_the_same_columns(pipeline):
    rng = np.random.default_rng(0)
    kinds = {"a": ("D", 70, 7), "b": ("MS", 60, 12), "c": ("h", 120, 24)}
    fleet = [
        pd.DataFrame({"shop": name, "ds": pd.date_range("2020-01-01", periods=rows, freq=step)}).assign(
            y=rng.normal(100 + 10 * np.sin(2 * np.pi * np.arange(rows) / period))
        )
        for name, (step, rows, period) in kinds.items()
    ]
    pipeline.feed(pd.concat(fleet))
    pipeline.run()
    published = pipeline.table("components").drop(columns="shop")
    assert cycles(published) == ["day", "week", "year"]
    assert list(printed(decompose(pipeline))) == list(published)


def test_a_numbered_cycle_has_the_same_place_in_both(pipeline):
    pipeline.configure(model={"periods": ["week", 30], "robust": False})
    pipeline.run()
    assert cycles(pipeline.table("components")) == ["week", "30"]
    assert cycles(printed(decompose(pipeline, "--period", "week,30"))) == ["week", "30"]
