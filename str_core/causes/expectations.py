"""What each leaf of a table was expected to do in a window, and how surely."""

import numpy as np
import pandas as pd
from scipy.optimize import nnls

from str_core.base.arrays import Floats, Ints
from str_core.causes.blame import Leaves
from str_core.causes.panel import Panel
from str_core.causes.turns import Cycle, Forecast, from_turns
from str_core.data.clock import YEAR_DAYS
from str_core.data.rates import rate_of
from str_core.data.rows import Rows

# How far back an expectation looks: in turns of a cycle, in windows if there is no cycle, and in years.
TURNS, WINDOWS, YEARS = 5, 12, 3
# The variance of leaves of the same size counts as this many degrees of freedom beside a leaf's own.
POOLED = 8.0
# Where the history cannot show the noise, it is taken to be this share of the value.
USUAL_NOISE = 0.05


def expected_leaves(panel: Panel) -> Leaves:
    window = slice(panel.first, None)
    observed, is_known = np.nansum(panel.values[window], axis=0), ~np.isnan(panel.values)
    if panel.per is None:
        levels, variance = _expect(panel, panel.values, is_known * 1.0)
        return Leaves(panel.keys, *_summed(panel.values[window], levels), variance)
    per = np.nan_to_num(panel.per)
    rates, variance = _expect(panel, rate_of(panel.values, per), per)
    usual, per_variance = _expect(panel, panel.per, is_known * 1.0)
    usual = np.nan_to_num(usual) * is_known[window]
    observed = np.where(per[window] > 0, panel.values[window], 0.0).sum(axis=0)
    expected, total = (rates * per[window]).sum(axis=0), per[window].sum(axis=0)
    usual_rate = rate_of((rates * usual).sum(axis=0), usual.sum(axis=0))
    return Leaves(
        panel.keys, observed, expected, variance, total, usual.sum(axis=0), per_variance, usual_rate
    )


def _summed(observed: Floats, expected: Floats) -> tuple[Floats, Floats]:
    """Over the times that have both."""
    is_known = ~np.isnan(observed + expected)
    return observed.sum(axis=0, where=is_known), expected.sum(axis=0, where=is_known)


def _expect(panel: Panel, values: Floats, weights: Floats) -> tuple[Floats, Floats]:
    """The expected values in the window, and the variance of the error of each leaf's weighted sum."""
    window, amounts = slice(panel.first, len(values)), np.nan_to_num(values * weights)
    unit = float(np.abs(amounts - np.rint(amounts)).max() < 1e-6)

    def nearest(forecasts: list[Floats], window: slice) -> int:
        # The root keeps the leaves at fault from deciding.
        return int(
            np.argmin(
                [np.nansum(np.sqrt(np.abs(values[window] - one) * weights[window])) for one in forecasts]
            )
        )

    def cyclic(window: slice) -> Forecast:
        cycles = _cycles(panel.times, window)
        count = 1 + [cycle.is_sure for cycle in cycles].index(True)
        found = [from_turns(values, weights, cycle, window, unit) for cycle in cycles[:count]]
        if any(np.isnan(one.values[weights[window] > 0]).any() for one in found):
            # A leaf that is too young for a cycle has its plain mean.
            plain = from_turns(values, weights, cycles[-1], window, unit).values
            found = [one._replace(values=np.where(np.isnan(one.values), plain, one.values)) for one in found]
        return found[nearest([one.values for one in found], window)]

    forecast = cyclic(window)
    if panel.per is not None and values is not panel.per:
        # A leaf without a history has the rate of the whole.
        forecast.values[np.isnan(forecast.values)] = (
            amounts[: panel.first].sum() / weights[: panel.first].sum()
        )
    variance = _variance(forecast, np.nansum(np.abs(forecast.values) * weights[window], axis=0), unit)

    # What the shorter cycles missed at this time of earlier years is the yearly pattern.
    options, deviation = [], np.sqrt(variance)
    for earlier in _earlier_years(panel.times, window):
        missed, size = np.zeros((2, values.shape[1]))
        for then in earlier:
            observed, expected = _summed(values[then] * weights[then], cyclic(then).values * weights[then])
            missed, size = missed + observed - expected, size + np.abs(expected) + deviation
        sizes = np.abs(forecast.values) + deviation / np.maximum(weights[window].sum(axis=0), 1e-300)
        moved = forecast.values + sizes * np.nan_to_num(rate_of(missed, size))
        moved = np.where((values < 0).any(axis=0), moved, np.maximum(moved, 0))
        options.append((moved, len(earlier)))
    if not options:
        return forecast.values, variance
    if all(years == 1 for _, years in options):
        options.append((forecast.values, np.inf))
    best, years = options[nearest([one for one, _ in options], window)]
    growth = rate_of(np.nansum(np.abs(best), axis=0), np.nansum(np.abs(forecast.values), axis=0))
    return best, variance * (1 + 1 / years) * np.fmax(growth, 1) ** 2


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


def _variance(forecast: Forecast, sizes: Floats, unit: float) -> Floats:
    """A leaf's few turns say little, so they are pooled with a + b·size + c·size², fitted to all leaves."""
    is_told = (forecast.freedom > 0) & (sizes > 0)
    sizes = np.maximum(sizes, np.quantile(sizes[sizes > 0], 0.05) if sizes.any() else 1.0)
    pooled = unit * sizes + (USUAL_NOISE * sizes) ** 2
    if not is_told.any():
        return pooled
    powers, freedom = np.vander(sizes / sizes.mean(), 3), forecast.freedom[is_told]
    own = forecast.squares[is_told] / freedom
    for _ in range(3):
        scales = np.sqrt(freedom) / pooled[is_told]
        pooled = np.maximum(powers @ nnls(powers[is_told] * scales[:, None], own * scales)[0], 1e-6 * pooled)
    return (forecast.squares + POOLED * pooled) / (forecast.freedom + POOLED)
