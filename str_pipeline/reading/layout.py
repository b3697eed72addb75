"""Finds the table in a grid: the header under any titles, and the rows above any footer."""

import re
from collections import Counter

import numpy as np
import pandas as pd

from str_core import InputError
from str_pipeline.reading.cells import Cells, column_names, fold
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


def find_table(grid: pd.DataFrame, options: ReadOptions, notes: Notes, separator: str | None = None) -> Cells:
    """The named cells of a grid of text that is indexed by row number."""
    ended = grid.isna().to_numpy()
    grid = grid.fillna("")
    filled = (grid != "").to_numpy(dtype=bool)
    occupied = np.flatnonzero(filled.any(axis=1)) if grid.size else np.array([], dtype=int)
    if not len(occupied):
        raise EmptyTable("There is no data: the file is empty.")

    sampled = occupied[: max(20, min(_HEAD_ROWS, 30_000 // grid.shape[1]))]
    head: list[Row] = grid.iloc[sampled].to_numpy().tolist()
    shape = _shape_of(head)
    header = _header_position(head, sampled, shape, options)
    first = 0 if header is None else header + 1
    while shape and first < len(head) and _is_caption(head[first], shape):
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
        names = [""] * grid.shape[1]
        notes.tell("Found no header, so the columns are called 'column 1', 'column 2' and so on.")
    else:
        names = head[header]
        body = _without_interruptions(grid, filled, body, names, notes)
        names = _aligned_names(grid, ended, filled, body, sampled[header], notes)

    used = [i for i, name in enumerate(names) if name or filled[body, i].any()]
    between = occupied[(occupied >= body[0]) & (occupied <= body[-1])]
    blank = np.setdiff1d(np.arange(body[0], body[-1] + 1), between, assume_unique=True)
    if len(used) == 1:  # In a lone column, an empty line is how a missing value is saved.
        body, blank = np.union1d(body, blank), blank[:0]
    all_names = column_names(names)
    frame = grid.iloc[body, used].set_axis([all_names[i] for i in used], axis=1).reset_index(drop=True)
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


def _footer_length(grid: pd.DataFrame, body: np.ndarray, shape: Shape, notes: Notes) -> int:
    if not shape:
        return 0
    tail: list[Row] = grid.iloc[body[-_FOOTER_ROWS:]].to_numpy().tolist()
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
        return (
            bool(dates) or row.index(label) in shape or (len(row) > 1 and not any(map(str.isdigit, row[:2])))
        )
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


def _without_interruptions(
    grid: pd.DataFrame, filled: np.ndarray, body: np.ndarray, names: Row, notes: Notes
) -> np.ndarray:
    """Drop comments, and the repeated headers of files that were joined end to end."""
    named = [i for i, name in enumerate(names) if name][:5]
    repeated = np.logical_and.reduce([(grid[i] == names[i]).to_numpy() for i in named])
    comment = grid[0].str.startswith("# ").to_numpy() & ~filled[:, 1:].any(axis=1)
    dropped = (repeated | comment)[body]
    if dropped.all():
        raise EmptyTable(f"There are no data rows under {_shown(names)}.")
    if dropped.any():
        notes.tell(
            f"Skipped {counted(int(dropped.sum()), 'row')} of comment or repeated header, "
            f"first row {body[dropped][0] + 1}."
        )
    return body[~dropped]


def _aligned_names(
    grid: pd.DataFrame, ended: np.ndarray, filled: np.ndarray, body: np.ndarray, header: int, notes: Notes
) -> Row:
    """The header, once it is certain that the fields of every row line up with it."""
    names: Row = grid.iloc[header].tolist()
    names[0] = names[0].removeprefix("# ")
    named = max(i for i, name in enumerate(names) if name) + 1
    lengths = (~ended).sum(axis=1)
    spilled = body[(lengths[body] > lengths[header]) & filled[body, named:].any(axis=1)]
    if len(spilled):
        numbered = grid[0].iloc[body].tolist() == [str(i) for i in range(1, len(body) + 1)]
        if numbered and (lengths[body] == named + 1).all() and kind_of(grid.iloc[body[0], 1]) is Kind.DATE:
            return ["rownames", *names[:-1]]  # R's write.table gives row names no heading.
        row = spilled[0]
        raise InputError(
            f"Row {row + 1} has {lengths[row]} fields, but the header in row {header + 1} has "
            f"{lengths[header]}: {_shown(grid.iloc[row].tolist())}. Put quotes around values that contain "
            "the separator, or give --separator or --header-row."
        )
    short = body[lengths[body] < named]
    if len(short):
        notes.warn(
            f"Found {counted(len(short), 'row')} with fewer fields "
            f"than the header, first row {short[0] + 1}; "
            "the last fields count as empty."
        )
    return names
