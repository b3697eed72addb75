"""Small studies, run by the engine alone."""

import numpy as np
import pandas as pd
import pytest

from str_pipeline.bench import x13
from str_pipeline.bench.study.engine import score_task
from str_pipeline.bench.study.spec import parse_study
from str_pipeline.fleet.compute import open_compute

needs_x13 = pytest.mark.skipif(x13.find_program() is None, reason=x13.NOT_INSTALLED)
MONTHS = pd.date_range("2001-01-01", periods=120, freq="MS", name="month")
TREND = pd.Series(100 * np.exp(0.004 * np.arange(120)), MONTHS)
SEASON = pd.Series(np.exp(0.1 * np.sin(np.pi * np.arange(120) / 6)), MONTHS)


def sales(seed):
    return (TREND * SEASON * np.exp(np.random.default_rng(seed).normal(0, 0.01, 120))).rename("sales")


def write_shops(path, names="abc"):
    shops = {name: sales(seed) for seed, name in enumerate(names)}
    pd.concat(shops, names=["unique_id"]).to_csv(path)
    return path


def write_code(folder, text):
    """Returns a function that gives the study's name for each function in the text."""
    (folder / "mine.py").write_text(f"import numpy as np\nimport pandas as pd\n{text}")
    return lambda *names: [f"{folder}/mine.py:{name}" for name in names]


def score(study, backend="serial"):
    (task,) = study.tasks.values()
    with open_compute(backend, workers=2) as compute:
        return score_task(task, study, compute, lambda *_: None)


def scored(output, backend="serial", **plain):
    return score(parse_study({"output": output} | plain), backend)
