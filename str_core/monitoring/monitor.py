"""The live monitor that users hold."""

from collections.abc import Hashable, Iterable, Iterator, Mapping, Sequence, Sized
from contextlib import contextmanager
from dataclasses import replace
from numbers import Real
from os import PathLike
from typing import Any, BinaryIO, Literal

import numpy as np
import pandas as pd

from str_core.base.errors import InputError, warn
from str_core.base.keywords import checks_keywords, from_arguments
from str_core.base.threads import single_threaded
from str_core.data.bounds import Bounds
from str_core.data.tables import as_pandas
from str_core.data.transforms import TransformName
from str_core.estimators.counts import Family
from str_core.formats import files
from str_core.inference.forecasting import forecast_table
from str_core.inference.tables import Levels
from str_core.modelling.automatic import AutoModel, given_or_automatic
from str_core.modelling.model import Model
from str_core.monitoring import saving
from str_core.monitoring.baseline import read_new
from str_core.monitoring.epoch import Settings
from str_core.monitoring.journal import Batch, stamps_at
from str_core.monitoring.scores import Scores
from str_core.monitoring.settings import Sensitivity
from str_core.monitoring.stream import Stream
from str_core.seasons.cycles import Cycle
from str_core.selection.base import Criterion
from str_core.selection.log import Progress
from str_core.terms.base import Term

MARKS = ("incident", "normal")


