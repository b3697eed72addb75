"""Fits and forecasts of a rate, against planted truths."""

import io

import numpy as np
import pandas as pd
import pytest
from scipy import stats

import str_core
from str_core import AutoModel, InputError, Model, STRWarning, Trend, decompose
from str_core.data.rate_noise import FAR, RateNoise
from tests.core.rates import RATE, coverage, shop, with_fall


@pytest.fixture(scope="module")
def table():
    return shop(0, 28)


@pytest.fixture(scope="module")
def fit(table):
    return decompose(table, **RATE)


def test_the_series_is_the_ratio_and_later_rows_are_given_like_the_history(table, fit):
    np.testing.assert_array_equal(fit.observed, table["orders"] / table["visits"])
    later = shop(0, 29)[-24:]
    for frame in (fit.score(later), fit.to_frame(new=later)):
        np.testing.assert_array_equal(frame["y"], later["orders"] / later["visits"])
    with pytest.raises(InputError, match="'visits' is not in the data"):
        fit.score(later[["orders"]])


def test_the_denominator_is_read_but_a_forecast_does_not_need_it():
    assert (AutoModel(per="n").columns, AutoModel(per="n").future_columns) == (("n",), ())
    assert AutoModel(per="n", covariates=["n"]).future_columns == ("n",)
    assert Model([Trend()]).to_dict() == {"kind": "model", "terms": [{"kind": "trend"}]}


@pytest.mark.parametrize(
    ("visits", "options", "message"),
    [
        ([5, -1, 5, 5], {}, "'visits' is -1 at 1, and cannot be negative"),
        ([5, "many", 5, 5], {}, "'visits' has 'many' at 1"),
        ([0, 0, 0, 0], {}, "never above 0"),
        ([5, 5, 5, 5], {"family": "poisson"}, "Leave `family` out"),
        ([5, 5, 5, 5], {"value": "visits"}, "both the value and `per`"),
    ],
)
def test_bad_input_is_refused(visits, options, message):
    with pytest.raises(InputError, match=message):
        decompose(pd.DataFrame({"orders": [1, 0, 2, 1], "visits": visits}), **RATE | options)


@pytest.mark.parametrize("extra", [0.0, 0.15])
def test_both_parts_of_the_noise_are_recovered(extra):
    noise = decompose(shop(1, extra=extra), **RATE).model.rate_noise
    assert noise.sampling**2 * noise.denominator == pytest.approx(0.05 * 0.95, rel=0.15)
    assert noise.extra / 0.05 == pytest.approx(extra, abs=0.03)


@pytest.mark.parametrize(("rate", "visits"), [(0.05, 3), (0.05, 100), (0.02, 3000), (0.5, 40), (0.99, 500)])
def test_the_reach_of_chance_covers_the_binomial_tails(rate, visits):
    noise = RateNoise(rate, visits, (rate * (1 - rate) / visits) ** 0.5, 1e-9, "share")
    up, down = (side.item() * visits for side in noise.reach(np.array([visits]), rate))
    lowest, highest = stats.binom.ppf(stats.norm.cdf([-FAR, FAR]), visits, rate)
    assert highest - 0.5 <= rate * visits + up <= highest + 3
    assert lowest - 3 <= rate * visits - down <= lowest + 0.5


@pytest.mark.parametrize("robust", [None, True])
def test_small_counts_are_no_shocks_and_do_not_bias_the_rate(table, robust):
    table = table.copy()
    table.iloc[[240, 264], :2] = [[1, 1], [2, 3]]
    table.iloc[310:318, :2] = [0, 3]
    fit = decompose(table, **RATE, robust=robust)
    assert fit.shocks.empty and fit.anomalies().empty and not fit.warnings
    at_night = (fit.to_frame()["fitted"] / table["truth"])[table.index.hour == 0]
    assert at_night.mean() == pytest.approx(1, abs=0.15)


def test_rare_events_are_fitted_at_their_pooled_rate():
    table = shop(2, 28, quiet=2, busy=10)
    fit = decompose(table, **RATE, robust=True)
    assert fit.shocks.empty
    assert fit.trend.mean() == pytest.approx(table["orders"].sum() / table["visits"].sum(), rel=0.1)


