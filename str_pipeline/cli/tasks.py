"""What each command makes of one series. This is the part that runs in worker processes."""

from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Protocol

import pandas as pd

from str_core import AutoModel, Backtest, Fit, InputError, Model, Monitor, SmoothCovariate
from str_core.base.errors import collected_warnings
from str_core.inference.tables import Levels
from str_pipeline.cli.models import errors_in_command_terms, in_command_terms, time_or_number
from str_pipeline.spec.sections import FALSE_ALARM_RATES, Monitoring

if TYPE_CHECKING:
    from matplotlib.figure import Figure

FEWEST_WARM_UP_ROWS = 28
# The options that give a model something for each choice of `effects --show`.
ADDS = {
    "totals": "--covariate or --effect",
    "holidays": "--holidays",
    "curves": "--effect smooth_covariate=COL",
}


@dataclass(frozen=True)
class Decompose:
    levels: tuple[float, ...]
    scale: Any

    def table(self, fit: Fit, future: pd.DataFrame | None) -> pd.DataFrame:
        return fit.to_frame(one_or_list(self.levels), self.scale).rename_axis("ds").reset_index()

    def figure(self, fit: Fit, future: pd.DataFrame | None) -> "Figure":
        return fit.plot(max(self.levels), self.scale)


@dataclass(frozen=True)
class Forecast:
    horizon: int
    levels: tuple[float, ...]
    damping: float | None
    mean: bool = False
    total: str | None = None
    """A period to sum by, or "all"."""

    def table(self, fit: Fit, future: pd.DataFrame | None) -> pd.DataFrame:
        arguments = (self.horizon, future, one_or_list(self.levels), self.damping)
        if self.total is None:
            table = fit.forecast(*arguments, mean=self.mean)
        else:
            table = fit.forecast_total(*arguments, by=None if self.total == "all" else self.total)
        return table.rename_axis("ds").reset_index()

    def drawn(self, fit: Fit, future: pd.DataFrame | None) -> pd.DataFrame:
        return fit.forecast(self.horizon, future, one_or_list(self.levels), self.damping, mean=self.mean)

    def figure(self, fit: Fit, future: pd.DataFrame | None) -> "Figure":
        return fit.plot_forecast(self.horizon, future, max(self.levels), self.damping)


@dataclass(frozen=True)
class Diagnose:
    def table(self, fit: Fit, future: pd.DataFrame | None) -> pd.DataFrame:
        table = fit.diagnostics().reset_index()
        return table.assign(remedy=table["remedy"].map(in_command_terms))

    def figure(self, fit: Fit, future: pd.DataFrame | None) -> "Figure":
        return fit.plot_diagnostics()


@dataclass(frozen=True)
class Effects:
    shown: str
    level: float
    window: tuple[str, str] | None

    def table(self, fit: Fit, future: pd.DataFrame | None) -> pd.DataFrame:
        if self.shown == "holidays":
            parts = {
                term: rows.drop(columns="term")
                for term, rows in fit.holiday_effects(self.level).groupby("term")
            }
        elif self.shown == "curves":
            names = [term.label for term in fit.terms if isinstance(term, SmoothCovariate)]
            parts = {name: fit.curve(name, level=self.level).rename_axis("value") for name in names}
        else:
            dated = fit.observed.index.dtype.kind not in "iuf"
            start, end = [time_or_number(text, dated=dated) for text in self.window or ()] or (None, None)
            with errors_in_command_terms(start="--window's START", end="--window's END"):
                totals = {name: fit.effect_total(name, start, end, self.level) for name in fit.effects}
            parts = {name: total.to_frame().T for name, total in totals.items()}
        if not parts:
            raise InputError(f"The model has no effect with {self.shown} to show. Add {ADDS[self.shown]}.")
        table = pd.concat(parts, names=["term"])
        return (table.droplevel(1) if self.shown == "totals" else table).reset_index()

    def figure(self, fit: Fit, future: pd.DataFrame | None) -> "Figure":
        return fit.plot_curve(level=self.level) if self.shown == "curves" else fit.plot(self.level)


@dataclass(frozen=True)
class Anomalies:
    sensitivity: dict[str, Any]
    every_row: bool
    live: bool = False
    warm_up: int | None = None
    monitoring: Monitoring = field(default_factory=lambda: Monitoring.model_validate({}))
    """For a replay, the section of a pipeline file. The `sensitivity` overrides it."""

    def table(self, fit: Fit, future: pd.DataFrame | None) -> pd.DataFrame:
        if self.every_row:
            return fit.score(**self.sensitivity).rename_axis("ds").reset_index()
        return fit.anomalies(**self.sensitivity)

    def figure(self, fit: Fit, future: pd.DataFrame | None) -> "Figure":
        return fit.plot_anomalies(**self.sensitivity)


