"""The options that several commands share. Their names are those of `ReadOptions` and `AutoModel`."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import click

from str_pipeline.base.backends import BACKENDS, BACKENDS_IN_WORDS

Decorator = Callable[[Callable[..., Any]], Callable[..., Any]]
FILE = click.Path(dir_okay=False, path_type=Path, readable=False)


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


def _section(title: str, *options: tuple[tuple[str, ...], dict[str, Any]]) -> Decorator:
    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        for names, settings in reversed(options):
            command = click.option(*names, cls=SectionedOption, section=title, **settings)(command)
        return command

    return decorate


def _flag(
    names: str, metavar: str | None, text: str, **settings: Any
) -> tuple[tuple[str, ...], dict[str, Any]]:
    return tuple(names.split()), {"metavar": metavar, "help": text, **settings}


def _one_of(choices: str) -> click.Choice:
    return click.Choice(choices.split())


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
        "Column with a constant coefficient. Repeatable.",
        multiple=True,
    ),
    _flag(
        "--effect effects",
        "TERM",
        "Another term: easter, trading_days, level_shift=DATE, ... Repeatable.",
        multiple=True,
    ),
    _flag(
        "--holidays",
        "SOURCE",
        "A code like AU-VIC or AT:public+bank, a column, dates with commas between, or auto.",
    ),
    _flag("--timezone", "ZONE", "The clock that seasons and holidays follow."),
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
    _flag("--bounds", "LOW HIGH", "Limits of forecasts; none for an open side. By default 0 below.", nargs=2),
    _flag(
        "--robust/--no-robust",
        None,
        "By default the fit finds shocks, such as spikes and steps. --robust also limits the pull of every "
        "other row, and is the default for anomalies and init. --no-robust is plain least squares.",
        default=None,
    ),
    _flag(
        "--detect-shifts",
        None,
        "Give each step that is found a column of its own.",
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
        "A model in YAML or JSON. The options above override its keys.",
        type=FILE,
    ),
)

_TABLE_FLAGS = (
    _flag(
        "-o --output",
        "FILE",
        "A .csv, .csv.gz, .tsv or .parquet file. By default, standard output.",
        type=FILE,
    ),
    _flag("--format table_format", None, "Overrides the file's extension.", type=_one_of("csv tsv parquet")),
)
_QUIET_FLAG = _flag("-q --quiet", None, "Show only warnings and errors.", is_flag=True)

output_flags = _section(
    "Output",
    *_TABLE_FLAGS,
    _flag(
        "--plot", "FILE", "Draw the fit as .png, .svg or .pdf; a PDF has a page for each series.", type=FILE
    ),
    _flag("--report", "FILE", "Write an HTML report that opens offline.", type=FILE),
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
    _flag("--forecasts", "FILE", "Also write every forecast, beside the value that followed.", type=FILE),
    _flag("--plot", "FILE", "Draw the scores as .png, .svg or .pdf; a PDF adds each series.", type=FILE),
    _QUIET_FLAG,
)

impact_output_flags = _section(
    "Output",
    *_TABLE_FLAGS,
    _flag("--plot", "FILE", "Draw the effect as .png, .svg or .pdf.", type=FILE),
    _flag("--report", "FILE", "Write an HTML report that opens offline.", type=FILE),
    _QUIET_FLAG,
)

batch_flags = _section(
    "Many series",
    _flag("--series only", "NAME", "Use only the series with this unique_id. Repeatable.", multiple=True),
    _flag("--strict", None, "Exit with status 4 if any series failed.", is_flag=True),
    _flag("--workers", "N", "Worker processes. By default, one for each core.", type=click.IntRange(1)),
    _flag(
        "--compute backend",
        "NAME",
        f"{BACKENDS_IN_WORDS}.",
        type=click.Choice(BACKENDS),
        default="auto",
    ),
)
