"""The search for slices, on leaves whose expectations are known."""

import numpy as np
import pandas as pd
import pytest

from str_core import InputError
from str_core.causes.blame import Leaves, causes_among
from tests.core.causes.tables import crossed, holds


def counted(keys, factors, seed=0, size=500.0):
    random = np.random.default_rng(seed)
    expected = size * random.lognormal(0, 0.5, len(keys))
    return Leaves(keys, random.poisson(expected * factors) * 1.0, expected, expected)


def named(leaves):
    return [cause.slice for cause in causes_among(leaves)]


@pytest.mark.parametrize("shape", [(2,), (4, 2), (50,), (10, 10, 10, 10)])
@pytest.mark.parametrize("factor", [0.0, 0.4, 2.0])
def test_a_planted_slice_is_named_with_its_sums(shape, factor):
    keys = crossed(shape).assign(constant="x")
    members = holds(keys, {"a": "a1"})
    leaves = counted(keys, np.where(members, factor, 1))
    (cause,) = causes_among(leaves)
    assert (cause.slice, cause.kind, cause.observed) == ({"a": "a1"}, "level", leaves.observed[members].sum())
    assert np.array_equal(cause.members, members)
    assert cause.share == pytest.approx(
        (cause.observed - cause.expected) / (leaves.observed - leaves.expected).sum()
    )


@pytest.mark.parametrize("shape", [(2,), (4, 2), (50,), (6, 5, 4)])
@pytest.mark.parametrize("size", [50.0, 1e6])
def test_no_slice_is_named_when_all_fall_by_about_the_same_share(shape, size):
    keys = crossed(shape)
    falls = np.random.default_rng(1).uniform(0.83, 0.87, (10, len(keys)))
    assert not any(named(counted(keys, fall, seed, size)) for seed, fall in enumerate(falls))


@pytest.mark.parametrize("shape", [(4, 2), (50,), (6, 5, 4)])
def test_variances_may_be_far_too_small(shape):
    keys = crossed(shape)
    calm = [counted(keys, 1, seed) for seed in range(20)]
    assert sum(bool(named(one._replace(variance=one.variance / 100))) for one in calm) <= 1
    fallen = counted(keys, np.where(keys["a"] == "a1", 0.2, 1))
    assert named(fallen._replace(variance=fallen.variance / 100)) == [{"a": "a1"}]


def test_nested_keys_give_the_shortest_slice():
    keys = pd.DataFrame({"region": range(20), "state": np.arange(20) // 5})
    assert named(counted(keys, np.where(keys["state"] == 2, 0.5, 1))) == [{"state": 2}]
    assert named(counted(keys, np.where(keys["region"] == 7, 0.5, 1))) == [{"region": 7}]


def test_a_slice_that_moves_against_the_whole_comes_last():
    keys = crossed((6, 5))
    causes = causes_among(counted(keys, keys["a"].map({"a0": 1.3, "a4": 0.1}).fillna(1).to_numpy()))
    assert [(cause.slice, cause.share > 0) for cause in causes] == [({"a": "a4"}, True), ({"a": "a0"}, False)]


def test_a_fault_that_hits_its_leaves_unequally_is_one_slice():
    keys = crossed((5, 4, 3))
    factors = np.where(keys["b"] == "b2", np.random.default_rng(0).uniform(2, 8, len(keys)), 1)
    assert named(counted(keys, factors)) == [{"b": "b2"}]


@pytest.mark.parametrize("scale", [1.0, 1e-3])
def test_a_change_of_mix_needs_only_the_usual_shares(scale):
    keys, usual = crossed((4, 3)), np.full(12, 5000.0)
    rates, per = np.where(keys["b"] == "b0", 0.01, 0.1), np.where(keys["b"] == "b0", 4 * usual, usual)
    observed = np.random.default_rng(0).poisson(rates * per) * 1.0
    (cause,) = causes_among(Leaves(keys, observed, rates * per, rates * per, per, scale * usual))
    assert (cause.slice, cause.kind, cause.share) == ({"b": "b0"}, "mix", pytest.approx(1, abs=0.1))


def test_unknown_leaves_say_nothing_and_a_lone_leaf_has_no_slices():
    leaves = counted(keys := crossed((4, 3)), np.where(keys["a"] == "a1", 0.5, 1))
    leaves.observed[[0, 4]] = np.nan
    assert named(leaves) == [{"a": "a1"}]
    assert named(counted(crossed((1, 1)), 0.5)) == []


def test_the_keys_are_limited():
    with pytest.raises(InputError, match="13 keys"):
        named(counted(pd.DataFrame(np.eye(13)), 1))


@pytest.mark.parametrize(("count", "fallen", "factor"), [(3, 2, 0.0), (4, 2, 0.6), (8, 3, 0.0), (8, 3, 0.3)])
def test_several_of_a_few_leaves_are_named_if_the_rest_is_as_expected(count, fallen, factor):
    keys, expected = pd.DataFrame({"shop": range(count)}), np.full(count, 560.0)
    observed = np.random.default_rng(0).poisson(expected * np.where(keys["shop"] < fallen, factor, 1))
    causes = causes_among(Leaves(keys, observed * 1.0, expected, expected))
    assert sorted(one.slice["shop"] for one in causes) == list(range(fallen))
