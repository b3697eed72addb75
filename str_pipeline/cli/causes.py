"""`strd explain`, which names the slices of a file that are to blame for a departure."""

from pathlib import Path
from typing import Any

import click

from str_pipeline.cli import flags


@click.command(cls=flags.SectionedCommand)
@click.argument("files", nargs=-1, metavar="FILE...")
@click.option(
    "--from", "--at", "first", metavar="TIME", help="The window's first time; by default the last row's."
)
@click.option(
    "--to",
    "--end",
    "last",
    metavar="TIME",
    help="Its last time; by default the first. A date covers its day.",
)
@click.option("--timezone", metavar="ZONE", help="The clock that the patterns and the window follow.")
@click.option(
    "-o",
    "--output",
    type=flags.FILE,
    help="A .csv, .csv.gz, .tsv or .parquet file. By default, standard output.",
)
@click.option(
    "--format",
    "table_format",
    type=click.Choice(["csv", "tsv", "parquet"]),
    help="Overrides the file's extension.",
)
@click.option("-q", "--quiet", is_flag=True, help="Show only warnings and errors.")
@flags.column_flags
@flags.event_flags
@flags.reading_flags
def explain(first: str | None, last: str | None, **given: Any) -> None:
    """Name the few slices that account for what happened in a window.

    Earlier rows are the history. There is no row if nothing departed, or if all departed alike.

    \b
    Examples:
      strd explain orders.csv --id country --id platform --at 2024-03-05
      strd explain shop.parquet --id country --id platform --value orders \\
          --per visits --from "2024-03-05 14:00" --to "2024-03-05 17:00"
    """
    import str_core
    from str_core.dimensions.hierarchy import describe
    from str_pipeline.cli import inputs, session, tables
    from str_pipeline.cli.exits import say
    from str_pipeline.cli.files import STANDARD_OUTPUT, check_destinations, write_all
    from str_pipeline.cli.models import time_or_number

    if given["start"] is not None and given["freq"] is None:
        # Here --start has no rows to number, so it is the function's `start`.
        first, given["start"] = first or given["start"], None
    if last is not None and first is None:
        raise click.UsageError("--to needs --from.")
    output = given["output"] or STANDARD_OUTPUT
    table_format = tables.format_for(output, given["table_format"])
    check_destinations([output], list(map(Path, given["files"])))
    model = str_core.AutoModel(timezone=given["timezone"], per=given["per"])
    # Rows that differ only in a column that is not a key are parts of one leaf.
    options = inputs.read_options(
        given | {"repeats": given["repeats"] or ("sum" if given["id"] else None)}, model
    )
    if given["resample"] is None:
        table = inputs.read_files(given["files"], options, model)
    else:
        table = inputs.read_events(given["files"], options, model, given["resample"])
    session.tell_reading(table, quiet=given["quiet"])
    for name, reason in table.failures.items():
        say(f"Warning: {name!r} is left out: {reason}")
    if not table.keyed:
        raise str_core.InputError("The data is one series. Name the columns to slice by with --id.")

    start, end = (text and time_or_number(text, dated=table.dated) for text in (first, last))
    if start is None:
        start = table.frame["ds"][table.frame["y"].notna()].max()
    try:
        causes = str_core.explain(table.frame, start, end, table.keys or "unique_id", per=model.per)
    except str_core.InputError as error:
        raise str_core.InputError(str(error).replace("`start`", "--from").replace("`end`", "--to")) from error
    causes["slice"] = [describe(list(one), tuple(one.values())) for one in causes["slice"]]
    write_all({output: tables.table_writer(causes.astype({"slice": str}), output, table_format)})
    if not given["quiet"]:
        if causes.empty:
            say("No slice stands out: nothing departed, or all departed alike.")
        session.tell_written(causes, output)
