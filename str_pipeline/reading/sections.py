"""Tells apart the tables that stand one under another in a grid, and chooses one."""

from collections.abc import Iterator
from itertools import takewhile

import numpy as np

from str_core import InputError
from str_pipeline.reading.cells import fold, requested_columns
from str_pipeline.reading.grid import Grid
from str_pipeline.reading.notes import Notes, counted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.rows import Row, is_run_of_times, is_wordy, names_time, shape_of, shown
from str_pipeline.reading.vocabulary import Kind, has_comment_mark, kind_of, names_a_time

_PLAINLY_DATA = r"^[^\pL]*\d[^\pL]*$|^\d{4}-\d\d"
_MOST_SHOWN = 8


class _Section:
    """Rows of words and the rows of data under them.

    Attributes:
        parts: The positions of its rows: those above, the data, and any sections that continue it.
        headings: The rows above that could name the columns.
        size: How many rows it has from its data on.
    """

    def __init__(self, grid: Grid, above: np.ndarray, body: np.ndarray, is_set_off: bool) -> None:
        self.parts, self.size, self.is_set_off = [above, body], len(body), is_set_off
        self.sample = grid.rows(body[: grid.sample_size])
        self.shape = shape_of(self.sample)
        wide = (row for row in grid.rows(above[-5:]) if row[max(self.shape, default=1)])
        self.headings = [row for row in wide if sum(map(bool, row)) > 1 and not has_comment_mark(row[0])]

    def names(self) -> set[str]:
        return {fold(cell) for row in self.headings for cell in row if cell}

    def is_table(self) -> bool:
        """Whether it has enough data to be a table, and is not just a line or two of details."""
        return self.size > 1 and Kind.NUMBER in self.shape.values()

    def has_times_on_top(self) -> bool:
        return any(is_run_of_times(row, self.shape) for row in self.headings)

    def is_timed(self) -> bool:
        is_named = not self.headings or any(map(names_time, self.headings))
        has_time_column = (is_named or Kind.DATE in self.shape.values()) and len(self.shape) > 1
        return has_time_column or self.has_times_on_top()

    def label_columns(self) -> list[int]:
        """The columns that say which row is which: times and keys."""
        words = [i for i, cell in enumerate(self.sample[-1]) if cell and self.shape.get(i) is not Kind.NUMBER]
        if Kind.DATE in self.shape.values() or self.has_times_on_top():
            return words
        # The parts of a time are whole numbers, and come before the values.
        whole = takewhile(lambda i: all(row[i].isdigit() for row in self.sample), list(self.shape)[:-1])
        return [*words, *whole]


def rows_of_table(grid: Grid, occupied: np.ndarray, options: ReadOptions, notes: Notes) -> np.ndarray:
    """Those of the `occupied` rows that belong to the table to read, with its titles and its footer."""
    tables = _tables(grid, occupied, options) if grid.width > 1 else []
    if options.table is not None and options.table > max(1, len(tables)):
        raise InputError(
            f"There is no --table {options.table}: found {counted(max(1, len(tables)), 'table')}."
        )
    if len(tables) < 2:
        return occupied
    chosen = _stated(tables, options)
    if chosen is None:
        chosen = _main_table(tables)
        # Small tables above the main one are its details, such as the place that it is from.
        (notes.tell if chosen == len(tables) - 1 else notes.warn)(
            f"The file holds {len(tables)} tables. Read table {chosen + 1}, the only one that looks like "
            "a series; --table chooses another."
        )
    rows = np.concatenate(tables[chosen].parts)
    if options.header_row and options.header_row - 1 in occupied:
        return np.union1d(rows, [options.header_row - 1])
    return rows


def _stated(tables: list[_Section], options: ReadOptions) -> int | None:
    """The table that the options single out, by its number, its header's row or its columns."""
    if options.table is not None:
        return options.table - 1
    if options.header_row:
        ends = (np.concatenate(table.parts)[-1] for table in tables)
        return next((i for i, end in enumerate(ends) if end >= options.header_row), None)
    wanted = requested_columns(options)
    matching = [i for i, table in enumerate(tables) if wanted <= table.names()]
    return matching[0] if len(matching) == 1 else None


