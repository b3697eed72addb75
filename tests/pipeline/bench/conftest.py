import pytest
from click.testing import CliRunner

from str_pipeline.cli import main

OWN_FUNCTIONS = '''
import time
from pathlib import Path

import numpy as np
import pandas as pd


def flat(y):
    """The mean as trend, <b>with</b> no seasons."""
    with Path(__file__).with_suffix(".calls").open("a") as calls:
        calls.write("x")
    return pd.DataFrame({"trend": np.full(len(y), np.nanmean(y)), "weekly": 0.0, "yearly": 0.0})


def fussy(y):
    assert type(y) is np.ndarray
    if y[0] > 0:
        raise ArithmeticError("<script>alert(1)</script> | no")
    return flat(y)


def stalls(y):
    """Hangs on its fourth call."""
    result = flat(y)
    if Path(__file__).with_suffix(".calls").stat().st_size == 4:
        time.sleep(600)
    return result


def level(random, gamma):
    noise = gamma * random.normal(size=50)
    return pd.DataFrame({"trend": 0.0, "weekly": 0.0, "yearly": 0.0, "remainder": noise})


def incomplete(random, gamma):
    return level(random, gamma).drop(columns="remainder")
'''


class OwnFile:
    """A user's file of methods and scenarios. `own("flat")` is the name to give the study."""

    def __init__(self, folder):
        self.path = folder / "own.py"
        self.path.write_text(OWN_FUNCTIONS)

    def __call__(self, function):
        return f"{self.path}:{function}"

    @property
    def calls(self):
        log = self.path.with_suffix(".calls")
        return log.stat().st_size if log.exists() else 0


@pytest.fixture
def own(tmp_path):
    return OwnFile(tmp_path)


@pytest.fixture(scope="session")
def bench_home(tmp_path_factory):
    return tmp_path_factory.mktemp("bench_home")


@pytest.fixture
def bench(tmp_path, monkeypatch, bench_home):
    monkeypatch.setenv("DAGSTER_HOME", str(bench_home))
    monkeypatch.chdir(tmp_path)
    return lambda *arguments: CliRunner().invoke(
        main, ["bench", *map(str, arguments)], catch_exceptions=False
    )
