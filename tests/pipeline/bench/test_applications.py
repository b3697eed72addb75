import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from str_pipeline.bench import applications
from str_pipeline.bench.datasets import ELECTRICITY, GROCERY, read_dataset
from str_pipeline.bench.electricity import PAPER_MODEL, PAPER_TABLE_2, unsearched_model
from str_pipeline.bench.x13 import find_program
from tests.shared_data import shared_path


@pytest.mark.slow
def test_the_calendar_model_gives_table_2():
    fit = PAPER_MODEL.fit(read_dataset(shared_path("data"), ELECTRICITY), value="demand")
    largest = fit.remainder.abs().nlargest(10).index.sort_values()
    assert list(largest) == list(PAPER_TABLE_2.index)
    np.testing.assert_allclose(fit.remainder[largest], PAPER_TABLE_2, atol=0.1)


def test_the_searched_model_keeps_the_knots_and_no_lambda():
    for searched, fixed in zip(unsearched_model().terms, PAPER_MODEL.terms, strict=True):
        assert searched.knots == fixed.knots
        assert {getattr(searched, name) for name in searched.penalty_names} == {None}


@pytest.mark.slow
@pytest.mark.exhaustive
def test_the_command_rebuilds_both_applications(bench, tmp_path):
    random = np.random.default_rng(0)
    months = pd.period_range("2000-01", periods=36, freq="M")
    season = 0.1 * np.sin(2 * np.pi * np.arange(36) / 12)
    turnover = np.exp(7 + season + random.normal(0, 0.01, 36))
    pd.DataFrame({"month": months, "turnover": turnover}).to_csv(tmp_path / GROCERY, index=False)
    ds = pd.date_range("2001-01-01", periods=5520, freq="30min")
    demand = 4000 + 500 * np.sin(2 * np.pi * ds.hour.to_numpy() / 24) + random.normal(0, 30, len(ds))
    planted = 300 + 400 * np.arange(10)
    demand[planted] += 1000
    columns = {
        "demand": demand,
        "temperature": random.normal(20, 4, len(ds)),
        "working_day": ds.day_of_week < 5,
    }
    pd.DataFrame({"ds": ds} | columns).to_csv(tmp_path / ELECTRICITY, index=False)

    result = bench("applications", tmp_path, "-o", "out")
    assert result.exit_code == 0, result.output
    supermarket = pd.read_parquet(tmp_path / "out/supermarket.parquet")
    methods = ["STR", "STL", "TBATS", *(["X-13"] if find_program() else [])]
    assert list(supermarket["method"].unique()) == methods
    assert ("X-13 is not run" in result.output) == ("X-13" not in methods)
    np.testing.assert_allclose(supermarket["seasonal_year"], np.tile(season, len(methods)), atol=0.03)
    residuals = pd.read_parquet(tmp_path / "out/electricity_residuals.parquet").dropna(subset="residual")
    assert list(residuals["ds"]) == list(ds[planted])
    assert (tmp_path / "out/applications.html").read_text().count("data:image/png") == 3


def test_a_month_left_out_is_refused():
    months = pd.date_range("2000-01-01", periods=40, freq="MS").delete(7)
    with pytest.raises(InputError, match="every month"):
        applications.supermarket(pd.DataFrame({"turnover": 1.0}, months))


@pytest.mark.parametrize(
    "content",
    [
        "",
        "month,turnover\n",
        "month,sales\n2000-01,1\n",
        "month,turnover\nMay,1\n",
        "month,turnover\n2000-01,x\n",
    ],
)
def test_an_unusable_file_is_named_with_the_columns_it_needs(tmp_path, content):
    (tmp_path / GROCERY).write_text(content)
    with pytest.raises(InputError, match=r"grocery\.csv.*columns month, turnover"):
        read_dataset(tmp_path, GROCERY)
