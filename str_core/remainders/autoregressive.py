"""Autoregressive remainders, parametrised by partial autocorrelations so that they stay stationary."""

import math
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from scipy import linalg, sparse

from str_core.base.arrays import Floats
from str_core.base.draws import Draws
from str_core.base.errors import InputError
from str_core.base.plain import as_number
from str_core.remainders.base import Coefficients, Entries, Independent, Precision, Remainder

LARGEST_CORRELATION = 0.999
# With fewer rows, a correlation cannot be told from the trend, so defaults do without one.
FEWEST_ROWS_FOR_AR = 20
MOST_GRID_ROWS = 2_000_000


@dataclass(frozen=True)
class AR(Remainder, kind="ar"):
    """A stationary autoregressive remainder. It is exact across gaps.

    Rows that share a time count as their mean. Its `kind` in plain data is "ar".

    Parameters
    ----------
    order : int
        The number of lags. Order 1 also serves irregular times, where rows Δ steps apart have the correlation
        φ^Δ. Higher orders need times on a regular grid.
    coefficients : list of float, optional
        One for each lag, which also sets the order. By default they are estimated by REML.

    Raises
    ------
    InputError
        If the coefficients do not match the order, or are not those of a stationary process.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> fit = str_core.Model([str_core.Trend()], remainder=str_core.AR(2)).fit(y)
    >>> len(fit.model.remainder.coefficients)
    2
    """

    order: int = 1
    coefficients: tuple[float, ...] | None = None

    merges_repeats = True

    def __post_init__(self) -> None:
        self._check_count("order", 1)
        if self.coefficients is None:
            return
        self._check_list("coefficients")
        values = tuple(map(as_number, self.coefficients))
        if not values or self.order not in (1, len(values)):
            self._refuse("coefficients", f"{self.order} numbers, one for each lag")
        if not np.all(np.abs(_partial_correlations(values)) < 1):
            self._refuse("coefficients", "those of a stationary process")
        self._set(coefficients=values, order=len(values))

    @property
    def lags(self) -> int:
        return self.order

    @property
    def is_first_order(self) -> bool:
        return self.order == 1

    def neighbour_correlation(self) -> float:
        assert self.coefficients is not None
        return float(_partial_correlations(self.coefficients)[0])

    def describe(self) -> str:
        values = ", ".join(f"{value:.3f}" for value in self.coefficients or ())
        return f"AR({self.order})" + (f" with {values}" if values else "")

    def precision(self, ticks: Floats, weights: Floats) -> Precision:
        used = np.flatnonzero(weights > 0)
        times, slot = np.unique(np.round(ticks[used] - ticks[used].min(), 6), return_inverse=True)
        regular = bool(np.all(np.abs(times - np.rint(times)) < 1e-3) and np.all(np.diff(times) > 0.5))
        times = np.rint(times) if regular else times
        if self.order > 1:
            self._require_grid(times, regular)
            times, slot = np.arange(times[-1] + 1), times[slot].astype(int)
        total, repeats = np.bincount(slot, weights[used]), np.bincount(slot)
        gather = sparse.csr_array(
            (weights[used] / total[slot], (slot, used)), shape=(len(times), len(weights))
        )
        merged = np.where(repeats > 0, total, 1.0) / np.maximum(repeats, 1)
        entries, function = (
            _on_grid(len(times), self.order) if self.order > 1 else _first_order(times, regular)
        )
        precision = Precision(gather, times + ticks[used].min(), merged, entries, function)
        if not regular:
            precision = replace(precision, from_correlation=_log_time_scale, to_correlation=_decay)
        # On irregular times the lower bound is where the correlation nears the smallest float.
        highest = precision.from_correlation(LARGEST_CORRELATION)
        bounds = (-highest if regular else -6.5, highest)
        return self.fixing(replace(precision, theta=np.zeros(self.order), bounds=bounds))

    def opened(self) -> "AR":
        return self if self.coefficients is None else AR(self.order)

    def fixing(self, precision: Precision) -> Precision:
        if self.coefficients is None:
            return precision
        if precision.to_correlation is _decay and self.coefficients[0] < 0:
            raise InputError(
                "A negative AR coefficient needs times on a regular grid. Use one of at least 0."
            )
        theta = [precision.from_correlation(value) for value in _partial_correlations(self.coefficients)]
        return replace(precision, theta=np.array(theta), bounds=None)

    def _require_grid(self, times: Floats, regular: bool) -> None:
        if not regular:
            raise InputError(f"AR({self.order}) needs times on a regular grid, and these are not. Use AR(1).")
        if times[-1] >= MOST_GRID_ROWS:
            raise InputError(
                f"AR({self.order}) needs a row for each of the {times[-1]:,.0f} steps of the series, and "
                f"the limit is {MOST_GRID_ROWS:,}. Use AR(1), or check the times for a mistyped year."
            )
        if len(times) <= 2 * self.order:
            raise InputError(f"AR({self.order}) needs at least {2 * self.order + 1} rows. Use a lower order.")

    def at(self, precision: Precision, theta: Floats) -> "AR":
        if self.coefficients is not None:
            return self
        return AR(self.order, tuple(_autoregression(precision.to_correlation(theta)).tolist()))

    def autocorrelations(self) -> Floats:
        """The autocorrelations at lags 0 to order − 1."""
        assert self.coefficients is not None
        partial, values = _partial_correlations(self.coefficients), [1.0]
        for lag in range(1, self.order):
            values.append(float(_autoregression(partial[:lag]) @ values[::-1]))
        return np.array(values)

    def long_run_variance(self) -> float:
        assert self.coefficients is not None
        fresh = np.prod(1 - _partial_correlations(self.coefficients) ** 2)
        return float(fresh / (1 - sum(self.coefficients)) ** 2)

    def within(self, long_run_variance: float) -> "AR":
        milder = self
        while milder.long_run_variance() > long_run_variance:
            shrunk = np.array(milder.coefficients) * 0.995 ** np.arange(1, self.order + 1)
            milder = AR(self.order, tuple(shrunk.tolist()))
        return milder

    def prediction(self, ahead: Floats) -> tuple[Floats, Floats]:
        assert self.coefficients is not None
        if self.order == 1:
            # A negative coefficient implies a grid, on which it has whole powers.
            coefficient = self.coefficients[0]
            gains = coefficient ** (ahead if coefficient >= 0 else np.maximum(np.rint(ahead), 1))[:, None]
        else:
            from scipy.signal import lfilter

            steps = np.rint(ahead).astype(int)
            lagged = linalg.hankel(self.coefficients)[::-1]
            drive = np.zeros((self.order, steps.max() + self.order))
            drive[:, : self.order] = lagged
            paths = lfilter([1.0], [1.0, *-np.array(self.coefficients)], drive)
            gains = paths[:, np.maximum(steps, 1) - 1].T
        explained = np.sum(gains @ linalg.toeplitz(self.autocorrelations()) * gains, axis=1)
        return gains, np.maximum(1 - explained, 0)

    def draw_surprises(self, ahead: Floats, draws: Draws) -> Floats:
        assert self.coefficients is not None
        steps = np.maximum(np.rint(ahead).astype(int), 1)
        if self.order == 1:
            kept = self.coefficients[0] ** np.diff(ahead if self.coefficients[0] >= 0 else steps, prepend=0)
            errors = np.sqrt(1 - kept**2)[:, None] * draws.normal(len(ahead))
            for row in range(1, len(ahead)):
                errors[row] += kept[row] * errors[row - 1]
        else:
            from scipy.signal import lfilter

            fresh = np.sqrt(np.prod(1 - _partial_correlations(self.coefficients) ** 2))
            shocks = draws.normal(steps.max())
            errors = lfilter([fresh], [1.0, *-np.array(self.coefficients)], shocks, axis=0)[steps - 1]
        return errors / np.sqrt(self.prediction(ahead)[1])[:, None]


