"""pandas 2 does not copy on write, so a fit must share no memory with what it takes or gives."""

from operator import attrgetter, methodcaller

import numpy as np
import pandas as pd
import pytest

from str_core import decompose

RESULTS = {
    **{name: attrgetter(name) for name in ("observed", "trend", "seasonal", "weights")},
    **{name: methodcaller(name) for name in ("to_frame", "score", "anomalies", "coefficients")},
    "coefficient_path": lambda fit: fit.coefficient_path("x"),
    "surface": lambda fit: fit.surface("week"),
    "forecast": lambda fit: fit.forecast(2, {"x": [0.0, 1.0]}),
}


def fitted():
    y, x = np.random.default_rng(0).normal(size=(2, 70))
    y[40] += 20
    data = pd.DataFrame({"y": y, "x": x}, pd.date_range("2024-01-01", periods=70))
    return data, decompose(data, value="y", covariates=["x"])


def zero_in_place(table):
    if isinstance(table, pd.Series):
        table.iloc[:] = 0.0
    else:
        table.loc[:, table.dtypes == "float64"] = 0.0


@pytest.mark.parametrize("result", RESULTS.values(), ids=RESULTS)
def test_editing_the_data_or_a_result_does_not_change_the_fit(result):
    expected = result(fitted()[1])
    data, fit = fitted()
    zero_in_place(data)
    zero_in_place(result(fit))
    assert result(fit).equals(expected)
