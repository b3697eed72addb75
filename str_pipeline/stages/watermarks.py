"""With source.incremental: from when the source is read, and how its rows join those that are kept."""

import math
from collections import defaultdict
from collections.abc import Iterable
from dataclasses import asdict, dataclass

import numpy as np
import pandas as pd
import pyarrow as pa

from str_pipeline.connectors.sources import Excerpt, Layout
from str_pipeline.spec import PipelineSpec
from str_pipeline.stages import stamps
from str_pipeline.storage import formats
from str_pipeline.storage.state import State
from str_pipeline.storage.store import Store

# A series that has fallen further behind the others no longer makes every run read back to its end.
LOOKBACKS_BEHIND = 10


def write_layout(store: Store, run_id: str, spec: PipelineSpec, layout: Layout) -> None:
    store.write_json(f"state/{run_id}/source.json", {"settings": _settings(spec), "layout": asdict(layout)})


def read_layout(store: Store, run_id: str) -> tuple[Layout, str]:
    """With a hash of the settings that the source was read by."""
    plain = store.read_json(f"state/{run_id}/source.json")
    return Layout(**plain["layout"]), plain["settings"]


@dataclass(frozen=True)
class Watermarks:
    """How far the runs so far have read.

    Attributes:
        state: The records that keep the rows.
        reached: For each series with kept rows, the position of its last value.
        floors: For each of those, the position from which the source's rows replace the kept ones.
        since: The position from which the source is read.
        dtype: That of the kept times.
    """

    state: State
    layout: Layout
    reached: dict[str, float]
    floors: dict[str, float]
    since: float
    dtype: np.dtype | pd.DatetimeTZDtype

    @classmethod
    def of(cls, spec: PipelineSpec, store: Store, run_id: str | None, state: State) -> "Watermarks | None":
        """Load the watermarks, or return None if the source has to be read whole."""
        if spec.source.incremental is None or run_id is None:
            return None
        try:
            layout, settings = read_layout(store, run_id)
        except (FileNotFoundError, formats.Damaged):
            return None
        records, lookback = state.all_summaries, spec.source.incremental.lookback.total_seconds()
        reached = {name: one.watermark for name, one in records.items() if one.watermark is not None}
        present = [name for name in reached if name in state.summaries]
        if settings != _settings(spec) or not present:
            return None
        floors = {name: position - lookback for name, position in reached.items()}
        for name in filter(lambda name: records[name].settled_count, reached):
            floors[name] = max(floors[name], math.nextafter(records[name].settled_until, math.inf))
        front = max(map(reached.__getitem__, present))
        since = min(floors[name] for name in present if front - reached[name] <= LOOKBACKS_BEHIND * lookback)
        times = formats.from_stream(state.cell(present[0], "recent_rows"))["ds"].to_pandas()
        return cls(state, layout, reached, floors, since, times.dtype)

    def excerpt(self, since: float) -> Excerpt | None:
        return None if since == -math.inf else Excerpt(self.layout, self.stamp(since))

    def stamp(self, position: float) -> pd.Timestamp:
        """The whole second at or before a position."""
        return pd.Timestamp(math.floor(position), unit="s", tz=getattr(self.dtype, "tz", None))

    def kept_rows(self, ends: dict[str, float]) -> pd.DataFrame:
        """Return the recent rows of these series, each up to its end, in no particular order of series."""
        alike = defaultdict(list)
        for name in sorted(ends):
            rows = formats.from_stream(self.state.cell(name, "recent_rows"))
            alike[rows.schema].append((name, rows))
        frames = []
        for group in alike.values():
            names, tables = zip(*group, strict=True)
            lengths = [len(table) for table in tables]
            frame = pa.concat_tables(tables).to_pandas()
            frame.insert(0, "unique_id", pd.Series(names).repeat(lengths).array)
            frames.append(frame[stamps.positions(frame["ds"]) < np.repeat([ends[n] for n in names], lengths)])
        return joined(frames)


def joined(frames: Iterable[pd.DataFrame]) -> pd.DataFrame:
    """Join the frames, sorted by series and otherwise in the order given.

    Empty frames do not set the types.
    """
    frames = list(frames)
    whole = pd.concat([frame for frame in frames if len(frame)] or frames[:1], ignore_index=True)
    return whole.sort_values("unique_id", kind="stable", ignore_index=True)


def _settings(spec: PipelineSpec) -> str:
    """Hash all that decides which rows and columns are kept.

    A database's address is left out, as it may move.
    """
    source = spec.source.model_dump(
        exclude={
            "storage_options": True,
            "after": True,
            "settle": True,
            "incremental": True,
            "sql": {"url", "version_query"},
        }
    )
    model = spec.build_model()
    own = [(one.match, one.applied_to(spec).build_model().columns) for one in spec.overrides if one.model]
    return formats.digest(source, model.columns, model.timezone, own)
