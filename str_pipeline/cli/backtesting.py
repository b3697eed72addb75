"""One run of `strd backtest`: read, test each series, pool the scores, write."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

import str_core
from str_core import AutoModel, Backtest, Model
from str_core.base.errors import collected_warnings
from str_pipeline.cli import extras, inputs, session, tables, totals
from str_pipeline.cli.exits import say
from str_pipeline.cli.files import Writer, write_all
from str_pipeline.cli.models import time_or_number
from str_pipeline.cli.tasks import Outcome, Series

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLUMN_OF = {"horizon": "horizon", "series": "unique_id", "origin": "origin"}


@dataclass(frozen=True)
class BacktestJob:
    """The part of a backtest that runs in a worker process."""

    model: Model | AutoModel
    settings: dict[str, Any]

    def backtest(self, rows: pd.DataFrame, **keys: Any) -> Backtest:
        return str_core.backtest(rows, model=self.model, time="ds", value="y", **self.settings, **keys)

    def run(self, series: Series, progress: Callable[[int, float], None] | None = None) -> Outcome:
        with collected_warnings() as caught:
            result = self.backtest(series.rows)
        notes = caught + [line for text in result.status["warnings"].dropna() for line in text.splitlines()]
        return Outcome(series.name, warnings=tuple(dict.fromkeys(notes)), backtest=result)


def run(given: Mapping[str, Any]) -> None:
    """Run the backtest command. `given` holds the values of its options."""
    output, plot, forecasts = given["output"], given["plot"], given["forecasts"]
    formats = {output: tables.format_for(output, given["table_format"])}
    if forecasts:
        formats[forecasts] = tables.format_for(forecasts, None)
    if plot:
        extras.plot_format(plot)
    has_totals = totals.are_wanted(given)
    table, model = session.read_input(given, [output, forecasts, plot])
    settings = {name: given[name] for name in ("horizon", "step", "level", "damping", "season_length")}
    times = [time_or_number(text, dated=table.dated) for text in given["origin_times"]]
    job = BacktestJob(model, settings | {"origins": times or given["origins"]})
    series = inputs.each_series(table, model)
    if has_totals:
        outcomes = session.told(totals.backtests_of(job.backtest, series, table, given), table, given)
    else:
        outcomes = session.run_job(job, series, table, given)
    results = {outcome.name: outcome.backtest for outcome in outcomes if outcome.backtest}
    result = Backtest.of_many(results)
    frames = {output: _scores(result, given["by"])}
    if forecasts:
        frames[forecasts] = result.forecasts if table.keyed else result.forecasts.drop(columns="unique_id")
    writers: dict[Path, Writer] = {
        path: tables.table_writer(frame, path, formats[path]) for path, frame in frames.items()
    }
    if plot:
        writers[plot] = extras.figures_writer(plot, _figures(result, results))
    write_all(writers)
    if not given["quiet"]:
        say(_summary(result))
        for path, frame in frames.items():
            session.tell_written(frame, path)
    session.require_all_if_strict(outcomes, given)


def _scores(result: Backtest, by: Sequence[str]) -> pd.DataFrame:
    columns = [_COLUMN_OF[name] for name in dict.fromkeys(by) if name != "all"]
    return result.accuracy_by(*columns).reset_index(drop=not columns)


def _summary(result: Backtest) -> str:
    total = result.accuracy_by().iloc[0]
    return (
        f"Over {total['count']:,.0f} forecasts, the scaled error is {total['scaled_error']:.3g}, against "
        f"{total['baseline_scaled_error']:.3g} for the seasonal naive forecast. The {result.level:g}% "
        f"intervals cover {total['coverage']:.0%}."
    )


def _figures(pooled: Backtest, results: Mapping[str, Backtest]) -> Iterator[tuple["Figure", str]]:
    """Draw all series together, and then each by itself."""
    if len(results) > 1:
        yield pooled.plot(), f"{len(results):,} series"
    for name in list(results)[: extras.MOST_PLOT_PAGES]:
        yield results[name].plot(), name
