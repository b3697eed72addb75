import base64
import json
import shutil
import zlib

import numpy as np
import pandas as pd
import pytest

import str_core
from str_pipeline.report import documents, series_page, single_file_report, write_report
from str_pipeline.report.page import split_page
from tests.core.monitoring.series import monthly, raised

HOSTILE = [
    "<script>",
    "</script><img src=x onerror=alert(1)>",
    "../../a b&start=#%zz",
    "__proto__",
    "{{ 7*7 }} é",
]


def page_of(name, fit, forecast=None):
    return series_page(name, fit, fit.score(), fit.anomalies(), forecast)


def unpacked(page):
    return json.loads(zlib.decompress(split_page(page)[1]))


def numbers(encoded):
    if "floats" in encoded:
        return np.frombuffer(base64.b64decode(encoded["floats"]), "<f8")
    codes = np.frombuffer(base64.b64decode(encoded["codes"]), "<u2")
    return np.where(codes == 65535, np.nan, encoded["low"] + encoded["step"] * codes)


def written(folder, **contents):
    def write(path, content):
        (folder / path).parent.mkdir(exist_ok=True)
        (folder / path).write_bytes(content)

    write_report(write, **contents)
    return folder / "index.html"


@pytest.fixture(scope="module")
def fit():
    frame = raised(monthly(), 50, 51, 20).to_frame()
    frame[HOSTILE[1]] = np.arange(120) % 5
    frame.iloc[80:83, 0] = np.nan
    return str_core.decompose(frame, value="sales", covariates=[HOSTILE[1]])


@pytest.fixture(scope="module")
def contents(fit):
    forecast = fit.forecast(6, {HOSTILE[1]: np.zeros(6)})
    events = fit.anomalies()
    return {
        "title": HOSTILE[1],
        "status": pd.DataFrame(
            {
                "unique_id": [*HOSTILE, "broken"],
                "status": ["ok"] * 5 + ["failed"],
                "reason": [None] * 5 + [HOSTILE[1]],
            }
        ),
        "anomalies": pd.concat(
            [events.assign(unique_id=name, score=events["score"] + 5 - k) for k, name in enumerate(HOSTILE)]
        ),
        "pages": [(name, page_of(name, fit, forecast)) for name in HOSTILE],
        "notes": [HOSTILE[1]],
    }


@pytest.fixture(scope="module")
def browser():
    playwright = pytest.importorskip("playwright.sync_api")
    program = shutil.which("chromium") or shutil.which("chromium-browser") or shutil.which("google-chrome")
    if program is None:
        pytest.skip("needs Chromium")
    with playwright.sync_playwright() as driver:
        yield driver.chromium.launch(executable_path=program)


@pytest.fixture
def tab(browser):
    """A tab that fails the test if the report logs, throws, opens a dialog or reaches for the network."""
    tab, trouble = browser.new_page(), []
    for event in ("console", "pageerror", "dialog"):
        tab.on(event, trouble.append)
    tab.on(
        "request",
        lambda request: request.url.startswith(("file:", "data:", "blob:")) or trouble.append(request),
    )
    yield tab
    tab.close()
    assert trouble == []


def test_a_page_holds_the_numbers_of_the_tables(fit):
    columns = dict(unpacked(page_of("sales", fit))["history"]["columns"])
    scores = fit.score()
    np.testing.assert_array_equal(numbers(columns["y"]), scores["y"])
    np.testing.assert_allclose(numbers(columns["expected_upper"]), scores["expected_upper"], rtol=1e-4)


@pytest.mark.slow
def test_a_long_page_is_small_and_keeps_its_extremes_and_latest_rows():
    values = np.random.default_rng(0).normal(size=100_000)
    values[[12_345, 54_321]] = 30, -30
    model = str_core.Model([str_core.Trend(tt=1e6, knots=10)], remainder=str_core.Independent())
    page = page_of("long", model.fit(values))
    history = unpacked(page)["history"]
    rows = numbers(history["x"]).astype(int)
    assert len(page) < 400_000
    assert {12_344, 12_345, 54_321, *range(98_000, 100_000)} <= set(rows)
    np.testing.assert_array_equal(numbers(dict(history["columns"])["y"]), values[rows])


def test_names_never_reach_the_file_names(contents, tmp_path):
    written(tmp_path, **contents)
    assert {path.relative_to(tmp_path).as_posix() for path in tmp_path.rglob("*.*")} == {
        "index.html",
        "series/0.js",
    }


