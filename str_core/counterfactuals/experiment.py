"""Reading a series and its controls, and cutting them into the history and the intervention's window."""

from collections.abc import Hashable, Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Ints
from str_core.base.errors import InputError, warn
from str_core.data.rows import Rows, When, as_when
from str_core.data.sample import Sample
from str_core.data.tables import as_pandas
from str_core.modelling.model import Options
from str_core.modelling.preparation import included_weights

FEWEST_ROWS_BEFORE = 6
MOST_CONTROLS, LONGEST_WINDOW = 500, 20_000


@dataclass(frozen=True, eq=False)
class Experiment:
    """A series up to the end of the window, in order of time."""

    frame: pd.DataFrame
    """It is indexed by the times, and has the column `value`, the controls and the model's columns."""
    value: Hashable
    controls: tuple[str, ...]
    rows: Rows
    usable: Bools
    """The rows that have a value, and are not excluded."""
    first: int
    """The first row of the window."""

    @property
    def history(self) -> Ints:
        return np.arange(self.first)

    @property
    def window(self) -> Ints:
        return np.arange(self.first, len(self.frame))

    @property
    def steps(self) -> int:
        """The length of the window in steps of the cadence, whether or not they have rows."""
        return round(np.ptp(self.rows.open_steps[self.first :])) + 1

    @classmethod
    def read(
        cls,
        data: Any,
        window: tuple[Any, Any],
        controls: Any,
        options: Options,
        time: Hashable | None,
        value: Hashable | None,
    ) -> "Experiment":
        data, (names, apart) = as_pandas(data), _named_and_apart(controls)
        if len(names) + len(apart) > MOST_CONTROLS:
            raise InputError(
                f"There are {len(names) + len(apart):,} controls, and the limit is {MOST_CONTROLS}. "
                "Add up those that are alike."
            )
        sample = Sample.read(data, time, value, [*names, *options.columns], options.timezone, options.per)
        value = "y" if sample.value is None else sample.value
        # A rate is divided again by each fit.
        values = sample.values if options.per is None else pd.to_numeric(data[value]).to_numpy(dtype=float)
        columns: dict[Any, Any] = {value: values} | {name: sample.rows.raw(name) for name in options.columns}
        columns |= {key: data[key].to_numpy() for key in sample.keys}
        given = [(str(name), sample.rows.numbers(name)) for name in names]
        given += [(name, _aligned(name, column, sample)) for name, column in apart]
        for name, column in given:
            if name in map(str, columns):
                raise InputError(
                    f"{name!r} cannot be a control: the value, a column of the model or another control "
                    "has that name. Leave it out, or rename it."
                )
            columns[name] = column
        usable = included_weights(options, sample) > 0
        kept, first = _cut(sample.rows, usable, *window)
        frame = pd.DataFrame(columns, sample.rows.stamps).iloc[kept]
        return cls(frame, value, tuple(dict(given)), sample.rows.take(kept), usable[kept], first)


def _named_and_apart(controls: Any) -> tuple[list[Any], list[tuple[str, Any]]]:
    """The controls that are columns of the data, and those that come with their own values."""
    controls = () if controls is None else as_pandas(controls)
    if isinstance(controls, np.ndarray) and controls.dtype.kind in "biuf":
        controls = list(controls.reshape(len(controls), -1).T)
    if isinstance(controls, pd.DataFrame):
        if controls.index.dtype.kind in "iu":
            times = [name for name, column in controls.items() if name == "ds" or column.dtype.kind == "M"]
            controls = controls.set_index(times[0]) if times else controls
        return [], [(str(name), column) for name, column in controls.items()]
    if isinstance(controls, Mapping):
        return [], [(str(name), column) for name, column in controls.items()]
    if isinstance(controls, str | pd.Series) or not isinstance(controls, Iterable):
        controls = [controls]
    controls = list(controls)
    apart = [
        (f"control_{place + 1}" if getattr(one, "name", None) is None else str(one.name), one)
        for place, one in enumerate(controls)
        if not isinstance(one, Hashable)
    ]
    return list(dict.fromkeys(one for one in controls if isinstance(one, Hashable))), apart


