"""The report's scripts. Only the overview's is in `index.html`, which every run has to write again."""

import functools
import zlib
from collections.abc import Callable
from importlib import metadata, resources
from pathlib import Path
from typing import NamedTuple

from str_pipeline.report.bundles import Bundle, name_of

# The files of each script, in the order in which they run.
OVERVIEW = "elements numbers times lists files miniatures events incidents tables overview routing"
SERIES = (
    "pages layers ranges traces zoom gestures readout chart shapes forecasts understanding parts "
    "spotlight series"
)
LIBRARY_FILE = "plotly/package_data/plotly.min.js"


class Script(NamedTuple):
    """In a folder it is a plain file, which browsers keep compiled. In a single file it is compressed."""

    name: str
    as_script: Callable[[], bytes]

    def as_json(self) -> str:
        return Bundle(self.name, [zlib.compress(self.as_script(), 4)]).as_json()


def asset(path: str) -> str:
    return (resources.files("str_pipeline.report") / "assets" / path).read_text(encoding="utf-8")


def for_overview() -> str:
    return _joined("overview", OVERVIEW)


@functools.cache
def for_series() -> Script:
    source = _joined("series", SERIES).encode()
    return Script(name_of([source]), lambda: source)


def library() -> Script:
    """plotly.js, from the installed package. Its Python side is slow to import, and is not needed."""
    package = metadata.distribution("plotly")
    return Script(f"plotly-{package.version}", Path(str(package.locate_file(LIBRARY_FILE))).read_bytes)


def _joined(folder: str, names: str) -> str:
    return "\n".join(['"use strict";', *(asset(f"{folder}/{name}.js") for name in names.split())])
