"""Forecasts: the components continued, plus the remainder's short-term prediction."""

from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from str_core.base.errors import InputError
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.inference.posterior import Quantity
from str_core.inference.prediction import predicted_interval
from str_core.inference.state import FittedState
from str_core.inference.tables import component_columns, normal_quantile, on_original_scale

LONGEST_HORIZON = 1_000_000


def forecast(
    state: FittedState, horizon: int, future: Any, level: float, damping: float | None
) -> pd.DataFrame:
    if isinstance(horizon, bool) or not isinstance(horizon, Integral) or not 1 <= horizon <= LONGEST_HORIZON:
        raise InputError(f"`horizon` counts steps, from 1 to {LONGEST_HORIZON:,}. It is {horizon!r}.")
    ahead = _future_sample(state.sample, state.sample.following(horizon), future)
    rows, linear = ahead.rows, state.read(ahead, damping)
    require_inputs(state, rows, linear.parts)
    prediction = state.posterior.next_observations(Quantity.total(linear.parts), rows, state.weights_at(rows))
    centre, lower, upper = predicted_interval(state, rows, linear.total(), prediction, normal_quantile(level))
    shown = state.as_reported(linear, ahead)
    # The remainder takes up what a bound cuts off, so that the components still lead to the forecast.
    remainder = np.where(
        (centre != state.transform.inverse(linear.total() + prediction.remainder))
        | state.transform.is_internal,
        state.reported_transform.forward(centre) - shown.total(),
        prediction.remainder,
    )
    columns = component_columns(state.terms, shown.curves, level) | {"remainder": remainder}
    interval = {"forecast": centre, "forecast_lower": lower, "forecast_upper": upper}
    return pd.DataFrame(
        interval | on_original_scale(columns, state.terms, state.reported_transform), index=ahead.index
    )


def require_inputs(state: FittedState, rows: Rows, parts: list[Quantity]) -> None:
    lacking = [(term, part) for term, part in zip(state.terms, parts, strict=True) if not part.known.all()]
    if lacking:
        names = list(dict.fromkeys(name for term, _ in lacking for name in term.columns))
        first = rows.stamps[min(part.known.argmin() for _, part in lacking)]
        raise InputError(
            f"The forecast needs future values of {', '.join(map(repr, names))}, first missing at {first}. "
            f"Pass `future`, a DataFrame with them for each row from {rows.stamps[0]} to {rows.stamps[-1]}."
        )


def _future_sample(sample: Sample, stamps: pd.Index, future: Any) -> Sample:
    """Rows of `future` are matched by time if it has times, and otherwise taken in order."""
    if future is None:
        return sample.later(stamps)
    table = future.to_frame() if isinstance(future, pd.Series) else future
    try:
        table = pd.DataFrame(table)
    except (ValueError, TypeError) as error:
        raise InputError("`future` must be a DataFrame, or a dict of columns of equal length.") from error
    times = sample.stamps_in(table)
    is_numbered = times is table.index and times.dtype.kind in "iu"
    if is_numbered and (sample.rows.clock.has_calendar or not stamps.isin(times).all()):
        if len(table) != len(stamps):
            raise InputError(
                f"`future` has no times, so it needs exactly {len(stamps)} rows, not {len(table)}. "
                "Or give it times like the fitted data's."
            )
        return sample.later(table, stamps)
    rows = sample.later(table).rows
    wanted, given = (pd.Index(np.round(some.ticks, 3)) for some in (sample.later(stamps).rows, rows))
    if given[given >= wanted[0]].has_duplicates:
        raise InputError("`future` has several rows for one time. Keep one of each.")
    if wanted.isin(given).all():
        return sample.later(table[given.isin(wanted)].set_axis(given[given.isin(wanted)]).loc[wanted], stamps)
    if len(given) == len(wanted) and given.min() > sample.rows.ticks.max():
        # It knows better which rows will come: the trading days, say.
        order = np.argsort(given)
        return sample.later(table.iloc[order], rows.stamps[order])
    numbers = table[given.isin(wanted)].select_dtypes(["number", "bool"]).astype(float)
    return sample.later(numbers.set_axis(given[given.isin(wanted)]).reindex(wanted), stamps)
