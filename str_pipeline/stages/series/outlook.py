"""A fit's components at the recent and coming times, worked out ahead so that new rows need not load it."""

import json
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import Fit
from str_core.data.transforms import Transform
from str_pipeline.report.portrait import portrait_of
from str_pipeline.stages.stamps import positions
from str_pipeline.storage import formats
from str_pipeline.storage.records import Cell


def usual_error_of(fit: Fit) -> float:
    """The median size of the remainder in the rows that the fit has learnt from. A halt has no remainder."""
    return float(fit.remainder[fit.weights.to_numpy() > 0].abs().median())


@dataclass(frozen=True)
class Outlook:
    """A stored table of a fit's components, which stands in for the fit between refits.

    Attributes:
        table: The rows of `fit.to_frame()` for one and the same value, by position. It is empty if the
            components depend on covariates, and so cannot be known ahead.
        moving: The columns that move one for one with the value, such as the remainder.
        transform: The power and shift that lead to the scale of the fit.
        usual_error: See `usual_error_of`.
        warnings, portrait: What a page of the report says of the fit.
    """

    table: pd.DataFrame
    moving: list[str]
    transform: tuple[float | None, float]
    usual_error: float
    warnings: tuple[str, ...]
    portrait: dict[str, Any]

    @classmethod
    def of(cls, fit: Fit, recent: pd.DataFrame, steps_ahead: int) -> "Outlook":
        """Evaluate the fit at the rows in `recent`, in the gaps between them, and at the steps after them."""
        table, moving = pd.DataFrame(), []
        if not fit.model.columns:
            stamps, clock = pd.Index(recent["ds"]), fit.state.sample.rows.clock
            between = clock.following(stamps[:1], 2 * len(stamps))
            stamps = stamps.append(
                [between[between < stamps[-1]], clock.following(stamps[-1:], steps_ahead + 1)]
            )
            rows = pd.DataFrame(
                {"ds": stamps.unique().sort_values(), "y": fit.state.sample.values[fit.weights.argmax()]}
            )
            rows.loc[rows.index[-1], "y"] = np.nan
            table = fit.to_frame(new=rows).set_axis(positions(rows["ds"]))
            table, moving = table.iloc[:-1], list(table.columns[table.iloc[-1].isna()])
        scale, usual_error = fit.state.reported_transform, usual_error_of(fit)
        portrait = portrait_of(fit, with_outline=True)
        return cls(table, moving, (scale.power, scale.shift), usual_error, fit.warnings, portrait)

    @classmethod
    def load(cls, content: Cell) -> "Outlook":
        table = formats.from_stream(content)
        columns = {name: table[name].to_numpy() for name in table.column_names}
        frame = pd.DataFrame(columns, columns.pop("position"))
        rest = json.loads(table.schema.metadata[b"outlook"])
        if "description" in rest:  # An older outlook has only the summary, until the next refit.
            rest["portrait"] = {"summary": rest.pop("description")}
        return cls(frame, **rest)

    def saved(self) -> bytes:
        columns = {"position": self.table.index.to_numpy(float)} | {
            n: c.to_numpy() for n, c in self.table.items()
        }
        rest = {name: value for name, value in vars(self).items() if name != "table"}
        return formats.to_stream(pa.table(columns, metadata={"outlook": json.dumps(rest)}))

    def components(self, rows: pd.DataFrame) -> pd.DataFrame | None:
        """Return what `fit.to_frame(new=rows)` would, or None if the table lacks some of those times."""
        places = self.table.index.get_indexer(positions(rows["ds"]))
        if (places < 0).any():
            return None
        columns, cells = self.table.columns, self.table.to_numpy()[places]
        values = Transform(*self.transform).forward(rows["y"].to_numpy(float))
        values = np.where(np.isfinite(values), values, np.nan)
        cells[:, columns.isin(self.moving)] += (values - cells[:, columns.get_loc("y")])[:, None]
        cells[:, columns.get_loc("y")] = values
        return pd.DataFrame(cells, pd.Index(rows["ds"]), columns)
