"""Interventions at known times (Box and Tiao, 1975). Each has a constant coefficient: its size."""

import math
from abc import abstractmethod
from dataclasses import KW_ONLY, dataclass

import numpy as np
import pandas as pd

from str_core.base.arrays import Bools, Floats
from str_core.base.errors import InputError
from str_core.base.plain import as_number
from str_core.data.rows import Rows, When, as_when
from str_core.terms.base import Block, ColumnBlock, Context, Term

FIRST_RATE = 0.8


def _text(when: When) -> str:
    return when.removesuffix("T00:00:00") if isinstance(when, str) else f"{when:.15g}"


@dataclass(frozen=True)
class Intervention(Term):
    start: When

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(start=as_when(self.start, f"`start` of {type(self).__name__}"))

    def _default_name(self) -> str:
        return f"{self.kind}_{_text(self.start)}"

    @property
    def coefficient_names(self) -> list[str]:
        return [self.label]

    @abstractmethod
    def shape(self, rows: Rows) -> Floats | Bools:
        """Its effect at size 1: a value for each row, or a column for each coefficient."""

    def steps_since(self, rows: Rows) -> Floats:
        return np.maximum(rows.time - rows.locate(self.start), 0) / rows.clock.unit

    def bind(self, context: Context) -> Block:
        def columns(rows: Rows) -> Floats:
            return self.shape(rows).astype(float).reshape(len(rows), -1)

        rows, seen = context.rows, columns(context.rows)[:, 0]
        if np.ptp(seen) == 0:
            places = [
                rows.time.argmin(),
                rows.time.argmax(),
                np.abs(rows.time - rows.locate(self.start)).argmin(),
            ]
            first, last, nearest = rows.stamps[places]
            raise InputError(
                f"{self.label!r} affects {'every' if seen[0] else 'no'} observed row, so its size cannot be "
                f"estimated. The rows run from {first} to {last}, and the nearest is at {nearest}. "
                "Correct its time, or remove it."
            )
        return ColumnBlock(self, self.coefficient_names, columns, context)


@dataclass(frozen=True)
class LevelShift(Intervention, kind="level_shift"):
    """A lasting change of level at a known time. Its coefficient is the size of the change.

    Times are dates, ISO text, or numbers if the series' time is numeric. A fit refuses an intervention that
    affects none of the observed rows, or all of them equally.
    Its `kind` in plain data is "level_shift".

    Parameters
    ----------
    start : time
        The first time at the new level.
    name : str, optional
        The term's label in results. By default its kind and its start.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> y[30:] += 10
    >>> fit = str_core.decompose(y, effects=[str_core.LevelShift(30)])
    >>> fit.coefficients()["estimate"].round(-1).to_dict()
    {'level_shift_30': 10.0}
    """

    @property
    def is_level(self) -> bool:
        return True

    def shape(self, rows: Rows) -> Bools:
        return rows.between(self.start, None)


@dataclass(frozen=True)
class Spike(Intervention, kind="spike"):
    """An effect at one known time only. Its coefficient is its height.

    Times are dates, ISO text, or numbers if the series' time is numeric. A fit refuses an intervention that
    affects none of the observed rows, or all of them equally.
    Its `kind` in plain data is "spike".

    Parameters
    ----------
    start : time
        The time of the spike. A date without a time of day means that whole day.
    name : str, optional
        The term's label in results. By default its kind and its start.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> y[30] += 50
    >>> fit = str_core.decompose(y, effects=[str_core.Spike(30)])
    >>> fit.coefficients()["estimate"].round(-1).to_dict()
    {'spike_30': 50.0}
    """

    def shape(self, rows: Rows) -> Bools:
        return rows.between(self.start, self.start)


@dataclass(frozen=True)
class TemporaryChange(Intervention, kind="temporary_change"):
    """A change of level within a known window of time. Its coefficient is the size of the change.

    Times are dates, ISO text, or numbers if the series' time is numeric. A fit refuses an intervention that
    affects none of the observed rows, or all of them equally.
    Its `kind` in plain data is "temporary_change".

    Parameters
    ----------
    start : time
        The first time of the window.
    end : time
        The last time of the window, which is included. A day, month or year means all of it.
    name : str, optional
        The term's label in results. By default its kind and its start.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> y[20:30] -= 30
    >>> fit = str_core.decompose(y, effects=[str_core.TemporaryChange(20, 29, name="strike")])
    >>> fit.coefficients()["estimate"].round(-1).to_dict()
    {'strike': -30.0}
    """

    end: When

    def __post_init__(self) -> None:
        super().__post_init__()
        self._set(end=as_when(self.end, "`end` of TemporaryChange", end=True))

    def shape(self, rows: Rows) -> Bools:
        if np.any(~rows.between(self.start, None) & ~rows.between(None, self.end)):
            raise InputError(f"{self.label!r} ends at {_text(self.end)}, before it starts. Swap its ends.")
        return rows.between(self.start, self.end)


