"""Changes some columns of a series' table of results, and keeps the others in step with them."""

import math
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Floats
from str_core.data.tables import Table
from str_core.data.transforms import Transform

ENDS = ("_lower", "_upper")
FORECASTS = ("forecast", "forecast_lower", "forecast_upper", "forecast_mean")


class Member(NamedTuple):
    """A part or a total.

    Attributes:
        table: That of `Fit.forecast`, or of `Fit.to_frame` on the scale of the fit, at one level.
        per: The denominator of each row, if it is a rate.
    """

    table: Table
    transform: Transform = Transform()
    bounds: tuple[float, float] = (-math.inf, math.inf)
    per: Floats | None = None


def named(table: Table, *kinds: str) -> list[str]:
    """The components whose names start with one of these, without their bounds."""
    return [name for name in table.columns if name.startswith(kinds) and f"{name}_lower" in table.columns]


def effects_between(table: Table, above: str, below: str) -> list[str]:
    """The effects that make up the gap between two columns. Their names do not tell, but their values do."""
    names, columns = named(table, "effect_"), table.columns
    if not (names and above in columns and below in columns):
        return []
    cells = np.array([*(columns[name] for name in names), columns[above] - columns[below]]).T
    cells = cells[np.isfinite(cells[:, -1])]
    shares = np.linalg.lstsq(np.nan_to_num(cells[:, :-1]), cells[:, -1])[0]
    return [name for name, share in zip(names, shares, strict=True) if share > 0.25]


def with_columns(table: Table, new: Mapping[str, Floats]) -> Table:
    """Intervals move with their columns. A column that is added gets one as wide as that of `fitted`."""
    old, columns = table.columns, dict(table.columns)
    for name, values in new.items():
        columns[name], like = values, name if name in old else "fitted"
        if f"{like}_lower" in old:
            columns |= {name + end: values + (old[like + end] - old[like]) for end in ENDS}
    order = list(old)
    for name in columns:
        if name not in old:
            kinds = ("trend", "seasonal_") + (() if name.startswith("seasonal_") else ("effect_",))
            last = max(place for place, one in enumerate(order) if one.startswith(kinds))
            order.insert(len(order) if name.startswith("calendar_") else last + 1, name)
    return Table(table.rows, {name: columns[name] for name in order})


def with_components(table: Table, new: Mapping[str, Floats], y: Floats) -> Table:
    """Replace components and `y` in a table of `to_frame`, with all that is derived from them."""
    old = table.columns

    def change(names: list[str]) -> Floats:
        return sum((new[name] - old.get(name, 0.0) for name in names if name in new), np.zeros(len(y)))

    fitted = old["fitted"] + change(list(new))
    cycles = [name for name in new if name.startswith("seasonal_")]
    seasons = sum(old[name] for name in named(table, "seasonal_")) + change(cycles)
    derived = {"y": y, "fitted": fitted, "adjusted": y - seasons, "remainder": y - fitted}
    if "level" in old:
        derived["level"] = old["level"] + change(["trend", *effects_between(table, "level", "trend")])
    if "calendar_adjusted" in old:
        calendar = effects_between(table, "adjusted", "calendar_adjusted")
        derived["calendar_adjusted"] = y - seasons - sum(new.get(name, old[name]) for name in calendar)
    return with_columns(table, {**new, **derived})


def with_forecast(member: Member, forecast: Floats, column: str = "remainder") -> Table:
    """Move a forecast, and give the change to a component, so that the components still lead to it."""
    table, transform = member.table, member.transform
    before = table.columns["forecast"]
    if transform.power is None:
        taken = table.columns.get(column, 0.0) + (forecast - before)
    else:
        above, below = forecast + transform.shift, before + transform.shift
        factor = np.divide(above, below, np.ones(len(before)), where=below > 0)
        taken = table.columns.get(column, 1.0) * factor
    return with_columns(table, {"forecast": forecast, column: taken})
