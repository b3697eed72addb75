import numpy as np
import pytest

from str_core import decompose
from str_pipeline.bench.study.decomposition import Scenario


@pytest.mark.parametrize("replicate", [6, 8, 40, 57])
def test_the_second_search_frees_the_trend_from_a_changing_year(replicate):
    """On these draws the first search ends where the trend holds the change, with an error above 0.2."""
    truth = Scenario(use="changing-seasonality").draw(0, 0.4, replicate)
    fit = decompose(truth.sum(axis=1).to_numpy(), periods=[7, 365])
    assert np.sqrt(np.mean((fit.trend - truth["trend"]) ** 2)) < 0.13
