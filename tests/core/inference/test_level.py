import numpy as np
import pandas as pd
import pytest
import statsmodels.api as sm

import str_core as s
from tests.core.planted import noise, planted

MONTHS = pd.date_range("2010-01-01", periods=144, freq="MS")
STEPS = np.arange(144)


def test_sums_and_their_intervals_are_those_of_least_squares():
    saturdays = np.array(
        [np.busday_count(m.date(), (m + pd.offsets.MonthBegin()).date(), "Sat") for m in MONTHS]
    )
    wave, shifted = np.sin(np.pi * STEPS / 6), MONTHS >= "2016-01-01"
    y = pd.Series(100 + 0.1 * STEPS + 5 * wave + 3 * saturdays - 20 * shifted, MONTHS)
    y += noise(np.random.default_rng(0), 144)
    terms = [s.Trend(tt=np.inf), s.Fourier("year", 1), s.TradingDays(), s.LevelShift("2016-01-01")]
    fit = s.Model([*terms, s.Spike("2012-03-01")], remainder=s.Independent()).fit(y)
    table, trading_days = fit.to_frame(), fit.problem.columns[2].toarray()
    of_level = np.column_stack([np.ones(144), STEPS, shifted])
    of_calendar = np.column_stack([wave, np.cos(np.pi * STEPS / 6), trading_days])
    peer = sm.OLS(y, np.column_stack([of_level, of_calendar, STEPS == 26])).fit()
    level = peer.t_test(np.column_stack([of_level, 0 * of_calendar, 0 * STEPS]))
    calendar = peer.t_test(np.column_stack([0 * of_level, of_calendar, 0 * STEPS]))
    np.testing.assert_allclose(fit.level, level.effect)
    np.testing.assert_allclose(fit.calendar_adjusted, y - calendar.effect)
    for name, expected in (("level", level), ("calendar_adjusted", calendar)):
        np.testing.assert_array_equal(table[name], getattr(fit, name))
        np.testing.assert_allclose(table[f"{name}_upper"] - table[name], 1.959964 * expected.sd, rtol=1e-5)


def test_without_such_terms_they_are_the_trend_and_the_adjusted_series():
    fit = s.decompose(planted(0, "monthly")[0])
    np.testing.assert_array_equal(fit.level, fit.trend)
    np.testing.assert_array_equal(fit.calendar_adjusted, fit.adjusted)
    assert list(fit.to_frame())[-1] == "remainder"


@pytest.mark.parametrize("options", [{"multiplicative": True}, {"transform": "log"}, {"family": "poisson"}])
def test_the_level_follows_a_shift_and_no_holiday_on_any_scale(options):
    days, rng = pd.date_range("2022-01-01", periods=500), np.random.default_rng(0)
    closed, level = days[20::45], np.where(days < "2022-09-01", 4000, 1500)
    y = pd.Series(rng.poisson(level * np.where(days.isin(closed), 0.4, 1)), days)
    fit = s.decompose(y, effects=[s.Holidays(closed), s.LevelShift("2022-09-01")], **options)
    table = fit.to_frame(scale="original")
    assert np.abs(table["level"] / level - 1).max() < 0.02
    assert np.abs(table["calendar_adjusted"] / level - 1).max() < 0.15
    assert np.mean((table["level_lower"] < level) & (level < table["level_upper"])) > 0.8
    assert (table["level_upper"] / table["level_lower"]).max() < 1.04
