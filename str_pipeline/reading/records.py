"""Reads JSON: plain records, and the rows that services wrap under keys and labels."""

import json
import re
from collections import Counter, defaultdict
from collections.abc import Iterator
from itertools import zip_longest
from typing import Any

import pandas as pd

from str_core import InputError
from str_pipeline.reading import limits
from str_pipeline.reading.cells import Cells, cell_text, fold, from_frame
from str_pipeline.reading.vocabulary import DATA, Kind, kind_of, names_a_time

Record = dict[str, Any]
_NOT_SPACE = re.compile(r"\S")
_EPOCH = re.compile(r"(?:[6-9]\d{8}|[12]\d{9})(?:\d{3}){0,3}(?:\.\d+)?")


def json_cells(text: str, requested: set[str]) -> Cells:
    """The cells of one or more JSON documents. `requested` has the columns that the options name."""
    limits.check_shape(text.count("\n"), 1)
    documents, decoder, end = [], json.JSONDecoder(), 0
    try:
        while start := _NOT_SPACE.search(text, end):
            document, end = decoder.raw_decode(text, start.start())
            documents.append(document)
    except (ValueError, RecursionError) as error:
        raise InputError(
            f"Line {getattr(error, 'lineno', 1)} is not valid JSON "
            f"({getattr(error, 'msg', 'too large or too deep')}). Correct it, or export it again."
        ) from None
    rows = _rows([_listed(document) for document in documents], requested)
    fields = dict.fromkeys(field for row in rows for field in row)
    limits.check_shape(len(rows), len(fields))
    return from_frame(pd.DataFrame({field: [cell_text(row.get(field)) for row in rows] for field in fields}))


def _rows(items: list[Any], requested: set[str], names: list[Any] | None = None) -> list[Record]:
    """The rows in an array: its records, or the rows that those wrap. Arrays as rows may have `names`."""
    if arrays := [item for item in items if isinstance(item, list) and item]:
        if not isinstance(arrays[0][0], dict | list):
            return _named(arrays, names) if len(arrays) == len(items) else []
        if len(items) - len(arrays) < 2:  # One record about the pages may stand before them.
            return _rows([item for array in arrays for item in array], requested)
    if not all(isinstance(item, dict) for item in items):
        return []
    records = [_flattened(item) for item in items]
    wrappers = [(labels, rows) for item in items for labels, rows in _wrapped(item, requested)]
    count = sum(len(rows) for _, rows in wrappers)
    if not count:
        return records
    # A dated order lists a few items, and is the row itself. A dated series lists many points.
    is_row = _is_timed(records[0]) and Kind.NUMBER in map(_kind, records[0].values())
    if (is_row and count <= len(records) ** 2) or not (
        _is_timed(wrappers[0][1][0]) or (len(records) == 1 and not is_row)
    ):
        return records
    limits.check_shape(count, max(len(labels) for labels, _ in wrappers))
    # A count or a date that all rows share describes the answer. It must not pass for their value or time.
    spare = {
        name
        for name, cell in wrappers[0][0].items()
        if _kind(cell) in DATA and all(labels.get(name) == cell for labels, _ in wrappers)
    }
    unwrapped = []
    for labels, rows in wrappers:
        kept = {name: cell for name, cell in labels.items() if name not in spare or fold(name) in requested}
        kept = {f"outer.{name}" if name in rows[0] else name: cell for name, cell in kept.items()}
        unwrapped += [kept | row for row in rows]
    return unwrapped


def _wrapped(record: Record, requested: set[str]) -> list[tuple[Record, list[Record]]]:
    """The labels and rows of each table in a record. Several tables get their keys as the label `series`."""
    if {dict, list}.isdisjoint(map(type, record.values())):
        return []
    leaves = dict(_leaves(record))
    arrays = {path: leaf for path, leaf in leaves.items() if isinstance(leaf, list) and leaf}
    tables, side_by_side = {}, defaultdict[int, Record](dict)
    for path, array in arrays.items():
        if isinstance(array[0], dict | list):
            names = next((one for key, one in arrays.items() if key[-1].startswith("column")), None)
            tables[path[-1]] = _rows(array, requested, names)
        elif len(array) > 1:
            columns = side_by_side[len(array)]
            columns[".".join(path) if path[-1] in columns else path[-1]] = array
    for columns in side_by_side.values():
        if len(columns) > 1:
            cells = zip(*columns.values(), strict=True)
            tables[",".join(columns)] = [dict(zip(columns, row, strict=True)) for row in cells]
    tables = {key: rows for key, rows in tables.items() if rows}
    tables = {key: rows for key, rows in tables.items() if _is_timed(rows[0])} or tables
    uses = Counter(path[-1] for path in leaves)
    labels = {
        path[-1] if uses[path[-1]] == 1 and fold(".".join(path)) not in requested else ".".join(path): leaf
        for path, leaf in leaves.items()
        if not isinstance(leaf, list)
    }
    return [(labels | ({"series": key} if len(tables) > 1 else {}), rows) for key, rows in tables.items()]


def _leaves(record: Record, path: tuple[str, ...] = ()) -> Iterator[tuple[tuple[str, ...], Any]]:
    for key, item in record.items():
        item = list(item.values()) if _is_numbered(item) else _listed(item)
        yield from _leaves(item, (*path, key)) if isinstance(item, dict) else [((*path, key), item)]


def _is_numbered(item: Any) -> bool:
    """Whether this is a column as pandas saves it: an object of cells whose keys are the row numbers."""
    return isinstance(item, dict) and all(
        key == str(row) and not isinstance(item[key], dict | list) for row, key in enumerate(item)
    )


def _listed(item: Any) -> Any:
    """Turn an object whose keys are times into an array of records."""
    if not (isinstance(item, dict) and item and all(map(_is_time, item))):
        return item
    return [{"time": at} | (one if isinstance(one, dict) else {"value": one}) for at, one in item.items()]


def _named(arrays: list[list[Any]], names: list[Any] | None) -> list[Record]:
    """Name the cells of arrays, which may be a header and rows, or columns. A pair is a time and a value."""
    if len(arrays[0]) > max(len(arrays), 2) and all(map(_is_time, arrays[0])):
        arrays = [list(row) for row in zip_longest(*arrays)]
    elif len(arrays) > 1 and all(_kind(cell) is Kind.TEXT for cell in arrays[0]):
        names, *arrays = arrays
    if names is None or len(names) != max(map(len, arrays)):
        names = [f"column {position}" for position in range(1, max(map(len, arrays)) + 1)]
        if len(names) == 2 and any(map(_is_time, arrays[0])):
            names = ["time", "value"] if _is_time(arrays[0][0]) else ["value", "time"]
    headings = [cell_text(name) for name in names]
    return [dict(zip(headings, array, strict=False)) for array in arrays]


def _flattened(record: Record, prefix: str = "") -> Record:
    flat: Record = {}
    for field, cell in record.items():
        flat |= _flattened(cell, f"{prefix}{field}.") if isinstance(cell, dict) else {prefix + field: cell}
    return flat


def _kind(cell: Any) -> Kind:
    return Kind.TEXT if isinstance(cell, dict | list) else kind_of(cell_text(cell))


def _is_time(cell: Any) -> bool:
    return _kind(cell) is Kind.DATE or (_kind(cell) is Kind.NUMBER and bool(_EPOCH.fullmatch(str(cell))))


def _is_timed(row: Record) -> bool:
    return any(names_a_time(name) or _is_time(cell) for name, cell in row.items())
