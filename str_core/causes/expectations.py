"""What each leaf of a table was expected to do in a window, and how surely."""

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats, Ints
from str_core.causes.blame import Leaves
from str_core.causes.panel import Panel
from str_core.causes.turns import Cycle, Forecast, from_turns
from str_core.data.clock import YEAR_DAYS
from str_core.data.rates import are_whole, rate_of
from str_core.data.rows import Rows

# How far back an expectation looks: in turns of a cycle, in windows if there is no cycle, and in years.
TURNS, WINDOWS, YEARS = 5, 12, 3
# The variance of leaves of the same size counts as this many degrees of freedom beside a leaf's own.
POOLED = 8.0
# Where the history cannot show the noise, it is taken to be this share of the value.
USUAL_NOISE = 0.05


def expected_leaves(panel: Panel) -> Leaves:
    window, is_known = slice(panel.first, len(panel.times)), ~np.isnan(panel.values)
    if panel.per is None:
        levels, variance = _Measure(panel.times, panel.values, is_known * 1.0).expect(window)
        return Leaves(panel.keys, *_summed(panel.values[window], levels), variance)
    per = np.nan_to_num(panel.per)
    numerators = np.where(per > 0, panel.values, 0.0)
    # A leaf without a history has the rate of the whole.
    overall = numerators[: panel.first].sum() / per[: panel.first].sum()
    rates, variance = _Measure(panel.times, rate_of(numerators, per), per, overall).expect(window)
    usual, per_variance = _Measure(panel.times, panel.per, is_known * 1.0, 0.0).expect(window)
    usual *= is_known[window]
    return Leaves(
        panel.keys,
        numerators[window].sum(axis=0),
        (rates * per[window]).sum(axis=0),
        variance,
        per[window].sum(axis=0),
        usual.sum(axis=0),
        per_variance,
        rate_of((rates * usual).sum(axis=0), usual.sum(axis=0)),
    )


class _Measure:
    """Sums or rates, as (times, leaves). The weights are a rate's denominators, and 0 where it is unknown."""

    def __init__(self, times: Rows, values: Floats, weights: Floats, unseen: float = np.nan) -> None:
        self.times, self.values, self.weights, self.unseen = times, values, weights, unseen
        self.are_counts = bool(are_whole(np.nan_to_num(values * weights)).all())

    def expect(self, window: slice) -> tuple[Floats, Floats]:
        """The expected values, and the variance of the error of each leaf's weighted sum."""
        forecast = self._from_cycles(window)
        sizes = np.nansum(np.abs(forecast.values) * self.weights[window], axis=0)
        variance = _variance(forecast, sizes, self.are_counts)
        if not (earlier := _earlier_years(self.times, window)):
            return forecast.values, variance
        options = [self._with_years(forecast.values, np.sqrt(variance), window, spans) for spans in earlier]
        years = max(map(len, earlier))
        best = options[self._nearest(options, window)]
        if years == 1 and self._nearest([best, forecast.values], window):
            return forecast.values, variance
        growth = np.fmax(rate_of(np.nansum(np.abs(best) * self.weights[window], axis=0), sizes), 1)
        return best, variance * (1 + 1 / years) * growth

    def _from_cycles(self, window: slice) -> Forecast:
        """By the longest cycle that is sure, unless one that is not comes nearer to what happened."""

        def by(cycle: Cycle) -> Forecast:
            return from_turns(self.values, self.weights, cycle, window, self.are_counts)

        cycles = _cycles(self.times, window)
        found = [by(cycle) for cycle in cycles[: 1 + [cycle.is_sure for cycle in cycles].index(True)]]
        if any(np.isnan(one.values).any() for one in found):
            # A leaf that is too young for a cycle has its plain mean.
            plain = np.nan_to_num(by(cycles[-1]).values, nan=self.unseen)
            found = [one._replace(values=np.where(np.isnan(one.values), plain, one.values)) for one in found]
        return found[self._nearest([one.values for one in found], window)]

    def _with_years(self, forecast: Floats, deviation: Floats, window: slice, spans: list[slice]) -> Floats:
        """What the shorter cycles missed at this time of earlier years is the yearly pattern."""
        missed, size = np.zeros((2, forecast.shape[1]))
        for span in spans:
            weights, by_cycles = self.weights[span], self._from_cycles(span).values
            observed, expected = _summed(self.values[span] * weights, by_cycles * weights)
            # With the deviation, what was missed is added to a small leaf, and multiplies a large one.
            missed, size = missed + observed - expected, size + np.abs(expected) + deviation
        sizes = np.abs(forecast) + np.nan_to_num(rate_of(deviation, self.weights[window].sum(axis=0)))
        moved = forecast + sizes * missed / size
        return np.where((self.values < 0).any(axis=0), moved, np.maximum(moved, 0))

    def _nearest(self, forecasts: list[Floats], window: slice) -> int:
        # The root keeps the leaves that are at fault from deciding.
        errors = (np.abs(self.values[window] - one) * self.weights[window] for one in forecasts)
        return int(np.argmin([np.nansum(np.sqrt(error)) for error in errors]))


