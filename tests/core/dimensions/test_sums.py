import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from str_core.dimensions import hierarchy
from str_core.dimensions.hierarchy import ALL, Hierarchy
from str_core.dimensions.sums import add_up


def shops(rows=24 * 35, freq="h", count=6, period=24):
    """Each shop peaks at a time of its own, and all grow."""
    random, step = np.random.default_rng(0), np.arange(rows)[:, None]
    mean = 100 * (1 + 0.6 * np.sin(2 * np.pi * step / period + np.arange(count))) * (1 + step / rows)
    return pd.DataFrame(
        mean * random.lognormal(0, 0.02, mean.shape), pd.date_range("2020", periods=rows, freq=freq)
    )


def summed(wide, *, keep_empty=False, **more):
    long = wide.melt(ignore_index=False).sample(frac=1, random_state=0)
    long = long if keep_empty else long.dropna()
    tree = Hierarchy.of(["shop"], [(name,) for name in wide], True)
    return add_up(tree, long["variable"].to_numpy(int), long.index, long["value"].to_numpy(), **more)


def test_nested_and_crossed_keys_give_the_sums_of_a_group_by():
    random = np.random.default_rng(0)
    parts = [(state, f"{state}{n}", purpose) for state in "ab" for n in range(3) for purpose in "xy"][1:]
    keys = ["state", "region", "purpose"]
    table = pd.DataFrame(
        [(*part, n, t) for n, part in enumerate(parts) for t in range(9)], columns=[*keys, "n", "t"]
    )
    table[["y", "per", "price"]] = random.uniform(1, 9, (len(table), 3))
    tree = Hierarchy.of(keys, parts, [["purpose", "state"], [], ["region"], keys])
    assert len(tree.totals) == 1 + 6 + 4 and tree.totals[0] == (ALL,) * 3
    arrays = {name: table[name].to_numpy() for name in table}
    sums = add_up(
        tree, arrays["n"], pd.Index(table["t"]), arrays["y"], arrays["per"], {"price": arrays["price"]}
    )
    for number, total in enumerate(tree.totals):
        own = table[
            np.all(
                [(table[key] == value) | (value == ALL) for key, value in zip(keys, total, strict=True)], 0
            )
        ]
        expected = own.groupby("t").agg({"y": "sum", "per": "sum", "price": "mean"}).to_numpy().T
        np.testing.assert_allclose(
            [sums.values[number], sums.per[number], sums.columns["price"][number]], expected
        )
        assert sums.notes(number) == []


@pytest.mark.parametrize("keep_empty", [False, True])
@pytest.mark.parametrize("gap", [slice(500, 503), slice(400, 800), slice(-30, None), slice(30, 33)])
def test_a_missing_or_late_part_is_no_fall(gap, keep_empty):
    wide = shops()
    truth = wide.sum(axis=1)
    wide.iloc[gap, 2] = np.nan
    sums = summed(wide, keep_empty=keep_empty)
    # The part is up to a quarter of the total, and the longest gap hides a growth of a third.
    np.testing.assert_allclose(sums.values[0], truth, rtol=0.07 if gap.start == 400 else 0.02)
    assert "were counted at their usual one" in sums.notes(0)[0] and not sums.changes


def test_a_late_month_is_counted_at_this_years_level():
    wide = shops(96, "MS", period=12)
    truth = wide.sum(axis=1)
    wide.iloc[-2:, 0] = np.nan
    np.testing.assert_allclose(summed(wide).values[0], truth, rtol=0.01)


def test_later_rows_do_not_change_an_estimate():
    wide = shops()
    wide.iloc[500:560, 2] = np.nan
    np.testing.assert_array_equal(summed(wide[:530]).values[0], summed(wide).values[0, :530])


def test_a_total_waits_if_much_of_it_is_late():
    wide = shops()
    wide.iloc[-2:, :4] = np.nan
    assert summed(wide).span(0) == slice(0, len(wide) - 2)


def test_parts_that_begin_or_end_count_while_they_last_and_are_named():
    wide = shops()
    wide.iloc[:100, 0] = wide.iloc[300:, 1] = np.nan
    sums = summed(wide)
    np.testing.assert_allclose(sums.values[0], wide.sum(axis=1))
    assert sums.notes(0) == [
        "It includes shop = 0 from 2020-01-05 04:00:00 on.",
        "It lacks shop = 1 from 2020-01-13 12:00:00 on.",
    ]


def test_days_on_which_a_part_is_always_shut_and_absent_small_counts_are_zero():
    wide = shops(70, "D", period=7)
    wide.loc[wide.index.day_of_week == 6, 0] = np.nan
    wide[1] = pd.Series(np.random.default_rng(0).poisson(1.0, 70) * 1.0, wide.index).replace(0, np.nan)
    np.testing.assert_allclose(summed(wide).values[0], wide.sum(axis=1))


@pytest.mark.parametrize("is_monthly", [False, True])
def test_parts_at_different_times_are_refused(is_monthly):
    wide = shops(200, "30min", 2)
    if is_monthly:
        starts, ends = (pd.date_range("2000", periods=100, freq=freq) for freq in ("MS", "ME"))
        wide.index = starts.union(ends)
    wide.iloc[::2, 0] = wide.iloc[1::2, 1] = np.nan
    with pytest.raises(InputError, match="at different times"):
        summed(wide)


@pytest.mark.parametrize(
    ("parts", "totals", "message"),
    [
        ([("a", ALL)], True, "'kind' has the value"),
        ([("a", "b")], ["shop"], "a list of lists"),
        ([("a", "b")], [["shops"]], "Did you mean 'shop'"),
        ([(n, "b") for n in range(9)], True, "the limit is 5"),
    ],
)
def test_what_cannot_be_totalled_is_refused(monkeypatch, parts, totals, message):
    monkeypatch.setattr(hierarchy, "MOST_TOTALS", 5)
    with pytest.raises(InputError, match=message):
        Hierarchy.of(["shop", "kind"], parts, totals)


@pytest.mark.parametrize("first", [-1, -30, -300])
@pytest.mark.parametrize("shares", [[1], [0.3, 0.7]], ids=["renamed", "split"])
@pytest.mark.parametrize("has_shared_row", [False, True])
def test_a_part_that_goes_on_under_other_names_counts_once(first, shares, has_shared_row):
    wide = shops()
    truth, moved = wide.sum(axis=1), pd.Series(np.nan, wide.index)
    moved.iloc[first - 1 :] = [0.5 if has_shared_row else np.nan] + [1] * -first
    for number, share in enumerate(shares, 6):
        wide[number] = wide[2] * share * moved
    wide[2] *= (1 - moved.fillna(0)).replace(0, np.nan)
    sums = summed(wide)
    np.testing.assert_allclose(sums.values[0], truth)
    assert not sums.estimated.any()


@pytest.mark.parametrize(("size", "first"), [(0.2, -5), (5, -5), (1, -3), (1, -9)])
def test_a_part_is_only_late_if_a_new_one_has_another_size_or_began_at_another_time(size, first):
    wide = shops()
    wide[6] = size * wide[2].iloc[first:]
    truth = wide.sum(axis=1)
    wide.iloc[-5:, 2] = np.nan
    sums = summed(wide)
    np.testing.assert_allclose(sums.values[0], truth, rtol=0.02)
    assert sums.estimated[0, -5:].all()
