"""`strd bench`: the simulation study, real series, the paper's applications, and measurements of speed."""

import json
import tempfile
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click
from click.core import ParameterSource

from str_pipeline.cli.exits import Failure, say
from str_pipeline.cli.study import compute_options, print_report, run_study

if TYPE_CHECKING:
    from str_pipeline.bench.definitions import BenchSettings

DATA_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)

output_option = click.option(
    "-o",
    "--output",
    type=click.Path(file_okay=False),
    default="strd-bench",
    show_default=True,
    help="The folder for tables, plots and reports.",
)


@click.group(invoke_without_command=True)
@click.option(
    "--profile",
    type=click.Choice(["quick", "full"]),
    default="quick",
    show_default=True,
    help="quick has 8 replicates and two TBATS fits, and takes minutes. full has the paper's 100 replicates, "
    "20 of them for TBATS, and takes hours.",
)
@click.option("--replicates", type=click.IntRange(1), help="Draws for each scenario and γ.")
@click.option("--slow-replicates", type=click.IntRange(0), help="How many of those TBATS gets.")
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="NAME",
    help="A name, all, or your own as file.py:function. Repeat it; the first is the baseline.",
)
@click.option("--scenario", "scenarios", multiple=True, metavar="NAME", help="As for --method.")
@click.option(
    "--gamma", "gammas", multiple=True, type=float, help="The noise's standard deviation. Repeat it."
)
@click.option("--seed", type=click.IntRange(0), default=0, show_default=True, help="Decides the draws.")
@click.option(
    "--reference",
    type=click.Path(exists=True, file_okay=False),
    help="A folder of recorded draws, and of other tools' errors on them.",
)
@output_option
@compute_options
@click.option("--list", "only_list", is_flag=True, help="Print the methods and scenarios, and fit nothing.")
@click.pass_context
def bench(context: click.Context, only_list: bool, **given: Any) -> None:
    """Compare STR with other methods. With no command, run the paper's simulation study.

    Finished fits are kept, so the same command resumes after an interruption, and more replicates or
    methods cost only the new fits. The tables are printed as Markdown.

    \b
    Examples:
      strd bench
      strd bench --profile full
      strd bench --method str --method mine.py:loess --scenario outliers
    """
    if context.invoked_subcommand:
        if any(context.get_parameter_source(name) != ParameterSource.DEFAULT for name in context.params):
            raise click.UsageError(f"Put the options of `{context.invoked_subcommand}` after its name.")
    elif only_list:
        _list_catalogue()
    else:
        from str_pipeline.bench.definitions import SIMULATION

        settings, compute = _settings_and_compute(given)
        run_study(SIMULATION, settings.simulation(compute))


def _settings_and_compute(given: dict[str, Any]) -> tuple["BenchSettings", dict[str, Any]]:
    from str_pipeline.bench.definitions import BenchSettings

    # Dagster's configuration takes lists, where click gives tuples.
    plain: dict[str, Any] = {
        name: list(value) if isinstance(value, tuple) else value for name, value in given.items()
    }
    compute = {name: plain.pop(name) for name in ("backend", "workers", "address")}
    return BenchSettings(**plain), compute | {"backend": compute["backend"] or "auto"}


def _list_catalogue() -> None:
    from str_pipeline.bench.study.decomposition import Decomposer, Scenario

    formatter = click.HelpFormatter()
    for title, entries in (("Methods", Decomposer.built_in), ("Scenarios", Scenario.built_in)):
        with formatter.section(title):
            formatter.write_dl([(name, entry.description) for name, entry in entries.items()])
    click.echo(formatter.getvalue(), nl=False)


@bench.command()
@click.argument("folder", type=click.Path(exists=True, file_okay=False))
@click.option("--group", "groups", multiple=True, metavar="NAME", help="Score only this group. Repeat it.")
@click.option("--per-group", type=click.IntRange(1), help="Score at most this many series of each group.")
@click.option(
    "--method",
    "methods",
    multiple=True,
    metavar="NAME",
    help="Also score this built-in method, or your own forecaster as file.py:function. Repeat it.",
)
@click.option("--adjuster", "adjusters", multiple=True, metavar="NAME", help="Likewise, for adjustment.")
@output_option
@compute_options
def real(folder: str, **given: Any) -> None:
    """Score the default model on real series.

    FOLDER holds forecast_series.parquet to forecast, official_series.parquet to adjust, or both. Other tools'
    scores on them may be in forecast_peers.csv and adjustment_peers.csv. Finished series are kept, so the
    same command resumes after an interruption.
    """
    from str_pipeline.bench.definitions import REAL

    settings, compute = _settings_and_compute(given | {"real": folder})
    run_study(REAL, settings.real_series(compute), must_finish=True)


@bench.command()
@click.argument("folder", type=DATA_FOLDER)
def incidents(folder: Path) -> None:
    """Score the live monitor on labelled incidents.

    FOLDER holds the series in series.parquet, and the incidents in windows.csv.
    """
    from str_pipeline.bench.real.labelled import COUNTS, benchmark_incidents

    say("Replaying each series.")
    table, counts = benchmark_incidents(folder), dict.fromkeys(COUNTS, "{:.0f}".format)
    click.echo(table.to_string(formatters=counts, float_format="{:.2f}".format, na_rep=""))
    click.echo(f"The monitor's replay took {table.attrs['cpu_seconds']:.0f} CPU seconds.")


