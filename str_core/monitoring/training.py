"""Which of a live monitor's rows its next fit may learn from, and at what values."""

from typing import NamedTuple

import numpy as np

from str_core.base.arrays import Bools, Floats, Ints
from str_core.data.rows import Rows
from str_core.monitoring.detector import Detector
from str_core.monitoring.epoch import Epoch
from str_core.monitoring.journal import Batch, Journal
from str_core.monitoring.sequential import in_departures
from str_core.seasons.cycles import USUAL_CYCLES, period, turns

# A deviation counts as a new pattern if it recurs in more than this share of the recent turns of a cycle.
# Those cover the time of four refits, and at least three turns.
RECURRING_SHARE, REFITS_TO_RECUR, FEWEST_TURNS = 2 / 3, 4, 3


class Marked(NamedTuple):
    """For each row of a journal, what users have said of it."""

    incident: Bools
    normal: Bools


class TrainingRows(NamedTuple):
    past: Journal
    """The observed rows of the window."""
    span: Batch
    """The window with its empty rows, whose covariates a lag may need, on the present clock."""
    places: Ints
    """The indices of the observed rows in `span`."""
    values: Floats
    """The values to fit. Those from before a shift are moved to the present level."""
    accepted: Bools
    """The rows that a user has marked as normal, apart from those of a new level."""
    ordinary: Bools
    """The rows that show the level, and how far the series strays from it."""
    taught: Bools
    """The rows to fit: the ordinary ones, and others that show a pattern which the model lacks."""
    has_new_pattern: bool
    """Whether a recurring deviation has occurred since the last fit."""
    outdated: Bools
    """The rows from before such a deviation began, which show the old pattern."""

    @classmethod
    def of(cls, epoch: Epoch, past: Journal, detector: Detector, marked: Marked) -> "TrainingRows":
        observed, scale = past.observed[-epoch.schedule.window :], epoch.scale
        span, places = past.rows.take(slice(observed[0], observed[-1] + 1)), observed - observed[0]
        past, marked = past.take(observed), Marked(*(mask[observed] for mask in marked))
        at, steps, residuals = past.rows.at, past.scores.steps, past.residuals
        barred, departed = residuals.barred | marked.incident, in_departures(residuals.onset, steps)
        if detector.departure:
            barred |= steps >= detector.departure.onset
        accepted = marked.normal.copy()
        for shift in detector.shifts:
            is_shifted = (steps >= shift.first) & (steps <= (shift.undone or shift.accepted))
            # The level has made up for these errors, so the range need not.
            barred, accepted = barred | is_shifted, accepted & ~is_shifted
        for move in epoch.moves:
            barred |= (at >= move.first) & (at <= move.noticed)
            span = span._replace(at=np.where(span.at < move.first, span.at + move.delay, span.at))
        barred &= ~marked.normal
        errors = np.where(np.isnan(residuals.onset) | barred, 0.0, residuals.error)
        rows = epoch.rows_of(span.take(places))
        shares, outdated = _recurring(rows, errors, departed, epoch.calibration.spans.refit)
        recurring = scale.transform.inverse(scale.forward(past.rows.values) - (1 - shares) * errors)
        as_given = marked.normal | residuals.unseen & ~departed
        values = np.where(as_given, past.rows.values, np.where(shares > 0, recurring, residuals.cleaned))
        for shift in detector.shifts:
            moved = shift.offset + shift.gain * values
            values = np.where((steps < shift.first) & (shift.undone is None), moved, values)
        outdated |= np.isin(at, epoch.outdated)
        return cls(
            past=past,
            span=span,
            places=places,
            values=np.clip(values, scale.low, scale.high),
            accepted=accepted,
            ordinary=~(departed | barred | residuals.excused),
            taught=(~departed | as_given | (shares > 0)) & ~barred & ~outdated,
            has_new_pattern=bool(shares[at > epoch.schedule.after].any()),
            outdated=outdated,
        )


def _recurring(rows: Rows, errors: Floats, departed: Bools, refit: int) -> tuple[Floats, Bools]:
    """Return the share of each deviation that recurs at the same point of most recent days, weeks or years.

    Also return the earlier rows at those points of the cycle, which are now outdated.
    """
    shares, outdated = np.zeros(len(rows)), np.zeros(len(rows), dtype=bool)
    stretch = np.cumsum(np.diff(departed, prepend=False))
    for cycle in USUAL_CYCLES if rows.clock.has_calendar and errors.any() else ():
        if (length := period(cycle, rows.clock)) < 2:
            continue
        # One departure that lasts for whole turns has not recurred.
        departures = errors * (np.bincount(stretch)[stretch] < length)
        span = max(REFITS_TO_RECUR * refit, FEWEST_TURNS * length)
        everywhere = np.rint(turns(cycle, rows) * length) % round(length)
        # A row in closed hours has no place in the cycle.
        recent = np.flatnonzero((rows.time > rows.time[-1] - span) & ~np.isnan(everywhere))
        places = everywhere[recent]
        flagged, counts = np.unique(places[departures[recent] != 0], return_counts=True)
        for place in flagged[counts >= FEWEST_TURNS]:
            own = recent[places == place]
            side = np.sign(np.median(departures[own]))
            sizes = side * departures[own]
            common = np.sort(sizes)[::-1][int(RECURRING_SHARE * len(own))]
            if common > 0:
                shares[own] = np.maximum(shares[own], (sizes > 0) * common / np.maximum(sizes, common))
                outdated |= (everywhere == place) & (rows.time < rows.time[own[sizes > 0][0]])
    return shares, outdated
