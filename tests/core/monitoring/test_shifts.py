import numpy as np
import pandas as pd
import pytest

from str_core import Monitor
from str_core.data.transforms import GrowthScale, Transform
from str_core.monitoring.baseline import Scale
from str_core.monitoring.shifts import likeliest_change

SCALES = [Transform(), Transform(0.0), GrowthScale(0.0, 50, 1000, 1450), GrowthScale(0.5, 10, 1000, 1450)]
# The rows of history, of one cycle, and after the change.
CADENCES = {"h": (504, 24, 240), "D": (140, 7, 42)}


def pattern(rows, cycle):
    return 1000 + 450 * np.sin(2 * np.pi * np.arange(rows) / cycle)


@pytest.mark.parametrize("transform", SCALES)
@pytest.mark.parametrize("planted", [(600, 1), (-300, 1), (0, 0.5), (0, 5), (800, 0.4)])
def test_a_planted_change_is_found_on_any_scale(transform, planted):
    scale, before = Scale(transform, 1.0, 0.0, np.inf), pattern(48, 24)
    after = planted[0] + planted[1] * before * np.random.default_rng(0).normal(1, 0.002, 48)
    centres, y = scale.forward(before), scale.forward(after)
    offset, gain = likeliest_change(scale, centres, y, 0.0, slice(24, None), shows_pattern=True)
    assert offset == pytest.approx(planted[0], abs=5) and gain == pytest.approx(planted[1], rel=0.01)


@pytest.mark.parametrize(("after", "change"), [(5, (0, 0.5)), (20, (0, 2)), (200, (190, 1))])
def test_one_row_is_presumed_proportional_unless_the_proportion_is_huge(after, change):
    scale, rows = Scale(Transform(), 1.0, 0.0, np.inf), (np.array([10.0]), np.array([float(after)]))
    assert likeliest_change(scale, *rows, 1.0, slice(None), shows_pattern=False) == pytest.approx(change)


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
