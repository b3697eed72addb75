"""`strd impact`, which estimates what an intervention did to one series of a file."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Any

import click

from str_pipeline.cli import flags
from str_pipeline.cli.analyse import level_flag

if TYPE_CHECKING:
    import pandas as pd

    from str_core import Impact
    from str_pipeline.cli.files import Writer
    from str_pipeline.reading import SeriesTable


@click.command(cls=flags.SectionedCommand)
@click.argument("files", nargs=-1, metavar="FILE...")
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
@level_flag
@click.option("--placebos", type=click.IntRange(0), metavar="N", help="Earlier dates to try; by default 10.")
@flags.column_flags
@flags.event_flags
@flags.impact_output_flags
@flags.model_flags
@flags.reading_flags
def impact(first: str | None, last: str | None, **given: Any) -> None:
    """Estimate what an intervention did, with control series.

    It writes a row for each time in the window, and sums them up in a sentence. FILE is as for decompose.

    \b
    Examples:
      strd impact sales.csv --from 2024-03-04 --to 2024-03-17 --report impact.html
      strd impact shops.csv --value north --control south --from 2024-03
      strd impact long.csv --id shop --series north --all-controls --from 2024-03
    """
    if given["start"] is not None and given["freq"] is None and first is None:
        # Here --start has no rows to number, so it is the function's `start`.
        first, given["start"] = given["start"], None
    if first is None:
        raise click.UsageError("Say when the intervention began, as in --from 2024-03-04.")
    if given["all_controls"] and (given["controls"] or not _has_several_series(given)):
        raise click.UsageError("--all-controls takes the place of --control, and needs --id or --wide.")
    _run(first, last, given)


def _has_several_series(given: Mapping[str, Any]) -> bool:
    return bool(given["id"] or given["wide"] or len(given["value"]) > 1)


def _run(first: str, last: str | None, given: dict[str, Any]) -> None:
    import str_core
    from str_core.base.errors import collected_warnings
    from str_pipeline.cli import extras, session, tables
    from str_pipeline.cli.exits import say
    from str_pipeline.cli.files import STANDARD_OUTPUT, write_all
    from str_pipeline.cli.models import time_or_number

    output, plot, report = given["output"] or STANDARD_OUTPUT, given["plot"], given["report"]
    table_format = tables.format_for(output, given["table_format"])
    if plot:
        extras.plot_format(plot)
    columns = () if _has_several_series(given) else given["controls"]
    table, model = session.read_input(given | {"only": ()}, [output, plot, report], columns=columns)
    name, rows, controls = _series_and_controls(table, columns, given)
    # The sentence and the plot call the series by its own name, unless a column has taken that.
    value = "y" if name in ("ds", *model.columns, *controls) else name
    start, end = (text and time_or_number(text, dated=table.dated) for text in (first, last))
    try:
        with collected_warnings():
            result = str_core.impact(
                rows[["ds", "y", *model.columns]].rename(columns={"y": value}),
                start,
                end,
                controls,
                time="ds",
                value=value,
                level=given["level"],
                placebos=given["placebos"],
                model=model,
            )
    except str_core.InputError as error:
        raise str_core.InputError(_in_command_terms(str(error))) from error
    warnings = list(map(_in_command_terms, result.warnings))
    for text in warnings:
        say(f"Warning: {text}")
    frame = result.to_frame().rename_axis("ds").reset_index()
    writers = {output: tables.table_writer(frame, output, table_format)}
    title = f"Impact on {name}"
    if plot:
        writers[plot] = extras.figures_writer(plot, iter([(result.plot(), title)]))
    if report:
        writers[report] = _report_writer(title, result, [*table.warnings, *warnings])
    write_all(writers)
    if not given["quiet"]:
        say(str(result))
        session.tell_written(frame, output)


def _series_and_controls(
    table: "SeriesTable", columns: Sequence[str], given: Mapping[str, Any]
) -> tuple[str, "pd.DataFrame", dict[str, "pd.Series"]]:
    """The treated series' name and rows, and each control by its times."""
    from str_core import InputError
    from str_core.base.plain import suggestion
    from str_pipeline.cli.exits import say

    series = dict(table.series())
    known = [*series, *table.failures]
    if given["treated"] is None and len(known) > 1:
        raise click.UsageError(
            f"The data has {len(known):,} series. Name the treated one, as in --series {known[0]!r}."
        )
    name, others = given["treated"] or known[0], [] if columns else list(given["controls"])
    for wanted in (name, *others):
        if wanted in table.failures:
            raise InputError(f"The series {wanted!r} cannot be used: {table.failures[wanted]}")
        if wanted not in series:
            raise InputError(f"The data has no series {wanted!r}. {suggestion(wanted, known[:100])}")
    if given["all_controls"]:
        others = [other for other in series if other != name]
        for other, reason in table.failures.items():
            say(f"Warning: {other!r} is left out: {reason}")
    controls = {column: series[name].set_index("ds")[column] for column in columns}
    return name, series[name], controls | {other: series[other].set_index("ds")["y"] for other in others}


def _in_command_terms(message: str) -> str:
    from str_pipeline.cli.models import in_command_terms

    return in_command_terms(message.replace("`start`", "--from").replace("`end`", "--to"))


def _report_writer(title: str, result: "Impact", notes: Sequence[str]) -> "Writer":
    from str_pipeline.cli.extras import figures_writer
    from str_pipeline.report.impact import impact_report

    figures_writer(Path("impact.png"), iter([(result.plot(), "")]))(picture := io.BytesIO())
    report = impact_report(title, result, picture.getvalue(), notes)
    return lambda stream: stream.write(report.encode(errors="replace"))
