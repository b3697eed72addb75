"""Opens a monitor of format 1, whose tests kept other state than today's.

A new monitor is started on its earlier rows, and is given the later ones. It keeps the scores and the events
that were reported, and an event that was open goes on.
"""

from typing import Any

import numpy as np
import pyarrow as pa

from str_core.base.errors import collected_warnings
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.modelling.model import FittedModel, Options
from str_core.monitoring.departures import Departure
from str_core.monitoring.epoch import Settings
from str_core.monitoring.journal import Batch, positions, stamps_at
from str_core.monitoring.register import Register
from str_core.monitoring.scores import SCORE_COLUMNS
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.stream import Stream


def from_first_format(
    saved: dict[str, Any],
    options: Options,
    fitted: FittedModel,
    rows: Batch,
    table: pa.Table,
    register: Register,
) -> Stream:
    """`fitted` is the fit of the first epoch, which no revision could reach."""
    before, settings = fitted.state.sample, Settings(options, Sensitivity(**saved["settings"]))
    is_history = rows.at <= max(saved["epochs"][0]["schedule"]["after"], positions(before.rows.stamps).max())
    history, stamps = rows.take(is_history), stamps_at(rows.at[is_history], before.rows.stamps.dtype)
    own = Rows.at(stamps.rename(before.rows.stamps.name), before.rows.clock, history.columns)
    sample = Sample(own.stamps, own, history.values, before.time, before.value)
    with collected_warnings():
        stream = Stream.start(settings, sample, saved["revisable"])
        stream.register = register.copy()
        if not is_history.all():
            stream.absorb(rows.take(~is_history))
    _report_as_before(stream, table.take(rows.find(stream.journal.rows.at)))
    stream.register = register
    return stream


def _report_as_before(stream: Stream, table: pa.Table) -> None:
    """Put the saved scores into the journal. Format 1 made an event of flags with few rows between them."""
    reported = {name: table[name].to_numpy() for name in (*SCORE_COLUMNS, "test", "explanation")}
    away, shift, reach = (table[name].to_numpy() for name in ("away", "shift", "merge_gap"))
    scores, last = stream.journal.scores._replace(**reported), stream.journal.observed[-1]
    scores = scores._replace(onset=np.full(len(away), np.nan), away=away * 0, shift=shift * 0)
    stream.journal, steps = stream.journal._replace(scores=scores), scores.steps
    for side in (1, -1):
        rows = np.flatnonzero(away == side)
        is_apart = (np.diff(steps[rows]) > reach[rows[:-1]] + 1.5) | (shift[rows[:-1]] > 0)
        for group in np.split(rows, np.flatnonzero(is_apart) + 1):
            if not len(flagged := group[scores.is_anomaly[group]]):
                continue
            is_open = not shift[group[-1]] and steps[last] - steps[group[-1]] < reach[last] + 0.5
            inside = slice(flagged[0], (last if is_open else group[-1]) + 1)
            scores.onset[inside], scores.away[inside] = steps[flagged[0]], side
            scores.shift[group[-1]] = shift[group[-1]]
            if is_open:
                _hold(stream, side, flagged[0], flagged[-1])


def _hold(stream: Stream, side: int, first: int, last: int) -> None:
    """Have the detector hold the departure in these rows, whether or not it would have opened it."""
    (_, scores, residuals), detector = stream.journal, stream.detector
    if detector.departure is None or detector.departure.side != side:
        spans, error = stream.epoch.calibration.spans, float(residuals.error[last])
        detector.departure = Departure(side, 0.0, spans.lasting, abs(error) / float(residuals.unit[last]))
        detector.departure.note(float(scores.steps[last]), float(residuals.expected[last]), error, spans)
    detector.departure.onset = float(scores.steps[first])
