"""The commands about a window of time. They declare options; `intervention` and `causes` do the work."""

from typing import Any

import click

from str_pipeline.cli import flags


@click.command(cls=flags.SectionedCommand)
@flags.files_argument
@click.option("--from", "first", metavar="TIME", help="When the intervention began. Required.")
@click.option(
    "--to", "--end", "last", metavar="TIME", help="The last time to count; by default that of the last value."
)
@click.option(
    "--control",
    "--controls",
    "controls",
    multiple=True,
    metavar="NAME",
    help="A column that the intervention did not touch; with --id or --wide, a series. Repeatable.",
)
@click.option("--series", "treated", metavar="NAME", help="With --id or --wide: the series that was treated.")
@click.option("--all-controls", is_flag=True, help="With --id or --wide: every other series is a control.")
@flags.level_flag
@click.option("--placebos", type=click.IntRange(0), metavar="N", help="Earlier dates to try; by default 10.")
@flags.column_flags
@flags.event_flags
@flags.impact_output_flags
@flags.model_flags
@flags.reading_flags
def impact(**given: Any) -> None:
    """Estimate what an intervention did, with control series.

    It writes a row for each time in the window, and sums them up in a sentence. FILE is as for decompose.

    \b
    Examples:
      strd impact sales.csv --from 2024-03-04 --to 2024-03-17 --report impact.html
      strd impact shops.csv --value north --control south --from 2024-03
      strd impact long.csv --id shop --series north --all-controls --from 2024-03
    """
    _take_start_as_from(given)
    if given["first"] is None:
        raise click.UsageError("Say when the intervention began, as in --from 2024-03-04.")
    from str_pipeline.cli import intervention

    intervention.run(given)


@click.command(cls=flags.SectionedCommand)
@flags.files_argument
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
@click.option("--timezone", metavar="ZONE", help="The time zone that the patterns and the window follow.")
@flags.column_flags
@flags.event_flags
@flags.explain_output_flags
@flags.reading_flags
def explain(**given: Any) -> None:
    """Name the few slices that account for a departure.

    Earlier rows are the history. There is no row if nothing departed, or if all departed alike.

    \b
    Examples:
      strd explain orders.csv --id country --id platform --at 2024-03-05
      strd explain shop.parquet --id country --id platform --value orders \\
          --per visits --from "2024-03-05 14:00" --to "2024-03-05 17:00"
    """
    _take_start_as_from(given)
    if given["last"] is not None and given["first"] is None:
        raise click.UsageError("--to needs --from.")
    from str_pipeline.cli import causes

    causes.run(given)


def _take_start_as_from(given: dict[str, Any]) -> None:
    """Without --freq, --start has no rows to number. It then means what `start` does in Python."""
    if given["freq"] is None and given["first"] is None:
        given["first"], given["start"] = given["start"], None
