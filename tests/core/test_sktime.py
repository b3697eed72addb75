"""`python -m tests.measure.analysis sktime` runs all of sktime's checks, which take two minutes."""

import numpy as np
import pytest

import str_core
from tests.core.planted import planted
from tests.core.weather import demand

checks = pytest.importorskip("sktime.utils.estimator_checks")
estimators = pytest.importorskip("str_core.sktime")

pytestmark = pytest.mark.slow

SHARED_CHECKS = [
    "test_constructor",
    "test_clone",
    "test_set_params",
    "test_estimator_tags",
    "test_doctest_examples",
]


@pytest.mark.parametrize(
    ("name", "own"),
    [
        ("STRForecaster", "test_fh_in_fit_handling"),
        ("STRTransformer", "test_transform_inverse_transform_equivalent"),
    ],
)
def test_some_of_sktimes_checks(name, own):
    results = checks.check_estimator(getattr(estimators, name), True, [*SHARED_CHECKS, own], verbose=False)
    assert set(results.values()) == {"PASSED"}


def test_the_forecaster_gives_the_librarys_forecasts_and_updates_without_a_search():
    frame = demand(0, days=120)
    y, columns = frame["y"], frame[["temperature"]]
    forecaster = estimators.STRForecaster().fit(y[:100], columns[:100])
    fit = str_core.decompose(frame[:100], covariates=["temperature"])
    expected = fit.forecast(5, columns[100:105], level=80).iloc[[1, 4]]
    np.testing.assert_allclose(
        forecaster.predict([0, 2, 5], columns[100:]), [fit.fitted.iloc[-1], *expected["forecast"]]
    )
    found = forecaster.predict_interval([2, 5], columns[100:], coverage=0.8)
    np.testing.assert_allclose(found, expected[["forecast_lower", "forecast_upper"]])
    forecaster.update(y[100:110], columns[100:110], update_params=False)
    refitted = fit.model.fit(frame[:110]).forecast(1, columns[110:])
    np.testing.assert_allclose(forecaster.predict([1], columns[110:]), refitted["forecast"])


def test_the_transformer_adjusts_rows_that_it_has_not_seen_and_inverts_that():
    series, truth = planted(0, "monthly")
    transformer = estimators.STRTransformer().fit(series[:120])
    adjusted = transformer.transform(series[120:])
    assert np.abs(series[120:] - adjusted - truth["seasonal"][120:]).max() < 0.8
    np.testing.assert_allclose(transformer.inverse_transform(adjusted), series[120:])
    with pytest.raises(str_core.InputError, match="Use `multiplicative`"):
        estimators.STRTransformer(options={"transform": "log"}).fit(series)
