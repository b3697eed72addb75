"""Tests of what a fit assumes, each with the size of the departure and what to do about it."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd
from scipy.special import chdtrc

from str_core.base.arrays import Floats
from str_core.data.rows import Rows
from str_core.inference.phases import whole_cycles
from str_core.inference.state import FittedState
from str_core.inference.whitening import whitened_remainder
from str_core.seasons import cycles
from str_core.seasons.cycles import Cycle
from str_core.terms.base import Term
from str_core.terms.shocks import columns_at

# A fit has up to about ten tests, so fewer than 5% of correct models have any flag.
FLAGGED_BELOW = 0.002
# On a long series even trivial faults are significant. So a warning needs both this p-value and a size above
# the limit for its test.
CLEAR_BELOW = 1e-4
CLEAR_CORRELATION, CLEAR_SPREAD_RATIO, CLEAR_KURTOSIS, CLEAR_CANCELLATION = 0.3, 2.0, 5.0, 0.5
FEWEST_ROWS = 20
# A remainder below this, relative to the data's spread, means that the fit is exact and there is nothing to
# test.
LEAST_DEVIATION = 1e-4
FEWEST_LAGS, MOST_LAGS = 10, 48
MOST_SLOTS = 24

COLUMNS = ["statistic", "p_value", "size", "flagged", "remedy"]


class Check(NamedTuple):
    name: str
    statistic: float
    p_value: float
    size: float
    is_large: bool
    fault: str
    term: Term | None = None
    """The seasonal term that it tests, if the model has one."""
    remedy: str = ""
    """Only a flagged check has one."""

    @property
    def is_flagged(self) -> bool:
        """A check without a p-value goes by its size alone."""
        return bool(self.is_large if np.isnan(self.p_value) else self.p_value < FLAGGED_BELOW)

    @property
    def p_in_words(self) -> str:
        return "" if np.isnan(self.p_value) else "< 0.001" if self.p_value < 0.001 else f"{self.p_value:.3f}"

    @property
    def is_clear(self) -> bool:
        return self.is_large and not self.p_value >= CLEAR_BELOW


class Diagnosis:
    """All the checks of one fit. There are none if it has too few rows, or no noise.

    They test the Gaussian model behind the intervals. A loss that does not assume it gets no warnings.
    """

    def __init__(self, state: FittedState, advice: Callable[[Check], str], *, warns: bool) -> None:
        self.state, self.whitened, self._warns = state, whitened_remainder(state), warns
        used = np.flatnonzero(state.estimate.weights > 0)
        self.order = used[np.argsort(state.sample.rows.time[used], kind="stable")]
        """The rows that the tests see, by time."""
        distinct = self.order[np.unique(state.sample.rows.time[self.order], return_index=True)[1]]
        # Merged rows share one value, which must count once.
        self.tested = distinct if state.estimate.remainder.merges_repeats else self.order
        # An outlier that a robust fit has set aside must not count towards the spread.
        spread = state.working_values[self.order].std()
        is_testable = (
            len(self.tested) >= FEWEST_ROWS
            and 0 < LEAST_DEVIATION * spread < state.sigma / state.problem.scale
        )
        checks = self._checks() if is_testable else ()
        self.checks = [one._replace(remedy=advice(one)) if one.is_flagged else one for one in checks]

    def table(self) -> pd.DataFrame:
        rows = [(c.statistic, c.p_value, c.size, c.is_flagged, c.remedy) for c in self.checks]
        return pd.DataFrame(rows, pd.Index([check.name for check in self.checks], name="test"), COLUMNS)

    @property
    def warnings(self) -> tuple[str, ...]:
        return tuple(
            f"{check.fault} {check.remedy}" for check in self.checks if check.is_clear and self._warns
        )

    @property
    def lags(self) -> int:
        """Two turns of the shortest cycle, as Hyndman and Athanasopoulos advise."""
        clock = self.state.sample.rows.clock
        shortest = min((cycles.steps_per_turn(cycle, clock) for cycle in _cycles(self.state)), default=0)
        return min(int(np.clip(round(2 * shortest), FEWEST_LAGS, MOST_LAGS)), len(self.tested) // 5)

    def _checks(self) -> Iterator[Check]:
        state, white = self.state, self.whitened[self.tested]
        problem, reading, rows = state.problem, state.at_fitted_rows, state.sample.rows.take(self.order)
        trend = reading.total("trend")[self.order] / problem.scale
        remainder = (state.working_values - problem.matrix @ state.estimate.coefficients)[self.order]
        for cycle in _cycles(state):
            slots = _Slots.of(cycle, rows)
            changes = np.diff(slots.means(trend + remainder))
            if np.count_nonzero(np.isfinite(changes)) > 2 * slots.per_turn + 1:
                own = next((term for term in state.terms if term.whole_cycle == cycle), None)
                yield _seasonality(changes, slots.per_turn, cycles.cycle_name(cycle), own)
        yield _autocorrelation(white, self.lags, state)
        fitted = reading.total()[self.tested]
        times = state.sample.rows.time[self.tested]
        if state.rate_noise is not None:
            # Rows that expect few events are far from normal, and no remedy would change that.
            is_fine = ~state.rate_noise.is_coarse(state.sample.denominators[self.tested])
            white, fitted, times = white[is_fine], fitted[is_fine], times[is_fine]
        if len(white) >= FEWEST_ROWS:
            yield _spread("spread_by_level", white, fitted, "at high fitted values as at low ones")
            yield _spread("spread_over_time", white, times, "in the last third of the data as in the first")
            if state.dispersion is None:
                yield _tails(white)
            else:
                yield _dispersion(white, fitted, state.dispersion)
        # Within its turn a step looks like a wave, and it cancels no season.
        trend = trend - columns_at(problem.shocks, rows.ticks) @ state.shock_sizes / problem.scale
        for term, season in zip(state.terms, reading.means, strict=True):
            if term.whole_cycle is not None and problem.design.has_trend:
                slots = _Slots.of(term.whole_cycle, rows)
                means = slots.means(trend), slots.means(season[self.order] / problem.scale)
                yield _mirror(*means, slots.per_turn, term.label)


def _cycles(state: FittedState) -> list[Cycle]:
    """The model's own cycles, and the usual calendar cycles that it lacks."""
    clock = state.sample.rows.clock
    named = {cycles.cycle_name(cycle): cycle for cycle in whole_cycles(state.problem)}
    for cycle in cycles.USUAL_CYCLES if clock.has_calendar else ():
        if cycles.steps_per_turn(cycle, clock) >= 2:
            named.setdefault(cycle, cycle)
    return sorted(named.values(), key=lambda cycle: cycles.period(cycle, clock))


