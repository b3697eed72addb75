import numpy as np
import pandas as pd
import pytest

from str_core import Monitor

# The rows of history, of one cycle, and after the change.
CADENCES = {"h": (504, 24, 240), "D": (140, 7, 42)}


def pattern(rows, cycle):
    return 1000 + 450 * np.sin(2 * np.pi * np.arange(rows) / cycle)


@pytest.mark.parametrize("marked_after", [None, 6])
@pytest.mark.parametrize(("offset", "gain"), [(0, 2), (0, 5), (600, 1)])
@pytest.mark.parametrize("cadence", CADENCES)
def test_a_lasting_rise_is_one_event(cadence, offset, gain, marked_after):
    known, cycle, later = CADENCES[cadence]
    usual = pd.Series(
        pattern(known + later, cycle), pd.date_range("2024", periods=known + later, freq=cadence)
    )
    y = usual * np.random.default_rng(1).normal(1, 0.02, len(usual))
    monitor, new = Monitor(y[:known]), offset + gain * y[known:]
    if marked_after:
        monitor.update(new[:marked_after])
        monitor.mark(monitor.events()["event_id"].iloc[0], "normal")
    expected = monitor.update(new[marked_after:])["expected"]
    assert monitor.events()["kind"].tolist() == ["level_shift"]
    np.testing.assert_allclose(expected[-cycle:], offset + gain * usual[-cycle:], rtol=0.04)
