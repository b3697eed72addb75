"""With hindsight, calm rows are tested together. That must give what testing them one by one does."""

import numpy as np
import pandas as pd
import pytest

from str_core import decompose
from str_core.monitoring.sequential import SequentialTest


@pytest.mark.filterwarnings("ignore::str_core.STRWarning")
@pytest.mark.parametrize("is_closed_at_night", [False, True])
def test_the_scores_are_those_of_single_rows(monkeypatch, is_closed_at_night):
    random, hours = np.random.default_rng(0), pd.date_range("2024-01-01", periods=1500, freq="h")
    noise = np.convolve(random.standard_t(4, 1501), [1, 0.6], "valid")
    y = pd.Series(100 + 20 * np.sin(np.pi * hours.hour / 12) + 2 * noise, hours)
    y.iloc[300:306] -= 9
    y.iloc[900:905], y.iloc[1200] = np.nan, 0
    y = (y * ~(is_closed_at_night & (hours.hour < 6))).drop(hours[600:610])
    fit, again = decompose(y), decompose(y)
    together = fit.score(false_alarms_per_year=50), fit.anomalies(false_alarms_per_year=50)
    assert len(together[1]) > 3

    monkeypatch.setattr(SequentialTest, "_until_flagged", lambda *_: np.empty((0, 9)))
    pd.testing.assert_frame_equal(again.score(false_alarms_per_year=50), together[0], rtol=1e-10)
    pd.testing.assert_frame_equal(again.anomalies(false_alarms_per_year=50), together[1], rtol=1e-10)
