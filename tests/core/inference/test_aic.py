import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy import linalg, stats

import str_core as s
from tests.core.planted import contaminated, noise, planted

pytestmark = pytest.mark.filterwarnings("ignore::str_core.STRWarning")

COUNT = 90
LINE = [s.Trend(tt=np.inf), s.StaticCovariate("x")]


@pytest.fixture
def frame():
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": rng.normal(size=COUNT), "w": rng.uniform(0.5, 2, COUNT)})
    return frame.assign(y=20 + 0.05 * frame.index + frame["x"] + noise(rng, COUNT, 0.5))


def columns(frame):
    return np.column_stack([np.ones(COUNT), np.arange(COUNT), frame["x"]])


def test_without_penalties_it_is_that_of_weighted_least_squares(frame):
    fit = s.Model(LINE, remainder=s.Independent(), weights="w").fit(frame)
    # statsmodels does not count the variance as a parameter.
    assert fit.aic == pytest.approx(sm.WLS(frame["y"], columns(frame), frame["w"]).fit().aic + 2)


@pytest.mark.parametrize("coefficients", [[0.5], [0.4, 0.2]])
def test_with_correlation_and_gaps_it_is_that_of_generalised_least_squares(frame, coefficients):
    kept = ~frame.index.isin([10, 11, 40])
    fit = s.Model(LINE, remainder=s.AR(coefficients=coefficients)).fit(frame[kept])
    covariance = linalg.toeplitz(sm.tsa.ArmaProcess.from_coeffs(coefficients).acf(COUNT))[kept][:, kept]
    expected = sm.GLS(frame["y"][kept], columns(frame)[kept], covariance).fit().aic
    assert fit.aic == pytest.approx(expected + 2 * (1 + len(coefficients)))


def test_a_transform_is_charged_its_jacobian(frame):
    fit = s.Model(LINE, remainder=s.Independent(), transform="log").fit(frame)
    logs = sm.OLS(np.log(frame["y"]), columns(frame)).fit()
    density = stats.lognorm.logpdf(frame["y"], np.sqrt(logs.ssr / COUNT), scale=np.exp(logs.fittedvalues))
    assert fit.aic == pytest.approx(-2 * density.sum() + 2 * 4)


def test_penalised_coefficients_are_integrated_out(frame):
    fit = s.Model([s.Trend(tt=20, spacing=1), s.StaticCovariate("x")], remainder=s.Independent()).fit(frame)
    bends, contrasts = 20 * np.diff(np.eye(COUNT), 2, axis=0), linalg.null_space(columns(frame).T)
    covariance = contrasts.T @ (np.eye(COUNT) + np.linalg.pinv(bends.T @ bends)) @ contrasts
    seen = contrasts.T @ frame["y"]
    variance = seen @ np.linalg.solve(covariance, seen) / COUNT
    deviance = COUNT * (np.log(2 * np.pi * variance) + 1 + np.linalg.slogdet(covariance)[1] / (COUNT - 3))
    assert fit.aic == pytest.approx(deviance + 2 * (3 + 1 + 1))


@pytest.mark.parametrize(
    ("family", "peer", "extra"),
    [
        (s.Poisson(), sm.families.Poisson(), 0),
        (s.NegativeBinomial(0.3), sm.families.NegativeBinomial(alpha=0.3), 2),
    ],
)
def test_for_counts_it_is_that_of_a_generalised_linear_model(frame, family, peer, extra):
    frame["y"] = np.random.default_rng(1).poisson(np.exp(1 + 0.5 * frame["x"]))
    expected = sm.GLM(frame["y"], columns(frame), peer).fit().aic + extra
    assert s.Model(LINE, family=family).fit(frame).aic == pytest.approx(expected)


@pytest.mark.parametrize("is_multiplicative", [False, True])
def test_it_prefers_the_planted_terms_and_scale(is_multiplicative):
    series = planted(0, "monthly")[0] + np.linspace(-30, 100, 144)
    series = np.exp(series / 40) if is_multiplicative else series
    scores = {
        (transform, periods): s.decompose(
            series, transform=transform, periods=periods, multiplicative=False
        ).aic
        for transform in (None, "log")
        for periods in ((), ("year",))
    }
    assert min(scores, key=scores.get) == ("log" if is_multiplicative else None, ("year",))


def test_it_prefers_a_robust_fit_of_outliers():
    spoilt = contaminated(planted(0)[0], 0)[0]
    assert s.decompose(spoilt, robust=True).aic < s.decompose(spoilt, robust=False).aic - 100


def test_differences_do_not_depend_on_units_even_when_a_lag_costs_rows(frame):
    models = [s.Model(LINE), s.Model([*LINE, s.StaticCovariate("x", lag=5)], transform=0.5)]
    gaps = [np.diff([m.fit(frame.assign(y=frame["y"] * unit)).aic for m in models]) for unit in (1, 1000)]
    np.testing.assert_allclose(*gaps, rtol=1e-5)


def test_a_refit_and_a_loaded_fit_have_the_same(tmp_path):
    series = planted(0, "monthly", 0.3)[0]
    fit = s.decompose(series)
    fit.save(tmp_path / "fit")
    assert [fit.model.fit(series).aic, s.load(tmp_path / "fit").aic] == pytest.approx([fit.aic] * 2)


def test_fits_without_a_likelihood_are_refused(frame):
    with pytest.raises(s.InputError, match=r"no likelihood.*backtest"):
        _ = s.Model(LINE, loss=s.Absolute()).fit(frame).aic
    repeated = s.Model(LINE, remainder=s.AR()).fit(pd.concat([frame, frame[:3]]))
    with pytest.raises(s.InputError, match="share a time"):
        _ = repeated.aic
    assert "AIC" not in repeated.summary()
