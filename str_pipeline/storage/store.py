"""Everything that one pipeline keeps, and the order of steps that makes publishing atomic.

    latest                 refers to runs/<id>
    runs/<id>/             a published run; its report only ever gains word of a run that failed
    parts/                 parts of published tables, which the runs' manifests list
    rows/                  the rows that source.incremental keeps; see `rows`
    state/<id>/            the index of the records from which the next run starts
    state/parts/           their fits, monitors and pages
    alerts.json            the ledger of events, and the alerts that wait
    work/<id>/             a run under way, or one that died
    checkpoints/<scope>/   finished chunks, named by a hash of what went into them

A run writes only files with its own id until it publishes, so runs can die or overlap at any point.
Clean-up deletes only what it can prove to be unused, and nothing here touches `rows/`.
"""

import contextlib
import datetime
import re
from collections.abc import Callable
from typing import Any, TypeVar

from str_pipeline.base.credentials import expand
from str_pipeline.base.output_names import KEPT_ROWS
from str_pipeline.spec import PipelineSpec
from str_pipeline.storage import formats
from str_pipeline.storage.folder import Folder, LocalFolder, open_folder

RUN_ID = re.compile(r"(?P<started>\d{8}T\d{6}\.\d{3})Z-[0-9a-f]{8}(?P<backfill>-asof-[\w-]+)?")
STATE_PARTS, TABLE_PARTS = "state/parts", "parts"
STARTED_FORMAT = "%Y%m%dT%H%M%S.%f"
ROWS_IN_STATE = ("settled_rows", "recent_rows")
"""The fields in which state of format 2 has the kept rows."""

Result = TypeVar("Result")


def new_run_id(token: str, backfill_of: str | None = None) -> str:
    """Make a run id. Ids sort by the time at which their runs started. `token` is Dagster's run id."""
    started = datetime.datetime.now(datetime.UTC).strftime(STARTED_FORMAT)[:-3]
    suffix = "-asof-" + re.sub(r"[^\w-]", "", backfill_of) if backfill_of else ""
    return f"{started}Z-{token[:8]}{suffix}"


def is_backfill(run_id: str) -> bool:
    return "-asof-" in run_id


def started_at(run_id: str) -> datetime.datetime:
    return datetime.datetime.strptime(run_id.partition("Z")[0], STARTED_FORMAT).replace(tzinfo=datetime.UTC)


