"""Work that is shared between searches, or between series, must not change where they end."""

import numpy as np
import pandas as pd
import pytest

from str_core import AutoModel, Model, Seasonal, Trend, decompose, decompose_many
from str_core.linalg import pencil
from str_core.regression import problem
from str_core.selection.approximation import Approximation


def growing(seed, rows=144):
    random, month = np.random.default_rng(seed), np.arange(rows)
    logs = month / 80 + 0.2 * np.sin(np.pi * month / 6) + random.normal(0, 0.03, rows)
    logs[[30, 77]] += 0.5 * (seed % 2)
    return pd.Series(100 * np.exp(logs), pd.date_range("2005", periods=rows, freq="MS"))


@pytest.mark.parametrize(("seed", "robust"), [(0, False), (2, False), (1, True), (3, True)])
def test_a_resumed_search_is_shorter_and_ends_where_a_fresh_one_does(monkeypatch, seed, robust):
    series, automatic = growing(seed), AutoModel(robust=robust)
    quick = automatic.fit(series)
    # A search counts only its exact steps.
    monkeypatch.setattr(Approximation, "of", lambda *_: None)
    resumed, fresh = automatic.fit(series), automatic.choose(series).fit(series)
    assert resumed.model.growth is not None
    # Once shocks are out of the series, both searches set out afresh.
    assert resumed.search.evaluations < fresh.search.evaluations + robust
    # Robust searches may differ in a doubtful row, and then their criteria cannot be compared.
    assert robust or resumed.search.value == pytest.approx(fresh.search.value, abs=0.3)
    np.testing.assert_allclose(resumed.fitted, fresh.fitted, rtol=0.003)
    assert (quick.fitted / fresh.fitted).std() < 0.003


def test_turns_side_by_side_give_the_same_fit_with_a_narrower_front(monkeypatch):
    days = pd.date_range("2020", periods=1096)
    series = pd.Series(np.random.default_rng(0).normal(np.sin(days.dayofyear / 58), 0.3), days)
    series.iloc[400:440] = np.nan
    model = Model(
        [Trend(tt=3e3), Seasonal("week", tt=0, ss=0.1, st=50), Seasonal("year", tt=0, ss=3, st=9e3)]
    )
    monkeypatch.setattr(problem, "MOST_SHARED_ROWS", 0)
    narrow = model.fit(series)
    monkeypatch.setattr(pencil, "WIDE_FRONT", np.inf)
    wide = model.fit(series)
    assert narrow.estimate.solution.factor.layout.front < 0.6 * wide.estimate.solution.factor.layout.front
    np.testing.assert_allclose(narrow.to_frame(), wide.to_frame(), atol=1e-7)
    np.testing.assert_allclose(narrow.forecast(30), wide.forecast(30), atol=1e-7)


@pytest.mark.parametrize("robust", [False, True])
def test_a_fleet_shares_its_designs_and_equals_fits_that_share_nothing(robust, monkeypatch):
    fleet = {seed: growing(seed, 96 + 12 * (seed % 2)) for seed in range(5)}
    fits = decompose_many(pd.concat(fleet, names=["unique_id", "ds"]).reset_index(name="y"), robust=robust)
    assert list(fits) == list(fleet)
    assert len({id(fit.problem.design) for fit in fits.values()}) == 2
    monkeypatch.setattr(problem, "MOST_SHARED_ROWS", 0)
    for seed, series in fleet.items():
        np.testing.assert_array_equal(fits[seed].to_frame(), decompose(series, robust=robust).to_frame())


@pytest.mark.parametrize("robust", [False, True])
def test_a_refit_is_the_same_whatever_was_fitted_before(monkeypatch, robust):
    models = [decompose(growing(seed), robust=robust).model for seed in range(3)]
    monkeypatch.setattr(problem, "_recent", {})
    alone = models[1].fit(growing(1))
    monkeypatch.setattr(problem, "_recent", {})
    first, after_others, _ = (model.fit(growing(seed)) for seed, model in enumerate(models))
    assert first.problem.matrix is after_others.problem.matrix
    assert after_others.terms == alone.terms != first.terms
    pd.testing.assert_frame_equal(after_others.to_frame(), alone.to_frame(), check_exact=True)
    pd.testing.assert_frame_equal(after_others.forecast(5), alone.forecast(5), check_exact=True)
