"""A run's records in the store: an index of the small fields, which points into parts for the large ones.

All of it can be made afresh from the rows.
"""

import functools
from collections import defaultdict
from collections.abc import Iterable, Iterator
from contextlib import suppress
from typing import Any, NamedTuple

import pyarrow as pa

from str_pipeline.storage import formats, records
from str_pipeline.storage.parts import Part, PartReader, PartWriter, Places, places_in
from str_pipeline.storage.records import CELLS, SUMMARY, Record
from str_pipeline.storage.store import STATE_PARTS, Store

FIRST_FORMAT_CELLS = ("fit", "monitor", "known_events", "components", "events", "forecast", "page")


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
        is_inherited: Whether a new run starts from these records. What is in a damaged file is then left
            out, to be made afresh.
    """

    def __init__(self, store: Store, run_id: str | None, *, is_inherited: bool = False) -> None:
        self._store, self._run_id, self._is_inherited = store, run_id, is_inherited
        self._reader = PartReader(store)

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
        cells: dict[str, Any] = {field: self.cell(unique_id, field) for field in fields}
        return summary and Record(**vars(summary) | cells)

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
            for field in FIRST_FORMAT_CELLS:
                index.places[field] = dict(zip(index.records, files, strict=True))
        else:
            index.places.update(places_in(table))
            index.absent.update(table["unique_id"].filter(table["is_absent"]).to_pylist())
        if self._is_inherited:
            self._leave_out_damage(index)
        return index

    def _leave_out_damage(self, index: _Index) -> None:
        """Remove the fields that are in a damaged file, and mark their series for new work.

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

        files = {file for field in CELLS for file in index.places[field].values()}
        damaged = {file for file in files if not is_whole(file)}
        index.damaged.extend(sorted(damaged))
        lost: dict[str, set[str]] = defaultdict(set)
        for field in CELLS if damaged else ():
            for name in [name for name, file in index.places[field].items() if file in damaged]:
                lost[name] |= {field, "events"} if field == "known_events" else {field}
        for name, fields in lost.items():
            index.records[name] = index.records[name].without(fields)
            for field in fields:
                index.places[field].pop(name, None)
        index.lost.update(lost)

    def _part(self, file: str, field: str) -> dict[str, bytes]:
        try:
            return self._reader.cells(file, field)
        except formats.Damaged:
            # The next run checks only sizes, so the file is moved away to make that run notice the damage.
            with suppress(OSError):  # A reader may have no right to write, and must still hear of the damage.
                self._store.folder.copy(file, f"state/damaged/{file.rpartition('/')[2]}")
                self._store.folder.remove(file)
            raise


class StateWriter:
    """Takes a run's records in any order, and writes the fields that they hold."""

    def __init__(self, store: Store, run_id: str, previous: State) -> None:
        self._store, self._run_id = store, run_id
        self._summaries: dict[str, dict[str, object]] = {}
        self._parts = PartWriter(store, f"{STATE_PARTS}/{run_id}", CELLS, previous)

    def add(self, record: Record, *, is_absent: bool = False) -> None:
        name = record.unique_id
        self._summaries[name] = {field: vars(record)[field] for field in SUMMARY} | {"is_absent": is_absent}
        for field in CELLS:
            self._parts.put(name, field, vars(record)[field])

    def finish(self) -> None:
        schema = pa.schema([*map(records.SCHEMA.field, SUMMARY), ("is_absent", pa.bool_())])
        summaries = pa.Table.from_pylist([self._summaries[name] for name in sorted(self._summaries)], schema)
        table, parts = self._parts.finish(summaries)
        self._store.write_json(f"state/{self._run_id}/parts.json", {"parts": parts})
        self._store.folder.write(f"state/{self._run_id}/index.parquet", formats.dump_parquet(table))
