"""The rows that source.incremental keeps. They may be the only copy, so nothing derived decides their fate.

    rows/<meaning>/<number>.<run id>.index.parquet
    rows/<meaning>/<number>.<run id>.<settled or recent>.<n>.parquet

Rows that cannot be joined, such as those of another value column, have another `meaning` and so another
folder. Each commit has the next number, and writes its parts and then its index. The index names the parts
that it uses and those that it has `superseded`. Only the latter are ever deleted. Any other part is `loose`,
as after a kill or the loss of an index, and its rows are taken in by the next run.
"""

import contextlib
import functools
import json
import math
import re
from collections.abc import Iterable
from dataclasses import dataclass
from typing import Any

import pyarrow as pa

from str_pipeline.base.output_names import KEPT_ROWS
from str_pipeline.storage import formats
from str_pipeline.storage.parts import Part, PartReader, PartWriter, Places, places_in
from str_pipeline.storage.store import RUN_ID, Store

FIELDS = SETTLED, RECENT = "settled", "recent"
DELIVERY = "strd.delivery"
"""The column with the number of the commit since which the source has sent a row unchanged, or else 0."""

_FILE = re.compile(rf"(?P<number>\d+)\.(?P<run>{RUN_ID.pattern})\.(?P<kind>index|settled|recent)\..*")


@dataclass(frozen=True)
class KeptSeries:
    """What the index says of a series. A position is a time in seconds since 1970.

    Fields may only be added, and need a default.

    Attributes:
        rows, first, last, step: Its number of rows, the positions of its ends, and its usual step.
        watermark: The position of the last value that runs have judged, short of any whose date is in doubt.
        advanced_at: When the watermark last moved, on the clock of the runs.
        has_left: Whether the source no longer has the series. Its rows stay all the same.
        first_delivery: The commit that brought its first rows.
        last_sent, last_delivery: The position and the delivery of the last row that the source still had.
        settled_count, settled_until: How many rows are too old to be read again, and the last one's position.
            They are stored apart from the recent ones, so that most runs need not load them.
        rows_when_settled: How many rows it had when that line was drawn.
        settled_hash, hashed_as: A hash of the settled rows, and one of the settings that it depends on.
    """

    unique_id: str
    rows: int = 0
    first: float = 0.0
    last: float = 0.0
    step: float = 0.0
    watermark: float = -math.inf
    advanced_at: float = 0.0
    has_left: bool = False
    first_delivery: int = 1
    last_sent: float = 0.0
    last_delivery: int = 0
    settled_count: int = 0
    settled_until: float = 0.0
    rows_when_settled: int = 0
    settled_hash: str = ""
    hashed_as: str = ""


class RowsDamaged(formats.Damaged):
    @classmethod
    def at(cls, name: str) -> "RowsDamaged":
        return cls(
            f"{name} is missing or damaged, and holds rows that the source may no longer have. Restore it "
            "from a backup. Or, to go on with only the rows that are in the source, run once with --reread "
            "and checks.max_lost_share: 1."
        )


