"""Excel workbooks to grids of cells."""

import io
import warnings
from collections.abc import Iterable, Iterator, Sequence

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.cells import Cells, cell_text, fold
from str_pipeline.reading.grid import Grid
from str_pipeline.reading.layout import EmptyTable, find_table
from str_pipeline.reading.notes import Notes, listed, quoted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.vocabulary import Kind, kind_of

Sheet = list[list[str]]
_LEAST_DATA_ROWS = 4


def xlsx_sheets(content: bytes, wanted: str | None) -> dict[str, Sheet]:
    import openpyxl  # Slow to import, and most files are not workbooks.

    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=True)
        visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
        sheets = {}
        for name in _candidates(visible, wanted):
            book[name].reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
            sheets[name] = _spelled(book[name].iter_rows(values_only=True))
        return sheets


def xls_sheets(content: bytes, wanted: str | None) -> dict[str, Sheet]:
    import xlrd

    book = xlrd.open_workbook(file_contents=content, logfile=io.StringIO())

    def typed(cell: xlrd.sheet.Cell) -> object:
        if cell.ctype == xlrd.XL_CELL_DATE:
            stamp = xlrd.xldate_as_datetime(cell.value, book.datemode)
            return stamp.time() if cell.value < 1 else stamp
        return xlrd.error_text_from_code[cell.value] if cell.ctype == xlrd.XL_CELL_ERROR else cell.value

    def rows(name: str) -> Iterator[list[object]]:
        return ([typed(cell) for cell in row] for row in book.sheet_by_name(name).get_rows())

    visible = {sheet.name: not sheet.visibility for sheet in book.sheets()}
    return {name: _spelled(rows(name)) for name in _candidates(visible, wanted)}


def table_of_workbook(sheets: dict[str, Sheet], options: ReadOptions, notes: Notes) -> Cells:
    """The table on the only sheet that has one."""
    if len(sheets) > 1:
        with_data = [name for name, rows in sheets.items() if _holds_data(rows)]
        with_data = with_data or [name for name, rows in sheets.items() if any(rows)]
        if len(with_data) > 1:
            raise InputError(f"Several sheets hold data: {listed(with_data)}. Choose one with --sheet.")
        sheets = {name: sheets[name] for name in with_data}
        if sheets:
            notes.tell(f"Read the sheet {quoted(with_data[0])}, the only one with data.")
    if not sheets:
        raise EmptyTable("There is no data: the workbook is empty.")
    (rows,) = sheets.values()
    return find_table(Grid.of_rows(rows, ragged=False), options, notes)


def _candidates(visible: dict[str, bool], wanted: str | None) -> list[str]:
    if wanted is None:
        return [name for name, shown in visible.items() if shown]
    matches = [wanted] if wanted in visible else [name for name in visible if fold(name) == fold(wanted)]
    if len(matches) != 1:
        raise InputError(f"There is no sheet {quoted(wanted)} for --sheet. The sheets are {listed(visible)}.")
    return matches


def _spelled(rows: Iterable[Sequence[object]]) -> Sheet:
    sheet, width = [], 0
    for row in rows:
        cells = [cell_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        sheet.append(cells)
        width = max(width, len(cells))
        limits.check_shape(len(sheet), width)
    while sheet and not sheet[-1]:
        sheet.pop()
    return sheet


def _holds_data(rows: Sheet) -> bool:
    return sum(Kind.NUMBER in map(kind_of, row) for row in rows[:300]) >= _LEAST_DATA_ROWS
