import numpy as np
import pandas as pd
import pytest

from str_core import InputError, STRWarning, decompose
from str_core.data.cadence_changes import cadence_changes
from str_core.data.sample import Sample


def joined(*parts, start="2020-01-06", zone=None):
    """Each part is a frequency and a count of gaps, and starts at the last row of the one before."""
    stamps = pd.DatetimeIndex([start], tz=zone)
    for freq, count in parts:
        stamps = stamps.union(pd.date_range(stamps[-1], periods=count + 1, freq=freq))
    return stamps


def notes_on(stamps):
    rows = Sample.read(pd.Series(1.0, stamps), None, None, (), None).rows
    return cadence_changes(rows, np.ones(len(rows), dtype=bool))


def thinned(stamps, share, seed=0):
    return stamps[np.random.default_rng(seed).random(len(stamps)) >= share]


def jittered(stamps, seconds):
    return stamps + pd.to_timedelta(np.random.default_rng(0).normal(0, seconds, len(stamps)).round(), "s")


def test_a_fit_warns_of_the_change_unless_one_part_is_excluded():
    stamps = joined(("7D", 30), ("D", 90))
    y = pd.Series(np.random.default_rng(0).normal(size=len(stamps)), stamps).sample(frac=1, random_state=0)
    wanted = "changes at 2020-08-03 00:00:00, from a row every week to a row every day.*one row every week"
    with pytest.warns(STRWarning, match=wanted) as caught:
        fit = decompose(y)
    assert str(caught[0].message) in fit.warnings
    with pytest.warns(STRWarning, match=wanted):
        decompose(y.sort_index().asfreq("D"))
    assert not [note for note in decompose(y, exclude=[("2020", "2020-08-02")]).warnings if "cadence" in note]


@pytest.mark.parametrize(
    ("stamps", "changes"),
    [
        (joined(("D", 60), ("h", 2000), zone="Europe/Paris"), [("day", "hour")]),
        (joined(("h", 20_000), ("D", 8)), [("hour", "day")]),
        (joined(("QS", 20), ("MS", 60), start="2000-01-01"), [("3 months", "month")]),
        (joined(("MS", 36), ("7D", 52), start="2000-01-01"), [("month", "week")]),
        (joined(("7D", 50), ("B", 200)), [("week", "day")]),
        (joined(("15min", 300), ("10min", 300)), [("15 minutes", "10 minutes")]),
        (thinned(joined(("h", 500), ("30min", 900)), 0.1), [("hour", "30 minutes")]),
        (jittered(joined(("5min", 300), ("min", 300)), 1), [("5 minutes", "minute")]),
        (joined(("D", 200), ("7D", 20), ("D", 200)), [("day", "week")]),
        (joined(("7D", 30), ("D", 50), ("h", 99)), [("week", "day"), ("day", "hour")]),
        (pd.Index(np.r_[0:100:5, 100:140:2]), [("5 units of time", "2 units of time")]),
    ],
)
def test_both_cadences_are_named(stamps, changes):
    notes = notes_on(stamps)
    assert len(notes) == len(changes)
    for note, (old, new) in zip(notes, changes, strict=True):
        assert f"from a row every {old} to a row every {new}." in note


HOURS, DAYS = joined(("h", 24 * 60)), joined(("D", 700))


@pytest.mark.parametrize(
    "stamps",
    [
        DAYS[:1],
        DAYS.repeat(2),
        DAYS.delete(np.r_[100:400]),
        DAYS[DAYS.month.isin([6, 7, 8])],
        DAYS[DAYS.day_of_week.isin([0, 3])],
        joined(("B", 300), ("D", 300)),
        joined(("BME", 200)),
        joined(("SMS", 200)),
        HOURS[HOURS.hour.isin([9, 10, 11, 14, 15]) & (HOURS.day_of_week < 5)],
        HOURS[(HOURS.hour < 8) | (HOURS.hour % 2 == 0)],
        HOURS[(HOURS.day_of_week < 5) | (HOURS.hour % 3 == 0)],
        pd.Index(np.geomspace(1, 1000, 400)),
    ],
)
def test_gaps_closures_and_recurring_patterns_are_no_change(stamps):
    assert notes_on(stamps) == []


@pytest.mark.parametrize("rows", [30, 300, 3000])
def test_random_gaps_and_irregular_stamps_are_no_change(rows):
    for seed in range(20):
        random = np.random.default_rng(seed)
        gaps = [random.geometric(share, rows) for share in (0.9, 0.5, 0.2)]
        gaps += [random.exponential(np.repeat([1, 9], rows // 2)), random.lognormal(0, 0.15, rows)]
        assert [note for each in gaps for note in notes_on(pd.Index(np.cumsum(each)))] == []


def test_rows_under_a_microsecond_apart_are_refused_instead_of_merged():
    y = np.random.default_rng(0).normal(size=60)
    with pytest.raises(InputError, match="less than a microsecond"):
        decompose(pd.Series(y, pd.date_range("2024-01-01", periods=60, freq="100ns")))
    assert decompose(pd.Series(y, pd.date_range("2024-01-01", periods=60, freq="1000000001ns"))).nobs == 60