@pytest.mark.parametrize(("rows", "factor"), [(3, 0.4), (28, 0.0)])
def test_hindsight_finds_a_fall_as_one_event(table, rows, factor):
    first = 24 * 20 + 11
    [event] = decompose(with_fall(table, first, rows, factor), **RATE).anomalies().itertuples()
    assert (event.start, event.end) == (table.index[first], table.index[first + rows - 1])
    assert (event.direction, event.kind) == ("down", "sustained")


def test_rows_without_a_denominator_are_no_gap_but_unknown_ones_are(table):
    table = table.astype(float)
    table.iloc[300:312, :2] = 0
    table.iloc[500:505, 1] = np.nan
    [event] = decompose(table, **RATE).anomalies().itertuples()
    assert (event.kind, event.start, event.rows) == ("missing", table.index[500], 5)


@pytest.mark.parametrize("extra", [0.0, 0.15])
def test_intervals_cover_quiet_and_busy_hours(extra):
    shares = []
    for seed in range(4):
        table = shop(seed, 42, extra=extra)
        shares.append(coverage(decompose(table[:-336], **RATE).forecast(336), table[-336:]))
    assert np.all(np.abs(np.mean(shares, axis=0) - 0.94) <= 0.04)


def test_a_forecast_takes_the_usual_denominators_or_the_given_ones(fit):
    usual = fit.forecast(24)
    widths = usual["forecast_upper"] - usual["forecast_lower"]
    assert widths.iloc[12] == pytest.approx(2 * 1.96 * (0.05 * 0.95 / 3000) ** 0.5, rel=0.25)
    assert widths.iloc[0] > 10 * widths.iloc[12]
    given = fit.forecast(24, {"visits": [0.1] * 12 + [1e9] * 12})
    assert given[["forecast_lower", "forecast_upper"]].iloc[0].tolist() == [0, 1]
    assert 0.001 < given["forecast_upper"].iloc[12] - given["forecast_lower"].iloc[12] < widths.iloc[12]


def test_refits_and_saved_fits_keep_the_noise(table, fit):
    fit.save(file := io.BytesIO())
    loaded = str_core.load(io.BytesIO(file.getvalue()))
    pd.testing.assert_frame_equal(loaded.forecast(24), fit.forecast(24))
    pd.testing.assert_frame_equal(loaded.score(), fit.score(), check_freq=False)
    refit = Model.from_dict(fit.model.to_dict()).fit(table[:-24], value="orders")
    assert refit.model.rate_noise == fit.model.rate_noise


def test_weights_multiply(table):
    given = np.resize([1.0, 3.0], len(table))
    fit = Model([Trend()], per="visits", weights="w").fit(table.assign(w=given), value="orders")
    noise, visits = fit.model.rate_noise, table["visits"].where(table["visits"] > 0)
    variances = noise.sampling**2 * noise.denominator / visits + noise.extra**2
    expected = given * (noise.sampling**2 + noise.extra**2) / variances
    np.testing.assert_allclose(fit.state.problem.weights, expected.fillna(0))


def test_a_curved_scale_gets_a_warning_where_events_are_rare(table):
    with pytest.warns(STRWarning, match="estimated too low"):
        decompose(table, **RATE, multiplicative=True)


def test_the_summary_and_plots_name_the_rate(fit):
    assert "orders per visits" in fit.summary()
    assert fit.plot_anomalies().axes[0].get_title("left").startswith("orders per visits")


def test_a_spike_is_found_in_a_rate_whose_denominator_never_changes():
    days = pd.date_range("2024-01-01", periods=200)
    rates = np.random.default_rng(0).normal(10 + 5 * (days.day_of_week > 4), 0.1)
    rates[100] += 1.2
    fit = decompose(pd.DataFrame({"y": 64 * rates, "probes": 64}, days), value="y", per="probes")
    assert list(fit.shocks["start"]) == [days[100]]