@bench.command()
@click.argument("folder", type=DATA_FOLDER)
@click.option("--replay", is_flag=True, help="Judge each row live, from the eighth day on.")
def nab(folder: Path, replay: bool) -> None:
    """Score anomaly detection on labelled series.

    FOLDER holds the series as CSV files, and their incidents in windows.json.
    """
    from str_pipeline.bench.real.labelled import benchmark_nab

    say("Replaying each series." if replay else "Fitting each series.")
    click.echo(benchmark_nab(folder, replay).to_string(float_format="{:.2f}".format))


@bench.command()
@click.argument("data", type=DATA_FOLDER)
@output_option
def applications(data: Path, output: str) -> None:
    """Rebuild the paper's two applications, and its Table 2.

    The folder DATA holds grocery.csv (month, turnover) and electricity.csv (ds, demand, temperature,
    working_day). X-13 joins the supermarket comparison where the program x13as is installed.
    """
    from str_pipeline.bench.definitions import BenchSettings, run_applications

    say("Fitting the supermarket and electricity series")
    run_applications(BenchSettings(output=output, data=str(data)))
    print_report(Path(output, "applications.html"))


@bench.command()
@click.argument("rows", nargs=-1)
@click.option("--data", type=DATA_FOLDER, help="A folder with the files that --list names.")
@click.option(
    "--threads",
    type=click.Choice(["one", "default", "both"]),
    default="both",
    show_default=True,
    help="`default` is with no thread variables set.",
)
@click.option("--repeats", type=click.IntRange(1), help="After the warm-up. By default 3 to 31, by size.")
@click.option("--details", is_flag=True, help="Also print each workload's spread, CPU time and memory.")
@click.option("--list", "only_list", is_flag=True, help="Print the rows, and measure nothing.")
@click.option("--strict", is_flag=True, help="Exit with status 4 if a row misses its `must`.")
def speed(
    rows: tuple[str, ...],
    data: Path | None,
    threads: str,
    repeats: int | None,
    details: bool,
    only_list: bool,
    strict: bool,
) -> None:
    """Time automatic fits beside augurs and statsmodels' MSTL.

    ROWS are names or patterns, such as daily or 'refit-*'. The table is printed as Markdown. Use an
    otherwise idle machine.
    """
    from str_pipeline.bench.machine import describe_machine
    from str_pipeline.bench.speed.rows import select_rows
    from str_pipeline.bench.speed.table import FAILED, MISSED, measure_speed
    from str_pipeline.bench.text import markdown_table

    if only_list:
        for row in select_rows(rows):
            click.echo(f"{row.name:20} {row.description}" + (f"  [{row.file}]" if row.file else ""))
        return
    settings = ("one", "default") if threads == "both" else (threads,)
    results = measure_speed(rows, data=data, threads=settings, repeats=repeats, tell=say)
    click.echo(f"{markdown_table(results.targets())}\n")
    if details and results.timings:
        click.echo(f"{markdown_table(results.details())}\n")
    click.echo(describe_machine())
    refused = (FAILED, MISSED) if strict else (FAILED,)
    if names := dict.fromkeys(row.name for row in results.rows if results.verdict(row) in refused):
        raise Failure(f"These rows did not pass: {', '.join(names)}.")


@bench.command()
@click.option("--series", default=10_000, show_default=True, type=click.IntRange(1), help="How many.")
@click.option("--robust/--no-robust", default=None, help="Robust or plain fits instead of the default ones.")
@click.option("--workers", type=click.IntRange(1), help="By default one for each core.")
def fleet(**settings: Any) -> None:
    """Time a pipeline run on thousands of monthly series.

    Each has 120 rows. The figures are printed as JSON.
    """
    from str_pipeline.bench.fleet import benchmark_fleet

    click.echo(json.dumps(benchmark_fleet(**settings), indent=1))


@bench.command()
@click.option("--series", default=1_000, show_default=True, type=click.IntRange(1), help="How many.")
@click.option("--hours", default=8_760, show_default=True, type=click.IntRange(400), help="Of history.")
@click.option("--runs", default=3, show_default=True, type=click.IntRange(0), help="After the first.")
@click.option("--horizon", default=0, type=click.IntRange(0), help="Also forecast this many hours.")
@click.option("--folder", type=click.Path(file_okay=False, path_type=Path), help="Keep it here, to carry on.")
def hourly(folder: Path | None, **settings: int) -> None:
    """Time the hourly runs of an incremental pipeline.

    Each run after the first finds one new hour. A line of JSON is printed for each.
    """
    from str_pipeline.bench.hourly import benchmark_hourly

    with tempfile.TemporaryDirectory() as scratch:
        for figures in benchmark_hourly(folder or Path(scratch), **settings):
            click.echo(json.dumps(figures))
