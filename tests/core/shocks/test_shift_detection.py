import numpy as np
import pandas as pd
import pytest

from str_core import AutoModel, LevelShift, decompose
from tests.core.planted import contaminated, noise, planted


def detected(data, **options):
    terms = AutoModel(detect_shifts=True, **options).choose(data).terms
    return [term.start for term in terms if isinstance(term, LevelShift)]


@pytest.mark.slow
def test_at_most_one_series_in_twenty_gets_a_false_shift():
    series = [noise(np.random.default_rng(seed), 100, (0.0, 0.6, 0.9)[seed % 3]) for seed in range(90)]
    series += [planted(seed, "monthly", 0.5)[0] for seed in range(10)]
    assert np.mean([bool(detected(values)) for values in series]) <= 0.05


def test_several_shifts_are_dated_to_the_row():
    values = noise(np.random.default_rng(0), 200, 0.3) + 7 * (np.arange(200) // 50 % 2)
    assert detected(values) == [50, 100, 150]


@pytest.mark.parametrize("robust", [False, True])
def test_a_shift_is_found_among_outliers_and_seasons(robust):
    series = contaminated(planted(0, "monthly", 0.3)[0], 0)[0]
    series["2020-01":] += 8
    fit = decompose(series.sample(frac=1, random_state=0), detect_shifts=True, robust=robust)
    size = fit.coefficients().loc["level_shift_2020-01-01"]
    assert len(fit.effects.columns) == 1 and size["lower"] < 8 < size["upper"]
    assert "detected at 2020-01-01" in fit.summary()
    assert fit.model.fit(series).search is None


def test_a_known_shift_is_not_found_again():
    values = noise(np.random.default_rng(1), 150) + 8 * (np.arange(150) >= 40) - 8 * (np.arange(150) >= 90)
    assert detected(values, effects=[LevelShift(40)]) == [40, 90]


def test_a_shift_in_zoned_hours_across_a_gap():
    hours = pd.date_range("2024-10-24", periods=150, freq="h", tz="Europe/Paris")
    series = pd.Series(noise(np.random.default_rng(2), 150) + 10 * (np.arange(150) >= 75), hours)
    assert detected(series.drop(hours[72:75]), periods=()) == ["2024-10-27T02:00:00+01:00"]


def test_series_without_noise():
    steps = np.arange(60)
    assert detected(np.full(60, 3.0)) == detected(steps * 0.1) == detected(9.0 * (steps == 30)) == []
    assert detected(3.0 + (steps >= 25)) == [25]
