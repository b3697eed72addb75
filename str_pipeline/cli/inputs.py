"""From the command's files and options to the series that are to be fitted."""

import difflib
import math
import re
import sys
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import click
import pandas as pd
from pydantic import ValidationError

from str_core import AutoModel, InputError, Model
from str_pipeline.cli.exits import say
from str_pipeline.cli.tasks import Series
from str_pipeline.reading import (
    NoSuchColumn,
    NoTimeColumn,
    ReadOptions,
    SeriesTable,
    join_keys,
    read_bytes,
    read_many,
    read_table,
)
from str_pipeline.spec.sources import Resample
from str_pipeline.stages.source.resampling import resampled

_COUNTED = {"start": "1", "freq": "1"}


def read_series(given: Mapping[str, Any], model: Model | AutoModel, also: Sequence[str] = ()) -> SeriesTable:
    """Read the command's files, with the model's columns and `also` these, and say what was inferred."""
    options = _read_options(given, model)
    if given["resample"] is None:
        table = _read_files(given["files"], options, model, also)
    else:
        table = _read_events(given["files"], options, model, also, given["resample"])
    tell_notes(table, quiet=given["quiet"])
    return table


def tell_notes(table: SeriesTable, *, quiet: bool, prefix: str = "") -> None:
    for note in table.notes:
        if note in table.warnings:
            say(f"Warning: {prefix}{note}")
        elif not quiet:
            say(prefix + note)


def _read_options(given: Mapping[str, Any], model: Model | AutoModel) -> ReadOptions:
    options = {name: given[name] for name in ReadOptions.model_fields} | {
        "timezone": model.timezone,
        "per": model.per,
    }
    try:
        return ReadOptions.model_validate(options)
    except ValidationError as error:
        message = error.errors()[0]["msg"].removeprefix("Value error, ")
        raise click.UsageError(re.sub(r"`(\w+)`", r"--\1", message) + ".") from None


def _read_files(
    files: Sequence[str], options: ReadOptions, model: Model | AutoModel, also: Sequence[str]
) -> SeriesTable:
    if not files and (sys.stdin is None or sys.stdin.isatty()):
        raise click.UsageError("Give a FILE, or pipe one in.")
    contents = [_named_content(file) for file in files or ["-"]]
    extra = (*model.columns, *also)

    def read(options: ReadOptions) -> SeriesTable:
        if len(contents) > 1:
            return read_many(contents, options, extra)
        return read_table(contents[0][1], options, name=contents[0][0], extra_columns=extra)

    try:
        table = read(options)
    except NoTimeColumn:
        periods = model.periods if isinstance(model, AutoModel) else None
        if periods != "auto" and (
            periods is None or not all(isinstance(one, int | float) for one in periods)
        ):
            raise
        table = read(options.model_copy(update=_COUNTED))  # Periods in rows need no calendar.
    for name in extra:
        if name not in table.frame:
            columns = [column for column in table.columns if column not in table.frame]
            text = f"The model needs the column {name!r}, which the data lacks. {hint(name, columns)}"
            if isinstance(model, AutoModel) and name == model.holidays:
                text += " Nor is it the code of a holiday calendar, like US or AU-VIC."
            raise InputError(text)
    return table


def _read_events(
    files: Sequence[str], options: ReadOptions, model: Model | AutoModel, also: Sequence[str], every: str
) -> SeriesTable:
    """Read the files and sum their rows in buckets, as a pipeline's `source.resample` does."""
    try:
        settings = Resample.model_validate({"every": every})
    except ValidationError:
        raise click.UsageError(
            f"--resample is {every!r}. Give a duration that divides a day, such as 5min, 6h or 1d; or week "
            "or month."
        ) from None
    table = _read_files(files, options.model_copy(update={"repeats": options.repeats or "keep"}), model, also)
    if not table.dated:
        raise InputError("--resample needs dates, but time is numeric here.")
    if table.frame.empty:
        return table
    end = table.frame["ds"].max().timestamp()
    table = resampled(table, settings, end, until_now=False, front=-math.inf, known={})
    return replace(table, notes=tuple(note.replace("source.resample", "--resample") for note in table.notes))


def _named_content(file: str) -> tuple[str, bytes]:
    name = "standard input" if file == "-" else file
    try:
        return name, read_bytes(sys.stdin.buffer if file == "-" else file)
    except InputError as error:
        raise InputError(f"{name}: {error}") from error


def hint(wrong: str, valid: Sequence[str]) -> str:
    """The nearest valid name, or else the first few, since a file may hold thousands of series."""
    nearest = difflib.get_close_matches(wrong, valid, n=1)
    return f"Did you mean {nearest[0]!r}?" if nearest else f"It has {', '.join(map(repr, valid[:12]))}."


def keep_only(table: SeriesTable, names: Sequence[str]) -> SeriesTable:
    known = [*table.frame["unique_id"].unique(), *table.failures]
    for name in set(names).difference(known):
        raise InputError(f"The data has no series {name!r} for --series. {hint(name, known)}")
    return replace(
        table,
        frame=table.frame[table.frame["unique_id"].isin(names)],
        failures={name: reason for name, reason in table.failures.items() if name in names},
    )


def read_future(path: Path, table: SeriesTable, model: Model | AutoModel) -> SeriesTable:
    """Read future covariates, laid out like the data. Without key columns, they apply to every series."""
    if not model.columns:
        raise click.UsageError("--future gives the values of covariates, but the model has none.")
    like_data = {"value": (), "wide": False, "sheet": None, "table": None, "header_row": None}
    options = table.options.model_copy(update=like_data | (_COUNTED if table.options.start else {}))

    def read(options: ReadOptions) -> SeriesTable:
        return read_table(path, options, extra_columns=model.columns, needs_value=False)

    try:
        future = read(options)
    except NoSuchColumn as error:
        if error.name not in options.id:
            raise
        future = read(options.model_copy(update={"id": ()}))
    for name, reason in future.failures.items():
        raise InputError(f"{path}: series {name!r}: {reason}")
    return future


def each_series(
    table: SeriesTable,
    model: Model | AutoModel,
    *,
    forecasting: bool = False,
    future: SeriesTable | None = None,
    fits_wanted: int = 0,
) -> Iterator[Series]:
    """Each series with the rows of its future. The first `fits_wanted` are to return their fits."""
    futures = dict(future.series()) if future else {}
    for position, (name, rows) in enumerate(table.series()):
        ahead = None
        if future is not None:
            ahead = futures.get(_key_in_future(table, name, rows)) if future.keyed else future.frame
            if ahead is not None and table.options.start:
                ahead = ahead.drop(columns="ds")  # Counted rows have no times of their own to match by.
        elif forecasting and model.future_columns:
            # The rows after the last value are the covariates' future, not missing data.
            end = rows["y"].last_valid_index() + 1
            rows, ahead = rows[:end], rows[end:] if end < len(rows) else None
        elif forecasting and model.per:
            # Denominators after the last value are those of the rows to forecast.
            later = rows.loc[rows["y"].last_valid_index() + 1 :]
            rows, ahead = rows.drop(later.index), later if later[model.per].gt(0).any() else None
        yield Series(name, rows[["ds", "y", *model.columns]], ahead, return_fit=position < fits_wanted)


def _key_in_future(table: SeriesTable, name: str, rows: pd.DataFrame) -> str:
    """Find a series in the future table. In a wide table, series with the same keys share rows."""
    keys = table.keys[: len(table.options.id)]
    return name if keys == table.keys else join_keys([rows[key].iloc[0] for key in keys])
