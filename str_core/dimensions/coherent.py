"""Makes the forecasts and the adjusted series of a hierarchy add up. It needs tables, and no fits.

Rates are multiplied by their denominators first, so that a total is the weighted mean of its parts.
"""

from collections.abc import Collection, Iterable, Mapping
from itertools import compress
from typing import NamedTuple

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats
from str_core.data.bounds import Bounds
from str_core.data.column_order import merged_order
from str_core.data.tables import Table
from str_core.dimensions.columns import Member, effects_between, named, with_columns, with_forecast
from str_core.dimensions.hierarchy import Hierarchy, Key
from str_core.dimensions.reconciliation import reconcile

# Under a transform an adjusted value keeps this share of itself, since zero may lie outside the domain.
LEAST_KEPT = 0.01


class _Grid:
    """Puts the rows of all the series on common times, in arrays of (series, times).

    A series' rows at one time count as their mean, as they do in its totals.
    """

    def __init__(self, hierarchy: Hierarchy, rows: Mapping[Key, pd.Index]) -> None:
        self.numbers = {key: number for number, key in enumerate(hierarchy.series)}
        first, *others = rows.values()
        places, times = pd.factorize(first.append(others), sort=True)
        counts = list(map(len, rows.values()))
        self._keys, self._edges = list(rows), np.cumsum(counts)[:-1]
        self._cells = np.repeat([self.numbers[key] for key in rows], counts) * len(times) + places
        self._shape = len(self.numbers), len(times)

    def of(self, columns: Iterable[Floats], fill: float = np.nan) -> Floats:
        values, found = np.concatenate(list(columns)), np.full(np.prod(self._shape), fill)
        is_known = ~np.isnan(values)
        counts = np.bincount(self._cells[is_known], minlength=len(found))
        sums = np.bincount(self._cells[is_known], values[is_known], len(found))
        return np.divide(sums, counts, found, where=counts > 0).reshape(self._shape)

    def back(self, cells: Floats) -> dict[Key, Floats]:
        return dict(zip(self._keys, np.split(cells.take(self._cells), self._edges), strict=True))


def bounds_of_sums(bounds: Bounds) -> Bounds:
    """Given bounds are those of the parts. A sum of them only keeps their sign."""
    if not isinstance(bounds, tuple):
        return bounds
    low, high = bounds
    return 0.0 if low is not None and low >= 0 else None, 0.0 if high is not None and high <= 0 else None


def ended_series(hierarchy: Hierarchy, has_ended: Bools) -> set[Key]:
    """The parts that have ended, and the totals that have no others."""
    flags = np.append(hierarchy.sums @ (~has_ended * 1.0) == 0, has_ended)
    return set(compress(hierarchy.series, flags))


def _sizes(member: Member) -> Floats:
    """What turns a row into an amount that can be summed, or NaN if it has no denominator."""
    per = member.per
    return np.ones(len(member.table.rows)) if per is None else np.where(per > 0, per, np.nan)


def _width(table: Table, name: str) -> Floats:
    return table.columns[f"{name}_upper"] - table.columns[f"{name}_lower"]


def reconciled_forecasts(
    hierarchy: Hierarchy,
    members: Mapping[Key, Member],
    ended: Collection[Key],
    column: str = "forecast",
) -> dict[Key, Floats]:
    """Each member's coherent values of this column. The widths of the intervals are the weights.

    Parts that have `ended` add nothing, and nor does one that skips a time. Any other part without a
    forecast is unknown: its totals still hold it, and so exceed the sum of their other parts.
    """
    grid, all_ = _Grid(hierarchy, {key: one.table.rows for key, one in members.items()}), members.values()
    sizes, given = grid.of(map(_sizes, all_)), grid.of(one.table.columns[column] for one in all_)
    estimates, errors = sizes * given, sizes * grid.of(_width(one.table, "forecast") for one in all_)
    low, high = (
        grid.of((np.nan_to_num(_sizes(one), nan=1.0) * one.bounds[side] for one in all_), limit)
        for side, limit in enumerate((-np.inf, np.inf))
    )
    seen = np.cumsum(~np.isnan(given), axis=1)
    is_out = np.isnan(estimates) & (~np.isnan(given) | ((seen > 0) & (seen < seen[:, -1:])))
    is_out[[grid.numbers[key] for key in ended]] = True
    is_out[: len(hierarchy.totals)] = False
    estimates[is_out] = errors[is_out] = low[is_out] = high[is_out] = 0.0
    # The errors of parts are correlated, so it is their widths that add up rather than their variances.
    found = reconcile(hierarchy, estimates, errors, low, high) / sizes
    return grid.back(np.where(is_out | np.isnan(found), given, found))


def moved_forecast(member: Member, forecast: Floats) -> Table:
    """The table with a coherent forecast. Its interval spans the one before the move and the one after."""
    table = with_forecast(member, np.clip(forecast, *member.bounds))
    for name, wider in (("forecast_lower", np.minimum), ("forecast_upper", np.maximum)):
        table.columns[name] = np.clip(wider(table.columns[name], member.table.columns[name]), *member.bounds)
    return table


