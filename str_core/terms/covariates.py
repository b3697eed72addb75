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
    """A term that reads a numeric column. `StaticCovariate` describes the fields."""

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
        """A delay that the data did not show was fitted as 0, and stays 0 in a refit."""
        return replace(self, delay=self.delay or 0.0)

    def _delayed(self, rows: Rows, lag: int) -> Floats:
        if not self.delay:
            return rows.lagged(self.column, lag)
        return delayed(rows, self.column, lag_weights(self.delay, self.delay_shape), lag)

    def rough_columns(self, rows: Rows, used: Bools) -> Floats:
        """A few columns that can stand for the term while delays are compared."""
        return np.where(used, self.values(rows), 0.0)[:, None]

    def values(self, rows: Rows) -> Floats:
        """The regressor, or NaN where an input is missing."""
        values = self._delayed(rows, self.lag)
        if self.difference:
            values = values - self._delayed(rows, self.lag + self.difference)
        with np.errstate(over="ignore"):
            values = np.where(self.is_active(rows), values**self.power, 0.0)
        if np.any(np.abs(values) > 1e100):
            raise InputError(f"The covariate {self.label!r} exceeds 1e100. Rescale column {self.column!r}.")
        return values

    def is_known(self, rows: Rows) -> Bools:
        return super().is_known(rows) & ~np.isnan(self.values(rows))


@dataclass(frozen=True)
class StaticCovariate(CovariateTerm, kind="static_covariate"):
    """A covariate with one constant coefficient.

    From the column x, the regressor is z(t) = (x(t − lag) − x(t − lag − difference))^power, where nothing is
    subtracted if `difference` is 0. The first rows lack a lagged value, and are left out with a warning. Its
    `kind` in plain data is "static_covariate".

    Parameters
    ----------
    column : str
        The column that holds the covariate.
    power : int
        The power to which the covariate is raised.
    lag : int
        The number of steps of time by which the covariate is lagged.
    difference : int
        If above 0, the covariate is replaced by its change over this many steps.
    start : time, optional
        The term is zero before this time.
    delay : float or None
        If above 0, the column is first replaced by a weighted mean of its past, with about this mean lag in
        steps. The coefficient is then the whole effect of a lasting change. With `None`, the delay and its
        shape are estimated, and kept only if the data clearly shows a delay.
    delay_shape : float
        The shape of the gamma distribution that gives those weights. With 1 they fade exponentially, and a
        large value is a plain lag.
    name : str, optional
        The term's label in results. By default the column's name, with suffixes such as "_lag1".

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> shop = pd.DataFrame({"price": random.uniform(1, 5, 70)}, pd.date_range("2024-01-01", periods=70))
    >>> shop["y"] = random.normal(100 - 8 * shop["price"])
    >>> fit = str_core.Model([str_core.Trend(), str_core.StaticCovariate("price")]).fit(shop)
    >>> fit.coefficients()["estimate"].round().to_dict()
    {'price': -8.0}
    """

    may_be_centred = True

    def bind(self, context: Context) -> Block:
        return ColumnBlock(self, [self.label], lambda rows: self.values(rows)[:, None], context)