def _summed(observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """Over the times that have both."""
    is_known = ~np.isnan(observed + expected)
    return observed.sum(axis=0, where=is_known), expected.sum(axis=0, where=is_known)


def _steps(times: Rows) -> Ints:
    """On the local clock, so that a turn is as long when the clocks change."""
    if times.local is None or times.clock.counts == "month":
        return np.rint(times.time / times.clock.unit).astype(int)
    return np.rint((times.local - times.local[0]) / times.clock.step).astype(int)


def _cycles(times: Rows, window: slice) -> list[Cycle]:
    """The cycles that the history covers, longest first, and then a plain trend and a plain mean."""

    def stretched(steps: Ints, length: int) -> int:
        # A long window is compared with stretches as long as itself, or a trend would be carried too far.
        spanned = (steps[window.stop - 1] - steps[window.start]) // length + 1
        return length * max(min(spanned, (steps[window.start] - steps[0]) // length // TURNS), 1)

    cycles, rows = [], np.arange(len(times))
    if times.clock.has_calendar:
        steps, days = _steps(times), times.clock.step_days
        covered = steps[window.start] - steps[0]
        for length in [round(turn / days) for turn in ((7, 1) if days <= 1 else (YEAR_DAYS,))]:
            if 1 < length <= covered:
                cycles.append(Cycle(steps, stretched(steps, length), TURNS, True, covered >= 2 * length))
    return cycles + [Cycle(rows, stretched(rows, 1), WINDOWS, trend, not trend) for trend in (True, False)]


def _earlier_years(times: Rows, window: slice) -> list[list[slice]]:
    """The window in earlier years: on the same dates, and on the same weekdays. Longer steps have a cycle."""
    if times.local is None or times.clock.step_days > 1:
        return []
    start, day = pd.Timestamp(times.local[window.start], unit="us"), pd.Timedelta(days=1)
    by_date = np.array([(start - (start - pd.DateOffset(years=back + 1))) // day for back in range(YEARS)])
    steps, found = _steps(times), []
    for days in (by_date, np.rint(by_date / 7) * 7):
        bounds = steps[[window.start, window.stop - 1]] - np.rint(days / times.clock.step_days)[:, None]
        spans = [slice(*steps.searchsorted([low, high + 1])) for low, high in bounds]
        found.append([span for span in spans if 0 < span.start < span.stop <= window.start])
    return [spans for spans in found if spans]


def _variance(forecast: Forecast, sizes: Floats, are_counts: bool) -> Floats:
    """A leaf's few turns say little, so they are pooled with a + b·size + c·size², fitted to all leaves."""
    is_told = (forecast.freedom > 0) & (sizes > 0)
    sizes = np.maximum(sizes, np.quantile(sizes[sizes > 0], 0.05) if sizes.any() else 1.0)
    pooled = are_counts * sizes + (USUAL_NOISE * sizes) ** 2
    if not is_told.any():
        return pooled
    powers, freedom = np.vander(sizes / sizes.mean(), 3), forecast.freedom[is_told]
    from scipy.optimize import nnls

    own = forecast.squares[is_told] / freedom
    for _ in range(3):
        scales = np.sqrt(freedom) / pooled[is_told]
        pooled = np.maximum(powers @ nnls(powers[is_told] * scales[:, None], own * scales)[0], 1e-6 * pooled)
    # Counts that have never varied are still rounded.
    least = are_counts * np.minimum(sizes, 1) / 4
    return np.maximum((forecast.squares + POOLED * pooled) / (forecast.freedom + POOLED), least)
