"""Parts: files that each hold one large field of several series, and never change.

An index says which part has each series' field. A new index points at the old parts for all that is the
same, so only what has changed is written. The state and the kept rows are both stored in this way.
"""

from collections import OrderedDict, defaultdict
from collections.abc import Iterable
from typing import NamedTuple, Protocol

import pyarrow as pa

from str_pipeline.storage import formats
from str_pipeline.storage.store import Store

PART_BYTES = 4 * 2**20
MOST_SMALL_PARTS = 8
CACHED_BYTES = 128 * 2**20

Places = dict[str, str]
"""For each series that has a field, the file that holds it."""


class Part(NamedTuple):
    series: int
    content_bytes: int
    file_bytes: int


class Indexed(Protocol):
    """Fields of series, as an index finds them."""

    def cell(self, unique_id: str, field: str) -> bytes: ...

    def place(self, unique_id: str, field: str) -> str: ...

    def part(self, file: str) -> Part | None: ...


class PartReader:
    """Reads parts, and holds on to those that were used last."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._cache: OrderedDict[tuple[str, str], tuple[dict[str, bytes], int]] = OrderedDict()

    def cells(self, file: str, field: str) -> dict[str, bytes]:
        if (file, field) not in self._cache:
            table = self._store.read_parquet(file, ["unique_id", field])
            contents = table[field].to_pylist() if field in table.column_names else [b""] * len(table)
            while self._cache and sum(size for _, size in self._cache.values()) > CACHED_BYTES:
                self._cache.popitem(last=False)
            cells = dict(zip(table["unique_id"].to_pylist(), contents, strict=True))
            self._cache[file, field] = cells, sum(map(len, contents))
        self._cache.move_to_end((file, field))
        return self._cache[file, field][0]


class PartWriter:
    """Takes series' fields in any order, and writes parts whose names begin with `prefix`."""

    def __init__(self, store: Store, prefix: str, fields: Iterable[str], previous: Indexed) -> None:
        self._store, self._prefix, self._previous = store, prefix, previous
        self._places: dict[str, Places] = {field: {} for field in fields}
        self._waiting: dict[str, dict[str, bytes]] = defaultdict(dict)
        self._waiting_bytes: dict[str, int] = defaultdict(int)
        self._written: dict[str, Part] = {}

    def put(self, name: str, field: str, cell: bytes | None) -> None:
        """Store a field. None means that it is as before."""
        if cell:
            self._waiting[field][name] = cell
            self._waiting_bytes[field] += len(cell)
            if self._waiting_bytes[field] >= PART_BYTES:
                self._flush(field)
        elif cell is None and (file := self._previous.place(name, field)):
            self._places[field][name] = file

    def finish(self, index: pa.Table) -> tuple[pa.Table, dict[str, Part | None]]:
        """Write what is left. Return the index with a column `<field>_in` for each field, and its parts."""
        names = index["unique_id"].to_pylist()
        for field, places in self._places.items():
            for name in self._worth_moving(field):
                del places[name]
                self.put(name, field, self._previous.cell(name, field))
            self._flush(field)
            index = index.append_column(f"{field}_in", pa.array(map(places.get, names), pa.string()))
        used = sorted({file for places in self._places.values() for file in places.values()})
        return index, {file: self._written.get(file) or self._previous.part(file) for file in used}

    def _worth_moving(self, field: str) -> list[str]:
        """The series whose field should be copied out of an old part into a new one.

        That is done for parts that are mostly outdated, for small parts once there are many, and for files of
        format 1.
        """
        users = defaultdict(list)
        for name, file in self._places[field].items():
            if file not in self._written:
                users[file].append(name)
        wasteful, small = [], []
        for file, names in users.items():
            part = self._previous.part(file)
            if part is None or 2 * len(names) < part.series:
                wasteful += names
            elif 4 * part.content_bytes < PART_BYTES:
                small.append(names)
        # Small parts are merged only by a run that would otherwise add another.
        is_crowded = len(small) >= MOST_SMALL_PARTS and bool(self._waiting[field])
        return wasteful + [name for names in small for name in names if is_crowded]

    def _flush(self, field: str) -> None:
        if not (cells := self._waiting.pop(field, None)):
            return
        file = f"{self._prefix}.{field}.{len(self._written)}.parquet"
        table = pa.table({"unique_id": list(cells), field: pa.array(cells.values(), pa.large_binary())})
        self._store.folder.write(file, content := formats.dump_parquet(table))
        self._written[file] = Part(len(cells), self._waiting_bytes.pop(field), len(content))
        self._places[field] |= dict.fromkeys(cells, file)


def places_in(index: pa.Table) -> dict[str, Places]:
    """The places of each field, from an index that `PartWriter.finish` has made."""
    names = index["unique_id"].to_pylist()
    return {
        column.removesuffix("_in"): {
            name: file for name, file in zip(names, index[column].to_pylist(), strict=True) if file
        }
        for column in index.column_names
        if column.endswith("_in")
    }


def field_of(file: str) -> str:
    """The field that a part holds, by its name."""
    return file.split(".")[-3]
