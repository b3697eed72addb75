"""Reads Excel workbooks into grids of cells."""

import io
import re
import warnings
import zipfile
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.cells import Cells, cell_text, fold
from str_pipeline.reading.grid import Grid
from str_pipeline.reading.layout import EmptyTable, find_table
from str_pipeline.reading.notes import Notes, counted, listed, quoted
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.vocabulary import Kind, kind_of

Rows = list[list[str]]
_LEAST_DATA_ROWS = 4


@dataclass(frozen=True)
class Sheet:
    """The text of a sheet's cells, and the addresses of its formulas that have no stored value."""

    rows: Rows
    uncalculated: list[str] = field(default_factory=list)


def xlsx_sheets(content: bytes, wanted: str | None) -> dict[str, Sheet]:
    import openpyxl  # Slow to import, and most files are not workbooks.

    def load(*, formulas: bool) -> Any:
        book = openpyxl.load_workbook(io.BytesIO(content), read_only=True, data_only=not formulas)
        for sheet in book.worksheets:
            sheet.reset_dimensions()  # Some programs record a wrong size, which would cut rows off.
        return book

    with zipfile.ZipFile(io.BytesIO(content)) as archive:
        parts = (archive.read(name) for name in archive.namelist() if name.startswith("xl/worksheets/"))
        has_formulas = any(re.search(rb"<(\w+:)?f[ />]", part) for part in parts)
        awaits_calculation = bool(re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml")))
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # About styles and extensions, which hold no data.
        book = load(formulas=False)
        visible = {sheet.title: sheet.sheet_state == "visible" for sheet in book.worksheets}
        names = _candidates(visible, wanted)
        if not has_formulas:
            return {name: Sheet(_spelled(book[name].iter_rows(values_only=True))) for name in names}
        written = load(formulas=True)
        return {name: _sheet_with_formulas(book[name], written[name], awaits_calculation) for name in names}


def _sheet_with_formulas(stored: Any, written: Any, awaits_calculation: bool) -> Sheet:
    """Read a sheet and find its uncalculated formulas.

    A program that writes formulas without calculating them stores nothing for them, or 0 for them all.
    """
    formulas: list[Any] = []

    def values() -> Iterator[list[object]]:
        for row, sources in zip(stored.iter_rows(), written.iter_rows(), strict=True):
            formulas.extend(
                cell for cell, source in zip(row, sources, strict=True) if source.data_type == "f"
            )
            yield [cell.value for cell in row]

    rows = _spelled(values())
    empty = [cell for cell in formulas if cell.value is None and cell.data_type == "n"]  # Not empty text.
    zeros = [cell for cell in formulas if cell_text(cell.value) in ("0", "00:00:00")]  # As a date, midnight.
    if not awaits_calculation or len(empty) + len(zeros) < len(formulas):
        zeros = []
    for cell in zeros:
        rows[cell.row - 1][cell.column - 1] = ""
    return Sheet(rows, [cell.coordinate for cell in empty + zeros])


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
    return {name: Sheet(_spelled(rows(name))) for name in _candidates(visible, wanted)}


def table_of_workbook(sheets: dict[str, Sheet], options: ReadOptions, notes: Notes) -> Cells:
    """The table on the only sheet that has one."""
    if len(sheets) > 1:
        with_data = [name for name, sheet in sheets.items() if _holds_data(sheet)]
        with_data = with_data or [name for name, sheet in sheets.items() if any(sheet.rows)]
        if len(with_data) > 1:
            raise InputError(f"Several sheets hold data: {listed(with_data)}. Choose one with --sheet.")
        sheets = {name: sheets[name] for name in with_data}
        if sheets:
            notes.tell(f"Read the sheet {quoted(with_data[0])}, the only one with data.")
    if not sheets:
        raise EmptyTable("There is no data: the workbook is empty.")
    (sheet,) = sheets.values()
    if sheet.uncalculated:
        notes.causes.append(
            f"Found {counted(len(sheet.uncalculated), 'formula')} with no stored value, first in cell "
            f"{sheet.uncalculated[0]}; such cells count as empty. Open the workbook in a spreadsheet "
            "and save it, so that they are calculated."
        )
        notes.warn(notes.causes[-1])
    return replace(find_table(Grid.of_rows(sheet.rows, ragged=False), options, notes), typed=True)


def _candidates(visible: dict[str, bool], wanted: str | None) -> list[str]:
    if wanted is None:
        return [name for name, shown in visible.items() if shown]
    matches = [wanted] if wanted in visible else [name for name in visible if fold(name) == fold(wanted)]
    if len(matches) != 1:
        raise InputError(f"There is no sheet {quoted(wanted)} for --sheet. The sheets are {listed(visible)}.")
    return matches


def _spelled(rows: Iterable[Sequence[object]]) -> Rows:
    sheet, width = [], 0
    for row in rows:
        cells = [cell_text(cell) for cell in row]
        while cells and not cells[-1]:
            cells.pop()
        sheet.append(cells)
        width = max(width, len(cells))
        limits.check_shape(len(sheet), width)
    return sheet


def _holds_data(sheet: Sheet) -> bool:
    with_numbers = sum(Kind.NUMBER in map(kind_of, row) for row in sheet.rows[:300])
    return with_numbers + len(sheet.uncalculated) >= _LEAST_DATA_ROWS