def _main_table(tables: list[_Section]) -> int:
    areas = np.array([table.size * len(table.shape) for table in tables])
    main = int(areas.argmax())
    if all(
        not table.is_timed() and 2 * areas[i] <= areas[main] for i, table in enumerate(tables) if i != main
    ):
        return main
    described = [
        f"--table {number} for {shown((table.headings or table.sample)[0])} from row {table.parts[1][0] + 1}"
        for number, table in enumerate(tables[:_MOST_SHOWN], 1)
    ]
    raise InputError(
        f"The file holds {len(tables):,} tables. Choose one: {'; '.join(described)}"
        f"{'; and so on' * (len(tables) > _MOST_SHOWN)}."
    )


def _tables(grid: Grid, occupied: np.ndarray, options: ReadOptions) -> list[_Section]:
    tables: list[_Section] = []
    for section in _sections(grid, occupied):
        last = tables[-1] if tables else None
        if last is not None and not last.is_table():
            section.parts[0] = np.concatenate([*tables.pop().parts, section.parts[0]])
            tables.append(section)
        elif last is None or (section.is_table() and _starts_table(section, last, options)):
            if last is not None and not section.headings:
                section.parts[0], section.headings = np.append(last.parts[0], section.parts[0]), last.headings
            tables.append(section)
        else:
            last.parts += section.parts
            last.size += sum(map(len, section.parts))
    return tables


def _starts_table(section: _Section, last: _Section, options: ReadOptions) -> bool:
    """Whether the section is a new table, as opposed to a continuation of the `last` one."""
    if section.names() - last.names():
        is_header = any(map(names_time, section.headings)) or not section.names().isdisjoint(last.names())
        if not any(row in last.headings for row in section.headings):
            return section.is_set_off or is_header
    # Under the same header, it is the next page unless it gives other numbers for the same times.
    if not section.is_set_off or options.id or options.repeats or options.start:
        return False
    labels = last.label_columns()
    earlier = {tuple(row[i] for i in labels): row for row in last.sample}
    differing = sum(earlier.get(tuple(row[i] for i in labels), row) != row for row in section.sample)
    return bool(labels) and 2 * differing > len(section.sample)


def _sections(grid: Grid, occupied: np.ndarray) -> Iterator[_Section]:
    above = np.zeros(len(occupied), dtype=bool)
    doubtful = np.flatnonzero(~grid.has_match(occupied, _PLAINLY_DATA))
    above[doubtful] = [is_wordy(row) for row in grid.rows(occupied[doubtful])]
    after_gap = np.diff(occupied, prepend=-1) > 1
    # A header with years or numbers in it looks like data, so it is sought only at the start of a block.
    opening = np.flatnonzero(((after_gap | np.roll(above, 1)) & ~above)[:-1] & ~after_gap[1:] & ~above[1:])
    pairs = zip(grid.rows(occupied[opening]), grid.rows(occupied[opening + 1]), strict=True)
    above[opening] = [_heads(row, below) for row, below in pairs]

    starts = np.flatnonzero(above[1:] & ~above[:-1]) + 1
    for start, stop in zip([0, *starts], [*starts, len(occupied)], strict=True):
        first = start + int(above[start:stop].sum())
        has_title = bool((grid.filled[occupied[start:first]].sum(axis=1) == 1).any())
        is_set_off = has_title or bool(after_gap[start:first].any())
        yield _Section(grid, occupied[start:first], occupied[first:stop], is_set_off)


def _heads(row: Row, below: Row) -> bool:
    """Whether `row` is a header for the row of data `below` it."""
    shape = shape_of([below])
    names_dates = any(
        kind is Kind.DATE and kind_of(row[i]) is Kind.TEXT and names_a_time(row[i])
        for i, kind in shape.items()
    )
    return names_dates or is_run_of_times(row, shape)
