"""Tells a sensor whether the source has changed, within the time that a tick may take."""

import math
import threading
import time
from collections.abc import Callable
from concurrent.futures import Future
from typing import NamedTuple

import dagster as dg

from str_pipeline.connectors.sources import source_version
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages.source.pace import Pace
from str_pipeline.stages.source.watermarks import Watermarks
from str_pipeline.storage.store import Store

# Both are in seconds. Dagster ends a tick after 60 seconds, and nobody is alerted to a failed tick.
PATIENCE = 40.0
BLIND_RUN_EVERY = 15 * 60


class Version(NamedTuple):
    """A digest of the source. For an incremental query it covers only the rows from `since` on."""

    digest: str | None
    since: float = -math.inf

    @classmethod
    def from_cursor(cls, cursor: str | None) -> "Version":
        digest, _, since = (cursor or "").partition("@")
        return cls(digest or None, float(since or "-inf"))

    @property
    def cursor(self) -> str | None:
        return self.digest if self.since == -math.inf else f"{self.digest}@{self.since!r}"


def new_version(
    spec: PipelineSpec, instance: dg.DagsterInstance, known: Version, warn: Callable[[str], None]
) -> Version | None:
    """The source's current version, or None if it is still the `known` one."""
    if keys := [*filter(None, [spec.source.asset]), *spec.source.after]:
        found = [instance.fetch_materializations(dg.AssetKey.from_user_string(key), limit=1) for key in keys]
        newest = [record.storage_id for result in found for record in result.records]
        version = Version(str(max(newest)) if newest else None)
        return None if version == known else version
    answer: Future[Version] = Future()

    def look() -> None:
        try:
            answer.set_result(_of_source(spec, known, time.monotonic() + PATIENCE))
        except TimeoutError as error:
            answer.set_exception(error)
        except Exception:  # This starts a run, which meets the same fault and reports it.
            answer.set_result(Version("unreadable"))

    # A thread is needed, since a query may block beyond the deadline before it gives its first row.
    threading.Thread(target=look, daemon=True).start()
    try:
        version = answer.result(PATIENCE)
    except TimeoutError:
        warn(
            f"Looking at the source took over {PATIENCE:.0f} s, so a run starts every "
            f"{BLIND_RUN_EVERY // 60} minutes instead. "
            "Give source.sql.version_query, source.incremental or source.after."
        )
        version = Version(f"slow-{time.time() // BLIND_RUN_EVERY:.0f}")
    return None if version == known else version


def overdue_key(spec: PipelineSpec) -> str | None:
    """Name the silence of a source that has become overdue since the latest run, if it has."""
    pace = spec.redactor().guard(lambda: Pace.read(store := Store.of(spec), store.latest()))
    due_at = pace.due_at
    if spec.checks.max_age is not None and pace.advanced_at is not None:
        due_at = pace.advanced_at + spec.checks.max_age.total_seconds()
    return f"overdue-{due_at:.0f}" if due_at is not None and pace.seen_at <= due_at < time.time() else None


def _of_source(spec: PipelineSpec, known: Version, deadline: float) -> Version:
    marks = None
    if spec.source.sql and spec.source.incremental:
        marks = Watermarks.of(spec, Store.of(spec))
    if marks is None:
        return Version(source_version(spec, None, deadline))
    # The known rows are compared first, or every move of the watermark would look like a change.
    if source_version(spec, marks.excerpt(known.since), deadline) == known.digest:
        return known
    return Version(source_version(spec, marks.excerpt(marks.since), deadline), marks.since)
