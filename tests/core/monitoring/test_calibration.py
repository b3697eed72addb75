import numpy as np
import pandas as pd
import pytest
from scipy import stats
from scipy.signal import lfilter

import str_core
from str_core.data.transforms import Transform
from str_core.monitoring.baseline import Baseline, Pattern, Scale
from str_core.monitoring.calibration import Calibration, Errors
from str_core.monitoring.detector import Detector
from str_core.monitoring.runs import WANDERING_IN_SDS, Run, ramp_weights
from str_core.monitoring.sequential import Inputs, SequentialTest
from str_core.monitoring.spans import Spans
from str_core.monitoring.tails import Tails
from tests.core.monitoring.series import DAILY_CYCLE, flagged_rows, hourly, monthly, raised

HOURLY = Spans(block=24, lasting=72, default_rate=2 / 8766, rows_per_day=24)


SCALE = Scale(Transform(), 0.0, -np.inf, np.inf)


def no_pattern(rows):
    zeros = np.zeros(rows)
    return Pattern(
        zeros[None], zeros + 1, zeros, np.arange(rows) * 1.0, zeros + 1, np.zeros((0, rows)), zeros > 0
    )


def calibrated(errors):
    everywhere, pattern = np.ones(len(errors), dtype=bool), no_pattern(len(errors))
    return Calibration.learn(
        Errors(errors, errors, 0 * errors, pattern, everywhere, ~everywhere), SCALE, HOURLY, 0.0
    )


def followed(errors, calibration, rate=HOURLY.default_rate):
    rows = Inputs.of(errors, no_pattern(len(errors)), 0.0, calibration, SCALE)
    return SequentialTest(Detector(Baseline(-np.inf)), calibration, SCALE, rate).follow(rows)


def flags(errors, calibration, rate=HOURLY.default_rate):
    found = followed(errors, calibration, rate)
    return (errors > found.up) | (-errors > found.down)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("noise", "most"), [("normal", 0.5), ("ar", 0.5), ("poisson", 0.5), ("student", 1.5)]
)
def test_clean_hourly_series_seldom_raise_an_event(noise, most):
    counts = [len(str_core.decompose(hourly(seed, noise), robust=True).anomalies()) for seed in range(10)]
    assert np.mean(counts) <= most


@pytest.mark.slow
def test_spikes_of_ten_deviations_are_found():
    found = []
    for seed in range(6):
        series, rng = hourly(seed), np.random.default_rng(seed + 100)
        rows = rng.choice(len(series), 10, replace=False)
        series.iloc[rows] += rng.choice([-10, 10], 10)
        found.extend(str_core.decompose(series, robust=True).score()["is_anomaly"].iloc[rows])
    assert np.mean(found) >= 0.9


def test_clean_monthly_series_seldom_raise_an_event():
    assert sum(len(str_core.decompose(monthly(seed)).anomalies()) for seed in range(20)) <= 6


@pytest.mark.parametrize("law", [stats.norm, stats.laplace, stats.t(6)], ids=["normal", "laplace", "student"])
def test_thresholds_are_near_the_true_quantiles(law):
    values = law.rvs(size=24 * 2000, random_state=1)
    assert Tails.learn(values, 24, 1e-4).thresholds(1e-4) == pytest.approx([law.isf(1e-4)] * 2, rel=0.2)


def test_a_skewed_series_has_a_threshold_for_each_side():
    upper, lower = Tails.learn(np.random.default_rng(0).lognormal(0, 0.7, 5000) - 1, 24, 1e-4).thresholds(
        1e-4
    )
    assert upper > 1.5 * lower


def test_a_very_heavy_tail_does_not_excuse_its_largest_values():
    values = stats.cauchy.rvs(size=1440, random_state=0)
    assert 1 <= np.count_nonzero(values > Tails.learn(values, 24, 5e-5).thresholds(5e-5)[0]) <= 6


