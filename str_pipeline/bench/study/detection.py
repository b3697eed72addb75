"""Live detection of labelled incidents. A method is (history, later) -> a flag for each later row."""

from collections.abc import Iterator
from datetime import timedelta
from functools import partial
from pathlib import Path
from typing import Annotated, Any, ClassVar, Self

import numpy as np
import pandas as pd
from pydantic import model_validator

from str_core import InputError
from str_pipeline.bench.study import methods
from str_pipeline.bench.study.calls import Call
from str_pipeline.bench.study.data import Data, RealTask
from str_pipeline.bench.study.sections import BuiltIn, Case, Location, Method, Score, Several
from str_pipeline.reading import ReadOptions, SeriesTable, read_table, table_from_frame
from str_pipeline.spec.values import Duration

WARM_UP, FEWEST_ROWS_OF_WARM_UP = timedelta(days=7), 36
# A longer alarm counts once for each day, so that one which never ends is not cheap.
LONGEST_EVENT = timedelta(days=1)
# For a method that also gives a `score`, whose own threshold is 1.
THRESHOLDS = np.round(np.geomspace(0.7, 2.8, 13), 2)


class Detector(Method):
    built_in: ClassVar = {
        "str": BuiltIn("STR", methods.str_monitor),
        "str-hindsight": BuiltIn("STR, with hindsight", methods.str_hindsight),
        "simple-rule": BuiltIn("Simple rule", methods.simple_rule),
    }


class LabelledData(Data):
    labels: Location
    """A file of incidents: `start`, perhaps `end`, and with several series their key columns or
    `unique_id`. Dates without times are whole days.
    """
    _incidents: dict[str, pd.DataFrame]

    @model_validator(mode="after")
    def _read_labels(self) -> Self:
        keys = [name for name in self._keys if name != self.group]
        given = self.model_dump(include={"timezone", "date_order"}) | {"repeats": "keep"}
        table, incidents = read_incidents(self.labels, keys, given)
        if not table.keyed and len(self._names) > 1:
            raise InputError(f"{self.labels} needs the column {' and '.join(keys) or 'unique_id'}.")
        names = table.frame["unique_id"] if table.keyed else [*self._names] * len(incidents)
        self._incidents = dict(iter(incidents.groupby(np.array(names))))
        unknown = sorted(self._incidents.keys() - self._names)
        if len(unknown) == len(self._incidents):
            raise InputError(f"{self.labels} names no series of {self.path.name}, but {unknown[0]!r}.")
        notes = [*table.warnings, *(f"There is no series {name!r}." for name in unknown)]
        self._notes += [f"{self.labels.name}: {note}" for note in notes]
        return self


def read_incidents(path: Path, keys: list[str], given: dict[str, Any]) -> tuple[SeriesTable, pd.DataFrame]:
    """The file as the reader finds it, and its `start` and `end`. Without an end, an incident is one row."""
    read = partial(read_table, path, extra_columns=["end"], needs_value=False)
    table = read(ReadOptions.model_validate(given | {"time": "start"}))
    if keys and set(keys) <= set(table.columns):
        table = read(ReadOptions.model_validate(given | {"time": "start", "id": keys}))
    starts, ends = table.frame["ds"], table.frame.reindex(columns=["end"]).reset_index(names="row").dropna()
    if len(ends):  # The reader takes one column of times, so the ends are read as a series of row numbers.
        given = given | {"time": "end", "value": "row", "date_order": table.options.date_order}
        ends = table_from_frame(ends, ReadOptions(**given)).frame.set_index("y")["ds"]
    rows = pd.DataFrame(
        {"start": starts, "end": ends.reindex(starts.index).fillna(starts) if len(ends) else starts}
    )
    if table.failures or not table.dated or (rows["end"] < rows["start"]).any():
        reason = next(iter(table.failures.values()), "Each incident needs a date, and may not end before it.")
        raise InputError(f"{path}: {reason}")
    if all((times == times.dt.normalize()).all() for _, times in rows.items()):  # Dates are whole days.
        rows["end"] += pd.Timedelta("1D") - pd.Timedelta("1us")
    return table, rows


