"""The default fit finds planted shocks, and they bend neither its seasons nor its forecasts."""

import io

import numpy as np
import pandas as pd
import pytest

import str_core as s
from str_core import decompose
from str_core.shocks.stepwise import Subset
from tests.core.planted import contaminated, noise, planted

MONTHS = pd.date_range("2015-01-01", periods=96, freq="MS")
AGE = np.arange(96) - 50
SHAPES = {
    "spike": (AGE == 0) * 1.0,
    "step": (AGE >= 0) * 1.0,
    "fade": (AGE >= 0) * np.exp(-np.abs(AGE) / 4),
    "slide": np.clip((AGE + 1) / 5, 0, 1),
}


def monthly(seed=0):
    return pd.Series(
        100 + 10 * np.sin(np.pi * np.arange(96) / 6) + np.random.default_rng(seed).normal(0, 2, 96), MONTHS
    )


def hourly(seed=0):
    hours = pd.date_range("2024-01-01", periods=24 * 30, freq="h")
    return pd.Series(np.random.default_rng(seed).normal(100 + 30 * np.sin(np.pi * hours.hour / 12), 3), hours)


@pytest.mark.parametrize("robust", [None, True])
@pytest.mark.parametrize("kind", SHAPES)
def test_each_kind_is_named_dated_and_measured_and_does_no_harm(kind, robust):
    clean, fit = (
        decompose(monthly()),
        decompose(monthly() - 40 * SHAPES[kind], robust=robust, multiplicative=False),
    )
    [shock] = fit.shocks.itertuples()
    assert (shock.kind, shock.start) == (kind, MONTHS[50])
    assert shock.size == pytest.approx(-40, abs=4)
    assert (fit.seasonal["year"] - clean.seasonal["year"]).abs().max() < 1
    ahead = fit.forecast(12)["forecast"] + 40 * SHAPES[kind][-1]
    np.testing.assert_allclose(ahead, clean.forecast(12)["forecast"], atol=2)
    in_trend = 0 if kind == "spike" else SHAPES[kind]
    np.testing.assert_allclose(fit.trend, 100 - 40 * in_trend, atol=4)
    assert list(fit.to_frame()) == list(clean.to_frame())
    assert fit.anomalies()["start"].tolist() == [MONTHS[50]]
    assert kind in fit.summary()


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["spike", "step"])
def test_the_interval_of_a_size_covers_it(kind):
    tables = [decompose(monthly(seed) - 40 * SHAPES[kind], multiplicative=False).shocks for seed in range(30)]
    shocks = pd.concat(tables).query("size < -20")
    assert len(shocks) == 30 and ((shocks["size_lower"] < -40) & (shocks["size_upper"] > -40)).sum() >= 26


@pytest.mark.parametrize("rows", [[0], [30], [95], [60, 61], [20, 50]])
def test_spikes_anywhere_get_no_weight_and_no_warning(rows):
    series = monthly()
    series.iloc[rows] += [80, 50][: len(rows)]
    fit = decompose(series)
    assert (np.flatnonzero(fit.weights == 0).tolist(), fit.warnings) == (rows, ())
    assert decompose(series, robust=False).shocks.empty


def test_a_placeholder_leaves_the_other_rows_their_digits():
    series = monthly()
    series.iloc[40] = 1e30
    without = decompose(series.mask(series > 1e3))
    assert decompose(series).forecast(1, mean=True)["forecast_mean"].item() == pytest.approx(100, abs=2)
    np.testing.assert_allclose(
        decompose(series).forecast(6)["forecast"], without.forecast(6)["forecast"], atol=0.3
    )


def test_a_step_in_daily_data_stays_out_of_the_year():
    days = pd.date_range("2020-01-01", periods=1200)
    errors = np.random.default_rng(0).normal(size=1200)
    fit = decompose(pd.Series(errors + 15 * (days >= "2021-06-16"), days))
    assert fit.shocks[["kind", "start"]].to_numpy().tolist() == [["step", pd.Timestamp("2021-06-16")]]
    assert fit.seasonal["year"].std() < 0.4 and np.ptp(fit.trend[:"2021-06-15"]) < 1


def test_a_year_of_lockdowns_does_not_become_a_season():
    days = pd.date_range("2017-06-01", periods=1400)
    course = np.interp(np.arange(1400), [1010, 1030, 1100, 1130, 1240, 1280], [1, 0.1, 0.4, 0.1, 0.1, 0.6])
    series = pd.Series(1000 * course * np.exp(0.1 * noise(np.random.default_rng(0), 1400, 0.4)), days)
    fit = decompose(series)
    assert fit.seasonal["year"][:"2019"].abs().max() < 50
    assert fit.trend[:"2019"].between(940, 1060).all()


