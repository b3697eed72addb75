"""One run of `strd impact`, which estimates what an intervention did to one series of a file."""

import io
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import click
import pandas as pd

import str_core
from str_core import Impact, InputError
from str_core.base.errors import collected_warnings
from str_pipeline.cli import extras, inputs, session, tables
from str_pipeline.cli.exits import say
from str_pipeline.cli.files import Writer, write_all
from str_pipeline.cli.models import WINDOW_FLAGS, errors_in_command_terms, in_command_terms, window_of
from str_pipeline.reading import SeriesTable


def run(given: Mapping[str, Any]) -> None:
    """Run the impact command. `given` holds the values of its options."""
    has_several_series = given["id"] or given["wide"] or len(given["value"]) > 1
    if given["all_controls"] and (given["controls"] or not has_several_series):
        raise click.UsageError("--all-controls takes the place of --control, and needs --id or --wide.")
    output, plot, report = given["output"], given["plot"], given["report"]
    table_format = tables.format_for(output, given["table_format"])
    if plot:
        extras.plot_format(plot)
    columns = () if has_several_series else given["controls"]
    table, model = session.read_input(given, [output, plot, report], columns=columns)
    name, rows, controls = _series_and_controls(table, columns, given)
    # The sentence and the plot call the series by its own name, unless a column has taken that.
    value = "y" if name in ("ds", *model.columns, *controls) else name
    start, end = window_of(given, dated=table.dated)
    with errors_in_command_terms(**WINDOW_FLAGS), collected_warnings():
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
    warnings = [in_command_terms(text, **WINDOW_FLAGS) for text in result.warnings]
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
    table: SeriesTable, columns: Sequence[str], given: Mapping[str, Any]
) -> tuple[str, pd.DataFrame, dict[str, pd.Series]]:
    """The treated series' name and rows, and each control by its times."""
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
            raise InputError(f"The data has no series {wanted!r}. {inputs.hint(wanted, known)}")
    if given["all_controls"]:
        others = [other for other in series if other != name]
        for other, reason in table.failures.items():
            say(f"Warning: {other!r} is left out: {reason}")
    controls = {column: series[name].set_index("ds")[column] for column in columns}
    return name, series[name], controls | {other: series[other].set_index("ds")["y"] for other in others}


def _report_writer(title: str, result: Impact, notes: Sequence[str]) -> Writer:
    from str_pipeline.report.impact import impact_report

    extras.figures_writer(Path("impact.png"), iter([(result.plot(), "")]))(picture := io.BytesIO())
    report = impact_report(title, result, picture.getvalue(), notes)
    return lambda stream: stream.write(report.encode(errors="replace"))
