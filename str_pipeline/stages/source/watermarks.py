"""With source.incremental: from when the source is read, and what decides whether its rows can be joined."""

import math
from collections.abc import Iterable
from dataclasses import asdict, dataclass
from typing import Any

import pandas as pd

from str_pipeline.connectors.sources import Excerpt, Layout
from str_pipeline.reading import ReadOptions
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages import stamps
from str_pipeline.storage import formats
from str_pipeline.storage.rows import KeptRows, KeptSeries
from str_pipeline.storage.store import Store

# A series that is within this many lookbacks or steps of the others is always waited for.
LOOKBACKS_BEHIND = 10


def how_read(spec: PipelineSpec, layout: Layout) -> dict[str, Any]:
    return {"settings": reading_settings(spec), "origin": _origin(spec), "layout": asdict(layout)}


def with_known_layout(spec: PipelineSpec, kept: KeptRows | None) -> PipelineSpec:
    """Fill in what an earlier read has inferred, since the rows that are left may be too few to show it."""
    if kept is None or kept.source.get("origin") != _origin(spec):
        return spec
    options = ReadOptions.model_validate(kept.source["layout"]["options"]).model_dump(exclude_unset=True)
    return spec.model_copy(update={"source": spec.source.model_copy(update=options)})


def write_layout(store: Store, run_id: str, spec: PipelineSpec, layout: Layout) -> None:
    store.write_json(f"state/{run_id}/source.json", how_read(spec, layout))


def read_layout(store: Store, run_id: str) -> tuple[Layout, str]:
    """With a hash of the settings that the source was read by."""
    plain = store.read_json(f"state/{run_id}/source.json")
    return Layout(**plain["layout"]), plain["settings"]


@dataclass(frozen=True)
class Watermarks:
    """How far the runs so far have read.

    Attributes:
        kept: The rows that they have kept.
        layout: What the last read of the whole source found out.
        since: The position from which the source is read.
    """

    kept: KeptRows
    layout: Layout
    since: float

    @classmethod
    def of(cls, spec: PipelineSpec, store: Store, as_of: str | None = None) -> "Watermarks | None":
        """Load the watermarks, or return None if the source has to be read whole."""
        kept = spec.source.incremental and KeptRows.newest(store)
        if not kept or kept.loose or kept.source.get("settings") != reading_settings(spec):
            return None
        times = pd.Series(pd.DatetimeIndex([], tz=kept.time_zone))
        awaited = awaited_series(spec, kept.series.values(), stamps.present(times, as_of, zone_of(spec)) or 0)
        if not awaited:
            return None
        since = min(kept.series[name].watermark for name in awaited) - lookback_of(spec)
        return cls(kept, Layout(**kept.source["layout"]), since)

    def excerpt(self, since: float) -> Excerpt | None:
        return None if since == -math.inf else Excerpt(self.layout, self.stamp(since))

    def stamp(self, position: float) -> pd.Timestamp:
        """The whole second at or before a position."""
        return pd.Timestamp(math.floor(position), unit="s", tz=self.kept.time_zone)


def awaited_series(spec: PipelineSpec, series: Iterable[KeptSeries], present: float) -> set[str]:
    """The series for whose next rows the source is read far enough back.

    One that is far behind is given up once it has left the source, or stood still for as long as
    `retention.absent_series` says. Otherwise every run would for ever read back to its end.
    """
    series, lookback = list(series), lookback_of(spec)
    front = max((one.watermark for one in series if not one.has_left), default=math.inf)
    patience = spec.retention.absent_series.total_seconds()
    return {
        one.unique_id
        for one in series
        if front - one.watermark <= LOOKBACKS_BEHIND * max(lookback, one.step)
        or not (one.has_left or present - one.advanced_at > patience)
    }


def lookback_of(spec: PipelineSpec) -> float:
    assert spec.source.incremental is not None
    return spec.source.incremental.lookback.total_seconds()


def zone_of(spec: PipelineSpec) -> str | None:
    return spec.source.timezone or spec.build_model().timezone


def joined(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Join the frames, sorted by series and otherwise in the order given.

    Empty frames do not set the types.
    """
    frames = list(frames)
    whole = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    return whole.sort_values("unique_id", kind="stable", ignore_index=True)


def meaning_of(spec: PipelineSpec, layout: Layout, *, is_zoned: bool) -> str:
    """Hash what a row stands for. Rows with another meaning would not make one series with these."""
    resample = spec.source.resample
    buckets = resample and (resample.every, resample.how, resample.absent_is_zero)
    return formats.digest(layout.keys, layout.options.get("value"), buckets, zone_of(spec), is_zoned)[:8]


def reading_settings(spec: PipelineSpec) -> str:
    """Hash all that decides which rows and columns are read. When it changes, the whole source is read."""
    source = spec.source
    return formats.digest(
        _origin(spec), source.missing, bool(source.incremental), spec.columns, zone_of(spec), *source.zero
    )


def _origin(spec: PipelineSpec) -> str:
    """Hash which table is read, and how. A server's address is left out, as it may move."""
    ignored = dict.fromkeys(["storage_options", "after", "settle", "incremental", "missing", "zero"], True)
    servers = {"sql": {"url", "version_query"}, "prometheus": {"url", "headers"}}
    return formats.digest(spec.source.model_dump(exclude={**ignored, **servers}))
