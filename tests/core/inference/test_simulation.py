import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg

import str_core as s
from tests.core.planted import noise, planted
from tests.core.weather import demand

pytestmark = pytest.mark.filterwarnings("ignore::str_core.STRWarning")

Z = 1.959964
LINE = s.Trend(tt=np.inf)


@pytest.mark.parametrize("coefficients", [[0.7], [-0.5], [0.5, 0.3]], ids=str)
def test_paths_have_the_covariance_of_the_dense_model(coefficients):
    past, ahead, roughness = 60, 12, 8.0
    y = np.sin(np.arange(past) / 8) + noise(np.random.default_rng(0), past, 0.5)
    fit = s.Model([s.Trend(tt=roughness, spacing=1)], remainder=s.AR(coefficients=coefficients)).fit(y)
    bends = roughness * np.diff(np.eye(past + ahead), 2, axis=0)
    of_noise = np.linalg.inv(linalg.toeplitz(sm.tsa.ArmaProcess.from_coeffs(coefficients).acf(past + ahead)))
    precision = of_noise - of_noise @ np.linalg.solve(of_noise + bends.T @ bends, of_noise)
    covariance = np.linalg.inv(precision[past:, past:])
    paths = fit.simulate(ahead, 20_000, damping=1)
    np.testing.assert_allclose(np.cov(paths) / fit.sigma**2, covariance, rtol=0.04, atol=0.04)
    np.testing.assert_allclose(paths.mean(axis=1), -covariance @ precision[past:, :past] @ y, atol=0.1)


def changing_pattern():
    series, truth = planted(0, "monthly")
    return (
        series
        + truth["seasonal"] * np.linspace(0, 3, 144)
        + np.random.default_rng(1).normal(size=144).cumsum()
    )


@pytest.mark.parametrize(
    "options",
    [{"multiplicative": False}, {"transform": "log"}, {"robust": True}, {"multiplicative": True}, {"ar": 2}],
    ids=str,
)
@pytest.mark.parametrize("damping", [None, 0.8])
def test_each_rows_paths_agree_with_its_forecast(options, damping):
    fit = s.decompose(changing_pattern(), **options)
    table, paths = (
        fit.forecast(60, level=80, damping=damping, mean=True),
        fit.simulate(60, 6000, damping=damping),
    )
    found = np.column_stack([*np.quantile(paths, [0.5, 0.1, 0.9], axis=1), paths.mean(axis=1)])
    widths = (table["forecast_upper"] - table["forecast_lower"]).to_numpy()
    assert np.abs((found - table.filter(like="forecast")) / widths[:, None]).max().max() < 0.05


def test_a_curve_beyond_its_data_varies_as_its_interval_says():
    fit = s.Model([LINE, s.SmoothCovariate("temperature", delay=0)]).fit(demand(0))
    future = {"temperature": [20, 45, 55, -10]}
    table = fit.forecast(4, future)
    margins = table["forecast_upper"] - table["forecast"]
    np.testing.assert_allclose(Z * fit.simulate(4, 8000, future=future).std(axis=1), margins, rtol=0.03)


@pytest.mark.parametrize("options", [{}, {"family": "poisson"}, {"family": "negative_binomial"}], ids=str)
def test_counts_stay_whole_and_a_closed_day_stays_zero(options):
    days = pd.date_range("2023-01-02", periods=210)
    fit = s.decompose(
        pd.Series(np.random.default_rng(0).poisson(2.5 * (days.day_of_week < 6)), days), **options
    )
    paths = fit.simulate(14, 2000)
    assert (paths % 1 == 0).all().all()
    assert paths.iloc[6].mean() < 0.1
    np.testing.assert_allclose(paths.mean(axis=1), fit.forecast(14, mean=True)["forecast_mean"], atol=0.15)


def test_paths_are_seeded_and_within_bounds_also_after_saving(tmp_path):
    series = changing_pattern()
    fit = s.decompose(series, bounds=(None, series.max()))
    fit.save(tmp_path / "fit")
    paths = fit.simulate(24)
    assert paths.shape == (24, 1000)
    assert paths.index.equals(fit.forecast(24).index)
    assert paths.max().max() == series.max()
    pd.testing.assert_frame_equal(s.load(tmp_path / "fit").simulate(24), paths, rtol=1e-4)
    assert not paths.equals(fit.simulate(24, seed=1))


