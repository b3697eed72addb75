import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm
from scipy.signal import lfilter

import str_core as s
from tests.core.planted import noise
from tests.core.weather import comfort, demand

pytestmark = pytest.mark.filterwarnings("ignore::str_core.STRWarning")

CURVE = s.SmoothCovariate("temperature")


def test_it_is_the_dense_penalised_regression():
    rng, knots, roughness = np.random.default_rng(0), np.array([0.0, 1, 3, 4, 7, 8, 10]), 2.0
    frame = pd.DataFrame({"x": rng.choice(knots, 120)})
    frame["y"] = np.sin(frame["x"] / 2) + rng.normal(0, 0.3, 120)
    terms = [s.Trend(tt=np.inf), s.SmoothCovariate("x", curvature=roughness, delay=0)]
    fit = s.Model(terms, remainder=s.Independent()).fit(frame)
    dummies, gaps = frame["x"].to_numpy()[:, None] == knots, np.diff(knots)
    widths = (gaps[1:] + gaps[:-1])[:, None] / 2
    bends = np.diff(np.diff(np.eye(7), axis=0) / gaps[:, None], axis=0) / np.sqrt(widths)
    columns, bends = np.column_stack([dummies, frame.index]), np.pad(bends, ((0, 0), (0, 1)))
    inverse = np.linalg.inv(columns.T @ columns + roughness**2 * bends.T @ bends)
    centred = np.pad(np.eye(7) - dummies.mean(axis=0), ((0, 0), (0, 1)))
    table = fit.curve("x", at=knots)
    np.testing.assert_allclose(table["estimate"], centred @ inverse @ columns.T @ frame["y"], atol=1e-9)
    np.testing.assert_allclose(
        table["standard_error"], fit.sigma * np.sqrt(np.diag(centred @ inverse @ centred.T))
    )


def test_with_infinite_stiffness_it_is_a_centred_line():
    frame = demand(0)
    terms = [s.Trend(tt=np.inf), s.SmoothCovariate("temperature", curvature=np.inf, delay=0)]
    fit = s.Model(terms, remainder=s.Independent()).fit(frame)
    peer = sm.OLS(
        frame["y"], np.column_stack([frame["temperature"], np.vander(np.arange(len(frame)), 2)])
    ).fit()
    centred = frame["temperature"] - frame["temperature"].mean()
    np.testing.assert_allclose(fit.effects["temperature"], peer.params.iloc[0] * centred, atol=1e-8)


@pytest.mark.parametrize(
    "options", [{}, {"robust": True}, {"transform": "log"}, {"family": "poisson"}], ids=str
)
def test_a_planted_curve_is_recovered_and_survives_saving(options, tmp_path):
    frame = demand(0).round({"y": 0})
    past, future = frame[:-14], frame[-14:]
    s.decompose(past, covariates=[CURVE], **options).save(tmp_path / "fit")
    fit, truth = s.load(tmp_path / "fit"), comfort(past["temperature"])
    assert np.corrcoef(fit.effects["temperature"], truth)[0, 1] > 0.98
    assert abs(fit.curve("temperature", at=past["temperature"])["estimate"].mean()) < 1e-8
    assert (fit.forecast(14, future)["forecast"] - future["y"]).abs().mean() < 3
    assert fit.model.fit(frame).search is None


def test_beyond_the_fitted_values_it_runs_straight_and_grows_uncertain():
    fit = s.decompose(frame := demand(0), covariates=[CURVE])
    hotter = frame["temperature"].max() + np.array([0, 5, 10])
    table, forecast = fit.curve("temperature", at=hotter), fit.forecast(3, {"temperature": hotter})
    assert np.diff(table["estimate"], 2) == pytest.approx(0, abs=1e-9)
    assert table["standard_error"].is_monotonic_increasing
    np.testing.assert_allclose(forecast["effect_temperature_upper"], table["upper"])


@pytest.mark.parametrize(
    ("weights", "delay"),
    [([1], 0), ([0, 0, 0, 1], 3), (0.25 * 0.75 ** np.arange(40), 3)],
    ids=["none", "lag", "fading"],
)
def test_a_delayed_effect_is_found_whole_under_persistent_noise(weights, delay):
    rng = np.random.default_rng(0)
    x = noise(rng, 800, 0.8)
    frame = pd.DataFrame({"x": x, "y": 2 * lfilter(weights, 1, x) + noise(rng, 800, 0.9)})
    fit = s.decompose(frame[:-5], covariates=["x"])
    assert fit.coefficients().loc["x", "estimate"] == pytest.approx(2, rel=0.1)
    assert fit.model.terms[-1].delay == pytest.approx(delay, rel=0.2)
    assert any("mean delay" in text for text in fit.warnings) == bool(delay)
    np.testing.assert_allclose(
        fit.forecast(5, frame[-5:])["effect_x"], 2 * lfilter(weights, 1, x)[-5:], atol=0.4
    )


def test_a_curve_finds_its_delay_too():
    frame = demand(0, kept=0.6)
    table = s.decompose(frame, covariates=[CURVE]).curve("temperature", at=[12, 18, 24])
    np.testing.assert_allclose(np.diff(table["estimate"]), np.diff(comfort(table.index)), rtol=0.15)


def test_a_given_delay_of_shape_one_is_exponential_smoothing():
    frame, kept = demand(0), np.exp(-1 / 2.5)
    fit = s.Model([s.Trend(), s.StaticCovariate("temperature", delay=2)]).fit(frame)
    felt = fit.effects["temperature"] / fit.coefficients()["estimate"].iloc[0]
    np.testing.assert_allclose(felt, frame["temperature"].ewm(alpha=1 - kept, adjust=False).mean(), atol=0.02)


def test_bad_input_is_refused_with_a_remedy():
    with pytest.raises(s.InputError, match="needs a column that varies"):
        s.decompose(demand(0).assign(temperature=1.0), covariates=[CURVE])
    with pytest.raises(s.InputError, match="`delay` of SmoothCovariate must be from 0"):
        s.SmoothCovariate("x", delay=-1)
    fit = s.decompose(demand(0), covariates=[CURVE])
    with pytest.raises(s.InputError, match="Did you mean 'temperature'"):
        fit.curve("temperatur")
    with pytest.raises(s.InputError, match="`at` must list"):
        fit.curve("temperature", at=["warm"])


def test_a_monitor_carries_a_delay_from_one_update_to_the_next():
    frame = demand(0, kept=0.7)
    monitor = s.Monitor(frame[:330], covariates=[CURVE])
    scores = pd.concat([monitor.update(frame[row : row + 1]) for row in range(330, 340)])
    assert (scores["y"] - scores["expected"]).abs().mean() < 1.5


def test_a_column_and_its_square_get_no_separate_delays():
    frame = demand(0, 0.6).assign(squared=lambda rows: rows["temperature"] ** 2)
    fit = s.decompose(frame, covariates=["temperature", "squared"])
    assert [term.delay for term in fit.model.terms[-2:]] == [0, 0]