def test_hundreds_of_spikes_are_found():
    hours = pd.date_range("2023-01-01", periods=6000, freq="h")
    series, places = contaminated(pd.Series(np.random.default_rng(0).normal(100, 1, 6000), hours), 0)
    fit = decompose(series)
    assert (fit.weights.iloc[places] == 0).mean() > 0.98 and (fit.weights == 0).sum() < 1.02 * len(places)
    assert fit.score()["is_anomaly"].iloc[places].all()


@pytest.mark.slow
def test_at_most_one_clean_series_in_twenty_gets_a_shock():
    series = [monthly(seed) for seed in range(40)]
    series += [planted(seed, shape, 0.5)[0] for seed in range(20) for shape in ("monthly", "daily")]
    fits = list(map(decompose, series))
    assert np.mean([len(fit.shocks) > 0 for fit in fits]) <= 0.05
    assert not any(fit.warnings for fit in fits[:40])


def test_a_peak_that_recurs_is_a_season():
    series = monthly() + 60 * (MONTHS.month == 12)
    fit = decompose(series[:36])
    assert fit.shocks.empty
    assert fit.forecast(12)["forecast"].iloc[-1] == pytest.approx(155, abs=8)


@pytest.mark.parametrize("robust", [None, True])
@pytest.mark.parametrize("weeks", [6, 14])
def test_a_weekly_shape_that_has_changed_is_followed(weeks, robust):
    days = pd.date_range("2022-01-03", periods=7 * 80)
    old, new = np.array([0, 0, 0, 0, 5, 40, 30]), np.array([20, 20, 15, 10, 10, 0, 0])
    pattern = np.concatenate([np.tile(old, 80 - weeks), np.tile(new, weeks)])
    series = pd.Series(100 + pattern + np.random.default_rng(0).normal(0, 2, len(days)), days)
    np.testing.assert_allclose(decompose(series, robust=robust).forecast(7)["forecast"], 100 + new, atol=6)


@pytest.mark.parametrize(
    ("kind", "term"),
    [
        ("step", s.LevelShift("2019-03")),
        ("spike", s.Spike("2019-03-01")),
        ("fade", s.ShiftAndDecay("2019-03")),
    ],
)
def test_a_declared_term_wins(kind, term):
    fit = decompose(monthly() - 40 * SHAPES[kind], effects=[term], multiplicative=False)
    assert fit.shocks.empty
    assert fit.coefficients()["estimate"].iloc[0] == pytest.approx(-40, abs=5)


@pytest.mark.parametrize(("rows", "likelier", "other"), [(1, 0, 40), (2, 0, 40), (4, 40, 0)])
def test_the_interval_covers_both_readings_of_the_last_rows(rows, likelier, other):
    series, usual = monthly(), decompose(monthly()).forecast(12)["forecast"]
    series.iloc[-rows:] += 40
    fit = decompose(series, multiplicative=False)
    ahead = fit.forecast(12, mean=True)
    assert (ahead["forecast"] - usual).iloc[-1] == pytest.approx(likelier, abs=4)
    assert (usual + other).between(ahead["forecast_lower"], ahead["forecast_upper"]).iloc[3:].all()
    paths = fit.simulate(12, paths=4000, seed=0)
    np.testing.assert_allclose(paths.mean(axis=1), ahead["forecast_mean"], atol=1.2)
    np.testing.assert_allclose(paths.quantile(0.975, axis=1), ahead["forecast_upper"], atol=2.5)


def test_a_slope_that_has_just_begun_is_no_finished_slide():
    series = pd.Series(
        100 + 2 * np.maximum(np.arange(96) - 82, 0) + 0.1 * noise(np.random.default_rng(0), 96), MONTHS
    )
    assert decompose(series).forecast(6)["forecast"].iloc[-1] == pytest.approx(138, abs=3)


@pytest.mark.parametrize("last", ["2022-12-15", "2023-12-15"])
def test_a_yearly_closure_is_a_season(last):
    days = pd.date_range("2020-01-01", last)
    is_open = (days.strftime("%m-%d") > "01-04") & (days.strftime("%m-%d") < "12-22")
    fit = decompose(pd.Series(is_open * np.random.default_rng(1).normal(100, 3, len(days)), days))
    ahead = fit.forecast(30)["forecast"]
    assert ahead.iloc[12] < 20 and ahead.iloc[-1] == pytest.approx(100, abs=10)


