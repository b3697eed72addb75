"""The scores of each task, against cases worked by hand and other implementations."""

import runpy
from datetime import timedelta

import numpy as np
import pandas as pd
import pytest
from statsmodels.stats.diagnostic import acorr_ljungbox

from str_core import InputError, backtest
from str_pipeline.bench import x13
from str_pipeline.bench.study.adjustment import adjustment_scores, qs_statistic
from str_pipeline.bench.study.calls import checked
from str_pipeline.bench.study.detection import event_counts
from tests.core.monitoring.series import hourly, raised
from tests.pipeline.bench.studies import MONTHS, SEASON, TREND, needs_x13, sales, scored, write_code
from tests.shared_data import shared_path


def test_components_of_any_name_on_any_index_are_scored(tmp_path):
    mine = write_code(
        tmp_path,
        """
def quarters(random, gamma):
    parts = {"trend": [1, 2, 3, 4], "offer": 0, "remainder": [0, 0, 0, np.nan]}
    return pd.DataFrame(parts, pd.period_range("2001Q1", periods=4, freq="Q"))
def guess(y):
    assert y.index.freqstr == "Q-DEC"
    trend = np.array([2, 2, 3, 7])
    return {"trend": trend, "offer": [-1, 2, 0, 0], "trend_lower": trend - 1.5, "trend_upper": trend + 1.5}
""",
    )
    section = {"scenarios": mine("quarters"), "methods": mine("guess"), "replicates": 1}
    row = scored(tmp_path, decomposition=section).table.iloc[0]
    expected = {
        "mse_trend": 2.5,
        "mse_offer": 1.25,
        "mse_remainder": 4 / 3,
        "coverage_trend": 0.75,
        "width_trend": 3,
    }
    assert row[list(expected)].to_dict() == pytest.approx(expected)


def test_forecasts_across_absent_rows_are_scored_as_in_a_backtest(tmp_path):
    y = sales(0).drop(MONTHS[[40, 110, 116]])
    y.to_csv(tmp_path / "sales.csv")
    section = {"data": {"path": tmp_path / "sales.csv", "horizon": 6}, "origins": 2}
    table = scored(tmp_path, forecasting=section | {"methods": ["str", "seasonal-naive"]}).table
    expected = backtest(y, 6, 2).accuracy_by("origin")
    for method, prefix in (("str", ""), ("seasonal-naive", "baseline_")):
        ours = table[table["method"] == method]
        assert pd.to_datetime(ours["origin"]).tolist() == expected.index.tolist()
        theirs = expected[[prefix + name for name in ("scaled_error", "scaled_interval_score", "coverage")]]
        np.testing.assert_allclose(ours[["error", "interval_score", "coverage"]], theirs, rtol=1e-3)


def test_a_series_that_cannot_be_scored_is_named_and_the_rest_go_on(tmp_path):
    shops = {"fine": sales(0), "flat": sales(0) * 0, "short": sales(0)[:7], "text": sales(0).astype(object)}
    shops["text"].iloc[5] = "closed"
    pd.concat(shops, names=["unique_id"]).to_csv(tmp_path / "shops.csv")
    section = {"data": {"path": tmp_path / "shops.csv", "horizon": 6}, "methods": "seasonal-naive"}
    reasons = scored(tmp_path, forecasting=section).table.set_index("unique_id")["failure"].dropna()
    words = {"flat": "no scale", "short": "7 rows are too few", "text": "'closed'"}
    assert {name: words[name] in reason for name, reason in reasons.items()} == dict.fromkeys(words, True)


def test_adjustment_scores_measure_planted_faults():
    def scores(method):
        ends = list(range(51, 85, 3))
        return adjustment_scores(sales(0), 12, ends, lambda data, *shape, **_: checked(method(*data), *shape))

    def restless(y):
        """Its latest adjusted value is 2% too high, and each month lifts its whole trend by 0.1%."""
        adjusted = TREND[y.index].copy()
        adjusted.iloc[-1] *= np.exp(0.02)
        return TREND[y.index] * np.exp(0.001 * len(y)), adjusted

    jump = np.r_[np.zeros(119), 2]
    expected = {"revision": 2, "rewrite": 0.3, "roughness": jump[1:].std(), "remainder": jump.std()}
    assert scores(restless) == pytest.approx(expected | {"still_seasonal": 0})
    assert scores(lambda y: (y, y))["still_seasonal"] == 1
    with pytest.raises(InputError, match="must be positive"):
        scores(lambda y: (y, -y))


