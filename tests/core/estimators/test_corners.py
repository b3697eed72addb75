"""Matched λs let an absolute penalty follow a sharp fall, and do not bend a smooth trend."""

import numpy as np
import pandas as pd
import pytest

from str_core import Absolute, Lasso, Matched, Model, Seasonal, Trend
from tests.core.planted import noise
from tests.shared_data import shared_path

pytestmark = pytest.mark.slow
STEPS = np.arange(120)
SMOOTH = 5 + 0.004 * STEPS + 0.03 * np.sin(STEPS / 20)


def observed(trend, seed, correlation=0.0):
    values = (
        trend + 0.1 * np.sin(np.pi * STEPS / 6) + 0.01 * noise(np.random.default_rng(seed), 120, correlation)
    )
    return pd.Series(values, pd.date_range("2000-01-01", periods=120, freq="MS"))


def matched(loss):
    return Model([Trend(), Seasonal("year")], loss=loss, criterion=Matched())


@pytest.mark.parametrize("loss", [Lasso(), Absolute(l1_penalties="trend")], ids=repr)
@pytest.mark.parametrize(("month", "correlation"), [(30, 0), (70, 0), (95, 0.6)])
def test_a_fall_in_one_month_stays_sharp(loss, month, correlation):
    truth = SMOOTH - 0.3 * (month <= STEPS)
    trend = matched(loss).fit(observed(truth, month, correlation)).trend.to_numpy()
    assert trend[month - 2] - trend[month + 1] > 0.24
    assert np.median(abs(trend - truth)) < 0.01


def test_the_chosen_lambdas_give_the_same_fit_again():
    y = observed(SMOOTH - 0.3 * (STEPS >= 70), 0)
    fit = matched(Lasso()).fit(y)
    np.testing.assert_allclose(fit.model.fit(y).to_frame(), fit.to_frame(), atol=1e-5)


@pytest.mark.parametrize("correlation", [0, 0.6])
@pytest.mark.parametrize("truth", [SMOOTH, SMOOTH - 0.01 * np.maximum(STEPS - 70, 0)], ids=["smooth", "kink"])
def test_noise_is_not_taken_for_corners(truth, correlation):
    trends = [matched(Lasso()).fit(observed(truth, seed, correlation)).trend for seed in range(4)]
    assert np.sqrt(np.mean((np.array(trends) - truth) ** 2)) < 0.01 * (0.7 if correlation else 0.4)


def test_a_fall_planted_in_the_supermarket_series_is_found():
    turnover = pd.read_csv(shared_path("data/grocery.csv"), index_col="month", parse_dates=True)["turnover"]
    trend = matched(Lasso()).fit(np.log(turnover) - 0.3 * (STEPS >= 60)).trend.to_numpy()
    assert trend[58] - trend[61] > 0.24
