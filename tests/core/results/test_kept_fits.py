"""The fits of a large table are made on demand."""

import pickle

import numpy as np
import pandas as pd
import pytest

from str_core import STRWarning, decompose_many
from str_core.results import many


def shops(count=4):
    random, months = np.random.default_rng(0), pd.date_range("2015-01-01", periods=72, freq="MS")
    tables = []
    for shop in range(count):
        y = (100 + 20 * np.sin(np.arange(72) * np.pi / 6) + random.normal(0, 2, 72)) * (1 + shop)
        y[40:] *= 1 + shop % 2
        tables.append(pd.DataFrame({"unique_id": f"shop {shop}", "ds": months, "y": y}))
    return pd.concat([*tables, tables[0].tail(14).assign(unique_id="new")], ignore_index=True)


@pytest.fixture
def packed(monkeypatch):
    def decomposed(table, **options):
        with monkeypatch.context() as patch:
            patch.setattr(many, "MOST_OPEN_ROWS", 0)
            return decompose_many(table, **options)

    return decomposed


@pytest.mark.parametrize("options", [{}, {"totals": True}, {"workers": 2}], ids=str)
def test_they_give_the_tables_of_open_fits(packed, options):
    whole, fits = decompose_many(shops(), **options), packed(shops(), **options)
    for own in (fits, pickle.loads(pickle.dumps(fits))):
        pd.testing.assert_frame_equal(own.status, whole.status)
        pd.testing.assert_frame_equal(own.to_frame(), whole.to_frame(), rtol=1e-6, atol=1e-6)
        pd.testing.assert_frame_equal(own.forecast(3), whole.forecast(3), rtol=1e-6, atol=1e-6)
        pd.testing.assert_frame_equal(own.anomalies(), whole.anomalies(), rtol=1e-6)
        assert list(own["shop 1"].shocks["kind"]) == ["step"]


def test_failed_and_merged_series_are_still_reported(packed):
    table = shops(2).assign(till="a")
    table = pd.concat([table, table.head(72).assign(till="b"), table.head(1).assign(unique_id="lone")])
    with pytest.warns(STRWarning) as caught:
        fits = packed(table)
    assert "could not be fitted" in str(caught[0].message) and "'till'" in str(caught[1].message)
    assert "lone" not in fits and "shop 1" in fits
    with pytest.raises(KeyError, match="could not be fitted"):
        fits["lone"]
