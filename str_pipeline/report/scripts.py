"""The report's scripts. Only the overview's is in `index.html`, which every run has to write again."""

import functools
import zlib
from importlib import metadata, resources
from pathlib import Path

from str_pipeline.report.bundles import Bundle

# The files of each script, in the order in which they run.
OVERVIEW = "elements numbers times lists files miniatures events tables overview routing"
SERIES = (
    "pages layers ranges traces zoom gestures readout chart shapes forecasts understanding spotlight series"
)
LIBRARY_FILE = "plotly/package_data/plotly.min.js"


def asset(path: str) -> str:
    return (resources.files("str_pipeline.report") / "assets" / path).read_text(encoding="utf-8")


def for_overview() -> str:
    return _joined("overview", OVERVIEW)


@functools.cache
def for_series() -> Bundle:
    return Bundle.of([zlib.compress(_joined("series", SERIES).encode())])


def library() -> Bundle:
    """plotly.js, from the installed package. Its Python side is slow to import, and is not needed."""
    return Bundle(f"plotly-{metadata.version('plotly')}", _compressed_library)


@functools.cache
def _compressed_library() -> list[bytes]:
    script = metadata.distribution("plotly").locate_file(LIBRARY_FILE)
    return [zlib.compress(Path(str(script)).read_bytes(), 4)]


def _joined(folder: str, names: str) -> str:
    return "\n".join(['"use strict";', *(asset(f"{folder}/{name}.js") for name in names.split())])
