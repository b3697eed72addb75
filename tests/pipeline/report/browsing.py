"""Writes reports, serves them on loopback, and looks at them in a browser."""

import contextlib
import functools
import http.server
import re
import threading
from urllib.parse import parse_qsl, urlencode

import pandas as pd

from str_pipeline.report import series_page, write_report

PHONE = {"viewport": {"width": 360, "height": 740}, "is_mobile": True, "has_touch": True}
MAIN_CHART = "#history .chart"


class Tab:
    """A browser's page that fails the test if the report logs, throws, opens a dialog or leaves the machine.

    The reader is in a time zone of their own, which must not matter.
    """

    forgives_missing_files = False

    def __init__(self, browser, **device):
        self.page, self.trouble = browser.new_page(timezone_id="America/Los_Angeles", **device), []
        for event in ("console", "pageerror", "dialog"):
            self.page.on(event, self.trouble.append)
        local = ("file:", "data:", "blob:", "http://127.0.0.1:")
        self.page.on("request", lambda request: request.url.startswith(local) or self.trouble.append(request))

    def __enter__(self):
        return self

    def __exit__(self, *error):
        self.page.close()
        is_forgiven = self.forgives_missing_files
        assert [one for one in self.trouble if not (is_forgiven and "Failed to load" in str(one))] == []

    def __getattr__(self, name):
        return getattr(self.page, name)

    def open(self, index, **place):
        """Within one report only the part after # changes, so the chart library is loaded once."""
        address = index if isinstance(index, str) else index.as_uri()
        self.goto(f"{address}#{urlencode(place)}" if place else address)
        return self.settled()

    def without_charts(self):
        """Keeps the chart library from loading, which takes a second or two. The read-outs still work."""
        self.route("**/plotly-*.js", lambda route: route.abort())
        self.forgives_missing_files = True
        return self

    def settled(self):
        """Waits until the page that the address names is there, and its charts are drawn."""
        self.wait_for_function(
            """() => shownPlace === placeOf(addressQuery()) && document.querySelector("main:not([hidden]) h1")
                && !document.querySelector("main [role=status], [aria-busy]")"""
        )
        return self

    def texts(self, selector):
        return [" ".join(text.split()) for text in self.locator(selector).all_inner_texts()]

    def text(self, selector):
        return " ".join(self.inner_text(selector).split())

    def rows(self, section):
        return [row.locator("td").all_inner_texts() for row in self.locator(f"{section} tbody tr").all()]

    @property
    def place(self):
        return dict(parse_qsl(self.evaluate("location.hash")[1:]))

    @property
    def focused(self):
        return self.evaluate("document.activeElement.innerText")

    def drawn(self, chart, what):
        """What the library was given for a line or a band, such as "observed line", by time."""
        x, y = self.locator(f"{chart} .plot").evaluate(
            "(plot, what) => plot.data.filter((one) => one.meta === what).map(({ x, y }) => [x, y])[0]", what
        )
        index = pd.to_datetime(x) if isinstance(x[0], str) else x
        return pd.Series(y, index, dtype=float).dropna()

    def read(self, chart, *keys):
        """The read-out after these keys."""
        self.focus(f"{chart} .frame")
        for key in keys:
            self.keyboard.press(key)
        return self.settled().text(f"{chart} .readout")


def chart(title):
    return f".chart:has(h3:text-is('{title}'))"


def number_after(label, text):
    return float(re.search(rf"{label} (−?[\d,.]+)", text)[1].replace(",", "").replace("−", "-"))


def written(folder, **contents):
    def write(path, content):
        (folder / path).parent.mkdir(exist_ok=True)
        (folder / path).write_bytes(content)

    write_report(write, **contents)
    return folder / "index.html"


def report_of_pages(folder, pages, anomalies=None):
    status = pd.DataFrame({"unique_id": list(pages), "status": "ok"})
    anomalies = pd.DataFrame() if anomalies is None else anomalies
    return written(folder, title="Shops", status=status, anomalies=anomalies, pages=pages.items())


def checked_page(name, fit, forecast=None):
    return series_page(name, fit, fit.score(), fit.anomalies(), forecast)


@contextlib.contextmanager
def served(folder):
    """The address of a server that lets browsers keep every file, as many do.

    It withholds the chart library. `Tab.without_charts` would also switch the browser's cache off.
    """

    class Handler(http.server.SimpleHTTPRequestHandler):
        def send_head(self):
            return self.send_error(404) if "plotly" in self.path else super().send_head()

        def end_headers(self):
            self.send_header("Cache-Control", "max-age=3600")
            super().end_headers()

        def log_message(self, *arguments):
            pass

    handler = functools.partial(Handler, directory=str(folder))
    with http.server.ThreadingHTTPServer(("127.0.0.1", 0), handler) as server:
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        try:
            yield f"http://127.0.0.1:{server.server_port}/"
        finally:
            server.shutdown()
