"""Columns that are kept in folder names, as in `sales/shop=north/part-0.parquet`."""

import re
from collections.abc import Sequence
from dataclasses import replace
from urllib.parse import unquote

import pandas as pd

from str_pipeline.reading.cells import TEXT, Cells, fold, requested_columns
from str_pipeline.reading.options import ReadOptions

_PARTITION = re.compile(r"(?:^|(?<=[/\\]))([^/\\=]+)=([^/\\]*)(?=[/\\])")
_NULL = "__HIVE_DEFAULT_PARTITION__"


def with_partitions(cells: Cells, path: str, options: ReadOptions, extra_columns: Sequence[str]) -> Cells:
    """Add the columns that the folder names in `path` give.

    If the time or the value is still to be inferred, only the columns that were asked for are added, so that
    the others cannot be mistaken for those.
    """
    named = requested_columns(options) | set(map(fold, extra_columns))
    added = {
        name: pd.Series("" if text == _NULL else unquote(text).strip(), index=cells.frame.index, dtype=TEXT)
        for name, text in ((unquote(name), text) for name, text in _PARTITION.findall(path.partition("?")[0]))
        if cells.find(name) is None and (fold(name) in named or (options.time and options.value))
    }
    return replace(cells, frame=cells.frame.join(pd.DataFrame(added))) if added else cells
