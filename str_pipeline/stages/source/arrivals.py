"""How each series' rows arrive from run to run: how far they reach, and whether they were lost or revised."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd
import pyarrow as pa

from str_pipeline.stages import stamps
from str_pipeline.stages.long_tables import series_with_values
from str_pipeline.stages.source.stretches import Stretches, usual_gaps
from str_pipeline.storage import formats
from str_pipeline.storage.store import Store

STALE_REASONS = {
    "old": "older than checks.max_age",
    "behind": "behind the others",
    "overdue": "overdue, like the whole source",
}
STEPS_BEHIND = 3
REVISIONS_IN_A_ROW = 2
LARGEST_UTC_OFFSET = 14 * 3_600


@dataclass(frozen=True)
class Arrival:
    """A series as one run found it. Positions and steps are on the series' time axis.

    Attributes:
        rows, last, value: The number of rows up to its last value; that value's position, and the value.
        end: The position of its last row, which may be empty.
        steady_until: Like `last`, but without values after an unusual gap, until more rows continue them.
        patience: How far it may lag behind the other series.
        revisions: How many runs in succession found the newest row of the run before revised.
        stale: Why it is stale, as a key of STALE_REASONS, or empty.
        absent_since: When it left the source, in seconds since 1970 on the clock of the runs.
        stretch_ends: Where its values stop before each unusual gap, and at last. Release 0.2 stored none.
        strays: How many values were left out as dated ahead.
        is_total: Whether it is a sum of other series, and so not in the source.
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
    stretch_ends: Sequence[float] = ()
    strays: int = 0
    is_total: bool = False

    @property
    def habit(self) -> float:
        """Its longest ordinary gap."""
        return self.patience - (STEPS_BEHIND - 1) * self.step

    @property
    def is_unsettled(self) -> bool:
        return self.revisions >= REVISIONS_IN_A_ROW


@dataclass(frozen=True)
class Strays:
    """The values of a series that are left out as dated ahead: their number, and the last one's time."""

    count: int
    last: float
    stamp: str


Arrivals = Mapping[str, Arrival]


def measure(
    frame: pd.DataFrame, before: Arrivals, settled: Mapping[str, int], strays: Mapping[str, Strays]
) -> dict[str, Arrival]:
    """Describe how each series has arrived. `settled` counts its rows from before the frame."""
    positions, values = stamps.positions(frame["ds"]), frame["y"].to_numpy(float)
    found = {}
    for name, valued, rows in series_with_values(frame):
        at, y = positions[valued], values[valued]
        step, habit = usual_gaps(at)
        known, left_out = before.get(name), strays.get(name)
        if settled.get(name) and known:  # Recent rows may not span enough weekends.
            habit = max(habit, known.habit)
        stretches, steady_until = growth(at, known)
        found[name] = Arrival(
            name,
            rows=settled.get(name, 0) + int(valued[-1] - rows[0]) + 1,
            last=float(at[-1]),
            value=float(y[-1]),
            end=float(positions[rows[-1]]),
            step=step,
            steady_until=steady_until,
            patience=habit + (STEPS_BEHIND - 1) * step,
            revisions=_revisions(known, at, y),
            stretch_ends=stretches.ends + ([left_out.last] if left_out else []),
            strays=left_out.count if left_out else 0,
        )
    return found


def growth(positions: np.ndarray, before: Arrival | None) -> tuple[Stretches, float]:
    """Split a series' values at their unusual gaps, and find the end of the stretch that is growing."""
    if before is None:
        stretches = Stretches(positions)
        return stretches, stretches.growing_end((), 0.0)
    stretches = Stretches(positions, before.habit)
    return stretches, stretches.growing_end(before.stretch_ends, before.steady_until)


def behind_the_others(arrivals: Arrivals, now: float | None) -> list[str]:
    """The series that lag. A series that is dated ahead of `now` as a whole sets no pace for the others."""
    paces = (one.steady_until for one in arrivals.values() if one.steady_until <= horizon(now, one.step))
    front = max(paces, default=-math.inf)
    return [name for name, one in arrivals.items() if one.step and front - one.last > one.patience]


def horizon(now: float | None, step: float) -> float:
    """The latest position that a value can have. A stamp may end its bucket, or be on any zone's clock."""
    return math.inf if now is None else now + step + LARGEST_UTC_OFFSET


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
    return {name: replace(arrival, value=np.nan) for name, arrival in measure(frame, {}, {}, {}).items()}


def _revisions(before: Arrival | None, positions: np.ndarray, values: np.ndarray) -> int:
    if before is None or np.isnan(before.value):
        return 0
    row = int(np.searchsorted(positions, before.last, side="right")) - 1
    if row < 0 or positions[row] != before.last:
        return 0
    if not np.isclose(values[row], before.value, rtol=1e-9, atol=0):
        return before.revisions + 1
    return before.revisions if positions[-1] == before.last else 0