def usual_remainder(ticks: Floats) -> Remainder:
    """AR(1), if rows at these times can show it. It would not see the scatter among rows at one time."""
    return AR() if len(np.unique(ticks)) >= max(FEWEST_ROWS_FOR_AR, 0.9 * len(ticks)) else Independent()


def _log_time_scale(correlation: float) -> float:
    return -math.log(-math.log(max(correlation, 1e-300)))


def _decay(theta: np.ndarray) -> np.ndarray:
    return np.exp(-np.exp(-theta))


def _autoregression(partial: np.ndarray) -> np.ndarray:
    """The Durbin-Levinson recursion."""
    coefficients = partial[:0]
    for last in partial:
        coefficients = np.append(coefficients - last * coefficients[::-1], last)
    return coefficients


def _partial_correlations(coefficients: tuple[float, ...]) -> Floats:
    remaining, partial = np.array(coefficients), []
    if len(remaining) == 1:
        return remaining
    with np.errstate(all="ignore"):
        while len(remaining):
            partial.append(remaining[-1])
            remaining = (remaining[:-1] + remaining[-1] * remaining[-2::-1]) / (1 - remaining[-1] ** 2)
    return np.array(partial[::-1])


def _first_order(times: Floats, regular: bool) -> tuple[Entries, Coefficients]:
    """Q is I plus, for each pair of neighbours with correlation r, [[r², −r], [−r, r²]] / (1 − r²)."""
    gaps, kind, counts = np.unique(np.round(np.diff(times), 6), return_inverse=True, return_counts=True)
    every, early, late = np.arange(len(times)), np.arange(len(times) - 1), np.arange(1, len(times))
    # Each entry costs a product of two design rows. To save entries, the first part assumes that every row
    # has two neighbours at the usual gap, and the few rows that do not get a correction.
    usual = int(counts.argmax()) if len(counts) else 0
    odd = np.flatnonzero(kind != usual)
    lone = np.concatenate([odd, odd + 1, every[[0, -1]] if len(counts) else odd])
    row = np.concatenate([every, odd, odd + 1, lone, early, late])
    column = np.concatenate([every, odd, odd + 1, lone, late, early])
    own, across = 1 + kind[odd], 1 + len(gaps) + kind
    part = np.concatenate([np.zeros_like(every), own, own, np.full_like(lone, 1 + usual), across, across])
    values = np.where((part == 1 + usual) & (row == column), -1.0, 1.0)

    def coefficients(theta: np.ndarray) -> tuple[np.ndarray, Any]:
        if regular:
            sign = -1.0 if theta[0].real < 0 else 1.0
            # Powers of a negative complex number lose the tiny imaginary part that carries the derivative.
            correlation = sign**gaps * (sign * np.tanh(theta[0])) ** gaps
        else:
            correlation = np.exp(-gaps * np.exp(-theta[0]))
        fresh = 1 - correlation**2
        squares = correlation**2 / fresh
        first = 1 + 2 * squares[usual : usual + 1].sum()
        return np.concatenate([[first], squares, -correlation / fresh]), -counts @ np.log(fresh)

    return Entries(row, column, part, values), coefficients


def _on_grid(size: int, order: int) -> tuple[Entries, Coefficients]:
    """With a = (1, −φ), Q[s, s + k] ∝ Σ a[i] a[i + k], where the nearer end of the series limits i."""
    firsts = np.cumsum([0, *range(order + 1, 0, -1)])
    rows, columns, parts = [], [], []
    for lag in range(order + 1):
        early = np.arange(size - lag)
        part = firsts[lag] + np.minimum(np.minimum(early, early[::-1]), order - lag)
        for one, other in [(early, early + lag), (early + lag, early)][: 1 + (lag > 0)]:
            rows.append(one)
            columns.append(other)
            parts.append(part)

    def coefficients(theta: np.ndarray) -> tuple[np.ndarray, Any]:
        partial = np.tanh(theta)
        fresh, polynomial = 1 - partial**2, np.append(1, -_autoregression(partial))
        sums = [np.cumsum(polynomial[: order + 1 - lag] * polynomial[lag:]) for lag in range(order + 1)]
        return np.concatenate(sums) / np.prod(fresh), (np.arange(1, order + 1) - size) @ np.log(fresh)

    row = np.concatenate(rows)
    return Entries(row, np.concatenate(columns), np.concatenate(parts), np.ones(len(row))), coefficients
