"""Covariates, with coefficients that are static, change smoothly, or change with a season."""

from dataclasses import KW_ONLY, dataclass, replace
from typing import Self

import numpy as np

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError
from str_core.base.plain import as_number
from str_core.data.delays import delayed, lag_weights
from str_core.data.rows import Rows, When, as_when
from str_core.seasons.cycles import cycle_name
from str_core.terms.base import Block, ColumnBlock, Context, Term
from str_core.terms.smooth import CyclicTerm, SurfaceTerm

LONGEST_DELAY, FLATTEST_SHAPE = 10_000, 0.1


@dataclass(frozen=True)
class CovariateTerm(Term):
    """z is the `column` taken `lag` steps earlier, less its value `difference` steps before that, to the
    `power`. With `start`, z is zero before that time.

    With a `delay`, the column is first replaced by a weighted mean of its past, with that mean lag in steps.
    The weights are a gamma distribution of `delay_shape`: 1 fades exponentially, and a large one is a plain
    lag. A delay of None is estimated, together with its shape.
    """

    column: str
    _: KW_ONLY
    power: int = 1
    lag: int = 0
    difference: int = 0
    start: When | None = None
    delay: float | None = 0.0
    delay_shape: float = 1.0

    is_covariate = True

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_text("column")
        self._check_count("power", 1)
        self._check_count("lag", 0)
        self._check_count("difference", 0)
        if self.delay is not None:
            if not 0 <= as_number(self.delay) <= LONGEST_DELAY:
                self._refuse("delay", f"from 0 to {LONGEST_DELAY:,} steps, or None to have it estimated")
            self._set(delay=as_number(self.delay))
        if not as_number(self.delay_shape) >= FLATTEST_SHAPE:
            self._refuse("delay_shape", f"at least {FLATTEST_SHAPE}")
        self._check_positive("delay_shape")
        if self.start is not None:
            self._set(start=as_when(self.start, "`start`"))

    def _default_name(self) -> str:
        return (
            self.column
            + (f"_lag{self.lag}" if self.lag else "")
            + (f"_diff{self.difference}" if self.difference else "")
            + {1: "", 2: "_squared"}.get(self.power, f"_power{self.power}")
            + ("" if self.start is None else f"_from_{self.start}")
        )

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.column, *super().columns)

    def for_refit(self, given: Self) -> Self:
        """A delay that stayed open was fitted as none."""
        return replace(self, delay=self.delay or 0.0)

    def _felt(self, rows: Rows, lag: int) -> Floats:
        if not self.delay:
            return rows.lagged(self.column, lag)
        return delayed(rows, self.column, lag_weights(self.delay, self.delay_shape), lag)

    def rough_columns(self, rows: Rows, used: Bools) -> Floats:
        """A few columns that can stand for the term while delays are compared."""
        return np.where(used, self.values(rows), 0.0)[:, None]

    def _multiplier(self, rows: Rows) -> Floats:
        return self.values(rows)

    def values(self, rows: Rows) -> Floats:
        """z, or NaN where an input is missing."""
        values = self._felt(rows, self.lag)
        if self.difference:
            values = values - self._felt(rows, self.lag + self.difference)
        with np.errstate(over="ignore"):
            values = np.where(rows.between(self.start, None), values**self.power, 0.0)
        if np.any(np.abs(values) > 1e100):
            raise InputError(f"The covariate {self.label!r} exceeds 1e100. Rescale column {self.column!r}.")
        return values

    def is_known(self, rows: Rows) -> Bools:
        return super().is_known(rows) & ~np.isnan(self.values(rows))


@dataclass(frozen=True)
class StaticCovariate(CovariateTerm, kind="static_covariate"):
    """A covariate with one coefficient."""

    may_be_centred = True

    def bind(self, context: Context) -> Block:
        return ColumnBlock(self, [self.label], lambda rows: self.values(rows)[:, None], context)


@dataclass(frozen=True)
class FlexibleCovariate(CovariateTerm, SurfaceTerm, kind="flexible_covariate"):
    """A covariate whose coefficient is a curve in time, with its second derivative penalised by `tt`."""


@dataclass(frozen=True)
class SeasonalCovariate(CyclicTerm, CovariateTerm, kind="seasonal_covariate"):
    """A covariate whose coefficient is a seasonal surface: `SeasonalCovariate(column, cycle)`.

    The surface sums to zero, so the covariate's mean effect needs a static or flexible term beside it.
    """

    def _default_name(self) -> str:
        return f"{super()._default_name()}_by_{cycle_name(self.cycle)}"

    def _multiplier(self, rows: Rows) -> Floats:
        return self.values(rows)
