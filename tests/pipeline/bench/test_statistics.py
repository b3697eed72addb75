import numpy as np
import pandas as pd
import pytest
from scipy import stats

from str_pipeline.bench.study import statistics, tables
from str_pipeline.bench.study.fitting import FIGURES
from str_pipeline.bench.study.plan import Plan
from str_pipeline.bench.study.scenarios import COMPONENTS
from str_pipeline.bench.study.trials import score


def fits(gamma=0.2, **errors):
    """Each method's mean squared errors, the same for all components. NaN is a failure."""
    rows = [
        {"scenario": "stochastic", "gamma": gamma, "replicate": replicate, "method": method}
        | ({"error": "Broke."} if np.isnan(mse) else {f"mse_{name}": mse for name in COMPONENTS})
        for method, values in errors.items()
        for replicate, mse in enumerate(values)
    ]
    return pd.DataFrame(rows).reindex(columns=["scenario", "gamma", "replicate", "method", "error", *FIGURES])


def trend_rows(table):
    return statistics.accuracy(table, "str").query("component == 'trend'").set_index("method")


def test_scores_of_a_small_case_worked_by_hand():
    truth = pd.DataFrame({"trend": [1, 2, 3, 4], "weekly": 0, "yearly": 0, "remainder": [0, 0, 0, np.nan]})
    estimate = pd.DataFrame({"trend": [2, 2, 3, 7], "weekly": [-1, 2, 0, 0], "yearly": 0})
    estimate = estimate.assign(trend_lower=estimate["trend"] - 1.5, trend_upper=estimate["trend"] + 1.5)
    assert score(estimate.set_axis(list("abcd")), truth) == pytest.approx(
        {
            "mse_trend": 10 / 4,
            "mse_weekly": 5 / 4,
            "mse_yearly": 0,
            "mse_remainder": 4 / 3,
            "coverage_trend": 0.75,
            "width_trend": 3,
        }
    )


@pytest.mark.parametrize(
    "spoil",
    [lambda e: e.iloc[1:], lambda e: e.drop(columns="yearly"), lambda e: e.assign(trend=np.nan), np.array],
)
def test_an_unusable_estimate_is_not_scored(spoil):
    truth = pd.DataFrame(np.ones((3, 4)), columns=COMPONENTS)
    with pytest.raises(ValueError, match=r"must return a DataFrame|missing or infinite"):
        score(spoil(truth), truth)


def test_the_standard_error_is_the_spread_of_the_rmse_over_repeated_studies():
    studies = np.random.default_rng(0).gamma(3, size=(4000, 400))
    spread = np.sqrt(studies.mean(axis=1)).std()
    row = trend_rows(fits(str=studies[0])).loc["str"]
    assert row["rmse"] == pytest.approx(np.sqrt(studies[0].mean()))
    assert row["standard_error"] == pytest.approx(spread, rel=0.12)


def test_comparisons_are_paired_on_the_draws_that_both_methods_have():
    base = np.array([1, 50, 3, 20, 9, 400.0])
    other = base[:5] + np.array([0.5, np.nan, 0.6, 0.4, 0.5])
    rows = trend_rows(fits(str=base, stl=other, tbats=[4.0]))
    shared = [0, 2, 3, 4]
    assert rows.loc["stl", ["replicates", "failures", "pairs"]].tolist() == [5, 1, 4]
    assert rows.loc["stl", "ratio"] == pytest.approx(np.sqrt(other[shared].sum() / base[shared].sum()))
    assert rows.loc["stl", "p_value"] == pytest.approx(stats.ttest_rel(other[shared], base[shared]).pvalue)
    assert rows["significant"].to_dict() == {"str": False, "stl": True, "tbats": False}
    assert rows.loc["tbats", "ratio"] == 2


def test_many_tests_of_equal_methods_mark_none():
    random = np.random.default_rng(0)
    cells = [fits(gamma, str=random.gamma(9, size=20), stl=random.gamma(9, size=20)) for gamma in range(60)]
    table = statistics.accuracy(pd.concat(cells), "str")
    assert (table["p_value"] < 0.05).any()
    assert not table["significant"].any()


def test_tables_show_losses_failures_and_the_papers_figures():
    plan = Plan(method_names=("str", "stl", "tbats"))
    made = fits(str=[0.04, 0.041, 0.039, 0.04], stl=[0.01] * 4, tbats=[np.nan])
    results = tables.Results.of(plan, made)
    table = tables.accuracy_tables(results)[0].rows.set_index("Method")
    assert table.loc["STL", "Trend"] == "0.1000 ± 0.0000 ▼"
    assert table.loc["Printed STL", "Trend":].tolist() == ["0.0808", "0.0564", "0.1267", "0.1525"]
    assert table.loc["TBATS", ["Draws", "Trend"]].tolist() == ["1 (1 failed)", "failed"]
    assert tables.overview(results).rows.to_dict("records") == [{"Scenario": "Stochastic", "STL": "0.50 (4)"}]
    assert tables.losses(results).rows["Method"].tolist() == ["STL"]
    assert tables.failures(results).rows[["Method", "Reason"]].to_numpy().tolist() == [["TBATS", "Broke."]]
