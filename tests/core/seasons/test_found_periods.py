import numpy as np
import pandas as pd
import pytest

import str_core as s
from tests.core.planted import noise, planted

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::str_core.STRWarning")]

STEPS = np.arange(600)


def wave(period):
    return np.sin(2 * np.pi * STEPS / period + 1)


def found(data, **options):
    return list(s.decompose(data, periods="auto", **options).seasonal)


def noisy(signal, correlation=0.3):
    return signal + 0.01 * np.arange(len(signal)) + noise(np.random.default_rng(0), len(signal), correlation)


@pytest.mark.parametrize(
    ("signal", "expected"),
    [
        (2 * wave(17), ["17"]),
        (2 * wave(7) + 1.5 * wave(28), ["7", "28"]),
        (8.0 * (STEPS % 24 == 0), ["24"]),
        (wave(12) + 3 * wave(6), ["12"]),
        (3 * np.sign(wave(100)), ["100"]),
        (6 * wave(12)[:36], ["12"]),
        (2.0 * (STEPS % 2), ["2"]),
        (np.where(STEPS % 11 > 8, np.nan, 2 * wave(30)), ["30"]),
    ],
    ids=["wave", "two", "spike", "weak fundamental", "square", "three turns", "alternating", "gaps"],
)
def test_cycles_of_an_undated_array(signal, expected):
    assert found(noisy(signal)) == expected


def test_a_tide_is_found_beside_the_day_and_stays_in_phase():
    hours, truth = pd.date_range("2024-01-01", periods=600, freq="h"), 6 * wave(12.4206) + 2 * wave(24)
    fit = s.decompose(pd.Series(noisy(truth), hours)[:-48], periods="auto")
    tide, day = fit.seasonal
    assert (float(tide), day) == (pytest.approx(12.4206, abs=0.015), "day")
    assert np.abs(fit.forecast(48)["forecast"] - (truth + 0.01 * STEPS)[-48:]).mean() < 0.6
    assert f"These cycles were found: {tide}, day." in fit.warnings


def test_a_rhythm_off_the_calendar_is_found_beside_its_cycles():
    series = planted(0, "years of days")[0] + 2 * np.sin(2 * np.pi * np.arange(1096) / 28)
    assert found(series) == ["week", "28", "year"]


def test_a_period_is_in_the_units_of_numeric_time():
    frame = pd.DataFrame({"t": STEPS / 4, "y": noisy(2 * wave(10))}).sample(frac=1, random_state=0)
    assert found(frame, time="t") == ["2.5"]


@pytest.mark.parametrize("seed", range(2))
@pytest.mark.parametrize("sums", [0, 1, 2], ids=["white", "random walk", "twice summed"])
def test_noise_has_none(sums, seed):
    values = np.random.default_rng(seed).normal(size=300)
    for _ in range(sums):
        values = values.cumsum()
    assert found(pd.Series(values, pd.date_range("2024", periods=300)) if seed % 2 else values) == []


@pytest.mark.parametrize("values", [np.ones(50), np.arange(50.0), [1.0, 5, 2, 4]])
def test_a_series_without_noise_or_rows_has_none(values):
    assert "No cycle was found." in s.decompose(values, periods="auto").warnings


@pytest.mark.parametrize(
    "options", [{"transform": "boxcox"}, {"family": "poisson"}, {"robust": True}], ids=str
)
def test_it_works_with_other_options_and_as_plain_data(options):
    counts = np.random.default_rng(0).poisson(30 * np.exp(wave(9)[:200] / 2))
    model = s.AutoModel.from_dict(s.AutoModel(periods="auto", **options).to_dict())
    assert list(model.fit(counts).seasonal) == ["9"]
