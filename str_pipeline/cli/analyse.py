"""The commands that analyse files. They declare options; `session` and `backtesting` do the work."""

import re
from pathlib import Path
from typing import Any

import click
from click.core import ParameterSource

from str_pipeline.cli import flags

POSITIVE = click.FloatRange(0, min_open=True)

levels_flag = click.option(
    "--level",
    "levels",
    type=flags.PERCENTAGE,
    default=[95],
    multiple=True,
    metavar="PERCENT",
    help="Coverage of the intervals; 95 by default. Repeatable.",
)
damping_flag = click.option(
    "--damping",
    type=click.FloatRange(0, 1),
    metavar="SHARE",
    help="Share of the trend's slope kept at each step.",
)


def flags_with(output_flags: flags.Decorator) -> flags.Decorator:
    return flags.stacked(
        flags.files_argument,
        flags.column_flags,
        flags.event_flags,
        output_flags,
        flags.model_flags,
        flags.batch_flags,
        flags.reading_flags,
    )


shared_flags = flags_with(flags.output_flags)


@click.command(cls=flags.SectionedCommand)
@levels_flag
@click.option(
    "--scale",
    type=click.Choice(["fit", "original"]),
    default="fit",
    help="Under --transform: components that add up (the default), or factors in the data's units.",
)
@flags.totals_flags
@shared_flags
def decompose(levels: tuple[float, ...], scale: str, **given: Any) -> None:
    """Split series into trend, seasons, effects and remainder.

    FILE is CSV, TSV, Excel, Parquet or JSON, perhaps compressed; - is standard input.

    \b
    Examples:
      strd decompose sales.csv
      strd decompose sales.xlsx --id store -o components.parquet
      strd decompose load.csv --value demand --covariate temperature \\
          --holidays AU-VIC --timezone Australia/Melbourne --plot load.png
    """
    from str_pipeline.cli import session, tasks

    session.analyse(tasks.Decompose(levels, scale), given)


@click.command(cls=flags.SectionedCommand)
@click.option(
    "--horizon", type=click.IntRange(1), required=True, metavar="N", help="Steps after the last row."
)
@levels_flag
@click.option(
    "--mean", is_flag=True, help="Add forecast_mean. Under a transform or growth, the forecast is the median."
)
@click.option(
    "--total",
    type=click.Choice(["all", "day", "week", "month", "quarter", "year"]),
    metavar="PERIOD",
    help="Write sums with their intervals: by day, week, month, quarter or year; or all, for a single sum.",
)
@click.option(
    "--future", type=flags.FILE, help="The covariates of the forecast's rows, unless the data ends with them."
)
@damping_flag
@flags.totals_flags
@shared_flags
def forecast(
    horizon: int,
    levels: tuple[float, ...],
    mean: bool,
    total: str | None,
    future: Path | None,
    damping: float | None,
    **given: Any,
) -> None:
    """Forecast series, with prediction intervals.

    FILE is CSV, TSV, Excel, Parquet or JSON, perhaps compressed; - is standard input.

    \b
    Examples:
      strd forecast sales.csv --horizon 28
      strd forecast sales.csv --id store --transform log --horizon 12 -o next.csv
      strd forecast sales.csv --horizon 6 --total quarter --level 80 --level 95
      strd forecast load.csv --covariate temp --future weather.csv --horizon 48
    """
    from str_pipeline.cli import session, tasks

    session.analyse(tasks.Forecast(horizon, levels, damping, mean, total), given, future)


@click.command(cls=flags.SectionedCommand)
@shared_flags
def diagnose(**given: Any) -> None:
    """Test whether each series' fit is sound.

    It writes a row for each test, with a remedy where one is flagged. FILE is as for decompose.

    \b
    Examples:
      strd diagnose sales.csv --plot checks.png
      strd diagnose sales.csv --transform log --summary
    """
    from str_pipeline.cli import session, tasks

    session.analyse(tasks.Diagnose(), given)


@click.command(cls=flags.SectionedCommand)
@click.option(
    "--show",
    type=click.Choice(["totals", "holidays", "curves"]),
    default="totals",
    help="What each effect added in all (the default), each holiday's effect, or each smooth curve.",
)
@click.option("--window", nargs=2, metavar="START END", help="Sum only over these times, both included.")
@flags.level_flag
@shared_flags
def effects(show: str, window: tuple[str, str] | None, level: float, **given: Any) -> None:
    """Give the totals, curves or holidays among a fit's effects.

    FILE is as for decompose.

    \b
    Examples:
      strd effects sales.csv --covariate promotion --window 2024-07-01 2024-07-21
      strd effects births.csv --holidays auto --show holidays
      strd effects load.csv --effect smooth_covariate=temp --show curves --plot c.png
    """
    if window and show != "totals":
        raise click.UsageError("--window is for totals. Leave out --show, or --window.")
    from str_pipeline.cli import session, tasks

    session.analyse(tasks.Effects(show, level, window), given)