@pytest.mark.slow
@pytest.mark.parametrize("single", [False, True], ids=["folder", "one file"])
def test_hostile_text_is_shown_as_text_and_every_page_opens(contents, tab, tmp_path, monkeypatch, single):
    monkeypatch.setattr(documents, "BUNDLE_BYTES", 8_000)
    if single:
        (index := tmp_path / "report.html").write_text(single_file_report(**contents), encoding="utf-8")
    else:
        index = written(tmp_path, **contents)
    tab.goto(index.as_uri())
    assert tab.title() == tab.inner_text("footer li") == HOSTILE[1]
    assert tab.locator("#failures td").all_inner_texts() == ["broken", HOSTILE[1]]
    assert tab.locator("#ranking td a").all_inner_texts() == HOSTILE
    for place, name in enumerate(HOSTILE):
        tab.locator("#ranking td a").nth(place).click()
        assert tab.inner_text("h1") == name
        titles = tab.locator(".chart h3").all_inner_texts()
        assert titles == ["Trend", "Seasonal: year", f"Effect: {HOSTILE[1]}", "Remainder"]
        assert tab.locator("img").count() == 0
        tab.go_back()


@pytest.mark.slow
def test_an_event_leads_to_its_place_in_the_chart(contents, fit, tab, tmp_path):
    tab.goto(written(tmp_path, **contents).as_uri())
    tab.locator("#events td a").first.click()
    assert fit.anomalies()["explanation"][0] in tab.inner_text("#series-events")
    chart = tab.locator(".chart > svg").first
    assert "2019" not in chart.text_content()
    chart.locator(".dots").hover(force=True)
    assert tab.locator(".tip").first.inner_text().startswith("2014-03-01\nobserved: ")
    tab.get_by_text("Show all").click()
    assert "2019" in chart.text_content()
    box = chart.bounding_box()
    tab.mouse.move(box["x"] + 100, box["y"] + 50)
    tab.mouse.down()
    tab.mouse.move(box["x"] + 300, box["y"] + 50)
    tab.mouse.up()
    assert "2019" not in chart.text_content()


@pytest.mark.slow
def test_ten_thousand_series_are_paged_sorted_and_searched(fit, tab, tmp_path):
    names, page = [f"shop {number:05}" for number in range(10_000)], page_of("shop 09999", fit)
    anomalies = fit.anomalies().iloc[[0] * 10_000].assign(unique_id=names, score=np.arange(10_000) + 2.0)
    status = pd.DataFrame({"unique_id": names, "status": "ok"})
    index = written(
        tmp_path, title="Shops", status=status, anomalies=anomalies, pages=((n, page) for n in names)
    )
    assert index.stat().st_size < 4e6
    tab.goto(index.as_uri())
    first = tab.locator("#ranking td a").first
    assert tab.locator("tr").count() < 50
    assert first.inner_text() == "shop 09999"
    tab.locator("#ranking").get_by_text("Next").click()
    assert first.inner_text() == "shop 09979"
    tab.locator("#ranking th").get_by_text("Series").click()
    assert first.inner_text() == "shop 00000"
    tab.fill("input", "09999")
    first.click()
    assert tab.inner_text("h1") == "shop 09999"
    assert tab.locator("script[src]").count() == 1


@pytest.mark.slow
@pytest.mark.parametrize("monitored", [False, True])
@pytest.mark.parametrize(
    "series",
    [
        pd.Series([5.0] * 3),
        monthly().to_period("M") * 1e-12,
        monthly().set_axis(pd.date_range("2024-10-25", periods=120, freq="h", tz="Europe/Paris")) + 1e12,
    ],
    ids=["constant", "periods", "zoned"],
)
def test_a_lone_series_opens_on_its_page(series, monitored, tab, tmp_path):
    fit = str_core.decompose(series)
    page = page_of("only", fit) if monitored else series_page("only", fit, None, None)
    status = pd.DataFrame({"unique_id": ["only"], "status": "ok"})
    tab.goto(
        written(
            tmp_path, title="One", status=status, anomalies=pd.DataFrame(), pages=[("only", page)]
        ).as_uri()
    )
    assert tab.inner_text("h1") == "only"
    assert "NaN" not in tab.inner_html("#series")
    assert tab.inner_text("pre").strip() == fit.summary().strip()


def test_a_page_draws_the_level_where_it_differs_from_the_trend(fit):
    def drawn(fit):
        return dict(unpacked(series_page("sales", fit, None, None))["components"]["columns"])

    shift = str_core.LevelShift(monthly().index[60])
    shifted = str_core.decompose(raised(monthly(), 60, 120, 40), effects=[shift])
    assert list(drawn(fit))[:3] == ["trend", "trend_lower", "trend_upper"]
    assert list(drawn(shifted))[:4] == ["level", "level_lower", "level_upper", "seasonal_year"]
    np.testing.assert_allclose(numbers(drawn(shifted)["level"]), shifted.level, rtol=1e-4)
