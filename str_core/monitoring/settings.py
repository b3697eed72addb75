"""The user's settings for monitoring. The docstring of `Monitor` describes them."""

import math
from dataclasses import dataclass
from numbers import Real

import numpy as np
import pandas as pd

from str_core.base.arrays import Floats
from str_core.base.errors import InputError
from str_core.base.plain import as_number
from str_core.data.clock import YEAR_DAYS, Clock
from str_core.monitoring.spans import Spans

DIRECTIONS = ("both", "up", "down")


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    false_alarms_per_year: float | None = None
    """Events to expect in a year of ordinary data. By default two, or one in 500 rows if that is rarer."""
    false_alarms_per_1000_rows: float | None = None
    """The same for a series without dates."""
    direction: str = "both"
    """Leaving out a side only removes flags: the other side's bound stays where it was."""
    min_size: float | str = 0.0
    """The least distance from the expected value that is worth a flag: in the data's units, or like "10%"."""
    min_duration: float | str = 1
    """How long flags or a gap must last to be an event: in steps, or like "30min"."""

    def __post_init__(self) -> None:
        for name in ("false_alarms_per_year", "false_alarms_per_1000_rows"):
            value = getattr(self, name)
            if value is not None and not (is_number(value) and value > 0):
                raise InputError(f"{name} is {value!r}. Give a positive number, such as 2 or 0.5.")
        if self.false_alarms_per_year and self.false_alarms_per_1000_rows:
            raise InputError("Give false_alarms_per_year or false_alarms_per_1000_rows, not both.")
        if self.direction not in DIRECTIONS:
            raise InputError(f'direction is {self.direction!r}. Choose "both", "up" or "down".')
        size = self._percent if isinstance(self.min_size, str) else self.min_size
        if not (is_number(size) and size >= 0):
            raise InputError(
                f"min_size is {self.min_size!r}. Give 0 or more, in the units of the data, or a percentage "
                'of the expected value, like "10%".'
            )
        require_span(self.min_duration, "min_duration")

    @property
    def _percent(self) -> float:
        text = str(self.min_size).strip()
        return as_number(text[:-1]) if text.endswith("%") else math.nan

    def least_size(self, expected: Floats) -> Floats:
        if isinstance(self.min_size, str):
            return self._percent / 100 * np.abs(expected)
        return np.full(len(expected), float(self.min_size))

    def least_steps(self, clock: Clock) -> float:
        return clock.duration(self.min_duration, "min_duration")

    def rate(self, spans: Spans) -> float:
        """False alarms per row."""
        if self.false_alarms_per_1000_rows:
            return self.false_alarms_per_1000_rows / 1000
        if self.false_alarms_per_year is None:
            return spans.default_rate
        if spans.rows_per_day is None:
            raise InputError(
                "false_alarms_per_year needs dates, but time is numeric here. "
                "Give the series dates, or set false_alarms_per_1000_rows."
            )
        return self.false_alarms_per_year / (spans.rows_per_day * YEAR_DAYS)


def require_span(span: float | str, name: str) -> None:
    try:
        # pandas would read a bare number as nanoseconds.
        is_duration = isinstance(span, str) and math.isnan(as_number(span))
        length = pd.Timedelta(span).total_seconds() if is_duration else span
    except ValueError:
        length = math.nan
    if not (is_number(length) and float(length) > 0):
        raise InputError(f'{name} is {span!r}. Give a number of steps, or a duration like "30min" or "2D".')


def is_number(value: object) -> bool:
    return isinstance(value, Real) and not isinstance(value, bool) and math.isfinite(value)
