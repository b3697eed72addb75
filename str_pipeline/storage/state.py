"""A run's records in the store: an index of the small fields, which points into parts for the large ones.

A part holds one field of several series and never changes. A run writes parts only for what has changed,
and its index points at the parts of earlier runs for the rest.
"""

import functools
from collections import OrderedDict, defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import NamedTuple

import pyarrow as pa

from str_pipeline.storage import formats, records
from str_pipeline.storage.records import CELLS, SUMMARY, Record
from str_pipeline.storage.store import STATE_PARTS, Store

PART_BYTES = 4 * 2**20
MOST_SMALL_PARTS = 8
CACHED_BYTES = 128 * 2**20
FIRST_FORMAT_CELLS = ("fit", "monitor", "known_events", "components", "events", "forecast", "page")

Places = dict[str, str]
"""For each series that has a field, the file that holds it."""


class Part(NamedTuple):
    series: int
    content_bytes: int
    file_bytes: int


class _Index(NamedTuple):
    records: dict[str, Record]
    absent: set[str]
    places: dict[str, Places]
    parts: dict[str, Part]
    damaged: list[str]
    lost: set[str]


class State:
    """Reads the records of one run.

    Args:
        store: The store that holds them.
        run_id: The run, or None for an empty state.
        is_inherited: Whether a new run starts from these records. A series with a damaged file then has no
            record, and is fitted afresh.
    """

    def __init__(self, store: Store, run_id: str | None, *, is_inherited: bool = False) -> None:
        self._store, self._run_id, self._is_inherited = store, run_id, is_inherited
        self._cache: OrderedDict[tuple[str, str], tuple[dict[str, bytes], int]] = OrderedDict()

    @functools.cached_property
    def summaries(self) -> dict[str, Record]:
        """The records of the source's series, in order and without their large fields."""
        return {name: one for name, one in self._index.records.items() if name not in self._index.absent}

    @property
    def all_summaries(self) -> dict[str, Record]:
        """Like `summaries`, but including the series that have left the source."""
        return self._index.records

    @property
    def damage(self) -> tuple[list[str], set[str]]:
        """The files that are missing or cut short, and the series that had something in them."""
        return self._index.damaged, self._index.lost

    def table(self, columns: list[str]) -> pa.Table:
        """These small fields of the source's series, as a table."""
        schema = pa.schema(map(records.SCHEMA.field, columns))
        return pa.Table.from_pylist(list(map(vars, self.summaries.values())), schema)

    def get(self, unique_id: str, fields: Iterable[str] = ()) -> Record | None:
        """A record with these of its large fields."""
        summary = self._index.records.get(unique_id)
        return summary and summary.with_cells({field: self.cell(unique_id, field) for field in fields})

    def cell(self, unique_id: str, field: str) -> bytes:
        file = self.place(unique_id, field)
        return self._part(file, field)[unique_id] if file else b""

    def place(self, unique_id: str, field: str) -> str:
        return self._index.places[field].get(unique_id, "")

    def part(self, file: str) -> Part | None:
        """The sizes of a part, or None for a file of format 1, which cannot be shared between runs."""
        return self._index.parts.get(file)

    def places(self, field: str) -> Places:
        """The file with this field, for each series that did not fail. Equal files mean equal content."""
        places = self._index.places[field]
        return {
            name: places[name]
            for name, one in self.summaries.items()
            if one.status == "ok" and name in places
        }

    def cells(self, field: str) -> Iterator[tuple[str, bytes]]:
        """One field of every series that did not fail, in order."""
        return ((name, cell) for name in self.places(field) if (cell := self.cell(name, field)))

    @functools.cached_property
    def _index(self) -> _Index:
        index = _Index({}, set(), defaultdict(dict), {}, [], set())
        if self._run_id is None:
            return index
        folder = f"state/{self._run_id}"
        try:
            table = self._store.read_parquet(name := f"{folder}/index.parquet")
            if "chunk" not in table.column_names:
                listed = self._store.read_json(name := f"{folder}/parts.json")["parts"]
                index.parts.update({file: Part(*sizes) for file, sizes in listed.items()})
        except (FileNotFoundError, formats.Damaged):
            if not self._is_inherited:
                raise
            return index._replace(damaged=[name])
        index.records.update(records.unpack(table))
        if "chunk" in table.column_names:
            files = [f"{folder}/{chunk:05}.parquet" for chunk in table["chunk"].to_pylist()]
            columns = dict.fromkeys(FIRST_FORMAT_CELLS, files)
        else:
            columns = {f: table[f"{f}_in"].to_pylist() for f in CELLS if f"{f}_in" in table.column_names}
            index.absent.update(table["unique_id"].filter(table["is_absent"]).to_pylist())
        for field, files in columns.items():
            index.places[field] = {
                name: file for name, file in zip(index.records, files, strict=True) if file
            }
        if self._is_inherited:
            self._leave_out_damage(index)
        return index

    def _leave_out_damage(self, index: _Index) -> None:
        """Remove the series that have a field in a damaged file.

        Parts are checked only by their size, since reading them all would cost as much as the whole history.
        """
        sizes = self._store.folder.sizes_in(STATE_PARTS)

        def is_whole(file: str) -> bool:
            if file in index.parts:
                return sizes.get(file) == index.parts[file].file_bytes
            try:
                self._store.read_parquet(file)
            except (FileNotFoundError, formats.Damaged):
                return False
            return True

        files = {file for places in index.places.values() for file in places.values()}
        damaged = {file for file in files if not is_whole(file)}
        index.damaged.extend(sorted(damaged))
        index.lost.update(n for places in index.places.values() for n, f in places.items() if f in damaged)
        for name in index.lost:
            del index.records[name]
            for places in index.places.values():
                places.pop(name, None)

    def _part(self, file: str, field: str) -> dict[str, bytes]:
        if (file, field) not in self._cache:
            cells = self._read_part(file, field)
            while self._cache and sum(size for _, size in self._cache.values()) > CACHED_BYTES:
                self._cache.popitem(last=False)
            self._cache[file, field] = cells, sum(map(len, cells.values()))
        self._cache.move_to_end((file, field))
        return self._cache[file, field][0]

    def _read_part(self, file: str, field: str) -> dict[str, bytes]:
        try:
            table = self._store.read_parquet(file, ["unique_id", field])
        except formats.Damaged:
            # The next run checks only sizes, so the file is moved away to make that run notice the damage.
            with suppress(OSError):  # A reader may have no right to write, and must still hear of the damage.
                self._store.folder.copy(file, f"state/damaged/{file.rpartition('/')[2]}")
                self._store.folder.remove(file)
            raise
        if field not in table.column_names:
            return dict.fromkeys(table["unique_id"].to_pylist(), b"")
        return dict(zip(table["unique_id"].to_pylist(), table[field].to_pylist(), strict=True))


