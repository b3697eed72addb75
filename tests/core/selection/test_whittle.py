"""Whittle's approximation must lead to where the exact search ends, in fewer exact evaluations."""

import numpy as np
import pandas as pd
import pytest
from scipy.signal import lfilter

from str_core import AR, REML, Model, Seasonal, WanderingTrend, decompose
from str_core.regression.solving import solve
from str_core.regression.system import System
from str_core.selection.approximation import Approximation
from str_core.selection.log import SearchLog
from str_core.selection.space import SearchSpace
from str_core.selection.tuning import Tuning
from str_core.selection.whittle import Whittle

CADENCES = {"MS": (144, [12]), "D": (400, [7]), "B": (300, [5]), "h": (1100, [24, 168]), "W": (330, [52.18])}
# These series would also get a year, of which one turn is too few for waves.
CYCLES = {"D": ["week"], "B": ["week"]}


def drawn(frequency, seed=0, correlation=0.5):
    """A wandering level, patterns whose first harmonics wander too, and autoregressive noise."""
    (rows, periods), random = CADENCES[frequency], np.random.default_rng(seed)
    values = 0.1 * random.normal(size=rows).cumsum() + lfilter(
        [1], [1, -correlation], random.normal(size=rows)
    )
    for period in periods:
        for harmonic in (1, 2):
            size = 3 / harmonic + random.normal(size=rows).cumsum() / np.sqrt(rows)
            values += size * np.sin(2 * np.pi * harmonic * np.arange(rows) / period + random.uniform(0, 6))
    return pd.Series(values, pd.date_range("2015", periods=rows, freq=frequency))


def tuning_of(fit):
    return Tuning(System(fit.problem, AR(1)), REML(averaged=True), SearchLog())


def spoiled(series, how):
    frame = series.to_frame("y")
    frame["x"] = np.random.default_rng(5).normal(size=len(frame))
    options = {"covariates": {"covariates": ["x"], "holidays": "US"}, "weights": {"weights": "w"}}.get(
        how, {}
    )
    if how == "gaps":
        frame.iloc[[*range(100, 120), *range(3, 400, 17)], 0] = np.nan
    if how == "shuffled":
        frame, options = frame.sample(frac=1, random_state=0), {"ar": 0}
    return frame.assign(w=7.0), options


def both_fits(monkeypatch, data, **options):
    quick = decompose(data, **options)
    monkeypatch.setattr(Approximation, "of", lambda *_: None)
    return quick, decompose(data, **options)


def assert_alike(quick, exact):
    assert quick.search.evaluations < exact.search.evaluations
    assert quick.search.value < exact.search.value + 2
    for part in ("trend", "fitted"):
        assert (getattr(quick, part) - getattr(exact, part)).std() < 0.15 * exact.sigma


@pytest.mark.parametrize("frequency", CADENCES)
@pytest.mark.parametrize("correlation", [0.0, 0.8])
def test_it_ends_where_the_exact_search_does(monkeypatch, frequency, correlation):
    assert_alike(*both_fits(monkeypatch, drawn(frequency, 1, correlation), periods=CYCLES.get(frequency)))


@pytest.mark.parametrize("how", ["gaps", "shuffled", "covariates", "weights"])
def test_it_copes_with_gaps_disorder_covariates_and_equal_weights(monkeypatch, how):
    frame, options = spoiled(drawn("D"), how)
    assert_alike(*both_fits(monkeypatch, frame, value="y", **options))


@pytest.mark.parametrize("frequency", ["MS", "D", "h"])
def test_its_own_minimum_is_near_the_exact_one(frequency):
    search = decompose(drawn(frequency, 2), periods=CYCLES.get(frequency)).search
    assert search.path[0][-1] - search.value < 5


@pytest.mark.parametrize("frequency", ["MS", "h"])
def test_its_gradient_is_that_of_its_value(frequency):
    tuning = tuning_of(decompose(drawn(frequency)))
    whittle = Whittle(tuning.approximation.periodogram, tuning.system.y[:, None])
    at, point = whittle.function(SearchSpace(tuning.system)), tuning.approximation.point - 0.5
    slopes = [(at(point + step)[0] - at(point - step)[0]) / 2e-5 for step in 1e-5 * np.eye(len(point))]
    np.testing.assert_allclose(at(point).slope().gradient, slopes, atol=1e-4)


@pytest.mark.parametrize("frequency", ["MS", "D", "h"])
def test_its_misfits_are_near_the_exact_ones(frequency):
    tuning = tuning_of(decompose(drawn(frequency)))
    values = np.column_stack([tuning.system.y, tuning.system.y + 0.2 * tuning.system.y**2])
    exact = solve(tuning.system, *tuning.parameters).penalised_misfit_of(values)
    np.testing.assert_allclose(
        Whittle(tuning.approximation.periodogram, values).misfits(*tuning.parameters), exact, rtol=0.06
    )


def test_it_is_not_used_where_rows_or_terms_are_not_waves():
    series = drawn("D")
    uneven = series.to_frame("y").assign(w=np.linspace(1, 3, len(series)))
    fits = [
        decompose(series, periods=[]),
        decompose(uneven, weights="w"),
        decompose(series.sample(frac=0.5, random_state=0)),
        Model([WanderingTrend(), Seasonal("week")]).fit(series),
    ]
    for fit in fits:
        assert tuning_of(fit).approximation is None
    assert tuning_of(decompose(series)).approximation is not None


@pytest.mark.parametrize("values", [np.zeros(60), np.arange(60.0), np.tile([1.0, 5, 2, 4], 15)])
def test_a_series_without_noise_is_still_fitted_exactly(values):
    assert decompose(values, periods=[4]).remainder.abs().max() < 1e-3
