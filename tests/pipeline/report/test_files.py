"""What is written, what is refused, and pages that earlier releases stored."""

import json
import shutil
import subprocess
import sys
import zlib

import numpy as np
import pandas as pd
import pyarrow.parquet as pq
import pytest

import str_core
from str_core import InputError
from str_pipeline.report import bundles, contents, series_page, write_report
from str_pipeline.report.encoding import split_page
from tests.core.monitoring.series import monthly
from tests.pipeline.harness import REPOSITORY, Pipeline, daily_fleet
from tests.pipeline.report.browsing import MAIN_CHART, checked_page, number_after, report_of_pages
from tests.pipeline.storage.test_stored_state import INCREMENTAL, STORED


@pytest.fixture(scope="module")
def fit():
    return str_core.decompose(monthly())


def body_of(page):
    return json.loads(zlib.decompress(split_page("any", page)[1]).partition(b"\n")[0])


def files_of(pages, **options):
    files, status = {}, pd.DataFrame({"unique_id": ["any"], "status": "ok"})
    write_report(
        files.__setitem__, title="Shops", status=status, anomalies=pd.DataFrame(), pages=pages, **options
    )
    return files


def test_a_short_page_is_small(fit):
    assert len(checked_page("sales", fit, fit.forecast(12))) < 7_000


def test_a_series_that_goes_changes_only_the_bundles_beside_it_and_names_reach_no_path(fit, monkeypatch):
    monkeypatch.setattr(bundles, "BUNDLE_BYTES", 20_000)
    pages = [(f"../shop {n}", series_page("any", fit, None, None, level=n)) for n in range(50, 90)]
    before = files_of(pages)
    assert len(before) > 8 and not any("shop" in path for path in before)
    for gone in range(10):
        after = files_of(pages[:gone] + pages[gone + 1 :], reuse=before.__contains__)
        assert len(after) <= 4 and list(after)[-2:] == ["series/edition.js", "index.html"]


def test_pages_are_written_as_they_are_read(fit, monkeypatch):
    monkeypatch.setattr(bundles, "BUNDLE_BYTES", 20_000)
    page, steps = checked_page("any", fit), []

    def pages():
        for number in range(100):
            steps.append("r")
            yield str(number), page

    files_of(pages(), reuse=lambda path: steps.append("w"))
    assert "r" * 20 not in "".join(steps)


def test_a_band_has_the_level_that_is_given_or_else_95(fit):
    def level_of(forecast, **given):
        return body_of(series_page("sales", fit, None, None, forecast, **given))["levels"].get("forecast")

    assert [level_of(fit.forecast(3)), level_of(fit.forecast(3, level=50), level=50)] == [95, 50]


def test_a_page_over_the_limit_keeps_its_newest_rows_and_an_outline(fit, monkeypatch):
    monkeypatch.setattr(contents, "MOST_ROWS", 50)
    monkeypatch.setattr("str_pipeline.report.page.MOST_ROWS", 50)
    page = checked_page("sales", fit)
    assert (split_page("sales", page)[0]["rows"], body_of(page)["tables"]["history"]["rows"]) == (120, 50)
    assert min(body_of(page)["portrait"]["outline"]["y"]) == pytest.approx(monthly().min())


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda fit: files_of([("a", b"<html>")]), "not a page. Pass the bytes"),
        (lambda fit: files_of([("a", b'{"rows":1}\ncut short')]), "not a page. Pass the bytes"),
        (lambda fit: files_of([("a", b'{"format":99}\n')]), "newer release. Upgrade"),
        (lambda fit: series_page("a", fit, fit.to_frame(), None), r"not a table of fit\.score"),
        (lambda fit: series_page("a", fit, None, fit.score()), "`events` has no column 'start'"),
        (lambda fit: series_page("a", fit, None, None, components=fit.score()), r"fit\.to_frame"),
        (lambda fit: series_page("a", fit, None, None, level=0.95), "a percentage"),
        (lambda fit: series_page("a", fit, None, None, scale="log"), '"fit" or "original"'),
    ],
)
def test_bad_input_is_refused_with_a_remedy(fit, call, words):
    with pytest.raises(InputError, match=words):
        call(fit)


@pytest.mark.slow
def test_the_chart_library_is_read_without_being_imported():
    code = (
        "import sys; from str_pipeline.report import scripts;"
        "assert len(scripts.library().as_script()) > 1e5 and 'plotly' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True, cwd=REPOSITORY)


@pytest.mark.slow
def test_pages_that_the_first_release_stored_open_whole(tab, tmp_path):
    (state,) = (STORED / "format-1").glob("out/shops/state/*/00000.parquet")
    pages = dict(zip(*pq.read_table(state, columns=["unique_id", "page"]).to_pydict().values(), strict=True))
    (run,) = (STORED / "format-1").glob("out/shops/runs/*")
    events, forecasts = (pd.read_parquet(run / f"{name}.parquet") for name in ("anomalies", "forecasts"))
    tab.open(report_of_pages(tmp_path, pages, events), series="a", start="2024-03-09")
    assert number_after("Observed", tab.text("#chosen-event")) == events["observed"][0]
    tab.read(MAIN_CHART, "0")
    rows = pd.read_csv(STORED / "format-1/shops.csv").query("shop == 'a'")
    assert tab.drawn(MAIN_CHART, "observed line").tolist() == rows["y"].tolist()
    np.testing.assert_allclose(tab.drawn(MAIN_CHART, "forecast line"), forecasts["forecast"][:2], rtol=1e-4)
    assert tab.texts("#components h3") == ["Trend", "Seasonal: week", "Remainder"]
    assert "STR decomposition" in tab.text("pre") and "An earlier release" in tab.text("#warnings")


@pytest.mark.slow
@pytest.mark.parametrize("stored", ["format-1", "format-2", "format-2-incremental"])
def test_a_run_from_stored_state_has_a_page_for_each_series(tab, tmp_path, stored):
    shutil.copytree(STORED / stored, tmp_path, dirs_exist_ok=True)
    is_incremental = stored.endswith("incremental")
    rows = daily_fleet(["a"], 262) if is_incremental else pd.read_csv(tmp_path / "shops.csv")
    settings = {"forecast": {"horizon": 2}, "search": {"refit_after": "7d"}}
    pipeline = Pipeline(tmp_path, rows, **settings | (INCREMENTAL if is_incremental else {}))
    pipeline.run()
    for name, values in rows.groupby("shop")["y"]:
        tab.without_charts().open(pipeline.out / "latest/report/index.html", series=name)
        assert f"{len(values)} rows." in tab.text("#series > p")
        tab.read(MAIN_CHART, "0", "End", "ArrowLeft", "ArrowLeft")
        assert number_after("observed", tab.text(MAIN_CHART)) == values.iloc[-1]
        assert "STR decomposition" in tab.text_content("pre")
