"""A run under way, as the stages see it."""

import functools
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any, TypedDict, cast

from pyarrow import ArrowInvalid

from str_core.dimensions.coherent import bounds_of_sums
from str_core.dimensions.hierarchy import ALL
from str_pipeline.connectors.sources import Layout
from str_pipeline.reading.table import split_keys
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages.planning import Job
from str_pipeline.stages.series.task import Settings
from str_pipeline.stages.source.arrivals import Arrival, read_arrivals
from str_pipeline.stages.source.layouts import has_other_unit, read_layout
from str_pipeline.stages.stamps import parse_as_of
from str_pipeline.storage.formats import Damaged
from str_pipeline.storage.published import Listing, listings
from str_pipeline.storage.state import State
from str_pipeline.storage.store import Store, is_backfill, new_run_id

Progress = Callable[[int, int], None]
"""Called with the number of series that are done, and the number in all."""


class Plan(TypedDict):
    """What `ingest` leaves for the later stages.

    Attributes:
        time, present: The time of the run in seconds since 1970, and its position among dated rows.
        chunks, idle: The jobs that need a worker and those that do not, as plain data.
        inputs: For each job in the chunks, the number of its input file, and its first row and its end there.
        kept_rows: With source.incremental, the meaning and the index of the rows that this run committed.
        totals: For each total its `notes`, its number of `parts`, and as `changes` the position at which each
            part that began or ended did so.
        stale, strays: For each such series, the time of its last value, or of the last that is dated ahead.
        vanished: The series that have left the source since the last run.
        damaged_tables: The parts of the last run's tables that cannot be used.
    """

    time: float
    present: float | None
    chunks: list[list[dict[str, Any]]]
    idle: list[dict[str, Any]]
    inputs: dict[str, tuple[int, int, int]]
    kept_rows: tuple[str, str | None] | None
    totals: dict[str, dict[str, Any]]
    stale: dict[str, str]
    strays: dict[str, str]
    vanished: list[str]
    damaged_tables: list[str]
    rows: int
    data_hash: str
    notes: list[str]


@dataclass
class Run:
    """Everything is read from the store when it is first needed, so any process can take a run up."""

    spec: PipelineSpec
    store: Store
    id: str
    _variants: dict[object, tuple[PipelineSpec, Settings]] = field(default_factory=dict, repr=False)

    @classmethod
    def begin(
        cls,
        spec: PipelineSpec,
        token: str,
        *,
        as_of: str | None = None,
        live: bool = False,
        retune: bool = False,
        reread: bool = False,
    ) -> "Run":
        """Start a run. One as of a date is a backfill, unless it is `live`."""
        if as_of:
            parse_as_of(as_of)
        run = cls(spec, Store.of(spec), new_run_id(token, None if live else as_of))
        run.store.discard_abandoned(older_than=2 * spec.schedule.max_runtime)
        run.store.begin(run.id, {"as_of": as_of, "retune": retune, "reread": reread, "dagster_run_id": token})
        return run

    def work(self, name: str) -> str:
        return f"work/{self.id}/{name}"

    def output(self, name: str) -> str:
        return f"{self.store.staging(self.id)}/{name}"

    @functools.cached_property
    def details(self) -> dict[str, Any]:
        """The keywords of `begin` but for `live`, the `dagster_run_id`, and what `Store.begin` adds."""
        return self.store.read_json(self.work("run.json"))

    @functools.cached_property
    def plan(self) -> Plan:
        return cast(Plan, self.store.read_json(self.work("plan.json")))

    @functools.cached_property
    def chunks(self) -> list[list[Job]]:
        """The jobs that need a worker."""
        return [[Job(**job) for job in chunk] for chunk in self.plan["chunks"]]

    @functools.cached_property
    def previous(self) -> State:
        return State(self.store, self.details["base"], is_inherited=True)

    @functools.cached_property
    def state(self) -> State:
        return State(self.store, self.id)

    @functools.cached_property
    def previous_tables(self) -> dict[str, Listing]:
        try:
            return listings(self.store, self.details["follows"]) if self.details["follows"] else {}
        except (FileNotFoundError, Damaged, ArrowInvalid):  # The last from a table of format 1.
            return {}

    @functools.cached_property
    def arrivals(self) -> dict[str, Arrival]:
        return read_arrivals(self.store, self.id)

    @functools.cached_property
    def previous_arrivals(self) -> dict[str, Arrival]:
        return read_arrivals(self.store, self.details["base"])

    @functools.cached_property
    def layout(self) -> Layout:
        return read_layout(self.store, self.id)[0]

    @functools.cached_property
    def has_new_unit(self) -> bool:
        """Whether earlier forecasts cannot be compared with this run's values."""
        return has_other_unit(self.store, self.details["base"], self.spec, self.layout)

    @property
    def key_columns(self) -> Sequence[str]:
        return self.layout.keys

    def overrides_of(self, unique_id: str) -> tuple[int, ...]:
        if not self.spec.overrides:
            return ()
        return self.spec.overrides_of(unique_id, self.keys_of(unique_id))

    def keys_of(self, unique_id: str) -> dict[str, str]:
        return split_keys(unique_id, self.key_columns)

    def dimensions_of(self, unique_id: str) -> dict[str, str]:
        """A series' keys in a hierarchy. A lone key may be called `unique_id`, and is then no key column."""
        return self.keys_of(unique_id) or {"unique_id": unique_id}

    def spec_of(self, unique_id: str) -> PipelineSpec:
        """The spec with the series' overrides."""
        return self._variant_of(unique_id)[0]

    def settings_of(self, unique_id: str) -> Settings:
        """What a worker needs of that spec, with its model built."""
        return self._variant_of(unique_id)[1]

    def _variant_of(self, unique_id: str) -> tuple[PipelineSpec, Settings]:
        """Series with the same settings share these objects, since they are slow to build."""
        is_total = bool(self.spec.totals) and ALL in self.dimensions_of(unique_id).values()
        key = (overrides := self.overrides_of(unique_id)), is_total
        if key not in self._variants:
            spec = self.spec.overridden_by(overrides)
            spec = _for_totals(spec, overrides) if is_total else spec
            self._variants[key] = spec, Settings.of(spec)
        return self._variants[key]

    @property
    def checkpoint_scope(self) -> str:
        return self.id[self.id.index("asof") :] if is_backfill(self.id) else "live"


def _for_totals(spec: PipelineSpec, overrides: tuple[int, ...]) -> PipelineSpec:
    """Bounds and rules are those of the parts. They hold for a total of rates too, but not for a sum.

    A sum has only the rules of an override that names it as a total.
    """
    if spec.source.per:
        return spec
    own = [
        one.monitoring.rules
        for one in map(spec.overrides.__getitem__, overrides)
        if "rules" in one.monitoring.model_fields_set
        and any(ALL in text for texts in one.match.values() for text in texts)
    ]
    changes: dict[str, Any] = {
        "monitoring": spec.monitoring.model_copy(update={"rules": own[-1] if own else ()})
    }
    if isinstance(bounds := spec.build_model().bounds, tuple):
        changes["model"] = spec.model | {"bounds": bounds_of_sums(bounds)}
    return spec.model_copy(update=changes)