@dataclass(frozen=True)
class Ramp(Intervention, kind="ramp"):
    """A steady move to a new level, or a lasting change of slope.

    Times are dates, ISO text, or numbers if the series' time is numeric. A fit refuses an intervention that
    affects none of the observed rows, or all of them equally.
    Its `kind` in plain data is "ramp".

    Parameters
    ----------
    start : time
        The time at which the move starts from zero.
    end : time, optional
        The time at which it reaches the new level. The coefficient is then the whole change. Without an end
        the ramp grows for ever, and the coefficient is the change per step.
    name : str, optional
        The term's label in results. By default its kind and its start.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100 + 3 * np.clip(np.arange(60) - 20, 0, 10))
    >>> fit = str_core.decompose(y, effects=[str_core.Ramp(20, 30)])
    >>> fit.coefficients()["estimate"].round(-1).to_dict()
    {'ramp_20': 30.0}
    """

    end: When | None = None

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.end is not None:
            self._set(end=as_when(self.end, "`end` of Ramp"))

    @property
    def is_level(self) -> bool:
        return True

    def shape(self, rows: Rows) -> Floats:
        if self.end is None:
            return self.steps_since(rows)
        length = (rows.locate(self.end) - rows.locate(self.start)) / rows.clock.unit
        if length <= 0:
            raise InputError(f"{self.label!r} must end after it starts. For a sudden change use LevelShift.")
        return np.minimum(self.steps_since(rows) / length, 1)


@dataclass(frozen=True)
class ShiftAndDecay(Intervention, kind="shift_and_decay"):
    """A jump at a known time that then fades, as size × rate^steps. Its coefficient is the first jump.

    Times are dates, ISO text, or numbers if the series' time is numeric. A fit refuses an intervention that
    affects none of the observed rows, or all of them equally.
    Its `kind` in plain data is "shift_and_decay".

    Parameters
    ----------
    start : time
        The time of the jump.
    rate : float, optional
        The share of the effect that survives each step, between 0 and 1. By default it is estimated by
        non-linear least squares, and `Fit.coefficients` gets a row `<name>[rate]`.
    lasting : bool
        Whether the effect decays to a new level instead of to zero. That level is the row `<name>[lasting]`.
    rate_is_estimate : bool
        Whether a given `rate` is uncertain. Every interval then allows for its error, and a refit adjusts it
        without a search. A fit sets this in `Fit.model` when it has estimated the rate.
    name : str, optional
        The term's label in results. By default its kind and its start.

    Raises
    ------
    InputError
        If an argument is not one of the values described here.

    Examples
    --------
    >>> y = np.random.default_rng(0).normal(100, 1, 60)
    >>> y[20:] += 50 * 0.8 ** np.arange(40)
    >>> fit = str_core.decompose(y, effects=[str_core.ShiftAndDecay(20, name="launch")])
    >>> print(round(fit.coefficients().loc["launch[rate]", "estimate"], 1))
    0.8
    """

    rate: float | None = None
    _: KW_ONLY
    lasting: bool = False
    rate_is_estimate: bool = False

    def __post_init__(self) -> None:
        super().__post_init__()
        if self.rate is not None:
            if not 0 < as_number(self.rate) < 1:
                self._refuse("rate", "between 0 and 1, or None to have it estimated")
            self._set(rate=as_number(self.rate))
        self._check_flag("lasting")
        self._check_flag("rate_is_estimate")

    @property
    def lifetime(self) -> float:
        """The steps in which the jump shrinks by the factor e."""
        return -1 / math.log(self.rate or FIRST_RATE)

    @property
    def is_level(self) -> bool:
        return self.lasting

    @property
    def has_open_rate(self) -> bool:
        return self.rate is None

    @property
    def has_rate_column(self) -> bool:
        return self.rate is None or self.rate_is_estimate

    @property
    def coefficient_names(self) -> list[str]:
        parts = ["lasting"] * self.lasting + ["rate"] * self.has_rate_column
        return [self.label, *(f"{self.label}[{part}]" for part in parts)]

    def shape(self, rows: Rows) -> Floats:
        active, age = rows.between(self.start, None), self.steps_since(rows) / self.lifetime
        # Cutting off what is below rounding keeps the columns sparse.
        decay = np.where(active & (age < 40), np.exp(-np.minimum(age, 40)), 0.0)
        return np.column_stack([decay, *[active] * self.lasting, *[age * decay] * self.has_rate_column])

    def reported(self, coefficients: pd.DataFrame, quantile: float) -> pd.DataFrame:
        """Report the rate.

        The coefficient of its column is the size times a change in the log of the lifetime.
        """
        if not self.has_rate_column:
            return coefficients
        table = coefficients.copy()
        row, size = self.coefficient_names[-1], table.loc[self.label, "estimate"] or math.nan
        centre = math.log(self.lifetime) + table.loc[row, "estimate"] / size
        error = table.loc[row, "standard_error"] / abs(size)
        logs = np.clip(centre + np.array([0, -1, 1]) * quantile * error, -30, 30)
        rates = np.exp(-np.exp(-logs))
        table.loc[row, ["estimate", "lower", "upper"]] = rates
        table.loc[row, "standard_error"] = error * rates[0] * np.exp(-logs[0])
        return table
