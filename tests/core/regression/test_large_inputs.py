"""Long series and horizons are worked on in stretches, which must not change the numbers."""

import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import AR, InputError, Model, Seasonal, Trend
from tests.memory import at_most_two_more_gigabytes


def drifting(rows=400):
    step, random = np.arange(rows), np.random.default_rng(0)
    noise = np.convolve(random.normal(size=rows + 1), [1, 0.6], "valid")
    values = 50 + 0.05 * step + (4 + step / 100) * np.sin(2 * np.pi * step / 7) + noise
    return pd.Series(values, pd.date_range("2020-01-01", periods=rows))


MODEL = Model(
    [Trend(tt=50), Seasonal("week", spacing=20, tt=30, ss=0.1, st=10)],
    remainder=AR(2, coefficients=(0.4, 0.1)),
)


@pytest.mark.parametrize("options", [None, {}, {"multiplicative": True}, {"family": "poisson"}])
def test_a_forecast_in_stretches_is_the_forecast_made_at_once(monkeypatch, options):
    fit = MODEL.fit(drifting()) if options is None else str_core.decompose(drifting().round(), **options)
    whole = fit.forecast(300, level=[80, 95], mean=True)
    monkeypatch.setattr("str_core.inference.forecasting.STEPS_AT_ONCE", 70)
    pd.testing.assert_frame_equal(fit.forecast(300, level=[80, 95], mean=True), whole, rtol=1e-8, atol=1e-8)


def test_a_system_built_in_stretches_is_the_same_system(monkeypatch):
    series = drifting().mask(np.arange(400) % 50 == 3)
    whole = MODEL.fit(series).to_frame()
    monkeypatch.setattr("str_core.regression.problem.MOST_SHARED_ROWS", 0)
    monkeypatch.setattr("str_core.regression.precision_parts.ENTRIES_AT_ONCE", 101)
    monkeypatch.setattr("str_core.linalg.sweep.ROWS_AT_ONCE", 37)
    pd.testing.assert_frame_equal(MODEL.fit(series).to_frame(), whole, rtol=1e-8, atol=1e-8)


def test_a_surface_too_large_for_memory_is_refused_before_it_is_built():
    with pytest.raises(InputError, match=r"would need over 64 GB.*fewer knots or nodes"):
        Model([Trend(), Seasonal("year", knots=700, nodes=2400)]).fit(drifting(3_000))


def bursts(starts):
    stamps = starts.repeat(3) + pd.to_timedelta([0, 1, 2] * len(starts), unit="ms")
    return pd.Series(np.random.default_rng(0).normal(100, 1, len(stamps)), stamps)


@pytest.mark.parametrize("days", ["D", "B"])
def test_bursts_a_millisecond_apart_are_forecast_as_bursts(days):
    series = bursts(pd.date_range("2024-01-01 09:00", periods=110, freq=days))
    with at_most_two_more_gigabytes():
        forecast = str_core.decompose(series[:300]).forecast(30)
        paths = Model([Trend(tt=np.inf)], remainder=AR(coefficients=(-0.1,))).fit(series[:300]).simulate(30)
    assert list(forecast.index) == list(paths.index) == list(series.index[300:])
    np.testing.assert_allclose([forecast["forecast"], paths.mean(axis=1)], 100, atol=2)


def test_bursts_twice_a_day_are_fitted_without_listing_the_milliseconds_between():
    mornings = pd.date_range("2024-01-01 06:00", periods=50)
    with at_most_two_more_gigabytes():
        forecast = str_core.decompose(bursts(mornings.union(mornings + pd.Timedelta("14h")))).forecast(3)
    np.testing.assert_allclose(forecast["forecast"], 100, atol=2)
