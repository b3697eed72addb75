"""With source.incremental: from when the source is read."""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import pandas as pd

from str_pipeline.connectors.sources import Excerpt, Layout
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages import stamps
from str_pipeline.stages.source.layouts import reading_settings, zone_of
from str_pipeline.storage.rows import KeptRows, KeptSeries
from str_pipeline.storage.store import Store

# A series that is within this many lookbacks or steps of the others is always waited for.
LOOKBACKS_BEHIND = 10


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
