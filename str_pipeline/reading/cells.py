"""Cells: a table whose columns are named but not yet parsed, and which knows where each row came from."""

import datetime
import difflib
import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from decimal import Decimal

import numpy as np
import pandas as pd
import pyarrow as pa

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.notes import counted, listed, quoted
from str_pipeline.reading.options import ReadOptions

# The reader keeps its text in Arrow arrays, whichever string type pandas is set to prefer.
TEXT = pd.StringDtype("pyarrow", na_value=np.nan)
PADDING = " \t\r\n\0\x1a\xa0\u2009\u202f\u3000\u200b\u200e\u200f\ufeff"
# From here on, a float cannot tell neighbouring whole numbers apart.
EXACT_BELOW = 2**53
# Matches a fraction as `cell_text` writes it, and no number with a decimal comma or thousands separators.
SPELLED_FRACTION = r"-?\d+\.(?:\d\d?|\d{4,}|\d+[eE][-+]?\d+)"


class NoSuchColumn(InputError):
    """An option names a column that the table lacks.

    Attributes
    ----------
    name : str
        The column that was asked for.

    Examples
    --------
    >>> from str_pipeline.reading import NoSuchColumn, ReadOptions, read_table
    >>> try:
    ...     read_table(b"day,sales\\n2024-01-30,5\\n2024-01-31,6\\n", ReadOptions(value="sale"))
    ... except NoSuchColumn as error:
    ...     print(error)
    There is no column 'sale' for --value. Did you mean 'sales'? The columns are 'day', 'sales'.
    """

    name: str


@dataclass(frozen=True)
class Cells:
    """The data rows of a source, under their column names.

    Attributes:
        frame: Each column is trimmed text, with "" where empty, or numbers, booleans or datetimes.
        rows: For each row, its number as a spreadsheet would show it.
        surplus: For each row, how many more fields it had than the header, or than the shortest row.
        files: For each row, the name of its file, if there are several.
        separator: The field separator, if the source was text. It hints at the decimal mark.
        absent: For a column that only some files have, a file that lacks it.
        blank_rows: How many empty rows were dropped from between the others.
        preamble: The text above the data.
        typed: Whether the source stores typed numbers. Those that became text here have a decimal point.
    """

    frame: pd.DataFrame
    rows: np.ndarray
    surplus: np.ndarray
    files: pd.Categorical | None = None
    separator: str | None = None
    absent: dict[str, str] = field(default_factory=dict)
    blank_rows: int = 0
    preamble: str = ""
    typed: bool = False

    def where(self, position: int) -> str:
        file = "" if self.files is None else self.files[position]
        return f"row {self.rows[position]}" + (file and f" of {file}")

    def tally(self, found: pd.Series) -> str:
        """Say how many cells are `found` and where the first is. The index of `found` holds row positions."""
        return f"{counted(int(found.sum()), 'cell')}, first in {self.where(found.idxmax())}"

    def take(self, positions: np.ndarray) -> "Cells":
        return replace(
            self,
            frame=self.frame.iloc[positions].reset_index(drop=True),
            rows=self.rows[positions],
            files=None if self.files is None else self.files[positions],
            surplus=self.surplus[positions],
        )

    def find(self, name: str) -> str | None:
        """The column called `name`, or else the only one that differs from it just in case and spacing."""
        if name in self.frame.columns:
            return name
        matches = [column for column in self.frame.columns if fold(column) == fold(name)]
        return matches[0] if len(matches) == 1 else None

    def require(self, name: str, option: str) -> str:
        found = self.find(name)
        if found is not None:
            return found
        columns = list(self.frame.columns)
        by_position = {f"column {position}": column for position, column in enumerate(columns, 1)}
        if fold(name) in by_position and not any(re.fullmatch(r"column \d+", column) for column in columns):
            return by_position[fold(name)]
        close = difflib.get_close_matches(name, columns, n=1)
        hint = f" Did you mean {quoted(close[0])}?" if close else ""
        error = NoSuchColumn(
            f"There is no column {quoted(name)} for --{option}.{hint} The columns are {listed(columns, 30)}."
        )
        error.name = name
        raise error

    def require_all(self, names: Sequence[str], option: str) -> tuple[str, ...]:
        """The columns that an option names. A name that matches none is split at its commas."""
        split = [[name] if self.find(name) else name.split(",") for name in names]
        return tuple(dict.fromkeys(self.require(name, option) for parts in split for name in parts))


def fold(name: str) -> str:
    """A column name without its case, and with spaces, hyphens and underscores made alike."""
    plain = unicodedata.normalize("NFKC", name).casefold()
    return " ".join(plain.replace("_", " ").replace("-", " ").split())


def requested_columns(options: ReadOptions) -> set[str]:
    """The folded names of the columns that the options ask for."""
    return {fold(name) for name in (*options.time, *options.value, *options.id, options.per) if name}


def column_names(header: Sequence[str]) -> list[str]:
    """Make the names tidy and distinct.

    Columns that share a name are all renamed, so that none of them is chosen by accident.
    """
    tidy = [" ".join(unicodedata.normalize("NFC", name).strip(PADDING).split()) for name in header]
    names = [name or f"column {position}" for position, name in enumerate(tidy, 1)]
    while (shared := pd.Index(names).duplicated(keep=False)).any():
        names = [f"{name} (column {i + 1})" if shared[i] else name for i, name in enumerate(names)]
    return names