class KeptRows:
    """Reads the rows of one meaning, as the given index or else the newest readable one has them.

    Attributes:
        index: The index's file, or None if there is none.
        source: What its commit noted of how the source was read.
        next_number: The number of the next commit.
    """

    def __init__(self, store: Store, meaning: str, index: str | None = None) -> None:
        self.store, self.meaning, self._reader = store, meaning, PartReader(store)
        self._files = _files_in(store, meaning)
        self.next_number = 1 + max((int(file["number"]) for file in self._files.values()), default=0)
        self.index: str | None = None
        self.series: dict[str, KeptSeries] = {}
        self.source: dict[str, Any] = {}
        self.parts: dict[str, Part] = {}
        self.superseded: set[str] = set()
        self._places: dict[str, Places] = {field: {} for field in FIELDS}
        if index:
            self._load(index)
            return
        for file in reversed(_indexes(self._files)):
            with contextlib.suppress(formats.Damaged):  # Its parts are then loose.
                self._load(file)
                return

    @classmethod
    def newest(cls, store: Store) -> "KeptRows | None":
        """The rows that a run has stored last, of whichever meaning."""
        runs = [
            (file["run"], meaning)
            for meaning in store.folder.names_in(KEPT_ROWS)
            if re.fullmatch("[0-9a-f]+", meaning)
            for file in _files_in(store, meaning).values()
        ]
        return cls(store, max(runs)[1]) if runs else None

    @property
    def loose(self) -> list[str]:
        """The parts that the index does not account for, oldest first."""
        return sorted(self._files.keys() - {*_indexes(self._files), *self.parts, *self.superseded})

    def rows(self, unique_id: str, fields: Iterable[str] = FIELDS) -> list[pa.Table]:
        """A series' settled rows and its recent ones, as far as it has them."""
        return [formats.from_stream(cell) for field in fields if (cell := self.cell(unique_id, field))]

    @functools.cached_property
    def time_zone(self) -> Any:
        """That of the stored times, as pandas has it."""
        return self.rows(min(self.series), [RECENT])[0]["ds"].to_pandas().dt.tz if self.series else None

    def cell(self, unique_id: str, field: str) -> bytes:
        file = self.place(unique_id, field)
        return self.cells_of(file, field)[unique_id] if file else b""

    def cells_of(self, file: str, field: str) -> dict[str, bytes]:
        try:
            return self._reader.cells(file, field)
        except (FileNotFoundError, formats.Damaged):
            raise RowsDamaged.at(self.store.folder.address(file)) from None

    def place(self, unique_id: str, field: str) -> str:
        return self._places[field].get(unique_id, "")

    def part(self, file: str) -> Part | None:
        return self.parts.get(file)

    def require_whole(self) -> None:
        """Refuse a part that is missing or cut short, while a backup may still have it."""
        sizes = self.store.folder.sizes_in(f"{KEPT_ROWS}/{self.meaning}")
        for file, part in self.parts.items():
            if sizes.get(file) != part.file_bytes:
                raise RowsDamaged.at(self.store.folder.address(file))

    def prune(self) -> None:
        """Delete the older indexes and the superseded parts, except for those of runs under way."""
        working, used = set(self.store.run_ids("work")), set(self.parts)
        for file in _indexes(self._files):
            if self._files[file]["run"] in working:
                with contextlib.suppress(FileNotFoundError, formats.Damaged):  # Then no run can use it.
                    used.update(KeptRows(self.store, self.meaning, file).parts)
            elif file < str(self.index):
                self.store.folder.remove(file)
        for file in self.superseded - used:
            self.store.folder.remove(file)

    def _load(self, index: str) -> None:
        table = self.store.read_parquet(index)
        about = json.loads(table.schema.metadata[b"rows"])
        self.index, self.source = index, about["source"]
        self.parts = {file: Part(*sizes) for file, sizes in about["parts"].items()}
        self.superseded = set(about["superseded"]) & self._files.keys()
        self._places = places_in(table)
        rows = table.drop_columns([f"{field}_in" for field in FIELDS]).to_pylist()
        self.series = {row["unique_id"]: KeptSeries(**row) for row in rows}


class RowWriter:
    """Makes the next commit. A series that is neither `put` nor dropped stays as it is."""

    def __init__(self, previous: KeptRows, run_id: str) -> None:
        self._previous = previous
        self._prefix = f"{KEPT_ROWS}/{previous.meaning}/{previous.next_number:08}.{run_id}"
        self._parts = PartWriter(previous.store, self._prefix, FIELDS, previous)
        self._series: dict[str, KeptSeries] = {}

    def put(self, series: KeptSeries, **rows: pa.Table) -> None:
        """Store a series, with its `settled` or `recent` rows if they have changed."""
        self._series[series.unique_id] = series
        for field in FIELDS:
            table = rows.get(field)
            cell = None if table is None else formats.to_stream(table) if len(table) else b""
            self._parts.put(series.unique_id, field, cell)

    def commit(self, source: dict[str, Any], dropped: Iterable[str] = ()) -> KeptRows:
        """Write the index. The caller has taken in the loose parts, or was told to give them up."""
        previous, store = self._previous, self._previous.store
        for name in sorted(previous.series.keys() - {*self._series, *dropped}):
            self.put(previous.series[name])
        rows = [vars(self._series[name]) for name in sorted(self._series)]
        table, parts = self._parts.finish(pa.Table.from_pylist(rows) if rows else pa.table({"unique_id": []}))
        superseded = sorted({*previous.parts, *previous.superseded, *previous.loose} - parts.keys())
        about = json.dumps({"source": source, "parts": parts, "superseded": superseded}, default=str)
        index = f"{self._prefix}.index.parquet"
        store.folder.write(index, formats.dump_parquet(table.replace_schema_metadata({"rows": about})))
        kept = KeptRows(store, previous.meaning, index)
        kept.prune()
        return kept


def _files_in(store: Store, meaning: str) -> dict[str, re.Match[str]]:
    folder = f"{KEPT_ROWS}/{meaning}"
    found = map(_FILE.fullmatch, store.folder.names_in(folder))
    return {f"{folder}/{file[0]}": file for file in found if file}


def _indexes(files: dict[str, re.Match[str]]) -> list[str]:
    return [name for name, file in files.items() if file["kind"] == "index"]