def test_under_the_logarithm_the_mean_is_the_lognormal_one():
    table = (
        s.Model([LINE], transform="log")
        .fit(np.exp(noise(np.random.default_rng(0), 80)))
        .forecast(5, mean=True)
    )
    deviation = np.log(table["forecast_upper"] / table["forecast"]) / Z
    np.testing.assert_allclose(
        table["forecast_mean"], table["forecast"] * np.exp(deviation**2 / 2), rtol=1e-6
    )


def test_totals_by_quarter_are_those_of_least_squares():
    series = planted(0, "monthly")[0][:-1]
    totals = (
        s.Model([LINE], remainder=s.Independent()).fit(series).forecast_total(7, by="quarter", paths=40_000)
    )
    assert totals["steps"].tolist() == [1, 3, 3]
    assert (totals.index[1], totals["last"].iloc[1]) == (
        pd.Timestamp("2027-01-01"),
        pd.Timestamp("2027-03-01"),
    )
    peer = sm.OLS(series.to_numpy(), np.vander(np.arange(143), 2)).fit()
    line = peer.t_test(np.vander([144, 145, 146], 2).sum(axis=0))
    margin, quarter = Z * np.sqrt(line.sd.item() ** 2 + 3 * peer.scale), totals.iloc[1]
    assert quarter["mean"] == pytest.approx(line.effect.item())
    assert [quarter["mean"] - quarter["lower"], quarter["upper"] - quarter["mean"]] == pytest.approx(
        [margin] * 2, rel=0.03
    )


def test_several_levels_give_the_bounds_of_each():
    fit = s.decompose(changing_pattern(), transform="log")
    for table_at, name in (
        (fit.to_frame, "trend_upper"),
        (lambda level: fit.forecast(3, level=level), "forecast_lower"),
        (lambda level: fit.forecast_total(3, level=level), "upper"),
    ):
        both = table_at([80, 97.5])
        assert name not in both
        for level in (80, 97.5):
            np.testing.assert_array_equal(both[f"{name}_{level}"], table_at(level)[name])


def promotion(seed=0):
    days, rng = pd.date_range("2023-01-01", periods=200), np.random.default_rng(seed)
    discount = np.where((days >= "2023-04-01") & (days <= "2023-04-20"), rng.uniform(0.5, 1, 200), 0)
    return pd.DataFrame({"y": rng.poisson(300 * np.exp(0.3 * discount)), "discount": discount}, days)


def test_an_effects_total_is_that_of_least_squares():
    frame = promotion()
    fit = s.Model([LINE, s.StaticCovariate("discount")], remainder=s.Independent()).fit(frame)
    peer = sm.OLS(frame["y"], np.column_stack([frame["discount"], np.vander(np.arange(200), 2)])).fit()
    expected = peer.t_test([frame.loc["2023-04-05":"2023-04-30", "discount"].sum(), 0, 0])
    total = fit.effect_total("discount", "2023-04-05", "2023-04")
    assert total[["estimate", "standard_error"]].tolist() == pytest.approx(
        [expected.effect.item(), expected.sd.item()]
    )


@pytest.mark.parametrize(
    "options", [{"transform": "log"}, {"multiplicative": True}, {"family": "poisson"}], ids=str
)
def test_on_any_scale_an_effects_total_is_in_the_datas_units(options):
    frame = promotion()
    frame.loc["2023-04-03", "y"] = np.nan
    total = s.decompose(frame, covariates=["discount"], **options).effect_total("discount")
    assert total["lower"] < 300 * np.expm1(0.3 * frame["discount"]).sum() < total["upper"]
    # Counting alone leaves about the root of the window's sum.
    assert 0.8 < total["standard_error"] / np.sqrt(frame.loc[frame["discount"] > 0, "y"].sum()) < 1.6


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda fit: fit.simulate(3, paths=0), "`paths` is a count"),
        (lambda fit: fit.simulate(3, seed="a"), "`seed` must be"),
        (lambda fit: fit.forecast(3, level=[]), "empty list"),
        (lambda fit: fit.forecast_total(3, by="quarters"), "Did you mean 'quarter'"),
        (lambda fit: fit.effect_total("sale"), "Did you mean 'sales'"),
        (lambda fit: fit.effect_total("sales", "2030"), "No fitted row lies"),
        (lambda fit: fit.effect_total("sales", 2023), "needs dates"),
    ],
)
def test_bad_input_is_refused_with_a_remedy(call, message):
    fit = s.Model([LINE, s.TemporaryChange("2023-04-01", "2023-04-20", name="sales")]).fit(promotion())
    with pytest.raises(s.InputError, match=message):
        call(fit)
