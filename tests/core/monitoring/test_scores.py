import io

import numpy as np
import pandas as pd
import pytest

import str_core
from str_core import Independent, InputError, Model, Seasonal, Trend
from tests.core.monitoring.series import (
    DAILY_CYCLE,
    assert_flags_match_bounds,
    flagged_rows,
    hourly,
    monthly,
    raised,
)


@pytest.fixture(scope="module")
def spiky():
    """Spikes of 12 up, 12 down and 40 up."""
    return DAILY_CYCLE.fit(raised(raised(raised(hourly(), 200, 201, 12), 600, 601, -12), 900, 901, 40))


def test_scores_have_the_documented_columns_on_the_index(spiky):
    scores = spiky.score()
    assert list(scores) == ["y", "expected", "expected_lower", "expected_upper", "score", "is_anomaly"]
    assert scores.index.equals(hourly().index)
    assert flagged_rows(scores) == [200, 600, 900]


@pytest.mark.parametrize(
    ("settings", "rows"),
    [
        ({"direction": "up"}, [200, 900]),
        ({"direction": "down"}, [600]),
        ({"min_size": 20}, [900]),
        ({"min_size": 20, "direction": "down"}, []),
    ],
)
def test_direction_and_size_move_the_bounds(spiky, settings, rows):
    scores = spiky.score(**settings)
    assert flagged_rows(scores) == rows
    assert len(spiky.anomalies(**settings)) == len(rows)
    assert scores["expected"].equals(spiky.score()["expected"])
    assert_flags_match_bounds(scores)


def test_more_false_alarms_only_add_flags(spiky):
    flags = [set(flagged_rows(spiky.score(false_alarms_per_year=rate))) for rate in (0.01, 100, 1000, 1e9)]
    assert flags[0] <= flags[1] < flags[2] < flags[3]


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"direction": "above"}, '"both", "up" or "down"'),
        ({"min_size": -1}, "0 or more"),
        ({"false_alarms_per_year": 0}, "positive"),
        ({"false_alarms_per_year": "2"}, "positive"),
        ({"false_alarms_per_year": 1, "false_alarms_per_1000_rows": 1}, "not both"),
        ({"minsize": 1}, "min_size"),
    ],
)
def test_bad_settings_are_refused(spiky, settings, message):
    with pytest.raises(InputError, match=message):
        spiky.score(**settings)


def test_a_series_without_dates_takes_a_rate_per_row():
    fit = str_core.decompose(monthly().to_numpy(), periods=[12])
    assert fit.score(false_alarms_per_1000_rows=300)["is_anomaly"].sum() > 10
    with pytest.raises(InputError, match="false_alarms_per_1000_rows"):
        fit.score(false_alarms_per_year=1)


