"""Assembles pages into a report: a folder for any number of series, or one file."""

import functools
import hashlib
import textwrap
from collections.abc import Callable, Iterator, Sequence
from itertools import chain

import jinja2
import pandas as pd

from str_pipeline.report import scripts
from str_pipeline.report.bundles import Bundle, Pages, page_bundles
from str_pipeline.report.encoding import Plain, to_json
from str_pipeline.report.overview import Keys, overview_of, require_tables
from str_pipeline.report.situation import Situation

EDITION_FILE = "series/edition.js"
LONGEST_REASON = 500


def write_report(
    write: Callable[[str, bytes], None],
    *,
    title: str,
    status: pd.DataFrame,
    anomalies: pd.DataFrame,
    pages: Pages,
    notes: Sequence[str] = (),
    situation: Situation | None = None,
    reuse: Callable[[str], bool] = lambda path: False,
    portraits: Pages = (),
    keys: Keys | None = None,
) -> None:
    """Write the files of the folder `series`, and then `index.html`. No series' name becomes part of a path.

    Parameters
    ----------
    write
        It is called with each file's relative path and content.
    title
        The report's.
    status
        `unique_id` and `status`, which is "ok", "waiting", "failed" or "vanished". It may have `reason`,
        `action`, `stale`, and the `name` to show.
    anomalies
        `unique_id` and the columns of `fit.anomalies()` or `monitor.events()`.
    pages
        Pairs of a `unique_id` and the result of `series_page`. They are read once, a few at a time.
    notes
        Sentences for the foot of the report.
    situation
        A pipeline's ledger of events. Without it, the open events are found in `anomalies`.
    reuse
        It is offered the path of each file that is named after its content, and returns True if it has put
        an earlier file of that name in place. That file is then not written.
    portraits
        What a pipeline keeps apart from its pages, so that a new row does not rewrite it.
    keys
        If some series are totals, the keys of each `unique_id`. Each total then leads to its parts.
    """
    require_tables(status, anomalies)
    headlines: dict[str, Plain] = {}
    apart: dict[str, Plain] = {}
    for bundle in chain(_bundles(pages, headlines), page_bundles(portraits, apart)):
        if not reuse(path := f"series/{bundle.name}.js"):
            write(path, bundle.as_script())
    for name in apart.keys() & headlines.keys():
        headlines[name]["portrait"] = apart[name]["page"]
    data = _data(overview_of(status, anomalies, headlines, situation, keys))
    # An open or cached index.html asks this file whether it is still the newest.
    edition = hashlib.sha256(to_json([title, list(map(str, notes)), data]).encode()).hexdigest()[:12]
    write(EDITION_FILE, f"receiveEdition({to_json(edition)});\n".encode())
    write("index.html", _render(title, data, notes, edition, []).encode(errors="replace"))


def with_failure(edition_file: bytes, time: float, reason: str) -> bytes:
    """The file that an open report keeps asking, with word of a failed run. `time` is seconds since 1970."""
    edition = edition_file.decode().split('"')[1]
    failure = {"time": time, "reason": textwrap.shorten(reason, LONGEST_REASON, placeholder=" …")}
    return f"receiveEdition({to_json(edition)},{to_json(failure)});\n".encode()


def single_file_report(
    *, title: str, status: pd.DataFrame, anomalies: pd.DataFrame, pages: Pages, notes: Sequence[str] = ()
) -> str:
    """The report of `write_report` as one HTML document, to be saved as UTF-8.

    Parameters
    ----------
    title, status, anomalies, pages, notes
        As for `write_report`.
    """
    require_tables(status, anomalies)
    headlines: dict[str, Plain] = {}
    bundles = list(_bundles(pages, headlines))
    return _render(title, _data(overview_of(status, anomalies, headlines, None)), notes, "", bundles)


def _bundles(pages: Pages, headlines: dict[str, Plain]) -> Iterator[Bundle | scripts.Script]:
    yield from page_bundles(pages, headlines)
    yield scripts.for_series()
    if headlines:
        yield scripts.library()


def _data(overview: Plain) -> str:
    return to_json(overview | {"library": scripts.library().name, "seriesScript": scripts.for_series().name})


def _render(
    title: str, data: str, notes: Sequence[str], edition: str, bundles: list[Bundle | scripts.Script]
) -> str:
    return _template().render(
        title=title,
        notes=notes,
        edition=edition,
        overview=data,
        bundles=bundles,
        style=scripts.asset("report.css"),
        script=scripts.for_overview(),
    )


@functools.cache
def _template() -> jinja2.Template:
    return jinja2.Template(scripts.asset("report.html"), autoescape=True, undefined=jinja2.StrictUndefined)