class Monitor:
    """A live monitor, which learns from a history and then scores each new row before learning from it.

    It refits itself as rows arrive. Its results do not depend on how the rows are batched, or on saving and
    loading in between. Its size and the cost of a row do not grow with the history.

    The options from `periods` on are those of `decompose`, and `AutoModel` describes them in full. Here
    `robust` is true by default, and rows under `exclude` are scored but never learnt from.

    Parameters
    ----------
    history : Series, DataFrame or array
        The series so far, in any form that `decompose` takes.
    time : str, optional
        The DataFrame's column of times. By default its date index, its one column of dates, or "ds".
    value : str, optional
        The DataFrame's column of values. By default "y", or its one numeric column that the model does not
        read.
    model : Model or AutoModel, optional
        The model to use, in place of the options.
    false_alarms_per_year : float, optional
        The number of events to allow in a year of ordinary data. It needs dates, and it is approximate. By
        default 2, or one in 500 rows if that is rarer.
    false_alarms_per_1000_rows : float, optional
        The same rate by rows, in place of `false_alarms_per_year`. For a series without dates, the default
        runs from 2 for a short series to about 0.1 for a long one.
    direction : {"both", "up", "down"}
        The side on which to flag rows. Choosing one removes the other bound, and leaves its own as it was.
    min_size : float or str
        The smallest deviation to flag: in the data's units, or a share of the expected value like "10%".
    min_duration : float or str
        How long flags or a gap must last to be an event: a number of steps, or a duration like "30min". Rows
        are flagged regardless.
    revision_window : float or str, optional
        How far back rows may be revised or arrive late: a number of steps, or a duration like "2D". By
        default a week of sub-daily rows, 14 daily rows or 8 slower ones.
    rules : list of dict
        Fixed limits beside the learnt range, such as `{"below": 1, "for": "2h"}` or `{"above": 500}`. A row
        is flagged once the series has been beyond a limit for that long, whatever the settings above are.
    planned : list of dict
        Expected departures, such as `{"start": "2026-11-27", "end": "2026-11-30", "direction": "up"}`. Those
        rows are not learnt from, and are flagged only on the other side, or without a direction on neither.
    progress : callable, optional
        Called during the first search for the λs, as for `decompose`.
    periods : list of cycles or "auto", optional
        The seasonal cycles. By default the day, week, month and year, as far as the data supports them.
    covariates : list of str or terms
        Columns that explain the series, or covariate terms.
    effects : list of terms
        Further terms, such as `Easter()` or `LevelShift("2020-03-16")`.
    holidays : str or list of dates, optional
        A calendar's code such as "US", a list of dates, a column, or "auto".
    ar : int, optional
        The order of the autoregressive remainder, or 0 for an independent one.
    robust : bool
        Whether to keep outliers from steering the fit.
    detect_shifts : bool
        Whether to look for level shifts and add them to the model.
    multiplicative : bool, optional
        Whether seasons and noise grow with the level. By default the data decides.
    bounds : (low, high), "auto" or None
        Limits of forecasts and normal ranges. "auto" is 0 below, for data that was never negative.
    criterion : REML, LeaveOneOut or KFold, optional
        How the smoothing parameters (λs) are chosen.
    transform : str or float, optional
        "log", "log1p", a Box-Cox power, or "boxcox" to have the power chosen.
    family : str, Poisson or NegativeBinomial, optional
        A count likelihood: "poisson" or "negative_binomial".
    timezone : str, optional
        The time zone whose clock the cycles and holidays follow.
    weights : str, optional
        A column of row weights, which are inverse relative variances.
    per : str, optional
        A column of denominators. The series is then the rate, value / per, whose noise follows them.
    exclude : list of (start, end)
        Windows of time whose rows do not affect the fit.

    Raises
    ------
    InputError
        If an argument is unknown or not valid, `model` is given together with options, or the history cannot
        be fitted.

    Examples
    --------
    >>> days = pd.date_range("2024-01-01", periods=70)
    >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
    >>> monitor = str_core.Monitor(sales, min_size="5%")
    >>> monitor.update([101.0, 40.0, 99.0])["is_anomaly"].tolist()
    [False, True, False]
    """

    @checks_keywords(model_replaces=AutoModel)
    def __init__(
        self,
        history: Any,
        *,
        time: Hashable | None = None,
        value: Hashable | None = None,
        model: Model | AutoModel | None = None,
        false_alarms_per_year: float | None = None,
        false_alarms_per_1000_rows: float | None = None,
        direction: Literal["both", "up", "down"] = "both",
        min_size: float | str = 0.0,
        min_duration: float | str = 1,
        revision_window: float | str | None = None,
        rules: Sequence[Mapping[str, Any]] = (),
        planned: Sequence[Mapping[str, Any]] = (),
        progress: Progress | None = None,
        periods: Cycle | Sequence[Cycle] | None = None,
        covariates: Sequence[str | Term] = (),
        effects: Sequence[Term] = (),
        holidays: str | Iterable[Any] | None = None,
        ar: int | None = None,
        robust: bool = True,
        detect_shifts: bool = False,
        multiplicative: bool | None = None,
        bounds: Bounds = "auto",
        criterion: Criterion | str | None = None,
        transform: TransformName = None,
        family: Family | str | None = None,
        timezone: str | None = None,
        weights: str | None = None,
        per: str | None = None,
        exclude: Sequence[tuple[Any, Any]] = (),
    ) -> None:
        sensitivity = from_arguments(Sensitivity, locals())
        settings = Settings.of(given_or_automatic(model, locals()), sensitivity, rules, planned)
        sample = settings.options.read(history, time, value)
        with single_threaded():
            self.stream = Stream.start(settings, sample, revision_window, progress)

    @classmethod
    def of(cls, stream: Stream) -> "Monitor":
        """Internal: the monitor that has this state."""
        monitor = cls.__new__(cls)
        monitor.stream = stream
        return monitor

    @classmethod
    def from_bytes(cls, content: bytes) -> "Monitor":
        """Internal: open the content of a saved monitor. Use `load` instead."""
        return cls.of(saving.decode(content))

    def __reduce__(self) -> tuple[Any, ...]:
        """Process pools and copies go through the saved format."""
        return Monitor.from_bytes, (saving.encode(self.stream),)

    def __repr__(self) -> str:
        terms = ", ".join(term.label for term in self.stream.epoch.fitted.state.terms)
        last = self._stamp(self.stream.journal.rows.at[-1])
        return f"<Monitor up to {last}: {terms}{'; warming up' * self.warming_up}>"

    @property
    def warming_up(self) -> bool:
        """Whether the series is too young to have shown its week twice, or for monthly rows its year.

        Until it has, the normal range is wider.
        """
        return self.stream.epoch.warm_up is not None

    @property
    def warnings(self) -> tuple[str, ...]:
        """The warnings of the latest fit, and notes on a daily pattern that has moved and on a warm-up."""
        return (*self.stream.epoch.fitted.warnings, *self.notes)

    @property
    def notes(self) -> list[str]:
        """Internal: those of the `warnings` that are not the fit's."""
        epoch = self.stream.epoch
        if epoch.warm_up is None:
            return [
                f"The daily pattern moved with the clocks: by {self._stamp(move.noticed)} it came an hour "
                f"{'later' if move.delay > 0 else 'earlier'}. The monitor has followed it. "
                "Give `timezone`, so that the next change is expected."
                for move in epoch.moves
            ]
        ends = [epoch.warm_up.born + turns * epoch.warm_up.turn for turns in (1, 2)]
        form = "%Y-%m-%d %H:%M" if epoch.clock.is_sub_daily else "%Y-%m-%d"
        first, second = (self._stamp(end).strftime(form) for end in ends)
        stage = f"Until {second} it"
        if self.stream.journal.rows.at[-1] < ends[0]:
            stage = f"Before {first} it flags only gross failures, and until {second} it"
        return [f"The monitor is warming up. {stage} allows what happened one cycle earlier."]

    @property
    def final_until(self) -> Any:
        """The time of the last row that can no longer be revised, or `None` if all rows still can."""
        position = self.stream.final_until
        return self._stamp(position) if position >= self.stream.journal.rows.at[0] else None

    def update(self, rows: Any) -> pd.DataFrame:
        """Score new rows in order of time, and learn from the ordinary ones.

        A row at a known time revises it, and a late row takes its place in time. The rows from there on are
        then scored again. A row that is already known changes nothing.

        Parameters
        ----------
        rows : Series, DataFrame or array
            The rows, given like the history. A plain array holds the values that follow the last row.

        Returns
        -------
        DataFrame
            The table of `Fit.score` for these rows, in their order.

        Raises
        ------
        InputError
            If the rows lack a column that the model reads, or their times are of another type than the
            history's. The monitor then stays as it was.

        Warns
        -----
        STRWarning
            If a row is older than `revision_window`. It gets no score, and is not learnt from.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> monitor = str_core.Monitor(sales[:-1])
        >>> monitor.update(sales[-1:] / 2)["is_anomaly"].tolist()
        [True]
        """
        stream, state = self.stream, self.stream.epoch.fitted.state
        rows = np.array(rows, ndmin=1, subok=True) if isinstance(rows, Real | np.ndarray) else as_pandas(rows)
        if isinstance(rows, Sized) and len(rows) == 0:
            return stream.journal.scores.table(np.empty(0, dtype=int), state.sample.index[:0])
        if not isinstance(rows, pd.Series | pd.DataFrame | pd.Index):
            # Bare values follow the monitor's last row, which may be later than its fit's.
            last = stream.epoch.rows_of(stream.journal.rows.take(slice(-1, None)))
            dated = replace(state.sample, rows=last).later(rows)
            rows = pd.Series(dated.values, dated.index)
        sample = read_new(state, rows)
        batch = Batch.of(sample, stream.settings.options.columns)
        order = np.argsort(batch.at, kind="stable")
        scored, too_late = [], []
        with single_threaded(), self._all_or_nothing():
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
        """Return the scores of the rows that the monitor still holds, as they stand after revisions.

        Returns
        -------
        DataFrame
            The table of `Fit.score`, in order of time.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> monitor = str_core.Monitor(sales[:-1])
        >>> len(monitor.scores())
        69
        """
        rows, scores, _ = self.stream.journal
        stamps = self.stream.epoch.fitted.state.sample.rows.stamps
        return scores.table(np.arange(len(rows.at)), stamps_at(rows.at, stamps.dtype).rename(stamps.name))

    def events(self) -> pd.DataFrame:
        """Return the events since the history, strongest first. The latest 1,000 are kept.

        Returns
        -------
        DataFrame
            The table of `Fit.anomalies`, with two more columns. `event_id` stays the same throughout an
            event. `state` is "open" until the series is back or has settled, and then "resolved". It is
            "withdrawn" if a revision takes the event's rows away.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> monitor = str_core.Monitor(sales[:-1])
        >>> scores = monitor.update(sales[-1:] / 2)
        >>> monitor.events()[["direction", "kind", "state"]]
          direction   kind state
        0      down  spike  open
        """
        self.stream.note_events()
        return self.stream.register.table(self.stream.epoch.stamp_type)

    def mark(self, event_id: str, verdict: Literal["incident", "normal"]) -> None:
        """Tell the monitor what an event was. This takes effect from the next row.

        Parameters
        ----------
        event_id : str
            The event's id, from `events`.
        verdict : {"incident", "normal"}
            An incident is never learnt from, and does not become the new level however long it lasts. A
            normal event is learnt, and similar rows are not flagged for as long as the monitor remembers it.

        Raises
        ------
        InputError
            If there is no such event or verdict.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> monitor = str_core.Monitor(sales[:-1])
        >>> scores = monitor.update(sales[-1:] / 2)
        >>> monitor.mark(monitor.events()["event_id"].iloc[0], "incident")
        """
        entries = self.stream.register.entries
        if not isinstance(event_id, str):
            raise InputError(f"Give one `event_id` from `events()`, not a {type(event_id).__name__}.")
        if event_id not in entries:
            self.stream.note_events()
        if verdict not in MARKS:
            raise InputError(f'An event is marked as "incident" or "normal", not as {verdict!r}.')
        if event_id not in entries:
            raise InputError(f"The monitor has no event {event_id!r}. Take an `event_id` from `events()`.")
        if entries[event_id].mark != verdict:
            entries[event_id] = entries[event_id]._replace(mark=verdict)
            self.stream.refit_next()

    def forecast(
        self, horizon: int, future: Any = None, level: Levels = 95, damping: float | None = None
    ) -> pd.DataFrame:
        """Forecast from a fit of the latest rows, without their incidents.

        Parameters
        ----------
        horizon : int
            The number of steps after the last row that had a value.
        future : DataFrame or dict, optional
            The model's columns for those steps, as for `Fit.forecast`.
        level : float or list of float
            The percentage that the intervals cover. With a list, each bound has its level after its name, as
            in `lower_80`.
        damping : float, optional
            The share of the trend's slope that is kept at each step, as for `Fit.forecast`.

        Returns
        -------
        DataFrame
            The table of `Fit.forecast`.

        Raises
        ------
        InputError
            As for `Fit.forecast`.

        Examples
        --------
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> monitor = str_core.Monitor(sales[:-1])
        >>> monitor.forecast(2)["forecast"].round(-1).tolist()
        [100.0, 100.0]
        """
        with single_threaded():
            fitted = self.stream.current_fit()
        return forecast_table(fitted.state, horizon, future, level, damping).frame()

    def save(self, target: str | PathLike[str] | BinaryIO) -> None:
        """Save the monitor as a zip file of JSON and Parquet, with its latest rows, for `load` to open.

        Parameters
        ----------
        target : path or file
            A path, or a file that is open for writing bytes.

        Examples
        --------
        >>> import io
        >>> days = pd.date_range("2024-01-01", periods=70)
        >>> sales = pd.Series(np.random.default_rng(0).normal(100 + 20 * (days.day_of_week == 5)), days)
        >>> str_core.Monitor(sales).save(file := io.BytesIO())
        >>> str_core.load(io.BytesIO(file.getvalue()))
        <Monitor up to 2024-03-10 00:00:00: trend, week>
        """
        files.write(target, saving.encode(self.stream))

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """A revision first takes back the rows after it, so an error half-way would lose them."""
        before = self.stream.copy()
        try:
            yield
        except BaseException:
            self.stream = before
            raise

    def _stamp(self, position: float) -> Any:
        return stamps_at([position], self.stream.epoch.stamp_type)[0]
