"""A part that is too short for a seasonal pattern of its own borrows that of a total.

The part is divided by the total's seasonal factors and fitted again, and its results are multiplied by them.
"""

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats
from str_core.base.errors import InputError, collected_warnings
from str_core.data.tables import NUMERICAL_ERRORS, Table
from str_core.dimensions.columns import FORECASTS, Member, named, with_components, with_forecast
from str_core.dimensions.hierarchy import Hierarchy, Key
from str_core.inference.state import FittedState
from str_core.inference.tables import column_name
from str_core.modelling.automatic import AutoModel
from str_core.modelling.fitting import fit_sample
from str_core.modelling.model import Options
from str_core.seasons.cycles import TWO_TURNS, Cycle, turns_covered

# Dividing by a smaller factor would turn the noise of quiet hours into most of the series.
SMALLEST_FACTOR = 0.1


@dataclass(frozen=True, eq=False)
class Loan:
    """The `cycles`, by their columns, that a `part` takes from the total `lender`."""

    model: Options
    part: FittedState
    lender: Key
    parent: FittedState
    cycles: dict[str, Cycle]

    @cached_property
    def state(self) -> FittedState | None:
        """The fit of the part without the borrowed patterns, if there can be one."""
        sample, model = self.part.sample, replace(self.model, family=None)
        if isinstance(model, AutoModel):
            own = _cycles(self.part)
            model = replace(model, periods=[own[name] for name in own if name not in self.cycles])
        values = sample.values / np.prod(list(self._factors(sample.index).values()), axis=0)
        try:
            with collected_warnings():
                return fit_sample(model, replace(sample, values=values)).state
        except (InputError, *NUMERICAL_ERRORS):
            return None

    def _factors(self, times: pd.Index) -> dict[str, Floats]:
        table, inverse = self.parent.table(95, "fit", times), self.parent.reported_transform.inverse
        # Without its covariates the total has no fitted values at these times, so its usual one stands in.
        base = _without_seasons(table)
        if np.isnan(base).any():
            base = np.full(len(times), np.nanmedian(_without_seasons(self.parent.table(95, "fit"))))
        factors, below = {}, inverse(base)
        for name in self.cycles:
            factor = np.divide(
                inverse(base + table.columns[name]), below, np.ones(len(base)), where=below > 0
            )
            factors[name] = np.maximum(factor, SMALLEST_FACTOR)
        return factors

    def components(self, member: Member) -> Table:
        """Put the patterns into a table of the components of `state`."""
        table, transform, new = member.table, member.transform, {}
        fitted = table.columns["fitted"]
        fitted = np.where(np.isnan(fitted), table.columns["trend"], fitted)
        for name, factor in self._factors(table.rows).items():
            before, fitted = fitted, transform.forward(transform.inverse(fitted) * factor)
            new[name] = table.columns.get(name, 0.0) + fitted - before
        return with_components(table, new, transform.forward(self.part.sample.values))

    def forecast(self, member: Member, alone: Table) -> Member:
        """Put the patterns into the forecasts of `state`.

        They may not suit the part, so its interval stays at least as wide as the one that it has `alone`.
        """
        table = member.table
        for name, factor in self._factors(table.rows).items():
            scaled = {
                one: np.clip(cells * factor, *member.bounds)
                for one, cells in table.columns.items()
                if one in FORECASTS
            }
            before, table = (
                table.columns,
                with_forecast(member._replace(table=table), scaled["forecast"], name),
            )
            change = scaled["forecast"] - before["forecast"]
            table.columns.update(scaled | {one: before[one] + change for one in before if "fitted" in one})
        for name, wider in (("forecast_lower", np.minimum), ("forecast_upper", np.maximum)):
            moved = table.columns["forecast"] + alone.columns[name] - alone.columns["forecast"]
            table.columns[name] = np.clip(wider(table.columns[name], moved), *member.bounds)
        return member._replace(table=table)


def loans(hierarchy: Hierarchy, states: Mapping[Key, FittedState], model: Options) -> dict[Key, Loan]:
    """Each part borrows from the smallest of its totals that lends the most patterns.

    A pattern is lent until the part has seen it twice. Factors mean nothing for data of either sign.
    """
    holders, sizes, found = hierarchy.sums.T.tocsr(), np.diff(hierarchy.sums.indptr), {}
    offers = {
        total: {name: (cycle, _has_repeated(cycle, state)) for name, cycle in _cycles(state).items()}
        for total, key in enumerate(hierarchy.totals)
        if (state := states.get(key)) and not (state.sample.values < 0).any()
    }
    for number, key in enumerate(hierarchy.parts):
        if not (state := states.get(key)) or (state.sample.values < 0).any():
            continue
        totals = holders.indices[holders.indptr[number] : holders.indptr[number + 1]].tolist()
        own, most = _cycles(state), 0
        for total in sorted(totals, key=sizes.__getitem__):
            lent = {
                name: cycle
                for name, (cycle, has_repeated) in offers.get(total, {}).items()
                if (has_repeated or name not in own) and not _has_repeated(cycle, state)
            }
            if len(lent) > most:
                lender, most = hierarchy.totals[total], len(lent)
                found[key] = Loan(model, state, lender, states[lender], lent)
    return found


def _cycles(state: FittedState) -> dict[str, Cycle]:
    seasons = (term for term in state.terms if term.role == "seasonal")
    return {column_name(term): term.cycle for term in seasons if hasattr(term, "cycle")}


def _has_repeated(cycle: Cycle, state: FittedState) -> bool:
    return turns_covered(cycle, state.sample.rows.take(state.problem.weights > 0)) >= TWO_TURNS


def _without_seasons(table: Table) -> Floats:
    return table.columns["fitted"] - sum(table.columns[name] for name in named(table, "seasonal_"))
