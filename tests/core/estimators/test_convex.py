import io
import subprocess
import sys

import numpy as np
import pandas as pd
import pytest
from scipy import optimize

import str_core
from str_core import (
    Absolute,
    Categorical,
    FlexibleCovariate,
    Holidays,
    Independent,
    InputError,
    KFold,
    Lasso,
    LevelShift,
    Matched,
    Model,
    Quantile,
    Seasonal,
    SeasonalCovariate,
    ShiftAndDecay,
    StaticCovariate,
    Trend,
)
from tests.core.planted import contaminated, error_of, noise, planted

FIXED = [Trend(tt=40), Seasonal("year", tt=0, ss=0.05, st=2)]
OPEN = [Trend(), Seasonal("year", tt=0)]


@pytest.fixture
def spoilt():
    return contaminated(planted(0, "monthly")[0], 0)[0]


def pinball(errors, level):
    return np.maximum(level * errors, (level - 1) * errors)


@pytest.mark.parametrize("level", [0.1, 0.5, 0.8])
def test_static_terms_give_statsmodels_quantile_regression(level):
    sm = pytest.importorskip("statsmodels.api")
    rng = np.random.default_rng(0)
    frame = pd.DataFrame({"x": 1e4 * rng.normal(size=1001), "z": 1e-5 * rng.random(1001), "one": 1.0})
    frame["y"] = 300 + frame["x"] / 100 + 1e7 * frame["z"] + 50 * rng.standard_t(4, 1001)
    table = (
        Model(list(map(StaticCovariate, ["x", "z", "one"])), loss=Quantile(level)).fit(frame).coefficients()
    )
    units = np.array([1e4, 1e-5, 1])
    peer = sm.QuantReg(frame["y"], frame[["x", "z", "one"]] / units).fit(level, vcov="iid", p_tol=1e-10)
    np.testing.assert_allclose(table["estimate"] * units, peer.params, rtol=1e-4)
    np.testing.assert_allclose(table["standard_error"] * units, peer.bse, rtol=0.3)


def test_weighted_quantile_with_absolute_penalty_is_the_linear_program_written_by_hand():
    rng, count = np.random.default_rng(1), 60
    frame = pd.DataFrame({"y": 1e3 * rng.normal(size=count).cumsum(), "w": rng.uniform(0.5, 4, count)})
    frame.loc[20, "y"] = np.nan
    fit = Model([Trend(tt=3, knots=count)], loss=Quantile(0.8, l1_penalties="all"), weights="w").fit(frame)
    roots, bends = np.sqrt(frame["w"]) * frame["y"].notna(), np.diff(np.eye(count), 2, axis=0)
    rows, slack = np.vstack([np.eye(count), bends]), np.eye(2 * count - 2)
    costs = np.concatenate([np.zeros(count), 1.6 * roots, [3] * (count - 2), 0.4 * roots, [3] * (count - 2)])
    best = optimize.linprog(
        costs,
        A_eq=np.hstack([rows, slack, -slack]),
        b_eq=np.append(frame["y"].fillna(0), np.zeros(count - 2)),
        bounds=[(None, None)] * count + [(0, None)] * (4 * count - 4),
    )
    reached = 2 * (roots * pinball(fit.remainder, 0.8)).sum() + 3 * np.abs(bends @ fit.trend).sum()
    assert reached == pytest.approx(best.fun, rel=1e-5)


@pytest.mark.parametrize("solver", ["clarabel", "osqp"])
def test_mixed_norms_reach_the_minimum_of_their_duals_in_the_units_of_the_data(solver):
    y = 70 * noise(np.random.default_rng(2), 50, 0.9) + 500
    bends = np.diff(np.eye(50), 2, axis=0)

    lasso = Model([Trend(tt=300, knots=50)], loss=Lasso(solver=solver)).fit(y)
    pulls = optimize.lsq_linear(bends.T, y, (-150, 150), method="bvls").x
    np.testing.assert_allclose(lasso.trend, y - bends.T @ pulls, atol=0.02)

    # At the minimum of Σ|r| + λ²‖Dβ‖², 2λ²D'Dβ is the sign of r, or within ±1 where r is 0.
    smooth = Model([Trend(tt=0.5, knots=50)], loss=Absolute(solver=solver)).fit(y)
    signs, off = 2 * 0.25 * bends.T @ bends @ smooth.trend, smooth.remainder.abs() > 0.05
    np.testing.assert_allclose(signs[off], np.sign(smooth.remainder[off]), atol=0.01)
    assert np.abs(signs).max() < 1.01 and 25 < off.sum() < 50
    assert lasso.warnings == smooth.warnings == ()


def test_lasso_without_absolute_penalties_is_least_squares(spoilt):
    fit, plain = (
        Model(FIXED, loss=Lasso(l1_penalties=())).fit(spoilt),
        Model(FIXED, remainder=Independent()).fit(spoilt),
    )
    np.testing.assert_allclose(fit.fitted, plain.fitted, atol=1e-4)
    assert fit.edf == pytest.approx(plain.edf, rel=0.03)


