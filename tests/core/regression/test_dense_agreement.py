"""Random models on every kind of graph, with zero, finite and infinite λs, against the dense oracle."""

import math

import numpy as np
import pytest
from statsmodels.tsa.filters.hp_filter import hpfilter

from str_core import Independent, InputError, Model, Trend
from tests.core.dense import DenseFit
from tests.core.drawn_models import GRAPHS, assert_agrees, draw


@pytest.mark.parametrize("seed", range(70))
def test_fit_and_intervals_match_or_both_find_it_unidentified(seed):
    frame, terms, surfaces = draw(seed, graph=list(GRAPHS)[seed % len(GRAPHS)])
    dense = DenseFit(frame["t"].to_numpy(), frame["y"].to_numpy(), surfaces)
    model = Model(terms, remainder=Independent())
    if dense.conditioning < 1e-10:
        with pytest.raises(InputError, match="term"):
            model.fit(frame, time="t", value="y")
    else:
        assert_agrees(model.fit(frame, time="t", value="y"), dense)


def test_order_of_rows_does_not_matter():
    frame, terms, _ = draw(1, lambdas=["finite"])
    fits = [
        Model(terms).fit(rows, time="t", value="y") for rows in (frame, frame.sample(frac=1, random_state=0))
    ]
    np.testing.assert_allclose(fits[1].to_frame().sort_index(), fits[0].to_frame(), atol=1e-7)


@pytest.mark.parametrize("smoothing", [6.25, 1600, 129_600])
def test_trend_alone_is_the_hodrick_prescott_filter(smoothing):
    y = np.random.default_rng(0).normal(size=300).cumsum()
    fit = Model([Trend(tt=math.sqrt(smoothing), spacing=1)], remainder=Independent()).fit(y)
    np.testing.assert_allclose(fit.trend, hpfilter(y, smoothing)[1], atol=1e-7)


def test_very_stiff_trend_is_refined_to_the_straight_line_or_refused_by_name():
    y = np.random.default_rng(0).normal(size=200).cumsum()
    line = np.polyval(np.polyfit(np.arange(200), y, 1), np.arange(200))

    def trend(tt):
        return Model([Trend(tt=tt, spacing=1)], remainder=Independent()).fit(y).trend

    np.testing.assert_allclose(trend(math.inf), line, atol=1e-10)
    np.testing.assert_allclose(trend(1e6), line, atol=1e-4)
    for tt in np.logspace(6, 12, 25):
        try:
            np.testing.assert_allclose(trend(tt), line, atol=2e-3)
        except InputError as error:
            assert "'trend'" in str(error)
    with pytest.raises(InputError, match=r"'trend'.*Use inf"):
        trend(1e10)
