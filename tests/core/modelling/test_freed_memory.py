"""A fit's large arrays go with it. In a cycle of references they would pile up until Python collects them."""

import gc

import numpy as np
import pandas as pd
import pytest

from str_core import decompose
from str_core.regression.solution import Solution


def solutions():
    return sum(isinstance(one, Solution) for one in gc.get_objects())


@pytest.mark.parametrize("options", [{}, {"robust": True}, {"robust": False}, {"family": "poisson"}], ids=str)
def test_no_solution_outlives_the_fit_of_a_long_series(options):
    hours = pd.date_range("2024-01-01", periods=3100, freq="h")
    y = pd.Series(np.random.default_rng(0).poisson(200 + 50 * np.sin(hours.hour * np.pi / 12)), hours)
    y.iloc[2000:] += 150
    gc.collect()
    gc.disable()
    try:
        before = solutions()
        fit = decompose(y, periods=["day"], **options)
        fit.to_frame(), fit.forecast(3), fit.anomalies(), fit.summary()
        assert solutions() > before
        del fit
        assert solutions() == before
    finally:
        gc.enable()
