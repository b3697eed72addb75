"""A run under way, as the stages see it."""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from str_pipeline.spec import PipelineSpec
from str_pipeline.stages.planning import Job
from str_pipeline.stages.stamps import parse_as_of
from str_pipeline.storage.records import State
from str_pipeline.storage.store import Store, is_backfill, new_run_id

Progress = Callable[[int, int], None]
"""Called with the number of series that are done, and the number in all."""


@dataclass
class Run:
    spec: PipelineSpec
    store: Store
    id: str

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

    def output(self, name: str) -> str:
        return f"{self.store.staging(self.id)}/{name}"

    @functools.cached_property
    def details(self) -> dict[str, Any]:
        """`base`, `as_of`, `retune` and `dagster_run_id`."""
        return self.store.read_json(self.work("run.json"))

    @functools.cached_property
    def plan(self) -> dict[str, Any]:
        """What ingest found: `chunks`, `notes`, `data_hash`, `rows`, `stale` and `vanished`."""
        return self.store.read_json(self.work("plan.json"))

    @functools.cached_property
    def chunks(self) -> list[list[Job]]:
        return [[Job(**job) for job in chunk] for chunk in self.plan["chunks"]]

    @functools.cached_property
    def previous(self) -> State:
        return State(self.store, self.details["base"])

    @functools.cached_property
    def state(self) -> State:
        return State(self.store, self.id)

    @property
    def checkpoint_scope(self) -> str:
        return self.id[self.id.index("asof") :] if is_backfill(self.id) else "live"
