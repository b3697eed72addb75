"""The options that several commands share. Their names are those of `ReadOptions` and `AutoModel`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from str_pipeline.base.backends import BACKENDS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
_Flag = tuple[list[str], dict[str, Any]]
_UNSET = (None, False, "auto")

FILE = click.Path(dir_okay=False, path_type=Path, readable=False)
EXISTING_FILE = click.Path(exists=True, dir_okay=False, path_type=Path)
PERCENTAGE = click.FloatRange(1, 100, max_open=True)


class SectionedOption(click.Option):
    def __init__(self, *args: Any, section: str, **settings: Any) -> None:
        super().__init__(*args, **settings)
        self.section = section


class SectionedCommand(click.Command):
    """Help with the options under headings, since there are too many for one list."""

    def format_options(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for parameter in self.get_params(ctx):
            if isinstance(parameter, click.Option) and (record := parameter.get_help_record(ctx)):
                sections.setdefault(getattr(parameter, "section", "Options"), []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)


def stacked(*decorators: Decorator) -> Decorator:
    """One decorator that does what these do when they are written one above the other."""

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for decorator in reversed(decorators):
            command = decorator(command)
        return command

    return decorate


def first_set(*names: str) -> str | None:
    """The flag of the running command's first option that has one of these names, and is in use."""
    context = click.get_current_context()
    options = (option for option in context.command.params if option.name in names)
    return next((one.opts[-1] for one in options if context.params[str(one.name)] not in _UNSET), None)


def _section(title: str, *flags: _Flag) -> Decorator:
    return stacked(
        *(click.option(*names, cls=SectionedOption, section=title, **rest) for names, rest in flags)
    )


def _flag(names: str, metavar: str | None, text: str, **settings: Any) -> _Flag:
    return names.split(), {"metavar": metavar, "help": text, **settings}


def _one_of(choices: str) -> click.Choice:
    return click.Choice(choices.split())


files_argument = click.argument("files", nargs=-1, metavar="FILE...")
level_flag = click.option(
    "--level",
    type=PERCENTAGE,
    default=95,
    metavar="PERCENT",
    help="Coverage of the intervals; 95 by default.",
)
warm_up_flag = click.option(
    "--warm-up",
    type=click.IntRange(3),
    metavar="ROWS",
    help="The rows that a replay learns from first. By default a week's, at least 28, and at most half.",
)
compute_flags = stacked(
    click.option("--compute", "backend", type=click.Choice(BACKENDS), help="Where to fit."),
    click.option("--workers", type=click.IntRange(1), help="Number of worker processes."),
)

column_flags = _section(
    "Columns (inferred where there is one sensible choice)",
    _flag("--time", "COL", "Time column. Repeat for date and hour.", multiple=True),
    _flag("--value", "COL", "Value column. Repeat for a series from each.", multiple=True),
    _flag("--per", "COL", "Column of denominators. The series is then the rate, value / per."),
    _flag("--id", "COL", "Column that tells series apart. Repeatable.", multiple=True),
    _flag("--wide", None, "Take every numeric column as a series.", is_flag=True),
    _flag("--start", "DATE", "With no time column: the time of the first row."),
    _flag("--freq", "STEP", "With no time column: month, week, day, 15min, ..."),
)

reading_flags = _section(
    "Reading (needed only where a file is ambiguous)",
    _flag("--date-order", None, "How to read 03/04/2024.", type=_one_of("dmy mdy ymd")),
    _flag(
        "--time-format",
        "FORMAT",
        "A pattern like %d%m%Y; or year, decimal_year, excel, epoch_s, epoch_ms, number.",
    ),
    _flag("--decimal", None, "The decimal mark.", type=_one_of(". ,")),
    _flag("--missing", "TEXT", "Another spelling of a missing value. Repeatable.", multiple=True),
    _flag("--zero", "TEXT", "A mark that means exactly zero, as in --zero=-. Repeatable.", multiple=True),
    _flag(
        "--repeats",
        "RULE",
        "For rows at one time: mean, sum, first, last, keep or error.",
        type=_one_of("mean sum first last keep error"),
    ),
    _flag("--separator", "CHAR", "The character between fields, or tab or space."),
    _flag("--encoding", "NAME", "For text that is not Unicode: cp1252 for Excel's CSV, cp932, ..."),
    _flag("--sheet", "NAME", "Sheet of an Excel workbook."),
    _flag("--table", "N", "Which of several tables in a file, counted from 1.", type=click.IntRange(1)),
    _flag("--header-row", "N", "Row of the column names; 0 if there is none.", type=click.IntRange(0)),
)

totals_flags = _section(
    "Totals",
    _flag("--totals", None, "Add the grand total, and that of each value of each key.", is_flag=True),
    _flag(
        "--totals-by",
        "KEYS",
        "Add the grand total, and those that keep these keys apart, as in state,purpose. Repeatable.",
        multiple=True,
    ),
)

event_flags = _section(
    "Raw events",
    _flag("--resample", "EVERY", "Sum the rows of each 15min, 1d, week, month, ... Absent ones are zero."),
)

