"""Finds the table in a grid: the header under any titles, and the rows of data above any footer."""

import re

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.cells import Cells, column_names, fold, requested_columns
from str_pipeline.reading.grid import Grid
from str_pipeline.reading.notes import Notes, counted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.rows import (
    Row,
    Shape,
    fits,
    is_caption,
    is_comment,
    is_data,
    is_detail,
    is_like_a_time,
    is_mostly_data,
    is_remark,
    is_run_of_times,
    is_wordy,
    misfits,
    shape_of,
    shown,
    starts_footer,
    time_columns,
)
from str_pipeline.reading.sections import rows_of_table
from str_pipeline.reading.vocabulary import (
    COMMENT,
    DATA,
    Kind,
    has_comment_mark,
    kind_of,
    names_a_date,
    names_a_time,
    part_of_time,
)

_MOST_COMMENTS = 5000
_MOST_DETAILS = 5
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[-%$€£]|°.|[kmg]?wh?|kg|units?|eur|usd|gbp|[ymdh]{2,4}([-/.: ][ymdhs]{2,4})+"
    r"|deg(rees)? ?[cf]|m/s|hpa|(float|int)\d*|integer|double|numeric|string"
)


class EmptyTable(InputError):
    """A file has no data rows. Where it is one of many files, the others are still read."""


def find_table(grid: Grid, options: ReadOptions, notes: Notes, separator: str | None = None) -> Cells:
    """The named cells of a grid."""
    occupied = np.flatnonzero(grid.filled.any(axis=1))
    if not len(occupied):
        raise EmptyTable("There is no data: the file is empty.")
    occupied = rows_of_table(grid, occupied, options, notes)

    comments = int(np.argmin(grid.has_match(occupied[:_MOST_COMMENTS], f"^({COMMENT})", columns=1)))
    sampled = occupied[: comments + grid.sample_size]
    head = grid.rows(sampled)
    shape = shape_of(head)
    header = _header_position(head, sampled, shape, options)
    first = 0 if header is None else header + 1
    lone = grid.width == 1
    if shape:
        first += _caption_length(head[first:], shape)
    skipped = [i for i in range(first) if i != header]
    if skipped:
        notes.tell(
            f"Skipped {counted(len(skipped), 'row')} above the data, such as {shown(head[skipped[0]])}."
        )

    body = occupied[first:]
    body = body[: len(body) - _footer_length(grid, body, shape, notes)]
    body = _without_interruptions(grid, body, head[:first], shape, options, notes)
    if not len(body):
        raise EmptyTable(f"There are no data rows under {shown(head[header or 0])}.")
    if header is None:
        names = [""] * grid.width
        notes.tell("Found no header, so the columns are called 'column 1', 'column 2' and so on.")
    else:
        names = _aligned_names(grid, body, sampled[header], shape, notes)

    used = [i for i, name in enumerate(names) if name or grid.filled[body, i].any()]
    between = occupied[(occupied >= body[0]) & (occupied <= body[-1])]
    top = sampled[header] + 1 if lone and header is not None else body[0]
    blank = np.setdiff1d(np.arange(top, body[-1] + 1), between, assume_unique=True)
    if len(used) == 1:  # In a lone column, an empty line is how a missing value is saved.
        body, blank = np.union1d(body, blank), blank[:0]
    all_names = column_names(names)
    frame = pd.DataFrame({all_names[i]: grid.column(i, body) for i in used}, copy=False)
    return Cells(
        frame,
        body + 1,
        separator=separator,
        blank_rows=len(blank),
        surplus=grid.lengths[body] - grid.lengths[body if header is None else sampled[header]].min(),
        preamble="\n".join(" ".join(head[i]) for i in skipped),
    )


def _caption_length(rows: list[Row], shape: Shape) -> int:
    """Count the rows of units or details under the header. The count ends at a row that clearly is one."""
    times = time_columns(shape)
    length = doubtful = 0
    for position, row in enumerate(rows, 1):
        # With only one column, a caption cannot be told from a faulty value.
        if is_comment(row, shape) or (len(row) > 1 and is_caption(row, shape)):
            length = position
        elif not times or is_data(row, shape) or any(is_like_a_time(row[i]) for i in times):
            break
        elif (doubtful := doubtful + 1) > _MOST_DETAILS:
            return 0  # So many rows with values are faulty data, which must be reported and not skipped.
    return length


