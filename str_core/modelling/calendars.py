"""Finding in a fit's residuals the calendar patterns that its smooth seasons have missed."""

from collections.abc import Collection, Iterator
from dataclasses import replace
from typing import NamedTuple, cast

import numpy as np
from scipy import special
from scipy.ndimage import uniform_filter1d

from str_core.base.arrays import Bools, Floats, Ints, normal_scores
from str_core.data.months import DAY
from str_core.data.rows import Rows
from str_core.modelling.model import Model, Trial, TrialFitter
from str_core.robust.outlyingness import quantile_scale
from str_core.seasons import slots
from str_core.seasons.holidays import is_holiday
from str_core.terms.holidays import Holidays
from str_core.terms.smooth import Seasonal

# The accepted probabilities of finding any false peak in one cycle, and of adding a false month cycle.
FALSE_PEAK, FALSE_CYCLE = 0.01, 1e-6
FEWEST_OCCURRENCES = 3
# The height of a peak, in robust standard deviations of the residuals. Lower ones are left to the smooth
# pattern.
LOWEST_PEAK = 2.0
MOST_PEAKS = 24
FEWEST_MONTHS = 6
MOST_ROUNDS = 3


class _Residuals(NamedTuple):
    wall: Ints
    values: Floats


def with_calendar_patterns(
    model: Model, rows: Rows, estimate: TrialFitter, cycles: Collection[str], *, may_add_month: bool
) -> Model:
    """`model` with the sharp peaks that the seasons of these `cycles` need, and perhaps a month cycle."""
    if rows.local is None or not slots.namings("month", rows.clock):
        return model
    seasons = {
        term.label: term for term in model.terms if term.label in cycles and isinstance(term, Seasonal)
    }
    # A smooth monthly pattern would absorb and hide most of a peak that moves with the weekday, so the first
    # round leaves the month out.
    included = set(seasons) - {"month"}
    if may_add_month and np.ptp(rows.local) > FEWEST_MONTHS * 30 * DAY:
        seasons["month"] = Seasonal("month", tt=0, knots=1)

    def revised() -> Model:
        terms = [
            seasons.get(t.label, t) for t in model.terms if t.label in included or t.label not in seasons
        ]
        return replace(model, terms=terms + [seasons[cycle] for cycle in included if cycle not in cycles])

    # A peak is proposed only once. One that a fit has not borne out would otherwise return in the next round.
    proposed = {cycle: set(term.peaks) for cycle, term in seasons.items()}
    for _ in range(MOST_ROUNDS):
        pilot = estimate(tried := revised())
        used = pilot.problem.weights > 0
        by_row = _Residuals(rows.local[used], pilot.residuals()[used])
        for cycle in filter(seasons.__contains__, ("hour", "day", "week", "month", "year")):
            term, residuals = seasons[cycle], by_row if cycle in ("hour", "day", "week") else _by_day(by_row)
            if cycle == "year":
                residuals = _without_holidays(residuals, pilot)
            found = list(_peaks(residuals, slots.namings(cycle, rows.clock), proposed[cycle]))
            proposed[cycle].update(found)
            for peak in found:
                inside = cast(Bools, slots.rows_in(peak, cycle, rows))[used]
                by_row.values[inside] -= np.median(by_row.values[inside])
            seasons[cycle] = replace(term, peaks=tuple([*_borne_out(term, pilot), *found][:MOST_PEAKS]))
            if cycle in cycles or cycle in included or found or _differs_by_day_of_month(pilot, by_row):
                included.add(cycle)
        if revised() == tried:
            break
    return revised()


