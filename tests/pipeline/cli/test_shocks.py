"""Commands find shocks unless they are told not to."""

import io

import pandas as pd
import pytest

import str_core
from tests.pipeline.cli.shell import strd
from tests.pipeline.harness import daily_fleet, plant


@pytest.mark.parametrize(("flags", "robust"), [([], None), (["--no-robust"], False), (["--robust"], True)])
def test_each_value_of_robust_gives_the_fit_of_the_library(tmp_path, flags, robust):
    rows = plant(daily_fleet(["a"]), "a", "2024-03-01", 80)[["ds", "y"]]
    rows.to_csv(file := tmp_path / "sales.csv", index=False)
    printed = pd.read_csv(io.StringIO(strd("decompose", file, *flags).stdout))
    fit = str_core.decompose(rows, robust=robust)
    assert list(printed["trend"]) == pytest.approx(list(fit.trend))
    assert fit.shocks.empty == (robust is False)