def test_a_declared_term_wins_over_a_halt_and_keeps_its_row():
    series = monthly()
    series.iloc[50:60] = 0
    assert (
        decompose(series, effects=[s.LevelShift("2019-03")], periods=[]).coefficients()["estimate"].item()
        < -85
    )
    fit = decompose(monthly() - 40 * SHAPES["step"], effects=[s.Spike("2019-02-01")], multiplicative=False)
    assert fit.shocks["start"].tolist() == [MONTHS[50]]
    assert abs(fit.coefficients()["estimate"].item()) < 6


@pytest.mark.parametrize("family", [None, "poisson"])
def test_a_series_that_reopens_lower_stays_there(family):
    means = np.repeat([1000, 0, 600], [84, 10, 2])
    ahead = decompose(pd.Series(np.random.default_rng(0).poisson(means), MONTHS), family=family).forecast(12)
    assert ((ahead["forecast_lower"] < 600) & (ahead["forecast_upper"] > 600)).all()
    assert ahead["forecast"].min() > 500


def test_a_line_without_noise_has_only_its_step():
    fit = decompose(pd.Series(np.arange(96) + 50 * SHAPES["step"], MONTHS))
    assert fit.shocks["kind"].tolist() == ["step"]
    assert fit.forecast(6)["forecast"].iloc[-1] == pytest.approx(151, abs=1)


def test_an_old_step_leaves_no_doubt():
    ahead = decompose(monthly() + 40 * SHAPES["step"], multiplicative=False).forecast(12)
    assert (ahead["forecast_upper"] - ahead["forecast_lower"]).max() < 15


@pytest.mark.slow
def test_intervals_follow_noise_that_has_lately_grown():
    covered = []
    for seed in range(24):
        days = pd.date_range("2024-01-01", periods=330)
        errors = np.random.default_rng(seed).normal(size=330) * np.where(np.arange(330) < 270, 1, 5)
        series = pd.Series(100 + 10 * (days.day_of_week == 5) + errors, days)
        ahead = decompose(series[:300]).forecast(30)
        covered.append(series[300:].between(ahead["forecast_lower"], ahead["forecast_upper"]).mean())
    assert 0.9 < np.mean(covered) < 0.995


@pytest.mark.parametrize("stop", [520, None])
def test_an_outage_has_no_season_and_leaves_the_pattern_alone(stop):
    series = hourly()
    series.iloc[400:stop] = 0
    fit = decompose(series)
    assert fit.shocks[["kind", "start"]].to_numpy().tolist() == [["halt", series.index[400]]]
    assert not fit.to_frame()[["trend", "seasonal_day", "remainder"]].iloc[400:stop].to_numpy().any()
    np.testing.assert_allclose(fit.seasonal["day"][:400], decompose(hourly()).seasonal["day"][:400], atol=1.5)
    assert fit.forecast(24)["forecast"].mean() == pytest.approx(100 if stop else 0, abs=2)


def test_a_shop_that_shuts_every_night_has_no_halt():
    series = hourly()
    assert decompose(series.where(series.index.hour >= 10, 0.0)).shocks.empty


def test_counts_under_a_family_get_their_shocks():
    days = pd.date_range("2024-01-01", periods=300)
    counts = pd.Series(np.random.default_rng(0).poisson(np.where(np.arange(300) < 200, 20, 60)), days)
    counts.iloc[90] = 400
    fit = decompose(counts, family="poisson")
    assert fit.shocks[["kind", "start"]].to_numpy().tolist() == [["spike", days[90]], ["step", days[200]]]
    assert fit.shocks["size"].tolist() == pytest.approx([380, 40], abs=4)


@pytest.mark.parametrize("kind", SHAPES)
def test_a_refit_a_shuffle_and_a_saved_fit_give_the_same(kind):
    series = monthly() - 40 * SHAPES[kind]
    series.iloc[-1] += 30
    fit = decompose(series)
    fit.save(file := io.BytesIO())
    shuffled = fit.model.fit(series.sample(frac=1, random_state=0))
    for other in (s.load(io.BytesIO(file.getvalue())), fit.model.fit(series), shuffled):
        pd.testing.assert_frame_equal(other.shocks, fit.shocks, atol=1e-5)
        pd.testing.assert_frame_equal(other.forecast(6), fit.forecast(6), atol=1e-4, check_freq=False)


