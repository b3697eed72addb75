"""What each command makes of one series. This is the part that runs in worker processes."""

import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

import str_core
from str_core import AutoModel, Backtest, Fit, InputError, Model, Monitor

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_WARM_UP_ROWS = 28


@dataclass(frozen=True)
class Decompose:
    level: float
    scale: Any

    def table(self, fit: Fit, future: pd.DataFrame | None) -> pd.DataFrame:
        return fit.to_frame(self.level, self.scale)

    def figure(self, fit: Fit, future: pd.DataFrame | None) -> "Figure":
        return fit.plot(self.level, self.scale)


@dataclass(frozen=True)
class Forecast:
    horizon: int
    level: float
    damping: float | None

    def table(self, fit: Fit, future: pd.DataFrame | None) -> pd.DataFrame:
        return fit.forecast(self.horizon, future, self.level, self.damping)

    def figure(self, fit: Fit, future: pd.DataFrame | None) -> "Figure":
        return fit.plot_forecast(self.horizon, future, self.level, self.damping)


@dataclass(frozen=True)
class Anomalies:
    sensitivity: dict[str, Any]
    every_row: bool
    live: bool = False
    warm_up: int | None = None

    def table(self, fit: Fit, future: pd.DataFrame | None) -> pd.DataFrame:
        return fit.score(**self.sensitivity) if self.every_row else fit.anomalies(**self.sensitivity)

    def figure(self, fit: Fit, future: pd.DataFrame | None) -> "Figure":
        return fit.plot_anomalies(**self.sensitivity)


Task = Decompose | Forecast | Anomalies


@dataclass(frozen=True)
class Series:
    name: str
    rows: pd.DataFrame
    future: pd.DataFrame | None = None
    return_fit: bool = False


@dataclass
class Outcome:
    """The result for one series; if there is a `failure`, nothing else."""

    name: str
    failure: str | None = None
    table: pd.DataFrame = field(default_factory=pd.DataFrame)
    terms: tuple[str, ...] = ()
    warnings: tuple[str, ...] = ()
    summary: str = ""
    page: bytes = b""
    events: pd.DataFrame | None = None
    fit: Fit | None = None
    future: pd.DataFrame | None = None
    backtest: Backtest | None = None


class Job(Protocol):
    def run(self, series: Series, progress: Callable[[int, float], None] | None = None) -> Outcome: ...


@dataclass(frozen=True)
class FitJob:
    task: Task
    model: Model | AutoModel
    with_summary: bool
    with_page: bool

    def run(self, series: Series, progress: Callable[[int, float], None] | None = None) -> Outcome:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", str_core.STRWarning)
            fit = self.model.fit(series.rows, time="ds", value="y", progress=progress)
            table = self.task.table(fit, series.future)
            outcome = Outcome(series.name, terms=tuple(term.label for term in fit.terms))
            if self.with_page:
                self._add_page(outcome, fit, table)
        is_events = isinstance(self.task, Anomalies) and not self.task.every_row
        outcome.table = table if is_events else table.rename_axis("ds").reset_index()
        outcome.warnings = tuple(
            dict.fromkeys([*fit.warnings, *(str(warning.message) for warning in caught)])
        )
        outcome.summary = fit.summary() if self.with_summary else ""
        if series.return_fit:
            outcome.fit, outcome.future = fit, series.future
        return outcome

    def _add_page(self, outcome: Outcome, fit: Fit, table: pd.DataFrame) -> None:
        from str_pipeline.report import series_page

        scores = None
        if isinstance(self.task, Anomalies):
            scores, outcome.events = (
                fit.score(**self.task.sensitivity),
                fit.anomalies(**self.task.sensitivity),
            )
        forecast = table if isinstance(self.task, Forecast) else None
        outcome.page = series_page(outcome.name, fit, scores, outcome.events, forecast)


@dataclass(frozen=True)
class ReplayJob:
    """Feeds a series to a live monitor."""

    task: Anomalies
    model: Model | AutoModel

    def run(self, series: Series, progress: Callable[[int, float], None] | None = None) -> Outcome:
        rows = series.rows.sort_values("ds", kind="stable")
        count = self.task.warm_up or _default_warm_up(rows["ds"])
        if count >= len(rows):
            raise InputError(
                f"It has {len(rows):,} rows, so none is left after the warm-up. Lower --warm-up."
            )
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", str_core.STRWarning)
            monitor = Monitor(
                rows[:count],
                time="ds",
                value="y",
                model=self.model,
                progress=progress,
                **self.task.sensitivity,
            )
            scores = monitor.update(rows[count:])
        table = scores.rename_axis("ds").reset_index() if self.task.every_row else monitor.events()
        notes = dict.fromkeys([*monitor.warnings, *(str(warning.message) for warning in caught)])
        return Outcome(series.name, table=table, warnings=tuple(notes))


def _default_warm_up(stamps: pd.Series) -> int:
    week = (stamps < stamps.iloc[0] + pd.Timedelta(days=7)).sum() if stamps.dtype.kind == "M" else 0
    return int(min(max(week, FEWEST_WARM_UP_ROWS), len(stamps) // 2))