@click.command(cls=flags.SectionedCommand)
@click.option(
    "--horizon", type=click.IntRange(1), required=True, metavar="N", help="Steps after each origin."
)
@click.option(
    "--origins", type=click.IntRange(1), default=5, metavar="N", help="How many origins; 5 by default."
)
@click.option(
    "--step",
    type=click.IntRange(1),
    metavar="N",
    help="Steps between origins. By default the horizon, or fewer in a short series.",
)
@click.option(
    "--origin",
    "origin_times",
    multiple=True,
    metavar="TIME",
    help="The last time that an origin sees, in place of --origins. Repeatable.",
)
@flags.level_flag
@damping_flag
@click.option(
    "--season-length",
    type=click.IntRange(1),
    metavar="N",
    help="Steps in the baseline's season. By default those of a day, week or year.",
)
@flags.totals_flags
@flags_with(flags.backtest_output_flags)
@click.pass_context
def backtest(context: click.Context, **given: Any) -> None:
    """Score forecasts from points in the past against what followed.

    The model is chosen afresh at each origin, and compared with the seasonal naive forecast. FILE is CSV,
    TSV, Excel, Parquet or JSON, perhaps compressed; - is standard input.

    \b
    Examples:
      strd backtest sales.csv --horizon 28 --plot backtest.png
      strd backtest sales.csv --id store --horizon 12 --transform log --by series
      strd backtest load.csv --horizon 48 --origin 2024-06-30 --forecasts all.csv
    """
    sources = {context.get_parameter_source(name) for name in ("origins", "step")}
    if given["origin_times"] and sources != {ParameterSource.DEFAULT}:
        raise click.UsageError("--origin gives the origins' times, so leave out --origins and --step.")
    from str_pipeline.cli import backtesting

    backtesting.run(given)


def _number_or_text(
    _context: click.Context, _option: click.Parameter, text: str | None
) -> float | str | None:
    try:
        return None if text is None else float(text)
    except ValueError:
        return text


@click.command(cls=flags.SectionedCommand)
@click.option(
    "--false-alarms-per-year",
    type=POSITIVE,
    metavar="RATE",
    help="Events to expect in a year of ordinary data.",
)
@click.option(
    "--false-alarms-per-1000-rows", type=POSITIVE, metavar="RATE", help="The same, for data without dates."
)
@click.option("--direction", type=click.Choice(["both", "up", "down"]), help="Which side to flag.")
@click.option(
    "--min-size",
    callback=_number_or_text,
    metavar="SIZE",
    help="Least deviation to flag: in the data's units, or a share of the expected value like 10%.",
)
@click.option(
    "--min-duration",
    callback=_number_or_text,
    metavar="SPAN",
    help="How long flags must last to be an event: in steps, or like 30min.",
)
@click.option("--live", is_flag=True, help="Judge each row without those after it, as a pipeline would have.")
@flags.warm_up_flag
@click.option(
    "--scores", is_flag=True, help="Write every row with its bounds and score, not just the events."
)
@flags.totals_flags
@shared_flags
def anomalies(scores: bool, live: bool, warm_up: int | None, **given: Any) -> None:
    """List the unusual events in series.

    FILE is CSV, TSV, Excel, Parquet or JSON, perhaps compressed; - is standard input.

    \b
    Examples:
      strd anomalies visits.csv
      strd anomalies visits.csv --live --min-size 10%
      strd anomalies sales.csv --id store --direction down --report sales.html
      strd anomalies load.csv --exclude 2024-03-01 2024-03-04 --scores -o all.csv
    """
    if warm_up and not live:
        raise click.UsageError("--warm-up is for a replay. Add --live, or leave it out.")
    if live and (clash := flags.first_set("plot", "report", "summary", "save_model")):
        raise click.UsageError(f"{clash} needs one fit, and --live makes many. Leave one of them out.")
    from str_core import InputError
    from str_core.monitoring.settings import Sensitivity
    from str_pipeline.cli import models, session, tasks

    names = ("false_alarms_per_year", "false_alarms_per_1000_rows", "direction", "min_size", "min_duration")
    sensitivity = {name: given[name] for name in names if given[name] is not None}
    try:
        Sensitivity(**sensitivity)
    except InputError as error:
        message = re.sub("|".join(names), lambda name: models.flag_of(name[0]), str(error))
        raise click.UsageError(message) from error
    monitoring = models.monitoring_of(given["model_file"] if live else None)
    session.analyse(tasks.Anomalies(sensitivity, scores, live, warm_up, monitoring), given)
