"""What runs need to know of a fit, worked out when it is made so that new rows need not load it."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import Fit
from str_core.base.arrays import median
from str_core.data.tables import Table
from str_core.data.transforms import Transform
from str_pipeline.report.portrait import USUAL_LEVEL
from str_pipeline.stages.stamps import positions
from str_pipeline.storage import formats
from str_pipeline.storage.records import Cell


@dataclass(frozen=True)
class Outlook:
    """It stands in for the fit between refits.

    Attributes:
        at, columns: The positions and columns of `fit.to_frame()` for one and the same value. They are empty
            unless the series is incremental, and if covariates keep them from being known ahead.
        moving: The columns that move one for one with the value, such as the remainder.
        transform: The power and shift that lead to the scale of the fit.
        usual_error: The median size of the remainder in the rows that the fit has learnt from.
        portrait: What goes into each page. The rest of a portrait is stored apart, except by release 0.2.
    """

    at: np.ndarray
    columns: dict[str, np.ndarray]
    moving: list[str]
    transform: tuple[float | None, float]
    usual_error: float
    warnings: tuple[str, ...]
    portrait: dict[str, Any]

    @classmethod
    def of(cls, fit: Fit, recent: pd.Index, steps_ahead: int) -> "Outlook":
        """With `steps_ahead`, evaluate the fit at the `recent` times, in their gaps, and after them."""
        state, at, columns, moving = fit.state, np.zeros(0), {}, []
        clock, is_learnt = state.sample.rows.clock, state.estimate.weights > 0
        if steps_ahead and not fit.model.future_columns:
            between = clock.following(recent[:1], 2 * len(recent))
            stamps = recent.append(
                [between[between < recent[-1]], clock.following(recent[-1:], steps_ahead + 1)]
            )
            stamps = stamps.unique().sort_values()
            values = np.append(np.full(len(stamps) - 1, state.sample.values[is_learnt.argmax()]), np.nan)
            rows = pd.DataFrame({"y": values} | dict.fromkeys(fit.model.columns, 1.0), stamps)
            table = state.table(USUAL_LEVEL, "fit", rows).columns
            at, columns = positions(stamps)[:-1], {name: cells[:-1] for name, cells in table.items()}
            moving = [name for name, cells in table.items() if np.isnan(cells[-1])]
        scale, remainder = state.reported_transform, state.components.y - state.components.total()
        usual_error = median(np.abs(remainder[fit.weights.to_numpy() > 0]))
        portrait = {"timezone": clock.timezone}
        return cls(at, columns, moving, (scale.power, scale.shift), usual_error, fit.warnings, portrait)

    @classmethod
    def load(cls, content: Cell) -> "Outlook":
        table = formats.from_stream(content)
        columns = {name: table[name].to_numpy() for name in table.column_names}
        rest = json.loads(table.schema.metadata[b"outlook"])
        if "description" in rest:  # An older outlook has only the summary, until the next refit.
            rest["portrait"] = {"summary": rest.pop("description")}
        return cls(columns.pop("position"), columns, **rest)

    def saved(self) -> bytes:
        rest = {name: value for name, value in vars(self).items() if name not in ("at", "columns")}
        table = pa.table({"position": self.at} | self.columns, metadata={"outlook": json.dumps(rest)})
        return formats.to_stream(table)

    def components(self, stamps: pd.Index, y: np.ndarray) -> Table | None:
        """Return what `fit.to_frame(new=...)` would, or None if the outlook lacks some of those times."""
        at = positions(stamps)
        if not np.isin(at, self.at).all():
            return None
        columns = {name: cells[self.at.searchsorted(at)] for name, cells in self.columns.items()}
        values = Transform(*self.transform).forward(y)
        values = np.where(np.isfinite(values), values, np.nan)
        moved = {name: columns[name] + (values - columns["y"]) for name in self.moving}
        return Table(stamps, columns | moved | {"y": values})


def covers(content: Cell, stamps: pd.Series) -> bool:
    """Whether a stored outlook has all these times."""
    return bool(np.isin(positions(stamps), formats.from_stream(content)["position"].to_numpy()).all())
