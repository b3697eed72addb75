"""Finds the table in a grid: the header under any titles, and the rows above any footer."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.cells import Cells, column_names, fold
from str_pipeline.reading.grid import Grid
from str_pipeline.reading.notes import Notes, counted, quoted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.vocabulary import TOTAL, Kind, kind_of, names_a_date, part_of_time

_HEAD_ROWS = 300
_FOOTER_ROWS = 50
_DATA = (Kind.NUMBER, Kind.DATE, Kind.CLOCK)
_UNIT = re.compile(
    r"(?i)[(\[].*[)\]]|[-%$€£]|°.|[kmg]?wh?|kg|units?|eur|usd|gbp|[ymdh]{2,4}([-/.: ][ymdhs]{2,4})+"
)

Row = list[str]
# For each column that holds mostly numbers, dates or clock times, which of them.
Shape = dict[int, Kind]


def find_table(grid: Grid, options: ReadOptions, notes: Notes, separator: str | None = None) -> Cells:
    """The named cells of a grid."""
    occupied = np.flatnonzero(grid.filled.any(axis=1))
    if not len(occupied):
        raise EmptyTable("There is no data: the file is empty.")

    sampled = occupied[: max(20, min(_HEAD_ROWS, 30_000 // grid.width))]
    head = grid.rows(sampled)
    shape = _shape_of(head)
    header = _header_position(head, sampled, shape, options)
    first = 0 if header is None else header + 1
    lone = grid.width == 1
    while shape and not lone and first < len(head) and _is_caption(head[first], shape):
        first += 1
    skipped = [i for i in range(first) if i != header]
    if skipped:
        notes.tell(
            f"Skipped {counted(len(skipped), 'row')} above the data, such as {_shown(head[skipped[0]])}."
        )

    body = occupied[first:]
    body = body[: len(body) - _footer_length(grid, body, shape, notes)]
    if not len(body):
        raise EmptyTable(f"There are no data rows under {_shown(head[header or 0])}.")
    if header is None:
        names = [""] * grid.width
        notes.tell("Found no header, so the columns are called 'column 1', 'column 2' and so on.")
    else:
        names = head[header]
        body = _without_interruptions(grid, body, names, notes)
        names = _aligned_names(grid, body, sampled[header], notes)

    used = [i for i, name in enumerate(names) if name or grid.filled[body, i].any()]
    between = occupied[(occupied >= body[0]) & (occupied <= body[-1])]
    top = sampled[header] + 1 if lone and header is not None else body[0]
    blank = np.setdiff1d(np.arange(top, body[-1] + 1), between, assume_unique=True)
    if len(used) == 1:  # In a lone column, an empty line is how a missing value is saved.
        body, blank = np.union1d(body, blank), blank[:0]
    all_names = column_names(names)
    frame = pd.DataFrame({all_names[i]: grid.column(i, body) for i in used}, copy=False)
    return Cells(frame, body + 1, separator=separator, blank_rows=len(blank))


class EmptyTable(InputError):
    """A file with no data rows, which among many files is no reason to stop."""


def _shown(row: Row) -> str:
    return quoted(" ".join(cell for cell in row if cell))


def _shape_of(head: list[Row]) -> Shape:
    shape = {}
    for i, column in enumerate(zip(*head[len(head) // 2 :], strict=True)):
        kinds = Counter(map(kind_of, column))
        kind = max(_DATA, key=kinds.__getitem__)
        if kinds[kind] and kinds[kind] >= kinds[Kind.TEXT]:
            shape[i] = kind
    return shape


def _is_run_of_years(row: Row, shape: Shape) -> bool:
    cells = [row[i] for i in shape if re.fullmatch(r"(1[89]|2[01])\d\d", row[i])]
    steps = set(np.diff([int(cell) for cell in cells]))
    return len(cells) >= max(3, len(shape) - 1) and steps in ({1}, {-1}, {5}, {10})


def _misfits(row: Row, shape: Shape) -> int:
    """How many cells are unlike the data below them."""
    if _is_run_of_years(row, shape):
        return len(shape)
    return sum(
        kind_of(row[i]) is not kind and (kind is Kind.DATE or kind_of(row[i]) is not Kind.EMPTY)
        for i, kind in shape.items()
    )


def _is_caption(row: Row, shape: Shape) -> bool:
    """A row of titles or units: words or rules, and nothing that could be data."""
    kinds = [kind_of(cell) for cell in row]
    if row[0].startswith("#") and kinds[0] is Kind.TEXT and _misfits(row, shape):
        return True
    if any(kind in _DATA for kind in kinds) or any(re.search(r"\d\d", row[i]) for i in shape):
        return False
    return Kind.DATE in shape.values() or any(kinds[i] is Kind.TEXT for i in shape)


def _header_position(head: list[Row], sampled: np.ndarray, shape: Shape, options: ReadOptions) -> int | None:
    if options.header_row == 0:
        return None
    if options.header_row is not None:
        position = np.flatnonzero(sampled + 1 == options.header_row)
        if not len(position):
            raise InputError(f"--header-row {options.header_row} is empty, or too far down the file.")
        return int(position[0])

    wanted = {fold(name) for name in (*options.time, *options.value, *options.id)}
    if not shape:
        return max(range(min(len(head), 20)), key=lambda i: len(wanted.intersection(map(fold, head[i]))))
    fits = [not _misfits(row, shape) and any(kind_of(row[i]) in _DATA for i in shape) for row in head]
    first_data = next((i for i in range(len(head)) if all(fits[i : i + 2])), len(head))

    if len(head[0]) == 1:
        # No other column shows where the data starts, so only an empty line sets a title apart.
        above = [
            i for i in range(first_data) if kind_of(head[i][0]) is Kind.TEXT and head[i][0][0] not in "#`"
        ]
        starts = [i for i in above if i - 1 not in above or sampled[i] > sampled[i - 1] + 1]
        return next((i for i in above if fold(head[i][0]) in wanted), max(starts, default=None))

    def could_be_header(row: Row) -> bool:
        dated = any(kind is Kind.DATE and kind_of(row[i]) is kind for i, kind in shape.items())
        spans = sum(map(bool, row)) > 1 or bool(row[max(shape)])
        return spans and not dated and _misfits(row, shape) > 0

    def merit(position: int) -> tuple[int, ...]:
        row = head[position]
        return (
            len(wanted.intersection(map(fold, row))),
            _misfits(row, shape),
            not row[0].startswith("#"),
            sum(bool(row[i]) for i in shape),
            any(names_a_date(cell) or part_of_time(cell) is not None for cell in row),
            -sum(bool(_UNIT.fullmatch(cell)) for cell in row),
            len(set(row) - {""}),
            -sum(bool(re.search(r"\d", cell)) for cell in row),
            position,
        )

    return max((i for i in range(first_data) if could_be_header(head[i])), key=merit, default=None)


def _footer_length(grid: Grid, body: np.ndarray, shape: Shape, notes: Notes) -> int:
    if not shape:
        return 0
    tail = grid.rows(body[-_FOOTER_ROWS:])
    length = next((i for i, row in enumerate(reversed(tail)) if not _is_footer(row, shape)), 0)
    if length:
        notes.warn(
            f"Left out a footer of {counted(length, 'row')} from row {body[-length] + 1}: "
            f"{_shown(tail[-length])}."
        )
    return length


def _is_footer(row: Row, shape: Shape) -> bool:
    dates = [row[i] for i, kind in shape.items() if kind is Kind.DATE]
    if any(kind_of(cell) is Kind.DATE for cell in dates):
        return False
    label, *rest = (cell for cell in row if cell)
    if TOTAL.match(label):
        # In the key column of a complete row, a total is a series of its own.
        return bool(dates) or row.index(label) in shape or len(rest) < len(shape)
    if re.match(r"```|[-=+_| ]{4,}$|\(?\d+ (rows?|records?)\b", label):
        return True
    if kind_of(label) is not Kind.TEXT or label[0].isdigit():
        return False
    if label.startswith("#") or label.endswith(":") or ": " in label:
        return True
    return (
        len(row) > 1
        and row.index(label) == 0
        and not any(kind_of(cell) in _DATA for cell in rest)
        and (bool(dates) or not rest)
    )


def _without_interruptions(grid: Grid, body: np.ndarray, names: Row, notes: Notes) -> np.ndarray:
    """Drop comments, and the repeated headers of files that were joined end to end."""
    named = [i for i, name in enumerate(names) if name][:5]
    repeated = np.logical_and.reduce([grid.column(i, body) == names[i] for i in named])
    comment = pd.Series(grid.column(0, body)).str.startswith("# ").to_numpy() & ~grid.filled[body, 1:].any(
        axis=1
    )
    dropped = repeated | comment
    if dropped.all():
        raise EmptyTable(f"There are no data rows under {_shown(names)}.")
    if dropped.any():
        notes.tell(
            f"Skipped {counted(int(dropped.sum()), 'row')} of comment or repeated header, "
            f"first row {body[dropped][0] + 1}."
        )
    return body[~dropped]


def _aligned_names(grid: Grid, body: np.ndarray, header: int, notes: Notes) -> Row:
    """The header, once it is certain that the fields of every row line up with it."""
    (names,) = grid.rows([header])
    names[0] = names[0].removeprefix("# ")
    named = max(i for i, name in enumerate(names) if name) + 1
    lengths, filled = grid.lengths, grid.filled
    spilled = body[(lengths[body] > lengths[header]) & filled[body, named:].any(axis=1)]
    if len(spilled):
        numbered = grid.column(0, body).tolist() == [str(i) for i in range(1, len(body) + 1)]
        if numbered and (lengths[body] == named + 1).all() and kind_of(grid.column(1, body)[0]) is Kind.DATE:
            return ["rownames", *names[:-1]]  # R's write.table gives row names no heading.
        row = spilled[0]
        raise InputError(
            f"Row {row + 1} has {lengths[row]} fields, but the header in row {header + 1} has "
            f"{lengths[header]}: {_shown(grid.rows([row])[0])}. Put quotes around values that contain "
            "the separator, or give --separator or --header-row."
        )
    if named < len(names):
        overflow = pd.Series(grid.column(named, body), index=body + 1)[filled[body, named]]
        if len(overflow) and overflow.str.fullmatch(r"\d{3}(\.\d+)?").all():
            raise InputError(
                f"Row {overflow.index[0]} has "
                f"{quoted(overflow.iloc[0])} beyond the last named column, as if a "
                "thousands separator had split a number. Put quotes around such numbers, or name the column."
            )
    short = body[lengths[body] < named]
    if len(short):
        notes.warn(
            f"Found {counted(len(short), 'row')} with fewer fields "
            f"than the header, first row {short[0] + 1}; "
            "the last fields count as empty."
        )
    return names