model_flags = _section(
    "Model (automatic by default)",
    _flag(
        "--period --periods periods",
        "CYCLE",
        "hour, day, week, month, quarter, year, a number of rows, none or auto. Repeatable.",
        multiple=True,
    ),
    _flag(
        "--covariate --covariates covariates",
        "COL",
        "Column with a constant coefficient, and a delay if the data shows one. Repeatable.",
        multiple=True,
    ),
    _flag(
        "--effect effects",
        "TERM",
        "Another term, such as easter, level_shift=DATE or smooth_covariate=COL. Repeatable.",
        multiple=True,
    ),
    _flag(
        "--holidays",
        "SOURCE",
        "A code like AU-VIC or AT:public+bank, a column, dates with commas between, or auto.",
    ),
    _flag("--timezone", "ZONE", "The time zone that cycles and holidays follow."),
    _flag("--transform", "NAME", "log, log1p, boxcox, or a Box-Cox power."),
    _flag(
        "--multiplicative/--additive",
        None,
        "Whether seasons and noise grow with the level. By default the data decides.",
        default=None,
    ),
    _flag(
        "--family",
        "NAME",
        "For counts: poisson or negative_binomial.",
        type=_one_of("poisson negative_binomial"),
    ),
    _flag(
        "--bounds",
        "LOW HIGH",
        "Limits of forecasts and ranges; none for an open side. By default 0 below, if no value is negative.",
        nargs=2,
    ),
    _flag(
        "--robust/--no-robust",
        None,
        "By default the fit finds shocks, such as spikes and steps. --robust also limits the pull of every "
        "other row, and is the default for anomalies and pipelines. --no-robust is plain least squares.",
        default=None,
    ),
    _flag(
        "--detect-shifts",
        None,
        "Give each step that is found a column of its own, apart from the trend.",
        is_flag=True,
        default=None,
    ),
    _flag("--ar", "N", "Order of the autoregressive remainder; 0 for none.", type=click.IntRange(0)),
    _flag("--criterion", "NAME", "How to choose the smoothness: reml, loo or kfold."),
    _flag("--weights", "COL", "Column of relative weights."),
    _flag("--exclude", "START END", "Leave this window out of the fit. Repeatable.", nargs=2, multiple=True),
    _flag(
        "--model model_file",
        "FILE",
        "A model in YAML or JSON, or a pipeline file. The options above override its keys.",
        type=FILE,
    ),
)

_TABLE_FLAGS = (
    _flag(
        "-o --output",
        "FILE",
        "A .csv, .csv.gz, .tsv or .parquet file. By default, CSV on standard output.",
        type=FILE,
        default="-",
    ),
    _flag(
        "--format table_format",
        None,
        "The table's format, whatever the extension.",
        type=_one_of("csv tsv parquet"),
    ),
)
_REPORT_FLAG = _flag("--report", "FILE", "Write a report, as one HTML file that opens offline.", type=FILE)
_QUIET_FLAG = _flag("-q --quiet", None, "Show only warnings and errors.", is_flag=True)

output_flags = _section(
    "Output",
    *_TABLE_FLAGS,
    _flag(
        "--plot", "FILE", "Draw the first series as .png, .svg or .jpg, or the first 100 as .pdf.", type=FILE
    ),
    _REPORT_FLAG,
    _flag("--save-model", "FILE", "Write the tuned model of one series, for --model.", type=FILE),
    _flag("--summary", None, "Describe each fit on standard error.", is_flag=True),
    _QUIET_FLAG,
)

backtest_output_flags = _section(
    "Output",
    *_TABLE_FLAGS,
    _flag(
        "--by",
        "KEY",
        "A row of scores for each horizon (the default), series or origin, or one for all. Repeatable.",
        type=_one_of("horizon series origin all"),
        multiple=True,
        default=["horizon"],
    ),
    _flag(
        "--forecasts",
        "FILE",
        "Also write every forecast, beside the baseline's and the value that followed.",
        type=FILE,
    ),
    _flag(
        "--plot",
        "FILE",
        "Draw the scores as .png, .svg or .jpg. A .pdf adds the first 100 series.",
        type=FILE,
    ),
    _QUIET_FLAG,
)

impact_output_flags = _section(
    "Output",
    *_TABLE_FLAGS,
    _flag("--plot", "FILE", "Draw the effect as .png, .svg, .jpg or .pdf.", type=FILE),
    _REPORT_FLAG,
    _QUIET_FLAG,
)

explain_output_flags = _section("Output", *_TABLE_FLAGS, _QUIET_FLAG)

batch_flags = _section(
    "Many series",
    _flag("--series only", "NAME", "Use only the series with this unique_id. Repeatable.", multiple=True),
    _flag(
        "--strict", None, "Exit with status 4 if any series failed. The rest are still written.", is_flag=True
    ),
    _flag(
        "--workers",
        "N",
        "Worker processes. By default one for each core, or none for a few short series.",
        type=click.IntRange(1),
    ),
    _flag(
        "--compute backend",
        None,
        "Where to fit. With dask, a cluster is started on this machine.",
        type=click.Choice(BACKENDS),
        default="auto",
    ),
)