def _by_day(residuals: _Residuals) -> _Residuals:
    days, day = np.unique(residuals.wall // DAY, return_inverse=True)
    return _Residuals(days * DAY, np.bincount(day, residuals.values) / np.bincount(day))


def _without_holidays(by_day: _Residuals, pilot: Trial) -> _Residuals:
    """Drop the holidays that have an effect of their own, because a peak would take part of it."""
    rows, sources = pilot.problem.rows, [t.source for t in pilot.model.terms if isinstance(t, Holidays)]
    ordinary = np.ones(len(by_day.wall), dtype=bool)
    for source in sources:
        ordinary &= ~is_holiday(source, rows, by_day.wall // DAY)
    return _Residuals(by_day.wall[ordinary], by_day.values[ordinary])


def _borne_out(term: Seasonal, pilot: Trial) -> list[str]:
    """Keep the peaks that are higher than the noise. Others may be artefacts of a larger peak nearby."""
    if not term.peaks:
        return []
    heights = pilot.estimate.coefficients[pilot.problem.design.slice_of(term.label)][-len(term.peaks) :]
    noise = quantile_scale(pilot.residuals()[pilot.problem.weights > 0])
    return [peak for peak, height in zip(term.peaks, heights, strict=True) if abs(height) > noise]


def _peaks(residuals: _Residuals, namings: list[slots.Naming], known: Collection[str]) -> Iterator[str]:
    """Yield the names of new peaks, strongest first.

    Each peak is subtracted from the residuals, so that it is not found again under another name.
    """
    if not namings:
        return
    names = [name for naming in namings for name in naming.names]
    starts = np.cumsum([0, *(len(naming.names) for naming in namings)])
    dates = slots.Dates(residuals.wall)
    numbers = np.array([naming.numbers(dates) for naming in namings])
    which, row = np.nonzero(numbers >= 0)
    slot = numbers[which, row] + starts[which]
    counts = np.bincount(slot, minlength=len(names))
    is_open = counts >= FEWEST_OCCURRENCES
    is_open[[names.index(name) for name in known if name in names]] = False
    critical = -special.ndtri(FALSE_PEAK / 2 / max(int(is_open.sum()), 1))
    values, noise = residuals.values.copy(), max(quantile_scale(residuals.values), 1e-6)
    for _ in range(MOST_PEAKS):
        scores = np.bincount(slot, normal_scores(values)[row], len(names)) / np.sqrt(np.maximum(counts, 1))
        candidates = np.flatnonzero(is_open & (np.abs(scores) > critical))
        gains = [_gain(values[row[slot == candidate]], noise) for candidate in candidates]
        if not any(gains):
            return
        best = candidates[np.argmax(gains)]
        values[row[slot == best]] -= np.median(values[row[slot == best]])
        is_open[best] = False
        yield names[best]


def _gain(values: Floats, noise: float) -> float:
    """How far a peak would lower these rows' absolute residuals; 0 unless it stands out in most of them."""
    height = np.median(values)
    if abs(height) < LOWEST_PEAK * noise or np.mean(values / height > 0.25) < 0.75:
        return 0.0
    return float(np.abs(values).sum() - np.abs(values - height).sum())


def _differs_by_day_of_month(pilot: Trial, by_row: _Residuals) -> bool:
    """Test for a monthly pattern by an analysis of variance over the days of the month.

    It uses the part of each day that the day before does not predict, so autocorrelation cannot mislead it.
    """
    problem, residuals = pilot.problem, _by_day(by_row)
    # A yearly pattern can absorb a monthly one, so its fast-changing part is added back to the residuals.
    for block, columns, own in zip(
        problem.design.blocks, problem.columns, problem.design.slices, strict=True
    ):
        if block.term.whole_cycle == "year":
            year = (columns @ pilot.estimate.coefficients[own] * problem.weights**0.5)[problem.weights > 0]
            year = _by_day(_Residuals(by_row.wall, year)).values
            residuals.values[:] += year - uniform_filter1d(year, 31)
    scores = normal_scores(residuals.values)
    if not scores.any():
        return False
    fresh = scores[1:] - scores[1:] @ scores[:-1] / (scores @ scores) * scores[:-1]
    day = slots.day_of_month(slots.Dates(residuals.wall[1:]))
    counts = np.bincount(day)
    statistic = np.sum(np.bincount(day, fresh) ** 2 / np.maximum(counts, 1)) / fresh.var()
    return bool(special.chdtrc(np.count_nonzero(counts), statistic) < FALSE_CYCLE)
