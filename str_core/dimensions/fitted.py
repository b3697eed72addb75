"""The coherent tables of a panel whose parts and totals have been fitted."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import cached_property, partial
from types import SimpleNamespace
from typing import Any, Literal

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats
from str_core.base.errors import InputError, warn
from str_core.base.plain import is_count
from str_core.data.tables import Table
from str_core.dimensions import restating
from str_core.dimensions.borrowing import Lender, Loan, loan_for
from str_core.dimensions.coherent import adjustments, moved_forecast, reconciled_forecasts
from str_core.dimensions.columns import FORECASTS, Member, named, with_forecast
from str_core.dimensions.futures import futures_of
from str_core.dimensions.hierarchy import Key, describe
from str_core.dimensions.panel import Panel
from str_core.inference.forecasting import LONGEST_HORIZON, forecast_table
from str_core.inference.state import FittedState
from str_core.inference.tables import Levels, at_levels, normal_quantile, on_original_scale, require_scale

# The intervals at this level are the weights, so that results do not depend on the level that is asked for.
WEIGHING_LEVEL = 95

Members = dict[Key, Member]
ForEach = Callable[[Callable[[Key], Member | None]], Mapping[Key, Member | None]]
"""Applies a function to the key of each fitted series, and deals with failures."""


@dataclass(frozen=True, eq=False)
class FittedPanel:
    panel: Panel
    states: Mapping[Key, FittedState]
    restated: Mapping[int, restating.Restated]

    @cached_property
    def _loans(self) -> dict[Key, Loan]:
        hierarchy, model, states = self.panel.hierarchy, self.panel.model, self.states
        lenders: dict[Key, list[Lender]] = {key: [] for key in hierarchy.parts}
        for total in np.argsort(np.diff(hierarchy.sums.indptr), kind="stable"):
            if state := states.get(key := hierarchy.totals[total]):
                lender = Lender(describe(hierarchy.keys, key), state)
                for part in hierarchy.keys_of(total):
                    lenders[part].append(lender)
        loans = {key: loan_for(model, states[key], own) for key, own in lenders.items() if key in states}
        return {key: loan for key, loan in loans.items() if loan}

    def notes(self) -> dict[Key, list[str]]:
        """What people should know of each total, and of each part that borrows."""
        hierarchy, notes = self.panel.hierarchy, {}
        for total, key in enumerate(hierarchy.totals):
            notes[key] = self.panel.sums.notes(total) + [restating.NOTE] * (total in self.restated)
            if failed := [part for part in hierarchy.keys_of(total) if part not in self.states]:
                notes[key].append(
                    f"It holds {len(failed):,} series that could not be fitted, such as "
                    f"{describe(hierarchy.keys, failed[0])}, so its results exceed the sum of the others'."
                )
        return notes | {key: [loan.note] for key, loan in self._loans.items()}

    def components(
        self, each: ForEach, level: Levels, scale: Literal["fit", "original"], damping: float | None
    ) -> dict[Key, Table]:
        """The tables of `to_frame`, whose adjusted series add up."""
        require_scale(scale)
        weighed = self._components(each, WEIGHING_LEVEL, damping)
        found = adjustments(self.panel.hierarchy, weighed.items())

        def table(key: Key, member: Member) -> Table:
            table = found[key].applied(member.table) if found else member.table
            return _with_per(_on_original_scale(table, member) if scale == "original" else table, member)

        return _at_levels(weighed, lambda one: self._components(each, one, damping), table, level)

    def _components(self, each: ForEach, level: float, damping: float | None) -> Members:
        panel, hierarchy = self.panel, self.panel.hierarchy

        def member(key: Key) -> Member:
            state, loan, per = self.states[key], self._loans.get(key), panel.model.per
            table = loan.components(level, damping) if loan else state.table(level, "fit", None, damping)
            return self._member(key, table, state.sample.rows.numbers(per) if per else None)

        members = _made(each(member))
        for total, restated in self.restated.items():
            if own := members.get(key := hierarchy.totals[total]):
                parts = [hierarchy.parts[part] for part in panel.turnover[total].left]
                ended = [members[part] for part in parts if part in members]
                members[key] = restating.as_it_was(own, restating.links_of(panel, total, restated), ended)
        return members

    def times_ahead(self, horizon: int) -> pd.Index:
        if not is_count(horizon, 1, LONGEST_HORIZON):
            raise InputError(f"`horizon` counts steps, from 1 to {LONGEST_HORIZON:,}. It is {horizon!r}.")
        return self.panel.grid.following(horizon)

    def forecasts(
        self,
        each: ForEach,
        times: pd.Index,
        future: Any,
        level: Levels,
        damping: float | None,
        *,
        mean: bool = False,
    ) -> dict[Key, Table]:
        """The tables of `forecast` at these times, for the series that have not ended."""
        panel, hierarchy = self.panel, self.panel.hierarchy
        futures, per = futures_of(panel, times, future)

        def members_at(level: float) -> Members:
            def member(key: Key) -> Member | None:
                if key in panel.ended:
                    return None
                is_open = _is_open(self.states[key], times)
                rows = np.flatnonzero(is_open) if is_open.any() else [0]
                given = futures[key].iloc[rows] if key in futures else None
                ahead = partial(_forecast, times[rows], given, level, mean)
                loan = self._loans.get(key)
                table = loan.forecast(ahead, damping) if loan else ahead(damping, self.states[key])
                return _closed(self._member(key, table, per.get(key)), times, is_open)

            return _made(each(member))

        if not (weighed := members_at(WEIGHING_LEVEL)):
            raise InputError("Only series that have ended could be fitted, so there is nothing to forecast.")
        ended = panel.ended
        if lacking := [key for key in hierarchy.parts if key not in weighed and key not in ended]:
            warn(
                f"{len(lacking):,} series have no forecast, such as {describe(hierarchy.keys, lacking[0])}. "
                "Their totals still hold them, and so exceed the sum of the rows that are given."
            )
        found = reconciled_forecasts(hierarchy, weighed, ended)
        means = reconciled_forecasts(hierarchy, weighed, ended, "forecast_mean") if mean else {}

        def table(key: Key, member: Member) -> Table:
            table = moved_forecast(member, found[key])
            if mean:
                table.columns["forecast_mean"] = np.clip(means[key], *member.bounds)
            return _with_per(table, member)

        return _at_levels(weighed, members_at, table, level)

    def _member(self, key: Key, table: Table, per: Floats | None) -> Member:
        state = loan.state if (loan := self._loans.get(key)) else self.states[key]
        return Member(table, state.reported_transform, state.bounds, per)


def _made(members: Mapping[Key, Member | None]) -> Members:
    return {key: member for key, member in members.items() if member}


def _with_per(table: Table, member: Member) -> Table:
    return table if member.per is None else Table(table.rows, table.columns | {"per": member.per})


def _at_levels(
    weighed: Members,
    members_at: Callable[[float], Members],
    table: Callable[[Key, Member], Table],
    levels: Levels,
) -> dict[Key, Table]:
    if not isinstance(levels, str) and hasattr(levels, "__iter__"):
        levels = list(levels)
    made: dict[float, Members] = {WEIGHING_LEVEL: weighed}

    def table_at(key: Key, level: float) -> Table:
        normal_quantile(level)
        if level not in made:
            made[level] = members_at(level)
        return table(key, made[level][key])

    return {key: at_levels(partial(table_at, key), levels) for key in weighed}


def _forecast(
    times: pd.Index,
    future: pd.DataFrame | None,
    level: float,
    mean: bool,
    damping: float | None,
    state: FittedState,
) -> Table:
    """A series that is late is forecast across its gap."""
    if future is not None or not state.sample.following(len(times)).equals(times):
        # An index of whole numbers would be taken for row numbers.
        index = times.astype(float) if times.dtype.kind in "iu" else times
        future = pd.DataFrame(index=index) if future is None else future.set_axis(index)
    return Table(times, forecast_table(state, len(times), future, level, damping, mean=mean).columns)


def _is_open(state: FittedState, times: pd.Index) -> np.ndarray:
    clock = state.sample.rows.clock
    if clock.is_always_open or (local := state.sample.later(times).rows.local) is None:
        return np.ones(len(times), dtype=bool)
    return clock.is_open(local)


def _closed(member: Member, times: pd.Index, is_open: np.ndarray) -> Member:
    """A part adds nothing on days or at hours when it has never had a row."""
    if is_open.all():
        return member
    latest = np.maximum(np.cumsum(is_open) - 1, 0)
    columns = {name: cells[latest] for name, cells in member.table.columns.items()}
    member = member._replace(table=Table(times, columns))
    scaled = {name: cells * is_open for name, cells in columns.items() if name in FORECASTS}
    table = with_forecast(member, scaled["forecast"])
    table.columns.update(scaled)
    return member._replace(table=table, bounds=(min(member.bounds[0], 0.0), member.bounds[1]))


def _on_original_scale(table: Table, member: Member) -> Table:
    """The table may have components for which its fit has no terms, so they stand in for those."""
    parts = [name.split("_", 1) for name in named(table, "seasonal_", "effect_")]
    terms: list[Any] = [SimpleNamespace(role=role, label=label) for role, label in parts]
    return Table(table.rows, on_original_scale(table.columns, terms, member.transform))
