"""A part that is too short for a seasonal pattern of its own borrows that of a total.

The part is divided by the total's seasonal factors and fitted again, and its results are multiplied by them.
"""

from collections.abc import Callable, Iterable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats
from str_core.base.errors import InputError, collected_warnings
from str_core.data.tables import NUMERICAL_ERRORS, Table
from str_core.dimensions.columns import FORECASTS, Member, named, with_components, with_forecast
from str_core.inference.state import FittedState
from str_core.inference.tables import column_name
from str_core.modelling.automatic import AutoModel
from str_core.modelling.fitting import fit_sample
from str_core.modelling.model import Options
from str_core.seasons.cycles import TWO_TURNS, Cycle, turns_covered

# Dividing by a smaller factor would turn the noise of quiet hours into most of the series.
SMALLEST_FACTOR = 0.1


@dataclass(frozen=True, eq=False)
class Lender:
    """A total's fit. `name` is what notes call it, and is empty for the grand total."""

    name: str
    state: FittedState

    def cycles_for(self, part: FittedState) -> dict[str, Cycle]:
        """The cycles that it would lend, by their columns. One is lent until the part has seen it twice."""
        own = _cycles(part)
        return {
            name: cycle
            for name, (cycle, has_repeated) in self._offers.items()
            if (has_repeated or name not in own) and not _has_repeated(cycle, part)
        }

    @cached_property
    def _offers(self) -> dict[str, tuple[Cycle, bool]]:
        cycles = {} if _has_negatives(self.state) else _cycles(self.state)
        return {name: (cycle, _has_repeated(cycle, self.state)) for name, cycle in cycles.items()}

    def factors(self, columns: Iterable[str], times: pd.Index) -> dict[str, Floats]:
        """The seasonal factors of these columns at these times."""
        table, inverse = self.state.table(95, "fit", times), self.state.reported_transform.inverse
        # Without its covariates the total has no fitted values at these times, so its usual one stands in.
        base = _without_seasons(table)
        if np.isnan(base).any():
            base = np.full(len(times), np.nanmedian(_without_seasons(self.state.table(95, "fit"))))
        factors, below = {}, inverse(base)
        for name in columns:
            above = inverse(base + table.columns[name])
            factor = np.divide(above, below, np.ones(len(base)), where=below > 0)
            factors[name] = np.maximum(factor, SMALLEST_FACTOR)
        return factors


@dataclass(frozen=True, eq=False)
class Loan:
    """The seasonal `columns` that a `part` takes from a `lender`. `state` is its fit without them."""

    part: FittedState
    lender: Lender
    columns: list[str]
    state: FittedState

    @property
    def note(self) -> str:
        lender = self.lender.name or "the grand total"
        return f"It is short, so the long tables take its {', '.join(self.columns)} from {lender}."

    def components(self, level: float, damping: float | None) -> Table:
        """The table of `Fit.to_frame` on the scale of the fit, with the borrowed patterns."""
        table, transform = self.state.table(level, "fit", None, damping), self.state.reported_transform
        new = {}
        fitted = table.columns["fitted"]
        fitted = np.where(np.isnan(fitted), table.columns["trend"], fitted)
        for name, factor in self.lender.factors(self.columns, table.rows).items():
            before, fitted = fitted, transform.forward(transform.inverse(fitted) * factor)
            new[name] = table.columns.get(name, 0.0) + fitted - before
        return with_components(table, new, transform.forward(self.part.sample.values))

    def forecast(self, ahead: Callable[[float | None, FittedState], Table], damping: float | None) -> Table:
        """The table that `ahead` makes from a damping and a fit, with the borrowed patterns.

        They may not suit the part, so its interval stays at least as wide as the one that it has alone.
        """
        # A slope that is measured over a part of a cycle is mostly noise, so it is not continued.
        table, alone = ahead(damping or 0.0, self.state), ahead(damping, self.part)
        transform, bounds = self.state.reported_transform, self.state.bounds
        for name, factor in self.lender.factors(self.columns, table.rows).items():
            before = table.columns
            scaled = {one: np.clip(before[one] * factor, *bounds) for one in FORECASTS if one in before}
            table = with_forecast(Member(table, transform), scaled["forecast"], name)
            change = scaled["forecast"] - before["forecast"]
            table.columns.update(scaled | {one: before[one] + change for one in before if "fitted" in one})
        for name, wider in (("forecast_lower", np.minimum), ("forecast_upper", np.maximum)):
            moved = table.columns["forecast"] + alone.columns[name] - alone.columns["forecast"]
            table.columns[name] = np.clip(wider(table.columns[name], moved), *bounds)
        return table


def loan_for(model: Options, part: FittedState, lenders: Iterable[Lender]) -> Loan | None:
    """Borrow from the first of the `lenders` that lends the most patterns, so list the smallest first."""
    offers = [(lender, lender.cycles_for(part)) for lender in lenders]
    if not any(lent for _, lent in offers) or _has_negatives(part):
        return None
    lender, lent = max(offers, key=lambda offer: len(offer[1]))
    sample, model = part.sample, replace(model, family=None)
    if isinstance(model, AutoModel):
        model = replace(model, periods=[cycle for name, cycle in _cycles(part).items() if name not in lent])
    values = sample.values / np.prod(list(lender.factors(lent, sample.index).values()), axis=0)
    try:
        with collected_warnings():
            return Loan(part, lender, list(lent), fit_sample(model, replace(sample, values=values)).state)
    except (InputError, *NUMERICAL_ERRORS):
        return None


def _has_negatives(state: FittedState) -> bool:
    """Factors mean nothing for data of either sign."""
    return bool((state.sample.values < 0).any())


def _cycles(state: FittedState) -> dict[str, Cycle]:
    seasons = (term for term in state.terms if term.role == "seasonal")
    return {column_name(term): term.cycle for term in seasons if hasattr(term, "cycle")}


def _has_repeated(cycle: Cycle, state: FittedState) -> bool:
    return turns_covered(cycle, state.sample.rows.take(state.problem.weights > 0)) >= TWO_TURNS


def _without_seasons(table: Table) -> Floats:
    return table.columns["fitted"] - sum(table.columns[name] for name in named(table, "seasonal_"))