class StateWriter:
    """Takes a run's records in any order, and writes the fields that they hold."""

    def __init__(self, store: Store, run_id: str, previous: State) -> None:
        self._store, self._run_id, self._previous = store, run_id, previous
        self._summaries: dict[str, dict[str, object]] = {}
        self._places: dict[str, Places] = defaultdict(dict)
        self._waiting: dict[str, dict[str, bytes]] = defaultdict(dict)
        self._waiting_bytes: dict[str, int] = defaultdict(int)
        self._written: dict[str, Part] = {}

    def add(self, record: Record, *, is_absent: bool = False) -> None:
        name = record.unique_id
        self._summaries[name] = {field: vars(record)[field] for field in SUMMARY} | {"is_absent": is_absent}
        for field in CELLS:
            if (cell := vars(record)[field]) is not None:
                self._put(name, field, cell)
            elif file := self._previous.place(name, field):
                self._places[field][name] = file

    def finish(self) -> None:
        for field in CELLS:
            for name in self._worth_moving(field):
                del self._places[field][name]
                self._put(name, field, self._previous.cell(name, field))
            self._flush(field)
        names = sorted(self._summaries)
        schema = pa.schema([*map(records.SCHEMA.field, SUMMARY), ("is_absent", pa.bool_())])
        table = pa.Table.from_pylist([self._summaries[name] for name in names], schema)
        for field in CELLS:
            files = pa.array([self._places[field].get(name) for name in names], pa.string())
            table = table.append_column(f"{field}_in", files)
        used = sorted({file for places in self._places.values() for file in places.values()})
        parts = {file: self._written.get(file) or self._previous.part(file) for file in used}
        self._store.write_json(f"state/{self._run_id}/parts.json", {"parts": parts})
        self._store.folder.write(f"state/{self._run_id}/index.parquet", formats.dump_parquet(table))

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

    def _put(self, name: str, field: str, cell: bytes) -> None:
        if cell:
            self._waiting[field][name] = cell
            self._waiting_bytes[field] += len(cell)
        if self._waiting_bytes[field] >= PART_BYTES:
            self._flush(field)

    def _flush(self, field: str) -> None:
        if not (cells := self._waiting.pop(field, None)):
            return
        file = f"{STATE_PARTS}/{self._run_id}.{field}.{len(self._written)}.parquet"
        table = pa.table({"unique_id": list(cells), field: pa.array(cells.values(), pa.large_binary())})
        self._store.folder.write(file, content := formats.dump_parquet(table))
        self._written[file] = Part(len(cells), self._waiting_bytes.pop(field), len(content))
        self._places[field] |= dict.fromkeys(cells, file)
