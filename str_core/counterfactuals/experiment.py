"""Reading a series and its controls, and cutting them into the history and the intervention's window."""

from collections.abc import Hashable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Ints
from str_core.base.errors import InputError, warn
from str_core.counterfactuals.matching import aligned, named_and_apart
from str_core.data.cadence import infer_clock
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
        data, (names, apart) = as_pandas(data), named_and_apart(controls, time)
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
        given += [(name, aligned(name, column, sample)) for name, column in apart]
        for name, column in given:
            if name in map(str, columns):
                raise InputError(
                    f"{name!r} cannot be a control: the value, a column of the model or another control "
                    "has that name. Leave it out, or rename it."
                )
            columns[name] = column
        usable = included_weights(options, sample) > 0
        start, end = _checked_window(sample.rows, *window)
        rows = _on_clock_of_history(sample.rows, usable, start)
        kept, first = _cut(rows, usable, start, end)
        frame = pd.DataFrame(columns, sample.rows.stamps).iloc[kept]
        return cls(frame, value, tuple(dict(given)), rows.take(kept), usable[kept], first)


def _checked_window(rows: Rows, start: Any, end: Any) -> tuple[When, When | None]:
    start, end = as_when(start, "`start`"), None if end is None else as_when(end, "`end`", end=True)
    if rows.clock.has_calendar and float in (type(start), type(end)):
        raise InputError('`start` and `end` need dates, like "2020" or "2020-03-16", not numbers.')
    is_naive = rows.local is not None and not (rows.clock.timezone or getattr(rows.stamps, "tz", None))
    if is_naive and any(pd.Timestamp(when).tz for when in (start, end) if when):
        raise InputError(
            "The window has a time zone, but the series has none. Name its zone with `timezone`."
        )
    last_moment = f"{end}T23:59:59" if isinstance(end, str) and "T" not in end else end
    if last_moment is not None and rows.locate(last_moment) < rows.locate(start):
        raise InputError(f"The window from {start} to {end} ends before it starts. Swap its ends.")
    return start, end


def _on_clock_of_history(rows: Rows, usable: Bools, start: When) -> Rows:
    """Not even the cadence comes from later rows."""
    before = usable & ~rows.between(start, None)
    if (count := len(np.unique(rows.time[before]))) < FEWEST_ROWS_BEFORE:
        raise InputError(
            f"An impact needs at least {FEWEST_ROWS_BEFORE} observed times before {start}, and there are "
            f"{count}. {_span(rows)}"
        )
    return Rows.at(rows.stamps, infer_clock(rows.stamps[before], rows.clock.timezone), {})


def _span(rows: Rows) -> str:
    first, last = (spelled(rows, int(row)) for row in (rows.time.argmin(), rows.time.argmax()))
    return f"The series runs from {first} to {last}."


def _cut(rows: Rows, usable: Bools, start: When, end: When | None) -> tuple[Ints, int]:
    """The rows up to the window's last value in order of time, and the place of the window's first."""
    order = np.argsort(rows.time, kind="stable")
    is_reached, is_due = _has_reached(rows, start)[order], rows.between(None, end)[order]
    if not len(counted := np.flatnonzero(is_reached & is_due & usable[order])):
        raise InputError(
            f"No value lies in the window from {start}{f' to {end}' if end else ''}. {_span(rows)}"
        )
    first = int(is_reached.argmax())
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
