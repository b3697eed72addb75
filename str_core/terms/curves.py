"""A covariate whose effect is a smooth curve of its value."""

import math
from collections.abc import Mapping
from dataclasses import KW_ONLY, dataclass

import numpy as np
from scipy import sparse

from str_core.base.arrays import Bools, Floats, Sparse, from_dense, from_slots
from str_core.base.draws import Draws
from str_core.base.errors import InputError
from str_core.data.rows import Rows
from str_core.linalg.determinants import PenaltySum, SeparateSum
from str_core.terms.axes import TimeAxis
from str_core.terms.base import Block, Context, Continuation, Grid
from str_core.terms.covariates import CovariateTerm

MOST_KNOTS = 500
ROUGH_PIECES = 4


@dataclass(frozen=True)
class SmoothCovariate(CovariateTerm, kind="smooth_covariate"):
    """A covariate whose effect is a smooth curve of its value, such as demand against temperature.

    The curve averages zero over the fitted rows. Beyond their values it continues as a straight line, with a
    widening interval. `StaticCovariate` describes in full how the column is lagged, differenced and delayed.
    Here the delay is estimated by default. Its `kind` in plain data is "smooth_covariate".

    Parameters
    ----------
    column : str
        The column that holds the covariate.
    curvature : float, optional
        The λ that penalises the curve's second derivative. By default it is chosen from the data. With `inf`
        the curve is a straight line.
    knots : int
        The most knots to place along the covariate, from 2 to 500. They only need to be fine enough, because
        the penalty does the smoothing.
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
    >>> load = pd.DataFrame({"temperature": random.uniform(5, 30, 80)})
    >>> load["y"] = random.normal(100 + 0.2 * (load["temperature"] - 18) ** 2)
    >>> fit = str_core.decompose(load, covariates=[str_core.SmoothCovariate("temperature")])
    >>> round(fit.curve("temperature", at=[12, 18, 24])["estimate"].idxmin())
    18
    """

    _: KW_ONLY
    curvature: float | None = None
    knots: int = 30
    delay: float | None = None

    penalty_names = ("curvature",)
    is_covariate = False

    def __post_init__(self) -> None:
        super().__post_init__()
        self._check_count("knots", 2)
        if self.knots > MOST_KNOTS:
            self._refuse("knots", f"at most {MOST_KNOTS}")

    def _knots_among(self, values: Floats) -> Floats:
        """Place knots halfway between even spacing and quantiles, to cover both the bulk and the tails."""
        distinct, counts = np.unique(values, return_counts=True)
        if len(distinct) < 2:
            raise InputError(f"{self.label!r} needs a column that varies over the fitted rows. Remove it.")
        if len(distinct) <= self.knots:
            return distinct
        shares = (distinct - distinct[0]) / np.ptp(distinct) + np.cumsum(counts) / len(values)
        wanted = np.linspace(shares[0], shares[-1], self.knots)
        knots = distinct[np.unique(np.searchsorted(shares, wanted))]
        # Knots that nearly coincide would make the penalty ill-conditioned.
        apart = np.diff(knots) > 1e-4 * np.ptp(knots)
        return np.concatenate([knots[:1], knots[1:-1][apart[:-1] & apart[1:]], knots[-1:]])

    def rough_columns(self, rows: Rows, used: Bools) -> Floats:
        """A piecewise linear basis, with bends at a few quantiles."""
        values, acts = super().rough_columns(rows, used), used & self.is_active(rows)
        bends = np.quantile(values[acts], np.arange(ROUGH_PIECES) / ROUGH_PIECES)
        pieces = np.maximum(values - bends, 0)
        return (pieces - pieces[acts].mean(axis=0)) * acts[:, None]

    def bind(self, context: Context) -> Block:
        values = self.values(context.rows)[self.is_active(context.rows)]
        saved = context.grids.get(self.label)
        return CurveBlock(self, np.array(saved.knots) if saved else self._knots_among(values), values)


class CurveBlock(Block):
    """The curve is read between its knots by linear interpolation, as surfaces are in time."""

    term: SmoothCovariate

    def __init__(self, term: SmoothCovariate, knots: Floats, values: Floats) -> None:
        self.term, self.knots = term, knots
        self._axis = TimeAxis(knots, float(np.ptp(knots)))
        self.grid = Grid(tuple(knots.tolist()), self._axis.span)
        line, shares = (knots - values.mean()) / self._axis.span, self._interpolation(values).mean(axis=0)
        if term.curvature == math.inf or len(knots) == 2:
            self._basis, self._line = from_dense(line[:, None]), np.ones(1)
        else:
            # Differences of neighbouring knots average zero over the rows, and keep the columns sparse.
            steps = np.eye(len(knots), len(knots) - 1) - np.eye(len(knots), len(knots) - 1, -1)
            self._basis = from_dense(steps * (shares.mean() / shares)[:, None])
            self._line = np.cumsum(line * shares / shares.mean())[:-1]
        self.keys = np.full(len(self._line), math.inf)
        self.penalty_names = term.penalty_names if self.size > 1 and term.curvature != 0 else ()

    def _interpolation(self, values: Floats) -> Sparse:
        left, fraction = self._axis.locate(values)
        return from_slots(left + np.arange(2), np.hstack([1 - fraction, fraction]), len(self.knots))

    def curve_at(self, values: Floats) -> Sparse:
        return self._interpolation(values) @ self._basis

    def columns(self, rows: Rows) -> Sparse:
        values = self.term.values(rows)
        acts = self.term.is_active(rows) & ~np.isnan(values)
        return sparse.diags_array(acts.astype(float)).tocsr() @ self.curve_at(
            np.where(acts, values, self.knots[0])
        )

    def penalty(self, name: str, norm: int = 2) -> Sparse:
        return self._axis.operator(2, norm) @ self._basis

    def null_space(self) -> Sparse:
        return from_dense(self._line[:, None] if self.penalty_names else np.eye(self.size))

    def penalty_sum(self) -> PenaltySum:
        return SeparateSum([self.penalty("curvature")], [self.size - 1])

    def search_start(self, name: str) -> float:
        return 3.0

    def _beyond(self, values: Floats) -> Floats:
        """How far each value lies above the last knot, or below the first."""
        return np.nan_to_num(values - np.clip(values, *self.knots[[0, -1]]))

    def variance_at(self, values: Floats, lambdas: Mapping[str, float]) -> Floats:
        """Beyond its knots, the curve may bend as much as its penalty allows."""
        return np.abs(self._beyond(values)) ** 3 / 3 / lambdas.get("curvature", math.inf) ** 2

    def is_outside(self, rows: Rows) -> Bools:
        return (self._beyond(self.term.values(rows)) != 0) & self.term.is_active(rows)

    def continuation(self, rows: Rows, lambdas: Mapping[str, float]) -> Continuation:
        """Add only variance, because `columns` already extrapolates the curve."""
        variance = self.variance_at(self.term.values(rows), lambdas) * self.term.is_active(rows)
        return Continuation(sparse.csr_array((len(rows), self.size)), variance)

    def draw_changes(
        self, rows: Rows, lambdas: Mapping[str, float], damping: float | None, draws: Draws
    ) -> Floats:
        """Each path has one random bend above the knots, and one below them."""
        is_above = self._beyond(self.term.values(rows)) > 0
        return np.sqrt(self.continuation(rows, lambdas).variance)[:, None] * draws.normal(2)[is_above * 1]
