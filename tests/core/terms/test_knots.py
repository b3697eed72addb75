import itertools

import numpy as np
import pandas as pd
import pytest

from str_core import AutoModel, Model, Seasonal, Trend
from str_core.regression.design import Design


def knots(model, series):
    design = Design(model.terms, model.read(series).rows)
    return {label: set(grid.knots) for label, grid in design.binding.grids}


def noise(count, step):
    return pd.Series(
        np.random.default_rng(0).normal(size=count), pd.date_range("2001", periods=count, freq=step)
    )


@pytest.mark.parametrize(
    ("step", "lengths"), [("MS", range(36, 200)), ("D", range(1100, 1200)), ("h", range(700, 1400, 7))]
)
def test_new_rows_only_add_default_knots(step, lengths):
    series = noise(lengths[-1], step)
    model = AutoModel().choose(series[: lengths[0]])
    grids = [knots(model, series[:length]) for length in lengths]
    dropped = 0
    for earlier, later in itertools.pairwise(grids):
        for label, old in earlier.items():
            if not old <= later[label]:
                # A series that has outgrown its spacing loses every second knot, and none moves.
                assert set(sorted(old)[::2]) <= later[label]
                dropped += 1
    assert dropped <= 1


def test_a_fitted_model_keeps_its_knots_however_far_the_series_grows():
    series = noise(3000, "D")
    model = AutoModel().fit(series[:100]).model
    old, new = knots(model, series[:100]), knots(model, series)
    assert all(old[label] < new[label] for label in ("trend", "week"))


def test_a_given_spacing_spreads_its_knots_evenly_unless_anchored():
    series = noise(26, "D")
    assert knots(Model([Trend(spacing=10)]), series)["trend"] == set(np.linspace(0, 25, 4))
    assert knots(Model([Trend(spacing=10, anchored=True)]), series)["trend"] == {0, 10, 20, 30}


def test_knots_that_no_penalty_links_stay_within_the_data():
    model = Model([Trend(), Seasonal("week", tt=0, st=0, ss=0)])
    assert max(knots(model, noise(58, "D"))["week"]) == 57
