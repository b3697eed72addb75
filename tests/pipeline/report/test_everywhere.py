"""Touch, keys, search, users' text and many series."""

from itertools import pairwise

import numpy as np
import pandas as pd
import pytest

import str_core
from str_pipeline.report import single_file_report
from tests.core.monitoring.series import monthly, raised
from tests.pipeline.report.browsing import (
    MAIN_CHART,
    PHONE,
    Tab,
    checked_page,
    number_after,
    report_of_pages,
    written,
)

pytestmark = pytest.mark.slow

MARKUP = "</script><img src=x onerror=alert(1)>"
HOSTILE = ["../../a b&start=#%zz", "{{ 7*7 }} é", MARKUP, "__proto__", "W" * 200]
SHOPS = ["Café  Zürich", "Łódź", *(f"shop {number}" for number in range(1, 46))]


@pytest.fixture(scope="module")
def sales():
    frame = raised(raised(monthly(), 50, 51, 20), 119, 120, 20).to_frame()
    frame[MARKUP] = np.random.default_rng(1).normal(size=120)
    frame.iloc[80:83, 0] = np.nan
    return frame


@pytest.fixture(scope="module")
def fit(sales):
    return str_core.decompose(
        sales, value="sales", covariates=[str_core.SmoothCovariate(MARKUP)], robust=True
    )


@pytest.fixture(scope="module")
def page(fit):
    return checked_page("any", fit, fit.forecast(6, {MARKUP: np.zeros(6)}))


@pytest.fixture(scope="module")
def shops(fit, page, tmp_path_factory):
    names = [*SHOPS, HOSTILE[-1]]
    events = pd.concat([fit.anomalies().assign(unique_id=name) for name in names[-2:]])
    return report_of_pages(tmp_path_factory.mktemp("shops"), dict.fromkeys(reversed(names), page), events)


@pytest.fixture(scope="module")
def phone(browser):
    with Tab(browser, **PHONE) as tab:
        yield tab


def test_on_a_phone_everything_fits_and_a_tap_shows_values(phone, shops, sales):
    def overflowing():
        return phone.evaluate(
            """() => [...document.querySelectorAll("main *:not(svg *)")]
                .filter((node) => node.getBoundingClientRect().right > 360.5).map((node) => node.outerHTML)"""
        )

    assert phone.open(shops, q="").locator("#open .card").first.bounding_box()["y"] < 400
    assert overflowing() == []
    phone.tap("#open .card >> nth=1")
    phone.wait_for_selector("#chosen-event")
    phone.tap("button:text-is('All')")
    phone.tap("summary")
    frame = phone.settled().locator(f"{MAIN_CHART} .frame")
    frame.tap(position={"x": 150, "y": 100})
    text = phone.text(f"{MAIN_CHART} .readout")
    assert "2013" < text[:4] < "2016"
    assert number_after("observed", text) == pytest.approx(sales["sales"][text[:10]], abs=1e-3)
    assert overflowing() == []
    for plot in phone.locator(".plot").all():
        boxes = [tick.bounding_box() for tick in plot.locator(".xtick").all()]
        assert len(boxes) >= 2 and all(a["x"] + a["width"] < b["x"] for a, b in pairwise(boxes))


def test_on_a_phone_a_pinch_zooms_and_a_swipe_scrolls(phone, shops):
    box = phone.open(shops, series="shop 1").locator(f"{MAIN_CHART} .frame").bounding_box()
    device, y = phone.context.new_cdp_session(phone.page), box["y"] + 150

    def touch(*moments):
        for number, fingers in enumerate([*moments, []]):
            kind = "touchMove" if number and fingers else "touchStart" if fingers else "touchEnd"
            points = [{"x": x, "y": y, "id": n} for n, (x, y) in enumerate(fingers)]
            device.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": points})

    touch(*([(200 - spread, y), (200 + spread, y)] for spread in (20, 40, 60, 80)))
    zoomed = phone.settled().place
    assert 25 <= len(phone.drawn(MAIN_CHART, "observed line")) <= 40 and "from" in zoomed
    touch(*([(200, y - rise)] for rise in range(0, 150, 25)))
    phone.wait_for_function("scrollY > 50")
    assert phone.place == zoomed


def test_a_chart_is_read_and_zoomed_by_keyboard(tab, shops):
    tab.open(shops, series="shop 1")
    tab.keyboard.press("Tab")
    while tab.evaluate("document.activeElement.tagName") == "A":
        tab.keyboard.press("Tab")
    assert "arrow keys" in tab.evaluate("document.activeElement.ariaLabel")
    assert tab.read(MAIN_CHART, "ArrowLeft").startswith("2019-12-01 observed")
    assert tab.read(MAIN_CHART, "ArrowRight").startswith("2020-01-01")
    assert tab.read(MAIN_CHART, "Home", "Shift+ArrowRight", "ArrowRight").startswith("2010-12-01")
    tab.read(MAIN_CHART, "+", "+")
    assert tab.place["from"] < "2010-12-01" < tab.place["to"] < "2014"
    tab.read(MAIN_CHART, "PageDown")
    assert tab.place["from"] > "2011"
    assert "forecast" in tab.read(MAIN_CHART, "End") and tab.place["to"] > "2020-06"
    tab.read(MAIN_CHART, "0")
    assert tab.place == {"series": "shop 1"}
    tab.fill("input[type=date]", "2012-03-01")
    assert tab.place["from"] == "2012-03-01"


