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

ROWS, AHEAD = 8 * 28, 8
STAMPS = pd.date_range("2024-03-11", periods=ROWS + AHEAD, freq="3h")
DATE = "2024-03-26"

CHOICES = {
    "trend": [s.Trend(), s.Trend(tt=np.inf), s.Trend(spacing="2D", bridge_gaps=True), s.SplineTrend(4)],
    "seasons": [
        [s.Seasonal("day")],
        [s.Seasonal("day", tt=0), s.Seasonal("week", knots=1)],
        [s.Seasonal(s.WorkingDays(holidays="AU-VIC"), tt=0)],
        [s.Seasonal(s.WorkingDays(transitions=True), st=np.inf)],
        [s.Seasonal(s.CustomCycle("slot", [[0, 7]], list(range(8))), tt=0)],
        [s.Fourier("day", 2)],
        [s.Seasonal(8, knots=1), s.Seasonal(13.7, knots=1)],
    ],
    "covariates": [
        [s.StaticCovariate("x")],
        [s.FlexibleCovariate("x", knots=5)],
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
    "criterion": [None, None, None, s.REML(), s.LeaveOneOut(), s.KFold(3, 8), s.Matched()],
    "transform": [None, "log", "log1p", "boxcox", 0.5],
    "weights": [None, None, "w"],
    "exclude": [(), [("2024-03-15", "2024-03-15")]],
}


def draw(seed):
    random = np.random.default_rng(seed)
    chosen = {name: options[random.integers(len(options))] for name, options in CHOICES.items()}
    terms = [chosen.pop("trend"), *chosen.pop("seasons"), *chosen.pop("covariates"), *chosen.pop("events")]
    count = len(STAMPS)
    frame = pd.DataFrame({"ds": STAMPS, "x": random.normal(size=count), "w": random.uniform(0.5, 2, count)})
    frame["slot"], frame["shift"] = STAMPS.hour // 3, random.choice(["early", "late"], count)
    frame["truth"] = 50 + 0.01 * frame.index + 5 * np.sin(np.pi * STAMPS.hour / 12) + 2 * frame["x"]
    frame["y"] = frame["truth"] + lfilter([0.5], [1, -0.3], random.normal(size=count))
    frame.loc[random.choice(np.arange(2, 110), 6), "y"] = np.nan
    return terms, chosen, frame


def is_defined(options):
    """The manual's table, restated."""
    loss, remainder, criterion = options["loss"], options["remainder"], options["criterion"]
    correlated = isinstance(remainder, s.AR)
    if isinstance(loss, s.Absolute | s.Quantile | s.Lasso):
        return not correlated and not isinstance(criterion, s.REML | s.LeaveOneOut)
    return not isinstance(criterion, s.Matched) and not (correlated and isinstance(criterion, s.LeaveOneOut))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(48))
def test_drawn_model_works_everywhere_or_is_refused_with_a_reason(seed, tmp_path):
    terms, options, frame = draw(seed)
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
