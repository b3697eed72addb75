"""Series share their set-up, and that must not change any result."""

from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from str_core import InputError, decompose, decompose_many
from str_core.base.memory import Memo
from tests.tiers import exhaustive


def panel():
    """Months of several lengths and starts, with growth, outliers, gaps, steps, counts and a constant."""
    random, series = np.random.default_rng(0), {}
    for number in range(24):
        rows = (96, 96, 96, 70, 133, 400)[number % 6]
        month = np.arange(rows)
        logs = random.normal(0, 0.02, rows).cumsum() + random.uniform(0, 0.3) * np.sin(np.pi * month / 6)
        y = 100 * np.exp(logs + month / 90 * (number % 2)) + random.normal(0, 3, rows)
        y[random.integers(rows, size=number % 3)] *= 2
        y[rows // 2 :] += 40 * (number % 5 == 0)
        y[[10, 11]] = np.nan if number % 7 == 0 else y[[10, 11]]
        series[f"s{number}"] = pd.Series(
            y, pd.date_range(f"2001-0{1 + (number > 17)}", periods=rows, freq="MS")
        )
    dates = series["s0"].index
    series |= {"counts": pd.Series(random.poisson(1.0, 96) * 1.0, dates), "flat": pd.Series(5.0, dates)}
    return series, pd.concat(series, names=["unique_id", "ds"]).reset_index(name="y")


@pytest.mark.filterwarnings("ignore::str_core.STRWarning")
@pytest.mark.slow
@pytest.mark.parametrize("robust", [None, *exhaustive(False, True)])
def test_a_batch_equals_single_fits_to_the_last_digit(robust):
    series, table = panel()
    fits = decompose_many(table, robust=robust)
    tables, notes = (fits.to_frame([80, 95]), fits.forecast(14), fits.anomalies()), fits.status["warnings"]
    for (name, y), note in zip(series.items(), notes.fillna(""), strict=True):
        single = decompose(y.rename_axis("ds"), robust=robust)
        assert (fits[name].model, fits[name].search) == (single.model, single.search)
        assert note == "\n".join(single.warnings)
        own = single.to_frame([80, 95]).reset_index(), single.forecast(14).reset_index(), single.anomalies()
        for long, expected in zip(tables, own, strict=True):
            found = long[long["unique_id"] == name].drop(columns="unique_id").reset_index(drop=True)
            # A column that only other series have, such as that of trading days, is empty.
            assert found.drop(columns=expected.columns).isna().all(axis=None)
            pd.testing.assert_frame_equal(found[expected.columns], expected, check_exact=True)


def test_work_that_is_overtaken_gives_the_result_that_was_stored_first():
    memo, first = Memo(), object()

    def overtaken():
        memo.get("key", lambda: first)
        return object()

    assert memo.get("key", overtaken) is first


def test_threads_can_each_run_a_batch():
    table = panel()[1].query("unique_id in ['s1', 's2', 's3', 's4']")
    with ThreadPoolExecutor(3) as pool:
        first, *others = pool.map(lambda _: decompose_many(table, robust=True).forecast(3), range(3))
    for other in others:
        pd.testing.assert_frame_equal(other, first, check_exact=True)


@pytest.mark.parametrize("names", [{"id": "unique_id", "time": "trend"}, {"id": "fitted", "time": "ds"}])
def test_a_key_that_is_named_like_a_result_is_refused(names):
    table = panel()[1].query("unique_id in ['s1', 's2']").set_axis([*names.values(), "y"], axis=1)
    with pytest.raises(InputError, match=r"a column '(trend|fitted)' of their own\. Rename"):
        decompose_many(table, **names).to_frame()
