"""Forecasts: the components continued, plus the remainder's short-term prediction."""

from collections.abc import Iterator
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from str_core.base.draws import Draws
from str_core.base.errors import InputError
from str_core.base.memory import MOST_SHARED_ROWS
from str_core.base.plain import is_count
from str_core.data.rows import Rows
from str_core.data.sample import Sample
from str_core.data.tables import Table, as_pandas
from str_core.inference.damping import as_damping
from str_core.inference.posterior import Quantity
from str_core.inference.prediction import Distribution, next_rows
from str_core.inference.state import FittedState
from str_core.inference.tables import Levels, at_levels, component_columns, normal_quantile, on_original_scale

LONGEST_HORIZON = 1_000_000
STEPS_AT_ONCE = 10_000
MOST_SIMULATED = 50_000_000


class Forecast:
    """The forecast of the `horizon` rows after the data, or of only some `steps` of them.

    If `future` is a `Sample`, its rows are the ones to forecast. A row that lacks an input is refused, or
    with `allow_gaps` only marked in `is_known`.
    """

    def __init__(
        self,
        state: FittedState,
        horizon: int,
        future: Any,
        damping: float | None,
        steps: slice = slice(None),
        *,
        allow_gaps: bool = False,
    ) -> None:
        horizon = _count(horizon, "`horizon` counts steps", LONGEST_HORIZON)
        self._state, self._damping = state, as_damping(damping)
        self.ahead = future if isinstance(future, Sample) else _rows_ahead(state, horizon, future, steps)
        rows, self._linear = self.ahead.rows, state.read(self.ahead, damping)
        if not allow_gaps:
            _require_inputs(state, rows, self._linear.parts)
        total = state.posterior.total(self._linear.parts)
        self.is_known, self._prediction = total.known, next_rows(state, total, rows)
        self.distribution = Distribution(state, rows, self._linear.total(), self._prediction)

    def table(self, level: float, *, mean: bool = False) -> Table:
        state, centre, predicted = self._state, self.distribution.forecast, self._prediction.remainder
        lower, upper = self.distribution.interval(normal_quantile(level))
        shown = state.as_reported(self._linear, self.ahead)
        # The remainder takes up what a bound cuts off, so that the components still lead to the forecast.
        is_plain = centre == state.transform.inverse(self._linear.total() + predicted)
        remainder = np.where(
            is_plain & (shown is self._linear),
            predicted,
            state.reported_transform.forward(centre) - shown.total(),
        )
        parts = component_columns(state.terms, shown.curves, level) | {"remainder": remainder}
        columns = {"forecast": centre, "forecast_lower": lower, "forecast_upper": upper}
        columns |= on_original_scale(parts, state.terms, state.reported_transform)
        columns |= {"forecast_mean": self.distribution.mean()} if mean else {}
        return Table(self.ahead.index, columns)

    def paths(self, count: int, seed: Any) -> pd.DataFrame:
        most = MOST_SIMULATED // len(self.ahead.index)
        count = _count(count, f"For {len(self.ahead.index):,} steps, `paths` is a count", most)
        try:
            random = np.random.default_rng(seed)
        except (TypeError, ValueError) as error:
            raise InputError(
                f"`seed` must be a whole number from 0, a Generator or None, not {seed!r}."
            ) from error
        values = self.distribution.paths(self._damping, Draws(random, count))
        return pd.DataFrame(values, self.ahead.index.view(), pd.RangeIndex(count, name="path"))


def forecast_table(
    state: FittedState, horizon: int, future: Any, level: Levels, damping: float | None, *, mean: bool = False
) -> Table:
    """The table of `Fit.forecast`."""
    stretches = _in_stretches(state, horizon, future, damping)
    return Table.joined([at_levels(partial(stretch.table, mean=mean), level) for stretch in stretches])


def _in_stretches(state: FittedState, horizon: int, future: Any, damping: float | None) -> Iterator[Forecast]:
    """Split a long horizon into stretches, because each step takes kilobytes of memory while it is computed.

    Covariates may act across steps, so a forecast with a `future` is made in one piece.
    """
    if future is not None:
        yield Forecast(state, horizon, future, damping)
        return
    for first in range(0, _count(horizon, "`horizon` counts steps", LONGEST_HORIZON), STEPS_AT_ONCE):
        stop = min(first + STEPS_AT_ONCE, horizon)
        yield Forecast(state, stop, None, damping, slice(first, stop))


def _count(given: Any, what: str, most: int) -> int:
    if not is_count(given, 1, most):
        raise InputError(f"{what}, from 1 to {most:,}. It is {given!r}.")
    return int(given)


def _require_inputs(state: FittedState, rows: Rows, parts: list[Quantity]) -> None:
    lacking = [(term, part) for term, part in zip(state.terms, parts, strict=True) if not part.known.all()]
    if lacking:
        names = list(dict.fromkeys(name for term, _ in lacking for name in term.columns))
        first = rows.stamps[min(part.known.argmin() for _, part in lacking)]
        raise InputError(
            f"The forecast needs future values of {', '.join(map(repr, names))}, first missing at {first}. "
            f"Pass `future`, a DataFrame with them for each row from {rows.stamps[0]} to {rows.stamps[-1]}."
        )


def future_as_table(future: Any) -> pd.DataFrame:
    table = future.to_frame() if isinstance(future, pd.Series) else as_pandas(future)
    try:
        return pd.DataFrame(table)
    except (ValueError, TypeError) as error:
        raise InputError("`future` must be a DataFrame, or a dict of columns of equal length.") from error


def _rows_ahead(state: FittedState, horizon: int, future: Any, steps: slice) -> Sample:
    """Series with the same timestamps share these, and with them the seasons' columns there."""
    sample = state.sample

    def read() -> Sample:
        return _future_sample(state, sample.following(horizon)[steps], future)

    if future is not None or horizon > MOST_SHARED_ROWS:
        return read()
    key = horizon, steps, sample.time, sample.value, sample.rows.stamps.name
    return state.problem.of_columns.latest("rows ahead", key, read)


def _future_sample(state: FittedState, stamps: pd.Index, future: Any) -> Sample:
    """Rows of `future` are matched by time if it has times, and otherwise taken in order."""
    sample = state.sample
    if future is None:
        return sample.later(stamps)
    table = future_as_table(future)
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
    if len(given) == len(wanted) and not wanted.isin(given).all() and given.min() > sample.rows.ticks.max():
        # `future` has its own times, such as trading days, and those are forecast.
        order = np.argsort(given)
        return sample.later(table.iloc[order], rows.stamps[order])
    if not wanted.isin(given).all():
        # Among the names of holidays, an absent row would be taken for an ordinary day.
        sources = [source for term in state.terms for source in term.holiday_sources]
        named = [
            name for name, cells in sample.rows.columns.items() if name in sources and cells.dtype == object
        ]
        table = table.drop(columns=named, errors="ignore")
    is_wanted = given.isin(wanted)
    return sample.later(table[is_wanted].set_axis(given[is_wanted]).reindex(wanted), stamps)
