"""`strd bench`: the simulation study, the paper's applications, and measurements of speed."""

from pathlib import Path

import click

from str_pipeline.cli.exits import Failure, say

DATA_FOLDER = click.Path(exists=True, file_okay=False, path_type=Path)


@click.group()
def bench() -> None:
    """Compare STR with other methods."""


@bench.command()
@click.argument("rows", nargs=-1)
@click.option("--data", type=DATA_FOLDER, help="A folder with electricity.csv, grocery.csv, AEP_hourly.csv.")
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
    """Time automatic fits beside statsmodels' MSTL, and print a Markdown table.

    ROWS are names or patterns, such as daily or 'refit-*'. Use an otherwise idle machine.
    """
    from str_pipeline.bench.machine import describe_machine
    from str_pipeline.bench.markdown import markdown_table
    from str_pipeline.bench.speed.rows import select_rows
    from str_pipeline.bench.speed.table import FAILED, MISSED, measure_speed

    if only_list:
        for row in select_rows(rows):
            click.echo(f"{row.name:20}{row.description}" + (f"  [{row.file}]" if row.file else ""))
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
