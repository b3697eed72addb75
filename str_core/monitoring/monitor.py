"""The live monitor that users hold."""

from collections.abc import Hashable
from dataclasses import fields
from os import PathLike
from typing import Any, BinaryIO, Literal

import numpy as np
import pandas as pd

from str_core.base.errors import InputError, warn
from str_core.base.plain import suggestion
from str_core.base.threads import single_threaded
from str_core.data.tables import as_pandas
from str_core.formats import files
from str_core.inference import forecasting
from str_core.modelling.automatic import AutoModel
from str_core.modelling.model import Options
from str_core.monitoring import saving
from str_core.monitoring.journal import Batch, stamps_at
from str_core.monitoring.learning import current_fit
from str_core.monitoring.reading import read_new
from str_core.monitoring.scores import Scores
from str_core.monitoring.settings import Sensitivity, require_span
from str_core.monitoring.stream import Stream
from str_core.selection.log import Progress

MARKS = ("incident", "normal")


class Monitor:
    """Learns from a history, and then judges each new row before it learns from it.

    It refits itself as rows come, so its results do not depend on how they are batched, or on saving and
    loading in between. Its size and the cost of a row do not grow with the history.

    Parameters
    ----------
    history
        A Series, an array, or a DataFrame with the columns `time` (or its index) and `value`.
    time, value
        The columns of a DataFrame, where they are not evident.
    model
        A `Model` or `AutoModel`, in place of the `options`.
    false_alarms_per_year, false_alarms_per_1000_rows
        The events to allow in ordinary data. By default two a year, or one in 500 rows if that is rarer.
    direction
        "up" or "down" to flag one side only.
    min_size
        The least deviation worth a flag: in the data's units, or a share of the expected value like "10%".
    min_duration
        How long flags or a gap must last to be an event: in steps, or like "30min".
    revision_window
        How far back rows may be revised or arrive late: in steps, or like "2D". By default a week of
        sub-daily rows, 14 daily ones or 8 slower ones.
    progress
        Called during the first search for the λs, as in `decompose`.
    **options
        Those of `decompose`, such as `covariates` and `holidays`. Here `robust` is True by default.

    Examples
    --------
    >>> monitor = str_core.Monitor(history)  # doctest: +SKIP
    >>> monitor.update(latest)["is_anomaly"].any()  # doctest: +SKIP
    """

    def __init__(
        self,
        history: Any,
        *,
        time: Hashable | None = None,
        value: Hashable | None = None,
        model: Options | None = None,
        false_alarms_per_year: float | None = None,
        false_alarms_per_1000_rows: float | None = None,
        direction: Literal["both", "up", "down"] = "both",
        min_size: float | str = 0.0,
        min_duration: float | str = 1,
        revision_window: float | str | None = None,
        progress: Progress | None = None,
        **options: Any,
    ) -> None:
        sensitivity = Sensitivity(
            false_alarms_per_year=false_alarms_per_year,
            false_alarms_per_1000_rows=false_alarms_per_1000_rows,
            direction=direction,
            min_size=min_size,
            min_duration=min_duration,
        )
        if revision_window is not None:
            require_span(revision_window, "revision_window")
        model = _model(model, options)
        with single_threaded():
            self._stream = Stream.start(
                model, model.read(history, time, value), sensitivity, revision_window, progress
            )

    @classmethod
    def from_bytes(cls, content: bytes) -> "Monitor":
        monitor = cls.__new__(cls)
        monitor._stream = saving.decode(content)
        return monitor

    def __reduce__(self) -> tuple[Any, ...]:
        """Process pools and copies go through the saved format."""
        return Monitor.from_bytes, (saving.encode(self._stream),)

    def __repr__(self) -> str:
        terms = ", ".join(term.label for term in self._stream.epochs[-1].fitted.state.terms)
        last = self._stamp(self._stream.journal.rows.at[-1])
        return f"<Monitor up to {last}: {terms}{'; warming up' * self.warming_up}>"

    @property
    def warming_up(self) -> bool:
        """Whether the series has yet to show its week twice (monthly rows: its year), so bounds are wider."""
        return self._stream.epochs[-1].youth is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        """What there is to say about the latest fit, and about warming up."""
        epoch = self._stream.epochs[-1]
        if epoch.youth is None:
            return epoch.fitted.warnings
        first, second = (self._stamp(epoch.youth.born + turns * epoch.youth.turn) for turns in (1, 2))
        note = (
            f"The monitor is warming up. Before {first} it flags only gross failures, and until {second} it "
            "allows what happened one cycle earlier."
        )
        return (*epoch.fitted.warnings, note)

    @property
    def final_until(self) -> Any:
        """The stamp of the last row that can no longer be revised, or None if all can."""
        position = self._stream.final_until
        return self._stamp(position) if position >= self._stream.journal.rows.at[0] else None

    def update(self, rows: Any) -> pd.DataFrame:
        """Judge rows in order of time, and learn from the ordinary ones.

        A row at a known time revises it, and the rows from there on are judged again. A row that is already
        known changes nothing. One that is too old for `revision_window` is left out with a warning.

        Parameters
        ----------
        rows
            Given like the history. A plain array holds the values that follow the last row.

        Returns
        -------
        The table of `Fit.score` for these rows, in their order.
        """
        stream, rows = self._stream, as_pandas(rows)
        state = stream.epochs[-1].fitted.state
        if np.ndim(rows) and len(rows) == 0:
            return stream.journal.scores.table(np.empty(0, dtype=int), state.sample.index[:0])
        if not isinstance(rows, pd.Series | pd.DataFrame | pd.Index):
            last = stamps_at(stream.journal.rows.at[-1:], state.sample.rows.stamps.dtype)
            rows = pd.Series(rows)
            rows.index = state.sample.rows.clock.following(last, len(rows))
        sample = read_new(state, rows)
        batch = Batch.of(sample, stream.options.columns)
        order = np.argsort(batch.at, kind="stable")
        scored, too_late = [], []
        with single_threaded():
            # Of two rows at one time the later is a revision, as it would be in a batch of its own.
            for part in np.split(order, np.flatnonzero(np.diff(batch.at[order]) == 0) + 1):
                journal, refused = stream.absorb(batch.take(part))
                scored.append(journal.scores.take(journal.rows.find(batch.at[part])))
                too_late.extend(part[refused].tolist())
        places = np.argsort(order)
        places[too_late] = -1
        table = Scores.joined(scored).table(places, sample.index)
        if too_late:
            table["y"] = sample.values
            warn(
                f"{len(too_late):,} of the rows, the first at {sample.index[too_late[0]]}, came too late to "
                f"be judged or learnt from: rows up to {self.final_until} are final. Raise "
                "`revision_window`, or start a new monitor on the corrected history."
            )
        return table

    def scores(self) -> pd.DataFrame:
        """The table of `update` for the rows that the monitor still holds, as they stand after revisions."""
        rows, scores, _ = self._stream.journal
        stamps = self._stream.epochs[-1].fitted.state.sample.rows.stamps
        return scores.table(np.arange(len(rows.at)), stamps_at(rows.at, stamps.dtype).rename(stamps.name))

    def events(self) -> pd.DataFrame:
        """The table of `Fit.anomalies` for the events since the history, with `event_id` and `state`.

        An event is "open" while the next row could extend it, and then "resolved". It is "withdrawn" if a
        revision takes away its rows. It keeps its id throughout. The latest thousand are kept.
        """
        self._stream.note_events()
        return self._stream.register.table(self._stream.epochs[-1].fitted.state.sample.rows.stamps.dtype)

    def mark(self, event_id: str, verdict: Literal["incident", "normal"]) -> None:
        """Say what an event was. It takes effect from the next row.

        Parameters
        ----------
        event_id
            From `events`.
        verdict
            An "incident" never teaches, and does not become the new level however long it lasts. What is
            "normal" is learnt, and its like is not flagged for as long as the monitor remembers it.
        """
        stream = self._stream
        stream.note_events()
        entries = stream.register.entries
        if verdict not in MARKS:
            raise InputError(f'An event is marked as "incident" or "normal", not as {verdict!r}.')
        if event_id not in entries:
            raise InputError(f"The monitor has no event {event_id!r}. Take an `event_id` from `events()`.")
        if entries[event_id].mark != verdict:
            entries[event_id] = entries[event_id]._replace(mark=verdict)
            stream.refit_next()

    def forecast(
        self, horizon: int, future: Any = None, level: float = 95, damping: float | None = None
    ) -> pd.DataFrame:
        """The table of `Fit.forecast`, from a fit of the latest rows without their incidents.

        Parameters
        ----------
        horizon
            The number of steps after the last row that had a value.
        future, level, damping
            As in `Fit.forecast`.
        """
        stream = self._stream
        with single_threaded():
            fitted = current_fit(
                stream.options, stream.epochs[-1], stream.journal, stream.tracker, stream.marked()
            )
        return forecasting.Forecast(fitted.state, horizon, future, damping).table(level)

    def save(self, target: str | PathLike[str] | BinaryIO) -> None:
        """Write a zip file of JSON and Parquet that `str_core.load` opens. It includes the latest rows.

        Parameters
        ----------
        target
            A path, or a file that is open for writing bytes.
        """
        files.write(target, saving.encode(self._stream))

    def _stamp(self, position: float) -> Any:
        return stamps_at([position], self._stream.epochs[-1].fitted.state.sample.rows.stamps.dtype)[0]


def _model(model: Options | None, options: dict[str, Any]) -> Options:
    if model is None:
        known = [field.name for field in fields(AutoModel)]
        for name in options.keys() - known:
            settings = [field.name for field in fields(Sensitivity)]
            raise InputError(f"Monitor has no option {name!r}. {suggestion(name, [*known, *settings])}")
        options.setdefault("robust", True)
        return AutoModel(**options)
    if not isinstance(model, Options):
        raise InputError(f"`model` must be a Model or an AutoModel, not {model!r}.")
    if options:
        raise InputError(f"With `model`, put {', '.join(options)} in the model and not beside it.")
    return model