@dataclass(frozen=True)
class FlexibleCovariate(CovariateTerm, SurfaceTerm, kind="flexible_covariate"):
    """A covariate whose coefficient changes smoothly over time.

    `StaticCovariate` describes in full how the column is lagged, differenced and delayed. Its `kind` in plain
    data is "flexible_covariate".

    Each λ is a smoothing parameter: `None` has it chosen from the data, 0 drops its penalty, a larger number
    smooths more, and `inf` allows only what the penalty does not restrain.

    Parameters
    ----------
    column : str
        The column that holds the covariate.
    tt : float, optional
        The λ that penalises the coefficient's curvature over time. With `inf` it changes linearly.
    knots : int or list of times, optional
        The knots along time: a count, spread evenly from the first row to the last, or a list of increasing
        times that covers the data. With 1 the term does not change over time. By default they follow from the
        series' length and cycles.
    spacing : float or str, optional
        In place of `knots`, the greatest distance between knots: a number of steps, or a duration like "14D".
    anchored : bool
        Whether knots are exactly `spacing` apart from the first row on, instead of evenly spread, so that new
        rows only add knots. Default knots are anchored.
    power : int
        The power to which the covariate is raised.
    lag : int
        The number of steps by which the covariate is lagged.
    difference : int
        If above 0, the covariate is replaced by its change over this many steps.
    start : time, optional
        The term is zero before this time.
    delay : float or None
        The mean delay, in steps, with which the covariate acts. `None` has it estimated.
    delay_shape : float
        The shape of the delay's weights: 1 fades exponentially, and a large value is a plain lag.
    name : str, optional
        The term's label in results.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> shop = pd.DataFrame({"price": random.uniform(1, 5, 70)}, pd.date_range("2024-01-01", periods=70))
    >>> shop["y"] = random.normal(100 - 8 * shop["price"])
    >>> fit = str_core.Model([str_core.Trend(), str_core.FlexibleCovariate("price")]).fit(shop)
    >>> round(fit.coefficient_path("price")["estimate"].iloc[-1])
    -8
    """


@dataclass(frozen=True)
class SeasonalCovariate(CyclicTerm, CovariateTerm, kind="seasonal_covariate"):
    """A covariate whose coefficient follows a seasonal pattern.

    The pattern sums to zero around its cycle, so the covariate's mean effect needs a `StaticCovariate` or
    `FlexibleCovariate` beside it. `StaticCovariate` describes in full how the column is lagged, differenced
    and delayed. Its `kind` in plain data is "seasonal_covariate".

    Each λ is a smoothing parameter: `None` has it chosen from the data, 0 drops its penalty, a larger number
    smooths more, and `inf` allows only what the penalty does not restrain.

    Parameters
    ----------
    column : str
        The column that holds the covariate.
    cycle : str, float, WorkingDays or CustomCycle
        The cycle that the coefficient follows, as for `Seasonal`.
    tt : float, optional
        The λ that penalises curvature along time. With 0 the pattern has no slope to extrapolate.
    ss : float, optional
        The λ that penalises curvature around the cycle, which makes the pattern smooth.
    st : float, optional
        The λ that penalises changes of the pattern's shape over time. With `inf` the pattern is fixed.
    nodes : int, optional
        The number of points in one turn of the cycle at which the pattern has a value of its own. By default
        one for each row of a turn, up to 168, and fewer for longer cycles.
    knots : int or list of times, optional
        The knots along time: a count, spread evenly from the first row to the last, or a list of increasing
        times that covers the data. With 1 the term does not change over time. By default they follow from the
        series' length and cycles.
    spacing : float or str, optional
        In place of `knots`, the greatest distance between knots: a number of steps, or a duration like "14D".
    anchored : bool
        Whether knots are exactly `spacing` apart from the first row on, instead of evenly spread, so that new
        rows only add knots. Default knots are anchored.
    power : int
        The power to which the covariate is raised.
    lag : int
        The number of steps by which the covariate is lagged.
    difference : int
        If above 0, the covariate is replaced by its change over this many steps.
    start : time, optional
        The term is zero before this time.
    delay : float or None
        The mean delay, in steps, with which the covariate acts. `None` has it estimated.
    delay_shape : float
        The shape of the delay's weights: 1 fades exponentially, and a large value is a plain lag.
    name : str, optional
        The term's label in results.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> random = np.random.default_rng(0)
    >>> shop = pd.DataFrame({"price": random.uniform(1, 5, 70)}, pd.date_range("2024-01-01", periods=70))
    >>> shop["y"] = random.normal(100 - 8 * shop["price"])
    >>> fit = str_core.decompose(shop, covariates=["price", str_core.SeasonalCovariate("price", "week")])
    >>> list(fit.effects)
    ['price', 'price_by_week']
    """

    def _default_name(self) -> str:
        return f"{super()._default_name()}_by_{cycle_name(self.cycle)}"
