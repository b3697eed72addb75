"""A part that is too short for a seasonal pattern takes that of a total."""

import numpy as np
import pandas as pd
import pytest

from str_core import decompose_many
from str_pipeline.outputs import load_fit
from tests.pipeline.dimensions.shop import SOURCE, is_in, orders, until

NEW = {"country": "FR", "platform": "web"}
INCREMENTAL = {
    "source": SOURCE | {"incremental": {"lookback": "2d"}},
    "output": {"path": "out", "layout": "incremental"},
}


def with_new_part(rows, first):
    """All but that part are many times as large, so its start hardly moves the totals."""
    table = orders(countries=("DE", "FR"), rows=rows)
    table.loc[~is_in(table, 0, **NEW), "orders"] *= 20
    return table[~is_in(table, 0, first, **NEW)]


def own(pipeline, table):
    return pipeline.table(table).set_index("unique_id").loc["FR/web"]


@pytest.mark.parametrize("settings", [{"source": SOURCE}, INCREMENTAL], ids=["whole", "incremental"])
def test_a_new_part_follows_the_week_of_its_total_until_it_has_its_own(pipeline, settings):
    pipeline.configure(totals=True, forecast={"horizon": 7}, **settings)
    table = with_new_part(rows=216, first=200)
    for count in (205, 206, 216):
        pipeline.feed(until(table, count))
        pipeline.run()
        week = 400 * (1 + 0.4 * np.sin(2 * np.pi * np.arange(count, count + 7) / 7))
        np.testing.assert_allclose(own(pipeline, "forecasts")["forecast"], week, rtol=0.15)
        past, status = own(pipeline, "components"), own(pipeline, "status")
        assert past["adjusted"].std() < 0.35 * past["y"].std()
        np.testing.assert_allclose(past["trend"] + past["seasonal_week"] + past["remainder"], past["y"])
        assert ("seasonal_week from country = FR" in status["warnings"]) == (count < 214)


def test_it_borrows_as_in_the_library(pipeline):
    pipeline.configure(source=SOURCE, totals=True, forecast={"horizon": 7})
    pipeline.feed(table := with_new_part(rows=70, first=65))
    pipeline.run()
    fits = decompose_many(table, SOURCE["id"], value="orders", totals=True)
    expected = fits.forecast(7).query("country == 'FR' and platform == 'web'")
    for column in ("forecast", "forecast_lower", "forecast_upper"):
        np.testing.assert_allclose(own(pipeline, "forecasts")[column], expected[column], rtol=0.05, atol=10)
    assert pd.Index(own(pipeline, "forecasts")["ds"]).equals(pd.Index(expected["ds"]))


def test_a_part_that_borrows_stays_on_the_scale_of_its_own_fit(pipeline):
    pipeline.configure(source=SOURCE, totals=[[]], model={"transform": "boxcox"})
    pipeline.feed(table := with_new_part(rows=70, first=60))
    pipeline.run()
    assert "seasonal_week from the grand total" in own(pipeline, "status")["warnings"]
    past = pipeline.table("components")
    for name, rows in past.groupby("unique_id"):
        transform = load_fit(pipeline.file, name).state.reported_transform
        for column in ("y", "adjusted"):
            past.loc[rows.index, column] = transform.inverse(rows[column].to_numpy())
    observed, adjusted = (
        past.pivot(index="ds", columns="unique_id", values=one) for one in ("y", "adjusted")
    )
    np.testing.assert_allclose(observed["FR/web"].dropna(), table["orders"][is_in(table, 0, **NEW)])
    np.testing.assert_allclose(adjusted.pop("(all)/(all)"), adjusted.sum(axis=1))
