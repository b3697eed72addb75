"""Prints the figures in docs/report.md: `python -m tests.measure.report`. It needs Chromium."""

import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd
from playwright.sync_api import sync_playwright

import str_core
from str_core import Independent, Model, Seasonal, Trend
from str_pipeline.report import series_page
from tests.core.monitoring.series import monthly, raised
from tests.pipeline.report.browsing import MAIN_CHART, Tab, checked_page, report_of_pages


def timed(what, action, clock=time.perf_counter):
    start = clock()
    result = action()
    print(f"  {what}: {clock() - start:.2f} s")
    return result


def open_series(tab, index, name):
    tab.goto(f"{index.as_uri()}#series={name}")
    tab.wait_for_selector(f"{MAIN_CHART} .xtick")


def many_series(browser, folder, open_count, count=10_000):
    print(f"{count:,} monthly series, {open_count:,} with an open event")
    fits = [str_core.decompose(raised(monthly(), row, row + 1, 20), robust=True) for row in (50, 119)]
    pages, events = (
        [checked_page("", fit, fit.forecast(12)) for fit in fits],
        [fit.anomalies() for fit in fits],
    )
    kinds = {f"shop{number}": int(number < open_count) for number in range(count)}
    anomalies = pd.concat(
        [events[kind] for kind in kinds.values()], keys=kinds, names=["unique_id"]
    ).reset_index(0)
    own = {name: pages[kind] for name, kind in kinds.items()}
    index = timed("writing, CPU", lambda: report_of_pages(folder, own, anomalies), time.process_time)
    print(f"  index.html: {index.stat().st_size / 1e6:.1f} MB; a page: {len(pages[0]) / 1e3:.1f} kB")
    with Tab(browser) as tab:
        timed("the overview", lambda: tab.open(index))
        timed("a search", lambda: tab.fill("input", "shop 1"))
        timed("the first chart", lambda: open_series(tab, index, "shop1"))
        tab.settled().open(index, q="")
        timed("another series", lambda: open_series(tab, index, "shop9000"))


def long_series(browser, folder, rows):
    print(f"One series of {rows:,} half-hours")
    step = np.arange(rows)
    values = np.random.default_rng(0).normal(5_000 + 900 * np.sin(2 * np.pi * step / 48), 50).round(2)
    terms = [Trend(tt=1e5, knots=20), *(Seasonal(name, knots=1, ss=1.0) for name in ("day", "week"))]
    fit = Model(terms, remainder=Independent()).fit(
        pd.Series(values, pd.date_range("1960", periods=rows, freq="30min"))
    )
    tables, components, _ = (fit.score(), fit.anomalies()), fit.to_frame(), fit.summary()
    page = timed(
        "its page, CPU", lambda: series_page("", fit, *tables, components=components), time.process_time
    )
    print(f"  its page: {len(page) / 1e6:.1f} MB")
    index = report_of_pages(folder, {"long": page})
    with Tab(browser) as tab:
        timed("the first chart", lambda: open_series(tab, index, "long"))
        tab.settled()
        timed("all charts zoomed to a week", lambda: (tab.click("text='Week'"), tab.settled()))


if __name__ == "__main__":
    with sync_playwright() as driver:
        chromium = driver.chromium.launch(executable_path=shutil.which("chromium"))
        for trial, size in (
            (many_series, 10),
            (many_series, 10_000),
            (long_series, 52_560),
            (long_series, 10**6),
        ):
            with tempfile.TemporaryDirectory() as scratch:
                trial(chromium, Path(scratch), size)
