"""Kept rows as frames, and as a model sees them."""

from collections import defaultdict
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from str_pipeline.spec import PipelineSpec
from str_pipeline.stages.long_tables import joined
from str_pipeline.storage.rows import DELIVERY


def as_frame(tables: Iterable[tuple[str, pa.Table]], zone: Any) -> pd.DataFrame:
    """Make one frame of stored rows, in order of series and time. It has no columns if there are none."""
    alike = defaultdict(list)
    for name, table in tables:
        alike[table.schema].append((name, table))
    frames = []
    for group in alike.values():
        names, own = zip(*group, strict=True)
        frame = pa.concat_tables(own).to_pandas()
        frame.insert(0, "unique_id", pd.Series(names).repeat(list(map(len, own))).array)
        frames.append(in_zone(frame, zone))
    if not frames:
        return pd.DataFrame()
    whole = joined(frames)
    return whole.sort_values(["unique_id", "ds"], ignore_index=True) if len(frames) > 1 else whole


def as_table(frame: pd.DataFrame) -> pa.Table:
    """The rows as they are stored."""
    columns = (name for name in frame if name != "unique_id")
    return pa.table({name: pa.array(frame[name], from_pandas=True) for name in columns})


def in_zone(frame: pd.DataFrame, zone: Any) -> pd.DataFrame:
    """Convert the times to the kept rows' zone, since new ones may show another UTC offset."""
    return frame.assign(ds=frame["ds"].dt.tz_convert(zone)) if zone else frame


def as_read(frame: pd.DataFrame, spec: PipelineSpec) -> pd.DataFrame:
    """The rows as the reader would give them today: `source.missing` also covers those kept before it."""
    frame = frame.drop(columns=DELIVERY)
    if not spec.source.missing:
        return frame
    marks = pd.to_numeric(pd.Series(spec.source.missing), errors="coerce").to_numpy(float)
    numbers = (name for name, dtype in frame.dtypes.items() if dtype.kind in "if")
    return frame.assign(**{name: frame[name].mask(np.isin(frame[name], marks)) for name in numbers})
