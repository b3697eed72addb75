"""Assembles pages into a report: a folder for any number of series, or one file."""

import base64
import functools
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from importlib import resources
from typing import Any

import jinja2
import numpy as np
import pandas as pd

from str_pipeline.report import encoding
from str_pipeline.report.page import split_page

BUNDLE_BYTES = 1_000_000
EVENTS_IN_OVERVIEW = 5_000

Pages = Iterable[tuple[str, bytes]]
Headlines = dict[str, dict[str, Any]]


def write_report(
    write: Callable[[str, bytes], None],
    *,
    title: str,
    status: pd.DataFrame,
    anomalies: pd.DataFrame,
    pages: Pages,
    notes: Sequence[str] = (),
) -> None:
    """Write `series/<n>.js` and then `index.html` through `write(relative_path, content)`.

    `status` has `unique_id` and `status`, and may have `reason` and `action`. `anomalies` has `unique_id` and
    the columns of `fit.anomalies()`. `pages` pairs a `unique_id` with the result of `series_page`; it is read
    once, a bundle at a time. Files are numbered, so no series name ever becomes part of a path.
    """
    headlines: Headlines = {}
    for number, bundle in enumerate(_bundles(pages, headlines)):
        # A script, because browsers refuse to fetch data files from a page that was opened from disk.
        write(f"series/{number}.js", f"receiveBundle({number},{bundle});\n".encode())
    write("index.html", _render(title, _overview(status, anomalies, headlines), notes, []).encode())


def single_file_report(
    *, title: str, status: pd.DataFrame, anomalies: pd.DataFrame, pages: Pages, notes: Sequence[str] = ()
) -> str:
    """The report of `write_report` as one HTML document, to be saved as UTF-8."""
    headlines: Headlines = {}
    bundles = list(_bundles(pages, headlines))
    return _render(title, _overview(status, anomalies, headlines), notes, bundles)


def _bundles(pages: Pages, headlines: Headlines) -> Iterator[str]:
    """JSON lists of pages, each of about BUNDLE_BYTES. Records in `headlines` where each page went."""
    bundle: list[str] = []
    number = size = 0
    for unique_id, page in pages:
        headline, body = split_page(page)
        headlines[str(unique_id)] = headline | {"page": [number, len(bundle)]}
        bundle.append(base64.b64encode(body).decode())
        size += len(bundle[-1])
        if size >= BUNDLE_BYTES:
            yield encoding.to_json(bundle)
            bundle, number, size = [], number + 1, 0
    if bundle:
        yield encoding.to_json(bundle)


def _overview(status: pd.DataFrame, anomalies: pd.DataFrame, headlines: Headlines) -> dict[str, Any]:
    events, by_series = _ranked_events(anomalies)
    described = status.reindex(columns=["unique_id", "status", "reason", "action"])
    series = [
        {
            "id": str(name),
            "failed": state != "ok",
            "reason": encoding.text(why),
            "action": encoding.text(action),
        }
        | headlines.get(str(name), {})
        | by_series.get(str(name), {"events": 0})
        for name, state, why, action in described.itertuples(index=False)
    ]
    return {"series": series, "events": events, "eventCount": len(anomalies)}


def _ranked_events(anomalies: pd.DataFrame) -> tuple[list[dict[str, Any]], Mapping[str, dict[str, Any]]]:
    """The strongest events of all, and for each series its number of events and top score."""
    if anomalies.empty:
        return [], {}
    ranked = anomalies.iloc[np.argsort(-anomalies["score"].to_numpy(float), kind="stable")]
    listed = ranked.head(EVENTS_IN_OVERVIEW)
    records = encoding.event_records(listed)
    for record, name in zip(records, listed["unique_id"], strict=True):
        record["id"] = str(name)
    totals = ranked.groupby("unique_id", observed=True)["score"].agg(["size", "max"])
    return records, {
        str(name): {"events": int(count), "score": encoding.number(top)}
        for name, count, top in totals.itertuples()
    }


def _render(title: str, overview: dict[str, Any], notes: Sequence[str], bundles: list[str]) -> str:
    return _template().render(
        title=title,
        notes=notes,
        overview=encoding.to_json(overview),
        bundles=bundles,
        style=_asset("report.css"),
        script="\n".join(_asset(name) for name in ("elements.js", "charts.js", "series.js", "overview.js")),
    )


@functools.cache
def _template() -> jinja2.Template:
    return jinja2.Template(_asset("report.html"), autoescape=True, undefined=jinja2.StrictUndefined)


def _asset(name: str) -> str:
    return (resources.files("str_pipeline.report") / "assets" / name).read_text(encoding="utf-8")