def test_qs_is_the_ljung_box_sum_at_the_seasonal_lags():
    growth = np.diff(np.log(sales(0).to_numpy()))
    terms = acorr_ljungbox(growth, 24)["lb_stat"].diff()
    assert qs_statistic(growth, 12) == pytest.approx(terms[12] + terms[24])
    assert qs_statistic(np.sin(np.pi * np.arange(120) / 12), 12) == 0


@needs_x13
@pytest.mark.slow
@pytest.mark.parametrize("step", [1, 3])
def test_x13_finds_a_planted_trend_and_season_in_months_and_quarters(step):
    y = sales(0).set_axis(MONTHS + pd.offsets.MonthEnd())[::step]
    trend, adjusted = x13.x13_adjustment(y, year=12 // step)
    assert trend.index.equals(y.index)
    np.testing.assert_allclose(trend, TREND[::step], rtol=0.02)
    np.testing.assert_allclose(y / adjusted, SEASON[::step], rtol=0.02)


@needs_x13
def test_x13_adjusts_years_in_which_easter_is_always_late():
    y = sales(0)[:48].set_axis(pd.date_range("2019", periods=48, freq="MS"))
    np.testing.assert_allclose(y / x13.x13_adjustment(y)[1], SEASON[:48], rtol=0.03)


RULES = """
def rule(history, later): return later > history.max() + 10
def early(history, later): return rule(history, later).shift(-1, fill_value=False)
def hindsight(history, later): return later >= later.max()
def scoring(history, later): return later - history.max()
"""


def detected(folder, labels, *names):
    series = raised(raised(hourly(days=11), 200, 202, 90), 250, 251, 60)
    series.set_axis(pd.date_range("2024-01-01", periods=264, freq="h", name="time")).rename("load").to_csv(
        folder / "load.csv"
    )
    (folder / "labels.csv").write_text(labels)
    data = {"path": folder / "load.csv", "labels": folder / "labels.csv"}
    return scored(folder, detection={"data": data, "methods": write_code(folder, RULES)(*names)}).table


@pytest.mark.parametrize(
    "labels",
    [
        "start,end\n2024-01-09 07:00,2024-01-09 10:00\n2024-01-10 00:00,\n2024-01-02 05:00,\n",
        "note;start;end\nx;09.01.2024 08:00;09.01.2024 08:30\ny;10.01.2024 1:00;\nz;13.12.2023 1:00;\n",
        "unique_id,start\nload,2024-01-09\nload,2024-01-10\nload,2024-01-03\nother,2024-01-11\n",
    ],
)
def test_incidents_are_read_as_people_write_them(tmp_path, labels):
    row = detected(tmp_path, labels, "rule").iloc[0]
    assert row[["windows", "unjudged", "caught", "false_events", "f1"]].tolist() == [2, 1, 1, 1, 0.5]


def test_a_detector_that_looks_ahead_or_gives_no_flags_fails(tmp_path):
    reasons = detected(tmp_path, "start\n2024-01-09\n", "early", "hindsight", "scoring")["failure"]
    assert reasons[0] == "It is not live: its flag at 2024-01-09 07:00:00 depends on later rows."
    assert reasons[1].startswith("It is not live") and reasons[2] == "Its flags must be true or false."


def test_events_are_counted_as_by_the_scorer_of_the_labelled_series():
    evaluate = runpy.run_path(str(shared_path("nab/score.py")))["evaluate"]
    random, times = np.random.default_rng(0), pd.date_range("2024", periods=2000, freq="30min")
    for share in (0, 0.01, 0.2, 0.9):
        flags, starts = random.random(2000) < share, random.choice(times, 8)
        incidents = pd.DataFrame({"start": starts, "end": starts + np.timedelta64(5, "h")})
        theirs = evaluate(
            {"": pd.DataFrame({"timestamp": times, "score": flags})}, {"": incidents.to_numpy()}, 0.5
        )
        assert event_counts(times[flags], incidents, timedelta(hours=2)) == (
            theirs.caught,
            theirs.false_events,
        )
