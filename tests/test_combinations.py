"""Drawn mixtures of losses, remainders, criteria, transforms, topologies and interventions.

Each works from Python, a saved fit, YAML and the command line, or is refused with a reason.
"""

import io
import warnings

import numpy as np
import pandas as pd
import pytest
import yaml
from scipy.signal import lfilter

import str_core as s
from tests.pipeline.cli.shell import strd
from tests.tiers import exhaustive

ROWS, AHEAD = 8 * 28, 8
STAMPS = pd.date_range("2024-03-11", periods=ROWS + AHEAD, freq="3h")
DATE = "2024-03-26"

CHOICES = {
    "trend": [
        s.Trend(),
        s.Trend(tt=np.inf),
        s.Trend(spacing="2D", bridge_gaps=True),
        s.SplineTrend(4),
        s.WanderingTrend(),
        s.WanderingTrend(jumps=[DATE], bridge_gaps=True),
    ],
    "seasons": [
        [s.Seasonal("day")],
        [s.Seasonal("day", tt=0), s.Seasonal("week", knots=1)],
        [s.Seasonal(s.WorkingDays(holidays="AU-VIC"), tt=0)],
        [s.Seasonal(s.WorkingDays(transitions=True), st=np.inf)],
        [s.Seasonal(s.CustomCycle("slot", [[0, 7]], list(range(8))), tt=0)],
        [s.Fourier("day", 2)],
        [s.Seasonal("day", tt=0, peaks=["09:00"])],
        [s.Seasonal(8, knots=1), s.Seasonal(13.7, knots=1)],
    ],
    "covariates": [
        [s.StaticCovariate("x")],
        [s.FlexibleCovariate("x", knots=5)],
        [s.SmoothCovariate("x", knots=8)],
        [s.StaticCovariate("x", delay=None)],
        [s.StaticCovariate("x"), s.SeasonalCovariate("x", "day", knots=1)],
        [s.StaticCovariate("x"), s.StaticCovariate("x", lag=1, power=2, start=DATE)],
    ],
    "events": [
        [],
        [s.LevelShift(DATE)],
        [s.Spike("2024-03-26 09:00")],
        [s.Ramp(DATE, "2024-03-29")],
        [s.TemporaryChange(DATE, "2024-03-27")],
        [s.ShiftAndDecay(DATE)],
        [s.Categorical("shift")],
        [s.Holidays("AU-VIC", before=1)],
        [s.Holidays("AU-VIC", weekend="calendar")],
    ],
    "loss": [
        s.Squared(),
        s.Huber(),
        s.Bisquare(),
        s.Absolute(l1_penalties="all"),
        s.Quantile([0.25, 0.5]),
        s.Lasso(l1_penalties="all"),
    ],
    "remainder": [None, None, None, s.Independent(), s.AR(2), s.AR(coefficients=[0.3])],
    "criterion": [
        None,
        None,
        None,
        s.REML(),
        s.REML(averaged=True),
        s.LeaveOneOut(),
        s.KFold(3, 8),
        s.Matched(),
    ],
    "transform": [None, "log", "log1p", "boxcox", 0.5],
    "growth": [None, s.Growth(0.4, 50, 5, 100)],
    "bounds": [None, "auto", (0, 90)],
    "calibrated": [False, True],
    "weights": [None, None, "w"],
    "exclude": [(), [("2024-03-15", "2024-03-15")]],
}


OPTIONS = {
    "periods": [None, "auto", ["day"], [8, "week"]],
    "covariates": [["x"], ["x", "shift"], [s.SmoothCovariate("x")]],
    "effects": [[], [], [s.LevelShift(DATE)], [s.Spike("2024-03-26 09:00")]],
    "holidays": [None, "AU-VIC", "auto"],
    "robust": [False, True],
    "detect_shifts": [False, False, True],
    "scale": [
        {},
        {"multiplicative": True},
        {"multiplicative": False, "ar": 2},
        {"transform": "boxcox"},
        {"family": "poisson"},
        {"family": "negative_binomial"},
    ],
    "bounds": ["auto", None, (0, 90)],
    "timezone": [None, "Australia/Melbourne"],
    "weights": CHOICES["weights"],
    "exclude": CHOICES["exclude"],
}


def draw(seed, choices):
    random = np.random.default_rng(seed)
    chosen = {name: options[random.integers(len(options))] for name, options in choices.items()}
    count = len(STAMPS)
    frame = pd.DataFrame({"ds": STAMPS, "x": random.normal(size=count), "w": random.uniform(0.5, 2, count)})
    frame["slot"], frame["shift"] = STAMPS.hour // 3, random.choice(["early", "late"], count)
    frame["truth"] = 50 + 0.01 * frame.index + 5 * np.sin(np.pi * STAMPS.hour / 12) + 2 * frame["x"]
    frame["y"] = frame["truth"] + lfilter([0.5], [1, -0.3], random.normal(size=count))
    frame.loc[random.choice(np.arange(2, 110), 6), "y"] = np.nan
    return chosen, frame