def cell_text(cell: object) -> str:
    """Write a typed cell of a workbook, JSON record or frame as text that can be read in only one way."""
    if isinstance(cell, str):
        return cell if cell.isascii() else cell.encode(errors="replace").decode()
    if cell is None or cell is pd.NaT or cell is pd.NA:
        return ""
    if isinstance(cell, float | np.floating | Decimal):
        text = str(cell) if isinstance(cell, Decimal) else str(cell).removesuffix(".0")
        if text.lower() == "nan":
            return ""
        could_be_thousands = text[-4:-3] == "." and text[-3:].isdigit()
        return text + "0" if could_be_thousands else text
    if isinstance(cell, datetime.datetime) and cell.time() == datetime.time() and cell.tzinfo is None:
        return cell.date().isoformat()
    if isinstance(cell, datetime.timedelta):
        minutes, seconds = divmod(round(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return cell.decode(errors="replace") if isinstance(cell, bytes) else str(cell)


def is_text(column: pd.Series) -> bool:
    return column.dtype == TEXT


def as_text(column: pd.Series) -> pd.Series:
    if not isinstance(column.dtype, pd.StringDtype):
        try:
            codes, distinct = pd.factorize(column)
        except TypeError:  # Lists and records cannot be hashed.
            codes, distinct = np.arange(len(column)), column
        spelled = pd.array([*map(cell_text, distinct), ""], dtype=TEXT)
        column = pd.Series(spelled.take(codes), index=column.index, name=column.name)
    return column.astype(TEXT).fillna("").str.strip(PADDING)


def from_frame(frame: pd.DataFrame) -> Cells:
    """The cells of a typed frame. An index that is named or holds times becomes a column."""
    limits.check_shape(*frame.shape)
    is_time = frame.index.dtype.kind == "M" or isinstance(frame.index, pd.PeriodIndex)
    labels = [name for name in frame.index.names if name is not None and name not in frame.columns]
    if labels or (is_time and frame.index.name is None):
        frame = frame.reset_index(level=labels or None, allow_duplicates=True)
    header = [" ".join(map(cell_text, name if isinstance(name, tuple) else [name])) for name in frame.columns]
    frame = frame.reset_index(drop=True)
    columns = {name: _plain(frame.iloc[:, i]) for i, name in enumerate(column_names(header))}
    return Cells(
        pd.DataFrame(columns), np.arange(1, len(frame) + 1), np.zeros(len(frame), np.int8), typed=True
    )


def _plain(column: pd.Series) -> pd.Series:
    dtype = column.dtype
    if isinstance(dtype, pd.CategoricalDtype) and dtype.categories.dtype.kind == "M":
        return _plain(column.astype(dtype.categories.dtype))
    if isinstance(dtype, pd.ArrowDtype) and pa.types.is_timestamp(dtype.pyarrow_dtype):
        return _plain(pa.array(column).to_pandas())
    if isinstance(dtype, pd.PeriodDtype):
        return _from_periods(column)
    if pd.api.types.is_object_dtype(dtype) and (inferred := column.infer_objects()).dtype.kind == "M":
        return _plain(inferred)
    if isinstance(dtype, pd.DatetimeTZDtype):
        return column.dt.as_unit("us")  # Files that differ only in their unit can then be joined.
    if isinstance(dtype, np.dtype) and dtype.kind in "Mbiuf":
        return column
    if dtype.kind == "f":
        return pd.Series(column.to_numpy(na_value=np.nan))
    return as_text(column)


def _from_periods(column: pd.Series) -> pd.Series:
    """As text, the calendar's own periods keep their length, which decides when a run may see them."""
    starts = column.dt.to_timestamp()
    for kind, pattern in (("M", "%Y-%m"), ("Q", "%Y Q%q"), ("Y", "%Y"), ("W", "%G W%V")):
        own = starts.dt.to_period(kind)
        if own.dt.start_time.equals(column.dt.start_time) and own.dt.end_time.equals(column.dt.end_time):
            return as_text(own.dt.strftime(pattern))
    return starts


def end_to_end(parts: Sequence[pd.Series]) -> pd.Series:
    """Concatenate columns. The result is text unless they share a type or all fit into floats exactly."""
    dtypes = {part.dtype for part in parts}
    alike = len(dtypes) == 1 or all(
        part.dtype.kind == "f" or (part.dtype.kind == "i" and part.abs().max() < EXACT_BELOW)
        for part in parts
    )
    return pd.concat(parts if alike else map(as_text, parts), ignore_index=True)


def stack(tables: Sequence[tuple[str, Cells]]) -> Cells:
    """Join several files into one table, so that one file can settle what is ambiguous in another."""
    spellings: dict[str, str] = {}
    frames = []
    for _, cells in tables:
        names = [spellings.setdefault(fold(name), name) for name in cells.frame.columns]
        frames.append(cells.frame.set_axis(names, axis=1) if len(set(names)) == len(names) else cells.frame)
    everywhere = list(dict.fromkeys(name for frame in frames for name in frame.columns))
    limits.check_shape(sum(map(len, frames)), len(everywhere))
    columns, absent = {}, {}
    for name in everywhere:
        parts = []
        for (file, _), frame in zip(tables, frames, strict=True):
            if name not in frame:
                absent[name] = file
            parts.append(frame[name] if name in frame else pd.Series("", index=frame.index, dtype=TEXT))
        columns[name] = end_to_end(parts)
    separators = {cells.separator for _, cells in tables}
    return Cells(
        pd.DataFrame(columns),
        np.concatenate([cells.rows for _, cells in tables]),
        files=pd.Categorical([file for file, _ in tables]).repeat([len(frame) for frame in frames]),
        separator=next((mark for mark in ";\t| ," if mark in separators), None),
        absent=absent,
        blank_rows=sum(cells.blank_rows for _, cells in tables),
        surplus=np.concatenate([cells.surplus for _, cells in tables]),
        preamble="\n".join(dict.fromkeys(cells.preamble for _, cells in tables)),
        typed=any(cells.typed for _, cells in tables),
    )
