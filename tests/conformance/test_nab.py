"""Monitoring on real series with known incidents."""

import pandas as pd
import pytest

import str_core
from str_pipeline.bench.electricity import PAPER_MODEL
from str_pipeline.bench.real.labelled import benchmark_nab
from tests.shared_data import shared_path

pytestmark = pytest.mark.slow


def top_days(fit, count):
    return fit.anomalies().nlargest(count, "score")["peak"].dt.strftime("%Y-%m-%d").tolist()


@pytest.mark.exhaustive
def test_the_default_setting_finds_the_labelled_anomalies():
    assert benchmark_nab(shared_path("nab")).loc["all", "f1"] >= 0.5


@pytest.mark.parametrize("robust", [False, True])
def test_hurricane_sandy_is_a_top_event(robust):
    rentals = pd.read_csv(shared_path("data/bike_day.csv"), parse_dates=["dteday"])
    fit = str_core.decompose(rentals, time="dteday", value="cnt", robust=robust)
    assert {"2012-10-29", "2012-10-30"} & set(top_days(fit, 3))


def electricity(model):
    demand = pd.read_csv(shared_path("data/electricity.csv"), parse_dates=["ds"])
    return model.fit(demand.assign(squared=demand["temperature"] ** 2), time="ds", value="demand")


def test_the_cool_change_of_3_february_is_a_top_event_of_the_papers_model():
    assert "2000-02-03" in top_days(electricity(PAPER_MODEL), 3)


def test_the_automatic_model_scores_that_day_among_the_highest():
    """Its remainder is nearly a random walk, and so has a range that the cool change stays just within."""
    fit = electricity(
        str_core.AutoModel(covariates=["temperature", "squared"], holidays="AU-VIC", robust=True)
    )
    assert pd.Timestamp("2000-02-03") in fit.score()["score"].resample("D").max().nlargest(5).index
    assert top_days(fit, 1) == ["2000-02-10"]