def _aligned(name: str, column: Any, sample: Sample) -> np.ndarray:
    """A control's values at the series' rows: by time if it has times, and otherwise in order."""
    try:
        own = Sample.read(column, None, None, (), None)
    except InputError as error:
        raise InputError(f"The control {name!r} cannot be read. {error}") from error
    rows = sample.rows
    has_times = isinstance(column, pd.Series) and (
        own.rows.clock.has_calendar or not (rows.clock.has_calendar or sample.time is not None)
    )
    if not has_times or own.rows.stamps.equals(rows.stamps):
        if len(own.values) != len(rows):
            raise InputError(
                f"The control {name!r} has no times, so it needs exactly {len(rows):,} rows, not "
                f"{len(own.values):,}. Or give it times like those of the series."
            )
        return own.values
    try:
        theirs = Rows.at(own.rows.stamps, rows.clock, {}, rows)
    except InputError as error:
        raise InputError(
            f"The times of the control {name!r}, such as {own.index[0]}, cannot be compared with those of "
            f"the series, such as {sample.index[0]}. Give both numbers or dates, with or without a time zone."
        ) from error
    by_time = pd.Series(own.values, np.round(theirs.ticks, 3))
    if by_time.index.has_duplicates:
        raise InputError(f"The control {name!r} has several rows for one time. Keep one of each.")
    if np.isnan(values := by_time.reindex(np.round(rows.ticks, 3)).to_numpy()).all():
        raise InputError(
            f"The control {name!r} has no value at any time of the series. Its times are like "
            f"{own.index[0]}, and those of the series like {sample.index[0]}."
        )
    return values


def _cut(rows: Rows, usable: Bools, start: Any, end: Any) -> tuple[Ints, int]:
    """The rows up to the window's last value in order of time, and the place of the window's first."""
    start, end = as_when(start, "`start`"), None if end is None else as_when(end, "`end`", end=True)
    if rows.clock.has_calendar and float in (type(start), type(end)):
        raise InputError('`start` and `end` need dates, like "2020" or "2020-03-16", not numbers.')
    order = np.argsort(rows.time, kind="stable")
    span = f"The series runs from {spelled(rows, order[0])} to {spelled(rows, order[-1])}."
    is_naive = rows.local is not None and not (rows.clock.timezone or getattr(rows.stamps, "tz", None))
    if is_naive and any(pd.Timestamp(when).tz for when in (start, end) if when):
        raise InputError(
            "The window has a time zone, but the series has none. Name its zone with `timezone`."
        )
    is_reached, is_due = _has_reached(rows, start)[order], rows.between(None, end)[order]
    last_moment = f"{end}T23:59:59" if isinstance(end, str) and "T" not in end else end
    if last_moment is not None and rows.locate(last_moment) < rows.locate(start):
        raise InputError(f"The window from {start} to {end} ends before it starts. Swap its ends.")
    if not len(counted := np.flatnonzero(is_reached & is_due & usable[order])):
        raise InputError(f"No value lies in the window from {start}{f' to {end}' if end else ''}. {span}")
    first = int(is_reached.argmax())
    if (count := len(np.unique(rows.time[order[:first]][usable[order[:first]]]))) < FEWEST_ROWS_BEFORE:
        raise InputError(
            f"An impact needs at least {FEWEST_ROWS_BEFORE} observed times before {start}, and there are "
            f"{count}. {span}"
        )
    if counted[-1] - first >= LONGEST_WINDOW:
        raise InputError(
            f"The window has {counted[-1] - first + 1:,} rows, and the limit is {LONGEST_WINDOW:,}. Give an "
            "earlier `end`, or aggregate the series."
        )
    _warn_of_gaps(rows.take(order), first, counted, start, counted[-1] if end is None else is_due.sum() - 1)
    return order[: counted[-1] + 1], first


def _warn_of_gaps(rows: Rows, first: int, counted: Ints, start: When, last: int) -> None:
    """The window spans the rows from `first` to `last`, and any absent ones between `start` and them."""
    steps, since_start = rows.open_steps, (rows.time[first] - rows.locate(start)) / rows.clock.unit
    opening = min(max(steps[first - 1] + 1, steps[first] - since_start), steps[first])
    if (lacking := int(steps[last] - opening + 1.01) - len(np.unique(steps[counted]))) > 0:
        warn(
            f"The window lacks a value at {lacking:,} of its times, or they are excluded. The total leaves "
            "them out."
        )


def _has_reached(rows: Rows, start: When) -> Bools:
    """The rows from `start` on. A day or month during which it falls has felt the intervention too."""
    reached, clock = rows.between(start, None), rows.clock
    if rows.local is None or reached.all():
        return reached
    last = np.flatnonzero(~reached)[rows.time[~reached].argmax()]
    opening = pd.Timestamp(rows.local[last], unit="us")
    is_day_or_month = opening.day == 1 if clock.counts == "month" else clock.step_days == 1
    is_period = isinstance(rows.stamps, pd.PeriodIndex) or (
        is_day_or_month and opening == opening.normalize()
    )
    if is_period and rows.locate(start) < rows.time[last] + 1 - 1e-6:
        return reached | (rows.time == rows.time[last])
    return reached


def spelled(rows: Rows, row: int) -> str:
    """A row's time, as short as the cadence allows."""
    if rows.local is None:
        return f"{rows.time[row]:.10g}"
    text = str(rows.local[row].astype("M8[us]")).replace("T", " ")
    if rows.clock.counts == "month":
        return text[:7]
    return text[:19].removesuffix(":00") if rows.clock.is_sub_daily else text[:10]
