"""Sums over rows, whose intervals must allow for how the rows' errors move together."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
from scipy.special import ndtr

from str_core.base.arrays import Bools, Ints
from str_core.base.errors import InputError
from str_core.base.plain import suggestion
from str_core.data.months import month_numbers, weekdays
from str_core.data.rows import Rows, as_when
from str_core.data.tables import Table
from str_core.inference.coefficients import estimate_columns, find_block
from str_core.inference.forecasting import Forecast
from str_core.inference.state import FittedState
from str_core.inference.tables import Curve, Levels, at_levels, normal_quantile
from str_core.seasons.cycles import CALENDAR_DAYS, MONTHS


def of_forecast(forecast: Forecast, by: str | None, levels: Levels, paths: int, seed: Any) -> pd.DataFrame:
    index = forecast.ahead.index
    _, firsts, steps = np.unique(_periods(forecast.ahead.rows, by), return_index=True, return_counts=True)
    sums = np.add.reduceat(forecast.paths(paths, seed).to_numpy(), firsts)
    columns = {
        "last": index[firsts + steps - 1],
        "steps": steps,
        "mean": np.add.reduceat(forecast.distribution.mean(), firsts),
        "median": np.median(sums, axis=1),
    }

    def table(level: float) -> Table:
        lower, upper = np.quantile(sums, ndtr(normal_quantile(level) * np.array([-1, 1])), axis=1)
        return Table(index[firsts], columns | {"lower": lower, "upper": upper})

    rows, columns = at_levels(table, levels)
    return pd.DataFrame(columns, rows)


def _periods(rows: Rows, by: str | None) -> Ints:
    """A number for each row that rises from one period to the next."""
    if by is None:
        return np.zeros(len(rows), dtype=int)
    if not isinstance(by, str) or by not in CALENDAR_DAYS:
        raise InputError(f"There is no period {by!r} to sum by. {suggestion(by, CALENDAR_DAYS)}")
    if rows.local is None:
        raise InputError(f"Sums by {by} need dates, but time is numeric here. Leave `by` out for one sum.")
    if by in MONTHS:
        return month_numbers(rows.local) // MONTHS[by]
    days = rows.days("")
    return days - weekdays(days) if by == "week" else days


def of_effect(
    state: FittedState, names: str | Sequence[str], start: Any, end: Any, levels: Levels
) -> pd.Series:
    """Sum the rows minus what they would have been without the effect. The standard error is linearised."""
    blocks, reading, transform = state.problem.design.blocks, state.at_fitted_rows, state.transform
    names = [names] if isinstance(names, str) else list(dict.fromkeys(names))
    if not names:
        raise InputError("Name at least one effect to sum.")
    effects = [block for block in blocks if block.term.role == "effect"]
    own = state.posterior.total(
        [reading.parts[blocks.index(find_block(name, effects, "effect"))] for name in names]
    )
    inside, whole = _window(state, start, end), state.posterior.total(reading.parts)
    # Where there is no value to start from, the fitted one stands in, and brings its own error.
    is_estimate = ~np.isfinite(reading.y) | (state.dispersion is not None)
    actual = np.where(is_estimate, reading.total(), reading.y)
    without = actual - state.posterior.mean(own)
    if (unknown := inside & np.isnan(without)).any():
        raise InputError(
            f"The model lacks an input at {state.sample.index[unknown.argmax()]}, so the effect cannot be "
            "summed. Fill it in, or choose a window without that row."
        )
    actual, without = actual[inside], without[inside]
    gradient = transform.stretch(without) @ own.matrix[inside]
    gradient += (
        (transform.stretch(actual) - transform.stretch(without)) * is_estimate[inside] @ whole.matrix[inside]
    )
    total = np.sum(transform.inverse(actual) - transform.inverse(without))
    curve = Curve(np.array([total]), np.array([state.posterior.error_of(gradient)]))
    table = at_levels(lambda level: Table(pd.RangeIndex(1), estimate_columns(curve, level)), levels)
    return table.frame().iloc[0].rename(" + ".join(names))


def _window(state: FittedState, start: Any, end: Any) -> Bools:
    rows = state.sample.rows
    start = None if start is None else as_when(start, "`start`")
    end = None if end is None else as_when(end, "`end`", end=True)
    if rows.clock.has_calendar and float in (type(start), type(end)):
        raise InputError('The window needs dates, like "2021" or "2021-03-31", not numbers.')
    if not (inside := rows.between(start, end)).any():
        first, last = state.sample.index[[rows.time.argmin(), rows.time.argmax()]]
        raise InputError(f"No fitted row lies from {start} to {end}. The rows run from {first} to {last}.")
    return inside