@pytest.mark.parametrize("robust", [False, True])
@pytest.mark.parametrize(("rows", "step"), [(12, "MS"), (120, "MS"), (100, "D"), (400, "h")])
def test_a_flat_line_has_no_flag_but_its_spike(rows, step, robust):
    flat = pd.Series(5.0, pd.date_range("2020", periods=rows, freq=step))
    assert flagged_rows(str_core.decompose(flat, robust=robust).score()) == []
    for row in (0, rows // 2, rows - 1):
        fit = str_core.decompose(raised(flat, row, row + 1, 1), robust=robust)
        assert flagged_rows(fit.score()) == [row]
        assert fit.anomalies()["kind"].tolist() == ["spike"]


@pytest.mark.parametrize("rows", [3, 4, 5, 6, 9, 17, 25, 33])
def test_short_series_are_scored(rows):
    series = monthly(months=rows + 2)
    fit = str_core.decompose(series[:rows])
    for scores in (fit.score(), fit.score(series[rows:])):
        assert scores.notna().all(axis=None)
        assert_flags_match_bounds(scores)


def test_a_spike_cannot_hide_by_pulling_a_flexible_fit():
    series = monthly(months=48)
    model = Model([Trend(tt=1.0, spacing=1), Seasonal("year", knots=1, ss=0)], remainder=Independent())
    fit = model.fit(raised(series, 47, 48, 12))
    scores = fit.score()
    assert fit.remainder.iloc[-1] < 4
    assert flagged_rows(scores) == [47]
    assert scores["expected"].iloc[-1] == pytest.approx(series.iloc[-1], abs=3)


def test_spikes_do_not_widen_the_bounds():
    series = hourly()
    spiked = series + 1000.0 * (np.arange(len(series)) % 171 == 0)
    clean, dirty = (DAILY_CYCLE.fit(values).score() for values in (series, spiked))
    widths = [(scores["expected_upper"] - scores["expected_lower"]).median() for scores in (clean, dirty)]
    assert widths[1] == pytest.approx(widths[0], rel=0.3)
    assert dirty["is_anomaly"][spiked != series].all()


def test_expected_is_the_fit_when_nothing_pulls_it():
    fit = str_core.decompose(monthly())
    np.testing.assert_allclose(fit.score()["expected"], fit.fitted)


def test_a_transformed_fit_is_scored_on_the_original_scale():
    series = np.exp(monthly() / 20)
    series.iloc[50] *= 2
    fit = str_core.decompose(series[:108], transform="log")
    scores = fit.score()
    assert scores["y"].equals(series[:108].rename("y"))
    assert flagged_rows(scores) == [50]
    assert scores["expected"].iloc[50] == pytest.approx(series.iloc[50] / 2, rel=0.15)
    assert_flags_match_bounds(scores)

    outage = series[108:].copy()
    outage.iloc[[2, 6]] = 0, -1
    assert flagged_rows(fit.score(outage)) == [2, 6]


def test_the_order_of_the_rows_and_their_units_do_not_matter():
    series = raised(raised(monthly(), 30, 31, 9), 80, None, 12)
    expected = str_core.decompose(series).score()
    shuffled = series.sample(frac=1, random_state=0) * 1e-9
    scores = str_core.decompose(shuffled).score()
    assert scores.index.equals(shuffled.index)
    np.testing.assert_allclose(scores["score"].sort_index(), expected["score"], atol=1e-3)


def test_an_empty_value_has_bounds_but_no_score():
    series = monthly()
    series.iloc[40] = np.nan
    row = str_core.decompose(series).score().iloc[40]
    assert row["expected_lower"] < monthly().iloc[40] < row["expected_upper"] < row["expected_lower"] + 15
    assert np.isnan(row["score"])
    assert not row["is_anomaly"]


def test_rows_of_low_weight_have_wide_bounds():
    frame = monthly().to_frame().assign(precision=np.tile([1, 1, 1, 1, 0.01], 24))
    frame["sales"] += (frame["precision"] < 1) * 10 * np.random.default_rng(5).normal(size=120)
    scores = str_core.decompose(frame, value="sales", weights="precision").score()
    widths = (scores["expected_upper"] - scores["expected_lower"]).groupby(frame["precision"]).median()
    assert widths[0.01] == pytest.approx(10 * widths[1], rel=0.2)


def test_a_loaded_fit_scores_new_rows_like_the_original():
    series = raised(raised(hourly(days=67), 700, None, 9), 1500, 1501, 10)
    fit = str_core.decompose(series[:1440], robust=True)
    fit.save(saved := io.BytesIO())
    loaded = str_core.load(io.BytesIO(saved.getvalue()))
    for new in (None, series[1440:]):
        pd.testing.assert_frame_equal(loaded.score(new), fit.score(new), rtol=1e-6, check_freq=False)
    assert flagged_rows(loaded.score(series[1440:])) == [60]


def test_a_new_row_is_judged_without_the_rows_after_it():
    series = raised(hourly(days=70), 1500, None, 6)
    fit = DAILY_CYCLE.fit(series[:1440])
    whole = fit.score(series[1440:])
    for rows in (1, 70, 140):
        pd.testing.assert_frame_equal(fit.score(series[1440 : 1440 + rows]), whole[:rows])
    assert_flags_match_bounds(whole)


def test_new_rows_need_their_values_and_covariates():
    frame = monthly().to_frame().assign(price=np.random.default_rng(7).normal(size=120))
    fit = str_core.decompose(frame[:100], value="sales", covariates=["price"])
    assert fit.score(frame[100:])["score"].notna().all()
    for column in frame:
        with pytest.raises(InputError, match=repr(column)):
            fit.score(frame[100:].drop(columns=column))


def test_an_excluded_incident_does_not_hide_its_repeat():
    series = hourly(days=25)
    for start in range(100, 460, 30):
        series = raised(series, start, start + 12, 8)
    series = raised(series, 540, 546, 8)
    window = (series.index[100], series.index[460])
    plain, masked = (
        str_core.decompose(series[:528], periods=["day"], exclude=windows).score(series[528:])
        for windows in ([], [window])
    )
    assert flagged_rows(masked) == list(range(12, 18))
    assert masked["score"].iloc[12:18].mean() > 1.5 * plain["score"].iloc[12:18].mean()


def test_changing_a_table_changes_nothing_else(spiky):
    scores, events = spiky.score(), spiky.anomalies(min_size=1e6)
    scores.iloc[:, :5] = 0.0
    events["mine"] = 1
    assert spiky.score()["y"].min() > 0
    assert "mine" not in spiky.anomalies(min_size=1e6)


@pytest.mark.parametrize("rows", [15, 21, 30, 45])
def test_a_plain_fit_cannot_miss_a_huge_spike_in_its_last_row(rows):
    days = pd.date_range("2024-01-01", periods=rows)
    for seed in range(4):
        series = pd.Series(
            100 + 10 * (days.day_of_week < 5) + np.random.default_rng(seed).normal(size=rows), days
        )
        assert str_core.decompose(raised(series, rows - 1, rows, 50)).score()["is_anomaly"].iloc[-1]
