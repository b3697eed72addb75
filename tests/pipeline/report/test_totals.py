"""From an incident to the slice that it came from, on a phone."""

import numpy as np
import pytest

from tests.pipeline.dimensions.shop import SOURCE, orders, scaled, until
from tests.pipeline.report.browsing import PHONE, Tab, chart

pytestmark = pytest.mark.slow
ODD = "<b>a/b & c"


def test_an_incident_leads_to_its_slice_and_a_total_to_its_parts(browser, pipeline):
    pipeline.configure(source=SOURCE, totals=True)
    table = scaled(orders(("DE", "ES", "FR"), (ODD, "web"), 72), 0.4, 70, platform=ODD)
    for count in (70, 72):
        pipeline.feed(until(table, count))
        pipeline.run()
    with Tab(browser, **PHONE) as tab:
        tab.without_charts().open(pipeline.out / "latest/report/index.html")
        assert tab.text("#overview h1") == "1 open incident"
        assert f"platform = {ODD} accounts for" in tab.text("#open .group > h3")
        tab.click("#open .group .card h3 a")
        assert f"platform = {ODD}" in tab.settled().text("#incident .causes")
        assert tab.texts("#parts summary") == ["By country", "By platform", "By country and platform"]
        tab.click("#incident .causes a")
        assert "This is part of an incident" in tab.settled().text("#spotlight .notice")
        assert [row[0] for row in tab.rows("#parts")] == [f"country = {one}" for one in ("DE", "ES", "FR")]
        tab.click("#parts td a")
        assert f"Part of platform = {ODD} · country = DE · the grand total" in tab.settled().text("#series")
        assert tab.evaluate("document.documentElement.scrollWidth") <= PHONE["viewport"]["width"]


def test_a_page_shows_the_published_numbers_that_add_up(tab, pipeline):
    source = SOURCE | {"incremental": {"lookback": "2d"}}
    pipeline.configure(source=source, totals=True, forecast={"horizon": 7})
    for count in (200, 201):
        pipeline.feed(scaled(orders(("DE",), rows=count), 1.3, 190, platform="web"))
        pipeline.run()
    past, ahead = (
        pipeline.table(name).query("unique_id == 'DE/web'").set_index("ds")
        for name in ("components", "forecasts")
    )
    tab.open(pipeline.out / "latest/report/index.html", series="DE/web")
    np.testing.assert_allclose(tab.drawn("#history", "forecast line"), ahead["forecast"], atol=0.01)
    line = tab.drawn(chart("Seasonal: week"), "model line")
    np.testing.assert_allclose(line, past.loc[line.index, "seasonal_week"], atol=0.01)