def test_each_penalty_has_its_own_norm(spoilt):
    def changes(*names):
        fit = Model([Trend(tt=40), Seasonal("year", tt=0, ss=0.05, st=30)], loss=Absolute(l1_penalties=names))
        fit = fit.fit(spoilt)
        return np.mean(np.abs(np.diff(fit.trend, 2)) > 1e-5), fit.seasonal["year"].diff(12).abs().max()

    corners, drift = changes("trend")
    assert corners < 0.05 and drift > 1e-3
    corners, drift = changes("year.st")
    assert corners > 0.8 and drift < 1e-5


@pytest.mark.slow
def test_lasso_finds_an_abrupt_trend_better_than_least_squares():
    errors = []
    for seed in range(3):
        series, truth = planted(seed, "monthly")
        corner = 1.5 * np.abs(np.arange(144) - 60)
        series, truth["trend"] = series - truth["trend"] + corner, corner
        errors.append([error_of(Model(OPEN, loss=loss).fit(series), truth) for loss in (Lasso(), "squared")])
    lasso, squared = np.mean(errors, axis=0)
    assert lasso < 0.7 * squared


def test_osqp_that_stops_early_hands_over_and_says_so(spoilt):
    fit = Model(FIXED, loss=Absolute(solver="osqp", max_iterations=5)).fit(spoilt)
    assert "OSQP did not converge" in fit.warnings[0]
    np.testing.assert_allclose(fit.fitted, Model(FIXED, loss="absolute").fit(spoilt).fitted, atol=1e-6)


def test_clarabel_that_stops_early_is_an_error(spoilt):
    with pytest.raises(InputError, match="Clarabel did not converge"):
        Model(FIXED, loss=Absolute(max_iterations=2)).fit(spoilt)


def test_bands_hold_their_shares_and_never_cross():
    rng, days = np.random.default_rng(0), pd.date_range("2020-01-01", periods=400)
    series = pd.Series(
        np.exp(np.sin(days.day_of_week) + np.linspace(0.6, 0.02, 400) * rng.normal(size=400)), days
    )
    levels = [0.1, 0.45, 0.5, 0.55, 0.9]
    model = Model(
        [Trend(), Seasonal("week", tt=0)], loss=Quantile(levels), criterion=Matched(), transform="log"
    )
    fit, buffer = model.fit(series), io.BytesIO()
    bands, ahead = fit.quantiles(), pd.date_range("2021-02-04", periods=300)
    np.testing.assert_allclose(bands.gt(series, axis=0).mean(), levels, atol=0.04)
    np.testing.assert_allclose(bands[0.5], np.exp(fit.fitted))
    width = np.log(bands[0.9] / bands[0.1])
    assert width.iloc[:50].mean() > 4 * width.iloc[-50:].mean()
    assert np.diff(fit.problem.matrix @ fit.estimate.bands).min() > -1e-6
    assert np.diff(fit.quantiles(ahead)).min() >= 0
    fit.save(buffer)
    loaded = str_core.load(io.BytesIO(buffer.getvalue()))
    np.testing.assert_allclose(loaded.quantiles(ahead), fit.quantiles(ahead))


@pytest.mark.slow
def test_k_fold_scores_the_fits_own_loss_and_outliers_do_not_steer_it(spoilt):
    model = Model(OPEN, loss=Quantile(0.4, l1_penalties="all"))
    fit = model.fit(spoilt)
    assert "λs from KFold(gap=6) on this loss" in fit.summary()
    assert fit.search.value == min(step[-1] for step in fit.search.path) < fit.search.path[0][-1]
    assert fit.cross_validate(KFold(5, 6)) == pytest.approx(fit.search.value, rel=1e-6)
    assert error_of(fit, planted(0, "monthly")[1]) < 0.6**2


def test_held_out_loss_is_that_of_refits_without_each_fold():
    y = noise(np.random.default_rng(3), 60, 0.8)
    model = Model([Trend(tt=4, knots=range(60))], loss=Quantile(0.7))
    fold, errors = np.arange(60) // 2 % 3, np.empty(60)
    for test in (fold == number for number in range(3)):
        errors[test] = (y - model.fit(np.where(test, np.nan, y)).fitted)[test]
    assert model.fit(y).cross_validate(KFold(3, 2)) == pytest.approx(
        2 * pinball(errors, 0.7).mean(), rel=1e-3
    )