def _header_position(head: list[Row], sampled: np.ndarray, shape: Shape, options: ReadOptions) -> int | None:
    """The position of the header among the first rows, or None if there is no header."""
    if options.header_row == 0:
        return None
    if options.header_row is not None:
        position = np.flatnonzero(sampled + 1 == options.header_row)
        if not len(position):
            raise InputError(
                f"--header-row {options.header_row} is empty, or too far down the file. "
                "Give the number of the row that holds the column names, or 0 if there is none."
            )
        return int(position[0])

    wanted = requested_columns(options)
    if not shape:
        return max(range(min(len(head), 20)), key=lambda i: len(wanted.intersection(map(fold, head[i]))))
    first_data = _first_data(head, shape)

    if len(head[0]) == 1:
        # No other column shows where the data starts, so only an empty line sets a title apart.
        above = [
            i
            for i in range(first_data)
            if kind_of(head[i][0]) is Kind.TEXT and not has_comment_mark(head[i][0])
        ]
        starts = [i for i in above if i - 1 not in above or sampled[i] > sampled[i - 1] + 1]
        return next((i for i in above if fold(head[i][0]) in wanted), max(starts, default=None))

    def could_be_header(row: Row) -> bool:
        spans = sum(map(bool, row)) > 1 or bool(row[max(shape)])
        if has_comment_mark(row[0]):  # A comment is the header only if it names all the columns, briefly.
            spans = spans and all(row[i] for i in shape) and len(row[0].split()) <= 4
        is_faulty_data = is_mostly_data(row, shape) and any(
            fits(row[i], shape[i]) for i in time_columns(shape)
        )
        return spans and misfits(row, shape) > 0 and (not is_faulty_data or is_run_of_times(row, shape))

    # Rows of attributes may stand between the header and the data, and have fewer empty cells than it has.
    details = [is_detail(row, shape) for row in head[:first_data]]
    candidates = [i for i in range(first_data) if could_be_header(head[i])]
    times = time_columns(shape)
    is_time_named = any(names_a_time(head[i][at]) for i in candidates if not details[i] for at in times)

    def merit(position: int) -> tuple[int, ...]:
        row = head[position]
        is_described = not (is_time_named or details[position]) and (details[-1] or not row[0])
        over_times = [row[i] for i in times] if Kind.DATE in shape.values() else row
        return (
            len(wanted.intersection(map(fold, row))),
            sum(details[position:]) if is_described and row[max(shape)] else 0,
            misfits(row, shape),
            not has_comment_mark(row[0]),
            sum(bool(row[i]) for i in shape),
            is_run_of_times(row, shape) or all(kind_of(cell) is not Kind.DATE for cell in row),
            any(names_a_date(cell) or part_of_time(cell) is not None for cell in over_times),
            -sum(bool(_UNIT.fullmatch(cell)) for cell in row),
            len(set(row) - {""}),
            # Where each attribute of the columns has a row, the row of their titles names them best.
            fold(row[0]) == "title" and position < first_data - 2,
            -sum(bool(re.search(r"\d", cell)) for cell in row),
            head.index(row),  # Prefer the later row, but the first copy of one that is repeated.
            -position,
        )

    return max(candidates, key=merit, default=None)


def _first_data(head: list[Row], shape: Shape) -> int:
    """The position of the first two successive rows of data.

    One is not enough, because a detail above the table that has a date but no value can look like data.
    """
    alike = [i for i, row in enumerate(head) if is_data(row, shape)]
    values = [i for i, kind in shape.items() if kind is Kind.NUMBER] or list(shape)
    valued = {i for i in alike if any(head[i][column] for column in values)}
    starts = (i for i in alike if i in valued and (i + 1 in valued or i + 1 == len(head)))
    return min([next(starts, len(head)), *alike[_MOST_DETAILS:]])