class _Slots(NamedTuple):
    """Rows numbered by the part of a turn that they fall in. A year of days is tested by its months."""

    numbers: np.ndarray
    per_turn: int

    @classmethod
    def of(cls, cycle: Cycle, rows: Rows) -> "_Slots":
        natural = {"year": 12, "week": len(rows.clock.open_days)}.get(cycles.cycle_name(cycle), MOST_SLOTS)
        per_turn = max(min(int(cycles.steps_per_turn(cycle, rows.clock) + 1e-6), natural), 2)
        phase = cycles.phase(cycle, rows)
        passed = np.diff(rows.time) / cycles.period(cycle, rows.clock)
        # No test looks further than two turns, so a longer gap can be shortened.
        turn = np.cumsum(np.append(0, np.minimum(np.floor(passed + 1e-9), 3) + (np.diff(phase) < 0)))
        numbers = (turn * per_turn + np.floor(phase * per_turn + 1e-3)).astype(int)
        return cls(numbers - numbers.min(), per_turn)

    def means(self, values: Floats) -> Floats:
        """NaN in slots without a row."""
        counts = np.bincount(self.numbers)
        return np.bincount(self.numbers, values) / np.where(counts > 0, counts, np.nan)


def correlations(values: Floats, lags: np.ndarray) -> Floats:
    """The sample autocorrelations. Missing values count as the mean."""
    centred = np.nan_to_num(values - np.nanmean(values))
    return np.array([centred[lag:] @ centred[:-lag] for lag in lags]) / (centred @ centred or 1.0)


def _ljung_box(found: Floats, lags: np.ndarray, count: int) -> float:
    return float(count * (count + 2) * np.sum(found**2 / (count - lags)))


