"""Reads cross tables, whose headings are times: a column for each date, month or hour."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.calendars import is_month
from str_pipeline.reading.cells import TEXT, Cells, column_names, end_to_end
from str_pipeline.reading.columns import column_kind
from str_pipeline.reading.notes import Notes, listed, quoted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.vocabulary import SERIAL, Kind, is_year, kind_of, part_of_time

_LEAST_HEADINGS = 3


def unpivot(cells: Cells, options: ReadOptions, notes: Notes) -> tuple[Cells, ReadOptions]:
    """Reshape a cross table to one row for each value, and return it with the options to read it by.

    Any other table is returned unchanged.
    """
    frame = cells.frame
    if options.time or options.value or options.start is not None:
        return cells, options
    headings = {
        "time": _dates_among(list(frame)),
        "month": [name for name in frame if len(frame.columns) > 12 and is_month(name)],
        "hour": [name for name in frame if kind_of(name) is Kind.CLOCK],
    }
    part = max(headings, key=lambda part: len(headings[part]))
    times = headings[part]
    if len(times) < (12 if part == "month" else _LEAST_HEADINGS):
        return cells, options

    kinds = {name: column_kind(frame[name]) for name in frame.columns.drop(times)}
    coarse = [name for name, kind in kinds.items() if kind is Kind.DATE or part_of_time(name)]
    if len(coarse) != (part != "time") or (part == "month" and part_of_time(coarse[0]) != "year"):
        return cells, options
    keys = options.id or (_naming_columns(frame, kinds) if part == "time" else ())
    notes.tell(
        f"The headings {quoted(times[0])} to {quoted(times[-1])} are times, so each row holds several."
    )
    if odd := [name for name, kind in kinds.items() if kind is Kind.NUMBER and name not in (*keys, *coarse)]:
        # A heading with digits may be a time that is written unlike the others.
        report = notes.warn if any(map(str.isdigit, "".join(odd))) else notes.tell
        report(f"Left out the numbers under {listed(odd)}, since those headings are not times.")
    long = _melted(cells, list(kinds), times, part)
    *_, time, value = long.frame.columns
    return long, options.model_copy(
        update={"time": (*coarse, time), "value": (value,), "id": keys, "wide": False}
    )


def _dates_among(names: Sequence[str]) -> list[str]:
    """The headings that are dates. Serial numbers count too, if other headings are written dates."""
    dates = {name for name in names if kind_of(name) is Kind.DATE or is_year(name)}
    return [name for name in names if name in dates or (len(dates) > 1 and SERIAL.fullmatch(name))]


def _naming_columns(frame: pd.DataFrame, kinds: dict[str, Kind]) -> tuple[str, ...]:
    naming = [name for name, kind in kinds.items() if kind is Kind.TEXT] or list(kinds)[:1]
    if not naming and len(frame) > 1:
        raise InputError("The columns are dates, but no column names the rows. Add one.")
    return tuple([name for name in naming if frame[name].is_unique][:1] or naming)


def _melted(cells: Cells, labels: Sequence[str], times: Sequence[str], part: str) -> Cells:
    frame = cells.frame
    limits.check_shape(len(frame) * len(times), len(labels) + 2)
    long = replace(cells, frame=frame[labels]).take(np.tile(np.arange(len(frame)), len(times)))
    stamps = pd.Series(times, dtype=TEXT).repeat(len(frame)).reset_index(drop=True)
    table = pd.concat([long.frame, stamps, end_to_end([frame[name] for name in times])], axis=1)
    return replace(long, frame=table.set_axis(column_names([*labels, part, "value"]), axis=1))