@pytest.mark.slow
@pytest.mark.parametrize("names", [(), "all"])
def test_matched_lambdas_are_accurate_and_intervals_cover(names):
    covered, errors = [], []
    for seed in range(16):
        series, truth = planted(seed, "monthly", 0.5 * (seed % 2))
        fit = Model(OPEN, loss=Absolute(l1_penalties=names), criterion=Matched()).fit(
            contaminated(series, seed)[0]
        )
        table = fit.to_frame()
        covered.append(truth["trend"].between(table["trend_lower"], table["trend_upper"]))
        covered.append(truth["seasonal"].between(table["seasonal_year_lower"], table["seasonal_year_upper"]))
        errors.append([error_of(fit, truth), error_of(Model(OPEN).fit(series), truth)])
    assert 0.9 < np.mean(covered) < 0.995
    assert np.sqrt(np.divide(*np.mean(errors, axis=0))) < 1.5


@pytest.mark.slow
def test_a_large_model_with_every_kind_of_term_takes_the_cheap_route_and_is_repeatable():
    series, rng, steps = planted(0)[0], np.random.default_rng(0), np.arange(364)
    frame = pd.DataFrame(
        {"a": rng.normal(size=364), "b": rng.normal(size=364), "kind": np.resize([*"xyz"], 364)}
    )
    frame = frame.set_axis(pd.DatetimeIndex(series.index, freq=None))
    effects = (
        2 * frame["a"]
        + 3 * (frame["kind"] == "z")
        + 9 * (steps >= 250)
        + 20 * 0.9 ** abs(steps - 90) * (steps >= 90)
    )
    frame["y"] = contaminated(series + effects, 0)[0].mask(steps % 23 == 5)
    terms = [
        Trend(),
        Seasonal("week", ss=0.01),
        StaticCovariate("a"),
        FlexibleCovariate("b"),
        SeasonalCovariate("b", "week", knots=1),
        Categorical("kind"),
        Holidays("US"),
        LevelShift(frame.index[250], name="shift"),
        ShiftAndDecay(frame.index[90], name="decay"),
    ]
    plain = {"terms": [term.to_dict() for term in terms], "loss": {"kind": "absolute", "l1_penalties": "all"}}
    fit, buffer = Model.from_dict(plain).fit(frame), io.BytesIO()
    assert fit.search.criterion == "reml" and fit.model.terms[1].ss == 0.01
    table = fit.coefficients().loc[["a", "kind[z]", "shift", "decay", "decay[rate]"]]
    assert ((table["estimate"] - [2, 3, 9, 20, 0.9]) / table["standard_error"]).abs().max() < 3
    fit.save(buffer)
    refit, future = fit.model.fit(frame), {"a": [0, 1], "b": [0, 0], "kind": ["x", "y"]}
    assert refit.search is None
    for other in (refit, str_core.load(io.BytesIO(buffer.getvalue()))):
        pd.testing.assert_frame_equal(other.to_frame(), fit.to_frame(), atol=1e-6)
        pd.testing.assert_frame_equal(other.forecast(2, future), fit.forecast(2, future), atol=1e-6)


@pytest.mark.parametrize("loss", [Absolute(l1_penalties="all"), Quantile(0.9), Lasso()], ids=repr)
def test_constant_and_short_series(loss):
    for values in (np.full(30, 4.0), np.array([1.0, 3, 2, 5])):
        table = Model([Trend()], loss=loss).fit(values).to_frame()
        assert np.isfinite(table).all(axis=None)
        assert table["remainder"].abs().max() <= np.ptp(values) + 1e-5


def test_a_placeholder_value_costs_no_digits(spoilt):
    fits = [
        Model(FIXED, loss="absolute").fit(spoilt.mask(spoilt.index == "2019-03", big)) for big in (1e3, 1e30)
    ]
    np.testing.assert_allclose(fits[0].fitted, fits[1].fitted, atol=0.01)


def test_a_quantile_that_lies_among_placeholders_is_refused(spoilt):
    with pytest.raises(InputError, match="placeholders"):
        Model([Trend(tt=np.inf)], loss=Quantile(0.99)).fit(spoilt.mask(np.arange(144) % 20 == 3, 1e30))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"loss": "absolute", "criterion": "reml"}, "no likelihood"),
        ({"loss": "lasso", "criterion": "loo"}, "no leverages"),
        ({"loss": Lasso(l1_penalties="trend.t")}, "Did you mean 'trend.tt'"),
    ],
)
def test_undefined_models_are_refused(options, message, spoilt):
    with pytest.raises(InputError, match=message):
        Model(OPEN, **options).fit(spoilt)


def test_bad_settings_are_refused(spoilt):
    with pytest.raises(InputError, match="between 0 and 1"):
        Quantile([10, 90])
    with pytest.raises(InputError, match="linear program"):
        Absolute(l1_penalties="all", solver="osqp")
    with pytest.raises(InputError, match="fits no quantile"):
        Model(FIXED).fit(spoilt).quantiles()


@pytest.mark.slow
def test_a_robust_decomposition_does_not_load_cvxpy():
    code = "import sys, str_core as s; s.decompose([1, 5, 2] * 9, robust=True); print('cvxpy' in sys.modules)"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == "False"
