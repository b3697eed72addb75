import numpy as np
import pandas as pd
import pytest

from str_core import decompose
from str_core.data.transforms import GrowthScale, Transform
from str_core.shocks.changes import likeliest_change

SCALES = [Transform(), Transform(0.0), GrowthScale(0.0, 50, 1000, 1450), GrowthScale(0.5, 10, 1000, 1450)]


@pytest.mark.parametrize("scale", SCALES)
@pytest.mark.parametrize("planted", [(600, 1), (-300, 1), (0, 0.5), (0, 5), (800, 0.4)])
def test_a_planted_change_is_found_on_any_scale(scale, planted):
    before = 1000 + 450 * np.sin(np.pi * np.arange(48) / 12)
    after = planted[0] + planted[1] * before * np.random.default_rng(0).normal(1, 0.002, 48)
    centres, y = scale.forward(before), scale.forward(after)
    offset, gain = likeliest_change(scale, 0.0, 550.0, centres, y, 0.0, slice(24, None), shows_pattern=True)
    assert offset == pytest.approx(planted[0], abs=5) and gain == pytest.approx(planted[1], rel=0.01)


@pytest.mark.parametrize(
    ("power", "after", "change"),
    [(0.0, 5, (0, 0.5)), (0.0, 200, (190, 1)), (None, 8, (-2, 1)), (None, 5, (0, 0.5))],
)
def test_one_row_is_presumed_to_act_as_the_level_does_unless_it_is_far_out(power, after, change):
    centre, y = (scale := Transform(power)).forward(np.array([[10.0], [after]]))
    assert likeliest_change(scale, 0.0, 6.0, centre, y, 1.0) == pytest.approx(change)


@pytest.mark.parametrize(("offset", "gain"), [(0, 0.2), (0, 2), (-400, 1), (800, 1)])
def test_a_spike_of_eighteen_hours_goes_on_in_its_own_shape(offset, gain):
    hours = pd.date_range("2024-04-01", periods=24 * 21 + 12, freq="h")
    truth = pd.Series(1000 + 400 * np.sin(np.pi * hours.hour / 12), hours)
    y = truth + np.random.default_rng(0).normal(0, 15, len(truth))
    y.iloc[-30:] = offset + gain * y.iloc[-30:]
    forecast = decompose(y[:-12]).forecast(12)["forecast"]
    np.testing.assert_allclose(forecast, offset + gain * truth[-12:], rtol=0.06)
