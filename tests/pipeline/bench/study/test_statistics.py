import numpy as np
import pandas as pd
import pytest
from scipy import stats

from str_pipeline.bench.study.detection import Detection
from str_pipeline.bench.study.forecasting import Forecaster, Forecasting
from str_pipeline.bench.study.report import report_sections
from str_pipeline.bench.study.sections import Score
from str_pipeline.bench.study.statistics import compare, summarise, worsened

TASK = Forecasting.model_construct(
    data=(), methods=[Forecaster(use=name) for name in ("str", "stl", "tbats")]
)


def scores(group="shops", data_hash="same", **errors):
    """Each method's errors, with a row for each series and perhaps a column for each origin. NaN failed."""
    rows = [
        (group, series, origin, method, error, "Broke." if np.isnan(error) else None)
        for method, values in errors.items()
        for (series, origin), error in np.ndenumerate(np.reshape(values, (len(values), -1)).astype(float))
    ]
    table = pd.DataFrame(rows, columns=[*TASK.keys, "method", "error", "failure"])
    empty = dict.fromkeys(["interval_score", "coverage", "below_zero", "cpu_seconds"], np.nan)
    return table.assign(**empty, data_hash=data_hash)


def summary_of(**errors):
    return summarise(TASK, scores(**errors)).set_index("method")


def test_series_are_resampled_and_origins_are_not():
    base, other = np.random.default_rng(0).gamma(9, size=(2, 6, 4))
    row = summary_of(str=base, stl=other).loc["stl"]
    assert row["standard_error"] == pytest.approx(stats.sem(other.mean(axis=1)))
    assert row["p_value"] == pytest.approx(stats.ttest_rel(other.mean(axis=1), base.mean(axis=1)).pvalue)
    repeated = summary_of(str=base.repeat(20, axis=1), stl=other.repeat(20, axis=1)).loc["stl"]
    figures = ["pairs", "ratio", "ratio_lower", "ratio_upper", "wins", "p_value"]
    assert repeated[figures].tolist() == pytest.approx(row[figures].tolist())


@pytest.mark.parametrize(("step", "pairs"), [(None, 8), (6, 8), (5, 1)])
def test_a_lone_series_is_tested_over_its_origins_unless_they_overlap(step, pairs):
    base, other = np.random.default_rng(0).gamma(9, size=(2, 1, 8))
    task = TASK.model_copy(update={"origins": 8, "step": step})
    row = summarise(task, scores(str=base, stl=other).assign(horizon=6)).iloc[1]
    assert row[["series", "pairs", "mean"]].tolist() == pytest.approx([1, pairs, other.mean()])
    expected = stats.ttest_rel(other[0], base[0]).pvalue if pairs > 1 else np.nan
    assert row["p_value"] == pytest.approx(expected, nan_ok=True)


@pytest.mark.parametrize(("mean", "truth"), [("plain", 1.21), ("root", 1.1), ("geometric", 1.21)])
def test_the_interval_of_a_ratio_covers_the_true_one(mean, truth):
    random, hits = np.random.default_rng(0), []
    for _ in range(200):
        own, base = random.gamma(3, size=15) * random.gamma(5, size=(2, 15)) * [[1.21], [1]]
        found = compare(pd.DataFrame({"x": own}), pd.DataFrame({"x": base}), Score("x", "", mean=mean))
        hits.append(found["ratio_lower"] < truth < found["ratio_upper"])
    assert 0.9 < np.mean(hits) < 0.99


@pytest.mark.parametrize("mean", ["plain", "root", "geometric"])
def test_the_interval_leaves_out_one_just_when_the_test_is_significant(mean):
    random, score = np.random.default_rng(0), Score("x", "", mean=mean)
    for _ in range(40):
        own, base = (pd.DataFrame({"x": x}) for x in random.lognormal([[1], [0]], size=(2, 6)))
        found = compare(own, base, score)
        assert (found["ratio_lower"] < 1 < found["ratio_upper"]) == (found["p_value"] > 0.05)
    doubled = compare(2 * base, base, score)
    assert [doubled["ratio_lower"], doubled["ratio_upper"]] == pytest.approx([doubled["ratio"]] * 2)


def test_f1_is_pooled_over_series():
    own = pd.DataFrame({"windows": [9, 1], "caught": [9, 0], "false_events": [0, 1], "f1": [1, 0]})
    perfect = own.assign(caught=own["windows"], false_events=0, f1=1)
    assert compare(own, perfect, Detection.all_scores[0])["ratio"] == pytest.approx(18 / 20)


def test_failing_on_the_hard_series_does_not_flatter_a_method():
    base = np.array([[1, 1], [2, 2], [3, 3], [4, 4], [50, 50], [np.nan, np.nan]])
    picky = base - 0.5 + np.linspace(0, 0.01, 6)[:, None]
    picky[4, 1] = np.nan
    rows = summary_of(str=base, stl=picky, tbats=base * np.nan)
    assert rows["mean"].tolist() == pytest.approx([12, np.nan, np.nan], nan_ok=True)
    assert rows["failures"].tolist() == [1, 2, 6]
    assert rows.loc["stl", ["pairs", "wins", "significant"]].tolist() == [4, 0.8, False]


def test_many_tests_of_equal_methods_mark_none():
    random = np.random.default_rng(0)
    groups = [
        scores(str(name), str=random.gamma(9, size=20), stl=random.gamma(9, size=20)) for name in range(40)
    ]
    table = summarise(TASK, pd.concat(groups, ignore_index=True))
    assert (table["p_value"] < 0.05).any()
    assert not table["significant"].any()


def test_the_tables_mark_differences_and_pool_only_methods_that_ran_everywhere():
    first = scores("a", str=[4, 4.1, 3.9], stl=[1, 1, 1], tbats=[1, np.nan, 1])
    table = pd.concat([first, scores("b", str=[2], stl=[3])], ignore_index=True)
    parts = {part.title: part for part in report_sections("forecasting", TASK, table, summarise(TASK, table))}
    rows = parts["Forecasting: Accuracy"].rows.set_index(["Group", "Method"])
    assert rows.loc[("a", "STL"), "Error"] == "1.0000 ± 0.0000 ▼"
    assert rows.loc[("a", "TBATS"), ["Series", "Error"]].tolist() == ["3 (1 failed)", "–"]
    assert rows.loc["(all)", "Error"].str[:6].to_dict() == {"STR": "3.5000", "STL": "1.5000"}
    assert parts["Forecasting: Failures"].rows.iloc[0].tolist() == [
        "TBATS",
        1,
        "group a, unique_id 1, origin 0",
        "Broke.",
    ]


@pytest.mark.parametrize(
    ("now", "data_hash", "words"),
    [
        ([1, 2, 3, 4], "same", None),
        ([1, 2, 3, 4.05], "same", None),
        ([1, 2, 3, 5], "same", "STR on shops is worse than in the last run by 10.0% (Error)."),
        ([1, 2, 3, 4, 99], "same", None),
        ([1, 2, 3, 5], "new", None),
        ([2, 3.1, 4, 5], "new", "worse than in the last run by 41.0%"),
        ([1, 2, 3, np.nan], "same", "now fails on 1 of the series"),
    ],
)
def test_a_method_is_worse_beyond_the_tolerance_and_the_noise_of_new_data(now, data_hash, words):
    found = list(worsened(TASK, scores(str=now, data_hash=data_hash), scores(str=[1, 2, 3, 4]), 0.01))
    assert [words in text for text in found] == [True] if words else found == []
