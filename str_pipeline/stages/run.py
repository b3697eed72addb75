"""A run under way, as the stages see it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from str_pipeline.reading.table import split_keys
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages.arrivals import Arrival, read_arrivals
from str_pipeline.stages.planning import Job
from str_pipeline.stages.stamps import parse_as_of
from str_pipeline.storage.records import Record, State
from str_pipeline.storage.store import Store, is_backfill, new_run_id

Progress = Callable[[int, int], None]
"""Called with the number of series that are done, and the number in all."""


@dataclass
class Run:
    spec: PipelineSpec
    store: Store
    id: str
    _specs: dict[tuple[int, ...], PipelineSpec] = field(default_factory=dict, repr=False)

    @classmethod
    def begin(
        cls,
        spec: PipelineSpec,
        token: str,
        *,
        as_of: str | None = None,
        live: bool = False,
        retune: bool = False,
    ) -> "Run":
        """A run as of a date is a backfill, unless it is `live`."""
        if as_of:
            parse_as_of(as_of)
        run = cls(spec, Store.of(spec), new_run_id(token, None if live else as_of))
        run.store.discard_abandoned(older_than=2 * spec.schedule.max_runtime)
        run.store.begin(run.id, {"as_of": as_of, "retune": retune, "dagster_run_id": token})
        return run

    def work(self, name: str) -> str:
        return f"work/{self.id}/{name}"

    @property
    def keys_file(self) -> str:
        """With the state, since a published run's checks need it too."""
        return f"state/{self.id}/keys.parquet"

    def output(self, name: str) -> str:
        return f"{self.store.staging(self.id)}/{name}"

    @functools.cached_property
    def details(self) -> dict[str, Any]:
        """`base`, `as_of`, `retune` and `dagster_run_id`."""
        return self.store.read_json(self.work("run.json"))

    @functools.cached_property
    def plan(self) -> dict[str, Any]:
        """What ingest found: `chunks`, `notes`, `data_hash`, `rows`, `stale`, `vanished` and more."""
        return self.store.read_json(self.work("plan.json"))

    @functools.cached_property
    def chunks(self) -> list[list[Job]]:
        return [[Job(**job) for job in chunk] for chunk in self.plan["chunks"]]

    @functools.cached_property
    def previous(self) -> State:
        return State(self.store, self.details["base"], is_inherited=True)

    @functools.cached_property
    def state(self) -> State:
        return State(self.store, self.id)

    @functools.cached_property
    def previously_absent(self) -> State:
        """The records of the series that had left the source by the run before."""
        folder = f"{self.details['base']}/absent"
        is_there = self.store.folder.exists(f"state/{folder}/index.parquet")
        return State(self.store, folder if is_there else None, is_inherited=True)

    def summary_before(self, unique_id: str) -> Record | None:
        return self.previous.summaries.get(unique_id) or self.previously_absent.summaries.get(unique_id)

    def record_before(self, unique_id: str) -> Record | None:
        return self.previous.get(unique_id) or self.previously_absent.get(unique_id)

    @functools.cached_property
    def arrivals(self) -> dict[str, Arrival]:
        return read_arrivals(self.store, self.id)

    @functools.cached_property
    def previous_arrivals(self) -> dict[str, Arrival]:
        return read_arrivals(self.store, self.details["base"])

    @functools.cached_property
    def keys(self) -> dict[str, dict[str, str]]:
        """The key columns of each series."""
        rows = self.store.read_parquet(self.keys_file).to_pylist()
        return {row.pop("unique_id"): {name: cell or "" for name, cell in row.items()} for row in rows}

    def overrides_of(self, unique_id: str) -> tuple[int, ...]:
        if not self.spec.overrides:
            return ()
        return self.spec.overrides_of(unique_id, self.keys_of(unique_id))

    def keys_of(self, unique_id: str) -> dict[str, str]:
        """Also for a series that has left the source."""
        return self.keys.get(unique_id) or split_keys(unique_id, list(next(iter(self.keys.values()))))

    def spec_of(self, unique_id: str) -> PipelineSpec:
        """The spec with the series' overrides. Series with the same ones get the same object."""
        numbers = self.overrides_of(unique_id)
        if numbers not in self._specs:
            self._specs[numbers] = self.spec.overridden_by(numbers)
        return self._specs[numbers]

    @property
    def checkpoint_scope(self) -> str:
        return self.id[self.id.index("asof") :] if is_backfill(self.id) else "live"
