"""Tells rows of data from captions, comments and remarks, by comparing them with the shape of the data."""

import re
from collections.abc import Sequence
from itertools import compress

import numpy as np

from str_pipeline.reading.notes import quoted
from str_pipeline.reading.vocabulary import (
    DATA,
    TOTAL,
    Kind,
    count_kinds,
    has_comment_mark,
    is_code,
    is_prose,
    is_year,
    kind_of,
    names_a_time,
)

Row = list[str]
# The kind of each column that holds mostly numbers, dates or clock times, by the column's position.
Shape = dict[int, Kind]

_LEAST_TIMES = 3
_NOTE_START = r":( |$)|^\(?\d\d?[.)] "
# The labels of rows that describe each column of a table, such as its unit or the number of its values.
_DETAIL = re.compile(
    r"(?i)\b(units?|frequency|source|type|id|cdid|code|start|end|obs|observations|scale|multiplier|decimals"
    r"|currency|base|updated?|release|notes|adjust\w+|collection|latitude|longitude|elevation|altitude"
    r"|einheit|quelle|dimension|unité|unidad|fuente)\b"
)


def shown(row: Row) -> str:
    """The row as a message quotes it."""
    return quoted(" ".join(cell for cell in row if cell))


def shape_of(rows: Sequence[Row]) -> Shape:
    """Find the kind of each column from the later half of the full rows, which are least likely titles."""
    rows = [row for row in rows if not is_wordy(row)] or rows
    widths = [max((i for i, cell in enumerate(row, 1) if cell), default=0) for row in rows]
    rows = list(compress(rows, are_full(widths)))
    shape = {}
    for i, column in enumerate(zip(*rows[len(rows) // 2 :], strict=True)):
        kinds = count_kinds(column)
        kind = max(DATA, key=kinds.__getitem__)
        if kinds[kind] and kinds[kind] >= kinds[Kind.TEXT]:
            shape[i] = kind
    return shape


def are_full(widths: Sequence[int]) -> list[bool]:
    """Which rows are over half the usual width. That is the median width, with rows weighted by width."""
    ordered = np.sort(widths)
    usual = ordered[np.searchsorted(ordered.cumsum(), ordered.sum() / 2)] if len(widths) else 0
    return [2 * width > usual for width in widths]


def has_data(row: Row) -> bool:
    """Whether any cell is a number, a date or a clock time."""
    return any(kind_of(cell) in DATA for cell in row)


def is_wordy(row: Row) -> bool:
    """Whether a row has only words: no data, and nothing that marks a gap in data."""
    return all(kind_of(cell) is Kind.TEXT for cell in row if cell)


def is_run_of_times(row: Row, shape: Shape) -> bool:
    """Whether the columns of numbers are headed by years or dates."""
    cells = [row[i] for i, kind in shape.items() if kind is Kind.NUMBER]
    years = [int(cell[:4]) for cell in cells if is_year(cell)]
    dates = sum(kind_of(cell) is Kind.DATE for cell in cells)
    is_run = dates >= _LEAST_TIMES or set(np.diff(years)) in ({1}, {-1}, {5}, {10})
    return is_run and dates + len(years) >= max(_LEAST_TIMES, len(shape) - 1)


def fits(cell: str, kind: Kind) -> bool:
    """Whether a cell can be data in a column of this kind. A year can stand among quarters or months."""
    return kind_of(cell) is kind or (kind is Kind.DATE and is_year(cell))


def misfits(row: Row, shape: Shape) -> int:
    """How many cells are unlike the data in their columns."""
    if is_run_of_times(row, shape):
        return len(shape)
    return sum(
        not fits(row[i], kind) and (kind is Kind.DATE or kind_of(row[i]) is not Kind.EMPTY)
        for i, kind in shape.items()
    )


def time_columns(shape: Shape) -> list[int]:
    """The columns of dates. If there are none, a first column of numbers counts, since it may hold years."""
    return [i for i, kind in shape.items() if kind is Kind.DATE] or [0] * (0 in shape and len(shape) > 1)


def is_like_a_time(cell: str) -> bool:
    """Whether a cell is a time or a number, or starts as a mistyped date does."""
    return kind_of(cell) in (Kind.DATE, Kind.CLOCK) or bool(
        re.match(r"\d+$|\d{4}|\d\d?\W+\w+\W+\d", cell) and not is_prose(cell)
    )


def is_dated(row: Row, shape: Shape) -> bool:
    """Whether the row has a date where the data has."""
    return any(kind is Kind.DATE and fits(row[i], kind) for i, kind in shape.items())


def is_data(row: Row, shape: Shape) -> bool:
    """Whether the row is like the data in every column, and is not just gaps."""
    return not misfits(row, shape) and has_data([row[i] for i in shape])


def is_mostly_data(row: Row, shape: Shape) -> bool:
    """Whether the row is data, though some of its cells may be faulty or empty."""
    fitting = sum(fits(row[i], kind) for i, kind in shape.items())
    return is_dated(row, shape) or is_data(row, shape) or 2 * fitting > len(shape)


def names_time(row: Row) -> bool:
    """Whether any cell is a heading for a time, or for a part of one."""
    return any(map(names_a_time, row))


def is_comment(row: Row, shape: Shape) -> bool:
    """Whether the row is a comment. A key or an order number may start with #, but its row has data."""
    if not has_comment_mark(row[0]) or kind_of(row[0]) is not Kind.TEXT:
        return False
    times = time_columns(shape)
    if not any(row[1:]):  # Where rows are counted, a key alone is a missing value.
        return bool(times) or 0 in shape or " " in row[0] or not shape
    return 0 in times or not (
        is_mostly_data(row, shape) or any(fits(row[i], shape[i]) for i in list(shape)[:1])
    )


def is_detail(row: Row, shape: Shape) -> bool:
    """Whether the row gives an attribute of each column: its label says so, or it repeats a cell."""
    cells = [row[i] for i, kind in shape.items() if kind is Kind.NUMBER and row[i]]
    is_labelled = 0 in time_columns(shape) and not is_like_a_time(row[0]) and bool(_DETAIL.search(row[0]))
    return is_labelled or (len(set(cells)) < len(cells) and not has_data(cells))


def is_caption(row: Row, shape: Shape) -> bool:
    """Whether the row holds titles, units or details, with nothing like the data or like a mistyped date."""
    times, kinds = time_columns(shape), {kind_of(row[i]) for i in shape}
    if kinds == {Kind.EMPTY} and Kind.DATE not in shape.values():
        return False  # Without a time column the rows are counted, so a row of gaps is a time step.
    if not times:
        return kinds.isdisjoint(DATA)
    has_values = any(fits(row[i], kind) and not is_code(row[i]) for i, kind in shape.items())
    return not any(is_like_a_time(row[i]) for i in times) and (not has_values or is_detail(row, shape))


def is_remark(row: Row, shape: Shape) -> bool:
    """Whether the row has words in place of data: a comment, a sentence, or a label on its own."""
    if is_comment(row, shape):
        return True
    label, *rest = (cell for cell in row if cell)
    if kind_of(label) is not Kind.TEXT or is_dated(row, shape) or is_like_a_time(label):
        return False
    place = row.index(label)
    is_sentence = len(re.findall(r"[^\W\d]{2,}", label)) > 2 or bool(re.search(_NOTE_START, label))
    if place in shape:
        return is_sentence or (len(row) > 1 and not rest)
    return Kind.DATE in shape.values() and (is_sentence or not rest) and not has_data([row[i] for i in shape])


def starts_footer(row: Row, shape: Shape) -> bool:
    """Whether the row is a total, a count of the rows, a ruled line or a remark, as found under the data."""
    if is_dated(row, shape):
        return False
    has_dates = Kind.DATE in shape.values()
    label, *rest = (cell for cell in row if cell)
    place = row.index(label)
    if TOTAL.match(label):
        # In the key column of a complete row, a total is a series of its own.
        return has_dates or place in shape or len(rest) < len(shape)
    if re.match(r"```|[-=+_| ]{4,}$|\(?\d+ (rows?|records?)\b", label) or is_remark(row, shape):
        return True
    is_label = len(row) > 1 and kind_of(label) is Kind.TEXT and not label[0].isdigit()
    is_out_of_place = place == 0 and (has_dates or 0 in shape or not rest)
    is_note = is_label and (is_out_of_place or bool(re.search(":( |$)", label)))
    return is_note and not has_data([row[i] for i in shape])