def _footer_length(grid: Grid, body: np.ndarray, shape: Shape, notes: Notes) -> int:
    """Count the rows of the footer. Everything below its first row belongs to it."""
    if not shape:
        return 0
    tail = grid.rows(body[-grid.sample_size :])
    after_gap = np.diff(body, prepend=body[:1]) > 1
    length = 0
    for count, row in enumerate(reversed(tail), 1):
        if starts_footer(row, shape) or (after_gap[-count] and len(row) > 1 and is_wordy(row)):
            length = count
        elif is_mostly_data(row, shape):
            break
    if length == len(tail):
        return 0
    if length:
        notes.warn(
            f"Left out a footer of {counted(length, 'row')} from row {body[-length] + 1}: "
            f"{shown(tail[-length])}."
        )
    return length


def _without_interruptions(
    grid: Grid, body: np.ndarray, above: list[Row], shape: Shape, options: ReadOptions, notes: Notes
) -> np.ndarray:
    """Drop comments, remarks, and the titles and headers of pages or files that were joined end to end."""
    # For speed, a row is examined only if its first data cell is not clearly a date or a number.
    first = min(shape, default=0)
    cells = pd.Series(grid.column(first, body))
    unusual = cells[~cells.str.match(r"\d{4}-|[-\d.,/: ]+$")].unique()
    suspects = [row[first] for row in above] + [cell for cell in unusual if kind_of(cell) not in DATA]
    doubtful = cells.isin(suspects).to_numpy(copy=True)
    doubtful |= grid.has_match(body, f"^({COMMENT})", columns=1)
    repeated, remarks = [], []
    for position, row in zip(body[doubtful], grid.rows(body[doubtful]), strict=True):
        if (row in above and not is_data(row, shape)) or is_comment(row, shape):
            repeated.append(position)
        elif options.start is None and len(row) > 1 and is_remark(row, shape):
            remarks.append(position)
    if repeated:
        notes.tell(
            f"Skipped {counted(len(repeated), 'row')} of comment or repeated header, "
            f"first row {repeated[0] + 1}."
        )
    if remarks:
        notes.warn(
            f"Left out {counted(len(remarks), 'row')} of remarks among the data, first row {remarks[0] + 1}: "
            f"{shown(grid.rows(remarks[:1])[0])}."
        )
    return body[~np.isin(body, repeated + remarks)]


def _ends_in_remark(row: Row, named: int, shape: Shape) -> bool:
    """Whether a row's surplus fields are a remark, and not the rest of a cell that the separator split."""
    last = row[named - 1]
    ends_in_data = named - 1 in shape or (bool(last) and kind_of(last) is Kind.EMPTY)
    is_whole = max(shape, default=0) < named and not misfits(row, shape)
    return ends_in_data and is_whole and not re.match(r"\W?\d", row[named])


def _aligned_names(grid: Grid, body: np.ndarray, header: int, shape: Shape, notes: Notes) -> Row:
    """Return the names in the header, after checking that the fields of every row line up with them."""
    (names,) = grid.rows([header])
    names[0] = re.sub(f"^({COMMENT}) ", "", names[0])
    named = max(i for i, name in enumerate(names) if name) + 1
    lengths, filled = grid.lengths, grid.filled
    spilled = body[(lengths[body] > lengths[header]) & filled[body, named:].any(axis=1)]
    if len(spilled):
        numbered = grid.column(0, body).tolist() == [str(i) for i in range(1, len(body) + 1)]
        if numbered and (lengths[body] == named + 1).all() and kind_of(grid.column(1, body)[0]) is Kind.DATE:
            return ["rownames", *names[:-1]]  # R's write.table gives row names no heading.
        for position, row in zip(spilled, grid.rows(spilled), strict=True):
            if not _ends_in_remark(row, named, shape):
                raise InputError(
                    f"Row {position + 1} has {lengths[position]} fields, but the header in row "
                    f"{header + 1} has {lengths[header]}: {shown(row)}. Put quotes around values that "
                    "contain the separator, or give --separator or --header-row."
                )
        notes.tell(
            f"Left out the remarks after the last column of {counted(len(spilled), 'row')}, first "
            f"{shown(grid.rows(spilled[:1])[0][named:])} in row {spilled[0] + 1}."
        )
    short = body[lengths[body] < named]
    if len(short):
        notes.warn(
            f"Found {counted(len(short), 'row')} with fewer fields than the header, first row "
            f"{short[0] + 1}; the last fields count as empty."
        )
    return names