def test_a_refit_finds_a_new_shock_without_a_search():
    series = monthly()
    series.iloc[90] += 50
    refit = decompose(series[:84]).model.fit(series)
    assert (refit.shocks["start"].tolist(), refit.search) == ([MONTHS[90]], None)


def test_the_trend_is_the_smooth_part_of_the_level_and_has_its_interval():
    """Against the dense smoother and the dense posterior."""
    walk = np.random.default_rng(0).normal(size=240).cumsum() + np.random.default_rng(1).normal(0, 0.3, 240)
    terms = {"tt": np.inf, "drift": np.inf, "level": 0.3, "spacing": 1}
    options = {"remainder": s.Independent(), "criterion": s.REML()}
    rough, smooth = (
        s.Model([s.WanderingTrend(**terms, smooth=one)], **options).fit(walk) for one in (False, True)
    )
    second = np.diff(np.eye(400), 2, axis=0)
    padded = np.eye(240)[np.clip(np.arange(400) - 80, 0, 239)]
    smoother = np.linalg.solve(np.eye(400) + 10 * second.T @ second, padded)[80:-80]
    np.testing.assert_allclose(smooth.trend, smoother @ rough.trend, atol=0.02)
    first = np.diff(np.eye(240), axis=0)
    covariance = rough.sigma**2 * np.linalg.inv(np.eye(240) + 0.09 * first.T @ first)
    margin = 1.96 * np.sqrt(np.diag(smoother @ covariance @ smoother.T))
    np.testing.assert_allclose(smooth.to_frame()["trend_upper"] - smooth.trend, margin, rtol=0.01)
    pd.testing.assert_frame_equal(smooth.forecast(5), rough.forecast(5))


def test_a_subset_has_the_sizes_and_gains_of_least_squares():
    random = np.random.default_rng(0)
    columns, y = random.normal(size=(30, 6)), random.normal(size=30)
    subset = Subset(columns.T @ columns, columns.T @ y)
    for column in (0, 3, 4, 3, 5):
        subset.toggle(column)

    def misfit(chosen):
        return np.linalg.lstsq(columns[:, sorted(chosen)], y)[1].item()

    np.testing.assert_allclose(subset.sizes, np.linalg.lstsq(columns[:, [0, 4, 5]], y)[0])
    np.testing.assert_allclose(
        subset.gains, [abs(misfit({0, 4, 5}) - misfit({0, 4, 5} ^ {one})) for one in range(6)]
    )


@pytest.mark.parametrize("seed", [5, 6, 7])
def test_a_spike_in_the_last_row_of_a_random_walk_is_found(seed):
    random, days = np.random.default_rng(seed), pd.date_range("2024-01-01", periods=200)
    values = 200 + 2 * random.normal(size=200).cumsum() + 20 * np.sin(2 * np.pi * np.arange(200) / 7)
    values += 0.5 * random.normal(size=200) + 150 * (days == days[-1])
    shocks = decompose(pd.Series(values, days)).shocks
    assert shocks[["kind", "start"]].to_numpy().tolist() == [["spike", days[-1]]]


@pytest.mark.parametrize("rows", [3, 11, 20])
def test_odd_first_rows_are_one_spike_and_no_fade_of_all_the_others(rows):
    for seed in range(3):
        y = hourly(seed)
        y.iloc[:rows] -= 60
        shocks = decompose(y).shocks
        assert shocks[["kind", "start", "end"]].to_numpy().tolist() == [
            ["spike", y.index[0], y.index[rows - 1]]
        ]


@pytest.mark.parametrize("seed", range(3))
def test_a_step_in_a_gap_is_found_and_leaves_the_level_calm(seed):
    y = (monthly(seed) + 60 * SHAPES["step"]).mask((AGE >= -8) & (AGE < 0))
    fit = decompose(y)
    assert fit.shocks[["kind", "start"]].to_numpy().tolist() == [["step", MONTHS[50]]]
    ahead = fit.forecast(12)
    assert (ahead["forecast_upper"] - ahead["forecast_lower"]).max() < 15


@pytest.mark.parametrize("size", [-30, 30])
def test_a_step_during_a_recovery_is_a_shock_of_its_own(size):
    shocks = decompose(monthly() - 60 * SHAPES["fade"] + size * (AGE >= 8), multiplicative=False).shocks
    assert shocks[["kind", "start"]].to_numpy().tolist() == [["fade", MONTHS[50]], ["step", MONTHS[58]]]
    assert shocks["size"].tolist() == pytest.approx([-60, size], abs=4)
