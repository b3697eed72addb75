from datetime import timedelta

import pandas as pd
import pytest

from str_core import InputError
from str_pipeline.stages.stamps import age, known_by

HOURS = pd.Series(pd.date_range("2024-03-01", periods=48, freq="h"))


@pytest.mark.parametrize(
    ("stamps", "as_of", "zone", "seen"),
    [
        (HOURS, "2024-03-01", None, 24),
        (HOURS, "2024-03-01T06:00", None, 7),
        (HOURS, "2024-03-01T06:00Z", "Europe/Berlin", 8),
        (HOURS.dt.tz_localize("Asia/Tokyo"), "2024-03-01", None, 24),
        (HOURS.dt.tz_localize("UTC"), "2024-03-01", "Asia/Tokyo", 15),
    ],
)
def test_what_is_known_as_of_a_date(stamps, as_of, zone, seen):
    assert known_by(stamps, as_of, zone).sum() == seen


def test_unusable_dates():
    with pytest.raises(InputError, match="not a date"):
        known_by(HOURS, "03/04/2024", None)
    with pytest.raises(InputError, match="plain numbers"):
        known_by(pd.Series([1.0, 2.0]), "2024-01-01", None)


def test_age_counts_elapsed_time():
    assert age(pd.Timestamp("2024-03-31 00:00"), "2024-03-31T06:00", "Europe/Berlin") == timedelta(hours=5)