def _seasonality(changes: Floats, per_turn: int, name: str, term: Term | None) -> Check:
    """Maravall's QS, as X-13 reports it: positive autocorrelation of the changes, one and two turns apart."""
    lags = np.array([per_turn, 2 * per_turn])
    found = correlations(changes, lags)
    count = int(np.isfinite(changes).sum())
    statistic = _ljung_box(np.maximum(found, 0), lags, count) if found[0] > 0 else 0.0
    return Check(
        f"seasonality_{name}",
        statistic,
        chdtrc(2, statistic),
        found[0],
        found[0] > CLEAR_CORRELATION,
        f"The adjusted series still repeats with the cycle {name!r} (correlation {found[0]:.2f}).",
        term,
    )


def _autocorrelation(white: Floats, count_of_lags: int, state: FittedState) -> Check:
    lags = np.arange(1, count_of_lags + 1)
    found = correlations(white, lags)
    statistic, worst = _ljung_box(found, lags, len(white)), np.abs(found).argmax()
    return Check(
        "autocorrelation",
        statistic,
        chdtrc(max(len(lags) - state.estimate.remainder.lags, 1), statistic),
        found[worst],
        abs(found[worst]) > CLEAR_CORRELATION,
        f"The whitened remainder has the autocorrelation {found[worst]:.2f} at lag {lags[worst]}, so "
        "intervals may mislead.",
    )


def _spread(name: str, white: Floats, driver: Floats, where: str) -> Check:
    """Koenker's form of the Breusch-Pagan test. The size is the top third's spread over the bottom's."""
    squares, centred = white**2, driver - driver.mean()
    unit = np.abs(centred).max()
    statistic, ratio = 0.0, 1.0
    if unit > 1e-12 * np.abs(driver).max() and np.ptp(squares) > 0:
        statistic = len(white) * np.corrcoef(squares, centred / unit)[0, 1] ** 2
        low, _, high = (part.mean() + 1e-300 for part in np.array_split(squares[np.argsort(driver)], 3))
        ratio = np.sqrt(high / low)
    fault = f"The remainder is {ratio:.2g} times as wide {where}."
    is_large = max(ratio, 1 / ratio) > CLEAR_SPREAD_RATIO
    return Check(name, statistic, chdtrc(1, statistic), ratio, is_large, fault)


def _tails(white: Floats) -> Check:
    """Jarque and Bera's test."""
    standard = (white - white.mean()) / (white.std() or 1.0)
    skewness, excess = np.mean(standard**3), np.mean(standard**4) - 3
    statistic = len(white) / 6 * (skewness**2 + excess**2 / 4)
    return Check(
        "tails",
        statistic,
        chdtrc(2, statistic),
        excess,
        excess > CLEAR_KURTOSIS,
        f"The remainder has heavy tails (excess kurtosis {excess:.3g}), so a few rows steer the fit.",
    )


def _dispersion(white: Floats, logs: Floats, dispersion: float) -> Check:
    """Pearson's statistic. Counts are not normal, so its variance takes in their family's kurtosis."""
    means, ratio = np.exp(logs), float(np.mean(white**2))
    of_squares = 2 + 6 * dispersion + np.mean(1 / (means + dispersion * means**2))
    statistic = len(white) * max(ratio - 1, 0) ** 2 / of_squares
    return Check(
        "dispersion",
        statistic,
        chdtrc(1, statistic) / 2 if statistic else 1.0,
        ratio,
        ratio > CLEAR_SPREAD_RATIO,
        f"The counts have {ratio:.2g} times the variance that their family allows.",
    )


def _mirror(trend: Floats, season: Floats, per_turn: int, name: str) -> Check:
    """Check whether the trend's movements within a turn cancel a season, by the variance that is lost."""
    share = 0.0
    if len(trend) > per_turn:
        window = np.convolve(np.ones(per_turn), [0.5, 0.5]) if per_turn % 2 == 0 else np.ones(per_turn)
        inner = slice(len(window) // 2, -(len(window) // 2))
        waves = trend[inner] - np.convolve(trend, window / per_turn, "valid")
        waves, season = np.nan_to_num([waves, season[inner] + 0 * waves])
        share = -2 * (waves @ season) / (waves @ waves + season @ season or 1.0)
    return Check(
        f"mirror_{name}",
        share,
        np.nan,
        share,
        share > CLEAR_CANCELLATION,
        f"The trend mirrors the seasonal component {name!r}: {share:.0%} of their swings cancel.",
    )
