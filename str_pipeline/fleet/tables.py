"""Joins the tables of series that may have different components."""

from collections.abc import Mapping

import pandas as pd

from str_core.data.tables import stacked
from str_pipeline.reading.cells import TEXT


def combined(tables: Mapping[str, pd.DataFrame], *, keyed: bool) -> pd.DataFrame:
    """One long table, with `unique_id` first if it is `keyed`. A series' missing components are empty."""
    frame = stacked(tables.values())
    if keyed:
        names = pd.Series(list(tables), dtype=TEXT).repeat([len(table) for table in tables.values()])
        frame.insert(0, "unique_id", names.array)
    return frame