class Adjustment(NamedTuple):
    """A series as its seasons and then its calendar effects are taken out, one after the other.

    Attributes:
        steps: (1 + names, rows), on the scale of the fit. The first is `y`, with `fitted` in its gaps.
    """

    names: list[str]
    steps: Floats

    def applied(self, table: Table) -> Table:
        """Give these seasons and calendar effects to the table. Its remainder takes up the change."""
        old, seasons = table.columns, sum(name.startswith("seasonal_") for name in self.names)
        new = {
            name: np.where(np.isnan(values), old.get(name, np.nan), values)
            for name, values in zip(self.names, self.steps[:-1] - self.steps[1:], strict=True)
        }
        change = sum(new[name] - old.get(name, 0.0) for name in new)
        new |= {"fitted": old["fitted"] + change, "remainder": old["remainder"] - change}
        new["adjusted"] = np.where(np.isnan(old["y"]), np.nan, self.steps[seasons])
        if seasons < len(self.names):
            new["calendar_adjusted"] = np.where(np.isnan(old["y"]), np.nan, self.steps[-1])
        return with_columns(table, new)


def adjustments(hierarchy: Hierarchy, members: Iterable[tuple[Key, Member]]) -> dict[Key, Adjustment]:
    """Reconcile what each step of the adjustment has taken out. The intervals of `fitted` give the weights.

    `members` is read once, and only a few columns are kept of each.
    """
    kept = {key: _for_adjustment(member) for key, member in members}
    layouts = [list(one.table.columns)[3:] for one in kept.values()]
    names = sorted(merged_order(layouts), key=lambda name: not name.startswith("seasonal_"))
    if not names:
        return {}
    grid, all_ = _Grid(hierarchy, {key: one.table.rows for key, one in kept.items()}), kept.values()
    sizes = grid.of(map(_sizes, all_))
    observed = grid.of(_sizes(one) * one.transform.inverse(one.table.columns["y"]) for one in all_)
    is_out = np.isnan(observed)
    is_out[: len(hierarchy.totals)] = False
    is_out[len(hierarchy.totals) :] &= ~_may_be_estimated(hierarchy, observed)
    variances = np.where(is_out, 0.0, sizes * grid.of(one.table.columns["error"] for one in all_)) ** 2
    own = {key: one.table.columns["filled"] for key, one in kept.items()}
    start = grid.of(one.transform.inverse(own[key]) for key, one in kept.items())
    steps = {key: [values] for key, values in own.items()}
    for name in names:
        own = {key: own[key] - one.table.columns.get(name, 0.0) for key, one in kept.items()}
        alone = {key: one.transform.inverse(own[key]) for key, one in kept.items()}
        left = grid.of(alone.values())
        low, high = (grid.of(_limit(one, own[key], side) for key, one in kept.items()) for side in (0, 1))
        least = np.where(np.isnan(observed), -np.inf, sizes * (start - high))
        most = np.where(np.isnan(observed), np.inf, sizes * (start - low))
        taken = reconcile(hierarchy, np.where(is_out, 0.0, sizes * (start - left)), variances, least, most)
        found = np.where(is_out | np.isnan(sizes * left), left, np.clip(start - taken / sizes, low, high))
        means = grid.back(left)
        for key, values in grid.back(found).items():
            # Rows at one time keep their distances from their mean, as far as their own limits allow.
            floor, ceiling = (_limit(kept[key], own[key], side) for side in (0, 1))
            values = np.clip(
                values + (alone[key] - means[key]), np.fmin(floor, values), np.fmax(ceiling, values)
            )
            steps[key].append(kept[key].transform.forward(values))
    return {key: Adjustment(names, np.array(values)) for key, values in steps.items()}


def _for_adjustment(member: Member) -> Member:
    table, columns = member.table, member.table.columns
    names = [*named(table, "seasonal_"), *effects_between(table, "adjusted", "calendar_adjusted")]
    # A row that lacks a covariate has no fitted value, but it has seasons.
    is_fitted = ~np.isnan(columns["fitted"])
    error = _width(table, "fitted") * member.transform.stretch(columns["fitted"])
    error = np.where(is_fitted, error, np.median(error[is_fitted]) if is_fitted.any() else 0.0)
    filled = np.where(is_fitted, columns["fitted"], columns["trend"])
    filled = np.where(np.isnan(columns["y"]), filled, columns["y"])
    few = {"y": columns["y"], "filled": filled, "error": error}
    return member._replace(table=Table(table.rows, few | {name: columns[name] for name in names}))


def _limit(member: Member, adjusted: Floats, side: int) -> Floats:
    """The lower or upper bound of an adjusted series. It gives way where the data itself lies beyond it."""
    y, bound = member.transform.inverse(member.table.columns["filled"]), member.bounds[side]
    if side:
        return np.fmax(y, bound)
    floor = -np.inf if member.transform.power is None else LEAST_KEPT * member.transform.inverse(adjusted)
    return np.fmin(y, np.fmax(bound, floor))


def _may_be_estimated(hierarchy: Hierarchy, observed: Floats) -> Bools:
    """(parts, times): whether each total of the part holds more than its parts' values.

    If one does not, a part without a value counts as zero there, as before it begins or on a closed day.
    """
    totals, parts = np.split(observed, [len(hierarchy.totals)])
    parts = np.nan_to_num(parts)
    is_whole = np.abs(totals - hierarchy.sums @ parts) <= 1e-9 * (hierarchy.sums @ np.abs(parts))
    return hierarchy.sums.T @ is_whole.astype(float) == 0
