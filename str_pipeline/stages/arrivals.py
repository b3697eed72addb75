"""How each series' rows arrive from run to run: how far they reach, and whether they were lost or revised."""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from str_pipeline.stages import stamps
from str_pipeline.storage import formats
from str_pipeline.storage.store import Store

STALE_REASONS = {"old": "older than checks.max_age", "behind": "behind the others"}
STEPS_BEHIND = 3
REVISIONS_IN_A_ROW = 2
# The third longest gap is a habit, such as nights or weekends. One or two may have been outages.
HABITUAL_GAP_RANK = 3


@dataclass(frozen=True)
class Arrival:
    """A series as one run found it. Positions and steps are on the series' time axis.

    Attributes:
        rows, last, value: The number of rows up to its last value; that value's position, and the value.
        end: The position of its last row, which may be empty.
        steady_until: Like `last`, but without a last value that follows an unusual gap.
        patience: How far it may lag behind the other series.
        revisions: How many runs in succession found the newest row of the run before revised.
        stale: Why it is stale: "behind", "old" or not at all.
        absent_since: When it left the source, in seconds since 1970 on the clock of the runs.
    """

    unique_id: str
    rows: int
    last: float
    value: float
    end: float
    step: float
    steady_until: float
    patience: float
    revisions: int = 0
    stale: str = ""
    absent_since: float | None = None

    @property
    def is_unsettled(self) -> bool:
        return self.revisions >= REVISIONS_IN_A_ROW


Arrivals = Mapping[str, Arrival]


def each_series(frame: pd.DataFrame) -> Iterator[tuple[str, np.ndarray, slice]]:
    """Give each series that has a value: its name, the numbers of its rows with values, and its rows."""
    has_value = frame["y"].notna().to_numpy()
    starts = np.flatnonzero(~frame["unique_id"].duplicated())
    for name, start, stop in zip(
        frame["unique_id"].iloc[starts], starts, [*starts[1:], len(frame)], strict=False
    ):
        if len(valued := start + np.flatnonzero(has_value[start:stop])):
            yield name, valued, slice(int(start), int(stop))


def usual_gaps(positions: np.ndarray) -> tuple[float, float]:
    """Return the step between these rows, and their longest ordinary gap. Both are 0 for one row."""
    gaps = np.diff(positions)
    gaps = np.sort(gaps[gaps > 0])
    if not len(gaps):
        return 0.0, 0.0
    step = float(gaps[len(gaps) // 2])
    return step, max(step, float(gaps[max(len(gaps) - HABITUAL_GAP_RANK, 0)]))


def measure(frame: pd.DataFrame, before: Arrivals, settled: Mapping[str, int]) -> dict[str, Arrival]:
    """Describe how each series has arrived. `settled` counts its rows from before the frame."""
    positions, values = stamps.positions(frame["ds"]), frame["y"].to_numpy(float)
    found = {}
    for name, valued, rows in each_series(frame):
        at, y = positions[valued], values[valued]
        step, habit = usual_gaps(at)
        if settled.get(name) and (known := before.get(name)):  # Recent rows may not span enough weekends.
            habit = max(habit, known.patience - (STEPS_BEHIND - 1) * known.step)
        follows_gap = len(at) > 1 and at[-1] - at[-2] > habit + step / 2
        found[name] = Arrival(
            name,
            rows=settled.get(name, 0) + int(valued[-1]) - rows.start + 1,
            last=float(at[-1]),
            value=float(y[-1]),
            end=float(positions[rows.stop - 1]),
            step=step,
            steady_until=float(at[-2] if follows_gap else at[-1]),
            patience=habit + (STEPS_BEHIND - 1) * step,
            revisions=_revisions(before.get(name), at, y),
        )
    return found


def behind_the_others(arrivals: Arrivals) -> list[str]:
    front = max((arrival.steady_until for arrival in arrivals.values()), default=0.0)
    return [name for name, one in arrivals.items() if one.step and front - one.last > one.patience]


def write_arrivals(store: Store, run_id: str, arrivals: Arrivals) -> None:
    table = pa.Table.from_pylist(list(map(vars, arrivals.values())))
    store.folder.write(f"state/{run_id}/arrivals.parquet", formats.dump_parquet(table))


def read_arrivals(store: Store, run_id: str | None) -> dict[str, Arrival]:
    if run_id is None:
        return {}
    try:
        rows = store.read_parquet(f"state/{run_id}/arrivals.parquet").to_pylist()
    except (FileNotFoundError, formats.Damaged):
        return _from_components(store, run_id)
    return {row["unique_id"]: Arrival(**row) for row in rows}


def _from_components(store: Store, run_id: str) -> dict[str, Arrival]:
    """Rebuild the arrivals from the components of release 0.1, which stored none."""
    try:
        with store.folder.reader(f"runs/{run_id}/components.parquet") as file:
            frame = pd.read_parquet(file, columns=["unique_id", "ds", "y"])
    except FileNotFoundError:
        return {}
    return {name: replace(arrival, value=np.nan) for name, arrival in measure(frame, {}, {}).items()}


def _revisions(before: Arrival | None, positions: np.ndarray, values: np.ndarray) -> int:
    if before is None or np.isnan(before.value):
        return 0
    row = int(np.searchsorted(positions, before.last, side="right")) - 1
    if row < 0 or positions[row] != before.last:
        return 0
    if not np.isclose(values[row], before.value, rtol=1e-9, atol=0):
        return before.revisions + 1
    return before.revisions if positions[-1] == before.last else 0
