"""A series' page of the report."""

from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core.data.tables import Table
from str_pipeline.report.axis import Axis
from str_pipeline.report.contents import Contents
from str_pipeline.report.events import plain_event
from str_pipeline.report.portrait import USUAL_LEVEL
from str_pipeline.stages.series.fits import Current
from str_pipeline.stages.series.forecasts import Log
from str_pipeline.stages.stamps import stamps_at


def fields(
    current: Current,
    scores: Table,
    components: Table,
    found: pa.Table,
    forecast: Table | None,
    log: Log,
    notes: list[str],
    conditions: dict[str, str],
) -> dict[str, Any]:
    """The page draws the recent rows, which are all of them unless the series is incremental."""
    task, wanted = current.task, current.task.settings.forecast
    contents = Contents(
        current.outlook.portrait,
        scores,
        components.take(task.recent),
        forecast,
        list(map(plain_event, found.to_pylist())) if found.num_rows else [],
        _come_due(log, task.stamps) if log else None,
        levels={"components": USUAL_LEVEL} | ({"forecast": wanted.level} if wanted else {}),
        warnings=[note for note in notes if note not in conditions.values()],
        conditions=conditions,
        rows=task.job.rows,
        are_parts_as_in_forecast=current.outlook.transform[0] is None,
    )
    return {"page": contents.page(), "zone": Axis(task.settings.model.timezone).zone_of(task.stamps)}


def _come_due(log: Log, like: pd.Index) -> Table:
    """The logged forecasts whose value is known, on stamps that are `like` the series' own."""
    if not (due := ~np.isnan(log["y"])).any():
        return Table(like[:0], {})
    columns = {name: cells[due] for name, cells in log.items()}
    return Table(stamps_at(columns.pop("position"), like), columns)
