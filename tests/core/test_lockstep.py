"""Series in lockstep share their calls, and nothing else: not their rounding, failures, warnings or time."""

import functools
import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pandas as pd
import pytest

from str_core import InputError, decompose, decompose_many
from str_core.base import lockstep
from str_core.base.errors import collected_warnings, warn
from str_core.base.lockstep import batched, in_lockstep, own_time


@pytest.fixture
def sizes(monkeypatch):
    """The name and the number of series of each batched call."""
    seen, answers = [], lockstep._answers

    def counting(function, calls):
        seen.append((function.__name__, len(calls)))
        return answers(function, calls)

    monkeypatch.setattr(lockstep, "_answers", counting)
    return seen


@batched
def powers(values, exponent):
    if (values < 0).any():
        raise InputError("It is negative.")
    return values**exponent, values.sum(axis=1)


def test_calls_are_joined_if_their_shapes_and_other_arguments_agree(sizes):
    items = [(np.arange(3.0) + 1, 2), (np.arange(4.0), 2), (np.arange(3.0), 2), (np.arange(3.0), 3)]
    found = in_lockstep(lambda item: powers(*item), items, [1] * 4)
    assert [(one.tolist(), float(total)) for one, total in found] == [
        ([1, 4, 9], 6),
        ([0, 1, 4, 9], 6),
        ([0, 1, 4], 3),
        ([0, 1, 8], 3),
    ]
    assert sorted(size for _, size in sizes) == [1, 1, 2]


def test_a_batch_is_limited_in_series_and_in_rows(sizes):
    rows = [1] * (lockstep.MOST_SERIES + 1) + [lockstep.MOST_ROWS, 5, 5]
    in_lockstep(lambda _: powers(np.ones(2), 2), rows, rows)
    assert [size for _, size in sizes] == [lockstep.MOST_SERIES, 1, 1, 2]


def test_an_error_in_a_joined_call_reaches_only_the_series_at_fault():
    def attempt(value):
        try:
            return float(powers(np.array([value]), 2)[0][0])
        except InputError as error:
            return str(error)

    assert in_lockstep(attempt, [2.0, -1.0, 3.0], [1] * 3) == [4.0, "It is negative.", 9.0]


def test_an_interrupt_ends_the_waiting_series_too():
    ended = []

    def work(number):
        try:
            if number == 2:
                raise KeyboardInterrupt
            powers(np.ones(2), 2)
        finally:
            ended.append(number)

    with pytest.raises(KeyboardInterrupt):
        in_lockstep(work, range(4), [1] * 4)
    assert sorted(ended) == [0, 1, 2]


def test_each_series_collects_its_own_warnings():
    def work(name):
        with collected_warnings() as collected:
            warn(f"{name} before")
            powers(np.ones(2), 2)
            warn(f"{name} after")
        return collected

    assert in_lockstep(work, "ab", [1, 1]) == [["a before", "a after"], ["b before", "b after"]]


def test_a_slow_series_does_not_use_up_the_time_of_another(monkeypatch):
    now = [0.0]
    monkeypatch.setattr(time, "monotonic", lambda: now[0])

    def work(seconds):
        start = own_time()
        for _ in range(2):
            now[0] += seconds
            powers(np.ones(2), 2)
        return own_time() - start

    assert in_lockstep(work, [1, 100], [1, 1]) == [2, 200]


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
@pytest.mark.parametrize("robust", [False, None, True])
def test_a_batch_equals_single_fits_to_the_last_digit(sizes, robust):
    series, table = panel()
    fits = decompose_many(table, robust=robust)
    # Those of 70, 96 and 133 rows are searched together.
    assert max(size for name, size in sizes if name == "_minimum") > 14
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


@pytest.mark.filterwarnings("ignore::str_core.STRWarning")
def test_no_series_waits_inside_the_lock_of_a_cached_property(monkeypatch):
    """In Python 3.11 two threads with a batch each could then wait for each other for ever."""
    kind, locked = lockstep._kind, []

    def checking(arguments):
        frame = sys._getframe()
        while frame := frame.f_back:
            locked.append(frame.f_code is functools.cached_property.__get__.__code__)
        return kind(arguments)

    monkeypatch.setattr(lockstep, "_kind", checking)

    def use(y):
        fit = decompose(y, robust=True)
        return fit.summary(), fit.anomalies(), fit.forecast(2)

    in_lockstep(use, list(panel()[0].values())[:3], [96] * 3)
    assert locked
    assert not any(locked)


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
