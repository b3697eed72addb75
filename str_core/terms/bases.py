"""Functional terms: a few smooth basis functions and no penalty (the paper's section 5.1)."""

import math
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import sparse

from str_core.base.arrays import Bools, Floats, Sparse, from_dense
from str_core.base.errors import InputError
from str_core.data.rows import Rows
from str_core.seasons import cycles
from str_core.seasons.cycles import Cycle
from str_core.terms.base import Block, ColumnBlock, Context, Term
from str_core.terms.smooth import require_resolvable


@dataclass(frozen=True)
class SplineTrend(Term, kind="spline_trend"):
    """A trend that is a natural cubic spline with no penalty. It continues as a straight line.

    Its `kind` in plain data is "spline_trend".

    Parameters
    ----------
    knots : int
        The number of evenly spaced knots, at least 2. Each has one coefficient.
    name : str, optional
        The term's label in results. By default "trend".

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> round(str_core.Model([str_core.SplineTrend(knots=4)]).fit(y).edf)
    4
    """

    knots: int = 6

    role = "trend"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_count("knots", 2)

    def _default_name(self) -> str:
        return "trend"

    def bind(self, context: Context) -> Block:
        from scipy.interpolate import BSpline

        if self.knots > len(np.unique(context.rows.time)):
            raise InputError(
                f"The spline trend has {self.knots} knots, more than the series has times. Use fewer."
            )
        first, span, last = context.rows.time.min(), np.ptp(context.rows.time), self.knots - 1
        # A uniform spline has no curvature at a knot where three coefficients lie on a line.
        natural = sparse.lil_array(sparse.eye_array(self.knots + 2, self.knots, k=-1))
        natural[0, :2], natural[-1, -2:] = [2, -1], [-1, 2]
        slopes = sparse.lil_array((2, self.knots))
        slopes[0, :2], slopes[1, -2:] = [-1, 1], [-1, 1]

        def values(rows: Rows) -> Sparse:
            place = (rows.time - first) / span * last
            within = BSpline.design_matrix(np.clip(place, 0, last), np.arange(-3.0, last + 4), 3)
            beyond = from_dense(np.column_stack([np.minimum(place, 0), np.maximum(place - last, 0)]))
            return sparse.csr_array(within @ natural.tocsr() + beyond @ slopes.tocsr())

        return ColumnBlock(self, [f"{self.label}[{knot}]" for knot in range(self.knots)], values, context)


@dataclass(frozen=True)
class Fourier(Term, kind="fourier"):
    """A fixed seasonal pattern of sines and cosines, with no penalty.

    Its `kind` in plain data is "fourier".

    Parameters
    ----------
    cycle : str or float
        The name of a calendar cycle, a duration or a number, as for `Seasonal`.
    harmonics : int
        The number of pairs of a sine and a cosine.
    period : str, optional
        For a period that varies, a column that holds the period at each row, in steps or units of numeric
        time. `cycle` is then the typical period, which only names and orders the component.
    name : str, optional
        The term's label in results. By default the cycle's name.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(5 * np.cos(2 * np.pi * np.arange(60) / 12))
    >>> fit = str_core.Model([str_core.Trend(), str_core.Fourier(12, harmonics=1)]).fit(y)
    >>> round(fit.coefficients().loc["12[cos1]", "estimate"])
    5
    """

    cycle: float | str
    harmonics: int = 3
    _: KW_ONLY
    period: str | None = None

    role = "seasonal"

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(cycle=cycles.as_cycle(self.cycle))
        if not isinstance(self.cycle, float | str):
            self._refuse("cycle", "a calendar cycle or a period")
        self._check_count("harmonics", 1)
        self._check_text("period", optional=True)

    def _default_name(self) -> str:
        return cycles.cycle_name(self.cycle)

    @property
    def columns(self) -> tuple[str, ...]:
        return (self.period,) if self.period else ()

    @property
    def whole_cycle(self) -> Cycle:
        return self.cycle

    def is_known(self, rows: Rows) -> Bools:
        return ~np.isnan(rows.numbers(self.period)) if self.period else super().is_known(rows)

    def _turns(self, rows: Rows) -> Floats:
        """A varying period's phase is the integral of 1 / period from the fit's first row."""
        if self.period is None:
            return cycles.turns(self.cycle, rows)
        fitted = rows.history or rows
        times = np.concatenate([fitted.time, rows.time])
        periods = np.concatenate([fitted.numbers(self.period), rows.numbers(self.period)])
        if np.any(periods <= 0):
            raise InputError(f"Column {self.period!r} holds periods, so it must be positive throughout.")
        known = ~np.isnan(periods)
        origin = fitted.time[known[: len(fitted)]].min()
        times, first = np.unique(times[known], return_index=True)
        speed = 1 / periods[known][first]
        phase = np.concatenate([[0], np.cumsum(np.diff(times) * (speed[1:] + speed[:-1]) / 2)])
        return np.interp(rows.time, times, phase - np.interp(origin, times, phase))

    def bind(self, context: Context) -> Block:
        count = 2 * self.harmonics
        if self.period is None:
            require_resolvable(self.cycle, context.rows)
            steps = math.ceil(cycles.steps_per_turn(self.cycle, context.rows.clock) - 1e-9)
            if count > steps:
                raise InputError(f"{self.label!r} can show at most {steps // 2} harmonics at this cadence.")
            # At the highest frequency the sine is zero in every row.
            count = min(count, steps - 1)

        def values(rows: Rows) -> Floats:
            angles = 2 * np.pi * np.outer(self._turns(rows), np.arange(1, self.harmonics + 1))
            return np.stack([np.cos(angles), np.sin(angles)], axis=2).reshape(len(rows), -1)[:, :count]

        labels = [f"{self.label}[{wave}{k}]" for k in range(1, self.harmonics + 1) for wave in ("cos", "sin")]
        return ColumnBlock(self, labels[:count], values, context)
