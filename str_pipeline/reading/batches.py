"""Reads a source of any size as batches of whole series, and holds only one batch in memory."""

import pickle
import tempfile
import unicodedata
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain
from typing import TypeVar

import numpy as np
import pandas as pd

from str_pipeline.reading import limits
from str_pipeline.reading.assembly import NoUsableSeries, assemble, key_groups
from str_pipeline.reading.cells import Cells, stack
from str_pipeline.reading.notes import Notes, blamed_on
from str_pipeline.reading.options import ReadOptions
from str_pipeline.reading.pieces import Piece
from str_pipeline.reading.table import SeriesTable, join_keys

Item = TypeVar("Item")


class Spool(Sequence[Item]):
    """A list that is kept in an unnamed temporary file, which the system removes however the process ends."""

    def __init__(self) -> None:
        self._file = tempfile.TemporaryFile()  # noqa: SIM115 (it lasts as long as the spool)
        self._starts: list[int] = []

    def __del__(self) -> None:
        self._file.close()

    def __len__(self) -> int:
        return len(self._starts)

    def __getitem__(self, number: int) -> Item:  # type: ignore[override]
        self._file.seek(self._starts[number])
        return pickle.load(self._file)

    def append(self, item: Item) -> None:
        self._starts.append(self._file.seek(0, 2))
        pickle.dump(item, self._file, pickle.HIGHEST_PROTOCOL)


def read_batches(
    pieces: Iterable[Piece],
    options: ReadOptions,
    extra_columns: Sequence[str],
    notes: Notes,
    *,
    most_rows: int,
    needs_value: bool = True,
    is_excerpt: bool = False,
) -> Sequence[SeriesTable]:
    """Read the pieces into tables that each hold whole series. If there are no pieces, there are no tables.

    Args:
        pieces: The source's rows, in any order.
        options: Without `id` the rows cannot be sorted into series, and make one batch.
        extra_columns, needs_value: As in `read_table`.
        notes: The notes that were made while reading the pieces.
        most_rows: The size of a batch, unless one series is longer.
        is_excerpt: The rows are only the newest, so a series need not have a value among them.
    """

    def assembled(cells: Cells) -> SeriesTable:
        with blamed_on("", notes):
            return assemble(
                cells, options, extra_columns, notes, needs_value=needs_value, is_excerpt=is_excerpt
            )

    held, rows, pieces = [], 0, iter(pieces)
    for piece in pieces:
        held.append(piece)
        rows += len(piece[1].frame)
        if rows > most_rows and options.id:
            break
        limits.check_shape(rows, 1)
    else:
        return [assembled(stack(held))] if held else []

    tables: Spool[SeriesTable] = Spool()
    failures: dict[str, str] = {}
    pieces = chain(iter(held), pieces)
    del held  # Its memory is then freed once it has been gone through.
    for cells in _by_series(pieces, options.id, most_rows):
        try:
            table = assembled(cells)
        except NoUsableSeries as error:
            failures, refusal = failures | error.failures, error
            continue
        # Later batches are read as the first was.
        options, notes = table.options, Notes()
        tables.append(table)
    if not len(tables):
        raise refusal
    if failures:
        tables.append(replace(table, frame=table.frame.iloc[:0], failures=failures))
    return tables


def _by_series(pieces: Iterable[Piece], keys: Sequence[str], most_rows: int) -> Iterator[Cells]:
    """Regroup the pieces on disk into batches of whole series, in order of their names.

    The batches are still unparsed cells, so that each can be read like a source of its own.
    """
    spooled: Spool[tuple[Piece, np.ndarray, list[str]]] = Spool()
    counts: Counter[str] = Counter()
    for file, cells in pieces:
        with blamed_on(file, Notes()):
            codes, groups = key_groups(cells, cells.require_all(keys, "id"))
        # Spellings that the reader may later merge into one key must be in the same batch.
        names = [unicodedata.normalize("NFKC", join_keys(row)) for row in groups.itertuples(index=False)]
        for name, count in zip(names, np.bincount(codes).tolist(), strict=True):
            counts[name] += count
        spooled.append(((file, cells), codes, names))

    batch_of, batch, rows = {}, 0, 0
    for name in sorted(counts):
        if rows and rows + counts[name] > most_rows:
            batch, rows = batch + 1, 0
        batch_of[name], rows = batch, rows + counts[name]

    shares: Spool[Piece] = Spool()
    numbers: list[list[int]] = [[] for _ in range(batch + 1)]
    for (file, cells), codes, names in spooled:
        batches = pd.Series(np.array([batch_of[name] for name in names])[codes])
        for batch, positions in batches.groupby(batches).indices.items():
            numbers[batch].append(len(shares))
            shares.append((file, cells.take(positions)))
    del spooled
    for own in numbers:
        yield stack([shares[number] for number in own])