Task = Decompose | Forecast | Diagnose | Effects | Anomalies


def one_or_list(levels: tuple[float, ...]) -> float | tuple[float, ...]:
    """Unwrap a single level, so that the bounds' columns keep their plain names."""
    return levels if len(levels) > 1 else levels[0]


@dataclass(frozen=True)
class Series:
    name: str
    rows: pd.DataFrame
    future: pd.DataFrame | None = None
    return_fit: bool = False


@dataclass
class Outcome:
    """The result for one series. If it has a `failure`, its other fields are empty."""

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
        with collected_warnings() as caught:
            fit = self.model.fit(series.rows, time="ds", value="y", progress=progress)
        outcome = self.outcome_of(series, fit)
        outcome.warnings = tuple(dict.fromkeys([*outcome.warnings, *caught]))
        return outcome

    def outcome_of(self, series: Series, fit: Fit, coherent: pd.DataFrame | None = None) -> Outcome:
        """`coherent` stands in for the fit's own components or forecast."""
        with collected_warnings() as caught:
            table = self.task.table(fit, series.future) if coherent is None else coherent.reset_index()
            outcome = Outcome(series.name, table=table, terms=tuple(term.label for term in fit.terms))
            if self.with_page:
                self._add_page(outcome, fit, series.future, coherent)
        outcome.warnings = tuple(dict.fromkeys([*fit.warnings, *caught]))
        outcome.summary = fit.summary() if self.with_summary else ""
        if series.return_fit:
            outcome.fit, outcome.future = fit, series.future
        return outcome

    def _add_page(
        self, outcome: Outcome, fit: Fit, future: pd.DataFrame | None, coherent: pd.DataFrame | None
    ) -> None:
        from str_pipeline.report import series_page
        from str_pipeline.report.portrait import USUAL_LEVEL

        task, scores = self.task, None
        if isinstance(task, Anomalies):
            scores, outcome.events = fit.score(**task.sensitivity), fit.anomalies(**task.sensitivity)
        forecast = None
        if isinstance(task, Forecast):
            forecast = task.drawn(fit, future) if coherent is None else coherent
        level: Levels = task.level if isinstance(task, Effects) else USUAL_LEVEL
        if isinstance(task, Decompose | Forecast):
            level = one_or_list(task.levels)
        scale: Any = task.scale if isinstance(task, Decompose) else "fit" if forecast is None else "original"
        outcome.page = series_page(
            outcome.name,
            fit,
            scores,
            outcome.events,
            forecast,
            components=coherent if forecast is None else None,
            level=level,
            scale=scale,
            reworded=in_command_terms,
        )


@dataclass(frozen=True)
class ReplayJob:
    """Feeds a series to a live monitor."""

    task: Anomalies
    model: Model | AutoModel

    def run(self, series: Series, progress: Callable[[int, float], None] | None = None) -> Outcome:
        rows = series.rows.sort_values("ds", kind="stable")
        count, monitoring = rows_to_warm_up(rows, self.task.warm_up), self.task.monitoring
        model = replace(self.model, exclude=(*self.model.exclude, *monitoring.masks(series.name)))
        options = monitoring.for_monitor(series.name)
        if any(name in self.task.sensitivity for name in FALSE_ALARM_RATES):
            options = {name: value for name, value in options.items() if name not in FALSE_ALARM_RATES}
        with collected_warnings() as caught:
            monitor = Monitor(
                rows[:count],
                time="ds",
                value="y",
                model=model,
                progress=progress,
                **options | self.task.sensitivity,
            )
            scores = monitor.update(rows[count:])
        table = scores.rename_axis("ds").reset_index() if self.task.every_row else monitor.events()
        notes = dict.fromkeys([*monitor.warnings, *caught])
        return Outcome(series.name, table=table, warnings=tuple(notes))


def rows_to_warm_up(rows: pd.DataFrame, given: int | None) -> int:
    """How many of these rows, which are in order of time, a replay takes as its history."""
    stamps = rows["ds"]
    week = (stamps < stamps.iloc[0] + pd.Timedelta(days=7)).sum() if stamps.dtype.kind == "M" else 0
    if (count := given or int(min(max(week, FEWEST_WARM_UP_ROWS), len(stamps) // 2))) >= len(rows):
        raise InputError(f"It has {len(rows):,} rows, so none is left after the warm-up. Lower --warm-up.")
    return count