class Store:
    def __init__(self, folder: Folder) -> None:
        self.folder = folder

    @classmethod
    def of(cls, spec: PipelineSpec) -> "Store":
        location = f"{expand(spec.output.path).rstrip('/')}/{spec.name}"
        return cls(open_folder(location, spec.output.storage_options, spec.folder))

    def read_json(self, name: str) -> dict[str, Any]:
        return formats.load_json(self.folder.read(name), self.folder.address(name))

    def write_json(self, name: str, document: dict[str, Any]) -> None:
        self.folder.write(name, formats.dump_json(document))

    def read_parquet(self, name: str, columns: list[str] | None = None) -> Any:
        return formats.load_parquet(self.folder.read(name), self.folder.address(name), columns)

    def latest(self) -> str | None:
        """The run that `latest` names, or the newest complete one if a copy has left that link behind."""
        target = self.folder.target_of("latest") or ""
        if RUN_ID.fullmatch(named := target.rstrip("/").rpartition("/")[2]):
            return named
        working = self.run_ids("work")
        ended = (run_id for run_id in reversed(self.run_ids()) if run_id not in working)
        return next(
            (run_id for run_id in ended if not is_backfill(run_id) and self.is_published(run_id)), None
        )

    def reading(self, run_id: str, read: Callable[[str], Result]) -> Result:
        """Read from a published run. If a newer one has pruned it meanwhile, read from that instead."""
        while True:
            try:
                return read(run_id)
            except FileNotFoundError:
                if (latest := self.latest()) is None or latest <= run_id or is_backfill(run_id):
                    raise
                run_id = latest

    def manifest(self, run_id: str) -> dict[str, Any]:
        return self.read_json(f"runs/{run_id}/manifest.json")

    def is_published(self, run_id: str) -> bool:
        return self.folder.exists(f"runs/{run_id}/manifest.json")

    def run_ids(self, area: str = "runs") -> list[str]:
        """The runs in a folder, oldest first. Entries that are not run ids are ignored."""
        return [name for name in self.folder.names_in(area) if RUN_ID.fullmatch(name)]

    def begin(self, run_id: str, details: dict[str, Any]) -> None:
        """Register a new run, and record which published run it `follows`.

        That run is not pruned while the new one lasts. It is also the `base` whose state the new run starts
        from, unless its state has been removed.
        """
        with self.folder.lock("publish"):
            follows = None if is_backfill(run_id) else self.latest()
            if follows:
                with contextlib.suppress(FileNotFoundError, formats.Damaged):
                    self.manifest(follows)  # Refuses a newer format before anything is written.
            base = follows if follows and self.folder.names_in(f"state/{follows}") else None
            self.write_json(f"work/{run_id}/run.json", {"follows": follows, "base": base, **details})

    def staging(self, run_id: str) -> str:
        """Where a run's output is put together. Object stores cannot rename, so there it is made in place."""
        return f"work/{run_id}/output" if isinstance(self.folder, LocalFolder) else f"runs/{run_id}"

    def publish(
        self, run_id: str, follows: str | None, manifest: dict[str, Any], before_switch: Callable[[], None]
    ) -> bool:
        """Complete the run's folder. Returns whether `latest` now points at it."""
        if not self.is_published(run_id):
            self.write_json(f"{self.staging(run_id)}/manifest.json", manifest)
            if isinstance(self.folder, LocalFolder):
                self.folder.rename(self.staging(run_id), f"runs/{run_id}")
        if is_backfill(run_id):
            return False
        with self.folder.lock("publish"):
            latest = self.latest()
            if latest not in (None, follows) and str(latest) > run_id:
                return False  # A run that read the source later has overtaken this one.
            before_switch()
            self.folder.point("latest", f"runs/{run_id}")
        return True

    def discard(self, run_id: str) -> None:
        """Remove a run's working files, and its output and state unless it was published."""
        if not self.is_published(run_id) and run_id != self.latest():
            for file, owner in self._parts().items():
                if owner == run_id:
                    self.folder.remove(file)
            self.folder.remove(f"runs/{run_id}")
            self.folder.remove(f"state/{run_id}")
        self.folder.remove(f"work/{run_id}")

    def discard_abandoned(self, older_than: datetime.timedelta) -> None:
        limit = datetime.datetime.now(datetime.UTC) - older_than
        for run_id in self.run_ids("work"):
            if started_at(run_id) < limit:
                self.discard(run_id)

    def clear_checkpoints(self, scope: str) -> None:
        # File by file, because another run may be writing into the same folder.
        for name in self.folder.names_in(f"checkpoints/{scope}"):
            self.folder.remove(f"checkpoints/{scope}/{name}")

    def prune(self, runs: int, backfills: int | None) -> None:
        """Keep the newest runs, and what they, `latest` and the runs under way need."""
        with self.folder.lock("publish"):
            # Parts are listed first, so that each part's run is either in `working` or has ended.
            parts, working = self._parts(), self.run_ids("work")
            needed = {self.latest(), *working, *map(self._followed_by, working)}
            finished = [run_id for run_id in self.run_ids() if run_id not in working]
            expired = [run_id for run_id in finished if not is_backfill(run_id)][:-runs]
            if backfills:
                expired += [run_id for run_id in finished if is_backfill(run_id)][:-backfills]
            for run_id in set(expired) - needed:
                # The manifest goes first, because its presence says that the run is complete.
                self.folder.remove(f"runs/{run_id}/manifest.json")
                self.folder.remove(f"runs/{run_id}")
            for run_id in set(self.run_ids("state")) - needed:
                self.folder.remove(f"state/{run_id}")
            for file in self._unused(parts, working):
                self.folder.remove(file)

    def parts_with_only_copy_of_rows(self) -> list[str]:
        """The parts in which state of format 2 has kept rows, until those have been moved to `rows/`."""
        parts = [file for file in self._parts() if file.split(".")[-3] in ROWS_IN_STATE]
        folders = (f"{KEPT_ROWS}/{name}" for name in self.folder.names_in(KEPT_ROWS))
        files = (name for folder in folders for name in self.folder.names_in(folder))
        return parts if parts and not any(name.endswith(".index.parquet") for name in files) else []

    def _parts(self) -> dict[str, str]:
        """Map the file of each part to the id of the run that wrote it."""
        return {
            f"{area}/{name}": found[0]
            for area in (STATE_PARTS, TABLE_PARTS)
            for name in self.folder.names_in(area)
            if (found := RUN_ID.match(name))
        }

    def _unused(self, parts: dict[str, str], working: list[str]) -> list[str]:
        """The parts that no run lists. A run whose list cannot be read may use any part up to its own."""
        used, unknown_until = set(self.parts_with_only_copy_of_rows()), {STATE_PARTS: "", TABLE_PARTS: ""}
        for area, runs in ((STATE_PARTS, self.run_ids("state")), (TABLE_PARTS, self.run_ids())):
            for run_id in runs:
                try:
                    used.update(self._listed_by(run_id, area))
                except (FileNotFoundError, formats.Damaged):
                    # A run under way has only its own parts and those of the run that it follows.
                    if run_id not in working:
                        unknown_until[area] = run_id
        return [
            file
            for file, owner in parts.items()
            if file not in used and owner not in working and owner > unknown_until[file.rpartition("/")[0]]
        ]

    def _listed_by(self, run_id: str, area: str) -> list[str]:
        if area == STATE_PARTS:
            return list(self.read_json(f"state/{run_id}/parts.json")["parts"])
        tables = {} if is_backfill(run_id) else self.manifest(run_id).get("tables", {})  # It has no parts.
        return [file["path"] for table in tables.values() for file in table["files"]]

    def _followed_by(self, run_id: str) -> str | None:
        try:
            return self.read_json(f"work/{run_id}/run.json").get("follows")
        except (FileNotFoundError, formats.Damaged):
            return None