def is_defined(options):
    """The manual's table, restated."""
    loss, remainder, criterion = options["loss"], options["remainder"], options["criterion"]
    correlated = isinstance(remainder, s.AR)
    if isinstance(loss, s.Absolute | s.Quantile | s.Lasso):
        return not isinstance(criterion, s.REML | s.LeaveOneOut)
    return not (correlated and isinstance(criterion, s.LeaveOneOut))


@pytest.mark.slow
@pytest.mark.parametrize("seed", [*range(18), *exhaustive(*range(18, 48))])
def test_drawn_model_works_everywhere_or_is_refused_with_a_reason(seed, tmp_path):
    options, frame = draw(seed, CHOICES)
    terms = [
        options.pop("trend"),
        *options.pop("seasons"),
        *options.pop("covariates"),
        *options.pop("events"),
    ]
    if not is_defined(options):
        with pytest.raises(s.InputError, match=r"cannot be combined with .*: \w+"):
            s.Model(terms, **options)
        return
    model, past, future = s.Model(terms, **options), frame[:ROWS], frame[ROWS:]
    with warnings.catch_warnings(action="error"):
        warnings.simplefilter("ignore", s.STRWarning)
        fit = model.fit(past, time="ds", value="y")
        table, forecast, scores = fit.to_frame(), fit.forecast(AHEAD, future), fit.score(future)
        paths, checks = fit.simulate(AHEAD, 200, future=future), fit.diagnostics()

    parts = fit.trend + fit.seasonal.sum(axis=1) + fit.effects.sum(axis=1) + fit.remainder
    np.testing.assert_allclose(parts, fit.observed)
    assert np.isfinite(table.drop(columns=["y", "remainder", *table.filter(like="adjusted")])).all().all()
    assert (fit.to_frame(scale="original")["fitted"] - past["truth"].to_numpy()).abs().mean() < 0.6
    assert (forecast["forecast"] - future["truth"].to_numpy()).abs().mean() < 1.2
    assert (forecast["forecast_lower"] < forecast["forecast_upper"]).all()
    assert paths.median(axis=1).between(forecast["forecast_lower"], forecast["forecast_upper"]).all()
    assert checks.loc["tails", "p_value"] > 0

    saved = io.BytesIO()
    fit.save(saved)
    loaded = s.load(io.BytesIO(saved.getvalue()))
    pd.testing.assert_frame_equal(loaded.to_frame(), table, rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.forecast(AHEAD, future), forecast, rtol=1e-4)
    pd.testing.assert_frame_equal(loaded.score(future), scores, rtol=1e-3)

    assert s.Model.from_dict(yaml.safe_load(yaml.safe_dump(model.to_dict()))) == model
    (tmp_path / "model.yaml").write_text(yaml.safe_dump(fit.model.to_dict()))
    past.to_csv(tmp_path / "data.csv", index=False)
    arguments = ["decompose", tmp_path / "data.csv", "--value", "y", "--model", tmp_path / "model.yaml"]
    strd(*arguments, "-o", tmp_path / "out.parquet")
    refitted = pd.read_parquet(tmp_path / "out.parquet")["fitted"].to_numpy()
    assert np.abs(refitted - table["fitted"]).mean() < 0.2 * fit.sigma


@pytest.mark.slow
@pytest.mark.filterwarnings("error", "ignore::str_core.STRWarning")
@pytest.mark.parametrize("seed", [*range(6), *exhaustive(*range(6, 12))])
def test_drawn_options_work_in_fleets_backtests_and_monitors(seed):
    options, frame = draw(seed, OPTIONS)
    options |= options.pop("scale")
    if "family" in options:
        frame["y"] = frame["y"].round()
    past, future, columns = frame[:ROWS], frame[ROWS:], {"time": "ds", "value": "y"}
    fit = s.decompose(past, **columns, **options)
    forecast, [total] = fit.forecast(AHEAD, future), fit.forecast_total(AHEAD, future, paths=200).itertuples()
    assert (forecast["forecast"] - future["truth"].to_numpy()).abs().mean() < 1.5
    assert total.lower < forecast["forecast"].sum() < total.upper
    assert np.isfinite([fit.aic, *fit.effect_total("x")]).all()
    np.testing.assert_allclose(fit.model.fit(past, **columns).fitted, fit.fitted, rtol=0.002)

    fleet = s.decompose_many(frame[:ROWS].assign(unique_id="only"), **options)
    np.testing.assert_array_equal(fleet["only"].to_frame(), fit.to_frame())
    tested = s.backtest(frame, AHEAD, origins=1, **columns, **options).forecasts
    np.testing.assert_allclose(tested["forecast"], forecast["forecast"])

    monitor, outage = s.Monitor(past, **columns, **options), np.arange(AHEAD) == 4
    monitor.save(saved := io.BytesIO())
    rows = future.assign(y=future["y"].mask(outage, 5))
    scores = monitor.update(rows)
    assert scores["is_anomaly"][outage].all()
    assert scores["is_anomaly"].sum() <= 2
    pd.testing.assert_frame_equal(s.load(io.BytesIO(saved.getvalue())).update(rows), scores, rtol=1e-4)
