"""A rectangle of text, before anything is known of its header."""

from collections.abc import Sequence
from itertools import zip_longest

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from str_pipeline.reading import limits
from str_pipeline.reading.cells import PADDING, TEXT

_SAMPLE_ROWS = 300
_COLUMNS_SEARCHED = 20


class Grid:
    """A rectangle of trimmed text cells.

    They are kept column after column in one array, so that thousands of columns add no overhead.

    Attributes:
        filled: By row and column, whether the cell has any text.
        lengths: How many fields each row had; the cells after those are empty.
        sample_size: How many rows are enough to judge the columns by.
    """

    def __init__(self, columns: Sequence[pa.Array], lengths: np.ndarray) -> None:
        self._cells = pc.utf8_trim(pa.concat_arrays([*columns, pa.array([], pa.large_string())]), PADDING)
        self.height, self.width, self.lengths = len(lengths), len(columns), lengths
        self.sample_size = max(20, min(_SAMPLE_ROWS, 30_000 // max(self.width, 1)))
        filled = pc.not_equal(self._cells, "").to_numpy(zero_copy_only=False)
        self.filled = filled.reshape(self.width, self.height).T

    @classmethod
    def of_rows(cls, rows: Sequence[Sequence[str]], *, ragged: bool) -> "Grid":
        """Build a grid from rows. Without `ragged`, short rows count as full ones that end in empty cells."""
        lengths = np.array([len(row) for row in rows], dtype=int)
        limits.check_shape(len(rows), width := lengths.max(initial=0))
        columns = [pa.array(column, pa.large_string()) for column in zip_longest(*rows, fillvalue="")]
        return cls(columns, lengths if ragged else np.full(len(rows), width))

    def rows(self, positions: Sequence[int] | np.ndarray) -> list[list[str]]:
        places = np.asarray(positions, dtype=np.int64)[:, None] + self.height * np.arange(self.width)
        cells = self._cells.take(places.ravel()).to_pylist()
        return [cells[start : start + self.width] for start in range(0, len(cells), self.width)]

    def has_match(self, rows: np.ndarray, pattern: str, columns: int = _COLUMNS_SEARCHED) -> np.ndarray:
        """For each of the `rows`, whether the `pattern` is found in one of its first `columns` cells."""
        found = np.zeros(len(rows), dtype=bool)
        for position in range(min(columns, self.width)):
            cells = self._cells.take(position * self.height + rows[~found])
            found[~found] = pc.match_substring_regex(cells, pattern).to_numpy(zero_copy_only=False)
        return found

    def column(self, position: int, rows: np.ndarray) -> pd.api.extensions.ExtensionArray:
        return pd.array(self._cells.take(position * self.height + rows), dtype=TEXT)