def test_focus_survives_sorting_paging_and_back(tab, shops):
    def press(selector):
        tab.focus(selector)
        tab.keyboard.press("Enter")
        return tab.settled().focused

    tab.without_charts().open(shops)
    assert press("#ranking th button:text-is('Series')") == "Series"
    assert tab.texts("#ranking td a")[:5] == ["Café Zürich", "Łódź", "shop 1", "shop 2", "shop 3"]
    assert [press("#ranking button:text-is('Next')") for _ in range(3)] == ["Next"] * 3
    assert tab.text("#ranking .pager span") == "41–48 of 48"
    tab.focus(link := "#ranking a:text-is('shop 45')")
    scroll = tab.evaluate("scrollY")
    assert (press(link), tab.title()) == ("shop 45", "shop 45 · Shops")
    assert tab.evaluate("document.activeElement.tagName") == "H1"
    assert "Observed" in press("#series-events a:text-is('2014-03-01')")
    tab.go_back()
    assert tab.settled().focused == "2014-03-01"
    tab.go_back()
    assert (tab.settled().focused, tab.evaluate("scrollY")) == ("shop 45", scroll) and scroll > 0
    assert tab.text("#ranking .pager span") == "41–48 of 48"


def test_search_ignores_case_accents_and_spaces_and_is_kept_in_the_address(tab, shops):
    tab.open(shops)
    for typed, found in {
        "  CAFE zurich ": ["Café Zürich"],
        "lodz": ["Łódź"],
        "nothing": [],
        "SHÖP  45": ["shop 45"],
    }.items():
        tab.fill("input", typed)
        assert tab.texts("#ranking td a") == found
    tab.reload()
    assert tab.settled().texts("#ranking td a") == tab.texts("#open h3") == ["shop 45"]


@pytest.mark.parametrize("single", [False, True], ids=["folder", "one file"])
def test_users_text_stays_text(tab, fit, page, tmp_path, single):
    status = pd.DataFrame({"unique_id": [*HOSTILE, "broken"], "status": ["ok"] * 5 + ["failed"]})
    contents = {
        "title": MARKUP,
        "status": status.assign(reason=[None] * 5 + [MARKUP]),
        "anomalies": pd.concat([fit.anomalies().assign(unique_id=name) for name in HOSTILE]),
        "pages": [(name, page) for name in HOSTILE],
        "notes": [MARKUP],
    }
    if single:
        (index := tmp_path / "report.html").write_text(single_file_report(**contents), encoding="utf-8")
    else:
        index = written(tmp_path, **contents)
        tab.without_charts()
    assert tab.open(index).text("header") == tab.text("footer li") == MARKUP
    assert tab.rows("#conditions") == [["broken", "failed", MARKUP]]
    assert sorted(tab.texts("#ranking td a")[:5]) == sorted(HOSTILE)
    for name in HOSTILE[:2] if single else HOSTILE[2:4]:
        tab.locator("#ranking").get_by_role("link", name=name).click()
        assert (tab.settled().text("#series h1"), tab.title()) == (name, f"{name} · {MARKUP}")
        assert tab.texts("#components h3") == ["Trend", "Seasonal: year", f"Effect: {MARKUP}", "Remainder"]
        assert tab.read("#curves", "End").startswith(f"{MARKUP} = ")
        assert tab.locator("img").count() == 0
        tab.go_back()


def test_ten_thousand_series_are_paged_and_only_one_bundle_is_loaded(tab, fit, page, tmp_path):
    names = [f"shop {number}" for number in range(10_000)]
    old, live = (fit.anomalies().sort_values("start").iloc[[row]] for row in (0, -1))
    strong = old.iloc[[0] * 10_000].assign(unique_id=names, score=np.arange(10_000) + 50.0)
    index = report_of_pages(
        tmp_path, dict.fromkeys(names, page), pd.concat([strong, live.assign(unique_id="shop 7")])
    )
    assert index.stat().st_size < 4e6
    tab.without_charts().open(index)
    assert tab.texts("#open h3") == ["shop 7"] and tab.texts("#events td a")[0] == "shop 7"
    assert tab.locator("tr").count() < 50
    tab.click("#ranking th button:text-is('Top score')")
    assert tab.texts("#ranking td a")[:2] == ["shop 9999", "shop 9998"]
    loaded = []
    tab.on("request", lambda request: loaded.append(request.url.rpartition("/")[2]))
    tab.fill("input", "1234")
    tab.click("#ranking td a")
    assert tab.settled().text("#series h1") == "shop 1234"
    assert "The chart cannot be drawn. The file series/plotly" in tab.text(MAIN_CHART)
    sizes = [
        (tmp_path / "series" / name).stat().st_size
        for name in loaded
        if not name.startswith(("plotly", "edition"))
    ]
    assert len(sizes) == 2 and sum(sizes) < 1.5e6