class Detection(RealTask):
    caption: ClassVar = "F1 scores, pooled over series,"
    all_scores: ClassVar = [
        Score("f1", "F1", "higher", weight="caught + false_events + windows"),
        Score("precision", "Precision", None, weight="caught + false_events"),
        Score("recall", "Recall", None, weight="windows"),
        Score("false_events", "False events a series", None),
    ]
    data: Annotated[tuple[LabelledData, ...], Several]
    methods: Annotated[tuple[Detector, ...], Several]
    warm_up: Duration | None = None
    """The history. By default `7d`, and at least 36 rows. Incidents within it are counted as `unjudged`."""
    gap: Duration = timedelta(hours=2)
    """Flags no further apart than this are one event."""
    check_live: bool = True
    """Set it to false to score a method that uses hindsight."""

    def cases_of(self, data: LabelledData, key: dict[str, Any], rows: pd.DataFrame) -> Iterator[Case]:
        y = rows.set_index("ds")["y"]
        if not isinstance(y.index, pd.DatetimeIndex):
            raise InputError("It needs dates, as its labels have.")
        known = y.index.searchsorted(y.index[0] + (WARM_UP if self.warm_up is None else self.warm_up))
        known = max(int(known), FEWEST_ROWS_OF_WARM_UP * (self.warm_up is None))
        if known >= len(y):
            raise InputError("It ends within the warm-up. Lower `warm_up`.")
        labels = data._incidents.get(key["unique_id"], next(iter(data._incidents.values()))[:0])
        if (labels["start"].dt.tz is None) != (y.index.tz is None):
            raise InputError("Only one of the series and its labels has a time zone. Give `timezone`.")
        yield Case(key, partial(detection_scores, y, known, labels, self.gap, self.check_live))


def detection_scores(
    y: pd.Series, known: int, labels: pd.DataFrame, gap: timedelta, check_live: bool, call: Call
) -> dict[str, Any]:
    def detect(count: int) -> pd.DataFrame:
        return call((y.iloc[:known].copy(), y.iloc[known : known + count].copy()), ["is_anomaly"], count)

    times = y.index[known:]
    found, spent = detect(len(times)), {"seconds": call.seconds, "cpu_seconds": call.cpu_seconds}
    if not found["is_anomaly"].isin([0, 1]).all():
        raise InputError("Its flags must be true or false.")
    flags = found["is_anomaly"].to_numpy(bool)
    # A live method flags the same rows when the series is cut short: around its first flag, and half way.
    for last in sorted({max(flags.argmax() - 1, 0), flags.argmax(), len(times) // 2}) if check_live else ():
        count = times.searchsorted(times[last], "right")
        if (changed := detect(count)["is_anomaly"].to_numpy(bool) != flags[:count]).any():
            raise InputError(f"It is not live: its flag at {times[changed.argmax()]} depends on later rows.")
    judged = labels[(labels["end"] >= times[0]) & (labels["start"] <= times[-1])]
    windows, (caught, false) = len(judged), event_counts(times[flags], judged, gap)
    scores = {"windows": windows, "unjudged": len(labels) - windows, "caught": caught, "false_events": false}
    if "score" in found:
        counts = [event_counts(times[found["score"].to_numpy() > limit], judged, gap) for limit in THRESHOLDS]
        spent["caught_by_threshold"], spent["false_by_threshold"] = np.transpose(counts).tolist()
    return scores | shares(windows, caught, false) | spent


def shares(windows: float, caught: float, false: float) -> dict[str, Any]:
    """Each is 1 where there was nothing to get wrong."""
    parts = {"precision": (caught, caught + false), "recall": (caught, windows)}
    parts["f1"] = 2 * caught, caught + false + windows
    return {name: part / whole if whole else 1.0 for name, (part, whole) in parts.items()}


def event_counts(flagged: pd.Index, incidents: pd.DataFrame, gap: timedelta) -> tuple[int, int]:
    """The incidents that hold a flag, and the events that touch no incident."""
    times = pd.Series(flagged)
    runs = (~(times.diff() <= gap)).cumsum()
    days = (times - times.groupby(runs).transform("first")) // LONGEST_EVENT
    inside = [times.between(start, end) for start, end in incidents.itertuples(index=False)]
    is_true = sum(inside, pd.Series(0, times.index)).groupby([runs, days]).any()
    return sum(bool(rows.any()) for rows in inside), int((~is_true).sum())