@pytest.mark.parametrize("correlation", [0, 0.8])
@pytest.mark.parametrize("per_year", [10, 100])
def test_the_false_alarms_asked_for_are_an_upper_limit_within_reach(correlation, per_year):
    years = 10
    residuals = lfilter([1], [1, -correlation], np.random.default_rng(2).normal(size=8766 * years))
    flagged = flags(residuals, calibrated(residuals), per_year / 8766)
    excursions = np.count_nonzero(np.diff(np.flatnonzero(flagged)) > 4) + 1
    assert 0.15 * per_year <= excursions / years <= 1.3 * per_year


def errors_of_smoothing(values, gain):
    level, errors = 0.0, []
    for value in values:
        errors.append(value - level)
        level += gain * errors[-1]
    return np.array(errors)


@pytest.mark.parametrize("gain", [0.0, 0.05, 0.5])
def test_a_run_weighs_each_error_by_what_a_ramp_would_make_it(gain):
    errors = errors_of_smoothing(np.arange(1.0, 17), gain)
    np.testing.assert_allclose(ramp_weights(16, gain), errors / errors[-1])


def test_the_least_spread_of_a_run_is_that_of_noise_on_a_random_walk():
    rng, rows, gain = np.random.default_rng(0), 200_000, 0.1
    walk = np.cumsum(rng.normal(0, WANDERING_IN_SDS / HOURLY.lasting**0.5, rows))
    sums = np.correlate(errors_of_smoothing(walk, gain) + rng.normal(size=rows), ramp_weights(64, gain))
    run = Run.learn(64, np.zeros(1000), gain, 0.0, HOURLY, height=np.inf)
    assert run.least == pytest.approx(sums.std(), rel=0.03)


def test_every_test_is_a_bound_on_the_row():
    """Moving one row just inside and just outside its reported bound must flip its flag."""
    residuals = lfilter([1], [1, -0.8], np.random.default_rng(3).normal(size=1440))
    residuals[700:730] += 4
    calibration = calibrated(residuals)
    found = followed(residuals, calibration)
    widths = np.array([found.up, found.down])
    for row in range(690, 750, 3):
        for side, sign in enumerate((1, -1)):
            for share in (0.999, 1.001):
                moved = residuals[: row + 1].copy()
                moved[row] = sign * share * widths[side, row]
                assert flags(moved, calibration)[row] == (share > 1)


def test_bounds_follow_a_spread_that_varies_with_the_hour():
    series = hourly()
    night = series.index.hour < 12
    series += np.where(night, 0, 6) * np.random.default_rng(9).normal(size=len(series))
    spike = 24 * 30 + 6
    scores = DAILY_CYCLE.fit(raised(series, spike, spike + 1, 10)).score()
    widths = scores["expected_upper"] - scores["expected_lower"]
    assert widths[~night].median() > 4 * widths[night].median()
    assert flagged_rows(scores) == [spike]


def test_bounds_follow_a_spread_that_grows_with_the_level():
    level = np.linspace(20, 200, 600)
    values = level * (1 + 0.05 * np.random.default_rng(0).normal(size=600))
    scores = str_core.decompose(pd.Series(values, pd.date_range("2020", periods=600)), periods=[]).score()
    widths = (scores["expected_upper"] - scores["expected_lower"]).to_numpy()
    assert np.median(widths[-100:]) > 3 * np.median(widths[:100])


def test_a_spike_shows_among_slow_swings_that_are_larger_than_it():
    residuals = lfilter([1], [1, -0.98], np.random.default_rng(0).normal(size=3000))
    row = int(np.flatnonzero(np.abs(residuals[100:]) < 1)[0]) + 100
    residuals[row] += 12
    assert abs(residuals[row]) < 3 * residuals.std()
    assert np.flatnonzero(flags(residuals, calibrated(residuals))).tolist() == [row]


@pytest.mark.parametrize("mean", [0.02, 0.3])
def test_rare_counts_are_ordinary_until_one_is_large(mean):
    counts = hourly() * 0 + np.random.default_rng(4).poisson(mean, 1440)
    assert flagged_rows(DAILY_CYCLE.fit(raised(counts, 500, 501, 15)).score()) == [500]
